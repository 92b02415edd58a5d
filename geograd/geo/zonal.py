"""The cells of a grid that each of many polygons covers, one block of cells at a time."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse

from geograd.common.aliases import Array
from geograd.geo.grid import Grid
from geograd.geo.places import cells_of
from geograd.geo.window import Area, coverage


@dataclass(frozen=True, eq=False)
class Block:
    """A window of a grid, whose first cell is `corner`, and the polygons that reach into it.

    `rows` has their positions among all the polygons. Only what is inside `mask` counts.
    """

    grid: Grid
    corner: Array
    rows: Array
    polygons: Array
    mask: Area | None

    def coverage(self) -> tuple[Array, sparse.csc_array]:
        """The covered cells of the whole grid (n, 2), and the share (polygons, n) of each."""
        grid, polygons, box = self.grid, self.polygons, shapely.box(*self.grid.bounds)
        if self.mask is not None and not (mask := shapely.intersection(self.mask, box)).equals(box):
            polygons = shapely.intersection(polygons, _only_polygons(mask))
        entries = [np.empty((3, 0))]
        for position in np.flatnonzero(shapely.area(polygons) > 0):
            rows, columns = grid.covering(polygons[position].bounds)
            if rows.start < rows.stop and columns.start < columns.stop:
                share = coverage(_only_polygons(polygons[position]), grid.window(rows, columns))
                row, column = np.nonzero(share)
                flat = (row + rows.start) * grid.shape[1] + column + columns.start
                entries.append(np.array([np.full(len(flat), position), flat, share[row, column]]))
        owners, flat, shares = np.hstack(entries)
        covered, cell = np.unique(flat.astype(int), return_inverse=True)
        matrix = sparse.csc_array(
            (shares, (owners.astype(int), cell)), (len(polygons), len(covered))
        )
        return np.column_stack(np.divmod(covered, grid.shape[1])) + self.corner, matrix


def blocks_under(polygons: Array, grid: Grid, side: int, mask: Area | None) -> list[Block]:
    """The squares of `side` cells that some valid polygons, in the grid's CRS, reach into."""
    corners = cells_of(*(np.arange(0, length, side) for length in grid.shape))
    ends = np.minimum(corners + side, grid.shape)
    (west, east), (north, south) = (
        grid.west + grid.dx * np.array([corners[:, 1], ends[:, 1]]),
        grid.north - grid.dy * np.array([corners[:, 0], ends[:, 0]]),
    )
    tree = shapely.STRtree(shapely.box(west, south, east, north))
    row, square = tree.query(polygons, "intersects")
    order = np.argsort(square, kind="stable")
    squares, starts = np.unique(square[order], return_index=True)
    return [
        Block(grid.window(*map(slice, corners[i], ends[i])), corners[i], rows, polygons[rows], mask)
        for i, rows in zip(squares, np.split(row[order], starts)[1:], strict=True)
    ]


def _only_polygons(shape: shapely.Geometry) -> Area:
    """An intersection has lines and points too, where outlines touch."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon(parts[shapely.area(parts) > 0].tolist())
