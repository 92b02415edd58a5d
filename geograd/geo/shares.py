"""Averages by area of a raster over the cells of another grid, with its voids counted as 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geograd.common.aliases import Array
from geograd.geo.cells import Call, Overlap, Span
from geograd.geo.crs import reproject, same_crs
from geograd.geo.grid import Grid
from geograd.geo.places import cells_of
from geograd.geo.raster import Raster

_ACROSS = 3, 12
"""In another CRS a cell is sampled on a square of points: so many a side at least, and at most."""

_SAMPLED_CELLS = 64
"""The side of the squares of cells that are sampled at once: at most 600,000 points."""


def area_means(raster: Raster, grid: Grid, of: Callable[[Array], Array]) -> Raster:
    """The mean over each cell of `grid` of a function `of` the raster's values, unread.

    The function is given NaN for voids and past the raster's edges, and must give none back.
    The mean is exact in the raster's own CRS. Unlike `Raster.averaged` it makes no correction for
    slope, so it keeps totals, and is never negative if the function is not.
    """
    return Raster(grid, _AreaMeans(raster, grid, of), raster.name)


@dataclass(frozen=True, eq=False)
class _AreaMeans:
    source: Raster
    grid: Grid
    of: Callable[[Array], Array]

    def build(self, rows: Span, columns: Span, call: Call) -> Array:
        source, grid = self.source.grid, self.grid
        # Longitudes a whole turn apart are in one CRS, but only sampling brings them together.
        meets = source.west < grid.bounds[2] and grid.west < source.bounds[2]
        exact = meets and same_crs(source.crs, grid.crs)
        return call(self._exact if exact else self._sampled, rows, columns)

    def _exact(self, rows: Span, columns: Span) -> Array:
        source, grid = self.source.grid, self.grid
        down = Overlap((source.north - grid.north) / source.dy, grid.dy / source.dy)
        across = Overlap((grid.west - source.west) / source.dx, grid.dx / source.dx)

        def piece(band: Span, run: Span) -> Array:
            (band, by_row), (run, by_column) = down.weights(band), across.weights(run)
            values = self.of(self.source.read(slice(*band), slice(*run)))
            return by_column.total(by_row.total(values, 0), 1)

        return np.block([[piece(b, r) for r in across.pieces(columns)] for b in down.pieces(rows)])

    def _sampled(self, rows: Span, columns: Span) -> Array:
        across = self._points_across()

        def piece(band: Array, run: Array) -> Array:
            steps = (np.arange(across) + 0.5) / across
            index = cells_of(*((cells[:, None] + steps).ravel() for cells in (band, run)))
            xy = [self.grid.west, self.grid.north] + index[:, ::-1] * [self.grid.dx, -self.grid.dy]
            values = self.of(self.source.sample(xy, self.grid.crs))
            return values.reshape(len(band), across, len(run), across).mean(axis=(1, 3))

        bands, runs = (
            np.array_split(np.arange(*span), math.ceil((span[1] - span[0]) / _SAMPLED_CELLS))
            for span in (rows, columns)
        )
        return np.block([[piece(band, run) for run in runs] for band in bands])

    def _points_across(self) -> int:
        """Enough for two in each of the source's cells, judged at the middle of the grid."""
        grid, source = self.grid, self.source.grid
        middle = np.array([sum(grid.bounds[::2]), sum(grid.bounds[1::2])]) / 2
        corners = middle + np.array([[0, 0], [grid.dx, 0], [0, grid.dy]])
        index = source.index(reproject(corners, grid.crs, source.crs, sum(source.bounds[::2]) / 2))
        ratio = np.nan_to_num(np.hypot(*(index[1:] - index[0]).T).max())
        return int(np.clip(np.ceil(2 * ratio), *_ACROSS))
