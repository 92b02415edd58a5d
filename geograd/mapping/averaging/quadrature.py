"""The averages of a field as sums over a lattice, and their covariance given the field's data.

Summation by parts moves each derivative from the field w onto the weights G and the mask m of the
study area. So every part of an average is a weighted sum of the values of w alone:

    average of dw/dx = -sum of d(m G)/dx w / sum of m G.

`geograd.gp.fields.lattice_sums` gives the covariance of such sums, on a lattice as fine as the
posterior needs. What the lattice misses is added from the spectrum.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from geograd.common.aliases import Array
from geograd.gp.fields import spectrum
from geograd.gp.fields.density import SiteDensity
from geograd.gp.fields.field import Field
from geograd.gp.fields.lattice_sums import BandedSums, DenseSums, Patches
from geograd.gp.fields.spectrum import NARROWEST, ORDERS, AverageError, GridKernel, per_metre
from geograd.gp.numerics.moments import roots
from geograd.gp.solvers.dense import DENSE_SITES
from geograd.gp.solvers.lattice import SMALLEST
from geograd.mapping.averaging.study_area import MASK_SIDE, Box, StudyArea, interpolation

_REACH = 3.2
"""In sds. A variance sums squared weights, of which 6 in a million lie farther out."""

_MARGIN = 5
"""Lattice nodes beyond the weights, whose data are still taken into account."""

_FEW_NODES = 2500
"""A lattice of this many nodes over the study area costs little, whatever the scale."""

_NEAREST = 700
"""Of many sites, those that serve a tile with few of its own."""


@dataclass(frozen=True, eq=False)
class QuadratureLattice:
    """For weights of `sd` metres, with at most `steps_per_sd` on a large area."""

    area: StudyArea
    field: Field
    sd: float
    parts: int
    steps_per_sd: float

    @cached_property
    def spacing(self) -> Array:
        """In cells: no more than the weights or the field need, as far as that is affordable."""
        resolution, cell = self.field.resolution, self.area.largest_cell
        affordable = np.sqrt(np.prod(self.area.extent.shape * cell) / _FEW_NODES)
        wanted = max(
            min(self.sd, resolution),
            min(max(resolution / 1.5, self.sd / self.steps_per_sd), affordable),
        )
        if (self.sd < 0.55 * cell).all() and (resolution < 3 * cell).any():
            # The average is nearly the value at one cell, which depends on variation within it.
            return np.full(2, 0.5)
        return np.maximum(np.rint(wanted / cell), 1)

    @cached_property
    def masked(self) -> bool:
        """Weights much narrower than the lattice give nearly a point's variance, edge or not."""
        spacing = self.spacing
        return bool(((self.sd / self.area.largest_cell > 0.4 * spacing) & (spacing >= 1)).all())

    def reach(self, cell: Array) -> Array:
        """How many cells of some size a `Quadrature` may look at, beyond its positions."""
        return 1.5 * _REACH * self.sd / cell + (SMALLEST + _MARGIN) * self.spacing


class Quadrature:
    """The lattice round some nearby positions, and the averages there as sums over its nodes."""

    def __init__(self, lattice: QuadratureLattice, positions: Array) -> None:
        self._lattice, self._area = lattice, lattice.area
        self._spacing = spacing = lattice.spacing
        self._centre = (positions.min(axis=0) + positions.max(axis=0)) / 2
        self._steps = self._area.steps(self._centre)
        size = self._area.cell_size(self._centre)
        self._sds = np.maximum(lattice.sd / size, NARROWEST)
        # Narrower weights would not be smooth on the lattice. The spectrum makes up the difference.
        self._lattice_sds = np.maximum(self._sds, 0.8 * spacing)
        self._units = per_metre(size)[: lattice.parts]
        index, reach = positions / spacing, np.ceil(_REACH * self._lattice_sds / spacing + 0.5)
        box = Box.of(np.rint(index.min(axis=0)), np.rint(index.max(axis=0)) + 1).grown(reach)
        if lattice.masked:
            extent = self._area.extent
            box = box.cut_to(Box.of(extent.low // spacing - 2, extent.high // spacing + 3))
        if len(lattice.field.density.xy) > DENSE_SITES:
            box = box.grown(np.maximum(_MARGIN, (SMALLEST + 1 - np.array(box.shape)) // 2))
        self._box = box
        self._weigh(index - box.low, np.minimum(2 * reach + 1, box.shape).astype(int))
        self._xy = self._area.analysis.frame.to_plane(
            self._area.places(self._area.clipped(positions[self.near])).xy
        )
        self._positions = positions[self.near]

    def _masks(self) -> Array:
        """The share of valid cells at each node, and its edges across a row and down a column."""
        masks, box, spacing = np.zeros((3, *self._box.shape)), self._box, self._spacing
        if not self._lattice.masked:
            masks[0] = 1
            return masks
        cells = Box.of((box.low - 2) * spacing, (box.high + 2) * spacing)
        padded = box.grown(5)
        for tile in cells.tiles(MASK_SIDE, self._area.extent):
            tile = tile.cut_to(cells)
            shares, slopes = [], []
            for along, step, first, count in zip(
                tile.axes, spacing, padded.low, padded.shape, strict=True
            ):
                before, at, after = (
                    interpolation((along + shift) / step, first, count, 4)[:, 5:-5] / step
                    for shift in (-0.5, 0, 0.5)
                )
                shares.append(at)
                slopes.append((after - before) * step)
            valid = self._area.valid(tile).astype(float)
            rows = shares[0].T @ valid
            masks += [rows @ shares[1], rows @ slopes[1], slopes[0].T @ valid @ shares[1]]
        return masks

    def _weigh(self, index: Array, shape: Array) -> None:
        """Sets the `patches` of the positions that are `near` any valid cell, and their `share`."""
        corners = (np.rint(index) - shape // 2).clip(0, self._box.shape - shape).astype(int)
        masks = sliding_window_view(self._masks(), tuple(shape), (1, 2))
        masks = masks[:, corners[:, 0], corners[:, 1]]
        sds, gaussians = self._lattice_sds / self._spacing, []
        for axis, sd in enumerate(sds):
            offsets = ((corners - index)[:, axis, None] + np.arange(shape[axis])) / sd
            # A Gaussian, and its first two derivatives as its centre moves (Hermite functions).
            hermite = np.array([offsets**0, offsets / sd, (offsets**2 - 1) / sd**2])
            gaussians.append(hermite * np.exp(-(offsets**2) / 2) / (np.sqrt(2 * np.pi) * sd))
        share = (gaussians[0][0][:, None] @ masks[0] @ gaussians[1][0][:, :, None]).ravel()
        self.near = share > max(1e-4 * share.max(), 1e-12)
        self.share = share * self.near
        (mask, *edges), corners = masks[:, self.near], corners[self.near]
        down, across = (
            gaussians[0][:, self.near] / share[self.near, None],
            gaussians[1][:, self.near],
        )

        def gaussian(order: Array) -> Array:
            return down[order[0], :, :, None] * across[order[1], :, None, :]

        def slope(part: int, moved: Array) -> Array:
            return edges[part - 1] * gaussian(moved) + mask * gaussian(moved + ORDERS[part])

        def growth(along: int) -> Array:
            """The derivative of the log of the sum that normalises the weights."""
            return (mask * gaussian(ORDERS[along])).sum(axis=(1, 2), keepdims=True)

        def second_derivative(part: int, along: int) -> Array:
            return slope(part, ORDERS[along]) - growth(along) * weights[part]

        level = gaussian(ORDERS[0])
        weights = [mask * level, slope(1, ORDERS[0]), slope(2, ORDERS[0])]
        squares, self._narrowing = (mask * level**2).sum(axis=(1, 2)), np.ones((len(mask), 2))
        if self._lattice.parts > 3:
            weights += [
                second_derivative(1, 1),
                second_derivative(2, 2),
                (second_derivative(1, 2) + second_derivative(2, 1)) / 2,
            ]
            changes = [
                (mask * (gaussian(ORDERS[i]) - growth(i) * level) ** 2).sum((1, 2)) for i in (1, 2)
            ]
            self._narrowing = np.transpose(changes / squares) * 2 * sds[::-1] ** 2
        per_cell = (1 / self._spacing**ORDERS).prod(axis=1)[: len(weights), None, None]
        self._patches = Patches(np.stack(weights, axis=1) * per_cell, corners, self._box.shape)
        # Sums of squared weights over cells, relative to those of weights with no edge nearby.
        self._squares = squares * (4 * np.pi * sds.prod())
        on_edges = np.column_stack([((edge * level) ** 2).sum(axis=(1, 2)) for edge in edges])
        # The squares of the lattice's shares of a straight edge sum to about 0.8.
        self._on_edges = on_edges / (0.8 * self._spacing.prod() * self._spacing[::-1])

    def each(self, component: int) -> Array:
        """The covariance of the parts at each position that is `near`."""
        covariance = self._solver(component).each(self._patches) + self._missed(component)
        return covariance * np.outer(self._units, self._units)

    def joint(self, component: int) -> Array:
        """The covariance of all parts at all those positions: (places, parts, places, parts)."""
        count, parts = self._patches.weights.shape[:2]
        covariance = self._solver(component).joint(self._patches).reshape(count, parts, count, -1)
        root = roots(self._missed(component)).reshape(-1, parts)
        # What the lattice misses is unrelated from cell to cell, or at most over a third of a step.
        scaled = self._positions / np.maximum(self._sds, self._spacing / 3)
        overlap = np.exp(-((scaled[:, None] - scaled) ** 2).sum(axis=-1) / 4)
        covariance += (root @ root.T).reshape(covariance.shape) * overlap[:, None, :, None]
        return covariance * self._units[:, None, None] * self._units

    def _missed(self, component: int) -> Array:
        """What the lattice misses of that covariance, given the density of data at each place."""
        # Rounded, so that quadratures share a table even where the cells vary a little in size.
        unit = 10 ** np.floor(np.log10(np.abs(self._steps).max()) - 2)
        kernel = self._lattice.field.on_grid(component, np.rint(self._steps / unit) * unit)
        geometry = (
            tuple(float(f"{sd:.3g}") for sd in sds) for sds in (self._sds, self._lattice_sds)
        )
        levels, table = _missed_table(kernel, *geometry, tuple(self._spacing))
        precision = self._lattice.field.density.at(self._xy, component)[0]
        precision *= abs(np.linalg.det(self._steps))
        position = np.interp(np.log(precision + 1e-300), levels, np.arange(len(levels)))
        weights = interpolation(position, 0, len(levels), 2)
        missed = AverageError(np.tensordot(weights, table.inside, 1), weights @ table.edge)
        squares = self._squares * spectrum.squared_weight_sum(self._sds)
        parts = self._lattice.parts
        covariance = _with_edges(missed, self._sds, squares, self._on_edges)
        factors = spectrum.near_edges(self._narrowing)
        return (covariance * factors[:, None] * factors[..., None])[:, :parts, :parts]

    def _solver(self, component: int) -> DenseSums | BandedSums:
        """Dense for few sites. Of many, banded for those in the box, or dense for the nearest."""
        lattice, sites, box = self._lattice, self._lattice.field.density, self._box
        steps = self._steps * self._spacing[:, None]
        kernel = GridKernel.of(lattice.field.kernels[component], steps)
        # The plane is taken to be a sheared copy of the grid, about the middle of the box.
        middle = self._area.clipped(self._centre[None])
        origin = self._area.analysis.frame.to_plane(self._area.places(middle).xy)[0]

        def on_lattice(xy: Array) -> Array:
            return (xy - origin) @ np.linalg.inv(steps) + middle / self._spacing - box.low

        noise = 1 / sites.precision[component]
        if len(sites.xy) <= DENSE_SITES:
            whole = GridKernel(kernel.kernel), sites.xy, noise
            factor = lattice.field.cache.get(("factor", component), DenseSums.factorised, *whole)
            return DenseSums(kernel, on_lattice(sites.xy), factor)
        radius = np.abs(steps).sum(axis=0).max() * max(box.shape)
        near = np.array(sites.tree.query_ball_point(origin, 0.75 * radius, np.inf), int)
        index = on_lattice(sites.xy[near])
        inside = ((index >= 0) & (index <= np.subtract(box.shape, 1))).all(axis=1)
        # A gap as wide as the margin is bridged by sites that the box does not hold.
        gap = sites.tree.query(self._xy)[0].max()
        if inside.sum() > _NEAREST or gap < 0.6 * _MARGIN * np.abs(steps).max():
            # A site also sees variation between the nodes, as far as its neighbours do not.
            apart = 0.6 * np.median(sites.at(self._xy, component)[1]) / np.abs(steps).max()
            rough = kernel.variances_beyond(np.full(2, np.pi / min(apart, 1)))[0]
            return BandedSums(kernel, index[inside], noise[near[inside]] + rough, box.shape)
        near = _nearest_to_any(sites, self._xy)
        index = on_lattice(sites.xy[near])
        return DenseSums(kernel, index, DenseSums.factorised(kernel, index, noise[near]))


def _nearest_to_any(sites: SiteDensity, xy: Array) -> Array:
    """The nearest site to each place, then the next nearest, and so on."""
    ranked = sites.tree.query(xy[:: -(-len(xy) // 40)], _NEAREST // 2)[1].T.ravel()
    return ranked[np.sort(np.unique(ranked, return_index=True)[1])][:_NEAREST]


@lru_cache(maxsize=64)
def _missed_table(
    kernel: GridKernel,
    sds: tuple[float, ...],
    lattice_sds: tuple[float, ...],
    spacing: tuple[float, ...],
) -> tuple[Array, AverageError]:
    """Logs of precisions, from those that see nothing finer than the lattice to those that see
    nearly all, and what is missed at each."""
    power = kernel.spectrum(*(2 / np.array(spacing)[:, None]))
    precision = 6.0 ** np.arange(-4, 6) / power
    geometry = np.array(sds), np.array(lattice_sds), np.array(spacing)
    return np.log(precision), spectrum.missed_by_lattice(kernel, *geometry, precision)


def _with_edges(missed: AverageError, sds: Array, squares: Array, on_edges: Array) -> Array:
    """Covariances, given sums of squared weights: over the area, and (places, 2) on its edges."""
    across, down = (missed.edge * on_edges).T
    covariance = missed.inside * (squares / spectrum.squared_weight_sum(sds))[:, None, None]
    # The derivative of a Gaussian has 1 / (2 sd^2) of its mean square.
    by_row, by_column = 1 / (2 * np.maximum(sds, 1) ** 2)
    mixed = (across * by_row + down * by_column) / 4
    added = [across, down, across * by_column, down * by_row, mixed]
    covariance[:, range(1, 6), range(1, 6)] += np.column_stack(added)
    return covariance
