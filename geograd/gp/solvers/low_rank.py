"""The broad swells of a process on a lattice, which a band cannot hold.

A banded precision links each node to those within three steps. That serves one range, but is
blind to a second that is many times longer. So the kernel is split. Its widest Gaussian
components are smooth enough to be a cubic spline through a coarse mesh, whose covariance is
small and full. The band holds the rest.
"""

import numpy as np
from scipy import interpolate, special

from geograd.common.aliases import Array
from geograd.gp.kernels import Kernel
from geograd.gp.kernels.composed import SquaredExponentials, Summed
from geograd.gp.solvers.lattice import LATER, RADIUS, Lattice

KNOTS = 120
"""About how many the mesh has. Solving for so many costs as much as factorising the band."""

_NARROWEST = 0.95
"""In steps of the mesh: the width of a Gaussian covariance that its spline follows to about 1%."""
_FADE = 0.12
"""Components pass to the mesh over this much of log width, so the likelihood stays smooth."""


class SplineBasis:
    """A spline basis on copies of a lattice that are stacked end to end.

    There is a copy for each of the `shifts` (row, column) by which the lattice is moved, and then
    all of those again for each row of `strips`, which has the columns that a strip covers.
    Kernels and places are in the lattice's own order of axes.
    """

    def __init__(
        self, lattice: Lattice, strips: Array | None = None, shifts: Array | None = None
    ) -> None:
        strips = np.arange(lattice.shape[1])[None] if strips is None else strips
        shifts = np.zeros((1, 2)) if shifts is None else shifts
        ends, spacing = np.subtract(lattice.shape, 1), np.array(lattice.spacing)
        sides, knots = ends * spacing, KNOTS / len(shifts)
        step = max(np.sqrt(sides.prod() / knots), 4 * sides.max() / knots)
        counts = np.maximum(np.rint(sides / step).astype(int), 4)
        self._step = float((sides / (counts - 1)).max())
        down, across = (
            interpolate.CubicSpline(np.linspace(0, end, count), np.eye(count))
            for end, count in zip(ends, counts, strict=True)
        )
        by_row = np.kron(np.eye(len(shifts)), down(np.arange(lattice.shape[0])))
        self._down = np.tile(by_row, (len(strips), 1))
        self._across = across(strips).repeat(len(by_row), axis=0)
        mesh = np.indices(counts).reshape(2, -1).T * sides / (counts - 1)
        self._last: tuple[Kernel, Array, Array] | None = None
        self._places = (shifts[:, None] + mesh).reshape(-1, 2)

    def split(self, kernel: Kernel) -> tuple[Kernel, Array]:
        """What is left of the kernel for the band, and a root of the covariance at the knots."""
        widths, variances = kernel.mixture(self._step)
        # Across the long axis a component is narrowest. The band keeps a little of even the
        # longest range, since its precision must exist.
        excess = np.log(widths / (_NARROWEST * self._step * kernel.elongation))
        moved = variances * special.expit(excess / _FADE) * (1 - 1e-6)
        used = moved > 1e-9 * kernel.sigma2
        far = SquaredExponentials(tuple(widths[used]), tuple(moved[used]))
        near = Summed((kernel.isotropic, SquaredExponentials(far.widths, tuple(-moved[used]))))
        covariance = kernel.stretch(far).between(self._places, self._places)
        covariance.flat[:: len(covariance) + 1] += 1e-10 * kernel.sigma2
        return kernel.stretch(near), np.linalg.cholesky(covariance)

    def pulls(self, near: Kernel, band: Array) -> tuple[Array, Array]:
        """``(Q B)'`` and ``B' Q B``, for the basis B and the prior precision Q of `near`.

        They are kept, since a likelihood's iterations all have one kernel.
        """
        last = self._last
        if last is None or last[0] != near:
            product = self._times(band)
            last = self._last = near, product, self._project(product)
        return last[1].copy(), last[2]

    def _times(self, band: Array) -> Array:
        """B is a product of functions of the row and of the column, so they are taken in turn."""
        rows, columns, count = self._across.shape
        across = np.ascontiguousarray(self._across.reshape(-1, count).T)
        size, offsets = len(band), LATER @ [columns, 1]
        by_reach = np.zeros((2 * RADIUS + 1, count, size))
        for reach, offset, entries in zip(LATER[:, 0], offsets, band[:, offsets].T, strict=True):
            entries = np.ascontiguousarray(entries[: size - offset])
            by_reach[RADIUS + reach, :, : size - offset] += entries * across[:, offset:]
            if offset:
                by_reach[RADIUS - reach, :, offset:] += entries * across[:, : size - offset]
        padded = np.pad(self._down, [(RADIUS, RADIUS), (0, 0)])
        down = np.lib.stride_tricks.sliding_window_view(padded, 2 * RADIUS + 1, axis=0)
        product = np.empty((down.shape[1], count, rows, columns))
        by_row = by_reach.reshape(-1, count, rows, columns).transpose(1, 2, 0, 3)
        np.matmul(down.copy(), by_row, out=product.transpose(1, 2, 0, 3))
        return product.reshape(-1, size)

    def _project(self, fields: Array) -> Array:
        """Rows of values at the nodes, times the basis."""
        rows, columns, _ = self._across.shape
        by_row = fields.reshape(-1, rows, columns).transpose(1, 0, 2) @ self._across
        return np.tensordot(self._down, by_row, (0, 0)).transpose(1, 0, 2).reshape(len(fields), -1)
