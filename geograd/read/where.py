"""One SQL dialect, SQLite's, for choosing rows of every format."""

import re
import sqlite3
from contextlib import closing
from typing import Any

import pandas as pd

from geograd.common.errors import GeogradError
from geograd.geo.columns import unknown_column
from geograd.read.comparisons import as_compared, as_stored
from geograd.read.date_filters import compare_dates
from geograd.read.sql_tokens import SqlColumn, Token, mention_at, tokens_of

_EXAMPLE = "species = 'oak' AND \"stem dbh\" > 10"


def select(frame: pd.DataFrame, where: str, source: str) -> pd.DataFrame:
    """The rows of `frame`, read from `source`, for which a WHERE clause holds."""
    if not isinstance(where, str) or not where.strip():
        raise GeogradError(f"where must be an SQL condition, such as {_EXAMPLE}.")
    columns = [name for name in frame.columns if frame[name].dtype.name != "geometry"]
    tokens = tokens_of(where)
    fields: dict[str, SqlColumn] = {}
    # SQLite reads an unknown name in double quotes as text, which would hide a misspelling.
    pieces = [_quoted(token.value) if token.kind == "name" else token.text for token in tokens]
    used = {}
    for position, token in enumerate(tokens):
        name = _column_named(token, columns)
        # Before a bracket it is a function or a keyword that a column is named like.
        if name is None or pieces[position + 1 : position + 2] == ["("]:
            continue
        column = frame[name].reset_index(drop=True)
        if name not in used:
            used[name] = as_stored(column)
        mention = mention_at(tokens, position, str(name))
        field = as_compared(column, used[name], mention, tokens, source)
        for place, text in field.literals.items():
            pieces[place] = "'" + text.replace("'", "''") + "'"
        if field is used[name] and token.kind == "word":
            # Left as it is, since it may be a keyword that a column is named like.
            fields.setdefault(token.value.lower(), field)
        else:
            fields[f"_{position}"], pieces[position] = field, f"_{position}"
    try:
        rows = _matching(len(frame), fields, " ".join(pieces))
    except sqlite3.Error as error:
        if unknown := re.fullmatch("no such column: (.*)", str(error)):
            listing = unknown_column(unknown[1], columns)
            raise GeogradError(f"{listing} In a filter, text goes in 'single quotes'.") from None
        raise GeogradError(
            f"The filter {where!r} cannot be used ({error}). Write it as in {_EXAMPLE}. A column "
            'named like an SQL word, such as "group" or "order", needs the double quotes too.'
        ) from None
    if not rows:
        hints = "".join(f" {name} holds {_examples(frame[name])}." for name in list(used)[:2])
        raise GeogradError(f"No row of {source} matches {where!r}.{hints}")
    return frame.iloc[rows]


def _column_named(token: Token, columns: list[Any]) -> Any:
    if token.kind not in ("name", "word"):
        return None
    exact = [name for name in columns if str(name) == token.value]
    alike = [name for name in columns if str(name).lower() == token.value.lower()]
    return next(iter(exact + alike), None)


def _quoted(name: object) -> str:
    return "`" + str(name).replace("`", "``") + "`"


def _matching(count: int, fields: dict[str, SqlColumn], condition: str) -> list[int]:
    declared = [f"{_quoted(name)} {field.kind}" for name, field in fields.items()]
    values = (f.cells.astype(object).where(f.cells.notna(), None).tolist() for f in fields.values())
    with closing(sqlite3.connect(":memory:")) as database:
        database.create_collation("dates", compare_dates)
        database.execute(f"CREATE TABLE layer ({', '.join(['_position INTEGER', *declared])})")
        database.executemany(
            f"INSERT INTO layer VALUES (?{', ?' * len(fields)})",
            zip(range(count), *values, strict=True),
        )
        rows = database.execute(f"SELECT _position FROM layer WHERE ({condition}\n) ORDER BY 1")
        return [row for (row,) in rows]


def _examples(column: pd.Series) -> str:
    commonest = column.value_counts().index.tolist()
    return ", ".join(map(repr, commonest[:8])) + ", ..." * (len(commonest) > 8) or "nothing"
