"""Evaluates maps block by block, so that draws are never held for many cells."""

from dataclasses import dataclass, replace

import numpy as np

from geograd.common.aliases import Array
from geograd.common.progress import task
from geograd.common.threads import imap
from geograd.geo.grid import Grid
from geograd.gp.numerics.partition import split_by
from geograd.mapping import closed_forms
from geograd.mapping.evaluator import Evaluator
from geograd.mapping.request import Request

BLOCK = 256
"""The side of the squares of cells that are evaluated together: a few tens of MB of tables."""


@dataclass(frozen=True, eq=False)
class Mapper:
    """Computes any cells of one set of maps."""

    evaluator: Evaluator
    grid: Grid

    @property
    def request(self) -> Request:
        return self.evaluator.request

    def only(self, quantity: str) -> "Mapper":
        request = replace(self.request, quantities=(quantity,))
        return Mapper(replace(self.evaluator, request=request), self.grid)

    def __call__(self, rows: Array, columns: Array) -> Array:
        """(variables, rows, columns)."""
        evaluator, grid = self.evaluator, self.grid
        result = np.empty((len(self.request.variables), len(rows), len(columns)), np.float32)
        # A raster that is read directly needs smaller tables for each cell.
        direct = closed_forms.raster_reader(evaluator.analysis, self.request, grid, rows, columns)
        side = 2 * BLOCK if direct else BLOCK
        blocks = [
            (slice(a[0], a[-1] + 1), slice(b[0], b[-1] + 1))
            for a in split_by(rows // side)
            for b in split_by(columns // side)
        ]

        def compute(block: tuple[slice, slice]) -> None:
            evaluator.fill_cells(grid, rows[block[0]], columns[block[1]], result[:, *block])

        # With few blocks, the threads are better spent inside each.
        with task("Making the maps", len(blocks)) as advance:
            for _ in (imap if len(blocks) >= 4 else map)(compute, blocks):
                advance()
        return result
