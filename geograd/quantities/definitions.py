"""The quantities of a map, as functions of joint draws of the surfaces."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.families.links import IDENTITY, Link
from geograd.quantities.chain_rule import ModelDraws, SurfaceDraws

SURFACES = ("response", "covariate")
PARTS = ("", "_dx", "_dy", "_slope", "_bearing")
RESPONSE = tuple("response" + part for part in PARTS)
COVARIATE = tuple("covariate" + part for part in PARTS)
RELATION = ("sensitivity", "discrepancy", "p_positive")
EFFECT = ("effect", "p_effect_positive")
SUPPORT = "support"
QUANTITIES = (*RESPONSE, *COVARIATE, *RELATION, *EFFECT, SUPPORT)
WITHOUT_COVARIATE = (*RESPONSE, SUPPORT)
CHANGE = ("trend", "p_trend_positive", "velocity", "velocity_bearing", "vertical_velocity")
"""Those of a fit with time. The last needs a covariate too."""
CURVATURE = ("response_curvature", "covariate_curvature")
"""These are given only on request, and only at a scale."""
PROBABILITIES = ("p_positive", "p_effect_positive", "p_trend_positive")
UNDRAWN = (*PROBABILITIES, SUPPORT)
"""Quantities that have no draws, and so no interval."""


def of_fit(has_covariate: bool, has_time: bool) -> tuple[str, ...]:
    """The quantities that are mapped by default."""
    if has_covariate:
        return QUANTITIES + CHANGE * has_time
    return WITHOUT_COVARIATE + CHANGE[:-1] * has_time


def chosen(names: str | Iterable[str] | None, available: tuple[str, ...]) -> tuple[str, ...]:
    """The quantities asked for, without repeats: by default all that are available."""
    if names is None:
        return available
    wanted = tuple(dict.fromkeys([names] if isinstance(names, str) else names))
    for name in wanted:
        # A curvature is available wherever its surface is.
        surface = name.removesuffix("_curvature") if name in CURVATURE else name
        if surface not in available:
            missing = "covariate" if "response" in available else "fit"
            if surface in CHANGE and "trend" not in available:
                missing = "fit with time= (--time)"
            fault = f"needs a {missing}" if surface in QUANTITIES + CHANGE else "is not a quantity"
            raise GeogradError(f"{name!r} {fault}. Choose from {', '.join(available)}.")
    if not wanted:
        raise GeogradError(f"No quantity was named. Choose from {', '.join(available)}.")
    return wanted


def variables(name: str) -> tuple[str, ...]:
    """A quantity and its companions."""
    return (name,) if name in UNDRAWN else (name, f"{name}_lower", f"{name}_upper")


class Draws:
    """Every quantity of the same draws. `direction` is a unit vector, or `None` for uphill."""

    def __init__(
        self, model: ModelDraws, link: Link = IDENTITY, direction: Array | None = None
    ) -> None:
        self.model, self._link, self._direction = model, link, direction
        self._surfaces = {
            name: SurfaceDraws(model.surfaces[name], link if name == "response" else IDENTITY)
            for name in SURFACES
            if name in model.surfaces
        }

    def surface(self, name: str) -> tuple[SurfaceDraws, str]:
        """The surface that a quantity is a part of, and which part."""
        if name == "velocity_bearing":  # A contour moves down the gradient where Z is rising.
            y = self._surfaces["response"]
            return SurfaceDraws(-self.rate * np.array([y.z, y.east, y.north])), "_bearing"
        head, mark, tail = name.partition("_")
        return self._surfaces[head], mark + tail

    def stacked(self) -> Array:
        """All that the quantities are functions of: (parts, places, draws)."""
        rows = [row for surface in self._surfaces.values() for row in surface.rows]
        rows += [self.effect] if "covariate" in self.model.effects else []
        return np.array([*rows, self.rate] if self.model.rates else rows)

    def with_parts(self, parts: Array) -> "Draws":
        """The quantities of other draws, laid out as by `stacked`."""
        ends = np.cumsum([len(surface.rows) for surface in self._surfaces.values()])
        *surfaces, rest = np.split(parts, ends)
        effects = {"covariate": rest[0]} if "covariate" in self.model.effects else {}
        rates = {"response": rest[-1]} if self.model.rates else {}
        model = ModelDraws(dict(zip(self._surfaces, surfaces, strict=True)), effects, rates)
        return Draws(model, self._link, self._direction)

    @cached_property
    def _pair(self) -> tuple[SurfaceDraws, SurfaceDraws]:
        return self._surfaces["response"], self._surfaces["covariate"]

    @cached_property
    def _inner_product(self) -> Array:
        y, x = self._pair
        return y.east * x.east + y.north * x.north

    @cached_property
    def ratio(self) -> Array:
        """The sensitivity of Z: its slope over that of X, both along the direction."""
        y, x = self._pair
        if self._direction is None:
            return self._inner_product / x.squared_slope
        east, north = self._direction.tolist()
        return (east * y.east + north * y.north) / (east * x.east + north * x.north)

    @property
    def effect(self) -> Array:
        """dZ/dX at a fixed place."""
        return np.broadcast_to(self.model.effects["covariate"], self._pair[0].z.shape)

    @property
    def rate(self) -> Array:
        """dZ/dt."""
        return np.broadcast_to(self.model.rates["response"], self._surfaces["response"].z.shape)

    def __getitem__(self, name: str) -> Array:
        if name == "trend":
            return self._surfaces["response"].through_link(self.rate)
        # In both velocities the derivative of the link cancels.
        if name == "velocity":
            return np.abs(self.rate) / self._surfaces["response"].slope
        if name == "vertical_velocity":
            return -self.rate / self.effect
        if name == "effect":
            return self._pair[0].through_link(self.effect)
        if name == "sensitivity":
            return self._pair[0].through_link(self.ratio)
        if name == "discrepancy":
            y, x = self._pair
            return np.clip(1 - self._inner_product / (y.slope * x.slope), 0, 2)
        surface, part = self.surface(name)
        return surface.part(part)
