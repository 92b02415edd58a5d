"""Presence with probability Phi(Z), by expectation propagation.

With so little in each observation, Laplace's approximation would shrink both the field and its
variance.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.common.columns import Column
from geograd.common.errors import GeogradError
from geograd.families.base import Family, Predictive, Values
from geograd.families.likelihood import LEAST_PRECISION, Likelihood, PseudoData, Solved, cavity
from geograd.families.links import PROBIT
from geograd.families.propagation import EPLikelihood, SiteUpdate, from_tilted
from geograd.families.response import Response


class _BinaryPredictive(Predictive):
    @property
    def expected(self) -> Array:
        return special.ndtr(self.mean / np.sqrt(1 + self.variance))

    def cdf(self, value: Array) -> Array:
        return self.family.cdf(value, self.mean / np.sqrt(1 + self.variance), self.sizes, {})

    def residuals(self, levels: Array) -> Array:
        # The levels of a 0 or a 1 are mostly the noise that spreads them.
        return self.observed - self.expected

    def losses(self, rng: np.random.Generator) -> dict[str, Array]:
        return {"brier": (self.observed - self.expected) ** 2, "log_score": self.log_score()}


class Probit(Family):
    name = "probit"
    link = PROBIT
    title = "Two-valued response"
    method = "The response was modelled by spatial probit regression, with a latent mean equal to"
    units = "probability"
    is_discrete = has_classes = True
    predictive: ClassVar[type[Predictive]] = _BinaryPredictive
    factorisations = 12.0
    field_sd = 1.0  # An sd of 1 already takes a probability from 2% to 98%.

    def likelihood(self, response: Response, parameters: Values) -> Likelihood:
        return ProbitLikelihood(response.values)

    def draw(self, z: Array, sizes: Array, parameters: Values, rng: np.random.Generator) -> Array:
        return (rng.normal(z) > 0).astype(int)

    def cdf(self, value: Array, z: Array, sizes: Array, parameters: Values) -> Array:
        return np.where(value < 0, 0, np.where(value < 1, 1 - special.ndtr(z), 1))

    def check(self, column: Column, sizes: Array) -> None:
        if not column.two_classes:
            raise GeogradError(
                f'family="{self.name}" needs two classes, but {column.name!r} has '
                f"{len(np.unique(column.values))} values. Recode it as 0 and 1, or use another "
                'family, such as "binomial" for successes out of several trials.'
            )

    def coefficient_priors(self, response: Response) -> tuple[float, float, float]:
        share = np.clip(response.values.sum() / response.weights.sum(), 0.001, 0.999)
        return float(special.ndtri(share)), 2.5, 2.5

    def surface_name(self, name: str, linked: bool) -> str:
        return f"the {self.link.label if linked else 'probability'} of {name}"

    def column_name(self, column: str, linked: bool, event: str, sizes: str | None) -> str:
        return f"the {'probit of the ' * linked}probability that {column} = {event}"


class ProbitLikelihood(EPLikelihood):
    # One 0 or 1 is never precise enough to spoil its cavity.
    exact_variance = False

    def __init__(self, present: Array) -> None:
        self._sign = 2 * present - 1

    def log(self, z: Array) -> Array:
        return special.log_ndtr(self._sign * z)

    def score(self, z: Array) -> Array:
        return self._sign * hazard(self._sign * z)

    def initial_sites(self, condition: Callable[[Array], Solved]) -> tuple[Array, Array]:
        return np.full(len(self._sign), 0.5), self._sign

    def updated_sites(self, sites: PseudoData) -> PseudoData:
        return sites  # The family has no parameters.

    def match_moments(self, sites: PseudoData) -> SiteUpdate:
        mean, variance = cavity(sites)
        tilted = probit_tilted(self._sign, mean, 1 + variance)
        return from_tilted(sites, *tilted, LEAST_PRECISION)


def probit_tilted(sign: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """``log Phi(sign mean / sqrt(variance))``, with its score and curvature in `mean`."""
    sd = np.sqrt(variance)
    margin = sign * mean / sd
    ratio = hazard(margin)
    return special.log_ndtr(margin), sign * ratio / sd, ratio * (margin + ratio) / variance


def hazard(x: Array) -> Array:
    """The normal density over its distribution function: the derivative of ``log Phi``."""
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
