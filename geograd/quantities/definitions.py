"""The quantities of a map, as functions of joint draws of the two surfaces."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.families.links import IDENTITY, Link

SURFACES = ("response", "covariate")
PARTS = ("", "_dx", "_dy", "_slope", "_bearing")
RESPONSE = tuple("response" + part for part in PARTS)
COVARIATE = tuple("covariate" + part for part in PARTS)
RELATION = ("sensitivity", "discrepancy", "p_positive")
EFFECT = ("effect", "p_effect_positive")
SUPPORT = "support"
QUANTITIES = (*RESPONSE, *COVARIATE, *RELATION, *EFFECT, SUPPORT)
WITHOUT_COVARIATE = (*RESPONSE, SUPPORT)
CURVATURE = ("response_curvature", "covariate_curvature")
"""These are given only on request, and only at a scale."""
PROBABILITIES = ("p_positive", "p_effect_positive")
UNDRAWN = (*PROBABILITIES, SUPPORT)
"""Quantities that have no draws, and so no interval."""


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
            fault = f"needs a {missing}" if surface in QUANTITIES else "is not a quantity"
            raise GeogradError(f"{name!r} {fault}. Choose from {', '.join(available)}.")
    if not wanted:
        raise GeogradError(f"No quantity was named. Choose from {', '.join(available)}.")
    return wanted


def variables(name: str) -> tuple[str, ...]:
    """A quantity and its companions."""
    return (name,) if name in UNDRAWN else (name, f"{name}_lower", f"{name}_upper")


class SurfaceDraws:
    """Draws of g(Z) and its gradient, by the chain rule, from draws of (Z, Z_east, Z_north).

    At a scale, three more rows may follow: the second derivatives east, north, and across both.
    """

    def __init__(self, draws: Array, link: Link = IDENTITY) -> None:
        (self.z, self.east, self.north), self.bends = draws[:3], draws[3:]
        self.link = link

    @cached_property
    def _derivative(self) -> Array:
        return self.link.derivative(self.z)

    def chained(self, change: Array) -> Array:
        """A change in Z as a change in the surface: always a new array."""
        return change * self._derivative

    @cached_property
    def square(self) -> Array:
        return self.east * self.east + self.north * self.north

    @cached_property
    def steepness(self) -> Array:
        return np.sqrt(self.square)

    def curvature_along(self, east: Array, north: Array) -> Array:
        """The second derivative of the surface along a unit vector."""
        by_east, by_north, twist = self.bends
        bend = east * east * by_east + north * north * by_north + 2 * east * north * twist
        slope = east * self.east + north * self.north
        return self.chained(bend) + self.link.second_derivative(self.z) * slope * slope

    @property
    def rows(self) -> list[Array]:
        """As few draws as give the same maps: those need only the sum of two of the bends."""
        laplacian = [self.bends[:2].sum(axis=0)] if len(self.bends) else []
        return [self.z, self.east, self.north, *laplacian]

    def part(self, suffix: str) -> Array:
        if suffix == "_curvature":
            return self.chained(self.rows[3]) + self.link.second_derivative(self.z) * self.square
        if suffix == "":
            return self.link.response(self.z.copy())
        if suffix == "_bearing":
            return np.degrees(np.arctan2(self.east, self.north)) % 360
        return self.chained(getattr(self, {"_dx": "east", "_dy": "north"}.get(suffix, "steepness")))


class Draws:
    """Every quantity of the same draws. `direction` is a unit vector, or `None` for uphill."""

    def __init__(
        self,
        response: SurfaceDraws | None,
        covariate: SurfaceDraws | None,
        direction: Array | None,
        effect: Array | None = None,
    ) -> None:
        """`effect` is dZ/dX at a fixed place."""
        self._effect = effect
        self._surfaces, self._direction = {"response": response, "covariate": covariate}, direction

    def surface(self, name: str) -> tuple[SurfaceDraws, str]:
        """The surface that a quantity is a part of, and which part."""
        head, mark, tail = name.partition("_")
        surface = self._surfaces[head]
        assert surface is not None
        return surface, mark + tail

    def stacked(self) -> Array:
        """All that the quantities are functions of: (parts, places, draws)."""
        rows = [row for surface in self._surfaces.values() if surface for row in surface.rows]
        return np.array(rows if self._effect is None else [*rows, self.effect])

    def with_parts(self, parts: Array) -> "Draws":
        """The quantities of other draws, laid out as by `stacked`."""
        surfaces: list[SurfaceDraws | None] = []
        for surface in self._surfaces.values():
            count = len(surface.rows) if surface else 0
            surfaces.append(surface and SurfaceDraws(parts[:count], surface.link))
            parts = parts[count:]
        return Draws(surfaces[0], surfaces[1], self._direction, parts[0] if len(parts) else None)

    @cached_property
    def _pair(self) -> tuple[SurfaceDraws, SurfaceDraws]:
        return self.surface("response")[0], self.surface("covariate")[0]

    @cached_property
    def _alignment(self) -> Array:
        y, x = self._pair
        return y.east * x.east + y.north * x.north

    @cached_property
    def ratio(self) -> Array:
        """The sensitivity of Z."""
        y, x = self._pair
        if self._direction is None:
            return self._alignment / x.square
        east, north = self._direction.tolist()
        return (east * y.east + north * y.north) / (east * x.east + north * x.north)

    @property
    def effect(self) -> Array:
        """The effect on Z."""
        assert self._effect is not None
        return np.broadcast_to(self._effect, self._pair[0].z.shape)

    def __getitem__(self, name: str) -> Array:
        if name == "effect":
            return self._pair[0].chained(self.effect)
        if name == "sensitivity":
            return self._pair[0].chained(self.ratio)
        if name == "discrepancy":
            y, x = self._pair
            return np.clip(1 - self._alignment / (y.steepness * x.steepness), 0, 2)
        surface, part = self.surface(name)
        return surface.part(part)
