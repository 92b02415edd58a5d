"""Moments of a surface and its gradient from a raster of it, by local universal kriging.

Away from edges and voids one set of weights, the *stencil*, serves every cell, so kriging is a
convolution. Near them, small tiles are solved afresh. Both have a linear drift, so a uniform slope
comes out exact right up to a void. A noisy raster is first averaged over boxes of cells, which lets
the weights reach farther. With a `Roughness`, the variances are then scaled from place to place;
the means are not changed.

Positions are (row, column), and tables are those of `moments`, with a set of means for each layer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from geograd.common.aliases import Array
from geograd.common.threads import imap
from geograd.gp.fields.boxes import Boxes, Reader
from geograd.gp.fields.kriging import Kriged
from geograd.gp.fields.roughness import REACH, Roughness, measure_roughness
from geograd.gp.fields.universal_kriging import UniversalKriging, cached_weights
from geograd.gp.kernels import Kernel
from geograd.gp.numerics import moments
from geograd.gp.numerics.partition import split_by
from geograd.gp.solvers.base import Observations

__all__ = ["Reader", "Stencil"]

_SIZES = ((1, 3), (1, 5), (1, 8), (2, 7), (3, 7), (5, 7), (8, 7), (12, 7), (20, 7), (32, 7))
"""The (box, radius) of the stencils to choose from, each reaching about half as far again."""

_WORTH_GROWING = 0.993
"""A larger stencil must cut the gradient's error variance to this share, or it only costs time."""

_TILE = 8
"""Boxes along the side of a tile that shares one solve near a void: about 200 to 600 unknowns."""

_REGION = 256
"""Scattered places within a square of this many cells share one read of the raster."""

_STRIP, _PLACES = 32, 2048
"""How many rows of boxes, and scattered places, are weighed at a time: they fit the cache."""

_THREADED = 20_000
"""So many scattered places take a tenth of a second, which repays the threads."""

_RUN = 4
"""Rows that share a product. More would multiply more zeros, and fewer make it too thin."""


@dataclass(frozen=True)
class Stencil:
    """Kriging from the ``(2 radius + 1)^2`` nearest boxes, each of ``box^2`` cells.

    `noise` is the variance of a cell about the process, and `spacing` is its width and height. In a
    raster of rounded values, the errors are alike over `terrace` cells along a side.
    """

    kernel: Kernel
    noise: float
    spacing: tuple[float, float]
    terrace: int = 1
    box: int = 1
    radius: int = 3
    roughness: Roughness | None = None

    def tuned(self, side: int) -> "Stencil":
        """The smallest stencil that a larger one would hardly improve on, for a raster's side."""
        sizes = [size for size in _SIZES if size[0] == 1 or 6 * size[0] <= side]
        sizes = [size for size in sizes if size[0] >= self.terrace] or sizes[-1:]
        best, *larger = (replace(self, box=box, radius=radius) for box, radius in sizes)
        for stencil in larger:
            if stencil._error > _WORTH_GROWING * best._error:
                break
            best = stencil
        return best

    def with_roughness(
        self, read: Reader, corners: Array, side: int, rounding: float, contrast: Sequence[float]
    ) -> "Stencil":
        """With the local roughness of the raster, judged from square windows of `side` boxes.

        They start at the boxes `corners`. `rounding` is the variance that rounding gives a cell,
        and `contrast` has the weights of the layers in the surface less its trend.
        """
        windows = [Boxes.of(read, self.box, c - REACH, c + side + REACH).full for c in corners]
        spacing = self.spacing[0] * self.box, self.spacing[1] * self.box
        noise = float(self._box_noise(np.array(self.box**2)))
        rounding /= max(self.box**2 / self.terrace**2, 1)
        roughness = measure_roughness(windows, contrast, self.kernel, spacing, noise, rounding)
        return replace(self, roughness=roughness)

    def denoised(self) -> "Stencil":
        """With no more noise than the quietest land shows, and the same error variance.

        A fit of one variance to plain and mountain calls the mountains' finest relief noise, and
        would smooth their slopes away. But noise would show on the plain too.
        """
        if self.roughness is None or self.box > 1 or self.noise <= self.roughness.most_noise:
            return self
        quiet = replace(self, noise=self.roughness.most_noise)
        sigma2 = self.kernel.sigma2 * self._error / quiet._error
        return replace(quiet, kernel=replace(self.kernel, sigma2=sigma2))

    @property
    def margin(self) -> int:
        """How many cells beyond its targets a call may read."""
        return self.box * (self._halo + _TILE)

    @property
    def _halo(self) -> int:
        """Boxes read round the tiles. The roughness is interpolated, and so needs one more."""
        return self.radius if self.roughness is None else max(self.radius, REACH + 1)

    def on_cells(self, read: Reader, rows: slice, columns: slice) -> Array:
        """The table at the centres of a window of cells: (rows, columns, 3 layers + 6)."""
        low, high = np.array([rows.start, columns.start]), np.array([rows.stop, columns.stop])
        boxes = self._boxes(read, low, high - 1)
        table = self._convolved(boxes)
        first = (boxes.corner + self._halo) * self.box
        table = table[tuple(map(slice, low - first, high - first))]
        window = tuple(map(slice, low - boxes.corner * self.box, high - boxes.corner * self.box))
        valid = boxes.valid[window]
        if not boxes.regular.all():
            regular = boxes.regular.repeat(self.box, axis=0).repeat(self.box, axis=1)[window]
            table[~valid] = np.nan
            near_void = valid & ~regular
            table[near_void] = self._by_tiles(boxes, np.argwhere(near_void) + low)
        if boxes.log_roughness is not None:
            self._scale_by_roughness(table, self._roughness_of_cells(boxes, rows, columns))
        return table

    def at(self, read: Reader, index: Array, cells: Array, layers: int) -> Array:
        """The table (n, 3 layers + 6) at fractional positions (n, 2), which lie in `cells`."""
        table = np.full((len(index), 3 * layers + 6), np.nan)

        def fill(group: Array) -> None:
            boxes = self._boxes(read, cells[group].min(axis=0), cells[group].max(axis=0))
            group = group[boxes.valid[tuple((cells[group] - boxes.corner * self.box).T)]]
            regular = boxes.regular[tuple((cells[group] // self.box - boxes.corner).T)]
            for part in np.array_split(group[regular], 1 + regular.sum() // _PLACES):
                if len(part):
                    table[part] = self._off_centre(boxes, index[part], cells[part] // self.box)
            table[group[~regular]] = self._by_tiles(boxes, index[group[~regular]])
            if boxes.log_roughness is not None:
                position = self._in_roughness(index[group], boxes.corner).T
                logs = ndimage.map_coordinates(boxes.log_roughness, position, order=1)
                table[group] = self._scale_by_roughness(table[group], logs)

        list((imap if len(index) > _THREADED else map)(fill, _grouped(cells, _REGION)))
        return table

    def covariance(self, index: Array) -> Array:
        """Roughly the joint covariance at nearby positions, as if there were no voids.

        Only its correlations are used, so the local roughness is left out.
        """
        under = np.unique(np.rint(index).astype(int) // self.box, axis=0)
        ring = np.indices((5, 5)).reshape(2, -1).T - 2
        near = np.unique((under[:, None] + ring).reshape(-1, 2), axis=0)
        sites = self._plane(near * self.box + (self.box - 1) / 2)
        data = Observations(sites, self._box_noise(np.array(self.box**2)), sites[:, :1])
        return Kriged(self.kernel, data).covariance(self._plane(index))

    def _plane(self, index: Array) -> Array:
        return index[:, ::-1] * np.array([self.spacing[0], -self.spacing[1]])

    def _box_noise(self, counts: Array) -> Array:
        """The variance of an average of `counts` cells about the process at their centre."""
        return self.noise / np.maximum(counts / self.terrace**2, 1) + self._averaging_error

    @cached_property
    def _averaging_error(self) -> float:
        """The variance of the difference between a box's average and its centre."""
        along = np.linspace(-1, 1, min(self.box, 5)) * (self.box - 1) / 2
        places = self._plane(np.array(np.meshgrid(along, along)).reshape(2, -1).T)
        within = self.kernel.between(places, places).mean()
        return max(within - 2 * self.kernel(np.hypot(*places.T)).mean() + self.kernel.sigma2, 0)

    @cached_property
    def _interior(self) -> UniversalKriging:
        """Kriging from a full set of boxes round box (0, 0). Its means are the weights."""
        side = 2 * self.radius + 1
        boxes = np.indices((side, side)).reshape(2, -1).T - self.radius
        sites = self._plane(boxes * self.box + (self.box - 1) / 2)
        noise = self._box_noise(np.full(side**2, self.box**2))
        return UniversalKriging(self.kernel, Observations(sites, noise, np.eye(side**2)))

    @cached_property
    def _weights(self) -> Array:
        """The table of the cells of one box: (box^2, 3 boxes + 6). Its means are the stencil."""
        cells = np.indices((self.box, self.box)).reshape(2, -1).T
        return self._interior.moments(self._plane(cells))

    @cached_property
    def _error(self) -> float:
        """The mean error variance of a part of the gradient, away from voids."""
        return float(moments.variances(self._weights)[:, 1:].mean())

    def _boxes(self, read: Reader, low: Array, high: Array) -> Boxes:
        """The boxes of the whole tiles that hold cells `low` to `high`, and those round them."""
        tile, halo = self.box * _TILE, self._halo
        start, stop = low // tile * _TILE - halo, (high // tile + 1) * _TILE + halo
        boxes = Boxes.of(read, self.box, start, stop)
        if self.roughness is not None:
            boxes = boxes._replace(log_roughness=self.roughness.log_factors(boxes.full))
        if not boxes.regular.all():
            regular = ndimage.minimum_filter(boxes.regular, 2 * self.radius + 1)
            boxes = boxes._replace(regular=regular)
        return boxes

    def _in_roughness(self, index: Array, corner: Array) -> Array:
        """Positions in cells, as positions in the `log_roughness` of boxes from `corner` on."""
        return (index - (self.box - 1) / 2) / self.box - corner - REACH

    def _roughness_of_cells(self, boxes: Boxes, rows: slice, columns: slice) -> Array:
        """The log factors of a window of cells, interpolated between the centres of the boxes."""
        logs = boxes.log_roughness
        assert logs is not None
        if self.box == 1:
            top, left = np.array([rows.start, columns.start]) - boxes.corner - REACH
            return logs[top:, left:][: rows.stop - rows.start, : columns.stop - columns.start]
        for axis, run in enumerate((rows, columns)):
            position = self._in_roughness(np.arange(run.start, run.stop), boxes.corner[axis])
            below = position.astype(int)
            share, low = np.expand_dims(position - below, 1 - axis), logs.take(below, axis)
            logs = low + share * (logs.take(below + 1, axis) - low)
        return logs

    def _scale_by_roughness(self, table: Array, log_factors: Array) -> Array:
        """Scale the covariances in place. The correlations are kept, and so is rounding's share."""
        assert self.roughness is not None
        of_value, of_gradient = self.roughness.rounding * self._noise_gains
        factor = np.exp(log_factors).astype(float)
        if self.roughness.smoothness < 1:
            # What an edge or a void adds to the error is from broad relief, which is no smoother.
            inside = 2 * self._error / np.maximum(table[..., -3] + table[..., -1], 1e-300)
            factor *= 1 - (1 - self.roughness.smoothness) * np.minimum(inside, 1)
        if not self.roughness.rounding:
            table[..., -6:] *= factor[..., None]
            return table
        value = np.maximum(factor, np.minimum(of_value / np.maximum(table[..., -6], 1e-300), 1))
        gradient = np.maximum(factor, min(of_gradient / max(self._error, 1e-300), 1))
        table[..., -6] *= value
        table[..., -5:-3] *= np.sqrt(value * gradient)[..., None]
        table[..., -3:] *= gradient[..., None]
        return table

    @cached_property
    def _noise_gains(self) -> Array:
        """The variance of the value, and of a part of the gradient, from unit noise in each box."""
        gains = (moments.means(self._weights) ** 2).sum(axis=-1).mean(axis=0)
        return np.array([gains[0], gains[1:].mean()])

    def _convolved(self, boxes: Boxes) -> Array:
        """The table of every cell in the tiles, as if all the boxes were regular.

        Each row of boxes is laid out once for each sideways shift. The neighbours of a run of rows
        then lie together in memory, for one product to weigh. Each entry of the table is a plane.
        """
        side, box, spare = 2 * self.radius + 1, self.box, self._halo - self.radius
        values = boxes.values[(slice(spare, -spare or None),) * 2]
        rows, columns = values.shape[0] - side + 1, values.shape[1] - side + 1
        weights, layers = self._run_weights, values.shape[-1]
        planes = np.empty((3 * layers + 6, rows, box, columns, box))
        covariances = np.tile(self._weights[:, -6:].T.reshape(6, 1, box, box), columns)
        planes[-6:].reshape(6, rows, box, -1)[:] = covariances
        for start, layer in product(range(0, rows, _STRIP), range(layers)):
            strip = values[start : start + _STRIP + side - 1, :, layer]
            shifted = sliding_window_view(strip, columns, axis=1).reshape(-1, columns)
            runs = sliding_window_view(shifted, weights.shape[1], axis=0)[:: _RUN * side].mT
            means = (weights @ runs).reshape(-1, _RUN, 3, box, box, columns)
            wanted = planes[layer : 3 * layers : layers, start : start + _STRIP]
            wanted.reshape(3, -1, _RUN, box, columns, box)[:] = means.transpose(2, 0, 1, 3, 5, 4)
        return np.moveaxis(planes.reshape(len(planes), rows * box, -1), 0, -1)

    @cached_property
    def _run_weights(self) -> Array:
        """From the boxes round a run down a column, to the value and gradient of its cells."""
        side = 2 * self.radius + 1
        single = moments.means(self._weights).swapaxes(0, 1).reshape(-1, side, side)
        weights = np.zeros((_RUN, len(single), side + _RUN - 1, side))
        for shift in range(_RUN):
            weights[shift, :, shift : shift + side] = single
        return weights.reshape(_RUN * len(single), -1)

    def _off_centre(self, boxes: Boxes, index: Array, under: Array) -> Array:
        """The table at fractional positions in the regular boxes `under` them."""
        side = 2 * self.radius + 1
        patches = sliding_window_view(boxes.values, (side, side), axis=(0, 1))
        near = patches[tuple((under - boxes.corner - self.radius).T)]
        near = near.reshape(len(under), -1, side**2)
        weights = self._interior.moments(self._plane(index - under * self.box))
        mean = moments.means(weights) @ near.transpose(0, 2, 1)
        return moments.pack(mean, moments.covariances(weights))

    def _by_tiles(self, boxes: Boxes, index: Array) -> Array:
        """The table at positions near a void, from the valid boxes round each one's tile."""
        table = np.empty((len(index), 3 * boxes.values.shape[-1] + 6))
        last = (boxes.corner + boxes.counts.shape - self._halo) * self.box - 1
        cells = np.rint(index).astype(int).clip((boxes.corner + self._halo) * self.box, last)
        for group in _grouped(cells, _TILE * self.box):
            first = cells[group[0]] // (_TILE * self.box) * _TILE
            start = first - self.radius - boxes.corner
            seen = np.argwhere(
                boxes.counts[tuple(map(slice, start, start + _TILE + 2 * self.radius))]
            )
            at = tuple((seen + start).T)
            places = seen + start + boxes.corner if boxes.centres is None else boxes.centres[at]
            sites = self._plane(places - first * self.box)
            data = Observations(sites, self._box_noise(boxes.counts[at]), boxes.values[at])
            targets = self._plane(index[group] - first * self.box)
            # Along a straight edge, tile after tile has the same full rectangle of boxes.
            is_rectangle = len(seen) == np.prod(seen[-1] - seen[0] + 1)
            if is_rectangle and self.box == 1 and index.dtype.kind == "i":
                layout = (array.tobytes() for array in (sites, targets))
                weights = cached_weights(self.kernel, float(data.noise[0]), *layout)
                means = moments.means(weights) @ data.values
                table[group] = np.hstack([means.reshape(len(group), -1), weights[:, -6:]])
            else:
                table[group] = UniversalKriging(self.kernel, data).moments(targets)
        return table


def _grouped(cells: Array, size: int) -> list[Array]:
    """The numbers of the cells (n, 2) that lie in each square of this side."""
    tiles = cells // size
    return split_by(tiles[:, 0] * 2**32 + tiles[:, 1])
