"""Replicates: rows that share a site, every regressor and every random effect, and so one Z."""

from collections.abc import Sequence

import numpy as np

from geograd.common.aliases import Array
from geograd.families.gaussian import NormalLikelihood
from geograd.families.likelihood import Likelihood, PseudoData
from geograd.gp.solvers.base import JITTER, Solver
from geograd.inference.latent import LatentModel
from geograd.inference.model import Evidence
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
    """

    def __init__(self, problem: Problem, solver: Solver) -> None:
        means, index = problem.data.pooled
        self._replicates = np.bincount(index)
        self._squares = float(np.sum((problem.data.values - means.values[index]) ** 2))
        self._freedom = len(problem.data.sites) - len(means.sites)
        self._log_counts = float(np.log(self._replicates).sum())
        super().__init__(problem, solver, means)

    def likelihood(self, theta: Theta) -> Likelihood:
        return NormalLikelihood(self.data.values, _noise(theta) / self._replicates)

    def evidence(
        self, theta: Theta, start: PseudoData | None = None, final: bool = False
    ) -> Evidence:
        evidence, noise = super().evidence(theta, start, final), _noise(theta)
        within = -(self._squares / noise + self._freedom * np.log(noise)) / 2
        return evidence._replace(log=evidence.log + within - self._log_counts / 2)

    def scores(
        self, theta: Theta, others: Sequence[Theta], evidence: Evidence
    ) -> tuple[Array, Array]:
        rise, information = super().scores(theta, others, evidence)
        changes = np.log([_noise(one) / _noise(theta) for one in others])
        rise += changes * (self._squares / _noise(theta) - self._freedom) / 2
        return rise, information + self._freedom / 2 * np.outer(changes, changes)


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
