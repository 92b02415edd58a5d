"""Input surfaces beyond the covariate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geograd.common.errors import GeogradError
from geograd.fitting.holding import held, near
from geograd.geo.crs import same_crs
from geograd.geo.grid import Grid
from geograd.geo.points import Sites
from geograd.geo.raster import Raster, as_raster


def predictor_rasters(
    given: Mapping[str, Any] | None, grid: Grid, sites: Sites
) -> tuple[dict[str, Raster], Sites]:
    """The part of each raster that is under the analysis grid, and the sites that have them all."""
    rasters = {}
    for name, source in (given or {}).items():
        role = f"predictor {name!r}"
        rasters[name] = raster = held(near(as_raster(source, role), grid, role))
        if not same_crs(raster.grid.crs, grid.crs):
            raise GeogradError(f"The {role} is not in the covariate's CRS. Reproject it.")
        sites = sites.drop(np.isnan(raster.sample(sites.xy, grid.crs)), f"with no {name}")
    return rasters, sites
