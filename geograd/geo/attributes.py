"""A column of a table as numbers or as any number of classes."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.geo.categories import MOST
from geograd.geo.columns import numbers, require_column
from geograd.geo.dates import date_kind
from geograd.geo.labels import (
    are_codes,
    as_written,
    is_identifier,
    is_numbering,
    labels_of,
    report_labels,
)
from geograd.geo.records import in_sql

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_NUMBER = "[-+\u2212]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?"
# Fewer different numbers than this, written as text, are as likely to be the codes of classes.
_FEWEST_MEASUREMENTS = 6
# Rows to a different value, under which the values repeat too seldom to be classes.
_ROWS_PER_CLASS = 4
_AS_CLASSES = 'If they are classes, say so with astype("category") or the option --categorical.'


def numbers_or_codes(
    table: pd.DataFrame, column: Hashable, most: int | None = None
) -> tuple[Array, dict[int, str] | None]:
    """The values, with NaN for what is missing, and for classes the label of each code.

    Text, true and false, and pandas' categories are classes. Codes follow the labels' order.
    Text that seems to be dates or numbers gets a warning, or with over `most` values a refusal.
    """
    require_column(table, column)
    cells = table[column]
    declared = isinstance(cells.dtype, pd.CategoricalDtype)
    numeric = cells.dtype.kind not in "bOSUTM" or cells.dtype.name == "geometry"
    if numeric or (cells.dtype == object and pd.api.types.infer_dtype(cells) in _NUMBERS):
        values = numbers(table, column)
        if date_kind(cells) == "days":
            warn(_holds_dates(cells, "as a number it jumps at the end of each month and year"))
        return values, None
    labels = labels_of(cells)
    if not declared and date_kind(cells) == "days":
        _object(
            _holds_dates(cells, f"each of its {labels.nunique():,} values would be a class"),
            labels,
            most,
        )
    elif not declared and _are_measurements(labels.dropna(), most):
        note(f"Column {column!r} holds numbers as text, and was read as numbers. {_AS_CLASSES}")
        return numbers(table, column), None
    report_labels(cells)
    codes, names = pd.factorize(class_labels(cells).where(labels.notna().to_numpy()), sort=True)
    return np.where(codes < 0, np.nan, codes), dict(enumerate(map(str, names)))


def class_labels(cells: pd.Series) -> pd.Series:
    """The cells as the names of coefficients spell them, which is with true and false in lower."""
    labels = as_written(cells)
    logical = pd.api.types.infer_dtype(cells.dropna().astype(object)) == "boolean"
    return labels.str.lower() if logical else labels


def _holds_dates(cells: pd.Series, harm: str) -> str:
    example = next(iter(labels_of(cells).dropna()), "")
    return (
        f"Column {cells.name!r} holds dates, such as {example!r}, and {harm}. Convert it to "
        f"numbers: a column of years for a trend, or of days of the year for the season. "
        f"{_AS_CLASSES}"
    )


def _are_measurements(labels: pd.Series, most: int | None) -> bool:
    """Whether texts are plainly numbers. If they only seem to be, it is said."""
    text = labels.astype("string")
    is_number = text.str.fullmatch(_NUMBER)
    spelled, words = text[is_number], text[~is_number]
    distinct = spelled.drop_duplicates()
    if len(distinct) < max(_FEWEST_MEASUREMENTS, 2 * words.nunique()):
        return False
    if is_identifier(text.name) or are_codes(spelled, text.name):
        return False
    varied = _ROWS_PER_CLASS * len(distinct) > len(spelled)
    decimal = distinct.str.contains("[.]").mean() > 0.5 and not distinct.str.contains(",").any()
    plain = bool(varied and decimal and not is_numbering(distinct))
    # Whole numbers of one length, such as postcodes, were made text on purpose.
    keys = distinct.str.isdigit().all() and distinct.str.len().nunique() == 1
    if words.empty and (plain or keys or not varied):
        return plain
    harm = f"so each of its {text.nunique():,} values would be a class"
    if words.empty:
        sentence = (
            f"Column {text.name!r} holds numbers as text, such as {distinct.iloc[0]!r}, {harm}. "
            "To read it as numbers, convert it with pandas.to_numeric or in the file"
        )
    else:
        sentence = (
            f"Column {text.name!r} holds numbers, but {len(words):,} of its {len(text):,} cells "
            f"hold text such as {words.iloc[0]!r}, {harm}. To read it as numbers, blank those "
            'cells, or use pandas.to_numeric(column, errors="coerce")'
        )
        if plain and words.nunique() == 1:
            literal = words.iloc[0].replace("'", "''")
            sentence += f", or leave them out with the filter {in_sql(text.name)} != '{literal}'"
    _object(f"{sentence}. {_AS_CLASSES}", labels, most)
    return False


def _object(sentence: str, labels: pd.Series, most: int | None) -> None:
    """Warn, or refuse with this cause if the classes could not be fitted in any case."""
    if most is not None and labels.nunique() > MOST:
        raise GeogradError(f"{sentence} The limit is {MOST} classes.")
    if most is not None and labels.nunique() > most:
        raise GeogradError(f"{sentence} There are too few points for so many classes.")
    if labels.nunique() == 1:
        raise GeogradError(f"{sentence} With one value it is constant, and best left out.")
    warn(sentence)


def classes_among(codes: Array, labels: dict[int, str], name: str) -> dict[int, str]:
    """The labels of the classes that occur."""
    present = np.unique(codes[np.isfinite(codes)]).astype(int).tolist()
    if len(present) > MOST:
        raise GeogradError(
            f"{name} has {len(present):,} classes, such as {labels[present[0]]!r}, and the limit "
            f"is {MOST}. Merge them, or if they are numbers written as text, convert the column."
        )
    return {code: labels[code] for code in present}
