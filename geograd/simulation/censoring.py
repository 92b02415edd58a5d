"""Limits of detection, applied to simulated measurements."""

from numbers import Real
from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.families import Family, with_censoring
from geograd.families.response import CENSORING_SIGNS


def checked_limits(family: Family, given: Any) -> tuple[float, float]:
    """The lower and the upper limit, either of which may be infinite."""
    with_censoring(family)
    pair = given if isinstance(given, tuple | list) and len(given) == 2 else (given, None)
    limits = [end if one is None else one for one, end in zip(pair, (-np.inf, np.inf), strict=True)]
    are_numbers = all(isinstance(one, Real) and not isinstance(one, bool) for one in limits)
    if not (are_numbers and limits[0] < limits[1]):
        raise GeogradError(
            "In a simulation, censored is a limit of detection, or a pair (lower, upper) in rising "
            f"order, not {given!r}."
        )
    return float(limits[0]), float(limits[1])


def censor(values: Array, lower: float, upper: float) -> dict[str, Array]:
    """The columns that a laboratory would report."""
    signs = (values > upper).astype(int) - (values < lower)
    return {"response": values.clip(lower, upper), "censored": CENSORING_SIGNS[signs]}
