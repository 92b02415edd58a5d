"""Expectation propagation: pseudo-data that give each site the moments that its likelihood would.

See Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, algorithm 3.5. A site's
cavity is the posterior of its Z given the other sites, and its tilted law is the cavity times the
true likelihood. All sites are updated at once, with damping, as in Jylänki, Vanhatalo and Vehtari
(2011), Robust Gaussian process regression with a Student-t likelihood, JMLR 12, 3227-3257.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import Likelihood, PseudoData, Solved, cavity

# The divergence, summed over the sites, by which one more sweep would move the posterior. The log
# evidence is off by about as much.
_EXPLORING, _FINAL = 5e-3, 1e-3


class Matched(NamedTuple):
    """New pseudo-data, and the height of the old ones, as `Likelihood.approximate` gives it."""

    precision: Array
    natural: Array
    height: float


class Propagated(Likelihood):
    """A likelihood that can match the moments of its tilted laws."""

    exact_variance: ClassVar[bool] = True

    @abstractmethod
    def first(self, condition: Callable[[Array], Solved]) -> tuple[Array, Array]:
        """The precision and natural parameter of pseudo-data to start from."""

    @abstractmethod
    def matched(self, sites: PseudoData) -> Matched:
        """One update of every site."""

    def restated(self, sites: PseudoData) -> PseudoData:
        if np.ndim(sites.variance) == 0:
            return sites
        precision, natural, _ = self.matched(sites)
        return sites._replace(precision=precision, natural=natural)

    def approximate(
        self, condition: Callable[[Array], Solved], start: PseudoData | None, final: bool
    ) -> tuple[Solved, PseudoData, float]:
        precision, natural = self.first(condition) if start is None else self.restated(start)[:2]
        tolerance = scaled(_FINAL if final else _EXPLORING, len(natural))
        for sweep in range(200):
            joint = condition(precision)
            variance = joint.variance(self.exact_variance)
            sites = PseudoData(precision, natural, joint.mean(natural), variance)
            matched = self.matched(sites)
            if divergence(sites, matched) < tolerance:
                return joint, sites, matched.height
            # Full steps are quickest, but sites that share their news can overshoot together.
            damping = 1 if sweep < 2 else 0.8 if sweep < 12 else 0.4
            precision = precision + damping * (matched.precision - precision)
            natural = natural + damping * (matched.natural - natural)
        raise np.linalg.LinAlgError("expectation propagation did not converge")


def scaled(tolerance: float, count: int) -> float:
    """Beyond 2,000 sites a tolerance is per site, or large fits would be held to far more."""
    return tolerance * max(1, count / 2000)


def divergence(sites: PseudoData, matched: Matched) -> float:
    """About twice the Kullback-Leibler divergence by which the update moves the sites' laws."""
    firmer = matched.precision - sites.precision
    pull = matched.natural - sites.natural - firmer * sites.mean
    return float(np.sum(sites.variance * (pull**2 + sites.variance * firmer**2 / 2)))


def from_tilted(
    sites: PseudoData, log_mass: Array, slope: Array, bend: Array, least: Array | float
) -> Matched:
    """From the log mass of each tilted law, and its two derivatives in the cavity's mean.

    `bend` is minus the second derivative. A precision is kept above `least`, and the mean is
    matched even so.
    """
    mean, variance = cavity(sites)
    precision = np.maximum(bend / np.maximum(1 - variance * bend, 1e-12), least)
    natural = precision * (mean + variance * slope) + slope
    pull = sites.natural - sites.precision * sites.mean
    height = log_mass + (np.log1p(sites.precision * variance) + variance * pull**2) / 2
    return Matched(precision, natural, float(height.sum()))
