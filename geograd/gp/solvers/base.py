"""What a likelihood needs from the process w at its n sites.

A solver holds w at m nodes, with the prior N(0, K). A matrix A (n, m) takes it to the sites. The
likelihood is Gaussian, or is approximated by Gaussian pseudo-data: values y, with a diagonal
precision W. They are passed as W and the *natural* parameter ``W y``. The posterior of w is::

    covariance  S = (K^-1 + A' W A)^-1
    mean          = S A' W y
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from geograd.common.aliases import Array
from geograd.gp.kernels import Kernel

JITTER = 1e-11
"""The share of sigma2 added to every noise variance, which keeps factorisations possible."""


class Observations(NamedTuple):
    """Noisy values of w, in r columns that are combined linearly later.

    `sites` is (n, 2), `noise` has the variances (n,), and `values` is (n, r).
    """

    sites: Array
    noise: Array
    values: Array


class Conditioned(Protocol):
    """The posterior of w at one kernel and one W."""

    log_determinant: float
    """``log |I + K A' W A|``."""

    def solve(self, natural: Array) -> Array:
        """The mean ``S A' W y`` (k, m), for each row of ``W y`` (k, n)."""

    def variance(self, exact: bool = False) -> Array:
        """The variance at each site (n,). If `exact`, it is the diagonal of ``A S A'``."""

    def apply_root(self, white: Array) -> Array:
        """``R z`` for each row z (k, m), where ``R R' = S``: standard normals become deviations."""

    def apply_root_transposed(self, gradient: Array) -> Array:
        """``R' A' g`` (k, m), for each row g (k, n) of gradients at the sites."""

    def observations(self, natural: Array) -> Observations:
        """Pseudo-data at the nodes that give the same posterior, for rows of ``W y`` (r, n)."""


class Factored(ABC):
    """Part of a `Conditioned` that holds ``S = F'F``. A product under S needs only half a solve."""

    @abstractmethod
    def whitened(self, natural: Array) -> Array:
        """``F A' v``, for each row v (k, n)."""

    @abstractmethod
    def unwhitened(self, white: Array) -> Array:
        """``F' z`` (k, m), for each row z. It may overwrite them."""

    def solve(self, natural: Array) -> Array:
        return self.unwhitened(self.whitened(natural))


class Solver(Protocol):
    """Holds w at its nodes, which are the sites themselves or a lattice round them."""

    nodes: Array
    size: int
    """How many values of w it holds."""
    cost: float
    """Roughly the seconds that one factorisation takes. Plans the work; never measured."""

    def condition(self, kernel: Kernel, precision: Array) -> Conditioned:
        """The posterior, given the diagonal (n,) of W. This is the costly step."""

    def at_sites(self, rows: Array) -> Array:
        """``A w`` (k, n), for each row w (k, m) of values at the nodes."""

    def at_nodes(self, rows: Array) -> Array:
        """``A' v`` (k, m), for each row v (k, n) of values at the sites."""

    def products(
        self, kernels: Sequence[Kernel], vector: Array, left: Array, right: Array
    ) -> tuple[Array, Array]:
        """What the derivatives of a log likelihood need, for the matrix C (n, n) of each kernel.

        Returns ``C vector`` (kernels, n) and ``trace(left C right')`` (kernels,). `vector` is (n,),
        and `left` and `right` are (k, n).
        """
