"""The sites of a response, read as its family needs them."""

from typing import Any

import geopandas as gpd

from geograd.common.errors import GeogradError
from geograd.families import (
    AUTO,
    CENSORED,
    Family,
    as_family,
    candidate_families,
    default_family,
    with_censoring,
)
from geograd.fitting.arguments import FitArguments
from geograd.fitting.censoring import warn_of_blank_non_detects, with_limits
from geograd.geo.grid import Bounds
from geograd.geo.points import Sites, as_points


def sites_and_families(
    arguments: FitArguments, layer: gpd.GeoDataFrame, crs: Any, near: Bounds | None
) -> tuple[Sites, tuple[Family, ...]]:
    """The usable points, and their family or under "auto" the candidates for it."""
    response, is_auto = arguments.response, arguments.family == AUTO
    named = None if is_auto else _named_family(arguments.family, response)
    sized = arguments.trials is not None, arguments.exposure is not None
    if is_censored := arguments.censored is not None and arguments.censored is not False:
        named = named and with_censoring(named)
        layer = with_limits(layer, response, arguments.censored)
    classes = named.has_classes if named else not (is_censored or (is_auto and any(sized)))
    sites = as_points(layer, response, crs, near, classes=classes)
    warn_of_blank_non_detects(layer, sites)
    family = named or default_family(sites.values is not None, sites.binary)
    if is_censored:
        return sites, tuple(CENSORED.values()) if is_auto else (with_censoring(family),)
    return sites, candidate_families(family, *sized) if is_auto else (family,)


def _named_family(name: Any, response: Any) -> Family | None:
    if name is None:
        return None
    family = as_family(name)
    if family.is_pattern and response is not None:
        raise GeogradError(
            f'family="{family.name}" models the points themselves. Leave out the response, or use '
            'family="poisson" for counts at sites.'
        )
    if not family.is_pattern and response is None:
        raise GeogradError(
            f'family="{family.name}" needs a response: name the column that holds it.'
        )
    return family
