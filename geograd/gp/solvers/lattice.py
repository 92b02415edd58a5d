"""The process on a regular lattice, where its precision matrix is banded.

Each node is conditioned on the earlier nodes within `RADIUS` of it, which is the approximation of
Vecchia (1988). The pattern repeats, so the precision is worked out on a small template and tiled.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import linalg

from geograd.common.aliases import Array
from geograd.gp.kernels import Kernel
from geograd.gp.solvers.base import JITTER

RADIUS = 3
"""The band's cost grows as its square, and 3 loses under 0.005 nats a node to the exact law."""
SMALLEST = 4 * RADIUS + 1
"""The fewest nodes along a side: the template's size."""
_SLIDES = 7
"""Rows between copies of the window of `covariance_rows`. More would leave the cache."""

_EARLIER = np.array(
    [(i, j) for i in range(-RADIUS, 1) for j in range(-RADIUS, RADIUS + 1) if (i, j) < (0, 0)]
)
LATER = np.array(
    [
        (i, j)
        for i in range(RADIUS + 1)
        for j in range(-2 * RADIUS, 2 * RADIUS + 1)
        if (i, j) >= (0, 0)
    ]
)


@dataclass(frozen=True)
class Lattice:
    """Nodes at ``origin + spacing * (row, column)``.

    Rows run along x, or along y if `swapped`: whichever side is longer, as that keeps the band
    narrow. `origin` and `spacing` are in that order too.
    """

    origin: tuple[float, float]
    spacing: tuple[float, float]
    shape: tuple[int, int]
    swapped: bool

    @classmethod
    def around(cls, sites: Array, spacing: Array) -> "Lattice":
        """The lattice with a node at the sites' lowest corner, and a margin of one node."""
        counts = np.ceil(np.ptp(sites, axis=0) / spacing - 1e-6).astype(int) + 3
        shape = np.maximum(counts, SMALLEST)
        origin = sites.min(axis=0) - spacing * (1 + (shape - counts) // 2)
        a, b = (1, 0) if shape[1] > shape[0] else (0, 1)
        return cls(
            (origin[a], origin[b]), (spacing[a], spacing[b]), (int(shape[a]), int(shape[b])), a == 1
        )

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def nodes(self) -> Array:
        return self.reordered(self.origin + np.indices(self.shape).reshape(2, -1).T * self.spacing)

    def reordered(self, pairs: Array) -> Array:
        """Pairs in (x, y) order as (row, column) order, or the reverse."""
        return np.ascontiguousarray(pairs[:, ::-1]) if self.swapped else pairs

    def oriented(self, kernel: Kernel) -> Kernel:
        """The kernel for places in (row, column) order."""
        return kernel.transposed if self.swapped else kernel

    def index(self, xy: Array) -> Array:
        return (self.reordered(xy) - self.origin) / self.spacing


def band_offsets(columns: int) -> Array:
    """The diagonals of the precision that are not empty."""
    return LATER[:, 0] * columns + LATER[:, 1]


def precision_band(
    kernel: Kernel, spacing: tuple[float, float], shape: tuple[int, int], copies: int = 1
) -> tuple[Array, float]:
    """The precision of independent copies of a lattice, as a band, and its log determinant.

    The kernel takes places in the order of `spacing`: see `Lattice.oriented`.
    """
    template, log_variance = _template(kernel, spacing)
    rows, columns = _folded(shape[0]), _folded(shape[1])
    offsets = band_offsets(shape[1])
    patterns = np.zeros((SMALLEST, shape[1], offsets.max() + 1))
    patterns[:, :, offsets] = template[:, columns]
    band = patterns[np.tile(rows, copies)].reshape(-1, patterns.shape[-1])
    return band, -copies * float(log_variance[np.ix_(rows, columns)].sum())


def _folded(count: int) -> Array:
    """For each node along a side, the node of the template that is placed like it."""
    position, half = np.arange(count), SMALLEST // 2
    return np.where(position >= count - half, position - count + SMALLEST, position.clip(max=half))


@lru_cache(maxsize=8)
def _template(kernel: Kernel, spacing: tuple[float, float]) -> tuple[Array, Array]:
    present, pattern, parents, partners = _template_layout()
    places = _EARLIER * np.array(spacing)
    among = kernel.between(places, places) * (present[:, :, None] & present[:, None, :])
    among += np.eye(len(places)) * kernel.sigma2 * np.where(present, JITTER, 1)[:, None]
    towards = kernel.between(np.zeros((1, 2)), places) * present
    weights = np.linalg.solve(among, towards[..., None])[..., 0]
    variance = (kernel.sigma2 * (1 + JITTER) - (weights * towards).sum(axis=1))[pattern]
    if variance.min() <= 0:
        raise np.linalg.LinAlgError("the lattice is too fine for this range")
    nodes = np.arange(SMALLEST**2)
    # The last column collects what falls off the template, and stays zero.
    root = np.eye(len(nodes), len(nodes) + 1)
    root[nodes[:, None], parents] = -weights[pattern]
    root /= np.sqrt(variance)[:, None]
    precision = (root.T @ root)[nodes[:, None], partners]
    return precision.reshape(SMALLEST, SMALLEST, -1), np.log(variance).reshape(SMALLEST, SMALLEST)


@lru_cache(maxsize=1)
def _template_layout() -> tuple[Array, Array, Array, Array]:
    def neighbours(offsets: Array) -> Array:
        index = np.indices((SMALLEST, SMALLEST)).reshape(2, -1).T[:, None] + offsets
        inside = ((index >= 0) & (index < SMALLEST)).all(axis=-1)
        return np.where(inside, index[..., 0] * SMALLEST + index[..., 1], -1)

    parents = neighbours(_EARLIER)
    present, pattern = np.unique(parents >= 0, axis=0, return_inverse=True)
    return present, pattern.ravel(), parents, neighbours(LATER)


def covariance_rows(factor: Array, columns: int, depth: int = 0) -> Iterator[tuple[int, Array]]:
    """Takahashi's recursion: the part of the inverse that lies near the diagonal.

    Going from the last lattice row to the first, yields each row's number and the covariance of
    its nodes and of those after it, to at least `depth` rows in all.
    """
    width = factor.shape[1] - 1
    kept = max(width, (depth - 1) * columns)
    side, slab = kept + columns, np.zeros((columns, columns + width))
    # The window slides up the diagonal of a larger matrix, so that it is seldom copied.
    corner = travel = _SLIDES * columns
    track = np.zeros((side + travel, side + travel))
    sheared = as_strided(slab, (columns, width + 1), (slab.strides[0] + 8, 8))
    for row in range(len(factor) // columns - 1, -1, -1):
        sheared[:] = factor[row * columns : (row + 1) * columns]
        inverse = linalg.lapack.dtrtri(slab[:, :columns])[0]
        gain = -inverse @ slab[:, columns:]
        if not corner:
            track[-side:-columns, -side:-columns] = track[:kept, :kept]
            corner = travel
        corner -= columns
        window = track[corner : corner + side, corner : corner + side]
        window[:columns, columns:] = across = gain @ window[columns : columns + width, columns:]
        window[columns:, :columns] = across.T
        within = inverse @ inverse.T + across[:, :width] @ gain.T
        # Rounding errors that are not symmetric would grow from row to row.
        window[:columns, :columns] = (within + within.T) / 2
        yield row, window
