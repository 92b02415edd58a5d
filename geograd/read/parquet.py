"""Parquet files, with GeoParquet's metadata or with only a column of WKB."""

import json
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from geograd.common.errors import GeogradError, note
from geograd.geo.crs import as_crs
from geograd.read.vector_fields import restore_integers, rounded_columns

PARQUET_SUFFIXES = (".parquet", ".geoparquet", ".pq")
_USUAL_NAMES = ("geometry", "geom", "wkb_geometry", "wkb", "the_geom", "shape")


def read_parquet(file: Path) -> pd.DataFrame:
    """A GeoDataFrame if the file has a geometry, or else a DataFrame."""
    import pyarrow
    import pyarrow.parquet

    try:
        parquet = pyarrow.parquet.read_metadata(file)
        spatial = b"geo" in (parquet.metadata or {})
        table = (gpd if spatial else pd).read_parquet(file)
        if rounded := rounded_columns(table):
            restore_integers(table, pyarrow.parquet.read_table(file, columns=rounded))
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise GeogradError(
            f"{file.name} cannot be read as Parquet ({error}). Get a fresh copy."
        ) from None
    binary = [name for name in table.columns if _holds_wkb(table[name])]
    if spatial or not binary:
        return table
    column = min(binary, key=lambda name: str(name).lower() not in _USUAL_NAMES)
    cells = table[column].to_numpy(object, na_value=None)
    shapes = shapely.from_wkb(cells, on_invalid="ignore")
    if (bad := shapely.is_missing(shapes) & table[column].notna().to_numpy()).any():
        raise GeogradError(
            f"In {file.name}, row {bad.argmax() + 1} of column {column!r} is not WKB. Mend it, or "
            "leave it empty."
        )
    note(f"{file.name} has no GeoParquet metadata, so its column {column!r} was read as WKB.")
    crs = embedded_crs(shapes, file.name) or _column_crs(parquet.schema, column)
    table = table.drop(columns=column).rename(columns={"geometry": "geometry_in_input"})
    return gpd.GeoDataFrame(table, geometry=gpd.array.from_shapely(shapes, crs=as_crs(crs)))


def _holds_wkb(column: pd.Series) -> bool:
    first = next(iter(column.dropna()), None) if column.dtype.kind in "OS" else None
    return isinstance(first, bytes) and shapely.from_wkb(first, on_invalid="ignore") is not None


def embedded_crs(shapes: Any, name: str) -> str | None:
    """The CRS that PostGIS writes into each shape."""
    codes = sorted(set(shapely.get_srid(shapes).tolist()) - {0, -1})
    if len(codes) > 1:
        listed = ", ".join(map(str, codes))
        raise GeogradError(f"{name} mixes the SRIDs {listed}. Put its rows in one CRS.")
    return f"EPSG:{codes[0]}" if codes else None


def _column_crs(schema: Any, column: str) -> Any:
    """The CRS in GeoArrow's metadata of a column, or in Parquet's own geometry type."""
    details = schema.to_arrow_schema().field(column).metadata or {}
    if crs := json.loads(details.get(b"ARROW:extension:metadata") or "{}").get("crs"):
        return crs
    kind = json.loads(schema.column(schema.names.index(column)).logical_type.to_json())
    if kind.get("Type") not in ("Geometry", "Geography"):
        return None
    crs = kind.get("crs") or "OGC:CRS84"
    return crs.replace("srid:", "EPSG:") if isinstance(crs, str) else crs
