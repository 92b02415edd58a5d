"""Models in which each site's likelihood is replaced by a Gaussian one."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import Likelihood, PseudoData
from geograd.gp.solvers.base import Observations, Solver
from geograd.inference.model import Evidence
from geograd.inference.parameters import Theta
from geograd.inference.problem import Data
from geograd.inference.regression import Regression

_PROBES = 32
"""Random vectors that estimate a trace. The error is a fifth of the score's own sd."""
_NUMBERS = 2**23
"""Rows of values at the sites are taken this many numbers (64 MB) at a time, to bound memory."""


def _runs(rows: int, sites: int) -> list[slice]:
    step = max(_NUMBERS // sites, 1)
    return [slice(start, start + step) for start in range(0, max(rows, 1), step)]


class Joint:
    """The posterior of w and the coefficients, for Gaussian sites of the given precision."""

    def __init__(
        self, solver: Solver, regression: Regression, theta: Theta, precision: Array
    ) -> None:
        self.precision, self._solver, self._offset = precision, solver, regression.offset
        self.process = solver.condition(theta.kernel, precision)
        self._columns = columns = regression.columns.T
        absorbed, grams, pulls = [], [], []
        for run in _runs(*columns.shape):
            weighted = columns[run] * precision
            absorbed.append(self.process.solve(weighted))
            grams.append(weighted @ columns.T)
            pulls.append(solver.at_nodes(weighted))
        self.absorbed = np.vstack(absorbed)
        """The mean of w at the nodes, had each of the regression's columns been the data."""
        prior, self._log_volume = regression.precision(theta.values)
        information = prior + (np.vstack(grams) - np.vstack(pulls) @ self.absorbed.T)
        self.covariance = np.linalg.inv((information + information.T) / 2)

    @cached_property
    def left(self) -> Array:
        """What w leaves of each column at the sites. With many sites, `moved` needs less room."""
        return self._columns - self._solver.at_sites(self.absorbed)

    def moved(self, u: Array) -> Array:
        """``u @ left``: how the mean of Z follows the regression's coordinates."""
        return u @ self._columns - self._solver.at_sites(u @ self.absorbed)

    def _pulled(self, natural: Array) -> Array:
        """``natural @ left.T``."""
        return natural @ self._columns.T - self._solver.at_nodes(natural) @ self.absorbed.T

    def shifted(self, natural: Array) -> Array:
        return natural - self.precision * self._offset

    def coordinates(self, natural: Array) -> Array:
        return self.covariance @ self._pulled(self.shifted(natural))

    def mean(self, natural: Array) -> Array:
        """The mean of Z at the sites."""
        smooth = self._solver.at_sites(self.process.solve(self.shifted(natural)))
        return self._offset + smooth + self.moved(self.coordinates(natural))

    def smoothed(self, rows: Array) -> Array:
        """How the mean of Z at the sites would change, if each row were added to the data."""
        natural = rows * self.precision
        smooth = self._solver.at_sites(self.process.solve(natural))
        return smooth + self.moved(self._pulled(natural) @ self.covariance)

    def variance(self, exact: bool = False) -> Array:
        variance = self.process.variance(exact)
        for run in _runs(*self._columns.shape):
            left = self._columns[run] - self._solver.at_sites(self.absorbed[run])
            variance = variance + (left * self.moved(self.covariance[run])).sum(axis=0)
        return variance

    def log_integral(self, natural: Array, mean: Array) -> float:
        """The log of the prior mean of the product of the sites, each scaled to be 1 at `mean`.

        Unscaled, precise values far from 0 would give huge terms that had to cancel.
        """
        volume = (
            np.linalg.slogdet(self.covariance)[1] + self._log_volume - self.process.log_determinant
        )
        return float((volume - (natural - self.precision * mean) @ (mean - self._offset)) / 2)


class LatentModel:
    """Any family's likelihood, through the pseudo-data that stand in for it."""

    def __init__(self, data: Data, solver: Solver, regression: Regression) -> None:
        self.data, self.solver, self.regression = data, solver, regression
        self.cost = data.family.effort * solver.cost
        self.scored: tuple[str, ...] = ("tau2",) if data.family.is_normal else ()

    def likelihood(self, theta: Theta) -> Likelihood:
        return self.data.family.likelihood(self.data.response, theta.values)

    def joint(self, theta: Theta, precision: Array) -> Joint:
        return Joint(self.solver, self.regression, theta, precision)

    def evidence(
        self, theta: Theta, start: PseudoData | None = None, final: bool = False
    ) -> Evidence:
        joint, sites, height = self.likelihood(theta).approximate(
            lambda precision: self.joint(theta, precision), start, final
        )
        log = joint.log_integral(sites.natural, sites.mean) + height
        return Evidence(log, joint.coordinates(sites.natural), joint.covariance, sites, joint)

    def coefficients(self, theta: Theta, sites: PseudoData | None) -> tuple[Array, Array]:
        """Further columns take over from the field, and leave Z and so the pseudo-data alone."""
        assert sites is not None
        joint = self.joint(theta, sites.precision)
        return joint.coordinates(sites.natural), joint.covariance

    def scores(
        self, theta: Theta, others: Sequence[Theta], evidence: Evidence
    ) -> tuple[Array, Array]:
        """From the pseudo-data, with one factorisation for all the changes.

        With P their precision and a their residual times P, a change D of covariance raises the
        log evidence by ``(a' D a - trace(P D)) / 2``. Its information is taken as
        ``a' D P D a / 2``: the average information of Gilmour, Thompson and Cullis (1995).
        """
        sites = evidence.sites
        assert sites is not None
        joint, root = evidence.joint, np.sqrt(sites.precision)
        residual = sites.natural - sites.precision * sites.mean
        count = int(np.clip(_NUMBERS // len(root), _PROBES // 4, _PROBES))
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (count, len(root))) / root
        smoothed = joint.smoothed(probes)
        left = (probes - smoothed) * sites.precision
        right = probes * (sites.precision / count)
        kernels = [one.kernel for one in (theta, *others)]
        products, traces = self.solver.products(kernels, residual, left, right)
        changes, traces = products[1:] - products[0], traces[1:] - traces[0]
        if self.scored:
            noises = np.array([one.tau2 - theta.tau2 for one in others])
            changes += np.outer(noises, residual)
            traces += noises * np.vdot(left, right)
        moves = changes - joint.smoothed(changes)
        rise = (changes @ residual - traces) / 2
        if not self.scored and np.ndim(sites.variance) == 0:
            # Laplace's pseudo-data move with the mode, and their precision with them.
            score, z = self.likelihood(theta).score, sites.mean
            steeper = (2 * score(z) - score(z + 0.01) - score(z - 0.01)) / 0.01**2
            # This is a trace too, so the probes serve for the variance of Z at each site.
            rise -= moves @ (np.einsum("ij,ij->j", probes, smoothed) * steeper) / (2 * count)
        information = (moves * sites.precision) @ changes.T / 2
        return rise, (information + information.T) / 2

    def settled(self, theta: Theta) -> tuple[Joint, PseudoData]:
        """The posterior at given parameters, with the variance at every site."""
        evidence = self.evidence(theta, final=True)
        joint, sites = evidence.joint, evidence.sites
        assert sites is not None
        return joint, sites._replace(variance=joint.variance())

    def observations(self, theta: Theta, evidence: Evidence) -> Observations:
        assert evidence.sites is not None
        precision, regression = evidence.sites.precision, self.regression
        shifted = evidence.sites.natural - precision * regression.offset
        parts: list[Observations] = []
        for run in _runs(*regression.columns.T.shape):
            natural = regression.columns.T[run] * precision
            natural = natural if parts else np.vstack([shifted, natural])
            parts.append(evidence.joint.process.observations(natural))
        return parts[0]._replace(values=np.hstack([part.values for part in parts]))
