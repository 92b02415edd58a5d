"""The field and the random effects together, by block elimination round a solver of the sites.

The latent vector x holds w at the solver's nodes, then the nested intercepts from the outermost
in, then the crossed effects. A matrix A takes x to the n rows. Each class here wraps another, and
has the methods of a `Solver` or a `Conditioned`, with every parameter in the place of the kernel:

    FieldAlone    w at the distinct sites
    Nested        rows in groups, each at one site. The precision stays diagonal: O(n)
    Crossed       any other blocks, with q levels in all: q solves, and a factorisation in O(q^3)

As in `geograd.gp.solvers.base`, W is the diagonal precision of the pseudo-data, S is the posterior
covariance of x, and arrays of vectors have one vector in each row.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from geograd.common.aliases import Array
from geograd.gp.numerics import lapack
from geograd.gp.solvers.base import Conditioned, Observations, Solver
from geograd.inference.parameters import Theta
from geograd.inference.random_effects import Layout, Nesting, RandomEffect, indicators

NUMBERS = 2**23
"""Vectors at the rows are taken this many numbers (64 MB) at a time, to bound memory."""
_DENSE_SHARE = 0.03
"""A matrix with this share of its entries filled is multiplied sooner as a dense one."""
_ROW_COST = 3e-8
"""Roughly the seconds that a factorisation spends on each row or entry of a design."""


def batches(vectors: int, length: int) -> list[slice]:
    step = max(NUMBERS // length, 1)
    return [slice(start, start + step) for start in range(0, max(vectors, 1), step)]


class FieldAlone:
    """A solver as it is."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self.size, self.cost = solver, solver.size, solver.cost
        self.at_sites, self.at_nodes = solver.at_sites, solver.at_nodes

    def condition(self, theta: Theta, precision: Array) -> Conditioned:
        return self._solver.condition(theta.kernel, precision)

    def site_precision(self, theta: Theta, precision: Array) -> Array:
        """What the rows tell of w at each distinct site, if the crossed effects were known."""
        return precision

    def explained(self, given: Conditioned, natural: sparse.csr_array) -> Array:
        """``N A S A' N'`` (q, q), for a sparse N (q, n) and S as `given`."""
        count, length = natural.shape
        left, result = _dense_if_quicker(natural), np.empty((count, count))
        for batch in batches(count, max(length, self.size)):
            result[batch] = (left @ self.at_sites(given.solve(natural[batch].toarray())).T).T
        return result

    def products(
        self, thetas: Sequence[Theta], vector: Array, left: Array, right: Array
    ) -> tuple[Array, Array]:
        """As `Solver.products`, for the prior covariance of ``A x`` at each theta."""
        return self._solver.products([theta.kernel for theta in thetas], vector, left, right)


class Nested:
    """Each row is in one group, whose value is ``f + b``: f from `inner`, and ``b ~ N(0, v)``.

    A group's rows sum to the precision P and the natural parameter N. With ``s = 1 / (1 + v P)``,
    integrating b out leaves f the pseudo-data ``s P`` and ``s N``, and

        b | f ~ N(v s (N - P f), v s),    var(f + b) = s^2 var(f) + v s

    Groups without intercepts have ``v = 0``, and only gather their rows.
    """

    def __init__(self, inner: "FieldAlone | Nested", nesting: Nesting) -> None:
        self.inner, (self.index, self._parameter) = inner, nesting
        self._members = indicators(self.index)
        self._transposed = self._members.T.tocsr()
        self.size: int = inner.size + self._members.shape[1]
        self.cost: float = inner.cost + 1e-4 + _ROW_COST * len(self.index)

    def variance(self, theta: Theta) -> float:
        return 0.0 if self._parameter is None else theta.values[self._parameter]

    def summed(self, rows: Array) -> Array:
        """Over each group: (k, n) to (k, groups)."""
        if rows.ndim == 1:
            return self._transposed @ rows
        if len(self.index) > 20_000:  # One at a time, long vectors need no transposed copy.
            return np.array([self._transposed @ row for row in rows])
        return (self._transposed @ rows.T).T

    def condition(self, theta: Theta, precision: Array) -> "NestedConditioned":
        return NestedConditioned(self, theta, precision)

    def at_sites(self, rows: Array) -> Array:
        x, b = np.split(rows, [self.inner.size], axis=-1)
        return np.take(self.inner.at_sites(x) + b, self.index, axis=-1)

    def at_nodes(self, rows: Array) -> Array:
        sums = self.summed(rows)
        return np.concatenate([self.inner.at_nodes(sums), sums], axis=-1)

    def site_precision(self, theta: Theta, precision: Array) -> Array:
        total = self.summed(precision)
        return self.inner.site_precision(theta, total / (1 + self.variance(theta) * total))

    def explained(self, given: Conditioned, natural: sparse.csr_array) -> Array:
        assert isinstance(given, NestedConditioned)
        sums = natural @ self._members
        result = self.inner.explained(given.inner, sums @ sparse.diags_array(given.shrinkage))
        if self._parameter is not None:
            result += _gram(sums, given.spread)
        return result

    def products(
        self, thetas: Sequence[Theta], vector: Array, left: Array, right: Array
    ) -> tuple[Array, Array]:
        vector, left, right = map(self.summed, (vector, left, right))
        products, traces = self.inner.products(thetas, vector, left, right)
        variances = np.array([self.variance(theta) for theta in thetas])
        products = np.take(products + np.outer(variances, vector), self.index, axis=-1)
        return products, traces + variances * np.vdot(left, right)


class NestedConditioned:
    """`shrinkage` is s, and `spread` is ``v s``."""

    def __init__(self, groups: Nested, theta: Theta, precision: Array) -> None:
        self._groups, self._total = groups, groups.summed(precision)
        self.shrinkage = 1 / (1 + groups.variance(theta) * self._total)
        self.spread = groups.variance(theta) * self.shrinkage
        self.inner: Conditioned = groups.inner.condition(theta, self.shrinkage * self._total)
        own = -float(np.log(self.shrinkage).sum())
        self.log_determinant: float = self.inner.log_determinant + own

    def solve(self, natural: Array) -> Array:
        sums = self._groups.summed(natural)
        x = self.inner.solve(self.shrinkage * sums)
        b = self.spread * (sums - self._total * self._groups.inner.at_sites(x))
        return np.concatenate([x, b], axis=-1)

    def variance(self, exact: bool = False) -> Array:
        return (self.shrinkage**2 * self.inner.variance(exact) + self.spread)[self._groups.index]

    def apply_root(self, white: Array) -> Array:
        inner, own = np.split(white, [self._groups.inner.size], axis=-1)
        x = self.inner.apply_root(inner)
        b = np.sqrt(self.spread) * own - (1 - self.shrinkage) * self._groups.inner.at_sites(x)
        return np.concatenate([x, b], axis=-1)

    def apply_root_transposed(self, gradient: Array) -> Array:
        sums = self._groups.summed(gradient)
        inner = self.inner.apply_root_transposed(self.shrinkage * sums)
        return np.concatenate([inner, np.sqrt(self.spread) * sums], axis=-1)

    def observations(self, natural: Array) -> Observations:
        return self.inner.observations(self.shrinkage * self._groups.summed(natural))


class Crossed:
    """Adds ``B b`` to the rows of `inner`, where B is sparse (n, q) and ``b ~ N(0, D)``.

    With A and S those of `inner`, the posterior precision of b is the Schur complement

        L L' = D^-1 + B'W B - B'W A S A'W B

    and given b, `inner` has the data ``y - B b``.
    """

    def __init__(self, inner: FieldAlone | Nested, effects: Sequence[RandomEffect]) -> None:
        self.inner, self._effects = inner, effects
        self.design = sparse.hstack([effect.design for effect in effects], format="csr")
        self.transposed = self.design.T.tocsr()
        count = self.design.shape[1]
        self.size: int = inner.size + count
        # A factorisation of the field costs about as much as 200 solves.
        self.cost: float = inner.cost * (1.3 + count / 200) + 1e-3 + 1.2e-11 * count**3
        self.cost += _ROW_COST * self.design.nnz

    def variances(self, theta: Theta) -> Array:
        """The diagonal of D."""
        return np.concatenate([np.full(e.size, theta.values[e.parameter]) for e in self._effects])

    def spread(self, b: Array) -> Array:
        """``B b``."""
        return (self.design @ b.T).T

    def summed(self, rows: Array) -> Array:
        """``B' v``."""
        return (self.transposed @ rows.T).T

    def condition(self, theta: Theta, precision: Array) -> "CrossedConditioned":
        return CrossedConditioned(self, theta, precision)

    def at_sites(self, rows: Array) -> Array:
        x, b = np.split(rows, [self.inner.size], axis=-1)
        return self.inner.at_sites(x) + self.spread(b)

    def at_nodes(self, rows: Array) -> Array:
        return np.concatenate([self.inner.at_nodes(rows), self.summed(rows)], axis=-1)

    def site_precision(self, theta: Theta, precision: Array) -> Array:
        return self.inner.site_precision(theta, precision)

    def products(
        self, thetas: Sequence[Theta], vector: Array, left: Array, right: Array
    ) -> tuple[Array, Array]:
        products, traces = self.inner.products(thetas, vector, left, right)
        variances = np.array([self.variances(theta) for theta in thetas])
        weights = (self.summed(left) * self.summed(right)).sum(axis=0)
        return products + self.spread(variances * self.summed(vector)), traces + variances @ weights


class CrossedConditioned:
    def __init__(self, blocks: Crossed, theta: Theta, precision: Array) -> None:
        self._blocks, self._precision, variances = blocks, precision, blocks.variances(theta)
        self._inner: Conditioned = blocks.inner.condition(theta, precision)
        weighted = blocks.transposed.copy()
        weighted.data *= precision[weighted.indices]
        complement = (weighted @ blocks.design).toarray()
        complement -= blocks.inner.explained(self._inner, weighted)
        complement.flat[:: len(variances) + 1] += 1 / variances
        self._factor = lapack.cholesky(complement)
        own = np.log(self._factor.diagonal() ** 2 * variances).sum()
        self.log_determinant: float = self._inner.log_determinant + float(own)

    def _whitened(self, natural: Array) -> Array:
        """``L^-1 B'(natural - W A S A' natural)``."""
        fitted = self._blocks.inner.at_sites(self._inner.solve(natural))
        right = self._blocks.summed(natural - self._precision * fitted)
        return lapack.whiten(np.ascontiguousarray(right), self._factor)

    def deviations(self, white: Array) -> Array:
        """``L^-T z``: standard normals (k, q) become deviations of b from its mean."""
        root = self._factor.T
        return linalg.solve_triangular(root, white.T, "T", lower=True, check_finite=False).T

    def effects(self, natural: Array) -> Array:
        """The mean of b."""
        return self.deviations(self._whitened(natural))

    def _natural_of(self, b: Array) -> Array:
        return self._precision * self._blocks.spread(b)

    def solve(self, natural: Array) -> Array:
        b = self.effects(natural)
        return np.concatenate([self._inner.solve(natural - self._natural_of(b)), b], axis=-1)

    @cached_property
    def _own_variance(self) -> Array:
        """The diagonal of ``R (L L')^-1 R'``, where ``R = B - A S A'W B``."""
        blocks, count, total = self._blocks, len(self._factor), np.zeros(len(self._precision))
        for batch in batches(count, max(len(total), blocks.size)):
            columns = np.arange(count)[batch]
            shifts = blocks.spread(self.deviations(1.0 * (columns[:, None] == np.arange(count))))
            shifts = shifts - blocks.inner.at_sites(self._inner.solve(self._precision * shifts))
            total += np.einsum("ij,ij->j", shifts, shifts)
        return total

    def variance(self, exact: bool = False) -> Array:
        return self._inner.variance(exact) + self._own_variance

    def apply_root(self, white: Array) -> Array:
        inner, own = np.split(white, [self._blocks.inner.size], axis=-1)
        b = self.deviations(own)
        x = self._inner.apply_root(inner) - self._inner.solve(self._natural_of(b))
        return np.concatenate([x, b], axis=-1)

    def apply_root_transposed(self, gradient: Array) -> Array:
        inner = self._inner.apply_root_transposed(gradient)
        return np.concatenate([inner, self._whitened(gradient)], axis=-1)

    def observations(self, natural: Array) -> Observations:
        """With b at its mean. `observations_of` gives what its `deviations` take from them."""
        return self._inner.observations(natural - self._natural_of(self.effects(natural)))

    def observations_of(self, b: Array) -> Array:
        """``B b`` as data on w: (k, q) to (nodes, k)."""
        parts = (b[batch] for batch in batches(len(b), len(self._precision)))
        return np.hstack([self._inner.observations(self._natural_of(p)).values for p in parts])


def with_effects(solver: Solver, layout: Layout) -> FieldAlone | Nested | Crossed:
    """From a solver of the distinct sites to one of the rows."""
    inner: FieldAlone | Nested = FieldAlone(solver)
    for nesting in reversed(layout.nested):
        inner = Nested(inner, nesting)
    return Crossed(inner, layout.crossed) if layout.crossed else inner


def _dense_if_quicker(matrix: sparse.csr_array) -> sparse.csr_array | Array:
    size = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if _DENSE_SHARE * size < matrix.nnz and size < NUMBERS else matrix


def _gram(matrix: sparse.csr_array, weights: Array) -> Array:
    """``M diag(weights) M'``, as a dense array."""
    scaled = _dense_if_quicker(matrix @ sparse.diags_array(np.sqrt(weights)))
    product = scaled @ scaled.T
    return product if isinstance(product, np.ndarray) else product.toarray()
