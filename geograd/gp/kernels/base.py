"""What the solvers need from a covariance kernel."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import ClassVar, Self

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist, pdist

from geograd.common.aliases import Array
from geograd.common.priors import Prior, log_normal_prior, variance_prior


@dataclass(frozen=True)
class Kernel(ABC):
    """The covariance K of a stationary process w that has a gradient.

    A kernel is a frozen dataclass whose fields are its parameters. All have a variance `sigma2` and
    a decay `phi`, which is 1 over a distance, and may add others. A new kernel gives K and its
    derivatives as functions of the distance r. The covariances among values and gradients follow
    (Terres and Gelfand 2015). For a lag d of length r, and u = d / r::

        Cov(w(s + d), w(s))           = K(r)
        Cov(grad w(s + d), w(s))      = d K'(r) / r
        Cov(grad w(s + d), grad w(s)) = -I K'(r) / r - u u' (K''(r) - K'(r) / r)
    """

    name: ClassVar[str]

    sigma2: float
    phi: float

    @abstractmethod
    def __call__(self, distance: Array) -> Array:
        """K at each distance."""

    @abstractmethod
    def with_slope(self, distance: Array) -> tuple[Array, Array]:
        """K, and ``K'(r) / r``: the factor that turns a separation into the gradient of K."""

    @abstractmethod
    def excess_curvature(self, distance: Array) -> Array:
        """``K''(r) - K'(r) / r``: how much more K curves along a separation than across it."""

    @classmethod
    def default_priors(cls, sd: float, extent: float) -> dict[str, Prior | float]:
        """A prior or a value for each parameter, given a likely sd and the data's diagonal.

        The range is about a third of the extent, within a factor of 12 at 95%. Any further
        parameter is fixed at its default.
        """
        others = {f.name: f.default for f in fields(cls) if f.default is not MISSING}
        usual = {name: np.array(value) for name, value in (others | {"phi": 1.0}).items()}
        decay = log_normal_prior(float(cls.practical_range(usual)) / (extent / 3), 1.25)
        return {"sigma2": variance_prior(sd), "phi": decay} | others

    @classmethod
    def practical_range(cls, values: Mapping[str, Array]) -> Array:
        """The distance at which the correlation is 0.05, for arrays of the parameters.

        Unless a kernel knows better, its further parameters are taken at their medians.
        """
        others = (float(np.median(values[name])) for name in cls.parameter_names()[2:])
        return cls(1.0, 1.0, *others).distance_at(0.05) / values["phi"]

    @classmethod
    def parameter_names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls))

    @classmethod
    def typical(cls, draws: Mapping[str, Array]) -> Self:
        """One kernel to stand for posterior draws of the parameters."""
        return cls(*(float(np.median(draws[name])) for name in cls.parameter_names()))

    @property
    def parts(self) -> tuple["Kernel", ...]:
        """The kernels that this one is the sum of, shortest range first."""
        return (self,)

    @property
    def isotropic(self) -> "Kernel":
        """The kernel that this one is in `unstretched` coordinates."""
        return self

    @property
    def elongation(self) -> float:
        """The factor by which ranges are longer along one axis, and shorter across it."""
        return 1.0

    @property
    def transposed(self) -> "Kernel":
        """The same kernel for places given as (y, x)."""
        return self

    def unstretched(self, xy: Array) -> Array:
        """Places or lags (..., 2), in the coordinates in which K depends on distance alone."""
        return xy

    def stretch(self, other: "Kernel") -> "Kernel":
        """An isotropic kernel, given the anisotropy of this one."""
        return other

    def distance_at(self, correlation: float) -> float:
        """The distance at which the correlation has fallen to this."""

        def excess(log: float) -> float:
            return float(self(np.exp([log]) / self.phi)[0] - correlation * self.sigma2)

        return float(np.exp(optimize.brentq(excess, -10, 20)) / self.phi)

    def mixture(self, finest: float) -> tuple[Array, Array]:
        """K as a scale mixture of squared exponentials, down to the distance `finest`::

            K(r) = sum over j of variances[j] exp(-r^2 / (2 widths[j]^2))

        Returns the widths and the variances, each (components,). By default the variances are
        fitted by non-negative least squares, on a geometric grid of widths. That is close for any
        kernel that is valid in every dimension.
        """
        longest = self.distance_at(1e-6)
        low = min(finest / 8, 0.01 / self.phi)
        widths = longest * np.exp(-np.arange(0, np.log(longest / low), 0.15))
        distance = np.append(0, np.geomspace(low, 4 * longest, 3 * len(widths)))
        basis = np.exp(-((distance[:, None] / widths) ** 2) / 2)
        variances = optimize.nnls(basis, self(distance), maxiter=100 * len(widths))[0]
        return widths[variances > 0], variances[variances > 0]

    @property
    def smoothness(self) -> float:
        """The spectrum falls as frequency to the power ``-2 (smoothness + 1)``. Plans lattices."""
        return 1.5

    @property
    def gradient_variance(self) -> float:
        """The variance of the derivative in any one direction, before any stretching."""
        return float(-self.with_slope(np.zeros(1))[1][0])

    @property
    def point_covariance(self) -> Array:
        """The covariance of (w, w_x, w_y) at one place: (3, 3)."""
        return np.diag([self.sigma2, self.gradient_variance, self.gradient_variance])

    def between(self, a: Array, b: Array) -> Array:
        """The covariances of w at places `a` (m, 2) with w at places `b` (n, 2): (m, n)."""
        return self(cdist(self.unstretched(a), self.unstretched(b)))

    def distances(self, sites: Array) -> Array:
        """The distances between all pairs of n sites, in the order of `pdist`: (n (n - 1) / 2,)."""
        return pdist(self.unstretched(sites))

    def cross_covariance(self, targets: Array, sites: Array) -> Array:
        """Covariances of (w, w_x, w_y) at targets with w at sites: (targets, 3, sites)."""
        value, slope = self.with_slope(cdist(targets, sites))
        result = np.empty((len(targets), 3, len(sites)))
        result[:, 0] = value
        for axis in (0, 1):
            np.multiply(targets[:, axis, None] - sites[:, axis], slope, out=result[:, axis + 1])
        return result

    def lag_covariance(self, delta: Array) -> Array:
        """Covariance of (w, w_x, w_y) at s + delta with the same at s: (..., 3, 3)."""
        delta = np.asarray(delta, float)
        distance = np.hypot(delta[..., :1], delta[..., 1:])
        value, slope = self.with_slope(distance)
        unit = delta / np.where(distance > 0, distance, 1)
        excess = self.excess_curvature(distance)
        result = np.empty((*delta.shape[:-1], 3, 3))
        result[..., 0, :1] = value
        result[..., 1:, 0] = slope * delta
        result[..., 0, 1:] = -slope * delta
        result[..., 1:, 1:] = -(excess * unit)[..., None] * unit[..., None, :]
        result[..., [1, 2], [1, 2]] -= slope
        return result

    def joint_covariance(self, targets: Array) -> Array:
        """The covariance of (w, w_x, w_y) at m targets, three rows to each: (3 m, 3 m)."""
        blocks = self.lag_covariance(targets[:, None] - targets)
        return blocks.transpose(0, 2, 1, 3).reshape(3 * len(targets), -1)
