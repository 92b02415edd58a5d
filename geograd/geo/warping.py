"""A raster on a grid of another CRS, interpolated a window at a time."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.geo.cells import Call, Span, change_per_cell, padded
from geograd.geo.crs import reproject, same_crs
from geograd.geo.grid import Grid
from geograd.geo.places import cells_of
from geograd.geo.raster import Raster
from geograd.gp.numerics.interpolation import lagrange

_PIECE = 512
"""The side of the largest piece that is interpolated at once, in about 50 MB."""

_MARGIN = 4
"""Source cells read beyond a piece's probes: two for the cubic, and two for an edge that bows."""

_FINER = 1.5
"""A source with more cells than this along a side of a new cell is averaged first."""


def lies_on(source: Grid, grid: Grid) -> bool:
    """Whether two grids share their coordinates: the CRS, and how longitudes are counted."""
    overlaps = source.west < grid.bounds[2] and grid.west < source.bounds[2]
    return same_crs(source.crs, grid.crs) and overlaps


def warped(raster: Raster, grid: Grid) -> Raster:
    """The raster on the cells of `grid`, unread."""
    raster = raster.facing(_located(grid, raster.grid, _probes(grid))[:, 0])
    across, down = (ratio if ratio > _FINER else 1.0 for ratio in cells_across(grid, raster.grid))
    if max(across, down) > 1:
        source = raster.grid
        raster = raster.averaged(source.rescaled(source.dx * across, source.dy * down))
    return replace(raster, grid=grid, cells=_Warped(raster, grid))


def cells_across(grid: Grid, source: Grid) -> Array:
    """How many cells of `source` a cell of `grid` spans, along its width and its height."""
    cells = _probes(grid)
    first, *others = (
        source.index(_located(grid, source, cells + step)) for step in ((0, 0), (0, 1), (1, 0))
    )
    lengths = np.linalg.norm(np.array(others) - first, axis=-1)
    known = np.isfinite(lengths).all(axis=0)
    return np.median(lengths[:, known], axis=1) if known.any() else np.ones(2)


def _probes(grid: Grid) -> Array:
    return cells_of(*(np.linspace(0, side - 1, 9) for side in grid.shape))


def _located(grid: Grid, source: Grid, cells: Array) -> Array:
    """The centres of some cells of `grid`, in the CRS of `source`."""
    xy = np.array([grid.west, grid.north]) + (cells[:, ::-1] + 0.5) * [grid.dx, -grid.dy]
    return reproject(xy, grid.crs, source.crs, sum(source.bounds[::2]) / 2)


@dataclass(frozen=True, eq=False)
class _Warped:
    source: Raster
    grid: Grid

    def build(self, rows: Span, columns: Span, call: Call) -> Any:
        down, across = (
            [slice(first, min(first + _PIECE, stop)) for first in range(start, stop, _PIECE)]
            for start, stop in (rows, columns)
        )
        pieces = [[self._piece(self.grid.window(a, b), call) for b in across] for a in down]
        return call(np.block, pieces)

    def _piece(self, grid: Grid, call: Call) -> Any:
        source = self.source.grid
        index = source.index(_located(grid, source, _probes(grid)))
        index = index[np.isfinite(index[:, 0])].clip(-1, source.shape)
        if not len(index):
            return call(np.full, grid.shape, np.nan)
        low = np.floor(index.min(axis=0)).astype(int) - _MARGIN
        high = np.ceil(index.max(axis=0)).astype(int) + _MARGIN + 1
        rows, columns = zip(low.tolist(), high.tolist(), strict=True)
        values = padded(self.source.cells, source.shape, rows, columns, call)
        return call(partial(_resampled, grid, source, low), values)


def _resampled(grid: Grid, source: Grid, corner: Array, values: Array) -> Array:
    """`values` are the cells of `source` from `corner` on."""
    cells = cells_of(*map(np.arange, grid.shape))
    index = source.index(_located(grid, source, cells)) - corner
    inside = ((index >= 1) & (index < np.subtract(values.shape, 2))).all(axis=1)
    result = np.full(grid.size, np.nan)
    if inside.any():
        result[inside] = _interpolated(values, index[inside])
    return result.reshape(grid.shape)


def _interpolated(values: Array, index: Array) -> Array:
    """A cubic through the 16 cells round each fractional (row, column), if all have values."""
    (rows, down), (columns, across) = (
        lagrange(along, side, 4) for along, side in zip(index.T, values.shape, strict=True)
    )
    result = np.zeros(len(index))
    for i, j in product(range(4), repeat=2):
        result += down[:, i] * across[:, j] * values[rows[:, i], columns[:, j]]
    if (void := np.isnan(result)).any():
        result[void] = _beside_voids(values, index[void])
    return result


def _beside_voids(values: Array, index: Array) -> Array:
    """A bilinear blend of the tangent planes of the valid cells among the nearest four.

    A blend of their values alone would level off at an edge, and so give a false slope there.
    """
    slopes = np.nan_to_num(np.stack([change_per_cell(values, axis) for axis in (0, 1)], axis=-1))
    total, weights = np.zeros((2, len(index)))
    for step in product(range(2), repeat=2):
        cell = np.floor(index).astype(int) + step
        offset, at = index - cell, tuple(cell.T)
        weight = (1 - np.abs(offset)).prod(axis=1) * np.isfinite(values[at])
        total += weight * np.nan_to_num(values[at] + (slopes[at] * offset).sum(axis=1))
        weights += weight
    return total / np.where(weights > 1e-6, weights, np.nan)
