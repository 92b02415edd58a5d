"""The files that geograd lays out itself, held to those of GDAL's COG driver."""

import subprocess
import threading
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil

from geograd.common.threads import workers
from geograd.export import cog, tiff
from geograd.geo.grid import Grid
from geograd.plots.preview import windows

TAGS = {"note": '<a & b> é &amp; "c" ]]>\n\td', "seed": "1"}


def written(folder, values, crs="EPSG:32617", compression="deflate"):
    grid = Grid(crs and pyproj.CRS(crs), 10, 20, 0.002, 0.003, values.shape[1:])
    names = ["median", "lower", "upper"][: len(values)]
    paths = folder / "map.tif", folder / "scratch"
    raster = cog.Cog(*paths, grid, names, "m²", TAGS, values.dtype.name, compression)
    for window in list(windows(grid))[::-1]:
        raster.write(window, list(values[:, *window]))
    steps = []
    raster.finish(lambda: steps.append(1))
    assert len(steps) == raster.steps and not raster.scratch.exists()
    return raster


def noise(shape, dtype="float32"):
    rng = np.random.default_rng(0)
    values = rng.integers(1, 256, shape) if dtype == "uint8" else rng.standard_normal(shape)
    values[rng.random(shape) < 0.2] = 0 if dtype == "uint8" else np.nan
    return values.astype(dtype)


@pytest.mark.parametrize("crs", [None, "EPSG:4326", "EPSG:2263", "+proj=laea +lat_0=5 +lon_0=9"])
@pytest.mark.parametrize(("bands", "dtype"), [(3, "float32"), (2, "float32"), (1, "uint8")])
def test_a_reader_sees_what_gdal_would_have_written(tmp_path, crs, bands, dtype):
    values = noise((bands, 140, 200), dtype)
    raster = written(tmp_path, values, crs)
    profile = {
        "height": 140,
        "width": 200,
        "count": bands,
        "dtype": dtype,
        "photometric": "minisblack",
    }
    profile |= {
        "crs": crs,
        "transform": raster.grid.transform,
        "nodata": 0 if bands == 1 else np.nan,
    }
    with rasterio.open(tmp_path / "plain.tif", "w", **profile) as plain:
        plain.write(values)
        plain.descriptions, plain.units = raster.bands, ["m²"] * bands
        plain.update_tags(**TAGS)
    options = {"driver": "COG", "compress": "deflate", "predictor": "yes", "blocksize": 128}
    options["resampling"] = "average" if dtype == "uint8" else "nearest"
    rasterio.shutil.copy(tmp_path / "plain.tif", tmp_path / "gdal.tif", **options)
    with rasterio.open(raster.path) as ours, rasterio.open(tmp_path / "gdal.tif") as theirs:
        for name in ("crs", "transform", "descriptions", "units", "colorinterp", "block_shapes"):
            assert getattr(ours, name) == getattr(theirs, name)
        for domain in (None, "IMAGE_STRUCTURE"):
            assert ours.tags(ns=domain).items() <= theirs.tags(ns=domain).items()
        assert TAGS.items() <= ours.tags().items()
        assert ours.overviews(1) == theirs.overviews(1) == [2]
        np.testing.assert_array_equal(ours.nodatavals, theirs.nodatavals)
        for shape in (values.shape, (bands, 70, 100)):
            np.testing.assert_array_equal(ours.read(out_shape=shape), theirs.read(out_shape=shape))


@pytest.mark.parametrize("route", ["deflate", "zlib", "zstd", "bigtiff"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 1100), (1, 1027, 515)])
def test_every_level_keeps_every_bit(tmp_path, monkeypatch, route, shape):
    if route == "zlib":
        monkeypatch.setattr("geograd.export.quick_zlib.isal_zlib", None)
    if route == "bigtiff":
        monkeypatch.setattr(tiff, "_CLASSIC_BYTES", 100)
    values = np.random.default_rng(1).integers(2**32, size=shape, dtype="u4").view("f4")
    values[np.isnan(values)] = np.nan
    path = written(tmp_path, values, compression="zstd" if route == "zstd" else "deflate").path
    assert path.read_bytes()[2] == (43 if route == "bigtiff" else 42)
    for level in range(3 if values.size > 1 else 1):
        with rasterio.open(path, **{"overview_level": level - 1} if level else {}) as file:
            assert file.read().tobytes() == values[:, :: 2**level, :: 2**level].tobytes()


def test_a_failure_is_raised_and_leaves_no_thread_writing(tmp_path):
    grid = Grid(None, 5, 5, 2, 2, (600, 600))
    rasters = [
        cog.Cog(tmp_path / f"{name}.tif", tmp_path / name, grid, ["a"], "", {}) for name in "abcd"
    ]
    for raster in rasters:
        raster.write((slice(0, 600), slice(0, 600)), [np.ones(grid.shape, "f4")])
    rasters[0].path.mkdir()
    before = threading.active_count()
    with workers(2), pytest.raises(OSError, match=r"a\.tif"):
        cog.finish_all(rasters)
    assert threading.active_count() <= before


@pytest.mark.parametrize("limit", [2**32, 100], ids=["classic", "bigtiff"])
def test_the_validator_of_gdal_accepts_the_layout(tmp_path, monkeypatch, limit):
    module = "osgeo_utils.samples.validate_cloud_optimized_geotiff"
    if not list(Path("/usr/lib/python3/dist-packages").glob("osgeo_utils")):
        pytest.skip("GDAL's Python scripts are not installed")
    monkeypatch.setattr(tiff, "_CLASSIC_BYTES", limit)
    path = written(tmp_path, noise((2, 600, 1100))).path
    command = ["/usr/bin/python3", "-I", "-m", module, "--full-check=yes", path]
    said = subprocess.run(command, capture_output=True, text=True).stdout
    assert "is a valid cloud optimized GeoTIFF" in said and "warning" not in said
