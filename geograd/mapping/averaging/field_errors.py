"""The covariance of a field's average about its mean in one member of the ensemble.

It is found by `Quadrature` at nodes about an sd apart, for a few representative components of the
mixture. Its roots are interpolated from there, and rescaled for the other components.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.common.cache import LruCache
from geograd.common.threads import imap
from geograd.geo.places import cells_of
from geograd.gp.fields.field import Field
from geograd.gp.fields.spectrum import posterior_variances
from geograd.gp.numerics.interpolation import interpolator
from geograd.gp.numerics.moments import roots
from geograd.mapping.averaging.quadrature import Quadrature, QuadratureLattice
from geograd.mapping.averaging.study_area import Box, StudyArea

_APART = 0.8
"""In sds, between the nodes. Interpolated sds are then right to 2%, and to 10% at an edge."""

_TILE = 11
"""The side of the squares of nodes whose covariances are found together. A larger one
makes each solve longer, and a smaller one spends more on its margin."""

_ALIKE = 0.2
"""The largest gap in log sd that the spectrum is trusted to bridge. Its error is then about 2%."""

_STEPS_PER_SD, _JOINT_STEPS_PER_SD = 2.8, 2.5
"""The most lattice steps to an sd, for the covariances and for the correlations between places.
Twice as many take three times as long, and on a forest plot change the sds by 0.3%."""

_JOINT_REACH = 20
"""In lattice steps, the distance beyond which places are related only through those between."""


class Representatives(NamedTuple):
    """The `components` whose covariances are found, and `which` of them stands for each of all.

    `sd_ratios` (parts, all components) are those of each component to its representative.
    """

    components: list[int]
    which: Array
    sd_ratios: Array


@dataclass(frozen=True, eq=False)
class FieldErrors:
    """For weights of `sd` metres, and averages of so many `parts`."""

    area: StudyArea
    field: Field
    sd: float
    parts: int
    cache: LruCache = dataclasses.field(default_factory=lambda: LruCache(60e6))

    @cached_property
    def lattice(self) -> QuadratureLattice:
        return QuadratureLattice(self.area, self.field, self.sd, self.parts, _STEPS_PER_SD)

    @cached_property
    def _spacing(self) -> Array:
        """Of the nodes at which covariances are found."""
        sds = self.sd / self.area.largest_cell
        return np.maximum(
            np.where(sds > 1.5 * self.lattice.spacing, np.rint(_APART * sds), self.lattice.spacing),
            1,
        )

    @cached_property
    def _whole(self) -> Box:
        extent = self.area.extent
        return Box.of(extent.low // self._spacing - 1, (extent.high - 1) // self._spacing + 3)

    @cached_property
    def _side(self) -> Array:
        shape = np.array(self._whole.shape)
        return -(-shape // -(-shape // _TILE))

    @cached_property
    def representatives(self) -> Representatives:
        """Components whose log sds are alike, by the spectrum, are covered greedily by one."""
        density, kernels = (
            self.field.density,
            [*map(self.field.on_grid, range(len(self.field.kernels)))],
        )
        sds, probes = np.full(2, self.sd), density.probes[::8]
        each = [
            posterior_variances(k, sds, density.at(probes, i)[0]) for i, k in enumerate(kernels)
        ]
        value, slopes, edge = np.mean(each, axis=-1).T
        # What the edges add to both slopes, on average over a square as large as the study area.
        side = np.sqrt(np.prod(self.area.extent.shape * self.area.largest_cell))
        # The slopes at the centres of cells also hold waves that are too short to cancel.
        cell = self.area.largest_cell
        waves = 2 * np.pi * (np.indices((7, 7)).reshape(2, -1) - 3) / cell[:, None]
        short = [kernel.spectrum(*waves) @ (waves**2).sum(axis=0) for kernel in kernels]
        slopes += np.divide(short, max(4 * np.pi * self.sd**2, cell.prod()))
        logs = np.log([value, slopes + edge / (self.sd**2 * side), slopes]).T / 2
        gaps = np.abs(logs[:, None] - logs).max(axis=-1).round(6)
        chosen: list[int] = []
        left = np.ones(len(kernels), bool)
        while left.any():
            covered = (gaps < _ALIKE) & left
            # Of those that serve the most, the one that is most like them.
            chosen.append(int((covered.sum(axis=1) - (gaps * covered).mean(axis=1)).argmax()))
            left &= ~covered[chosen[-1]]
        which = gaps[chosen].argmin(axis=0)
        ratios = np.exp(logs - logs[chosen][which]).T[[0, 1, 1, 1, 1, 1][: self.parts]]
        return Representatives(chosen, which, ratios)

    def roots(self, positions: Array) -> Array:
        """(places, representatives, parts, parts)."""
        index = (positions / self._spacing).clip(self._whole.low, self._whole.high - 1)
        low, high = np.floor([index.min(axis=0), index.max(axis=0)]).astype(int)
        nodes = Box.of(low - 2, high + 4).cut_to(self._whole)
        order = (
            4 if (self.sd / self.area.largest_cell > 0.8).all() or self._spacing.min() > 1 else 2
        )
        weights = interpolator(index - nodes.low, nodes.shape, order)
        used = np.zeros(nodes.shape, bool)
        used.flat[weights.indices] = True
        tiles = nodes.tiles(self._side, self._whole)
        needed = [tile for tile in tiles if used[tile.cut_to(nodes).within(nodes)].any()]
        made = imap(lambda tile: self.cache.get(tile, self._tile, tile), needed)
        table = nodes.assembled(zip(needed, made, strict=True))
        table = weights @ table.reshape(-1, table.shape[-1])
        table = table[:, 1:] / np.maximum(table[:, :1], 1e-12)
        return table.reshape(len(positions), -1, self.parts, self.parts)

    def correlation(self, positions: Array) -> tuple[Callable[[Array], Array], float]:
        """``R^-1 C R^-T`` in the central component, and its reach in metres.

        C is the joint covariance of the places with some numbers, and R has each place's own root
        on its diagonal.
        """
        lattice = dataclasses.replace(self.lattice, steps_per_sd=_JOINT_STEPS_PER_SD)

        def among(rows: Array) -> Array:
            sums = Quadrature(lattice, positions[rows])
            covariance = sums.joint(self.field.central)
            each, shape = np.arange(len(covariance)), covariance.shape[:2]
            root = roots(covariance[each, :, each])
            sds = np.sqrt((root**2).sum(axis=-1, keepdims=True)) + 1e-150
            inverse = np.linalg.pinv(root / sds, rcond=1e-4) / sds.mT
            half = (inverse @ covariance.reshape(*shape, -1)).reshape(-1, *shape)
            whole, near = np.eye(len(rows) * self.parts), sums.near.repeat(self.parts)
            whole[np.ix_(near, near)] = (inverse @ half.transpose(1, 2, 0)).reshape(len(half), -1)
            return whole

        cell = self.area.largest_cell
        reach = _JOINT_REACH * float((lattice.spacing * cell).min())
        return among, np.inf if (np.ptp(positions, axis=0) * cell).max() < 3 * reach else reach

    def cells_read(self, cells: Box) -> Box:
        """Those whose validity the roots in some cells depend on."""
        if not self.lattice.masked:
            return cells
        sizes = self.area.cell_sizes(*np.linspace(cells.low, cells.high, 5).T).min(axis=(0, 1))
        return cells.grown(np.ceil((self._side + 4) * self._spacing + self.lattice.reach(sizes)))

    def _tile(self, nodes: Box) -> Array:
        """At each node, the share of the weights that is on valid cells, and the roots times it.

        So nodes that are far from any valid cell have no say in the interpolation.
        """
        sums = Quadrature(self.lattice, cells_of(*nodes.axes) * self._spacing)
        components = self.representatives.components
        table = np.zeros((len(sums.share), 1 + len(components) * self.parts**2))
        if sums.near.any():
            each = np.stack([roots(sums.each(k)) for k in components], axis=1)
            table[sums.near] = np.column_stack([np.ones(len(each)), each.reshape(len(each), -1)])
        return (table * sums.share[:, None]).reshape(*nodes.shape, -1)
