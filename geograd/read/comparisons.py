"""What a column of text must be compared as, judged by what a filter compares it with.

SQLite orders text by its letters, so that '12' < '5' < 'X', and '2024-05-10' comes before
'2024-05-10 00:00:00'. Each mention of such a column is therefore given cells of the right kind.
"""

import re
from functools import lru_cache
from typing import NamedTuple

import pandas as pd

from geograd.common.errors import GeogradError, note, warn
from geograd.geo.columns import MISSING

_TOKEN = re.compile(
    r"""(?P<comment>--[^\n]*|/\*.*?\*/)
    |(?P<text>'(?:[^']|'')*')
    |(?P<name>"(?:[^"]|"")*"|`(?:[^`]|``)*`|\[[^\]]*\])
    |(?P<date>\d{4}[-/]\d\d?[-/]\d\d?\b)
    |(?P<number>0x[0-9a-f]+|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)
    |(?P<word>x'[0-9a-f]*'|[\w\x80-\U0010ffff]+)
    |(?P<sign><=|>=|<>|!=|==|\|\||<<|>>|->>?|\S)""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_DATE = re.compile(
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)"
    r"(?:[T ](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*(?:Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_YEAR_LAST = re.compile(r"\d\d?[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ](?:\d{4}|\d\d)(?: \d\d?:.*)?")
_ORDER = ("<", "<=", ">", ">=", "between")
_EQUALITY = ("=", "==", "!=", "<>", "in")
_ARITHMETIC = ("+", "-", "*", "/", "%")
_NUMERIC_FUNCTIONS = ("abs", "round", "min", "max")


class Token(NamedTuple):
    """A piece of SQL: its kind, a group of `_TOKEN`; its text; and that without its quotes."""

    kind: str
    text: str
    value: str


class SqlColumn(NamedTuple):
    """A column for SQLite: its declared type and its cells."""

    kind: str
    cells: pd.Series


def tokens_of(condition: str) -> list[Token]:
    """The pieces of a condition, less its comments."""
    tokens = []
    for match in _TOKEN.finditer(condition):
        kind, text = str(match.lastgroup), match[0]
        if kind == "date":
            raise GeogradError(
                f"In a filter, {text} is arithmetic. Put a date in single quotes: '{text}'."
            )
        value = text[1:-1].replace(2 * text[0], text[0]) if kind in ("text", "name") else text
        if kind != "comment":
            tokens.append(Token(kind, text, value))
    return tokens


def as_compared(
    field: SqlColumn, name: str, tokens: list[Token], position: int, source: str
) -> SqlColumn:
    """The cells for the mention of a column at `position` among the tokens."""
    operator, others = _comparison(tokens, position)
    texts = [token.value for token in others if token.kind == "text"]
    with_date = any(map(_DATE.fullmatch, texts))
    if field.kind == "NUMERIC" and with_date and field.cells.notna().any():
        raise GeogradError(
            f"The filter compares column {name!r} of {source} with a date, but it holds numbers "
            f"such as {field.cells.dropna().iloc[0]}. Compare it with a number, or write its "
            "dates as 2024-05-31 in the file."
        )
    if field.kind != "TEXT" or operator is None:
        return field
    cells = field.cells.str.strip()
    cells = cells.mask(cells.str.lower().isin(MISSING))
    if (with_date or operator in _ORDER) and _mostly(cells, _YEAR_LAST):
        cells = _year_first(cells, name, source)
    if _mostly(cells, _DATE) and operator not in _ARITHMETIC:
        return _as_dates(cells, name, operator, texts)
    numbers = pd.to_numeric(cells.str.replace("\u2212", "-"), errors="coerce").astype(float)
    if operator in _EQUALITY:
        if texts or not others:
            return field
        # Without a declared type, a number equals a number, and a word equals none.
        return SqlColumn("", numbers.astype(object).where(numbers.notna(), field.cells))
    if pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").isna().any():
        return field
    if numbers.isna().all() and not any(token.kind == "number" for token in others):
        return field
    mentioned = [token.value for token in tokens if token.kind == "text"]
    _tell_of_words(cells[numbers.isna()].dropna(), numbers, name, source, mentioned)
    return SqlColumn("NUMERIC", numbers)


def _comparison(tokens: list[Token], position: int) -> tuple[str | None, list[Token]]:
    """The operator next to a mention of a column, and the literals on its other side."""
    first = last = position

    def text(index: int) -> str:
        return tokens[index].text.lower() if 0 <= index < len(tokens) else ""

    if text(last + 1) == "(":
        return None, []
    while text(first - 1) == "(" and text(last + 1) == ")":
        if text(first - 2) in _NUMERIC_FUNCTIONS:
            return "+", []
        if text(first - 2).isidentifier() and text(first - 2) not in ("and", "or", "not"):
            return None, []
        first, last = first - 1, last + 1
    if arithmetic := [sign for sign in (text(first - 1), text(last + 1)) if sign in _ARITHMETIC]:
        return arithmetic[0], []
    after = last + 1 + (text(last + 1) == "not")
    operator = text(after)
    if operator in _ORDER + _EQUALITY:
        operands: list[Token] = []
        wanted = 2 if operator == "between" else 1
        for token in tokens[after + 1 :]:
            if token.text == ")" or (len(operands) == wanted and operator != "in"):
                break
            if token.kind != "sign" and token.text.lower() != "and":
                operands.append(token)
    elif text(first - 1) in _ORDER + _EQUALITY and first > 1:
        operator = text(first - 1).translate(str.maketrans("<>", "><")).replace("><", "<>")
        operands = [tokens[first - 2]]
    else:
        return None, []
    return operator, [token for token in operands if token.kind in ("text", "number")]


def _mostly(cells: pd.Series, pattern: re.Pattern[str]) -> bool:
    """Judged by the first thousand cells, since a column is seldom of two kinds."""
    sample = cells.dropna().iloc[:1000]
    return 2 * sum(pattern.fullmatch(cell) is not None for cell in sample) > len(sample)


def _tell_of_words(
    words: pd.Series, numbers: pd.Series, name: str, source: str, mentioned: list[str]
) -> None:
    if words.empty:
        return
    misspelt = words[words.str.fullmatch(r"[-+]?\d[\d., ]*")]
    if numbers.isna().all() or len(misspelt):
        raise GeogradError(
            f"The filter compares column {name!r} of {source} as numbers, but it holds "
            f"{(misspelt if len(misspelt) else words).iloc[0]!r}. Write its numbers with a decimal "
            "point and no unit, or compare it with text in 'single quotes'."
        )
    distinct = words.unique().tolist()
    (note if set(distinct) <= set(mentioned) else warn)(
        f"Column {name!r} of {source} holds {', '.join(map(repr, distinct[:3]))}"
        f"{', ...' * (len(distinct) > 3)} in {len(words):,} of its rows. Not being numbers, these "
        "fail every comparison of size. To keep them, add to the filter: "
        f"""OR "{name}" = '{distinct[0]}'"""
    )


def _year_first(cells: pd.Series, name: str, source: str) -> pd.Series:
    """Dates such as 31/05/2024 in ISO's order, if only one of the usual orders fits them all."""
    dates = cells[cells.str.fullmatch(_YEAR_LAST.pattern).fillna(False)]
    parts = dates.str.extract(r"(\d+)\W(\w+)\W(\d+)(.*)")
    days = parts[0] + " " + parts[1] + " " + parts[2]
    # With dots, the day always comes first.
    orders = ["%d %m %Y", "%d %b %Y", "%d %B %Y"]
    orders += [] if dates.str.match(r"\d+\.").all() else ["%m %d %Y"]
    readings = [pd.to_datetime(days, format=order, errors="coerce") for order in orders]
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole or not whole[0].equals(whole[-1]):
        raise GeogradError(
            f"Column {name!r} of {source} holds dates such as {dates.iloc[0]!r}, whose day, month "
            "and year cannot be told for sure. Write them as 2024-05-31 in the file."
        )
    return (whole[0].dt.strftime("%Y-%m-%d") + parts[3]).reindex(cells.index).astype("string")


def _as_dates(cells: pd.Series, name: str, operator: str, texts: list[str]) -> SqlColumn:
    for text in texts:
        if _YEAR_LAST.fullmatch(text):
            raise GeogradError(f"In a filter, write the date {text!r} year first, as '2024-05-31'.")
    day = _DATE.fullmatch(texts[-1]) if texts else None
    if day and day[4] is None and operator in ("<=", ">", "=", "==", "between"):
        midnight = _moment(texts[-1])
        moments = cells.dropna().map(_moment)
        later = int((moments.str.startswith(midnight[:10]) & (moments != midnight)).sum())
        if later:
            warn(
                f"In the filter, {texts[-1]!r} is the midnight that starts that day, and {later:,} "
                f'rows are later in the day. To compare whole days, write date("{name}").'
            )
    if operator in _ORDER:
        # A word such as "unknown" would sort after every date.
        cells = cells.where(cells.str.match(r"\d{4}"))
    return SqlColumn("TEXT COLLATE dates", cells)


def compare_dates(first: str, second: str) -> int:
    """The order of two dates, however they are spelled. Times are taken as written, in any zone."""
    first, second = _moment(first), _moment(second)
    return (first > second) - (first < second)


@lru_cache(maxsize=4096)
def _moment(text: str) -> str:
    parts = _DATE.fullmatch(text)
    if parts is None:
        return text
    year, month, day, hour, minute, second = (float(part or 0) for part in parts.groups())
    return f"{year:04.0f}-{month:02.0f}-{day:02.0f} {hour:02.0f}:{minute:02.0f}:{second:09.6f}"
