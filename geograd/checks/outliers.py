"""The rows that are far from what the other sites predict."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from geograd.common.aliases import Array
from geograd.inference.left_out import LeftOut

_NEIGHBOURS, _SPILL = 32, 0.15
"""A wild value can give its nearest neighbours errors like its own, and others about this share."""
_ROUNDS = 7
"""Enough for wild values of sizes that differ by a factor of 100,000."""


class Outliers(NamedTuple):
    """Their rows in the data, worst first, with their predictions and errors in sds."""

    rows: Array
    predicted: Array
    surprise: Array


def find_outliers(left_out: LeftOut, size: float) -> Outliers:
    """Under a true model, no row at all is named but with a chance of about `size`.

    A wild value spoils the predictions of its neighbours, and hides lesser ones. So the worst of
    each neighbourhood are set aside, and the rest are then predicted again.
    """
    data, left_out = left_out.problem.data, left_out.suspects()
    limit = -special.ndtri(size / 2 / len(data.sites))
    parts = [Outliers(np.empty(0, np.intp), np.empty(0), np.empty(0))]
    for remaining in reversed(range(1 if data.family.resists_outliers else _ROUNDS)):
        surprise = left_out.predictive.surprise()
        has_steps = data.family.is_discrete or data.family.has_exact_zeros
        centre, spread = (0.0, 1.0) if has_steps else _centre_and_spread(surprise)
        distance = np.abs(surprise - centre) / spread
        far = np.flatnonzero(distance > limit)
        if not len(far):
            break
        if remaining:
            xy = data.sites[left_out.rows]
            near = KDTree(xy).query(xy[far], np.arange(min(_NEIGHBOURS, len(xy))) + 1)[1]
            far = far[
                distance[far] >= np.maximum(distance[near].max(axis=1), _SPILL * distance.max())
            ]
        parts.append(Outliers(left_out.rows[far], left_out.predictive.expected[far], surprise[far]))
        left_out = left_out.without(parts[-1].rows)
    rows, predicted, surprise = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(-np.abs(surprise), kind="stable")
    return Outliers(rows[order], predicted[order], (surprise[order] - centre) / spread)


def _centre_and_spread(errors: Array) -> tuple[float, float]:
    """Such as outliers do not inflate, as they do the fitted noise.

    The spread is taken two of its standard errors high, so that few sites raise no false alarm.
    """
    centre = float(np.median(errors))
    spread = np.quantile(np.abs(errors - centre), 0.75) / special.ndtri(0.875)
    return centre, float(spread * (1 + 2 / np.sqrt(len(errors)))) or 1.0
