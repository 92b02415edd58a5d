"""From draws of the covariance parameters to the ensemble that every map is made from.

    p(w, u | y) = integral of p(w | u, theta, y) p(u | theta, y) p(theta | y) d theta

The integral is replaced by an equal mixture over a few values of theta that have the mean and
covariance of its draws. At each, the coefficients u are drawn, and w given u is a kriging problem.
Crossed random effects are drawn with u, and nested ones are integrated out.
"""

from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import warn
from geograd.common.progress import task
from geograd.common.threads import imap, together
from geograd.gp.fields.field import Field
from geograd.gp.solvers.base import Observations
from geograd.gp.solvers.dense import DENSE_SITES
from geograd.inference import integration
from geograd.inference.density import Tangent
from geograd.inference.elimination import CrossedConditioned
from geograd.inference.latent import LatentModel
from geograd.inference.model import Evidence, Model
from geograd.inference.parameters import Parameters, Theta
from geograd.inference.posterior import DRAWS, Posterior, shared_normals
from geograd.inference.problem import Data
from geograd.inference.solver_choice import ModelFit

_KEPT_LEVELS = 1000
"""The draws of a block of random effects are kept if they take no more than 2 MB."""
_SLIGHT_SD = 0.15
"""Such a spread in the log of a parameter adds 0.2% to the variance of a map."""


class Run(NamedTuple):
    """How a surface is fitted. `stream` is that of `Posterior`, and `title` is for messages.

    If `is_brief`, the posterior of the covariance parameters is taken to be normal round its mode.
    """

    method: str
    seed: int
    stream: int
    title: str
    is_brief: bool = False


class _Component(NamedTuple):
    """At one theta: data on w, the posterior of u, its draws, and a pattern's expected counts.

    Draw j takes ``loadings[j]`` of each column of the observations after the first, and has the
    crossed random effects ``effects[j]``.
    """

    theta: Theta
    observations: Observations
    evidence: Evidence
    u: Array
    totals: Array | None
    loadings: Array
    effects: Array


def mixture_posterior(fit: ModelFit, draws: Array, run: Run, rng: np.random.Generator) -> Posterior:
    """`draws` are coordinates of the covariance parameters: (chain, draw, free)."""
    problem, regression, shape = fit.problem, fit.model.regression, draws.shape[:2]
    flat = draws.reshape(shape[0] * shape[1], -1)
    points, nearest = _representatives(fit, flat)
    # Shuffled, so that the components of different surfaces are not paired in step.
    order = rng.permutation(len(points))
    width = regression.normals + problem.data.layout.crossed_size
    normals, of_coefficients = shared_normals(DRAWS, width, run.stream, run.seed)
    components = _components(fit, points[order], of_coefficients, run.title, rng)
    _warn_of_distant_prior(fit, components[0], run.title)

    # For summaries, each draw of theta gets coefficients from the component that is nearest.
    u, totals = np.empty((len(flat), components[0].u.shape[1])), np.empty(len(flat))
    chosen = np.empty(len(flat), np.intp)
    for component, rows in zip(components, nearest == order[:, None], strict=True):
        fresh, evidence = rng.standard_normal((rows.sum(), regression.normals)), component.evidence
        u[rows], chosen[rows] = regression.draw_with_priors(
            evidence.mean, evidence.covariance, fresh
        )
        if component.totals is not None:
            totals[rows] = rng.choice(component.totals, rows.sum())
    parameters = problem.parameters.values(draws)
    if problem.data.family.is_pattern:
        parameters["total"] = totals.reshape(shape)
    if regression.mixture is not None:
        parameters |= regression.mixture.parameters(chosen.reshape(shape), rng)
    return Posterior(
        parameters=parameters,
        coefficients=regression.coefficients(u).reshape(*shape, -1),
        field=_field(fit, components),
        ensemble=regression.coefficients(np.concatenate([part.u for part in components])),
        normals=normals,
        trend=problem.trend,
        form=problem.form,
        stream=run.stream,
        solver=fit.model.solver_name,
        random=kept_effects(problem.data, np.concatenate([part.effects for part in components])),
    )


def kept_effects(data: Data, crossed: Array) -> dict[str, Array]:
    """`Posterior.random`, from draws of all the crossed effects."""
    kept = {effect.name: np.empty((len(crossed), 0)) for effect in data.random}
    blocks = data.layout.crossed_draws(crossed).items()
    return kept | {name: draws.copy() for name, draws in blocks if draws.shape[1] <= _KEPT_LEVELS}


def _representatives(fit: ModelFit, draws: Array) -> tuple[Array, Array]:
    """The mixture's coordinates of theta, and the nearest of them to each of the `draws`.

    They are fewer where each is costly, or where the parameters are well known.
    """
    if not fit.problem.parameters.free:
        return integration.representatives(draws, 1)
    sample, felt = _felt_by_gradients(fit.problem.parameters, draws)
    sds = felt.std(axis=0)
    if len(fit.problem.data.places) > DENSE_SITES:
        if sds.max() < _SLIGHT_SD:
            return integration.representatives(draws, 1)
        # Two points are exact to third order in one direction, and must leave only a slight spread.
        widest = felt[:, sds.argmax()]
        left = sds * np.sqrt(np.abs(1 - np.corrcoef(widest, felt.T)[0, 1:] ** 2))
        if max(sds.max() ** 2, left.max()) < _SLIGHT_SD:
            return integration.pair_along(draws, sample, widest)
    return integration.representatives(draws, _affordable(fit, sds.max()))


def _felt_by_gradients(parameters: Parameters, draws: Array) -> tuple[Array, Array]:
    """Some of the draws, and at each the logs of what the gradients depend on.

    Data never fix the longer of several ranges well, and the gradients hardly feel it.
    """
    if parameters.form.is_simple:
        return draws, draws
    sample = draws[:: len(draws) // 100]
    kernels = (parameters.theta(u).kernel for u in sample)
    return sample, np.log([kernel.point_covariance.diagonal()[1:] for kernel in kernels])


def _affordable(fit: ModelFit, sd: float) -> int:
    """How many components to take, where the log of some parameter has this sd."""
    count = len(fit.problem.data.places)
    if fit.model.lattice is None:
        return 16 if count <= 120 else 8 if count <= DENSE_SITES else 4
    # Each costs a lattice several factorisations, in the fit and again in the maps.
    return 8 if fit.density.cost < 0.03 and sd > 0.5 else 4


def _components(
    fit: ModelFit, points: Array, normals: Array, title: str, rng: np.random.Generator
) -> list[_Component]:
    """One at each of the coordinates `points`. They share out the `normals`, which are for the
    coefficients and then the crossed effects."""
    model, family, start = fit.model, fit.problem.data.family, fit.density.pseudo_data
    tangent = None
    if len(points) > 1 and not family.is_normal:
        start = model.evidence(fit.theta, start, final=True).pseudo_data
        if fit.density.tangent is not None and start is not None:
            tangent = Tangent(fit.optimum.mode, start, fit.density.tangent.slopes)

    def condition(job: tuple[Array, Array, np.random.Generator]) -> _Component:
        point, both, rng = job
        theta = fit.problem.parameters.theta(point)
        normals, of_effects = np.split(both, [model.regression.normals], axis=1)
        evidence = model.evidence(theta, tangent.at(point) if tangent else start, final=True)
        u = model.regression.draw(evidence.mean, evidence.covariance, normals)
        observations, totals = together(
            lambda: model.observations(theta, evidence),
            lambda: _expected_counts(model, evidence, u, rng) if family.is_pattern else None,
        )
        moments = evidence._replace(pseudo_data=None, joint=None)
        component = _Component(theta, observations, moments, u, totals, u, of_effects)
        return _with_crossed(component, evidence, of_effects) if of_effects.size else component

    components = []
    with task(f"Conditioning {title}", len(points)) as advance:
        jobs = zip(points, np.split(normals, len(points)), rng.spawn(len(points)), strict=True)
        for component in imap(condition, list(jobs)):
            components.append(component)
            advance()
    return components


def _with_crossed(component: _Component, evidence: Evidence, normals: Array) -> _Component:
    """Draws the crossed effects b given u, and takes them from the data on w.

    The observations have b at its mean given u. What is left is ``L^-T z`` for the `normals` z
    (draws, q). Those come in opposite pairs, so they span at most half as many directions as there
    are draws, and each direction is one further column.
    """
    joint, count = evidence.joint, normals.shape[1]
    assert isinstance(joint.process, CrossedConditioned) and evidence.pseudo_data is not None
    directions = np.linalg.qr(normals[::2].T)[0]
    deviations, amounts = joint.process.deviations(directions.T), normals @ directions
    mean = joint.process.effects(joint.less_offset(evidence.pseudo_data.natural))
    values = np.hstack([component.observations.values, joint.process.observations_of(deviations)])
    return component._replace(
        observations=component.observations._replace(values=values),
        loadings=np.hstack([component.u, amounts]),
        effects=mean - component.u @ joint.kriged_columns[:, -count:] + amounts @ deviations,
    )


def _warn_of_distant_prior(fit: ModelFit, component: _Component, title: str) -> None:
    """The likelihood was approximated about the posterior under the normal reference prior."""
    evidence, plain = component.evidence, fit.model.regression.plain
    sds = np.abs(component.u.mean(axis=0) - evidence.mean) / np.sqrt(evidence.covariance.diagonal())
    if not fit.problem.data.family.is_normal and sds[:plain].max(initial=0) > 6:
        warn(
            f"The prior of a coefficient of {title} is far from what the data say, so the fit is "
            'only a rough one. Check the units of the prior, widen it, or use method="mcmc".'
        )


def _field(fit: ModelFit, components: list[_Component]) -> Field:
    """In draw j, the data on w are ``y - H u_j``: the columns ``[y H]`` times ``(1, -u_j)``."""
    u = np.array([part.loadings for part in components])
    loadings = np.concatenate([np.ones((*u.shape[:2], 1)), -u], axis=-1).transpose(0, 2, 1)
    values = np.array([part.observations.values for part in components])
    if loadings.shape[1] > loadings.shape[2]:
        # There are more columns than draws, so it is cheaper to krige the draws themselves.
        values, loadings = values @ loadings, np.tile(np.eye(u.shape[1]), (len(u), 1, 1))
    return Field(
        tuple(part.theta.kernel for part in components),
        components[0].observations.sites,
        np.array([part.observations.noise for part in components]),
        values,
        loadings,
        fit.model.lattice if fit.problem.data.family.is_pattern else None,
    )


def _expected_counts(model: Model, evidence: Evidence, u: Array, rng: np.random.Generator) -> Array:
    """Antithetic draws of ``sum of exposure exp(Z)``: the intensity integrated over the window."""
    assert isinstance(model, LatentModel) and evidence.pseudo_data is not None
    joint, solver, totals = evidence.joint, model.solver, []
    # Some tens at a time: enough to read the band seldom, and few enough for a million cells.
    batches = 1 + len(u) * len(joint.precision) // 2**22
    for shifts in np.array_split(u[::2] - evidence.mean, batches):
        deviations = joint.process.apply_root(rng.standard_normal((len(shifts), solver.size)))
        for deviation in solver.at_sites(deviations) + joint.residual_trend(shifts):
            both = np.exp(evidence.pseudo_data.mean + np.outer([1, -1], deviation))
            totals += list(both @ model.data.weights)
    return np.array(totals)
