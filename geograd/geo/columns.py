"""Columns of a table as numbers or as two classes."""

import difflib
import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.geo.labels import MISSING, labels_of
from geograd.geo.records import warn_of_codes
from geograd.geo.voids import stray_marker

_NO = ("0", "false", "f", "no", "n", "absent", "absence", "negative", "-")
_YES = ("1", "true", "t", "yes", "y", "present", "presence", "positive", "+")
# Words that usually mean less or none. The alphabet still decides, but not in silence.
_LESSER = re.compile(
    r"low(er)?|small(er)?|short|less|few|poor|none|nil|zero|n\.?d\.?|missing|missed|vacant|empty"
    r"|off|neg|fail(ed|ure)?|(not|no|non)[ _-].+|nein|non|nee|nej|nie|não|нет|ausente|无|否"
)
NON_DETECT = r"(?i)[a-z. ]*[<>≤≥]|(n\.?d|b\.?d\.?l?|b?lo[dq]|no[tn]?[ -]?detect(ed)?|trace)\.?$"
"""The start of a cell that stands for a value beyond a limit of detection."""
# The letters of a column's name that a shapefile keeps.
_SHAPEFILE_NAME = 10


def require_column(frame: pd.DataFrame, name: Hashable) -> None:
    """Refuse a name that is not that of exactly one column."""
    if not isinstance(name, Hashable):
        raise GeogradError(f"Give the name of a column, not a {type(name).__name__}.")
    count = list(frame.columns).count(name)
    if count > 1:
        raise GeogradError(f"{count} columns are named {name!r}. Rename all but one.")
    if count == 0:
        geometry = getattr(frame, "active_geometry_name", None)
        raise unknown_column(name, (column for column in frame.columns if column != geometry))


def unknown_column(name: Hashable, columns: Iterable[Hashable]) -> GeogradError:
    """The error for a name that is not among `columns`, with the nearest that is."""
    names = [str(column) for column in columns]
    folded = {column.casefold(): column for column in names}
    wanted = str(name).casefold()
    hint = ""
    if repeats := repeated(name, names):
        return GeogradError(
            f"There are several columns named {name!r}, with different cells. Name one of them as "
            f"{' or '.join(map(repr, repeats))}, or rename all but one."
        )
    if len(wanted) > _SHAPEFILE_NAME and (cut := folded.get(wanted[:_SHAPEFILE_NAME])):
        hint = f" Did you mean {cut!r}? Shapefiles cut names to ten letters."
    elif close := difflib.get_close_matches(wanted, folded, n=1, cutoff=0.5):
        hint = f" Did you mean {folded[close[0]]!r}?"
    listed = f"The columns are: {', '.join(names)}." if names else "There is only the geometry."
    return GeogradError(f"There is no column {name!r}.{hint} {listed}")


def repeated(name: Hashable, columns: Iterable[Hashable]) -> list[str]:
    """The numbered names that a table's reader gave to the columns that were all called `name`."""
    pattern = re.compile(re.escape(str(name)) + r" \(\d+\)", re.IGNORECASE)
    names = [str(column) for column in columns if pattern.fullmatch(str(column))]
    return names if len(names) > 1 else []


def numbers(frame: pd.DataFrame, name: Hashable) -> Array:
    """A column as float64, with NaN for what is missing. Text must spell numbers."""
    values, words = _parsed(frame, name)
    _refuse_words(frame, name, words)
    return values


def numbers_or_classes(frame: pd.DataFrame, name: Hashable) -> tuple[Array, tuple[str, str] | None]:
    """A column as numbers; or, if it has just two values, as 0 and 1 with their labels."""
    values, words = _parsed(frame, name)
    column = frame[name].reset_index(drop=True)
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if ordered or (words.notna().any() and np.isnan(values).all()):
        cells = labels_of(column).astype("string").str.replace("[\u2212\u2013]", "-", regex=True)
        if ordered and cells.nunique() == 2:
            return _ordered_classes(name, cells, column.cat.codes)
        if np.isnan(values).all() and cells.notna().any():
            return _classes(frame, name, cells)
    _refuse_words(frame, name, words)
    levels = np.unique(values[~np.isnan(values)])
    if levels.size != 2:
        return values, None
    labels = (f"{levels[0]:.15g}", f"{levels[1]:.15g}")
    if pd.api.types.is_bool_dtype(frame[name]):
        labels = ("false", "true")
    elif labels != ("0", "1"):
        _note_classes(name, labels)
    return np.where(np.isnan(values), np.nan, values == levels[1]), labels


def _parsed(frame: pd.DataFrame, name: Hashable) -> tuple[Array, pd.Series]:
    """The numbers in a column, and the cells that are neither numbers nor missing."""
    require_column(frame, name)
    column = frame[name].reset_index(drop=True)
    if column.dtype.kind in "mMc" or column.dtype.name == "geometry":
        raise GeogradError(f"Column {name!r} holds {column.dtype} values. Convert it to numbers.")
    if column.dtype.kind in "biuf":
        values, words = column.to_numpy(float, na_value=np.nan), pd.Series([], dtype="string")
    else:
        text = column.astype("string").str.strip().str.replace("\u2212", "-")
        text = text.mask(text.str.lower().isin(MISSING))
        values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
        words = text.where(np.isnan(values))
    values = np.where(np.isinf(values), np.nan, values)
    if stray := stray_marker(values, high=False):
        raise GeogradError(
            f"Column {name!r} holds {stray[0]:.10g} in {stray[1]:,} of its rows, which looks like "
            "a code for missing data. Blank those cells, or leave the rows out with "
            "read_points(path, where=...) or the option --where."
        )
    warn_of_codes(values, name)
    return values, words


def _refuse_words(frame: pd.DataFrame, name: Hashable, words: pd.Series) -> None:
    bad = words.dropna()
    if len(limits := bad[bad.str.match(NON_DETECT)]):
        raise GeogradError(
            f"Column {name!r} must hold numbers, but row {limits.index[0] + 1} of {len(frame):,} "
            f"has {limits.iloc[0]!r}. Keep values beyond a limit of detection: for a response, "
            "write them with their limit, as in '<0.5', and give censored=True (--censored)."
        )
    if len(bad):
        raise GeogradError(
            f"Column {name!r} must hold numbers, but row {bad.index[0] + 1} of {len(frame):,} has "
            f"{bad.iloc[0]!r}. Write numbers with a decimal point and no unit, and leave missing "
            "ones blank."
        )


def _ordered_classes(
    name: Hashable, cells: pd.Series, ranks: pd.Series
) -> tuple[Array, tuple[str, str]]:
    """The higher of two ordered categories is 1."""
    lower, higher = ranks.groupby(cells).min().sort_values().index
    if (lower, higher) != ("0", "1"):
        note(f"Column {name!r} is ordered, so {higher!r} was taken as 1 and {lower!r} as 0.")
    return (cells == higher).to_numpy(float, na_value=np.nan), (lower, higher)


def _classes(
    frame: pd.DataFrame, name: Hashable, words: pd.Series
) -> tuple[Array, tuple[str, str]]:
    folded = words.str.casefold()
    if folded.str.fullmatch(r"[-+]?[\d.,]*\d\W*").any():
        _refuse_words(frame, name, words)
    spelling = words.groupby(folded).min()
    levels = sorted(spelling.index, key=lambda level: _rank(level, spelling.index))
    if len(levels) == 1:
        raise GeogradError(
            f"Column {name!r} has one class only, {spelling.iloc[0]!r}. Add the sites of the other "
            "class, or name no response, to model the points themselves."
            + " If a blank or a dash is the other class, write it out."
            * bool(words.hasnans)
        )
    if len(levels) > 2:
        rarest = spelling[folded.value_counts().index[-1]]
        raise GeogradError(
            f"Column {name!r} must hold numbers or just two classes, but has {len(levels):,} "
            f"different texts, the rarest being {rarest!r}. Make a 0/1 column of "
            "it, or fit each class as a point pattern with fit_by or the option --by."
        )
    labels = (spelling[levels[0]], spelling[levels[1]])
    if levels[0] not in _NO or levels[1] not in _YES:
        _note_classes(name, labels)
    return (folded == levels[1]).to_numpy(float, na_value=np.nan), labels


def _rank(level: str, levels: pd.Index) -> int:
    """1 for a word of presence, and -1 for one of absence or the negation of another level."""
    negation = re.fullmatch(r"(?:not|non|no|un|in)[ _-]?(.+)", level)
    return (level in _YES) - (level in _NO or bool(negation and negation[1] in levels))


def _note_classes(name: Hashable, labels: tuple[str, str]) -> None:
    lower, higher = (_LESSER.fullmatch(label.casefold()) for label in labels)
    (warn if higher and not lower else note)(
        f"Column {name!r} has two values: {labels[1]!r} was taken as 1 and {labels[0]!r} as 0. "
        "For the reverse, recode it as 0 and 1, or make it an ordered category."
    )
