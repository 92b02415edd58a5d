"""Colours fade where the sign is uncertain, and their limits come from where it is clear."""

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from qgis_runner import run_in_qgis
from scipy import stats

from geograd.geo.grid import Grid
from geograd.plots.fading import sign_certainty
from geograd.plots.preview import gather
from geograd.plots.scales import FADED

GRID = Grid("EPSG:32632", 500_000, 6_000_000, 100, 100, (10, 20))
COLUMN = np.indices(GRID.shape)[1]
MOUNTAINS, COAST = (5, 2), (5, 15)


def maps_of(median, sd):
    """The maps of a normal posterior."""
    posterior = stats.norm(median, sd)
    values = {
        "sensitivity": posterior.median(),
        "sensitivity_lower": posterior.ppf(0.025),
        "sensitivity_upper": posterior.ppf(0.975),
        "p_positive": posterior.sf(0),
    }
    variables = {name: (band.astype("float32"), {}) for name, band in values.items()}
    return GRID.dataset(variables, {"level": 0.95})


def mountains_and_coast():
    """Small and sure in the west; in the east thirty times as large, and nearly a coin toss."""
    return maps_of(np.where(COLUMN < 8, 0.1, -3.0), np.where(COLUMN < 8, 0.01, 10))


def drawn(maps):
    figure = maps.spgrad.plot(quantities=["sensitivity"])
    words = " ".join(text.get_text() for text in figure.texts).replace("\n", " ")
    return np.asarray(figure.axes[0].images[0].get_array())[..., :3] / 255, words


def vividness(colour):
    return np.abs(np.subtract(colour, to_rgb(FADED))).max(axis=-1)


@pytest.mark.parametrize("dropped", [[], ["p_positive"], ["sensitivity_lower"]])
def test_the_strongest_colours_lie_where_the_sign_is_clear(dropped):
    colours, words = drawn(mountains_and_coast().drop_vars(dropped))
    assert vividness(colours[MOUNTAINS]) > 0.7
    assert 0.05 < vividness(colours[COAST]) < 0.15
    assert words == "Faded: the sign is less than 97.5% sure."


def test_medians_alone_are_drawn_unfaded():
    colours, words = drawn(mountains_and_coast()[["sensitivity"]])
    assert vividness(colours[COAST]) > 0.7 and not words


def test_a_map_with_no_clear_sign_is_pale_but_not_blank_and_says_so():
    maps = maps_of((COLUMN - 9.5) / 10, 2)
    colours, words = drawn(maps)
    assert 0.05 < vividness(colours).max() < 0.15
    assert "that is everywhere" in words
    assert "nowhere that sure" in gather(maps).reading("sensitivity")


def test_a_sure_ratio_to_almost_nothing_does_not_set_the_limits():
    scale = gather(maps_of(np.where(COLUMN < 17, 0.1, -3.0), 0.01)).scales["sensitivity"]
    assert scale.high < 0.25 and scale.open_low and not scale.root


def test_a_skewed_density_keeps_its_upper_end():
    values = stats.lognorm(2).ppf((COLUMN + 0.5) / 20)
    scale = gather(maps_of(values, values / 10)).scales["sensitivity"]
    assert scale.root and scale.high >= np.quantile(values, 0.95)


@given(st.floats(-5, 5), st.floats(0.01, 5), st.floats(0.5, 0.99))
def test_an_interval_gives_a_normal_posteriors_own_probability(median, sd, level):
    lower, upper = stats.norm(median, sd).interval(level)
    maps = {"effect": median, "effect_lower": lower, "effect_upper": upper}
    found = sign_certainty("effect", {name: np.array([v]) for name, v in maps.items()}, level)
    assert found == pytest.approx([stats.norm.cdf(abs(median) / sd)])


RENDER = """
from qgis.core import *
from qgis.PyQt.QtCore import QSize
project = QgsProject()
assert project.read(arguments["path"])
layers = [node.layer() for node in project.layerTreeRoot().findLayers() if node.isVisible()]
settings = QgsMapSettings()
settings.setLayers(layers)
settings.setDestinationCrs(project.crs())
settings.setExtent(layers[0].extent())
settings.setOutputSize(QSize(20, 10))
job = QgsMapRendererSequentialJob(settings)
job.start()
job.waitForFinished()
result = [job.renderedImage().pixelColor(x, 5).getRgbF()[:3] for x in range(20)]
"""


def test_qgis_fades_as_the_figures_do_and_the_values_stay(tmp_path):
    maps = maps_of((COLUMN - 9.5) / 10, 0.3)
    project = maps.spgrad.to_qgis(tmp_path, fdr=None)
    with rasterio.open(tmp_path / "sensitivity.tif") as raster:
        assert raster.descriptions == ("median", "lower", "upper")
        np.testing.assert_array_equal(raster.read(1), maps.sensitivity)
    # QGIS is given the ramp at nine stops, and mixes the colours between them.
    np.testing.assert_allclose(run_in_qgis(RENDER, path=project), drawn(maps)[0][5], atol=0.05)
