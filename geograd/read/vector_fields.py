"""A GIS layer with its fields as they were written, where GDAL or pandas would change them."""

from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
import pyogrio

from geograd.geo.labels import EXACT_INTEGERS

_ISO = r"\d{4}[-/]\d\d[-/]\d\d(?:[T ][\d:.]+(?:Z|[-+][\d:]+)?)?"


def read_fields(path: Path, layer: str, **options: Any) -> pd.DataFrame:
    """`pyogrio.read_dataframe`, with long integers exact, and dates and times as written."""
    frame = pyogrio.read_dataframe(path, layer=layer, mixed_offsets_as_utc=False, **options)
    options = {key: value for key, value in options.items() if key != "on_invalid"}
    options |= {"layer": layer, "read_geometry": False}
    if rounded := rounded_columns(frame):
        restore_integers(frame, pyogrio.read_arrow(path, columns=rounded, **options)[1])
    # No type of pandas holds summer and winter offsets together, so those stay text, as in a CSV.
    for name in frame.columns:
        if frame[name].dtype == object and pd.api.types.infer_dtype(frame[name]) == "datetime":
            frame[name] = frame[name].map(datetime.isoformat, na_action="ignore")
    dated = [name for name in frame.columns if frame[name].dtype.kind == "M"]
    if dated and path.suffix.lower() in (".geojson", ".json"):
        # JSON has no dates. GDAL guesses them, takes 12/06/19 for 2012, and cuts a range short.
        written = pyogrio.read_dataframe(path, columns=dated, DATE_AS_STRING="YES", **options)
        for name in dated:
            if not written[name].dropna().astype("string").str.fullmatch(_ISO).all():
                frame[name] = written[name]
    return frame


def rounded_columns(frame: pd.DataFrame) -> list[str]:
    """Those that may be integers which a null turned into floats, at the cost of their digits."""
    floats = (name for name in frame.columns if frame[name].dtype == float)
    return [n for n in floats if frame[n].hasnans and frame[n].abs().max() >= EXACT_INTEGERS]


def restore_integers(frame: pd.DataFrame, table: Any) -> None:
    """Put the columns of integers of an Arrow table in place of those of `frame`."""
    kinds = {"int64": "Int64", "uint64": "UInt64"}
    for name in table.column_names:
        if name in frame and (kind := kinds.get(str(table[name].type))):
            frame[name] = pd.array(table[name].to_pylist(), kind)
