"""The further predictors of a simulation: drawn as the covariate is, or read from rasters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import RectBivariateSpline

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.common.priors import check_parameter
from geograd.fitting.predictors import RESERVED
from geograd.geo.crs import same_crs
from geograd.geo.raster import Raster, as_raster
from geograd.gp.kernels import Matern
from geograd.simulation.effects import TrueEffect
from geograd.simulation.fine_grid import FineGrid

Predictors = Mapping[str, Raster | None]
"""`None` stands for one that is to be drawn."""

_PARAMETERS = {"beta1": "beta[{}]", "sigma2_f": "sigma2_f[{}]", "phi_f": "phi_f[{}]"}


def named_predictors(given: Any, resolution: float | None) -> Predictors:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | Mapping) or not all(
        isinstance(name, str) and name and name not in RESERVED for name in names
    ):
        raise GeogradError(
            f"predictors must be a list of names other than {', '.join(RESERVED)}, or a dict of "
            "rasters by such names."
        )
    if names and resolution is None:
        raise GeogradError("Predictors are rasters, so simulate needs a resolution for them.")
    if isinstance(names, Mapping):
        return {name: as_raster(source, f"predictor {name!r}") for name, source in names.items()}
    return dict.fromkeys(names)


def predictor_defaults(predictors: Predictors, given: Mapping[str, Any]) -> dict[str, float]:
    """A slope for each, and a curve for those that are `given` one of its parameters."""
    values = {}
    for name, raster in predictors.items():
        variance = given.get("sigma2_x", 1.0) if raster is None else np.nanvar(raster.read())
        sd = check_parameter("sigma2_x", variance) ** 0.5
        slope, *of_curve = (pattern.format(name) for pattern in _PARAMETERS.values())
        values[slope] = 0.5 / sd
        if given.keys() & of_curve:
            values |= dict(zip(of_curve, (1.0, 1.2 / sd), strict=True))
    return values


def add_predictors(
    z: Array,
    predictors: Predictors,
    lattice: FineGrid,
    kernel: Matern,
    values: Mapping[str, float],
    sampled: Any,
    rng: np.random.Generator,
) -> dict[str, xr.DataArray]:
    """Adds their terms to Z, (value, dx, dy) at the nodes, and gives them at the cell centres."""
    rasters = {}
    for name, raster in predictors.items():
        (own,) = rng.spawn(1)
        surface = lattice.draw(kernel, own) if raster is None else _read(raster, name, lattice)
        labels = {key: pattern.format(name) for key, pattern in _PARAMETERS.items()}
        parameters = {key: values[label] for key, label in labels.items() if label in values}
        TrueEffect.drawn(parameters, surface[0], sampled, own).add(z, surface, None)
        cells = lattice.grid.dataset({"cells": (lattice.at_centres(surface[0]), {})})["cells"]
        rasters[name] = cells.rename(name)
    return rasters


def _read(raster: Raster, name: str, lattice: FineGrid) -> Array:
    """The truth is the cubic spline through the cells: its value and slopes at the nodes."""
    own, nodes, cells = raster.grid, lattice.nodes, raster.read()
    corners = own.cell(np.array([[nodes.x[0], nodes.y[0]], [nodes.x[-1], nodes.y[-1]]]))
    covers = ((corners >= 0) & (corners < own.shape)).all() and min(own.shape) > 3
    if not (same_crs(own.crs, nodes.crs) and covers and np.isfinite(cells).all()):
        raise GeogradError(
            f"To simulate from it, the predictor {name!r} must cover the window, in the same CRS "
            "and with no voids. Or give its name alone, to have it drawn."
        )
    west, south, east, north = own.bounds
    spline = RectBivariateSpline(-own.y, own.x, cells, bbox=[-north, -south, west, east])
    at, per_metre = (-nodes.y, nodes.x), nodes.dx / lattice.step
    return np.array([spline(*at), per_metre * spline(*at, dy=1), -per_metre * spline(*at, dx=1)])
