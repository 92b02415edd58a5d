"""Counts with mean ``exposure exp(Z)``: at sites, or in the cells of a point pattern.

Laplace's approximation gives the evidence (Rasmussen and Williams 2006, Gaussian Processes for
Machine Learning, chapter 3). Its mode overstates the counts to be expected, so the sites that are
predicted from are variational: they put ``E exp(Z)`` in the place of ``exp(Z)``.
"""

from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.common.columns import Column
from geograd.common.errors import GeogradError
from geograd.families.base import Family, Predictive, Remedy, Values
from geograd.families.likelihood import LEAST_PRECISION, Likelihood, PseudoData, Solved
from geograd.families.links import LOG
from geograd.families.response import Response

_REUSES = 10
"""Steps with one factorisation, which costs as much as ten of them or more."""
_RISE = 1.5
"""The most that a Newton step may raise Z. From below, a full step overshoots an exponential."""

_OVERDISPERSED = Remedy('Try family="negbin", which allows for that.', 'family="negbin"')


class _CountPredictive(Predictive):
    @property
    def expected(self) -> Array:
        return self.sizes * np.exp(self.mean + self.variance / 2)


class Poisson(Family):
    name = "poisson"
    link = LOG
    title = "Counts at sites"
    method = "The counts were modelled as Poisson, with a log mean equal to"
    units = "count"
    is_discrete = True
    size_keyword = "exposure"
    predictive = _CountPredictive
    remedies: ClassVar[Mapping[str, Remedy]] = {
        "overdispersion": _OVERDISPERSED,
        "outliers": Remedy(
            'Correct any that are mistakes, or try family="negbin".', _OVERDISPERSED.option
        ),
        "wide": Remedy(
            'The counts vary less than Poisson counts do: try family="gaussian".',
            'family="gaussian"',
        ),
    }

    def likelihood(self, response: Response, parameters: Values) -> Likelihood:
        return PoissonLikelihood(response.values, response.weights)

    def draw(self, z: Array, sizes: Array, parameters: Values, rng: np.random.Generator) -> Array:
        if (highest := np.max(z + np.log(sizes))) > 40:
            raise GeogradError(f"Counts with a mean of exp({highest:.0f}) overflow. Lower beta0.")
        return rng.poisson(sizes * np.exp(z))

    def cdf(self, value: Array, z: Array, sizes: Array, parameters: Values) -> Array:
        return np.where(value < 0, 0, special.pdtr(value.clip(min=0), sizes * np.exp(z)))

    def check(self, column: Column, sizes: Array) -> None:
        column.refuse(
            column.not_counts,
            f'family="{self.name}" needs counts',
            'Use family="gaussian" for measurements. For a rate, give counts and their exposure.',
        )

    def units_per(self, area: str, sizes: str | None) -> str:
        return super().units_per(area, sizes) + ("" if sizes is None else f" per unit of {sizes}")

    def surface_name(self, name: str, linked: bool, event: str | None = None) -> str:
        return super().surface_name(f"expected {name}", linked)


class PoissonLikelihood(Likelihood):
    def __init__(self, counts: Array, exposure: Array) -> None:
        self._counts, self.exposure = counts, exposure
        # Half a count stands for none, which a part of the data can have.
        self._level = float(np.log(max(counts.sum(), 0.5) / exposure.sum()))

    def log(self, z: Array) -> Array:
        return self._counts * z - self.exposure * np.exp(np.minimum(z, 600))

    def score(self, z: Array) -> Array:
        return self._counts - self.exposure * np.exp(np.minimum(z, 600))

    def approximate(
        self, condition: Callable[[Array], Solved], start: PseudoData | None, final: bool
    ) -> tuple[Solved, PseudoData, float]:
        mean = np.full(len(self._counts), self._level) if start is None else start.mean
        variance = start.variance if final and start is not None else 0.0
        joint, sites = self._maximised(condition, mean, variance, 2e-2 if final else 2e-3)
        for sweep in range(30 if final else 0):
            change = joint.variance() - variance
            settled = np.sqrt(np.average(change**2, weights=sites.precision)) < 0.03
            change *= 1 if sweep < 2 else 0.7
            # Where data pin the expected count, the mean must fall as the variance rises.
            mean, variance = sites.mean - change / 2, variance + change
            joint, sites = self._maximised(condition, mean, variance, 2e-2)
            if settled:
                break
        return joint, sites, float(self.log(sites.mean).sum())

    def _maximised(
        self,
        condition: Callable[[Array], Solved],
        z: Array,
        variance: Array | float,
        tolerance: float,
    ) -> tuple[Solved, PseudoData]:
        """Newton's method, with each factorisation reused while the steps stay small."""
        exposure = self.exposure * np.exp(np.minimum(variance / 2, 300))
        for _ in range(100):
            anchor, rate = z, exposure * np.exp(z)
            joint = condition(np.maximum(rate, LEAST_PRECISION))
            weights = joint.precision / joint.precision.sum()
            for _ in range(_REUSES):
                natural = joint.precision * z + self._counts - rate
                proposed = joint.mean(natural)
                if np.sqrt(weights @ (proposed - anchor) ** 2) < tolerance:
                    return joint, PseudoData(joint.precision, natural, proposed, variance)
                step = np.sqrt(weights @ (proposed - z) ** 2)
                z = np.minimum(proposed, np.maximum(z, self._level - variance / 2 - 3) + _RISE)
                if step < tolerance / 3 or (z - anchor).max() > 0.6:
                    break
                rate = exposure * np.exp(z)
        raise np.linalg.LinAlgError("Newton's method did not converge")
