"""The Gaussian likelihood of many sites, by the approximation of Vecchia (1988)::

    p(y) = product over blocks b of p(y_b | y at a few earlier sites)

Sites are ordered from a sparse scatter to the full set, so that long lags count as well as short
ones. Few sites make one block, and the likelihood is exact. The ordering and grouping follow
Guinness (2018, doi:10.1080/00401706.2018.1437476).
"""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from geograd.common.aliases import Array
from geograd.common.threads import imap, worker_count
from geograd.gp.kernels import Kernel
from geograd.gp.numerics import LARGE_ARRAY
from geograd.gp.numerics.partition import partition
from geograd.gp.solvers.dense import DENSE_SITES
from geograd.gp.solvers.vecchia_batch import Batch, Covariance

_BLOCK, _NEAR, _FAR = 64, 56, 24
"""A block's own sites, and the near and far ones that it is given. At 144 in all, the covariances
and their factorisation cost about the same, and the likelihood keeps its shape to half a nat."""
_BATCH = 8
"""Blocks whose covariances are formed together: few enough to stay in the cache."""
_THINNED = 4
"""The batches that stand for a stage of the ordering with over twice as many. A stage has twice
the blocks of the one before, and so shorter lags."""

Blocks = Sequence[tuple[Array, Array]]
"""For each block, the numbers of the sites that it is conditioned on and of its own."""


class _Term(NamedTuple):
    """A batch, its `weight` in the likelihood, and that in a sample of the batches, or 0."""

    batch: Batch
    weight: float
    in_sample: float


class Vecchia:
    """The terms of the likelihood of `columns` (n, r) at `sites` (n, 2), for ``C = K + noise I``.

    A block's covariance, with its conditioning sites first, has a Cholesky factor L. The rows of
    ``L^-1 columns`` for its own sites are their standardised errors of prediction, and the diagonal
    of L has their conditional sds. Given `blocks` that are laid out alike share one L.

    Unless `blocks` are given, neighbours are the nearest under the anisotropy of the kernel
    `likely`.
    """

    def __init__(
        self,
        sites: Array,
        columns: Array,
        blocks: Blocks | None = None,
        likely: Kernel | None = None,
    ) -> None:
        self._sites, self._columns = sites, columns
        by_layout: dict[tuple[int, int, int], dict[bytes, list[Array]]] = {}
        unit = 1e-9 * (np.ptp(sites) or 1)
        is_ordered = blocks is None
        unstretched = sites if likely is None else likely.unstretched(sites)
        for number, (given, added) in enumerate(
            blocks or _blocks(unstretched, _levels(len(sites)))
        ):
            members = np.concatenate([given, added])
            layout = members[-1:]  # Blocks in a random order are all but never alike.
            if not is_ordered:
                layout = np.rint((sites[members] - sites[members[0]]) / unit + 0.1)
            kind = number.bit_length() if is_ordered else 0, len(given), len(members)
            by_layout.setdefault(kind, {}).setdefault(layout.tobytes(), []).append(members)
        stages: dict[int, list[Batch]] = {}
        self.cost, room = 3e-4, LARGE_ARRAY
        for (stage, n_given, size), layouts in by_layout.items():
            groups = list(layouts.values())
            for start in range(0, len(groups), _BATCH):
                batch = groups[start : start + _BATCH]
                counts = np.array([len(group) for group in batch])
                room -= len(batch) * size**2 // 2
                distances: list[Array] | None = [] if room > 0 else None
                last: list | None = [] if columns.size <= LARGE_ARRAY else None
                made = Batch(n_given, np.concatenate(batch), counts, distances, last)
                stages.setdefault(stage, []).append(made)
            self.cost += len(groups) * (5e-5 + 6e-9 * size**2 + 1.2e-11 * size**3)
        self._terms = [term for stage in stages.values() for term in _sampled(stage, is_ordered)]

    def thinned(self) -> "Vecchia":
        """An estimate of the same likelihood from a few blocks of each stage, weighted up."""
        part = copy(self)
        part._terms = [
            term._replace(weight=term.in_sample) for term in self._terms if term.in_sample
        ]
        part.cost = self.cost * len(part._terms) / len(self._terms)
        return part

    def whiten(self, kernel: Kernel, noise: float) -> tuple[float, Array]:
        """``log |C|`` and ``columns' C^-1 columns`` (r, r)."""

        def of(term: _Term) -> tuple[Array, Array]:
            log_sds, white = next(
                term.batch.whitened(self._sites, self._values(term), [(kernel, noise)])
            )
            return term.weight * 2 * log_sds.sum(), term.weight * (white @ white.mT).sum(axis=0)

        determinant, gram = self._summed(of, 1)
        return float(determinant), gram

    def scores(self, covariances: Sequence[Covariance], root: Array) -> tuple[Array, Array]:
        """The rise in log likelihood from the first of k covariances to each other, nearby one.

        The likelihood is a mean over the data ``columns @ b``, where the second moment of b is
        ``root' root``, and its mean is the first row of `root` (q, r). Returns the rises (k - 1,)
        and their information matrix (k - 1, k - 1).

        The likelihood is a product of normal densities, one for each site given earlier ones. Where
        a small change moves a site's mean by m sds and its log sd by s, it carries the information
        ``m^2 + 2 s^2``. That needs a factorisation for each change, so a sample of blocks gives it.
        """
        count = len(covariances) - 1

        def of(term: _Term) -> tuple[Array, Array]:
            batch, values = term.batch, self._values(term)
            if not term.in_sample:
                changes = batch.deviance_changes(self._sites, root @ values, covariances)
                return -term.weight * changes / 2, np.zeros((count, count))
            log_sds, errors, squares = [], [], []
            for log_sd, white in batch.whitened(self._sites, values, covariances):
                white = root @ white
                log_sds.append(log_sd.ravel())
                errors.append(white[:, 0].ravel())
                squares.append(np.vdot(white, white))
            logs, error = np.array(log_sds), np.array(errors)
            sd_changes = logs[1:] - logs[0]
            mean_changes = error[1:] * np.exp(sd_changes) - error[0]
            information = mean_changes @ mean_changes.T + 2 * sd_changes @ sd_changes.T
            rise = -sd_changes.sum(axis=1) - (np.array(squares[1:]) - squares[0]) / 2
            return term.weight * rise, term.in_sample * information

        return self._summed(of, len(covariances))

    def _values(self, term: _Term) -> Array:
        return self._columns[term.batch.members].transpose(0, 2, 1)

    def _summed(
        self, of: Callable[[_Term], tuple[Array, Array]], covariances: int
    ) -> tuple[Array, Array]:
        # A thread is worth starting for some tens of milliseconds of work.
        run = imap if len(self._terms) * covariances > 32 else map
        first, second = np.zeros(()), np.zeros(())
        for part in run(of, self._terms):
            first, second = first + part[0], second + part[1]
        return first, second


def _sampled(stage: Sequence[Batch], is_alike: bool) -> Iterable[_Term]:
    """Every batch of a stage. If they are many and alike, only some are in the sample."""
    step = -(-len(stage) // _THINNED) if is_alike and len(stage) > 2 * _THINNED else 1
    blocks = [len(batch.members) for batch in stage]
    weight = sum(blocks) / sum(blocks[::step])
    return (_Term(batch, 1.0, 0.0 if i % step else weight) for i, batch in enumerate(stage))


def _levels(count: int) -> list[Array]:
    """The sites in a random order, cut where their running count has grown fourfold."""
    if count <= DENSE_SITES:
        return [np.arange(count)]
    sizes = [count // 4**level for level in range(12, 0, -1) if count // 4**level >= 128]
    return np.split(np.random.default_rng(0).permutation(count), sizes)


def _blocks(sites: Array, levels: Sequence[Array]) -> Blocks:
    """Cuts each level after the first into compact blocks, and picks their conditioning sites.

    Those are the `_NEAR` nearest earlier sites, and then the nearest of the coarser levels.
    """
    blocks = [(levels[0][:0], levels[0])]
    rank = np.zeros(len(sites), np.intp)
    keys = np.round((sites - sites.min(axis=0)) / (np.ptp(sites, axis=0).max() or 1), 7)
    for depth in range(1, len(levels)):
        groups = [levels[depth][rows] for rows in partition(sites[levels[depth]], _BLOCK).groups]
        for position, group in enumerate(groups):
            rank[group] = len(blocks) + position
        centres = np.array([keys[group].mean(axis=0) for group in groups])
        near = _nearest(keys, np.concatenate(levels[: depth + 1]), centres, 5 * _BLOCK)
        far = _nearest(keys, np.concatenate(levels[: max(depth - 1, 1)]), centres, _NEAR + _FAR)
        for group, close, distant in zip(groups, near, far, strict=True):
            close = close[rank[close] < rank[group[0]]][:_NEAR]
            given = np.concatenate([close, distant[(distant[:, None] != close).all(axis=1)]])
            blocks.append((given[: _NEAR + _FAR], group))
    return blocks


def _nearest(xy: Array, among: Array, centres: Array, count: int) -> Array:
    """The `count` sites of `among` that are nearest to each centre: (centres, count)."""
    # The odd offset breaks the ties of a regular grid in the same way every time.
    tree, ranks = KDTree(xy[among]), np.arange(min(count, len(among))) + 1
    centres = centres + np.array([np.pi, np.exp(1)]) * 1e-6
    return among[tree.query(centres, ranks, workers=worker_count())[1]]
