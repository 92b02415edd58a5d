"""Replicates: rows that share a site, every regressor and every random effect, and so one Z."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geograd.common.aliases import Array
from geograd.families.gaussian import NormalLikelihood
from geograd.families.likelihood import Likelihood, PseudoData
from geograd.gp.solvers.base import JITTER, Solver
from geograd.inference.cross_products import gram
from geograd.inference.latent import LatentModel
from geograd.inference.model import Evidence, Scores
from geograd.inference.parameters import Theta
from geograd.inference.problem import Problem


class SummedModel(LatentModel):
    """Counts are added up, which changes the log evidence only by a constant."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        super().__init__(problem, solver, problem.data.pooled[0])


class AveragedModel(LatentModel):
    """The mean of k normal replicates stands for them, with the noise ``tau2 / k``.

    Their sum of squares about the means, SS on d degrees of freedom, tells only of the noise. It
    adds ``-(SS / tau2 + d log tau2 + sum of log k) / 2`` to the log evidence.

    Replicates may differ in their date. Their deviations from the means, e of the values and D of
    the columns H, then tell of the trend's rates too, and of nothing else. With ``J = D'D`` and
    ``g = D'e``, SS is ``e'e - g' E u``, and `Joint` takes ``J / tau2`` and ``g / tau2``.
    """

    def __init__(self, problem: Problem, solver: Solver) -> None:
        data, (means, index) = problem.data, problem.data.pooled
        self._replicates = np.bincount(index)
        self._freedom = len(data.sites) - len(means.sites)
        self._log_counts = float(np.log(self._replicates).sum())
        super().__init__(problem, solver, means)
        deviations, size = data.values - means.values[index], self.columns.shape[1]
        self._information: Array = np.zeros((size, size))
        self._score: Array = np.zeros(size)
        if data.elapsed is not None and means.elapsed is not None and self._freedom:
            later = data.elapsed - means.elapsed[index]
            rates = problem.design(replace(means, elapsed=None)) * problem.trend.is_rate
            offset, columns = self.regression.standardised(rates)
            deviations -= later * offset[index]
            self._information = gram(columns.T, np.bincount(index, later**2))
            self._score = np.bincount(index, later * deviations) @ columns
        self._squares = float(deviations @ deviations)

    def beyond_rows(self, theta: Theta) -> tuple[Array, Array]:
        return self._information / _noise(theta), self._score / _noise(theta)

    def likelihood(self, theta: Theta) -> Likelihood:
        return NormalLikelihood(self.data.values, _noise(theta) / self._replicates)

    def evidence(
        self, theta: Theta, start: PseudoData | None = None, final: bool = False
    ) -> Evidence:
        evidence, noise = super().evidence(theta, start, final), _noise(theta)
        squares = self._squares - self._score @ evidence.mean
        within = -(squares / noise + self._freedom * np.log(noise)) / 2
        return evidence._replace(log=evidence.log + within - self._log_counts / 2)

    def scores(self, theta: Theta, others: Sequence[Theta], evidence: Evidence) -> Scores:
        rise, information = super().scores(theta, others, evidence)[:2]
        changes = np.log([_noise(one) / _noise(theta) for one in others])
        u, second = evidence.mean, evidence.covariance + np.outer(evidence.mean, evidence.mean)
        expected = self._squares - 2 * self._score @ u + np.vdot(self._information, second)
        rise += changes * (expected / _noise(theta) - self._freedom) / 2
        return Scores(rise, information + self._freedom / 2 * np.outer(changes, changes))


def latent_model(problem: Problem, solver: Solver) -> LatentModel:
    """With replicates pooled, where that can be done. `solver` is of the data's `places`."""
    data = problem.data
    if data.is_grouped and data.family.is_normal:
        return AveragedModel(problem, solver)
    if data.is_grouped and data.family.sums_are_sufficient:
        return SummedModel(problem, solver)
    return LatentModel(problem, solver)


def _noise(theta: Theta) -> float:
    return theta.tau2 + JITTER * theta.kernel.sigma2
