"""Maps as dask arrays. Each task needs only the chunks of each raster under it, or near it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from geograd.common.aliases import Array
from geograd.common.progress import displayed
from geograd.common.threads import serial_blas, workers
from geograd.fitting.holding import HELD
from geograd.fitting.surfaces import RasterSurface
from geograd.geo.grid import Grid
from geograd.geo.places import Places, cells_of
from geograd.geo.raster import Raster
from geograd.mapping.averaging.block_sums import Sums
from geograd.mapping.averaging.gaussian_averages import GaussianAverages
from geograd.mapping.averaging.study_area import MASK_SIDE, Box
from geograd.mapping.mapper import Mapper

_CHUNK, _MOST_CHUNKS = 512, 2000
"""The side of a chunk, which takes seconds. It grows where there would be too many to schedule."""

_SUMMED_BYTES = 40
"""At a scale, tasks share the sums over their cells if those take under this many bytes a cell.
Otherwise the weights are narrow, and each task reads a margin of the rasters for itself."""


def dask_arrays(mapper: Mapper) -> list[Any]:
    import dask
    import dask.array as da

    grid = mapper.grid
    side = _CHUNK * max(1, int(np.sqrt(grid.size / _MOST_CHUNKS) / _CHUNK))
    large = {
        name: cast(RasterSurface, surface)
        for name, surface in mapper.evaluator.analysis.inputs.items()
        if surface.raster is not None and surface.raster.chunked and surface.raster.grid.size > HELD
    }
    mapper = _with_cells(mapper, dict.fromkeys(large, _Piece(np.empty((0, 0)), 0, 0)))
    shared = dask.delayed(mapper, traverse=False, pure=False)
    source = _Source(large, mapper, shared, side)

    def chunk(rows: Array, columns: Array) -> Any:
        ends = int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1
        given = source.for_chunk(rows, columns) if large else ({}, [])
        values = dask.delayed(_compute, pure=False)(shared, ends, *given)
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
    """The large chunked rasters among the inputs, from which each task is handed what it needs."""

    def __init__(
        self, surfaces: Mapping[str, RasterSurface], mapper: Mapper, shared: Any, side: int
    ) -> None:
        self._surfaces, self._mapper, self._shared = surfaces, mapper, shared
        # Whole squares of the mask, which are whole blocks of the sums too.
        self._side = -(-side // MASK_SIDE) * MASK_SIDE
        self._summed: dict[tuple[Box, bool], Any] = {}

    def for_chunk(self, rows: Array, columns: Array) -> tuple[dict[str, Any], list[Any]]:
        """A delayed piece of each raster, and delayed tables of the area that is averaged."""
        analysis = self._mapper.evaluator.analysis
        probes = cells_of(*(np.linspace(along[0], along[-1], 9) for along in (rows, columns)))
        xy = Places.on(analysis.frame, self._mapper.grid, probes).xy
        xy = xy[np.isfinite(xy[:, 0])]
        if not len(xy):
            return {}, []
        bounds = [*xy.min(axis=0), *xy.max(axis=0)]
        if not self._mapper.request.scale:
            return self._pieces(bounds), []
        averages = _averages(self._mapper)
        down, across = analysis.grid.covering(bounds, 2)
        cells = Box(down.start, across.start, down.stop, across.stop).cut_to(averages.area.extent)
        if not min(cells.shape):
            return self._pieces(bounds), []
        summed, looked = averages.cells_read(cells)
        sums, extent = averages.mesh.sums, averages.area.extent
        if sums.bytes_per_place > _SUMMED_BYTES * sums.spacing.prod():
            return self._pieces(self._bounds(looked)), []
        needed = set(summed.tiles(self._side, extent))
        squares = looked.tiles(self._side, extent)
        return self._pieces(bounds), [self._tables(square, square in needed) for square in squares]

    def _tables(self, square: Box, summed: bool) -> Any:
        import dask

        if (square, summed) not in self._summed:
            self._summed[square, summed] = dask.delayed(_tables_of, pure=False)(
                self._shared, tuple(square), summed, self._pieces(self._bounds(square.grown(1)))
            )
        return self._summed[square, summed]

    def _bounds(self, cells: Box) -> Sequence[float]:
        grid = self._mapper.evaluator.analysis.grid
        return grid.window(*map(slice, cells.low, cells.high)).bounds

    def _pieces(self, bounds: Sequence[float]) -> dict[str, Any]:
        import dask

        pieces = {}
        for name, surface in self._surfaces.items():
            window = surface.raster.grid.covering(bounds, surface.stencil.margin + 2)
            corner, cells = (along.start for along in window), surface.raster.delayed(*window)
            pieces[name] = dask.delayed(_Piece, pure=False)(cells, *corner)
        return pieces


def _averages(mapper: Mapper) -> GaussianAverages:
    """The functional of maps at a scale."""
    return cast(GaussianAverages, mapper.evaluator.functional)


def _with_cells(mapper: Mapper, pieces: Mapping[str, _Piece]) -> Mapper:
    """The mapper with only a piece of some rasters, and with no tables from any other piece."""
    if not pieces:
        return mapper
    evaluator, inputs = mapper.evaluator, dict(mapper.evaluator.analysis.inputs)
    for name, piece in pieces.items():
        surface = cast(RasterSurface, inputs[name])
        inputs[name] = replace(surface, raster=replace(surface.raster, cells=piece))
    analysis = replace(evaluator.analysis, inputs=inputs)
    functional = replace(evaluator.functional, analysis=analysis)
    return replace(mapper, evaluator=replace(evaluator, functional=functional))


def _tables_of(
    mapper: Mapper, ends: Sequence[int], summed: bool, pieces: Mapping[str, _Piece]
) -> tuple[dict[Box, Array], dict[Box, Sums]]:
    """Which cells of a square are valid and, if it is to be `summed`, the sums of its blocks."""
    averages, square = _averages(_with_cells(mapper, pieces)), Box(*ends)
    area, sums = averages.area, averages.mesh.sums
    with workers(1), displayed(None), serial_blas:
        masks = {tile: area.packed(tile) for tile in square.tiles(MASK_SIDE, area.extent)}
        area.cache.pinned |= masks
        blocks = square.tiles(sums.side, area.extent) if summed else ()
        return masks, {block: sums.of(block) for block in blocks}


def _compute(
    mapper: Mapper, ends: Sequence[int], pieces: Mapping[str, _Piece], tables: list[Any]
) -> Array:
    mapper = _with_cells(mapper, pieces)
    for masks, sums in tables:
        _averages(mapper).area.cache.pinned |= masks
        _averages(mapper).mesh.cache.pinned |= sums
    with workers(1), displayed(None):
        return mapper(np.arange(*ends[:2]), np.arange(*ends[2:]))
