"""Every fast path beside the exact one, on simulated data with the parameters fixed.

python -m benchmarks.accuracy
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import geopandas as gpd
import numpy as np

import geograd
from geograd.gp.solvers.dense import DenseSolver
from geograd.inference.latent import LatentModel
from geograd.inference.solver_choice import find_mode, first_fit

GRADIENTS = ["response_dx", "response_dy"]


@contextmanager
def exactly() -> Iterator[None]:
    """Inside the block, every fit and prediction uses full covariance matrices."""

    def dense(problem: Any, advance: Any) -> Any:
        data = problem.data
        if data.family.is_normal:
            return first_fit(problem, advance)
        return find_mode(problem, LatentModel(problem, DenseSolver(data.places)), advance)

    with ExitStack() as stack:
        for module in ("gp.fields.kriging", "gp.solvers.vecchia", "inference.solver_choice"):
            stack.enter_context(patch(f"geograd.{module}.DENSE_SITES", 10**6))
        stack.enter_context(patch("geograd.inference.solver_choice._PILOT_SITES", 10**6))
        stack.enter_context(patch("geograd.inference.selection.first_fit", dense))
        # Points take the same draws as maps, so that Monte Carlo error is no part of a difference.
        stack.enter_context(patch("geograd.mapping.variates.MANY_DRAWS", 0))
        yield


def differences(fast: Any, exact: Any, names: list[str]) -> dict[str, float]:
    """Of medians in posterior sds, and of interval widths as a share."""
    shift, ratio = [], []
    for name in names:
        fast_width, width = (one[f"{name}_upper"] - one[f"{name}_lower"] for one in (fast, exact))
        shift.append(np.asarray((fast[name] - exact[name]) / width * 3.92))
        ratio.append(np.asarray(fast_width / width - 1))
    return {
        "rms shift": float(np.sqrt(np.nanmean(np.square(shift)))),
        "worst shift": float(np.nanmax(np.abs(shift))),
        "rms width": float(np.sqrt(np.nanmean(np.square(ratio)))),
        "worst width": float(np.nanmax(np.abs(ratio))),
    }


def cell_centres(maps: Any, count: int) -> tuple[gpd.GeoSeries, Any]:
    """Some cells of the maps: as points, and their values."""
    cells = maps.stack(cell=("y", "x"))
    cells = cells.isel(cell=np.random.default_rng(0).permutation(cells.sizes["cell"])[:count])
    return gpd.GeoSeries.from_xy(cells.x, cells.y), cells.to_dataframe().reset_index(drop=True)


def of_response(
    count: int | None, family: str, resolution: float, free: tuple[str, ...] = (), **truth: float
) -> dict[str, float]:
    """Maps as geograd makes them, against the exact posterior at some of their cells."""
    simulated = geograd.simulate(count, family=family, resolution=resolution, seed=3, **truth)
    estimated = ("beta0", "beta1", *free)
    options = {
        "response": None if family == "lgcp" else "response",
        "family": family,
        "window": simulated.window,
        "priors": {k: v for k, v in simulated.parameters.items() if k not in estimated},
    }
    fast = simulated.covariate.spgrad.fit(simulated.points, **options).maps(GRADIENTS, link=True)
    places, values = cell_centres(fast, 600)
    with exactly():
        fit = simulated.covariate.spgrad.fit(simulated.points, **options)
        return differences(values, fit.at(places, GRADIENTS, link=True), GRADIENTS)


def of_raster(side: int, **truth: float) -> dict[str, float]:
    """The stencil, against conditioning on every cell at once."""
    simulated = geograd.simulate(10, resolution=10 / side, seed=3, **truth)
    priors = {name: simulated.parameters[name] for name in ("sigma2_x", "phi_x", "tau2_x")}
    places, fast = cell_centres(simulated.covariate.spgrad.gradient(priors=priors), 600)
    cells = simulated.covariate.rename("z").to_dataframe().reset_index()
    sites = gpd.GeoDataFrame(cells[["z"]], geometry=gpd.points_from_xy(cells.x, cells.y))
    with exactly():
        fixed = dict(zip(("sigma2_y", "phi_y", "tau2"), priors.values(), strict=True))
        exact = geograd.fit(sites, "z", priors=fixed).at(places, GRADIENTS)
    fast.columns = fast.columns.str.replace("covariate", "response")
    return differences(fast, exact, GRADIENTS)


ALL = ("sigma2_y", "phi_y", "tau2")
CASES: dict[str, Callable[[], dict[str, float]]] = {
    "400 sites, interpolated maps": lambda: of_response(400, "gaussian", 0.03, tau2=0.1),
    "4,000 sites, no nugget": lambda: of_response(4000, "gaussian", 0.05),
    "4,000 sites, nugget 0.05": lambda: of_response(4000, "gaussian", 0.05, tau2=0.05),
    "4,000 sites, nugget 0.5": lambda: of_response(4000, "gaussian", 0.05, tau2=0.5),
    "4,000 sites, nugget 2": lambda: of_response(4000, "gaussian", 0.05, tau2=2),
    "2,000 sites, nugget 0.5, all estimated": lambda: of_response(
        2000, "gaussian", 0.1, ALL, tau2=0.5
    ),
    "probit, 2,500 sites": lambda: of_response(2500, "probit", 0.1),
    "Poisson, 2,500 sites": lambda: of_response(2500, "poisson", 0.1, beta0=1),
    "pattern, 3,600 cells": lambda: of_response(None, "lgcp", 1 / 6, beta0=1.5),
    "pattern, 3,600 cells, long range": lambda: of_response(
        None, "lgcp", 1 / 6, beta0=1.5, phi_y=0.3
    ),
    "raster, no nugget": lambda: of_raster(60),
    "raster, nugget 0.02": lambda: of_raster(60, tau2_x=0.02),
    "raster, nugget 0.5": lambda: of_raster(60, tau2_x=0.5),
}


def main() -> None:
    warnings.simplefilter("ignore", geograd.GeogradWarning)
    for name, case in CASES.items():
        found = ", ".join(f"{measure} {value:.3f}" for measure, value in case().items())
        print(f"{name}: {found}", flush=True)


if __name__ == "__main__":
    main()
