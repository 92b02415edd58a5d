"""What inference needs from a model, once its covariance parameters are given."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from geograd.common.aliases import Array
from geograd.families.likelihood import PseudoData
from geograd.gp.solvers.base import Observations
from geograd.inference.parameters import Theta
from geograd.inference.regression import Regression


class Evidence(NamedTuple):
    """The log marginal likelihood, and the posterior of the regression's coordinates."""

    log: float
    mean: Array
    covariance: Array
    sites: PseudoData | None = None
    joint: Any = None
    """A latent model's factorisation, for its own later use. It is large, so is not to be kept."""


class Model(Protocol):
    regression: Regression
    cost: float
    """Roughly the seconds that `evidence` takes."""
    scored: tuple[str, ...]
    """The parameters, beyond the kernel's, that `scores` takes account of."""

    def evidence(
        self, theta: Theta, start: PseudoData | None = None, final: bool = False
    ) -> Evidence:
        """`start` is from nearby parameters. `final` asks for sites fit to predict from."""

    def coefficients(self, theta: Theta, sites: PseudoData | None) -> tuple[Array, Array]:
        """The mean and covariance of `evidence`, for the pseudo-data of a fit with other terms."""

    def scores(
        self, theta: Theta, others: Sequence[Theta], evidence: Evidence
    ) -> tuple[Array, Array]:
        """The rise in log evidence from `theta` to each of some nearby others, to first order,
        and the information matrix of those changes. `evidence` is that at `theta`."""

    def observations(self, theta: Theta, evidence: Evidence) -> Observations:
        """Data on w: the response less its offset, then the regression's columns."""
