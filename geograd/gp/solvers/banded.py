"""The solver for many noisy sites: w lives on a lattice and is interpolated to them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft, sparse

from geograd.common.aliases import Array
from geograd.gp.kernels import Kernel
from geograd.gp.numerics.clusters import Clusters
from geograd.gp.numerics.interpolation import interpolator
from geograd.gp.solvers.base import Factored, Observations
from geograd.gp.solvers.factor import LatticeFactor
from geograd.gp.solvers.lattice import LATER, RADIUS, Lattice, covariance_rows
from geograd.gp.solvers.low_rank import SplineBasis

WIDEST = 160
"""A wider lattice is fitted in independent strips, which keeps the cost linear in its size."""

_STRIP = 96
"""The columns of such a strip: some ten ranges, so that few sites lie near a cut."""
_SITES_AT_ONCE = 200_000
"""Sites whose pairs of nodes are formed at a time, which bounds the memory."""
_NODES_AT_ONCE = 20_000
"""Nodes of probes that are transformed at a time: few enough to stay in the cache."""


class BandedSolver:
    """A `Solver` whose A is biquadratic interpolation from a lattice, nine nodes to a site.

    The posterior precision ``Q + A' W A`` is then banded, and factorising it costs O(nodes x
    columns^2). Two cases keep the band narrow, and both stack copies of a smaller lattice end to
    end, linked only by the spline of `low_rank`:

    - A lattice with more than `WIDEST` columns is cut into `strips`.
    - With `clusters`, the lattice is round the superimposed sites, and each cluster has a copy.

    `shape` is that of one copy, and `size` counts the nodes of all. `interpolation` is A, and
    `unsplit` is A for `nodes`, the lattice before it is cut into strips.
    """

    def __init__(self, sites: Array, lattice: Lattice, clusters: Clusters | None = None) -> None:
        self.lattice, self.clusters = lattice, clusters
        self._shifts = np.zeros((1, 2)) if clusters is None else clusters.shifts
        self.nodes = (self._shifts[:, None] + lattice.nodes).reshape(-1, 2)
        index = lattice.index(sites if clusters is None else clusters.superimposed(sites))
        if clusters is not None:
            index[:, 0] += clusters.labels * lattice.shape[0]
        self._unsplit_shape = rows, columns = len(self._shifts) * lattice.shape[0], lattice.shape[1]
        self.strips = 1 if columns <= WIDEST else -(-columns // _STRIP)
        self._strip_width = -(-(columns - 2) // self.strips)
        self.shape = (lattice.shape[0], self._strip_width + 2)
        self.copies = self.strips * len(self._shifts)
        self.unsplit = interpolator(index, self._unsplit_shape, 3)
        stacked = (rows * self.strips, self.shape[1])
        self.interpolation = self.unsplit
        if self.strips > 1:
            self.interpolation = interpolator(self._stack(index), stacked, 3)
        self._transposed = self.interpolation.T.tocsr()
        self.pairs, self.entries = _pair_products(self.interpolation, self.shape[1])
        self.size = stacked[0] * stacked[1]
        self.cost = self.size * (8e-7 + 5e-11 * (RADIUS * stacked[1]) ** 2) + 2e-9 * self.pairs.nnz

    def _stack(self, index: Array) -> Array:
        """Positions on the lattice, as positions on its strips laid end to end."""
        strip = np.clip((index[:, 1] - 0.5) // self._strip_width, 0, self.strips - 1)
        return index + strip[:, None] * [self._unsplit_shape[0], -self._strip_width]

    def unstacked(self, rows: Array) -> Array:
        """Rows of values on the strips (k, size), as values at `nodes`."""
        index = self._stack(np.indices(self._unsplit_shape).reshape(2, -1).T).astype(np.intp)
        return rows[..., index[:, 0] * self.shape[1] + index[:, 1]]

    @cached_property
    def _basis(self) -> SplineBasis:
        strips = self._strip_width * np.arange(self.strips)[:, None] + np.arange(self.shape[1])
        return SplineBasis(self.lattice, strips, self.lattice.reordered(self._shifts))

    def basis(self, kernel: Kernel) -> SplineBasis | None:
        """The spline basis, if there is a longer range to hold or there are clusters to link."""
        return self._basis if len(kernel.parts) > 1 or self.clusters is not None else None

    def condition(self, kernel: Kernel, precision: Array) -> "BandedConditioned":
        return BandedConditioned(self, kernel, precision)

    def at_sites(self, rows: Array) -> Array:
        return (self.interpolation @ rows.T).T

    def at_nodes(self, rows: Array) -> Array:
        """``A' v`` for each row v."""
        return (self._transposed @ rows.T).T

    def products(
        self, kernels: Sequence[Kernel], vector: Array, left: Array, right: Array
    ) -> tuple[Array, Array]:
        """See `Solver.products`. With ``C = A K A'``, a product with K is a convolution.

        It is done by FFT on a torus twice the size, within each copy of the lattice. The trace is
        the sum over lags of K times the cross-correlation of `left` and `right`.
        """
        torus = [fft.next_fast_len(2 * side - 1, real=True) for side in self.shape]

        def transform(rows: Array, dtype: type = float) -> Array:
            at_nodes: Array = np.ascontiguousarray(self.at_nodes(rows), dtype)
            at_nodes = at_nodes.reshape(-1, *self.shape)
            return fft.fft(fft.rfft(at_nodes, torus[1]), torus[0], axis=1, overwrite_x=True)

        def correlated(a: Array, b: Array) -> Array:
            # These are random probes, whose sampling error is far above single precision.
            sizes = np.abs(a).max() or 1.0, np.abs(b).max() or 1.0
            product = transform(a / sizes[0], np.float32)
            product *= transform(b / sizes[1], np.float32).conj()
            return product.sum(axis=0) * np.prod(sizes)

        count = min(1 + len(left) * self.size // _NODES_AT_ONCE, len(left))
        parts = np.array_split(left, count), np.array_split(right, count)
        weights = fft.irfft2(sum(map(correlated, *parts)), torus)
        steps = (
            fft.fftfreq(n, 1 / (n * h)) for n, h in zip(torus, self.lattice.spacing, strict=True)
        )
        lags = self.lattice.reordered(
            np.stack(np.meshgrid(*steps, indexing="ij"), -1).reshape(-1, 2)
        )
        spectrum, products, traces = transform(vector), [], []
        for kernel in kernels:
            covariance = kernel.between(np.zeros((1, 2)), lags).reshape(torus)
            product = fft.irfft2(spectrum * fft.rfft2(covariance), torus)
            products.append(self.at_sites(product[:, : self.shape[0], : self.shape[1]].ravel()))
            traces.append(np.vdot(covariance, weights))
        return np.array(products), np.array(traces)


class BandedConditioned(Factored):
    """The posterior of w at the nodes, from a `LatticeFactor`. See `Conditioned`."""

    def __init__(self, solver: BandedSolver, kernel: Kernel, precision: Array) -> None:
        self._solver, self._precision, self._kernel = solver, precision, kernel

        def observe(band: Array) -> None:
            band[solver.entries] += solver.pairs @ precision

        lattice, basis = solver.lattice, solver.basis(kernel)
        self._factor = LatticeFactor(
            lattice.oriented(kernel), lattice.spacing, solver.shape, observe, basis, solver.copies
        )
        self.log_determinant = self._factor.log_determinant

    def whitened(self, natural: Array) -> Array:
        return self._factor.whitened(self._solver.at_nodes(natural))

    def unwhitened(self, white: Array) -> Array:
        return self._factor.unwhitened(white)

    def variance(self, exact: bool = False) -> Array:
        if exact:
            return self._interpolated_variance()
        # Interpolating the variance, not w, keeps the part of w that varies between the nodes.
        columns, low_rank = self._solver.shape[1], self._factor.low_rank_part()
        at_nodes = np.einsum("ij,ij->j", low_rank, low_rank).reshape(-1, columns)
        for row, window in covariance_rows(self._factor.band, columns):
            at_nodes[row] += window.diagonal()[:columns]
        return np.maximum(self._solver.at_sites(at_nodes.ravel()), at_nodes.min() / 2)

    def _interpolated_variance(self) -> Array:
        """The diagonal of ``A S A'``, which needs S only where ``A' W A`` has entries."""
        solver, (node, offset) = self._solver, self._solver.entries
        columns, covariance = solver.shape[1], np.empty(len(node))
        edges = np.searchsorted(node, np.arange(0, solver.size + 1, columns))
        within = node % columns
        for row, window in covariance_rows(self._factor.band, columns):
            part = slice(edges[row], edges[row + 1])
            covariance[part] = window[within[part], within[part] + offset[part]]
        variance = solver.pairs.T @ (covariance * np.where(offset, 2, 1))
        low_rank = self._factor.low_rank_part()
        # A few rows at a time, since there may be a million sites.
        for rows in np.split(low_rank, np.arange(8, len(low_rank), 8)):
            variance += np.square(solver.at_sites(rows)).sum(axis=0)
        return variance

    def apply_root(self, white: Array) -> Array:
        return self._factor.apply_root(white.copy())

    def apply_root_transposed(self, gradient: Array) -> Array:
        return self._factor.apply_root_transposed(self._solver.at_nodes(gradient))

    def observations(self, natural: Array) -> Observations:
        """Pseudo-data at the nodes, with a diagonal precision P in the place of ``A' W A``.

        Each site shares its precision among its nodes, by the squares of its row of A. The values
        ``mean + P^-1 A' W (y - A mean)`` then keep the posterior mean exact.
        """
        solver, mean = self._solver, self.solve(natural)
        weights = solver.unsplit.T @ (natural - self._precision * solver.at_sites(mean)).T
        shares = solver.unsplit.power(2)
        precision = shares.T @ (self._precision / shares.sum(axis=1))
        precision = np.maximum(precision, 1e-12 / self._kernel.sigma2)
        values = solver.unstacked(mean).T + weights / precision[:, None]
        return Observations(solver.nodes, 1 / precision, values)


def _pair_products(
    interpolation: sparse.csr_array, columns: int
) -> tuple[sparse.csc_array, tuple[Array, Array]]:
    """The matrix (entries, n) that takes the diagonal of W to the entries of ``A' W A``.

    Column i has the products ``A[i, a] A[i, b]`` of the site's nodes, a <= b. Also returns where
    the entries lie in the band: each one's node a, and its offset b - a.
    """
    offsets = LATER[np.abs(LATER).max(axis=1) <= 2] @ [columns, 1]
    slot = np.zeros(offsets.max() + 1, np.int32)
    slot[offsets] = np.arange(len(offsets))
    first, second = np.triu_indices(9)
    size, parts = interpolation.shape[1] * len(offsets), []
    for start in range(0, interpolation.shape[0], _SITES_AT_ONCE):
        part = interpolation[start : start + _SITES_AT_ONCE]
        counts = np.diff(part.indptr)
        site, pair = np.nonzero(second < counts[:, None])
        a, b = part.indptr[site] + first[pair], part.indptr[site] + second[pair]
        entry = part.indices[a] * len(offsets) + slot[part.indices[b] - part.indices[a]]
        starts = np.concatenate([[0], np.cumsum(counts * (counts + 1) // 2)])
        arrays = part.data[a] * part.data[b], entry.astype(np.int32), starts.astype(np.int32)
        parts.append(sparse.csc_array(arrays, shape=(size, len(counts))))
    pairs = sparse.hstack(parts, format="csc")
    used = np.zeros(size, bool)
    used[pairs.indices] = True
    renumbered = (np.cumsum(used, dtype=np.int32) - 1)[pairs.indices]
    node, place = np.divmod(np.flatnonzero(used), len(offsets))
    pairs = sparse.csc_array(
        (pairs.data, renumbered, pairs.indptr), (len(node), interpolation.shape[0])
    )
    return pairs, (node, offsets[place])
