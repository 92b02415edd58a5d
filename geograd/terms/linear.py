"""The straight line ``beta1 X``."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from geograd.common.aliases import Array
from geograd.terms.base import COVARIATE_SURFACE, Contribution, DesignPoints, Term


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """`centre` is the mean of X over the design points."""

    symbol: ClassVar[str] = "beta1"

    centre: float

    @classmethod
    def name_on(cls, surface: str) -> str:
        return cls.symbol if surface == COVARIATE_SURFACE else f"beta[{surface}]"

    @classmethod
    def construct(cls, points: DesignPoints) -> Self:
        return cls(points.input, points.mean)

    @property
    def size(self) -> int:
        return 1

    def columns(self, x: Array, xy: Array) -> Array:
        return x[:, None]

    def effects(self, x: Array, xy: Array) -> Array:
        return np.ones((len(x), 1))

    @property
    def baseline(self) -> Array:
        return np.array([self.centre])

    def contribution(self, coefficients: Array, x: Array, xy: Array) -> Contribution:
        beta1 = coefficients[:, 0].astype(x.dtype)
        return Contribution(beta1 * (x - self.centre), beta1)
