"""The trials or the exposure behind each value, and whether the values suit their family."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.common.columns import Column
from geograd.common.errors import GeogradError
from geograd.families import Family, require_keywords
from geograd.geo.columns import numbers
from geograd.geo.points import Sites


def size_column(family: Family, trials: Any, exposure: Any) -> Any:
    """The column of sizes, if there is one. A pattern's exposure is a raster, and no column."""
    require_keywords(family, trials=trials, exposure=exposure)
    if family.is_pattern:
        return None
    column = exposure if trials is None else trials
    if column is None and family.needs_sizes:
        raise GeogradError(
            f'family="{family.name}" needs {family.size_keyword}=: the column that says how many '
            'were tried at each site. For one trial at each, use family="probit".'
        )
    if not isinstance(column, Hashable):
        raise GeogradError(
            f"For counts at sites, {family.size_keyword} is the name of a column of the points, "
            f"not a {type(column).__name__}. A raster of effort is for a point pattern, which has "
            "no response."
        )
    return column


def sizes_at(sites: Sites, column: Any) -> Array | None:
    return None if column is None else numbers(sites.table, column)


def checked_sites(sites: Sites, family: Family, column: Any) -> Sites:
    """The sites that have a size and were surveyed, once the family has accepted their values."""
    if sites.values is None:
        return sites
    if column is not None:
        if column == sites.column:
            raise GeogradError(
                f"{column!r} is both the response and the {family.size_keyword}. Name two columns."
            )
        sites = sites.drop(np.isnan(numbers(sites.table, column)), f"with no value of {column}")
    assert sites.values is not None
    values = Column(str(sites.column), sites.values, sites.table.index, sites.binary)
    if (sizes := sizes_at(sites, column)) is None:
        family.check(values, np.ones(len(sites.xy)))
        return sites
    family.check_sizes(Column(str(column), sizes, sites.table.index))
    family.check(values, sizes)
    values.refuse(
        (sizes == 0) & (sites.values > 0),
        f"Nothing can be counted where {column!r} is 0",
        f"Correct their {family.size_keyword}, or leave those rows out.",
    )
    return sites.drop(sizes == 0, f"where {column} is 0")
