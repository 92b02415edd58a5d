"""Universal kriging of a value and its gradient, with a linear drift."""

from functools import lru_cache

import numpy as np

from geograd.common.aliases import Array
from geograd.gp.fields.kriging import Kriged
from geograd.gp.kernels import Kernel
from geograd.gp.numerics import moments
from geograd.gp.solvers.base import Observations


class UniversalKriging:
    """Kriging about an unknown plane, or an unknown level where the sites fix no plane.

    The drift is as in PyKrige's `UniversalKriging`. Let the data y (n, r) have the covariance C and
    the drift F (n, 3). Let (w, w_x, w_y) at a target have the drift f (3, 3), the simple kriging
    weights H (3, n) and the simple kriging covariance E. Then::

        beta       = (F' C^-1 F)^-1 F' C^-1 y
        mean       = H y + (f - H F) beta
        covariance = E + (f - H F) (F' C^-1 F)^-1 (f - H F)'

    The generalised least squares is done by a QR factorisation of the whitened drift.
    """

    def __init__(self, kernel: Kernel, data: Observations) -> None:
        self._centre = data.sites.mean(axis=0)
        offsets = data.sites - self._centre
        spreads = np.linalg.eigvalsh(offsets.T @ offsets)
        self._terms = 3 if spreads[0] > 1e-6 * spreads[1] else 1
        drift = np.column_stack([np.ones(len(offsets)), offsets])[:, : self._terms]
        self._kriged = Kriged(kernel, data._replace(values=np.hstack([drift, data.values])))
        basis, triangle = np.linalg.qr(self._kriged.white[:, : self._terms])
        self._root = np.linalg.inv(triangle)
        self._coefficients = basis.T @ self._kriged.white[:, self._terms :]

    def moments(self, targets: Array) -> Array:
        """The table at targets (m, 2): (m, 3 r + 6)."""
        table = self._kriged.moments(targets)
        mean, terms = moments.means(table), self._terms
        drift = np.tile(np.eye(3), (len(targets), 1, 1))
        drift[:, 0, 1:] = targets - self._centre
        missed = (drift[..., :terms] - mean[..., :terms]) @ self._root
        covariance = moments.covariances(table) + missed @ missed.transpose(0, 2, 1)
        return moments.pack(mean[..., terms:] + missed @ self._coefficients, covariance)


@lru_cache(maxsize=32)
def cached_weights(kernel: Kernel, noise: float, sites: bytes, targets: bytes) -> Array:
    """The table whose means are the weights of the sites. Places come as bytes, to be hashed."""
    xy, wanted = (np.frombuffer(places).reshape(-1, 2) for places in (sites, targets))
    data = Observations(xy, np.full(len(xy), noise), np.eye(len(xy)))
    return UniversalKriging(kernel, data).moments(wanted)
