"""Sums over blocks of cells, gathered at the nodes of a mesh that is finer than the weights.

Each cell is shared among nearby nodes by the transpose of polynomial interpolation. A sum of the
nodes under any smooth weights then equals the same sum of the cells, edges and voids included.

The tables of a block all begin with (rows, columns):

- ``weight``: the count of valid cells.
- ``covariate``, ``response``: the trend's columns for the value and the slopes east and north,
  (3, columns). A raster has one column, its posterior mean.
- ``covariate_field``, ``response_field``: those of `field_means`, (3, components, columns).
- ``effect``: the columns of dZ/dX, and of its derivative in X where X is known from points.
- ``variance``: of a raster's value and slopes, then of its slopes across an edge.
- ``passed_on``, where the effect is not the same everywhere: those variances times it, and
  times its square. For a covariate at points it is ``effect_squared``, the square alone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geograd.common.aliases import Array
from geograd.fitting.surfaces import PointSurface, RasterSurface
from geograd.geo.places import Places, cells_of
from geograd.gp.numerics import moments
from geograd.mapping.averaging.ground import MASK_SIDE, Box, Ground, along_both, interpolation
from geograd.mapping.averaging.sites import field_means, mean_loadings, summary_of

ORDER = 6
"""Of the interpolation. With nodes half an sd apart, it follows a Gaussian to 1 part in 1,000."""

_LATTICE_TILE = 64
_CELL_BYTES, _NODE_BYTES = 24e6, 6e6
"""The most that a block's tables may take at its cells, while it is made, and at its nodes."""

Tables = dict[str, Array]


@dataclass(frozen=True, eq=False)
class BlockSums:
    """Nodes are `spacing` cells apart. `sd` is that of the weights, in metres."""

    ground: Ground
    surfaces: tuple[str, ...]
    sd: float
    spacing: Array

    @cached_property
    def bytes_per_place(self) -> int:
        size = 100
        for name in self.surfaces:
            surface = self.ground.analysis.surfaces[name]
            if isinstance(surface, PointSurface):
                loadings = mean_loadings(surface.posterior.field)
                size += 12 * loadings[..., 0].size + 32 * surface.posterior.ensemble.shape[1]
        return size

    @cached_property
    def side(self) -> int:
        """Of a block, in cells: a power of two, so that blocks nest in the squares of the mask."""
        cells = min(_CELL_BYTES, _NODE_BYTES * self.spacing.prod()) / self.bytes_per_place
        return int(min(2 ** int(np.log2(cells) / 2), MASK_SIDE))

    def nodes(self, cells: Box) -> Box:
        """Those that some cells are shared among."""
        margin = np.where(self.spacing > 1, ORDER // 2, 0)
        return Box.of(
            cells.low // self.spacing - margin, (cells.high - 1) // self.spacing + margin + 1
        )

    def cells(self, nodes: Box) -> Box:
        """Those that have a share in some nodes."""
        margin = np.where(self.spacing > 1, ORDER // 2, 0)
        return Box.of((nodes.low - margin) * self.spacing, (nodes.high + margin) * self.spacing)

    def of(self, block: Box) -> Tables:
        """The tables at `nodes(block)`. There are none if the block has no valid cell."""
        around = self.ground.valid(block.grown(1))
        valid, analysis = around[1:-1, 1:-1], self.ground.analysis
        if not valid.any():
            return {}
        places = self.ground.places(cells_of(*block.axes)).only(valid.ravel())
        nodes = self.nodes(block)
        shares = [
            interpolation(along / step, first, count, ORDER).T
            for along, step, first, count in zip(
                block.axes, self.spacing, nodes.low, nodes.shape, strict=True
            )
        ]
        at_cells: Tables = {"weight": np.ones(len(places))}
        sums: Tables = {}
        for name in self.surfaces:
            surface = analysis.surfaces[name]
            if isinstance(surface, RasterSurface):
                at_cells |= _raster_tables(surface, places, around)
                continue
            means, interpolators = self._on_lattice(surface, block)
            if valid.all():
                direct = [a @ b for a, b in zip(shares, interpolators, strict=True)]
                sums[f"{name}_field"] = _through(direct, means)
            else:
                masked = _through(interpolators, means) * valid[..., None, None, None]
                sums[f"{name}_field"] = _through(shares, masked)
            at_cells[name] = np.zeros((len(places), 3, surface.posterior.ensemble.shape[1]))
            fixed = surface.adjustments.design(places)
            at_cells[name][:, 0, : fixed.shape[1]] = fixed
        if len(self.surfaces) == 2:
            at_cells["effect"] = self._add_terms(at_cells, places, block, valid)
            if len(analysis.trend.terms) > 1 and analysis.response is not None:
                typical = analysis.response.posterior.ensemble.mean(axis=0)
                effect = at_cells["effect"][:, 0] @ typical
                if "variance" in at_cells:
                    powers = effect[:, None, None] ** np.array([[1], [2]])
                    at_cells["passed_on"] = powers * at_cells["variance"][:, None]
                else:
                    at_cells["effect_squared"] = effect**2
        for name, table in at_cells.items():
            whole = table
            if not valid.all():
                whole = np.zeros((valid.size, *table.shape[1:]))
                whole[valid.ravel()] = table
            sums[name] = _through(shares, whole.reshape(*block.shape, *table.shape[1:]))
        return sums

    def _add_terms(self, at_cells: Tables, places: Places, block: Box, valid: Array) -> Array:
        """Adds the terms to the response's columns, and returns those of the effect."""
        covariate, trend = self.ground.analysis.covariate, self.ground.analysis.trend
        xy, turn, columns = (
            places.geodetic(places.frame.to_plane),
            places.turn(),
            at_cells["response"],
        )
        if isinstance(covariate, PointSurface):
            mean, spread = self._point_covariate(covariate, block, valid)
            mean[:, 0] += at_cells["covariate"][:, 0] @ covariate.posterior.ensemble.mean(axis=0)
            # The mean of the terms at one sd either side is their expectation, up to cubics in X.
            draws = [mean - spread, mean + spread]
        else:
            draws = [at_cells["covariate"][..., 0]]
        effects = [trend.effects("covariate", x[:, 0], xy) for x in draws]
        for x, effect in zip(draws, effects, strict=True):
            drifts = trend.spatial_gradients("covariate", x[:, 0], xy).transpose(1, 0, 2)
            columns[:, 0] += trend.columns("covariate", x[:, 0], xy) / len(draws)
            columns[:, 1:] += (drifts if turn is None else turn @ drifts) / len(draws)
            columns[:, 1:] += x[:, 1:, None] / len(draws) * effect[:, None]
        if len(draws) == 1:
            return effects[0][:, None]
        below, above = effects
        return np.stack([below + above, (above - below) / spread[:, :1]], axis=1) / 2

    def _point_covariate(self, covariate: PointSurface, block: Box, valid: Array) -> list[Array]:
        """The mean of the covariate's field at valid cells, and its move when X rises by one sd."""
        field = covariate.posterior.field
        means, interpolators = self._on_lattice(covariate, block)
        mean = np.tensordot(means, mean_loadings(field).mean(axis=-1)) / len(field.kernels)
        if len(self.ground.analysis.trend.terms) == 1:
            # A straight line's expectation does not depend on the spread.
            spread = np.broadcast_to([1.0, 0, 0], mean.shape)
        else:
            spread = self._on_lattice(covariate, block, spread=True)[0]
        mean, spread = (_through(interpolators, table)[valid] for table in (mean, spread))
        # Interpolation can overshoot at a site, where the variance falls to 0.
        spread[:, 0] = np.maximum(spread[:, 0], 1e-6 * field.kernels[field.central].sigma2)
        return [mean, spread / np.sqrt(spread[:, :1])]

    def _on_lattice(
        self, surface: PointSurface, block: Box, spread: bool = False
    ) -> tuple[Array, list[Array]]:
        """A field's means on a lattice round a block, and the matrices that take them to its cells.

        With `spread`, the covariances of its value with its value and slopes instead.
        """
        field, extent = surface.posterior.field, self.ground.extent
        summary, last = summary_of(field), np.array(extent.shape) - 1
        # Wide weights average the errors of interpolation away, so they need fewer nodes.
        wanted = summary.detail * (1.0 if self.sd > 2 * summary.detail else 0.7)
        stride = np.maximum(np.rint(wanted / self.ground.largest_cell), 1)
        steps = np.minimum(np.maximum(np.ceil(last / stride), ORDER - 1), last).astype(int)
        whole, per_cell = Box.of(0 * steps, steps + 1), np.maximum(steps, 1) / np.maximum(last, 1)
        positions = [(a - b) * c for a, b, c in zip(block.axes, extent.low, per_cell, strict=True)]
        margin = np.where(steps < last, ORDER, 0)
        low, high = np.array([[along[0], along[-1]] for along in positions]).astype(int).T
        nodes = Box.of(low, high + 1).grown(margin).cut_to(whole)

        def table(tile: Box) -> Array:
            places = self.ground.places(cells_of(*tile.axes) / per_cell + extent.low)
            xy, turn = np.nan_to_num(places.frame.to_plane(places.xy)), places.turn()
            if spread:
                values = moments.covariances(field.moments(xy, [field.central])[:, 0])[:, 0]
            else:
                values = field_means(field, xy)
            if turn is not None:
                slopes = np.nan_to_num(turn) @ values[:, 1:].reshape(len(xy), 2, -1)
                values[:, 1:] = slopes.reshape(values[:, 1:].shape)
            return values.reshape(*tile.shape, *values.shape[1:])

        gathered = None
        for tile in nodes.tiles(_LATTICE_TILE, whole):
            key = self.ground.analysis.grid, extent, whole, tile, spread
            values, both = summary.kept.get(key, table, tile), tile.cut_to(nodes)
            if gathered is None:
                gathered = np.empty((*nodes.shape, *values.shape[2:]), values.dtype)
            gathered[both.within(nodes)] = values[both.within(tile)]
        assert gathered is not None
        return gathered, [
            interpolation(along, first, count, ORDER)
            for along, first, count in zip(positions, nodes.low, nodes.shape, strict=True)
        ]


def _through(matrices: list[Array], values: Array) -> Array:
    return along_both(matrices[0], matrices[1], values)


def _raster_tables(surface: RasterSurface, places: Places, around: Array) -> Tables:
    """`around` says which cells are valid, of the block and of a ring round it."""
    mean, covariance = surface.local(places).normal(slice(None))
    valid, variances = around[1:-1, 1:-1], covariance[[0, 3, 5]].clip(min=0)
    edges = [
        (2.0 - before - after)[valid]
        for before, after in (
            (around[1:-1, :-2], around[1:-1, 2:]),
            (around[:-2, 1:-1], around[2:, 1:-1]),
        )
    ]
    return {
        "covariate": mean.T[..., None],
        "variance": np.vstack([variances, variances[1:] * edges]).T,
    }
