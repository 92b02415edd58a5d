"""Every solver and predictor, held to plain dense algebra."""

from itertools import pairwise

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geograd.common.threads import serial_blas
from geograd.gp.fields import lattice_kriging
from geograd.gp.fields.kriging import Kriged, Kriging, ShortRangeKriged
from geograd.gp.fields.lattice_kriging import LatticeKriging
from geograd.gp.fields.stencil import Stencil
from geograd.gp.kernels.composed import Stretched, Summed
from geograd.gp.kernels.matern import Matern
from geograd.gp.numerics import lapack, moments
from geograd.gp.numerics.interpolation import interpolator
from geograd.gp.numerics.partition import GroupTree, partition
from geograd.gp.solvers import banded
from geograd.gp.solvers.banded import BandedSolver
from geograd.gp.solvers.base import Observations
from geograd.gp.solvers.dense import DenseSolver
from geograd.gp.solvers.lattice import Lattice, covariance_rows, precision_band
from geograd.gp.solvers.vecchia import Vecchia

KERNEL = Matern(1.3, 1.1)


@pytest.fixture(autouse=True)
def one_blas_thread():
    with serial_blas:
        yield


def scattered(count, noise, size=(10, 10)):
    rng = np.random.default_rng(count)
    sites = rng.random((count, 2)) * size
    return sites, plain.draw(sites, 1.3, 1.1, noise, rng)


def assert_close(table, targets, sites, values, noise, shift=0.1):
    mean, sd = plain.krige(targets, sites, values, noise, 1.3, 1.1)
    error = (moments.means(table)[..., 0] - mean) / sd
    assert plain.rms(error[:, 1:]) < shift
    assert np.abs(np.sqrt(moments.variances(table)) / sd - 1)[:, 1:].max() < 0.1
    return error


def test_lapack_refuses_what_it_cannot_factorise():
    with pytest.raises(np.linalg.LinAlgError):
        lapack.cholesky(-np.eye(3))
    with pytest.raises(TypeError):
        lapack.cholesky(np.eye(3, dtype="f4"))


@given(st.integers(1, 300), st.integers(2, 40), st.integers(0, 99))
def test_partition_and_summaries_hold_every_site_once(count, largest, seed):
    xy = np.random.default_rng(seed).integers(12, size=(count, 2)).astype(float)
    found = partition(xy, largest)
    assert sorted(found.order) == list(range(count))
    for group, box in zip(found.groups, found.boxes, strict=True):
        assert len(group) <= largest
        assert ((xy[group] >= box[:2]) & (xy[group] <= box[2:])).all()
    tree = GroupTree(xy)
    groups = tree.groups(np.array([2, 2, 4, 4.0]), largest)
    weights = np.arange(1.0, count + 1)
    np.testing.assert_allclose(tree.totals(weights, xy)(groups).sum(axis=0), weights @ xy)


@given(st.sampled_from([3, 4, 6]), st.integers(0, 99))
def test_interpolation_reproduces_polynomials(order, seed):
    def f(index):
        return index[:, 0] ** (order - 1) - index[:, 0] * index[:, 1] ** (order - 1)

    index = np.random.default_rng(seed).random((30, 2)) * [7, 8]
    nodes = np.indices((8, 9)).reshape(2, -1).T.astype(float)
    np.testing.assert_allclose(interpolator(index, (8, 9), order) @ f(nodes), f(index), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "noise"), [(300, 0.01), (1500, 0.001), (1500, 0.05)])
def test_vecchia_follows_the_exact_likelihood(count, noise):
    sites, values = scattered(count, noise)
    vecchia, errors = Vecchia(sites, values[:, None]), []
    for phi in (1.0, 1.1, 1.2):
        among = plain.covariance(sites, sites, 1.3, phi) + noise * np.eye(count)
        exact = np.linalg.slogdet(among)[1] + values @ np.linalg.solve(among, values)
        determinant, gram = vecchia.whiten(Matern(1.3, phi), noise)
        errors.append((determinant + gram[0, 0] - exact) / 2)
    assert np.abs(errors).max() < 1e-5 if count == 300 else np.ptp(errors) < 0.5


def test_blocks_laid_out_alike_give_the_same_likelihood():
    sites = np.indices((6, 4)).reshape(2, -1).T.astype(float)
    values, rows = np.random.default_rng(0).standard_normal((24, 1)), np.arange(24).reshape(6, 4)
    blocks = [(rows[0, :0], rows[0]), *pairwise(rows)]

    def deviance(own):
        among = plain.covariance(sites[own], sites[own], 1.3, 1.1) + 0.1 * np.eye(len(own))
        return np.linalg.slogdet(among)[1] + values[own, 0] @ np.linalg.solve(among, values[own, 0])

    known = sum(deviance(np.concatenate(block)) - deviance(block[0]) for block in blocks)
    determinant, gram = Vecchia(sites, values, blocks).whiten(KERNEL, 0.1)
    assert determinant + gram[0, 0] == pytest.approx(known)


def test_lattice_precision_inverts_to_the_matern():
    shape, spacing = (20, 15), (0.3, 0.4)
    band, determinant = precision_band(KERNEL, spacing, shape)
    lower = sum(np.diag(band[: len(band) - k, k], -k) for k in range(band.shape[1]))
    precision = lower + np.tril(lower, -1).T
    nodes = np.indices(shape).reshape(2, -1).T * np.array(spacing)
    inverse = np.linalg.inv(precision)
    product = precision @ plain.covariance(nodes, nodes, 1.3, 1.1)
    divergence = (np.trace(product) - len(nodes) - np.linalg.slogdet(product)[1]) / 2
    assert 0 < divergence < 0.005 * len(nodes)
    assert determinant == pytest.approx(np.linalg.slogdet(precision)[1])
    for row, window in covariance_rows(lapack.band_cholesky(band), 15, 5):
        near = inverse[15 * row : 15 * (row + 5), 15 * row : 15 * (row + 5)]
        np.testing.assert_allclose(window[: len(near), : len(near)], near, atol=1e-9)


@pytest.mark.parametrize("on_lattice", [False, True])
def test_solvers_give_the_exact_posterior(on_lattice):
    sites, values = scattered(500, 0.8, (10, 7))
    precision = np.linspace(0.5, 2, 500)
    lattice = Lattice.around(sites, np.array([0.3, 0.3]))
    solver = BandedSolver(sites, lattice) if on_lattice else DenseSolver(sites)
    given_data, slack = solver.condition(KERNEL, precision), 0.06 if on_lattice else 1e-7
    mean, sd = (part[:, 0] for part in plain.krige(sites, sites, values, 1 / precision, 1.3, 1.1))
    assert plain.rms((solver.at_sites(given_data.solve(precision * values)) - mean) / sd) < slack
    assert plain.rms(np.sqrt(given_data.variance()) / sd - 1) < slack
    among = np.eye(500) + plain.covariance(sites, sites, 1.3, 1.1) * precision
    assert given_data.log_determinant == pytest.approx(np.linalg.slogdet(among)[1], rel=slack / 2)
    white = np.random.default_rng(0).standard_normal((400, solver.size))
    deviations = solver.at_sites(given_data.apply_root(white))
    assert np.mean(deviations.std(axis=0) / sd) == pytest.approx(1, abs=0.03)
    assert given_data.apply_root_transposed(values) @ white[0] == pytest.approx(
        values @ deviations[0]
    )


@pytest.mark.parametrize("in_strips", [False, True])
def test_lattice_kriging_is_near_exact_and_has_no_seams(in_strips, monkeypatch):
    if in_strips:
        monkeypatch.setattr(banded, "WIDEST", 30)
        monkeypatch.setattr(banded, "_STRIP", 25)
        monkeypatch.setattr(lattice_kriging, "WIDEST", 30)
        monkeypatch.setattr(lattice_kriging, "_CORE", 25)
    sites, values = scattered(1200, 1.0, (14, 15))
    lattice = Lattice.around(sites, np.array([0.3, 0.3]))
    solver = BandedSolver(sites, lattice)
    assert solver.strips == (2 if in_strips else 1)
    data = solver.condition(KERNEL, np.ones(1200)).observations(values[None])
    targets = np.column_stack([np.linspace(0, 14, 300), np.linspace(1, 15, 300)])
    table = LatticeKriging([KERNEL], lattice, data.noise[None], data.values[None]).moments(
        targets, [0]
    )
    error = assert_close(table[:, 0], targets, sites, values, 1.0)
    assert np.abs(np.diff(error, axis=0)).max() < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-8, 0.5])
def test_tiled_kriging_is_near_exact_and_has_no_seams(noise):
    sites, values = scattered(2200, noise)
    outside_gap = np.hypot(*(sites - 6).T) > 1.5
    sites, values = sites[outside_gap], values[outside_gap]
    kriging = Kriging([KERNEL], sites, np.full((1, len(sites)), noise), values[None, :, None])
    targets = np.column_stack([np.linspace(-1, 11, 700), np.linspace(0.5, 10, 700)])
    assert not kriging.exact
    error = assert_close(kriging.moments(targets, [0])[:, 0], targets, sites, values, noise)
    assert np.abs(np.diff(error[:, 1:], axis=0)).max() < 0.05


@pytest.mark.parametrize("kernel", [KERNEL, Stretched(KERNEL, 3.0, 40.0)])
@pytest.mark.parametrize("noise", [1e-6, 0.02, 1.0])
def test_a_short_range_is_kriged_from_near_sites_as_from_all(kernel, noise):
    sites, values = scattered(300, noise, (120, 15))
    data = Observations(sites, np.full(300, noise), values[:, None])
    kriging = Kriging([kernel], sites, data.noise[None], data.values[None])
    assert isinstance(kriging.conditioned(sites, 0), ShortRangeKriged) == (noise > 1e-6)
    # Some are out of every site's reach.
    targets = np.random.default_rng(0).random((2000, 2)) * [250, 15]
    expected = Kriged(kernel, data).moments(targets)
    np.testing.assert_allclose(kriging.moments(targets, [0])[:, 0], expected, atol=2e-6)


def reader(values):
    padded = np.pad(values, 200, constant_values=np.nan)[..., None]
    return lambda r, c: padded[r.start + 200 : r.stop + 200, c.start + 200 : c.stop + 200]


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-9, 0.05, 0.6])
def test_stencil_is_near_exact_on_and_off_the_cells(noise):
    rng, cells = np.random.default_rng(1), np.indices((36, 38)).reshape(2, -1).T
    scale = np.array([0.2, -0.25])
    values = plain.draw(cells[:, ::-1] * scale, 1.3, 1.1, noise, rng).reshape(36, 38)
    values[14:18, 8:12] = values[25, 25] = np.nan
    valid = np.isfinite(values).ravel()
    stencil, data = Stencil(KERNEL, noise, (0.2, 0.25)).tuned(36), values.ravel()[valid]
    table = stencil.on_cells(reader(values), slice(0, 36), slice(0, 38)).reshape(-1, 9)
    assert (np.isfinite(table).all(axis=1) == valid).all()
    chosen = rng.choice(np.flatnonzero(valid), 300, replace=False)
    sites, index = cells[valid, ::-1] * scale, cells[chosen] + rng.uniform(-0.49, 0.49, (300, 2))
    assert_close(table[chosen], cells[chosen, ::-1] * scale, sites, data, noise)
    between = stencil.at(reader(values), index, cells[chosen], 1)
    assert_close(between, index[:, ::-1] * scale, sites, data, noise)


@given(st.floats(-3, 3), st.floats(-3, 3), st.sampled_from([1, 3]), st.integers(0, 9))
def test_stencil_is_exact_on_a_plane_with_voids(east, north, box, seed):
    row, column = np.indices((20, 21))
    values = 100 + east * 2 * column - north * 3 * row
    values[np.random.default_rng(seed).random(values.shape) < 0.1] = np.nan
    stencil = Stencil(KERNEL, 0.1, (2.0, 3.0), box=box)
    table = stencil.on_cells(reader(values), slice(0, 20), slice(0, 21))[np.isfinite(values)]
    np.testing.assert_allclose(table[:, 0], values[np.isfinite(values)], atol=1e-8)
    np.testing.assert_allclose(table[:, 1:3] - [east, north], 0, atol=1e-8)


def test_a_thinned_likelihood_estimates_the_whole_one(monkeypatch):
    monkeypatch.setattr("geograd.gp.solvers.vecchia._THINNED", 1)
    sites, values = scattered(3000, 0.05)
    whole = Vecchia(sites, values[:, None])
    part = whole.thinned()
    assert part.cost < whole.cost
    for found, known in zip(part.whiten(KERNEL, 0.05), whole.whiten(KERNEL, 0.05), strict=True):
        np.testing.assert_allclose(found, known, rtol=0.1)


@pytest.mark.parametrize("noise", [0.25, 0.1], ids=["a multiple", "not a multiple"])
def test_compared_covariances_give_what_each_gives_alone(noise):
    sites, values = scattered(300, 0.1)
    covariances = [(KERNEL, 0.1), (Matern(2.5 * 1.3, 1.1), noise), (Matern(1.3, 0.7), 0.1)]
    rises = Vecchia(sites, values[:, None]).scores(covariances, np.ones((1, 1)))[0]
    known = []
    for kernel, nugget in covariances:
        x = kernel.phi * np.linalg.norm(sites[:, None] - sites, axis=-1)
        dense = kernel.sigma2 * (1 + x) * np.exp(-x) + nugget * np.eye(len(sites))
        known.append(-(np.linalg.slogdet(dense)[1] + values @ np.linalg.solve(dense, values)) / 2)
    np.testing.assert_allclose(rises, np.array(known[1:]) - known[0], atol=1e-4)


def test_scores_from_one_factorisation_are_the_differences_of_the_likelihood(monkeypatch):
    sites, values = scattered(2500, 0.05)
    columns, root = np.column_stack([values, sites[:, 0]]), np.array([[1, -0.1], [0, 0.3]])

    def covariance(sigma2=1.3, phi=1.1, ratio=1.5, noise=0.05, longer=0.5):
        return Stretched(Summed((Matern(sigma2, phi), Matern(longer, 0.2))), ratio, 30.0), noise

    changed = {"sigma2": 1.3, "phi": 1.1, "ratio": 1.5, "noise": 0.05, "longer": 0.5}
    covariances = [covariance(), *(covariance(**{k: v * (1 + 1e-5)}) for k, v in changed.items())]
    whole = Vecchia(sites, columns)
    each = (whole.whiten(*one) for one in covariances)
    logs = np.array(
        [-(determinant + np.vdot(root.T @ root, gram)) / 2 for determinant, gram in each]
    )
    information = whole.scores(covariances, root)[1]
    monkeypatch.setattr("geograd.gp.solvers.vecchia._THINNED", 1)
    sampled = Vecchia(sites, columns)
    assert sampled.thinned().cost < whole.thinned().cost
    rises, estimate = sampled.scores(covariances, root)
    sds = np.sqrt(information.diagonal())
    np.testing.assert_allclose(rises / sds, (logs[1:] - logs[0]) / sds, atol=0.005)
    np.testing.assert_allclose(np.sqrt(estimate.diagonal()), sds, rtol=0.25)
