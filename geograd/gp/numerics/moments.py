"""The array layout of the means and covariances of (w, w_x, w_y).

A *table* is an array (..., 3 r + 6), with a row for each place and each value of the kernel's
parameters. A row has the 3 x r means, one set for each of r columns of data, and then the six
distinct covariances in the order ww, wx, wy, xx, xy, yy. Rows can be blended and interpolated as
they are.
"""

import numpy as np

from geograd.common.aliases import Array

_FIRST, _SECOND = np.triu_indices(3)
_SQUARE = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def pack(mean: Array, covariance: Array) -> Array:
    """Means (..., 3, r) and covariances (..., 3, 3) as rows."""
    flat = mean.reshape(*mean.shape[:-2], 3 * mean.shape[-1])
    distinct = np.broadcast_to(covariance[..., _FIRST, _SECOND], (*flat.shape[:-1], 6))
    return np.concatenate([flat, distinct], axis=-1)


def means(table: Array) -> Array:
    """The means: (..., 3, r)."""
    return table[..., :-6].reshape(*table.shape[:-1], 3, table.shape[-1] // 3 - 2)


def covariances(table: Array) -> Array:
    """The covariance matrices: (..., 3, 3)."""
    return table[..., -6:][..., _SQUARE]


def variances(table: Array) -> Array:
    """The variances (..., 3), with any that rounding made negative at 0."""
    return np.maximum(table[..., [-6, -3, -1]], 0)


def roots(covariance: Array) -> Array:
    """Roots L of covariances C = L L', both (..., parts, parts), with the value as part 0.

    This is the Cholesky-Banachiewicz algorithm with the two slopes as the first pivots, so that
    each slope follows mostly one normal variate, which is well stratified. An entry is clipped to
    the variance that its row has left, which mends a C that rounding or interpolation made
    slightly indefinite.
    """
    entries = np.moveaxis(covariance.astype(float, copy=False), (-2, -1), (0, 1))
    order, root = [1, 2, 0, *range(3, len(entries))], np.zeros(entries.shape)
    for rank, row in enumerate(order):
        left = np.maximum(entries[row, row], 0)
        for column, pivot in enumerate(order[:rank]):
            rest = entries[row, pivot] - sum(root[row, k] * root[pivot, k] for k in range(column))
            limit = np.sqrt(left)
            root[row, column] = (rest / np.maximum(root[pivot, column], 1e-150)).clip(-limit, limit)
            left = np.maximum(left - root[row, column] ** 2, 0)
        root[row, rank] = np.sqrt(left)
    return np.moveaxis(root, (0, 1), (-2, -1))
