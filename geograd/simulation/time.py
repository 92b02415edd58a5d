"""Repeated surveys: the year of each row, the true trend, and each year's own departure."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.families import Family
from geograd.geo.years import as_time, times_and_years

TIME_DEFAULTS = {
    "beta_t": 0.05,
    "beta1_t": 0.0,
    "sigma2[year]": 0.04,
    "sigma2[year:effect]": 0.01,
}
"""A trend that ten years show clearly, through years that differ by a fifth of the field's sd."""
_YEARS = np.arange(2001, 2011)


class Visits(NamedTuple):
    """For each row of the survey: its site's number, its cell of the column `name`, its time."""

    site: Array
    name: str
    cells: Array
    times: Array
    years: Array

    @classmethod
    def of(cls, time: Any, family: Family, given: Any, count: int, rng: Any) -> "Visits":
        """`given` is the table of the sites, if there is one."""
        if family.is_pattern:
            raise GeogradError("time= needs values at sites. Simulate counts, or leave it out.")
        if isinstance(time, str):
            if time in ("response", "covariate", "geometry"):
                raise GeogradError(f"simulate makes a column {time!r}. Give time another name.")
            is_given = given is not None and time in given
            cells = (
                given[time] if is_given else pd.Series(rng.permutation(np.resize(_YEARS, count)))
            )
            site, name = np.arange(count), time
        elif np.ndim(time) == 1 and len(time):
            cells = pd.Series(list(time)).repeat(count)
            site, name = np.tile(np.arange(count), len(time)), "year"
        else:
            raise GeogradError(f"time must be a list of years, or a column's name, not {time!r}.")
        times, years = times_and_years(cells.rename(name))
        if np.isnan(times).any():
            raise GeogradError(f"Some of the points have no {name}. Remove those rows.")
        return cls(site, name, cells.to_numpy(), times, years)


class TrueTrend(NamedTuple):
    """``dZ/dt = beta_t + beta1_t (X - centre)``, about the year `mean_time`."""

    beta_t: float
    beta1_t: float
    centre: float
    mean_time: float

    def rate(self, x: Array) -> Array:
        return self.beta_t + self.beta1_t * (x - self.centre)

    def elapsed(self, time: Any) -> float:
        return 0.0 if time is None else as_time(time) - self.mean_time


def drawn_change(
    visits: Visits, x: Array, values: Mapping[str, float], rng: np.random.Generator
) -> tuple[TrueTrend, Array]:
    """The trend, and what it and the year add to Z in each row, whose covariate is `x`."""
    trend = TrueTrend(values["beta_t"], values["beta1_t"], x.mean(), visits.times.mean())
    year = np.unique(visits.years, return_inverse=True)[1]
    level, slope = (
        rng.normal(0, np.sqrt(values[name]), year.max() + 1)[year]
        for name in ("sigma2[year]", "sigma2[year:effect]")
    )
    own = level + slope * (x - x.mean()) / (x.std() or 1)
    return trend, (visits.times - trend.mean_time) * trend.rate(x) + own
