"""Maps as a Dataset: computed at once if they are small, else lazily."""

from typing import Any

import numpy as np
import xarray as xr

from geograd.common.errors import GeogradError
from geograd.common.threads import serial_blas
from geograd.fitting.analysis import Analysis
from geograd.fitting.study import require_size
from geograd.geo.crs import require_same_crs_presence
from geograd.geo.grid import Grid, grid_of
from geograd.geo.places import Places, cells_of
from geograd.mapping.chunked import dask_arrays
from geograd.mapping.evaluator import Evaluator
from geograd.mapping.lazy import EAGER_BYTES, lazy_arrays
from geograd.mapping.mapper import Mapper
from geograd.mapping.request import Request


def make_maps(analysis: Analysis, request: Request, like: Any = None) -> xr.Dataset:
    grid = grid_like(like, analysis)
    with serial_blas:
        mapper = Mapper(Evaluator.of(analysis, request, grid), grid)
        if "response" in request.surfaces(analysis):
            analysis.surfaces["response"].posterior.field.prepare()
    variables = {
        name: (values, request.variable_attrs(analysis, name))
        for name, values in zip(request.variables, map_arrays(mapper, like), strict=True)
    }
    return with_sources(grid.dataset(variables, request.attrs(analysis)), analysis)


def map_arrays(mapper: Mapper, like: Any) -> list[Any]:
    """One for each variable: under dask if any raster is, lazy if they are large, else computed."""
    grid = mapper.grid
    chunked = isinstance(like, xr.DataArray | xr.Dataset) and bool(like.chunksizes)
    if chunked or any(raster.chunked for raster in mapper.evaluator.analysis.rasters):
        return dask_arrays(mapper)
    if 4 * grid.size * len(mapper.request.variables) > EAGER_BYTES:
        return lazy_arrays(mapper)
    return list(mapper(np.arange(grid.shape[0]), np.arange(grid.shape[1])))


def with_sources(maps: xr.Dataset, analysis: Analysis) -> xr.Dataset:
    """Records the files that the maps are made from, so that no output replaces one."""
    maps.encoding["inputs"] = tuple(str(raster.path) for raster in analysis.rasters if raster.path)
    return maps


def grid_like(like: Any, analysis: Analysis) -> Grid:
    if like is None:
        return analysis.grid
    if not isinstance(like, xr.DataArray | xr.Dataset):
        raise GeogradError(
            f"`like` must be a raster (DataArray or Dataset), not {type(like).__name__}."
        )
    grid = require_size(grid_of(like))
    require_same_crs_presence(
        {"grid given as `like`": grid.crs, "inputs of the fit": analysis.grid.crs}
    )
    probes = cells_of(*(np.linspace(-0.5, side - 0.5, 65) for side in grid.shape))
    xy, bounds = Places.on(analysis.frame, grid, probes).xy, analysis.grid.bounds
    xy = xy[np.isfinite(xy[:, 0])]
    apart = (
        not len(xy) or (xy.max(axis=0) < bounds[:2]).any() or (xy.min(axis=0) > bounds[2:]).any()
    )
    if apart and (analysis.window is not None or analysis.rasters):
        raise GeogradError(
            "The raster whose grid is to be mapped does not overlap the fit. Check its CRS and "
            "extent."
        )
    return grid
