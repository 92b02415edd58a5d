"""The gradient of a raster by itself."""

from typing import Any

import numpy as np
import xarray as xr

from geograd.fitting.arguments import FitArguments
from geograd.fitting.parameters import parameter_draws
from geograd.fitting.pipeline import fit_raster
from geograd.mapping.maps import make_maps
from geograd.mapping.request import Request
from geograd.quantities.definitions import COVARIATE, chosen
from geograd.quantities.summaries import check_level


def raster_gradient(arguments: FitArguments, quantities: Any, level: Any, scale: Any) -> xr.Dataset:
    quantities, level = chosen(quantities, COVARIATE), check_level(level)
    analysis = fit_raster(arguments)
    maps = make_maps(analysis, Request.checked(analysis, quantities, level=level, scale=scale))
    maps.attrs |= {
        name: float(np.median(draws)) for name, draws in parameter_draws(analysis).items()
    }
    return maps
