"""What a column must be compared as, judged by what a filter compares it with.

SQLite orders text by its letters, so that '12' < '5' < 'X', and takes the labels '1.1' and '1.10'
for one number. Each mention of a column is therefore given cells of the right kind.
"""

import pandas as pd

from geograd.common.errors import GeogradError, note, warn
from geograd.geo.labels import MISSING, are_codes, as_written, labels_of, look_alikes, same_number
from geograd.read.date_filters import as_dates
from geograd.read.sql_tokens import EQUALITY, Mention, SqlColumn, Token


def as_stored(column: pd.Series) -> SqlColumn:
    """A column as it is where nothing says more. Numbers kept as text are numbers: 9 < 10."""
    if column.dtype == "float32":
        return SqlColumn("NUMERIC", pd.to_numeric(column.astype("string")))
    if column.dtype.kind in "biuf" or pd.api.types.infer_dtype(column) == "boolean":
        return SqlColumn("NUMERIC", column)
    if pd.api.types.infer_dtype(column) == "bytes":
        return SqlColumn("BLOB", column)
    column = as_written(column).astype("string")
    present = column.mask(column.str.lower().isin(MISSING))
    known = present.dropna()
    if len(known) and pd.to_numeric(known, errors="coerce").notna().all():
        coded = are_codes(known, column.name) or same_number(known)
        return SqlColumn("TEXT", column) if coded else SqlColumn("NUMERIC", present)
    return SqlColumn("TEXT", column)


def as_compared(
    column: pd.Series, stored: SqlColumn, mention: Mention, tokens: list[Token], source: str
) -> SqlColumn:
    """The cells for one mention of a column, which `as_stored` made `stored`."""
    if stored.kind == "BLOB":
        return stored
    if (dates := as_dates(column, mention)) is not None:
        return dates
    if mention.operator is None or mention.function is not None:
        return stored
    mentioned = [token.value for token in tokens if token.kind == "text"]
    if mention.operator in EQUALITY:
        return _as_labels(column, stored, mention, mentioned)
    if stored.kind != "TEXT":
        return stored
    if mention.operator == "null":
        return SqlColumn("TEXT", labels_of(column))
    texts = [token.value for token in mention.literals.values() if token.kind == "text"]
    if pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").isna().any():
        return stored
    cells = stored.cells.mask(stored.cells.str.lower().isin(MISSING))
    numbers = _numbers(cells)
    if numbers.isna().all() and len(texts) == len(mention.literals):
        return stored
    _tell_of_words(cells[numbers.isna()].dropna(), numbers, mention.name, source, mentioned)
    # SQLite converts the text itself, and so keeps every digit of a long whole number.
    return SqlColumn("NUMERIC", cells.str.replace("\u2212", "-").where(numbers.notna()))


def _numbers(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.str.replace("\u2212", "-"), errors="coerce").astype(float)


def _as_labels(
    column: pd.Series, stored: SqlColumn, mention: Mention, mentioned: list[str]
) -> SqlColumn:
    """For a test of equality, in which a literal is tidied as the cells were."""
    literals = mention.literals
    texts = {
        place: token.value.strip() for place, token in literals.items() if token.kind == "text"
    }
    if texts and {text.lower() for text in texts.values()} <= {"true", "false"}:
        return SqlColumn("TEXT COLLATE NOCASE", as_written(column))
    if stored.kind != "TEXT" or not literals:
        return stored
    cells = stored.cells.fillna("") if "" in texts.values() else stored.cells
    if texts:
        for alike in look_alikes(cells.dropna().unique()):
            named = set(alike) & set(texts.values())
            missed = set(alike) - named - set(mentioned)
            if named and missed:
                warn(
                    f"The filter names {min(named)!r}, but column {mention.name!r} also has "
                    f"{min(missed)!r}, which is another label. If they are one, name both with IN."
                )
        spelled = {place: token.value for place, token in literals.items() if place not in texts}
        found = set(cells.dropna()).intersection(spelled.values())
        return SqlColumn("TEXT", cells, texts | {p: t for p, t in spelled.items() if t in found})
    spelled = {place: token.value for place, token in literals.items()}
    numbers = _numbers(cells)
    known = cells[numbers.notna()]
    # Among labels such as 1.1 and 1.10, or with too many digits for a float, the spelling decides.
    wanted = set(spelled.values())
    if max(map(len, wanted)) >= 16 or (are_codes(known, column.name) and wanted <= set(known)):
        return SqlColumn("TEXT", cells, spelled)
    # Without a declared type, a number equals a number, and a word equals none.
    return SqlColumn("", numbers.astype(object).where(numbers.notna(), cells))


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
