"""What the response does as the covariate rises, in the words that open a report."""

import math

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.derived.shape import Shape
from geograd.families.links import IDENTITY, LOG
from geograd.fitting.analysis import Analysis
from geograd.plots.labels import Attrs, family_of, number, round_number, surface_name
from geograd.plots.units import surface_unit

# From this chance upwards a sign is called probable, and it is clear once its 95% interval is.
_PROBABLE = 0.9
# The ends of a curve are read this many of its 100 steps inwards, where it is less loose. They
# differ plainly if their difference is this share of the curve's height, and the gap between their
# intervals this share of that.
_END, _PLAIN = 5, 0.5
# Enough digits to write a value that is rounded already.
_EXACT = 9


def lacks_its_curve(analysis: Analysis, shape: Shape, check_found_one: bool) -> bool:
    """Whether the data show a curve that the fit has no term for."""
    has_curve = analysis.attrs.get("effect_form") in ("curved", "both")
    return not has_curve and (shape.is_curved or check_found_one)


def relationship(
    analysis: Analysis, shape: Shape, beta1: pd.Series, attrs: Attrs, check_found_curve: bool
) -> list[str]:
    """The headline, then its size. `beta1` is that parameter's row of the summary."""
    y, x = surface_name("response", attrs), surface_name("covariate", attrs)
    if lacks_its_curve(analysis, shape, check_found_curve):
        remedy = "both" if analysis.attrs.get("effect_form") == "varying" else "curved"
        warning = (
            f"The effect of {x} on {y} was fitted as a straight line, but the data show a curve, "
            f'so its slope misleads: fit again with effect="{remedy}".'
        )
        return [warning, _ends(shape, attrs)]
    if beta1["lower"] == beta1["upper"]:
        return [f"The effect of {x} was fixed beforehand, not estimated.", _size(beta1, attrs)]
    varies = [] if shape.effect_range is None else _variation(shape.effect_range, attrs)
    if shape.turn is not None:
        sentences = [_turn(shape, attrs), _ends(shape, attrs), *varies]
    else:
        apparent = [_apparent(shape, attrs)] if shape.apparent else _contrast(shape, beta1, attrs)
        trend = _trend(shape, beta1, attrs, qualified=bool(varies or apparent))
        ends = [_ends(shape, attrs)] * bool(shape.is_curved or shape.curves_disagree or apparent)
        sentences = [*varies[:1], *apparent, *varies[1:], *trend, _size(beta1, attrs), *ends]
    if shape.curves_disagree:
        sentences.append(
            f"What one finds at each {x} disagrees with the effect of {x} alone, because {x} and "
            "position go together here."
        )
    return sentences


def place_text(where: tuple[float, float, float], attrs: Attrs) -> str:
    """A value of the covariate and its interval, to the digits that the interval can bear."""
    _, lower, upper = place_texts(where)
    return f"{near_text(where, attrs)} (95% interval {lower} to {upper})"


def near_text(where: tuple[float, float, float], attrs: Attrs) -> str:
    """The median alone, with its unit."""
    return f"{place_texts(where)[0]} {surface_unit('covariate', attrs).text}".strip()


def place_texts(where: tuple[float, ...]) -> list[str]:
    """A median and its limits, to a power of ten that fits four times into the interval."""
    width = where[2] - where[1] or abs(where[0]) / 10
    return [number(_to_step(value, width / 4), _EXACT) for value in where]


def _to_step(value: float, most: float) -> float:
    """Rounded to the largest power of ten that is at most `most`."""
    return round(value, -math.floor(math.log10(most or 1)))


def _turn(shape: Shape, attrs: Attrs) -> str:
    assert shape.turn is not None
    y, x = surface_name("response", attrs), surface_name("covariate", attrs)
    place = place_text(shape.turn, attrs)
    if shape.level_side == "above":
        return f"Overall, {y} {shape.direction} as {x} increases, then levels off above {place}."
    if shape.level_side == "below":
        return (
            f"Overall, {y} levels off where {x} is below {place}; above that it "
            f"{shape.direction} as {x} increases."
        )
    sides = "lower" if shape.kind == "peaks" else "higher"
    return (
        f"Overall, {y} {shape.kind} where {x} is near {place}, and is {sides} on either side "
        f"({_chance(shape.probability)} sure)."
    )


def _apparent(shape: Shape, attrs: Attrs) -> str:
    assert shape.apparent is not None
    y, x = surface_name("response", attrs), surface_name("covariate", attrs)
    place = place_text(shape.apparent.where, attrs)
    extreme = "highest" if shape.apparent.kind == "peaks" else "lowest"
    return (
        f"Over this ground, {y} is {extreme} where {x} is near {place}, but the place rather than "
        f"{x} may be the cause."
    )


def _contrast(shape: Shape, beta1: pd.Series, attrs: Attrs) -> list[str]:
    """What a plot of the data plainly shows, if the average effect does not clearly show it too."""
    low, high = (shape.table.iloc[row] for row in (_END, -1 - _END))
    rises = high["response"] > low["response"]
    lesser, greater = (low, high) if rises else (high, low)
    change = greater["response"] - lesser["response"]
    is_plain = greater["response_lower"] - lesser["response_upper"] > _PLAIN * change
    if not is_plain or change < _PLAIN * np.ptp(shape.table["response"]):
        return []
    agrees = shape.kind == ("rises" if rises else "falls")
    if agrees and _is_clear(beta1):
        return []
    y, x = surface_name("response", attrs), surface_name("covariate", attrs)
    but = f"there is no clear effect of {x} itself"
    if agrees:
        but = f"an effect of {x} itself is only probable"
    elif shape.kind != "unclear":
        but = "between nearby places it goes the other way"
    return [
        f"Over this ground, {y} is {'higher' if rises else 'lower'} where {x} is high, but {but}: "
        "the place may be the cause."
    ]


def _ends(shape: Shape, attrs: Attrs) -> str:
    """The curve in a few values: at its two ends, and at its turn."""
    curve, where = shape.table["response"].dropna(), [0, -1]
    turn = shape.turn or (None if shape.apparent is None else shape.apparent.where)
    if turn is not None:
        where.insert(1, int(np.abs(curve.index.to_numpy(float) - turn[0]).argmin()))
    y_unit, x_unit = surface_unit("response", attrs), surface_unit("covariate", attrs)
    heights = curve.iloc[where].to_numpy() * y_unit.factor
    # The precision is that of the curve's height, so a tail near 0 gets no digits of its own.
    precision = np.ptp(curve) * y_unit.factor / 20
    texts = [number(_to_step(height, precision), _EXACT) for height in heights]
    if family_of(attrs).link is LOG:
        least = number(10 ** math.floor(math.log10(precision or 1)))
        texts = [f"under {least}" if text == "0" else text for text in texts]
    if family_of(attrs).link not in (IDENTITY, LOG):
        texts = [f"{height:.0%}" for height in heights]
    elif not y_unit.text.startswith("count") or " per " in y_unit.text:
        texts[0] = f"{texts[0]} {y_unit.text}".strip()
    places = [
        x_unit.amount(_to_step(x, np.ptp(curve.index) / 20), _EXACT) for x in curve.index[[0, -1]]
    ]
    middle = "" if turn is None else f", {texts[1]} near {near_text(turn, attrs)},"
    y, x = surface_name("response", attrs), surface_name("covariate", attrs)
    return (
        f"Over the sampled ground, {y} is {texts[0]} at the lowest {x} ({places[0]}){middle} "
        f"and {texts[-1]} at the highest ({places[-1]})."
    )


def _trend(shape: Shape, beta1: pd.Series, attrs: Attrs, qualified: bool) -> list[str]:
    """The sign of the average effect. It is `qualified` if it is not the headline."""
    y, x = surface_name("response", attrs), surface_name("covariate", attrs)
    opening = "On average, between nearby places" if qualified else "Overall"
    trend, sure = f"{shape.direction} as {x} increases", _chance(shape.probability)
    if _is_clear(beta1):
        return [f"{opening}, {y} {trend} ({sure} sure){', along a curve' * shape.is_curved}."]
    if shape.is_curved:
        return [f"The effect of {x} on {y} is curved, with no clear overall direction."]
    if shape.probability >= _PROBABLE:
        absent = f"{x} has no effect" if qualified else "there is no relationship"
        doubt = f"but the data do not rule out that {absent}"
        return [f"{opening}, {y} probably {trend} ({sure} sure), {doubt}."]
    either = f"allow either sign: it is only {sure} sure that {y} {trend}."
    if qualified:
        return [f"For the average effect, the data {either}"]
    return [f"There is no clear overall relationship between {y} and {x}.", f"The data {either}"]


def _is_clear(beta1: pd.Series) -> bool:
    return bool(beta1["lower"] > 0 or beta1["upper"] < 0)


def _chance(probability: float) -> str:
    """Rounded down, so that a chance never seems to reach a threshold that it misses."""
    return "over 99%" if probability > 0.99 else f"{math.floor(100 * probability + 1e-9)}%"


def _variation(effects: tuple[float, float], attrs: Attrs) -> list[str]:
    y, x = surface_name("response", attrs), surface_name("covariate", attrs)
    rise, action, (low, high) = _changes(np.array(effects), attrs)
    return [
        f"The effect of {x} on {y} differs from place to place.",
        f"On nine tenths of the ground, {rise} {action.format(f'between {low} and {high}')}.",
    ]


def _size(beta1: pd.Series, attrs: Attrs) -> str:
    effects = beta1[["median", "lower", "upper"]].to_numpy(float)
    rise, action, (middle, low, high) = _changes(effects, attrs)
    interval = "" if effects[1] == effects[2] else f" (95% interval {low} to {high})"
    average = " on average" * (attrs.get("effect_form", "linear") != "linear")
    return f"Other things being equal, {rise} {action.format(middle)}{average}{interval}."


def _changes(effects: Array, attrs: Attrs) -> tuple[str, str, list[str]]:
    """Effects on the link scale, for a round step of the covariate and on the response's scale.

    Returns the step in words, what it does with ``{}`` for the amount, and each amount.
    """
    spread = float(attrs.get("covariate_sd", 1))
    step = round_number(spread) if spread > 0 else 1.0
    x, changes = surface_name("covariate", attrs), step * effects
    rise = f"a rise of {surface_unit('covariate', attrs).amount(step)} in {x}"
    y, unit = (
        text.replace("{", "{{").replace("}", "}}")
        for text in (surface_name("response", attrs), surface_unit("response", attrs).text)
    )
    link = family_of(attrs).link
    if link is IDENTITY:
        amounts = [f"{'+' * int(change > 0)}{number(change)}" for change in changes]
        return rise, f"goes with a change of {f'{{}} {unit}'.strip()} in {y}", amounts
    if link is LOG:
        # A factor close to 1 needs another digit; past 700, exp overflows.
        digits = 3 if np.abs(changes).max() > 0.05 else 4
        factors = np.exp(np.minimum(changes, 700))
        return rise, f"multiplies {y} by {{}}", [number(factor, digits) for factor in factors]
    start, *chances = (f"{chance:.0%}" for chance in link.response(np.r_[0, changes]))
    return rise, f"would take {y} from {start} to {{}}", chances
