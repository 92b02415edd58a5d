"""How much of a raster a fit keeps."""

from dataclasses import replace

import numpy as np

from geograd.common.errors import GeogradError
from geograd.geo.crs import reproject, require_same_crs_presence
from geograd.geo.grid import Grid
from geograd.geo.raster import Raster

HELD = 4_000_000
"""A raster of up to this many cells is copied into the fit. A larger one stays where it is."""

_PROBES = 17
"""Points along each side of a grid that find its extent in another CRS, to within `_SPARE`."""

_SPARE = 16
"""Cells kept around that extent, since an edge can bow out between the probes."""


def held(raster: Raster) -> Raster:
    """A small raster as a private copy, so that nothing done to its source can change a fit."""
    if raster.grid.size > HELD:
        return raster
    return replace(raster, cells=Raster.from_array(raster.read(), raster.grid, raster.name).cells)


def near(raster: Raster, grid: Grid, role: str) -> Raster:
    """A large raster cropped to the part under a grid, which may be in another CRS."""
    whole = raster.grid
    require_same_crs_presence({role: whole.crs, "points": grid.crs})
    if whole.size <= HELD:
        return raster
    west, south, east, north = grid.bounds
    x, y = np.meshgrid(np.linspace(west, east, _PROBES), np.linspace(south, north, _PROBES))
    xy = reproject(np.c_[x.ravel(), y.ravel()], grid.crs, whole.crs, sum(whole.bounds[::2]) / 2)
    xy = xy[np.isfinite(xy[:, 0])]
    if len(xy):
        raster = raster.crop(*whole.covering([*xy.min(axis=0), *xy.max(axis=0)], _SPARE))
    if not len(xy) or not raster.grid.size:
        raise GeogradError(f"The {role} has no value at any point. Check its CRS and extent.")
    return raster
