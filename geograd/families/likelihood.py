"""A family's likelihood, and the normal site approximations that stand in for it in the solvers.

The words are those of Rasmussen and Williams (2006), Gaussian Processes for Machine Learning,
chapter 3. Every array has shape (n,), with a value for each of the n observations.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from geograd.common.aliases import Array

LEAST_PRECISION = 1e-8
"""An observation that says nothing keeps this site precision, since the solvers divide by it."""


class PseudoData(NamedTuple):
    """Site parameters: each likelihood is replaced by ``exp(natural z - precision z^2 / 2)``.

    `mean` and `variance` are the posterior marginals of Z that follow. The variance is the number
    0 where it was not computed. `leverage` is a rough ``precision * variance`` from nearby
    parameters, with which Laplace's approximation can spare a factorisation.
    """

    precision: Array
    natural: Array
    mean: Array
    variance: Array | float = 0.0
    leverage: Array | None = None

    @property
    def score(self) -> Array:
        """The derivative of each site's log at the posterior mean."""
        return self.natural - self.precision * self.mean


class Conditional(Protocol):
    """The normal posterior of Z, factorised for given site precisions."""

    precision: Array

    def mean(self, natural: Array) -> Array: ...

    def variance(self, exact: bool = False) -> Array:
        """On a lattice, `exact` leaves out what varies between the nodes, as cavities must."""


Solved = TypeVar("Solved", bound=Conditional)


class Likelihood(Protocol):
    """The likelihood of Z at every observation, for given values of the family's parameters."""

    def log(self, z: Array) -> Array:
        """``log p(y_i | z_i)``, up to a constant that depends on no parameter."""

    def score(self, z: Array) -> Array:
        """The derivative of `log`."""

    def approximate(
        self, condition: Callable[[Array], Solved], start: PseudoData | None, final: bool
    ) -> tuple[Solved, PseudoData, float]:
        """The normal posterior, its site parameters, and the sites' part of the log evidence.

        That part is ``sum_i log t_i(mean_i)``, where the site t_i includes its normalising
        constant. In Laplace's approximation it is the log likelihood at the mode.

        `condition` factorises for given site precisions, which is the costly step. `start` is from
        nearby parameters. `final` asks for site parameters that are fit to predict from.
        """

    def updated_sites(self, sites: PseudoData) -> PseudoData:
        """Site parameters from other values of the family's parameters, updated for these."""
        return sites


def cavity(sites: PseudoData) -> tuple[Array, Array]:
    """The mean and variance of each Z_i given the other observations (equation 3.56).

    ``1 / v_-i = 1 / v_i - precision_i`` and ``m_-i = m_i - v_-i (natural_i - precision_i m_i)``.
    """
    variance = sites.variance / np.maximum(1 - sites.variance * sites.precision, 1e-12)
    return sites.mean - variance * sites.score, variance
