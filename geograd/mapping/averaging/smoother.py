"""Gaussian smoothing of sums at the nodes of a mesh."""

import numpy as np

from geograd.common.aliases import Array
from geograd.gp.fields.spectrum import NARROWEST, gaussian, gaussian_slope, relative_change
from geograd.mapping.averaging.study_area import Box, StudyArea, along_both


def node_sds(area: StudyArea, sd: float, spacing: Array, rows: Array, columns: Array) -> Array:
    """The weights' sds in nodes, at some nodes: (rows, columns, 2), or (1, 1, 2) if all agree."""
    sizes = area.cell_sizes(rows * spacing[0], columns * spacing[1])
    return np.maximum(sd / sizes, NARROWEST) / spacing


class Smoother:
    """Applies separable weights G from the `reached` nodes to `nodes`, down and then across.

    An average is ``(G sums) / (G counts)``, where `counts` are those of the valid cells. Every
    result is left multiplied by that denominator, the `weight`, since the product stays smooth at
    edges and voids and so can be interpolated. Where cells vary in size, each line of nodes has
    weights of its own.
    """

    def __init__(
        self, area: StudyArea, sd: float, spacing: Array, nodes: Box, reached: Box, counts: Array
    ) -> None:
        def sds(rows: Array, columns: Array) -> Array:
            return node_sds(area, sd, spacing, rows, columns)

        (rows, columns), (from_rows, from_columns) = nodes.axes, reached.axes
        down = from_rows - rows[:, None], sds(rows, from_columns)[..., 0].T[..., None]
        across = from_columns - columns[:, None], sds(rows, columns)[..., 1:]
        self._down, self._down_slope, self._across, self._across_slope = (
            weights[0] if len(weights) == 1 else weights
            for axis in (down, across)
            for weights in (gaussian(*axis), gaussian_slope(*axis))
        )
        sizes = area.cell_sizes(rows * spacing[0], columns * spacing[1])
        self._per_metre = [1, -1] / (sizes * spacing)[..., ::-1]
        self._middle_sds = sds(rows[len(rows) // 2, None], columns[len(columns) // 2, None])[0, 0]
        self._counts, self.weight = counts, self.plain(counts)
        # Far from any valid cell, rounding and the cut-off leave sums that mean nothing.
        self.inverse = (self.weight > 1e-5) / np.maximum(self.weight, 1e-5)
        self._log_weight_slopes = [slope * self.inverse for slope in self._derivatives(counts)]

    def plain(self, sums: Array) -> Array:
        """The average of sums (rows, columns, ...)."""
        return along_both(self._down, self._across, sums)

    def squared(self, variances: Array) -> Array:
        """The variance of the average of independent errors: ``(G^2 variances) / weight^2``."""
        return (along_both(self._down**2, self._across**2, variances).T * self.inverse.T).T

    def slopes(self, sums: Array, plain: Array) -> list[Array]:
        """The slopes east and north of the average `plain` of `sums`, by the quotient rule."""
        rest, slopes = (..., *[None] * (sums.ndim - 2)), []
        for axis, slope in enumerate(self._derivatives(sums)):
            slope = slope - plain * self._log_weight_slopes[axis][rest]
            slopes.append((slope * self._per_metre[..., axis][rest]).astype(sums.dtype))
        return slopes

    def parts(self, sums: Array, count: int) -> Array:
        """Three parts or six, from sums (rows, columns, 3, ...) of a value and its slopes."""
        plain = self.plain(sums)
        if count == 3:
            return plain
        east, north = self.slopes(sums[:, :, 1:], plain[:, :, 1:])
        mixed = (east[:, :, 1:] + north[:, :, :1]) / 2
        return np.concatenate([plain, east[:, :, :1], north[:, :, 1:], mixed], axis=2)

    def narrowing(self) -> Array:
        """As in `spectrum.near_edges`: (rows, columns, 2)."""
        down, across = (self._down, self._down_slope), (self._across, self._across_slope)
        squares, shares = along_both(self._down**2, self._across**2, self._counts), []
        for axis, (weights, slope) in enumerate((across, down)):
            mixed, steep = (
                along_both(*((self._down**2, p), (p, self._across**2))[axis], values=self._counts)
                for p in (weights * slope, slope**2)
            )
            growth = self._log_weight_slopes[axis]
            change = (steep - 2 * growth * mixed) / np.maximum(squares, 1e-12) + growth**2
            shares.append(change / relative_change(self._middle_sds[1 - axis]))
        return np.stack(shares, axis=-1) * self.weight[..., None]

    def _derivatives(self, sums: Array) -> list[Array]:
        pairs = (self._down, self._across_slope), (self._down_slope, self._across)
        return [along_both(*pair, values=sums) for pair in pairs]
