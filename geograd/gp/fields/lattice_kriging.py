"""Moments of w and its gradient from noisy values at the nodes of a lattice.

The posterior of w at the nodes is N(m, S), from a `LatticeFactor`. At a node, g = (w, w_x, w_y) is
kriged from the 7 x 7 nodes round it, with weights H (3, 49) and an error covariance E::

    E[g | data] = H m,    Cov[g | data] = H S H' + E

That needs S only near its diagonal. The moments are found once at every node, and interpolated from
there to the targets.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from geograd.common.aliases import Array
from geograd.common.progress import task
from geograd.common.threads import imap, together
from geograd.gp.fields.kriging import Kriged
from geograd.gp.kernels import Kernel
from geograd.gp.numerics import LARGE_ARRAY, moments
from geograd.gp.numerics.interpolation import interpolator
from geograd.gp.solvers.banded import WIDEST
from geograd.gp.solvers.base import Observations
from geograd.gp.solvers.factor import LatticeFactor
from geograd.gp.solvers.lattice import RADIUS, Lattice, covariance_rows
from geograd.gp.solvers.low_rank import SplineBasis

_SIDE = 2 * RADIUS + 1
"""The side of the stencil from which a gradient is found: as far as the band's precision links."""
_HALO = 24
"""The columns that a strip shares with each neighbour. With them it has at most `WIDEST`."""
_CORE = WIDEST - 2 * _HALO


class LatticeKriging:
    """One posterior for each of the `kernels`, which are the components of a mixture.

    `noise` is (components, nodes) and `values` is (components, nodes, r). A wide lattice is solved
    in overlapping strips, which are blended.
    """

    def __init__(
        self, kernels: Sequence[Kernel], lattice: Lattice, noise: Array, values: Array
    ) -> None:
        self._lattice = lattice
        shape = (len(kernels), *lattice.shape)
        precision, values = 1 / noise.reshape(shape), values.reshape(*shape, -1)
        layout = (*lattice.shape, len(kernels), 3 * values.shape[-1] + 6)
        table = np.zeros(layout, float if np.prod(layout) <= LARGE_ARRAY else np.float32)

        def krige(job: tuple[int, slice, Array]) -> Array:
            k, strip, weight = job
            part = _at_nodes(kernels[k], lattice, precision[k, :, strip], values[k, :, strip])
            part *= weight[:, None]
            return part

        jobs = [(k, *strip) for k in range(len(kernels)) for strip in _strips(lattice.shape[1])]
        with task("Finding the gradients", len(jobs)) as advance:
            for (k, strip, _), part in zip(jobs, imap(krige, jobs), strict=True):
                table[:, strip, k] += part
                advance()
        self._table = table.reshape(lattice.size, -1)
        self._width = table.shape[-1]

    def moments(self, targets: Array, components: Sequence[int]) -> Array:
        """The table at targets (n, 2), by quintic interpolation: (n, components, 3 r + 6)."""
        index = self._lattice.index(targets).clip(-1, self._lattice.shape)
        weights = interpolator(index, self._lattice.shape, 6).astype(self._table.dtype, copy=False)
        table = (weights @ self._table).reshape(len(targets), -1, self._width)
        return table[:, components].astype(float, copy=False)


def _strips(columns: int) -> list[tuple[slice, Array]]:
    """Overlapping ranges of columns, with weights that cross over far from either's edge."""
    count = 1 if columns <= WIDEST else -(-columns // _CORE)
    cuts = np.linspace(0, columns, count + 1).astype(int)
    ramps = np.clip((np.arange(columns) - cuts[:, None]) / (_HALO / 2) + 0.5, 0, 1)
    ramps[0], ramps[-1] = 1, 0
    spans = [slice(max(cuts[i] - _HALO, 0), cuts[i + 1] + _HALO) for i in range(count)]
    return [(span, (ramps[i] - ramps[i + 1])[span]) for i, span in enumerate(spans)]


def _at_nodes(kernel: Kernel, lattice: Lattice, precision: Array, values: Array) -> Array:
    """The table (rows, columns, 3 r + 6), for `values` (rows, columns, r) and their precision."""
    # Unobserved nodes all round let one stencil serve at the edges too.
    natural = np.pad(values * precision[..., None], [(RADIUS, RADIUS)] * 2 + [(0, 0)])
    rows, columns = natural.shape[:2]

    def observe(band: Array) -> None:
        band[:, 0] += np.pad(precision, RADIUS).ravel()

    basis = SplineBasis(replace(lattice, shape=(rows, columns))) if len(kernel.parts) > 1 else None
    factor = LatticeFactor(
        lattice.oriented(kernel), lattice.spacing, (rows, columns), observe, basis
    )
    weights, kriging_error = _stencil(kernel, lattice)

    def mean_and_low_rank() -> Array:
        """``H m``, and the part of ``H S H'`` that is from the low-rank part of S."""
        mean = factor.unwhitened(factor.whitened(natural.reshape(rows * columns, -1).T))
        fields = np.hstack([mean.T, factor.low_rank_part().T]).reshape(rows, columns, -1)
        by_row = weights.reshape(3, _SIDE, _SIDE).transpose(1, 0, 2).copy()
        patches = sliding_window_view(fields, _SIDE, axis=1).swapaxes(2, 3)
        table = np.empty((*precision.shape, 3 * len(mean) + 6))
        for row in range(len(table)):
            at_centre = (by_row[:, None] @ patches[row : row + _SIDE]).sum(axis=0)
            centre, low_rank = at_centre[..., : len(mean)], at_centre[..., len(mean) :]
            table[row] = moments.pack(centre, low_rank @ low_rank.mT)
        return table

    table, covariances = together(
        mean_and_low_rank, lambda: _stencil_covariances(factor.band, columns, weights)
    )
    table[..., -6:] += covariances + moments.pack(np.empty((3, 0)), kriging_error)
    return table


def _stencil_covariances(band: Array, columns: int, weights: Array) -> Array:
    """``H (L L')^-1 H'`` at each node that the stencil fits round: (rows, columns, 6).

    `band` is L. Each node's covariances with the nodes up to a stencil ahead are read once, and
    weighted for every position that the node has in a stencil.
    """
    rows, lags = len(band) // columns, 2 * _SIDE - 1
    square = weights.reshape(3, _SIDE, _SIDE)
    padded = np.pad(square, [(0, 0), (0, _SIDE - 1), (_SIDE - 1, _SIDE - 1)])
    ahead = sliding_window_view(padded, (_SIDE, lags), axis=(1, 2))
    products = np.einsum("aij,bijde->jdeiab", square, ahead)
    # A pair in two rows is met once and counts both ways. One in a single row is met twice.
    products[:, 1:] += products[:, 1:].swapaxes(-1, -2)
    pairs = moments.pack(np.empty((*products.shape[:-2], 3, 0)), products).reshape(-1, 6 * _SIDE)
    # Lags that leave the side of the lattice have no weight, so any entry serves for them.
    node = np.arange(columns)[:, None, None]
    partner = (node + np.arange(1 - _SIDE, _SIDE)).clip(0, columns - 1)
    partner = partner + columns * np.arange(_SIDE)[:, None]
    result = np.zeros((rows + _SIDE - 1, columns - _SIDE + 1, 6))
    for row, window in covariance_rows(band, columns, _SIDE):
        patches = sliding_window_view(window[node, partner].ravel(), len(pairs))[:: _SIDE * lags]
        sums = (patches.copy() @ pairs).reshape(-1, _SIDE, 6)
        result[row : row + _SIDE] += sums.swapaxes(0, 1)[::-1]
    return result[_SIDE - 1 : rows]


def _stencil(kernel: Kernel, lattice: Lattice) -> tuple[Array, Array]:
    """H and E: simple kriging of (w, w_x, w_y) at a node from the exact values round it."""
    offsets = np.indices((_SIDE, _SIDE)).reshape(2, -1).T - RADIUS
    places = lattice.reordered(offsets * np.array(lattice.spacing))
    data = Observations(places, np.zeros(len(places)), np.eye(len(places)))
    row = Kriged(kernel, data).moments(np.zeros((1, 2)))[0]
    return moments.means(row), moments.covariances(row)
