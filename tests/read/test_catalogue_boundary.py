"""The catalogue of awkward inputs, at the boundary where they are cleaned."""

import numpy as np
import pytest
from catalogue import REFUSED, SAME, Scene, heights, sites

from geograd.common.errors import GeogradError
from geograd.geo.crs import require_same_crs_presence
from geograd.geo.points import as_points
from geograd.geo.raster import as_raster
from geograd.geo.window import as_window, coverage, inside

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cleaned(scene):
    scene = scene.opened()
    raster = as_raster(scene.raster)
    grid = raster.grid
    require_same_crs_presence({"raster": grid.crs, "points": scene.points.crs})
    window = as_window(scene.window, grid.crs)
    found = as_points(scene.points, scene.response, grid.crs, grid.bounds)
    found = found.drop(np.isnan(raster.sample(found.xy, grid.crs)), "off the raster")
    return raster, found.drop(~inside(window, found.xy), "outside the window"), window


def test_the_clean_scene_comes_through_unchanged():
    raster, found, window = cleaned(Scene())
    np.testing.assert_array_equal(raster.read(), heights())
    assert raster.grid.bounds == (500_000, 5_000_000, 500_200, 5_000_160)
    given = sites().assign(y=sites().geometry.y).sort_values("y")
    np.testing.assert_array_equal(found.xy, given.get_coordinates())
    np.testing.assert_array_equal(found.values, given.value)
    assert window.area == 192 * 154 - 33 * 25


@pytest.mark.parametrize("case", SAME, ids=lambda case: case.name)
def test_an_awkward_input_is_cleaned_to_the_same_arrays(case, tmp_path):
    raster, found, window = cleaned(case.make(tmp_path))
    clean_raster, clean, clean_window = cleaned(case.clean())
    assert raster.grid.transform == clean_raster.grid.transform
    assert raster.grid.crs == clean_raster.grid.crs
    np.testing.assert_array_equal(raster.read(), clean_raster.read())
    np.testing.assert_allclose(found.xy, clean.xy, rtol=0, atol=1e-3)
    np.testing.assert_array_equal(found.values, clean.values)
    assert len(found.dropped) == case.dropped
    if clean.values is not None:
        assert found.table.site.tolist() == clean.table.site.tolist()
    np.testing.assert_allclose(
        coverage(window, raster.grid), coverage(clean_window, raster.grid), atol=1e-6
    )


@pytest.mark.parametrize("case", REFUSED, ids=lambda case: case.name)
def test_an_unusable_input_is_refused_with_its_cause(case, tmp_path):
    scene = case.make(tmp_path)
    with pytest.raises(GeogradError, match=case.refusal):
        cleaned(scene)
