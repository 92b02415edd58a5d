"""The surveyed area: one valid polygon, and how much of each cell it holds."""

from typing import Any, TypeAlias

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS
from rasterio import features
from shapely.geometry import MultiPolygon, Polygon, shape

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note
from geograd.geo.crs import (
    as_crs,
    crs_label,
    full_turn,
    reproject,
    require_same_crs_presence,
    same_crs,
)
from geograd.geo.grid import Grid
from geograd.geo.points import as_layer
from geograd.geo.raster import Raster

Area: TypeAlias = Polygon | MultiPolygon

# A straight edge bends in another CRS, so it is cut into about this many pieces first.
_PIECES = 256


def as_window(window: Any, crs: CRS | None, near_x: float | None = None) -> Area:
    """All the polygons of a layer as one valid area in `crs`.

    Parameters
    ----------
    window : Polygon, MultiPolygon, GeoSeries or GeoDataFrame
        A bare polygon is taken to be in `crs`.
    crs : pyproj.CRS or None
    near_x : float, optional
        Longitudes are wrapped to lie near this one.
    """
    crs = as_crs(crs)
    if isinstance(window, shapely.Geometry):
        window = gpd.GeoSeries([window], crs=crs)
    if not isinstance(window, gpd.GeoSeries | gpd.GeoDataFrame):
        raise GeogradError(
            f"The window must be a polygon, GeoSeries or GeoDataFrame, not {type(window).__name__}."
            " Read a file with geopandas.read_file(path), or make one with shapely.box(...)."
        )
    layer = as_layer(window, "window")
    require_same_crs_presence({"window": layer.crs, "points": crs})
    parts = _polygons(np.asarray(layer.geometry.array))
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise GeogradError("The window has a corner whose coordinates are not numbers. Mend it.")
    if parts.size:
        parts = moved_polygons(parts, as_crs(layer.crs), crs, near_x, "window")
    if not shapely.is_valid(parts).all():
        note("The window's outline touched or crossed itself, and was mended.")
        parts = shapely.make_valid(parts, method="structure", keep_collapsed=False)
    area = shapely.union_all(parts)
    if area.area == 0:
        kinds = " and ".join(sorted(layer.geom_type.dropna().unique())) or "nothing"
        raise GeogradError(
            f"The window has no area: it holds {kinds}. Give polygons; an outline becomes one "
            "with .polygonize(), or Lines to polygons in QGIS."
        )
    if (shapely.get_dimensions(layer.geometry.array[~layer.is_empty]) == 1).any():
        note("The window's lines were left out; its polygons were used.")
    return area


def _polygons(shapes: Any) -> Array:
    parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(shapes)))
    polygon = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    return parts[polygon & ~shapely.is_empty(parts)]


def moved_polygons(
    parts: Array, source: CRS | None, crs: CRS | None, near_x: float | None, role: str
) -> Array:
    """Single polygons in `crs`, with longitudes near `near_x`. Messages call them `role`."""
    if turn := full_turn(source):
        parts = _unwrapped(parts, turn, None)
    if not same_crs(source, crs):
        west, south, east, north = shapely.total_bounds(parts)
        parts = shapely.segmentize(parts, max(east - west, north - south, 1e-9) / _PIECES)
        parts = shapely.transform(parts, lambda xy: _reprojected(xy, source, crs, role))
    turn = full_turn(crs)
    return _unwrapped(parts, turn, near_x) if turn else parts


def _reprojected(xy: Array, source: CRS | None, crs: CRS | None, role: str) -> Array:
    moved = reproject(xy, source, crs)
    if np.isnan(moved).any():
        raise GeogradError(
            f"The {role} cannot be moved from {crs_label(source)} to {crs_label(crs)}. Check its "
            "CRS, and that longitude and latitude are not swapped."
        )
    return moved


def _unwrapped(parts: Array, turn: float, near_x: float | None) -> Array:
    """Polygons whose edges take the short way round the globe, all near one longitude."""
    near = shapely.get_coordinates(parts[0])[0, 0] if near_x is None else near_x

    def ring(line: shapely.LinearRing) -> Array:
        xy = shapely.get_coordinates(line)
        steps = np.diff(xy[:, 0])
        # An edge of a whole turn is the side of a box round the world, and is meant.
        jumps = np.where(np.abs(steps) == turn, 0, np.round(steps / turn))
        if jumps.sum():
            raise GeogradError(
                "The window goes round a pole or more than half the globe, which degrees cannot "
                "show. Put all the inputs in a projected CRS."
            )
        xy[1:, 0] -= turn * np.cumsum(jumps)
        xy[:, 0] -= turn * np.round(((xy[:, 0].min() + xy[:, 0].max()) / 2 - near) / turn)
        return xy

    return np.array([Polygon(ring(part.exterior), [*map(ring, part.interiors)]) for part in parts])


def inside(polygon: Area, xy: Array) -> Array:
    """Whether each point is in the polygon or, to within rounding, on its boundary."""
    xy = np.asarray(xy, dtype=float).reshape(-1, 2)
    west, south, east, north = polygon.bounds
    # A private copy: a prepared geometry is not safe to share between threads.
    polygon = shapely.from_wkb(polygon.wkb)
    shapely.prepare(polygon)
    within = shapely.intersects_xy(polygon, xy[:, 0], xy[:, 1])
    slack = 1e-7 * max(east - west, north - south)
    near = (xy >= (west - slack, south - slack)) & (xy <= (east + slack, north + slack))
    doubtful = ~within & near.all(axis=1)
    within[doubtful] = shapely.dwithin(polygon, shapely.points(xy[doubtful]), slack)
    return within


def coverage(polygon: Area, grid: Grid) -> Array:
    """The exact share of each cell that lies inside the polygon.

    By Green's theorem, each piece of the outline adds its signed height to every cell east of
    it in its row, and to its own cell in proportion. The cost is that of one cumulative sum.
    """
    rows, columns = grid.shape
    parts = _polygons(shapely.intersection(polygon, shapely.box(*grid.bounds)))
    rings = shapely.get_rings(shapely.orient_polygons(parts))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    corners = np.clip(grid.index(xy) + 0.5, 0, grid.shape)
    joined = ring[1:] == ring[:-1]
    start, end = cut_at_cell_edges(corners[:-1][joined], corners[1:][joined])
    middle, height = (start + end) / 2, end[:, 0] - start[:, 0]
    row, column = np.minimum(middle.astype(np.int64), (rows - 1, columns - 1)).T
    passed_on = height * (middle[:, 1] - column)
    change = np.zeros((rows, columns + 1))
    np.add.at(change, (row, column), height - passed_on)
    np.add.at(change, (row, column + 1), passed_on)
    share = np.cumsum(change[:, :-1], axis=1)
    share[share < 1e-8] = 0
    share[share > 1 - 1e-8] = 1
    return share


def cut_at_cell_edges(start: Array, end: Array) -> tuple[Array, Array]:
    """Segments cut wherever either coordinate is a whole number."""
    each = np.arange(len(start))
    segments, fractions = [each, each], [np.zeros(len(start)), np.ones(len(start))]
    for a, b in zip(start.T, end.T, strict=True):
        first = np.floor(np.minimum(a, b)) + 1
        counts = np.maximum(np.ceil(np.maximum(a, b)) - first, 0).astype(int)
        cut = np.repeat(each, counts)
        line = first[cut] + np.arange(cut.size) - (np.cumsum(counts) - counts)[cut]
        segments.append(cut)
        fractions.append((line - a[cut]) / (b - a)[cut])
    segment, fraction = np.concatenate(segments), np.concatenate(fractions)
    order = np.lexsort((fraction, segment))
    segment, fraction = segment[order], fraction[order]
    places = start[segment] + fraction[:, None] * (end - start)[segment]
    same = segment[1:] == segment[:-1]
    return places[:-1][same], places[1:][same]


def valid_area(raster: Raster) -> Area:
    """The outline of the cells that are not void."""
    pieces = []
    for rows, columns in raster.blocks():
        valid = np.isfinite(raster.read(rows, columns))
        corner = np.array([columns.start, rows.start])
        outlines = [shape(outline) for outline, _ in features.shapes(valid.astype(np.uint8), valid)]
        pieces.extend(shapely.transform(np.array(outlines, dtype=object), corner.__add__))
    # Joined in whole cells, where neighbouring blocks meet exactly.
    area = shapely.simplify(shapely.union_all(shapely.make_valid(pieces)), 0)
    if area.is_empty:
        raster.require_relief()
    grid = raster.grid
    return shapely.transform(area, lambda ij: ij * (grid.dx, -grid.dy) + (grid.west, grid.north))
