"""Averages of a surface that is known from a raster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geograd.common.aliases import Array
from geograd.fitting.surfaces import RasterSurface
from geograd.gp.fields import spectrum
from geograd.gp.fields.spectrum import NARROWEST, GridKernel
from geograd.gp.numerics.moments import roots
from geograd.mapping.averaging.smoother import Smoother
from geograd.mapping.averaging.surface import AveragedSurface, Block, EffectMoments, Tables

_SOURCE = [0, 1, 2, 1, 2, 1]
"""For each part of an average, which of the value and the two slopes at the cells it sums."""


@dataclass(frozen=True, eq=False)
class AveragedRaster(AveragedSurface):
    """A raster's errors have a short range, so those of an average follow from its cells' own.

    The variance of each part is ``c * sum of G^2 v`` over the cells, for the weights G and the
    variance v at each cell, plus a like sum over the cells on an edge. The constants c, and the
    correlations between the parts, come from the spectrum. The tables are:

    - "design": the posterior mean, as its one column.
    - "variance": v of the value and the two slopes, then of the slopes across an edge.
    - "effect_powers": those variances times the effect, and times its square.
    - "narrowing": as in `spectrum.near_edges`, for the second derivatives.
    """

    surface: RasterSurface

    def block_tables(self, block: Block) -> tuple[Tables, Tables]:
        mean, covariance = self.surface.moments(block.places).normal(slice(None))
        variances, around = covariance[[0, 3, 5]].clip(min=0), block.valid_around
        sides = (around[1:-1, :-2], around[1:-1, 2:]), (around[:-2, 1:-1], around[2:, 1:-1])
        edges = [(2.0 - before - after)[block.valid] for before, after in sides]
        variances = np.vstack([variances, variances[1:] * edges])
        return {"design": mean.T[..., None], "variance": variances.T}, {}

    def input_values(self, block: Block, at_cells: Tables, is_linear: bool) -> list[Array]:
        return [at_cells["design"][..., 0].T]

    def effect_tables(self, effect: Array, at_cells: Tables) -> Tables:
        powers = effect[:, None, None] ** np.array([[1], [2]])
        return {"effect_powers": powers * at_cells["variance"][:, None]}

    def member_means(self, sums: Tables, smoother: Smoother, dtype: type) -> Array:
        return smoother.parts(sums["design"], self.parts)

    def error_tables(self, sums: Tables, smoother: Smoother, effect: Array | None) -> Tables:
        tables = {k: smoother.squared(sums[k]) for k in ("variance", "effect_powers") if k in sums}
        return tables | ({"narrowing": smoother.narrowing()} if self.parts > 3 else {})

    def error_roots(self, positions: Array, tables: Tables) -> Array:
        sds = np.sqrt(self._totals(tables["variance"], tables).clip(min=0))
        return (sds[:, :, None] * self._stationary[0][: self.parts, : self.parts])[:, None]

    def effect_moments(self, tables: Tables) -> EffectMoments | None:
        """Each cell's effect is weighted by its share in the variance of the part."""
        if "effect_powers" not in tables:
            return None
        total = self._totals(tables["variance"], tables)
        first, second = (
            np.divide(self._totals(sums, tables), total, np.zeros(total.shape), where=total > 0)
            for sums in tables["effect_powers"].swapaxes(0, 1)
        )
        return EffectMoments(first, (second - first**2).clip(min=0))

    def correlation(self, positions: Array) -> tuple[Callable[[Array], Array], float]:
        """Averages of independent errors have the correlation ``exp(-d^2 / 4)``, d sds apart."""
        cell = self.area.largest_cell
        width = np.maximum(self.sd / cell, 0.3)

        def among(rows: Array) -> Array:
            scaled = positions[rows] / width
            squares = ((scaled[:, None] - scaled) ** 2).sum(axis=-1)
            return np.kron(np.exp(-squares / 4), np.eye(self.parts))

        return among, (8 * width * cell).max()

    @cached_property
    def _stationary(self) -> tuple[Array, Array]:
        """Roots far from edges for unit sums of variances, and the weight of the sums on edges."""
        stencil, size = self.surface.stencil, np.array(self.surface.stencil.spacing[::-1])
        kernel = GridKernel.of(stencil.kernel, np.array([[0, -size[0]], [size[1], 0]]))
        sds = np.maximum(self.sd / size, NARROWEST)
        error, at_cell = spectrum.raster_error(kernel, stencil.noise, sds)
        grid_sds = np.maximum(self.sd / self.area.cell_size(self.area.centre), NARROWEST)
        inside = error.inside / spectrum.squared_weight_sum(grid_sds)
        units = spectrum.per_metre(size)
        at_cell = np.maximum(at_cell, 1e-300) * units[:3] ** 2
        # Narrow weights do not cancel the errors of neighbours, so an edge takes nothing away.
        edge = error.edge / inside.diagonal()[1:3] * np.minimum(sds[::-1] ** 2, 1)
        return roots(inside * np.outer(units, units)) / np.sqrt(at_cell[_SOURCE, None]), edge

    def _totals(self, variances: Array, tables: Tables) -> Array:
        """(places, parts), from sums of variances that are laid out as "variance"."""
        totals = variances[:, _SOURCE[: self.parts]]
        if "narrowing" in tables:
            totals *= spectrum.near_edges(tables["narrowing"]) ** 2
        on_edges = self._stationary[1] * variances[:, 3:]
        totals[:, 1:] += on_edges[:, np.subtract(_SOURCE[1 : self.parts], 1)]
        return totals
