"""Unconditional draws of a process together with its true gradient."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from geograd.common.aliases import Array
from geograd.gp.kernels import Kernel
from geograd.gp.kernels.composed import SquaredExponentials

# A Gaussian bump and its first two derivatives are below 1e-8 this many widths from its centre.
_REACH = 7


def draw_at(kernel: Kernel, xy: Array, rng: np.random.Generator) -> Array:
    """(w, w_x, w_y) at scattered places, from their dense covariance: (3, places)."""
    places, rows = np.unique(xy, axis=0, return_inverse=True)
    covariance = kernel.joint_covariance(places)
    covariance[np.diag_indices_from(covariance)] *= 1 + 1e-9
    factor = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    return (factor @ rng.standard_normal(len(factor))).reshape(-1, 3)[rows.ravel()].T


class Waves(NamedTuple):
    """Sines and cosines along one axis that span a Gaussian covariance, and their slopes."""

    values: Array
    slopes: Array


class LatticeField:
    """Draws of (w, w_x, w_y) on a north-up lattice, with covariances right to about 1e-8.

    An isotropic covariance is a mixture of Gaussian ones, each a product of a factor in x and a
    factor in y. The narrow ones are drawn together by FFT on a slightly larger torus, with the
    power beyond the Nyquist frequency folded in: it holds much of the gradient's variance. Each
    wide one takes only a few waves. So, unlike plain circulant embedding, the cost does not grow
    with the range and no eigenvalue can be negative.
    """

    def __init__(self, kernel: Kernel, shape: tuple[int, int], spacing: tuple[float, float]):
        (rows, columns), (dx, dy) = shape, spacing
        widths, variances = kernel.mixture(min(spacing) / _REACH)
        margin = max(np.sqrt(rows * dy * columns * dx) / 4, *spacing)
        wide = _REACH * widths > margin
        white = _REACH * widths < min(spacing)
        narrow = ~wide & ~white
        x, y = dx * np.arange(columns), -dy * np.arange(rows)
        self.shape = shape
        self.waves = [
            (np.sqrt(variance), _waves(y, width), _waves(x, width))
            for width, variance in zip(widths[wide], variances[wide], strict=True)
        ]
        resolved = np.sum(variances[~white] / widths[~white] ** 2)
        self.factor = _spectral_factor(
            variances[narrow, None] * _folded(rows, -dy, margin, widths[narrow]),
            _folded(columns, dx, margin, widths[narrow]),
            white_value=variances[white].sum(),
            white_slope=max(kernel.gradient_variance - resolved, 0),
        )

    def draw(self, rng: np.random.Generator, gradient: bool = True) -> Array:
        """One draw: (3, rows, columns), or (1, rows, columns) without the gradient."""
        result = _narrow_draw(self.factor, self.shape, rng, gradient)
        if not self.waves:
            return result
        heights = [
            scale * rng.standard_normal((north.values.shape[1], east.values.shape[1]))
            for scale, north, east in self.waves
        ]
        pairs = [(height, east) for height, (*_, east) in zip(heights, self.waves, strict=True)]
        along_rows = np.vstack([height @ east.values.T for height, east in pairs])
        result[0] += self._north.values @ along_rows
        if gradient:
            slopes = np.vstack([height @ east.slopes.T for height, east in pairs])
            result[1] += self._north.values @ slopes
            result[2] += self._north.slopes @ along_rows
        return result

    @cached_property
    def _north(self) -> Waves:
        """Those of every wide component side by side, so that one product sums them all."""
        return Waves(*map(np.hstack, zip(*(north for _, north, _ in self.waves), strict=True)))


class StretchedField:
    """The same for an anisotropic kernel, whose Gaussian components have no factors in x and y.

    The narrow ones are summed at every lag of the torus, and transformed. The wide ones are
    still sums of waves, each with an amplitude of its own.
    """

    def __init__(self, kernel: Kernel, shape: tuple[int, int], spacing: tuple[float, float]):
        (rows, columns), (dx, dy), longer = shape, spacing, kernel.elongation
        widths, variances = kernel.mixture(min(spacing) / _REACH)
        margin = max(np.sqrt(rows * dy * columns * dx) / 2, *spacing)
        wide = _REACH * widths * longer > margin
        white = _REACH * widths * longer < min(spacing)
        self.shape = shape
        x, y = dx * np.arange(columns), -dy * np.arange(rows)
        self.waves = [
            _stretched_waves(kernel, width, variance, y, x)
            for width, variance in zip(widths[wide], variances[wide], strict=True)
        ]
        torus = [
            fft.next_fast_len(n + int(np.ceil(margin / h))) for n, h in ((rows, dy), (columns, dx))
        ]
        bells = list(zip(widths[~wide & ~white], variances[~wide & ~white], strict=True))
        resolved = SquaredExponentials(tuple(widths[~white]), tuple(variances[~white]))
        at_zero = kernel.point_covariance - kernel.stretch(resolved).point_covariance
        precision = kernel.unstretched(kernel.unstretched(np.eye(2)))
        lags = {(i, j): np.zeros(torus) for i in range(3) for j in range(i + 1)}
        for width, variance in bells:
            down, across = (_lags(_REACH * width * longer / step) for step in (dy, dx))
            delta = np.array(np.broadcast_arrays(dx * across, -dy * down[:, None]))
            pull = np.tensordot(precision / width**2, delta, 1)
            bell = variance * np.exp(-(pull * delta).sum(axis=0) / 2)
            for (i, j), entry in lags.items():
                factor = 1 if i == 0 else -pull[i - 1]
                if j:
                    factor = precision[i - 1, j - 1] / width**2 + factor * pull[j - 1]
                np.add.at(entry, np.ix_(down % torus[0], across % torus[1]), factor * bell)
        spectra = {}
        for i, j in list(lags):
            spectrum = fft.fft2(lags.pop((i, j)), norm="forward")
            # A gradient's covariance with the value is odd, so its transform is imaginary.
            spectra[i, j] = spectrum.imag.copy() if i and not j else spectrum.real.copy()
            spectra[i, j] += at_zero[i, j] / spectrum.size
            if i == j:
                spectra[i, j] = (
                    np.abs(spectra[i, j]) + 1e-9 * kernel.point_covariance[i, i] / spectrum.size
                )
        self.factor = _cholesky_rows(lambda i, j: spectra.pop((i, j)))

    def draw(self, rng: np.random.Generator, gradient: bool = True) -> Array:
        """One draw: (3, rows, columns), or (1, rows, columns) without the gradient."""
        result = _narrow_draw(self.factor, self.shape, rng, gradient)
        for amplitudes, north, east in self.waves:
            heights = amplitudes * rng.standard_normal((*amplitudes.shape, 2)).view(complex)[..., 0]
            pairs = [
                (north.values, east.values),
                (north.values, east.slopes),
                (north.slopes, east.values),
            ]
            for part, (down, across) in zip(result, pairs, strict=False):
                # The real part of a product is one real product of twice the width.
                part += (down @ heights).conj().view(float) @ across.view(float).T
        return result


def lattice_field(
    kernel: Kernel, shape: tuple[int, int], spacing: tuple[float, float]
) -> LatticeField | StretchedField:
    """What draws (w, w_x, w_y) on a north-up lattice, for any kernel."""
    return (LatticeField if kernel.isotropic is kernel else StretchedField)(kernel, shape, spacing)


def _narrow_draw(
    factor: list[list[Array]], shape: tuple[int, int], rng: np.random.Generator, gradient: bool
) -> Array:
    count = 3 if gradient else 1
    noise = rng.standard_normal((count, *factor[0][0].shape, 2)).view(complex)[..., 0]
    result = np.empty((count, *shape))
    for part in range(count):
        spectrum = sum(entry * noise[i] for i, entry in enumerate(factor[part]))
        field = fft.ifft2(spectrum, norm="forward", overwrite_x=True)[: shape[0], : shape[1]]
        # Differentiating multiplies a wave by i as well as by its frequency.
        result[part] = -field.imag if part else field.real
    return result


def _lags(reach: float) -> Array:
    return np.arange(-int(reach), int(reach) + 1)


def _stretched_waves(
    kernel: Kernel, width: float, variance: float, y: Array, x: Array
) -> tuple[Array, Waves, Waves]:
    """The amplitudes of complex waves on half the plane of frequencies, and their two factors."""
    metric = kernel.unstretched(np.eye(2))
    spread = np.linalg.inv(metric @ metric) * width**2
    axes, cell = [], 1.0
    for axis, positions in ((1, y), (0, x)):
        interval = 2 * np.pi / (np.ptp(positions) + _REACH * np.sqrt(spread[axis, axis]))
        highest = _REACH * np.linalg.norm(metric[axis]) / width
        axes.append(np.arange(interval / 2, highest, interval))
        cell *= interval
    down, across = np.concatenate([-axes[0][::-1], axes[0]]), axes[1]
    square = spread[1, 1] * down[:, None] ** 2 + spread[0, 0] * across**2
    square += 2 * spread[0, 1] * np.outer(down, across)
    amplitudes = np.sqrt(variance * cell * width**2 / np.pi * np.exp(-square / 2))
    north, east = np.exp(1j * np.outer(y, down)), np.exp(1j * np.outer(x, across))
    return amplitudes, Waves(north, 1j * down * north), Waves(east, 1j * across * east)


def _power(frequencies: Array, width: Array | float, interval: float) -> Array:
    return interval * width / np.sqrt(2 * np.pi) * np.exp(-0.5 * (width * frequencies) ** 2)


def _waves(positions: Array, width: float) -> Waves:
    interval = 2 * np.pi / (np.ptp(positions) + _REACH * width)
    frequencies = np.arange(interval / 2, _REACH / width, interval)
    waves = np.sqrt(2 * _power(frequencies, width, interval))
    waves = waves * np.exp(1j * positions[:, None] * frequencies)
    return Waves(waves.view(float), (1j * frequencies * waves).view(float))


def _folded(count: int, step: float, margin: float, widths: Array) -> Array:
    """Moments 0 to 2 of each width's power, over each frequency's aliases: (3, widths, torus)."""
    size = fft.next_fast_len(count + int(np.ceil(margin / abs(step))))
    folds = np.ceil(_REACH * abs(step) / (2 * np.pi * widths.min(initial=np.inf)))
    aliases = np.arange(-folds, folds + 1)[:, None, None]
    frequencies = 2 * np.pi / step * (fft.fftfreq(size) + aliases)
    power = _power(frequencies, widths[:, None], 2 * np.pi / abs(size * step))
    return np.array([np.sum(power * frequencies**order, axis=0) for order in range(3)])


def _spectral_factor(
    north: Array, east: Array, white_value: float, white_slope: float
) -> list[list[Array]]:
    """Rows of the Cholesky factor of the 3 x 3 spectral matrix, at all frequencies at once."""
    size = north.shape[-1] * east.shape[-1]
    orders = [(0, 0), (0, 1), (1, 0)]

    def spectrum(i: int, j: int) -> Array:
        entry = north[orders[i][0] + orders[j][0]].T @ east[orders[i][1] + orders[j][1]]
        if i != j:
            return entry
        return entry * (1 + 1e-12) + (white_slope if i else white_value) / size + 1e-290

    return _cholesky_rows(spectrum)


def _cholesky_rows(spectrum: Callable[[int, int], Array]) -> list[list[Array]]:
    factor: list[list[Array]] = [[], [], []]
    for i in range(3):
        for j in range(i + 1):
            entry = spectrum(i, j) - sum(factor[i][k] * factor[j][k] for k in range(j))
            factor[i].append(np.sqrt(np.abs(entry)) if i == j else entry / factor[j][j])
    return factor
