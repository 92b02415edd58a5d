"""Terrain quantities as a Dataset: computed at once if they are small, and else lazily."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.geo.raster import Raster, as_raster
from geograd.geo.terrain.blocks import dask_array
from geograd.geo.terrain.rasters import PIECE, TERRAIN, terrain_raster, terrain_scale

# A variable of this many cells takes 64 MB. Larger ones are computed only as they are read.
_EAGER_CELLS = 2**24


def terrain(
    data: xr.DataArray, quantities: str | Iterable[str] | None = None, scale: float | None = None
) -> xr.Dataset:
    """The named quantities of `TERRAIN`, by default all, as north-up float32 maps."""
    wanted = TERRAIN if quantities is None else quantities
    names = [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted))
    if not names:
        raise GeogradError(f"No quantity was named. Choose from {', '.join(TERRAIN)}.")
    heights, variables = as_raster(data), {}
    for raster in [terrain_raster(heights, name, scale) for name in names]:
        attrs = {
            "long_name": TERRAIN[raster.name],
            "scale": float(scale or terrain_scale(heights.grid, raster.name, None)),
        }
        if raster.units or raster.name != "tpi":  # Heights of unknown units are no pure number.
            attrs["units"] = raster.units or "1"
        variables[raster.name] = _values(raster), attrs
    return heights.grid.dataset(variables, {"covariate_name": heights.name})


def _values(raster: Raster) -> Any:
    if raster.chunked:
        return dask_array(raster, PIECE).astype(np.float32)
    lazy = indexing.LazilyIndexedArray(_Lazy(raster))
    return lazy if raster.grid.size > _EAGER_CELLS else np.asarray(lazy)


class _Lazy(BackendArray):
    """A raster that xarray reads a block at a time, keeping only the cells asked for."""

    def __init__(self, raster: Raster) -> None:
        self._raster, self.shape, self.dtype = raster, raster.grid.shape, np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        picked = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        rows, columns = map(np.atleast_1d, picked)
        values = np.empty((len(rows), len(columns)), np.float32)
        for down, across in self._raster.blocks(PIECE):
            in_rows = (rows >= down.start) & (rows < down.stop)
            in_columns = (columns >= across.start) & (columns < across.stop)
            if in_rows.any() and in_columns.any():
                y, x = rows[in_rows], columns[in_columns]
                window = self._raster.read(slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1))
                values[np.ix_(in_rows, in_columns)] = window[np.ix_(y - y.min(), x - x.min())]
        return values.reshape(picked[0].shape + picked[1].shape)
