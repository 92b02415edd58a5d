"""The shape of the response's curve, in the terms of a headline.

The field can give the curve of any one landscape a hump by chance. So a turn is claimed only if the
data both show it and favour a curved effect over a straight one.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.derived.curves import CurveDraws, curve_draws, turning_points
from geograd.derived.ground import ground_of
from geograd.families.links import Link
from geograd.fitting.analysis import Analysis
from geograd.inference.posterior import CLEAR_EVIDENCE
from geograd.quantities.summaries import quantiles
from geograd.terms import COVARIATE_SURFACE

Kind = Literal["rises", "falls", "peaks", "dips", "levels_off", "unclear"]

_SURE = 0.9
# A turn counts if the curve comes back by this share of its height on both sides.
_TURN = 0.1
# Without evidence for a curve, a turn is worth a mention only if it comes back this far.
_MARKED = 0.35
# And by this many sds of Z over the ground. A field alone gives that in one landscape in twenty.
_DEEP = 0.85
# A curve has levelled off where all that is left of its change is this share of its height.
_LEVEL = 0.12
# A level part must take up this share of the sampled ground.
_LEVEL_GROUND = 0.25
# The effect differs from place to place if its sd over the ground is this share of its size.
_VARIATION = 0.25
# Two curves disagree if they are this share of their height apart, somewhere with data.
_APART = 0.3


class Turn(NamedTuple):
    """A peak or a dip: the chance that it is clear, its share of the curve's height, and its X."""

    probability: float
    prominence: float
    kind: Kind
    where: tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Shape:
    """What the response does as the covariate rises.

    Attributes
    ----------
    kind, probability
        The shape, and how sure it is. For "unclear", that is of `direction`.
    direction : {"rises", "falls"}
        The overall trend, or that of the part which is not level.
    turn : (median, lower, upper) or None
        The X of the peak or the dip, or where the level part begins.
    level_side : {"above", "below"} or None
        On which side of `turn` the curve is level.
    is_curved : bool
        Whether the data clearly favour a curve, even if a line was fitted.
    effect_range : (low, high) or None
        If the effect clearly differs from place to place: the 5th and 95th percentiles, over the
        ground, of its median on the link scale, with the curve left out.
    curves_disagree : bool
        Whether what one finds at each X differs from the effect of X with the place held fixed.
    apparent : Turn or None
        A marked peak or dip in what one finds at each X, where the data do not clearly favour a
        curved effect. The place, and not X, may be behind it.
    table : pandas.DataFrame
        The curve that all this was read from.
    """

    kind: Kind
    probability: float
    direction: Literal["rises", "falls"]
    turn: tuple[float, float, float] | None
    level_side: Literal["above", "below"] | None
    is_curved: bool
    effect_range: tuple[float, float] | None
    curves_disagree: bool
    apparent: Turn | None
    table: pd.DataFrame


def shape_of(analysis: Analysis) -> Shape:
    assert analysis.response is not None
    posterior, draws, x = analysis.response.posterior, curve_draws(analysis), ground_of(analysis).x
    table = draws.table(0.95, analysis.attrs["covariate_name"])
    is_curved = posterior.evidence.get("f", -np.inf) > CLEAR_EVIDENCE
    turn = max(
        _turn(draws.values, draws.response, "peaks"), _turn(draws.values, -draws.response, "dips")
    )
    is_marked = not is_curved and turn.probability >= _SURE and turn.prominence > _MARKED
    is_marked = is_marked and _depth(draws, x, analysis.family.link, turn) > _DEEP * draws.spread
    rising = float(np.mean(posterior.beta1 > 0))
    direction: Literal["rises", "falls"] = "rises" if rising > 0.5 else "falls"
    sure = max(rising, 1 - rising)
    line = Shape(
        kind=direction if sure >= _SURE else "unclear",
        probability=sure,
        direction=direction,
        turn=None,
        level_side=None,
        is_curved=is_curved,
        effect_range=_effect_range(analysis),
        curves_disagree=_disagree(draws, x, analysis.family.link),
        apparent=turn if is_marked else None,
        table=table,
    )
    if not is_curved:
        return line
    if turn.probability >= _SURE:
        return replace(line, kind=turn.kind, probability=turn.probability, turn=turn.where)
    return _levelled(line, draws, x)


def _interval(values: Array) -> tuple[float, float, float]:
    median, lower, upper = quantiles(values.copy(), 0.95).tolist()
    return median, lower, upper


def _turn(values: Array, curves: Array, kind: Kind) -> Turn:
    """The top of the curves, as a turn of that kind."""
    before = np.arange(len(values))[:, None] <= curves.argmax(axis=0)
    after = np.arange(len(values))[:, None] >= curves.argmax(axis=0)
    higher_foot = np.maximum(
        *(np.where(side, curves, np.inf).min(axis=0) for side in (before, after))
    )
    prominence = (curves.max(axis=0) - higher_foot) / np.maximum(np.ptp(curves, axis=0), 1e-300)
    where = _interval(turning_points(values, curves)[0])
    return Turn(float(np.mean(prominence > _TURN)), float(np.median(prominence)), kind, where)


def _well_sampled(draws: CurveDraws, x: Array) -> Array:
    """The values but for the outermost 2% of the ground each side, where the curve is loose."""
    low, high = np.quantile(x, [0.02, 0.98])
    return (draws.values >= low) & (draws.values <= high)


def _depth(draws: CurveDraws, x: Array, link: Link, turn: Turn) -> float:
    """How far the median curve comes back on both sides of its turn, on the scale of Z."""
    with np.errstate(all="ignore"):
        curve = link.linked(np.median(draws.response[_well_sampled(draws, x)], axis=1))
        if not len(curve):
            return 0.0
        curve = curve if turn.kind == "peaks" else -curve
        top = curve.argmax()
        return float(curve[top] - max(curve[: top + 1].min(), curve[top:].min()))


def _levelled(line: Shape, draws: CurveDraws, x: Array) -> Shape:
    """The shape as "levels_off" if the curve is level at one end, and else as it was."""
    first, last = np.quantile(x, [_LEVEL_GROUND, 1 - _LEVEL_GROUND])
    kept = _well_sampled(draws, x)
    values, curves = draws.values[kept], draws.response[kept]
    if len(values) < 10:
        return line
    change = curves[-1] - curves[0]
    options = []
    for side, order, bound in (("above", -1, last), ("below", 1, first)):
        inwards, along = values[::order], curves[::order]
        spans = np.maximum.accumulate(along) - np.minimum.accumulate(along)
        start = inwards[(spans > _LEVEL * np.ptp(curves, axis=0)).argmax(axis=0)]
        # On a straight line, a part this level would reach only that share of the way.
        far = np.abs(start - inwards[0]) > 2 * _LEVEL * np.ptp(values)
        options.append((float(np.mean(far & (order * (start - bound) > 0))), side, start))
    chance, side, start = max(options, key=lambda option: option[0])
    rising = float(np.mean(change > 0))
    # The curve is already known to be there, so this only chooses the words for it.
    if chance < 0.5 or max(rising, 1 - rising) < _SURE:
        return line
    return replace(
        line,
        kind="levels_off",
        probability=chance,
        direction="rises" if rising > 0.5 else "falls",
        turn=_interval(start),
        level_side="above" if side == "above" else "below",
    )


def _effect_range(analysis: Analysis) -> tuple[float, float] | None:
    assert analysis.response is not None
    posterior, trend, ground = analysis.response.posterior, analysis.trend, ground_of(analysis)
    varying = [
        term
        for term in trend.terms
        if term.varies_with_place and posterior.evidence.get(term.name, np.inf) > CLEAR_EVIDENCE
    ]
    if not varying:
        return None
    typical = posterior.ensemble.mean(axis=0)
    local = sum(t.effects(ground.x, ground.xy) @ typical[trend.span(t.name)] for t in varying)
    whole = trend.effects(COVARIATE_SURFACE, ground.x, ground.xy) @ typical
    if np.std(local) < _VARIATION * np.abs(whole).mean():
        return None
    low, high = np.quantile(local + posterior.beta1.mean(), [0.05, 0.95]).tolist()
    return low, high


def _disagree(draws: CurveDraws, x: Array, link: Link) -> bool:
    """By shape, not by level: through a link, the mean of Y is not Y at the mean."""
    kept = _well_sampled(draws, x)
    if kept.sum() < 2:
        return False
    first, second = (np.median(curves[kept], axis=1) for curves in (draws.response, draws.partial))
    with np.errstate(all="ignore"):
        shift = link.linked(first.mean()) - link.linked(second.mean())
        second = link.response(link.linked(second) + shift)
    height = max(np.ptp(first), np.ptp(second))
    # Where both are nearly level, their shapes are noise.
    if not height > 4 * np.median(draws.response[kept].std(axis=1)):
        return False
    return bool(np.ptp(first - second) > 2 * _APART * height)
