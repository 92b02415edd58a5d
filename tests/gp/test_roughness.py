"""Local roughness: intervals that follow the terrain, on simulated surfaces and real ones."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy import signal

import geograd
from benchmarks.roughness import NEEDED, by_quarter, thinned, with_and_without
from geograd.gp.fields import roughness
from geograd.gp.fields.stencil import Stencil
from geograd.gp.kernels.matern import Matern

pytestmark = pytest.mark.filterwarnings("ignore::geograd.GeogradWarning")

LAKE, LAND = np.s_[22:28, 12:18], np.s_[4:-4, 42:-4]


def width(maps, name="covariate_dx"):
    return np.asarray(maps[f"{name}_upper"] - maps[f"{name}_lower"])


def centres(raster, part):
    x, y = np.meshgrid(raster.x, raster.y)
    return gpd.GeoSeries.from_xy(x[part].ravel(), y[part].ravel())


@pytest.fixture(scope="module")
def world():
    return geograd.simulate(30, resolution=1 / 6, seed=4)


@pytest.fixture(scope="module")
def flooded(world):
    """A level lake, whose shore fades into land of one roughness."""
    rows, columns = np.indices(world.covariate.shape)
    shore = np.clip((np.hypot(rows - 25, columns - 15) - 11) / 8, 0, 1)
    return world.covariate * (shore**2 * (3 - 2 * shore))


@pytest.fixture(scope="module")
def fit(world, flooded):
    known = {"sigma2_y": 1, "phi_y": 1, "tau2": 0.01}
    return flooded.spgrad.fit(world.points, "response", priors=known)


@pytest.mark.parametrize("name", ["colorado", "gorillas"])
def test_intervals_hold_in_every_quarter_of_real_terrain(bundled_data, name):
    given, gradient = thinned(geograd.open_raster(bundled_data / name / "elevation.tif"))
    *coverage, flat_slope = by_quarter(given.spgrad.gradient(quantities=NEEDED), gradient).values()
    # A quarter has about 500 cells, so a coverage of 99% is known to within half a point.
    assert min(coverage) >= 0.9 and max(coverage) <= 0.995
    assert 1 / 1.5 < flat_slope < 1.5


def test_a_stationary_surface_keeps_its_intervals(world):
    maps, truth = with_and_without(world.covariate), world.true_maps().covariate_dx
    local, ratio = maps["local"], width(maps["local"]) / width(maps["one"])
    assert ((local.covariate_dx_lower < truth) & (truth < local.covariate_dx_upper)).mean() > 0.92
    assert np.mean(ratio**2) == pytest.approx(1, abs=0.07)
    assert np.quantile(np.abs(ratio - 1), 0.95) < 0.15


def test_a_lake_is_surely_flat_and_the_land_is_not(world, flooded):
    maps, truth = flooded.spgrad.gradient(), world.true_maps().covariate_dx
    assert width(maps)[LAKE].max() < 0.02 * np.median(width(maps)[LAND])
    assert maps.covariate_slope[LAKE].max() < 0.01 * maps.covariate_slope[LAND].median()
    held = (maps.covariate_dx_lower < truth) & (truth < maps.covariate_dx_upper)
    assert 0.92 < held[LAND].mean() < 0.98


def test_naming_the_variance_gives_one_roughness(flooded):
    widths = width(flooded.spgrad.gradient(priors={"sigma2_x": 1.0}))
    np.testing.assert_allclose(widths[LAKE], np.median(widths[LAND]), rtol=1e-3)


def test_rounding_stays_as_a_floor(flooded):
    step = 0.02
    maps = ((flooded / step).round() * step).spgrad.gradient()
    # A central difference of values that are each off by up to half a step.
    least = 3.92 * step / np.sqrt(12) * np.sqrt(2) / (2 / 6)
    assert least < width(maps)[LAKE].min() < 0.5 * np.median(width(maps)[LAND])


def test_true_noise_is_still_smoothed_away():
    noisy = geograd.simulate(10, resolution=1 / 6, tau2_x=0.002, seed=4).covariate
    maps = with_and_without(noisy)
    np.testing.assert_allclose(maps["local"].covariate_dx, maps["one"].covariate_dx, atol=0.01)


def test_a_spike_that_the_fit_missed_does_not_narrow_the_rest(world):
    cells = world.covariate.values.astype(float)[..., None]
    spiked = cells.copy()
    spiked[30, 30] += 50
    clean, other = (
        roughness.measure_roughness([window], [1], Matern(1, 1.05), (1 / 6, 1 / 6), 0, 0)
        for window in (cells, spiked)
    )
    typical = [np.exp(np.median(rule.log_factors(cells))) for rule in (clean, other)]
    assert typical[1] > 0.7 * typical[0]


def test_a_plane_has_no_rule():
    plane = (np.indices((40, 40)).T @ [0.37, 1.91] + 800).astype("f4").astype(float)[..., None]
    assert roughness.measure_roughness([plane], [1], Matern(1, 1), (1, 1), 0, 0) is None


def test_the_implied_energies_are_those_of_the_covariance():
    kernel, spacing = Matern(2.0, 0.3), (1.0, 1.4)
    laplacian, fourth = np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]]), np.array([1, -4, 6, -4, 1])
    places = np.indices((5, 5)).reshape(2, -1).T * spacing
    filters = signal.convolve2d(laplacian, laplacian).ravel(), np.outer(fourth, fourth).ravel()
    exact = [weights @ kernel.between(places, places) @ weights for weights in filters]
    np.testing.assert_allclose(roughness._implied_energies(kernel, spacing), exact, rtol=0.02)
    assert filters[0] @ filters[0] == roughness._WHITE_ENERGY


@pytest.mark.parametrize(("box", "radius"), [(1, 3), (1, 8), (2, 7)])
def test_no_window_or_margin_makes_a_seam(flooded, box, radius):
    cells = flooded.values.astype(float)
    cells[40:44, 30:37] = np.nan
    padded, reads = np.pad(cells, 64, constant_values=np.nan)[..., None], []

    def read(rows, columns):
        reads.append((rows, columns))
        return padded[rows.start + 64 : rows.stop + 64, columns.start + 64 : columns.stop + 64]

    stencil = Stencil(Matern(1, 1.05), 1e-4, (1 / 6, 1 / 6), 1, box, radius)
    stencil = stencil.with_roughness(read, np.zeros((1, 2), int), 60 // box, 0, [1])
    whole = stencil.on_cells(read, slice(16, 48), slice(0, 40))
    assert np.nanmin(whole[..., -1]) < 0.1 * np.nanmedian(whole[..., -1])
    part = stencil.on_cells(read, slice(31, 48), slice(16, 32))
    np.testing.assert_allclose(part, whole[15:, 16:32], rtol=1e-6, atol=1e-12)
    assert 31 - stencil.margin <= reads[-1][0].start and reads[-1][1].stop <= 32 + stencil.margin
    # Scattered places share no weights: each tile along the western edge is solved afresh.
    index = np.argwhere(np.ones(whole.shape[:2])) + np.array([16, 0])
    scattered = stencil.at(read, index.astype(float), index, 1)
    np.testing.assert_allclose(scattered, whole.reshape(len(index), -1), rtol=1e-6, atol=1e-9)


def test_chunks_give_the_same_maps(flooded, monkeypatch):
    whole = flooded.spgrad.gradient(quantities="covariate_dx")
    monkeypatch.setattr("geograd.mapping.chunked._CHUNK", 24)
    monkeypatch.setattr("geograd.mapping.chunked.HELD", 100)
    chunked = flooded.chunk(20).spgrad.gradient(quantities="covariate_dx")
    assert chunked.chunks
    xr.testing.assert_allclose(chunked.compute(), whole, rtol=1e-5)


def test_points_draws_and_lines_have_the_roughness_of_the_maps(fit, flooded):
    part = np.s_[25, 15:56:8]
    mapped, points = width(fit.maps("covariate_dx"))[part], centres(flooded, part)
    assert mapped[0] < 0.02 * mapped[-1]
    np.testing.assert_allclose(width(fit.at(points, "covariate_dx")), mapped, rtol=1e-3)
    drawn = fit.sample(points, 2000).covariate_dx.std("draw")
    np.testing.assert_allclose(3.92 * drawn, mapped, rtol=0.07)
    lines = gpd.GeoSeries([shapely.LineString([(p.x, p.y), (p.x, p.y + 0.002)]) for p in points])
    np.testing.assert_allclose(width(fit.womble(lines), "covariate_across"), mapped, rtol=0.15)


def test_a_saved_fit_keeps_it(fit, tmp_path):
    again = geograd.load(fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_equal(again.maps("covariate_slope"), fit.maps("covariate_slope"))


def test_the_steps_of_an_adjustment_are_not_relief(world):
    east = xr.ones_like(world.covariate) * (world.covariate.x > 5)
    options = {"priors": {"sigma2_y": 1, "phi_y": 1}, "adjust": {"covariate": {"east": east}}}
    fit = (world.covariate + 3 * east).spgrad.fit(world.points, "response", **options)
    widths = width(fit.maps("covariate_dy"), "covariate_dy")[4:-4]
    assert np.median(widths[:, 28:32]) < 1.3 * np.median(widths)
