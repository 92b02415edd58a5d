"""Rasters in archives, in tiles, in colours and in feet, and those that are not what they seem."""

import gzip
import pickle
import tarfile
import zipfile

import numpy as np
import pytest
import rasterio
import rioxarray
from affine import Affine
from catalogue import CRS, TRANSFORM, as_array, dem, filled, heights, sites, tiff
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import geograd
from geograd import GeogradError, GeogradWarning, open_raster
from geograd.cli import main
from geograd.common.errors import recording
from geograd.geo.frame import Frame
from geograd.geo.raster import as_raster
from geograd.inference.raster import sample_raster

pytestmark = pytest.mark.filterwarnings("error::geograd.GeogradWarning")


def mountain():
    """Heights of about 250 to 1,700 m."""
    row, column = np.indices((40, 40))
    return 950 + 420 * np.sin(column / 9) + 330 * np.cos(row / 7 + column / 15)


def tiles(folder, name="{}{}.tif"):
    """Four tiles that share a row and a column, each with its own code for voids."""
    folder.mkdir(exist_ok=True)
    for top, rows in ((0, slice(9)), (8, slice(8, None))):
        for left, columns in ((0, slice(13)), (12, slice(12, None))):
            code, corner = -9000 - top - left, TRANSFORM * Affine.translation(left, top)
            tiff(
                folder,
                filled(code)[rows, columns],
                corner,
                name=name.format(top, left),
                nodata=code,
            )
    return folder


def zipped(path, *files, inside=""):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, inside + file.name)
            archive.writestr(f"__MACOSX/._{file.name}", "resource fork")
        archive.writestr("readme.txt", "Heights")
    return path


def gzipped(file):
    file.with_name(file.name + ".gz").write_bytes(gzip.compress(file.read_bytes()))
    return file.with_name(file.name + ".gz")


def tarred(file):
    with tarfile.open(file.with_suffix(".tar.gz"), "w:gz") as archive:
        archive.add(file, f"./data/{file.name}")
    return file.with_suffix(".tar.gz")


def each_tile_zipped(folder):
    for file in list(tiles(folder).iterdir()):
        zipped(file.with_suffix(".zip"), file)
        file.unlink()
    return folder


def ascii_grid(folder):
    return tiff(folder, filled(-9999), nodata=-9999, driver="AAIGrid", name="dem.asc")


PACKAGES = {
    "zip": lambda f: zipped(f / "a.zip", tiff(f, heights()), inside="Höhen 1/"),
    "zip with a sidecar": lambda f: zipped(f / "a.zip", ascii_grid(f), f / "dem.prj"),
    "gzip": lambda f: gzipped(tiff(f, heights())),
    "gzip with a sidecar": lambda f: gzipped(ascii_grid(f)),
    "tar": lambda f: tarred(tiff(f, heights())),
    "tiles": tiles,
    "zip of tiles": lambda f: zipped(f / "a.zip", *tiles(f / "tiles").iterdir()),
    "zipped tiles": each_tile_zipped,
    "vsizip": lambda f: f"/vsizip/{zipped(f / 'a.zip', tiff(f, heights()))}/dem.tif",
}


@pytest.mark.parametrize("make", PACKAGES.values(), ids=PACKAGES)
def test_a_packaged_raster_is_the_raster(make, tmp_path):
    folder = tmp_path / "wow! (1)"
    folder.mkdir()
    raster = as_raster(pickle.loads(pickle.dumps(open_raster(make(folder)))))
    np.testing.assert_array_equal(raster.read(), heights())
    assert (raster.grid.transform, raster.grid.crs.to_epsg()) == (TRANSFORM, 32633)


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    return open_raster(tiles(tmp_path_factory.mktemp("tiles")))


def runs(size):
    return st.slices(size).filter(lambda part: range(size)[part])


@settings(max_examples=30, derandomize=True, deadline=None)
@given(runs(16) | st.integers(0, 15), runs(20))
def test_any_window_of_a_mosaic_is_that_of_the_whole(mosaic, rows, columns):
    np.testing.assert_array_equal(mosaic.variable[rows, columns].values, heights()[rows, columns])


def test_only_the_tiles_under_a_window_are_read_and_gaps_are_void(tmp_path):
    tiff(tmp_path, heights(), name="near.tif")
    far = tiff(tmp_path, heights(), TRANSFORM * Affine.translation(10**5, 10**5), name="far.tif")
    vast = open_raster(tmp_path)
    far.write_bytes(b"")
    assert vast.shape == (100_016, 100_020)
    np.testing.assert_array_equal(vast[:16, :20], heights())
    assert vast[16:30, :30].isnull().all()


def test_files_that_are_not_tiles_are_refused_until_some_are_named(tmp_path):
    tiles(tiles(tmp_path, "{}_{}_dem.tif"), "{}_{}_num.tif")
    with pytest.raises(GeogradError, match=r"same ground.*0_0_dem.tif and 0_0_num.tif.*--band"):
        open_raster(tmp_path)
    np.testing.assert_array_equal(open_raster(tmp_path, band="*_dem.tif"), heights())
    beside = TRANSFORM * Affine.translation(20, 0)
    tiff(tmp_path, heights(), beside * Affine.translation(0.4, 0), name="9_dem.tif")
    with pytest.raises(GeogradError, match=r"do not line up.*gdalwarp"):
        open_raster(tmp_path, band="*_dem.tif")
    tiff(tmp_path, heights(), beside, "EPSG:32634", name="9_dem.tif")
    with pytest.raises(GeogradError, match="different systems"):
        open_raster(tmp_path, band="*_dem.tif")


def test_an_archive_that_is_damaged_or_has_no_raster_is_refused(tmp_path):
    with pytest.raises(GeogradError, match=r"holds no raster, only: readme.txt"):
        open_raster(zipped(tmp_path / "a.zip"))
    (tmp_path / "a.zip").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(GeogradError, match="cannot be unpacked"):
        open_raster(tmp_path / "a.zip")


def coloured(folder, scheme):
    codes = (heights() + 10_000) * 10 if scheme == "mapbox" else (heights() + 32_768) * 256
    codes = np.nan_to_num(np.round(codes), nan=99_999).astype(int)
    bands = np.stack([codes >> 16, codes >> 8 & 255, codes & 255, 255 * np.isfinite(heights())])
    return tiff(folder, bands.astype("uint8"))


@pytest.mark.parametrize(("scheme", "other"), [("mapbox", "terrarium"), ("terrarium", "mapbox")])
def test_terrain_rgb_is_decoded_when_asked(tmp_path, scheme, other):
    path = coloured(tmp_path, scheme)
    for asked in (True, scheme):
        raster = as_raster(open_raster(path, terrain_rgb=asked))
        np.testing.assert_allclose(raster.read(), heights(), rtol=0, atol=0.0501)
    with pytest.raises(GeogradError, match=f"terrain_rgb='{scheme}'"):
        open_raster(path, terrain_rgb=other)
    with pytest.raises(GeogradError, match=r"looks like a picture.*--terrain-rgb"):
        open_raster(path)
    for band in (open_raster(path, band=3), rioxarray.open_rasterio(path)[2]):
        with pytest.warns(GeogradWarning, match=r"looks like a picture.*--terrain-rgb"):
            as_raster(band)


@pytest.mark.parametrize(
    ("relief", "dtype", "options"),
    [(0.1, "uint8", {}), (1, "uint8", {"nodata": 0}), (1, "float32", {"name": "hillshade.tif"})],
)
def test_a_hillshade_is_warned_of_and_low_ground_is_not(tmp_path, relief, dtype, options):
    south, east = np.gradient(relief * mountain(), 90)
    light = (1 + (east + south) / np.sqrt(2)) / np.sqrt(2 + 2 * east**2 + 2 * south**2)
    path = tiff(tmp_path, (1 + 254 * light).astype(dtype), **options)
    for shade in (open_raster(path), rioxarray.open_rasterio(path)):
        with pytest.warns(GeogradWarning, match="looks like a picture"):
            as_raster(shade)
    as_raster(open_raster(path), "raster 'shade'")
    as_raster(open_raster(path, height_unit="m"))
    as_raster(open_raster(tiff(tmp_path, (mountain() / 20 + 130).astype("int16"), name="low.tif")))


@pytest.mark.parametrize(
    ("shift", "code", "hole"),
    [
        (0, 0, np.s_[32:, 32:]),
        (-200, 0, np.s_[3:6, 12:15]),
        (-400, 0, np.s_[2, 12]),
        (0, -99, np.s_[3:6, 12:15]),
        (0, 3000, np.s_[20:22, 1:4]),
    ],
)
def test_holes_of_one_value_are_warned_of(shift, code, hole):
    values = mountain() + shift
    as_raster(as_array(values))
    values[hole] = code
    with pytest.warns(GeogradWarning, match=f"exactly {code},.*--nodata={code}"):
        as_raster(as_array(values))


def test_a_hillshade_of_rough_ground_is_told_by_its_grain():
    rough = mountain() + np.random.default_rng(0).normal(0, 15, (40, 40))
    grey = np.round(np.clip(150 + 100 * np.gradient(rough, 90, axis=1), 20, 240))
    with pytest.warns(GeogradWarning, match="looks like a picture"):
        as_raster(as_array(grey))
    as_raster(as_array(np.round(rough / 10 + 60)))


def test_a_shore_and_a_plateau_are_no_holes():
    as_raster(as_array(np.clip(mountain() - 600, 0, 900)))


def test_heights_in_feet_are_asked_about_and_converted(tmp_path):
    ramp = 6000.0 + 10 * np.indices((12, 12))[1]
    path = tiff(tmp_path, ramp, Affine(100, 0, 1_640_000, 0, -100, 1_700_000), "EPSG:6529")
    with pytest.warns(GeogradWarning, match=r"CRS is in feet.*--height-unit"):
        as_raster(rioxarray.open_rasterio(path))
    maps = open_raster(path, height_unit="us-ft").spgrad.gradient(quantities="covariate_slope")
    np.testing.assert_allclose(maps.covariate_slope, 0.1, rtol=2e-3)
    assert maps.covariate_slope.attrs["units"] == "m per m"
    with pytest.raises(GeogradError, match="'cubits' is not a unit of height"):
        open_raster(path, height_unit="cubits")
    with pytest.raises(GeogradError, match="-9999 in 6 cells"):
        as_raster(open_raster(tiff(tmp_path, filled(-9999)), height_unit="ft"))


@pytest.mark.parametrize(
    ("crs", "bounds", "warning"),
    [
        (2053, (0, 2_878_000, 2000, 2_880_000), "grid north is south here.*true bearing of 180"),
        (2065, (1_040_000, 740_000, 1_042_000, 742_000), "grid north is west"),
        (3031, (1e6, -1000, 1.002e6, 1000), "grid north is west"),
        (4326, (-5, -90, 355, 90), "are more than doubled far from its centre"),
        (4326, (0, 30, 40, 60), r"off by up to \d\.\d%"),
    ],
)
def test_a_frame_says_where_its_north_and_its_distances_mislead(crs, bounds, warning):
    with pytest.warns(GeogradWarning, match=warning):
        Frame.around(crs, bounds).caution()
    with recording() as notes:
        Frame.around(CRS, (200_000, 5e6, 201_000, 5.001e6)).caution()
    assert not notes


def test_a_local_crs_with_a_real_name_is_called_local(tmp_path):
    local = 'LOCAL_CS["WGS 84 / UTM zone 33N",UNIT["metre",1],AXIS["E",EAST],AXIS["N",NORTH]]'
    path = tiff(tmp_path, heights(), crs=local)
    with pytest.raises(GeogradError, match=r"local CRS named.*--raster-crs"):
        geograd.fit(sites(), "value", covariate=open_raster(path))
    with pytest.warns(GeogradWarning, match="declares a local CRS"):
        assert open_raster(path, crs=CRS).rio.crs == CRS


@pytest.mark.parametrize("resolution", [0.002, 1e-7, 1e-300, 1e-320])
def test_an_absurd_resolution_is_refused_at_once_in_few_words(resolution):
    with pytest.raises(GeogradError, match="coarser resolution") as refusal:
        geograd.fit(sites(), covariate=dem(), resolution=resolution)
    assert len(str(refusal.value)) < 220


def vast_vrt(folder, side=90_000):
    """The small raster in the south-east corner of a vast void."""
    tiff(folder, heights())
    corner = TRANSFORM * Affine.translation(20 - side, 16 - side)
    (folder / "vast.vrt").write_text(
        f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>{CRS}</SRS>'
        f"<GeoTransform>{','.join(map(str, corner.to_gdal()))}</GeoTransform>"
        '<VRTRasterBand dataType="Float64" band="1"><NoDataValue>nan</NoDataValue><SimpleSource>'
        '<SourceFilename relativeToVRT="1">dem.tif</SourceFilename><SourceBand>1</SourceBand>'
        '<SrcRect xOff="0" yOff="0" xSize="20" ySize="16"/>'
        f'<DstRect xOff="{side - 20}" yOff="{side - 16}" xSize="20" ySize="16"/>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )
    return folder / "vast.vrt"


@pytest.mark.filterwarnings("default::geograd.GeogradWarning")
def test_the_command_maps_the_one_corner_of_a_vast_raster_that_has_cells(tmp_path):
    arguments = ["gradient", str(vast_vrt(tmp_path)), "--height-unit=ft", "--quantities=covariate"]
    result = CliRunner().invoke(main, [*arguments, "-o", str(tmp_path / "results")])
    assert result.exit_code == 0, result.output
    assert "only that part is mapped" in result.output
    with rasterio.open(tmp_path / "results" / "covariate.tif") as file:
        assert file.transform == TRANSFORM
        np.testing.assert_allclose(file.read(1), 0.3048 * heights(), atol=0.1)


def test_islands_that_a_lattice_would_miss_are_sampled():
    sea = np.full((2500, 2500, 1), np.nan)
    sea[3:19, 2:22, 0] = sea[-18:-2, -25:-5, 0] = heights()
    padded = np.pad(sea, ((64, 64), (64, 64), (0, 0)), constant_values=np.nan)

    def read(rows, columns):
        return padded[rows.start + 64 : rows.stop + 64, columns.start + 64 : columns.stop + 64]

    values = sample_raster(read, (2500, 2500), (10, 10)).data.values
    np.testing.assert_array_equal(np.sort(values), np.sort(sea[np.isfinite(sea)]))
