"""Coordinate reference systems: reading them, comparing them and moving between them."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError

WGS84 = "EPSG:4326"


def as_crs(value: Any) -> CRS | None:
    """The horizontal part of anything that pyproj takes as a CRS; `None` stays `None`."""
    if value is None:
        return None
    try:
        crs = value if isinstance(value, CRS) else CRS.from_user_input(value)
    except ProjError:
        raise GeogradError(
            f"{value!r} is not a known CRS. Give a code such as EPSG:4326, WKT or a PROJ string."
        ) from None
    return crs.to_2d() if len(crs.axis_info) > 2 else crs


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    """Whether coordinates mean the same in both, with x always taken first."""
    if first is None or second is None or first is second:
        return first is second
    return first.equals(second, ignore_axis_order=True)


def crs_label(crs: CRS | None) -> str:
    """A short name for messages."""
    if crs is None:
        return "no CRS"
    return f"a local CRS named {crs.name!r}" if crs.is_engineering else crs.name


def full_turn(crs: CRS | None) -> float | None:
    """The period of x: 360 for degrees, 400 for grads, `None` for a plane."""
    if crs is None or not crs.is_geographic:
        return None
    return round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6)


def wrap(x: Array, near: float, turn: float) -> Array:
    """Longitudes moved by whole turns to within half a turn of `near`."""
    return x - turn * np.round((x - near) / turn)


def gather(x: Array, turn: float) -> Array:
    """Longitudes moved by whole turns so that they span as little as they can."""
    known = x[np.isfinite(x)]
    if known.size == 0 or np.ptp(known) <= turn / 2:
        return x
    ring = np.sort(known % turn)
    gaps = np.diff(ring, append=ring[0] + turn)
    widest = gaps.argmax()
    if turn - gaps[widest] >= np.ptp(known) - 0.01 * gaps[widest]:
        return x
    centre = (ring[widest] + gaps[widest] / 2 + turn / 2) % turn
    return wrap(x, centre - turn if centre > 0.75 * turn else centre, turn)


@lru_cache(maxsize=64)
def transformer(source: CRS, target: CRS) -> Transformer:
    """The x-first transformation between two systems."""
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        remedy = "Put all the inputs in one CRS."
        if source.is_engineering or target.is_engineering:
            remedy = (
                "A local CRS is tied to no place on the Earth, whatever its name. Say which CRS "
                f"its coordinates are really in: {_how_to_set('either')}."
            )
        raise GeogradError(
            f"Coordinates in {crs_label(source)} cannot be converted to {crs_label(target)}. "
            + remedy
        ) from None


def reproject(xy: Array, source_crs: Any, target_crs: Any, near_x: float | None = None) -> Array:
    """Coordinates in another CRS.

    Parameters
    ----------
    xy : ndarray of shape (n, 2)
        Easting or longitude first, whatever the axis order of the CRS.
    source_crs, target_crs : CRS or None
        Both or neither may be `None`.
    near_x : float, optional
        Longitudes in the result are wrapped to lie within 180 degrees of this.

    Returns
    -------
    ndarray of shape (n, 2)
        NaN for a place that the target cannot show.
    """
    source, target = as_crs(source_crs), as_crs(target_crs)
    require_same_crs_presence({"points": source, "other inputs": target})
    moved = np.array(xy, dtype=float).reshape(-1, 2)
    if not same_crs(source, target):
        moved = apply(transformer(source, target), moved)
    moved[~np.isfinite(moved).all(axis=1)] = np.nan
    turn = full_turn(target)
    if turn and near_x is not None:
        moved[:, 0] = wrap(moved[:, 0], near_x, turn)
    return moved


def apply(operation: Transformer, xy: Array, direction: str = "FORWARD") -> Array:
    """Run a transformation on (n, 2) coordinates, with NaN where it fails."""
    # pyproj takes an array of one for a scalar, which NumPy deprecates.
    x, y = xy[0] if len(xy) == 1 else xy.T
    moved = np.column_stack(operation.transform(x, y, direction=direction))
    moved[np.isinf(moved)] = np.nan
    return moved


def require_same_crs_presence(inputs: Mapping[str, Any]) -> None:
    """Refuse inputs, given as `{role: crs}`, of which only some have a CRS."""
    missing = [role for role, crs in inputs.items() if crs is None]
    present = [role for role, crs in inputs.items() if crs is not None]
    if missing and present:
        raise GeogradError(
            f"There is no CRS on the {missing[0]}, but there is one on the {present[0]} "
            f"({crs_label(as_crs(inputs[present[0]]))}), so they cannot be lined up. "
            f"Say which CRS the coordinates are in: {_how_to_set(missing[0])}."
        )


def _how_to_set(role: str) -> str:
    raster = "open_raster(path, crs=...) or .rio.write_crs(...), or the option --raster-crs"
    points = "read_points(path, crs=...) or .set_crs(...), or the option --crs"
    if "point" in role:
        return points
    if "raster" in role or "grid" in role:
        return raster
    if "window" in role or "line" in role:
        return ".set_crs(...), or the option --crs"
    return f"for a raster, {raster}; for points, {points}"
