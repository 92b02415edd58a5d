"""Unconditional draws of a process that can be read at any places, in any order.

The kernel is written as a sum of squared exponentials. Each is white noise on a lattice of its own,
smoothed by a Gaussian (a process convolution). For a width r, variance v and nodes t that are h
apart,

    w(s) = sum over t of sqrt(2 v / pi) (h / r) exp(-|s - t|^2 / r^2) e_t

has the covariance ``v exp(-distance^2 / (2 r^2))``. The lattices have no bounds: a hash of each
node picks its e_t from a pool of normals. So the cost is the same for each place, however far apart
they are. `realisations` is exact, but only on one bounded lattice.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize, sparse

from geograd.common.aliases import Array
from geograd.gp.kernels import Kernel

_RATIO = 1.7
"""Between one width and the next. The sum then follows a Matérn spectrum to a few percent."""
_SPACING, _NODES = 0.85, 6
"""In widths, and along each axis. The variance is then the same everywhere, to 0.5%."""
_POOL_BITS = 12
"""Nodes that share a normal change the variance of a sum by about ``sqrt(2 / 2^bits)``, or 2%."""
_PLACES = 2048
"""Places whose weights are formed at a time: some tens of MB."""


@dataclass(frozen=True, eq=False)
class ConvolvedNoise:
    """Draws of a sum of squared exponentials, with the anisotropy of `kernel`.

    `pool` is (normals, draws), and `keys` has a random number for each of the `widths`.
    """

    kernel: Kernel
    widths: Array
    variances: Array
    keys: Array
    pool: Array

    @classmethod
    def of(cls, kernel: Kernel, finest: float, draws: int, rng: np.random.Generator) -> Self:
        """Without the variation that is finer than the width `finest`."""
        widths, variances = _squared_exponentials(kernel.isotropic, finest)
        pool = rng.standard_normal((2**_POOL_BITS, draws), np.float32)
        return cls(kernel, widths, variances, rng.integers(2**62, size=len(widths)), pool)

    def between(self, narrowest: float, widest: float = np.inf) -> Self:
        """The part of the same draws whose widths are in a half-open range."""
        kept = (narrowest <= self.widths) & (self.widths < widest)
        return replace(
            self, widths=self.widths[kept], variances=self.variances[kept], keys=self.keys[kept]
        )

    @property
    def variance(self) -> float:
        return float(self.variances.sum())

    def at(self, xy: Array) -> Array:
        """(places, draws), in single precision."""
        result = np.zeros((len(xy), self.pool.shape[1]), np.float32)
        for start in range(0, len(xy) if len(self.widths) else 0, _PLACES):
            rows = slice(start, start + _PLACES)
            result[rows] = self._weights(xy[rows]) @ self.pool
        return result

    def _weights(self, xy: Array) -> sparse.csr_array:
        """Of the pool's normals at each place. Arrays are (axis, place, width, node)."""
        position = self.kernel.unstretched(xy).T[..., None, None] / _SPACING / self.widths[:, None]
        nodes = np.floor(position) + np.arange(1 - _NODES // 2, 1 + _NODES // 2)
        across, along = np.exp(-np.square(_SPACING * (position - nodes), dtype=np.float32))
        across *= (_SPACING * np.sqrt(2 / np.pi * self.variances))[:, None]
        weights = across[..., None] * along[..., None, :]
        columns = _mixed(nodes[0].astype(np.int64) + self.keys[:, None])
        rows = _mixed(nodes[1].astype(np.int64) - self.keys[:, None])
        hashed = (columns[..., None] ^ rows[..., None, :]) * np.uint32(0x9E3779B1)
        # The highest bit is a sign, so that two nodes which share a normal are still uncorrelated.
        weights = np.copysign(weights, hashed.view(np.int32), dtype=np.float32).ravel()
        picked = ((hashed >> (31 - _POOL_BITS)) & (2**_POOL_BITS - 1)).view(np.int32).ravel()
        starts = np.arange(len(xy) + 1, dtype=np.int32) * (len(picked) // len(xy))
        return sparse.csr_array((weights, picked, starts), (len(xy), len(self.pool)))


def _mixed(numbers: Array) -> Array:
    """A hash of 32 bits: odd multipliers carry each bit upwards, and shifts bring it back down."""
    bits = numbers.view(np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        bits = (bits ^ (bits >> 31)) * np.uint64(multiplier)
    return (bits >> 32).astype(np.uint32)


def _squared_exponentials(kernel: Kernel, finest: float) -> tuple[Array, Array]:
    """A few widths, and the variances that best match the spectrum in relative terms.

    A squared exponential has the spectrum ``2 pi v r^2 exp(-r^2 k^2 / 2)``. Posterior errors are
    mostly in the weak high frequencies, which a fit to the covariance itself would neglect.
    """

    def spectra(widths: Array) -> Array:
        return widths**2 * np.exp(-(np.outer(frequencies, widths) ** 2) / 2)

    widest = max(*(part.distance_at(0.01) / 2 for part in kernel.parts), finest)
    # One more, which is then left out, takes up all that is finer.
    widths = finest * _RATIO ** np.arange(-1, np.log(widest / finest) / np.log(_RATIO) + 1)
    frequencies = np.geomspace(0.2 / widths[-1], 2.5 / finest, 6 * len(widths))
    exact_widths, exact_variances = kernel.mixture(finest / 8)
    exact = spectra(exact_widths) @ exact_variances
    # A very smooth kernel has all but no power at the highest frequencies.
    scale = exact + 1e-12 * exact[0]
    basis = spectra(widths) / scale[:, None]
    sizes = basis.max(axis=0)
    variances = optimize.nnls(basis / sizes, exact / scale, maxiter=100 * len(widths))[0] / sizes
    kept = (variances > 0) & (widths >= finest)
    return widths[kept], variances[kept]
