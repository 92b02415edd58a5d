"""Warns of directions among the columns and polygons of a fit. Rasters are checked as read."""

from collections.abc import Iterable

from geograd.fitting.adjustments import Adjustments, Recorded
from geograd.geo.circular import warn_if_circular
from geograd.geo.points import Sites
from geograd.geo.raster import Raster


def check_directions(covariate: Raster | Sites | None, adjustments: Iterable[Adjustments]) -> None:
    if isinstance(covariate, Sites) and covariate.values is not None:
        name = str(covariate.column)
        warn_if_circular(f"The covariate {name}", name, [covariate.values])
    for name, source in (item for each in adjustments for item in each.sources.items()):
        if not isinstance(source, Raster) and not source.categories:
            column = source.column if isinstance(source, Recorded) else ""
            warn_if_circular(f"The adjustment {name}", f"{name} {column}", [source.values])
