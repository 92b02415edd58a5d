"""Do counts vary from site to site by more than their family and a smooth field allow?

Residuals cannot tell, because a field of very short range takes the excess up, and the gradients
are then mostly noise. So two models of the pseudo-data are set side by side: a field that the sites
can resolve, and the same with independent noise added.
"""

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geograd.common.aliases import Array
from geograd.gp.kernels.matern import Matern
from geograd.gp.numerics.partition import partition
from geograd.inference.left_out import TILE, LeftOut, spread_of
from geograd.inference.random_effects import covariance_of

_RESOLVED = 1.0
"""The most that a decay may be, times the distance between neighbouring sites. Their correlation
is then 0.74, and with less the sites say little of the gradient between them."""
_MOST_TILES = 6
"""Up to about a thousand sites, so that the test's cost does not grow with the data."""
_LEAST_GAIN = 4.0
"""In log likelihood. For a variance on its boundary, 3.3 is passed one time in 200. The rest allows
for pseudo-data not being normal."""
_LEAST_EXCESS = 0.25
"""Added variance of under a quarter of the family's own changes little."""


def excess_variance(left_out: LeftOut, trend: Array) -> float | None:
    """The independent variance that the counts show, over their family's, if it is clear.

    `trend` is Z less its field at each of the problem's sites.
    """
    sites, xy = left_out.sites, left_out.problem.data.sites
    places = np.unique(xy, axis=0)
    spacing = np.median(KDTree(places).query(places[:: 1 + len(places) // 2000], [2])[0])
    groups = spread_of(partition(xy[left_out.rows], TILE).groups, _MOST_TILES)
    members = np.array([group[: min(map(len, groups))] for group in groups])
    rows, precision = left_out.rows[members], sites.precision[members]
    distance = np.array([cdist(tile, tile) for tile in xy[rows]])
    shared = np.zeros(distance.shape)
    for each, tile in zip(shared, rows, strict=True):
        each += covariance_of(left_out.problem.data.only(tile).random, left_out.theta.values)
    tiles = _Tiles(sites.natural[members] / precision - trend[rows], 1 / precision, shared)

    def misfit(logs: Array) -> float:
        variance, decay, *nugget = np.exp(logs)
        return tiles.misfit(Matern(variance, decay, 1.5)(distance), sum(nugget))

    kernel, sharpest = left_out.theta.kernel, np.log(_RESOLVED / spacing)
    bounds = [(-9.0, 5.0), (sharpest - 6, sharpest), (-9.0, 4.0)]
    half = float(np.clip(np.log(kernel.sigma2 / 2), -5, 3))
    options = {"ftol": 1e-4, "eps": 1e-4, "maxfun": 80}

    def best(start: list[float]) -> optimize.OptimizeResult:
        limits = bounds[: len(start)]
        return optimize.minimize(misfit, start, method="L-BFGS-B", bounds=limits, options=options)

    noisy = best([half, sharpest - 1.5, half - 0.7])
    excess = float(np.exp(noisy.x[2]) * precision.mean())
    if excess < _LEAST_EXCESS:
        return None
    decay = np.log(left_out.theta.values["phi"])
    smooth = best([half + 0.7, float(np.clip(decay, *bounds[1]))]).fun
    if decay < sharpest:  # The fit's own kernel may have more ranges, or a grain.
        fitted = np.array([kernel.between(tile, tile) for tile in xy[rows]])
        smooth = min(smooth, tiles.misfit(fitted, 0.0))
    return excess if smooth - noisy.fun > _LEAST_GAIN else None


class _Tiles:
    """Independent tiles of normal values (tile, site), each with a level of its own.

    `shared` (tile, site, site) is the covariance that random effects give them.
    """

    def __init__(self, values: Array, noise: Array, shared: Array) -> None:
        (count, size), self._shared = values.shape, shared
        # With the values as a last row, the Cholesky factor holds them whitened.
        self._bordered, self._noise = np.zeros((count, size + 1, size + 1)), noise
        self._bordered[:, -1, :-1], self._bordered[:, -1, -1] = values, 1e30

    def misfit(self, covariance: Array, nugget: float) -> float:
        """Minus the log likelihood. The levels have a variance of 1, which is wide for Z."""
        each = np.arange(self._noise.shape[1])
        self._bordered[:, :-1, :-1] = covariance + self._shared + 1
        self._bordered[:, each, each] += self._noise + nugget + 1e-8
        factor = np.linalg.cholesky(self._bordered)
        return float(np.log(factor[:, each, each]).sum() + (factor[:, -1, :-1] ** 2).sum() / 2)
