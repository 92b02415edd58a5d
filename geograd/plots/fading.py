"""How far a signed map's colour is faded where its sign is uncertain.

The sensitivity is a ratio to the covariate's slope, so its largest medians lie on flat ground,
where it is least known. Unfaded, they would take the strongest colours and set the limits.
"""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.quantities.definitions import variables

SIGN_PROBABILITY = {
    "sensitivity": "p_positive",
    "effect": "p_effect_positive",
    "trend": "p_trend_positive",
}
"""The maps that are faded, each with the map of the probability that it is above 0."""

DIVISORS = {
    "velocity": ("response_dx", "response_dy"),
    "velocity_bearing": ("response_dx", "response_dy"),
    "vertical_velocity": ("effect",),
}
"""A velocity is faded where what it is divided by is uncertain: the gradient, or the effect."""

CLEAR = 0.975
"""The probability of a sign at which a 95% interval just excludes 0."""

STRENGTHS = {0.5: 0.1, 0.8: 0.15, 0.9: 0.35, CLEAR: 1.0}
"""The share of a colour that is kept, by the probability of the sign, and linear in between.

It falls steeply, since an uncertain value often lies beyond the limits and so has the strongest
colour to begin with. A tenth always stays, so that a map with no clear sign is pale but not blank.
"""

IN_LEGEND = 0.9
"""The probability at which a legend shows the faded colours, beside the full ones."""

# Where the sign is clear on less of a map than this, that much of it sets the colour limits.
_LEAST_SHARE = 0.05


def fading_inputs(name: str, held: Collection[str]) -> list[str]:
    """The variables from which `sign_certainty` is worked out; none if the map is not faded."""
    if name == "vertical_velocity":
        return fading_inputs("effect", held)
    if name in DIVISORS:
        names = [variable for divisor in DIVISORS[name] for variable in variables(divisor)]
        return names if all(n in held for n in names) else []
    if name not in SIGN_PROBABILITY:
        return []
    choices = ([SIGN_PROBABILITY[name]], list(variables(name)))
    return next((names for names in choices if all(n in held for n in names)), [])


def sign_certainty(name: str, maps: Mapping[str, Array], level: float) -> Array | None:
    """The probability of the likelier sign, from 0.5 to 1, or `None` if the map is not faded.

    Without the map of the probability, the posterior on the side of the median that faces 0 is
    taken as normal: ``Phi(z |median| / |median - limit|)``, where z belongs to `level`. That is
    exact where the limit is 0. For a gradient, the two scores are added as squares.
    """
    inputs = [maps[variable] for variable in fading_inputs(name, maps)]
    if len(inputs) < 2:
        return np.maximum(inputs[0], 1 - inputs[0]) if inputs else None
    median, lower, upper = (np.array(inputs[start::3]) for start in range(3))
    width = np.maximum(np.where(median > 0, median - lower, upper - median), 1e-38)
    with np.errstate(over="ignore", invalid="ignore"):
        scores = float(special.ndtri((1 + level) / 2)) * np.abs(median) / width
        return special.ndtr(np.hypot.reduce(scores, axis=0))


def faded_by(name: str) -> str:
    """What must be sure for a map to keep its colour."""
    if name not in DIVISORS:
        return "the sign"
    return "the effect's sign" if name == "vertical_velocity" else "the gradient's direction"


def colour_strength(certainty: Array) -> Array:
    """The share of its colour that each cell keeps."""
    return np.interp(np.nan_to_num(certainty), list(STRENGTHS), list(STRENGTHS.values()))


def clearest(certainty: Array) -> Array:
    """The cells whose sign is clear or, if those are few, the surest twentieth."""
    known = certainty[np.isfinite(certainty)]
    return certainty >= (min(CLEAR, np.quantile(known, 1 - _LEAST_SHARE)) if known.size else CLEAR)
