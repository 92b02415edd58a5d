"""Expectation propagation (EP), for every family that uses it.

See Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, algorithm 3.5. The
cavity of observation i is the posterior of Z_i given the others, and its tilted distribution is
the cavity times the true likelihood. EP seeks the site parameters under which each posterior
marginal has the tilted mean and variance. All sites are updated at once, with damping, as in
Jylänki, Vanhatalo and Vehtari (2011), Robust Gaussian process regression with a Student-t
likelihood, JMLR 12, 3227-3257. Arrays have shape (n,).
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import Conditional, Likelihood, PseudoData, Solved, cavity

_HOPELESS = 200
"""So many tolerances from convergence after three sweeps, unlikely parameters are given up."""
_MANY_SITES, _LOOSER = 1000, 20
"""Parameters are found from few sites by second differences, which need a precise evidence. From
more they are found by scores, and a tolerance this much looser leaves errors of about 0.1."""


class SiteUpdate(NamedTuple):
    """New site parameters, and the old ones' part of the log evidence."""

    precision: Array
    natural: Array
    log_sites: float


class Stopping(NamedTuple):
    """EP stops at this `divergence`, about twice the error of the log evidence, or these sweeps."""

    tolerance: float
    sweeps: int


class EPLikelihood(Likelihood):
    """A likelihood that can match the moments of its tilted distributions."""

    exact_variance: ClassVar[bool] = True
    """Whether a site can be precise enough to need `Conditional.variance` with `exact`."""
    is_log_concave: ClassVar[bool] = True
    """If not, EP need not converge, and its best sweep must serve."""
    exploring: ClassVar[Stopping] = Stopping(5e-3, 200)
    final: ClassVar[Stopping] = Stopping(1e-3, 200)

    @abstractmethod
    def initial_sites(self, condition: Callable[[Array], Solved]) -> tuple[Array, Array]:
        """The site precisions and natural parameters to start from."""

    @abstractmethod
    def match_moments(self, sites: PseudoData) -> SiteUpdate:
        """One undamped update of every site."""

    def updated_sites(self, sites: PseudoData) -> PseudoData:
        if np.ndim(sites.variance) == 0:
            return sites
        precision, natural, _ = self.match_moments(sites)
        return sites._replace(precision=precision, natural=natural)

    def given_cavities(self, sites: PseudoData) -> tuple[float, Array]:
        """The sites' part of the log evidence, and their new scores (n,), with the cavities held.

        To first order, the family's parameters change the evidence only through these.
        """
        precision, natural, log_sites = self.match_moments(sites)
        return log_sites, natural - precision * sites.mean

    def approximate(
        self, condition: Callable[[Array], Solved], start: PseudoData | None, final: bool
    ) -> tuple[Solved, PseudoData, float]:
        """Parallel EP. It returns the sweep that came nearest to convergence.

        Sites that carry the same information overshoot together, and two neighbours that disagree
        can take turns at being the outlier. So a site is damped further each time it turns back.
        """
        precision, natural = (
            self.updated_sites(start)[:2] if start else self.initial_sites(condition)
        )
        tolerance, sweeps = self.final if final else self.exploring
        enough = 0 if final or len(natural) <= _MANY_SITES else _LOOSER * tolerance
        # Beyond 2,000 sites the tolerance is per site, or large fits would be held to far more.
        tolerance *= max(1, len(natural) / 2000)
        damping, previous, best = np.ones(len(natural)), np.zeros(len(natural)), None
        for sweep in range(sweeps):
            joint = condition(precision)
            mean, variance = joint.mean(natural), joint.variance(self.exact_variance)
            sites = PseudoData(precision, natural, mean, variance)
            update = self.match_moments(sites)
            remaining = divergence(sites, update)
            if tolerance < remaining < enough and _joint_move(joint, sites, update) < enough:
                return joint, sites, update.log_sites
            if best is None or remaining < best[0]:
                best = remaining, joint, sites, update.log_sites
            hopeless = sweep >= 2 and remaining > _HOPELESS * tolerance
            if not remaining > tolerance or (hopeless and not (final or self.is_log_concave)):
                break
            change = update.precision - precision
            reversed_ = change * previous < -0.25 * previous**2
            damping, previous = np.minimum(damping * np.where(reversed_, 0.6, 1.1), 1), change
            precision = precision + damping * change
            natural = natural + damping * (update.natural - natural)
        assert best is not None
        remaining, joint, sites, log_sites = best
        if self.is_log_concave and not remaining <= tolerance:
            raise np.linalg.LinAlgError("expectation propagation did not converge")
        # An uncertain log evidence is penalised, so that the search is not drawn to it. Its error
        # is in proportion to the divergence only while that is small.
        doubt = max(remaining - tolerance, 0)
        return joint, sites, log_sites - doubt * (1 + doubt)


def divergence(sites: PseudoData, update: SiteUpdate) -> float:
    """About twice the Kullback-Leibler divergence by which the update moves the marginals.

    With v the marginal variance, and dp and ds the changes in a site's precision and in its score
    at the mean, it is ``sum(v ds^2 + v^2 dp^2 / 2)``.
    """
    precision = update.precision - sites.precision
    score = update.natural - sites.natural - precision * sites.mean
    return float(np.sum(sites.variance * (score**2 + sites.variance * precision**2 / 2)))


def _joint_move(joint: Conditional, sites: PseudoData, update: SiteUpdate) -> float:
    """``ds' S ds``, for the posterior covariance S. Where weak sites all pull one way, it is far
    more than the sum over single sites in `divergence`."""
    score = update.natural - sites.natural - (update.precision - sites.precision) * sites.mean
    return float(score @ (joint.mean(sites.natural + score) - sites.mean))


def from_tilted(
    sites: PseudoData, log_mass: Array, score: Array, curvature: Array, least: Array | float
) -> SiteUpdate:
    """The update, from the log normalising constant of each tilted distribution.

    `score` and minus `curvature` are its derivatives in the mean of the cavity N(m, v). The tilted
    mean is then ``m + v score`` and the tilted variance ``v - v^2 curvature`` (equations 3.58 and
    3.59). A site precision is kept above `least`, and the mean is matched even so.
    """
    mean, variance = cavity(sites)
    precision = np.maximum(curvature / np.maximum(1 - variance * curvature, 1e-12), least)
    natural = precision * (mean + variance * score) + score
    log_sites = log_mass + (np.log1p(sites.precision * variance) + variance * sites.score**2) / 2
    return SiteUpdate(precision, natural, float(log_sites.sum()))
