"""The averaged mean of each member of the ensemble, on tiles of a mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.common.cache import LruCache
from geograd.common.threads import imap
from geograd.gp.fields.spectrum import REACH
from geograd.mapping.averaging.block_sums import COUNT, BlockSums, Sums
from geograd.mapping.averaging.field import by_member
from geograd.mapping.averaging.smoother import Smoother, node_sds
from geograd.mapping.averaging.study_area import Box, StudyArea
from geograd.mapping.averaging.surface import ORDER, AveragedSurface, Tables

_TILE_BYTES = 16e6
"""The most that one tile takes. The cache holds about a dozen, as a block of a map may need."""


class MeshTile(NamedTuple):
    """Averages at `nodes`, by surface, each times its `weight` as `Smoother` leaves it.

    `means` and `effects` are (rows, columns, parts, members). An effect's parts are dZ/dX and,
    where X is uncertain, its two slopes and its derivative in X. In a fit with time, `rates` has
    one part: dZ/dt under "response", and its derivative in each input.
    """

    nodes: Box
    weight: Array
    means: dict[str, Array]
    effects: dict[str, Array]
    errors: dict[str, Tables]
    rates: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Mesh:
    """`sd` is that of the weights in metres, and `dtype` that of the members' means."""

    area: StudyArea
    surfaces: Mapping[str, AveragedSurface]
    sd: float
    dtype: type
    cache: LruCache = field(default_factory=lambda: LruCache(12.5 * _TILE_BYTES))

    @cached_property
    def spacing(self) -> Array:
        """In cells: no more than half an sd, unless a cell is."""
        return np.maximum(self.sd / self.area.largest_cell // 2, 1).astype(int)

    @cached_property
    def sums(self) -> BlockSums:
        return BlockSums(self.area, self.surfaces, self.spacing)

    @cached_property
    def order(self) -> int:
        """Of the interpolation. Weights narrower than a cell leave sums too rough for a curve."""
        return ORDER if (self.sd / self.area.largest_cell).min() > 0.8 else 2

    @cached_property
    def _whole(self) -> Box:
        """The nodes that a place in the study area can follow directly."""
        extent = self.area.extent
        return Box.of((extent.low - 1) // self.spacing, extent.high // self.spacing + 1)

    @cached_property
    def _side(self) -> int:
        """Of a tile, in nodes."""
        means = sum(surface.table_bytes[1] for surface in self.surfaces.values())
        return int(min(np.sqrt(_TILE_BYTES / (self.sums.bytes_per_place + means)), 128))

    def tiles_of(self, positions: Array) -> Array:
        """The first node of the tile that serves each position."""
        nodes = (positions // self.spacing).astype(int).clip(self._whole.low, self._whole.high - 1)
        return nodes - (nodes - self._whole.low) % self._side

    def tile(self, corner: Array) -> MeshTile | None:
        """`None` if no valid cell is within its reach."""
        return self.cache.get(("tile", *corner.tolist()), self._tile, self._nodes(corner))

    def cells_read(self, cells: Box) -> Box:
        """The blocks that the tiles for some cells are made from."""
        first, last = self.tiles_of(np.array([cells.low - 1, cells.high]))
        nodes = Box.of(self._nodes(first).low, self._nodes(last).high)
        extent, side = self.area.extent, self.sums.side
        read = self.sums.cells(self._reached(nodes).grown(1)).cut_to(extent)
        low, high = (read.low - extent.low) // side, -((extent.low - read.high) // side)
        return Box.of(extent.low + low * side, extent.low + high * side).cut_to(extent)

    def _nodes(self, corner: Array) -> Box:
        return Box.of(corner, corner + self._side).cut_to(self._whole).grown(self.order // 2)

    def _reached(self, nodes: Box) -> Box:
        """The nodes whose sums weigh on some nodes. Sizes are probed, so there is some to spare."""
        sds = node_sds(self.area, self.sd, self.spacing, *np.linspace(nodes.low, nodes.high, 9).T)
        reach = np.ceil(1.02 * REACH * sds.max(axis=(0, 1))).astype(int)
        return nodes.grown(reach).cut_to(self.sums.nodes(self.area.extent))

    def _gathered(self, nodes: Box) -> Sums:
        blocks = list(self.sums.cells(nodes).tiles(self.sums.side, self.area.extent))
        gathered: Sums = {}
        made = imap(lambda block: self.cache.get(block, self.sums.of, block), blocks)
        for block, tables in zip(blocks, made, strict=True):
            both = (held := self.sums.nodes(block)).cut_to(nodes)
            for key, table in tables.items():
                if key not in gathered:
                    gathered[key] = np.zeros((*nodes.shape, *table.shape[2:]), table.dtype)
                gathered[key][both.within(nodes)] += table[both.within(held)]
        return gathered

    def _tile(self, nodes: Box) -> MeshTile | None:
        reached = self._reached(nodes)
        if not (sums := self._gathered(reached)):
            return None
        smoother = Smoother(self.area, self.sd, self.spacing, nodes, reached, sums[COUNT])
        tile = MeshTile(nodes, smoother.weight, {}, {}, {}, {})
        for name, surface in self.surfaces.items():
            own = {kind: table for (owner, kind), table in sums.items() if owner == name}
            tile.means[name] = surface.member_means(own, smoother, self.dtype)
            if "effect" in own:
                tile.effects[name] = self._effect(own["effect"], smoother)
            tile.errors[name] = surface.error_tables(own, smoother, tile.effects.get(name))
        fitted = self.area.analysis.surfaces
        if (
            "response" in self.surfaces
            and (rates := fitted["response"].posterior.rates) is not None
        ):
            for name in ("response", *tile.effects):
                columns = sums[name, "design" if name == "response" else "effect"][:, :, :1]
                tile.rates[name] = by_member(smoother.plain(columns), rates, self.dtype)
        return tile

    def _effect(self, sums: Array, smoother: Smoother) -> Array:
        columns = smoother.plain(sums)
        if columns.shape[2] > 1:
            slopes = smoother.slopes(sums[:, :, :1], columns[:, :, :1])
            columns = np.concatenate([columns[:, :, :1], *slopes, columns[:, :, 1:]], axis=2)
        ensemble = self.area.analysis.surfaces["response"].posterior.ensemble
        return by_member(columns, ensemble, self.dtype)
