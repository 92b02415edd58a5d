"""The terms of the trend in time: ``dZ/dt = beta_t + beta1_t (X - mean X) + r(X) + v(s)``.

Each is an ordinary term whose coefficients are rates per year. At the data, `Trend.design`
multiplies its columns by ``t - mean t``. All but the first average 0 over the sites.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from geograd.common.aliases import Array
from geograd.common.priors import Prior
from geograd.terms.base import COVARIATE_SURFACE, DesignPoints
from geograd.terms.curve import Curve
from geograd.terms.linear import Linear
from geograd.terms.varying import Varying

# Over the whole survey, r and v each typically change Z by this share of its sd.
_CHANGE = 0.3
# A year's pattern has about this many coefficients among all the years: their factorisation then
# takes 10 ms. No year has more than half as many as v, or one for fewer than so many rows.
_YEARLY_COEFFICIENTS, _MOST_PATTERNS, _ROWS_FOR_EACH = 600, 20, 4
BROAD_PATTERNS = 2
"""The first patterns are nearly the two planes. Every year has at least these."""


@dataclass(frozen=True, eq=False)
class MeanTrend(Linear):
    """``beta_t``, a line through the origin in the surface that is 1 everywhere."""

    symbol: ClassVar[str] = "beta_t"
    is_rate: ClassVar[bool] = True

    @classmethod
    def name_on(cls, surface: str) -> str:
        return cls.symbol

    @classmethod
    def construct(cls, points: DesignPoints) -> Self:
        return cls(points.input, 0.0)


@dataclass(frozen=True, eq=False)
class LinearTrend(Linear):
    """``beta1_t (X - mean X)``: the yearly change in `beta1`. It is what moves a niche uphill."""

    symbol: ClassVar[str] = "beta1_t"
    is_rate: ClassVar[bool] = True

    @classmethod
    def name_on(cls, surface: str) -> str:
        return cls.symbol if surface == COVARIATE_SURFACE else f"beta_t[{surface}]"

    def columns(self, x: Array, xy: Array) -> Array:
        return x[:, None] - self.centre

    @property
    def baseline(self) -> Array:
        return np.zeros(1)


@dataclass(frozen=True, eq=False)
class CurvedTrend(Curve):
    """``r(X)``. `duration` is from the first survey to the last, in years."""

    symbol: ClassVar[str] = "r"
    is_rate: ClassVar[bool] = True

    duration: float = 1.0

    @classmethod
    def construct(cls, points: DesignPoints) -> Self:
        return replace(super().construct(points), duration=points.duration)

    def priors(self, sd: float, extent: float) -> tuple[Prior, ...]:
        return super().priors(_CHANGE * sd / self.duration, extent)


@dataclass(frozen=True, eq=False)
class VaryingTrend(Varying):
    """``v(s)``: a varying coefficient on the surface that is 1 everywhere.

    `patterns` (size, k) are the coefficients of its first k principal components over the sites,
    under its typical prior. Each year's own pattern ``e_t(s)`` is made of them.
    """

    symbol: ClassVar[str] = "v"
    is_rate: ClassVar[bool] = True

    duration: float
    patterns: Array

    @classmethod
    def name_on(cls, surface: str) -> str:
        return cls.symbol

    @classmethod
    def construct(cls, points: DesignPoints) -> Self:
        grid = Varying.construct(points)
        knots = grid.across, grid.along, grid.basis, grid.projection
        term = cls(points.input, *knots, 0.0, 1.0, points.duration, np.empty((grid.size, 0)))
        extent = float(np.hypot(*np.ptp(points.xy, axis=0)))
        root = np.linalg.cholesky(term.correlation(term.priors(1.0, extent)[1].typical))
        columns = term.columns(points.x, points.xy) @ root
        variances, vectors = np.linalg.eigh((columns.T * points.weights) @ columns)
        assert points.years is not None
        affordable = min(_YEARLY_COEFFICIENTS, len(points.xy) // _ROWS_FOR_EACH)
        count = int(np.clip(affordable // len(set(points.years)), BROAD_PATTERNS, _MOST_PATTERNS))
        first = np.argsort(-variances)[: min(count, (variances > 1e-6 * variances.max()).sum())]
        # The broad patterns together have a variance of 1 over the sites, and so have the others.
        sds = [np.sqrt(part.sum()).repeat(len(part)) for part in _halves(variances[first])]
        signs = np.where(vectors[:, first].sum(axis=0) < 0, -1, 1)
        return replace(term, patterns=root @ vectors[:, first] * signs / np.concatenate(sds))

    def priors(self, sd: float, extent: float) -> tuple[Prior, ...]:
        return super().priors(sd / self.duration, extent)


def _halves(values: Array) -> list[Array]:
    return np.split(values, [BROAD_PATTERNS])
