"""The study area, over which averages are taken: the valid cells of the analysis grid."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.common.cache import LruCache
from geograd.fitting.analysis import Analysis
from geograd.geo.places import Places, cells_of
from geograd.gp.numerics.interpolation import lagrange

MASK_SIDE = 256
"""Which cells are valid is found, and cached at a bit each, in squares of this side."""


class Box(NamedTuple):
    """The cells or nodes from (`top`, `left`) up to, but without, (`bottom`, `right`)."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def of(cls, low: Array, high: Array) -> "Box":
        return cls(*(int(end) for end in (*low, *high)))

    @property
    def low(self) -> Array:
        return np.array(self[:2])

    @property
    def high(self) -> Array:
        return np.array(self[2:])

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def axes(self) -> tuple[Array, Array]:
        return np.arange(self.top, self.bottom), np.arange(self.left, self.right)

    def grown(self, margin: Array | int) -> "Box":
        return Box.of(self.low - margin, self.high + margin)

    def cut_to(self, other: "Box") -> "Box":
        return Box.of(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def within(self, other: "Box") -> tuple[slice, ...]:
        """Where this box is in an array that holds `other`."""
        return tuple(map(slice, self.low - other.low, self.low - other.low + self.shape))

    def assembled(self, tiles: Iterable[tuple["Box", Array]]) -> Array:
        """Values (rows, columns, ...) over this box: the sum of those over one or more others."""
        result = None
        for tile, values in tiles:
            if result is None:
                result = np.zeros((*self.shape, *values.shape[2:]), values.dtype)
            both = tile.cut_to(self)
            result[both.within(self)] += values[both.within(tile)]
        assert result is not None
        return result

    def tiles(self, side: Array | int, whole: "Box") -> Iterator["Box"]:
        """Those that this box meets, of the tiles that `whole` is cut into."""
        met = self.cut_to(whole)
        if min(met.shape):
            first, last = (met.low - whole.low) // side, (met.high - 1 - whole.low) // side
            for tile in product(*map(range, first, last + 1)):
                low = whole.low + np.array(tile) * side
                yield Box.of(low, low + side).cut_to(whole)


def interpolation(positions: Array, first: int, count: int, order: int) -> Array:
    """The matrix that takes values at `count` nodes, numbered from `first`, to the positions."""
    nodes, weights = lagrange(positions - first, count, min(order, count))
    matrix = np.zeros((len(positions), count))
    np.put_along_axis(matrix, nodes, weights, axis=1)
    return matrix


def along_both(down: Array, across: Array, values: Array) -> Array:
    """Applies a matrix to each of the first two axes. Each may have a version for every line."""
    rows, columns, *rest = values.shape
    down, across = down.astype(values.dtype), across.astype(values.dtype)
    if down.ndim == 2:
        half = (down @ values.reshape(rows, -1)).reshape(len(down), columns, -1)
    else:
        half = (down @ values.reshape(rows, columns, -1).swapaxes(0, 1)).swapaxes(0, 1)
    return (across @ half).reshape(len(half), across.shape[-2], *rest)


@dataclass(frozen=True, eq=False)
class StudyArea:
    """Positions on it are fractional (row, column), with the centres of cells at whole numbers."""

    analysis: Analysis
    cache: LruCache = field(default_factory=lambda: LruCache(30e6))

    @cached_property
    def extent(self) -> Box:
        """The cells that may be valid."""
        grid, window = self.analysis.grid, self.analysis.window
        rows, columns = grid.covering(grid.bounds if window is None else window.bounds)
        return Box(rows.start, columns.start, rows.stop, columns.stop)

    def places(self, positions: Array) -> Places:
        return Places.on(self.analysis.frame, self.analysis.grid, positions)

    def valid(self, box: Box) -> Array:
        valid = np.zeros(box.shape, bool)
        for tile in box.tiles(MASK_SIDE, self.extent):
            bits = self.cache.get(tile, self.packed, tile)
            cells = np.unpackbits(bits, axis=1, count=tile.shape[1])
            both = tile.cut_to(box)
            valid[both.within(box)] = cells[both.within(tile)]
        return valid

    def packed(self, tile: Box) -> Array:
        valid = self.analysis.valid(self.places(cells_of(*tile.axes)))
        return np.packbits(valid.reshape(tile.shape), axis=1)

    def steps(self, position: Array) -> Array:
        """The moves in the plane that one row and one column make there."""
        grid, xy = self.analysis.grid, self.places(self.clipped(position[None])).xy
        return (self.analysis.frame.jacobian(xy)[0] * [grid.dx, -grid.dy]).T[::-1]

    @cached_property
    def _sizes(self) -> Array:
        """Cell sizes vary slowly, so they are interpolated from 33 x 33 probes."""
        frame, grid = self.analysis.frame, self.analysis.grid
        if frame.is_flat:
            return np.array(frame.cell_size(grid))[None, None, ::-1]
        probes = np.linspace(self.extent.low, self.extent.high - 1, 33)
        xy = self.places(cells_of(*probes.T)).xy
        in_plane = np.linalg.norm(frame.jacobian(xy), axis=1) * [grid.dx, grid.dy]
        sizes = in_plane / np.linalg.norm(frame.compass(xy), axis=2)
        typical = np.nanmedian(sizes, axis=0)
        # Cells shrink to nothing at a pole, where weights would wrap round many times.
        sizes = np.maximum(np.where(np.isfinite(sizes), sizes, typical), typical / 10)
        return sizes.reshape(33, 33, 2)[..., ::-1]

    def cell_sizes(self, rows: Array, columns: Array) -> Array:
        """Heights and widths in metres, (rows, columns, 2), or (1, 1, 2) if all are the same."""
        if len(self._sizes) == 1:
            return self._sizes
        spans = np.maximum(np.array(self.extent.shape) - 1, 1)
        down, across = (
            interpolation(((along - low) / span).clip(0, 1) * 32, 0, 33, 2)
            for along, low, span in zip((rows, columns), self.extent.low, spans, strict=True)
        )
        return along_both(down, across, self._sizes)

    def cell_size(self, position: Array) -> Array:
        return self.cell_sizes(position[:1], position[1:])[0, 0]

    @property
    def largest_cell(self) -> Array:
        return self._sizes.max(axis=(0, 1))

    @property
    def centre(self) -> Array:
        return (self.extent.low + self.extent.high - 1) / 2

    def clipped(self, positions: Array) -> Array:
        return positions.clip(self.extent.low, self.extent.high - 1)
