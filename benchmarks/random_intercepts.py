"""Random intercepts on simulated surveys: coverage and error beside mgcv, and time and memory.

    python -m benchmarks.random_intercepts [--seeds N] [accuracy] [size]

The terrain is the bundled DEM of Kagwene.
"""

import argparse
import resource
import sys
import time
import warnings
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd

from benchmarks import smoothers
from benchmarks.effects import fitted, score, scored_cells
from benchmarks.worlds import WORLDS, World, terrain, world

SDS = {"site": 0.3, "plot": 0.2, "observer": 0.3}
NOISE, OBSERVERS = 0.2, 12
SIZES = {
    "2,000 rows": (1, 1, [], 0.0),
    "100,000 rows": (1, 50, ["site"], 0.0),
    "100,000 rows, observers": (1, 50, ["site", "observer"], 0.0),
    "100,000 rows, 10,000 plots": (5, 10, ["site", "plot"], 0.0),
    "6,000 plots, each at its own place": (3, 1, ["site"], 5.0),
}
"""The plots in each of 2,000 sites, their rows, the intercepts, and their metres from the site."""


def survey(
    truth: World, family: str, plots: int, rows: int, random: list[str], seed: int, apart: float = 0
) -> World:
    """Each site of a world, measured again and again. Sites always have intercepts."""
    rng, count = np.random.default_rng([seed, 1]), len(truth.points)
    plot = np.arange(count * plots).repeat(rows)
    levels = {"site": plot // plots, "plot": plot}
    levels["observer"] = rng.integers(OBSERVERS, size=len(plot))
    points = truth.points.iloc[levels["site"]].reset_index(drop=True).assign(**levels)
    z = points.z.to_numpy()
    for name in dict.fromkeys(["site", *random]):
        z = z + rng.normal(0, SDS[name], levels[name].max() + 1)[levels[name]]
    points["response"] = (
        rng.normal(z, NOISE) if family == "gaussian" else rng.poisson(np.exp(z + 1))
    )
    xy = points.get_coordinates().to_numpy() + rng.normal(0, apart, (count * plots, 2))[plot]
    return replace(truth, points=points.set_geometry(gpd.points_from_xy(*xy.T, crs=points.crs)))


def _own(truth: World, family: str, random: list[str]) -> tuple[float, float]:
    fit, scored = fitted(truth, family, random=random), scored_cells(truth)
    x, y = (axis[scored] for axis in np.meshgrid(truth.dem.x, truth.dem.y))
    places = gpd.GeoDataFrame(geometry=gpd.points_from_xy(x, y, crs=truth.points.crs))
    found = fit.at(places, link=True)
    limits = found[["sensitivity", "sensitivity_lower", "sensitivity_upper"]].to_numpy().T
    return score(limits, truth.sensitivity[scored])


def accuracy(seeds: int) -> pd.DataFrame:
    """120 sites with two plots each, measured three times by any of 12 observers."""
    heights, rows = terrain(None, "gorillas"), []
    for seed in range(seeds):
        for family in ("gaussian", "poisson"):
            name = ("line", "niche")[seed % 2]
            truth = world(name, heights, family, 120, seed)
            truth, scores = survey(truth, family, 2, 3, list(SDS), seed), {}
            scores["coverage"], scores["error"] = _own(truth, family, list(SDS))
            if not smoothers.missing("mgcv"):
                scored = scored_cells(truth)
                limits = smoothers.gam_sensitivity(truth, family, WORLDS[name][1], scored, SDS)
                both = score(limits, truth.sensitivity[scored])
                scores["mgcv_coverage"], scores["mgcv_error"] = both
            rows.append({"family": family} | scores)
            print(name, rows[-1], file=sys.stderr)
    return pd.DataFrame(rows).groupby("family").mean()


def size() -> pd.DataFrame:
    """The peak of memory is that of the whole run so far. A small fit first loads the libraries."""
    heights, table = terrain(None, "gorillas"), {}
    fitted(world("line", heights, "gaussian", 50, 0), "gaussian")
    sites = world("line", heights, "gaussian", 2000, 0)
    for case, (plots, rows, random, apart) in SIZES.items():
        for family in ("gaussian", "poisson"):
            truth, start = survey(sites, family, plots, rows, random, 0, apart), time.process_time()
            fitted(truth, family, random=random)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            table[case, family] = {
                "cpu_seconds": time.process_time() - start,
                "peak_mb": peak / (2**20 if sys.platform == "darwin" else 2**10),
            }
            print(case, family, table[case, family], file=sys.stderr)
    return pd.DataFrame(table).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "size"])
    parser.add_argument("--seeds", type=int, default=6)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in given.parts:
        table = {"accuracy": lambda: accuracy(given.seeds), "size": size}[part]()
        print(table.round(3).to_string())


if __name__ == "__main__":
    main()
