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
from geograd.families.laplace import MAX_STEP, ConcaveLikelihood
from geograd.families.likelihood import Likelihood, PseudoData, Solved
from geograd.families.links import LOG
from geograd.families.response import Response

_OVERDISPERSED = Remedy('Try family="negbin", which allows for that.', 'family="negbin"')
_SETTLED = 0.1
"""A last sweep moves the means by under this many sds, and half the variance by under this much
where the counts are. Both are root mean squares. On forest plots that leaves errors of 0.03 sds."""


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
    sums_are_sufficient = True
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

    def surface_name(self, name: str, linked: bool) -> str:
        return super().surface_name(f"expected {name}", linked)

    def column_name(self, column: str, linked: bool, event: str, sizes: str | None) -> str:
        return f"the {'log of the ' * linked}expected value of {column}"


class PoissonLikelihood(ConcaveLikelihood):
    """``counts z - exposure exp(z + variance / 2)``: its mean over a Z of that `variance`."""

    def __init__(self, counts: Array, exposure: Array, variance: Array | float = 0.0) -> None:
        self._counts, self._exposure = counts, exposure
        self._inflated = exposure * np.exp(np.minimum(variance / 2, 300))
        # Half a count stands for none, which a part of the data can have.
        self._level = np.log(max(counts.sum(), 0.5) / exposure.sum()) - variance / 2

    def log(self, z: Array) -> Array:
        return self._counts * z - self.curvature(z)

    def score(self, z: Array) -> Array:
        return self._counts - self.curvature(z)

    def curvature(self, z: Array) -> Array:
        return self._inflated * np.exp(np.minimum(z, 600))

    def guess(self) -> Array:
        return np.full(len(self._counts), self._level)

    def limit_step(self, z: Array, proposed: Array) -> Array:
        """Only a rise overshoots an exponential, and far below the mean level it does no harm."""
        return np.minimum(proposed, np.maximum(z, self._level - 3) + MAX_STEP)

    def updated_sites(self, sites: PseudoData) -> PseudoData:
        return sites  # The family has no parameters.

    def approximate(
        self, condition: Callable[[Array], Solved], start: PseudoData | None, final: bool
    ) -> tuple[Solved, PseudoData, float]:
        """If `final`, the variational Gaussian approximation (Opper and Archambeau 2009).

        It alternates between the mode of the expected log likelihood, for given marginal
        variances, and the variances that follow, until both have settled.
        """
        if not final:
            return super().approximate(condition, start, final)
        mean, variance = (start.mean, start.variance) if start else (self.guess(), 0.0)
        for sweep in range(30):
            expected = PoissonLikelihood(self._counts, self._exposure, variance)
            joint, sites = expected.find_mode(condition, mean, _SETTLED)
            change = joint.variance() - variance
            moves = (change**2 / 4 + (sites.mean - mean) ** 2) / (variance + change)
            is_settled = moves.mean() < _SETTLED**2
            is_settled &= np.average(change**2 / 4, weights=sites.precision) < _SETTLED**2
            change *= 1 if sweep < 2 else 0.7
            # Where data pin the expected count, the mean must fall as the variance rises.
            mean, variance = sites.mean - change / 2, variance + change
            if is_settled:
                break
        # That leaves the expected counts, and so the precisions, all but as they were.
        expected = PoissonLikelihood(self._counts, self._exposure, variance)
        natural = joint.precision * mean + expected.score(mean)
        sites = PseudoData(joint.precision, natural, joint.mean(natural))
        return joint, sites._replace(variance=variance), float(self.log(sites.mean).sum())
