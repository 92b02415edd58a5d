"""A column of a table as numbers or as any number of classes."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.geo.categories import MOST
from geograd.geo.columns import MISSING, numbers, require_column


def numbers_or_codes(table: pd.DataFrame, column: Hashable) -> tuple[Array, dict[int, str] | None]:
    """The values, with NaN for what is missing, and for classes the label of each code.

    Text, true and false, and pandas' categories are classes. Codes follow the labels' order.
    """
    require_column(table, column)
    cells = table[column]
    if cells.dtype.kind not in "bOSUT" or cells.dtype.name == "geometry":
        return numbers(table, column), None
    if cells.dtype == object and pd.api.types.infer_dtype(cells) in _NUMBERS:
        return numbers(table, column), None
    labels = cells.astype(object).map(_label, na_action="ignore").astype("string")
    codes, names = pd.factorize(labels.mask(labels.str.lower().isin(MISSING)), sort=True)
    return np.where(codes < 0, np.nan, codes), dict(enumerate(map(str, names)))


_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def _label(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def classes_among(codes: Array, labels: dict[int, str], name: str) -> dict[int, str]:
    """The labels of the classes that occur."""
    present = np.unique(codes[np.isfinite(codes)]).astype(int).tolist()
    if len(present) > MOST:
        raise GeogradError(
            f"{name} has {len(present):,} classes, such as {labels[present[0]]!r}, and the limit "
            f"is {MOST}. Merge them, or if they are numbers written as text, convert the column."
        )
    return {code: labels[code] for code in present}
