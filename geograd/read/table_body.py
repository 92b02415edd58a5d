"""The cells below a table's header, in named columns."""

import re
from typing import Any

import numpy as np
import pandas as pd

from geograd.common.errors import GeogradError, note
from geograd.geo.labels import MISSING
from geograd.read.table_angles import is_angle
from geograd.read.table_files import Reading, Row

# Data loggers write a row of units and then one that says how each value was sampled.
_UNIT_ROWS = 2
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|suma|gesamt|mean|average):?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?")


def table_body(reading: Reading, header: Row, name: str) -> pd.DataFrame:
    """The cells below the header, indexed by line."""
    start, titles = header[0], [str(title).strip() for title in header[1]]
    rows = {
        line: cells
        for line, cells in reading.rows()
        if line > start and not _blank(cells) and not _comment(cells, len(titles))
    }
    if not rows:
        raise GeogradError(f"{name} has a header but no rows. Check that it was saved whole.")
    if reading.sheet is None:
        titles = _fitted_to(titles, rows, name)
    width = len(titles)
    filled = [row if len(row) == width else (row + [""] * width)[:width] for row in rows.values()]
    table = pd.DataFrame(filled, index=list(rows), dtype=object)
    return _named(table, titles, name)


def _blank(cells: list[Any]) -> bool:
    return not any(str(cell).strip() for cell in cells)


def _comment(cells: list[Any], width: int) -> bool:
    return len(cells) < width and str(cells[0]).startswith("#")


def _fitted_to(titles: list[str], rows: dict[int, list[Any]], name: str) -> list[str]:
    """The titles of the rows' cells. A row of another length than the rest is refused."""
    if titles[-1] and {len(cells) for cells in rows.values()} == {len(titles) - 1}:
        if titles[0] in ("#", "%", "//"):
            return titles[1:]
        note(
            f"The header of {name} is one cell longer than every row, so its last column, "
            f"{titles[-1]!r}, was taken as empty."
        )
        return titles
    width = len(titles)
    for line, cells in rows.items():
        if len(cells) > width and not _blank(cells[width:]):
            remedy = (
                "Put quotation marks round any cell that holds the delimiter, such as a decimal "
                "comma"
            )
            raise _ragged(name, line, len(cells), width, remedy)
    for line, cells in rows.items():
        if any(titles[len(cells) :]):
            remedy = "Give each missing value an empty cell, and remove notes and totals"
            raise _ragged(name, line, len(cells), width, remedy)
    return titles


def _ragged(name: str, line: int, count: int, width: int, remedy: str) -> GeogradError:
    return GeogradError(
        f"In {name}, line {line} has {count} cell{'s' * (count != 1)} but the header has {width}, "
        f"so values could land in the wrong columns. {remedy}."
    )


def _named(table: pd.DataFrame, titles: list[str], name: str) -> pd.DataFrame:
    """With a distinct name for each column.

    Of repeated columns that differ none keeps the name, so that using it cannot pick the wrong one.
    """
    kept: dict[int, str] = {}
    for position, title in enumerate(titles):
        twins = [other for other, same in enumerate(titles) if same == title]
        if not title:
            kept |= {} if _blank(table[position].tolist()) else {position: f"column_{position + 1}"}
        elif all(other == position or table[other].equals(table[position]) for other in twins):
            kept.setdefault(twins[0], title)
            if position != twins[0]:
                note(f"{name} repeats the column {title!r} with the same cells. One was kept.")
        else:
            kept[position] = f"{title} ({twins.index(position) + 1})"
            note(
                f"{name} has several columns named {title!r}, so they were numbered: "
                f"'{title} (1)' and so on."
            )
    if len(set(kept.values())) < len(kept):
        raise GeogradError(f"{name} has several columns of one name. Rename all but one.")
    return table[list(kept)].set_axis(list(kept.values()), axis=1)


def only_records(cells: pd.DataFrame, used: list[Any], name: str) -> pd.DataFrame:
    """The table less a first row of units, such as ``degrees_north``, and last rows of totals."""
    for _ in range(_UNIT_ROWS):
        if len(cells) < 2 or not _is_units(cells, used):
            break
        shown = ", ".join(text for cell in cells.iloc[0] if (text := str(cell).strip()))[:80]
        note(f"Line {cells.index[0]} of {name} was taken as a row of units and skipped: {shown}.")
        cells = cells.iloc[1:]
    while len(cells) > 2 and _is_total(cells, used):
        note(f"Line {cells.index[-1]} of {name} was taken as a row of totals and skipped.")
        cells = cells.iloc[:-1]
    return cells


def _is_units(cells: pd.DataFrame, used: list[Any]) -> bool:
    """Whether the first row has no place and no number, but words above columns of numbers."""
    first = {title: str(cell).strip() for title, cell in cells.iloc[0].items()}
    # A pure number has the unit 1.
    numbered = any(_NUMBER.fullmatch(text) and text != "1" for text in first.values())
    if numbered and not all(re.match(r"(?i)deg|°|m$|met[er]", first[title]) for title in used):
        return False
    if any(is_angle(first[title]) or re.search(r"\(\s*[-\d]|^\d", first[title]) for title in used):
        return False
    if set(first.values()) <= {"", "-", "--"}:
        return True
    worded = [title for title, text in first.items() if text.lower() not in MISSING]
    below = cells.iloc[1 : 1 + 10 * _UNIT_ROWS]
    return any(
        _NUMBER.fullmatch(str(cell).strip()) or is_angle(cell)
        for title in worded
        for cell in below[title]
    )


def _is_total(cells: pd.DataFrame, used: list[Any]) -> bool:
    """Whether the last row is labelled as a total, and has no place or the sum or mean of them."""
    last = cells.iloc[-1]
    if len(used) != 2 or not any(_TOTAL.fullmatch(str(cell).strip()) for cell in last):
        return False
    for title in used:
        numbers = pd.to_numeric(cells[title].astype(str).str.replace(",", "."), errors="coerce")
        total, above = numbers.iloc[-1], numbers.iloc[:-1]
        # A site can be named Total, so its coordinates must bear the label out, to six digits.
        if pd.notna(total) and not np.isclose(total, [above.sum(), above.mean()], 1e-6).any():
            return False
    return not any(
        is_angle(last[title]) and not _NUMBER.fullmatch(str(last[title])) for title in used
    )
