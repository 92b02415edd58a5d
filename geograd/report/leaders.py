"""The map of the leading predictor, made window by window from the shares."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geograd.common.aliases import Array
from geograd.derived.drivers import Drivers
from geograd.geo.grid import Grid
from geograd.mapping.shares import part_names, share_mapper
from geograd.plots.preview import PREVIEW_CELLS, Group, Thinned, Window, windows

SURE = 0.9
"""The probability with which a predictor must have the largest share, to be mapped as leading."""

ShareSink = Callable[[Group, Window, Array, Array], None]
"""Takes `share` and `p_leads`, (2, parts, rows, columns), and the leader's number or else NaN."""


@dataclass(frozen=True)
class Leaders:
    """At about screen resolution: the number of the leading part, from 1.

    It is 0 where none surely leads, and NaN off the map. `areas` has, by name, the share of the
    supported cells in which each leads.
    """

    grid: Grid
    numbers: Array
    unsupported: Array
    areas: dict[str, float]


def leaders_of(drivers: Drivers, grid: Grid, group: Group, sink: ShareSink | None) -> Leaders:
    names = part_names(drivers.analysis)
    mapper = share_mapper(drivers.analysis, drivers.scale, grid.dataset({}), with_support=True)
    thinned, counts = Thinned(grid, ("number", "support"), PREVIEW_CELLS), np.zeros(1 + len(names))
    for window in windows(grid):
        values = mapper(*(np.arange(part.start, part.stop) for part in window))
        shares, support = values[:-1].reshape(2, len(names), *values.shape[1:]), values[-1]
        is_sure = (shares[1] >= SURE) & (support == 1)
        number = np.where(is_sure.any(axis=0), 1 + is_sure.argmax(axis=0), 0)
        counts += np.bincount(number[support == 1], minlength=len(counts))
        thinned.add(
            window, {"number": np.where(np.isnan(support), np.nan, number), "support": support}
        )
        if sink is not None:
            sink(group, window, shares, np.where(number > 0, number, np.nan).astype(np.float32))
    areas = dict(zip(names, (counts[1:] / max(counts.sum(), 1)).tolist(), strict=True))
    return Leaders(thinned.grid, thinned.values["number"], thinned.values["support"] == 0, areas)
