"""How often 95% intervals hold the truth, on simulated surfaces, with default priors.

python -m benchmarks.coverage [--replicates 40] [CASE ...]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geograd
from geograd.common.threads import workers

QUANTITIES = ["covariate_dx", "response_dx", "sensitivity", "discrepancy"]
CASES: dict[str, dict[str, Any]] = {
    "gaussian": {"points": 200, "family": "gaussian", "tau2": 0.1},
    "lgcp": {"family": "lgcp", "beta0": 1.2},
    "probit": {"points": 400, "family": "probit"},
    "poisson": {"points": 250, "family": "poisson", "beta0": 1.0},
    "covariate-at-sites": {"points": 200, "family": "gaussian", "tau2": 0.1},
    "covariate-elsewhere": {"points": 700, "family": "gaussian", "tau2": 0.1},
}
_CELLS = 80


def replicate(case: str, seed: int, lines: bool = True) -> dict[str, float]:
    """The share of true values that the intervals hold, in one simulated data set."""
    with warnings.catch_warnings(), workers(1):
        warnings.simplefilter("ignore", geograd.GeogradWarning)
        simulated = geograd.simulate(**CASES[case], resolution=10 / _CELLS, seed=seed)
        points, covariate = simulated.points, simulated.covariate
        if case == "covariate-at-sites":
            covariate = "covariate"
        elif case == "covariate-elsewhere":
            points, covariate = points[:200], (points[200:], "covariate")
        fit = geograd.fit(
            points,
            None if case == "lgcp" else "response",
            covariate=covariate,
            family=simulated.family,
            window=simulated.window,
            seed=seed,
        )
        truth = simulated.true_maps()
        some = truth.isel(x=slice(seed % 3, None, 3), y=slice(seed % 3, None, 3))
        maps = fit.maps(QUANTITIES, like=some)
        held = {name: _share(maps, name, some[name].values) for name in QUANTITIES}
        return held | (_across(fit, truth) if lines else {})


def _share(table: Any, name: str, truth: np.ndarray) -> float:
    lower, upper = (np.asarray(table[f"{name}_{end}"]) for end in ("lower", "upper"))
    return float(np.mean((lower <= truth) & (truth <= upper)))


def _across(fit: geograd.Fit, truth: Any) -> dict[str, float]:
    """Eastward lines along rows of cells, across which the truth is the mean northward gradient.

    That mean is known only at the cell centres, which is too coarse a check for a raster's own.
    """
    pieces = [
        truth.isel(y=row, x=slice(start, start + 20))
        for row, start in product(range(4, _CELLS, 12), range(0, _CELLS, 20))
    ]
    half = 5 / _CELLS
    lines = [
        shapely.LineString([(own.x[0] - half, own.y), (own.x[-1] + half, own.y)]) for own in pieces
    ]
    found = fit.womble(gpd.GeoSeries(lines))
    true = np.array([own.response_dy.mean() for own in pieces])
    return {"response_across": _share(found, "response_across", true)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--replicates", type=int, default=40)
    given = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for case in given.cases:
            seeds = range(given.replicates)
            table = 100 * pd.DataFrame(pool.map(replicate, [case] * len(seeds), seeds))
            shares = (f"{name} {own.mean():.1f} ± {own.sem():.1f}" for name, own in table.items())
            print(f"{case}: {', '.join(shares)}", flush=True)


if __name__ == "__main__":
    main()
