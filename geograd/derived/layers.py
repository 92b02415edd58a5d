"""The inputs of an analysis as vector layers, in the CRS of its maps."""

import geopandas as gpd

from geograd.families.response import CENSORING_SIGNS
from geograd.fitting.analysis import Analysis


def used_points(analysis: Analysis) -> gpd.GeoDataFrame:
    """The points that were fitted, with any response, trials, exposure, censoring or time."""
    assert analysis.observed is not None
    xy, values = analysis.observed.xy, analysis.observed.values
    columns = {} if values is None else {analysis.attrs["response_name"]: values.copy()}
    if analysis.observed.sizes is not None:
        name = analysis.attrs[f"{analysis.family.size_keyword}_name"]
        columns.setdefault(name, analysis.observed.sizes.copy())
    if (response := analysis.observed.response) and response.censored is not None:
        columns.setdefault("censored", CENSORING_SIGNS[response.censored])
    if response and response.times is not None:
        columns.setdefault(analysis.attrs["time_name"], response.times.copy())
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*xy.T), crs=analysis.frame.crs)


def dropped_points(analysis: Analysis) -> gpd.GeoDataFrame:
    """The points that were not fitted, each with its `reason`."""
    assert analysis.observed is not None
    return analysis.observed.dropped.copy()


def window_layer(analysis: Analysis) -> gpd.GeoSeries | None:
    """The window that was given or assumed."""
    window = analysis.window
    return None if window is None else gpd.GeoSeries([window], crs=analysis.frame.crs)
