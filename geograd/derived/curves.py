"""The response against the covariate, over the study area: its curve and its optimum."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.derived.raw import holds_counts
from geograd.derived.sampled import SampledPlaces, sampled_draws, sampled_places
from geograd.derived.smoother import Smoother
from geograd.families.links import IDENTITY, Link
from geograd.fitting.analysis import Analysis
from geograd.quantities.summaries import check_level, quantiles
from geograd.terms import COVARIATE_SURFACE

STEPS = 101
"""How many values of X a curve has by default."""
_MOST_VALUES = 100_000


class CurveDraws(NamedTuple):
    """Draws (values, members) of the two curves and of the second's slope."""

    values: Array
    response: Array
    partial: Array
    effect: Array

    def table(self, level: float, name: str) -> pd.DataFrame:
        columns = {
            quantity + suffix: row
            for quantity in ("response", "partial", "effect")
            for suffix, row in zip(
                ("", "_lower", "_upper"),
                quantiles(getattr(self, quantity).copy(), level),
                strict=True,
            )
        }
        return pd.DataFrame(columns, pd.Index(self.values.copy(), name=name))


_USUAL: WeakKeyDictionary[Analysis, CurveDraws] = WeakKeyDictionary()


def curve(
    analysis: Analysis, values: Any = None, link: bool = False, level: Any = 0.95
) -> pd.DataFrame:
    level, values = check_level(level), None if values is None else _checked(values)
    _require_covariate(analysis)
    values = np.linspace(*sampled_places(analysis).limits, STEPS) if values is None else values
    table = curve_draws(analysis, values, link).table(level, analysis.attrs["covariate_name"])
    table.attrs = {**analysis.attrs, "link": int(link), "level": level}
    return table


def optimum(analysis: Analysis, level: Any = 0.95) -> pd.Series:
    level = check_level(level)
    draws = usual_draws(analysis)
    highest, inside = turning_points(draws.values, draws.response)
    median, lower, upper = quantiles(highest, level)
    summary = {"lower": lower, "median": median, "upper": upper, "p_inside": inside.mean()}
    return pd.Series(summary, name=analysis.attrs["covariate_name"])


def turning_points(values: Array, curves: Array) -> tuple[Array, Array]:
    """Where each column is highest, between `values`, and if that is not an end."""
    top, each = curves.argmax(axis=0), np.arange(curves.shape[1])
    inside = (top > 0) & (top < len(values) - 1)
    before, at, after = (curves[top.clip(1, len(values) - 2) + step, each] for step in (-1, 0, 1))
    # The top of the parabola through three neighbours.
    shift = (after - before) / np.maximum(2 * (2 * at - before - after), 1e-300)
    return np.interp(top + np.where(inside, shift, 0), np.arange(len(values)), values), inside


def usual_draws(analysis: Analysis) -> CurveDraws:
    """What the sentences, the figure and the optimum read. Its values crowd where the data do."""
    _require_covariate(analysis)
    if analysis not in _USUAL:
        _USUAL[analysis] = curve_draws(analysis, Smoother(sampled_places(analysis).x).spaced(STEPS))
    return _USUAL[analysis]


def curve_draws(analysis: Analysis, values: Array, linked: bool = False) -> CurveDraws:
    assert analysis.response is not None
    surface, level = sampled_draws(analysis)
    sampled, link = sampled_places(analysis), IDENTITY if linked else analysis.family.link
    trend, ensemble = analysis.trend, analysis.response.posterior.ensemble
    z, slope = np.tile(level, (len(values), 1)), np.zeros((len(values), len(ensemble)))
    nowhere = np.zeros((len(values), 2))
    for term in (term for term in trend.terms_on(COVARIATE_SURFACE) if not term.varies_with_place):
        coefficients = ensemble[:, trend.span(term.name)].T
        z += term.columns(values, nowhere) @ coefficients
        slope += term.effects(values, nowhere) @ coefficients
    with np.errstate(over="ignore", invalid="ignore"):
        partial, effect = link.response(z), link.derivative(z) * slope
    response = _smoothed(sampled, surface, _site_weights(analysis, len(ensemble)), link, values)
    if analysis.family.link is IDENTITY:
        response = response.clip(*_limits(analysis))
        # This curve goes on beyond the data, where only a count is sure to stay above 0.
        if holds_counts(analysis):
            partial, effect = partial.clip(0), np.where(partial > 0, effect, 0)
    return CurveDraws(values, response, partial, effect)


def _require_covariate(analysis: Analysis) -> None:
    if analysis.covariate is None or analysis.response is None:
        raise GeogradError("A curve is of the response against a covariate. Fit with one.")


def _checked(values: Any) -> Array:
    try:
        numbers = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim > 1 or not 0 < len(numbers) <= _MOST_VALUES or not np.isfinite(numbers).all():
        raise GeogradError(
            f"values must be a list of 1 to {_MOST_VALUES:,} finite values of the covariate. "
            "Leave it out for the sampled range."
        )
    return numbers


def _limits(analysis: Analysis) -> tuple[float, float]:
    """Those that the data keep to, as amounts and shares do, though a normal surface need not."""
    assert analysis.observed is not None and analysis.observed.values is not None
    low, high = analysis.observed.values.min(), analysis.observed.values.max()
    return (-np.inf, np.inf) if low < 0 else (0.0, 1.0 if high <= 1 else np.inf)


def _site_weights(analysis: Analysis, members: int) -> Array:
    """(places, members): a Bayesian bootstrap, since other sites might have been sampled.

    Each member gives each site an exponential weight, which all the rows at that site share. A
    pattern's cells are the study area itself, and not a sample of it. One column of 1s then serves.
    """
    xy = sampled_places(analysis).xy
    if analysis.family.is_pattern:
        return np.ones((len(xy), 1))
    sites, site = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)
    # A stream of its own, so that the weights are independent of the draws of the field.
    (rng,) = np.random.default_rng(analysis.attrs["seed"]).spawn(1)
    return rng.standard_exponential((len(sites), members))[site]


def _smoothed(sampled: SampledPlaces, z: Array, weights: Array, link: Link, values: Array) -> Array:
    """The smooth of Y on X in each member, and NaN outside the range of X."""
    low, high = sampled.limits
    # A raster's cell differs a little from the surface at a site in it. Such a value is inside.
    slack = 0.01 * (high - low)
    inside = np.flatnonzero((values >= low - slack) & (values <= high + slack))
    y, smooth = link.response(z), np.full((len(values), z.shape[1]), np.nan)
    smoother = Smoother(sampled.x)
    for rows in np.array_split(inside, 1 + len(inside) // 500):
        smooth[rows] = smoother(values[rows], y, weights, link)
    return smooth
