"""Maps at a scale: their coverage and zones, their agreement with an exact solver, and real data.

python -m benchmarks.scale coverage [--replicates 12] [--paper-model] [CASE ...]
python -m benchmarks.scale agreement [CASE ...]
python -m benchmarks.scale real --data FOLDER
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import linalg, ndimage

import geograd
from benchmarks import data
from geograd.common.threads import workers
from geograd.families.links import Link

CASES: dict[str, dict[str, Any]] = {
    "gaussian": {"points": 200, "tau2": 0.3},
    "lognormal": {"points": 200, "family": "lognormal", "tau2": 0.3},
    "student": {"points": 200, "family": "student", "tau2": 0.2},
    "probit": {"points": 300, "family": "probit"},
    "binomial": {"points": 200, "family": "binomial", "trials": 8},
    "poisson": {"points": 200, "family": "poisson", "beta0": 1.0},
    "negbin": {"points": 200, "family": "negbin", "beta0": 1.5},
    "lgcp": {"family": "lgcp", "beta0": 1.8},
    "covariate-at-sites": {"points": 200, "tau2": 0.3},
}
PAPER_MODEL = {"effect": "linear", "ranges": 1, "anisotropy": False}
_PHI, _CELL = 2.1, 0.25
SCALES = {"1 range": 4.74 / _PHI, "2 ranges": 2 * 4.74 / _PHI}
QUANTITIES = ["response_dx", "covariate_dx", "sensitivity", "response_curvature"]
PARTS = [surface + part for surface in ("response", "covariate") for part in ("", "_dx", "_dy")]


def fitted(case: str, seed: int, cell: float = _CELL, **options: Any) -> tuple[Any, geograd.Fit]:
    """Simulated data, with an effect in every other set, and their fit."""
    model = CASES[case] | {"phi_y": _PHI, "beta1": 0.5 * (seed % 2), "resolution": cell}
    simulated = geograd.simulate(**model, seed=seed)
    if case == "covariate-at-sites":
        options |= {"covariate": "covariate", "resolution": cell}
    fit = geograd.fit(
        simulated.points,
        None if case == "lgcp" else "response",
        family=simulated.family,
        window=simulated.window,
        **{"covariate": simulated.covariate, "trials": "trials" if "trials" in model else None}
        | options,
    )
    return simulated, fit


def averaged(parts: Any, scale: float, cell: float, link: Link) -> dict[str, np.ndarray]:
    """The quantities at a scale, from Z, X and their gradients over (..., rows, columns)."""

    def smooth(values: np.ndarray, order: tuple[int, int] = (0, 0)) -> np.ndarray:
        sd = scale / np.sqrt(8 * np.log(2)) / cell
        return ndimage.gaussian_filter(values, sd, order, mode="constant", axes=(-2, -1))

    ones = np.ones(np.shape(parts["response"])[-2:])
    z, east, north, _, x_east, x_north = (
        smooth(np.asarray(parts[p])) / smooth(ones) for p in PARTS
    )
    bend = sum(
        sign * (smooth(np.asarray(parts[name]), order) - mean * smooth(ones, order))
        for name, mean, order, sign in [
            ("response_dx", east, (0, 1), 1),
            ("response_dy", north, (1, 0), -1),
        ]
    ) / (cell * smooth(ones))
    first, second = link.derivative(z), link.second_derivative(z)
    return {
        "response_dx": first * east,
        "covariate_dx": x_east,
        "sensitivity": first * (east * x_east + north * x_north) / (x_east**2 + x_north**2),
        "response_curvature": first * bend + second * (east**2 + north**2),
    }


def trial(case: str, seed: int, **options: Any) -> dict[tuple[str, str], float]:
    """The share of true values that 95% intervals hold, and of cells in zones and wrongly so."""
    simulated, fit = fitted(case, seed, **options)
    result = {}
    for label, scale in SCALES.items():
        truth = averaged(simulated.true_maps(link=True), scale, _CELL, fit._analysis.family.link)
        maps = fit.maps([*QUANTITIES, "p_positive", "support"], scale=scale)
        for name, true in truth.items():
            held = (maps[f"{name}_lower"] <= true) & (true <= maps[f"{name}_upper"])
            result[label, name] = float(held.mean())
        zones = maps.spgrad.zones(0.05)
        centres = shapely.points(*np.meshgrid(maps.x, maps.y)).ravel()
        zone, cell = shapely.STRtree(centres).query(zones.geometry, "contains")
        follows = (zones.relation == "follows").to_numpy()[zone]
        wrong = follows != (truth["sensitivity"].flat[cell] > 0)
        result[label, "in_zones"] = len(cell) / len(centres)
        result[label, "wrong"] = wrong.sum() / max(len(cell), 1)
    return result


def coverage(cases: list[str], replicates: int, **options: Any) -> None:
    for number, case in enumerate(CASES):
        if case in cases:
            seeds = range(100 * number, 100 * number + replicates)
            table = 100 * pd.DataFrame([trial(case, seed, **options) for seed in seeds])
            for label in SCALES:
                shares = (
                    f"{n} {v.mean():.1f} ± {v.sem():.1f}"
                    for (s, n), v in table.items()
                    if s == label
                )
                print(f"{case}, {label}: {', '.join(shares)}", flush=True)


def exact_draws(fit: geograd.Fit, raster: xr.DataArray, repeats: int) -> dict[str, np.ndarray]:
    """Joint draws of Z, X and their gradients at every cell, by dense conditioning.

    The parameters, the coefficients and the likelihood's Gaussian stand-in are those of the fit.
    """
    analysis, rng = fit._analysis, np.random.default_rng(0)
    cells = np.column_stack([np.ravel(along) for along in np.meshgrid(raster.x, raster.y)])
    xy = analysis.frame.to_plane(cells)

    def conditioned(kernel: Any, sites: Any, noise: Any, data: np.ndarray) -> np.ndarray:
        among = kernel.between(sites, sites) + np.diag(noise + 1e-11 * kernel.sigma2)
        factor = linalg.cholesky(among, lower=True)
        towards = kernel.cross_covariance(xy, sites).reshape(3 * len(xy), -1)
        explained = linalg.solve_triangular(factor, towards.T, lower=True).T
        left = kernel.joint_covariance(xy) - explained @ explained.T + 1e-9 * np.eye(len(towards))
        white = rng.standard_normal((len(left), repeats * data.shape[1]))
        mean = explained @ linalg.solve_triangular(factor, data, lower=True)
        return (np.tile(mean, repeats) + np.linalg.cholesky(left) @ white).reshape(len(xy), 3, -1)

    def of_points(posterior: Any) -> tuple[np.ndarray, np.ndarray]:
        field = posterior.field
        components = zip(field.kernels, field.noise, field.values, field.loadings, strict=True)
        w = [conditioned(k, field.sites, noise, v @ load) for k, noise, v, load in components]
        coefficients = [np.tile(c, (repeats, 1)) for c in np.split(posterior.ensemble, len(w))]
        return np.concatenate(w, axis=-1), np.vstack(coefficients)

    z, beta = of_points(analysis.response.posterior)
    if analysis.rasters:
        stencil, level = analysis.covariate.stencil, float(raster.mean())
        values = np.tile(raster.values.reshape(-1, 1) - level, z.shape[-1] // repeats)
        x = conditioned(stencil.kernel, xy, np.full(len(xy), stencil.noise), values)
    else:
        x, alpha = of_points(analysis.covariate.posterior)
        level = alpha[:, 0]
    x[:, 0] += level
    x = x[..., rng.permutation(x.shape[-1])]
    for j, coefficients in enumerate(beta):
        value, trend = x[:, 0, j], analysis.trend
        z[:, 0, j] += coefficients[0] + trend.columns("covariate", value, xy) @ coefficients
        z[:, 1:, j] += (trend.effects("covariate", value, xy) @ coefficients)[:, None] * x[:, 1:, j]
        z[:, 1:, j] += (trend.spatial_gradients("covariate", value, xy) @ coefficients).T
    stacked = np.concatenate([z, x], axis=1).transpose(1, 2, 0).reshape(6, -1, *raster.shape)
    return dict(zip(PARTS, stacked, strict=True))


def agreement(cases: list[str]) -> None:
    """Root mean square gaps of the medians and of the limits, in posterior sds."""
    cell = 0.4
    runs = [(case, PAPER_MODEL) for case in cases]
    runs += [(case, PAPER_MODEL | {"effect": "both"}) for case in cases if case == "gaussian"]
    for case, options in runs:
        simulated, fit = fitted(case, 1, cell, **options)
        draws, gaps = exact_draws(fit, simulated.covariate, 16), []
        for scale in SCALES.values():
            maps = fit.maps(QUANTITIES, scale=scale)
            for name, values in averaged(draws, scale, cell, fit._analysis.family.link).items():
                exact = np.quantile(values, [0.5, 0.025, 0.975], axis=0)
                mapped = [maps[name + end].values for end in ("", "_lower", "_upper")]
                squares = ((mapped - exact) / (exact[2] - exact[1]) * 3.92) ** 2
                gaps.append((name, squares[0].mean(), squares[1:].mean()))
        table = pd.DataFrame(gaps).groupby(0, sort=False).mean() ** 0.5
        text = ", ".join(f"{name} {row[1]:.2f}/{row[2]:.2f}" for name, row in table.iterrows())
        print(f"{case}, {options['effect']}: {text}", flush=True)


def real(public: Path) -> None:
    """The automatic scale, the share of supported ground whose sign is clear, and CPU seconds."""
    studies = {
        "bei": ("bei", "trees.gpkg", (), {}),
        "scbi dogwood": ("scbi", "trees.gpkg", (), {"where": "sp = 'cofl'"}),
        "bartlett biomass": ("bartlett", "plots.gpkg", ("biomass02_kg_ha",), {}),
    }
    for label, (folder, points, response, options) in studies.items():
        fit = data.fit_folder(public / folder, points, *response, **options)
        reach = fit.summary().loc["range_y", "median"]
        print(f"{label}: effect {fit.attrs['effect_form']}, range {reach:.0f} m")
        for name, scale in {
            "point": None,
            "auto": "auto",
            "1 range": reach,
            "2 ranges": 2 * reach,
        }.items():
            start = time.process_time()
            maps = fit.maps(scale=scale)
            seconds = time.process_time() - start
            clear = maps.spgrad.zones().cells.sum() / int(maps.support.sum())
            print(
                f"  {name}, {maps.attrs['scale']:.0f} m: {clear:.0%} clear, {seconds:.1f} s",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "agreement", "real"])
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--replicates", type=int, default=12)
    parser.add_argument("--paper-model", action="store_true", help="one range and a straight line")
    parser.add_argument("--data", type=Path)
    given = parser.parse_intermixed_args()
    with warnings.catch_warnings(action="ignore", category=geograd.GeogradWarning), workers(1):
        if given.study == "coverage":
            coverage(given.cases, given.replicates, **(PAPER_MODEL if given.paper_model else {}))
        elif given.study == "agreement":
            agreement(given.cases)
        elif given.data is None or not given.data.is_dir():
            print("Skipped: this needs the public data sets. Pass --data FOLDER.")
        else:
            real(given.data)


if __name__ == "__main__":
    main()
