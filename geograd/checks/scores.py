"""Predictions of held-out data, with the spatial term and without it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import cavity
from geograd.gp.numerics import moments
from geograd.inference.engine import infer
from geograd.inference.ensemble import Run
from geograd.inference.left_out import LeftOut
from geograd.inference.nonspatial import regress, without_spatial_terms
from geograd.inference.problem import Problem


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
