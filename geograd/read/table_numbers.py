"""Columns of numbers in a table, whichever decimal mark they are written with."""

import re
from dataclasses import dataclass
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd

from geograd.common.errors import GeogradError, note
from geograd.geo.labels import MISSING, are_codes, as_written, is_identifier, same_number

_SPACES = " \u00a0\u202f\u2009'\u2019"
_GROUPING = {".": "," + _SPACES, ",": "." + _SPACES}


def _pattern(decimal: str) -> str:
    mark = re.escape(decimal)
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{_GROUPING[decimal]}][0-9]{{3}})+)"
    return rf"[-+]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?"


@dataclass(frozen=True)
class _Column:
    """A column's cells; those of them that are text and not missing; and the marks that fit."""

    cells: pd.Series
    text: pd.Series
    marks: tuple[str, ...]


def typed(
    cells: pd.DataFrame, required: list[str], delimiter: str | None, decimal: str | None, name: str
) -> pd.DataFrame:
    """The table with each column of numbers converted.

    Parameters
    ----------
    cells : DataFrame
        Text, or a spreadsheet's own values, indexed by line number.
    required : list of str
        Columns that must hold numbers.
    delimiter : str or None
        What separates the cells of a text file.
    decimal : {".", ",", None}
        The decimal mark, or `None` to tell it from the numbers.
    name : str
        What messages call the file.
    """
    if decimal not in (None, ".", ","):
        raise GeogradError(f"decimal must be '.' or ',', not {decimal!r}.")
    allowed = (decimal,) if decimal else (".", ",")
    columns = {title: _column(cells[title], allowed) for title in cells.columns}
    for title in required:
        if not columns[title].marks:
            raise _not_numbers(columns[title], allowed, name)
    proven = {column.marks[0] for column in columns.values() if len(column.marks) == 1}
    grouped = any(c.marks == (",",) and c.text.str.contains("[.]").any() for c in columns.values())
    # Decimal commas beside GPS readings with points are common, so they alone do not show that
    # 1.234 is thousands. A number such as 1.234,5 does.
    settled = next(iter(proven)) if proven == {"."} or (proven == {","} and grouped) else None
    converted = {}
    for title, column in columns.items():
        coded = title not in required and column.marks and _is_code(column, name)
        if column.marks and not coded:
            converted[title] = _numbers(column, _mark(column, settled, proven, delimiter, name))
        else:
            converted[title] = _words(column.cells)
    return pd.DataFrame(converted, index=cells.index)


def _column(cells: pd.Series, allowed: tuple[str, ...]) -> _Column:
    written = cells
    if pd.api.types.infer_dtype(cells) != "string":
        written = cells[[not isinstance(cell, int | float) for cell in cells]]
    text = written.astype("string").str.strip().str.replace("\u2212", "-")
    text = text[~text.str.lower().isin(MISSING)]
    marks = tuple(mark for mark in allowed if text.str.fullmatch(_pattern(mark)).all())
    return _Column(cells, text, marks)


def _is_code(column: _Column, name: str) -> bool:
    """Whether numbers are labels, to be kept as written. A workbook may have converted some."""
    title, text = column.cells.name, column.text
    if len(text) and len(text) < len(column.cells):
        text = as_written(column.cells).dropna()
        text = text[~text.str.lower().isin(MISSING)]
    coded = are_codes(text, title)
    # Among many values, a repeat with one more zero is a way of typing.
    suspect = coded or is_identifier(title) or 3 * text.nunique() <= len(text)
    if suspect and (twins := same_number(text)):
        outcome = "kept as text, so that they stay two labels" if coded else "read as one number"
        note(f"In {name}, column {title!r} has {twins[0]!r} and {twins[1]!r}. They were {outcome}.")
    return coded


def _mark(
    column: _Column, settled: str | None, proven: set[str], delimiter: str | None, name: str
) -> str:
    """The column's decimal mark. Only numbers such as 1.234 and 1,234 leave it in doubt."""
    marked = column.text[column.text.str.contains("[.,]")]
    if len(column.marks) == 1 or marked.empty:
        return column.marks[0]
    if settled or (proven == {","} and not marked.str.contains("[.]").any()):
        return settled or ","
    if delimiter != ";" and "," not in proven and not marked.str.contains(",").any():
        return "."
    raise GeogradError(
        f"In {name}, line {marked.index[0]}, column {column.cells.name!r} has {marked.iloc[0]!r}, "
        "which could be a decimal or thousands. Say which mark is the decimal one with "
        "read_points(path, decimal=...) or the option --decimal."
    )


def _numbers(column: _Column, mark: str) -> pd.Series:
    plain = column.text.str.replace(f"[{_GROUPING[mark]}]", "", regex=True).str.replace(mark, ".")
    values = pd.Series(np.nan, column.cells.index)
    if pd.api.types.infer_dtype(column.cells) != "string":
        values = column.cells.where(
            [isinstance(cell, int | float) for cell in column.cells]
        ).astype(float)
    values[plain.index] = plain.to_numpy(object).astype(float)
    whole = ((values == values.round()) & (values.abs() < 2**53)).all()
    return values.astype("int64") if whole else values


def _words(cells: pd.Series) -> pd.Series:
    def tidy(cell: Any) -> Any:
        # A workbook keeps a date as its midnight.
        day = isinstance(cell, datetime) and cell.time() == time()
        return str(cell.date() if day else cell).strip() or None

    return cells.map(tidy)


def _not_numbers(column: _Column, allowed: tuple[str, ...], name: str) -> GeogradError:
    misfits = (column.text[~column.text.str.fullmatch(_pattern(mark))] for mark in allowed)
    bad = min(misfits, key=len)
    return GeogradError(
        f"In {name}, line {bad.index[0]}, column {column.cells.name!r} has {bad.iloc[0]!r} where "
        "a coordinate should be. Write coordinates as plain numbers, such as decimal degrees, "
        "that all use one decimal mark, and remove rows of notes and totals."
    )
