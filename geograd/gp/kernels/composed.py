"""Kernels made of others: a sum, a geometric anisotropy, and a mixture of squared exponentials."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from geograd.common.aliases import Array
from geograd.gp.kernels.base import Kernel


@dataclass(frozen=True)
class Summed(Kernel):
    """The covariance of a sum of independent isotropic processes, shortest range first.

    `sigma2` is the variance of the sum, and `phi` the decay of the shortest.
    """

    sigma2: float = field(init=False)
    phi: float = field(init=False)
    summands: tuple[Kernel, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma2", sum(part.sigma2 for part in self.summands))
        object.__setattr__(self, "phi", self.summands[0].phi)

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return self.summands

    @property
    def smoothness(self) -> float:
        return self.summands[0].smoothness

    def __call__(self, distance: Array) -> Array:
        total = self.summands[0](distance)
        for part in self.summands[1:]:
            total += part(distance)
        return total

    def with_slope(self, distance: Array) -> tuple[Array, Array]:
        value, slope = self.summands[0].with_slope(distance)
        for part in self.summands[1:]:
            more_value, more_slope = part.with_slope(distance)
            value += more_value
            slope += more_slope
        return value, slope

    def excess_curvature(self, distance: Array) -> Array:
        return np.sum([part.excess_curvature(distance) for part in self.summands], axis=0)

    def mixture(self, finest: float) -> tuple[Array, Array]:
        widths, variances = np.hstack([part.mixture(finest) for part in self.summands])
        return widths, variances


@dataclass(frozen=True)
class Stretched(Kernel):
    """Geometric anisotropy: circles of equal correlation become ellipses of the same area.

    Their long axis is `ratio` times the short one, and lies `angle` degrees clockwise from the y
    axis. So `phi` is the geometric mean of the decays along the two. The methods that take a
    distance take it in `unstretched` coordinates.
    """

    sigma2: float = field(init=False)
    phi: float = field(init=False)
    inner: Kernel
    ratio: float
    angle: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma2", self.inner.sigma2)
        object.__setattr__(self, "phi", self.inner.phi)

    @cached_property
    def _metric(self) -> Array:
        """The symmetric matrix M (2, 2) for which the covariance at a lag d is ``inner(|M d|)``."""
        along = np.array([np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))])
        factor = self.elongation
        return factor * np.eye(2) + (1 / factor - factor) * np.outer(along, along)

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return tuple(self.stretch(part) for part in self.inner.parts)

    @property
    def isotropic(self) -> Kernel:
        return self.inner

    @property
    def elongation(self) -> float:
        return float(np.sqrt(self.ratio))

    @property
    def transposed(self) -> Kernel:
        return replace(self, angle=90 - self.angle)

    @property
    def smoothness(self) -> float:
        return self.inner.smoothness

    def unstretched(self, xy: Array) -> Array:
        return xy @ self._metric

    def stretch(self, other: Kernel) -> Kernel:
        return replace(self, inner=other)

    def mixture(self, finest: float) -> tuple[Array, Array]:
        return self.inner.mixture(finest / self.elongation)

    def __call__(self, distance: Array) -> Array:
        return self.inner(distance)

    def with_slope(self, distance: Array) -> tuple[Array, Array]:
        return self.inner.with_slope(distance)

    def excess_curvature(self, distance: Array) -> Array:
        return self.inner.excess_curvature(distance)

    @cached_property
    def _jacobian(self) -> Array:
        """Takes (w, w_x, w_y) in unstretched coordinates to the same in the plane: (3, 3)."""
        return linalg.block_diag(1.0, self._metric)

    @property
    def point_covariance(self) -> Array:
        return self._jacobian @ self.inner.point_covariance @ self._jacobian

    def cross_covariance(self, targets: Array, sites: Array) -> Array:
        unstretched = self.inner.cross_covariance(
            self.unstretched(targets), self.unstretched(sites)
        )
        return self._jacobian @ unstretched

    def lag_covariance(self, delta: Array) -> Array:
        unstretched = self.inner.lag_covariance(self.unstretched(np.asarray(delta, float)))
        return self._jacobian @ unstretched @ self._jacobian


@dataclass(frozen=True)
class SquaredExponentials(Kernel):
    """``K(r) = sum of variances[j] exp(-r^2 / (2 widths[j]^2))``: part of a kernel's `mixture`.

    Negative variances serve to take that part out of a `Summed` kernel.
    """

    sigma2: float = field(init=False)
    phi: float = field(init=False)
    widths: tuple[float, ...]
    variances: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma2", sum(self.variances))
        object.__setattr__(self, "phi", 1 / min(self.widths, default=np.inf))

    def _sum(self, distance: Array, power: int) -> Array:
        """K, with each component divided by its width to this power."""
        widths, total = np.array(self.widths), np.zeros(np.shape(distance))
        for width, weight in zip(widths, self.variances / widths**power, strict=True):
            total += weight * np.exp(np.square(distance) * (-0.5 / width**2))
        return total

    def __call__(self, distance: Array) -> Array:
        # On a lattice few distances are distinct.
        distinct, index = np.unique(distance, return_inverse=True)
        return self._sum(distinct, 0)[index].reshape(np.shape(distance))

    def with_slope(self, distance: Array) -> tuple[Array, Array]:
        return self._sum(distance, 0), -self._sum(distance, 2)

    def excess_curvature(self, distance: Array) -> Array:
        return np.square(distance) * self._sum(distance, 4)
