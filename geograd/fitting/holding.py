"""How much of a raster a fit keeps, and on which cells."""

from dataclasses import replace

import numpy as np

from geograd.common.errors import GeogradError
from geograd.geo.crs import reproject, require_same_crs_presence
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.geo.places import Places
from geograd.geo.raster import Raster
from geograd.geo.warping import lies_on, warped

HELD = 4_000_000
"""A raster of up to this many cells is copied into the fit. A larger one stays where it is."""

SLIVER = 1e-6
"""The share of a cell that must be valid for a pattern or a predictor: any but rounding."""

_PROBES = 17
"""Points along each side of a grid that find its extent in another CRS, to within `SPARE`."""

SPARE = 16
"""Cells kept around that extent, since an edge can bow out between the probes."""


def held(raster: Raster) -> Raster:
    """A small raster as a private copy, so that nothing done to its source can change a fit."""
    if raster.grid.size > HELD:
        return raster
    return replace(raster, cells=Raster.from_array(raster.read(), raster.grid, raster.name).cells)


def near(raster: Raster, grid: Grid, role: str, always: bool = False) -> Raster:
    """A large raster, or any if `always`, cropped to the part under a grid in any CRS."""
    whole = raster.grid
    require_same_crs_presence({role: whole.crs, "points": grid.crs})
    if whole.size <= HELD and not always:
        return raster
    west, south, east, north = grid.bounds
    x, y = np.meshgrid(np.linspace(west, east, _PROBES), np.linspace(south, north, _PROBES))
    xy = reproject(np.c_[x.ravel(), y.ravel()], grid.crs, whole.crs, sum(whole.bounds[::2]) / 2)
    xy = xy[np.isfinite(xy[:, 0])]
    if len(xy):
        raster = raster.crop(*whole.covering([*xy.min(axis=0), *xy.max(axis=0)], SPARE))
    if not len(xy) or not raster.grid.size:
        raise GeogradError(f"The {role} has no value at any point. Check its CRS and extent.")
    return raster


def conformed(raster: Raster, grid: Grid, least: float = 0.5) -> Raster:
    """The raster cropped to a grid of its own cells, or else averaged or reprojected onto it."""
    if not lies_on(raster.grid, grid):
        return warped(raster, grid)
    corner = Places.on(Frame(grid.crs, (0, 0)), grid, np.zeros((1, 2), int)).aligned(raster.grid)
    if corner is None:
        return raster.averaged(grid, least)
    rows, columns = map(slice, corner[0].tolist(), (corner[0] + grid.shape).tolist())
    return replace(raster.crop(rows, columns), grid=grid)
