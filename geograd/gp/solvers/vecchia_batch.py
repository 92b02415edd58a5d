"""The terms that a few blocks add to Vecchia's likelihood, and their derivatives.

A block has the covariance ``C = K + noise I = L L'``, with the sites that it is given first. Its
deviance is ``log |C| + y' C^-1 y``, less the same for the given sites alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache, reduce
from itertools import pairwise
from math import isclose, log, sqrt
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.gp.kernels import Kernel
from geograd.gp.numerics import lapack
from geograd.gp.solvers.base import JITTER

_SLIGHT = 0.01
"""A relative change of decay up to this is followed to first order."""

Covariance = tuple[Kernel, float]
"""A kernel, and the variance of the noise."""

_Change = list[tuple[float, Array]]
"""A change of K above its diagonal, as a sum of multiples of arrays (layouts, pairs)."""


class Batch(NamedTuple):
    """Blocks of one size: `members` (blocks, size) has their sites, the `n_given` earlier first.

    They are sorted by layout, and `counts` has how many share each. Two caches are None where there
    is no room: `distances`, for isotropic kernels, and `last`, the latest result for a single
    covariance, which the scores at that point start from.

    Methods take the `values` (blocks, r, size) of r columns. `own` counts the sites of a block that
    are not given.
    """

    n_given: int
    members: Array
    counts: Array
    distances: list[Array] | None
    last: list[dict[Covariance, tuple[Array, Array]]] | None

    def whitened(
        self, sites: Array, values: Array, covariances: Sequence[Covariance]
    ) -> Iterator[tuple[Array, Array]]:
        """For each covariance, the log sds (blocks, own) and whitened values (blocks, r, own).

        The later covariances are near the first. Those that are multiples of it follow from it.
        """
        multiples = [_multiple(covariances[0], other) for other in covariances[1:]]
        others = [c for c, times in zip(covariances[1:], multiples, strict=True) if times is None]
        total, changes = self._covariances(
            [kernel for kernel, _ in (covariances[0], *others)], sites
        )
        first = self.last and self.last[0].get(covariances[0])
        first = first or self._whitened(values, total, covariances[0])
        if self.last is not None and len(covariances) == 1:
            self.last[:] = [{covariances[0]: first}]
        yield first
        for covariance, times in zip(covariances[1:], multiples, strict=True):
            if times is None:
                above = sum((factor * array for factor, array in next(changes)), total)
                yield self._whitened(values, above, covariance)
            else:
                yield first[0] + log(times) / 2, first[1] / sqrt(times)

    def deviance_changes(
        self, sites: Array, values: Array, covariances: Sequence[Covariance]
    ) -> Array:
        """From the first of k covariances to each other one, to first order: (k - 1,).

        The deviance here has one determinant, and the squares of all r columns. Let X be the rows
        of ``L^-1`` for the block's own sites, and ``C^-1 y = a + d``, where a is the same for the
        given sites alone. Then one factorisation serves every change D, which adds::

            trace(D (X'X - d (2 a + d)'))

        Each block must have a layout of its own.
        """
        total, changes = self._covariances([kernel for kernel, _ in covariances], sites)
        (blocks, count, size), given = values.shape, self.n_given
        rows, factors = np.zeros((blocks, 2 * count + size - given, size)), []
        a, d, x = np.split(rows, [count, 2 * count], axis=1)
        a[:], x[..., given:] = values, np.eye(size - given)
        for block, factor in self._factors(total, covariances[0]):
            factors.append(factor)
            lapack.whiten(a[block.start], factor)
        d[..., given:], a[..., given:] = a[..., given:], 0
        for part, factor in zip(rows, factors, strict=True):
            lapack.whiten(part, factor, transposed=True)
        a += d / 2
        matrices = rows.mT @ np.concatenate([-d, -a, x], axis=1)
        weights = matrices.reshape(blocks, -1).take(_pairs(size)[2], axis=1)
        trace = np.einsum("ijj", matrices).sum()
        diagonals = np.array([_diagonal(covariance) for covariance in covariances])
        above = [sum(factor * np.vdot(array, weights) for factor, array in c) for c in changes]
        return 2 * np.array(above) + trace * (diagonals[1:] - diagonals[0])

    def _whitened(self, values: Array, above: Array, covariance: Covariance) -> tuple[Array, Array]:
        white, sds = values.copy(), np.empty(self.members.shape)
        for blocks, factor in self._factors(above, covariance):
            lapack.whiten(white[blocks], factor)
            sds[blocks] = factor.diagonal()
        return np.log(sds[:, self.n_given :]), np.ascontiguousarray(white[..., self.n_given :])

    def _factors(self, above: Array, covariance: Covariance) -> Iterator[tuple[slice, Array]]:
        """The blocks of each layout, and their L as `lapack.cholesky` gives it."""
        size, diagonal = self.members.shape[1], _diagonal(covariance)
        matrices, edges = np.empty((len(above), size, size)), [0, *np.cumsum(self.counts).tolist()]
        matrices.reshape(len(above), -1)[:, :: size + 1] = diagonal
        for matrix, entries, (start, end) in zip(matrices, above, pairwise(edges), strict=True):
            yield slice(start, end), lapack.cholesky(lapack.fill_above(matrix, entries))

    def _covariances(
        self, kernels: Sequence[Kernel], sites: Array
    ) -> tuple[Array, Iterator[_Change]]:
        """The first K above the diagonal (layouts, pairs), and the change to each of the others.

        Exponentials are most of the cost, so the changes are found to first order. A part of the
        first is a function of ``phi r``, and a change of anisotropy moves only the distance r::

            dK = K dsigma2 / sigma2 + r K'(r) (dphi / phi + dr / r)
        """
        first, products = kernels[0], cache(lambda: self._lag_products(sites))
        kept = self.distances if first.isotropic is first else None
        distances = kept[0] if kept else np.sqrt(np.tensordot(_metric(first), products(), 1))
        if kept is not None:
            kept[:] = [distances]
        if len(kernels) == 1:
            return first(distances), iter(())
        parts = first.isotropic.parts
        values, slopes = zip(*(part.with_slope(distances) for part in parts), strict=True)
        squares = np.square(distances)

        def change_to(kernel: Kernel) -> _Change:
            change: _Change = []
            if first.stretch(kernel.isotropic) != kernel:
                moved = np.tensordot((_metric(kernel) - _metric(first)) / 2, products(), 1)
                change.append((1.0, moved * reduce(np.add, slopes)))
            unmatched = list(range(len(parts)))
            for part in kernel.isotropic.parts:
                i = next((i for i in unmatched if _is_near(part, parts[i])), None)
                if i is None:
                    change.append((1.0, part(distances)))
                    continue
                unmatched.remove(i)
                # The diagonal has the new variance, so even rounding left out would pass for noise.
                if factor := (part.sigma2 - parts[i].sigma2) / parts[i].sigma2:
                    change.append((factor, values[i]))
                if factor := part.phi / parts[i].phi - 1:
                    change.append((factor, squares * slopes[i]))
            return change + [(-1.0, values[i]) for i in unmatched]

        return reduce(np.add, values), map(change_to, kernels[1:])

    def _lag_products(self, sites: Array) -> Array:
        """``dx^2``, ``dx dy`` and ``dy^2`` of the pairs above the diagonal: (3, layouts, pairs)."""
        xy = np.moveaxis(sites[self.members[np.cumsum(self.counts) - 1]], -1, 0).copy()
        first, second, _ = _pairs(xy.shape[-1])
        products = np.empty((3, xy.shape[1], len(first)))
        np.subtract(xy.take(first, axis=2), xy.take(second, axis=2), out=products[::2])
        np.multiply(products[0], products[2], out=products[1])
        np.square(products[::2], out=products[::2])
        return products


@lru_cache(maxsize=16)
def _pairs(size: int) -> tuple[Array, Array, Array]:
    """The rows and columns of the entries above a diagonal, and their places in the flat matrix."""
    rows, columns = np.triu_indices(size, 1)
    return rows, columns, rows * size + columns


def _metric(kernel: Kernel) -> Array:
    """The weights of the lag products in the squared distance that a kernel depends on."""
    root = kernel.unstretched(np.eye(2))
    return (root @ root.T)[[0, 0, 1], [0, 1, 1]] * [1, 2, 1]


def _diagonal(covariance: Covariance) -> float:
    return covariance[0].sigma2 * (1 + JITTER) + covariance[1]


def _multiple(first: Covariance, other: Covariance) -> float | None:
    """The factor, if the other kernel and noise are just the first ones scaled."""
    (kernel, noise), (scaled, scaled_noise) = first, other
    if len(kernel.parts) > 1 or kernel.stretch(scaled.isotropic) != scaled:
        return None
    times, unscaled = scaled.sigma2 / kernel.sigma2, replace(kernel.isotropic, sigma2=scaled.sigma2)
    is_scaled = unscaled == scaled.isotropic and isclose(scaled_noise, times * noise, rel_tol=1e-12)
    return times if is_scaled else None


def _is_near(part: Kernel, other: Kernel) -> bool:
    """Whether two kernels of one range differ only in their variances, and slightly in decay."""
    is_close = isclose(part.phi, other.phi, rel_tol=_SLIGHT)
    return is_close and replace(part, sigma2=other.sigma2, phi=other.phi) == other
