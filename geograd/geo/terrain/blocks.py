"""A raster in blocks that are each computed once: as a dask array, or through a cache."""

from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.cache import LruCache
from geograd.geo.cells import Call, Span, Stored
from geograd.geo.raster import Raster

_CACHE_BYTES = 64e6


def dask_array(raster: Raster, side: int) -> Any:
    """The values in square chunks, each of which needs only the source's chunks under it."""
    import dask.array as da

    def chunk(rows: slice, columns: slice) -> Any:
        shape = raster.grid.window(rows, columns).shape
        return da.from_delayed(raster.delayed(rows, columns), shape, float)

    bands = groupby(raster.blocks(side), key=lambda block: block[0].start)
    return da.block([[chunk(*block) for block in band] for _, band in bands])


def shared_blocks(raster: Raster, side: int) -> Raster:
    """The same raster, whose overlapping windows share the work of its blocks."""
    if raster.chunked:
        return replace(raster, cells=Stored((xr.Variable(("y", "x"), dask_array(raster, side)),)))
    return replace(raster, cells=_Cached(raster, side))


@dataclass(frozen=True, eq=False)
class _Cached:
    raster: Raster
    side: int
    cache: LruCache = field(default_factory=lambda: LruCache(_CACHE_BYTES))

    def build(self, rows: Span, columns: Span, call: Call) -> Any:
        return call(self._window, rows, columns)

    def _window(self, rows: Span, columns: Span) -> Array:
        tops, lefts = (range(a - a % self.side, b, self.side) for a, b in (rows, columns))
        whole = np.block([[self._block(top, left) for left in lefts] for top in tops])
        down, across = np.subtract(rows, tops[0]), np.subtract(columns, lefts[0])
        return whole[slice(*down), slice(*across)]

    def _block(self, top: int, left: int) -> Array:
        window = slice(top, top + self.side), slice(left, left + self.side)
        return self.cache.get((top, left), self.raster.read, *window)
