"""Reading, averaging and sampling rasters, small and vast."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import dask.array
import numpy as np
import pytest
import rioxarray
import xarray as xr
from catalogue import CRS, NORTH, WEST, as_array, dem, heights, tiff, vast_tiff
from hypothesis import given
from hypothesis import strategies as st

from geograd.common.errors import GeogradError, GeogradWarning
from geograd.geo.crs import reproject
from geograd.geo.grid import Grid
from geograd.geo.raster import Raster, as_raster
from geograd.read.rasters import open_raster

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

offsets = st.tuples(st.integers(-9, 25), st.integers(1, 20)).map(lambda s: slice(s[0], sum(s)))


@given(offsets, offsets)
def test_windows_are_plain_offsets_with_nan_past_the_edges(rows, columns):
    raster = as_raster(dem())
    framed = np.pad(heights(), 50, constant_values=np.nan)
    expected = framed[rows.start + 50 : rows.stop + 50, columns.start + 50 : columns.stop + 50]
    np.testing.assert_array_equal(raster.read(rows, columns), expected)
    beyond = raster.crop(rows, columns).read(slice(-1, None))
    np.testing.assert_array_equal(
        beyond, np.pad(expected, ((1, 0), (0, 0)), constant_values=np.nan)
    )


def test_neither_the_user_nor_a_reader_can_change_a_raster():
    array = dem()
    raster = as_raster(array)
    array[:] = 0
    raster.read()[:] = 0
    np.testing.assert_array_equal(raster.read(), heights())


def test_averaging_whole_cells_gives_their_mean():
    values = np.nan_to_num(heights())
    raster = as_raster(as_array(values))
    expected = values.reshape(8, 2, 5, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(raster.averaged(raster.grid.rescaled(40, 20)).read(), expected)


@given(st.floats(1, 5), st.floats(1, 5), offsets, offsets)
def test_averaging_keeps_a_plane_beside_voids_in_any_window(wide, high, rows, columns):
    grid = Grid(None, 3, 7, 1, 1, (30, 1030))
    plane = 0.3 * grid.x - 0.8 * grid.y[:, None]
    plane[9:17, 11:22] = np.nan
    coarse = grid.rescaled(wide, high)
    averaged = Raster.from_array(plane, grid, "plane").averaged(coarse)
    whole = averaged.read()
    known = np.isfinite(whole)
    assert 0.8 < known.mean() < 1
    expected = 0.3 * coarse.x - 0.8 * coarse.y[:, None]
    np.testing.assert_allclose(whole[known], expected[known], rtol=0, atol=1e-5)
    again = Raster.from_array(whole, coarse, "whole").read(rows, columns)
    np.testing.assert_array_equal(averaged.read(rows, columns), again)


def test_categories_average_to_the_commonest_and_a_mostly_void_cell_is_void():
    nan = np.nan
    codes = np.array([[1, 9, 1, nan, nan, nan], [9, 9, 1, nan, 9, nan]])
    raster = Raster.from_array(codes, Grid(None, 0, 0, 1, 1, (2, 6)), "a", None, {1: "a", 9: "b"})
    np.testing.assert_array_equal(raster.averaged(raster.grid.rescaled(2, 2)).read(), [[9, 1, nan]])


def test_a_delayed_window_needs_only_the_chunks_under_it():
    touched = []

    def watch(block, block_id=None):
        touched.append(block_id)
        return block

    lazy = dask.array.from_array(heights(), chunks=(8, 10)).map_blocks(watch, meta=np.empty((0, 0)))
    raster = as_raster(dem().copy(data=lazy))
    coarse = raster.averaged(raster.grid.rescaled(15, 15))
    touched.clear()
    window = coarse.delayed(slice(-1, 3), slice(0, 4))
    assert (raster.chunked, touched) == (True, [])
    values = window.compute(scheduler="synchronous")
    assert touched == [(0, 0)]
    np.testing.assert_array_equal(values, coarse.read(slice(-1, 3), slice(0, 4)))


@pytest.fixture(scope="module")
def vast(tmp_path_factory):
    path = vast_tiff(tmp_path_factory.mktemp("vast"))
    return pickle.loads(pickle.dumps(as_raster(open_raster(path))))


def test_a_vast_raster_is_read_in_parts_from_threads(vast):
    with ThreadPoolExecutor(4) as pool:
        rows = pool.map(lambda row: vast.read(slice(row, row + 1), slice(0, 20)), range(16))
        np.testing.assert_array_equal(np.vstack(list(rows)), heights())
    xy = [[WEST + 35, NORTH - 25], [WEST - 1, NORTH], [WEST + 9e5, NORTH - 9e5], [np.nan, 0]]
    found = vast.sample(reproject(xy, CRS, 4326), 4326)
    np.testing.assert_array_equal(found, [heights()[2, 3], np.nan, np.nan, np.nan])


def test_what_the_sample_of_a_vast_raster_misses_is_caught_when_read(vast):
    with pytest.raises(GeogradError, match="-9999 in at least 4 cells"):
        vast.read(slice(8990, 9010), slice(8990, 9010))
    with pytest.raises(GeogradError, match="all nodata"):
        vast.crop(slice(500, 600), slice(500, 600)).require_relief()


def test_a_raster_round_the_globe_turns_its_seam_away_from_the_sites():
    grid = Grid(4326, 0, 60, 10, 10, (3, 36))
    raster = Raster.from_array(np.tile(grid.x, (3, 1)), grid, "longitude")
    assert raster.facing(np.array([100.0, 140])) is raster
    turned = raster.facing(np.array([352.0, 12]))
    assert turned.grid.bounds == (-180, 30, 180, 60)
    np.testing.assert_array_equal(turned.read()[0], turned.grid.x % 360)
    assert turned.read(slice(0, 1), slice(17, 19)).tolist() == [[355, 5]]


def test_a_trench_may_really_be_9999_metres_deep():
    depths = (heights() - heights()[0, 0]) * 100 - 9999
    np.testing.assert_array_equal(as_raster(as_array(depths)).read(), depths)


def test_minus_999_is_a_void_even_beside_the_highest_mountains():
    with pytest.raises(GeogradError, match="-999 in 6 cells"):
        as_raster(as_array(np.nan_to_num(np.abs(heights()) * 200, nan=-999)))


def test_a_fill_far_below_the_land_gets_a_warning():
    in_metres = as_array(np.nan_to_num(heights(), nan=-9999) * 0.3048)
    with pytest.warns(GeogradWarning, match="nodata=-3047.69"):
        as_raster(in_metres)
    with pytest.warns(GeogradWarning, match="nodata=0"):
        as_raster(as_array(np.nan_to_num(heights() + 1500)))


def test_an_srtm_tile_is_placed_by_its_name(tmp_path):
    values = (np.add.outer(np.arange(1201), np.arange(1201)) // 7).astype(">i2")
    values[5, 5] = -32768
    values.tofile(tmp_path / "N44W072.hgt")
    raster = as_raster(open_raster(tmp_path / "N44W072.hgt"))
    found = raster.sample([[-72, 45], [289, 44], [-72 + 5 / 1200, 45 - 5 / 1200]], 4326)
    np.testing.assert_array_equal(found, [0, 2400 // 7, np.nan])


def test_open_raster_keeps_names_and_units_and_picks_variables(tmp_path):
    def describe(file):
        file.descriptions, file.units = ("slope", "height"), ("degree", "ft")

    path = tiff(tmp_path, np.stack([-heights(), heights()]), after=describe)
    raster = as_raster(open_raster(path, band="height", chunks=8))
    assert (raster.name, raster.units, raster.path, raster.chunked) == ("height", "ft", path, True)
    np.testing.assert_array_equal(raster.read(), heights())

    coords = {"lat": 60 + np.arange(16) / 8, "lon": 350 + np.arange(20) / 8}
    grids = {"rain": (("lat", "lon"), -heights()), "z": (("lat", "lon"), heights())}
    xr.Dataset(grids, coords).to_netcdf(tmp_path / "two.nc")
    with pytest.raises(GeogradError, match="1 rain, 2 z"):
        open_raster(tmp_path / "two.nc")
    opened = open_raster(tmp_path / "two.nc", band="z")
    assert (opened.rio.crs, "WGS 84" in opened.attrs["geograd_notes"]) == ("EPSG:4326", True)
    assert as_raster(opened).sample([[-9.75, 60.125]], 4326) == heights()[1, 2]


def test_each_mark_of_a_categorical_raster_is_recognised(tmp_path):
    codes = (np.nan_to_num(heights()) > 10).astype("uint8")
    colours = {0: (0, 0, 0), 1: (9, 9, 9)}
    path = tiff(tmp_path, codes, after=lambda file: file.write_colormap(1, colours))
    flagged = as_array(codes).assign_attrs(flag_values=[0, 1, 2], flag_meanings="clay loam sand")
    flagged.rio.to_raster(tmp_path / "flags.tif")
    for array, labels in [
        (open_raster(path), ["0", "1"]),
        (rioxarray.open_rasterio(path), ["0", "1"]),
        (as_array(codes).assign_attrs(categorical=True), ["0", "1"]),
        (as_array(codes == 1), ["false", "true"]),
        (as_array(np.array(["clay", "loam"])[codes]), ["clay", "loam"]),
        (open_raster(tmp_path / "flags.tif"), ["clay", "loam"]),
    ]:
        raster = as_raster(array)
        assert raster.categories == dict(enumerate(labels))
        np.testing.assert_array_equal(raster.read(), codes)
    assert as_raster(as_array(codes)).categories is None
    with pytest.raises(GeogradError, match="whole numbers"):
        as_raster(dem().assign_attrs(categorical=True))
