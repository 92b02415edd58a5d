"""A response measured with normal noise, whose marginal likelihood has a closed form."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import PseudoData
from geograd.gp.kernels import Kernel
from geograd.gp.solvers.base import Observations
from geograd.gp.solvers.dense import DENSE_SITES
from geograd.gp.solvers.lattice import Lattice
from geograd.gp.solvers.vecchia import Vecchia
from geograd.inference.model import Evidence, Scores
from geograd.inference.parameters import Theta
from geograd.inference.problem import Problem


class GaussianModel:
    """``r = H u + w + noise``, where r is the response less its offset, and ``u ~ N(0, P^-1)``.

    With ``C = K + tau2 I``, ``A = P + H' C^-1 H`` and ``m = A^-1 H' C^-1 r``, the posterior of u is
    ``N(m, A^-1)``, and up to a constant

        -2 log p(r | theta) = log |C| + log |A| - log |P| + r' C^-1 r - m' A m

    (Rasmussen and Williams 2006, section 2.7). Only C is factorised, so tau2 may be 0. Vecchia's
    approximation does that, and for few sites it is exact.

    `rows` picks a sample of the data. Neighbours are those nearest under the kernel `metric`.
    """

    lattice: Lattice | None = None

    def __init__(
        self, problem: Problem, rows: Array | None = None, metric: Kernel | None = None
    ) -> None:
        data = problem.data if rows is None else problem.data.only(rows)
        self.regression, self._sites = problem.regression, data.sites
        self._rows, self._metric = rows, metric
        offset, columns = self.regression.standardised(problem.design(data))
        self._columns = np.column_stack([data.values - offset, columns])
        self._vecchia = Vecchia(self._sites, self._columns, data.blocks, metric)
        self.cost = self._vecchia.cost
        is_exact = len(self._sites) <= DENSE_SITES and len(data.blocks or ()) <= 1
        self.solver_name = "dense" if is_exact else "vecchia"

    def for_problem(self, problem: Problem) -> "GaussianModel":
        return GaussianModel(problem, self._rows, self._metric)

    def thinned(self) -> "GaussianModel":
        """An estimate of the same likelihood from a few of Vecchia's blocks."""
        part = copy(self)
        part._vecchia = self._vecchia.thinned()
        part.cost = part._vecchia.cost
        return part

    def evidence(
        self, theta: Theta, start: PseudoData | None = None, final: bool = False
    ) -> Evidence:
        return self._evidence(theta, *self._vecchia.whiten(theta.kernel, theta.tau2))

    def coefficients(self, theta: Theta, pseudo_data: PseudoData | None) -> tuple[Array, Array]:
        evidence = self.evidence(theta)
        return evidence.mean, evidence.covariance

    def scores(self, theta: Theta, others: Sequence[Theta], evidence: Evidence) -> Scores:
        """To first order, the log evidence changes as its expectation over the posterior of u."""
        every, mean = [theta, *others], evidence.mean
        variances, axes = np.linalg.eigh(evidence.covariance)
        spread = np.sqrt(variances.clip(min=0))[:, None] * axes.T
        root = np.column_stack([np.eye(1 + len(mean), 1), np.vstack([-mean, spread])])
        rise, information = self._vecchia.scores([(one.kernel, one.tau2) for one in every], root)
        second = evidence.covariance + np.outer(mean, mean)
        priors = (self.regression.precision(one.values) for one in every)
        logs = np.array([determinant - np.vdot(prior, second) for prior, determinant in priors])
        return Scores(rise + (logs[1:] - logs[0]) / 2, information)

    def _evidence(self, theta: Theta, log_determinant: float, gram: Array) -> Evidence:
        """From ``log |C|`` and ``gram = [r H]' C^-1 [r H]``."""
        prior, log_prior_determinant = self.regression.precision(theta.values)
        precision = prior + gram[1:, 1:]
        mean = np.linalg.solve(precision, gram[0, 1:])
        determinants = log_determinant + np.linalg.slogdet(precision)[1] - log_prior_determinant
        log = -(determinants + gram[0, 0] - mean @ gram[0, 1:]) / 2
        return Evidence(float(log), mean, np.linalg.inv(precision))

    def observations(self, theta: Theta, evidence: Evidence) -> Observations:
        return Observations(self._sites, np.full(len(self._sites), theta.tau2), self._columns)
