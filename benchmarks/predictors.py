"""Several predictors: accuracy beside mgcv, false claims on real data, and cost.

    python -m benchmarks.predictors [worlds] [unrelated] [cost] [memory] [--public-data FOLDER]

In each world the response is curved in real terrain and straight in `moisture`, and `idle` does
nothing. Those two and the field are sums of random waves, whose gradients are exact. mgcv fits a
smooth of each predictor and of the place, and is given the predictors' true values and gradients.
"""

import argparse
import time
import tracemalloc
import warnings
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.interpolate import RectBivariateSpline

import geograd
from benchmarks import smoothers
from benchmarks.worlds import CELL, CORNER, CRS, SIDE, terrain
from geograd.derived.drivers import Drivers

NAMES = ("elevation", "moisture", "idle")
WORLDS = {
    "independent": ((0.0, 0.0), 1.5),
    "moisture -0.8": ((-0.8, 0.0), 1.5),
    "idle 0.8": ((0.0, 0.8), 1.5),
    "smoother field": ((0.0, 0.0), 2.5),
}
"""The correlations of `moisture` and of `idle` with elevation, and the smoothness of the field."""

_SITES, _NOISE, _FIELD_SD, _SLOPE = 400, 0.2, 0.4, 0.6
# Every so many cells are scored. A sensitivity is left out on its predictor's flattest quarter.
_EVERY, _FLATTEST = 5, 0.25
_LEADS = 0.9
_PLANTS = 5


class World(NamedTuple):
    """At the scored `cells`: each predictor's (value, dx, dy), and each part of grad Z."""

    points: gpd.GeoDataFrame
    rasters: dict[str, xr.DataArray]
    cells: gpd.GeoSeries
    surfaces: np.ndarray
    parts: np.ndarray

    @property
    def scored(self) -> xr.DataArray:
        return self.rasters["elevation"][2::_EVERY, 2::_EVERY]


def _waves(rng: np.random.Generator, reach: float, nu: float, xy: np.ndarray) -> np.ndarray:
    """A Matérn field of unit variance, whose spectrum is Student's: (value, dx, dy)."""
    count, decay = {1.5: (1500, 4.744), 2.5: (300, 5.92)}[nu]
    # The spectrum's tail is heavy, so of independent draws one wave can make most of the gradient.
    scales = np.sqrt(stats.chi2.ppf((np.arange(count) + 0.5) / count, 2 * nu))
    waves = rng.standard_normal((2, count)) / scales * decay / reach
    phases = (xy @ waves + rng.uniform(0, 2 * np.pi, count)).astype(np.float32)
    return np.array([np.cos(phases).sum(axis=1), *-waves @ np.sin(phases).T]) / np.sqrt(count / 2)


def world(heights: np.ndarray, correlations: tuple[float, ...], nu: float, seed: int) -> World:
    rng, extent = np.random.default_rng(seed), SIDE * CELL
    centres = (np.arange(SIDE) + 0.5) * CELL
    grid = np.stack(np.meshgrid(centres, centres[::-1]), axis=-1).reshape(-1, 2)
    xy = np.vstack([grid, rng.uniform(0, extent, (_SITES, 2))])
    standard = (heights - heights.mean()) / heights.std()
    spline = RectBivariateSpline(centres, centres, standard, bbox=[0, extent, 0, extent])
    h = np.array([spline.ev(*xy.T[::-1], dx=dy, dy=dx) for dx, dy in ((0, 0), (1, 0), (0, 1))])
    surfaces = np.array(
        [h, *(r * h + (1 - r**2) ** 0.5 * _waves(rng, 3000, 2.5, xy) for r in correlations)]
    )
    field, u = _FIELD_SD * _waves(rng, 6000, nu, xy), h[0] - 0.2
    z = 1 - 0.9 * u**2 / (1 + 0.1 * u**2) + _SLOPE * surfaces[1, 0] + field[0]
    bend = -1.8 * u / (1 + 0.1 * u**2) ** 2
    parts = np.array([bend * h[1:], _SLOPE * surfaces[1, 1:], 0 * h[1:], field[1:]])

    at = slice(len(grid), None)
    columns = dict(zip(NAMES, surfaces[:, 0, at], strict=False)) | {"z": rng.normal(z[at], _NOISE)}
    coords = {"y": centres[::-1] + CORNER[1], "x": centres + CORNER[0]}
    names = [*NAMES, *(f"idle{number}" for number in range(2, len(correlations)))]
    rasters = {
        name: xr.DataArray(s[0, : len(grid)].reshape(SIDE, SIDE), coords, name=name).rio.write_crs(
            CRS
        )
        for name, s in zip(names, surfaces, strict=True)
    }
    places = gpd.GeoSeries.from_xy(*(xy + CORNER).T, crs=CRS)
    scored = np.arange(len(grid)).reshape(SIDE, SIDE)[2::_EVERY, 2::_EVERY].ravel()
    points = gpd.GeoDataFrame(columns, geometry=places.values[at])
    return World(points, rasters, places[scored], surfaces[..., scored], parts[..., scored])


def fitted(truth: World, count: int | None = None) -> geograd.Fit:
    (_, dem), *others = list(truth.rasters.items())[:count]
    return dem.spgrad.fit(truth.points, "z", predictors=dict(others))


def _directions(truth: World) -> dict[str, np.ndarray]:
    """For each scored quantity, the vector (2, cells) whose product with grad Z it is."""
    east, north = np.eye(2)[:, :, None] * np.ones(len(truth.cells))
    uphill = {
        n: s[1:] / (s[1:] ** 2).sum(axis=0) for n, s in zip(NAMES, truth.surfaces, strict=True)
    }
    return {"response_dx": east, "response_dy": north, **uphill}


def _by_geograd(fit: geograd.Fit, truth: World) -> np.ndarray:
    """(quantities, estimate and limits, cells)."""
    asked = [(fit, "response_dx"), (fit, "response_dy")]
    asked += [(fit.focus(name), "sensitivity") for name in NAMES]
    maps = [one.maps(name, like=truth.scored).to_dataarray().values for one, name in asked]
    return np.reshape(maps, (len(asked), 3, -1))


def _by_mgcv(truth: World) -> np.ndarray:
    sites = pd.DataFrame(truth.points).assign(**truth.points.get_coordinates())
    directions = np.array(list(_directions(truth).values()))
    lengths = np.linalg.norm(directions, axis=1)
    steps = directions / lengths[:, None]  # Of one metre.
    rises = np.einsum("qdc,pdc->qpc", steps, truth.surfaces[:, 1:])
    cells = np.vstack([truth.cells.get_coordinates().T, truth.surfaces[:, 0]])
    up, down = (
        pd.DataFrame(
            np.hstack(cells + half * np.hstack([steps, rises])).T, columns=["x", "y", *NAMES]
        )
        for half in (0.5, -0.5)
    )
    terms = " + ".join(f"s({name}, k=12)" for name in NAMES)
    changes = smoothers.gam_changes(sites.drop(columns="geometry"), terms, "gaussian", up, down)
    return (changes.reshape(3, *lengths.shape) * lengths).swapaxes(0, 1)


def _scores(found: np.ndarray, truth: World) -> pd.DataFrame:
    rows, gradient = {}, truth.parts.sum(axis=0)
    for (name, vector), (estimate, lower, upper) in zip(
        _directions(truth).items(), found, strict=True
    ):
        known, length = (vector * gradient).sum(axis=0), np.hypot(*vector)
        kept = length <= np.quantile(length, 1 - _FLATTEST)
        covered = (lower <= known) & (known <= upper)
        rows[name] = covered[kept].mean(), np.sqrt(np.mean((estimate - known)[kept] ** 2))
    return pd.DataFrame(rows, ["coverage", "error"]).T


def _leaders(fit: geograd.Fit, truth: World) -> dict[str, float]:
    """At a point, where the true leader is known exactly."""
    chances = fit.shares(like=truth.scored).p_leads.values.reshape(len(truth.parts), -1)
    sure, table = chances[:-1].max(axis=0) >= _LEADS, fit.importance(scale=None)
    squares = (truth.parts**2).sum(axis=1)
    shares = (squares / squares.sum(axis=0)).mean(axis=1)
    return {
        "some predictor leads": sure.mean(),
        "it is the true one": (chances.argmax(axis=0) == squares.argmax(axis=0))[sure].mean(),
        "idle share, at a point": table.share["idle"],
        "idle share, auto": fit.importance().share["idle"],
        "true shares covered": ((table.share_lower <= shares) & (shares <= table.share_upper))[
            :2
        ].mean(),
        "interval of moisture": (table.share_upper - table.share_lower)["moisture"],
        "idle is said to matter": Drivers(fit._analysis).matters("idle"),
    }


def in_worlds(heights: np.ndarray, seeds: int) -> list[pd.DataFrame]:
    scores, leaders = {}, {}
    for number, (name, settings) in enumerate(WORLDS.items()):
        for seed in range(number * seeds, (number + 1) * seeds):
            fit = fitted(truth := world(heights, *settings, seed))
            scores[name, seed] = table = _scores(_by_geograd(fit, truth), truth)
            if not smoothers.missing("mgcv"):
                peer = _scores(_by_mgcv(truth), truth)
                table["mgcv's coverage"], table["error / mgcv's"] = (
                    peer.coverage,
                    table.error / peer.error,
                )
            leaders[name, seed] = _leaders(fit, truth)
    accuracy = pd.concat(scores).drop(columns="error").groupby(level=[0, 2], sort=False).mean()
    return [accuracy, pd.DataFrame(leaders).T.astype(float).groupby(level=0, sort=False).mean().T]


def with_unrelated(public: Path, count: int) -> list[pd.DataFrame]:
    """A window of `srtm` is laid cell for cell over each survey, beside its real predictors."""
    srtm = geograd.open_raster(public / "srtm/elevation.tif").values
    srtm = np.pad(np.where(np.isnan(srtm), np.nanmedian(srtm), srtm), (0, 600), "reflect")
    plots = geograd.read_points(public / "vaud/plots.gpkg")
    villages = geograd.read_points(public / "loaloa/villages.gpkg")
    binary = plots.select_dtypes("number").loc[:, lambda table: table.isin([0, 1]).all()]
    plants = binary.sum().nlargest(_PLANTS).index
    infections = {"family": "binomial", "trials": "examined"}
    rng, rows = np.random.default_rng(0), []
    for draw in range(count):
        for survey, points, response, files, options in (
            ("vaud", plots, plants[draw % _PLANTS], ("ddeg", "srad", "slp"), {}),
            ("loaloa", villages, "infected", ("elevation", "evi"), infections),
        ):
            main, *others = (geograd.open_raster(public / survey / f"{name}.tif") for name in files)
            top, left = rng.integers(np.subtract(srtm.shape, main.shape))
            cells = srtm[top : top + main.shape[0], left : left + main.shape[1]]
            unrelated = xr.DataArray(cells, main.coords, main.dims)
            predictors = dict(zip(files[1:], others, strict=True)) | {"unrelated": unrelated}
            fit = main.spgrad.fit(points, response, predictors=predictors, **options)
            rows.append({"survey": survey, "matters": Drivers(fit._analysis).matters("unrelated")})
    return [pd.DataFrame(rows).groupby("survey").matters.agg(said_to_matter="sum", fits="size")]


def cost(heights: np.ndarray) -> list[pd.DataFrame]:
    """CPU seconds of a fit."""
    truth, seconds = world(heights, (0.0,) * 5, 1.5, 0), {}
    fitted(truth, 1)
    for count in (0, 1, 4, 5):
        start = time.process_time()
        fitted(truth, 1 + count)
        seconds[count] = time.process_time() - start
    return [pd.DataFrame({"CPU seconds": seconds}).rename_axis("predictors beside the covariate")]


def memory(heights: np.ndarray) -> list[pd.DataFrame]:
    """The peak for one window of the shares of five predictors, on grids too large to hold."""
    fit, peaks = fitted(world(heights, (0.0,) * 5, 1.5, 0)), {}
    for side in (5_000, 10_000):
        axis = (np.arange(side) + 0.5) * SIDE * CELL / side
        coords = {"y": axis[::-1] + CORNER[1], "x": axis + CORNER[0]}
        like = xr.DataArray(np.broadcast_to(np.float32(0), (side, side)), coords).rio.write_crs(CRS)
        for way, grid in {"lazy": like, "dask": like.chunk(4096)}.items():
            tracemalloc.start()
            fit.shares(like=grid).share[:, :128, :128].load()
            peaks[f"{side} x {side}", way] = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
    return [pd.DataFrame({"peak MB": peaks})]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["worlds", "unrelated", "cost", "memory"])
    parser.add_argument("--public-data", type=Path, help="folder of the public data sets")
    parser.add_argument("--seeds", type=int, help="by default 4 in each world, and 10 a survey")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    heights = terrain(None, "gorillas")
    studies = {
        "worlds": lambda: in_worlds(heights, given.seeds or 4),
        "unrelated": lambda: with_unrelated(given.public_data, given.seeds or 10),
        "cost": lambda: cost(heights),
        "memory": lambda: memory(heights),
    }
    if reason := smoothers.missing("mgcv"):
        print(f"mgcv is skipped: it {reason}.")
    for name in given.studies:
        if name == "unrelated" and given.public_data is None:
            print("The real surveys are skipped: they need --public-data.")
            continue
        for table in studies[name]():
            print(table.round(3).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
