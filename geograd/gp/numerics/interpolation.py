"""Local polynomial interpolation from the nodes of a lattice."""

import numpy as np
from scipy import sparse

from geograd.common.aliases import Array


def lagrange(position: Array, size: int, order: int) -> tuple[Array, Array]:
    """Lagrange interpolation at n positions on the nodes 0, ..., size - 1.

    Returns the `order` nodes round each position t, and their weights, both (n, order). Node j has
    the weight ``product over k != j of (t - k) / (j - k)``.
    """
    first = np.clip(np.floor(position + 1 - order / 2 + 1e-7).astype(np.intp), 0, size - order)
    offset = position - first
    nearest = np.rint(offset)
    offset = np.where(np.abs(offset - nearest) < 1e-7, nearest, offset)
    weights = np.ones((len(position), order))
    for node in range(order):
        for other in range(order):
            if other != node:
                weights[:, node] *= (offset - other) / (node - other)
    return first[:, None] + np.arange(order), weights


def interpolator(index: Array, shape: tuple[int, int], order: int) -> sparse.csr_array:
    """The matrix A (n, nodes) that takes values at the nodes, row by row, to n positions.

    `index` (n, 2) has fractional (row, column) positions. The weights are the tensor product of
    `lagrange` along each axis, so a row of A has at most ``order^2`` entries.
    """
    rows, down = lagrange(index[:, 0], shape[0], order)
    columns, across = lagrange(index[:, 1], shape[1], order)
    nodes = rows[:, :, None] * shape[1] + columns[:, None, :]
    weights = down[:, :, None] * across[:, None, :]
    starts = np.arange(len(index) + 1) * order**2
    matrix = sparse.csr_array(
        (weights.ravel(), nodes.ravel(), starts), shape=(len(index), shape[0] * shape[1])
    )
    matrix.eliminate_zeros()
    return matrix
