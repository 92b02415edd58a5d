"""Levels beyond the reach of the shared draws."""

import geopandas as gpd
import numpy as np
import plain
import pytest
import shapely
from scipy import special, stats

import geograd
from geograd.families.links import LOG
from geograd.inference.posterior import shared_normals
from geograd.quantities.chain_rule import ModelDraws
from geograd.quantities.definitions import Draws
from geograd.quantities.summaries import NormalSummaries
from geograd.quantities.tails import extrapolated, far_summaries


@pytest.fixture(scope="module")
def normal_fit():
    simulated = geograd.simulate(40, resolution=2, tau2=0.1)
    priors = dict(simulated.parameters)
    return geograd.fit(simulated.points, "response", covariate=simulated.covariate, priors=priors)


def stretch(level):
    return special.ndtri((1 + level) / 2) / special.ndtri(0.9)


@pytest.mark.parametrize("scale", [None, 3])
@pytest.mark.parametrize("level", [0.999, 1 - 1e-8])
def test_a_normal_quantity_widens_as_the_normal_does(normal_fit, level, scale):
    names = ["response", "response_dx"]
    usual, wide = (normal_fit.maps(names, level=each, scale=scale) for each in (0.8, level))
    for name in names:
        widths = [maps[f"{name}_upper"] - maps[f"{name}_lower"] for maps in (wide, usual)]
        assert (widths[0] / widths[1]).mean() == pytest.approx(stretch(level), rel=0.03)


def test_a_line_widens_as_the_normal_does(normal_fit):
    line = gpd.GeoSeries([shapely.LineString([(2, 2), (3, 3)])])
    usual, wide = (normal_fit.womble(line, level=level).iloc[0] for level in (0.8, 0.9999))
    widths = [row.response_across_upper - row.response_across_lower for row in (wide, usual)]
    assert widths[0] / widths[1] == pytest.approx(stretch(0.9999), rel=0.1)


def test_every_quantity_keeps_widening(normal_fit):
    places = plain.layer([(2.2, 7.1), (6.4, 3.3)])
    names = ["response_slope", "sensitivity"]
    tables = [normal_fit.at(places, names, level=level) for level in (0.95, 0.999, 0.99999)]
    for name in names:
        assert (np.diff([table[f"{name}_upper"] for table in tables], axis=0) > 0).all()


@pytest.mark.parametrize("level", [0.999, 0.99999])
def test_other_quantities_match_their_known_laws(level):
    normals = [shared_normals(2048, 0, stream, 0)[0].T[:, None] for stream in (0, 1)]
    z = normals[0] * np.array([0.3, 1, 1])[:, None, None] + np.array([1, 3, 0])[:, None, None]
    x = normals[1] + np.array([0, 2, 0])[:, None, None]
    draws = Draws(
        ModelDraws({"response": z, "covariate": x}, {"covariate": np.full(2048, 2.0)}), LOG
    )
    summaries = far_summaries(draws, ["response", "effect", "covariate_slope"], level, 1)
    tails = [0.5, (1 - level) / 2, (1 + level) / 2]
    lognormal = stats.lognorm(0.3, scale=np.e).ppf(tails)
    np.testing.assert_allclose(summaries[0][:, 0], lognormal, rtol=0.002)
    np.testing.assert_allclose(summaries[1][:, 0], 2 * lognormal, rtol=0.05)
    np.testing.assert_allclose(summaries[2][:, 0], stats.rice(2).ppf(tails), atol=0.15)


def test_a_mixture_has_the_tails_of_its_widest_component():
    normals = shared_normals(2048, 0, 0, 0)[0].T[:, None]
    draws = Draws(ModelDraws({"response": np.concatenate([normals, 3 * normals], axis=-1)}, {}))
    upper = far_summaries(draws, ["response_dx"], 0.9999, 2)[0][2, 0]
    assert upper == pytest.approx(3 * stats.norm.isf(1e-4), rel=1e-3)


def test_a_rasters_slope_follows_the_rice_law():
    unit = np.array([1.0, 0, 0, 1, 0, 1])[:, None]
    slope = NormalSummaries(np.array([[0.0], [6], [0]]), unit, 0.99999).part("_slope")[:, 0]
    np.testing.assert_allclose(slope, stats.rice(6).ppf([0.5, 5e-6, 1 - 5e-6]), atol=0.06)


def test_extrapolation_is_exact_for_a_lognormal():
    draws = stats.lognorm(0.5).ppf((np.arange(8192) + 0.5) / 8192)
    expected = stats.lognorm(0.5).ppf([0.5, 5e-5, 1 - 5e-5])
    np.testing.assert_allclose(extrapolated(draws[None], 0.9999)[:, 0], expected, rtol=1e-3)
