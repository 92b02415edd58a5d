"""The averaged mean of each member of the ensemble, on tiles of a mesh.

Dividing a weighted sum over the valid cells by the same sum of ones gives an average that is
right at edges and voids. Both sums are smooth, so both are interpolated from the mesh.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.common.threads import imap
from geograd.fitting.surfaces import PointSurface
from geograd.gp.fields.spectrum import NARROWEST, REACH, gaussian, gaussian_slope, relative_change
from geograd.mapping.averaging.ground import Box, Ground, along_both
from geograd.mapping.averaging.kept import Kept
from geograd.mapping.averaging.sites import mean_loadings
from geograd.mapping.averaging.sums import ORDER, BlockSums, Tables

_TILE_BYTES, _KEPT_BYTES = 16e6, 200e6


class MeshTile(NamedTuple):
    """Averages at `nodes`, each times its `weight`, which is the sum that it was divided by.

    `tables` are (rows, columns, parts, members), with one member for a raster:

    - ``covariate``, ``response``: the value, the slopes east and north, and the bends if asked for.
    - ``effect``: dZ/dX. Where X is known from points, also its slopes and its derivative in X.

    Others have no members:

    - ``variance``, ``passed_on``: those of `BlockSums`, summed under the squared weights.
    - ``narrowing``: as in `near_edges`, for a raster's bends.
    - ``effect_scatter``: the effect's variance under the weights, about its value and slopes.
    """

    nodes: Box
    weight: Array
    tables: Tables


@dataclass(frozen=True, eq=False)
class Mesh:
    """`sd` is that of the weights in metres, and `dtype` that of the members' means."""

    ground: Ground
    surfaces: tuple[str, ...]
    sd: float
    bends: bool
    dtype: type
    kept: Kept = field(default_factory=lambda: Kept(_KEPT_BYTES))

    @cached_property
    def spacing(self) -> Array:
        """In cells: no more than half an sd, unless a cell is."""
        return np.maximum(self.sd / self.ground.largest_cell // 2, 1).astype(int)

    @cached_property
    def sums(self) -> BlockSums:
        return BlockSums(self.ground, self.surfaces, self.sd, self.spacing)

    @cached_property
    def order(self) -> int:
        """Of the interpolation. Weights narrower than a cell leave sums too rough for a curve."""
        return ORDER if (self.sd / self.ground.largest_cell).min() > 0.8 else 2

    @cached_property
    def _whole(self) -> Box:
        """The nodes that a place on the ground can follow directly."""
        extent = self.ground.extent
        return Box.of((extent.low - 1) // self.spacing, extent.high // self.spacing + 1)

    @cached_property
    def _side(self) -> int:
        """Of a tile, in nodes."""
        surfaces = [self.ground.analysis.surfaces[name] for name in self.surfaces]
        members = sum(len(s.posterior.ensemble) for s in surfaces if isinstance(s, PointSurface))
        return int(min(np.sqrt(_TILE_BYTES / (self.sums.bytes_per_place + 16 * members)), 128))

    def tiles_of(self, positions: Array) -> Array:
        """The first node of the tile that serves each position."""
        nodes = (positions // self.spacing).astype(int).clip(self._whole.low, self._whole.high - 1)
        return nodes - (nodes - self._whole.low) % self._side

    def tile(self, corner: Array) -> MeshTile:
        return self.kept.get(("tile", *corner.tolist()), self._tile, self._nodes(corner))

    def cells_read(self, cells: Box) -> Box:
        """The blocks that the tiles for some cells are made from."""
        first, last = self.tiles_of(np.array([cells.low - 1, cells.high]))
        nodes = Box.of(self._nodes(first).low, self._nodes(last).high)
        extent, side = self.ground.extent, self.sums.side
        read = self.sums.cells(self._reached(nodes).grown(1)).cut_to(extent)
        low, high = (read.low - extent.low) // side, -((extent.low - read.high) // side)
        return Box.of(extent.low + low * side, extent.low + high * side).cut_to(extent)

    def _nodes(self, corner: Array) -> Box:
        return Box.of(corner, corner + self._side).cut_to(self._whole).grown(self.order // 2)

    def _sds(self, rows: Array, columns: Array) -> Array:
        """In nodes, at some nodes: (rows, columns, 2), or (1, 1, 2) if they are all the same."""
        sizes = self.ground.cell_sizes(rows * self.spacing[0], columns * self.spacing[1])
        return np.maximum(self.sd / sizes, NARROWEST) / self.spacing

    def _reached(self, nodes: Box) -> Box:
        """The nodes whose sums weigh on some nodes. Sizes are probed, so there is some to spare."""
        probes = np.linspace(nodes.low, nodes.high, 9).T
        reach = np.ceil(1.02 * REACH * self._sds(*probes).max(axis=(0, 1))).astype(int)
        return nodes.grown(reach).cut_to(self.sums.nodes(self.ground.extent))

    def _gathered(self, nodes: Box) -> Tables:
        blocks = list(self.sums.cells(nodes).tiles(self.sums.side, self.ground.extent))
        gathered: Tables = {}
        made = imap(lambda block: self.kept.get(block, self.sums.of, block), blocks)
        for block, tables in zip(blocks, made, strict=True):
            both = (held := self.sums.nodes(block)).cut_to(nodes)
            for name, table in tables.items():
                if name not in gathered:
                    gathered[name] = np.zeros((*nodes.shape, *table.shape[2:]), table.dtype)
                gathered[name][both.within(nodes)] += table[both.within(held)]
        return gathered

    def _tile(self, nodes: Box) -> MeshTile:
        reached = self._reached(nodes)
        sums = self._gathered(reached)
        if not sums:
            return MeshTile(nodes, np.zeros(nodes.shape), {})
        smoother = _Smoother(self, nodes, reached, sums["weight"])
        analysis, tables = self.ground.analysis, {}
        for name in self.surfaces:
            surface = analysis.surfaces[name]
            tables[name] = smoother.parts(sums[name], self.bends)
            if isinstance(surface, PointSurface):
                tables[name] = self._members(
                    surface, tables[name], smoother.parts(sums[f"{name}_field"], self.bends)
                )
        if "effect" in sums and analysis.response is not None:
            effect = smoother.plain(sums["effect"])
            if effect.shape[2] > 1:
                slopes = smoother.slopes(sums["effect"][:, :, :1], effect[:, :, :1])
                effect = np.concatenate([effect[:, :, :1], *slopes, effect[:, :, 1:]], axis=2)
            tables["effect"] = self._trend(analysis.response, effect)
            if "effect_squared" in sums:
                mean = tables["effect"][:, :, :3].mean(axis=-1)
                explained = mean[..., 0] ** 2 + self.sd**2 * (mean[..., 1:] ** 2).sum(axis=-1)
                scatter = smoother.plain(sums["effect_squared"]) - explained * smoother.inverse
                tables["effect_scatter"] = scatter
        for name in {"variance", "passed_on"} & set(sums):
            squared = along_both(smoother.down**2, smoother.across**2, sums[name])
            tables[name] = (squared.T * smoother.inverse.T).T
        if "variance" in sums and self.bends:
            tables["narrowing"] = smoother.narrowing(sums["weight"]) * smoother.weight[..., None]
        return MeshTile(nodes, smoother.weight, tables)

    def _trend(self, surface: PointSurface, columns: Array) -> Array:
        """The bulk is found in full precision, since its terms can nearly cancel."""
        ensemble, flat = surface.posterior.ensemble, columns.reshape(-1, columns.shape[-1])
        typical = ensemble.mean(axis=0)
        basis: Array = np.vstack([(ensemble - typical).T, np.ones(len(ensemble))]).astype(
            self.dtype
        )
        members: Array = np.column_stack([flat, flat @ typical]).astype(self.dtype) @ basis
        return members.reshape(*columns.shape[:-1], -1)

    def _members(self, surface: PointSurface, columns: Array, means: Array) -> Array:
        members = self._trend(surface, columns)
        loadings: Array = mean_loadings(surface.posterior.field).astype(self.dtype)
        by_component = members.reshape(-1, len(loadings), loadings.shape[-1]).swapaxes(0, 1)
        by_component += means.reshape(-1, *loadings.shape[:2]).swapaxes(0, 1) @ loadings
        return members


class _Smoother:
    """Gaussian weights from the `reached` nodes to `nodes`, down the columns and then along rows.

    Where cells vary in size on the ground, each line has weights of its own.
    """

    def __init__(self, mesh: Mesh, nodes: Box, reached: Box, counts: Array) -> None:
        (rows, columns), (from_rows, from_columns) = nodes.axes, reached.axes
        down = from_rows - rows[:, None], mesh._sds(rows, from_columns)[..., 0].T[..., None]
        across = from_columns - columns[:, None], mesh._sds(rows, columns)[..., 1:]
        self.down, self._down_slope, self.across, self._across_slope = (
            weights[0] if len(weights) == 1 else weights
            for axis in (down, across)
            for weights in (gaussian(*axis), gaussian_slope(*axis))
        )
        sizes = mesh.ground.cell_sizes(rows * mesh.spacing[0], columns * mesh.spacing[1])
        self._per_metre = [1, -1] / (sizes * mesh.spacing)[..., ::-1]
        sds = mesh._sds(rows[len(rows) // 2, None], columns[len(columns) // 2, None])[0, 0, ::-1]
        self._usual_change = [relative_change(sd) for sd in sds]
        self.weight = self.plain(counts)
        # Far from the ground, rounding and the cut-off leave sums that mean nothing.
        self.inverse = (self.weight > 1e-5) / np.maximum(self.weight, 1e-5)
        self._weight_slopes = [slope * self.inverse for slope in self._derivatives(counts)]

    def plain(self, sums: Array) -> Array:
        return along_both(self.down, self.across, sums)

    def _derivatives(self, sums: Array) -> list[Array]:
        pairs = (self.down, self._across_slope), (self._down_slope, self.across)
        return [along_both(*pair, values=sums) for pair in pairs]

    def slopes(self, sums: Array, plain: Array) -> list[Array]:
        """The slopes east and north of an average, times its weight: the quotient rule."""
        rest = (..., *[None] * (sums.ndim - 2))
        return [
            ((slope - plain * self._weight_slopes[i][rest]) * self._per_metre[..., i][rest]).astype(
                sums.dtype
            )
            for i, slope in enumerate(self._derivatives(sums))
        ]

    def narrowing(self, counts: Array) -> Array:
        """As in `near_edges`: (rows, columns, 2)."""
        down, across = (self.down, self._down_slope), (self.across, self._across_slope)
        squares, shares = along_both(self.down**2, self.across**2, counts), []
        for axis, (weights, slope) in enumerate((across, down)):
            mixed, steep = (
                along_both(*((self.down**2, pair), (pair, self.across**2))[axis], values=counts)
                for pair in (weights * slope, slope**2)
            )
            growth = self._weight_slopes[axis]
            change = (steep - 2 * growth * mixed) / np.maximum(squares, 1e-12) + growth**2
            shares.append(change / self._usual_change[axis])
        return np.stack(shares, axis=-1)

    def parts(self, sums: Array, bends: bool) -> Array:
        """The value and the slopes, and if asked the slopes' own: east, north and across."""
        plain = self.plain(sums)
        if not bends:
            return plain
        east, north = self.slopes(sums[:, :, 1:], plain[:, :, 1:])
        twist = (east[:, :, 1:] + north[:, :, :1]) / 2
        return np.concatenate([plain, east[:, :, :1], north[:, :, 1:], twist], axis=2)
