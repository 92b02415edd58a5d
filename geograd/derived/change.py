"""Change over the surveyed years: the series of the sites' average, and shifts along the covariate.

Z is linear in time, so one set of joint draws of the field serves every year. A change is formed
in each draw, from the first surveyed year to the last, and divided by the years between them.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.common.threads import serial_blas
from geograd.derived.curves import CurveDraws, turning_points, usual_draws
from geograd.derived.sampled import supported_cells
from geograd.families.links import IDENTITY
from geograd.fitting.analysis import Analysis
from geograd.geo.places import Places
from geograd.gp.fields.joint import joint_values
from geograd.quantities.summaries import check_level, quantiles
from geograd.terms import COVARIATE_SURFACE

_SITES = 1000
"""The most that the series averages. Its changes are paired, so a sample of sites is enough."""
_EDGES = (0.025, 0.975)
_PEAK = 0.05
"""A top that is under this share of the curve's range above an end is a ripple at that end."""


class Series(NamedTuple):
    """Draws (years, members) of the mean of Y over the sites: in each year, and on the trend."""

    times: Array
    yearly: Array
    long_term: Array


class Shifts(NamedTuple):
    """Draws of each shift, in units of X a year, and the curves of the first and the last year.

    There is no "optimum" if the curve is more likely than not to be highest at an end.
    """

    draws: dict[str, Array]
    first: CurveDraws
    last: CurveDraws


_SERIES: WeakKeyDictionary[Analysis, Series] = WeakKeyDictionary()
_SHIFTS: WeakKeyDictionary[Analysis, Shifts] = WeakKeyDictionary()


class _JointDraws:
    """Of Y at some places, with the inputs at their posterior means."""

    def __init__(self, analysis: Analysis, places: Places) -> None:
        response, xy = analysis.surfaces["response"], analysis.frame.to_plane(places.xy)
        with serial_blas:
            self.inputs = {n: s.mean_and_variance(places)[0] for n, s in analysis.inputs.items()}
            rng = np.random.default_rng(analysis.seed)
            self._field = joint_values(response.posterior.field, xy, rng)
        self._design = analysis.trend.design(response.adjustments.design(places), self.inputs, xy)

    def of(self, year: Analysis) -> Array:
        """(places, members), for the same analysis at some time."""
        ensemble = year.surfaces["response"].posterior.ensemble
        return year.family.link.response(self._field + self._design @ ensemble.T)


def series_of(analysis: Analysis) -> Series:
    if analysis not in _SERIES:
        assert analysis.observed is not None
        sites = np.unique(analysis.observed.xy, axis=0)
        sites = np.random.default_rng(analysis.seed).permutation(sites)[:_SITES]
        draws, years = _JointDraws(analysis, Places(analysis.frame, sites)), analysis.years
        yearly = [draws.of(analysis.in_year(year)).mean(axis=0) for year in years]
        long_term = [draws.of(analysis.at_time(time)).mean(axis=0) for time in years.values()]
        _SERIES[analysis] = Series(*map(np.array, (list(years.values()), yearly, long_term)))
    return _SERIES[analysis]


def shifts_of(analysis: Analysis) -> Shifts:
    if analysis not in _SHIFTS:
        start, *_, end = analysis.years.values()
        ends = analysis.at_time(start), analysis.at_time(end)
        curves = [usual_draws(year) for year in ends]
        before, after = (turning_points(curve.values, curve.response)[0] for curve in curves)
        has_peak = _has_peak(curves[0].response) | _has_peak(curves[1].response)
        changes = {"optimum": after - before} if has_peak.mean() >= 0.5 else {}
        if analysis.family.link is not IDENTITY:
            draws = _JointDraws(analysis, supported_cells(analysis))
            x = draws.inputs[COVARIATE_SURFACE]
            early, late = (_distribution(x, draws.of(year)) for year in ends)
            changes |= {name: late[name] - early[name] for name in early}
        per_year = {name: change / (end - start) for name, change in changes.items()}
        _SHIFTS[analysis] = Shifts(per_year, *curves)
    return _SHIFTS[analysis]


def _has_peak(curves: Array) -> Array:
    """For each column."""
    return curves.max(axis=0) - curves[[0, -1]].max(axis=0) > _PEAK * np.ptp(curves, axis=0)


def _distribution(x: Array, y: Array) -> dict[str, Array]:
    """The mean and the tails of `x` (places,), under each column of weights `y` (places, draws)."""
    order, shares = np.argsort(x), y / y.sum(axis=0)
    below = shares[order].cumsum(axis=0) - shares[order] / 2
    lower, upper = np.array([np.interp(_EDGES, each, x[order]) for each in below.T]).T
    return {"centre": x @ shares, "lower_edge": lower, "upper_edge": upper}


def shift_table(analysis: Analysis, level: Any = 0.95) -> pd.DataFrame:
    level = check_level(level)
    if not analysis.has_time or analysis.covariate is None:
        lacking = "a covariate" if analysis.has_time else "time= (--time)"
        raise GeogradError(f"A shift is along a covariate, over the years. Fit with {lacking}.")
    if "beta1_t" not in analysis.trend:
        warn(
            "The trend was fitted along the covariate, and not along this predictor, so these "
            "shifts may be too small and too sure. Fit again with the predictor as the covariate."
        )
    draws = shifts_of(analysis).draws
    if "optimum" not in draws:
        note("The curve is highest at an end of the sampled range, so it has no optimum to shift.")
    rows = {"optimum": np.full(3, np.nan)} | {
        n: quantiles(d.copy(), level) for n, d in draws.items()
    }
    table = pd.DataFrame(list(rows.values()), list(rows), ["median", "lower", "upper"])
    table.attrs = {**analysis.attrs, "level": level}
    return table


def main_shift(analysis: Analysis) -> tuple[str, Array] | None:
    """The centre, which is the best known, or else the optimum: its name, median and limits."""
    draws = {} if analysis.covariate is None else shifts_of(analysis).draws
    name = next((name for name in ("centre", "optimum") if name in draws), None)
    return None if name is None else (name, quantiles(draws[name].copy(), 0.95))
