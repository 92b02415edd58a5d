"""Normal and lognormal measurements of which some are known only to lie beyond a limit.

A value below its limit c has the likelihood ``Phi((c - Z) / tau)``, and one above it the
complement: the Tobit model. Both have closed tilted moments, so EP needs no quadrature.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.families.base import Remedy, Values
from geograd.families.gaussian import LEAST_NOISE, Gaussian, NormalPredictive
from geograd.families.likelihood import Likelihood, PseudoData, Solved, cavity
from geograd.families.lognormal import Lognormal, LognormalPredictive
from geograd.families.predictive import Predictive
from geograd.families.probit import probit_tilted
from geograd.families.propagation import EPLikelihood, SiteUpdate, from_tilted
from geograd.families.response import Response

_CORRECT = Remedy("Correct any values that are mistakes.")


class _CensoredPredictive(NormalPredictive):
    """The scores of a censored value are those of the prediction censored at the same limit."""

    @cached_property
    def _sign(self) -> Array:
        assert self.response.censored is not None
        return self.response.censored

    @cached_property
    def _step(self) -> tuple[Array, Array]:
        at = self.cdf(self.observed)
        return np.where(self._sign < 0, 0, at), np.where(self._sign > 0, 1, at)

    def _beyond(self) -> Array:
        """The log probability of lying beyond the limit, at the censored sites."""
        return special.log_ndtr(-self._sign * self._standardised)

    def surprise(self) -> Array:
        """A censored value is drawn from beyond its limit, so that all are standard normal."""
        logs = self._beyond() - np.random.default_rng(0).exponential(size=len(self._sign))
        drawn = -self._sign * special.ndtri_exp(logs)
        return np.where(self._sign == 0, self._standardised, drawn)

    def log_score(self) -> Array:
        return np.where(self._sign == 0, super().log_score(), -self._beyond())

    def _censor(self, predicted: Array) -> Array:
        """Predictions of shape (..., n), with the limit in place of any that lie beyond it."""
        return np.where(self._sign * (predicted - self.observed) > 0, self.observed, predicted)

    def _draws(self, rng: np.random.Generator) -> Array:
        return self._censor(super()._draws(rng).T).T

    def crps(self, rng: np.random.Generator) -> Array:
        return np.where(self._sign == 0, super().crps(rng), Predictive.crps(self, rng))

    def losses(self, rng: np.random.Generator) -> dict[str, Array]:
        return super().losses(rng) | {"rmse": (self.observed - self._censor(self.expected)) ** 2}


class _CensoredLognormalPredictive(_CensoredPredictive, LognormalPredictive):
    pass


class CensoredGaussian(Gaussian):
    is_normal = False
    predictive: ClassVar[type[Predictive]] = _CensoredPredictive
    remedies: ClassVar[Mapping[str, Remedy]] = {
        "skew": Gaussian.remedies["logs"],
        "tails": Gaussian.remedies["logs"],
        "outliers": Remedy(
            'Correct any that are mistakes, or try family="lognormal".', 'family="lognormal"'
        ),
    }
    factorisations = 8.0

    def likelihood(self, response: Response, parameters: Values) -> Likelihood:
        noise = max(parameters["tau2"], LEAST_NOISE * parameters["sigma2"])
        return _CensoredLikelihood(response, noise, parameters["sigma2"])


class CensoredLognormal(CensoredGaussian, Lognormal):
    predictive = _CensoredLognormalPredictive
    remedies: ClassVar[Mapping[str, Remedy]] = {
        "skew": Lognormal.remedies["no logs"],
        "tails": _CORRECT,
        "outliers": _CORRECT,
    }


class _CensoredLikelihood(EPLikelihood):
    def __init__(self, response: Response, noise: float, field_variance: float) -> None:
        assert response.censored is not None
        self._values, self._sign = response.values, response.censored
        self._noise, self._field_variance = noise, field_variance

    def _tilted(self, mean: Array, variance: Array | float) -> Array:
        """The log likelihood averaged over a normal Z, its score and its curvature: (3, ..., n)."""
        error, total = np.broadcast_arrays(self._values - mean, variance + self._noise)
        exact = -(error**2 / total + np.log(total)) / 2, error / total, 1 / total
        return np.where(self._sign == 0, exact, probit_tilted(self._sign, -error, total))

    def log(self, z: Array) -> Array:
        return self._tilted(z, 0.0)[0]

    def score(self, z: Array) -> Array:
        return self._tilted(z, 0.0)[1]

    def initial_sites(self, condition: Callable[[Array], Solved]) -> tuple[Array, Array]:
        """A censored value starts at its limit, and as uncertain as the field."""
        precision = 1 / (self._noise + self._field_variance * (self._sign != 0))
        return precision, precision * self._values

    def match_moments(self, sites: PseudoData) -> SiteUpdate:
        mean, variance = cavity(sites)
        log_mass, score, curvature = self._tilted(mean, variance)
        # A site far beyond its limit says next to nothing, but the solvers divide by its precision.
        return from_tilted(sites, log_mass, score, curvature, 1e-6 / (variance + self._noise))
