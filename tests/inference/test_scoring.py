"""Scores against differences of the evidence, and the fast posteriors against slow ones."""

from dataclasses import replace

import numpy as np
import plain
import pytest

from geograd.common.threads import serial_blas
from geograd.families import as_family
from geograd.families.response import Response
from geograd.gp.kernels import KernelForm, Matern
from geograd.gp.solvers.banded import BandedSolver
from geograd.gp.solvers.dense import DenseSolver
from geograd.gp.solvers.hierarchical import HierarchicalSolver
from geograd.gp.solvers.lattice import Lattice
from geograd.inference import integration, solver_choice
from geograd.inference.density import Density
from geograd.inference.gaussian import GaussianModel
from geograd.inference.latent import LatentModel
from geograd.inference.optimisation import Optimum, fisher_scoring, newton, score_and_information
from geograd.inference.problem import Data, Problem

FORM = KernelForm(Matern, 2, True)
TRUTH = {"sigma2": 0.4, "phi": 1.5, "sigma2_2": 1.0, "phi_2": 0.3, "tau2": 0.3}
TRUTH |= {"ratio": 2.0, "bearing": 50.0}


@pytest.fixture(autouse=True)
def one_blas_thread():
    with serial_blas:
        yield


def survey(name, count=200):
    rng, family = np.random.default_rng(0), as_family(name)
    sites = rng.random((count, 2)) * [7, 9]
    seen = plain.along_and_across(sites, 2.0, 50.0)
    z = plain.draw(seen, 0.4, 1.5, 0, rng) + plain.draw(seen, 1.0, 0.3, 0, rng)
    values = family.draw(z, np.ones(count), {**family.parameters, **TRUTH}, rng).astype(float)
    return Problem(
        Data(family, sites, Response(values), np.ones((count, 1))), (), {}, {}, form=FORM
    )


def density_of(problem, solver):
    data = problem.data
    if solver == "vecchia":
        model = GaussianModel(problem)
    elif solver == "dense":
        model = LatentModel(problem, DenseSolver(data.sites))
    elif solver == "hierarchical":
        model = LatentModel(problem, HierarchicalSolver(data.sites))
    else:
        lattice = Lattice.around(data.sites, np.full(2, 0.3))
        model = LatentModel(problem, BandedSolver(data.sites, lattice))
    return Density(model, problem.parameters, lambda: None)


@pytest.mark.parametrize(
    ("family", "solver"),
    [
        ("gaussian", "vecchia"),
        ("gaussian", "lattice"),
        ("poisson", "lattice"),
        ("probit", "dense"),
        ("student", "dense"),
        ("negbin", "hierarchical"),
        ("tweedie", "hierarchical"),
        ("tweedie", "lattice"),
    ],
)
def test_scores_are_the_differences_of_the_evidence(family, solver):
    density = density_of(survey(family), solver)
    # Away from the mode, so that there is a slope to get right.
    u = density.parameters.coordinates(TRUTH | {"sigma2": 0.08, "bearing": 120.0, "tau2": 0.15})
    gradient, curvature = score_and_information(density, u, density.at(u)[1])
    step = 0.01 if family == "gaussian" else 0.1  # Above the tolerance of the iterations.
    steps = step * np.eye(len(u))
    known = (density(u + steps) - density(u - steps)) / (2 * step)
    in_sds = np.linalg.solve(np.linalg.cholesky(curvature), np.array([known, gradient - known]).T)
    assert np.linalg.norm(in_sds[:, 0]) > 1.5
    assert plain.rms(in_sds[:, 1]) < (0.02 if solver == "vecchia" else 0.3)


@pytest.mark.parametrize(("family", "solver"), [("poisson", "lattice"), ("tweedie", "dense")])
def test_near_a_scored_point_one_factorisation_gives_laplace_s_evidence(
    family, solver, monkeypatch
):
    problem = replace(survey(family, 400), form=KernelForm(Matern))
    density = density_of(problem, solver)
    optimum = fisher_scoring(density, density.parameters.coordinates({}))
    axes = np.vstack([optimum.root.T, -optimum.root.T])
    points = optimum.mode + np.sqrt(3) * axes
    known = density_of(problem, solver)(points)
    joint, calls = LatentModel.joint, []
    monkeypatch.setattr(LatentModel, "joint", lambda *given: calls.append(1) or joint(*given))
    np.testing.assert_allclose(density(points), known, atol=0.1)
    assert len(calls) < 1.5 * len(points)


@pytest.mark.parametrize("family", ["probit", "student"])
def test_ep_on_many_sites_explores_to_a_tenth_of_the_log_evidence(family):
    density = density_of(survey(family, 1100), "lattice")
    start = density.at(density.parameters.coordinates(TRUTH))[1].pseudo_data
    errors = []
    for sigma2 in (0.3, 0.45, 0.55, 0.8):
        theta = density.parameters.theta(density.parameters.coordinates(TRUTH | {"sigma2": sigma2}))
        found, known = (density.model.evidence(theta, start, final).log for final in (False, True))
        errors.append(abs(found - known))
    assert 0 < max(errors) < 0.15


@pytest.mark.parametrize("sigma2", [0.4, 8.0], ids=["even counts", "wide empty parts"])
def test_the_variational_sweeps_of_counts_end_near_their_limit(sigma2, monkeypatch):
    rng = np.random.default_rng(0)
    sites = rng.random((500, 2)) * [7, 9]
    counts = rng.poisson(np.exp(plain.draw(sites, sigma2, 1.5, 0, rng) - sigma2 / 2))
    data = Data(as_family("poisson"), sites, Response(1.0 * counts), np.ones((500, 1)))
    problem = Problem(data, (), {}, {})
    theta = problem.parameters.theta(problem.parameters.coordinates({"sigma2": sigma2, "phi": 1.5}))
    model = density_of(problem, "dense").model
    found = model.evidence(theta, final=True).pseudo_data
    monkeypatch.setattr("geograd.families.poisson._SETTLED", 1e-3)
    known = model.evidence(theta, final=True).pseudo_data
    assert plain.rms((found.mean - known.mean) / np.sqrt(known.variance)) < 0.05
    assert plain.rms(np.log(found.variance / known.variance)) < 0.04


def test_scoring_ends_at_the_mode_that_second_differences_find():
    density = density_of(survey("gaussian"), "vecchia")
    scored = fisher_scoring(density, density.parameters.coordinates({}))
    known = newton(density, scored.mode[None], scored.root)
    assert np.ptp(density(np.array([known.mode, scored.mode]))) < 0.3
    sds = [np.linalg.norm(peak.root, axis=1) for peak in (scored, known)]
    np.testing.assert_allclose(*sds, rtol=0.35)


@pytest.mark.parametrize("family", ["student", "tweedie", "negbin"])
def test_scoring_finds_the_mode_and_the_spread_of_a_family_s_parameters(family):
    problem = replace(survey(family, 350), form=KernelForm(Matern))  # Enough to fix the tails.
    density = density_of(problem, "dense")
    scored = fisher_scoring(density, density.parameters.coordinates({"sigma2": 3, "tau2": 1}))
    known = newton(density, scored.mode[None], scored.root)
    assert np.ptp(density(np.array([known.mode, scored.mode]))) < 0.3
    sds = [np.linalg.norm(peak.root, axis=1) for peak in (scored, known)]
    np.testing.assert_allclose(*sds, rtol=0.35)


@pytest.mark.parametrize("family", ["student", "poisson", "probit", "tweedie"])
def test_the_hierarchical_solver_gives_the_dense_posterior(family):
    problem = survey(family, 500)
    theta = problem.parameters.theta(problem.parameters.coordinates(TRUTH))
    fast, known = (
        density_of(problem, solver).model.evidence(theta, final=True)
        for solver in ("hierarchical", "dense")
    )
    variance = known.joint.variance()
    assert fast.log == pytest.approx(known.log, abs=0.3)
    assert plain.rms((fast.pseudo_data.mean - known.pseudo_data.mean) / variance**0.5) < 0.03
    np.testing.assert_allclose(fast.joint.variance(), variance, rtol=0.1)
    np.testing.assert_allclose(fast.covariance, known.covariance, rtol=0.01)


def test_the_axes_mend_a_rough_normal():
    centre, sds = np.array([0.5, -1.0, 0.2]), np.array([1.2, 0.7, 0.3])
    rough = Optimum(np.zeros(3), np.diag([1, 0.6, 0.4]), np.zeros((1, 3)), np.zeros(1))
    peak = integration.checked_along_axes(lambda u: -(((u - centre) / sds) ** 2).sum(1) / 2, rough)
    draws = integration.normal_draws(peak, 4000, 0)
    np.testing.assert_allclose([draws.mean(axis=0), draws.std(axis=0)], [centre, sds], atol=0.01)


def test_distant_clusters_get_a_lattice_each_and_the_dense_mode(monkeypatch):
    rng = np.random.default_rng(3)
    sites = 5 * rng.random((300, 2)) + np.repeat([[0, 0], [400, 300]], 150, axis=0)
    counts = rng.poisson(np.exp(1 + plain.draw(sites, 0.6, 1.0, 0, rng))).astype(float)
    problem = Problem(
        Data(as_family("poisson"), sites, Response(counts), np.ones((300, 1))), (), {}, {}
    )
    dense = solver_choice.first_fit(problem, lambda: None)
    monkeypatch.setattr(solver_choice, "DENSE_SITES", 100)
    fast = solver_choice.first_fit(problem, lambda: None)
    assert fast.density.model.solver.copies == 2
    assert (
        np.abs(np.linalg.solve(dense.optimum.root, fast.optimum.mode - dense.optimum.mode)).max()
        < 0.3
    )
