"""What the report claims on real surveys: with unrelated terrain, and with their own.

    python -m benchmarks.claims --public-data FOLDER [unrelated] [true] [halves]

Unrelated terrain is a window of `srtm`, laid cell for cell over a survey's own raster.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

import geograd
from geograd.derived.shape import shape_of

# Shares of a map are measured on about this many cells, which gives them to a percent.
_CELLS = 5000
_SPLITS = 12


class Survey(NamedTuple):
    """Points, their own terrain, and the keywords of `geograd.fit`."""

    points: gpd.GeoDataFrame
    terrain: xr.DataArray
    options: dict[str, Any]

    def fit(self) -> geograd.Fit:
        return geograd.fit(self.points, covariate=self.terrain, **self.options)


def surveys(public: Path) -> dict[str, Survey]:
    def read(file: str, where: str | None = None, **options: Any) -> Survey:
        path = public / file
        raster = path.with_name("depth.tif" if path.parent.name == "pcod" else "elevation.tif")
        if "response" not in options:
            options["window"] = gpd.read_file(path.with_name("window.gpkg"))
        points = geograd.read_points(path, where=where)
        return Survey(points, geograd.open_raster(raster), options)

    stations = read("colorado/stations_by_year.csv.gz", "year = 1990", response="tmax")
    counts = {"response": "BTBW", "family": "poisson", "exposure": "visits"}
    infections = {"response": "infected", "family": "binomial", "trials": "examined"}
    return {
        "mongon": read("mongon/plots.gpkg", response="spri"),
        "colorado": stations,
        "loaloa": read("loaloa/villages.gpkg", **infections),
        "bartlett": read("bartlett/plots.gpkg", response="biomass02_kg_ha"),
        "landslides": read("landslides/points.gpkg", response="lslpts"),
        "hubbard": read("hubbard/counts.gpkg", "year = 2010", **counts),
        "pcod": read("pcod/tows.gpkg", "year = 2017", response="present"),
        "scbi": read("scbi/trees.gpkg", "sp = 'havi'"),
    }


def unrelated(
    terrain: xr.DataArray, srtm: np.ndarray, count: int, seed: int
) -> Iterator[xr.DataArray]:
    """Windows at random places, on the grid of `terrain` and with its gaps."""
    rng, (rows, columns) = np.random.default_rng([terrain.size, seed]), terrain.shape
    for _ in range(count):
        turned = np.rot90(srtm, rng.integers(4))
        top, left = rng.integers(np.subtract(turned.shape, terrain.shape))
        window = turned[top : top + rows, left : left + columns]
        yield terrain.copy(data=np.where(np.isfinite(terrain), window, np.nan))


def claims(fit: geograd.Fit) -> dict[str, Any]:
    """The first sentence, and the shares of the supported area in zones and attributed."""
    support = fit.maps("support").support
    step = max(round(np.sqrt(float(support.sum()) / _CELLS)), 1)
    names = ["sensitivity", "p_positive", "p_effect_positive", "response", "support"]
    maps = fit.maps(names, scale="auto", like=support[::step, ::step])
    zones, supported = maps.spgrad.zones(), float(maps.support.sum())
    effect = shape_of(fit._analysis).effect.kind
    return {
        "effect": effect,
        "claimed": effect != "unclear",
        "in_zones": zones["cells"].sum() / supported,
        "attributed": (zones["cells"] * zones["attributed"]).sum() / supported,
    }


def with_unrelated_terrain(public: Path, windows: int, seed: int) -> pd.DataFrame:
    srtm = geograd.open_raster(public / "srtm" / "elevation.tif").values
    fits = pd.DataFrame(
        {"survey": name} | claims(survey._replace(terrain=terrain).fit())
        for name, survey in surveys(public).items()
        for terrain in unrelated(survey.terrain, srtm, windows, seed)
    )
    return (
        pd.concat([fits, fits.assign(survey="all")])
        .groupby("survey", sort=False)
        .agg(
            fits=("claimed", "size"),
            claimed=("claimed", "sum"),
            in_zones=("in_zones", "mean"),
            attributed=("attributed", "mean"),
        )
    )


def with_true_terrain(public: Path) -> pd.DataFrame:
    rows = {name: claims(survey.fit()) for name, survey in surveys(public).items()}
    return pd.DataFrame.from_dict(rows, orient="index").drop(columns="claimed")


def in_halves(public: Path) -> pd.DataFrame:
    """Do two random halves of `loaloa` agree about its optimum?"""
    survey, limits = surveys(public)["loaloa"], np.empty((2, _SPLITS, 2))
    for split in range(_SPLITS):
        order = np.random.default_rng(split).permutation(len(survey.points))
        for half in range(2):
            fit = survey._replace(points=survey.points.iloc[order[half::2]]).fit()
            limits[:, split, half] = fit.optimum()[["lower", "upper"]]
    lower, upper = limits
    disjoint = int(np.sum(lower.max(axis=1) > upper.min(axis=1)))
    row = {"splits": _SPLITS, "disjoint": disjoint, "median_width": np.median(upper - lower)}
    return pd.DataFrame(row, ["loaloa"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["unrelated", "true", "halves"])
    parser.add_argument("--public-data", type=Path, required=True, help="folder of the data sets")
    parser.add_argument("--windows", type=int, default=5, help="of unrelated terrain, per survey")
    parser.add_argument("--seed", type=int, default=1, help="of the windows")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    studies = {
        "unrelated": lambda: with_unrelated_terrain(given.public_data, given.windows, given.seed),
        "true": lambda: with_true_terrain(given.public_data),
        "halves": lambda: in_halves(given.public_data),
    }
    for name in given.studies:
        print(studies[name]().round(3).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
