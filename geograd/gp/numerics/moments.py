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


def roots(table: Array) -> Array:
    """R (..., 3, 3) with ``R R'`` the covariance: its Cholesky factor in the order w_x, w_y, w.

    So each part of the gradient follows mostly one normal variate, which is well stratified. Where
    rounding or interpolation made a covariance slightly indefinite, entries are clipped.
    """
    ww, wx, wy, xx, xy, yy = np.moveaxis(table[..., -6:].astype(float), -1, 0)
    root = np.zeros((*ww.shape, 3, 3))

    def entry(covariance: Array, sd: Array, variance_left: Array) -> Array:
        limit = np.sqrt(np.maximum(variance_left, 0))
        return np.clip(covariance / np.maximum(sd, 1e-150), -limit, limit)

    root[..., 1, 0] = a = np.sqrt(np.maximum(xx, 0))
    root[..., 2, 0] = b = entry(xy, a, yy)
    root[..., 2, 1] = c = np.sqrt(np.maximum(yy - b * b, 0))
    root[..., 0, 0] = d = entry(wx, a, ww)
    root[..., 0, 1] = e = entry(wy - b * d, c, ww - d * d)
    root[..., 0, 2] = np.sqrt(np.maximum(ww - d * d - e * e, 0))
    return root
