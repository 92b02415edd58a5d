"""Places at which a fit is evaluated: scattered points, or cells of a grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from geograd.common.aliases import Array
from geograd.geo.crs import reproject, same_crs
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.geo.raster import Raster
from geograd.geo.window import Area, coverage, inside
from geograd.gp.numerics.interpolation import interpolator

_ORDER = 4
"""Nodes along each axis of an interpolation: a cubic, whose slope is still accurate."""

_GEODETIC = 30_000
"""Metres over which a map projection is smooth enough to be interpolated."""


@dataclass(frozen=True, eq=False)
class Places:
    """`xy` is in the frame's CRS. If they are cells of `grid`, `cells` has their (row, column)."""

    frame: Frame
    xy: Array
    grid: Grid | None = None
    cells: Array | None = None

    @classmethod
    def on(cls, frame: Frame, grid: Grid, cells: Array) -> "Places":
        return cls(frame, _located(frame, grid, cells), grid, cells)

    def __len__(self) -> int:
        return len(self.xy)

    def only(self, kept: Array) -> "Places":
        if kept.all():
            return self
        return replace(
            self, xy=self.xy[kept], cells=None if self.cells is None else self.cells[kept]
        )

    def aligned(self, grid: Grid) -> Array | None:
        """The (row, column) in `grid` of each place, if the places are cells of it too."""
        source = self.grid
        if (
            source is None
            or self.cells is None
            or not len(self)
            or not same_crs(source.crs, grid.crs)
        ):
            return None
        corners = np.array([[0, 0], source.shape])
        shift = grid.index(_centres(source, corners)) - corners
        whole = np.rint(shift[0]).astype(int)
        return self.cells + whole if np.abs(shift - whole).max() < 1e-4 else None

    def under(self, raster: Raster) -> Array:
        """The value of the raster's cell at each place."""
        cells = self.aligned(raster.grid)
        if cells is None:
            return raster.sample(self.xy, self.frame.crs)
        window, flat = bounding(cells)
        return raster.read(*window).ravel()[flat]

    def within(self, area: Area) -> Array:
        cells = None if self.grid is None else self.aligned(replace(self.grid, crs=self.frame.crs))
        if self.grid is None or cells is None:
            return inside(area, self.xy)
        window, flat = bounding(cells)
        share = coverage(area, self.grid.window(*window)).ravel()[flat]
        within, cut = share == 1, (share > 0) & (share < 1)
        within[cut] = inside(area, self.xy[cut])
        return within

    def smooth(self, function: Callable[[Array], Array], stride: int) -> Callable[[slice], Array]:
        """A smooth function of `xy`, for runs of the places.

        On a grid it is evaluated about every `stride` cells and interpolated. Those nodes depend
        on the whole grid alone, so the result does not depend on which cells are asked for.
        """
        if self.grid is None or self.cells is None or stride == 1 or min(self.grid.shape) < _ORDER:
            return function(self.xy).__getitem__
        last = np.array(self.grid.shape) - 1
        steps = np.maximum(-(-last // stride), _ORDER - 1)
        position = self.cells * (steps / last)
        first = np.clip(position.min(axis=0).astype(int) - 2, 0, steps + 1 - _ORDER)
        shape = np.minimum(position.max(axis=0).astype(int) + 4, steps + 1) - first
        weights = interpolator(position - first, (shape[0], shape[1]), _ORDER)
        used = np.flatnonzero(np.bincount(weights.indices, minlength=shape.prod()))
        nodes = (np.column_stack(np.divmod(used, shape[1])) + first) * (last / steps)
        at_nodes = function(_located(self.frame, self.grid, nodes))
        table = np.zeros((shape.prod(), at_nodes[0].size), np.result_type(at_nodes, np.float32))
        weights = weights.astype(table.dtype, copy=False)
        table[used] = at_nodes.reshape(len(used), -1)
        return lambda rows: (weights[rows] @ table).reshape(-1, *at_nodes.shape[1:])

    def geodetic(self, function: Callable[[Array], Array]) -> Array:
        """A property of the map projection at each place."""
        cell = np.inf if self.grid is None else max(self.frame.cell_size(self.grid))
        return self.smooth(function, int(np.clip(_GEODETIC / cell, 1, 64)))(slice(None))

    def gradient_transform(self, steps: Array | None = None) -> Array | None:
        """Matrices that take a gradient to east and north per metre, or `None` if it is so already.

        The gradient is in the plane, or else per `steps` map units along x and y.
        """
        frame = self.frame
        north = frame.crs if self.grid is None else self.grid.crs
        if frame.is_flat and same_crs(north, frame.crs):
            return None

        def matrices(xy: Array) -> Array:
            compass = frame.compass(xy, north)
            return (
                compass if steps is None else compass @ np.linalg.inv(frame.jacobian(xy) * steps).mT
            )

        return self.geodetic(matrices)


def bounding(cells: Array) -> tuple[tuple[slice, slice], Array]:
    """The window round some cells, and where each is in that window once it is flattened."""
    row, column = cells.T
    top, left, width = int(row.min()), int(column.min()), int(np.ptp(column)) + 1
    window = slice(top, int(row.max()) + 1), slice(left, left + width)
    return window, (row - top) * width + (column - left)


def cells_of(rows: Array, columns: Array) -> Array:
    """Every (row, column), row by row."""
    return np.array([rows.repeat(len(columns)), np.tile(columns, len(rows))]).T


def _centres(grid: Grid, index: Array) -> Array:
    row, column = index.T
    return np.array([grid.west + (column + 0.5) * grid.dx, grid.north - (row + 0.5) * grid.dy]).T


def _located(frame: Frame, grid: Grid, index: Array) -> Array:
    if frame.is_flat and same_crs(grid.crs, frame.crs):
        return _centres(grid, index)
    return reproject(_centres(grid, index), grid.crs, frame.crs, frame.origin[0])
