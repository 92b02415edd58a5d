"""Rasters that were resampled from a coarser grid by nearest neighbour, and so are staircases."""

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import warn
from geograd.geo.cells import Call, Cells, Overlap, Span
from geograd.geo.grid import Grid, span
from geograd.geo.raster import Raster

# The side of the windows that are examined: several blocks, even of 4 km on 30 m cells.
_SIDE = 600
# With a smaller mean, so few cells are repeated that the slopes barely change.
_LEAST_BLOCK = 1.2
# Resampling makes runs of two lengths, one cell apart. This share of the runs must be such.
_REGULAR = 0.75
# Runs that must be seen: of whole rows or columns, and else of cells.
_FEWEST_LINES, _FEWEST_RUNS = 2, 100


def warn_if_blocky(raster: Raster, cell: Array, unit: str, resolution: float | None) -> None:
    """Warn unless `resolution` averages the blocks away. `cell` is a cell's width and height."""
    sizes = (block_size(raster.read(*window)) for window in sample_windows(raster.grid))
    if (size := next(filter(None, sizes), None)) is None:
        return
    width = float((cell * size)[np.array(size) > 1].max())
    # The size of blocks that are not a whole number of cells is known only roughly.
    if resolution is None or resolution < 0.9 * width:
        warn(
            f"The raster is made of blocks of about {size[0]:.3g} by {size[1]:.3g} equal cells, "
            "as if it was resampled from a coarser grid by nearest neighbour. Its slopes are 0 "
            "inside the blocks and far too steep at their edges. Use the original raster, or give "
            f"resolution={width:.4g} (--resolution), the size of a block in {unit}, or map at a "
            f"scale of {2 * width:.4g} or more (--scale)."
        )


def unblocked(raster: Raster) -> Raster | None:
    """With one cell for each block, unread, if the raster is made of blocks."""
    grid = raster.grid
    for window in sample_windows(grid):
        if (size := block_size(values := raster.read(*window))) is not None:
            break
    else:
        return None
    down = _blocks_along(values.T, span(window[0], 0)[0], size[1])
    across = _blocks_along(values, span(window[1], 0)[0], size[0])
    if down is None or across is None:
        return raster.averaged(grid.rescaled(grid.dx * size[0], grid.dy * size[1]))
    west, north = grid.west + across.start * grid.dx, grid.north - down.start * grid.dy
    bounds = west, grid.bounds[1], grid.bounds[2], north
    coarse = Grid.over(bounds, grid.dx * across.ratio, grid.dy * down.ratio, grid.crs)
    return replace(raster, grid=coarse, cells=_Centres(raster.cells, grid.shape, down, across))


def _blocks_along(values: Array, first: int, width: float) -> Overlap | None:
    """Where blocks start along the rows of a window, unless they are turned across the columns."""
    steps = np.abs(np.diff(values, axis=1))
    if width == 1:
        return Overlap(0.0, 1.0)
    if _whole_lines(steps) == 1:
        return None
    edges = first + 1 + np.flatnonzero((steps > 0).any(axis=0))
    numbers = np.rint(np.diff(edges, prepend=edges[0]) / width).cumsum()
    width, start = np.polyfit(numbers, edges, 1).round(6).tolist()
    # A block counts if it holds the centre of a cell.
    return Overlap(start - width * np.ceil((start - 0.5) / width), width)


@dataclass(frozen=True, eq=False)
class _Centres:
    """The cell of a source that is nearest to the centre of each block."""

    source: Cells
    shape: tuple[int, int]
    down: Overlap
    across: Overlap

    def build(self, rows: Span, columns: Span, call: Call) -> Any:
        pieces = [
            [self._piece(band, run, call) for run in self.across.pieces(columns)]
            for band in self.down.pieces(rows)
        ]
        return call(np.block, pieces)

    def _piece(self, rows: Span, columns: Span, call: Call) -> Any:
        axes = zip((self.down, self.across), (rows, columns), self.shape, strict=True)
        y, x = (
            (axis.start + axis.ratio * (np.arange(*run) + 0.5)).astype(int).clip(0, side - 1)
            for axis, run, side in axes
        )
        window = self.source.build((y[0], y[-1] + 1), (x[0], x[-1] + 1), call)
        return call(operator.getitem, window, np.ix_(y - y[0], x - x[0]))


def sample_windows(grid: Grid) -> list[tuple[slice, slice]]:
    """The middle of the grid and of each quarter, or all of a small one."""
    if grid.size <= 2 * _SIDE**2:
        return [(slice(None), slice(None))]
    middles = np.array([[2, 2], [1, 1], [1, 3], [3, 1], [3, 3]]) * grid.shape // 4
    corners = np.maximum(middles - _SIDE // 2, 0).tolist()
    return [(slice(top, top + _SIDE), slice(left, left + _SIDE)) for top, left in corners]


def block_size(values: Array) -> tuple[float, float] | None:
    """The width and height in cells of the blocks of equal values that fill a window, if any do.

    Heights in whole metres have runs of equal cells too, on gentle ground. But those follow the
    contours, and each differs from the next by the least step that the values can take.
    """
    steps = [np.abs(np.diff(cells, axis=1)) for cells in (values, values.T)]
    if not all((step > 0).any() for step in steps):
        return None
    across, down = (_whole_lines(step) for step in steps)
    if min(across, down) > 1:
        return across, down
    if max(across, down) == 1:
        # Reprojection turns the blocks, so that no whole row or column repeats.
        across, down = (_runs_of_cells(step) for step in steps)
        if min(across, down) == 1:
            return None
    least = np.diff(np.unique(values[np.isfinite(values)])).min()
    jumps = np.concatenate([step[step > 0] for step in steps])
    return (across, down) if np.median(jumps) > 1.5 * least else None


def _whole_lines(steps: Array) -> float:
    """How many times each column is repeated, from the steps between columns."""
    return _usual(np.diff(np.flatnonzero((steps > 0).any(axis=0))), _FEWEST_LINES)


def _runs_of_cells(steps: Array) -> float:
    """The length of the runs of equal cells along rows, apart from those that meet a void."""
    flat = np.pad(steps, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
    ends = np.flatnonzero(flat != 0)
    closed = np.isfinite(flat[ends])
    return _usual(np.diff(ends)[closed[1:] & closed[:-1]], _FEWEST_RUNS)


def _usual(runs: Array, fewest: int) -> float:
    """The mean length of runs that are as regular as resampling makes them, or else 1."""
    if runs.size < fewest:
        return 1.0
    counts = np.bincount(runs)
    shorter = int((counts[1:] + counts[:-1]).argmax())
    usual = runs[(runs == shorter) | (runs == shorter + 1)]
    regular = usual.size >= _REGULAR * runs.size and usual.mean() >= _LEAST_BLOCK
    return float(usual.mean()) if regular else 1.0
