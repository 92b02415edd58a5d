"""The same regressions with no spatial term, to set the models beside."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from geograd.common.aliases import Array
from geograd.common.priors import Prior
from geograd.families.likelihood import PseudoData
from geograd.gp.kernels import Kernel
from geograd.gp.solvers.base import Observations
from geograd.inference.latent import Joint, LatentModel
from geograd.inference.parameters import Theta
from geograd.inference.pooled import latent_model
from geograd.inference.problem import Data, Problem
from geograd.inference.solver_choice import Start, find_mode

_ROUNDS = 5
"""The noise and a curve's freedom depend on each other weakly, so they settle in a few rounds."""


class NoProcess:
    """A solver, and what it conditions to, for a process that is zero everywhere."""

    cost = log_determinant = 0.0

    def __init__(self, sites: Array) -> None:
        self.nodes, self.size = sites, len(sites)

    def condition(self, kernel: Kernel, precision: Array) -> "NoProcess":
        return self

    def solve(self, natural: Array) -> Array:
        return np.zeros_like(natural)

    at_sites = at_nodes = apply_root = apply_root_transposed = solve

    def variance(self, exact: bool = False) -> Array:
        return np.zeros(self.size)

    def products(
        self, kernels: Sequence[Kernel], vector: Array, left: Array, right: Array
    ) -> tuple[Array, Array]:
        return np.zeros((len(kernels), self.size)), np.zeros(len(kernels))

    def observations(self, natural: Array) -> Observations:
        return Observations(self.nodes[:0], np.empty(0), natural.T[:0])


def without_spatial_terms(problem: Problem) -> Problem:
    """Without the terms that vary with place, which are spatial too."""
    return replace(problem, terms=tuple(t for t in problem.terms if not t.varies_with_place))


def regress(problem: Problem) -> tuple[Joint, PseudoData, dict[str, float]]:
    """The posterior of the coefficients, its pseudo-data, and the parameters that it took."""
    data = problem.data
    model = LatentModel(problem, NoProcess(data.places))
    if data.random:
        theta = _with_variances_refitted(problem)
        return (*model.conditioned(theta), dict(theta.values))
    typical = problem.parameters.theta(problem.parameters.coordinates({}))
    noise = _noise(model, problem.scale, typical) if "tau2" in data.family.parameters else 0.0
    values = {**typical.values, "sigma2": 1e-30, "tau2": noise}
    joint, pseudo_data = model.conditioned(Theta(typical.kernel, values))
    if data.family.is_normal or not data.family.parameters:
        return joint, pseudo_data, values
    values = _likeliest(data, pseudo_data.mean, values)
    return (*model.conditioned(Theta(typical.kernel, values)), values)


def _with_variances_refitted(problem: Problem) -> Theta:
    """Without the field, the random effects and the noise take up what they can of it."""
    data, theta = problem.data, problem.parameters.theta(problem.parameters.coordinates({}))
    free = [effect.parameter for effect in data.random]
    free += list(data.family.parameters)
    given = {**problem.priors, **theta.values}
    problem = replace(problem, priors={name: given[name] for name in given if name not in free})
    model = latent_model(problem, NoProcess(data.places))
    return find_mode(problem, model, lambda: None, Start(theta.values)).theta


def _noise(model: LatentModel, scale: float, theta: Theta) -> float:
    """The residual sum of squares over ``n - trace(hat matrix)``, iterated with the ridge penalty.

    So a curve's many columns count only as far as its prior frees them.
    """
    regression, data = model.regression, model.data
    columns, target = model.columns, data.family.winsorised(data.values) - model.offset
    gram, penalty = columns.T @ columns, regression.precision(theta.values)[0]
    penalty[: regression.plain] = 0
    noise = scale**2
    for _ in range(_ROUNDS if penalty.any() else 1):
        inverse = np.linalg.pinv(gram + noise * penalty, hermitian=True)
        residuals = target - columns @ (inverse @ (target @ columns))
        freedom = max(len(target) - np.vdot(inverse, gram), 1)
        noise = float(residuals @ residuals / freedom) + 1e-12 * scale**2
    return noise


def _likeliest(data: Data, z: Array, values: dict[str, float]) -> dict[str, float]:
    """The family's own parameters that best suit a given Z, judged on 2,000 sites at most."""
    names, some = list(data.family.parameters), slice(None, None, 1 + len(z) // 2000)

    def at(logs: Array) -> dict[str, float]:
        return values | {n: values[n] * np.exp(log) for n, log in zip(names, logs, strict=True)}

    def misfit(logs: Array) -> float:
        likelihood = data.family.likelihood(data.response.only(some), at(logs))
        return -float(likelihood.log(z[some]).sum())

    bounds = [(-8.0, 3.0)] * len(names)  # Without the field the noise can only be heavier.
    for name, prior in data.family.priors(data.response, 0.0).items():
        if isinstance(prior, Prior) and np.isfinite(prior.high):
            bounds[names.index(name)] = tuple(
                np.log([prior.low, prior.high] / np.array(values[name]))
            )
    return at(optimize.minimize(misfit, np.zeros(len(names)), bounds=bounds, tol=1e-5).x)
