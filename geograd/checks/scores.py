"""Predictions of held-out data, with the spatial term and without it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import LEAST_PRECISION, cavity
from geograd.gp.numerics import moments
from geograd.inference.engine import infer
from geograd.inference.ensemble import Run
from geograd.inference.latent import Joint, LatentModel
from geograd.inference.left_out import LeftOut
from geograd.inference.nonspatial import NoProcess, regress, without_spatial_terms
from geograd.inference.parameters import Theta
from geograd.inference.problem import Problem
from geograd.inference.solver_choice import first_fit


class HeldOut(NamedTuple):
    """The moments of Z at sites that a fit did not see, and the parameters of that fit."""

    mean: Array
    variance: Array
    parameters: Mapping[str, float]


def leave_one_out(left_out: LeftOut) -> tuple[HeldOut, HeldOut]:
    """Every site given the others: with the process, and without it."""
    _, plain, values = regress(without_spatial_terms(left_out.problem))
    return HeldOut(*cavity(left_out.sites), left_out.theta.values), HeldOut(*cavity(plain), values)


def hold_out(problem: Problem, held: Array, seed: int) -> tuple[HeldOut, HeldOut]:
    """The same at the sites where `held` is true, given all the rest."""
    if problem.data.random:
        return _with_random_effects(problem, held)
    data, rest = problem.data.only(held), replace(problem, data=problem.data.only(~held))
    posterior, design = infer(rest, Run("auto", seed, 0, "the other sites")), problem.design(data)
    table = posterior.field.moments(data.sites)[:, 0]
    mean = design @ posterior.ensemble.T + moments.means(table)[:, 0] @ posterior.field.loadings[0]
    variance = mean.var(axis=1) + moments.variances(table)[:, 0]
    spatial = HeldOut(mean.mean(axis=1), variance, problem.parameters.theta(np.empty(0)).values)

    rest = without_spatial_terms(rest)
    joint, pseudo_data, values = regress(rest)
    offset, columns = rest.regression.standardised(rest.design(data))
    spread = ((columns @ joint.covariance) * columns).sum(axis=1)
    return spatial, HeldOut(
        offset + columns @ joint.coefficients(pseudo_data.natural), spread, values
    )


def _with_random_effects(problem: Problem, held: Array) -> tuple[HeldOut, HeldOut]:
    """The held rows stay in the model, and are given no weight.

    So their intercepts are known as well as the other rows allow, and a new level has its prior.
    """
    fit, plain = first_fit(problem, lambda: None), without_spatial_terms(problem)
    assert isinstance(fit.model, LatentModel)
    values = regress(replace(plain, data=plain.data.only(~held)))[2]
    without_field = LatentModel(plain, NoProcess(plain.data.places))
    return (
        predicted(LatentModel(problem, fit.model.solver), fit.theta, held),
        predicted(without_field, Theta(fit.theta.kernel, values), held),
    )


def predicted(model: LatentModel, theta: Theta, held: Array) -> HeldOut:
    likelihood = model.data.family.likelihood(model.data.response.only(~held), theta.values)
    seen, pseudo_data, _ = likelihood.approximate(
        lambda precision: _Seen(model, theta, ~held, precision), None, True
    )
    mean = seen.joint.mean(seen.padded(pseudo_data.natural))
    return HeldOut(mean[held], seen.joint.variance()[held], theta.values)


class _Seen:
    """A `Conditional` for the rows where `seen` is true, within a `joint` posterior of all."""

    def __init__(self, model: LatentModel, theta: Theta, seen: Array, precision: Array) -> None:
        self._seen, self.precision = seen, precision
        floor = LEAST_PRECISION / max(theta.kernel.sigma2, 1 / precision.mean())
        self.joint: Joint = model.joint(theta, self.padded(precision) + floor * ~seen)

    def padded(self, values: Array) -> Array:
        full = np.zeros(len(self._seen))
        full[self._seen] = values
        return full

    def mean(self, natural: Array) -> Array:
        return self.joint.mean(self.padded(natural))[self._seen]

    def variance(self, exact: bool = False) -> Array:
        return self.joint.variance(exact)[self._seen]
