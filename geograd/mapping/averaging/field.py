"""Averages of a surface that is known from points: a trend, and a field conditioned on sites."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from geograd.common.aliases import Array
from geograd.fitting.surfaces import PointSurface
from geograd.geo.places import cells_of
from geograd.gp.fields.field import Field
from geograd.gp.fields.lattice_sums import DenseSums
from geograd.gp.fields.spectrum import GridKernel
from geograd.gp.numerics import moments
from geograd.gp.solvers.dense import DENSE_SITES
from geograd.mapping.averaging.field_errors import FieldErrors
from geograd.mapping.averaging.smoother import Smoother
from geograd.mapping.averaging.study_area import Box, along_both, interpolation
from geograd.mapping.averaging.surface import ORDER, AveragedSurface, Block, EffectMoments, Tables

_LATTICE_TILE = 64
"""The side of the squares of nodes whose means are found and cached together."""


@dataclass(frozen=True, eq=False)
class AveragedField(AveragedSurface):
    """The means are summed as columns, and meet the members' coefficients only at the nodes.

    The tables are:

    - "design": the columns of the trend.
    - "field": those of `kriged_means`, (3, components, columns).
    - "effect_squared", and from it "effect_variance": the variance of the effect under the
      weights, about its own value and slopes.
    """

    surface: PointSurface

    @property
    def _field(self) -> Field:
        return self.surface.posterior.field

    @cached_property
    def errors(self) -> FieldErrors:
        return FieldErrors(self.area, self._field, self.sd, self.parts)

    @cached_property
    def _loadings(self) -> Array:
        """Take the columns of `kriged_means` to the members: (components, columns, members)."""
        components, columns, each = (loadings := self._field.loadings).shape
        return loadings if columns <= each else np.tile(np.eye(each), (components, 1, 1))

    @property
    def table_bytes(self) -> tuple[int, int]:
        members, coefficients = self.surface.posterior.ensemble.shape
        return 12 * self._loadings[..., 0].size + 32 * coefficients, 16 * members

    def prepare(self) -> None:
        _ = self.errors.representatives, self._field.cache

    def block_tables(self, block: Block) -> tuple[Tables, Tables]:
        design = np.zeros((len(block.places), 3, self.surface.posterior.ensemble.shape[1]))
        fixed = self.surface.adjustments.design(block.places)
        design[:, 0, : fixed.shape[1]] = fixed
        return {"design": design}, {"field": block.summed_from(*self._on_lattice(block.cells))}

    def input_values(self, block: Block, at_cells: Tables, is_linear: bool) -> list[Array]:
        """One sd either side of the mean: Gauss-Hermite quadrature, exact up to cubics in X.

        The slopes move with the value, by their regression on it.
        """
        field, (down, across, means) = self._field, self._on_lattice(block.cells)
        mean = np.tensordot(means, self._loadings.mean(axis=-1)) / len(field.kernels)
        if is_linear:  # The expectation does not depend on the variance.
            covariance = np.broadcast_to([1.0, 0, 0], mean.shape)
        else:
            covariance = self._on_lattice(block.cells, covariances=True)[2]
        mean, covariance = (along_both(down, across, t)[block.valid].T for t in (mean, covariance))
        mean[0] += at_cells["design"][:, 0] @ self.surface.posterior.ensemble.mean(axis=0)
        # Interpolation can overshoot at a site, where the variance falls to 0.
        covariance[0] = np.maximum(covariance[0], 1e-6 * field.kernels[field.central].sigma2)
        step = covariance / np.sqrt(covariance[0])
        return [mean - step, mean + step]

    def effect_tables(self, effect: Array, at_cells: Tables) -> Tables:
        return {"effect_squared": effect**2}

    def member_means(self, sums: Tables, smoother: Smoother, dtype: type) -> Array:
        design, means = (smoother.parts(sums[kind], self.parts) for kind in ("design", "field"))
        members = by_member(design, self.surface.posterior.ensemble, dtype)
        loadings: Array = self._loadings.astype(dtype)
        by_component = members.reshape(-1, len(loadings), loadings.shape[-1]).swapaxes(0, 1)
        by_component += means.reshape(-1, *loadings.shape[:2]).swapaxes(0, 1) @ loadings
        return members

    def error_tables(self, sums: Tables, smoother: Smoother, effect: Array | None) -> Tables:
        if effect is None or "effect_squared" not in sums:
            return {}
        mean = effect[:, :, :3].mean(axis=-1)
        explained = mean[..., 0] ** 2 + self.sd**2 * (mean[..., 1:] ** 2).sum(axis=-1)
        squares = smoother.plain(sums["effect_squared"])
        return {"effect_variance": squares - explained * smoother.inverse}

    def error_roots(self, positions: Array, tables: Tables) -> Array:
        return self.errors.roots(positions)

    def effect_moments(self, tables: Tables) -> EffectMoments | None:
        variance = tables.get("effect_variance")
        return None if variance is None else EffectMoments(None, variance.clip(min=0)[:, None])

    def roots_of(self, members: Array | slice) -> tuple[Array, Array | None]:
        components, _, each = self._field.loadings.shape
        component, shared = np.arange(components).repeat(each)[members], self.errors.representatives
        return shared.which[component], shared.sd_ratios[:, component]

    def correlation(self, positions: Array) -> tuple[Callable[[Array], Array], float]:
        return self.errors.correlation(positions)

    def cells_read(self, cells: Box) -> Box:
        return self.errors.cells_read(cells)

    def _on_lattice(self, cells: Box, covariances: bool = False) -> tuple[Array, Array, Array]:
        """Two matrices that take a lattice round some cells to them, and the field's means on it.

        With `covariances`, those of its value with its value and slopes instead.
        """
        field, area, extent = self._field, self.area, self.area.extent
        last = np.array(extent.shape) - 1
        # Wide weights average the errors of interpolation away, so they need fewer nodes.
        wanted = field.resolution * (1.0 if self.sd > 2 * field.resolution else 0.7)
        stride = np.maximum(np.rint(wanted / area.largest_cell), 1)
        steps = np.minimum(np.maximum(np.ceil(last / stride), ORDER - 1), last).astype(int)
        whole, per_cell = Box.of(0 * steps, steps + 1), np.maximum(steps, 1) / np.maximum(last, 1)
        positions = [(a - b) * c for a, b, c in zip(cells.axes, extent.low, per_cell, strict=True)]
        low, high = np.array([[along[0], along[-1]] for along in positions]).astype(int).T
        nodes = Box.of(low, high + 1).grown(np.where(steps < last, ORDER, 0)).cut_to(whole)

        def table(tile: Box) -> Array:
            places = area.places(cells_of(*tile.axes) / per_cell + extent.low)
            xy = np.nan_to_num(places.frame.to_plane(places.xy))
            if covariances:
                values = moments.covariances(field.moments(xy, [field.central])[:, 0])[:, 0]
            else:
                values = kriged_means(field, xy)
            if (transform := places.gradient_transform()) is not None:
                slopes = np.nan_to_num(transform) @ values[:, 1:].reshape(len(xy), 2, -1)
                values[:, 1:] = slopes.reshape(values[:, 1:].shape)
            return values.reshape(*tile.shape, *values.shape[1:])

        key = area.analysis.grid, extent, whole, covariances
        tiles = nodes.tiles(_LATTICE_TILE, whole)
        values = nodes.assembled((t, field.cache.get((*key, t), table, t)) for t in tiles)
        down, across = (
            interpolation(along, first, count, ORDER)
            for along, first, count in zip(positions, nodes.low, nodes.shape, strict=True)
        )
        return down, across, values


def by_member(columns: Array, ensemble: Array, dtype: type) -> Array:
    """``columns @ ensemble.T``. The mean is found in full precision, as terms can nearly cancel."""
    typical, flat = ensemble.mean(axis=0), columns.reshape(-1, columns.shape[-1])
    basis: Array = np.vstack([(ensemble - typical).T, np.ones(len(ensemble))], dtype=dtype)
    members: Array = np.column_stack([flat, flat @ typical]).astype(dtype) @ basis
    return members.reshape(*columns.shape[:-1], -1)


def kriged_means(field: Field, xy: Array) -> Array:
    """Means of (w, w_x, w_y) at places in the plane: (places, 3, components, columns).

    For few sites they are ``K(xy, sites) a``, with ``a = (K + noise)^-1 y`` solved once, which
    spares the cost of a variance. Where the data have more columns than a component has members,
    the members are the columns.
    """
    (components, columns, each), rows = field.loadings.shape, field.informative
    sites = field.sites[rows]
    if field.lattice is not None or len(sites) > DENSE_SITES:
        means = moments.means(field.moments(xy)).transpose(1, 0, 2, 3).astype(np.float32)
        if columns > each:
            means = means.reshape(components, -1, columns) @ field.loadings.astype(np.float32)
        return means.reshape(components, len(xy), 3, -1).transpose(1, 2, 0, 3)

    def solved(k: int) -> Array:
        factor = DenseSums.factorised(GridKernel(field.kernels[k]), sites, field.noise[k, rows])
        values = field.values[k, rows]
        values = values @ field.loadings[k] if columns > each else values
        return linalg.cho_solve((factor.T, True), values, check_finite=False)

    weights = field.cache.get("weights", lambda: np.array([solved(k) for k in range(components)]))
    means = np.empty((len(xy), 3, components, weights.shape[-1]), np.float32)
    # Few enough covariances at a time to stay in the processor's cache.
    step = 30_000 // len(sites)
    for start in range(0, len(xy), step):
        run = slice(start, start + step)
        for k, kernel in enumerate(field.kernels):
            cross = kernel.cross_covariance(xy[run], sites).reshape(-1, len(sites))
            means[run, :, k] = (cross @ weights[k]).reshape(-1, 3, weights.shape[-1])
    return means
