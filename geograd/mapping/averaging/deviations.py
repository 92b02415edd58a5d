"""How far the average of a surface may lie from its mean in one member of the ensemble.

A deviation has the *parts* of `geograd.gp.fields.spectrum`: a value, two slopes and three bends.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.common.threads import imap
from geograd.fitting.surfaces import RasterSurface
from geograd.geo.places import cells_of
from geograd.gp.fields import spectrum
from geograd.gp.fields.field import Field
from geograd.gp.fields.spectrum import NARROWEST, OnCells, per_metre, roots
from geograd.gp.numerics.interpolation import interpolator
from geograd.mapping.averaging.ground import Box, Ground
from geograd.mapping.averaging.kept import Kept
from geograd.mapping.averaging.window import SummingLattice, Window

_APART = 0.8
"""In sds, between the nodes. Interpolated sds are then right to 2%, and to 10% at an edge."""

_TILE = 11
"""The side of the squares of nodes whose covariances are found together. A larger one
makes each solve longer, and a smaller one spends more on its margin."""


_ALIKE = 0.2
"""The largest gap in log sd that the spectrum is trusted to bridge. Its error is then about 2%."""


class StandIns(NamedTuple):
    """The `components` whose covariances are found, and the number of the one `serving` each.

    `factors` (parts, components) take the sds of a stand-in to those of the component it serves.
    """

    components: list[int]
    serving: Array
    factors: Array


@dataclass(frozen=True, eq=False)
class RasterDeviations:
    """A raster's errors are short-lived, so their average follows from those at its cells."""

    ground: Ground
    surface: RasterSurface
    sd: float
    parts: int

    @cached_property
    def _stationary(self) -> tuple[Array, Array]:
        """Roots far from edges for unit sums of variances, and the weight of the sums on edges."""
        stencil, size = self.surface.stencil, np.array(self.surface.stencil.spacing[::-1])
        kernel = OnCells.of(stencil.kernel, np.array([[0, -size[0]], [size[1], 0]]))
        sds = np.maximum(self.sd / size, NARROWEST)
        leftover, at_cell = spectrum.raster_error(kernel, stencil.noise, sds)
        grid_sds = np.maximum(self.sd / self.ground.cell_size(self.ground.centre), NARROWEST)
        inside = leftover.inside / spectrum.concentration(grid_sds)
        units = per_metre(size)
        at_cell = np.maximum(at_cell, 1e-300) * units[:3] ** 2
        # Narrow weights do not cancel the errors of neighbours, so an edge takes nothing away.
        edge = leftover.edge / inside.diagonal()[1:3] * np.minimum(sds[::-1] ** 2, 1)
        root = roots(inside * np.outer(units, units))
        return root / np.sqrt(at_cell[[0, 1, 2, 1, 2, 1], None]), edge

    def totals(self, variances: Array, narrowing: Array | None) -> Array:
        """(places, parts), from the mesh's sums of the variances at cells, and linear in them.

        `narrowing` is as in `near_edges`.
        """
        totals = variances[:, [0, 1, 2, 1, 2, 1][: self.parts]]
        if narrowing is not None:
            totals *= spectrum.near_edges(narrowing) ** 2
        on_edges = self._stationary[1] * variances[:, 3:]
        totals[:, 1:] += on_edges[:, [0, 1, 0, 1, 0][: self.parts - 1]]
        return totals

    def roots(self, totals: Array) -> Array:
        """(places, 1, parts, parts)."""
        root = self._stationary[0][: self.parts, : self.parts]
        return (np.sqrt(totals.clip(min=0))[:, :, None] * root)[:, None]


@dataclass(frozen=True, eq=False)
class FieldDeviations:
    """Those of a process known from sites.

    The covariances are found about an sd apart, and their roots are interpolated.
    `finest` is the most lattice steps to an sd. Twice as many take three times as long, and on a
    forest plot change the sds by 0.3%.
    """

    ground: Ground
    field: Field
    sd: float
    parts: int
    finest: float = 2.8
    kept: Kept = dataclasses.field(default_factory=lambda: Kept(60e6))

    @cached_property
    def lattice(self) -> SummingLattice:
        return SummingLattice(self.ground, self.field, self.sd, self.parts, self.finest)

    @cached_property
    def _spacing(self) -> Array:
        """Of the nodes at which covariances are found."""
        sds = self.sd / self.ground.largest_cell
        return np.maximum(
            np.where(sds > 1.5 * self.lattice.spacing, np.rint(_APART * sds), self.lattice.spacing),
            1,
        )

    @cached_property
    def _whole(self) -> Box:
        extent = self.ground.extent
        return Box.of(extent.low // self._spacing - 1, (extent.high - 1) // self._spacing + 3)

    @cached_property
    def _side(self) -> Array:
        shape = np.array(self._whole.shape)
        return -(-shape // -(-shape // _TILE))

    @cached_property
    def stand_ins(self) -> StandIns:
        """Components that the spectrum shows to be alike share one set of covariances."""
        sites, kernels = self.lattice.sites, self.field.kernels
        sds, probes = np.full(2, self.sd), sites.probes[::8]
        value, slopes, edge = np.transpose(
            [
                spectrum.unresolved(OnCells(kernel), sds, sites.density(probes, k)[0]).mean(axis=1)
                for k, kernel in enumerate(kernels)
            ]
        )
        # What the edges add to both slopes, on average over a square of the ground's area.
        side = np.sqrt(np.prod(self.ground.extent.shape * self.ground.largest_cell))
        # The slopes at the centres of cells also hold waves that are too short to cancel.
        cell = self.ground.largest_cell
        waves = 2 * np.pi * (np.indices((7, 7)).reshape(2, -1) - 3) / cell[:, None]
        short = [OnCells(kernel).spectrum(*waves) @ (waves**2).sum(axis=0) for kernel in kernels]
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
        serving = gaps[chosen].argmin(axis=0)
        factors = np.exp(logs - logs[chosen][serving]).T[[0, 1, 1, 1, 1, 1][: self.parts]]
        return StandIns(chosen, serving, factors)

    def roots(self, positions: Array) -> Array:
        """(places, stand-ins, parts, parts)."""
        index = (positions / self._spacing).clip(self._whole.low, self._whole.high - 1)
        low, high = np.floor([index.min(axis=0), index.max(axis=0)]).astype(int)
        nodes = Box.of(low - 2, high + 4).cut_to(self._whole)
        order = (
            4 if (self.sd / self.ground.largest_cell > 0.8).all() or self._spacing.min() > 1 else 2
        )
        weights = interpolator(index - nodes.low, nodes.shape, order)
        used = np.zeros(nodes.shape, bool)
        used.flat[weights.indices] = True
        tiles = nodes.tiles(self._side, self._whole)
        needed = [tile for tile in tiles if used[tile.cut_to(nodes).within(nodes)].any()]
        table = np.zeros((*nodes.shape, 1 + len(self.stand_ins.components) * self.parts**2))
        made = imap(lambda tile: self.kept.get(tile, self._tile, tile), needed)
        for tile, values in zip(needed, made, strict=True):
            both = tile.cut_to(nodes)
            table[both.within(nodes)] = values[both.within(tile)]
        table = weights @ table.reshape(-1, table.shape[-1])
        table = table[:, 1:] / np.maximum(table[:, :1], 1e-12)
        return table.reshape(len(positions), -1, self.parts, self.parts)

    def cells_read(self, cells: Box) -> Box:
        """Those whose validity the roots in some cells depend on."""
        if not self.lattice.masked:
            return cells
        sizes = self.ground.cell_sizes(*np.linspace(cells.low, cells.high, 5).T).min(axis=(0, 1))
        return cells.grown(np.ceil((self._side + 4) * self._spacing + self.lattice.reach(sizes)))

    def _tile(self, nodes: Box) -> Array:
        """At each node, the share of the weights that is on the ground, and the roots times it.

        So nodes that are far from any ground have no say in the interpolation.
        """
        window = Window(self.lattice, cells_of(*nodes.axes) * self._spacing)
        table = np.zeros((len(window.share), 1 + len(self.stand_ins.components) * self.parts**2))
        if window.near.any():
            each = np.stack([roots(window.each(k)) for k in self.stand_ins.components], axis=1)
            table[window.near] = np.column_stack([np.ones(len(each)), each.reshape(len(each), -1)])
        return (table * window.share[:, None]).reshape(*nodes.shape, -1)
