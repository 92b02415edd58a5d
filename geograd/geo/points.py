"""Clean sites from a layer of points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.geo.columns import numbers, numbers_or_classes
from geograd.geo.crs import (
    as_crs,
    crs_label,
    full_turn,
    gather,
    reproject,
    require_same_crs_presence,
)
from geograd.geo.records import warn_of_absences

# Fewer sites do not span a plane.
_FEWEST = 3
_UNSWAP = (
    "Name the columns with read_points(path, x=..., y=...) or the options --x and --y, or swap "
    "them with geopandas.points_from_xy(points.geometry.y, points.geometry.x)."
)


@dataclass(frozen=True, eq=False)
class Sites:
    """Usable points, in an order that does not depend on the order given.

    Attributes
    ----------
    xy : ndarray of shape (n, 2)
    values : ndarray or None
        The named column, as 0 and 1 if it has two values.
    classes : (str, str) or None
        What 0 and 1 stand for.
    table : GeoDataFrame
        The rows kept, aligned with `xy`, under their own index labels.
    dropped : GeoDataFrame
        The other rows, with a `reason` column.
    column, role : str
        What messages call the values and the points.
    """

    xy: Array
    values: Array | None
    classes: tuple[str, str] | None
    table: gpd.GeoDataFrame
    dropped: gpd.GeoDataFrame
    column: str | None = None
    role: str = "points"

    @property
    def binary(self) -> bool:
        """Whether the values are two classes."""
        return self.classes is not None

    @property
    def blanks(self) -> int:
        """How many rows were dropped for having no value."""
        return int((self.dropped["reason"] == _no_value(self.column)).sum())

    def drop(self, mask: Array, reason: str) -> "Sites":
        """Without the sites where `mask` is true. Raises if what is left cannot be fitted."""
        return self._without(np.asarray(mask, dtype=bool), reason)._checked()

    def report(self) -> None:
        """Warn once of all that was dropped, counted by reason, and of absences in a pattern."""
        if self.values is None:
            warn_of_absences(self.table)
        if len(self.dropped):
            total = len(self.dropped) + len(self.xy)
            warn(f"Dropped {len(self.dropped):,} of {total:,} {self.role}: {self._reasons()}.")

    def _without(self, mask: Array, reason: str) -> "Sites":
        if not mask.any():
            return self
        gone = _with_reason(self.table[mask], reason)
        return replace(
            self,
            xy=self.xy[~mask],
            values=None if self.values is None else self.values[~mask],
            table=self.table[~mask],
            dropped=pd.concat([self.dropped, gone]) if len(self.dropped) else gone,
        )

    def _reasons(self) -> str:
        counts = self.dropped["reason"].value_counts(sort=False)
        return ", ".join(f"{count:,} {reason}" for reason, count in counts.items())

    def _checked(self) -> "Sites":
        lost = f" (dropped: {self._reasons()})" if len(self.dropped) else ""
        if len(self.xy) < _FEWEST:
            raise GeogradError(
                f"There are too few {self.role} to fit: {len(self.xy)} usable{lost}. Check the "
                "layer, any filter, and that the inputs cover the same ground."
            )
        if self.values is not None and np.ptp(self.values) == 0:
            first = self.values[0]
            fault = (
                f"has one class only, {self.classes[int(first)]!r}"
                if self.classes
                else f"is constant, or has one class only: it is {first:g} at every site"
            )
            raise GeogradError(
                f"Column {self.column!r} {fault}{lost}. Use a column that varies, or name no "
                "response, to model the points themselves."
                + " If a blank or a dash stands for 0, write 0."
                * bool(self.blanks)
            )
        return self


def as_points(
    points: gpd.GeoDataFrame | gpd.GeoSeries,
    column: str | None,
    crs: CRS | None,
    near_bounds: Sequence[float] | None = None,
    role: str = "points",
    *,
    classes: bool = True,
) -> Sites:
    """Check a layer of points and put it in standard form.

    Parameters
    ----------
    points : GeoDataFrame or GeoSeries
    column : str or None
        The measured column, or `None` for a point pattern.
    crs : pyproj.CRS or None
        The CRS to work in.
    near_bounds : (west, south, east, north), optional
        An area in `crs` that some of the points must lie in. None is dropped for missing it.
    role : str
        What messages call the points.
    classes : bool
        Whether a column of two values becomes 0 and 1. If not, it must hold numbers.
    """
    frame = as_layer(points, role)
    crs = as_crs(crs)
    require_same_crs_presence({role: frame.crs, "raster": crs})
    values, labels = None, None
    if column is not None and classes:
        values, labels = numbers_or_classes(frame, column)
    elif column is not None:
        values = numbers(frame, column)
    given, rows = _coordinates(frame, role, explode=column is None)
    xy = _placed(given, as_crs(frame.crs), crs, near_bounds, role)
    values = None if values is None else values[rows]
    order = _canonical_order(xy, values, frame, rows)
    xy, values = xy[order], None if values is None else values[order]
    table = _table(frame.iloc[rows[order]], xy, crs)
    sites = Sites(xy, values, labels, table, _with_reason(table.iloc[:0], ""), column, role)
    sites = sites._without(np.isnan(given[order, 0]), "with no geometry")
    sites = sites._without(np.isnan(sites.xy[:, 0]), "with impossible coordinates")
    if sites.values is not None:
        sites = sites._without(np.isnan(sites.values), _no_value(column))
    return sites._checked()


def _no_value(column: str | None) -> str:
    return f"with no value of {column}"


def locations(
    points: gpd.GeoDataFrame | gpd.GeoSeries, crs: CRS | None, near_x: float | None = None
) -> Array:
    """The coordinates in `crs` of each row, with NaN for one that has no geometry."""
    frame = as_layer(points, "points")
    require_same_crs_presence({"points": frame.crs, "inputs of the fit": crs})
    return reproject(_coordinates(frame, "points", explode=False)[0], frame.crs, crs, near_x)


def as_layer(layer: Any, role: str) -> gpd.GeoDataFrame:
    """A GeoDataFrame with a geometry, after noting what its reader assumed."""
    if isinstance(layer, gpd.GeoSeries):
        return gpd.GeoDataFrame(geometry=layer.rename("geometry"))
    if not isinstance(layer, gpd.GeoDataFrame) or layer.active_geometry_name not in layer.columns:
        raise GeogradError(
            f"The {role} must be a GeoDataFrame with a geometry, not a plain "
            f"{type(layer).__name__}. Read a file with geograd.read_points(path), or build one "
            "with geopandas.points_from_xy."
        )
    for sentence in layer.attrs.get("geograd_notes", ()):
        note(sentence)
    return layer


def _coordinates(frame: gpd.GeoDataFrame, role: str, explode: bool) -> tuple[Array, Array]:
    """Each point, or NaN for a row with none, and the position of its row."""
    shapes = np.asarray(frame.geometry.array)
    wrong = ~shapely.is_empty(shapes) & (shapely.get_dimensions(shapes) > 0)
    if wrong.any():
        raise GeogradError(
            f"The {role} must be points, but {wrong.sum():,} of {len(frame):,} rows are not: the "
            f"first is a {shapes[wrong][0].geom_type}. Choose another layer, or make points of "
            "them with .centroid or .representative_point()."
        )
    xy, rows = shapely.get_coordinates(shapes, return_index=True)
    counts = np.bincount(rows, minlength=len(frame))
    if not explode and (several := int((counts > 1).sum())):
        raise GeogradError(
            f"{several:,} of the {role} are MultiPoints of several parts, so a row has no single "
            "place. Split them with .explode(), or Multipart to singleparts in QGIS."
        )
    empty = np.flatnonzero(counts == 0)
    xy, rows = np.vstack([xy, np.full((empty.size, 2), np.nan)]), np.append(rows, empty)
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    order = np.argsort(rows, kind="stable")
    return xy[order], rows[order]


def _placed(
    given: Array, source: CRS | None, crs: CRS | None, bounds: Sequence[float] | None, role: str
) -> Array:
    """The points in `crs`, unless they are plainly not where they are said to be."""
    xy = _moved(given, source, crs, bounds)
    total = int(np.isfinite(given[:, 0]).sum())
    fitting = _count_within(xy, bounds)
    if fitting >= 0.75 * total:
        return xy
    swapped = _count_within(_moved(given[:, ::-1], source, crs, bounds), bounds)
    axes = "longitude and latitude" if full_turn(source) else "x and y"
    if swapped > total / 2 and (fitting == 0 or bounds is None):
        raise GeogradError(
            f"The {role} {'are not on the globe' if bounds is None else 'miss the other inputs'}, "
            f"but would fit with {axes} swapped. {_UNSWAP}"
        )
    if fitting == 0:
        there = "" if bounds is None else f", and those {_extent(bounds)} ({crs_label(crs)})"
        fault = "are not on the globe" if bounds is None else "do not overlap the other inputs"
        angular = source and not full_turn(source) and np.nanmax(np.abs(given)) <= 360
        hint = " If these are degrees, the CRS should be one like EPSG:4326." if angular else ""
        raise GeogradError(
            f"The {role} {fault}: they span "
            f"{_extent([*np.nanmin(given, axis=0), *np.nanmax(given, axis=0)])} "
            f"({crs_label(source)}){there}. Check that each has the right CRS and area.{hint}"
        )
    if swapped == total:
        warn(
            f"Only {fitting:,} of {total:,} {role} overlap the other inputs, but all would with "
            f"{axes} swapped. Check which is which."
        )
    return xy


def _moved(xy: Array, source: CRS | None, crs: CRS | None, bounds: Sequence[float] | None) -> Array:
    if turn := full_turn(source):
        xy = np.where((np.abs(xy) <= (turn, turn / 4)).all(axis=1, keepdims=True), xy, np.nan)
    xy = reproject(xy, source, crs, None if bounds is None else (bounds[0] + bounds[2]) / 2)
    if bounds is None and (turn := full_turn(crs)):
        xy[:, 0] = gather(xy[:, 0], turn)
    return xy


def _count_within(xy: Array, bounds: Sequence[float] | None) -> int:
    if bounds is None:
        return int(np.isfinite(xy[:, 0]).sum())
    return int(((xy >= bounds[:2]) & (xy <= bounds[2:])).all(axis=1).sum())


def _extent(bounds: Sequence[float]) -> str:
    return f"x {bounds[0]:.8g} to {bounds[2]:.8g}, y {bounds[1]:.8g} to {bounds[3]:.8g}"


def _canonical_order(xy: Array, values: Array | None, frame: pd.DataFrame, rows: Array) -> Array:
    """By y, x and value; then by the other numbers in the row, one of which may be a covariate."""
    keys = [xy[:, 0], xy[:, 1]] if values is None else [values, xy[:, 0], xy[:, 1]]
    order = np.lexsort(keys)
    if np.all([np.diff(key[order]) == 0 for key in keys], axis=0).any():
        others = frame.select_dtypes(include=["floating", "integer"], exclude="timedelta")
        order = np.lexsort([*others.to_numpy(float, na_value=np.nan)[rows].T, *keys])
    return order


def _table(rows: gpd.GeoDataFrame, xy: Array, crs: CRS | None) -> gpd.GeoDataFrame:
    shapes = shapely.points(xy)
    shapes[np.isnan(xy[:, 0])] = None
    data = pd.DataFrame(rows).drop(columns=[rows.geometry.name, "geometry"], errors="ignore")
    return gpd.GeoDataFrame(data, geometry=gpd.array.from_shapely(shapes, crs=crs))


def _with_reason(rows: gpd.GeoDataFrame, reason: str) -> gpd.GeoDataFrame:
    return rows.rename(columns={"reason": "reason_in_input"}).assign(reason=reason)
