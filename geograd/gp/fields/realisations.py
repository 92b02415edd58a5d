"""Unconditional simulation of a process together with its true gradient.

On a lattice, the kernel is written as its `mixture` of squared exponentials, and each component is
drawn in the way that suits its width:

- *wide*, reaching past a margin round the lattice: as a short Fourier series.
- *narrow*: all together by circulant embedding, on a torus larger by that margin.
- *white*, dying out within a cell: as independent noise, added to the narrow ones' spectrum.

So, unlike plain circulant embedding, the cost does not grow with the range, and no eigenvalue can
be negative. The covariances are right to about 1e-8.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from geograd.common.aliases import Array
from geograd.gp.kernels import Kernel
from geograd.gp.kernels.composed import SquaredExponentials

_SUPPORT = 7
"""Past this many widths, a squared exponential and two of its derivatives are below 1e-8."""


def draw_at(kernel: Kernel, xy: Array, rng: np.random.Generator) -> Array:
    """(w, w_x, w_y) at places (n, 2), by the Cholesky factor of their joint covariance: (3, n)."""
    places, rows = np.unique(xy, axis=0, return_inverse=True)
    covariance = kernel.joint_covariance(places)
    covariance[np.diag_indices_from(covariance)] *= 1 + 1e-9
    factor = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    return (factor @ rng.standard_normal(len(factor))).reshape(-1, 3)[rows.ravel()].T


class FourierBasis(NamedTuple):
    """Sinusoids along one axis and their derivatives, each (positions, frequencies)."""

    values: Array
    slopes: Array


class LatticeField:
    """Draws of (w, w_x, w_y) on a north-up lattice, for an isotropic kernel.

    Each squared exponential is then a product of a factor in x and a factor in y, and so is its
    spectrum. Power beyond the Nyquist frequency is folded in: it holds much of the gradient's
    variance. A wide component is ``sd N Z E'``, where Z is standard normal, and N and E are the
    bases along the north and east axes. `wide` has (sd, N, E) for each, and `factor` is the
    Cholesky factor of the other components' spectral matrix.
    """

    def __init__(self, kernel: Kernel, shape: tuple[int, int], spacing: tuple[float, float]):
        (rows, columns), (dx, dy) = shape, spacing
        widths, variances = kernel.mixture(min(spacing) / _SUPPORT)
        margin = max(np.sqrt(rows * dy * columns * dx) / 4, *spacing)
        wide = _SUPPORT * widths > margin
        white = _SUPPORT * widths < min(spacing)
        narrow = ~wide & ~white
        x, y = dx * np.arange(columns), -dy * np.arange(rows)
        self.shape = shape
        self.wide = [
            (np.sqrt(variance), _fourier_basis(y, width), _fourier_basis(x, width))
            for width, variance in zip(widths[wide], variances[wide], strict=True)
        ]
        resolved = np.sum(variances[~white] / widths[~white] ** 2)
        self.factor = _spectral_factor(
            variances[narrow, None] * _aliased_power(rows, -dy, margin, widths[narrow]),
            _aliased_power(columns, dx, margin, widths[narrow]),
            white_value=variances[white].sum(),
            white_slope=max(kernel.gradient_variance - resolved, 0),
        )

    def draw(self, rng: np.random.Generator, gradient: bool = True) -> Array:
        """One draw: (3, rows, columns), or (1, rows, columns) without the gradient."""
        result = _narrow_draw(self.factor, self.shape, rng, gradient)
        if not self.wide:
            return result
        coefficients = [
            scale * rng.standard_normal((north.values.shape[1], east.values.shape[1]))
            for scale, north, east in self.wide
        ]
        pairs = list(zip(coefficients, (east for *_, east in self.wide), strict=True))
        along_rows = np.vstack([block @ east.values.T for block, east in pairs])
        result[0] += self._north.values @ along_rows
        if gradient:
            slopes = np.vstack([block @ east.slopes.T for block, east in pairs])
            result[1] += self._north.values @ slopes
            result[2] += self._north.slopes @ along_rows
        return result

    @cached_property
    def _north(self) -> FourierBasis:
        """Those of every wide component side by side, so that one product sums them all."""
        return FourierBasis(
            *map(np.hstack, zip(*(north for _, north, _ in self.wide), strict=True))
        )


class StretchedField:
    """The same for an anisotropic kernel, whose components have no factors in x and y.

    The narrow ones are summed at every lag of the torus, and transformed. A wide one is the real
    part of ``N (A * Z) E'``, with an amplitude in A for each pair of frequencies.
    """

    def __init__(self, kernel: Kernel, shape: tuple[int, int], spacing: tuple[float, float]):
        (rows, columns), (dx, dy), longer = shape, spacing, kernel.elongation
        widths, variances = kernel.mixture(min(spacing) / _SUPPORT)
        margin = max(np.sqrt(rows * dy * columns * dx) / 2, *spacing)
        wide = _SUPPORT * widths * longer > margin
        white = _SUPPORT * widths * longer < min(spacing)
        self.shape = shape
        x, y = dx * np.arange(columns), -dy * np.arange(rows)
        self.wide = [
            _stretched_basis(kernel, width, variance, y, x)
            for width, variance in zip(widths[wide], variances[wide], strict=True)
        ]
        torus = _torus_side(rows, dy, margin), _torus_side(columns, dx, margin)
        narrow = list(zip(widths[~wide & ~white], variances[~wide & ~white], strict=True))
        resolved = SquaredExponentials(tuple(widths[~white]), tuple(variances[~white]))
        at_zero = kernel.point_covariance - kernel.stretch(resolved).point_covariance
        precision = kernel.unstretched(kernel.unstretched(np.eye(2)))
        lags = {(i, j): np.zeros(torus) for i in range(3) for j in range(i + 1)}
        for width, variance in narrow:
            down, across = (_lags(_SUPPORT * width * longer / step) for step in (dy, dx))
            delta = np.array(np.broadcast_arrays(dx * across, -dy * down[:, None]))
            scaled_lag = np.tensordot(precision / width**2, delta, 1)
            covariance = variance * np.exp(-(scaled_lag * delta).sum(axis=0) / 2)
            for (i, j), entry in lags.items():
                factor = 1 if i == 0 else -scaled_lag[i - 1]
                if j:
                    factor = precision[i - 1, j - 1] / width**2 + factor * scaled_lag[j - 1]
                np.add.at(entry, np.ix_(down % torus[0], across % torus[1]), factor * covariance)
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
        for amplitudes, north, east in self.wide:
            coefficients = (
                amplitudes * rng.standard_normal((*amplitudes.shape, 2)).view(complex)[..., 0]
            )
            in_y = north.values, north.values, north.slopes
            in_x = east.values, east.slopes, east.values
            for part, down, across in zip(result, in_y, in_x, strict=False):
                # The real part of a product is one real product of twice the width.
                part += (down @ coefficients).conj().view(float) @ across.view(float).T
        return result


def lattice_field(
    kernel: Kernel, shape: tuple[int, int], spacing: tuple[float, float]
) -> LatticeField | StretchedField:
    """What draws (w, w_x, w_y) on a north-up lattice, for any kernel."""
    return (LatticeField if kernel.isotropic is kernel else StretchedField)(kernel, shape, spacing)


def _narrow_draw(
    factor: list[list[Array]], shape: tuple[int, int], rng: np.random.Generator, gradient: bool
) -> Array:
    """Circulant embedding: the inverse FFT of `factor` times complex white noise, cropped."""
    count = 3 if gradient else 1
    noise = rng.standard_normal((count, *factor[0][0].shape, 2)).view(complex)[..., 0]
    result = np.empty((count, *shape))
    for part in range(count):
        spectrum = sum(entry * noise[i] for i, entry in enumerate(factor[part]))
        field = fft.ifft2(spectrum, norm="forward", overwrite_x=True)[: shape[0], : shape[1]]
        # Differentiating multiplies a wave by i as well as by its frequency.
        result[part] = -field.imag if part else field.real
    return result


def _torus_side(count: int, step: float, margin: float) -> int:
    return fft.next_fast_len(count + int(np.ceil(margin / abs(step))))


def _lags(reach: float) -> Array:
    return np.arange(-int(reach), int(reach) + 1)


def _stretched_basis(
    kernel: Kernel, width: float, variance: float, y: Array, x: Array
) -> tuple[Array, FourierBasis, FourierBasis]:
    """A, N and E for one wide component, on half the plane of frequencies."""
    metric = kernel.unstretched(np.eye(2))
    shape_matrix = np.linalg.inv(metric @ metric) * width**2
    axes, cell = [], 1.0
    for axis, positions in ((1, y), (0, x)):
        interval = 2 * np.pi / (np.ptp(positions) + _SUPPORT * np.sqrt(shape_matrix[axis, axis]))
        highest = _SUPPORT * np.linalg.norm(metric[axis]) / width
        axes.append(np.arange(interval / 2, highest, interval))
        cell *= interval
    down, across = np.concatenate([-axes[0][::-1], axes[0]]), axes[1]
    square = shape_matrix[1, 1] * down[:, None] ** 2 + shape_matrix[0, 0] * across**2
    square += 2 * shape_matrix[0, 1] * np.outer(down, across)
    amplitudes = np.sqrt(variance * cell * width**2 / np.pi * np.exp(-square / 2))
    north, east = np.exp(1j * np.outer(y, down)), np.exp(1j * np.outer(x, across))
    return (
        amplitudes,
        FourierBasis(north, 1j * down * north),
        FourierBasis(east, 1j * across * east),
    )


def _power(frequencies: Array, width: Array | float, interval: float) -> Array:
    """The spectral density of ``exp(-r^2 / (2 width^2))`` on a line, times the interval."""
    return interval * width / np.sqrt(2 * np.pi) * np.exp(-0.5 * (width * frequencies) ** 2)


def _fourier_basis(positions: Array, width: float) -> FourierBasis:
    """Sines and cosines B, with ``B B'`` a squared exponential's matrix at the positions."""
    interval = 2 * np.pi / (np.ptp(positions) + _SUPPORT * width)
    frequencies = np.arange(interval / 2, _SUPPORT / width, interval)
    basis = np.sqrt(2 * _power(frequencies, width, interval))
    basis = basis * np.exp(1j * positions[:, None] * frequencies)
    return FourierBasis(basis.view(float), (1j * frequencies * basis).view(float))


def _aliased_power(count: int, step: float, margin: float, widths: Array) -> Array:
    """``power frequency^k`` for k = 0, 1, 2, summed over aliases: (3, widths, torus)."""
    size = _torus_side(count, step, margin)
    folds = np.ceil(_SUPPORT * abs(step) / (2 * np.pi * widths.min(initial=np.inf)))
    aliases = np.arange(-folds, folds + 1)[:, None, None]
    frequencies = 2 * np.pi / step * (fft.fftfreq(size) + aliases)
    power = _power(frequencies, widths[:, None], 2 * np.pi / abs(size * step))
    return np.array([np.sum(power * frequencies**order, axis=0) for order in range(3)])


def _spectral_factor(
    north: Array, east: Array, white_value: float, white_slope: float
) -> list[list[Array]]:
    """The Cholesky factor of the spectral matrix of (w, w_x, w_y), at every frequency of the torus.

    `north` and `east` are from `_aliased_power`. Each derivative multiplies the spectrum by the
    frequency along its axis.
    """
    size = north.shape[-1] * east.shape[-1]
    orders = [(0, 0), (0, 1), (1, 0)]

    def spectrum(i: int, j: int) -> Array:
        entry = north[orders[i][0] + orders[j][0]].T @ east[orders[i][1] + orders[j][1]]
        if i != j:
            return entry
        return entry * (1 + 1e-12) + (white_slope if i else white_value) / size + 1e-290

    return _cholesky_rows(spectrum)


def _cholesky_rows(spectrum: Callable[[int, int], Array]) -> list[list[Array]]:
    """Many 3 x 3 Cholesky factors at once. ``spectrum(i, j)`` is one entry of all the matrices."""
    factor: list[list[Array]] = [[], [], []]
    for i in range(3):
        for j in range(i + 1):
            entry = spectrum(i, j) - sum(factor[i][k] * factor[j][k] for k in range(j))
            factor[i].append(np.sqrt(np.abs(entry)) if i == j else entry / factor[j][j])
    return factor
