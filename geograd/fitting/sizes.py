"""The trials or the exposure behind each value, and whether the values suit their family."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.common.columns import Column
from geograd.common.errors import GeogradError, warn
from geograd.families import Family, require_keywords
from geograd.geo.columns import numbers
from geograd.geo.labels import is_identifier
from geograd.geo.points import Sites

ZEROS_REMEDY = (
    "Without its zeros a count varies too little, so every effect is too weak. If a blank or a "
    "dash stands for 0, write 0. If the table lists only what was found, add a row of 0 for each "
    "site that was searched in vain."
)
# Where so many zeros are expected, chance leaves none less than once in a hundred.
_EXPECTED_ZEROS = 5
# A share of blank cells that is more than the odd lost record.
_MANY_BLANKS = 0.1
# Where every count is above this, a blank is no likelier to be 0 than to be lost.
_SMALL = 5
# Counts of the parts of what was recorded, or of the effort, which cannot be 0.
_NEVER_ZERO = re.compile("stems|trunks|size|clutch|litter|brood|visits|trials", re.IGNORECASE)
_COUNT_NAME = re.compile(r"n|(.*[\W_]|individual)?counts?|abundance|individuals", re.IGNORECASE)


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
        return _with_zeros(sites, family)
    family.check_sizes(Column(str(column), sizes, sites.table.index))
    family.check(values, sizes)
    values.refuse(
        (sizes == 0) & (sites.values > 0),
        f"Nothing can be counted where {column!r} is 0",
        f"Correct their {family.size_keyword}, or leave those rows out.",
    )
    return _with_zeros(sites.drop(sizes == 0, f"where {column} is 0"), family)


def _with_zeros(sites: Sites, family: Family) -> Sites:
    if lacks_zeros(sites, family):
        assert sites.values is not None
        blanks = f", and {sites.blanks:,} rows with no value were dropped" * bool(sites.blanks)
        warn(
            f"No zeros remain in the counts {sites.column!r}, though {np.sum(sites.values == 1):,} "
            f"of the {len(sites.values):,} are 1{blanks}. {ZEROS_REMEDY}"
        )
    return sites


def lacks_zeros(sites: Sites, family: Family) -> bool:
    """Whether counts have no zeros, though their ones and twos or their blank cells call for some.

    With f1 ones and f2 twos, any mixture of Poisson counts has at least about
    ``f1 (f1 - 1) / (2 (f2 + 1))`` zeros, which is Chao's bound on the species that were not seen.
    """
    values = sites.values
    if values is None or sites.binary or values.min() <= 0 or (values % 1).any():
        return False
    ones, twos = np.sum(values == 1), np.sum(values == 2)
    if sites.blanks >= _MANY_BLANKS * (len(values) + sites.blanks):
        return bool(values.min() <= _SMALL if family.is_discrete else ones >= _EXPECTED_ZEROS)
    if _NEVER_ZERO.search(str(sites.column)) or is_identifier(sites.column):
        return False
    # Scores from 1 to 5 have no zeros either, so other families need the name of a count.
    if not family.is_discrete and not _COUNT_NAME.fullmatch(str(sites.column)):
        return False
    return bool(ones * (ones - 1) / (2 * (twos + 1)) >= _EXPECTED_ZEROS)
