"""Overdispersed counts: mean ``m = exposure exp(Z)`` and variance ``m + m^2 / negbin_size``."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.common.priors import Prior
from geograd.families.base import Remedy, Values
from geograd.families.laplace import ConcaveLikelihood
from geograd.families.likelihood import Likelihood
from geograd.families.poisson import Poisson
from geograd.families.response import Response

_SCATTER = 0.7
"""The prior mean of ``1 / sqrt(size)``, the coefficient of variation that is added to Poisson's.
Field counts mostly have sizes of 0.3 to 20, and this gives those two thirds of the prior."""


class NegativeBinomial(Poisson):
    name = "negbin"
    sums_are_sufficient = False
    title = "Overdispersed counts at sites"
    method = "The counts were modelled as negative binomial, with a log mean equal to"
    parameters: ClassVar[Values] = {"negbin_size": 3.0}
    # From mild overdispersion alone, the search can end at Poisson counts on a very rough field.
    starts = ({}, {"negbin_size": 0.5})
    remedies: ClassVar[Mapping[str, Remedy]] = {"wide": Poisson.remedies["wide"]}
    factorisations = 5.0

    def likelihood(self, response: Response, parameters: Values) -> Likelihood:
        return _NegativeBinomialLikelihood(
            response.values, response.weights, parameters["negbin_size"]
        )

    def draw(self, z: Array, sizes: Array, parameters: Values, rng: np.random.Generator) -> Array:
        size = parameters["negbin_size"]
        luck = np.maximum(rng.gamma(size, 1 / size, z.shape), 1e-300)
        return super().draw(z + np.log(luck), sizes, parameters, rng)

    def cdf(self, value: Array, z: Array, sizes: Array, parameters: Values) -> Array:
        size = parameters["negbin_size"]
        chance = size / (size + sizes * np.exp(z))
        return np.where(value < 0, 0, special.betainc(size, value.clip(min=0) + 1, chance))

    def scatter(self, parameters: Mapping[str, Any]) -> Any:
        """That of a lognormal multiplier with the gamma multiplier's variance, ``1 / size``."""
        return np.log1p(1 / parameters["negbin_size"])

    def with_scatter(self, parameters: Values, variance: float) -> Values:
        return {**parameters, "negbin_size": 1 / np.expm1(max(variance, 1e-9))}

    def priors(self, response: Response, least_noise: float) -> dict[str, Prior | float]:
        """The added scatter is exponential, and so shrinks towards Poisson counts."""

        def log_density(size: Array) -> Array:
            return -(size**-0.5) / _SCATTER - 1.5 * np.log(size)

        return {"negbin_size": Prior(log_density, 0.0, np.inf, 2 / _SCATTER**2)}


class _NegativeBinomialLikelihood(ConcaveLikelihood):
    """That of `counts` successes in ``counts + size`` trials, of log odds ``z + shift``."""

    def __init__(self, counts: Array, exposure: Array, size: float) -> None:
        self._counts, self._exposure, self._total = counts, exposure, counts + size
        self._shift = np.log(exposure / size)
        # The beta function stays accurate for huge sizes, where two log gammas would cancel.
        self._constant = -special.betaln(size, counts + 1) - np.log(self._total)

    def log(self, z: Array) -> Array:
        odds = z + self._shift
        return self._constant + self._counts * odds + self._total * special.log_expit(-odds)

    def score(self, z: Array) -> Array:
        return self._counts - self._total * special.expit(z + self._shift)

    def curvature(self, z: Array) -> Array:
        chance = special.expit(z + self._shift)
        return self._total * chance * (1 - chance)

    def guess(self) -> Array:
        overall = max(self._counts.sum(), 0.5) / self._exposure.sum()
        return np.log((self._counts + 1) / (self._exposure + 1 / overall))
