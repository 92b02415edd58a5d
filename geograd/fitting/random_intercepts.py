"""`random=`: the columns whose levels each have a random intercept, checked against the data."""

import re
from collections.abc import Hashable, Mapping
from itertools import combinations as pairs
from typing import Any

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.families import Family
from geograd.geo.columns import require_column
from geograd.geo.labels import as_written, labels_of, report_labels
from geograd.geo.points import Sites
from geograd.inference.problem import Data
from geograd.inference.random_effects import RandomEffect, combinations, lies_within, one_row_each

Factors = Mapping[str, tuple[Hashable, ...]]
"""By name, the columns whose combinations are the levels of a random intercept."""

MOST_CROSSED = 10_000
"""Levels that are not nested in sites share one dense matrix, which then takes 800 MB."""
_FEW_LEVELS = 5
"""With fewer, the prior says as much about the variance as the data do."""
_COMPACT = 0.1
"""A cluster is distant from the others if it is under this share of their spread across."""
_SHOWN = 3
_PLACES = re.compile("plot|quad|transect|block|trap|point|station|core|tree|unit", re.IGNORECASE)
_VISITORS = re.compile(
    "obs|survey|crew|team|vessel|boat|ship|year|date|day|month|season|visit|species", re.IGNORECASE
)


def factors_of(random: Any, family: Family, table: pd.DataFrame | None) -> Factors:
    """From the keyword. With no `table`, the columns are yet to be made."""
    terms = list(random) if isinstance(random, list | tuple) else [random] * (random is not None)
    if terms and family.is_pattern:
        raise GeogradError(
            "random= needs values at sites, and a point pattern has only the places where "
            "something was found. Count the points in each plot or visit, and fit the counts with "
            'family="poisson"; or give differences in effort as a raster of exposure.'
        )
    factors: dict[str, tuple[Hashable, ...]] = {}
    for term in terms:
        if not isinstance(term, str | int) or isinstance(term, bool):
            raise GeogradError(
                'random must be a column or a list of them, such as ["site", "site:plot"], not '
                f"{type(term).__name__}."
            )
        columns: tuple[Hashable, ...] = (term,)
        if isinstance(term, str) and (table is None or term not in table):
            if re.search(r"[/|+]", term):
                raise GeogradError(
                    f"random takes columns, not a formula such as {term!r}. For plots within "
                    'sites, give ["site", "site:plot"] (--random site --random site:plot).'
                )
            columns = tuple(part.strip() for part in term.split(":"))
        for column in columns if table is not None else ():
            require_column(table, column)
        if (name := ":".join(map(str, columns))) in factors:
            raise GeogradError(f"random names {name!r} twice. Give it once.")
        factors[name] = columns
    return factors


def with_levels(sites: Sites, factors: Factors) -> Sites:
    """The sites that have a label in each of the columns."""
    for column in dict.fromkeys(column for columns in factors.values() for column in columns):
        if column in (sites.column, sites.table.active_geometry_name):
            raise GeogradError(
                f"{column!r} cannot be a random intercept. Name a column of labels, such as the "
                "site or the observer."
            )
        report_labels(sites.table[column])
        sites = sites.drop(labels_of(sites.table[column]).isna().to_numpy(), f"with no {column}")
    for name, columns in factors.items():
        if len(columns) == 1:
            _warn_of_restarts(sites, name, columns[0])
    return sites


def levels_at(table: pd.DataFrame, factors: Factors) -> Array | None:
    """The number of each row's level, (rows, factors), in the order of the labels."""
    levels = []
    for columns in factors.values():
        index = np.zeros(len(table), np.int64)
        for column in columns:
            codes, labels = pd.factorize(as_written(table[column]), sort=True)
            index = pd.factorize(index * len(labels) + codes, sort=True)[0]
        levels.append(index)
    return np.column_stack(levels).astype(np.int32) if levels else None


def require_identified(data: Data, sites: Sites, factors: Factors, priors: Mapping) -> None:
    """Refuse intercepts whose variance the data cannot tell from something else."""
    asked = [effect for effect in data.random if effect.name in factors]
    free = [e for e in asked if not isinstance(priors.get(e.parameter), float)]
    for effect in asked:
        if effect.size == 1:
            raise GeogradError(
                f"The random intercept {effect.name!r} has one level only, in all "
                f"{len(sites.xy):,} rows ({_shown(sites, factors[effect.name])}), so it cannot be "
                "told from the intercept. Leave it out, or name a column that varies."
            )
    for effect in free:
        if effect.size == len(data.sites) and (reason := _own_noise(data, priors)):
            raise GeogradError(
                f"The random intercept {effect.name!r} has a level for each row "
                f"({_shown(sites, factors[effect.name])}), so it cannot be told from {reason}. "
                "Leave it out, or name a column whose labels repeat."
            )
        if effect.size < _FEW_LEVELS:
            note(
                f"{effect.name!r} has only {effect.size} levels, so {effect.parameter} rests "
                "partly on its prior. To compare those levels, put the column in `adjust` instead."
            )
    for first, second in pairs(free, 2):
        if _are_alike(first, second):
            raise GeogradError(
                f"The random intercepts {first.name!r} and {second.name!r} group the rows in the "
                "same way, so their variances cannot be told apart. Leave one out."
            )
    if (count := data.layout.crossed_size) > MOST_CROSSED:
        names = ", ".join(repr(effect.name) for effect in data.layout.crossed)
        raise GeogradError(
            f"The random intercepts {names} have {count:,} levels that are not nested in sites, "
            f"past the limit of {MOST_CROSSED:,}. Levels that each lie at one place have no limit: "
            "give the rows of each the same coordinates, or fit smaller areas one at a time."
        )


def _own_noise(data: Data, priors: Mapping) -> str | None:
    """What a row's own intercept would duplicate. In plain counts it is overdispersion."""
    if data.family.has_classes and (data.weights == 1).all():
        return "the chance in a single yes or no"
    own = [name for name in data.family.parameters if not isinstance(priors.get(name), float)]
    return f"the noise that the family has already ({own[0]})" if own else None


def _are_alike(first: RandomEffect, second: RandomEffect) -> bool:
    one, other = first.levels, second.levels
    return (
        first.size == second.size and not (one is None or other is None) and lies_within(one, other)
    )


def _shown(sites: Sites, columns: tuple[Hashable, ...]) -> str:
    """The labels of the first few rows."""
    rows = sites.table
    rows = (rows.sort_index() if pd.api.types.is_integer_dtype(rows.index) else rows)[:_SHOWN]
    labels = zip(*(as_written(rows[column]) for column in columns), strict=True)
    listed = zip(rows.index.tolist(), labels, strict=True)
    return ", ".join(f"index {row!r} has {':'.join(label)!r}" for row, label in listed) + ", ..."


def _warn_of_restarts(sites: Sites, name: str, column: Hashable) -> None:
    """Of plots that are numbered afresh in each site.

    The same label then lies in distant clusters, each within a level of another column. So does an
    observer who goes from site to site. The label is taken for a plot's if its column is named so,
    if it tells places apart within sites, or if it counts up from the same number in each.
    """
    labels = as_written(sites.table[column])
    own, xy = pd.factorize(labels)[0], sites.xy
    if own.max() == 0 or not (across := _spread(xy, own)):
        return
    for other, cells in sites.table.items():
        is_fraction = cells.dtype.kind == "f" and (cells % 1).any()
        if other in (column, sites.column) or cells.dtype.name == "geometry" or is_fraction:
            continue
        outer = pd.factorize(as_written(cells), use_na_sentinel=False)[0]
        both, within = combinations([outer, own])[1], _spread(xy, outer)
        if within > _COMPACT * across or both.max() == outer.max():
            continue
        is_placed = 2 * both.max() < len(xy) and _spread(xy, both) < _COMPACT * within
        is_visitor = _VISITORS.search(name) is not None
        if is_placed or (
            not is_visitor and (_PLACES.search(name) or _counts_up(labels, outer, both))
        ):
            warn(
                f"The labels of {name!r} recur in distant clusters, each within one level of "
                f"{other!r}, as when plots are numbered afresh in each site. Each label was given "
                f"one intercept for all of them. If they are not one and the same, use "
                f'"{other}:{name}" in place of "{name}".'
            )
            return


def _spread(xy: Array, index: Array) -> float:
    """The root mean square distance of the rows from the centres of their groups."""
    xy = xy - xy[one_row_each(index)][index]
    centres = np.column_stack([np.bincount(index, axis) for axis in xy.T])
    return float(np.sqrt(np.mean((xy - (centres / np.bincount(index)[:, None])[index]) ** 2)))


def _counts_up(labels: pd.Series, outer: Array, both: Array) -> bool:
    """Whether nine groups in ten have the first few of all the labels, with no gap."""
    first = one_row_each(both)
    numbers = pd.to_numeric(labels.iloc[first], errors="coerce").to_numpy(float)
    by_group = pd.Series(numbers - numbers.min() + 1).groupby(outer[first])
    return bool(np.isfinite(numbers).all() and (by_group.max() == by_group.size()).mean() >= 0.9)
