"""Laplace's approximation by Newton's method, for any likelihood whose log is concave in Z."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import LEAST_PRECISION, Conditional, PseudoData, Solved
from geograd.families.propagation import EPLikelihood, SiteUpdate

MAX_STEP = 1.5
"""The most that a Newton step may move Z, on a log or probit scale. Longer ones overshoot."""
_REUSES = 10
"""Steps with one factorisation, which costs as much as ten of them or more."""
_LOG_ERROR = 0.1
"""A factorisation is spared if the error in the log evidence is estimated to be under this. The
true error is then mostly under 0.05, and of either sign."""


class ConcaveLikelihood(EPLikelihood):
    """Laplace's approximation while the parameters are explored, and EP from there to predict.

    Z is on a log or probit scale. Methods take Z of shape (..., n).
    """

    @abstractmethod
    def curvature(self, z: Array) -> Array:
        """Minus the second derivative of `log`."""

    @abstractmethod
    def guess(self) -> Array:
        """A finite Z, of shape (n,), from which to look for the mode."""

    def limit_step(self, z: Array, proposed: Array) -> Array:
        """Where a Newton step from `z` towards `proposed` ends."""
        return proposed.clip(z - MAX_STEP, z + MAX_STEP)

    def approximate(
        self, condition: Callable[[Array], Solved], start: PseudoData | None, final: bool
    ) -> tuple[Solved, PseudoData, float]:
        if final:
            return super().approximate(condition, start, final)
        z, leverage = (start.mean, start.leverage) if start else (self.guess(), None)
        joint, sites = self.find_mode(condition, z, leverage=leverage)
        log_sites = float(self.log(sites.mean).sum())
        if leverage is not None:
            log_sites -= float(leverage @ self._log_ratios(sites.mean, joint)) / 2
        return joint, sites, log_sites

    def _log_ratios(self, z: Array, joint: Conditional) -> Array:
        """Of the curvatures at z to those that were factorised."""
        return np.log(np.maximum(self.curvature(z), LEAST_PRECISION) / joint.precision)

    def find_mode(
        self,
        condition: Callable[[Array], Solved],
        z: Array,
        tolerance: float = 2e-3,
        leverage: Array | None = None,
    ) -> tuple[Solved, PseudoData]:
        """Newton's method (Rasmussen and Williams 2006, algorithm 3.1), from `z` of shape (n,).

        With K the prior covariance and W the curvatures, a step is
        ``z <- (K^-1 + W)^-1 (W z + score(z))``. Any fixed W has the same fixed point, so each
        factorisation serves for several steps. It ends when the mode is within `tolerance` of
        where W was taken, as a root mean square weighted by W.

        A rough `leverage` h lets it end sooner. If the curvatures at the mode are ``W exp(r)``,
        then ``log |I + K W|`` is short by ``h'r``, which `approximate` adds. That leaves an error
        in the log evidence of about a tenth of the correction, and at most ``h'r^2 / 4`` more.
        """
        for _ in range(100):
            factorised_at, joint = z, condition(np.maximum(self.curvature(z), LEAST_PRECISION))
            weights = joint.precision / joint.precision.sum()
            for _ in range(_REUSES):
                natural = joint.precision * z + self.score(z)
                proposed = joint.mean(natural)
                if np.sqrt(weights @ (proposed - factorised_at) ** 2) < tolerance:
                    return joint, PseudoData(joint.precision, natural, proposed)
                step, z = np.sqrt(weights @ (proposed - z) ** 2), self.limit_step(z, proposed)
                if step < tolerance / 3 and leverage is not None:
                    ratios = self._log_ratios(proposed, joint)
                    if abs(leverage @ ratios) / 20 + abs(leverage @ ratios**2) / 4 < _LOG_ERROR:
                        return joint, PseudoData(joint.precision, natural, proposed)
                # Steps with a stale W diverge once a curvature has doubled.
                if step < tolerance / 3 or (self.curvature(z) > 1.82 * joint.precision).any():
                    break
        raise np.linalg.LinAlgError("Newton's method did not converge")

    def given_cavities(self, sites: PseudoData) -> tuple[float, Array]:
        """Laplace's approximation at each site, after one Newton step from the mode."""
        z, score = sites.mean, self.score(sites.mean)
        shrinkage = 1 + sites.variance * (self.curvature(z) - sites.precision)
        rise = sites.variance * (score - sites.score) ** 2 / shrinkage - np.log(shrinkage)
        return float(np.sum(self.log(z) + rise / 2)), score

    def initial_sites(self, condition: Callable[[Array], Solved]) -> tuple[Array, Array]:
        return self.find_mode(condition, self.guess(), 0.1)[1][:2]

    def match_moments(self, sites: PseudoData) -> SiteUpdate:
        """By Gauss-Hermite quadrature, with arrays of shape (nodes, n).

        The tilted distribution is the marginal N(m, sd^2) times the likelihood over its site. That
        ratio is nearly flat, so few nodes ``m + sd x`` serve. The moments are those of x.
        """
        sd = np.sqrt(np.maximum(sites.variance, 1e-300))
        # Over an sd below 0.3, a log likelihood on a log or probit scale is all but quadratic.
        nodes, log_weights = _hermite(5 if np.mean(sd > 0.3) < 0.1 else 13)
        shift = np.outer(nodes, sd)
        logs = self.log(sites.mean + shift) - (sites.score - sites.precision * shift / 2) * shift
        logs += log_weights[:, None]
        top = logs.max(axis=0)
        weights = np.exp(logs - top)
        mass = weights.sum(axis=0)
        mean = nodes @ weights / mass
        # Far from convergence all the weight can fall on one node, which says only "this way".
        variance = np.maximum(nodes**2 @ weights / mass - mean**2, 0.25)
        precision = np.maximum(sites.precision + (1 / variance - 1) / sd**2, LEAST_PRECISION)
        score = sites.score + mean * (1 / sd + (precision - sites.precision) * sd)
        return SiteUpdate(precision, score + precision * sites.mean, (top + np.log(mass)).sum())


@cache
def _hermite(order: int) -> tuple[Array, Array]:
    """Nodes and log weights for the mean over a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return nodes, np.log(weights / weights.sum())
