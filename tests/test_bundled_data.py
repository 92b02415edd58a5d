"""The bundled rasters against facts that did not go into them."""

from itertools import product

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from scipy.ndimage import map_coordinates

SHIFTS = list(product((-0.5, 0, 0.5), repeat=2))


def read(path):
    with rasterio.open(path) as source:
        assert source.units == ("m",)
        return source.read(1), source.transform


def test_colorado_matches_the_station_heights_best_as_it_is(bundled_data):
    heights, transform = read(bundled_data / "colorado/elevation.tif")
    stations = gpd.read_file(bundled_data / "colorado/stations.gpkg")
    column = (stations.geometry.x - transform.c) / transform.a - 0.5
    row = (stations.geometry.y - transform.f) / transform.e - 0.5

    def error(image, shift):
        found = map_coordinates(image, [row + shift[0], column + shift[1]], order=1, mode="nearest")
        return np.abs(found - stations.elevation).mean()

    assert min(SHIFTS, key=lambda shift: error(heights, shift)) == (0, 0)
    assert error(heights, (0, 0)) < error(heights[::-1], (0, 0)) / 3


def test_gorilla_raster_fills_the_sanctuary_best_as_it_is(bundled_data):
    heights, transform = read(bundled_data / "gorillas/elevation.tif")
    window = gpd.read_file(bundled_data / "gorillas/window.gpkg").geometry[0]
    row, column = np.indices(heights.shape) + 0.5

    def misplaced(image, shift):
        x = transform.c + transform.a * (column + shift[1])
        y = transform.f + transform.e * (row + shift[0])
        return np.sum(shapely.contains_xy(window, x, y) != np.isfinite(image))

    assert min(SHIFTS, key=lambda shift: misplaced(heights, shift)) == (0, 0)
    assert misplaced(heights, (0, 0)) < misplaced(heights[::-1], (0, 0)) / 3
    # The corner stated in the header of the raw vegetation grid that spatstat.data also ships.
    south_west = (transform.c, transform.f + transform.e * len(heights))
    assert south_west == pytest.approx((580440.385, 674156.511), abs=0.01)
