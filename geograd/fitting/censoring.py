"""Reads which values of the response are only limits, such as those below a limit of detection."""

import re
from collections.abc import Hashable
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.columns import Column, listed_rows
from geograd.common.errors import GeogradError, note, warn
from geograd.geo.columns import NON_DETECT, numbers, require_column
from geograd.geo.labels import MISSING, labels_of
from geograd.geo.points import Sites

_SIGNS = "__censored__"
"""The column that carries `Response.censored` through every subset of the sites."""

_LIMIT = re.compile(r"^(?:[a-z. ]*?)([<>≤≥])=?\s*([-+]?[\d.,]+(?:e[-+]?\d+)?)$", re.IGNORECASE)
_MARKS = {
    **dict.fromkeys(("<", "<=", "≤", "1", "true", "t", "yes", "y"), -1),
    **dict.fromkeys((">", ">=", "≥"), 1),
    **dict.fromkeys(("=", "0", "false", "f", "no", "n", *MISSING), 0),
}
_LIMIT_NAME = re.compile(r"(?:^|[\W_])(?:lod|loq|mdl|dl|rl)(?:$|[\W_])|limit", re.IGNORECASE)
_FILL_IN = (
    "Write each row's limit in the response, as with points[{0!r}].fillna(points[{1!r}]) or "
    "coalesce in QGIS, and mark those rows with censored= (--censored)."
)


def with_limits(layer: gpd.GeoDataFrame, response: Any, censored: Any) -> gpd.GeoDataFrame:
    """The layer with a response of plain numbers, and a column of signs for `signs_at`."""
    if response is None:
        raise GeogradError("censored needs a response: name the column of the measurements.")
    require_column(layer, response)
    layer, signs = _read_cells(layer, response)
    if censored is not True:
        signs = np.where(signs == 0, _read_marks(layer, censored, response), signs)
    values = numbers(layer, response)
    if (blank := np.isnan(values) & (signs != 0)).any():
        raise GeogradError(
            f"A censored value needs its limit, but in {response!r} "
            f"{_rows(layer, blank, np.full(len(layer), 'no value'))}. "
            + _FILL_IN.format(response, next(iter(_limit_columns(layer, blank)), "limit"))
        )
    require_some_measured(Column(str(response), values, layer.index), signs)
    _describe(str(response), values, signs)
    return layer.assign(**{_SIGNS: signs})


def signs_at(sites: Sites) -> Array | None:
    """`Response.censored`, if the fit was asked for censoring."""
    if _SIGNS not in sites.table:
        return None
    assert sites.values is not None
    signs = sites.table[_SIGNS].to_numpy(np.int8)
    require_some_measured(Column(str(sites.column), sites.values, sites.table.index), signs)
    return signs


def require_some_measured(column: Column, signs: Array) -> None:
    if signs.any() and (signs != 0)[~np.isnan(column.values)].all():
        column.refuse(
            signs != 0,
            "Some values must be measured, and not every one censored",
            "Those are all limits. Check that censored marks the values beyond a limit, and not "
            "the others. If nothing was detected, there is no surface to map.",
        )


def warn_of_blank_non_detects(layer: gpd.GeoDataFrame, sites: Sites) -> None:
    """Where the response is blank in rows that have a limit of detection in another column."""
    if not sites.blanks or sites.binary:
        return
    blank = labels_of(layer[sites.column]).isna().to_numpy()
    for name in _limit_columns(layer, blank)[:1]:
        warn(
            f"{sites.column!r} is blank in rows that have a value of {name!r}. If those are below "
            "a limit of detection, the fit is biased without them. "
            + _FILL_IN.format(sites.column, name)
        )


def _limit_columns(layer: gpd.GeoDataFrame, blank: Array) -> list[str]:
    named = [name for name in layer.columns if _LIMIT_NAME.search(str(name))]
    return [name for name in named if layer.loc[blank, name].notna().to_numpy().any()]


def _read_cells(layer: gpd.GeoDataFrame, response: Hashable) -> tuple[gpd.GeoDataFrame, Array]:
    """Cells such as ``<0.5``, ``ND<0.7`` and ``>100``, as their limits and their signs."""
    if layer[response].dtype.kind in "biufmMc":
        return layer, np.zeros(len(layer), np.int8)
    cells = layer[response].astype("string").str.strip().str.replace("\u2212", "-")
    sign, limit = (column for _, column in cells.str.extract(_LIMIT).items())
    wordy = (cells.str.match(NON_DETECT).fillna(False) & sign.isna()).to_numpy(bool)
    if wordy.any():
        raise GeogradError(
            f"A censored value needs its limit as a number, but in {response!r} "
            f"{_rows(layer, wordy, cells.to_numpy(object))}. Write the limit in each such cell, "
            "as in '<0.5'. The laboratory's report has it."
        )
    # A table's reader leaves the other numbers of such a column as text too. A comma that could
    # mark thousands is refused with the rest of what is not a number.
    cells = cells.mask(sign.notna().to_numpy(), limit.to_numpy())
    has_commas = cells.str.fullmatch(r"[-+]?(0,\d+|\d+,(\d{1,2}|\d{4,}))").any()
    if has_commas and not cells.str.contains(r"\d\.\d").any():
        cells = cells.str.replace(",", ".")
    layer = layer.copy()
    layer[response] = cells
    return layer, sign.map(_MARKS).fillna(0).to_numpy(np.int8)


def _read_marks(layer: gpd.GeoDataFrame, name: Any, response: Hashable) -> Array:
    if not isinstance(name, Hashable) or name == response:
        raise GeogradError(
            "censored is the name of another column of the points, which marks the values that "
            "are limits, or True to read cells such as '<0.5' in the response."
        )
    require_column(layer, name)
    cells = labels_of(layer[name]).fillna("")
    signs = cells.str.casefold().map(_MARKS)
    if (unknown := signs.isna().to_numpy()).any():
        raise GeogradError(
            f"censored takes true and false, or the signs < and >, but in {name!r} "
            f"{_rows(layer, unknown, cells.to_numpy(object))}. Laboratories give codes such as 0, "
            "1 and 2 different meanings, so recode them: < below the limit, > above it, and blank "
            "if measured. If this column holds the limits, write those in the response."
        )
    return signs.to_numpy(np.int8)


def _describe(name: str, values: Array, signs: Array) -> None:
    below, above, measured = values[signs < 0], values[signs > 0], values[signs == 0]
    if not signs.any():
        warn(f"censored was given, but it marks no value of {name}. All were taken as measured.")
        return
    note(
        f"Of the values of {name}, {len(below):,} are censored below a limit and {len(above):,} "
        "above one. Figures of the data show them at their limits."
    )
    if len(below) and np.median(below) > np.nanquantile(measured, 0.75):
        warn(
            f"The values of {name} that are marked as below a limit are higher than most of the "
            "measured ones. True means below the limit: reverse a column that means detected, and "
            "mark values above a limit with >."
        )
    elif len(below) and not below.any() and np.nanmin(measured) >= 0:
        warn(
            f"Every censored value of {name} is 0, which is read as less than 0. If 0 stands for "
            "not detected, write the limit of detection in its place."
        )


def _rows(layer: pd.DataFrame, wrong: Array, cells: Array) -> str:
    return listed_rows(layer.index[wrong], cells[wrong])
