"""What NetCDF attributes say about stored numbers: their packing, sign and valid range.

xarray applies `scale_factor`, `add_offset`, `_FillValue` and `_Unsigned`, but not `valid_range`,
`valid_min`, `valid_max` or the default fill, and it gives the unsigned meaning to
`_FillValue` alone.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geograd.common.aliases import Array

VALID = ("valid_range", "valid_min", "valid_max")
UNBOUNDED = (-np.inf, np.inf)


def numbers_in(value: object) -> list[float]:
    """The numbers of an attribute, less NaN. There are none in one that is absent or is words."""
    try:
        numbers = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        return []
    return numbers[~np.isnan(numbers)].tolist()


def scale_and_offset(details: Mapping[Any, Any], band: int = 1) -> tuple[float, float]:
    """The packing in attributes or an encoding, under CF's names or rioxarray's."""

    def pick(single: str, per_band: str, default: float) -> float:
        numbers = numbers_in(details.get(single)) or numbers_in(details.get(per_band))[band - 1 :]
        return numbers[0] if numbers else default

    return pick("scale_factor", "scales", 1.0), pick("add_offset", "offsets", 0.0)


def meant_type(stored: np.dtype, details: Mapping[Any, Any]) -> np.dtype:
    """The type that integers stand for. Classic NetCDF has signed ones only, and a flag."""
    if stored.kind not in "iu":
        return stored
    flag = str(details.get("_Unsigned", "")).strip().lower()
    # Before the flag existed, a valid range that passes 127 marked bytes as unsigned.
    wide = stored == np.int8 and 127 < _declared_limits(details)[1] <= 255
    if flag == "true" or (not flag and wide and "scale_factor" not in details):
        return np.dtype(f"u{stored.itemsize}")
    return np.dtype(f"i{stored.itemsize}") if flag == "false" else stored


def default_fill(stored: np.dtype, details: Mapping[Any, Any]) -> list[float]:
    """What the netCDF library leaves in unwritten cells, if the variable has no `_FillValue`.

    Bytes have no value to spare, and in a type of the other sign the fill is an ordinary number.
    """
    from netCDF4 import default_fillvals

    declared = details.get("_FillValue") is not None
    if declared or stored.itemsize == 1 or meant_type(stored, details) != stored:
        return []
    return numbers_in(default_fillvals.get(stored.str[1:]))


def as_meant(numbers: Any, stored: np.dtype, meant: np.dtype) -> Array:
    """Numbers with the sign that was meant: the byte -1 is 255. Those out of range stay."""
    numbers = np.asarray(numbers, dtype=float)
    if stored.kind == meant.kind:
        return numbers
    period = 2.0 ** (8 * stored.itemsize)
    if meant.kind == "u":
        return np.where((numbers < 0) & (numbers >= -period / 2), numbers + period, numbers)
    return np.where((numbers >= period / 2) & (numbers < period), numbers - period, numbers)


def valid_limits(
    details: Mapping[Any, Any], stored: np.dtype, packing: tuple[float, float]
) -> tuple[float, float]:
    """The lowest and highest valid value, after unpacking.

    Limits are in stored units, unless they are floats beside packed integers: then they can
    only have been meant for the unpacked values.
    """
    limits = np.array(_declared_limits(details))
    if tuple(limits) == UNBOUNDED:
        return UNBOUNDED
    scale, offset = packing
    if stored.kind in "iu":
        floats = any(np.asarray(details.get(name, 0)).dtype.kind == "f" for name in VALID)
        if not floats:
            limits = as_meant(limits, stored, meant_type(stored, details)) * scale + offset
        # Half a step to spare, so that no rounding in the unpacking voids a value at a limit.
        spare = np.full(2, abs(scale) / 2 if packing != (1, 0) else 0)
    else:
        limits = limits * scale + offset
        spare = np.abs(np.nan_to_num(limits, posinf=0, neginf=0)) * np.finfo(np.float32).eps
    low, high = np.sort(limits)
    return float(low - spare[0]), float(high + spare[1])


def _declared_limits(details: Mapping[Any, Any]) -> tuple[float, float]:
    ends = numbers_in(details.get("valid_range"))
    if len(ends) == 2:
        return ends[0], ends[1]
    low, high = numbers_in(details.get("valid_min")), numbers_in(details.get("valid_max"))
    return low[0] if low else -np.inf, high[0] if high else np.inf


def within(values: Array, limits: tuple[float, float]) -> Array:
    """The values, with NaN for those outside the limits."""
    return np.where((values < limits[0]) | (values > limits[1]), np.nan, values)
