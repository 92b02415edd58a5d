"""The units in which values are shown. Files keep the units in which they were computed."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from geograd.derived.groups import Fitted, members
from geograd.fitting.analysis import Analysis
from geograd.mapping.labels import described
from geograd.plots.labels import QUANTITIES, Attrs, family_of, number, unit_text

DENSITY = "points per m²"
_SQUARE_METRES = {"m²": 1.0, "ha": 1e4, "km²": 1e6}
_USUAL: dict[str, Any] = {"distance_unit": "m", "direction": "uphill"}
_SPELLINGS = {"m2": "m²", "hectare": "ha", "km2": "km²"}


@dataclass(frozen=True)
class Unit:
    """A stored value times `factor` is in the unit called `text`."""

    text: str
    factor: float = 1.0

    def amount(self, value: float, digits: int = 3) -> str:
        """A stored value, written in this unit."""
        return f"{number(value * self.factor, digits)} {self.text}".strip()


def is_density(attrs: Attrs) -> bool:
    """Whether the response is stored per square metre."""
    return str(attrs.get("response_units", "")).startswith(DENSITY)


def mean_density(analysis: Analysis) -> float:
    """A pattern's points per square unit of distance, over its window."""
    window = analysis.window
    assert window is not None
    scale = analysis.frame.area_scale(np.array(window.centroid.coords))
    return float(analysis.attrs["points"] / (window.area * scale[0]))


def with_area_unit(attrs: Attrs, fit: Fitted | None, typical: float = np.nan) -> dict[str, Any]:
    """The attributes, with ``shown_area``: the least area that holds a point or more.

    `typical` is a density from the maps. Without one, the fit's mean density is used.
    """
    if not is_density(attrs):
        return dict(attrs)
    if not typical > 0 and fit is not None:
        typical = float(np.median([mean_density(one) for one in members(fit).values()]))
    if not typical > 0:
        return {**attrs, "shown_area": "ha"}
    fitting = (name for name, area in _SQUARE_METRES.items() if typical * area >= 1)
    return {**attrs, "shown_area": next(fitting, "km²")}


def surface_unit(surface: str, attrs: Attrs) -> Unit:
    """The unit of the response or the covariate. Its text is empty if none is known."""
    stored, shown = (unit_text(attrs.get(f"{key}{surface}_units")) for key in ("", "shown_"))
    if surface == "covariate" or not is_density(attrs):
        return Unit(shown or stored)
    # For a density the user names what is counted, and may name the area too: "trees/ha".
    noun, *per = re.split(r"\s*/\s*|\s+per\s+", shown, maxsplit=1)
    asked = _SPELLINGS.get(per[0], per[0]) if per else ""
    area = asked if asked in _SQUARE_METRES else attrs.get("shown_area", "m²")
    text = f"{noun or 'points'} per {area}{stored.removeprefix(DENSITY)}"
    return Unit(text, _SQUARE_METRES[area])


def map_unit(name: str, stored: str, attrs: Attrs) -> Unit:
    """The unit in which to show a map whose values are in `stored`."""
    # A map that the user made, or converted, is shown as it is labelled.
    if name not in QUANTITIES or _described_unit(name, attrs) != stored:
        return Unit(stored)
    response = surface_unit("response", attrs)
    if attrs.get("link") and is_density(attrs):
        response = Unit(attrs["response_units"])  # A logarithm is not rescaled by a factor.
    shown = {
        **attrs,
        "response_units": response.text,
        "covariate_units": surface_unit("covariate", attrs).text,
    }
    for key in ("response_name", "covariate_name"):
        shown[key] = attrs.get(f"shown_{key}") or attrs.get(key, "")
    if name in ("sensitivity", "effect", "vertical_velocity") and not shown["covariate_units"]:
        shown["covariate_units"] = f"unit of {shown['covariate_name']}"
    text = _described_unit(name, shown)
    return Unit(text, response.factor if stored.startswith(DENSITY) else 1.0)


def _described_unit(name: str, attrs: Attrs) -> str:
    return unit_text(described(name, {**_USUAL, **attrs}, family_of(attrs).link)["units"])


def gradient_unit(surface: str, attrs: Attrs) -> Unit:
    """The unit in which to show a surface's change with distance."""
    name = f"{surface}_slope"
    return map_unit(name, _described_unit(name, attrs), attrs)


def area_unit(largest: float, attrs: Attrs) -> Unit:
    """The unit for a column of ground areas."""
    if attrs.get("distance_unit", "m") != "m":
        return Unit("square map units")
    # Hectares up to a thousand of them, which is still short to write.
    name = "km²" if largest > 1000 * _SQUARE_METRES["ha"] else "ha"
    return Unit(name, 1 / _SQUARE_METRES[name])
