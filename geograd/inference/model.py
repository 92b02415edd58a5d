"""The interface of a model whose field and coefficients can be integrated out."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from geograd.common.aliases import Array
from geograd.families.likelihood import PseudoData
from geograd.gp.solvers.base import Observations
from geograd.gp.solvers.lattice import Lattice
from geograd.inference.parameters import Theta
from geograd.inference.problem import Problem
from geograd.inference.regression import Regression


class Evidence(NamedTuple):
    """``log p(y | theta)``, and the normal posterior of the standardised coefficients u."""

    log: float
    mean: Array
    covariance: Array
    pseudo_data: PseudoData | None = None
    joint: Any = None
    """A latent model's factorisation, for its own later use. It is large, so is not to be kept."""


class Scores(NamedTuple):
    """For k small changes of theta: the `rise` in log evidence, (k,), and the `information` (k, k).

    A model with pseudo-data also gives the `mode_shifts` (k, n) of Z, and the `leverage` of
    `PseudoData`. Both help it to the evidence at other parameters.
    """

    rise: Array
    information: Array
    mode_shifts: Array | None = None
    leverage: Array | None = None


class Model(Protocol):
    """A problem on a solver."""

    regression: Regression
    solver_name: str
    """ "dense", "vecchia" or "lattice"."""
    lattice: Lattice | None
    cost: float
    """Roughly the seconds that `evidence` takes. It is a formula, so results never depend on a
    timing, and it picks numerical methods, never the model."""

    def for_problem(self, problem: Problem) -> "Model":
        """The same data on the same solver, with other terms."""

    def evidence(
        self, theta: Theta, start: PseudoData | None = None, final: bool = False
    ) -> Evidence:
        """`start` is from nearby parameters. `final` asks for pseudo-data fit to predict from."""

    def coefficients(self, theta: Theta, pseudo_data: PseudoData | None) -> tuple[Array, Array]:
        """The mean and covariance of u, given the pseudo-data of a fit with other terms."""

    def scores(self, theta: Theta, others: Sequence[Theta], evidence: Evidence) -> Scores:
        """From `theta`, which has this `evidence`, to each of k others, to first order."""

    def observations(self, theta: Theta, evidence: Evidence) -> Observations:
        """Data on w: the response less its offset, then each column of the design."""
