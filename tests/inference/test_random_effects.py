"""Block elimination of random effects, held to one plain covariance matrix of all the rows."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import cdist

from geograd.checks.scores import hold_out
from geograd.families import as_family
from geograd.families.response import Response
from geograd.gp.solvers.banded import BandedSolver
from geograd.gp.solvers.dense import DenseSolver
from geograd.gp.solvers.lattice import Lattice
from geograd.inference.engine import infer
from geograd.inference.ensemble import Run
from geograd.inference.latent import LatentModel
from geograd.inference.pooled import latent_model
from geograd.inference.problem import Data, Problem
from geograd.inference.random_effects import RandomEffect, intercepts
from geograd.terms import CONSTANT_SURFACE
from geograd.terms.rates import LinearTrend, MeanTrend

VARIANCES = {"site": 0.3, "plot": 0.2, "observer": 0.5, "region": 0.15, "slope": 0.1}
LAYOUTS = [("site",), ("plot",), ("observer",), ("site", "plot"), tuple(VARIANCES)]


def matern(a, b, values):
    x = values["phi"] * cdist(a, b)
    return values["sigma2"] * (1 + x) * np.exp(-x)


def survey(names, family="gaussian", sites=30, rows=240, seed=0):
    """Unbalanced, in no order. "slope" is a block whose entries are not 1."""
    rng = np.random.default_rng(seed)
    site = rng.integers(sites, size=rows)
    xy, x = rng.uniform(0, 10, (sites, 2))[site], rng.normal(size=sites)[site]
    levels = {"site": site, "plot": 3 * site + rng.integers(3, size=rows), "region": site // 4}
    levels |= {"observer": rng.integers(3, size=rows), "slope": site % 2}
    effects = [intercepts([name], levels[name][:, None])[0] for name in names]
    if "slope" in names:
        effects[-1] = RandomEffect("slope", sparse.diags_array(x).tocsr() @ effects[-1].design)
    z = 0.5 * x + np.sin(xy[:, 0] / 2)
    for effect in effects:
        z = z + effect.design @ rng.normal(0, VARIANCES[effect.name] ** 0.5, effect.size)
    fixed = {"sigma2": 0.7, "phi": 0.5, "nu": 1.5} | {
        e.parameter: VARIANCES[e.name] for e in effects
    }
    fixed |= {"tau2": 0.4} if family == "gaussian" else {}
    values = as_family(family).draw(z, np.ones(rows), fixed, rng).astype(float)
    data = Data(as_family(family), xy, Response(values), np.ones((rows, 1)), {"covariate": x})
    return Problem(replace(data, random=tuple(effects)), data.straight_lines(), fixed, {})


def plain(problem, values, field=None):
    """The prior mean and covariance of Z at the rows, with the covariance of some `field`."""
    data = problem.data
    offset, columns = problem.regression.standardised(problem.design(data))
    field = matern(data.sites, data.sites, values) if field is None else field
    covariance = field + columns @ columns.T
    for effect in data.random:
        covariance += values[effect.parameter] * (effect.design @ effect.design.T).toarray()
    return offset, covariance


def plain_evidence(problem, values, field=None):
    offset, covariance = plain(problem, values, field)
    total = covariance + values["tau2"] * np.eye(len(offset))
    log = stats.multivariate_normal.logpdf(problem.data.values, offset, total)
    return log + len(offset) * np.log(2 * np.pi) / 2


def theta_of(problem, **changes):
    return replace(problem, priors=problem.priors | changes).parameters.theta(np.empty(0))


def solver_of(problem, kind):
    places = problem.data.places
    if kind == "dense":
        return DenseSolver(places)
    return BandedSolver(places, Lattice.around(places, np.array([0.35, 0.35])))


def test_blocks_at_one_site_are_nested_and_the_others_crossed():
    layout = survey(tuple(VARIANCES)).data.layout
    assert [step.parameter for step in layout.nested] == ["sigma2[plot]", "sigma2[site]"]
    assert [effect.name for effect in layout.crossed] == ["observer", "region", "slope"]


@pytest.mark.parametrize("kind", ["dense", "lattice"])
@pytest.mark.parametrize("names", LAYOUTS, ids="+".join)
def test_evidence_and_marginals_are_the_plain_ones(names, kind):
    problem = survey(names)
    theta, solver = theta_of(problem), solver_of(problem, kind)
    field = None
    if kind == "lattice":  # Its prior is only near the Matérn. It is the posterior given nothing.
        count, site = (
            len(problem.data.places),
            cdist(problem.data.sites, problem.data.places).argmin(1),
        )
        prior = solver.condition(theta.kernel, np.zeros(count)).solve(np.eye(count))
        field = solver.at_sites(prior)[np.ix_(site, site)]
    for model in (LatentModel(problem, solver), latent_model(problem, solver)):
        expected = plain_evidence(problem, theta.values, field)
        assert model.evidence(theta).log == pytest.approx(expected, abs=1e-6)
    offset, covariance = plain(problem, theta.values, field)
    gain = np.linalg.solve(covariance + theta.tau2 * np.eye(len(offset)), covariance)
    found = LatentModel(problem, solver).evidence(theta)
    mean = offset + (problem.data.values - offset) @ gain
    np.testing.assert_allclose(found.pseudo_data.mean, mean, atol=1e-6)
    np.testing.assert_allclose(found.joint.variance(True), theta.tau2 * gain.diagonal(), rtol=1e-5)


@pytest.mark.parametrize("names", LAYOUTS[2:], ids="+".join)
def test_sums_of_the_rows_that_are_kept_serve_every_noise_and_no_other_weights(names):
    problem = survey(names)
    solver = solver_of(problem, "dense")
    pooled, model = latent_model(problem, solver), LatentModel(problem, solver)
    for tau2 in (0.4, 1e-3, 30.0):
        theta = theta_of(problem, tau2=tau2)
        expected = plain_evidence(problem, theta.values)
        assert pooled.evidence(theta).log == pytest.approx(expected, rel=1e-7)
        assert model.evidence(theta).log == pytest.approx(expected, rel=1e-7)
    precision = np.where(np.arange(240) == 100, 1.001, 1.0)
    covariance = plain(problem, theta.values)[1]
    gain = np.linalg.solve(covariance + np.diag(1 / precision), covariance)
    found = model.joint(theta, precision).variance(True)
    np.testing.assert_allclose(found, gain.diagonal() / precision, rtol=1e-7)


@pytest.mark.parametrize("names", LAYOUTS[2:], ids="+".join)
def test_the_root_that_chains_use_gives_the_covariance(names):
    problem = survey(names)
    model, rng = LatentModel(problem, solver_of(problem, "dense")), np.random.default_rng(1)
    given = model.latent.condition(theta_of(problem), rng.uniform(0.2, 3, 240))
    root = model.latent.at_sites(given.apply_root(np.eye(model.latent.size)))
    covariance = model.latent.at_sites(given.solve(np.eye(240)))
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-5)
    np.testing.assert_allclose(given.apply_root_transposed(np.eye(240)), root.T, atol=1e-9)


def test_scores_are_differences_of_the_plain_evidence():
    problem = survey(tuple(VARIANCES), rows=400)
    model, theta = latent_model(problem, solver_of(problem, "dense")), theta_of(problem)
    names = [name for name in problem.priors if name != "nu"]
    others = [theta_of(problem, **{name: 1.001 * theta.values[name]}) for name in names]
    rise, information = model.scores(theta, others, model.evidence(theta))[:2]
    logs = np.array([plain_evidence(problem, one.values) for one in (theta, *others)])
    # The traces come from 32 random probes.
    assert (np.abs(rise - (logs[1:] - logs[0])) < 0.6 * information.diagonal() ** 0.5 + 2e-4).all()


@pytest.mark.parametrize("names", LAYOUTS[2:], ids="+".join)
def test_the_ensemble_has_the_plain_surface_and_effects(names):
    problem = survey(names)
    data, values = problem.data, theta_of(problem).values
    posterior, targets = infer(problem, Run("auto", 0, 0, "y")), data.sites[:6] + 0.3
    offset, covariance = plain(problem, values)
    inverse = np.linalg.inv(covariance + values["tau2"] * np.eye(len(offset)))

    def expected(cross, variance):
        shrunk = cross @ inverse
        return shrunk @ (data.values - offset), np.sqrt(variance - (shrunk * cross).sum(axis=1))

    # The surface at the covariate of the first rows, with every random effect at 0.
    design = problem.design(data)[:6]
    columns = problem.regression.standardised(problem.design(data))[1]
    cross = matern(targets, data.sites, values) + columns[:6] @ columns.T
    mean, sd = expected(cross, values["sigma2"] + (columns[:6] ** 2).sum(axis=1))
    table = posterior.field.scattered.values(targets)[:, 0]
    draws = design @ posterior.ensemble.T + table[:, :-1] @ posterior.field.loadings[0]
    np.testing.assert_allclose(draws.mean(axis=1), offset[:6] + mean, atol=1e-6)
    np.testing.assert_allclose(np.sqrt(draws.var(axis=1) + table[:, -1]), sd, rtol=1e-5)
    for effect in data.layout.crossed:
        variance = values[effect.parameter]
        mean, sd = expected(variance * effect.design.T.toarray(), variance)
        np.testing.assert_allclose(posterior.random[effect.name].mean(axis=0), mean, atol=1e-6)
        np.testing.assert_allclose(posterior.random[effect.name].std(axis=0), sd, rtol=1e-5)
    total = sum(VARIANCES[name] for name in names)
    np.testing.assert_allclose(posterior.intercept_variance, np.full(256, total))


@pytest.mark.parametrize("family", ["poisson", "probit"])
def test_other_families_agree_with_the_effects_put_in_the_covariance(family):
    problem = survey(tuple(VARIANCES), family)
    theta, data = theta_of(problem), problem.data
    shared = sum(theta.values[e.parameter] * (e.design @ e.design.T).toarray() for e in data.random)

    class WithEffects(DenseSolver):
        def _formed(self, kernel):
            return super()._formed(kernel) + shared

    whole = LatentModel(replace(problem, data=replace(data, random=())), WithEffects(data.sites))
    model = LatentModel(problem, solver_of(problem, "dense"))
    for final in (False, True):
        found, expected = model.evidence(theta, None, final), whole.evidence(theta, None, final)
        assert found.log == pytest.approx(expected.log, abs=1e-6)
        np.testing.assert_allclose(found.mean, expected.mean, atol=1e-7)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_summing_replicate_counts_changes_the_likelihood_by_a_constant(family):
    problem = survey(("site", "observer"), family)
    solver = solver_of(problem, "dense")
    models = LatentModel(problem, solver), latent_model(problem, solver)
    assert len(models[1].data.sites) <= 90
    thetas = theta_of(problem), theta_of(problem, **{"sigma2[site]": 0.9, "phi": 1.0})
    index, z = (
        problem.data.pooled[1],
        np.random.default_rng(0).normal(size=(2, len(models[1].offset))),
    )
    rows, sums = (model.likelihood(thetas[0]) for model in models)
    assert np.diff(sums.log(z).sum(1)) == pytest.approx(np.diff(rows.log(z[:, index]).sum(1)))
    if family == "binomial":  # Its evidence is by EP, which depends on how the rows are cut.
        return
    rows, sums = ([model.evidence(theta) for theta in thetas] for model in models)
    assert sums[1].log - sums[0].log == pytest.approx(rows[1].log - rows[0].log, abs=0.02)
    np.testing.assert_allclose(sums[0].mean, rows[0].mean, atol=1e-3)


def test_rows_that_differ_only_in_their_date_are_pooled_exactly():
    problem, rng = survey(("site", "observer"), rows=400), np.random.default_rng(2)
    elapsed = problem.data.random[1].levels + rng.random(400) - 1.5
    values = problem.data.values + (0.8 + 0.5 * problem.data.covariate) * elapsed
    data = replace(problem.data, response=Response(values), elapsed=elapsed)
    rates = MeanTrend(CONSTANT_SURFACE, 0.0), LinearTrend("covariate", 0.1)
    priors = {2: stats.norm(0.3, 0.5)}
    problem = replace(problem, data=data, terms=problem.terms + rates, coefficient_priors=priors)
    solver, theta = solver_of(problem, "dense"), theta_of(problem)
    model, rows = latent_model(problem, solver), LatentModel(problem, solver).evidence(theta)
    found = model.evidence(theta)
    assert len(model.data.sites) <= 90
    assert found.log == pytest.approx(plain_evidence(problem, theta.values), abs=1e-6)
    np.testing.assert_allclose(found.mean, rows.mean, atol=1e-9)
    np.testing.assert_allclose(found.covariance, rows.covariance, atol=1e-10)
    noisier = theta_of(problem, tau2=1.001 * theta.tau2)
    rise, information = model.scores(theta, [noisier], found)[:2]
    exact = plain_evidence(problem, noisier.values) - found.log
    assert abs(rise[0] - exact) < 0.1 * information[0, 0] ** 0.5


def test_held_out_rows_know_of_their_levels_only_what_the_others_tell():
    problem = survey(("site", "plot", "observer"))
    data, values = problem.data, theta_of(problem).values
    held = (data.random[0].levels < 4) | (np.arange(240) < 20)  # Whole sites, and single rows.
    offset, covariance = plain(problem, values)
    seen = covariance[np.ix_(~held, ~held)] + values["tau2"] * np.eye((~held).sum())
    gain = np.linalg.solve(seen, covariance[np.ix_(~held, held)])
    found = hold_out(problem, held, 0)[0]
    mean = offset[held] + (data.values - offset)[~held] @ gain
    variance = covariance.diagonal()[held] - (gain * covariance[np.ix_(~held, held)]).sum(axis=0)
    np.testing.assert_allclose(found.mean, mean, atol=1e-5)
    np.testing.assert_allclose(found.variance, variance, rtol=1e-4)


def test_many_rows_at_few_sites_are_solved_exactly_on_the_sites():
    problem = survey((), rows=1100)
    assert len(problem.data.places) == 30
    model, theta = latent_model(problem, solver_of(problem, "dense")), theta_of(problem)
    assert len(model.data.sites) == 30
    assert model.evidence(theta).log == pytest.approx(plain_evidence(problem, theta.values))
    assert infer(problem, Run("auto", 0, 0, "y")).solver == "dense"
