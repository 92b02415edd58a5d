"""Grids, frames and windows against geometry worked out another way."""

import pickle

import geopandas as gpd
import numpy as np
import plain
import pytest
import rasterio
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS, Geod, Transformer

from geograd.common.errors import GeogradError, recording
from geograd.geo.crs import reproject
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid, grid_of
from geograd.geo.raster import Raster
from geograd.geo.window import as_window, coverage, inside, valid_area

GRID = Grid(CRS("EPSG:32633"), 500_000.1, 5_000_000.7, 0.3, 0.7, (9, 12))


def test_points_on_cell_edges_go_east_and_south_but_stay_on_the_grid():
    xy = np.column_stack([GRID.west + 0.3 * np.arange(13), GRID.north - 0.7 * (np.arange(13) % 10)])
    expected = np.column_stack([np.arange(13) % 10, np.arange(13)]).clip(0, (8, 11))
    for noise in (0, 1e-9, -1e-9):
        np.testing.assert_array_equal(GRID.cell(xy + noise), expected)
    beyond = GRID.cell([[GRID.bounds[2] + 0.01, GRID.y[0]], [np.nan, np.nan]])
    assert beyond.tolist() == [[0, 12], [-1, -1]]


def test_covering_takes_just_the_cells_reached():
    part = GRID.window(slice(2, 5), slice(3, 11))
    assert GRID.covering(part.bounds) == (slice(2, 5), slice(3, 11))
    assert GRID.covering(part.bounds, margin=3) == (slice(0, 8), slice(0, 12))
    assert GRID.window(*GRID.covering((0, 0, 1, 1))).size == 0
    assert GRID.rescaled(0.9, 2.0).shape == (4, 4)
    np.testing.assert_allclose(GRID.index(plain.centres(GRID)), list(np.ndindex(9, 12)), atol=1e-8)


@pytest.mark.parametrize("code", [32633, 4326, 2263, 3031])
def test_gdal_reads_the_place_of_a_dataset_from_tiff_and_netcdf(code, tmp_path):
    grid = Grid(CRS(code), 10.5, 50.25, 0.25, 0.125, (4, 6))
    values = np.arange(24, dtype="float32").reshape(4, 6)
    dataset = grid.dataset({"a": (values, {"units": "m"})}, {"seed": 1})
    dataset.rio.to_raster(tmp_path / "a.tif")
    dataset.to_netcdf(tmp_path / "a.nc")
    for name in ("a.tif", "a.nc"):
        with rasterio.open(tmp_path / name) as file:
            assert (file.crs.to_epsg(), file.transform) == (code, grid.transform)
            np.testing.assert_array_equal(file.read(1), values)
    assert grid_of(dataset) == grid_of(dataset.a[::-1].T + 1) == grid
    assert grid_of(dataset.isel(x=[2], y=[1])) == grid.window(slice(1, 2), slice(2, 3))


def lattice(**coords):
    return xr.DataArray(np.zeros([len(values) for values in coords.values()]), coords)


def test_float32_coordinates_do_not_bend_the_cell_size():
    y = (5_000_000.3 - 10.3 * np.arange(200)).astype("float32")
    assert np.ptp(np.diff(y)) == 0.5
    grid = grid_of(lattice(y=y, x=[0.0, 1, 2]))
    assert grid.dy == pytest.approx(10.3, rel=2e-5)


@pytest.mark.parametrize("longitudes", [[178, 179, -180, -179], [-180, -179, 178, 179]])
def test_longitudes_join_up_across_the_antimeridian(longitudes):
    with recording() as notes:
        grid = grid_of(lattice(lat=[1.0, 2], lon=longitudes))
    assert grid.bounds == (177.5, 0.5, 181.5, 2.5)
    assert "WGS 84 was assumed" in notes[0]


def test_coordinates_in_kilometres_are_put_in_the_unit_of_the_crs():
    array = lattice(y=[5000.0, 5001], x=[500.0, 502]).rio.write_crs(32633)
    array.x.attrs["units"] = array.y.attrs["units"] = "km"
    assert grid_of(array).bounds == (499_000, 4_999_500, 503_000, 5_001_500)


PLACES = {
    "degrees": (4326, (10, 59.9, 10.4, 60.1)),
    "antimeridian": (4326, (179.8, -17.1, 180.2, -16.9)),
    "grads from Paris": (4807, (0, 52, 0.3, 52.2)),
    "Web Mercator": (3857, (1.1e6, 8.39e6, 1.14e6, 8.42e6)),
    "pole": (3413, (-2e4, -2e4, 2.1e4, 2.1e4)),
    "sheared": ("ESRI:54008", (6e6, 5e6, 6.02e6, 5.02e6)),
    "continent": (4326, (-125, 25, -65, 55)),
}


def geodesic(crs, start, end):
    """Azimuths and lengths on the ellipsoid."""
    crs = CRS(crs)
    degrees = np.degrees(crs.geodetic_crs.axis_info[0].unit_conversion_factor)
    angles = Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    ends = [degrees * value for xy in (start, end) for value in angles(*xy.T)]
    azimuth, _, length = Geod(crs.get_geod().initstring).inv(*ends)
    return azimuth, length


@pytest.mark.parametrize(("crs", "bounds"), PLACES.values(), ids=PLACES)
def test_a_curved_frame_agrees_with_geodesics(crs, bounds):
    frame = pickle.loads(pickle.dumps(Frame.from_json(Frame.around(crs, bounds).to_json())))
    size = np.subtract(bounds[2:], bounds[:2])
    start, end = bounds[:2] + size * np.random.default_rng(0).random((2, 40, 2))
    assert not frame.is_flat
    np.testing.assert_allclose((frame.to_map(frame.to_plane(start)) - start) / size, 0, atol=1e-7)

    error = (
        np.hypot(*(frame.to_plane(end) - frame.to_plane(start)).T) / geodesic(crs, start, end)[1]
    )
    assert frame.distortion / 10 < np.abs(error - 1).max() <= frame.distortion + 1e-7

    step = 1e-7 * size.max() * np.eye(2) * (100 if size.max() > 1e3 else 1)
    (towards_x, wide), (north, high) = (geodesic(crs, start, start + move) for move in step)
    area = wide * high * np.sin(np.radians(towards_x - north)) / step[0, 0] ** 2
    np.testing.assert_allclose(frame.area_scale(start), area, rtol=1e-4)

    nearby = start + step.sum(axis=0)
    azimuth, length = geodesic(crs, start, nearby)
    turn = np.radians(azimuth - north)
    walked = length[:, None] * np.column_stack([np.sin(turn), np.cos(turn)])
    moved = frame.to_plane(nearby) - frame.to_plane(start)
    gap = np.einsum("nij,ni->nj", frame.compass(start), walked) - moved
    assert (np.hypot(*gap.T) < 1e-4 * length).all()


def test_a_true_to_scale_crs_is_only_shifted_and_put_in_metres():
    frame = Frame.around(2263, (1e6, 2e5, 1.002e6, 2.02e5))
    assert (frame.is_flat, frame.unit) == (True, "m")
    np.testing.assert_allclose(frame.to_plane([[1.001e6 + 3937, 2.01e5]]), [[1200, 0]])
    assert Frame.around(None, (0, 0, 4, 2)).to_plane([[3, 3]]).tolist() == [[1, 2]]


def test_the_compass_of_another_crs_turns_by_the_meridian_convergence():
    place = reproject([[17.0, 60.0]], 4326, 32633)
    frame = Frame.around(32633, (*place[0] - 100, *place[0] + 100))
    north = frame.compass(place, CRS(4326))[0, 1]
    convergence = np.arctan(np.tan(np.radians(17 - 15)) * np.sin(np.radians(60)))
    np.testing.assert_allclose(north, [-np.sin(convergence), np.cos(convergence)], atol=1e-6)


@given(st.integers(0, 10**6), st.booleans())
def test_coverage_is_the_area_of_each_intersection(seed, on_edges):
    corners = np.random.default_rng(seed).uniform(-2, 14, (9, 2))
    ring = (np.round(corners) if on_edges else corners) * (0.3, -0.7) + (GRID.west, GRID.north)
    window = as_window(shapely.Polygon(ring), GRID.crs)
    x, y = plain.centres(GRID).T
    cells = shapely.box(x - 0.15, y - 0.35, x + 0.15, y + 0.35)
    expected = shapely.area(shapely.intersection(cells, window)) / 0.21
    np.testing.assert_allclose(coverage(window, GRID).ravel(), expected, atol=1e-7)


def test_a_bow_tie_keeps_both_wings_and_a_distant_window_covers_nothing():
    window = as_window(shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), None)
    assert window.area == 2
    assert not coverage(window, GRID).any()
    xy = [[0, 1], [-1e-10, 1], [-1e-3, 1], [1, 1.5], [np.nan, 0]]
    assert inside(window, xy).tolist() == [True, True, False, False, False]


@pytest.mark.parametrize(
    "shapes",
    [
        [shapely.Polygon([(179, 0), (-179, 0), (-179, 1), (179, 1)])],
        [shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -179, 1)],
        gpd.GeoSeries([shapely.box(179, 0, 181, 1)], crs=4326).to_crs(3832),
    ],
)
def test_a_window_across_the_antimeridian_takes_the_short_way(shapes):
    layer = shapes if isinstance(shapes, gpd.GeoSeries) else gpd.GeoSeries(shapes, crs=4326)
    window = as_window(layer, CRS(4326), near_x=180)
    np.testing.assert_allclose([*window.bounds, window.area], [179, 0, 181, 1, 2], atol=1e-7)


def test_the_valid_area_is_exactly_the_valid_cells_across_blocks():
    valid = np.random.default_rng(1).random((3, 1100)) > 0.3
    grid = Grid(None, 0.1, 0.2, 0.3, 0.7, valid.shape)
    area = valid_area(Raster.from_array(np.where(valid, 1.0, np.nan), grid, "a"))
    assert area.is_valid
    np.testing.assert_array_equal(coverage(area, grid), valid)


def test_impossible_geography_is_refused():
    with pytest.raises(GeogradError, match="CRS is wrong"):
        Frame.around(4326, (5e5, 5e6, 6e5, 6e6))
    with pytest.raises(GeogradError, match="not a known CRS"):
        reproject([[0, 0]], "EPSG:0", 4326)
    with pytest.raises(GeogradError, match="positive number"):
        GRID.rescaled(0, 1)
