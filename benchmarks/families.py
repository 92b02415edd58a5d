"""Skewed, wild, overdispersed and binomial data, simulated: coverage, error, agreement and time.

    python -m benchmarks.families [--data FOLDER] [--seeds N] [STUDY ...]

The studies are coverage, line, wild, effort, mcmc, time, checks, mgcv and auto. The terrain is from
`srtm` in FOLDER, or else the bundled DEM of Kagwene. Fits have default options unless a study says
otherwise.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import special

import geograd
from benchmarks.accuracy import differences
from benchmarks.effects import PAPER, score, scored_cells
from benchmarks.smoothers import gam_sensitivity, missing
from benchmarks.worlds import World, terrain, world
from geograd.common.threads import workers

NEAREST = {
    "lognormal": "gaussian",
    "student": "gaussian",
    "negbin": "poisson",
    "binomial": "probit",
}
SIMULATED: dict[str, dict[str, float]] = {
    "lognormal": {"tau2": 0.1},
    "student": {"tau2": 0.1, "student_df": 4},
    "negbin": {"beta0": 1, "negbin_size": 3},
    "binomial": {"trials": 10},
}
OBSERVED: dict[str, Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]] = {
    "gaussian": lambda z, size, rng: rng.normal(z, 0.2),
    "lognormal": lambda z, size, rng: rng.lognormal(z, 0.2),
    "student": lambda z, size, rng: z + 0.2 * rng.standard_t(4, len(z)),
    "poisson": lambda z, size, rng: rng.poisson(size * np.exp(z)),
    "negbin": lambda z, size, rng: rng.negative_binomial(3, 3 / (3 + size * np.exp(z))),
    # A Poisson sum of exponentials has a power of 1.5. Here the dispersion is 2.
    "tweedie": lambda z, size, rng: rng.gamma(rng.poisson(np.exp(z / 2)), np.exp(z / 2)),
    "probit": lambda z, size, rng: (rng.normal(z) > 0).astype(int),
    "binomial": lambda z, size, rng: rng.binomial(size, special.ndtr(z)),
}
"""Each from Z and a size of 2 to 10, which is an exposure or a number of trials."""
SIZED = {"poisson": "exposure", "negbin": "exposure", "binomial": "trials"}
Rows = Iterator[dict[str, Any]]
_THINNED = np.s_[1::4, 1::4]


def observed(truth: World, family: str, seed: int) -> gpd.GeoDataFrame:
    rng = np.random.default_rng([seed, 1])
    size = rng.integers(2, 11, len(truth.points))
    return truth.points.assign(
        response=OBSERVED[family](truth.points.z.values, size, rng), size=size
    )


def fitted(truth: World, points: gpd.GeoDataFrame, family: str, **options: Any) -> geograd.Fit:
    sized = {SIZED[family]: "size"} if family in SIZED else {}
    return truth.dem.spgrad.fit(points, "response", family=family, **sized, **options)


def scored(truth: World, fit: geograd.Fit) -> dict[str, float]:
    maps = fit.maps("sensitivity", link=True, like=truth.dem[_THINNED])
    limits = np.array([maps["sensitivity" + end].values for end in ("", "_lower", "_upper")])
    steep = truth.steep[_THINNED]
    coverage, error = score(limits[:, steep], truth.sensitivity[_THINNED][steep])
    return {"coverage": coverage, "error": error}


def simulated_fit(family: str, count: int, seed: int, **options: Any) -> tuple[Any, geograd.Fit]:
    simulated = geograd.simulate(
        count, family=family, resolution=0.25, seed=seed, **SIMULATED[family]
    )
    sized = {"trials": "trials"} if "trials" in simulated.points else {}
    points = simulated.points
    return simulated, simulated.covariate.spgrad.fit(
        points, "response", family=family, seed=seed, **sized, **options
    )


def coverage(heights: np.ndarray, seeds: int) -> Rows:
    """On the scale of Y, for 200 sites from the model itself."""
    names = ["response_dx", "response_dy", "sensitivity"]
    for family in NEAREST:
        for seed in range(seeds):
            simulated, fit = simulated_fit(family, 200, seed)
            truth = simulated.true_maps().isel(x=slice(0, None, 2), y=slice(0, None, 2))
            maps = fit.maps(names, like=truth)
            held = {
                name: float(
                    (
                        (maps[f"{name}_lower"] <= truth[name])
                        & (truth[name] <= maps[f"{name}_upper"])
                    ).mean()
                )
                for name in names
            }
            yield {"case": family, **held, "check passes": fit.validate().passed}


def line(heights: np.ndarray, seeds: int) -> Rows:
    """The sensitivity in the "line" world, from 400 sites."""
    for family in NEAREST:
        for seed in range(seeds):
            truth = world("line", heights, "gaussian", 400, seed)
            yield {"case": family} | scored(
                truth, fitted(truth, observed(truth, family, seed), family)
            )


def wild(heights: np.ndarray, seeds: int) -> Rows:
    """Six of 400 values are off by 15 to 500 times the noise's sd."""
    for seed in range(seeds):
        truth, rng = world("line", heights, "gaussian", 400, seed), np.random.default_rng(seed)
        spoilt = truth.points.copy()
        errors = rng.choice([-1, 1], 6) * np.exp(rng.uniform(np.log(3), np.log(100), 6))
        spoilt.loc[rng.choice(400, 6, replace=False), "response"] += errors
        for case, points, family in (
            ("gaussian, clean", truth.points, "gaussian"),
            ("gaussian, wild", spoilt, "gaussian"),
            ("student, wild", spoilt, "student"),
        ):
            yield {"case": case} | scored(truth, fitted(truth, points, family))


def effort(heights: np.ndarray, seeds: int) -> Rows:
    """Effort falls by a factor of e for each sd of height. `beta1` is per sd: the truth is -0.8."""
    for seed in range(seeds):
        sites, rng = world("line", heights, "gaussian", 400, seed), np.random.default_rng(seed)
        hours = 4 * np.exp((heights.mean() - sites.points.height) / heights.std())
        counts = sites.points.assign(
            size=hours, response=rng.poisson(hours * np.exp(sites.points.z))
        )
        pattern = world("line", heights, "lgcp", 2500, seed)
        searched = np.exp((heights.min() - pattern.dem) / heights.std()).rename("effort")
        at = {
            "x": pattern.points.geometry.x.to_xarray(),
            "y": pattern.points.geometry.y.to_xarray(),
        }
        chance = searched.sel(at, method="nearest").values
        seen = pattern.points[rng.random(len(chance)) < chance]
        for case, truth, arguments, options in (
            ("counts", sites, (counts, "response"), {"family": "poisson"}),
            (
                "counts, exposure",
                sites,
                (counts, "response"),
                {"family": "poisson", "exposure": "size"},
            ),
            ("pattern", pattern, (seen,), {}),
            ("pattern, exposure", pattern, (seen,), {"exposure": searched}),
        ):
            fit = truth.dem.spgrad.fit(*arguments, **options)
            beta1 = fit.summary().loc["beta1", ["mean", "sd"]] * heights.std()
            slope = {"points": len(fit.points), "beta1": beta1["mean"], "sd": beta1["sd"]}
            yield {"case": case} | slope | scored(truth, fit)


def mcmc(heights: np.ndarray, seeds: int) -> Rows:
    """The fast path less MCMC on the paper's model and 120 sites, in posterior sds."""
    names = ["response", "response_dx", "response_dy", "sensitivity"]
    for family in NEAREST:
        fits = [simulated_fit(family, 120, 0, method=m, **PAPER)[1] for m in ("auto", "mcmc")]
        fast, exact = (fit.summary() for fit in fits)
        shift = ((fast["median"] - exact["median"]) / exact["sd"])[exact["sd"] > 0].abs()
        maps = differences(*(fit.maps(names) for fit in fits), names)
        yield {"case": family, "worst parameter": shift.max(), **maps, "ess": exact["ess"].min()}


def times(heights: np.ndarray, seeds: int) -> Rows:
    """CPU seconds of a fit in the "line" world, beside the nearest released family's."""
    for count in (400, 5000):
        truth, seconds = world("line", heights, "gaussian", count, 0), {}
        for family in dict.fromkeys([*NEAREST, *NEAREST.values()]):
            points, start = observed(truth, family, 0), time.process_time()
            fitted(truth, points, family)
            seconds[family] = time.process_time() - start
        for family, nearest in NEAREST.items():
            ratio = seconds[family] / seconds[nearest]
            yield {"case": f"{family}, {count}", "seconds": seconds[family], "ratio": ratio}


def checks(heights: np.ndarray, seeds: int) -> Rows:
    """How often the check of a wrong fit to 300 sites names the right option."""
    for name, truly, family, option in (
        ("line", "lognormal", "gaussian", 'family="lognormal"'),
        ("line", "student", "gaussian", 'family="student"'),
        ("line", "negbin", "poisson", 'family="negbin"'),
        ("niche", "gaussian", "gaussian", 'effect="curved"'),
    ):
        for seed in range(seeds):
            truth = world(name, heights, "gaussian", 300, seed)
            check = fitted(truth, observed(truth, truly, seed), family, effect="linear").validate()
            yield {"case": option, "named": option in check.advice}


def beside_mgcv(heights: np.ndarray, seeds: int) -> Rows:
    """400 sites: Tweedie amounts, and lognormal values of which the lowest 30% are censored."""
    for family, seed in product(("tweedie", "lognormal"), range(seeds)):
        name, form = (("line", "linear"), ("niche", "curved"))[seed % 2]
        truth, options = world(name, heights, "gaussian", 400, seed), {}
        points = observed(truth, family, seed)
        if family == "lognormal":
            limit, options = points.response.quantile(0.3), {"censored": "below"}
            points["below"] = points.response < limit
            points["response"] = points.response.clip(lower=limit)
        row = {"case": family} | scored(truth, fitted(truth, points, family, **options))
        if not missing("mgcv"):
            cells = scored_cells(truth)
            limits = gam_sensitivity(replace(truth, points=points), family, form, cells)
            row["mgcv coverage"], row["mgcv error"] = score(limits, truth.sensitivity[cells])
        yield row


def auto(heights: np.ndarray, seeds: int) -> Rows:
    """What "auto" picks for 350 sites, with its CPU seconds and those of fitting each candidate."""
    families = ("gaussian", "student", "lognormal", "poisson", "negbin", "tweedie")
    for seed, family in product(range(seeds), families):
        truth = world("line", heights, "gaussian", 350, seed)
        rng, start = np.random.default_rng([seed, 1]), time.process_time()
        points = truth.points.assign(response=OBSERVED[family](truth.points.z.values, 4, rng))
        fit = truth.dem.spgrad.fit(points, "response", family="auto")
        row = {"case": family, "right": fit.family == family}
        if seed == 0:
            row["seconds"], start = time.process_time() - start, time.process_time()
            for candidate in families:
                with suppress(geograd.GeogradError):  # The values rule some out.
                    truth.dem.spgrad.fit(points, "response", family=candidate)
            row["each candidate"] = time.process_time() - start
        yield row


STUDIES = {"coverage": coverage, "line": line, "wild": wild, "effort": effort, "mcmc": mcmc}
STUDIES |= {"time": times, "checks": checks, "mgcv": beside_mgcv, "auto": auto}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--data", type=Path, help="the folder of the public data sets")
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    warnings.simplefilter("ignore", geograd.GeogradWarning)
    heights = terrain(given.data, "srtm" if given.data else "gorillas")
    for name in given.studies:
        with workers(1):
            table = pd.DataFrame(STUDIES[name](heights, given.seeds)).groupby("case", sort=False)
        print(f"{name}: {STUDIES[name].__doc__}\n{table.mean().round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
