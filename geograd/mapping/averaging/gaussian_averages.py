"""Gaussian averages as a `Functional`: their moments and draws at any places."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.fitting.analysis import Analysis
from geograd.fitting.surfaces import PointSurface, RasterSurface
from geograd.geo.crs import same_crs
from geograd.geo.places import Places
from geograd.geo.units import SDS_PER_SCALE
from geograd.gp.fields.joint import correlated_normals
from geograd.gp.numerics.interpolation import interpolator, lagrange
from geograd.gp.numerics.partition import split_by
from geograd.mapping.averaging.field import AveragedField
from geograd.mapping.averaging.mesh import Mesh, MeshTile
from geograd.mapping.averaging.raster import AveragedRaster
from geograd.mapping.averaging.study_area import Box, StudyArea, interpolation
from geograd.mapping.averaging.surface import AveragedSurface
from geograd.quantities.chain_rule import ModelDraws, chain_rule, transformed
from geograd.quantities.point_moments import Variates
from geograd.terms import Contribution

_AVERAGED: dict[type, Any] = {PointSurface: AveragedField, RasterSurface: AveragedRaster}

_INDEPENDENT = 1e-3
"""The share of each variance that joint draws take as independent. Close places are all but equal,
and conditioning on them exactly would magnify the small errors of their covariances."""


@dataclass(frozen=True, eq=False)
class GaussianAverages:
    """Of the surfaces with these `names`, at one `scale` in metres."""

    analysis: Analysis
    scale: float
    names: tuple[str, ...]
    parts: int
    dtype: type

    @cached_property
    def area(self) -> StudyArea:
        return StudyArea(self.analysis)

    @cached_property
    def surfaces(self) -> dict[str, AveragedSurface]:
        fitted = {name: self.analysis.surfaces[name] for name in self.names}
        weights = self.area, self.scale / SDS_PER_SCALE, self.parts
        return {name: _AVERAGED[type(each)](*weights, each) for name, each in fitted.items()}

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.area, self.surfaces, self.scale / SDS_PER_SCALE, self.dtype)

    def prepared(self) -> "GaussianAverages":
        """Makes the parts that hold shared tables, before threads race to make one each."""
        for surface in self.mesh.sums.surfaces.values():
            surface.prepare()
        return self

    def moments(
        self, places: Places, names: Sequence[str], strides: Mapping[str, int]
    ) -> Iterator[tuple[Array, "_Averages"]]:
        """A batch for each tile of the mesh. A sliver of the window may have no cell in reach."""
        positions, transform = self._positions(places), _north_transform(places)
        corners = self.mesh.tiles_of(positions)
        for rows in split_by(corners[:, 0] * 2**32 + corners[:, 1]):
            if (tile := self.mesh.tile(corners[rows[0]])) is None:
                continue
            at = _Interpolation(self.mesh, tile, positions[rows])
            if not at.reached.any():
                continue
            if not at.reached.all():
                rows = rows[at.reached]
                at = _Interpolation(self.mesh, tile, positions[rows])
            surfaces = {name: self.surfaces[name] for name in names}
            yield rows, _Averages(surfaces, at, None if transform is None else transform[rows])

    def joint_normals(
        self, name: str, places: Places, members: Array, rng: np.random.Generator, exact: bool
    ) -> Array:
        """All components of a mixture share the correlations of the central one."""
        positions, triples = self._positions(places), self.parts // 3
        correlation, reach = self.surfaces[name].correlation(positions)

        # Places are drawn three parts at a time, so the second derivatives count as another place.
        def among(chosen: Array) -> Array:
            distinct, rows = np.unique(chosen // triples, return_inverse=True)
            entries = (3 * (rows * triples + chosen % triples)[:, None] + np.arange(3)).ravel()
            matrix = (1 - _INDEPENDENT) * correlation(distinct)[np.ix_(entries, entries)]
            np.fill_diagonal(matrix, 1)
            return matrix

        xy = (positions * self.area.largest_cell).repeat(triples, 0)
        normals = correlated_normals(xy, among, len(members), rng, reach)
        # Identity covariances come back with the slopes first, as `moments.roots` orders them.
        normals = normals.reshape(len(places), triples, 3, -1)[:, :, [2, 0, 1]]
        return normals.reshape(len(places), self.parts, -1)

    def cells_read(self, cells: Box) -> tuple[Box, Box]:
        """For places in some cells: the cells that are summed, and those that are looked at."""
        summed = self.mesh.cells_read(cells)
        boxes = [summed.grown(1), *(each.cells_read(cells) for each in self.surfaces.values())]
        looked = Box.of(np.min([b.low for b in boxes], 0), np.max([b.high for b in boxes], 0))
        return summed, looked.cut_to(self.area.extent)

    def _positions(self, places: Places) -> Array:
        cells = places.aligned(self.analysis.grid)
        return self.analysis.grid.index(places.xy) if cells is None else cells.astype(float)


def _north_transform(places: Places) -> Array | None:
    """Matrices that take slopes from the analysis grid's east and north to the places' own."""
    frame = places.frame
    if places.grid is None or same_crs(places.grid.crs, frame.crs):
        return None
    north = places.grid.crs
    return places.geodetic(lambda xy: frame.compass(xy, north) @ np.linalg.inv(frame.compass(xy)))


class _Interpolation:
    """Takes the tables of a `tile` to some `positions`, and divides them by the weight there."""

    def __init__(self, mesh: Mesh, tile: MeshTile, positions: Array) -> None:
        self.tile, self.positions, self.dtype = tile, positions, mesh.dtype
        index, order, shape = (
            positions / mesh.spacing - tile.nodes.low,
            mesh.order,
            tile.nodes.shape,
        )
        # Places on a grid share their rows and columns, which makes interpolation a matrix product.
        (rows, self._row), (columns, self._column) = (
            np.unique(along, return_inverse=True) for along in index.T
        )
        self._on_grid = len(rows) * len(columns) <= 4 * len(positions)
        if self._on_grid:
            self._row_stencils = lagrange(rows, shape[0], order)
            self._down = interpolation(rows, 0, shape[0], order)
            self._across = interpolation(columns, 0, shape[1], order)
        else:
            self._scattered = interpolator(index, shape, order)
        weight = self._undivided(tile.weight)
        self.reached = weight > 1e-4
        self._inverse = 1 / np.where(self.reached, weight, np.nan)

    def whole(self, table: Array) -> Array:
        """A table with few numbers to a node, at all the places: (places, ...)."""
        return (self._undivided(table).T * self._inverse).T

    def members(self, table: Array, run: slice) -> Array:
        """A table (rows, columns, parts, members) at a run of places: (parts, places, members)."""
        inverse = self._inverse[run, None].astype(table.dtype)
        if not self._on_grid:
            weights = self._scattered[run].astype(table.dtype)
            means = (weights @ table.reshape(weights.shape[1], -1)) * inverse
            return np.ascontiguousarray(means.reshape(len(means), *table.shape[2:]).swapaxes(0, 1))
        row, across = self._row[run], self._across[self._column[run]].astype(table.dtype) * inverse
        means = np.empty((table.shape[2], len(across), table.shape[3]), table.dtype)
        for start, stop in pairwise(np.flatnonzero(np.diff(row, prepend=-1, append=-1))):
            nodes, down = (each[row[start]] for each in self._row_stencils)
            near = table[nodes[0] : nodes[-1] + 1].reshape(len(nodes), -1)
            line = (down.astype(table.dtype) @ near).reshape(table.shape[1:])
            np.matmul(across[start:stop], line.swapaxes(0, 1), out=means[:, start:stop])
        return means

    def _undivided(self, table: Array) -> Array:
        flat = table.reshape(*table.shape[:2], -1)
        if self._on_grid:
            half = (self._down @ flat.reshape(len(flat), -1)).reshape(-1, *flat.shape[1:])
            values = (self._across @ half)[self._row, self._column]
        else:
            values = self._scattered @ flat.reshape(-1, flat.shape[-1])
        return values.reshape(len(self.positions), *table.shape[2:])


class _Averages:
    """`Moments`, at places that one tile of the mesh serves.

    The response's means hold the expectation of its terms. A draw of an input X departs from its
    mean by some d, and the terms are linear in that: they gain ``e(s) d``, for the averaged effect
    e. Where the effect varies under the weights, its average may be 0 while the errors of X on
    both sides still reach Z. So the variance of each part of Z also gains ``var(e) var(d)``.
    """

    def __init__(
        self, surfaces: Mapping[str, AveragedSurface], at: _Interpolation, transform: Array | None
    ) -> None:
        self._surfaces, self._at, self._transform = surfaces, at, transform
        self._roots, self._common_means, self._effects = {}, {}, {}
        for name, surface in surfaces.items():
            tables = {kind: at.whole(table) for kind, table in at.tile.errors[name].items()}
            self._roots[name] = surface.error_roots(at.positions, tables)
            if at.tile.means[name].shape[-1] == 1:
                self._common_means[name] = at.whole(at.tile.means[name]).swapaxes(0, 1)
            if "response" in surfaces and (effect := surface.effect_moments(tables)):
                self._effects[name] = effect
        if self._effects:
            variances = {name: (root**2).sum(axis=-1) for name, root in self._roots.items()}
            added = sum(e.variance * variances[n].mean(axis=1) for n, e in self._effects.items())
            ratio = 1 + np.expand_dims(added, 1) / np.maximum(variances["response"], 1e-280)
            self._roots["response"] *= np.sqrt(ratio)[..., None]

    def normal(self, name: str, run: slice) -> tuple[Array, Array]:
        # The mean and the root of the covariance, side by side: (parts, places, 1 + parts).
        both = np.concatenate(
            [self._means(name, run), self._roots[name][run, 0].swapaxes(0, 1)], -1
        )
        self._to_north(both, run)
        pairs = list(combinations_with_replacement(range(3), 2))
        if len(both) > 3:
            both[3] += both[4]
            pairs.append((3, 3))
        covariance = [np.einsum("ij,ij->i", both[i, :, 1:], both[j, :, 1:]) for i, j in pairs]
        return both[:4, :, 0], np.array(covariance)

    def sampler(self, name: str, run: slice, variates: Variates) -> Callable[[slice], Array]:
        """Each draw is ``mean[member] + sd_ratios[member] * (root[which[member]] @ normals)``."""
        (members, normals), dtype, roots = variates, self._at.dtype, self._roots[name]
        which, ratios = self._surfaces[name].roots_of(members)
        # So that one product serves all draws, their normals are zero for every root but their own.
        own = which == np.arange(roots.shape[1])[:, None, None]
        basis = (normals[..., None, :, :] * own).astype(dtype, copy=False)
        basis = basis.reshape(*normals.shape[:-2], -1, normals.shape[-1])

        def draw(part: slice) -> Array:
            flat: Array = roots[part].swapaxes(1, 2).astype(dtype)
            flat = flat.reshape(*flat.shape[:2], -1)
            if normals.ndim == 2:
                draws = np.ascontiguousarray(flat.swapaxes(0, 1)) @ basis
            else:
                draws = np.ascontiguousarray((flat @ basis[part]).swapaxes(0, 1))
            if ratios is not None:
                draws *= ratios[:, None].astype(dtype)
            means = self._means(name, part)
            draws += (means[..., members] if means.shape[-1] > 1 else means).astype(
                dtype, copy=False
            )
            return draws

        return draw

    def combined(self, draws: dict[str, Array], part: slice, members: Array | slice) -> ModelDraws:
        effects, rates = {}, {}
        if "response" in draws:
            tables = self._at.tile.rates.items()
            rates = {name: self._at.members(t, part)[0][..., members] for name, t in tables}
        for name, table in self._at.tile.effects.items() if "response" in draws else ():
            z, (effect, *derivatives) = (
                draws["response"],
                self._at.members(table, part)[..., members],
            )
            d = draws[name] - self._means(name, part).mean(axis=-1, keepdims=True).astype(z.dtype)
            if rates:
                rates["response"] += rates.pop(name) * d[0]
            slopes = np.array(derivatives[:2]) * d[0] if derivatives else None
            chain_rule(
                {"response": z, name: d}, {name: Contribution(effect * d[0], effect, slopes)}
            )
            if name in self._effects and (weighted := self._effects[name].mean) is not None:
                # Each part's error meets the effect as weighted by where that error arises.
                d *= (weighted[part].T[..., None] - effect.mean(-1, keepdims=True)).astype(z.dtype)
                z += d
            effects[name] = effect + derivatives[2] * d[0] if derivatives else effect
        for parts in draws.values():
            self._to_north(parts, part)
        return ModelDraws(draws, effects, rates)

    def _means(self, name: str, run: slice) -> Array:
        if name in self._common_means:
            return self._common_means[name][:, run]
        return self._at.members(self._at.tile.means[name], run)

    def _to_north(self, parts: Array, run: slice) -> None:
        """In place. Maps use only the trace of the Hessian, which a rotation keeps."""
        if self._transform is not None:
            parts[1:3] = transformed(parts[1:3], self._transform[run])
