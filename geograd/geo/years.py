"""Years and dates as numbers of years.

A time is the middle of the span that a cell stands for, counted so that the middle of 2020 is
2020.0. So a column of years and a column of midsummer dates give the same times.
"""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.geo.date_spellings import FIRST_YEAR, LAST_YEAR
from geograd.geo.dates import date_spans
from geograd.geo.labels import as_written


def times_and_years(column: pd.Series) -> tuple[Array, Array]:
    """Each cell's time, and the whole year that it starts in. Both are NaN if it is missing.

    Years with decimals, such as 2020.25, are taken as they are.
    """
    if column.dtype.kind != "M":
        cells = as_written(column)
        if cells.str.fullmatch(r"\d{4}\.\d+").any():
            numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
            is_year = (numbers >= FIRST_YEAR) & (numbers <= LAST_YEAR)
            if date_spans(column[~is_year])["start"].isna().all():
                return numbers, np.floor(numbers)
    spans = date_spans(column)
    start, end = _decimal(spans["start"]), _decimal(spans["end"])
    if (wrong := (start < FIRST_YEAR) | (start >= LAST_YEAR + 1)).any():
        raise GeogradError(
            f"Column {column.name!r} holds {str(column[wrong].iloc[0])!r}, which is no year of a "
            "survey. Correct it, or leave it blank."
        )
    return (start + end) / 2 - 0.5, np.floor(start)


def as_time(value: Any) -> float:
    """One year or date, as the keyword `time` of a map gives it."""
    time = np.nan
    if isinstance(value, Real) and not isinstance(value, bool):
        time = float(value)
    elif pd.api.types.is_scalar(value):
        time = float(times_and_years(pd.Series([value], name="time"))[0][0])
    if not FIRST_YEAR <= time <= LAST_YEAR:
        raise GeogradError(f"time must be one year of four digits, or a date, not {value!r}.")
    return time


def _decimal(moments: pd.Series) -> Array:
    days = moments.dt.day_of_year - 1 + (moments - moments.dt.normalize()) / pd.Timedelta(days=1)
    return (moments.dt.year + days / (365 + moments.dt.is_leap_year)).to_numpy(float)
