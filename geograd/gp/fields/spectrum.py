"""Variances of Gaussian-weighted averages of a stationary process, from its spectrum.

With spectral density S, and data of precision p per cell spread evenly, the posterior error has the
density ``S / (1 + p S)`` (the Wiener filter). A weighted sum whose weights have the transform H
then has the variance

    integral of |H(k)|^2 S(k) / (1 + p S(k)) dk / (2 pi)^2.

Fine-scale detail of density D is part of the surface, but was taken for noise. The filter passes
the share ``p S / (1 + p S)`` of it, so the error gains the density ``D / (1 + p S)^2``.

That holds far from the edge of the study area, and each routine also gives what an edge adds. They
supply the variation that is too fine for a lattice, and all of the small error of a raster.

Places are (row, column) in cells, and frequencies k are in radians per cell. The *parts* of an
average are its value, its slopes along a row and down a column, and optionally its three second
derivatives, in the order of `ORDERS`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.gp.kernels import Kernel
from geograd.gp.kernels.composed import Stretched

ORDERS = np.array([(0, 0), (0, 1), (1, 0), (0, 2), (2, 0), (1, 1)])
"""How often each part is differentiated down the rows and across the columns."""

REACH = 4.0
"""Weights are cut off at this many sds, where they are 0.03% of the largest."""

NARROWEST = 0.2
"""The least sd of the weights, in cells. A cell's neighbours then weigh only 4 in a million."""

_FREQUENCIES = 32
"""Along each axis. They crowd towards 0, and integrate these smooth spectra to about 1%."""


@dataclass(frozen=True)
class GridKernel:
    """A kernel on a grid. `steps` are the moves in the plane that a row and a column make."""

    kernel: Kernel
    steps: tuple[tuple[float, float], tuple[float, float]] = ((1.0, 0.0), (0.0, 1.0))
    detail: Kernel | None = None

    @classmethod
    def of(cls, kernel: Kernel, steps: Array) -> "GridKernel":
        (a, b), (c, d) = steps.tolist()
        return cls(kernel, ((a, b), (c, d)))

    @property
    def sigma2(self) -> float:
        return self.kernel.sigma2

    def between(self, a: Array, b: Array) -> Array:
        return self.kernel.between(a @ np.array(self.steps), b @ np.array(self.steps))

    def on_squares(self) -> tuple[Kernel, float]:
        """A kernel and a side, such that square cells of that side have the same covariances."""
        moves = self.kernel.unstretched(np.array(self.steps))
        (long, short), axes = np.linalg.eigh(moves @ moves.T)
        ratio, side = float(np.sqrt(short / long)), float((short * long) ** 0.25)
        angle = float(np.degrees(np.arctan2(*axes[:, 0])))
        return Stretched(self.kernel.isotropic, ratio, angle), side

    @cached_property
    def decays(self) -> list[Array]:
        """For each range, the matrix that is ``phi**2`` times the identity when it is isotropic."""
        steps = np.array(self.steps)
        return [
            2 * (k.smoothness - 1) / k.sigma2 * steps @ k.point_covariance[1:, 1:] @ steps.T
            for k in self.kernel.parts
        ]

    def spectrum(self, down: Array, across: Array) -> Array:
        """The Matérn density, scaled so that white noise of variance v in each cell has v.

        With D from `decays`, it is the sum over the ranges of
        ``4 pi nu sigma2 / sqrt(det D) (1 + k' D^-1 k) ^ (-nu - 1)``.
        """
        total = np.zeros(np.broadcast_shapes(down.shape, across.shape))
        for part, ((a, b), (_, d)) in zip(self.kernel.parts, self.decays, strict=True):
            determinant, nu = a * d - b * b, part.smoothness
            square = (d * down**2 - 2 * b * down * across + a * across**2) / determinant
            total += 4 * np.pi * nu * part.sigma2 / np.sqrt(determinant) * (1 + square) ** (-nu - 1)
        return total

    def detail_error(self, down: Array, across: Array, precision: Array) -> Array:
        """The density ``D / (1 + p S)^2``, for each precision along a new first axis."""
        if self.detail is None:
            return np.zeros((len(precision), *down.shape))
        unresolved = 1 / (1 + np.multiply.outer(precision, self.spectrum(down, across)))
        return self._of_detail.spectrum(down, across) * unresolved**2

    def error(self, down: Array, across: Array, precision: Array) -> Array:
        """The density of the whole posterior error, likewise."""
        power = self.spectrum(down, across)
        smooth = power / (1 + np.multiply.outer(precision, power))
        return smooth + self.detail_error(down, across, precision)

    @cached_property
    def _of_detail(self) -> "GridKernel":
        assert self.detail is not None
        return GridKernel(self.detail, self.steps)

    def variances_beyond(self, limits: Array) -> Array:
        """The variances of the value and the two slopes in the frequencies outside a box."""
        # Rings that each are a quarter larger than the last, each sampled at 32 places.
        radii, along = 1.25 ** (np.arange(80) + 0.5), (np.arange(16) - 7.5) / 8
        ring = np.array([np.r_[np.ones(16), along], np.r_[along, np.ones(16)]])
        down, across = limits[:, None, None] * radii[:, None] * ring[:, None]
        areas = np.log(1.25) * radii[:, None] ** 2 * limits.prod() / 4 / (2 * np.pi) ** 2
        power = self.spectrum(down, across) * areas
        return np.array([power.sum(), (power * across**2).sum(), (power * down**2).sum()])


def per_metre(sizes: Array) -> Array:
    """Factors that take the parts from per cell to per metre east and north."""
    return ((np.array([-1, 1]) / sizes[..., None, :]) ** ORDERS).prod(axis=-1)


def gaussian(offsets: Array, sd: Array | float) -> Array:
    """Weights that are 1 at no offset."""
    scaled = offsets / sd
    return np.where(np.abs(scaled) <= np.maximum(REACH, 1 / sd), np.exp(-scaled * scaled / 2), 0)


def gaussian_slope(offsets: Array, sd: Array | float) -> Array:
    """The derivative of `gaussian` as its centre moves, for whole offsets.

    Weights narrower than a cell have no useful derivative, so it is scaled to be exact for a
    straight line. It then tends to the central difference, and is unchanged for wide weights.
    """
    sd = np.asarray(sd, float)
    whole = np.arange(1, np.ceil(REACH * sd.max()) + 2)
    weights = gaussian(whole, sd[..., None])
    variance = 2 * (weights @ whole**2) / (1 + 2 * weights.sum(axis=-1))
    return gaussian(offsets, sd) * offsets / variance


def squared_weight_sum(sds: Array) -> float:
    """The sum of the squared weights far from any edge: one over the cells that they span."""
    weights = [gaussian(_offsets(sd), sd) for sd in sds]
    return float(np.prod([(along**2).sum() / along.sum() ** 2 for along in weights]))


def relative_change(sd: float) -> float:
    """The mean square of `gaussian_slope` over that of `gaussian`, far from any edge."""
    offsets = _offsets(sd)
    return float((gaussian_slope(offsets, sd) ** 2).sum() / (gaussian(offsets, sd) ** 2).sum())


def near_edges(narrowing: Array) -> Array:
    """Factors (places, 6) for the sds of the parts, where an edge cuts the weights short.

    Such weights change less as the place moves, so the second derivatives take up less of any
    rough error. `narrowing` (places, 2) is what is left of the relative mean square of that change,
    along a row and down a column.
    """
    across, down = narrowing.clip(0, 2).T
    return np.sqrt(np.column_stack([np.ones((len(down), 3)), across, down, (across + down) / 2]))


class AverageError(NamedTuple):
    """Covariances (..., parts, parts) of an average far from any edge, and what an edge adds.

    The average of a slope holds the values along the edge of the study area (by the divergence
    theorem). So the variance of each slope grows by `edge` (..., 2) times the squared weights of
    the cells on the edge.
    """

    inside: Array
    edge: Array


def posterior_variances(kernel: GridKernel, sds: Array, precision: Array) -> Array:
    """Variances given data of each `precision` per cell: (3, precisions).

    They are those of the averaged value, of the averaged gradient (both slopes together), and of
    the value along an edge: the part that is too fine to be averaged away across it.
    """
    band = _FrequencyGrid(sds, np.inf)
    passed = band.areas * np.exp(-((band.down * sds[0]) ** 2) - (band.across * sds[1]) ** 2)
    weights = np.array([passed, passed * (band.down**2 + band.across**2)])
    fine = 1.25 ** (np.arange(40) + 0.5) / sds.mean()
    line = (kernel.spectrum(fine, 0 * fine) + kernel.spectrum(0 * fine, fine)) / 2
    on_edge = line / (1 + precision[:, None] * line) @ fine * np.log(1.25) / np.pi
    return np.vstack([weights @ kernel.error(band.down, band.across, precision).T, on_edge])


def missed_by_lattice(
    kernel: GridKernel, sds: Array, lattice_sds: Array, spacing: Array, precision: Array
) -> AverageError:
    """The covariance of an average over cells, less that of a sum over a lattice, by precision.

    The sum has weights of `lattice_sds`, on nodes `spacing` cells apart, and holds no detail.
    """
    band, detail = _FrequencyGrid(sds, np.pi), _detail_in_average(kernel, sds, precision)
    precision = precision[:, None, None]
    power = kernel.spectrum(*band.aliases)
    power = power / (1 + precision * power)
    on_cells = band.averaged(band.aliased(power, kernel))
    frequencies = band.aliases.reshape(2, -1).T
    gains = (frequencies[:, None] ** ORDERS).prod(axis=-1) * _SIGNS
    gains *= np.exp(-((frequencies * lattice_sds) ** 2).sum(axis=-1) / 2)[:, None]
    # Waves too short for the lattice are not in its sums, however narrow the weights.
    gains *= (np.abs(frequencies) * spacing < 1.5 * np.pi).all(axis=1)[:, None]
    on_lattice = (gains.T * (power * band.areas).reshape(len(power), 1, -1)) @ gains * _SAME_PARITY
    edge = []
    for axis in (1, 0):
        # Cubic interpolation follows waves up to about 0.7 of the lattice's highest frequency.
        across_edge = 0.7 * np.pi / spacing[axis] * 1.25 ** (np.arange(30) + 0.5)
        across_edge = across_edge[across_edge < np.pi]
        line = kernel.spectrum(*np.outer(np.eye(2)[axis], across_edge))
        edge.append(line / (1 + precision[:, 0] * line) @ across_edge * np.log(1.25) / np.pi)
    return AverageError(on_cells - on_lattice + detail.inside, np.column_stack(edge) + detail.edge)


def _detail_in_average(kernel: GridKernel, sds: Array, precision: Array) -> AverageError:
    """What fine-scale detail adds to the error of an average, by precision.

    Its slopes are averaged over whole cells, so none of its power is aliased. The variance of the
    values along an edge takes all frequencies across the edge, and those that the weights pass
    along it.
    """
    if kernel.detail is None:
        return AverageError(np.zeros(1), np.zeros(1))
    band = _FrequencyGrid(sds, np.pi)
    gains = np.column_stack([np.ones(len(band.down)), band.across, band.down])
    power = kernel.detail_error(band.down, band.across, precision)
    inside = band.averaged(power[..., None, None] * (gains[:, :, None] * gains[:, None]))
    edge = []
    for along in (0, 1):
        widths = np.where(np.arange(2) == along, sds, NARROWEST)
        band = _FrequencyGrid(widths, np.pi)
        passed = band.areas * np.exp(-(((band.down, band.across)[along] * sds[along]) ** 2))
        edge.append(kernel.detail_error(band.down, band.across, precision) @ passed / passed.sum())
    return AverageError(inside, np.column_stack(edge))


def raster_error(kernel: GridKernel, noise: float, sds: Array) -> tuple[AverageError, Array]:
    """The error of an average given a value in every cell, and the three variances at a cell.

    At each frequency, the value and slopes have the aliased 3 x 3 spectrum F. Conditioning on the
    noisy values leaves ``F - F[:, 0] F[0, :] / (F[0, 0] + noise)``.
    """

    def errors(band: _FrequencyGrid) -> Array:
        aliased = band.aliased(kernel.spectrum(*band.aliases), kernel)
        with_data, total = aliased[:, 0], aliased[:, 0, :1] + noise
        error = aliased - with_data[:, :, None] * (with_data / total)[:, None]
        error[:, 0] = error[:, :, 0] = with_data * noise / total
        return error

    whole, narrow = _FrequencyGrid(np.full(2, 0.1), np.pi), _FrequencyGrid(sds, np.pi)
    everywhere = errors(whole)
    square = everywhere.reshape(_FREQUENCIES, _FREQUENCIES, 3, 3)
    middle, areas = _FREQUENCIES // 2, whole.areas.reshape(_FREQUENCIES, -1).sum(axis=0)
    # Noise leaves errors in the values along the edge, and relief finer than a cell in the slopes.
    # The factors match exact solutions at a straight edge, for any ratio of noise to relief.
    edge = [
        0.9 * line[:, 0, 0] @ areas + 0.6 * line[middle, part, part]
        for part, line in ((1, square[middle]), (2, square[:, middle]))
    ]
    at_cell = whole.areas @ everywhere.diagonal(axis1=1, axis2=2)
    return AverageError(narrow.averaged(errors(narrow)), np.array(edge)), at_cell


# A derivative multiplies a wave by i as well as by its frequency. Taking the i out keeps all real:
# second derivatives change sign, and slopes are uncorrelated with the other parts.
_SIGNS = np.array([1, 1, 1, -1, -1, -1])
_SAME_PARITY = ORDERS.sum(axis=1)[:, None] % 2 == ORDERS.sum(axis=1) % 2
_SHIFTS = 2 * np.pi * (np.indices((3, 3)).reshape(2, -1, 1) - 1)


def _offsets(sd: float) -> Array:
    return np.arange(-np.ceil(REACH * sd), np.ceil(REACH * sd) + 1)


class _FrequencyGrid:
    """A quadrature over the frequencies, up to `highest`, that weights of some sds let pass."""

    def __init__(self, sds: Array, highest: float) -> None:
        self._sds = sds
        even = (np.arange(_FREQUENCIES) + 0.5) * (2 / _FREQUENCIES) - 1
        limits = np.minimum(REACH / sds, highest)[:, None] / np.sinh(5)
        self._axes = limits * np.sinh(5 * even)
        widths = limits * np.cosh(5 * even) * (10 / _FREQUENCIES) / (2 * np.pi)
        self.down, self.across = (k.ravel() for k in np.meshgrid(*self._axes, indexing="ij"))
        self.areas = np.outer(*widths).ravel()
        self.aliases = np.array([self.down, self.across])[:, None] + _SHIFTS
        """The frequencies that cannot be told from each on cells: (2, 9, frequencies)."""

    def aliased(self, power: Array, kernel: GridKernel) -> Array:
        """The joint spectrum (..., frequencies, 3, 3) of the value and slopes at cell centres."""
        gains = np.stack([np.ones(self.aliases[0].shape), *self.aliases[::-1]], axis=-1)
        near = np.einsum("...af,afij->...fij", power, gains[..., None] * gains[..., None, :])
        return near + np.diag(kernel.variances_beyond(np.full(2, 3 * np.pi)))

    def averaged(self, aliased: Array) -> Array:
        """The covariance of all six parts of the average."""
        transfers = []
        for frequencies, sd in zip(self._axes, self._sds, strict=True):
            offsets = _offsets(sd)
            weights, phase = gaussian(offsets, sd), np.outer(frequencies, offsets)
            both = np.cos(phase) @ weights, np.sin(phase) @ gaussian_slope(offsets, sd)
            transfers.append(np.array(both) / weights.sum())
        level, across, down = (
            np.outer(transfers[0][i], transfers[1][j]).ravel() for i, j in ORDERS[:3]
        )
        gains = np.zeros((len(level), 6, 3))
        gains[:, [0, 1, 2], [0, 1, 2]] = level[:, None]
        gains[:, [3, 4, 5, 5], [1, 2, 1, 2]] = -np.array([across, down, down / 2, across / 2]).T
        weighted = (gains * self.areas[:, None, None]) @ aliased
        return np.tensordot(weighted, gains, ([-3, -1], [0, 2])) * _SAME_PARITY
