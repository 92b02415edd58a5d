"""A response measured with normal noise."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import PseudoData
from geograd.gp.kernels import Kernel
from geograd.gp.solvers.base import Observations
from geograd.gp.solvers.vecchia import Blocks, Vecchia
from geograd.inference.model import Evidence
from geograd.inference.parameters import Theta
from geograd.inference.regression import Regression


class GaussianModel:
    """Works on the covariance of the data, and so needs no nugget."""

    scored: tuple[str, ...] = ("tau2",)

    def __init__(
        self,
        sites: Array,
        values: Array,
        regression: Regression,
        blocks: Blocks | None = None,
        rows: Array | slice = slice(None),
        likely: Kernel | None = None,
    ) -> None:
        self.regression, self._sites = regression, sites[rows]
        residuals = values - regression.offset
        self._columns = np.column_stack([residuals[rows], regression.columns[rows]])
        self._vecchia = Vecchia(self._sites, self._columns, blocks, likely)
        self.cost = self._vecchia.cost

    def thinned(self) -> "GaussianModel":
        part = copy(self)
        part._vecchia = self._vecchia.thinned()
        part.cost = part._vecchia.cost
        return part

    def evidence(
        self, theta: Theta, start: PseudoData | None = None, final: bool = False
    ) -> Evidence:
        return self._evidence(theta, *self._vecchia.whiten(theta.kernel, theta.tau2))

    def coefficients(self, theta: Theta, sites: PseudoData | None) -> tuple[Array, Array]:
        evidence = self.evidence(theta)
        return evidence.mean, evidence.covariance

    def scores(
        self, theta: Theta, others: Sequence[Theta], evidence: Evidence
    ) -> tuple[Array, Array]:
        every = [theta, *others]
        determinants, grams, information = self._vecchia.compare(
            [(one.kernel, one.tau2) for one in every], np.append(1, -evidence.mean)
        )
        logs = np.array([part.log for part in map(self._evidence, every, determinants, grams)])
        return logs[1:] - logs[0], information

    def _evidence(self, theta: Theta, log_determinant: float, gram: Array) -> Evidence:
        prior, log_volume = self.regression.precision(theta.values)
        information = prior + gram[1:, 1:]
        mean = np.linalg.solve(information, gram[0, 1:])
        misfit = gram[0, 0] - mean @ gram[0, 1:]
        log = -(log_determinant + np.linalg.slogdet(information)[1] - log_volume + misfit) / 2
        return Evidence(float(log), mean, np.linalg.inv(information))

    def observations(self, theta: Theta, evidence: Evidence) -> Observations:
        return Observations(self._sites, np.full(len(self._sites), theta.tau2), self._columns)
