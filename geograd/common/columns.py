"""Point to rows of a user's table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError

_SHOWN = 8  # More would bury the remedy.


def listed_rows(labels: pd.Index, values: Array, totals: Array | None = None) -> str:
    """Some rows with their values, as in "row 18 (index 17) has 0".

    A plain index counts from 0 where a GIS counts from 1, so both are given.
    """
    counted = labels.name is None and pd.api.types.is_integer_dtype(labels)
    parts = []
    for i, label in enumerate(labels[:_SHOWN].tolist()):
        row = f"row {label + 1} (index {label})" if counted else f"row {label!r}"
        value = values[i] if isinstance(values[i], str) else f"{values[i]:g}"
        parts.append(f"{row} has {value}" + ("" if totals is None else f" of {totals[i]:g}"))
    rest = len(labels) - _SHOWN
    return ", ".join(parts) + (f", and there are {rest:,} more" if rest > 0 else "")


@dataclass(frozen=True)
class Column:
    """The numbers in a column, under the labels of their rows."""

    name: str
    values: Array
    labels: pd.Index
    two_classes: bool = False

    def refuse(self, wrong: Array, need: str, remedy: str, totals: Array | None = None) -> None:
        """Raise an error that shows the rows where `wrong` is true, if there are any."""
        rows = np.flatnonzero(wrong)
        if not len(rows):
            return
        if pd.api.types.is_integer_dtype(self.labels):
            rows = rows[np.argsort(self.labels[rows])]
        shown = listed_rows(
            self.labels[rows], self.values[rows], None if totals is None else totals[rows]
        )
        raise GeogradError(f"{need}, but in {self.name!r} {shown}. {remedy}")

    @property
    def not_counts(self) -> Array:
        return (self.values < 0) | (self.values != np.rint(self.values))
