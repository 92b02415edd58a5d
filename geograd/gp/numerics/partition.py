"""A balanced k-d tree, for cutting sites into compact groups and summarising distant ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geograd.common.aliases import Array

_STORED = 16
"""Sums are stored for groups of this many leaves or more: a sixteenth of the room for all."""


@dataclass(frozen=True)
class Partition:
    """Groups of nearly equal size: group i has the sites ``order[edges[i] : edges[i + 1]]``.

    Their `boxes` (groups, 4), as west, south, east and north, tile the whole.
    """

    order: Array
    edges: Array
    boxes: Array

    @property
    def groups(self) -> list[Array]:
        return np.split(self.order, self.edges[1:-1])


def partition(xy: Array, largest: int) -> Partition:
    """Halve the sites (n, 2) along their longer side until no group has more than `largest`."""
    order, edges = np.arange(len(xy)), np.array([0, len(xy)])
    boxes = np.concatenate([xy.min(axis=0), xy.max(axis=0)])[None]
    # Rounding keeps ties on a grid as ties, whatever the unit of distance or the origin.
    scaled = (xy - boxes[0, :2]).T * (2**24 / (np.ptp(xy, axis=0).max() or 1))
    keys = np.rint(scaled).astype(np.int64, order="C")
    while (counts := np.diff(edges)).max() > largest:
        starts, bits = edges[:-1], int(counts.max()).bit_length()
        spans = np.maximum.reduceat(keys, starts, 1) - np.minimum.reduceat(keys, starts, 1)
        axis = (spans[1] > 1.001 * spans[0]).astype(np.intp)
        along = np.where(axis.astype(bool).repeat(counts), keys[1], keys[0])
        along += (np.arange(len(axis)) << 25).repeat(counts)
        # With each site's place in its group as the last bits, a plain sort is a stable argsort.
        first = starts.repeat(counts)
        moved = first + (np.sort((along << bits) + np.arange(len(xy)) - first) & (2**bits - 1))
        order, keys = order[moved], keys.take(moved, axis=1)
        middle = (edges[:-1] + edges[1:]) // 2
        cut = (xy[order[np.maximum(middle - 1, 0)], axis] + xy[order[middle], axis]) / 2
        lower, boxes = 2 * np.arange(len(axis)), np.repeat(boxes, 2, axis=0)
        boxes[lower, 2 + axis] = boxes[lower + 1, axis] = cut
        edges = np.insert(edges, np.arange(1, len(edges)), middle)
    return Partition(order, edges, boxes)


def split_by(labels: Array) -> list[Array]:
    """The positions of each distinct label, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


class GroupTree:
    """A k-d tree that gives the sites near a box singly, and farther ones in ever larger groups.

    Kriging within the box then takes each group's average as one observation. Groups are numbered
    as a heap: the halves of group i are 2 i + 1 and 2 i + 2. `size` has the diagonal of each
    group's bounding box.
    """

    def __init__(self, xy: Array) -> None:
        pairs = partition(xy, 2)
        self._order, edges = pairs.order, pairs.edges
        starts = np.column_stack([edges[:-1], (edges[:-1] + edges[1:]) // 2]).ravel()
        leaves = xy[self._order[starts]]
        low, high = _heap(np.minimum, leaves), _heap(np.maximum, leaves)
        self._edges = np.hstack([low, -high])
        self._first = _heap(np.minimum, starts)
        self._count = _heap(np.add, np.diff(starts, append=len(xy)))
        self.size = np.hypot(*(high - low).T)

    def totals(self, weights: Array, *tables: Array) -> Callable[[Array], Array]:
        """A function from k groups to the weighted sums of the tables' rows over each.

        `weights` is (n,), each table is (n, columns), and the sums are (k, all the columns).
        """

        def summed(groups: Array) -> Array:
            counts = self._count[groups]
            ends = np.append(0, np.cumsum(counts))
            rows = self._order[
                np.arange(ends[-1]) + (self._first[groups] - ends[:-1]).repeat(counts)
            ]
            members = sparse.csr_array((weights[rows], rows, ends), (len(groups), len(weights)))
            return np.hstack([members @ table for table in tables])

        level = max((len(self.size) + 1) // (2 * _STORED), 1)
        stored = _heap(np.add, summed(np.arange(level - 1, 2 * level - 1)))

        def of(groups: Array) -> Array:
            sums, small = np.empty((len(groups), stored.shape[1])), groups >= len(stored)
            sums[~small], sums[small] = stored[groups[~small]], summed(groups[small])
            return sums

        return of

    def groups(self, box: Array, budget: int) -> Array:
        """At most `budget` groups that hold every site once, for a box (west, south, east, north).

        From the root down, it splits the groups that look largest from the box, by
        ``size / distance^1.5``.
        """
        near = 0.1 * np.hypot(*(box[2:] - box[:2])) + 1e-9 * self.size[0]
        limits = np.concatenate([box[2:], -box[:2]])

        def apparent_size(groups: Array) -> Array:
            beyond = np.maximum(self._edges.take(groups, axis=0) - limits, 0)
            size, distance = self.size.take(groups), np.sqrt(np.vecdot(beyond, beyond)) + near
            # Without noise, a close pair says much about the gradient, so no group is too small.
            return (size + near * (size > 0)) / (distance * np.sqrt(distance))

        groups = np.array([0])
        apparent = apparent_size(groups)
        while len(groups) < budget and (widest := apparent.max()):
            # All groups near the widest are split at once. Rounding keeps ties as ties.
            score = np.rint(apparent * (1e5 / widest))
            is_split = score > 0.6e5
            if np.count_nonzero(is_split) > (room := budget - len(groups)):
                is_split[np.lexsort((groups, -score))[room:]] = False
            split, kept = 2 * groups[is_split], ~is_split
            halves = np.concatenate([split + 1, split + 2])
            groups = np.concatenate([groups[kept], halves])
            apparent = np.concatenate([apparent[kept], apparent_size(halves)])
        return np.sort(groups)


def _heap(combine: np.ufunc, leaves: Array) -> Array:
    """A value for every node of a binary tree, root first, each combining its two children's."""
    levels = [leaves]
    while len(levels[-1]) > 1:
        levels.append(combine(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate(levels[::-1])
