"""The terms that a few blocks add to Vecchia's likelihood, and their derivatives.

A block has the covariance ``C = K + noise I = L L'``, with the sites that it is given first. Its
deviance is ``log |C| + y' C^-1 y``, less the same for the given sites alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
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
        """
        total, changes = self._covariances([kernel for kernel, _ in covariances], sites)
        size, given = self.members.shape[1], self.n_given
        weights, trace = np.empty_like(total), 0.0
        for weight, (blocks, factor) in zip(
            weights, self._factors(total, covariances[0]), strict=True
        ):
            white = lapack.whiten(values[blocks].reshape(-1, size).copy(), factor)
            count, is_own = len(white), np.arange(size) >= given
            rows = np.vstack([white * ~is_own, white * is_own, np.eye(size)[given:]])
            a, d, x = np.split(lapack.whiten(rows, factor, transposed=True), [count, 2 * count])
            across = d.T @ (a + d / 2)
            matrix = (blocks.stop - blocks.start) * (x.T @ x) - across - across.T
            lapack.read_above(matrix, weight)
            trace += matrix.trace()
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
        """The blocks of each layout, and their L as `lapack.cholesky` gives it, until the next."""
        size, diagonal = self.members.shape[1], _diagonal(covariance)
        matrix, edges = np.empty((size, size)), [0, *np.cumsum(self.counts).tolist()]
        for entries, (start, end) in zip(above, pairwise(edges), strict=True):
            matrix.flat[:: size + 1] = diagonal
            yield slice(start, end), lapack.cholesky(lapack.fill_above(matrix, entries))

    def _covariances(
        self, kernels: Sequence[Kernel], sites: Array
    ) -> tuple[Array, Iterator[_Change]]:
        """The first K above the diagonal (layouts, pairs), and the change to each of the others.

        Exponentials are most of the cost, so the changes are found to first order. A part of the
        first is a function of ``phi r``, and a change of anisotropy moves only the distance r::

            dK = K dsigma2 / sigma2 + r K'(r) (dphi / phi + dr / r)
        """
        first, distances = kernels[0], self._distances(kernels[0], sites)
        if len(kernels) == 1:
            return first(distances), iter(())
        parts = first.isotropic.parts
        values, slopes = zip(*(part.with_slope(distances) for part in parts), strict=True)
        squares = np.square(distances)

        def change_to(kernel: Kernel) -> _Change:
            change: _Change = []
            if first.stretch(kernel.isotropic) != kernel:
                moved = (self._distances(kernel, sites) - distances) * distances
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

    def _distances(self, kernel: Kernel, sites: Array) -> Array:
        kept = self.distances if kernel.isotropic is kernel else None
        if kept:
            return kept[0]
        layouts = sites[self.members[np.cumsum(self.counts) - 1]]
        distances = np.array([kernel.distances(layout) for layout in layouts])
        if kept is not None:
            kept[:] = [distances]
        return distances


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
