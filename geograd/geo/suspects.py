"""Warnings about a raster that can be used, but may not be what the user takes it for."""

import re

import numpy as np
from pyproj import CRS

from geograd.common.aliases import Array
from geograd.common.errors import note, warn
from geograd.geo.units import is_feet
from geograd.geo.voids import ways_to_declare

TERRAIN_RGB = "open_raster(path, terrain_rgb=True) or the option --terrain-rgb"

# With no more distinct values than this, a raster may be classes or scores, which do jump.
_FEW_LEVELS = 20
# At each end of the values. MODIS products have seven codes, 249 to 255, for water and the like.
_MOST_CODES = 12
# Codes lie beyond a gap of at least this share of the range of the other values.
_GAP = 0.25
# A wall is a step this many times the 99th percentile of the other steps between cells.
_WALL = 4
# The edges of one cell: fewer walls than this may be a crag.
_FEWEST_WALLS = 4
# Enough steps for a steady 99th percentile.
_STEPS = 50_000

_SHADED = re.compile(r"hill.?shad|shaded|shade\b|\bhs\b|ombrage|schummer|sombreado")
# Flat ground under the usual sun, 45 degrees up, is 255 sin 45 = 180. Hills lower the median.
_FLAT_GREY, _HILLY_GREY = (172, 186), (110, 225)
# Shading is a derivative, and so rougher than terrain: the mean squared step between cells is over
# this share of the variance.
_GRAINY = 0.05


def warn_of_holes(patches: list[Array], role: str, packing: tuple[float, float] = (1, 0)) -> None:
    """Warn of cells of a few values that stand apart from the rest, such as a fill of 0.

    They could also be the sea beneath a cliff, so this is no refusal.

    Parameters
    ----------
    patches : list of ndarray
        Windows of the raster, with NaN for voids.
    role : str
        What messages call it.
    packing : (float, float)
        The scale and offset that were applied, since `nodata` names the stored number.
    """
    known = np.concatenate([patch[np.isfinite(patch)] for patch in patches])
    levels, counts = np.unique(known, return_counts=True)
    if levels.size <= _FEW_LEVELS + 1:
        return
    # Several codes hide one another, so those at the two ends are tried together first.
    ends = _outlying(levels, counts), _outlying(-levels[::-1], counts[::-1])
    groups = [levels[: ends[0]], levels[levels.size - ends[1] :]]
    together = np.concatenate(groups)
    codes = [
        code
        for group in groups
        if together.size > 1 and group.size and _are_holes(patches, levels, group, together)
        for code in group
    ]
    for value in dict.fromkeys([levels[0], levels[-1], 0.0]):
        enough = counts[levels == value].sum() >= (1 if value == 0 else 2)
        alone, suspects = np.array([value]), np.array([value, *codes])
        if enough and value not in codes and _are_holes(patches, levels, alone, suspects):
            codes.append(value)
    if not codes:
        return
    rest, stored = np.setdiff1d(levels, codes), np.sort(codes).astype(float)
    if packing != (1, 0):
        stored = np.round((stored - packing[1]) / packing[0], 1)
    shown = [repr(code).removesuffix(".0") for code in stored.tolist()]
    warn(
        f"The {role} has cells of exactly {' and '.join(shown)}, though its other values start at "
        f"{rest[0]:g} and end at {rest[-1]:g}, and cliffs surround those cells. If they stand for "
        f"missing data, declare them with {ways_to_declare(shown)}"
    )


def _outlying(levels: Array, counts: Array) -> int:
    """How many of the lowest levels lie beyond a wide gap, and recur as codes do."""
    most = min(_MOST_CODES, levels.size // 4)
    gaps = np.diff(levels[: most + 1])
    wide = (gaps > _GAP * (levels[-most - 1] - levels[most])) & (gaps > 5 * np.diff(levels).min())
    # In a long tail of real values, nearly every one is a single cell.
    sizes = [size for size in np.flatnonzero(wide) + 1 if (counts[:size] > 1).mean() >= 0.5]
    return int(max(sizes, default=0))


def _are_holes(patches: list[Array], levels: Array, codes: Array, suspects: Array) -> bool:
    """Whether `codes` are far from the levels that are not `suspects`, or are walled in."""
    rest = levels[~np.isin(levels, suspects)]
    if rest.size <= _FEW_LEVELS:
        return False
    low, high = rest[0], rest[-1]
    # Zero is the commonest fill, so a smaller gap is enough to suspect it.
    least = (2 if codes.any() else 0.1) * (high - low)
    if max(low - codes.max(), codes.min() - high) > least:
        return True
    if (others := np.setdiff1d(suspects, codes)).size:
        patches = [np.where(np.isin(patch, others), np.nan, patch) for patch in patches]
    return _walled(patches, codes)


def _walled(patches: list[Array], codes: Array) -> bool:
    """Whether cells of `codes` meet their neighbours in steps that the ground has nowhere else."""
    rims, steps = [], []
    for patch in patches:
        for cells in (patch, patch.T):
            hole = np.isin(cells, codes)
            rim = hole[1:] != hole[:-1]
            rims.append(np.abs(cells[1:][rim] - cells[:-1][rim]))
            stride = 1 + cells.size // _STEPS
            steps.append(
                np.abs(np.diff(np.where(hole[:, ::stride], np.nan, cells[:, ::stride]), 1, 0))
            )
    usual = np.concatenate([step[step > 0] for step in steps])
    if usual.size == 0:
        return False
    walls = np.concatenate(rims) > _WALL * np.quantile(usual, 0.99)
    return int(walls.sum()) >= _FEWEST_WALLS


def warn_of_picture(values: Array, label: str, colour: bool, byte: bool, zero_void: bool) -> None:
    """Warn if a covariate with no unit looks like a band of a colour image, or a hillshade.

    Parameters
    ----------
    values : ndarray
        Rows of cells, with NaN for voids.
    label : str
        The names of the raster and its file.
    colour, byte, zero_void : bool
        Whether it is the red, green or blue of an image; is stored in bytes; and has 0 for
        nodata, as the hillshades of gdaldem do.
    """
    known = values[np.isfinite(values)]
    if known.size == 0 or known.min() < -1 or known.max() > 255:
        return
    if colour:
        warn(
            "The raster looks like a picture: it is one colour of an RGB image, and its slopes "
            f"are not the ground's. If the colours encode heights, decode them with {TERRAIN_RGB}."
        )
        return
    grey = np.median(known)
    full = known.min() <= 1 and known.max() >= 254
    steps = np.diff(values, axis=1)
    grainy = np.nansum(steps**2) > _GRAINY * known.var() * np.isfinite(steps).sum()
    shades = (full or (grainy and np.unique(known).size > 3 * _FEW_LEVELS)) and not (
        known % 1
    ).any()
    hilly = _HILLY_GREY[0] <= grey <= _HILLY_GREY[1] and ((byte and zero_void) or shades)
    flat = byte and _FLAT_GREY[0] <= grey <= _FLAT_GREY[1]
    if hilly or flat or _SHADED.search(label.lower().replace("_", " ")):
        warn(
            "The raster looks like a picture, such as a hillshade: its values run from "
            f"{known.min():g} to {known.max():g}, like shades of grey. If so, its slopes are not "
            "the ground's: use the elevation model that it was drawn from. If it does hold "
            "heights, say so with open_raster(path, height_unit='m') or the option --height-unit."
        )


def tell_of_feet(crs: CRS | None, units: str | None) -> None:
    """Gradients are per metre, so heights in feet make a slope 3.28 times the grade."""
    remedy = "open_raster(path, height_unit='ft') or the option --height-unit ft"
    if units is not None and is_feet(units):
        note(
            "The raster's heights are in feet, so its slopes are in feet per metre, 3.28 times "
            f"the grade. To work in metres, use {remedy}."
        )
    elif units is None and crs is not None and not crs.is_geographic and crs.axis_info:
        unit = crs.axis_info[0].unit_name
        if is_feet(unit):
            warn(
                f"The raster's CRS is in feet ({unit}), and it gives no unit for its heights. "
                "Gradients are per metre, so if the heights are in feet too, slopes are 3.28 "
                f"times the grade. Give the unit with {remedy} (or m)."
            )
