"""Longitudes and latitudes that are written in degrees, minutes and seconds."""

import re
from typing import Any

import numpy as np
import pandas as pd

from geograd.common.errors import GeogradError, note
from geograd.geo.labels import MISSING

_NUMBER = r"\d+(?:[.,]\d+)?"
_MINUTE = r"['\u2032\u2019\u2018\u00b4`]"
_ANGLE = re.compile(
    rf"""(?P<before>[NSEW])?\s*(?P<sign>[-+\u2212])?\s*
    (?P<degrees>\d{{1,3}}(?:[.,]\d+)?)
    (?:(?:\s*(?:[°º˚*:d-]|deg)\s*|\s+)(?P<minutes>{_NUMBER})
        (?:
            # After a "d" and an "m", a small "s" is seconds and not south.
            \s*m\s*(?P<lettered>{_NUMBER})\s*(?-i:s)?
          | (?:\s*(?:{_MINUTE}|[:-])\s*|\s+)(?P<seconds>{_NUMBER})
            \s*(?:["\u2033\u201d\u201c]|{_MINUTE}{{2}})?
          | \s*(?:{_MINUTE}|m)?
        )
      | \s*(?:[°º˚*d]|deg)?
    )\s*(?P<after>[NSEW])?""",
    re.VERBOSE | re.IGNORECASE,
)
_HEMISPHERES = ("EW", "NS")
_PARTS = {
    "minutes": ("min", "mins", "minute", "minutes"),
    "seconds": ("sec", "secs", "second", "seconds"),
    "hemisphere": ("hem", "hemi", "hemisphere", "dir", "direction", "ns", "ew"),
}


def is_angle(cell: Any) -> bool:
    """Whether a cell spells an angle, with or without minutes and a hemisphere."""
    return _ANGLE.fullmatch(str(cell).strip()) is not None


def with_decimal_degrees(cells: pd.DataFrame, used: list[Any], name: str) -> pd.DataFrame | None:
    """The table with its two coordinate columns as decimal degrees, if they were written otherwise.

    Parameters
    ----------
    cells : DataFrame
        Text, or a spreadsheet's own values, indexed by line number.
    used : list
        The columns of longitudes and of latitudes.
    name : str
        What messages call the file.
    """
    converted = {}
    for title, letters in zip(used, _HEMISPHERES, strict=True):
        text = _joined(cells, title)
        text = text[~text.str.lower().isin(MISSING)]
        # Digits in threes are thousands, as in 500 000.
        plain = text.str.fullmatch(r"[-+\u2212]?[\d.,]+(?:[ '][\d]{3}[\d.,]*)*(?:[eE][-+]?\d+)?")
        if any(map(is_angle, text[~plain])):
            degrees = [_degrees(cell, letters, name, line, title) for line, cell in text.items()]
            converted[title] = pd.Series(degrees, text.index).reindex(cells.index).astype(object)
    if not converted:
        return None
    note(
        f"In {name}, {' and '.join(map(repr, converted))} were converted to decimal degrees from "
        "degrees, minutes and seconds, or from hemispheres."
    )
    cells = cells.copy()
    for title, column in converted.items():
        cells[title] = column
    return cells


def _joined(cells: pd.DataFrame, title: Any) -> pd.Series:
    """A column as text. To `lat_deg` are added `lat_min`, `lat_sec` and `lat_dir`, if any."""
    text = cells[title].astype("string").fillna("").str.strip()
    keys = {re.sub(r"[\W_]", "", str(other).lower()): other for other in cells.columns}
    stem = re.fullmatch(r"(.+?)deg(?:rees?)?", re.sub(r"[\W_]", "", str(title).lower()))
    given = ~text.str.lower().isin(MISSING)
    if stem is None or not text[given].str.fullmatch(r"[-+]?\d+(?:\.0)?").all():
        return text
    text = text.str.removesuffix(".0")
    for endings in _PARTS.values():
        if part := next((keys[stem[1] + end] for end in endings if stem[1] + end in keys), None):
            text = text.mask(given, (text + " " + cells[part].astype("string")).str.strip())
    return text


def _degrees(cell: str, letters: str, name: str, line: Any, title: Any) -> float:
    def refusal(fault: str) -> GeogradError:
        return GeogradError(f"In {name}, line {line}, column {title!r} has {cell!r}, {fault}.")

    angle = _ANGLE.fullmatch(cell)
    if angle is None:
        raise refusal("which is not an angle. Write it as 40°38'47\"N, or in decimal degrees")
    written = [angle["degrees"], angle["minutes"], angle["seconds"] or angle["lettered"]]
    parts = [float(part.replace(",", ".")) for part in written if part]
    # 59.96 seconds can be printed as 60.0.
    if any(part > 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        raise refusal("whose minutes or seconds cannot be right. Mend it, or use decimal degrees")
    side = ((angle["before"] or "") + (angle["after"] or "")).upper()
    if len(side) > 1 or side not in letters:
        raise refusal(
            f"where {letters[0]} or {letters[1]} should be. If the columns are swapped, name them "
            "with read_points(path, x=..., y=...) or the options --x and --y"
        )
    minus = angle["sign"] in ("-", "\u2212")
    if minus and side in ("N", "E"):
        raise refusal("whose sign and hemisphere disagree. Keep one of them")
    size = float(np.dot(parts, [1, 1 / 60, 1 / 3600][: len(parts)]))
    return -size if minus or side in ("S", "W") else size
