"""What one cell says of a date. `geograd.geo.dates` settles what only its column can tell."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

DAY, INSTANT = timedelta(days=1), timedelta(microseconds=1)

# Outside these, a number is a code such as 0 or 9999, or no year at all.
FIRST_YEAR, LAST_YEAR = 1500, 2200
# Day 0 of spreadsheets, and their day numbers of five digits up to 2099.
_SPREADSHEET_EPOCH, _DAY_NUMBERS = datetime(1899, 12, 30), (10_000, 73_050)
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari jänner",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mars marzo março maart mrz mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"  # Both juin and juillet.
}
_CLOCK = re.compile(
    r"(?P<date>.*?\d[日.]?)(?:t|,? +)"
    r"(?:(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?"
    r"|(?<=\dt)(?P<H>\d\d)(?P<M>\d\d)?(?P<S>\d\d)?)"
    r" *(?P<half>[ap]\.?m\.?)? *(?:z|utc|gmt|[a-z]{2,3}t)? *(?:[-+]\d\d?(?::?\d\d)?)?"
)
_FILLERS = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b"
)
_RANGE = re.compile(r" +(?:-|to) +| *(?:--|[\u2013\u2014]) *")


class Span(NamedTuple):
    """From `start` up to, but not including, `end`."""

    start: datetime
    end: datetime


Readings = dict[str, Span]
"""The spans that a cell can mean, by the form that it would then have.

The forms are "iso" (a day or time, year first), "named" (the same, with its month in letters),
"day first", "month first", "year first" (with a year of two digits), "day number", "year",
"month", "season" (as in 2018-19), and "period" (any other stretch of time).
"""


def readings(cell: str) -> Readings:
    """Every way to read a cell as a date. Times are as written, whatever their zone."""
    text = _FILLERS.sub("", cell.lower()).strip()
    return _single(text) or _range(text)


def has_short_year(cell: str) -> bool:
    """Whether a date leaves out its century."""
    return re.search(r"\d{4}", cell) is None


def _single(text: str) -> Readings:
    clock = _CLOCK.fullmatch(text)
    if clock is None:
        return _without_time(text)
    hour, minute, second = (
        float((clock[key] or clock[key.upper()] or "0").replace(",", ".")) for key in "hms"
    )
    if clock["half"]:
        hour = hour % 12 + 12 * clock["half"].startswith("p")
    if hour > 24 or minute > 59 or second >= 61:
        return {}
    since = timedelta(hours=hour, minutes=minute, seconds=second)
    return {
        form: Span(day.start + since, day.start + since + INSTANT)
        for form, day in _without_time(clock["date"]).items()
        if day.end - day.start == DAY
    }


def _without_time(text: str) -> Readings:
    if re.fullmatch(r"\d+(?:\.\d+)?", text) and not re.fullmatch(r"\d\d?\.\d{4}", text):
        return _number(text)
    if part := re.fullmatch(r"(\d{4})[- ]?([wq])(\d\d?)", text):
        return _possible({"period": _week_or_quarter(int(part[1]), part[2], int(part[3]))})
    # An ISO day with more after it is a range, and other signs are no part of a date.
    if not re.fullmatch(r"\w+(?:[-/., ]+\w+){0,2}\.?", text) or re.match(r"\d{4}-\d\d/", text):
        return {}
    parts = re.findall(r"[0-9]+|[^\W\d_年月日]+", text)
    if any(len(part) > 4 for part in parts if part.isdigit()):
        return {}
    if not all(map(str.isdecimal, parts)):
        return _possible(_with_month_name(parts))
    if len(parts) == 2:
        return _possible(_two_numbers(*parts))
    return _possible(_three_numbers(parts, dotted="." in text)) if len(parts) == 3 else {}


def _possible(spans: dict[str, Span | None]) -> Readings:
    return {form: span for form, span in spans.items() if span is not None}


def _number(text: str) -> Readings:
    """A year, a year with decimals, a day such as 20190612, or a spreadsheet's day number."""
    value = float(text)
    if len(text) == 8 and text.isdigit():
        return _possible({"iso": _calendar(int(text[:4]), int(text[4:6]), int(text[6:]))})
    if _DAY_NUMBERS[0] <= value <= _DAY_NUMBERS[1]:
        start = _SPREADSHEET_EPOCH + timedelta(seconds=round(value * DAY.total_seconds()))
        return {"day number": Span(start, start + (INSTANT if value % 1 else DAY))}
    year = _calendar(int(value)) if value <= LAST_YEAR else None
    if year and value % 1:
        start = year.start + value % 1 * (year.end - year.start)
        year = Span(start, start + INSTANT)
    return _possible({"year": year})


def _two_numbers(first: str, second: str) -> dict[str, Span | None]:
    if len(first) <= 2 and len(second) == 4:
        return {"month": _calendar(int(second), int(first))}
    if len(first) != 4:
        return {}
    year, other = int(first), int(second)
    if len(second) == 4:
        return {"period": _joined(_calendar(year), _calendar(other))}
    follows = len(second) == 2 and other == (year + 1) % 100
    season = _joined(_calendar(year), _calendar(year + 1)) if follows else None
    return {"month": _calendar(year, other) if len(second) <= 2 else None, "season": season}


def _three_numbers(parts: list[str], dotted: bool) -> dict[str, Span | None]:
    first, second, third = map(int, parts)
    if len(parts[0]) == 4:
        return {"iso": _calendar(first, second, third)}
    year = _year(parts[2])
    return {
        "day first": _calendar(year, second, first),
        # With dots, the day always comes before the month.
        "month first": None if dotted else _calendar(year, first, second),
        "year first": _calendar(_year(parts[0]), second, third) if len(parts[2]) == 2 else None,
    }


def _with_month_name(parts: list[str]) -> dict[str, Span | None]:
    words = [part for part in parts if not part.isdecimal()]
    numbers = [part for part in parts if part.isdecimal()]
    month = _MONTHS.get(words[0])
    if words[0] in _ROMAN and parts[1:2] == words and len(parts[-1]) == 4:
        month = _ROMAN.index(words[0]) + 1  # As on museum labels: 12.VI.2019.
    if month is None or len(words) > 1:
        return {}
    if len(numbers) == 1:  # Jun-19 could be a day or a year.
        return {"period": _calendar(int(numbers[0]), month)}
    if len(numbers) != 2:
        return {}
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return {"named": _calendar(_year(year), month, int(day))}


def _year(digits: str) -> int:
    """A year of two digits is the latest such year that has begun."""
    if len(digits) != 2:
        return int(digits)
    this_year = datetime.now().year
    return this_year - (this_year - int(digits)) % 100


def _calendar(year: int, month: int | None = None, day: int | None = None) -> Span | None:
    """A whole year, month or day, if there is such a one."""
    if not FIRST_YEAR <= year <= LAST_YEAR:
        return None
    try:
        start = datetime(year, 1 if month is None else month, 1 if day is None else day)
    except ValueError:
        return None
    if month is None:
        return Span(start, datetime(year + 1, 1, 1))
    following = datetime(year + month // 12, month % 12 + 1, 1)
    return Span(start, following if day is None else start + DAY)


def _week_or_quarter(year: int, letter: str, count: int) -> Span | None:
    if letter == "q":
        return _joined(_calendar(year, 3 * count - 2), _calendar(year, 3 * count))
    try:
        monday = datetime.fromisocalendar(year, count, 1)
    except ValueError:
        return None
    return _calendar(year) and Span(monday, monday + 7 * DAY)


def _joined(first: Span | None, last: Span | None) -> Span | None:
    return Span(first.start, last.end) if first and last and first.start <= last.start else None


def _range(text: str) -> Readings:
    """Two dates. After a slash, ISO 8601 lets the second leave out what it shares."""
    ends = _RANGE.split(text)
    if len(ends) == 1:
        ends = text.split("/")
    if len(ends) != 2:
        return {}
    first, last = ends
    if re.fullmatch(r"\d{4}", first) and re.fullmatch(r"\d\d", last):
        return _possible({"period": _two_numbers(first, last)["season"]})
    if re.match(r"\d{4}-", first) and not re.match(r"\d{4}", last):
        shared = first.split("t")[0]
        last = f"{shared}t{last}" if re.match(r"\d\d:", last) else shared[: -len(last)] + last
    starts, stops = _single(first), _single(last)
    if orders := [form for form in starts if form.endswith("first")]:
        return _possible({form: _joined(starts[form], stops.get(form)) for form in orders})
    if len(stops) > 1 and "month" not in stops:
        return {}
    start, stop = (next(iter(spans.values()), None) for spans in (starts, stops))
    return _possible({"period": _joined(start, stop)})
