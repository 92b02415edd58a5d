"""Means over polygons against simulated truth, a pattern's total against its count, and speed.

python -m benchmarks.totals [--repeats N] [--only errors|speed]
"""

import argparse
import time
import warnings
from itertools import product

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geograd

FAMILIES = {"gaussian": {"tau2": 0.25}, "poisson": {"beta0": 0.5}, "lgcp": {}}
SITES = (250, 5000)
SIDE, CELLS = 10, 80
ACROSS = (1, 4, 16)
"""The window is cut into so many squares along each side."""


def squares(across: int) -> gpd.GeoSeries:
    west, south = np.indices((across, across)).reshape(2, -1) * SIDE / across
    return gpd.GeoSeries(shapely.box(west, south, west + SIDE / across, south + SIDE / across))


def trial(family: str, sites: int, seed: int) -> dict[str, float]:
    """The mean square of the errors in stated sds, for each size of polygon."""
    options = {"family": family, "resolution": SIDE / CELLS, "seed": seed, **FAMILIES[family]}
    if is_pattern := family == "lgcp":
        # The same surfaces, at the level that gives about so many points.
        level = geograd.simulate(**options).true_maps().response.mean().item()
        simulated = geograd.simulate(**options, beta0=np.log(sites / SIDE**2 / level))
    else:
        simulated = geograd.simulate(sites, **options)
    response = None if is_pattern else "response"
    fit = simulated.covariate.spgrad.fit(
        simulated.points, response, family=family, window=simulated.window
    )
    table = fit.aggregate(pd.concat(map(squares, ACROSS), keys=ACROSS))
    truth, result = simulated.true_maps().response.values[::-1].T, {}
    for across in ACROSS:
        means = truth.reshape(across, CELLS // across, across, -1).mean(axis=(1, 3)).ravel()
        rows = table.loc[across]
        values = np.array([means, *(rows[f"response_mean{e}"] for e in ("", "_lower", "_upper"))])
        # Under a log link the posterior is nearer normal on the log scale.
        true, median, lower, upper = values if family == "gaussian" else np.log(values)
        result[f"1/{across**2}"] = np.mean(((median - true) * 3.92 / (upper - lower)) ** 2)
    if is_pattern:
        count = len(fit.points)
        result["total - count"] = (table.response_total.iloc[0] - count) ** 2 / count
    return result


def errors(repeats: int) -> pd.DataFrame:
    """Root mean squares. That of the total is in units of the root of the count."""
    rows = {}
    for number, (family, sites) in enumerate(product(FAMILIES, SITES), start=1):
        seeds = range(1000 * number, 1000 * number + repeats)
        rows[family, sites] = pd.DataFrame([trial(family, sites, s) for s in seeds]).mean() ** 0.5
    return pd.DataFrame(rows).T.rename_axis(["family", "sites"])


def speed() -> pd.DataFrame:
    """CPU seconds for 1,000 polygons that tile a million cells, and for the default maps."""
    rng, window = np.random.default_rng(0), shapely.box(0, 0, SIDE, SIDE)
    centres = shapely.multipoints(rng.uniform(0, SIDE, (1000, 2)))
    polygons = gpd.GeoSeries(shapely.get_parts(shapely.voronoi_polygons(centres))).clip(window)
    rows = {}
    for family, options in {
        "gaussian": {"points": 250, "tau2": 0.25},
        "lgcp": {"beta0": 2},
    }.items():
        simulated = geograd.simulate(family=family, resolution=SIDE / 1000, **options)
        response = None if family == "lgcp" else "response"
        fit = simulated.covariate.spgrad.fit(simulated.points, response, window=window)
        start = time.process_time()
        fit.aggregate(polygons)
        middle = time.process_time()
        fit.maps()
        rows[family] = {"aggregate": middle - start, "maps": time.process_time() - middle}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=["errors", "speed"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", geograd.GeogradWarning)
    if given.only != "speed":
        print(errors(given.repeats).to_string(float_format="{:.2f}".format, na_rep=""))
    if given.only != "errors":
        print(speed().to_string(float_format="{:.1f}".format))
