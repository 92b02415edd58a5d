"""Draws of the averaged surfaces at any places."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.fitting.analysis import Analysis
from geograd.fitting.surfaces import RasterSurface
from geograd.geo.crs import same_crs
from geograd.geo.places import Places
from geograd.gp.numerics.interpolation import interpolator, lagrange
from geograd.gp.numerics.partition import split_by
from geograd.mapping.averaging.deviations import FieldDeviations, RasterDeviations
from geograd.mapping.averaging.ground import Box, Ground, interpolation
from geograd.mapping.averaging.mesh import Mesh, MeshTile
from geograd.mapping.averaging.scales import SDS_PER_SCALE


class Variates(NamedTuple):
    """For each draw, its member of a surface's ensemble and its normals (parts, draws).

    `members` is `None` for all of them in order. Normals that differ by place have a first axis.
    """

    members: Array | None
    normals: Array


@dataclass(frozen=True, eq=False)
class Averager:
    """The named `surfaces` at one scale, with their `bends` or without."""

    analysis: Analysis
    scale: float
    surfaces: tuple[str, ...]
    bends: bool
    dtype: type = np.float32

    @property
    def sd(self) -> float:
        return self.scale / SDS_PER_SCALE

    @property
    def parts(self) -> int:
        return 6 if self.bends else 3

    @cached_property
    def ground(self) -> Ground:
        return Ground(self.analysis)

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.ground, self.surfaces, self.sd, self.bends, self.dtype)

    @cached_property
    def deviations(self) -> dict[str, FieldDeviations | RasterDeviations]:
        surfaces = {name: self.analysis.surfaces[name] for name in self.surfaces}
        return {
            name: RasterDeviations(self.ground, surface, self.sd, self.parts)
            if isinstance(surface, RasterSurface)
            else FieldDeviations(self.ground, surface.posterior.field, self.sd, self.parts)
            for name, surface in surfaces.items()
        }

    def prepared(self) -> "Averager":
        """Makes the parts that hold shared tables, before threads race to make one each."""
        for deviations in self.deviations.values():
            if isinstance(deviations, FieldDeviations):
                _ = deviations.stand_ins
        _ = self.mesh.sums
        return self

    def positions(self, places: Places) -> Array:
        cells = places.aligned(self.analysis.grid)
        return self.analysis.grid.index(places.xy) if cells is None else cells.astype(float)

    def cells_read(self, cells: Box) -> tuple[Box, Box]:
        """For places in some cells: the cells that are summed, and those that are looked at."""
        summed = self.mesh.cells_read(cells)
        boxes = [summed.grown(1)] + [
            deviations.cells_read(cells)
            for deviations in self.deviations.values()
            if isinstance(deviations, FieldDeviations)
        ]
        looked = Box.of(np.min([b.low for b in boxes], 0), np.max([b.high for b in boxes], 0))
        return summed, looked.cut_to(self.ground.extent)

    def grouped(self, places: Places) -> Iterator[tuple[Array, "Averages"]]:
        """The numbers of the places in each tile of the mesh, and the averages there."""
        positions = self.positions(places)
        corners = self.mesh.tiles_of(positions)
        turn = self._turn(places)
        for rows in split_by(corners[:, 0] * 2**32 + corners[:, 1]):
            tile = self.mesh.tile(corners[rows[0]])
            if not tile.tables:
                continue
            yield rows, Averages(self, tile, positions[rows], None if turn is None else turn[rows])

    def _turn(self, places: Places) -> Array | None:
        """Matrices that take slopes from the analysis grid's east and north to the places' own."""
        frame = places.frame
        if places.grid is None or same_crs(places.grid.crs, frame.crs):
            return None
        north = places.grid.crs
        return places.geodetic(
            lambda xy: frame.compass(xy, north) @ np.linalg.inv(frame.compass(xy))
        )


class Averages:
    """The averaged posterior at places that one tile of the mesh serves.

    A place that has no valid cell within reach, in a sliver of the window, gets NaN.
    """

    def __init__(
        self, averager: Averager, tile: MeshTile, positions: Array, turn: Array | None
    ) -> None:
        self._averager, self._tile, self._turn = averager, tile, turn
        self._index = positions / averager.mesh.spacing - tile.nodes.low
        # Places on a grid share their rows and columns, which makes interpolation a matrix product.
        (rows, self._row), (columns, self._column) = (
            np.unique(along, return_inverse=True) for along in self._index.T
        )
        self._on_grid = len(rows) * len(columns) <= 4 * len(positions)
        order, shape = averager.mesh.order, tile.nodes.shape
        if self._on_grid:
            self._down = lagrange(rows, shape[0], order)
            self._across = interpolation(columns, 0, shape[1], order)
            self._weights = interpolation(rows, 0, shape[0], order), self._across
        else:
            self._scattered = interpolator(self._index, shape, order)
        weight = self._at_all(tile.weight)
        self.reached = weight > 1e-4
        self._inverse = 1 / np.where(self.reached, weight, np.nan)
        self._positions, self._roots = positions, dict[str, Array]()

    def roots(self, name: str) -> Array:
        """Of a surface's deviations: (places, stand-ins, parts, parts)."""
        if name not in self._roots:
            deviations = self._averager.deviations[name]
            if isinstance(deviations, FieldDeviations):
                roots = deviations.roots(self._positions)
                self._roots[name] = self._widened(roots) if name == "response" else roots
            else:
                self._roots[name] = deviations.roots(self._totals(self._average("variance")))
        return self._roots[name]

    def _average(self, name: str) -> Array:
        """Of a table with few numbers to a node."""
        return (self._at_all(self._tile.tables[name]).T * self._inverse).T

    def _totals(self, variances: Array) -> Array:
        deviations = self._averager.deviations["covariate"]
        assert isinstance(deviations, RasterDeviations)
        narrowing = self._average("narrowing") if self._averager.bends else None
        return deviations.totals(variances, narrowing)

    @cached_property
    def _passed_on(self) -> tuple[Array, Array]:
        """The mean and the variance of the effect, weighted as a raster's errors are."""
        total = self._totals(self._average("variance"))
        first, second = (
            np.divide(self._totals(sums), total, np.zeros(total.shape), where=total > 0)
            for sums in self._average("passed_on").swapaxes(0, 1)
        )
        return first, (second - first**2).clip(min=0)

    def _widened(self, roots: Array) -> Array:
        """The response's roots, with the errors of X that the averaged effect does not pass on.

        Where the effect is positive on one side of a place and negative on the other, its average
        may be 0, yet the errors of X on both sides still reach Z.
        """
        tables = self._tile.tables
        if not {"passed_on", "effect_scatter"} & set(tables):
            return roots
        of_x = (self.roots("covariate") ** 2).sum(axis=-1).mean(axis=1, keepdims=True)
        if "passed_on" in tables:
            added = self._passed_on[1][:, None] * of_x
        else:
            added = self._average("effect_scatter").clip(min=0)[:, None, None] * of_x
        ratio = 1 + added / np.maximum((roots**2).sum(axis=-1), 1e-280)
        return roots * np.sqrt(ratio)[..., None]

    def __len__(self) -> int:
        return len(self._index)

    def _at_all(self, table: Array) -> Array:
        """A table with few numbers to a node, at all the places."""
        flat = table.reshape(*table.shape[:2], -1)
        if self._on_grid:
            down, across = self._weights
            half = (down @ flat.reshape(len(flat), -1)).reshape(len(down), flat.shape[1], -1)
            values = (across @ half)[self._row, self._column]
        else:
            values = self._scattered @ flat.reshape(-1, flat.shape[-1])
        return values.reshape(len(self), *table.shape[2:])

    @cached_property
    def _raster_mean(self) -> Array:
        return self._average("covariate")

    def _means(self, name: str, run: slice) -> Array:
        """(parts, places, members)."""
        table = self._tile.tables[name]
        if table.shape[-1] == 1:
            return self._raster_mean[run].swapaxes(0, 1)
        inverse = self._inverse[run, None].astype(table.dtype)
        if not self._on_grid:
            weights = self._scattered[run].astype(table.dtype)
            means = (weights @ table.reshape(weights.shape[1], -1)) * inverse
            return np.ascontiguousarray(means.reshape(len(means), *table.shape[2:]).swapaxes(0, 1))
        across = self._across[self._column[run]].astype(table.dtype) * inverse
        means, row = (
            np.empty((table.shape[2], len(across), table.shape[3]), table.dtype),
            self._row[run],
        )
        starts = np.flatnonzero(np.diff(row, prepend=-1, append=-1))
        for start, stop in pairwise(starts):
            nodes, down = self._down[0][row[start]], self._down[1][row[start]].astype(table.dtype)
            near = table[nodes[0] : nodes[-1] + 1]
            line = (down @ near.reshape(len(nodes), -1)).reshape(table.shape[1:])
            np.matmul(across[start:stop], line.swapaxes(0, 1), out=means[:, start:stop])
        return means

    def normal(self) -> tuple[Array, Array]:
        """A raster's means (parts, places) and roots (parts, places, parts)."""
        mean, root = (
            self._raster_mean[..., 0].T.copy(),
            self.roots("covariate")[:, 0].swapaxes(0, 1),
        )
        return self._turned(mean[..., None], slice(None))[..., 0], self._turned(
            root.copy(), slice(None)
        )

    def draws(self, run: slice, variates: Mapping[str, Variates]) -> dict[str, Array]:
        """Of each surface, (parts, places, draws), and of the ``effect`` dZ/dX if there are two."""
        draws = {name: self._surface(name, run, variates[name]) for name in variates}
        if len(draws) == 2:
            effect, members = self._means("effect", run), variates["response"].members
            effect = effect if members is None else effect[..., members]
            # The response's means hold the terms at the covariate's mean. Its draws stray from it.
            x, y = draws["covariate"], draws["response"]
            x = draws["covariate"] = (
                x if x.shape == y.shape else np.tile(x, y.shape[2] // x.shape[2])
            )
            centre = self._means("covariate", run).mean(axis=-1, keepdims=True).astype(x.dtype)
            stray = x - centre
            if len(effect) > 1:
                y[1:3] += effect[1:3] * stray[0]
                draws["effect"] = effect[0] + effect[3] * stray[0]
            else:
                draws["effect"] = effect[0]
            if "passed_on" in self._tile.tables:
                shift = self._passed_on[0][run].T[..., None] - effect[0].mean(
                    axis=-1, keepdims=True
                )
                y += stray * shift.astype(y.dtype)
            stray *= effect[0]
            y += stray
        return {name: self._turned(v, run) if v.ndim == 3 else v for name, v in draws.items()}

    def _surface(self, name: str, run: slice, variates: Variates) -> Array:
        (members, normals), dtype = variates, self._averager.dtype
        means, roots = self._means(name, run), self.roots(name)[run]
        deviations = self._averager.deviations[name]
        serving, factors = np.zeros(normals.shape[-1], int), None
        if isinstance(deviations, FieldDeviations):
            stand_ins = deviations.stand_ins
            component = np.arange(means.shape[-1]) // deviations.field.loadings.shape[-1]
            if members is not None:
                means, component = means[..., members], component[members]
            serving, factors = (
                table[..., component] for table in (stand_ins.serving, stand_ins.factors)
            )
        # Each draw's normals meet the root of its own stand-in, and zeros meet the others.
        chosen = serving == np.arange(roots.shape[1])[:, None, None]
        basis = (normals[..., None, :, :] * chosen).astype(dtype)
        basis = basis.reshape(*normals.shape[:-2], -1, normals.shape[-1])
        flat: Array = roots.swapaxes(1, 2).reshape(len(roots), roots.shape[2], -1).astype(dtype)
        if normals.ndim == 2:
            draws = np.ascontiguousarray(flat.swapaxes(0, 1)) @ basis
        else:
            draws = np.ascontiguousarray((flat @ basis).swapaxes(0, 1))
        if factors is not None:
            draws *= factors[:, None].astype(dtype)
        draws += means.astype(dtype, copy=False)
        return draws

    def _turned(self, parts: Array, run: slice) -> Array:
        """Turns the slopes in place. Maps use only the sum of two bends, which a turn keeps."""
        if self._turn is not None:
            turn = self._turn[run].astype(parts.dtype).transpose(2, 1, 0)[..., None]
            parts[1:3] = turn[0] * parts[1] + turn[1] * parts[2]
        return parts
