"""The fitted surfaces on the map: one known from points, and one known from a raster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.fitting.adjustments import Adjustments
from geograd.geo.crs import reproject
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.geo.places import Places, bounding, cells_of
from geograd.geo.raster import Raster
from geograd.gp.fields.stencil import Reader, Stencil
from geograd.gp.numerics import moments
from geograd.inference.posterior import Posterior
from geograd.quantities.draws import Local

_STRIDES = (64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2)
"""Cells between the nodes that moments are interpolated from. Each step about doubles the work."""

_PROBES = 48
"""Sites, and as many other cells, at which a stride is tried: its error is then known to 10%."""


@dataclass(frozen=True, eq=False)
class PointSurface:
    """A surface whose process is conditioned on its sites."""

    posterior: Posterior
    adjustments: Adjustments

    def valid(self, places: Places) -> Array:
        return self.adjustments.valid(places)

    def local(self, places: Places, stride: int = 1) -> Local:
        """The posterior at valid places."""
        posterior, field = self.posterior, self.posterior.field

        def table(xy: Array) -> Array:
            return field.moments(places.frame.to_plane(xy))

        # Tiles pay only if they are given many places at once; else memory is saved by waiting.
        at_once = stride > 1 or (field.lattice is None and not field.scattered.exact)
        rows = places.smooth(table, stride) if at_once else lambda run: table(places.xy[run])
        design = posterior.trend.baseline(self.adjustments.design(places))
        return Local(
            rows, places.turn(), design, posterior.ensemble, field.loadings, posterior.normals
        )

    def covariance(self, places: Places, component: int) -> tuple[Callable[[Array], Array], float]:
        """The joint covariance of nearby places, by their numbers, and how near they must be."""
        kriging, plane = self.posterior.field.scattered, places.frame.to_plane(places.xy)

        def among(chosen: Array) -> Array:
            box = np.concatenate([plane[chosen].min(axis=0), plane[chosen].max(axis=0)])
            return kriging.seen_from(box, component).covariance(plane[chosen])

        return among, kriging.reach

    def stride(self, frame: Frame, grid: Grid) -> int:
        """The most cells across which the moments can be interpolated, found by trying."""
        field = self.posterior.field
        if field.lattice is not None or grid.size < 2500:
            return 1
        roughest = [int(np.argmax([kernel.phi for kernel in field.kernels]))]
        probes = _probes(frame, grid, field.scattered.sites)

        def table(xy: Array) -> Array:
            return field.moments(frame.to_plane(xy), roughest)[:, 0]

        exact = table(probes.xy)
        cell = max(frame.cell_size(grid)) * field.kernels[roughest[0]].phi
        for stride in (stride for stride in _STRIDES if stride * cell < 0.8):
            error = _errors(
                probes.smooth(table, stride)(slice(None)), exact, field.loadings[roughest[0]]
            )
            # Half the probes lie at sites, where the moments bend most sharply.
            if np.sqrt(np.mean(error**2)) < 0.04 and np.median(error) < 0.025:
                return stride
        return 1


def _probes(frame: Frame, grid: Grid, sites: Array) -> Places:
    chosen = frame.to_map(sites[np.linspace(0, len(sites) - 1, _PROBES).astype(int)])
    at_sites = grid.cell(
        reproject(chosen, frame.crs, grid.crs, grid.west + grid.dx * grid.shape[1] / 2)
    )
    anywhere = np.random.default_rng(0).integers(grid.shape, size=(_PROBES, 2))
    places = Places.on(
        frame, grid, np.vstack([at_sites.clip(0, np.subtract(grid.shape, 1)), anywhere])
    )
    return places.only(np.isfinite(places.xy[:, 0]))


def _errors(table: Array, exact: Array, loadings: Array) -> Array:
    """The worst error at each place, in the means or the sds, as a share of the sd."""
    shift = np.abs((moments.means(table) - moments.means(exact)) @ loadings.mean(axis=1))
    sd, other = (
        np.sqrt(moments.variances(t) + (moments.means(t) @ loadings).var(-1))
        for t in (exact, table)
    )
    # A value that is measured exactly has no sd to judge by.
    floor = np.median(sd, axis=0) / 4 + sd.mean(axis=0) / 4 + 1e-300
    return (np.maximum(shift, np.abs(other - sd)) / np.maximum(sd, floor)).max(axis=1)


@dataclass(frozen=True, eq=False)
class RasterSurface:
    """A surface whose process is conditioned on the cells of a raster round each place."""

    posterior: Posterior
    adjustments: Adjustments
    raster: Raster
    stencil: Stencil

    def valid(self, places: Places) -> Array:
        known = np.isfinite(places.under(self.raster))
        if self.adjustments.sources:
            cells = self.raster.grid.cell(places.xy)
            known &= self.adjustments.valid(places)
            known &= self.adjustments.valid(Places.on(places.frame, self.raster.grid, cells))
        return known

    def local(self, places: Places, stride: int = 1) -> Local:
        grid, read = self.raster.grid, layers(self.raster, self.adjustments, places.frame)
        cells = places.aligned(grid)
        if cells is None:
            count = 1 + len(self.adjustments.columns)
            table = self.stencil.at(read, grid.index(places.xy), grid.cell(places.xy), count)
        else:
            window, flat = bounding(cells)
            table = self.stencil.on_cells(read, *window)
            table = table.reshape(-1, table.shape[-1])
            # Most blocks of a map are whole windows, in order, and need no copy.
            whole = len(flat) == len(table) and bool((flat[1:] > flat[:-1]).all())
            table = table if whole else table.T.take(flat, axis=1).T
        if self.adjustments.sources:
            table = self._adjusted(table, self.adjustments.design(places))
        turn = places.turn(np.array([grid.dx, grid.dy]) / self.stencil.spacing)
        # Each draw meets two opposite draws of the response. On flat ground their ratios then
        # balance, where opposite draws of both would give one ratio twice, and speckle.
        normals = np.split(self.posterior.normals, 2)[0].repeat(2, axis=0)
        none = np.empty((len(places), 0))
        loadings = np.ones((1, 1, len(normals)))
        return Local(table[:, None].__getitem__, turn, none, normals[:, :0], loadings, normals)

    def _adjusted(self, table: Array, design: Array) -> Array:
        """The trend is taken out of the cells, and put back into the value alone."""
        mean, (gamma, spread) = moments.means(table), self._gamma
        rest = -mean[..., 1:]
        rest[:, 0] += design[:, 1:]
        covariance = moments.covariances(table) + rest @ spread @ rest.transpose(0, 2, 1)
        return moments.pack(mean[..., :1] + rest @ gamma[:, None], covariance)

    @cached_property
    def _gamma(self) -> tuple[Array, Array]:
        draws = self.posterior.ensemble[:, 1:]
        return draws.mean(axis=0), np.atleast_2d(np.cov(draws.T))

    def covariance(self, places: Places, component: int) -> tuple[Callable[[Array], Array], float]:
        index, stencil = self.raster.grid.index(places.xy), self.stencil
        return lambda chosen: stencil.covariance(index[chosen]), 12 * stencil.box * min(
            stencil.spacing
        )

    def stride(self, frame: Frame, grid: Grid) -> int:
        return 1


def layers(raster: Raster, adjustments: Adjustments, frame: Frame) -> Reader:
    """Reads a raster together with the columns of its trend."""

    def read(rows: slice, columns: slice) -> Array:
        values = raster.read(rows, columns)[..., None]
        if not adjustments.sources:
            return values
        cells = cells_of(np.arange(rows.start, rows.stop), np.arange(columns.start, columns.stop))
        design = adjustments.design(Places.on(frame, raster.grid, cells))
        return np.dstack([values, design[:, 1:].reshape(*values.shape[:2], -1)])

    return read


Surface = PointSurface | RasterSurface


def mean_and_variance(local: Local) -> tuple[Array, Array]:
    """Of the surface's value at each place."""
    parts: list[Any] = []
    for start in range(0, len(local.design), 2048):
        rows = slice(start, start + 2048)
        if local.design.shape[1]:
            mean, variance = local.values(rows)
            parts.append([mean.mean(axis=1), mean.var(axis=1) + variance.mean(axis=1)])
        else:
            parts.append(local.table(rows)[:, 0, [0, 3]].T)
    mean, variance = np.hstack(parts)
    return mean, variance
