"""Runs several chains until they have mixed, and turns their draws into a posterior."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.common.progress import task
from geograd.common.threads import imap
from geograd.gp.fields.field import Field
from geograd.gp.solvers.banded import BandedSolver
from geograd.gp.solvers.dense import DRAW_JITTER
from geograd.inference.chains import Chain, Draw, GaussianChain, LatentChain
from geograd.inference.density import THREADED_COST
from geograd.inference.diagnostics import effective_size, r_hat
from geograd.inference.ensemble import Run, kept_effects, mixture_posterior
from geograd.inference.integration import clusters
from geograd.inference.latent import LatentModel
from geograd.inference.posterior import CHAINS, Posterior, shared_normals
from geograd.inference.solver_choice import ModelFit

MOST_POINTS, MOST_NODES = 50_000, 25_000
"""Beyond these, the thousands of factorisations that the chains need would take hours."""
_TUNING, _ROUND, _STRIDE = 128, 256, 4
"""Chains start from the approximation, so tuning is short. A field is kept once in each stride,
which bounds the memory."""
_FIELDS, _COMPONENTS = 512, 16
"""Maps rest on twice the fast path's draws, since these are neither even nor independent."""
_SECONDS = 60
"""The planned cost beyond which chains that have not mixed are left as they are."""


def sample(fit: ModelFit, draws: Array, run: Run, rng: np.random.Generator) -> Posterior:
    """`draws` (chain, draw, free) are the approximation's, and shape the chains' proposals."""
    guide = np.concatenate(draws)
    if fit.model.regression.mixture is not None:
        fit, guide = _with_hyperparameters(fit, guide, rng)
    if not fit.problem.data.family.is_normal:
        return _sample_latent(fit, guide, run, rng)
    # With normal noise, w given the parameters is known exactly, so only they need the chains.
    model, parameters = fit.model, fit.problem.parameters
    chains = [GaussianChain(model, parameters, guide, each) for each in rng.spawn(CHAINS)]
    theta, u, _ = _stacked(_run(chains, model.cost, 2000, run.title))
    posterior = mixture_posterior(fit, theta, run, rng)
    return replace(posterior, coefficients=model.regression.coefficients(u))


def _with_hyperparameters(
    fit: ModelFit, guide: Array, rng: np.random.Generator
) -> tuple[ModelFit, Array]:
    """With the terms' hyperparameters among those that chains explore, and draws of them too."""
    regression, problem = fit.model.regression, replace(fit.problem, samples_hyperparameters=True)
    assert regression.mixture is not None
    evidence = fit.model.evidence(fit.theta, fit.density.pseudo_data)
    normals = rng.standard_normal((len(guide), regression.normals))
    chosen = regression.draw_with_priors(evidence.mean, evidence.covariance, normals)[1]
    free = problem.parameters.free
    added = [
        [free[name].coordinate(value) for value in values]
        for name, values in regression.mixture.parameters(chosen, rng).items()
        if name in free
    ]
    guide = np.column_stack([guide, *added])
    optimum = fit.optimum._replace(mode=guide.mean(axis=0))
    return replace(fit.with_priors_of(problem), optimum=optimum), guide


def _sample_latent(fit: ModelFit, guide: Array, run: Run, rng: np.random.Generator) -> Posterior:
    problem, model, parameters = fit.problem, fit.model, fit.problem.parameters
    assert isinstance(model, LatentModel)
    solver = model.solver
    if solver.size > MOST_NODES or (isinstance(solver, BandedSolver) and solver.strips > 1):
        raise GeogradError(
            f'method="mcmc" handles fields of up to {MOST_NODES:,} nodes, and this one needs '
            f'{solver.size:,}. Use method="auto", a coarser resolution or a smaller window.'
        )
    centre = parameters.theta(guide.mean(axis=0))
    pseudo_data = model.evidence(centre, fit.density.pseudo_data, final=True).pseudo_data
    assert pseudo_data is not None
    chains = [LatentChain(model, parameters, pseudo_data, guide, r) for r in rng.spawn(CHAINS)]
    history = _run(chains, 3 * model.latent.cost, 800, run.title)
    theta, u, total = _stacked(history)
    kept = [draw for chain in history for draw in chain if draw.w is not None]
    kept = [kept[i] for i in np.linspace(0, len(kept) - 1, _FIELDS).astype(int)]
    # Draws with like parameters share one kernel for the step from the nodes to other places.
    places = np.array([draw.theta for draw in kept])
    groups = clusters(places, _COMPONENTS) if parameters.free else np.split(np.arange(_FIELDS), 16)
    groups = [rng.permutation(groups[k]) for k in rng.permutation(len(groups))]
    kernels = tuple(parameters.theta(places[group].mean(axis=0)).kernel for group in groups)
    is_pattern = problem.data.family.is_pattern
    # Each state holds w at the nodes first, and any crossed random effects last.
    states = np.array([[kept[i].w for i in group] for group in groups])
    crossed = np.concatenate(states)[:, model.latent.size - problem.data.layout.crossed_size :]
    field = Field(
        kernels,
        solver.nodes,
        np.array([np.full(solver.size, 3 * DRAW_JITTER * kernel.sigma2) for kernel in kernels]),
        np.ascontiguousarray(states[..., : solver.size].mT),
        np.tile(np.eye(len(groups[0])), (len(groups), 1, 1)),
        model.lattice if is_pattern else None,
    )
    return Posterior(
        parameters.values(theta) | ({"total": total} if is_pattern else {}),
        model.regression.coefficients(u),
        field,
        model.regression.coefficients(np.array([kept[i].u for i in np.concatenate(groups)])),
        shared_normals(_FIELDS, 0, run.stream, run.seed)[0],
        problem.trend,
        problem.form,
        run.stream,
        model.solver_name,
        random=kept_effects(problem.data, crossed),
    )


def _run(chains: Sequence[Chain], cost: float, wanted: int, title: str) -> list[list[Draw]]:
    """Rounds of draws, until the effective size is as wanted or the planned cost is spent."""
    history: list[list[Draw]] = [[] for _ in chains]

    def advance_all(steps: int, tuning: bool, label: str) -> None:
        def stride(chain: Chain) -> list[Draw]:
            with np.errstate(all="ignore"):
                *earlier, last = (chain.step(tuning) for _ in range(_STRIDE))
            return [*(draw._replace(w=None) for draw in earlier), last]

        with task(label, steps // _STRIDE) as advance:
            for _ in range(steps // _STRIDE):
                strides = (imap if cost > THREADED_COST else map)(stride, chains)
                for kept, added in zip(history, strides, strict=True):
                    kept.extend([] if tuning else added)
                advance()

    advance_all(_TUNING, True, f"Tuning the chains of {title}")
    advance_all(2 * _ROUND, False, f"Sampling {title}")
    for _ in range(min(int(_SECONDS / (cost * _ROUND * len(chains))), 10)):
        traces = np.moveaxis(np.concatenate(_stacked(history)[:2], axis=-1), -1, 0)
        if all(effective_size(trace) > wanted and r_hat(trace) < 1.01 for trace in traces):
            break
        advance_all(_ROUND, False, f"Sampling {title} further")
    return history


def _stacked(history: list[list[Draw]]) -> tuple[Array, Array, Array]:
    def stack(name: str) -> Array:
        return np.array([[getattr(draw, name) for draw in chain] for chain in history])

    return stack("theta"), stack("u"), stack("total")
