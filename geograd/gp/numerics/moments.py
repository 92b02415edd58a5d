"""The layout in which the moments of (w, w_x, w_y) travel.

A table has one row for each place and component: 3 x r means, one set for each of r columns of
data, then the six distinct covariances. Rows can be blended and interpolated as they are.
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
    return table[..., :-6].reshape(*table.shape[:-1], 3, table.shape[-1] // 3 - 2)


def covariances(table: Array) -> Array:
    return table[..., -6:][..., _SQUARE]


def variances(table: Array) -> Array:
    return np.maximum(table[..., [-6, -3, -1]], 0)


def roots(table: Array) -> Array:
    """Square roots of the covariances: Cholesky factors, with the gradient taken first.

    So each part of the gradient follows mostly one normal variate, which is well stratified.
    Covariances that rounding or interpolation made slightly indefinite are mended.
    """
    ww, wx, wy, xx, xy, yy = np.moveaxis(table[..., -6:].astype(float), -1, 0)
    root = np.zeros((*ww.shape, 3, 3))

    def share(covariance: Array, sd: Array, left: Array) -> Array:
        limit = np.sqrt(np.maximum(left, 0))
        return np.clip(covariance / np.maximum(sd, 1e-150), -limit, limit)

    root[..., 1, 0] = a = np.sqrt(np.maximum(xx, 0))
    root[..., 2, 0] = b = share(xy, a, yy)
    root[..., 2, 1] = c = np.sqrt(np.maximum(yy - b * b, 0))
    root[..., 0, 0] = d = share(wx, a, ww)
    root[..., 0, 1] = e = share(wy - b * d, c, ww - d * d)
    root[..., 0, 2] = np.sqrt(np.maximum(ww - d * d - e * e, 0))
    return root
