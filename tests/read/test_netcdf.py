"""NetCDF files as models and GDAL write them, opened by geograd, xarray and rioxarray."""

import gzip
import pickle

import geopandas as gpd
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from catalogue import CRS, SHAPE, VOID, dem, heights

import geograd
from geograd import GeogradError, GeogradWarning, open_raster
from geograd.geo.grid import grid_of
from geograd.geo.raster import as_raster

BOUNDS = (500_000, 5_000_000, 500_200, 5_000_160)
UTM = pyproj.CRS(CRS).to_cf()
PARAMETERS = {key: value for key, value in UTM.items() if key != "crs_wkt"}
OPENERS = {
    "geograd": open_raster,
    "xarray": lambda path: xr.load_dataset(path, decode_coords="all").z,
    "undecoded": lambda path: xr.load_dataset(path, decode_coords="all", mask_and_scale=False).z,
}
every_opener = pytest.mark.parametrize("opener", OPENERS.values(), ids=OPENERS)


def written(path, cells, attrs=(), axes=None, mapping=UTM, kind="NETCDF3_CLASSIC"):
    """A file that holds just these numbers and attributes, with no encoding by a library."""
    axes = axes or {name: (dem()[name].values, {"axis": name.upper()}) for name in "yx"}
    with netCDF4.Dataset(path, "w", format=kind) as file:

        def add(name, values, dims, details):
            details = dict(details)
            fill = details.pop("_FillValue", False)
            variable = file.createVariable(name, values.dtype, dims, fill_value=fill)
            variable.setncatts(details)
            variable.set_auto_maskandscale(False)
            variable[:] = values

        for name, (values, details) in axes.items():
            file.createDimension(name, len(values))
            add(name, values, [name], details)
        add("z", cells, list(axes), dict(attrs) | ({"grid_mapping": "crs"} if mapping else {}))
        if mapping:
            add("crs", np.int32(0), [], mapping)
    return path


def holed(values, marker, dtype):
    values = np.nan_to_num(values)
    values[VOID] = marker
    return values.astype(dtype)


@every_opener
@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("void", ["_FillValue", "missing_value", "valid_range"])
def test_unsigned_integers_keep_their_size_and_their_voids(tmp_path, opener, bits, void):
    signed, unsigned = np.dtype(f"i{bits // 8}"), np.dtype(f"u{bits // 8}")
    counts = np.round(2 * heights()) + 2 ** (bits - 1)
    marker = np.array([0, -2], signed) if void == "valid_range" else signed.type(-1)
    cells = holed(counts, 2**bits - 1, unsigned).view(signed)
    attrs = {"_Unsigned": "true", void: marker, "scale_factor": 0.5}
    data = opener(written(tmp_path / "a.nc", cells, attrs))
    np.testing.assert_array_equal(as_raster(data).read(), counts / 2)
    if opener is open_raster:
        np.testing.assert_array_equal(data, counts / 2)


@every_opener
@pytest.mark.parametrize(
    ("marker", "scale", "limits"),
    [
        (9000, None, {"valid_range": np.float32([-500, 8850])}),
        (-600, None, {"valid_min": np.float32(np.nanmin(heights()))}),
        (70, None, {"valid_max": np.float32(np.nanmax(heights()))}),
        (300, 0.25, {"valid_range": np.int16([-200, 4 * np.nanmax(heights())])}),
        (300, 0.25, {"valid_range": np.float32([-50, 60])}),
    ],
)
def test_cells_outside_the_valid_range_are_voids(tmp_path, opener, marker, scale, limits):
    cells = holed(heights() / (scale or 1), marker, "i2" if scale else "f4")
    data = opener(written(tmp_path / "a.nc", cells, limits | {"scale_factor": scale or 1.0}))
    np.testing.assert_array_equal(as_raster(data).read(), heights())
    if opener is open_raster:
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(data))[::-2, 12], heights()[::-2, 12]
        )


def test_a_valid_range_that_arithmetic_left_behind_voids_nothing():
    kelvin = (dem() + 273).assign_attrs(valid_range=[-50, 60])
    with pytest.warns(GeogradWarning, match="range was ignored"):
        np.testing.assert_array_equal(as_raster(kelvin).read(), heights() + 273)


@every_opener
def test_packed_coordinates_are_unpacked(tmp_path, opener):
    axes = {
        "lat": (np.arange(16, dtype="i2"), {"scale_factor": -0.01, "add_offset": 41.0}),
        "lon": (np.arange(20, dtype="i2"), {"scale_factor": 0.01, "add_offset": -105.0}),
    }
    data = opener(written(tmp_path / "a.nc", heights(), axes=axes, mapping=None))
    bounds = data.rio.bounds() if opener is open_raster else as_raster(data).grid.bounds
    np.testing.assert_allclose(bounds, (-105.005, 40.845, -104.805, 41.005), rtol=0, atol=1e-9)


def in_unit(tmp_path, unit, length, mapping=UTM):
    axes = {
        name: (dem()[name].values / length, {"units": unit, "standard_name": standard})
        for name, standard in (("y", "projection_y_coordinate"), ("x", "projection_x_coordinate"))
    }
    return written(tmp_path / "a.nc", heights(), axes=axes, mapping=mapping)


@pytest.mark.parametrize(
    ("unit", "length", "mapping"),
    [
        ("kilometres", 1000, PARAMETERS),
        ("KM", 1000, PARAMETERS | {"false_easting": 500.0}),
        ("100 km", 1e5, UTM),
        ("US_survey_foot", 1200 / 3937, UTM),
        ("feet", 0.3048, UTM),
        ("Meters", 1, UTM),
    ],
)
def test_axes_in_any_unit_of_length_lie_on_the_same_ground(tmp_path, unit, length, mapping):
    path = in_unit(tmp_path, unit, length, mapping)
    np.testing.assert_allclose(open_raster(path).rio.bounds(), BOUNDS, rtol=0, atol=1e-5)
    for opener in OPENERS.values():
        grid = as_raster(opener(path)).grid
        np.testing.assert_allclose(grid.bounds, BOUNDS, rtol=0, atol=1e-5)
        meridian = pyproj.Transformer.from_crs(grid.crs, 4326, always_xy=True)
        assert meridian.transform(*BOUNDS[:2])[0] == pytest.approx(15)


@pytest.mark.parametrize("unit", ["km", "kilometres"])
def test_kilometres_through_rioxarray_are_converted_once(tmp_path, unit):
    grid = as_raster(rioxarray.open_rasterio(in_unit(tmp_path, unit, 1000))).grid
    assert grid.dx * grid.crs.axis_info[0].unit_conversion_factor == pytest.approx(10)


@every_opener
def test_an_unknown_unit_of_the_axes_is_refused(tmp_path, opener):
    with pytest.raises(GeogradError, match="'furlongs', which is not a known unit"):
        as_raster(opener(in_unit(tmp_path, "furlongs", 201.168)))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_cells_that_gdal_only_numbered_are_refused(tmp_path):
    axes = {name: (dem()[name].values, {}) for name in "yx"}
    with pytest.raises(GeogradError, match=r"numbered its cells.*open_raster"):
        as_raster(rioxarray.open_rasterio(written(tmp_path / "a.nc", heights(), axes=axes)))


class AsOnWindows(netCDF4.Dataset):
    """At the top level, since netCDF4 crashes if a subclass is collected with its instances."""

    def __init__(self, name, *arguments, **options):
        if not str(name).isascii():
            raise FileNotFoundError(2, "No such file or directory", name)
        super().__init__(name, *arguments, **options)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("spare", [0, 1_100_000])
def test_a_path_that_the_library_cannot_open_on_windows_is_read(tmp_path, monkeypatch, kind, spare):
    (tmp_path / "Höhen").mkdir()
    path = written(tmp_path / "a.nc", heights(), kind=kind)
    with netCDF4.Dataset(path, "a") as file:  # large enough to be mapped, or not
        file.createVariable("spare", float, [file.createDimension("n", spare + 1)])[:] = 0
    path = path.rename(tmp_path / "Höhen" / "地形.nc")

    monkeypatch.setattr(netCDF4, "Dataset", AsOnWindows)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(open_raster(path))), heights())


def test_two_files_that_are_open_in_memory_keep_their_own_cells(tmp_path):
    rasters = []
    for sign in (1, -1):
        content = written(tmp_path / f"{sign}.nc", sign * heights()).read_bytes()
        (tmp_path / f"{sign}.nc.gz").write_bytes(gzip.compress(content))
        rasters.append(open_raster(tmp_path / f"{sign}.nc.gz"))
    np.testing.assert_array_equal(rasters, [heights(), -heights()])


def test_a_gzipped_file_and_gdals_name_for_a_variable_are_read(tmp_path):
    path = tmp_path / "a.nc"
    xr.Dataset({"z": dem(), "other": -dem()}).to_netcdf(path)
    (tmp_path / "b.nc.gz").write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(open_raster(tmp_path / "b.nc.gz", band="z"), heights())
    np.testing.assert_array_equal(open_raster(f'NETCDF:"{path}":other'), -heights())


def test_maps_keep_their_crs_and_description_under_any_encoding(tmp_path):
    maps, path = dem().spgrad.gradient(quantities="covariate_dx"), tmp_path / "maps.nc"
    maps.to_netcdf(path, encoding={name: {"zlib": True} for name in maps.data_vars})
    with rasterio.open(f"NETCDF:{path}:covariate_dx") as file:
        assert (file.crs, file.bounds, file.shape) == (CRS, BOUNDS, SHAPE)
    back = xr.load_dataset(path, decode_coords="all")
    assert back.rio.crs == open_raster(path, band="covariate_dx").rio.crs == CRS
    assert back.attrs["Conventions"].startswith("CF-")
    assert "height" in back.attrs["title"]
    assert geograd.__version__ in back.attrs["history"]
    maps.rio.write_crs(CRS).to_netcdf(tmp_path / "again.nc")


def test_a_rotated_pole_gives_a_results_folder_on_the_same_pole(tmp_path):
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    axes = {
        "rlat": (0.01 * np.arange(16), {"standard_name": "grid_latitude", "units": "degrees"}),
        "rlon": (0.01 * np.arange(20), {"standard_name": "grid_longitude", "units": "degrees"}),
    }
    ramp = 100.0 * np.indices(SHAPE)[1]
    maps = open_raster(written(tmp_path / "a.nc", ramp, axes=axes, mapping=pole)).spgrad.gradient()
    # On the rotated equator, a hundredth of a degree is 1,112 m.
    np.testing.assert_allclose(maps.covariate_dx, 100 / 1112, rtol=0.01)
    folder = maps.spgrad.to_qgis(tmp_path / "results").parent
    raster = grid_of(open_raster(folder / "covariate_dx.tif", band=1))
    for crs in (raster.crs, gpd.read_file(folder / "vectors.gpkg", layer="covariate_arrows").crs):
        centre = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(0, 0)
        assert centre == pytest.approx((18, 50.75))
