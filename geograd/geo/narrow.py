"""The parts of a window that are too narrow to hold the centres of the cells that they cross."""

import numpy as np
import shapely

from geograd.common.aliases import Array
from geograd.geo.grid import Grid
from geograd.geo.window import Area, cut_at_cell_edges

# In cells: how near to a cell's edge an outline must be to lie along it.
_ON_EDGE = 1e-6
# In cells: a strip that sticks out of a wide part by less than this is a bump in its outline.
_SHORTEST_STRIP = 2


def narrow_cells(window: Area, grid: Grid) -> Array:
    """The sorted flat indices of the cells that a narrow part of the window cuts.

    A part is narrow if its mean width, twice its area over its perimeter, is under a cell, as for
    a small plot or a belt. So is any strip under a cell wide that leads out of a wider part.
    """
    parts = shapely.get_parts(shapely.transform(window, lambda xy: grid.index(xy) + 0.5))
    corners = shapely.get_coordinates(parts)
    if (np.abs(corners - corners.round()) < _ON_EDGE).all() and _is_rectilinear(parts):
        return np.empty(0, np.int64)
    thin = 2 * shapely.area(parts) < shapely.length(parts)
    narrow = np.concatenate([parts[thin], _strips(parts[~thin])])
    start, end = cut_at_cell_edges(*_segments(narrow))
    middles = (start + end) / 2
    cells = np.floor(middles[(np.abs(middles - middles.round()) > _ON_EDGE).all(axis=1)])
    cells = cells[((cells >= 0) & (cells < grid.shape)).all(axis=1)].astype(np.int64)
    return np.unique(cells[:, 0] * grid.shape[1] + cells[:, 1])


def in_cells(cells: Array, grid: Grid, xy: Array) -> Array:
    """Whether each point is in one of the cells that `narrow_cells` gave."""
    if cells.size == 0:
        return np.zeros(len(xy), bool)
    index = grid.cell(xy)
    on_grid = ((index >= 0) & (index < grid.shape)).all(axis=1)
    flat = index[:, 0] * grid.shape[1] + index[:, 1]
    return on_grid & (cells[np.searchsorted(cells, flat).clip(max=cells.size - 1)] == flat)


def shares_inside(window: Area, grid: Grid, centres: Array) -> Array:
    """The share of each cell with these centres that the window holds."""
    half, parts = np.array([grid.dx, grid.dy]) / 2, shapely.get_parts(window)
    boxes = shapely.box(*(centres - half).T, *(centres + half).T)
    box, part = shapely.STRtree(parts).query(boxes)
    areas = shapely.area(shapely.intersection(boxes[box], parts[part]))
    return np.bincount(box, areas, len(boxes)) / (grid.dx * grid.dy)


def _segments(parts: Array) -> tuple[Array, Array]:
    xy, ring = shapely.get_coordinates(shapely.get_rings(parts), return_index=True)
    joined = ring[1:] == ring[:-1]
    return xy[:-1][joined], xy[1:][joined]


def _is_rectilinear(parts: Array) -> bool:
    start, end = _segments(parts)
    return bool((np.abs(end - start).min(axis=1) < _ON_EDGE).all())


def _strips(parts: Array) -> Array:
    """What a morphological opening by one cell takes from polygons, where that is long.

    Mitred joins give back the corners, so that a convex polygon loses nothing.
    """
    cores = shapely.buffer(shapely.simplify(parts, 0.05), -0.5, join_style="mitre")
    opened = shapely.buffer(cores, 0.6, join_style="mitre", mitre_limit=100)
    rest = shapely.get_parts(shapely.difference(parts, opened))
    rest = rest[shapely.area(rest) > 0]
    bounds = shapely.bounds(rest)
    return rest[np.hypot(*(bounds[:, 2:] - bounds[:, :2]).T) > _SHORTEST_STRIP]
