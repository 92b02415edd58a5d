"""Block averages of a raster's cells, over square boxes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array

Reader = Callable[[slice, slice], Array]
"""Gives (rows, columns, layers), with NaN in voids and past the edges."""


class Boxes(NamedTuple):
    """A window of boxes of `side` cells, from the box at (row, column) `corner` on.

    `values` (rows, columns, layers) are the averages of each box's `counts` valid cells, and
    `centres` their mean positions, if `side` is above 1. `valid` is by cell. A box is `regular`
    if it is full. A `Stencil` narrows that to those whose neighbours are all full too, and adds
    `log_roughness`.
    """

    side: int
    corner: Array
    values: Array
    counts: Array
    centres: Array | None
    valid: Array
    regular: Array
    log_roughness: Array | None = None

    @classmethod
    def of(cls, read: Reader, box: int, start: Array, stop: Array) -> "Boxes":
        """The boxes of side `box`, from `start` to before `stop`."""
        cells = read(*map(slice, (start * box).tolist(), (stop * box).tolist()))
        valid = np.asarray(np.isfinite(cells).all(axis=-1))
        values, counts, centres = np.where(valid[..., None], cells, 0), valid, None
        if box > 1:
            places = np.moveaxis(np.indices(valid.shape), 0, -1) + start * box
            terms = np.dstack([valid, places * valid[..., None], values])
            sums = terms.reshape(len(terms) // box, box, -1, box, terms.shape[-1]).sum(axis=(1, 3))
            counts, averages = sums[..., 0], sums[..., 1:] / np.maximum(sums[..., :1], 1)
            centres, values = averages[..., :2], averages[..., 2:]
        return cls(box, start, values, counts, centres, valid, counts == box**2)

    @property
    def full(self) -> Array:
        """The values, with NaN for a box that is partly void: its average is off its centre."""
        full = self.counts == self.side**2
        return self.values if full.all() else np.where(full[..., None], self.values, np.nan)
