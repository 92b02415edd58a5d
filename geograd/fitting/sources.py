"""The values of `adjust`, checked and lined up with the points."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, warn
from geograd.fitting.adjustments import Adjustment, Adjustments, Recorded, values_at
from geograd.fitting.holding import held, near
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.geo.places import Places
from geograd.geo.points import Sites
from geograd.geo.polygons import as_polygons
from geograd.geo.raster import Raster, as_raster
from geograd.geo.window import Area


def located(given: Mapping[str, Any], grid: Grid, area: Area, places: Places) -> Adjustments:
    """The rasters and polygons among `given`, for `area` of the map and the sites at `places`."""
    sources: dict[str, Adjustment] = {}
    for name, source in given.items():
        if isinstance(source, xr.DataArray | xr.Dataset):
            role = f"raster {name!r}"
            crop = partial(near, grid=grid, role=role)
            sources[name] = held(as_raster(source, role, crop))  # type: ignore[arg-type]
        elif isinstance(source, tuple | list) and len(source) == 2:
            role = f"polygon layer {name!r}"
            sources[name] = polygons = as_polygons(source[0], source[1], name, grid.crs, area)
            if count := int(polygons.disputed(places.xy).sum()):
                warn(
                    f"{count:,} points lie where polygons of different {name} overlap. There, the "
                    "smallest polygon counts."
                )
        elif _is_column(source):
            continue
        else:
            raise GeogradError(
                f"The adjustment {name} must be a raster (a DataArray), the name of a column of "
                f"the points, or a pair (GeoDataFrame, column), not {type(source).__name__}."
            )
        if np.isnan(values_at(places, sources[name])).all():
            raise GeogradError(f"The {role} has no value at any point. Check its CRS and extent.")
        if not isinstance(source, xr.DataArray) and not np.ptp(polygons.values):
            raise GeogradError(
                f"The adjustment {name} is constant: every polygon in the area has one value, so "
                "its effect cannot be told from the intercept. Leave it out."
            )
    return Adjustments(sources, {}).against_commonest(places)


def with_values(sites: Sites, frame: Frame, adjustments: Adjustments) -> Sites:
    """The sites at which every raster and polygon layer has a value."""
    for name, source in adjustments.sources.items():
        if not isinstance(source, Recorded):
            missing = np.isnan(values_at(Places(frame, sites.xy), source))
            sites = sites.drop(missing, f"with no {name}")
    return sites


def with_columns(
    adjustments: Adjustments, given: Mapping[str, Any], sites: Sites | None, lacking: str
) -> tuple[Adjustments, Sites | None]:
    """Add the columns among `given`, and drop the sites that lack one.

    With no `sites` that hold measurements, a column is refused, and `lacking` says why.
    """
    columns = {name: source for name, source in given.items() if _is_column(source)}
    if not columns:
        return adjustments, sites
    if sites is None or sites.values is None:
        raise GeogradError(
            f"The adjustment {next(iter(columns))} names a column, but {lacking}. Give it as a "
            "raster, or as a pair (GeoDataFrame of polygons, column)."
        )
    records = {}
    for name, column in columns.items():
        if column == sites.column:
            raise GeogradError(f"{column!r} cannot adjust itself. Leave it out of `adjust`.")
        records[name] = Recorded.read(sites.table, column)
        sites = sites.drop(np.isnan(records[name].values), f"with no {name}")
    records = {name: record.among(sites.table) for name, record in records.items()}
    by_name = {**adjustments.sources, **records}
    baselines = {name: int(record.held) for name, record in records.items() if record.categories}
    sources = {name: by_name[name] for name in given}
    return Adjustments(sources, {**adjustments.baselines, **baselines}), sites


def require_varied(
    adjustments: Adjustments,
    sites: Sites,
    places: Places,
    covariate: Raster | Sites | None,
    fitted: Array | None,
) -> None:
    """Refuse an adjustment that is constant at the sites, or repeats the covariate.

    `fitted` is the covariate's posterior mean there, which smooths what was measured.
    """
    if covariate is None or fitted is None or not adjustments.sources:
        adjustments.require_varied(sites, places)
    elif isinstance(covariate, Raster):
        adjustments.require_varied(sites, places, covariate.name, fitted, places.under(covariate))
    else:
        assert covariate.values is not None
        distance, nearest = KDTree(covariate.xy).query(sites.xy)
        measured = np.where(distance == 0, covariate.values[nearest], np.nan)
        adjustments.require_varied(sites, places, str(covariate.column), fitted, measured)


def _is_column(source: Any) -> bool:
    return isinstance(source, Hashable) and source is not None and pd.api.types.is_scalar(source)
