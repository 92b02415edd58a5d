"""The option --aggregate: its polygons, and their means and totals under each fit."""

import os
from types import SimpleNamespace

import geopandas as gpd
import pandas as pd

from geograd.cli.inputs import vector
from geograd.common.errors import GeogradError, recording
from geograd.derived.aggregation import Aggregates, check_options
from geograd.fitted import Fit, Fits
from geograd.read.points import read_polygons


def polygon_files(given: SimpleNamespace) -> list[str]:
    return [_file_and_layer(given.aggregate)[0]] if given.aggregate else []


def read_areas(given: SimpleNamespace) -> gpd.GeoDataFrame | None:
    if given.aggregate is None:
        return None
    check_options(given.threshold, given.per or "m2")
    path, layer = _file_and_layer(given.aggregate)
    try:
        return vector(read_polygons, path, given.crs, layer=layer)
    except GeogradError as error:
        # The reader names the option that picks the layer of a window.
        raise GeogradError(str(error).replace("--window-layer", "--aggregate FILE:LAYER")) from None


def _file_and_layer(text: str) -> tuple[str, str | None]:
    for index, letter in enumerate("" if os.path.exists(text) else text):
        # Past index 1, a colon is not that of a Windows drive.
        if letter == ":" and index > 1 and os.path.exists(os.path.expanduser(text[:index])):
            return text[:index], text[index + 1 :]
    return text, None


def aggregated(fit: Fit | Fits, polygons: gpd.GeoDataFrame, given: SimpleNamespace) -> Aggregates:
    """For groups, each polygon once a group."""
    fits: dict[str | None, Fit] = {None: fit} if isinstance(fit, Fit) else dict(fit.items())
    options = {"threshold": given.threshold, "level": given.level, "per": given.per or "m2"}
    with recording() as notes:
        tables = {label: one.aggregate(polygons, **options) for label, one in fits.items()}
    parts = []
    for label, table in tables.items():
        added = {name: table.attrs[name] for name in ("mean_units", "total_units")}
        added |= {} if label is None else {"group": label}
        # A GeoPackage takes "AREA" and "area" for one name.
        ours = {*added, *table.columns[len(polygons.columns) :]}
        theirs = table.columns[: len(polygons.columns)]
        names = {name: f"{name}_in_input" for name in theirs if str(name).lower() in ours}
        parts.append(table.rename(columns=names).assign(**added))
    attrs = next(iter(tables.values())).attrs
    return Aggregates(pd.concat(parts), attrs, given.per is not None, notes)
