"""What inference needs from a model, once its covariance parameters are given."""

from typing import NamedTuple, Protocol

from geograd._types import Array
from geograd.gp.priors import Theta
from geograd.gp.solver import Observations
from geograd.models.regression import Regression


class Sites(NamedTuple):
    """The likelihood of each site as ``exp(natural z - precision z^2 / 2)``, and what follows.

    `mean` and `variance` are those of Z at the sites. The variance is 0 where it was not needed.
    """

    precision: Array
    natural: Array
    mean: Array
    variance: Array | float = 0.0


class Evidence(NamedTuple):
    """The log marginal likelihood, and the posterior of the regression's coordinates."""

    log: float
    mean: Array
    covariance: Array
    sites: Sites | None = None


class Model(Protocol):
    regression: Regression
    cost: float
    """Roughly the seconds that `evidence` takes."""

    def evidence(self, theta: Theta, start: Sites | None = None, final: bool = False) -> Evidence:
        """`start` is from nearby parameters. `final` asks for sites fit to predict from."""

    def observations(self, theta: Theta, evidence: Evidence) -> Observations:
        """Data on w: the response less its offset, then the regression's columns."""
