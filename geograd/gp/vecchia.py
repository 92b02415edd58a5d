"""The Gaussian likelihood of many sites, as blocks that each depend on a few earlier sites.

Sites are ordered from a sparse scatter to the full set, so that long lags count as well as short
ones. With one level of sites there is one block, and the likelihood is exact.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from geograd._parallel import imap
from geograd._types import Array
from geograd.gp import lapack
from geograd.gp.dense import DENSE_SITES
from geograd.gp.matern import Matern
from geograd.gp.partition import partition, split_by
from geograd.gp.solver import JITTER

_BLOCK, _NEAR, _FAR = 64, 56, 24
_BATCH = 8


class Vecchia:
    """Whitens `columns` at `sites`. `levels` lists the sites from the sparsest scatter on."""

    def __init__(self, sites: Array, columns: Array, levels: Sequence[Array] | None = None) -> None:
        blocks = _blocks(sites, _scatter(len(sites)) if levels is None else levels)
        self._batches = []
        shapes = np.array([len(given) * len(sites) + len(own) for given, own in blocks])
        for alike in split_by(shapes):
            given, own = blocks[alike[0]]
            size = len(given) + len(own)
            low, high = np.triu_indices(size, 1)
            triangle = high * (size + columns.shape[1]) + low
            for start in range(0, len(alike), _BATCH):
                members = [np.concatenate(blocks[i]) for i in alike[start : start + _BATCH]]
                distance = np.array([pdist(sites[member]) for member in members])
                values = columns[np.array(members)].transpose(0, 2, 1)
                self._batches.append((len(given), triangle, distance, values))
        sizes = np.array([len(given) + len(own) for given, own in blocks], float)
        self.cost = float(3e-4 + (6e-9 * sizes**2 + 1.2e-11 * sizes**3).sum())

    def whiten(self, kernel: Matern, noise: float) -> tuple[float, Array]:
        """``log |C|`` and the matrix ``columns' C^-1 columns``."""
        variance = kernel.sigma2 * (1 + JITTER) + noise
        run = imap if len(self._batches) > 64 else map
        parts = list(run(lambda batch: _whiten(kernel, variance, *batch), self._batches))
        return sum(part[0] for part in parts), np.sum([part[1] for part in parts], axis=0)


def _whiten(
    kernel: Matern, variance: float, given: int, triangle: Array, distance: Array, values: Array
) -> tuple[float, Array]:
    count, width, size = values.shape
    # The columns border the covariance, so that factorising it also solves for them.
    matrices = np.zeros((count, size + width, size + width))
    flat = matrices.reshape(count, -1)
    diagonal = flat[:, :: size + width + 1]
    diagonal[:, :size], diagonal[:, size:] = variance, 1e200
    matrices[:, size:, :size] = values
    for matrix, row, covariance in zip(matrices, flat, kernel(distance), strict=True):
        row[triangle] = covariance
        lapack.cholesky(matrix)
    white = matrices[:, size:, given:size]
    return 2 * np.log(diagonal[:, given:size]).sum(), np.einsum("bik,bjk->ij", white, white)


def _scatter(count: int) -> list[Array]:
    if count <= DENSE_SITES:
        return [np.arange(count)]
    sizes = [count // 4**level for level in range(12, 0, -1) if count // 4**level >= 128]
    return np.split(np.random.default_rng(0).permutation(count), sizes)


def _blocks(sites: Array, levels: Sequence[Array]) -> list[tuple[Array, Array]]:
    """For each block, the sites that it is conditioned on and its own."""
    blocks = [(levels[0][:0], levels[0])]
    rank = np.zeros(len(sites), np.intp)
    keys = np.round((sites - sites.min(axis=0)) / (np.ptp(sites, axis=0).max() or 1), 7)
    for depth in range(1, len(levels)):
        groups = [levels[depth][own] for own in partition(sites[levels[depth]], _BLOCK).groups]
        for position, own in enumerate(groups):
            rank[own] = len(blocks) + position
        centres = np.array([keys[own].mean(axis=0) for own in groups])
        near = _nearest(keys, np.concatenate(levels[: depth + 1]), centres, 5 * _BLOCK)
        far = _nearest(keys, np.concatenate(levels[: max(depth - 1, 1)]), centres, _NEAR + _FAR)
        for own, close, distant in zip(groups, near, far, strict=True):
            close = close[rank[close] < rank[own[0]]][:_NEAR]
            given = np.concatenate([close, distant[~np.isin(distant, close)]])
            blocks.append((given[: _NEAR + _FAR], own))
    return blocks


def _nearest(xy: Array, among: Array, centres: Array, count: int) -> Array:
    # The odd offset breaks the ties of a regular grid in the same way every time.
    tree, ranks = KDTree(xy[among]), np.arange(min(count, len(among))) + 1
    return among[tree.query(centres + np.array([np.pi, np.e]) * 1e-6, ranks)[1]]
