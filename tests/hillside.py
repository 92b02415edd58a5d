"""A small simulated site on disk, for the tests of the command line and the plugin."""

import geopandas as gpd
import numpy as np
import rasterio
import shapely

CRS = "EPSG:32632"
WEST, SOUTH, CELL, ROWS, COLUMNS = 500_000, 700_000, 10, 24, 30
LAPSE = -0.2


def height(east, north):
    return 300 + 0.08 * east + 12 * np.sin(east / 45) * np.cos(north / 60)


def centres():
    return np.meshgrid((np.arange(COLUMNS) + 0.5) * CELL, (np.arange(ROWS)[::-1] + 0.5) * CELL)


def write_raster(path, values, crs=CRS, cell=CELL):
    bands = values.reshape(-1, *values.shape[-2:])
    count, rows, columns = bands.shape
    transform = rasterio.Affine(cell, 0, WEST, 0, -cell, SOUTH + ROWS * CELL)
    with rasterio.open(
        path, "w", "GTiff", columns, rows, count, crs, transform, bands.dtype
    ) as raster:
        raster.write(bands)
    return path


def write_site(folder):
    """dem.tif, sites.gpkg (temperature falls with height), trees.gpkg and window.gpkg."""
    random = np.random.default_rng(1)
    write_raster(folder / "dem.tif", height(*centres()) + random.normal(0, 0.1, (ROWS, COLUMNS)))

    def scatter(count):
        east, north = random.uniform(15, (COLUMNS * CELL - 15, ROWS * CELL - 15), (count, 2)).T
        columns = {"east": WEST + east, "north": SOUTH + north, "height": height(east, north)}
        return gpd.GeoDataFrame(
            columns, geometry=shapely.points(WEST + east, SOUTH + north), crs=CRS
        )

    sites = scatter(80)
    wave = 0.5 * np.sin((sites.north - SOUTH) / 35)
    sites["warmth"] = 80 + LAPSE * sites.height + wave + random.normal(0, 0.2, len(sites))
    sites["visit"] = np.resize(["spring", "autumn"], len(sites))
    sites.loc[:2, "visit"] = "winter"
    sites.to_file(folder / "sites.gpkg")

    trees = scatter(600)
    kept = random.uniform(size=len(trees)) < np.exp(0.06 * (trees.height - trees.height.max()))
    trees[kept].to_file(folder / "trees.gpkg")
    box = shapely.box(WEST + 15, SOUTH + 15, WEST + COLUMNS * CELL - 15, SOUTH + ROWS * CELL - 15)
    gpd.GeoSeries([box], crs=CRS).to_file(folder / "window.gpkg")
    return folder
