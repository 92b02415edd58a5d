"""One pass over maps of any size, keeping only what figures and styles need."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, warn
from geograd.common.progress import task
from geograd.common.threads import behind, worker_count
from geograd.derived.zones import check_rate, optional_inputs, zones
from geograd.geo.grid import Grid, grid_of
from geograd.plots.fading import CLEAR, DIVISORS, clearest, faded_by, sign_certainty
from geograd.plots.labels import QUANTITIES, reading, unit_text
from geograd.plots.relief import Gradient, gradient_of
from geograd.plots.scales import Scale, scale_for
from geograd.plots.units import Unit, map_unit
from geograd.quantities.definitions import SUPPORT

WINDOW = 1024
"""The side of a piece of the maps: a whole number of GeoTIFF tiles, and 4 MB a variable."""
PREVIEW_CELLS = 600_000
"""More than the pixels of a panel, so that thinning does not show."""
ZONE_CELLS = 16_000_000
"""Zones need a whole map in memory, and at this size their inputs take 320 MB."""
ENDS = ("_lower", "_upper")
NUMBERED_ZONES = 10
"""How many of the largest zones have their number on maps, and a row in the report."""
ZONE_INPUTS = ("p_positive", "sensitivity")
"""Maps that hold these get zones."""

_WITH_INTERVALS = ("response", "covariate", "response_slope", "sensitivity", "effect")

# Dask's chunks are 512 cells wide, so a window makes four tasks. A batch of windows is held whole.
_CHUNKS_IN_WINDOW = 4
_BATCH_BYTES = 500_000_000

# A group's label, or None for the maps that belong to no group.
Group = str | None
Window = tuple[slice, slice]
Sink = Callable[[Group, Window, dict[str, Array]], None]


class Thinned:
    """Every so-many-th cell of some maps, collected window by window."""

    def __init__(self, grid: Grid, names: Iterable[str], cells: int) -> None:
        wanted = math.ceil(math.sqrt(grid.size / cells)) | 1
        # An odd stride puts each kept cell at the centre of the coarse cell it stands for.
        self._strides = [min(wanted, (count - 1) | 1) for count in grid.shape]
        down, across = self._strides
        rows, columns = grid.shape
        shape = len(range(down // 2, rows, down)), len(range(across // 2, columns, across))
        self.grid = Grid(grid.crs, grid.west, grid.north, grid.dx * across, grid.dy * down, shape)
        self.values = {name: np.full(shape, np.nan, np.float32) for name in names}

    def add(self, window: Window, block: Mapping[str, Array]) -> None:
        """Keep the cells that fall in one window."""
        taken, starts = [], []
        for part, stride in zip(window, self._strides, strict=True):
            first = (stride // 2 - part.start) % stride
            taken.append(slice(first, None, stride))
            starts.append((part.start + first) // stride)
        for name, kept in self.values.items():
            piece = block[name][tuple(taken)]
            kept[starts[0] :, starts[1] :][: piece.shape[0], : piece.shape[1]] = piece


@dataclass(frozen=True)
class Preview:
    """The medians of a set of maps at about screen resolution, and their zones.

    Attributes
    ----------
    stored_units : dict
        The units of each map's values. `units` has those in which they are shown.
    sheets, intervals : dict
        For each group, the medians of every map, and the limits of the main maps.
    zones : geopandas.GeoDataFrame or None
        Numbered in `zone` from the largest, within each group.
    zone_cells : dict
        For each group, the number of supported cells, of which the zones are a share.
    shade : array or None
        The hillshade to draw the maps over.
    """

    grid: Grid
    attrs: dict[str, Any]
    stored_units: dict[str, str]
    sheets: dict[Group, Thinned]
    intervals: dict[Group, Thinned]
    zones: gpd.GeoDataFrame | None
    fdr: float | None
    zone_cells: dict[Group, int]
    shade: Array | None = None

    @property
    def groups(self) -> list[str]:
        """The labels of stacked maps."""
        return [group for group in self.sheets if group is not None]

    def values(self, group: Group = None) -> dict[str, Array]:
        """A group's maps together with the shared ones."""
        return self.sheets[None].values | self.sheets[group].values

    def unsupported(self, group: Group = None) -> Array | None:
        """Which cells lie beyond the data, if any do."""
        support = self.values(group).get(SUPPORT)
        return None if support is None or not (support == 0).any() else support == 0

    def certainty(self, name: str, group: Group = None) -> Array | None:
        """The probability of a map's likelier sign, if its colours are faded by that."""
        maps = self.values(group) | self.intervals[None].values | self.intervals[group].values
        return sign_certainty(name, maps, float(self.attrs.get("level", 0.95)))

    def is_clear_anywhere(self, name: str) -> bool:
        """Whether a faded map has its full colour on any supported cell, in any group."""
        return any(
            ((certainty >= CLEAR) & (self.values(group).get(SUPPORT, 1) != 0)).any()
            for group in self.sheets
            if (certainty := self.certainty(name, group)) is not None
        )

    def reading(self, name: str, group: Group = None) -> str:
        """How to read a map, with what its fading means."""
        text = reading(name, self.attrs)
        if self.certainty(name, group) is None:
            return text
        limits = "the colour limits come from the surest cells"
        if not self.is_clear_anywhere(name):
            limits = "here it is nowhere that sure, so the whole map is pale"
        fading = f"Colours fade where {faded_by(name)} is less than {CLEAR:.1%} sure"
        return f"{text} {fading}; {limits}."

    def velocity(self, group: Group = None) -> Gradient | None:
        """Towards east and north, where the data support it and its direction is clear."""
        if (velocity := gradient_of("velocity", self.values(group))) is None:
            return None
        is_clear = self.values(group).get(SUPPORT, 1) != 0
        for name in ("velocity", "trend"):
            if (certainty := self.certainty(name, group)) is not None:
                is_clear = is_clear & (certainty >= CLEAR)
        return np.where(is_clear, velocity[0], np.nan), velocity[1]

    @cached_property
    def units(self) -> dict[str, Unit]:
        """The unit in which each map is shown."""
        return {name: map_unit(name, text, self.attrs) for name, text in self.stored_units.items()}

    @cached_property
    def scales(self) -> dict[str, Scale]:
        """One scale for each quantity, over all groups."""
        return {
            name: replace(scale_for(name, self._colour_sample(name)), factor=unit.factor)
            for name, unit in self.units.items()
        }

    def _colour_sample(self, name: str) -> Array:
        """The values that set a map's colour limits: not extrapolations, nor of uncertain sign."""
        samples, certainties = [], []
        for group, sheet in self.sheets.items():
            if name not in sheet.values:
                continue
            values, veiled = sheet.values[name], self.unsupported(group)
            kept = np.isfinite(values)
            if veiled is not None and not name.startswith("covariate") and (kept & ~veiled).any():
                kept &= ~veiled
            samples.append(values[kept])
            if (certainty := self.certainty(name, group)) is not None:
                certainties.append(certainty[kept])
        sample = np.concatenate(samples)
        return sample[clearest(np.concatenate(certainties))] if certainties else sample

    def zone_shares(self, group: Group) -> dict[str, float]:
        """The share of a group's supported cells that lie in each kind of zone."""
        zones, total = self.zones_of(group), max(self.zone_cells[group], 1)
        assert zones is not None
        return {
            relation: float(zones.loc[zones["relation"] == relation, "cells"].sum()) / total
            for relation in ("follows", "opposes")
        }

    def zones_of(self, group: Group) -> gpd.GeoDataFrame | None:
        """The zones of one group, or all of them where the maps are not stacked."""
        if self.zones is None or group is None:
            return self.zones
        return self.zones[self.zones["group"] == group]


def north_up(maps: xr.Dataset) -> xr.Dataset:
    """The variables that are maps, with rows from north to south, however they were sorted."""
    stack = maps.attrs.get("group_dimension")
    usable = [
        name
        for name, variable in maps.data_vars.items()
        if set(variable.dims) - {stack} == {"y", "x"} and variable.dtype.kind in "fiub"
    ]
    if not usable or not (maps.sizes["y"] and maps.sizes["x"]):
        raise GeogradError(
            "This Dataset holds no maps: no numeric variable has just the dimensions y and x. "
            "Use the result of fit.maps() or raster.spgrad.gradient()."
        )
    others = [str(name) for name in maps.data_vars if name not in (*usable, "spatial_ref")]
    if others:
        warn(f"Left out, because they are not maps over y and x: {', '.join(others)}.")
        maps = maps.drop_vars(others)
    if maps.y.values[0] < maps.y.values[-1]:
        maps = maps.isel(y=slice(None, None, -1))
    if maps.x.values[0] > maps.x.values[-1]:
        maps = maps.isel(x=slice(None, None, -1))
    return maps


def map_names(maps: xr.Dataset) -> list[str]:
    """The maps in a Dataset, without their interval companions, in the order of display."""
    held = [str(name) for name, variable in maps.data_vars.items() if "x" in variable.dims]
    companions = {name + end for name in held for end in ENDS}
    known = [name for name in QUANTITIES if name in held]
    return known + [name for name in held if name not in companions and name not in known]


def split(maps: xr.Dataset) -> dict[Group, xr.Dataset]:
    """The maps that no group owns, then those of each group."""
    stack = maps.attrs.get("group_dimension")
    if stack not in maps.dims:
        return {None: maps}
    stacked = [name for name, variable in maps.data_vars.items() if stack in variable.dims]
    parts: dict[Group, xr.Dataset] = {None: maps.drop_vars(stacked)}
    for index, label in enumerate(maps[stack].values):
        parts[str(label)] = maps[stacked].isel({stack: index}, drop=True)
    return parts


def windows(grid: Grid) -> Iterator[Window]:
    """The pieces in which a grid is computed and written."""
    rows, columns = (
        [slice(start, min(start + WINDOW, count)) for start in range(0, count, WINDOW)]
        for count in grid.shape
    )
    return iter(product(rows, columns))


def check_fdr(fdr: float | None) -> None:
    """Refuse a bad rate now, since the zones come only after all the maps."""
    if fdr is not None:
        check_rate(fdr)


def gather(
    maps: xr.Dataset,
    *,
    fdr: float | None = None,
    sink: Sink | None = None,
    for_zones: Mapping[str, xr.Variable] | None = None,
) -> Preview:
    """Compute north-up maps once, window by window, and show each window to `sink`.

    The variables `for_zones` serve the zones alone, and are not kept.
    """
    grid, parts, shown = grid_of(maps), split(maps.assign(for_zones or {})), split(maps)
    pieces = list(windows(grid))
    cells = min(PREVIEW_CELLS, 4 * PREVIEW_CELLS // len(parts))
    sheets, intervals, zone_tables, zone_cells = {}, {}, {}, {}
    with task("Computing maps", len(parts) * len(pieces)) as advance, behind() as later:
        for group, part in parts.items():
            zoned = fdr is not None and all(name in part for name in ZONE_INPUTS)
            sheets[group] = Thinned(grid, map_names(shown[group]), cells)
            of_change = ("trend", "vertical_velocity", *DIVISORS["velocity"] * ("velocity" in part))
            limits = (name + end for name in (*_WITH_INTERVALS, *of_change) for end in ENDS)
            intervals[group] = Thinned(grid, (name for name in limits if name in part), cells)
            inputs = [n for n in (*ZONE_INPUTS, *optional_inputs(maps)) if zoned and n in part]
            fine = Thinned(grid, inputs, ZONE_CELLS)
            for window, block in zip(pieces, _blocks(part, pieces), strict=True):
                for kept in (sheets[group], intervals[group], fine):
                    kept.add(window, block)
                if sink is not None:
                    later(partial(sink, group, window, block))
                advance()
            if fdr is not None and zoned:
                zone_tables[group] = _zones(fine, part, grid, fdr)
                counted = np.isfinite(fine.values["p_positive"]) & (
                    fine.values.get(SUPPORT, 1) != 0
                )
                zone_cells[group] = int(counted.sum())
    units = {name: unit_text(maps[name].attrs.get("units")) for name in map_names(maps)}
    return Preview(
        grid, dict(maps.attrs), units, sheets, intervals, _joined(zone_tables), fdr, zone_cells
    )


def _blocks(maps: xr.Dataset, pieces: list[Window]) -> Iterator[dict[str, Array]]:
    """The values of each window. Dask is given enough windows at a time to fill its cores."""
    if not any(variable.chunks for variable in maps.data_vars.values()):
        yield from (_arrays(maps.isel(y=rows, x=columns).compute()) for rows, columns in pieces)
        return
    from dask.base import compute

    fitting = _BATCH_BYTES // (4 * WINDOW**2 * len(maps.data_vars))
    count = max(min(_dask_cores() // _CHUNKS_IN_WINDOW, fitting), 1)
    for start in range(0, len(pieces), count):
        batch = (maps.isel(y=rows, x=columns) for rows, columns in pieces[start : start + count])
        yield from map(_arrays, compute(*batch))


def _dask_cores() -> int:
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sum(sys.modules["distributed"].default_client().nthreads().values())
    return worker_count()


def _arrays(block: xr.Dataset) -> dict[str, Array]:
    return {
        str(name): np.asarray(variable.variable.transpose("y", "x").values, np.float32)
        for name, variable in block.data_vars.items()
        if "x" in variable.dims
    }


def _zones(fine: Thinned, maps: xr.Dataset, grid: Grid, fdr: float) -> gpd.GeoDataFrame:
    if fine.grid.shape != grid.shape:
        warn(
            f"The maps have over {ZONE_CELLS:,} cells, so the zones were drawn on a coarser grid "
            f"of {fine.grid.shape[0]:,} by {fine.grid.shape[1]:,}."
        )
    variables = {name: (values, dict(maps[name].attrs)) for name, values in fine.values.items()}
    attrs = {key: value for key, value in maps.attrs.items() if key != "group_dimension"}
    table = zones(fine.grid.dataset(variables, attrs), fdr)
    numbers = table["area"].rank(method="first", ascending=False).astype(int)
    table.insert(table.columns.get_loc("attributed"), "zone", numbers)
    return table


def _joined(tables: dict[Group, gpd.GeoDataFrame]) -> gpd.GeoDataFrame | None:
    if not tables or None in tables:
        return tables.get(None)
    labelled = [frame.assign(group=group) for group, frame in tables.items()]
    return pd.concat([frame for frame in labelled if len(frame)] or labelled[:1], ignore_index=True)
