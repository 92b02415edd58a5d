"""Curved and varying effects on simulated data: coverage and error, beside mgcv and GWR.

    python -m benchmarks.effects [--data FOLDER] [--seeds N] [worlds] [lines] [paper]

The terrain is from `srtm` in FOLDER, or else the bundled DEM of Kagwene.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio.features
import xarray as xr

import geograd
from benchmarks import smoothers
from benchmarks.worlds import WORLDS, World, terrain, world
from geograd.derived.shape import shape_of

SIZES = {"gaussian": 300, "probit": 600, "poisson": 300, "lgcp": 1500}
PAPER = {"effect": "linear", "ranges": 1, "anisotropy": False}
_THINNED = np.s_[1::3, 1::3]


def fitted(truth: World, family: str, **options: object) -> geograd.Fit:
    response = "response" if "response" in truth.points else None
    return truth.dem.spgrad.fit(truth.points, response, family=family, **options)


def scored_cells(truth: World) -> np.ndarray:
    scored = np.zeros(truth.dem.shape, bool)
    scored[_THINNED] = truth.steep[_THINNED]
    return scored


def score(limits: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The coverage, and the mean absolute error over the truth's mean size."""
    estimate, lower, upper = limits
    error = np.abs(estimate - truth).mean() / (np.abs(truth).mean() or np.nan)
    return float(np.mean((lower <= truth) & (truth <= upper))), float(error)


def _limits(maps: xr.Dataset, name: str) -> np.ndarray:
    return np.array([maps[name + end].values for end in ("", "_lower", "_upper")])


def _wrongly_signed(maps: xr.Dataset, truth: np.ndarray) -> float:
    """The share of the zones' cells whose true sensitivity has the other sign."""
    zones = maps.spgrad.zones(0.05)
    if zones.empty:
        return 0.0
    shapes = zip(zones.geometry, np.where(zones.relation == "follows", 1, -1).tolist(), strict=True)
    signs = rasterio.features.rasterize(
        shapes, truth.shape, transform=maps.rio.transform(recalc=True)
    )
    return float(np.mean((signs * truth)[signs != 0] < 0))


def own_scores(truth: World, family: str) -> dict[str, float]:
    fit, steep = fitted(truth, family), truth.steep[_THINNED]
    names = ["sensitivity", "p_positive", "effect", "support"]
    maps = fit.maps(names, link=True, like=truth.dem[_THINNED])
    scores = {"zones_wrong": _wrongly_signed(maps, truth.sensitivity[_THINNED])}
    for name, prefix in (("sensitivity", ""), ("effect", "effect_")):
        both = score(_limits(maps, name)[:, steep], getattr(truth, name)[_THINNED][steep])
        scores |= dict(zip((f"{prefix}coverage", f"{prefix}error"), both, strict=True))
    return scores


def peer_scores(truth: World, family: str, form: str) -> dict[str, float]:
    scores, scored = {}, scored_cells(truth)
    if not smoothers.missing("mgcv"):
        limits = smoothers.gam_sensitivity(truth, family, form, scored)
        scores["mgcv_coverage"], scores["mgcv_error"] = score(limits, truth.sensitivity[scored])
    if family == "gaussian" and not smoothers.missing("mgwr"):
        effect = np.tile(smoothers.gwr_effect(truth, scored), (3, 1))
        scores["gwr_error"] = score(effect, truth.effect[scored])[1]
    return scores


def in_worlds(heights: np.ndarray, seeds: int) -> pd.DataFrame:
    rows = []
    for family, size in SIZES.items():
        for name, (_, form) in WORLDS.items():
            for seed in range(seeds):
                truth = world(name, heights, family, size, seed)
                scores = own_scores(truth, family) | peer_scores(truth, family, form)
                rows.append({"family": family, "world": name} | scores)
    return pd.DataFrame(rows).groupby(["family", "world"], sort=False).mean()


def on_lines(heights: np.ndarray, seeds: int) -> pd.DataFrame:
    """How often a true line is given a term, called something else, or failed by the check."""
    rows = []
    for family, size in SIZES.items():
        for seed in range(seeds):
            truth = world(("line", "none")[seed % 2], heights, family, size, 100 + seed)
            fit = fitted(truth, family)
            shape, is_line = shape_of(fit._analysis), fit.attrs["effect_form"] == "linear"
            line = fit if is_line else fitted(truth, family, effect="linear")
            claim = shape.effect.kind in ("peaks", "dips") or shape.variation is not None
            passes = line.validate().passed
            verdicts = {"term_kept": not is_line, "claim": claim, "passes": passes}
            rows.append({"family": family} | verdicts)
    return pd.DataFrame(rows).groupby("family", sort=False).mean()


def on_the_papers_model(seeds: int) -> pd.DataFrame:
    """The sensitivity is Cauchy here, so its error is the median's, not the mean's."""
    rows = []
    for family, options in {
        "gaussian": {"tau2": 0.1},
        "probit": {},
        "lgcp": {"beta0": 1.0},
    }.items():
        for seed in range(seeds):
            count, response = (None, None) if family == "lgcp" else (200, "response")
            truth = geograd.simulate(count, family=family, resolution=0.25, seed=seed, **options)
            known = truth.true_maps(link=True).sensitivity.values
            for model, asked in (("paper", PAPER), ("default", {})):
                fit = truth.covariate.spgrad.fit(truth.points, response, family=family, **asked)
                limits = _limits(fit.maps("sensitivity", link=True), "sensitivity")
                scores = {
                    "coverage": score(limits, known)[0],
                    "error": np.median(np.abs(limits[0] - known)),
                }
                rows.append({"family": family, "model": model} | scores)
    return pd.DataFrame(rows).groupby(["family", "model"], sort=False).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["worlds", "lines", "paper"])
    parser.add_argument("--data", type=Path, help="folder of the public data sets")
    parser.add_argument("--seeds", type=int, help="by default 3 in each world, and else 20")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    heights = terrain(given.data, "srtm" if given.data else "gorillas")
    studies = {
        "worlds": lambda: in_worlds(heights, given.seeds or 3),
        "lines": lambda: on_lines(heights, given.seeds or 20),
        "paper": lambda: on_the_papers_model(given.seeds or 20),
    }
    for peer in ("mgcv", "mgwr"):
        if reason := smoothers.missing(peer):
            print(f"{peer} is skipped: it {reason}.")
    for name in given.studies:
        print(studies[name]().round(3).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
