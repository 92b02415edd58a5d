"""Second-order summaries of a point pattern, corrected for its window and its trend.

Each compares the pairs seen at a separation with those that a Poisson pattern of the same trend
would have there. The second number is the trend's autocorrelation, with the trend taken as zero
outside the window, so one ratio makes both corrections.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage, optimize
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.gp.kernels import Kernel

Spacing = tuple[float, float]

_ALL_PAIRS = 500
"""Among so few points, measuring every pair is quicker than finding the near ones."""


def longest_distance(area: Array, spacing: Spacing) -> float:
    """A quarter of the side of a square as large as the window; edge effects rule beyond it."""
    return max(float(np.sqrt(area.sum())) / 4, 2 * max(spacing))


def pair_counts(xy: Array, distances: Array) -> Array:
    """The number of unordered pairs of points (n, 2) within each of the increasing distances."""
    if len(xy) <= _ALL_PAIRS:
        squares = pdist(xy, "sqeuclidean")
        squares = squares.compress(squares <= distances[-1] ** 2)
    else:
        pairs = KDTree(xy, balanced_tree=False).query_pairs(distances[-1], output_type="ndarray")
        east, north = (along.take(pairs[:, 0]) - along.take(pairs[:, 1]) for along in xy.T.copy())
        squares = east * east + north * north
    # Single precision sorts several times faster.
    ordered = np.sort(squares.astype(np.float32))
    return np.searchsorted(ordered, np.square(distances).astype(np.float32), side="right")


def pair_density(expected: Array, spacing: Spacing, distances: Array) -> Array:
    """The density, per unit area, of the separation of two independent points from a trend.

    `expected` is proportional to the chance of each cell. The density is averaged over direction.
    """
    lags = _autocorrelation(expected / expected.sum())
    angles = np.linspace(0, np.pi, 64, endpoint=False)
    rows = np.outer(distances, np.sin(angles)) / spacing[1] + expected.shape[0]
    columns = np.outer(distances, np.cos(angles)) / spacing[0] + expected.shape[1]
    # For a trend that is constant in each cell, bilinear interpolation is exact.
    density = ndimage.map_coordinates(lags, [rows, columns], order=1)
    return density.mean(axis=1) / (spacing[0] * spacing[1])


def pair_correlation(
    counts: Array, expected: Array, spacing: Spacing, reach: float
) -> tuple[Array, Array, Array]:
    """The inhomogeneous pair correlation of cell counts, in rings one cell wide out to `reach`::

        g = ordered pairs of points at the ring's lags / (n (n - 1) sum of p(s) p(s + lag))

    Here p is `expected` over its sum, and both it and `counts` are (rows, columns). Returns each
    ring's root mean square distance between points, its area, and g.
    """
    (rows, columns), (dx, dy) = counts.shape, spacing
    observed = _autocorrelation(counts)
    observed[rows, columns] -= counts.sum()
    at_random = _autocorrelation(expected / expected.sum())
    lags = np.hypot(dy * np.arange(-rows, rows + 1)[:, None], dx * np.arange(-columns, columns + 1))
    used = (lags <= reach) & (at_random > 1e-12 * at_random.max())
    _, ring = np.unique(np.rint(lags[used] / max(spacing)), return_inverse=True)
    squares, cells, pairs, poisson = (
        np.bincount(ring, weights)
        for weights in (lags[used] ** 2, None, observed[used], at_random[used])
    )
    # Points are scattered within their cells, which lengthens the mean squared distance.
    distances = np.sqrt(squares / cells + (dx**2 + dy**2) / 6)
    total = float(counts.sum())
    return distances, cells * dx * dy, np.rint(pairs) / (total * (total - 1) * poisson)


def min_contrast(
    counts: Array, expected: Array, area: Array, spacing: Spacing, kernel: Kernel
) -> tuple[float, float]:
    """The (sigma2, phi) whose log-Gaussian Cox process best matches Ripley's inhomogeneous K.

    Such a process has the pair correlation ``g(r) = exp(kernel(r))``, and Ripley's K(r) is the
    integral of g over a disc. Least squares minimises the sum over rings of the squared difference
    between the fourth roots of the modelled and the observed K, from the best start on a grid.

    All arrays are (rows, columns): the points in each cell, the number that the trend expects
    there, and the area inside the window. `kernel` gives the kind of covariance, and any further
    parameters.
    """
    if counts.sum() < 2:
        raise GeogradError(
            "Minimum contrast needs at least two points. Give phi_y a prior instead."
        )
    reach = longest_distance(area, spacing)
    distances, rings, correlation = pair_correlation(counts, expected, spacing, reach)
    observed = (np.cumsum(rings * correlation) / rings.sum()) ** 0.25

    def contrast(logs: Array) -> Array:
        sigma2, phi = np.exp(logs)
        modelled = np.exp(replace(kernel, sigma2=sigma2, phi=phi)(distances))
        return (np.cumsum(rings * modelled) / rings.sum()) ** 0.25 - observed

    factor = kernel.distance_at(0.05) * kernel.phi
    low, high = np.log([[1e-3, factor / (8 * reach)], [30, factor / min(spacing)]])
    starts = np.stack(np.meshgrid(*np.linspace(low, high, 14)[1:-1].T), axis=-1).reshape(-1, 2)
    start = min(starts, key=lambda logs: np.sum(contrast(logs) ** 2))
    sigma2, phi = np.exp(optimize.least_squares(contrast, start, bounds=(low, high)).x)
    return float(sigma2), float(phi)


def _autocorrelation(image: Array) -> Array:
    """Sums of products at every lag, with lag 0 at index ``image.shape``."""
    shape = [fft.next_fast_len(2 * side + 1, real=True) for side in image.shape]
    lags = fft.irfft2(np.abs(fft.rfft2(image.astype(float), shape)) ** 2, shape)
    return lags[np.ix_(*(np.arange(-side, side + 1) for side in image.shape))]
