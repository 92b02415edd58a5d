"""Any likelihood whose log is concave in Z, from that log and its two derivatives."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import ClassVar

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import LEAST_PRECISION, PseudoData, Solved
from geograd.families.propagation import Matched, Propagated

_TOLERANCE = 2e-3
"""The root mean square move of Z within which a curvature is as good as the one at the mode."""
_NARROW = 0.3
"""Over an sd of Z below this, a likelihood on a log or probit scale is all but quadratic."""


class ConcaveLikelihood(Propagated):
    """Newton's method finds the mode, and expectation propagation goes on from there.

    While the parameters are explored, Laplace's approximation at the mode gives the evidence
    (Rasmussen and Williams 2006, Gaussian Processes for Machine Learning, chapter 3), unless
    `always_propagates`. Methods take Z of any shape that ends in the sites.
    """

    always_propagates: ClassVar[bool] = False

    @abstractmethod
    def curvature(self, z: Array) -> Array:
        """Minus the second derivative of `log`."""

    @abstractmethod
    def guess(self) -> Array:
        """A finite Z that suits each site's own value."""

    def approximate(
        self, condition: Callable[[Array], Solved], start: PseudoData | None, final: bool
    ) -> tuple[Solved, PseudoData, float]:
        if final or self.always_propagates:
            return super().approximate(condition, start, final)
        joint, sites = self._mode(condition, self.guess() if start is None else start.mean)
        return joint, sites, float(self.log(sites.mean).sum())

    def first(self, condition: Callable[[Array], Solved]) -> tuple[Array, Array]:
        return self._mode(condition, self.guess(), 0.1)[1][:2]

    def _mode(
        self, condition: Callable[[Array], Solved], z: Array, tolerance: float = _TOLERANCE
    ) -> tuple[Solved, PseudoData]:
        """Newton's method, with each factorisation reused while the steps stay small."""
        restraint: Array | None = None  # Minus the gradient of the log prior, once it is known.
        for _ in range(100):
            anchor, joint = z, condition(np.maximum(self.curvature(z), LEAST_PRECISION))
            weights = joint.precision / joint.precision.sum()
            for _ in range(4):
                natural = joint.precision * z + self.score(z)
                proposed = joint.mean(natural)
                if np.sqrt(weights @ (proposed - anchor) ** 2) < tolerance:
                    return joint, PseudoData(joint.precision, natural, proposed)
                step, there = proposed - z, natural - joint.precision * proposed
                if restraint is None:
                    z, restraint = proposed, there
                else:
                    share = self._share(z, step, restraint, there - restraint)
                    z, restraint = z + share * step, restraint + share * (there - restraint)
                # A move of 0.6 can nearly double a curvature, past which reuse would diverge.
                if np.sqrt(weights @ step**2) < tolerance / 3 or np.abs(z - anchor).max() > 0.6:
                    break
        raise np.linalg.LinAlgError("Newton's method did not converge")

    def _share(self, z: Array, step: Array, restraint: Array, added: Array) -> float:
        """How much of a step to take: halved until the log posterior rises."""
        if np.abs(step).max() < 0.3:
            return 1.0
        share, height = 1.0, self.log(z).sum()
        while share > 1e-6:
            prior = share * (restraint + share * added / 2) @ step
            if self.log(z + share * step).sum() - prior >= height:
                break
            share /= 2
        return share

    def matched(self, sites: PseudoData) -> Matched:
        """By Gauss-Hermite quadrature of the likelihood over its pseudo-data: a flat ratio."""
        sd = np.sqrt(np.maximum(sites.variance, 1e-300))
        nodes, log_weights = _hermite(5 if np.mean(sd > _NARROW) < 0.1 else 13)
        shift, pull = np.outer(nodes, sd), sites.natural - sites.precision * sites.mean
        logs = self.log(sites.mean + shift) - (pull - sites.precision * shift / 2) * shift
        logs += log_weights[:, None]
        top = logs.max(axis=0)
        weights = np.exp(logs - top)
        mass = weights.sum(axis=0)
        mean = nodes @ weights / mass
        # Far from convergence all the weight can fall on one node, which says only "this way".
        variance = np.maximum(nodes**2 @ weights / mass - mean**2, 0.25)
        precision = np.maximum(sites.precision + (1 / variance - 1) / sd**2, LEAST_PRECISION)
        pull = pull + mean * (1 / sd + (precision - sites.precision) * sd)
        return Matched(precision, pull + precision * sites.mean, float((top + np.log(mass)).sum()))


@cache
def _hermite(order: int) -> tuple[Array, Array]:
    """Nodes and log weights for the mean over a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return nodes, np.log(weights / weights.sum())
