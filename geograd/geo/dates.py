"""The one rule for dates, whatever the format and whatever they are used for.

A cell stands for a span of time: an instant, a day, a month, a year, a season such as 2018-2019, or
a range. A time is the one on the clock where it was written, so its zone is ignored. What a cell
leaves open, such as which part of 03/04/2021 is the month, its column must settle.
"""

from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd

from geograd.common.errors import GeogradError, note, warn
from geograd.geo.date_spellings import DAY, INSTANT, Readings, Span, has_short_year, readings
from geograd.geo.labels import MISSING, as_written

_ORDERS = ("day first", "month first", "year first")
_DAYS = {"iso", "named", *_ORDERS}
_REWRITE = "Write the dates as 2024-05-31 in the file."
# Cells that tell what a column holds. It is seldom of two kinds.
_SAMPLE = 1000
# Days that can be taken for a month, and their share of all days.
_MONTHS, _EARLY = 12, 12 / 30.4
# A split of the days at the 12th that chance gives less often than this is a spreadsheet's work.
_UNLIKELY = 1e-3


def date_spans(column: pd.Series, *, strict: bool = True) -> pd.DataFrame:
    """The span of time that each cell stands for, under the column's own index.

    Parameters
    ----------
    column : Series
        Dates, years or seasons, as text, numbers or timestamps.
    strict : bool
        Whether a cell that is neither a date nor missing is refused. If not, it gets no span.

    Returns
    -------
    DataFrame
        `start`, and `end`, which is just past the span: a day ends at the next midnight, and an
        instant a microsecond on. Both have no time zone, and are NaT for a missing cell.
    """
    if column.dtype.kind == "M":
        start = pd.Series(pd.DatetimeIndex(column).tz_localize(None).as_unit("us"), column.index)
        is_day = start == start.dt.normalize()
        return pd.DataFrame({"start": start, "end": (start + DAY).where(is_day, start + INSTANT)})
    codes, distinct = pd.factorize(_cells(column))
    found = {cell: readings(cell) for cell in distinct}
    if strict and (bad := [cell for cell, forms in found.items() if not forms]):
        raise GeogradError(
            f"Column {column.name!r} holds {bad[0]!r}, which is not a date, or a year of four "
            "digits. Write it as 2024, 2024-05-31 or 2023-2024, or leave it blank."
        )
    spans = _settled({cell: forms for cell, forms in found.items() if forms}, column.name)
    ends = np.array([*(spans.get(cell, (None, None)) for cell in distinct), (None, None)], "M8[us]")
    return pd.DataFrame(ends[codes], column.index, ["start", "end"])


def date_kind(column: pd.Series) -> Literal["days", "periods", "years"] | None:
    """The finest kind of date that a column holds, or None unless most of its cells are dates."""
    if column.dtype.kind == "M":
        return "days"
    known = column.dropna()
    found = [readings(cell) for cell in _cells(known.iloc[:: len(known) // _SAMPLE + 1]).dropna()]
    forms = {form for each in found for form in each}
    # Among numbers a few will look like dates, so there all of them must.
    needed = len(found) if column.dtype.kind in "iuf" else len(found) // 2 + 1
    if sum(map(bool, found)) < needed or forms <= {"day number"}:
        return None
    if forms & _DAYS:
        return "days"
    return "years" if forms <= {"year", "day number"} else "periods"


def _cells(column: pd.Series) -> pd.Series:
    cells = as_written(column)
    return cells.mask(cells.str.lower().isin((*MISSING, "nat")))


def _settled(found: dict[str, Readings], name: Hashable) -> dict[str, Span]:
    """One span for each distinct cell."""
    chosen = (_order(found, name), _month_or_season(found, name))
    forms = {
        cell: next((form for form in chosen if form in each), next(iter(each)))
        for cell, each in found.items()
    }
    spans = {cell: found[cell][form] for cell, form in forms.items()}
    if short := [cell for cell in spans if forms[cell] in _DAYS and has_short_year(cell)]:
        earliest = min(short, key=spans.__getitem__)
        note(
            f"Column {name!r} has years of two digits, which were taken to lie in the last hundred "
            f"years: the earliest, {earliest!r}, is {spans[earliest].start:%Y-%m-%d}."
        )
    _tell_of_day_numbers(spans, forms, name)
    return spans | _unswapped(spans, forms, name)


def _order(found: dict[str, Readings], name: Hashable) -> str | None:
    """The order of day, month and year that fits every cell such as 03/04/2021."""
    open_cells = {cell: each for cell, each in found.items() if not each.keys().isdisjoint(_ORDERS)}
    if not open_cells:
        return None
    fitting = {
        order: [each[order] for each in open_cells.values()]
        for order in _ORDERS
        if all(order in each for each in open_cells.values())
    }
    if not fitting:
        misfits = [next(c for c, each in open_cells.items() if o not in each) for o in _ORDERS[:2]]
        raise GeogradError(
            f"Column {name!r} holds dates such as {' and '.join(map(repr, sorted(set(misfits))))}, "
            f"and no one order of day, month and year fits them all. {_REWRITE}"
        )
    # A year of two digits is usually last. Days mistaken for years scatter the dates over decades.
    lengths = {order: max(spans).start - min(spans).start for order, spans in fitting.items()}
    if lengths.get("year first", min(lengths.values())) > min(lengths.values()):
        del fitting["year first"]
    order, *others = fitting
    for other in others:
        for cell, each in open_cells.items():
            if each[order] != each[other]:
                raise GeogradError(
                    f"Column {name!r} holds dates such as {cell!r}, whose day, month and year "
                    f"cannot be told for sure. {_REWRITE}"
                )
    return order


def _month_or_season(found: dict[str, Readings], name: Hashable) -> str | None:
    """Whether 2011-12 is a December or two years, judged by the cells that can be only one."""
    doubtful = [cell for cell, each in found.items() if {"month", "season"} <= each.keys()]
    if not doubtful:
        return None
    sure = {form for each in found.values() if len(each) == 1 for form in each}
    months = "month" in sure or ("season" not in sure and "iso" in sure)
    if months == ("season" in sure):
        raise GeogradError(
            f"Column {name!r} holds {doubtful[0]!r}, which could be a month or a season of two "
            "years. Write a month as Dec 2011, and a season as 2011-2012."
        )
    return "month" if months else "season"


def _tell_of_day_numbers(spans: dict[str, Span], forms: dict[str, str], name: Hashable) -> None:
    numbers = [cell for cell, form in forms.items() if form == "day number"]
    if not numbers:
        return
    day = f"{spans[numbers[0]].start:%Y-%m-%d}"
    if _DAYS.isdisjoint(forms.values()):
        raise GeogradError(
            f"Column {name!r} holds numbers such as {numbers[0]}, which a spreadsheet would show "
            f"as {day}. If they are dates, format them so. {_REWRITE}"
        )
    warn(
        f"Among its dates, column {name!r} holds numbers such as {numbers[0]}. They were read as a "
        f"spreadsheet's day numbers, which makes that one {day}. If that is wrong, write the "
        "dates as 2024-05-31 in the file."
    )


def _unswapped(spans: dict[str, Span], forms: dict[str, str], name: Hashable) -> dict[str, Span]:
    """New spans for the dates whose day and month a spreadsheet exchanged.

    One that expects the month first converts 03/04/2021 to 4 March, and leaves 13/04/2021 as text.
    So every converted date has a day of 12 or less, and every other has a later one.
    """
    left = {cell: spans[cell].start for cell, form in forms.items() if form in _ORDERS[:2]}
    converted = {c: spans[c].start for c, form in forms.items() if form in ("iso", "day number")}
    early, late = ({start.date() for start in part.values()} for part in (converted, left))
    if not early or not late or not max(d.day for d in early) <= _MONTHS < min(d.day for d in late):
        return {}
    swapped = {c: start.replace(month=start.day, day=start.month) for c, start in converted.items()}
    moved = [cell for cell in converted if swapped[cell] != converted[cell]]
    if not moved:
        return {}
    months = {(start.year, start.month) for start in left.values()}
    before, after = (
        sum((start.year, start.month) in months for start in part.values())
        for part in (converted, swapped)
    )
    sure = after >= before and _EARLY ** len(early) * (1 - _EARLY) ** len(late) < _UNLIKELY
    meant = f"{swapped[moved[0]]:%Y-%m-%d}"
    outcome = f"They were changed back: {moved[0]!r} was read as {meant}"
    if not sure:
        outcome = f"They were read as they stand, but {moved[0]!r} may mean {meant}"
    warn(
        f"Column {name!r} mixes text such as {next(iter(left))!r} with dates whose day is never "
        f"past the 12th, as when a spreadsheet has swapped day and month in those. {outcome}. "
        "Check them against the original records."
    )
    lengths = {cell: spans[cell].end - spans[cell].start for cell in moved if sure}
    return {cell: Span(swapped[cell], swapped[cell] + size) for cell, size in lengths.items()}
