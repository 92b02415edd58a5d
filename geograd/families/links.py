"""The inverse links g in ``Y = g(Z)``, with the derivatives that the chain rule needs."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from geograd.common.aliases import Array


class Link(ABC):
    """An increasing function from Z to the response's own scale. Methods keep the precision."""

    label = ""
    """What Z is called, as in "log of density". It is empty where Z is the response."""

    @abstractmethod
    def response(self, z: Array) -> Array:
        """g(z)."""

    @abstractmethod
    def linked(self, response: Array) -> Array:
        """The inverse of `response`."""

    @abstractmethod
    def derivative(self, z: Array) -> Array:
        """g'(z)."""

    @abstractmethod
    def second_derivative(self, z: Array) -> Array:
        """g''(z)."""

    def averaged(self, variance: Array) -> tuple[Array | float, Array | float]:
        """The factor a and shift b with ``g(a z + b) = E g(z + e)``, for e ~ N(0, variance)."""
        return 1.0, 0.0

    def units(self, response_units: str) -> str:
        """The units of Z."""
        return f"{self.label}({response_units})" if self.label else response_units


class Identity(Link):
    def response(self, z: Array) -> Array:
        return z

    def linked(self, response: Array) -> Array:
        return response

    def derivative(self, z: Array) -> Array:
        return np.ones(1, z.dtype)

    def second_derivative(self, z: Array) -> Array:
        return np.zeros(1, z.dtype)


class Log(Link):
    label = "log"

    def response(self, z: Array) -> Array:
        return np.exp(z)

    derivative = second_derivative = response

    def linked(self, response: Array) -> Array:
        return np.log(response)

    def averaged(self, variance: Array) -> tuple[Array | float, Array | float]:
        return 1.0, variance / 2


class NormalQuantile(Link):
    """The probit link: Y is the chance that a standard normal falls below Z."""

    label = "probit"

    def response(self, z: Array) -> Array:
        return special.ndtr(z)

    def linked(self, response: Array) -> Array:
        return special.ndtri(response)

    def derivative(self, z: Array) -> Array:
        return np.exp(z * z * -0.5) * float(1 / np.sqrt(2 * np.pi))

    def second_derivative(self, z: Array) -> Array:
        return -z * self.derivative(z)

    def averaged(self, variance: Array) -> tuple[Array | float, Array | float]:
        return 1 / np.sqrt(1 + variance), 0.0

    def units(self, response_units: str) -> str:
        return self.label


IDENTITY, LOG, PROBIT = Identity(), Log(), NormalQuantile()
