"""Dates in a filter, where a cell such as 2019-06 is a span that can lie either side of a limit.

SQLite is given each date as text that sorts by time. A row whose span meets a comparison only in
part is given none, so that it fails both the comparison and its negation, and is counted.
"""

import re

import numpy as np
import pandas as pd

from geograd.common.errors import GeogradError, warn
from geograd.geo.date_spellings import DAY, INSTANT, Span, readings
from geograd.geo.dates import date_kind, date_spans
from geograd.geo.labels import MISSING, as_written, labels_of
from geograd.read.sql_tokens import EQUALITY, ORDER, Mention, SqlColumn

_FUNCTIONS = ("date", "datetime", "time", "strftime", "julianday", "unixepoch")
_MIDNIGHT = " 00:00:00"


def as_dates(column: pd.Series, mention: Mention) -> SqlColumn | None:
    """The cells for a mention of a column, if it is one of dates."""
    limits = {place: _limit(token.value) for place, token in mention.literals.items()}
    if not _is_about_dates(column, mention, limits):
        return None
    if mention.function not in (None, "date"):
        limits = {}
    spans = date_spans(column, strict=False)
    first, last = spans["start"], _last(spans)
    if mention.function == "date":
        first, last = first.dt.normalize(), last.dt.normalize()
    moments = _moments(mention.operator, limits)
    unsure = _straddling(first, last, mention, list(moments.values()))
    written, cells = as_written(column), _sortable(first).mask(unsure)
    words = written[first.isna() & ~written.str.lower().isin(MISSING)].dropna()
    if mention.operator in EQUALITY and mention.function is None:
        cells = cells.mask(first.isna(), written)
    elif len(words):
        warn(
            f"Column {column.name!r} holds text that is no date, such as {words.iloc[0]!r}, in "
            f"{len(words):,} of its rows. These fail every comparison of dates."
        )
    if unsure.any():
        warn(
            f"In column {column.name!r}, {unsure.sum():,} rows have a span of time, such as "
            f"{written[unsure].iloc[0]!r}, that straddles a limit of the filter or is too long for "
            "it to judge. They fail that comparison. To keep them, move the limit or name them: "
            f"""OR "{column.name}" LIKE '{written[unsure].iloc[0]}'"""
        )
    _tell_of_midnight(first, mention, limits)
    texts = _sortable(pd.Series(list(moments.values()), list(moments), "M8[us]"))
    return SqlColumn("TEXT COLLATE dates", cells, texts.to_dict())


def compare_dates(first: str, second: str) -> int:
    """The order of two sortable dates, of which SQLite's own may spell out a midnight."""
    first, second = first.removesuffix(_MIDNIGHT), second.removesuffix(_MIDNIGHT)
    return (first > second) - (first < second)


def _limit(text: str) -> Span | None:
    """The day, time, month or year that a literal names, if it can be read in only one way."""
    found = readings(text.strip())
    return next((found[form] for form in ("iso", "named", "month", "year") if form in found), None)


def _is_about_dates(column: pd.Series, mention: Mention, limits: dict[int, Span | None]) -> bool:
    texts = [token.value for token in mention.literals.values() if token.kind == "text"]
    # A bare number is compared as a number with a column of numbers.
    dated = [text for text in texts if _limit(text) and not re.fullmatch(r"\d+\.?\d*", text)]
    if mention.function is None and mention.operator not in ORDER + EQUALITY:
        return False
    if mention.function not in (None, *_FUNCTIONS):
        return False
    kind = date_kind(column)
    if kind is None:
        if not dated or mention.modified:
            return False
        cells = labels_of(column).dropna().astype("string")
        if pd.to_numeric(cells, errors="coerce").notna().all():
            date_spans(column)  # It says why these numbers are no dates.
        # Text that starts with its year, as in "2024-05-31 dawn", sorts rightly as it is.
        return mention.operator in ORDER and not cells.str.match(r"\d{4}").all()
    if mention.function is not None:
        return True
    if column.dtype.kind in "iuf" or kind == "years":
        return bool(dated) and (mention.operator in ORDER or kind == "days")
    _require_year_first(column, texts, mention)
    if mention.operator in ORDER:
        # Seasons are compared as written, and 2011-12 could be one.
        seasons = any("season" in readings(text) for text in texts) and kind != "days"
        return all(limits.values()) and not (seasons and as_written(column).isin(texts).any())
    # A year or a month is equal to the cells that are written so, as any label is.
    days = [span is not None and span.end - span.start <= DAY for span in limits.values()]
    return all(days)


def _require_year_first(column: pd.Series, texts: list[str], mention: Mention) -> None:
    for text in texts:
        year_last = not readings(text).keys().isdisjoint(("day first", "month first"))
        if year_last and (mention.operator in ORDER or not as_written(column).isin(texts).any()):
            raise GeogradError(f"In a filter, write the date {text!r} year first, as '2024-05-31'.")


def _last(spans: pd.DataFrame) -> pd.Series:
    """The last moment of each span. A whole day counts as the midnight that starts it."""
    whole_days = spans["end"] == spans["end"].dt.normalize()
    last = (spans["end"] - DAY).where(whole_days, spans["end"] - INSTANT)
    return last.where(last > spans["start"], spans["start"])


def _moments(operator: str | None, limits: dict[int, Span | None]) -> dict[int, pd.Timestamp]:
    """The moment that each literal stands for. "Up to 2019" runs to the end of that year."""
    moments = {}
    for count, (place, span) in enumerate(limits.items()):
        if span is None or (operator in EQUALITY and span.end - span.start > DAY):
            continue
        upper = operator in ("<=", ">") or (operator == "between" and count == 1)
        to_its_end = upper and span.end - span.start > DAY
        moments[place] = pd.Timestamp(span.end - INSTANT if to_its_end else span.start)
    return moments


def _straddling(
    first: pd.Series, last: pd.Series, mention: Mention, moments: list[pd.Timestamp]
) -> pd.Series:
    """The rows for which the answer depends on where in its span the date truly lies."""
    if not moments:
        # The finest unit that is asked for. In strftime, %Y is the year and %m the month.
        fields = set(re.findall("%(.)", mention.pattern or "%d"))
        unit = "Y" if fields <= {"Y"} else "M" if fields <= {"Y", "m"} else "D"
        differ = first.to_numpy().astype(f"M8[{unit}]") != last.to_numpy().astype(f"M8[{unit}]")
        return first.notna() & differ & (mention.operator is not None or bool(mention.function))
    unsure = pd.Series(False, first.index)
    for count, moment in enumerate(moments):
        if mention.operator in EQUALITY:
            unsure |= (first <= moment) & (moment <= last) & (first < last)
        elif mention.operator in ("<", ">=") or (mention.operator == "between" and count == 0):
            unsure |= (first < moment) & (moment <= last)
        else:
            unsure |= (first <= moment) & (moment < last)
    return unsure


def _tell_of_midnight(first: pd.Series, mention: Mention, limits: dict[int, Span | None]) -> None:
    if not limits or mention.operator not in ("<=", ">", "=", "==", "between"):
        return
    day = limits[place := max(limits)]
    if day is None or day.end - day.start != DAY:
        return
    if later := int(((day.start < first) & (first < day.end)).sum()):
        warn(
            f"In the filter, {mention.literals[place].value!r} is the midnight that starts that "
            f"day, and {later:,} rows are later in the day. To compare whole days, write "
            f'date("{mention.name}").'
        )


def _sortable(moments: pd.Series) -> pd.Series:
    """As in 2024-05-31 and 2024-05-31 08:00:00, which SQLite's functions read too."""
    text = pd.Series(np.datetime_as_string(moments.to_numpy(), "ms"), moments.index, "string")
    text = text.str.replace("T", " ").str.removesuffix(".000").str.removesuffix(_MIDNIGHT)
    return text.where(moments.notna())
