"""The Matérn covariance, with the covariances of its gradient."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.gp.kernels.base import Kernel

# The table of correlations, in log distance. Outside it they are 1 or 0 to rounding.
_LOG_STEP = 1 / 32
_LOGS = np.arange(-20, 6.5, _LOG_STEP)
_SMOOTH = 20
"""Above this nu the Bessel function can overflow, so the correlation is found as a mixture."""


@dataclass(frozen=True)
class Matern(Kernel):
    """Covariance ``sigma2 rho_nu(phi r)``, for nu > 1, where::

        rho_nu(x) = 2^(1 - nu) / Gamma(nu) x^nu K_nu(x)

    At nu = 3/2 this is ``sigma2 (1 + phi r) exp(-phi r)``. Its derivative is a Matérn correlation
    of one order less, ``K'(r) / r = -gradient_variance rho_(nu - 1)(phi r)``.
    """

    name: ClassVar[str] = "matern"

    nu: float = 1.5

    @property
    def gradient_variance(self) -> float:
        """The variance of the derivative in any one direction."""
        return self.sigma2 * self.phi**2 / (2 * (self.nu - 1))

    @property
    def smoothness(self) -> float:
        return self.nu

    def __call__(self, distance: Array) -> Array:
        result = _correlation(self.phi * np.asarray(distance, float), self.nu)
        result *= self.sigma2
        return result

    def with_slope(self, distance: Array) -> tuple[Array, Array]:
        """The covariance K, and the factor that turns a separation into the gradient of K."""
        scaled = self.phi * distance
        if self.nu == 1.5:
            decay = np.exp(-scaled)
            scaled += 1
            scaled *= decay
            scaled *= self.sigma2
            decay *= -self.gradient_variance
            return scaled, decay
        return self(distance), -self.gradient_variance * _correlation(scaled, self.nu - 1)

    def excess_curvature(self, distance: Array) -> Array:
        return self.gradient_variance * _log_slope(self.phi * distance, self.nu - 1)

    def mixture(self, finest: float) -> tuple[Array, Array]:
        """``rho_nu(x) = E exp(-x^2 / (4 T))`` for T ~ Gamma(nu), by the trapezium rule in log T."""
        nu, interval = self.nu, 0.5 / np.sqrt(self.nu)
        highest = np.log(special.gammainccinv(nu, 1e-12))
        lowest = min(2 * np.log(self.phi * finest), 0) - 25
        logs = np.arange(highest, lowest, -interval)
        weights = interval * np.exp(nu * logs - np.exp(logs) - special.gammaln(nu))
        kept = weights > 0
        return np.sqrt(2 * np.exp(logs[kept])) / self.phi, self.sigma2 * weights[kept]

    @classmethod
    def practical_range(cls, values: Mapping[str, Array]) -> Array:
        nu = values["nu"]
        return np.interp(nu, *_range_factors(float(np.min(nu)), float(np.max(nu)))) / values["phi"]

    @classmethod
    def typical(cls, draws: Mapping[str, Array]) -> "Matern":
        """With the draws' mean of ``sigma2 phi^(2 nu)``, which is what dense data identify."""
        sigma2, phi, nu = (draws[name] for name in ("sigma2", "phi", "nu"))
        decay, smoothness = float(np.exp(np.log(phi).mean())), float(np.median(nu))
        return cls(float((sigma2 * (phi / decay) ** (2 * nu)).mean()), decay, smoothness)


@lru_cache(maxsize=16)
def _range_factors(least: float, most: float) -> tuple[Array, Array]:
    """A table of `range_factor` between two values of nu."""
    nu = np.linspace(least, most, 50 if most > least else 1)
    return nu, range_factor(nu)


def range_factor(nu: Array | float) -> Array:
    """The practical range times phi: the root of ``rho_nu(x) = 0.05``, by bisection."""
    low, high = np.zeros(np.shape(nu)), 10 + 5 * np.sqrt(nu)
    for _ in range(50):
        middle = (low + high) / 2
        above = _exact(middle, nu) > 0.05
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return low


def _exact(x: Array, nu: Array | float) -> Array:
    """The correlation at x above 0."""
    if np.max(nu) <= _SMOOTH:
        return _bessel(x, nu, nu)
    # The mean of exp(-x^2 / 4 T) for T ~ Gamma(nu), by the trapezium rule in log T.
    large = np.maximum(nu, _SMOOTH)[..., None]
    logs = np.arange(-15, 9, 0.4) / np.sqrt(large)
    weights = special.softmax(large * (logs - np.expm1(logs)), axis=-1)
    mixed = np.sum(weights * np.exp(-np.square(x)[..., None] / (4 * large * np.exp(logs))), -1)
    small = np.minimum(nu, _SMOOTH)
    return mixed if np.min(nu) > _SMOOTH else np.where(nu > small, mixed, _bessel(x, small, small))


def _bessel(x: Array, nu: Array | float, order: Array | float, power: int = 0) -> Array:
    """``2^(1 - nu) / Gamma(nu) x^(nu + power) K_order(x)``, by logarithms against overflow."""
    scale = (1 - nu) * np.log(2) - special.gammaln(nu)
    return np.exp(scale + (nu + power) * np.log(x) - x) * special.kve(order, x)


def _correlation(x: Array, nu: float) -> Array:
    """``rho_nu(x)``, in closed form at nu = 1/2, 3/2 and 5/2. It may overwrite x."""
    if nu == 0.5:
        return np.exp(-x)
    if nu == 1.5:
        decay = np.exp(-x)
        x += 1
        x *= decay
        return x
    if nu == 2.5:
        return (1 + x + x * x / 3) * np.exp(-x)
    return np.where(x > 0, _interpolated(x, nu), 1.0)


def _log_slope(x: Array, nu: float) -> Array:
    """``-x rho_nu'(x)``: minus the derivative of the correlation in log x."""
    if nu == 0.5:
        return x * np.exp(-x)
    if nu > _SMOOTH:
        return x * x * _interpolated(x, nu - 1) / (2 * (nu - 1))
    return np.where(x > 0, _bessel(np.maximum(x, np.exp(_LOGS[0])), nu, nu - 1, 1), 0.0)


def _interpolated(x: Array, nu: float) -> Array:
    """The correlation from a table in log x: ten times quicker than K_nu, and good to 1e-12."""
    x = x / _unit(nu)
    position = (np.log(np.clip(x, np.exp(_LOGS[0]), np.exp(_LOGS[-2]))) - _LOGS[0]) / _LOG_STEP
    index = position.astype(np.intp)
    position -= index
    first, *others = _hermite_coefficients(nu)
    result = first[index]
    for coefficient in others:
        result *= position
        result += coefficient[index]
    return result


def _unit(nu: float) -> float:
    """The table's unit of x, which keeps up with the range of a very smooth kernel."""
    return float(np.sqrt(max(nu / _SMOOTH, 1)))


@lru_cache(maxsize=64)
def _hermite_coefficients(nu: float) -> Array:
    """The quintic Hermite spline of ``rho_nu`` in t = log x: (6, intervals), highest power first.

    The second derivative at the knots is from Bessel's equation, ``rho_tt = x^2 rho + 2 nu rho_t``.
    """
    x = np.exp(_LOGS) * _unit(nu)
    value = _exact(x, nu)
    slope = -x * x * _exact(x, nu - 1) / (2 * (nu - 1)) if nu > _SMOOTH else -_log_slope(x, nu)
    knots = np.array([value, slope * _LOG_STEP, (x * x * value + 2 * nu * slope) * _LOG_STEP**2])
    powers = np.arange(5, -1, -1)
    at_end = np.array([powers**0, powers, powers * (powers - 1)])
    at_start = at_end * (powers == np.arange(3)[:, None])
    return np.linalg.solve(np.vstack([at_start, at_end]), np.vstack([knots[:, :-1], knots[:, 1:]]))
