"""Priors of the positive parameters of kernels, families and terms."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError

POSITIVE_ENDINGS = ("_df", "_size", "_dispersion")
"""Of the names of the families' parameters that are above 0."""


@dataclass(frozen=True)
class Prior:
    """A density on (low, high), up to a constant."""

    log_density: Callable[[Array], Array]
    low: float
    high: float
    typical: float

    @classmethod
    def from_scipy(cls, distribution: Any, least: float) -> "Prior":
        """A frozen distribution, cut off below at `least`."""
        low, high = distribution.support()
        typical = distribution.isf(distribution.sf(least) / 2)
        return cls(distribution.logpdf, max(float(low), least), float(high), float(typical))

    @property
    def scale(self) -> float:
        return self.typical - self.low

    def value(self, u: Array) -> Array:
        if np.isfinite(self.high):
            return self.low + (self.high - self.low) * special.expit(u)
        return self.low + self.scale * np.exp(u)

    def coordinate(self, value: float) -> float:
        """The inverse of `value`. A value beyond the support is moved well inside it."""
        if np.isfinite(self.high):
            share = (value - self.low) / (self.high - self.low)
            return float(special.logit(share if 0 < share < 1 else np.clip(share, 0.05, 0.95)))
        return float(np.log((value - self.low) / self.scale if value > self.low else 0.1))

    def log_prior(self, u: Array) -> Array:
        stretch = special.log_expit(u) + special.log_expit(-u) if np.isfinite(self.high) else u
        return self.log_density(self.value(u)) + stretch


def variance_prior(scale: float, least: float = 0.0) -> Prior:
    """The sd is exponential with mean `scale`: weak, and shrinking towards no variation."""
    low = max(least, 1e-12 * scale**2)

    def log_density(variance: Array) -> Array:
        ratio = np.maximum(variance - low, 1e-300) / scale**2
        return -np.sqrt(ratio) - np.log(ratio) / 2

    return Prior(log_density, low, np.inf, low + scale**2 / 2)


def log_normal_prior(typical: float, log_sd: float) -> Prior:
    """Log-normal about `typical`. A floor at a thousandth of that keeps the algebra stable."""
    low = typical / 1000

    def log_density(value: Array) -> Array:
        logarithm = np.log(np.maximum(value - low, 1e-300) / typical)
        return -((logarithm / log_sd) ** 2) / 2 - logarithm

    return Prior(log_density, low, np.inf, typical)


def check_parameter(name: str, value: Any) -> float:
    """The value as a float, if the model's parameter of that name can take it."""
    if not (isinstance(value, Real) and np.isfinite(float(value))):
        raise GeogradError(f"{name} must be a finite number, not {value!r}.")
    number = float(value)
    if name.startswith("nu") and number <= 1:
        raise GeogradError(
            f"{name} must be above 1, not {number:g}: a rougher surface has no gradient."
        )
    if name.endswith("_power") and not 1 < number < 2:
        raise GeogradError(f"{name} must lie between 1 and 2, not {number:g}.")
    if (
        name.startswith(("sigma2", "phi", "range")) or name.endswith(POSITIVE_ENDINGS)
    ) and number <= 0:
        raise GeogradError(f"{name} must be above 0, not {number:g}.")
    if name.endswith("_share") and not 0 <= number <= 1:
        raise GeogradError(f"{name} is a share, so it must lie from 0 to 1, not {number:g}.")
    if name.startswith("ratio") and number < 1:
        raise GeogradError(
            f"{name} is the long axis over the short one, so it must be 1 or more, not {number:g}."
        )
    if name.startswith("tau2") and number < 0:
        raise GeogradError(f"{name} is a variance, so it must be 0 or more, not {number:g}.")
    return number
