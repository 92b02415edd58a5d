"""The solver for some thousands of sites, each of which tells much about the field near it.

It is the hierarchical Vecchia approximation of Jurek and Katzfuss (2022, Statistics and Computing
32). The sites are cut in two, again and again. Those along a cut are its knots, and given them and
the knots of the earlier cuts, the field on one side is taken as independent of that on the other.

So ``K = L L'``, where the row of L for a site has entries only for the knots of the regions that
hold it: r of them, which grows as the root of the n sites. The posterior covariance has a root of
the same form, and either takes O(n r^2). Such a root is stored as an array (n, r), in which regions
that do not overlap use the same columns.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geograd.common.aliases import Array
from geograd.common.threads import imap
from geograd.gp.kernels import Kernel
from geograd.gp.numerics import lapack
from geograd.gp.solvers.at_sites import AtSites
from geograd.gp.solvers.base import Factored, Observations

_LEAF = 110
"""A region of so few sites is not cut: all are its knots."""
_NEIGHBOURS = 8
"""A site is a knot if one of so many nearest lies across the cut. Posterior means are then within
about 0.03 sds of the exact ones."""
_KNOTS = 2.4
"""Times the root of a region's sites: about the knots that an even scatter gives. A cut through a
gap has fewer, and gets the rest from all over the region."""
_JITTER = 1e-9
"""The share of sigma2 that each site has to itself, so that knots may be close together."""
_IN_CACHE = 12_000
"""Covariances are formed so many at a time, which is about twice as quick as all at once."""


class _Region(NamedTuple):
    """Rows of a root: those of its `sites`, which start with its `knots`.

    The knots have the `columns`, and those of the regions round it have all the `earlier` ones.
    """

    sites: slice
    knots: slice
    columns: slice
    earlier: slice


class HierarchicalSolver(AtSites):
    """A `Solver` that holds the root L of K."""

    def __init__(self, sites: Array) -> None:
        super().__init__(sites)
        self.order = np.arange(len(sites))
        self.regions = list(_cut(sites, self.order, 0, len(sites), 0))
        self._width = max(region.columns.stop for region in self.regions)
        self.cost = 1.5e-4 * len(self.regions) + 6e-11 * self.size * self._width**2

    def condition(self, kernel: Kernel, precision: Array) -> "HierarchicalConditioned":
        return HierarchicalConditioned(self, self._prior(kernel, keep=True), precision)

    def products(
        self, kernels: Sequence[Kernel], vector: Array, left: Array, right: Array
    ) -> tuple[Array, Array]:
        rows = np.vstack([vector, left, right])

        def of_one(kernel: Kernel) -> tuple[Array, float]:
            root = self._prior(kernel)
            white = self.times_transposed(root, rows)
            return self.times(root, white[0]), np.vdot(*np.split(white[1:], 2))

        distinct = list(dict.fromkeys(kernels))
        found = dict(zip(distinct, imap(of_one, distinct), strict=True))
        return np.array([found[k][0] for k in kernels]), np.array([found[k][1] for k in kernels])

    def times(self, root: Array, white: Array) -> Array:
        """``L z`` for each row z (..., n)."""
        total, result = np.zeros(white.shape), np.empty(white.shape)
        for sites, knots, columns, _ in self.regions:
            total[..., sites] += white[..., knots] @ root[sites, columns].T
        result[..., self.order] = total
        return result

    def times_transposed(self, root: Array, rows: Array) -> Array:
        """``L' v`` for each row v (..., n) of values at the sites."""
        rows, white = np.take(rows, self.order, axis=-1), np.empty(rows.shape)
        for sites, knots, columns, _ in self.regions:
            white[..., knots] = rows[..., sites] @ root[sites, columns]
        return white

    def _formed(self, kernel: Kernel) -> Array:
        """Cholesky's method from the first cut down, leaving out what lies across a cut."""
        xy, root = kernel.unstretched(self.nodes[self.order]), np.zeros((self.size, self._width))
        for sites, knots, columns, earlier in self.regions:
            covariance = root[sites, earlier] @ root[knots, earlier].T
            count = covariance.shape[1]
            for start in range(0, len(covariance), step := _IN_CACHE // count + 1):
                rows = slice(start, start + step)
                covariance[rows] = kernel(cdist(xy[sites][rows], xy[knots])) - covariance[rows]
            covariance[:count].flat[:: count + 1] += _JITTER * kernel.sigma2
            factor = lapack.cholesky(covariance[:count])
            lapack.whiten(covariance[count:], factor)
            covariance[:count] = np.triu(factor).T
            root[sites, columns] = covariance
        return root


class HierarchicalConditioned(Factored):
    """The root V of the posterior covariance, ``V V' = L (I + L' W L)^-1 L'``.

    V starts as L, and the regions are eliminated from the last cut up. For the sites of one, with
    the subscript k for the columns of its knots and e for the earlier ones::

        C C' = I + L_k' W V_k,    V_k <- V_k C^-T,    V_e <- V_e - V_k C^-1 L_k' W V_e
    """

    def __init__(self, solver: HierarchicalSolver, prior: Array, precision: Array) -> None:
        self._solver, self._noise, self.log_determinant = solver, 1 / precision, 0.0
        self._root = root = prior.copy()
        weights = precision[solver.order, None]
        for sites, _, columns, earlier in reversed(solver.regions):
            information = (prior[sites, columns] * weights[sites]).T @ root[sites, : columns.stop]
            factor = lapack.cholesky(information[:, columns] + np.eye(len(information)))
            self.log_determinant += 2 * float(np.log(factor.diagonal()).sum())
            inverse = np.tril(linalg.lapack.dtrtri(factor.T, lower=True)[0])
            root[sites, columns] = own = root[sites, columns] @ inverse.T
            root[sites, earlier] -= own @ (inverse @ information[:, earlier])

    def variance(self, exact: bool = False) -> Array:
        variance = np.empty(len(self._root))
        variance[self._solver.order] = np.einsum("ij,ij->i", self._root, self._root)
        return variance

    def apply_root(self, white: Array) -> Array:
        return self._solver.times(self._root, white)

    def apply_root_transposed(self, gradient: Array) -> Array:
        return self._solver.times_transposed(self._root, gradient)

    def whitened(self, natural: Array) -> Array:
        return self.apply_root_transposed(natural)

    def unwhitened(self, white: Array) -> Array:
        return self.apply_root(white)

    def observations(self, natural: Array) -> Observations:
        return Observations(self._solver.nodes, self._noise, (natural * self._noise).T)


def _cut(xy: Array, order: Array, start: int, stop: int, earlier: int) -> Iterator[_Region]:
    """The region of the sites ``order[start:stop]``, then all within it. It rearranges `order`."""
    members, counts = order[start:stop], [stop - start, 0, 0]
    if len(members) > _LEAF:
        group = _knots_and_sides(xy[members])
        members[:], counts = members[np.argsort(group, kind="stable")], np.bincount(group).tolist()
    columns = slice(earlier, earlier + counts[0])
    yield _Region(slice(start, stop), slice(start, start + counts[0]), columns, slice(earlier))
    for side in range(1, len(counts)):
        if counts[side]:
            first = start + sum(counts[:side])
            yield from _cut(xy, order, first, first + counts[side], columns.stop)


def _knots_and_sides(xy: Array) -> Array:
    """0 for a knot, or else 1 or 2 for the side of the cut. Of a few cuts, it has fewest knots."""
    count, xy = len(xy), xy - xy.mean(axis=0)
    # The slight shear breaks the ties of a regular grid in the same way every time.
    xy = xy @ [[1, 1e-5 * np.pi], [1e-5, 1 + 1e-5 * np.exp(1)]]
    neighbours = KDTree(xy).query(xy, _NEIGHBOURS + 1)[1]
    cuts = []
    for along in (xy @ [[1, 0, 1, 1], [0, 1, 1, -1]]).T:
        ranks = np.argsort(np.argsort(along, kind="stable"))
        for share in (0.5, 0.45, 0.55):
            side = 1 + (ranks >= share * count)
            cuts.append(side * (side[neighbours] == side[:, None]).all(axis=1))
    group = max(cuts, key=np.count_nonzero)
    gaps = np.hypot(*xy.T) if group.all() else KDTree(xy[group == 0]).query(xy)[0]
    for _ in range(int(_KNOTS * count**0.5) - np.count_nonzero(group == 0)):
        farthest = gaps.argmax()
        group[farthest], gaps = 0, np.minimum(gaps, np.hypot(*(xy - xy[farthest]).T))
    return group
