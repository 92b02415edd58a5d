"""The closed form for the response alone, beside the draws and beside a plain dense solver."""

import geopandas as gpd
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import geograd
from geograd.gp.solvers.dense import DENSE_SITES

PRIORS = {"sigma2_y": 1.0, "phi_y": 6.0, "tau2": 0.05}
COLUMNS = ["response", "response_lower", "response_upper"]


@pytest.fixture(scope="module")
def points():
    return geograd.simulate(DENSE_SITES + 200, beta1=0, seed=2, **PRIORS).points


@pytest.fixture(scope="module")
def targets():
    return gpd.GeoSeries.from_xy(*np.random.default_rng(0).uniform(-1, 11, (2, 200)))


def test_it_matches_kriging_with_a_known_mean(points, targets, monkeypatch):
    fit = geograd.fit(points, "response", priors=PRIORS | {"beta0": 0.3})
    monkeypatch.setattr("geograd.mapping.point_values.PointValues.moments", None)
    found = fit.at(targets, "response", level=0.9999)

    def matern(a, b):
        x = 6.0 * cdist(a.get_coordinates(), b.get_coordinates())
        return (1 + x) * np.exp(-x)

    towards = matern(points, targets)
    weights = np.linalg.solve(matern(points, points) + 0.05 * np.eye(len(points)), towards)
    mean = 0.3 + (points.response.to_numpy() - 0.3) @ weights
    sd = np.sqrt(1 - (weights * towards).sum(axis=0))
    expected = mean[:, None] + 3.8906 * np.outer(sd, [0, -1, 1])
    assert np.abs((found[COLUMNS].to_numpy() - expected) / sd[:, None]).max() < 0.05


@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
@pytest.mark.parametrize("longer", [{}, {"sigma2_y2": 0.5, "phi_y2": 0.4}])
def test_it_matches_the_draws(points, targets, family, longer):
    axis = np.linspace(-0.5, 10.5, 23)
    east = xr.DataArray(np.tile(axis, (23, 1)), {"y": axis[::-1], "x": axis})
    fit = geograd.fit(
        points.assign(response=np.exp(points.response / 2)),
        "response",
        family=family,
        adjust={"east": east},
        ranges=1 + bool(longer),
        priors=PRIORS | longer,
    )
    with pytest.warns(geograd.GeogradWarning):
        closed = fit.at(targets, "response")[COLUMNS].to_numpy()
        drawn = fit.at(targets, ["response", "response_dx"])[COLUMNS].to_numpy()
    np.testing.assert_array_equal(np.isnan(closed), np.isnan(drawn))
    assert 0 < np.isnan(closed).mean() < 0.5
    if family == "lognormal":
        closed, drawn = np.log(closed), np.log(drawn)
    # 2,048 independent draws would place a limit to within 0.06 sd.
    error = np.abs(closed - drawn) / (drawn[:, 2:] - drawn[:, 1:2]) * 3.92
    assert 0 < np.nanmax(error) < 0.1
