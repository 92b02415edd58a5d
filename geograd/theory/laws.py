"""Laws of the gradients of the bivariate process, and of quantities made from them."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.common.priors import check_parameter
from geograd.gp.kernels.matern import Matern
from geograd.quantities.directions import unit_vector


@dataclass(frozen=True, kw_only=True)
class BivariateProcess:
    """``Y = beta0 + beta1 X + w_y`` and ``X = alpha0 + w_x``, for independent Matérn processes.

    Y is the response on the link scale. The intercepts do not affect any law here. The defaults
    are those of the paper's simulation.

    Attributes
    ----------
    beta1 : float
        The change in Y for a unit of X.
    sigma2_x, sigma2_y : float
        The variances of `w_x` and `w_y`.
    phi_x, phi_y : float
        Their decays, per unit of distance.
    nu_x, nu_y : float
        Their smoothnesses, above 1.

    Examples
    --------
    >>> process = BivariateProcess(beta1=-0.3, sigma2_y=4)
    >>> process.sensitivity("east").ppf([0.25, 0.5, 0.75])
    array([-2.3, -0.3,  1.7])
    """

    beta1: float = 0.5
    sigma2_x: float = 1.0
    phi_x: float = 1.05
    nu_x: float = 1.5
    sigma2_y: float = 1.0
    phi_y: float = 1.05
    nu_y: float = 1.5

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, check_parameter(name, value))

    @classmethod
    def from_parameters(cls, parameters: Any) -> Self:
        """From a mapping such as ``fit.summary()["median"]``. Other names in it are ignored."""
        names = [field.name for field in fields(cls)]
        if missing := [name for name in names if name not in parameters]:
            raise GeogradError(f"The parameters lack {', '.join(missing)}. Give all seven.")
        return cls(**{name: parameters[name] for name in names})

    @property
    def gradient_correlation(self) -> float:
        """The correlation of ``D_u X`` with ``D_u Y`` at one place, in any direction u."""
        return float(self.beta1 / np.hypot(self.beta1, self._scale))

    def cross_covariance(self, delta: ArrayLike) -> Array:
        """The paper's ``V_Z(delta)``: the covariance of Z(s + delta) with Z(s).

        Parameters
        ----------
        delta : array of shape (..., 2)
            Separations, as (east, north).

        Returns
        -------
        array of shape (..., 6, 6)
            In the order Y, X, dY/dx, dY/dy, dX/dx, dX/dy.
        """
        delta = _separations(delta)
        of_x, of_residual = (kernel.lag_covariance(delta) for kernel in kernels(self))
        mixed = self.beta1 * of_x
        blocks = np.block([[of_residual + self.beta1 * mixed, mixed], [mixed, of_x]])
        order = [0, 3, 1, 2, 4, 5]
        return blocks[..., order, :][..., order]

    def sensitivity(self, direction: Any = "uphill") -> Any:
        """The law of ``D_u Y / D_u X`` at one place, as a frozen `scipy.stats` distribution.

        In any fixed direction it is Cauchy about beta1, with scale ``c = sd(D_u w_y) / sd(D_u
        w_x)``. Along ``"uphill"`` the divisor is seldom near 0, and the law is Student's with 2
        degrees of freedom and scale ``c / sqrt(2)``.
        """
        from scipy import stats

        if unit_vector(direction) is None:
            return stats.t(2, loc=self.beta1, scale=self._scale / np.sqrt(2))
        return stats.cauchy(loc=self.beta1, scale=self._scale)

    def sensitivity_cdf(
        self, first: ArrayLike, second: ArrayLike, delta: ArrayLike, direction: Any
    ) -> Array:
        """The Cauchy process at two sites: the chance that both sensitivities are below limits.

        Parameters
        ----------
        first, second : array-like
            The limit at each site. They broadcast with each other and with the separations.
        delta : array of shape (..., 2)
            The separation of the sites, as (east, north).
        direction : compass name, bearing or (east, north)
            The fixed direction of both derivatives.
        """
        along, delta = unit_vector(direction), _separations(delta)
        if along is None:
            raise GeogradError('The Cauchy process needs a fixed direction, such as "east".')
        correlations = [
            np.clip(
                kernel.lag_covariance(delta)[..., 1:, 1:]
                @ along
                @ along
                / kernel.gradient_variance,
                -1,
                1,
            )
            for kernel in kernels(self)
        ]
        limits = [
            (np.asarray(limit, float) - self.beta1) / self._scale for limit in (first, second)
        ]
        return _two_ratios_cdf(*np.broadcast_arrays(*limits, *correlations))

    def slope(self, surface: str = "covariate") -> Any:
        """The Chi law of the steepest slope of the ``"covariate"`` or ``"response"``, frozen."""
        from scipy import stats

        if surface not in ("covariate", "response"):
            raise GeogradError(f'surface must be "covariate" or "response", not {surface!r}.')
        sd = np.sqrt(kernels(self)[0].gradient_variance)
        return stats.chi(
            2, scale=sd if surface == "covariate" else sd * np.hypot(self.beta1, self._scale)
        )

    def angle_density(self, theta_x: ArrayLike, theta_y: ArrayLike) -> Array:
        """The joint density of the directions of steepest ascent of X and Y, in radians.

        With r the `gradient_correlation` and ``b = r cos(theta_x - theta_y)``, it is
        ``(1 - r^2) / (4 pi^2 (1 - b^2)) (1 + b arccos(-b) / sqrt(1 - b^2))``. Only the difference
        matters, so the angles can be measured from any axis and in either sense.
        """
        r = self.gradient_correlation
        turn = np.subtract(theta_x, theta_y)
        b = r * np.cos(turn)
        # Both are 1 minus a square, written so that they keep their digits as |r| nears 1.
        unexplained = self._scale**2 / (self._scale**2 + self.beta1**2)
        rest = unexplained + (r * np.sin(turn)) ** 2
        opening = np.arctan2(np.sqrt(rest), -b)
        return unexplained / (4 * np.pi**2 * rest) * (1 + b * opening / np.sqrt(rest))

    @property
    def _scale(self) -> float:
        of_x, of_residual = kernels(self)
        return float(np.sqrt(of_residual.gradient_variance / of_x.gradient_variance))


def kernels(process: BivariateProcess) -> tuple[Matern, Matern]:
    """The covariances of w_x and w_y."""
    return (
        Matern(process.sigma2_x, process.phi_x, process.nu_x),
        Matern(process.sigma2_y, process.phi_y, process.nu_y),
    )


def _separations(delta: ArrayLike) -> Array:
    delta = np.asarray(delta, float)
    if delta.shape[-1:] != (2,):
        raise GeogradError(f"delta must hold (east, north) pairs, but its shape is {delta.shape}.")
    return delta


def _two_ratios_cdf(first: Array, second: Array, below: Array, above: Array) -> Array:
    """P(n1 / m1 < first, n2 / m2 < second), for standard normal pairs n and m.

    The pairs are independent, with correlations `above` and `below`. In polar coordinates
    m = R (sin a, sin(a + gap)), and given a, the pair n sqrt(2) / R is Student's with 2 degrees
    of freedom. That leaves one integral over a, in two parts: m1 and m2 of like and unlike sign.
    """
    first, second, below, above = (value[..., None] for value in (first, second, below, above))
    first, second = (np.sqrt(2) * np.clip(limit, -1e30, 1e30) for limit in (first, second))
    # Tanh-sinh nodes crowd towards the ends, where far limits make the integrand steep.
    steps = np.linspace(-3, 3, 241)
    share = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    weights = (steps[1] - steps[0]) * np.cosh(steps) * share * share[::-1]
    total = 0
    for sign in (1, -1):
        arc = np.arccos(-sign * below)
        limits = first * np.sin(arc * share), second * np.sin(arc * share[::-1])
        total += arc * _student_cdf(*limits, sign * above) * weights
    return np.clip(np.sum(total, axis=-1), 0, 1)


def _student_cdf(h: Array, k: Array, correlation: Array) -> Array:
    """The bivariate Student CDF with 2 degrees of freedom, which has a closed form."""
    total = np.arccos(-correlation) / (2 * np.pi)
    for one, other in ((h, k), (k, h)):
        root = np.sqrt(2 + one**2)
        angle = np.arctan2(other - correlation * one, root * np.sqrt(1 - correlation**2))
        total = total + one / root * (0.25 + angle / (2 * np.pi))
    return total
