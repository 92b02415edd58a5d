"""What a likelihood needs from the process w at its sites."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from geograd.common.aliases import Array
from geograd.gp.kernels import Kernel

JITTER = 1e-11
"""The share of sigma2 added to every noise variance, which keeps factorisations possible."""


class Observations(NamedTuple):
    """Noisy values of w, in columns that are combined linearly later."""

    sites: Array
    noise: Array
    values: Array


class Conditioned(Protocol):
    """The process given noisy values at the sites, of precision W."""

    log_determinant: float
    """``log |I + K W|``."""

    def solve(self, natural: Array) -> Array:
        """The mean at the nodes, for each row of ``W y``."""

    def variance(self, exact: bool = False) -> Array:
        """The variance at each site: if `exact`, of the very values that `at_sites` gives."""

    def apply_root(self, white: Array) -> Array:
        """Rows of standard normals as rows of deviations from the mean, at the nodes."""

    def apply_root_transposed(self, gradient: Array) -> Array:
        """The transpose of `apply_root`, for a gradient at the sites."""

    def observations(self, natural: Array) -> Observations:
        """Data at the nodes that give the same posterior."""


class Solver(Protocol):
    """Holds w at its nodes, which are the sites themselves or a lattice round them."""

    nodes: Array
    size: int
    """How many values of w it holds."""
    cost: float
    """Roughly the seconds that one factorisation takes. Plans the work; never measured."""

    def condition(self, kernel: Kernel, precision: Array) -> Conditioned: ...

    def at_sites(self, rows: Array) -> Array:
        """Rows of values at the nodes, as values at the sites."""

    def at_nodes(self, rows: Array) -> Array:
        """The transpose of `at_sites`."""

    def products(
        self, kernels: Sequence[Kernel], vector: Array, left: Array, right: Array
    ) -> tuple[Array, Array]:
        """For the matrix K of each kernel at the sites: ``K vector``, and the trace of
        ``left K right'``."""
