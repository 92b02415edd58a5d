"""Lazy sources of raster cells: an array, a part of one, and an average over one.

Each builds a window through `call(function, *arguments)`, which either calls the function or
defers it, so that reading now and reading under dask cannot differ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Protocol

import numpy as np
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.geo.voids import Decoder

Call = Callable[..., Any]
Span = tuple[int, int]

# The side, in source cells, of the largest piece that an average reads at once.
_PIECE = 1024


class Cells(Protocol):
    def build(self, rows: Span, columns: Span, call: Call) -> Any:
        """A window that lies within the source, as a new float64 array."""


def padded(cells: Cells, shape: tuple[int, int], rows: Span, columns: Span, call: Call) -> Any:
    """Any window of a source of the given shape, with NaN past its edges."""
    inner = [
        (max(start, 0), min(stop, size))
        for (start, stop), size in zip((rows, columns), shape, strict=True)
    ]
    if any(start >= stop for start, stop in inner):
        return call(np.full, (rows[1] - rows[0], columns[1] - columns[0]), np.nan)
    block = cells.build(inner[0], inner[1], call)
    widths = [(a[0] - b[0], b[1] - a[1]) for a, b in zip(inner, (rows, columns), strict=True)]
    if not np.any(widths):
        return block
    return call(partial(np.pad, pad_width=widths, constant_values=np.nan), block)


def load(variable: xr.Variable, role: str) -> Array:
    """The values of a variable that may still be in a file."""
    try:
        return variable.values
    except (OSError, RuntimeError) as error:
        raise GeogradError(
            f"Part of the {role} cannot be read ({error.__cause__ or error}). The file is "
            "damaged, cut short or has been moved: get a fresh copy."
        ) from error


@dataclass(frozen=True, eq=False)
class Stored:
    """A north-up array, then perhaps its mask, in memory, in a file or under dask."""

    layers: tuple[xr.Variable, ...]
    decoder: Decoder | None = None

    def build(self, rows: Span, columns: Span, call: Call) -> Any:
        parts = [layer[slice(*rows), slice(*columns)] for layer in self.layers]
        return call(partial(_decode, self.decoder), *parts)


def _decode(decoder: Decoder | None, *parts: xr.Variable) -> Array:
    if decoder is None:
        return np.array(parts[0].values, dtype=float)
    return decoder(*(load(part, decoder.role) for part in parts))


@dataclass(frozen=True, eq=False)
class Shifted:
    """A source whose cell (`top`, `left`) comes first."""

    source: Cells
    shape: tuple[int, int]
    top: int
    left: int

    def build(self, rows: Span, columns: Span, call: Call) -> Any:
        rows = (rows[0] + self.top, rows[1] + self.top)
        columns = (columns[0] + self.left, columns[1] + self.left)
        return padded(self.source, self.shape, rows, columns, call)


@dataclass(frozen=True, eq=False)
class Rolled:
    """A source that goes round the globe in `period` columns, starting from column `left`."""

    source: Cells
    period: int
    left: int

    def build(self, rows: Span, columns: Span, call: Call) -> Any:
        start = (columns[0] + self.left) % self.period
        stop = start + columns[1] - columns[0]
        runs = [(start, min(stop, self.period)), (0, stop - self.period)]
        return call(np.hstack, [self.source.build(rows, run, call) for run in runs if run[1] > 0])


@dataclass(frozen=True)
class Overlap:
    """Along one axis, new cell i covers source cells `start + ratio * (i, i + 1)`."""

    start: float
    ratio: float

    def pieces(self, cells: Span) -> list[Span]:
        """A run of new cells, cut so that each piece needs a bounded run of the source."""
        length = max(1, int(_PIECE / max(self.ratio, 1)))
        return [(first, min(first + length, cells[1])) for first in range(*cells, length)]

    def weights(self, cells: Span) -> tuple[Span, "Weights"]:
        """The source cells under a run of new ones, with one to spare at each end."""
        edges = self.start + self.ratio * np.arange(cells[0], cells[1] + 1)
        edges = np.where(np.abs(edges - np.round(edges)) < 1e-6, np.round(edges), edges)
        low, high = edges[:-1, None], edges[1:, None]
        under = np.floor(low) + np.arange(int((np.ceil(high) - np.floor(low)).max()))
        share = np.clip(np.minimum(under + 1, high) - np.maximum(under, low), 0, 1) / (high - low)
        first, last = math.floor(edges[0]) - 1, math.ceil(edges[-1]) + 1
        index = np.minimum(under, last - 1).astype(int) - first
        return (first, last), Weights(index, share, share * (under + 0.5 - (low + high) / 2))


@dataclass(frozen=True, eq=False)
class Weights:
    """For each new cell: its source cells, their shares, and share times offset from centre."""

    index: Array
    share: Array
    moment: Array

    def total(self, values: Array, axis: int, moment: bool = False) -> Array:
        """Weighted sums along an axis, added in an order that no window can change."""
        weights = self.moment if moment else self.share
        terms = (
            np.take(values, index, axis) * np.expand_dims(weight, 1 - axis)
            for index, weight in zip(self.index.T, weights.T, strict=True)
        )
        return reduce(np.add, terms)


@dataclass(frozen=True, eq=False)
class Coarsened:
    """The mean of a source over other cells, or for categories the one that covers most."""

    source: Cells
    shape: tuple[int, int]
    down: Overlap
    across: Overlap
    categorical: bool
    least: float = 0.5
    """The share of a cell that must be valid for it to have a mean."""

    def build(self, rows: Span, columns: Span, call: Call) -> Any:
        pieces = [
            [self._piece(band, run, call) for run in self.across.pieces(columns)]
            for band in self.down.pieces(rows)
        ]
        return call(np.block, pieces)

    def _piece(self, rows: Span, columns: Span, call: Call) -> Any:
        (rows, down), (columns, across) = self.down.weights(rows), self.across.weights(columns)
        combine = partial(_commonest if self.categorical else _mean, down, across, self.least)
        return call(combine, padded(self.source, self.shape, rows, columns, call))


def _mean(down: Weights, across: Weights, least: float, values: Array) -> Array:
    def total(field: Array, moment_axis: int | None = None) -> Array:
        return across.total(down.total(field, 0, moment_axis == 0), 1, moment_axis == 1)

    valid = np.isfinite(values)
    cover = total(valid)
    cover[cover < least - 1e-9] = np.nan
    mean = total(np.where(valid, values, 0)) / cover
    # Voids, edges and split cells put the mean off the new cell's centre, which would show as
    # false slope. The local slope carries it back.
    for axis in (0, 1):
        offset = total(valid, axis) / cover
        moved = np.abs(offset) > 1e-9
        if moved.any():
            slope = change_per_cell(values, axis)
            known = np.isfinite(slope)
            rate = total(np.where(known, slope, 0)) / np.maximum(total(known), 1e-12)
            mean[moved] -= (rate * offset)[moved]
    return mean


def change_per_cell(values: Array, axis: int) -> Array:
    """Change per cell: central where both neighbours are known, else one-sided."""
    before = np.diff(values, axis=axis, prepend=np.nan)
    after = np.diff(values, axis=axis, append=np.nan)
    return (np.fmin(before, after) + np.fmax(before, after)) / 2


def _commonest(down: Weights, across: Weights, least: float, values: Array) -> Array:
    winner = np.full((len(down.index), len(across.index)), np.nan)
    best, cover = np.zeros_like(winner), np.zeros_like(winner)
    for code in np.unique(values[np.isfinite(values)]):
        share = across.total(down.total(values == code, 0), 1)
        ahead = share > best + 1e-9
        winner[ahead], best[ahead] = code, share[ahead]
        cover += share
    return np.where(cover < least - 1e-9, np.nan, winner)
