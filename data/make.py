"""Rebuild the bundled data sets from the R packages spatstat.data and fields.

sudo apt-get install r-cran-spatstat.data r-cran-fields
python data/make.py
"""

import io
import subprocess
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely

HERE = Path(__file__).parent
LOAD = 'data(gorillas, package="spatstat.data"); data(COmonthlyMet, package="fields")'


def table(expression: str) -> pd.DataFrame:
    """The R data frame that `expression` gives."""
    script = f"{LOAD}; write.csv({expression}, row.names=FALSE)"
    text = subprocess.run(["Rscript", "-e", script], check=True, capture_output=True).stdout
    return pd.read_csv(io.BytesIO(text), dtype={"station": str})


def write_layer(frame: gpd.GeoDataFrame, path: Path) -> None:
    path.parent.mkdir(exist_ok=True)
    path.unlink(missing_ok=True)
    # Older GDAL, as in QGIS 3.22, warns about later versions of the format.
    frame.to_file(path, layer=path.stem, dataset_options={"VERSION": "1.2"})


def write_elevation(cells: pd.DataFrame, crs: str, path: Path) -> None:
    """Write a north-up GeoTIFF from the centres (x, y) and heights (z) of cells."""
    image = cells.pivot(index="y", columns="x", values="z").sort_index(ascending=False)
    x, y = image.columns.to_numpy(), image.index.to_numpy()
    dx, dy = np.ptp(x) / (len(x) - 1), np.ptp(y) / (len(y) - 1)
    transform = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[0] + dy / 2)
    layout = {"width": len(x), "height": len(y), "count": 1, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(path, "w", crs=crs, transform=transform, compress="deflate", **layout) as f:
        f.write(image.to_numpy("float32"), 1)
        f.descriptions, f.units = ("elevation",), ("m",)


def points(frame: pd.DataFrame, crs: str) -> gpd.GeoDataFrame:
    geometry = gpd.points_from_xy(frame.x, frame.y, crs=crs)
    return gpd.GeoDataFrame(frame.drop(columns=["x", "y"]), geometry=geometry)


def gorillas(folder: Path, crs: str = "EPSG:32632") -> None:
    nests = table("with(unclass(gorillas), data.frame(x, y, marks))")
    write_layer(points(nests, crs), folder / "nests.gpkg")
    ring = table('data.frame(gorillas$window$bdry[[1]][c("x", "y")])')
    window = gpd.GeoDataFrame(geometry=[shapely.Polygon(ring.to_numpy())], crs=crs)
    write_layer(window, folder / "window.gpkg")
    # spatstat indexes an image by (y, x), and fields by (x, y).
    cells = "data.frame(expand.grid(y=yrow, x=xcol), z=c(v))"
    cells = table(f"with(unclass(gorillas.extra$elevation), {cells})")
    write_elevation(cells, crs, folder / "elevation.tif")


def colorado(folder: Path, crs: str = "EPSG:4326") -> None:
    stations = table(
        "data.frame(station=CO.id, name=trimws(CO.names), elevation=CO.elev,"
        " tmax=round(CO.tmax.MAM.climate, 3), x=CO.loc$lon, y=CO.loc$lat)"
    )
    write_layer(points(stations.dropna(subset="tmax"), crs), folder / "stations.gpkg")
    cells = table("with(CO.elevGrid, data.frame(expand.grid(x=x, y=y), z=c(z)))")
    write_elevation(cells, crs, folder / "elevation.tif")


if __name__ == "__main__":
    gorillas(HERE / "gorillas")
    colorado(HERE / "colorado")
