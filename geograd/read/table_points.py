"""Points from a table: finding its header, its coordinates and their CRS."""

import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geograd.common.errors import GeogradError, note
from geograd.geo.columns import unknown_column
from geograd.geo.crs import WGS84, as_crs
from geograd.geo.labels import MISSING
from geograd.read.parquet import embedded_crs
from geograd.read.table_angles import with_decimal_degrees
from geograd.read.table_body import only_records, table_body
from geograd.read.table_files import Reading, Row
from geograd.read.table_numbers import typed

_LONGITUDE = re.compile(
    r"(dwc)?(decimal|gps)?(longitude|long|lon|lng)(dd|deg|degrees|wgs84|e|°|°e|degreeseast)?"
)
_LATITUDE = re.compile(
    r"(dwc)?(decimal|gps)?(latitude|lat)(dd|deg|degrees|wgs84|n|°|°n|degreesnorth)?"
)
# Within a longer name. It is enough only if the numbers could be degrees.
_SAYS_LONGITUDE, _SAYS_LATITUDE = (
    re.compile(rf"{stems}|(?<![a-z])(?:{words}|dd|deg|degrees?)(?![a-z])|°|4326")
    for stems, words in (("longitud|länge|laenge", "long?|lng"), ("latitud|breite", "lat"))
)
# Used only where a table has no other coordinates.
_SEXAGESIMAL = [
    re.compile(rf"verbatim({names})|({names})(dms|ddm|dm)")
    for names in ("longitude|long|lon", "latitude|lat")
]
_EASTING = re.compile(
    r"(utm|point|coords?)?(x|x1|eastings?|east)(coord|coordinate|utm)?(m|ft)?|utme"
)
_NORTHING = re.compile(
    r"(utm|point|coords?)?(y|y1|northings?|north)(coord|coordinate|utm)?(m|ft)?|utmn"
)
_WKT = re.compile(
    r"(the)?(wkt|geom|geometry|wktgeom|geomwkt|geometrywkt|wktgeometry|wkb|wkbgeometry)"
)
# Rows from the top. Titles and an instrument's preamble are shorter.
_HEADER_WITHIN = 100
_NAME_THEM = "read_points(path, x=..., y=...) or the options --x and --y"
_GIVE_CRS = "read_points(path, crs=...) or the option --crs"


@dataclass(frozen=True)
class Layout:
    """What the user said of a table: its coordinate columns, their CRS, and its decimal mark."""

    x: str | None = None
    y: str | None = None
    crs: CRS | None = None
    decimal: str | None = None


def table_points(readings: list[Reading], file: Path, layout: Layout) -> gpd.GeoDataFrame:
    """The one table among `readings` that has coordinates, with a geometry for each row."""
    headed = [(reading, head) for reading in readings if (head := _header(reading, layout))]
    if not headed:
        raise _no_coordinates(readings, file.name, layout)
    if len(headed) > 1 and headed[0][0].sheet is not None:
        raise GeogradError(
            f"{file.name} has coordinates on several sheets: "
            f"{', '.join(str(reading.sheet) for reading, _ in headed)}. Choose one with "
            "read_points(path, layer=...) or the option --layer."
        )
    # Spaces come last: they also split a title such as "x and y of the plots".
    reading, header = min(headed, key=lambda pair: (pair[0].delimiter == " ", pair[1][0]))
    if reading.literal:
        note(f"The quotation marks in {file.name} are stray, so they were read as text.")
    cells = table_body(reading, header, file.name)
    used = geometry_columns(list(cells.columns), layout, file.name)
    cells, crs = in_numbers(only_records(cells, used, file.name), used, layout.crs, file.name)
    required = used if len(used) == 2 else []
    table = typed(cells, required, reading.delimiter, layout.decimal, file.name)
    return with_geometry(table, used, crs, file.name)


def has_coordinates(readings: list[Reading], layout: Layout) -> bool:
    """Whether any of the readings of a file has a header that names coordinates."""
    return any(_header(reading, layout) for reading in readings)


def in_numbers(
    cells: pd.DataFrame, used: list[Any], crs: CRS | None, name: str
) -> tuple[pd.DataFrame, CRS | None]:
    """The cells with any degrees, minutes and seconds converted, and the CRS that these imply."""
    angular = len(used) == 2 and (crs is None or crs.is_geographic)
    converted = with_decimal_degrees(cells, used, name) if angular else None
    if converted is None:
        return cells, crs
    if crs is None and not _named_as_degrees(used):
        note(f"{name} has no CRS, so its angles were taken as longitude and latitude in WGS 84.")
        crs = as_crs(WGS84)
    return converted, crs


def _named_as_degrees(used: list[Any]) -> bool:
    return bool(_matching(used, _LONGITUDE) and _matching(used, _LATITUDE))


def _hint_at_degrees(used: list[Any]) -> bool:
    """Whether longer names, such as `station_lon` and `startLat`, speak of degrees."""
    x, y = (re.sub("(?<=[a-z])(?=[A-Z])", "_", str(title)).casefold() for title in used)
    # Run together, as in sitelon and sitelat, the names must agree in all else.
    twins = y != x and y in (re.sub("longitude?", "latitude", x), re.sub("long?|lng", "lat", x))
    return twins or bool(_SAYS_LONGITUDE.search(x) and _SAYS_LATITUDE.search(y))


def _key(title: Any) -> str:
    return re.sub(r"[^\w°]|_", "", str(title).casefold())


def _matching(titles: list[Any], pattern: re.Pattern[str]) -> list[Any]:
    """A column that was numbered for sharing its name matches as that name does."""
    return [t for t in titles if pattern.fullmatch(_key(re.sub(r" \(\d\)$", "", str(t))))]


def _named(titles: list[Any], name: str) -> list[Any]:
    exact = [title for title in titles if str(title).strip() == name]
    return exact or [title for title in titles if str(title).strip().lower() == name.lower()]


def _candidates(titles: list[Any], layout: Layout) -> list[list[list[Any]]]:
    """The ways to get a geometry, best first, each as the columns that could fill each part."""
    if layout.x is not None and layout.y is not None:
        ways = [[_named(titles, layout.x), _named(titles, layout.y)]]
    else:
        degrees = [_matching(titles, _LONGITUDE), _matching(titles, _LATITUDE)]
        plane = [_matching(titles, _EASTING), _matching(titles, _NORTHING)]
        wkt = [_matching(titles, _WKT)]
        projected = layout.crs is not None and not layout.crs.is_geographic
        ways = [plane, wkt, degrees] if projected else [degrees, plane, wkt]
        if not any(map(all, ways)):
            ways = [[_matching(titles, pattern) for pattern in _SEXAGESIMAL]]
    return [way for way in ways if all(way)]


def geometry_columns(titles: list[Any], layout: Layout, name: str) -> list[Any]:
    """The x and y columns, or the one column of WKT."""
    ways = _candidates(titles, layout)
    if not ways:
        raise _unfound(titles, name, layout)
    if any(len(choices) > 1 for choices in ways[0]):
        listed = ", ".join(str(title) for choices in ways[0] for title in choices)
        raise GeogradError(
            f"{name} has several columns that could be its coordinates: {listed}. Name the right "
            f"ones with {_NAME_THEM}."
        )
    used = [choices[0] for choices in ways[0]]
    if len(ways) > 1:
        note(f"The coordinates of {name} were taken from {' and '.join(map(repr, used))}.")
    return used


def _top(reading: Reading) -> list[Row]:
    """The first rows, or as many as can be read: the delimiter may be the wrong one."""
    rows: list[Row] = []
    try:
        rows.extend(islice(reading.rows(), _HEADER_WITHIN))
    except GeogradError:
        return rows
    return rows


def _header(reading: Reading, layout: Layout) -> Row | None:
    """The first row that names coordinates, unless the next does too and so it is a title."""
    header = None
    for row in _top(reading):
        if _candidates(row[1], layout):
            header = row
        elif header and any(re.search(r"\d", str(cell)) for cell in row[1]):
            break
    return header


def _no_coordinates(readings: list[Reading], name: str, layout: Layout) -> GeogradError:
    def filled(cells: list[Any]) -> list[Any]:
        return [str(cell).strip() for cell in cells if str(cell).strip()]

    rows = [(reading, filled(cells)) for reading in readings for _, cells in _top(reading)]
    wide = [cells for reading, cells in rows if len(cells) > 1 and reading.delimiter != " "]
    worded = [cells for cells in wide if not any(re.fullmatch(r"[-+\d.,]+", c) for c in cells)]
    titles = max(worded, key=len, default=None) or next((cells for _, cells in rows if cells), [])
    return _unfound(titles, name, layout)


def _unfound(titles: list[Any], name: str, layout: Layout) -> GeogradError:
    for given in (layout.x, layout.y):
        if given is not None and not _named(titles, given):
            return unknown_column(given, titles)
    return GeogradError(
        f"No coordinates were found in {name}. Its header seems to be: "
        f"{', '.join(map(str, titles[:40]))[:600] or '(nothing)'}. It needs a header row with x "
        f"and y, longitude and latitude, or wkt; or name the columns with {_NAME_THEM}."
    )


def with_geometry(
    table: pd.DataFrame, used: list[Any], crs: CRS | None, name: str
) -> gpd.GeoDataFrame:
    """A typed table, indexed by line, with the geometry that the columns `used` give."""
    if len(used) == 1:
        shapes, crs = _from_wkt(table[used[0]], crs, name)
    else:
        xy = table[used].to_numpy(float, na_value=np.nan)
        shapes = shapely.points(xy)
        shapes[np.isnan(xy).any(axis=1)] = None
        hinted = _hint_at_degrees(used) and (np.abs(xy) > (360, 90)).any(axis=1).mean() < 0.5
        if crs is None and (_named_as_degrees(used) or hinted):
            crs = _degrees(table[used], name)
    table = table.drop(columns=used if len(used) == 1 else [])
    table = table.rename(columns={"geometry": "geometry_in_input"}).reset_index(drop=True)
    return gpd.GeoDataFrame(table, geometry=gpd.array.from_shapely(shapes, crs=crs))


def _degrees(coordinates: pd.DataFrame, name: str) -> CRS | None:
    x, y = coordinates.columns
    if coordinates.abs().median().max() > 360:
        raise GeogradError(
            f"In {name}, {x!r} and {y!r} are named as degrees, but hold numbers as large as "
            f"{coordinates.abs().max().max():.8g}. Say which CRS they are in with {_GIVE_CRS}."
        )
    note(f"{name} has no CRS, so {x!r} and {y!r} were taken as longitude and latitude in WGS 84.")
    return as_crs(WGS84)


def _from_wkt(column: pd.Series, crs: CRS | None, name: str) -> tuple[Any, CRS | None]:
    text = column.astype("string").str.strip()
    text = text.mask(text.str.lower().isin(MISSING))
    codes = text.str.extract(r"(?i)^SRID=(\d+);")[0].dropna().unique()
    if len(codes) > 1:
        raise GeogradError(f"{name} mixes the SRIDs {', '.join(codes)}. Put its rows in one CRS.")
    bare = text.str.replace(r"(?i)^SRID=\d+;", "", regex=True).to_numpy(object, na_value=None)
    # PostGIS exports a geometry as WKB in hexadecimal.
    binary = text.dropna().str.fullmatch("0[01][0-9A-Fa-f]{16,}").all()
    shapes = (shapely.from_wkb if binary else shapely.from_wkt)(bare, on_invalid="ignore")
    bad = text[shapely.is_missing(shapes) & text.notna()]
    if len(bad):
        raise GeogradError(
            f"In {name}, line {bad.index[0]}, column {column.name!r} has {bad.iloc[0][:60]!r}, "
            "which is not WKT such as POINT (10.5 20.5). Mend it, or leave the cell blank."
        )
    return shapes, crs or as_crs(f"EPSG:{codes[0]}" if len(codes) else embedded_crs(shapes, name))
