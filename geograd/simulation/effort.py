"""The trials or the exposure that a simulation is asked for."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.columns import Column
from geograd.common.errors import GeogradError
from geograd.families import Family
from geograd.geo.columns import numbers
from geograd.geo.crs import require_same_crs_presence
from geograd.geo.grid import Grid
from geograd.geo.raster import as_raster

DEFAULT_TRIALS = 10
"""Enough that a site's share says much more than presence or absence would."""


def site_sizes(family: Family, given: Any, sites: Any, count: int) -> Array | None:
    """From one number, one for each site, or the name of a column of the sites."""
    keyword = str(family.size_keyword)
    if given is None:
        return np.full(count, float(DEFAULT_TRIALS)) if family.needs_sizes else None
    if isinstance(given, str) and isinstance(sites, pd.DataFrame):
        given = numbers(sites, given)
    try:
        sizes = np.array(np.broadcast_to(np.asarray(given, float), count))
    except (TypeError, ValueError) as error:
        raise GeogradError(
            f"{keyword} must be one number, a number for each of the {count:,} sites, or the name "
            "of a column of the points that are given."
        ) from error
    column = Column(keyword, sizes, pd.RangeIndex(count) if sites is None else sites.index)
    column.refuse(
        ~(np.isfinite(sizes) & (sizes > 0)), f"The {keyword} must be above 0", "Correct those rows."
    )
    family.check_sizes(column)
    return sizes


def effort_at(nodes: Grid, given: Any) -> Array | float:
    """A pattern's survey effort at the nodes, and 0 where its raster has no value."""
    if given is None:
        return 1.0
    if not isinstance(given, xr.DataArray):
        raise GeogradError("A point pattern's exposure is a raster (a DataArray) of survey effort.")
    raster = as_raster(given, "exposure")
    require_same_crs_presence({"exposure": raster.grid.crs, "window": nodes.crs})
    xy = np.column_stack([along.ravel() for along in np.meshgrid(nodes.x, nodes.y)])
    effort = np.nan_to_num(raster.sample(xy, nodes.crs)).reshape(nodes.shape)
    if effort.min() < 0 or not effort.any():
        raise GeogradError("The exposure must be 0 or more, and above 0 somewhere in the window.")
    return effort
