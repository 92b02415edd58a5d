"""Layers of polygons: their areas row by row, or a value such as rock looked up by place."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.geo.attributes import classes_among, numbers_or_codes
from geograd.geo.crs import as_crs, require_same_crs_presence
from geograd.geo.points import as_layer
from geograd.geo.window import Area, moved_polygons

_BATCH = 65_536
"""Places looked up at a time, since each becomes a geometry of about 100 bytes."""
_SLIVER = 1e-3
"""Neighbours that were digitised or reprojected apart may overlap by this share of the smaller."""


@dataclass(frozen=True, eq=False)
class Polygons:
    """Polygons in the CRS of the analysis, smallest first. It can be read from many threads.

    `categories` has the label of each code, if the `values` are classes.
    """

    shapes: Array
    values: Array
    categories: dict[int, str] | None

    def at(self, xy: Array) -> Array:
        """The value at each place, or NaN. In an overlap or on a border, that of the smallest."""
        place, polygon = self._pairs(xy, "intersects")
        first = np.full(len(xy), len(self.shapes))
        np.minimum.at(first, place, polygon)
        return np.append(self.values, np.nan)[first]

    def disputed(self, xy: Array) -> Array:
        """Whether each place is inside polygons of different values."""
        place, polygon = self._pairs(xy, "contains")
        return np.isin(np.arange(len(xy)), place[self.values[polygon] != self.at(xy)[place]])

    @cached_property
    def _bounds(self) -> Array:
        return shapely.bounds(self.shapes)

    def _pairs(self, xy: Array, predicate: Any) -> tuple[Array, Array]:
        """Each place and polygon of which the predicate holds."""
        known, pairs = np.flatnonzero(np.isfinite(xy[:, 0])), [np.empty((2, 0), int)]
        for start in range(0, len(known), _BATCH):
            batch = known[start : start + _BATCH]
            low, high = xy[batch].min(axis=0), xy[batch].max(axis=0)
            reaches = (self._bounds[:, :2] <= high) & (self._bounds[:, 2:] >= low)
            near = np.flatnonzero(reaches.all(axis=1))
            # The tree prepares each polygon for this query alone, so threads share nothing.
            tree = shapely.STRtree(shapely.points(xy[batch]))
            polygon, place = tree.query(self.shapes[near], predicate)
            pairs.append(np.array([batch[place], near[polygon]]))
        place, polygon = np.hstack(pairs)
        return place, polygon


def as_polygons(layer: Any, column: Hashable, name: str, crs: CRS | None, area: Area) -> Polygons:
    """The polygons of a layer that have a value and reach into `area`, which is in `crs`."""
    role = f"polygons of {name}"
    layer = as_layer(layer, role)
    require_same_crs_presence({role: layer.crs, "points": crs})
    values, labels = numbers_or_codes(layer, column)
    remedy = "For a column of the points themselves, give just its name."
    parts, rows = _single_polygons(layer, f"layer of {name}", remedy)
    kept = np.isfinite(values[rows])
    parts, values = _placed(parts[kept], layer, crs, area.centroid.x, role), values[rows[kept]]
    tree = shapely.STRtree(parts)
    near = np.setdiff1d(tree.query(area, "intersects"), tree.query(area, "touches"))
    near = near[np.lexsort([values[near], shapely.area(parts[near])])]
    return Polygons(parts[near], values[near], labels and classes_among(values[near], labels, name))


def areas_by_row(layer: gpd.GeoDataFrame, role: str, crs: CRS | None, near_x: float) -> Array:
    """The polygons of each row as one valid area in `crs`, which is empty if it has none."""
    require_same_crs_presence({role: layer.crs, "inputs of the fit": crs})
    remedy = "Points and lines become polygons with .buffer(), or Buffer in QGIS."
    parts, rows = _single_polygons(layer, f"layer of {role}", remedy)
    parts = _placed(parts, layer, crs, near_x, role, warn)
    areas = np.full(len(layer), shapely.Polygon())
    for own in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows)) + 1):
        areas[rows[own[0]]] = parts[own[0]] if len(own) == 1 else shapely.union_all(parts[own])
    return areas


def overlapping(areas: Array) -> Array:
    """Whether each area shares more than a sliver with another."""
    first, second = shapely.STRtree(areas).query(areas, "intersects")
    first, second = first[first < second], second[first < second]
    shared, sizes = shapely.intersection(areas[first], areas[second]), shapely.area(areas)
    real = shapely.area(shared) > _SLIVER * np.minimum(sizes[first], sizes[second])
    return np.isin(np.arange(len(areas)), [first[real], second[real]])


def _single_polygons(layer: gpd.GeoDataFrame, title: str, remedy: str) -> tuple[Array, Array]:
    """Each polygon of a layer, and the position of its row."""
    features = shapely.force_2d(np.asarray(layer.geometry.array))
    members, feature = shapely.get_parts(features, return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    filled, is_polygon = ~shapely.is_empty(parts), shapely.get_dimensions(parts) == 2
    if not (is_polygon & filled).any():
        kinds = " and ".join(sorted(layer.geom_type.dropna().unique())) or "nothing"
        raise GeogradError(f"The {title} must hold polygons, but holds {kinds}. {remedy}")
    if (filled & ~is_polygon).any():
        note(f"The lines and points in the {title} were left out.")
    return parts[is_polygon & filled], feature[member[is_polygon & filled]]


def _placed(
    parts: Array,
    layer: gpd.GeoDataFrame,
    crs: CRS | None,
    near_x: float,
    role: str,
    say: Callable[[str], None] = note,
) -> Array:
    """Single polygons of a layer, made valid in `crs`."""
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise GeogradError(f"The {role} have a corner whose coordinates are not numbers. Mend it.")
    if len(parts):
        parts = moved_polygons(parts, as_crs(layer.crs), crs, near_x, role)
    if (broken := ~shapely.is_valid(parts)).any():
        say(f"{broken.sum():,} of the {role} touched or crossed themselves, and were mended.")
        parts[broken] = shapely.make_valid(parts[broken], method="structure", keep_collapsed=False)
    return parts
