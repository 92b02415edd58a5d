"""Predictors that the data cannot tell apart: refused if one repeats others, and else named."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy import stats

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.fitting.adjustments import REPEATS

CORRELATED = 0.7
"""From this correlation, each of two effects has twice the variance that it would have alone."""

_DETERMINED = 0.9999
"""A rank or multiple correlation at which one raster was computed from others."""

_FEWEST_RANKED = 30
"""With fewer places, two different surfaces can put them in one order by chance."""


def require_distinct(others: Mapping[str, Array], predictors: Mapping[str, Array]) -> None:
    """Refuse a predictor that is constant at the data, or that the columns before it determine.

    `others` are the covariate and the adjustments, at the same places.
    """
    earlier = {name: column for name, column in others.items() if np.ptp(column)}
    for name, values in predictors.items():
        if np.ptp(values) <= 1e-9 * abs(values[0]):
            raise GeogradError(
                f"The predictor {name!r} is constant at the data: it is {values[0]:g} at every "
                "point, so its effect cannot be told from the intercept. Leave it out."
            )
        for other, column in earlier.items():
            linear = np.corrcoef(values, column)[0, 1]
            ranked = stats.spearmanr(values, column)[0] * (len(values) >= _FEWEST_RANKED)
            if abs(linear) > REPEATS or abs(ranked) > _DETERMINED:
                raise GeogradError(
                    f"The predictor {name!r} repeats {other!r} (correlation "
                    f"{max(linear, ranked, key=abs):.4f} at the data), so their effects cannot be "
                    "told apart. Leave one out."
                )
        if 1 < len(earlier) < len(values) - 4 and (parts := _parts_of(values, earlier)):
            raise GeogradError(
                f"The predictor {name!r} repeats a weighted sum of {', '.join(map(repr, parts))}, "
                "so their effects cannot be told apart. Leave one out."
            )
        earlier[name] = values


def _parts_of(values: Array, columns: Mapping[str, Array]) -> list[str]:
    """The columns of which `values` are a linear combination, if they are one."""
    design, target = stats.zscore(np.column_stack(list(columns.values()))), stats.zscore(values)
    weights = np.linalg.lstsq(design, target)[0]
    if (design @ weights).std() < _DETERMINED:
        return []
    return [name for name, weight in zip(columns, weights, strict=True) if abs(weight) > 0.02]


def correlated_pairs(values: Mapping[str, Array]) -> list[tuple[str, str, float]]:
    """Those with a correlation of at least `CORRELATED` in size, the strongest first."""
    pairs = [
        (a, b, float(np.corrcoef(values[a], values[b])[0, 1])) for a, b in combinations(values, 2)
    ]
    return sorted((pair for pair in pairs if abs(pair[2]) >= CORRELATED), key=lambda p: -abs(p[2]))
