"""The one rule for labels, whatever the format and whether they name groups, classes or rows.

A label is its cell as written, less the spaces round it. So ``1.1`` and ``1.10`` are two labels,
and so are ``oak`` and ``Oak``. A cell has no label if it is empty or is a mark such as ``NA``.
"""

import re
import unicodedata
from collections.abc import Collection, Hashable
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd

from geograd.common.errors import note, warn

MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "-", "--", ".", "?")
"""What stands for a missing value, in lower case."""

EXACT_INTEGERS = 2**53
"""From here on, a float no longer holds every whole number."""

# Sodium, a given name and a surname. No program spells a missing value so.
_NAMES = ("Na", "Nan", "Null")
# A mark is a label beside any other of its own form: NA beside ZA, and - beside +.
_PEERS = {"NA": "[A-Z]{2}", "na": "[a-z]{2}", "-": r"\++", "--": r"\++"}
# No-break spaces, and the zero-width ones that come with text pasted from the web.
_SPACES = {0xA0: " ", 0x202F: " ", 0x200B: None, 0xFEFF: None}
_IDENTIFIER = re.compile(
    r"(sub)?(plot|site|station|quad|quadrat|transect|block|stand|unit|parcel|compartment"
    r"|trap|tag|tree|nest|sample)([\W_]?(id|no|nr|num|number|name))?|(.*[\W_])?(id|code|label)",
    re.IGNORECASE,
)


def labels_of(column: pd.Series) -> pd.Series:
    """The label of each cell as text, or a missing value, under the column's own index.

    Whether ``NA`` is a label depends on the other cells, so give the whole column and then take
    rows of the result.
    """
    labels = as_written(column)
    return labels.mask(labels.isin(missing_marks(labels.dropna().unique())))


def as_written(column: pd.Series) -> pd.Series:
    """Each cell as tidy text, marks such as ``NA`` included. Only empty cells are missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, cells = column.cat.codes.to_numpy(), column.cat.categories
    elif column.dtype == object:
        codes, cells = pd.factorize(column.map(_text, na_action="ignore"))
    else:
        codes, cells = pd.factorize(column)
    # As NumPy's own scalars, single-precision numbers print with the digits that were stored.
    texts = [_text(cell) or None for cell in (np.array(cells) if cells.dtype == "f4" else cells)]
    return pd.Series(np.array([*texts, None], object)[codes], column.index, object, column.name)


def plain_text(text: str) -> str:
    """With one spelling of accents and spaces, so that what looks alike is alike."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_SPACES)


def _text(cell: Any) -> str:
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())  # Workbooks and GIS layers keep a day as its midnight.
    return plain_text(str(cell)).strip()


def missing_marks(labels: Collection[str]) -> list[str]:
    """Those of a column's distinct texts that stand for a missing value."""
    marks = [label for label in labels if label.lower() in MISSING and label not in _NAMES]
    others = set(labels).difference(marks)

    def is_label(mark: str) -> bool:
        if mark == "NA" and not others:  # As when a filter has kept one country.
            return True
        return mark in _PEERS and any(re.fullmatch(_PEERS[mark], other) for other in others)

    return [mark for mark in marks if not is_label(mark)]


def report_labels(column: pd.Series) -> None:
    """Say what was assumed in taking a column as labels. Call it once for each use."""
    counts = as_written(column).value_counts()
    missing = missing_marks(counts.index.tolist())
    for label, count in counts.items():
        held = f"Column {column.name!r} holds {label!r} in {count:,} of its rows, which was taken"
        if label in missing:
            note(f"{held} as missing. If it is a real label, rename it.")
        elif label in _PEERS:
            note(f"{held} as a label like the others. If it means missing, blank those cells.")
    if pair := next(iter(look_alikes(counts.index.tolist())), None):
        warn(
            f"Column {column.name!r} has both {pair[0]!r} and {pair[1]!r}, which were taken as "
            "different labels. If they are one, spell them alike."
        )
    if column.dtype.kind == "f" and column.abs().max() >= EXACT_INTEGERS:
        warn(
            f"Column {column.name!r} holds labels as long as {column.abs().max():.0f} in floating "
            "point, which keeps 15 digits, so different ones may have merged. Read the file with "
            "geograd.read_points, or store the column as text."
        )


def look_alikes(labels: Collection[str]) -> list[list[str]]:
    """Sets of labels that differ only in case, width, inner spaces or a last full stop.

    Short codes, such as the genotypes Aa and AA, differ so on purpose.
    """
    alike: dict[str, list[str]] = {}
    for label in labels:
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        alike.setdefault(key, []).append(label)
    return [
        each for key, each in alike.items() if len(each) > 1 and len(key) > 2 and key not in MISSING
    ]


def are_codes(texts: pd.Series, name: Hashable) -> bool:
    """Whether texts that all spell numbers are labels, which would change if read as numbers.

    These are ``007``, identifiers too long for a float, grid squares such as ``1E2``, and
    numbering such as ``1.9``, ``1.10``. A measurement typed as both 5.1 and 5.10 is none of them.
    """
    distinct = pd.Series(texts.unique(), dtype="string")
    if distinct.empty:
        return False
    if distinct.str.fullmatch("0[0-9]+|-?[0-9]{16,}").any():
        return True
    squares = distinct.str.fullmatch("[0-9]+E[0-9]+")
    padded = distinct[distinct.str.fullmatch("[0-9]+[.,][0-9]*[1-9]0+|[0-9]+[eE][0-9]+")]
    if squares.all() or (len(padded) and is_identifier(name)):
        return True
    if squares.any() and distinct.str.fullmatch("[0-9]+(?:E[0-9]+)?").all():
        return same_number(distinct) is not None
    if padded.empty or not is_numbering(distinct):
        return False
    # A program that pads with zeros gives every number as many decimals.
    ragged = distinct.str.extract("[.,](.*)")[0].str.len().nunique() > 1
    return same_number(distinct) is not None or (ragged and 3 * len(distinct) <= len(texts))


def is_identifier(name: Hashable) -> bool:
    """Whether a column is named as labels are, such as ``plot`` or ``tree_id``."""
    return _IDENTIFIER.fullmatch(re.sub("(?<=[a-z])(?=[A-Z])", "_", str(name))) is not None


def is_numbering(distinct: pd.Series) -> bool:
    """Whether distinct texts run as sections do: both parts count from 1, and the second is low.

    The decimals of measurements start with 0 one time in ten, and are spread up to 99 or 999.
    """
    if not distinct.str.fullmatch("0*[1-9][0-9]*(?:[.,][1-9][0-9]{0,3})?").all():
        return False
    parts = distinct.str.extract("[.,](.*)")[0].dropna().astype(int)
    # Counting reaches a few past the number of different counts, or a round number.
    return bool(len(parts) and ((parts <= 10 + 2 * parts.nunique()) | (parts % 10 == 0)).all())


def same_number(texts: pd.Series) -> tuple[str, str] | None:
    """Two different texts that spell one number, if there are any."""
    distinct = pd.Series(texts.dropna().unique(), dtype="string")
    values = pd.to_numeric(distinct.str.replace(",", "."), errors="coerce").dropna()
    repeats = values[values.duplicated()]
    if repeats.empty:
        return None
    first, second = distinct[values.index[values == repeats.iloc[0]][:2]]
    return first, second
