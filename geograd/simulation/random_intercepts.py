"""Random intercepts for simulated sites."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.fitting.random_intercepts import Factors, levels_at
from geograd.geo.labels import labels_of
from geograd.inference.random_effects import variance_name

_VARIANCE = 0.25
"""A quarter of the field's default: plain to see, and no match for it."""


def intercept_defaults(factors: Factors) -> dict[str, float]:
    return {variance_name(name): _VARIANCE for name in factors}


def drawn_intercepts(
    factors: Factors, given: Any, count: int, values: Mapping[str, float], rng: np.random.Generator
) -> tuple[dict[Hashable, Array], Array | float]:
    """The columns of labels, and the sum of each row's intercepts.

    Unless a table is `given`, each column has the square root of `count` levels, dealt at random.
    """
    if not factors:
        return {}, 0.0
    columns: dict[Hashable, Array] = {}
    for column in dict.fromkeys(column for each in factors.values() for column in each):
        if column in ("response", "covariate", "geometry"):
            raise GeogradError(f"simulate makes a column {column!r}. Give random another name.")
        if given is None:
            columns[column] = rng.permutation(count) % max(round(count**0.5), 2) + 1
        elif labels_of(given[column]).isna().any():
            raise GeogradError(f"Some of the points have no {column}. Remove those rows.")
        else:
            columns[column] = given[column].to_numpy()
    total, levels = np.zeros(count), levels_at(pd.DataFrame(columns), factors)
    assert levels is not None
    for name, level in zip(factors, levels.T, strict=True):
        total += rng.normal(0, np.sqrt(values[variance_name(name)]), level.max() + 1)[level]
    return columns, total
