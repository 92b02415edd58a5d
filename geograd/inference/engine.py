"""From a problem to its posterior."""

from dataclasses import replace

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, warn
from geograd.common.progress import task
from geograd.common.threads import imap, serial_blas, together
from geograd.gp.fields.field import Field
from geograd.gp.solvers.base import Observations
from geograd.inference import integration, mcmc
from geograd.inference.latent import LatentModel
from geograd.inference.model import Evidence, Model
from geograd.inference.parameters import Theta
from geograd.inference.planning import Plan
from geograd.inference.posterior import DRAWS, Posterior, shared_normals
from geograd.inference.problem import Problem
from geograd.inference.selection import select_model

_CHAINS, _LENGTH = 4, 1000
"""The shape of the parameters' draws, as MCMC gives them: enough for R-hat and 95% limits."""
_SECONDS = 0.15
"""The planned cost of exploring the parameters, for each parameter."""
_FEWEST_TO_EXPLORE = 11
"""With fewer evaluations for each of many parameters, a posterior is taken to be normal."""
_NARROW = 0.25
"""So is that of a few, if no coordinate has an sd above this: its skew is then slight."""
_LOOSE = 0.5
"""Up to this sd, four components that match the parameters' mean and covariance stand for them."""
_AXES_SECONDS = 1.0
"""The planned cost of one evaluation for each parameter, beyond which Fisher's sds must serve."""


def infer(problem: Problem, method: str, seed: int, stream: int, title: str) -> Posterior:
    """`stream` keeps the draws of the response (0) and the covariate (1) apart."""
    try:
        with serial_blas:
            with task(f"Fitting {title}", 40 * len(problem.parameters.free) + 1) as advance:
                problem, fitted, evidence = select_model(problem, advance)
            return replace(
                _explored(problem, fitted, method, seed, stream, title), evidence=evidence
            )
    except np.linalg.LinAlgError as error:
        raise GeogradError(
            f"The model of {title} cannot be computed with these priors: {error}. Check that any "
            "fixed values suit the units of the data, or leave the priors at their defaults."
        ) from error


def _explored(
    problem: Problem, fitted: Plan, method: str, seed: int, stream: int, title: str
) -> Posterior:
    """The posterior of a model whose form is settled and whose mode is known."""
    size = len(problem.parameters.free)
    density, each = fitted.density, _budget(problem, fitted.density.cost)
    with task(f"Weighing the parameters of {title}", size * each) as density.advance:
        is_narrow = np.linalg.norm(fitted.peak.root, axis=1).max(initial=0) < _NARROW
        if size and each < _FEWEST_TO_EXPLORE and (is_narrow or not problem.form.is_simple):
            peak = fitted.peak
            if size * density.cost < _AXES_SECONDS:
                peak = integration.checked_along_axes(density, peak)
            draws = integration.normal_draws(peak, _CHAINS * _LENGTH, seed)
        else:
            log_prior = problem.parameters.log_prior
            draws = integration.sample(
                density, log_prior, fitted.peak, size * each, _CHAINS * _LENGTH, seed
            )
    rng = np.random.default_rng([seed, stream])
    if method == "mcmc" and problem.regression.mixture is not None:
        problem, fitted, draws = _made_explicit(problem, fitted, draws, rng)
    draws = draws.reshape(_CHAINS, _LENGTH, len(problem.parameters.free))
    if method == "mcmc" and not problem.data.family.is_normal:
        return mcmc.sample_latent(problem, fitted, draws, rng, stream, seed, title)
    if method == "mcmc":
        draws, coefficients = mcmc.sample_gaussian(fitted, draws, rng, title)
        return _mixture(problem, fitted, draws, rng, stream, seed, title, coefficients)
    return _mixture(problem, fitted, draws, rng, stream, seed, title)


def _made_explicit(
    problem: Problem, fitted: Plan, draws: Array, rng: np.random.Generator
) -> tuple[Problem, Plan, Array]:
    """With the terms' parameters among those that chains explore, and draws to start from."""
    regression, explicit = problem.regression, replace(problem, explicit=True)
    assert regression.mixture is not None
    evidence = fitted.density.model.evidence(fitted.theta, fitted.density.sites)
    normals = rng.standard_normal((len(draws), regression.normals))
    chosen = regression.draw_with_priors(evidence.mean, evidence.covariance, normals)[1]
    free = explicit.parameters.free
    added = [
        [free[name].coordinate(value) for value in values]
        for name, values in regression.mixture.parameters(chosen, rng).items()
        if name in free
    ]
    draws = np.column_stack([draws, *added])
    moved = replace(fitted.of(explicit), peak=fitted.peak._replace(mode=draws.mean(axis=0)))
    return explicit, moved, draws


def _budget(problem: Problem, cost: float) -> int:
    """Evaluations for each parameter. A raster's many cells leave a nearly normal posterior."""
    most = 80 if problem.data.blocks is None else 16
    fewest = 2 if len(problem.data.sites) > 50_000 and cost > 0.25 else 5 if cost > 0.25 else 10
    return int(np.clip(_SECONDS / cost, fewest, most))


def _component_count(draws: Array, fitted: Plan, count: int) -> int:
    """One where the parameters are known to 15%: their spread then adds 0.2% to a variance."""
    if not draws.shape[1] or (count > 1000 and _spread(draws, fitted) < 0.15):
        return 1
    if fitted.lattice is None:
        return 16 if count <= 120 else 8 if count <= 1000 else 4
    # Each costs a lattice several factorisations, in the fit and again in the maps.
    return 8 if fitted.density.cost < 0.03 and _spread(draws, fitted) > _LOOSE else 4


def _spread(draws: Array, fitted: Plan) -> float:
    """The widest sd of a coordinate, or of the log of what the gradients depend on.

    Data never fix the longer of several ranges well, and the gradients hardly feel it.
    """
    parameters = fitted.density.parameters
    if parameters.form.is_simple:
        return float(draws.std(axis=0).max())
    kernels = [parameters.theta(u).kernel for u in draws[:: len(draws) // 100]]
    return float(
        np.log([kernel.point_covariance.diagonal()[1:] for kernel in kernels]).std(axis=0).max()
    )


def _mixture(
    problem: Problem,
    fitted: Plan,
    draws: Array,
    rng: np.random.Generator,
    stream: int,
    seed: int,
    title: str,
    coefficients: Array | None = None,
) -> Posterior:
    """The posterior as a mixture over a few values that stand for the draws of the parameters."""
    model, regression = fitted.density.model, problem.regression
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    count = _component_count(flat, fitted, len(problem.data.sites))
    points, nearest = integration.representatives(flat, count)
    # Shuffled, so that the components of the two surfaces are not paired in step.
    order = rng.permutation(len(points))
    thetas = [problem.parameters.theta(points[k]) for k in order]
    normals, white = shared_normals(DRAWS, regression.normals, stream, seed)
    start = fitted.density.sites
    if len(thetas) > 1 and not problem.data.family.is_normal:
        start = model.evidence(fitted.theta, start, final=True).sites
    is_pattern = problem.data.family.is_pattern

    def component(job: tuple[Theta, Array, np.random.Generator]) -> tuple:
        theta, white, rng = job
        evidence = model.evidence(theta, start, final=True)
        u = regression.draw(evidence.mean, evidence.covariance, white)
        observations, totals = together(
            lambda: model.observations(theta, evidence),
            lambda: _totals(problem, model, evidence, u, rng) if is_pattern else None,
        )
        return observations, evidence._replace(sites=None, joint=None), u, totals

    parts = []
    with task(f"Conditioning {title}", len(thetas)) as advance:
        jobs = zip(thetas, np.split(white, len(thetas)), rng.spawn(len(thetas)), strict=True)
        for part in imap(component, list(jobs)):
            parts.append(part)
            advance()
    observed, evidence, u, totals = zip(*parts, strict=True)
    pull = np.abs(u[0].mean(axis=0) - evidence[0].mean) / np.sqrt(evidence[0].covariance.diagonal())
    if not problem.data.family.is_normal and pull[: regression.plain].max(initial=0) > 6:
        # The likelihood was approximated about the posterior under the prior's normal stand-in.
        warn(
            f"The prior of a coefficient of {title} is far from what the data say, so the fit is "
            'only a rough one. Check the units of the prior, widen it, or use method="mcmc".'
        )
    sampled, total = np.empty((len(flat), u[0].shape[1])), np.empty(len(flat))
    chosen = np.empty(len(flat), np.intp)
    for k, nearby in enumerate(nearest == order[:, None]):
        fresh = rng.standard_normal((nearby.sum(), regression.normals))
        sampled[nearby], chosen[nearby] = regression.draw_with_priors(
            evidence[k].mean, evidence[k].covariance, fresh
        )
        total[nearby] = rng.choice(totals[k], nearby.sum()) if is_pattern else 0
    if coefficients is None:
        coefficients = regression.coefficients(sampled).reshape(*draws.shape[:2], -1)
    extra = {"total": total.reshape(draws.shape[:2])} if is_pattern else {}
    if regression.mixture is not None:
        extra |= regression.mixture.parameters(chosen.reshape(draws.shape[:2]), rng)
    return Posterior(
        problem.parameters.values(draws) | extra,
        coefficients,
        _field(thetas, observed, np.array(u), fitted, is_pattern),
        regression.coefficients(np.concatenate(u)),
        normals,
        problem.trend,
        problem.form,
        stream,
    )


def _field(
    thetas: list[Theta], observed: tuple[Observations, ...], u: Array, fitted: Plan, covered: bool
) -> Field:
    loadings = np.concatenate([np.ones((*u.shape[:2], 1)), -u], axis=-1).transpose(0, 2, 1)
    values = np.array([part.values for part in observed])
    if loadings.shape[1] > loadings.shape[2]:
        # There are more columns than draws, so it is cheaper to krige the draws themselves.
        values, loadings = values @ loadings, np.tile(np.eye(u.shape[1]), (len(u), 1, 1))
    return Field(
        tuple(theta.kernel for theta in thetas),
        observed[0].sites,
        np.array([part.noise for part in observed]),
        values,
        loadings,
        fitted.lattice if covered else None,
    )


def _totals(
    problem: Problem,
    model: Model,
    evidence: Evidence,
    u: Array,
    rng: np.random.Generator,
) -> Array:
    """Draws of the intensity integrated over the window."""
    assert isinstance(model, LatentModel) and evidence.sites is not None
    joint, solver, totals = evidence.joint, model.solver, []
    # Some tens at a time: enough to read the band seldom, and few enough for a million cells.
    for shifts in np.array_split(
        u[::2] - evidence.mean, 1 + len(u) * len(joint.precision) // 2**22
    ):
        deviations = joint.process.apply_root(rng.standard_normal((len(shifts), solver.size)))
        for deviation in solver.at_sites(deviations) + joint.moved(shifts):
            both = np.exp(evidence.sites.mean + np.outer([1, -1], deviation))
            totals += list(both @ problem.data.weights)
    return np.array(totals)
