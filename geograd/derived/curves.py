"""The response against the covariate, over the whole ground: its curve and its optimum."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import special

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.derived.ground import SampledGround, ground_draws, ground_of
from geograd.families.links import IDENTITY, Link
from geograd.fitting.analysis import Analysis
from geograd.quantities.summaries import check_level, quantiles

STEPS = 101
"""How many values of X a curve has by default."""
# As the sd of Gaussian weights, in sds of X. It flattens a peak one sd wide by 3%.
_BANDWIDTH = 0.25
# The weights widen, at most this many times, where they would hold fewer places than this.
_WIDEST, _FEWEST = 4.0, 10.0
# Or under this share of them: cells side by side say little more than one does.
_LEAST_SHARE = 0.005
_MOST_VALUES = 100_000


class CurveDraws(NamedTuple):
    """Draws (values, members) of the two curves and of the second's slope.

    `spread` is the sd of Z from place to place over the ground.
    """

    values: Array
    response: Array
    partial: Array
    effect: Array
    spread: float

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
    table = curve_draws(analysis, values, link).table(level, analysis.attrs["covariate_name"])
    table.attrs = {**analysis.attrs, "link": int(link), "level": level}
    return table


def optimum(analysis: Analysis, level: Any = 0.95) -> pd.Series:
    level = check_level(level)
    draws = curve_draws(analysis)
    highest, inside = turning_points(draws.values, draws.response)
    median, lower, upper = quantiles(highest, level)
    summary = {"lower": lower, "median": median, "upper": upper, "p_inside": inside.mean()}
    return pd.Series(summary, name=analysis.attrs["covariate_name"])


def turning_points(values: Array, curves: Array) -> tuple[Array, Array]:
    """Where each column is highest, between evenly spaced `values`, and if that is not an end."""
    top, each = curves.argmax(axis=0), np.arange(curves.shape[1])
    inside = (top > 0) & (top < len(values) - 1)
    before, at, after = (curves[top.clip(1, len(values) - 2) + step, each] for step in (-1, 0, 1))
    # The top of the parabola through three neighbours.
    shift = (after - before) / np.maximum(2 * (2 * at - before - after), 1e-300)
    return values[top] + np.where(inside, shift, 0) * (values[1] - values[0]), inside


def curve_draws(
    analysis: Analysis, values: Array | None = None, linked: bool = False
) -> CurveDraws:
    if analysis.covariate is None or analysis.response is None:
        raise GeogradError("A curve is of the response against a covariate. Fit with one.")
    if values is None and not linked:
        # The headline, the figure and the optimum all read this one.
        if analysis not in _USUAL:
            _USUAL[analysis] = curve_draws(
                analysis, np.linspace(*ground_of(analysis).limits, STEPS)
            )
        return _USUAL[analysis]
    surface, level = ground_draws(analysis)
    ground, link = ground_of(analysis), IDENTITY if linked else analysis.family.link
    values = np.linspace(*ground.limits, STEPS) if values is None else values
    trend, ensemble = analysis.trend, analysis.response.posterior.ensemble
    z, slope = np.tile(level, (len(values), 1)), np.zeros((len(values), len(ensemble)))
    nowhere = np.zeros((len(values), 2))
    for term in (term for term in trend.terms if not term.varies_with_place):
        coefficients = ensemble[:, trend.span(term.name)].T
        z += term.columns(values, nowhere) @ coefficients
        slope += term.effects(values, nowhere) @ coefficients
    with np.errstate(over="ignore", invalid="ignore"):
        partial, effect = link.response(z), link.derivative(z) * slope
    response, spread = _smoothed(ground, surface, link, values), surface.mean(axis=1).std()
    return CurveDraws(values, response, partial, effect, float(spread))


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


def _smoothed(ground: SampledGround, z: Array, link: Link, values: Array) -> Array:
    """The local-linear smooth of Y on X in each member, and NaN outside the range of X."""
    low, high = ground.limits
    # A raster's cell differs a little from the surface at a site in it. Such a value is inside.
    slack = 0.01 * (high - low)
    inside = np.flatnonzero((values >= low - slack) & (values <= high + slack))
    y, smooth = link.response(z), np.full((len(values), z.shape[1]), np.nan)
    for rows in np.array_split(inside, 1 + len(inside) // 500):
        smooth[rows] = _local_linear(ground.x, values[rows]) @ y
    # A line through a skewed cloud can end below 0, or above a probability of 1.
    return smooth.clip(*link.response(np.array([-np.inf, np.inf])))


def _local_linear(x: Array, values: Array) -> Array:
    """The weights (values, places) that give the height of a line fitted round each value.

    A local line has less bias at the ends of the data than a local mean, as statsmodels' manual
    says of its `KernelReg`.
    """
    offsets = (x - values[:, None]) / (_BANDWIDTH * x.std())
    held = np.exp(-(offsets**2) / 2).sum(axis=1, keepdims=True)
    fewest = max(_FEWEST, _LEAST_SHARE * len(x))
    widening = (1 + (fewest / (held + fewest / _WIDEST)) ** 4) ** 0.25
    weights = special.softmax(-((offsets / widening) ** 2) / 2, axis=1)
    centre = (weights * offsets).sum(axis=1, keepdims=True)
    spread = (weights * (offsets - centre) ** 2).sum(axis=1, keepdims=True)
    # Where all the weight is on one value of X, the line is level.
    return weights * (1 - centre * (offsets - centre) / (spread + 1e-6))
