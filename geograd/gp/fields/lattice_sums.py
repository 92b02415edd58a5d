"""Posterior covariances of weighted sums of a process over the nodes of a small lattice.

For weights A (sums, nodes), the sums ``A w`` have the covariance ``A C A'``, where C is that of w
at the nodes given the data. Neither solver forms C. `each` gives the blocks of single places, and
`joint` the whole.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from geograd.common.aliases import Array
from geograd.gp.fields.spectrum import GridKernel
from geograd.gp.numerics import lapack
from geograd.gp.numerics.interpolation import interpolator
from geograd.gp.numerics.partition import split_by
from geograd.gp.solvers.base import JITTER
from geograd.gp.solvers.factor import LatticeFactor
from geograd.gp.solvers.lattice import Lattice
from geograd.gp.solvers.low_rank import SplineBasis

_TOGETHER = 40
"""Places whose sums are solved at a time: enough to keep the products of matrices efficient."""


class Patches(NamedTuple):
    """Weights (places, parts, rows, columns), each from its `corners` node of a lattice."""

    weights: Array
    corners: Array
    shape: tuple[int, int]

    def laid_out(self, chosen: Array, rows: slice) -> Array:
        """The weights of some places over whole rows of the lattice: (places * parts, nodes)."""
        parts, height, width = self.weights.shape[1:]
        spread = np.zeros((len(chosen), parts, rows.stop - rows.start, self.shape[1]))
        for target, place in zip(spread, chosen, strict=True):
            top, left = self.corners[place] - (rows.start, 0)
            target[:, top : top + height, left : left + width] = self.weights[place]
        return spread.reshape(len(chosen) * parts, -1)

    @property
    def whole(self) -> Array:
        return self.laid_out(np.arange(len(self.weights)), slice(0, self.shape[0]))


class DenseSums:
    """Exact, for few sites: ``A K A' - V V'``, with V from `_whitened` and ``A K A'`` by FFT.

    The kernel's cells are the lattice's, and `sites` are given in them.
    """

    def __init__(self, kernel: GridKernel, sites: Array, factor: Array) -> None:
        self._kernel, self._sites, self._factor = kernel, sites, factor

    @staticmethod
    def factorised(kernel: GridKernel, sites: Array, noise: Array) -> Array:
        """The Cholesky factor of the data's covariance, which a shift of the sites leaves alone."""
        covariance = kernel.between(sites, sites)
        covariance.flat[:: len(sites) + 1] += noise + JITTER * kernel.sigma2
        return lapack.cholesky(covariance)

    def each(self, patches: Patches) -> Array:
        """The covariance of the parts at each place: (places, parts, parts)."""
        size, power = self._power(patches.weights.shape[2:])
        waves = fft.rfft2(patches.weights, size).reshape(*patches.weights.shape[:2], -1).view(float)
        # Parseval's identity. Half of the frequencies stand for their mirror images too.
        power[:, 1 : (size[1] + 1) // 2] *= 2
        prior = (waves * (power.repeat(2) / np.prod(size))) @ waves.mT
        whitened = self._whitened(patches)
        return prior - whitened @ whitened.mT

    def joint(self, patches: Patches) -> Array:
        """The covariance of all parts at all places."""
        (size, power), weights = self._power(patches.shape), patches.whole
        spread = np.empty_like(weights)
        for row, target in zip(weights.reshape(-1, *patches.shape), spread, strict=True):
            convolved = fft.irfft2(fft.rfft2(row, size) * power, size)
            target[:] = convolved[: patches.shape[0], : patches.shape[1]].ravel()
        whitened = self._whitened(patches).reshape(len(weights), -1)
        return weights @ spread.T - whitened @ whitened.T

    def _power(self, shape: tuple[int, ...]) -> tuple[tuple[int, ...], Array]:
        """A torus on which a patch cannot meet itself, and the kernel's transform on it."""
        size = tuple(fft.next_fast_len(2 * side - 1, real=True) for side in shape)
        lags = np.meshgrid(*(fft.fftfreq(side, 1 / side) for side in size), indexing="ij")
        covariance = self._kernel.between(np.reshape(lags, (2, -1)).T, np.zeros((1, 2)))
        return size, fft.rfft2(covariance.reshape(size)).real.copy()

    def _whitened(self, patches: Patches) -> Array:
        """``V = A K(nodes, sites) L^-T``, for the data's factor L: (places, parts, sites)."""
        nodes = np.indices(patches.shape).reshape(2, -1).T
        cross = self._kernel.between(nodes, self._sites).reshape(*patches.shape, -1)
        count, parts, height, _ = patches.weights.shape
        result = np.empty((count, parts, len(self._sites)))
        for chosen in split_by(patches.corners[:, 0]):
            rows = slice(top := patches.corners[chosen[0], 0], top + height)
            sums = patches.laid_out(chosen, rows) @ cross[rows].reshape(-1, len(self._sites))
            result[chosen] = sums.reshape(len(chosen), parts, -1)
        return lapack.whiten(result, self._factor)


class BandedSums:
    """For many sites, all within the lattice: ``(A R) (A R)'``, where ``C = R R'``.

    The process is held at the nodes alone, where its posterior precision is banded.
    """

    def __init__(
        self, kernel: GridKernel, sites: Array, noise: Array, shape: tuple[int, int]
    ) -> None:
        spread = interpolator(sites, shape, 4)
        data = sparse.triu(spread.T @ spread.multiply(1 / noise[:, None]), format="coo")

        def observe(band: Array) -> None:
            band[data.row, data.col - data.row] += data.data

        stretched, side = kernel.on_squares()
        lattice = Lattice((0, 0), (side, side), shape, swapped=False)
        mesh = SplineBasis(lattice) if len(stretched.parts) > 1 else None
        self._factor = LatticeFactor(stretched, lattice.spacing, shape, observe, mesh)

    def each(self, patches: Patches) -> Array:
        (count, parts), (rows, columns) = patches.weights.shape[:2], patches.shape
        covariances = np.empty((count, parts, parts))
        # A forward solve starts at a patch's first row, so those that start alike go together.
        for chosen in np.array_split(np.argsort(patches.corners[:, 0]), 1 + count // _TOGETHER):
            top = patches.corners[chosen[0], 0]
            white = self._factor.whitened(patches.laid_out(chosen, slice(top, rows)), top * columns)
            white = white.reshape(len(chosen), parts, -1)
            covariances[chosen] = white @ white.mT
        return covariances

    def joint(self, patches: Patches) -> Array:
        white = self._factor.whitened(patches.whole)
        return white @ white.T
