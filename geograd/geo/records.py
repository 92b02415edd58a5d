"""Warnings about rows that can be fitted, but may not be what the user takes them for."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import warn

_WHERE = "read_points(path, where=...) or the option --where"

# Runs of one digit, as in -99, -999.9 and 8888; -9998; and the ends of the integer types.
_CODE = re.compile(r"-?(?:9+\.?9+|9{2,}\.?[0-8]|8{3,}\.?8*|7{3,}\.?7*|6999|327\.?6[78]|655\.?35)")
# These are often real, so they must stand further apart, or below values that are never negative.
_SMALL_CODES = (-9.0, -1.0, 0.0, 255.0)
# In spreads of the other values. A real tail seldom leaves so wide a gap.
_FAR = 3
# Fewer distinct values than this have no range to speak of.
_SPREAD = 5

_STATUS = re.compile(r"(occurrence|presence|detection|observation|record)?status|occurrenc?e?")
_PRESENCE = re.compile(
    r"presen(t|ce)(absen(t|ce))?|presabs|pa|occ|occurrence|detect(ed|ion)|(species)?observed"
)
_AMOUNT = re.compile(r"individual(count)?|organismquantity|(observation)?count|abundance")
_ABSENT = ("absent", "absence", "not detected", "not_detected", "notdetected", "not found")
_ZERO = ("0", "0.0")
_NO = ("false", "no", "n", "a")


def warn_of_codes(values: Array, name: Hashable) -> None:
    """Warn of values such as -99 or 9999 that stand apart from the rest of a column."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if levels.size < 3:
        return
    # Codes sit at the ends, perhaps a few together, as -99 beside -98.
    ends = np.unique(np.r_[:3, levels.size - 3 : levels.size])
    coded = [i for i in ends if abs(levels[i]) > 50 and _CODE.fullmatch(f"{levels[i]:.7g}")]
    suspects = []
    for index in ends:
        value, rest = levels[index], np.delete(levels, [index, *coded])
        if rest.size < 2:
            continue
        gap, spread = max(rest[0] - value, value - rest[-1]), rest[-1] - rest[0]
        if index in coded:
            apart = gap > spread or value < 0 <= rest[0]
        elif value in _SMALL_CODES or abs(value) in (9.9, 9.99):
            apart = gap > _FAR * spread and (rest.size >= _SPREAD or value == -9)
        else:
            apart = gap > _FAR * spread and rest.size >= _SPREAD and counts[index] > 1
        if apart:
            suspects.append(index)
    if suspects:
        shown = [f"{levels[index]:.7g}" for index in suspects]
        rest = np.delete(levels, suspects)
        condition = f"!= {shown[0]}" if len(shown) == 1 else f"NOT IN ({', '.join(shown)})"
        warn(
            f"Column {name!r} holds {' and '.join(shown)} in {counts[suspects].sum():,} of its "
            f"rows, far from its other values, {rest[0]:.4g} to {rest[-1]:.4g}. If that is a code "
            f"for missing data, it will ruin the fit. Drop those rows with {_WHERE} and the filter "
            f"{in_sql(name)} {condition}"
        )


def warn_of_absences(table: pd.DataFrame) -> None:
    """Warn if rows of a point pattern say that the species was looked for and not found."""
    for position, name in enumerate(table.columns):
        key = re.sub(r"[\W_]", "", str(name).lower().removeprefix("dwc:"))
        words: tuple[str, ...] = ()
        if _PRESENCE.fullmatch(key):
            words = _ABSENT + _ZERO + _NO
        elif _STATUS.fullmatch(key):
            words = _ABSENT + _ZERO * key.startswith(("occ", "pres"))
        elif _AMOUNT.fullmatch(key):
            words = _ZERO
        if not words:
            continue
        column = table.iloc[:, position]
        absent = column[column.astype("string").str.strip().str.lower().isin(words)]
        if len(absent):
            spellings = absent.unique().tolist()
            literals = [f"'{v}'" if isinstance(v, str) else str(int(v)) for v in spellings]
            condition = " AND ".join(f"{in_sql(name)} IS NOT {text}" for text in literals)
            warn(
                f"{len(absent):,} of {len(table):,} points have {name} {spellings[0]}, so they "
                "seem to be absences, but a point pattern counts every row as a presence. To model "
                f"presence against absence, give {name} as the response. Or leave them out with "
                f"{_WHERE} and the filter {condition}"
            )
            return


def in_sql(name: Hashable) -> str:
    """A column's name as a filter must spell it."""
    return str(name) if str(name).isidentifier() else '"' + str(name).replace('"', '""') + '"'
