"""Maps as dask arrays. Each task needs only the chunks of the raster under it, or near it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.common.progress import displayed
from geograd.common.threads import serial_blas, workers
from geograd.fitting.holding import HELD
from geograd.fitting.surfaces import RasterSurface
from geograd.geo.grid import Grid
from geograd.geo.places import Places, cells_of
from geograd.geo.raster import Raster
from geograd.mapping.averaging.ground import MASK_SIDE, Box
from geograd.mapping.averaging.sums import Tables
from geograd.mapping.mapper import Mapper

_CHUNK, _MOST_CHUNKS = 512, 2000
"""The side of a chunk, which takes seconds. It grows where there would be too many to schedule."""

_SUMMED_BYTES = 40
"""At a scale, tasks share the sums over their cells if those take under this many bytes a cell.
Otherwise the weights are narrow, and each task reads a margin of the raster for itself."""


def dask_arrays(mapper: Mapper) -> list[Any]:
    import dask
    import dask.array as da

    grid, covariate = mapper.grid, mapper.analysis.covariate
    side = _CHUNK * max(1, int(np.sqrt(grid.size / _MOST_CHUNKS) / _CHUNK))
    large = isinstance(covariate, RasterSurface) and covariate.raster.grid.size > HELD
    source = None
    if isinstance(covariate, RasterSurface) and large and covariate.raster.chunked:
        mapper = _with_cells(mapper, _Piece(np.empty((0, 0)), 0, 0))
        shared = dask.delayed(mapper, traverse=False, pure=False)
        source = _Source(covariate, mapper, shared, side)
    else:
        shared = dask.delayed(mapper, traverse=False, pure=False)

    def chunk(rows: Array, columns: Array) -> Any:
        ends = int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1
        given = (None, []) if source is None else source.for_chunk(rows, columns)
        values = dask.delayed(_compute, pure=False)(shared, *ends, *given)
        shape = (len(mapper.request.variables), len(rows), len(columns))
        return da.from_delayed(values, shape, meta=np.empty((0, 0, 0), np.float32))

    rows, columns = (np.split(np.arange(n), np.arange(side, n, side)) for n in grid.shape)
    whole = da.block([[chunk(a, b) for b in columns] for a in rows])
    return [whole[i] for i in range(len(whole))]


@dataclass(frozen=True, eq=False)
class _Piece:
    """The cells of a raster that one task needs, from (`top`, `left`) on. All others are void."""

    values: Array
    top: int
    left: int

    def build(self, rows: tuple[int, int], columns: tuple[int, int], call: Any) -> Array:
        grid = Grid(None, 0, 0, 1, 1, self.values.shape)
        down = slice(rows[0] - self.top, rows[1] - self.top)
        return Raster.from_array(self.values, grid, "").read(
            down, slice(columns[0] - self.left, columns[1] - self.left)
        )


class _Source:
    """A large chunked raster, from which each task is handed what it needs."""

    def __init__(self, surface: RasterSurface, mapper: Mapper, shared: Any, side: int) -> None:
        self._surface, self._mapper, self._shared = surface, mapper, shared
        # Whole squares of the mask, which are whole blocks of the sums too.
        self._side = -(-side // MASK_SIDE) * MASK_SIDE
        self._summed: dict[tuple[Box, bool], Any] = {}

    def for_chunk(self, rows: Array, columns: Array) -> tuple[Any, list[Any]]:
        """A delayed piece of the raster, and delayed tables of the ground that is averaged."""
        analysis, averager = self._mapper.analysis, self._mapper.averager
        probes = cells_of(*(np.linspace(along[0], along[-1], 9) for along in (rows, columns)))
        xy = Places.on(analysis.frame, self._mapper.grid, probes).xy
        xy = xy[np.isfinite(xy[:, 0])]
        if not len(xy):
            return None, []
        bounds = [*xy.min(axis=0), *xy.max(axis=0)]
        if averager is None:
            return self._piece(bounds), []
        down, across = analysis.grid.covering(bounds, 2)
        cells = Box(down.start, across.start, down.stop, across.stop).cut_to(averager.ground.extent)
        if not min(cells.shape):
            return self._piece(bounds), []
        summed, looked = averager.cells_read(cells)
        sums, extent = averager.mesh.sums, averager.ground.extent
        if sums.bytes_per_place > _SUMMED_BYTES * sums.spacing.prod():
            return self._piece(self._bounds(looked)), []
        needed = set(summed.tiles(self._side, extent))
        squares = looked.tiles(self._side, extent)
        return self._piece(bounds), [self._tables(square, square in needed) for square in squares]

    def _tables(self, square: Box, summed: bool) -> Any:
        import dask

        if (square, summed) not in self._summed:
            self._summed[square, summed] = dask.delayed(_tables_of, pure=False)(
                self._shared, *square, summed, self._piece(self._bounds(square.grown(1)))
            )
        return self._summed[square, summed]

    def _bounds(self, cells: Box) -> Sequence[float]:
        return self._mapper.analysis.grid.window(*map(slice, cells.low, cells.high)).bounds

    def _piece(self, bounds: Sequence[float]) -> Any:
        import dask

        raster = self._surface.raster
        window = raster.grid.covering(bounds, self._surface.stencil.margin + 2)
        return dask.delayed(_Piece, pure=False)(raster.delayed(*window), *(s.start for s in window))


def _with_cells(mapper: Mapper, piece: _Piece) -> Mapper:
    """The mapper with only a piece of its raster, and with no tables from any other piece."""
    covariate = mapper.analysis.covariate
    assert isinstance(covariate, RasterSurface)
    covariate = replace(covariate, raster=replace(covariate.raster, cells=piece))
    analysis = replace(mapper.analysis, inputs={**mapper.analysis.inputs, "covariate": covariate})
    averager = mapper.averager and replace(mapper.averager, analysis=analysis)
    return replace(mapper, analysis=analysis, averager=averager)


def _tables_of(
    mapper: Mapper, top: int, left: int, bottom: int, right: int, summed: bool, piece: _Piece
) -> tuple[dict[Box, Array], dict[Box, Tables]]:
    """Which cells of a square are valid and, if it is to be `summed`, the sums of its blocks."""
    averager, square = _with_cells(mapper, piece).averager, Box(top, left, bottom, right)
    assert averager is not None
    ground, sums = averager.ground, averager.mesh.sums
    with workers(1), displayed(None), serial_blas:
        masks = {tile: ground.packed(tile) for tile in square.tiles(MASK_SIDE, ground.extent)}
        ground.kept.given |= masks
        blocks = square.tiles(sums.side, ground.extent) if summed else ()
        return masks, {block: sums.of(block) for block in blocks}


def _compute(
    mapper: Mapper, top: int, bottom: int, left: int, right: int, piece: Any, tables: list[Any]
) -> Array:
    if piece is not None:
        mapper = _with_cells(mapper, piece)
    for masks, sums in tables:
        assert mapper.averager is not None
        mapper.averager.ground.kept.given |= masks
        mapper.averager.mesh.kept.given |= sums
    with workers(1), displayed(None):
        return mapper(np.arange(top, bottom), np.arange(left, right))
