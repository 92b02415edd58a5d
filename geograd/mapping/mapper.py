"""Evaluates maps block by block, so that draws are never held for many cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from geograd.common.aliases import Array
from geograd.common.progress import task
from geograd.common.threads import imap
from geograd.fitting.analysis import Analysis
from geograd.geo.grid import Grid
from geograd.geo.places import Places, cells_of
from geograd.gp.numerics.partition import split_by
from geograd.mapping.at_scale import evaluate_at_scale
from geograd.mapping.averaging.averager import Averager
from geograd.mapping.evaluation import Request, evaluate
from geograd.mapping.own_cells import fill_window, on_own_cells

BLOCK = 256
"""The side of the squares of cells that are evaluated together: a few tens of MB of tables."""


@dataclass(frozen=True, eq=False)
class Mapper:
    """Computes any cells of one set of maps."""

    analysis: Analysis
    request: Request
    grid: Grid
    strides: Mapping[str, int]
    averager: Averager | None = None
    """Set if the maps are at a scale."""

    def only(self, quantity: str) -> "Mapper":
        return replace(self, request=replace(self.request, quantities=(quantity,)))

    def __call__(self, rows: Array, columns: Array) -> Array:
        """(variables, rows, columns)."""
        result = np.empty((len(self.request.variables), len(rows), len(columns)), np.float32)
        whole = on_own_cells(self.analysis, self.request, self.grid) and all(
            (np.diff(index) == 1).all() for index in (rows, columns)
        )
        side = 2 * BLOCK if whole else BLOCK
        blocks = [
            (slice(a[0], a[-1] + 1), slice(b[0], b[-1] + 1))
            for a in split_by(rows // side)
            for b in split_by(columns // side)
        ]

        def compute(block: tuple[slice, slice]) -> None:
            down, across, part = rows[block[0]], columns[block[1]], result[:, *block]
            if whole:
                fill_window(self.analysis, self.request, down, across, part)
            else:
                part[:] = self._evaluated(cells_of(down, across)).reshape(part.shape)

        # With few blocks, the threads are better spent inside each.
        with task("Making the maps", len(blocks)) as advance:
            for _ in (imap if len(blocks) >= 4 else map)(compute, blocks):
                advance()
        return result

    def _evaluated(self, cells: Array) -> Array:
        places = Places.on(self.analysis.frame, self.grid, cells)
        if self.averager is None:
            return evaluate(self.analysis, self.request, places, self.strides)
        return evaluate_at_scale(self.averager, self.request, places, self.strides)
