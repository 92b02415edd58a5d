"""All of Z but its fields: the fixed columns, then the named terms."""

from dataclasses import dataclass

import numpy as np

from geograd.common.aliases import Array
from geograd.terms.base import Contribution, Term


@dataclass(frozen=True, eq=False)
class Trend:
    """The layout of a surface's coefficients.

    The first `fixed` belong to the intercept and the adjustments, which gradients hold fixed.
    Then come those of each term, in order.
    """

    fixed: int
    terms: tuple[Term, ...] = ()

    def __contains__(self, name: str) -> bool:
        return any(term.name == name for term in self.terms)

    def __getitem__(self, name: str) -> Term:
        return {term.name: term for term in self.terms}[name]

    @property
    def size(self) -> int:
        return self.fixed + sum(term.size for term in self.terms)

    def span(self, name: str) -> slice:
        """Where the coefficients of a term are."""
        start = self.fixed
        for term in self.terms:
            if term.name == name:
                return slice(start, start + term.size)
            start += term.size
        raise KeyError(name)

    def design(self, fixed: Array, x: Array | None, xy: Array) -> Array:
        """All columns, from the fixed ones and the covariate `x` at the places `xy`."""
        if x is None:
            return fixed
        return np.hstack([fixed, *(term.columns(x, xy) for term in self.terms)])

    def columns(self, x: Array, xy: Array) -> Array:
        """(places, size), with 0 for the fixed columns."""
        return self.design(np.zeros((len(x), self.fixed)), x, xy)

    def effects(self, x: Array, xy: Array) -> Array:
        """The derivative of `columns` in X."""
        held = np.zeros((len(x), self.fixed))
        return np.hstack([held, *(term.effects(x, xy) for term in self.terms)])

    def drifts(self, x: Array, xy: Array) -> Array:
        """The gradient of `columns` in the plane, with X held fixed: (2, places, size)."""
        held = np.zeros((2, len(x), self.fixed))
        return np.concatenate([held, *(term.drifts(x, xy) for term in self.terms)], axis=-1)

    def baseline(self, fixed: Array) -> Array:
        """The design of all that `contribution` leaves out."""
        return np.hstack([fixed, *(np.tile(term.baseline, (len(fixed), 1)) for term in self.terms)])

    def contribution(self, coefficients: Array, x: Array, xy: Array) -> Contribution:
        """The sum of the terms, for coefficients (draws, size) and draws of X (places, draws)."""
        first, *others = (
            term.contribution(coefficients[:, self.span(term.name)], x, xy) for term in self.terms
        )
        value, effect, drift = first
        for other in others:
            value, effect = value + other.value, effect + other.effect
            if other.drift is not None:
                drift = other.drift if drift is None else drift + other.drift
        return Contribution(value, effect, drift)
