"""Sums of ranges and anisotropy in every solver, held to plain dense algebra."""

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from geograd.common.threads import serial_blas
from geograd.gp.fields import lattice_kriging
from geograd.gp.fields.kriging import Kriging
from geograd.gp.fields.lattice_kriging import LatticeKriging
from geograd.gp.fields.realisations import lattice_field
from geograd.gp.kernels import KernelForm, Matern
from geograd.gp.kernels.anisotropy import unwrapped
from geograd.gp.numerics import moments
from geograd.gp.numerics.clusters import find_clusters
from geograd.gp.solvers import banded
from geograd.gp.solvers.banded import BandedSolver
from geograd.gp.solvers.dense import DenseSolver
from geograd.gp.solvers.lattice import Lattice
from geograd.gp.solvers.vecchia import Vecchia

FORM = KernelForm(Matern, 2, True)
VALUES = {"sigma2": 0.5, "phi": 1.3, "sigma2_2": 2.0, "phi_2": 0.25, "ratio": 2.5, "bearing": 30.0}
KERNEL = FORM.build(VALUES | {"nu": 1.5})


@pytest.fixture(autouse=True)
def one_blas_thread():
    with serial_blas:
        yield


def covariance(a, b, **changed):
    p = VALUES | changed
    a, b = (plain.along_and_across(xy, p["ratio"], p["bearing"]) for xy in (a, b))
    short = plain.covariance(a, b, p["sigma2"], p["phi"])
    return short + plain.covariance(a, b, p["sigma2_2"], p["phi_2"])


def survey(sites, noise):
    among = covariance(sites, sites) + noise * np.eye(len(sites))
    return np.linalg.cholesky(among) @ np.random.default_rng(1).standard_normal(len(sites)), among


def moved_by(misses, totals):
    """The most that errors in the log likelihood move a mode, in sds, along changes from the first
    covariance to each other one. A change spans the root of twice its divergence."""
    relative = np.linalg.solve(totals[0], totals[1:])
    doubled = np.trace(relative, axis1=1, axis2=2) - len(totals[0]) - np.linalg.slogdet(relative)[1]
    return np.max(np.abs(np.subtract(misses[1:], misses[0])) / np.sqrt(doubled))


def scattered(count, size):
    return np.random.default_rng(count).random((count, 2)) * size


def errors(table, targets, sites, values, among):
    """Of the means in sds, and of the sds in proportion, with gradients by finite differences."""
    steps, origin = 1e-4 * np.eye(2), np.zeros((1, 2))
    slopes = [covariance(targets + h, sites) - covariance(targets - h, sites) for h in steps]
    towards = np.stack([covariance(targets, sites), *np.divide(slopes, 2e-4)], axis=1)
    bends = 2e8 * (covariance(origin, origin) - covariance(origin, steps))
    weights = np.linalg.solve(among, towards.reshape(-1, len(sites)).T).T.reshape(towards.shape)
    sd = np.sqrt(np.append(2.5, bends) - (weights * towards).sum(axis=-1))
    shift = (moments.means(table)[..., 0] - weights @ values) / sd
    return shift, np.sqrt(moments.variances(table)) / sd - 1


@given(st.floats(1, 6), st.floats(-200, 200), st.floats(0.1, 2), st.floats(-2, 2))
def test_covariances_of_the_gradient_are_finite_differences(ratio, bearing, x, y):
    changed = {"ratio": ratio, "bearing": bearing}
    kernel, delta = FORM.build(VALUES | changed | {"nu": 1.5}), np.array([[x, y]])
    places = np.vstack([np.zeros(2), 1e-4 * np.eye(2), -1e-4 * np.eye(2)])
    take = np.hstack([np.diag([1, 5e3, 5e3]), [[0, 0], [-5e3, 0], [0, -5e3]]])
    known = take @ covariance(places + delta, places, **changed) @ take.T
    np.testing.assert_allclose(kernel.lag_covariance(delta[0]), known, atol=1e-5)
    np.testing.assert_allclose(
        kernel.cross_covariance(delta, places[:1])[0, :, 0], known[:, 0], atol=1e-5
    )
    np.testing.assert_allclose(
        kernel.point_covariance, kernel.lag_covariance(np.zeros(2)), atol=1e-12
    )
    np.testing.assert_allclose(
        sum(part.lag_covariance(delta[0]) for part in kernel.parts), known, atol=1e-5
    )
    np.testing.assert_allclose(kernel.transposed.between(delta[:, ::-1], places[:1]), known[0, 0])


@pytest.mark.parametrize(
    ("compass", "long_axis"),
    [((0, 90), [0.5, 0.866]), ((60, 150), [1, 0]), ((0, -90), [-0.5, 0.866])],
)
def test_the_bearing_is_clockwise_from_the_compass_north(compass, long_axis):
    form, values = KernelForm(Matern, 2, True, compass), VALUES | {"nu": 1.5}
    kernel = form.build(values)
    assert np.linalg.norm(kernel.unstretched(np.array(long_axis))) == pytest.approx(2.5**-0.5, 1e-3)
    assert form.flatten(kernel) == pytest.approx([values[name] for name in form.names])


@given(st.floats(0, 180))
def test_bearings_that_straddle_north_keep_their_spread(centre):
    turns = np.linspace(-20, 20, 41)
    bearings = unwrapped((centre + turns) % 180)
    assert 0 <= np.median(bearings) <= 180
    np.testing.assert_allclose(bearings - np.median(bearings), turns, atol=1e-9)


@pytest.mark.slow
def test_vecchia_follows_the_exact_likelihood_and_information():
    sites = scattered(1200, (14, 10))
    values, among = survey(sites, 0.02)
    vecchia, misses, totals = Vecchia(sites, values[:, None], likely=KERNEL), [], []
    changes = [{}, {"phi": 1.45}, {"phi_2": 0.2}, {"bearing": 33.0}]
    for changed in changes:
        total = covariance(sites, sites, **changed) + 0.02 * np.eye(len(sites))
        exact = np.linalg.slogdet(total)[1] + values @ np.linalg.solve(total, values)
        determinant, gram = vecchia.whiten(FORM.build(VALUES | changed | {"nu": 1.5}), 0.02)
        misses.append((determinant + gram[0, 0] - exact) / 2)
        totals.append(total)
    assert moved_by(misses, totals) < 0.3
    turned = FORM.build(VALUES | {"bearing": 30.01, "nu": 1.5})
    information = vecchia.scores([(KERNEL, 0.02), (turned, 0.02)], np.ones((1, 1)))[1]
    change = covariance(sites, sites, bearing=30.01) - covariance(sites, sites)
    relative = np.linalg.solve(among, change)
    assert information[0, 0] == pytest.approx(np.vdot(relative, relative.T) / 2, rel=0.2)


@pytest.mark.parametrize("layout", ["dense", "wide", "tall", "clusters"])
def test_solvers_give_the_exact_posterior_and_evidence(layout):
    sites = scattered(500, {"tall": (9, 16), "clusters": (7, 6)}.get(layout, (16, 9)))
    sites[250:] += [20, 25] if layout == "clusters" else 0
    values, among = survey(sites, 1.0)
    clusters = find_clusters(sites)
    assert (clusters is not None) == (layout == "clusters")
    lattice = Lattice.around(clusters.superimposed(sites) if clusters else sites, np.full(2, 0.25))
    solver = DenseSolver(sites) if layout == "dense" else BandedSolver(sites, lattice, clusters)
    slack, inverse = 1e-7 if layout == "dense" else 0.06, np.linalg.inv(among)
    mean, sd = values - inverse @ values, np.sqrt(1 - inverse.diagonal())
    given_data = solver.condition(KERNEL, np.ones(500))
    assert plain.rms((solver.at_sites(given_data.solve(values)) - mean) / sd) < slack
    assert plain.rms(np.sqrt(given_data.variance()) / sd - 1) < slack
    root = given_data.apply_root_transposed(np.eye(500)[:40])
    np.testing.assert_allclose(
        root @ root.T, solver.at_sites(given_data.solve(np.eye(500)[:40]))[:, :40], atol=1e-6
    )
    assert solver.at_sites(given_data.apply_root(root[0]))[:40] == pytest.approx(root @ root[0])

    # The longer range is told by the evidence, which a band alone would all but ignore.
    misses, totals = [], []
    for changed in ({}, {"phi_2": 0.1}, {"phi_2": 0.5}, {"sigma2_2": 8.0}):
        total = covariance(sites, sites, **changed) + np.eye(500)
        exact = np.linalg.slogdet(total)[1] + values @ np.linalg.solve(total, values)
        other = solver.condition(FORM.build(VALUES | changed | {"nu": 1.5}), np.ones(500))
        misfit = values @ (values - solver.at_sites(other.solve(values)))
        misses.append((other.log_determinant + misfit - exact) / 2)
        totals.append(total)
    assert moved_by(misses, totals) < 5 * slack

    if layout != "clusters":
        products, traces = solver.products([KERNEL], values, inverse[:3], among[:3])
        prior = among - np.eye(500)
        np.testing.assert_allclose(products[0], prior @ values, rtol=slack / 20, atol=slack)
        assert traces[0] == pytest.approx(np.vdot(inverse[:3] @ prior, among[:3]), rel=slack)


@pytest.mark.parametrize("in_strips", [False, True])
def test_lattice_kriging_is_near_exact_and_has_no_seams(in_strips, monkeypatch):
    if in_strips:
        monkeypatch.setattr(banded, "WIDEST", 30)
        monkeypatch.setattr(banded, "_STRIP", 30)
        monkeypatch.setattr(lattice_kriging, "WIDEST", 30)
        monkeypatch.setattr(lattice_kriging, "_CORE", 30)
    sites = scattered(700, (13, 14))
    values, among = survey(sites, 1.0)
    lattice = Lattice.around(sites, np.full(2, 0.25))
    solver = BandedSolver(sites, lattice)
    assert solver.strips == 1 + in_strips
    data = solver.condition(KERNEL, np.ones(700)).observations(values[None])
    targets = np.column_stack([np.linspace(0, 13, 300), np.linspace(1, 14, 300)])
    kriging = LatticeKriging([KERNEL], lattice, data.noise[None], data.values[None])
    shift, widening = errors(kriging.moments(targets, [0])[:, 0], targets, sites, values, among)
    assert plain.rms(shift) < 0.1 and np.abs(widening[:, 1:]).max() < 0.1
    assert np.abs(np.diff(shift, axis=0)).max() < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-6, 0.5])
def test_tiled_kriging_is_near_exact_across_a_gap(noise):
    sites = scattered(1900, (20, 20))
    sites = sites[np.hypot(*(sites - 12).T) > 4]
    values, among = survey(sites, noise)
    kriging = Kriging([KERNEL], sites, np.full((1, len(sites)), noise), values[None, :, None])
    targets = np.column_stack([np.linspace(-1, 21, 300), np.linspace(1, 20, 300)])
    assert not kriging.exact
    shift, widening = errors(kriging.moments(targets, [0])[:, 0], targets, sites, values, among)
    assert plain.rms(shift) < 0.1 and np.abs(widening).max() < 0.1


@pytest.mark.parametrize("scale", [0.01, 1, 30])
def test_draws_on_a_lattice_have_the_stretched_covariance(scale):
    (rows, columns), spacing = (25, 32), (0.3 * scale, 0.4 * scale)
    field, implied = lattice_field(KERNEL, (rows, columns), spacing), np.zeros((25, 32, 3, 3))
    turn = [1, 1j, 1j]
    for i, j in np.ndindex(3, 3):
        spectrum = sum(a * b for a, b in zip(field.factor[i], field.factor[j], strict=False))
        lags = fft.ifft2(turn[i] * np.conj(turn[j]) * spectrum, norm="forward")
        implied[..., i, j] = lags.real[:rows, :columns]
        for amplitudes, north, east in field.wide:
            in_y, in_x = (
                north[i == 2] * north[j == 2][0].conj(),
                east[i == 1] * east[j == 1][0].conj(),
            )
            implied[..., i, j] += (in_y @ amplitudes**2 @ in_x.T).real
    row, column = np.indices((rows, columns))
    known = KERNEL.lag_covariance(np.stack([column * spacing[0], -row * spacing[1]], axis=-1))
    sd = np.sqrt(np.diag(KERNEL.point_covariance))
    assert np.abs((implied - known) / np.outer(sd, sd)).max() < 1e-6


def test_a_stretched_draw_has_the_gradient_of_its_values():
    w, east, north = lattice_field(KERNEL, (60, 70), (0.02, 0.02)).draw(np.random.default_rng(0))
    assert plain.rms(np.gradient(w, 0.02, axis=1) - east) < 0.2 * plain.rms(east)
    assert plain.rms(np.gradient(w, -0.02, axis=0) - north) < 0.2 * plain.rms(north)
