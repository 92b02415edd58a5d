"""What inference and the maps need from a term of Z."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from geograd.common.aliases import Array
from geograd.common.priors import Prior


class Sampled(NamedTuple):
    """The sampled ground: places in the plane, the covariate there, and their weights (sum 1)."""

    xy: Array
    covariate: Array
    weights: Array

    @property
    def spread(self) -> float:
        """The sd of the covariate."""
        return float(np.sqrt(self.weights @ (self.covariate - self.weights @ self.covariate) ** 2))


class Contribution(NamedTuple):
    """Draws (places, draws) of a term, of its derivative in X, and of its drift.

    The drift is the gradient in the plane with X held fixed, (2, places, draws), or `None` for 0.
    """

    value: Array
    effect: Array
    drift: Array | None = None


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A function of the covariate X and of place that is linear in its coefficients.

    A term is a frozen dataclass of numbers and arrays, which is how it is saved. Every solver
    takes it as regression columns, and the chain rule needs only their two derivatives.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]] = ()
    """The variance and the decay of its coefficients' joint prior. With none, each is vague."""
    description: ClassVar[str] = "An effect"
    fewest_values: ClassVar[int] = 2
    """How many distinct values of X it needs."""
    varies_with_place: ClassVar[bool] = False
    """If so, it is left out of the curve that holds for the whole ground."""

    @classmethod
    @abstractmethod
    def over(cls, sampled: Sampled) -> Self:
        """The term laid out for some data."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients."""

    @abstractmethod
    def columns(self, x: Array, xy: Array) -> Array:
        """(places, size), for the covariate `x` at the places `xy`."""

    @abstractmethod
    def effects(self, x: Array, xy: Array) -> Array:
        """The derivative of `columns` in X."""

    def drifts(self, x: Array, xy: Array) -> Array:
        """The gradient of `columns` in the plane, with X held fixed: (2, places, size)."""
        return np.zeros((2, len(x), self.size))

    @property
    def baseline(self) -> Array:
        """Columns for a constant part that `contribution` leaves out, to keep single precision."""
        return np.zeros(self.size)

    def contribution(self, coefficients: Array, x: Array, xy: Array) -> Contribution:
        """For coefficients (draws, size), each with its own draw of X, (places, draws).

        This is right for any term. Overriding it only saves time.
        """
        parts = [
            [
                (self.columns(at, xy) - self.baseline) @ c,
                self.effects(at, xy) @ c,
                *self.drifts(at, xy) @ c,
            ]
            for c, at in zip(coefficients, x.T, strict=True)
        ]
        stacked = np.moveaxis(np.array(parts, x.dtype), 0, -1)
        return Contribution(stacked[0], stacked[1], stacked[2:])

    def priors(self, sd: float, extent: float) -> dict[str, Prior]:
        """Default priors of the `parameters`, given a likely sd of Z and the data's diagonal."""
        return {}

    def covariance(self, values: Mapping[str, float]) -> Array:
        """The prior covariance of the coefficients, for a term that has `parameters`."""
        raise NotImplementedError
