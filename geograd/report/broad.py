"""The maps at broader scales that a default run adds to those at a point."""

import math
from dataclasses import replace

import xarray as xr

from geograd.common.errors import GeogradError, warn
from geograd.derived.groups import Fitted, Groups, first_member, maps_of, members
from geograd.geo.grid import Grid
from geograd.mapping.averaging.scales import cell_width, shared_auto_scale, widest_scale
from geograd.plots.fading import DIVISORS
from geograd.plots.labels import round_number
from geograd.plots.presentation import map_options, mapped_part, shown_like
from geograd.plots.preview import Preview, gather, north_up
from geograd.quantities.definitions import CHANGE, SUPPORT
from geograd.report.results import Results

_OF_EACH_GROUP = ("response", "sensitivity", "p_positive", "effect", "p_effect_positive")
BROAD_MAPS = (*_OF_EACH_GROUP, "covariate", "response_slope", "discrepancy", *CHANGE)
"""The main maps. Groups get fewer, since each map is then made many times."""

_FOR_ARROWS = ("response_bearing", "covariate_dx", "covariate_dy")
_SIGN = ("sensitivity", "p_positive", "response", "p_effect_positive", SUPPORT)

# Each of the three scales is this many times the last, which is enough for the maps to differ.
_STEP = 3
# An average over more than this share of the map's longer side is nearly one number.
_WIDEST = 0.5
# Cells in a small panel of an averaged map, which is smooth; and how many groups get a row.
_PANEL_CELLS, _MOST_ROWS = 15_000, 3


def broad_maps(maps: xr.Dataset, fit: Fitted | None) -> xr.Dataset | None:
    """The main maps among `maps` again, at the scale "auto", if that is broader than a cell."""
    part = None if fit is None else mapped_part(fit, maps)
    if part is None or maps.attrs.get("scale"):
        return None
    names = [n for n in (_OF_EACH_GROUP if isinstance(part, Groups) else BROAD_MAPS) if n in maps]
    if not set(names) - {"covariate"}:
        return None
    try:
        scale = shared_auto_scale(members(part).values())
        if scale <= _cell_and_extent(part)[0]:
            return None
        arrows = [name for name in _FOR_ARROWS if name in maps and not isinstance(part, Groups)]
        arrows += DIVISORS["velocity"] if {"velocity", "velocity_bearing"} & set(names) else ()
        broad = north_up(
            maps_of(part, names + arrows, maps, scale=scale, **map_options(maps.attrs))
        )
    except GeogradError as error:
        warn(f"The maps at a broader scale were left out. {error}")
        return None
    return broad.assign({SUPPORT: maps[SUPPORT].variable}) if SUPPORT in maps else broad


def _cell_and_extent(fit: Fitted) -> tuple[float, float]:
    """The longer side of a cell of the analysis, and of its whole grid, on the ground."""
    analysis = first_member(fit)
    assert analysis is not None
    return cell_width(analysis), widest_scale(analysis)


def three_scales(lead: float, cell: float, extent: float) -> list[float]:
    """0 for a point, the scale that the results lead with, and one more."""
    middle = lead or round_number(max(2 * cell, extent * _WIDEST / _STEP**2))
    # A finer average costs more, so it is taken only where the map has no room for a broader one.
    other = middle * _STEP if middle * _STEP <= extent * _WIDEST else middle / _STEP
    return sorted([0.0, middle, float(f"{other:.2g}")])


def signs(results: Results) -> list[Preview]:
    """The sign of the sensitivity at three scales; of groups, for those with most points."""
    fit, lead = results.fit, results.lead
    if fit is None or "p_positive" not in lead.stored_units:
        return []
    if isinstance(fit, Groups):
        labels = [label for label in lead.groups if label in fit.analyses]
        largest = sorted(labels, key=fit.counts.__getitem__, reverse=True)[:_MOST_ROWS]
        if not largest:
            return []
        fit = replace(fit, analyses={label: fit.analyses[label] for label in largest})
    by_scale = {float(preview.attrs.get("scale", 0)): preview for preview in results.previews}
    scales = three_scales(float(lead.attrs.get("scale", 0)), *_cell_and_extent(fit))
    for scale in set(scales) - set(by_scale):
        grid = _coarser(lead.grid) if scale else lead.sheets[None].grid
        try:
            maps = maps_of(
                fit, _SIGN, grid.dataset({}), scale=scale or None, **map_options(lead.attrs)
            )
        except GeogradError as error:
            warn(f"The report does not compare scales. {error}")
            return []
        by_scale[scale] = shown_like(gather(north_up(maps), fdr=lead.fdr), lead)
    return [by_scale[scale] for scale in scales]


def _coarser(grid: Grid) -> Grid:
    factor = math.ceil(math.sqrt(grid.size / _PANEL_CELLS))
    return grid.rescaled(grid.dx * factor, grid.dy * factor)
