"""A family's likelihood, and the normal pseudo-data that stand in for it in the solvers."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from geograd.common.aliases import Array

LEAST_PRECISION = 1e-8
"""A site that says nothing keeps this precision, since the solvers divide by it."""


class PseudoData(NamedTuple):
    """The likelihood of each site as ``exp(natural z - precision z^2 / 2)``, and what follows.

    `mean` and `variance` are those of Z at the sites. The variance is 0 where it was not needed.
    """

    precision: Array
    natural: Array
    mean: Array
    variance: Array | float = 0.0


class Conditional(Protocol):
    """The posterior of Z at the sites, given pseudo-data of known precision."""

    precision: Array

    def mean(self, natural: Array) -> Array: ...

    def variance(self, exact: bool = False) -> Array:
        """On a lattice, `exact` leaves out what varies between the nodes, as cavities must."""


Solved = TypeVar("Solved", bound=Conditional)


class Likelihood(Protocol):
    """The likelihood of Z at every site, for given values of the family's parameters."""

    def log(self, z: Array) -> Array:
        """At each site, up to a constant that depends on no parameter."""

    def score(self, z: Array) -> Array:
        """The derivative of `log`."""

    def approximate(
        self, condition: Callable[[Array], Solved], start: PseudoData | None, final: bool
    ) -> tuple[Solved, PseudoData, float]:
        """The posterior, its pseudo-data, and their height.

        The height is the log of their product at the posterior mean, once they are scaled to stand
        for the likelihood. In Laplace's approximation it is the log likelihood there.
        `condition` factorises for given precisions, which is the costly step. `start` is from
        nearby parameters. `final` asks for pseudo-data that are fit to predict from.
        """

    def restated(self, sites: PseudoData) -> PseudoData:
        """Pseudo-data from other values of the family's parameters, made to suit these."""
        return sites


def cavity(sites: PseudoData) -> tuple[Array, Array]:
    """The mean and variance of Z at each site, given all the other sites."""
    variance = sites.variance / np.maximum(1 - sites.variance * sites.precision, 1e-12)
    return sites.mean - variance * (sites.natural - sites.precision * sites.mean), variance
