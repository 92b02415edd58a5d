"""The pieces of a filter, and what each mention of a column in it is compared with."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from geograd.common.errors import GeogradError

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
ORDER = ("<", "<=", ">", ">=", "between")
EQUALITY = ("=", "==", "!=", "<>", "in")
_ARITHMETIC = ("+", "-", "*", "/", "%")
_NUMERIC_FUNCTIONS = ("abs", "round", "min", "max")
_LITERALS = ("text", "number")
_KEYWORDS = ("and", "or", "not", "when", "then", "else")


class Token(NamedTuple):
    """A piece of SQL: its kind, a group of `_TOKEN`; its text; and that without its quotes."""

    kind: str
    text: str
    value: str


class SqlColumn(NamedTuple):
    """A column for SQLite: its declared type, its cells, and text to put in place of literals."""

    kind: str
    cells: pd.Series
    literals: Mapping[int, str] = {}


class Mention(NamedTuple):
    """One use of a column in a filter.

    Attributes
    ----------
    name : str
    operator : str or None
        As if the column were on its left. "+" stands for all arithmetic, and "null" for a test of
        whether the cell is missing.
    literals : dict
        The texts and numbers on its other side, by their place among the tokens.
    function : str or None
        The function that takes the column, if the operator acts on that.
    pattern : str or None
        The function's text before the column, as in ``strftime('%Y', day)``.
    modified : bool
        Whether the function takes more after the column.
    """

    name: str
    operator: str | None
    literals: dict[int, Token]
    function: str | None = None
    pattern: str | None = None
    modified: bool = False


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


def mention_at(tokens: list[Token], position: int, name: str) -> Mention:
    """How the column at `position` among the tokens is used."""
    words = [token.text.lower() for token in tokens] + [""] * 4  # Also what lies before the first.
    first = last = position
    while words[first - 1] == "(" and words[last + 1] == ")" and not _is_function(words[first - 2]):
        first, last = first - 1, last + 1
    function, pattern = None, None
    if words[first - 4 : first : 3] == ["strftime", ","]:
        function, pattern, first = "strftime", tokens[first - 2].value, first - 4
    elif words[first - 1] == "(" and _is_function(words[first - 2]) and words[last + 1] in ",)":
        function, first = words[first - 2], first - 2
    if function in _NUMERIC_FUNCTIONS:
        return Mention(name, "+", {})
    if function is not None and words[last + 1] != ")":
        return Mention(name, None, {}, function, pattern, modified=True)
    last += function is not None
    operator, places = _operands(words, first, last)
    literals = {place: tokens[place] for place in places if tokens[place].kind in _LITERALS}
    return Mention(name, operator, literals, function, pattern)


def _is_function(word: str) -> bool:
    return word.isidentifier() and word not in _KEYWORDS


def _operands(words: list[str], first: int, last: int) -> tuple[str | None, list[int]]:
    """The operator next to the words from `first` to `last`, and the places of its other side."""
    if words[first - 1] in _ARITHMETIC or words[last + 1] in _ARITHMETIC:
        return "+", []
    after = last + 1 + (words[last + 1] == "not")
    operator = words[after]
    if operator == "is":
        after += words[after + 1] == "not"
        operator = "null" if words[after + 1] == "null" else "="
    if operator in ("null", "isnull", "notnull"):
        return "null", []
    if operator in ORDER + EQUALITY:
        places: list[int] = []
        wanted = 2 if operator == "between" else 1
        for place in range(after + 1, words.index("")):
            if words[place] == ")" or (len(places) == wanted and operator != "in"):
                break
            if words[place] not in ("(", ",", "+", "-", "and"):
                places.append(place)
        # A literal that is joined to more, as in '2020' || '-01', is not the whole operand.
        return operator, [] if places and words[places[-1] + 1] == "||" else places
    if words[first - 1] in ORDER + EQUALITY and first > 1:
        mirrored = words[first - 1].translate(str.maketrans("<>", "><")).replace("><", "<>")
        return mirrored, [] if words[first - 3] == "||" else [first - 2]
    return None, []
