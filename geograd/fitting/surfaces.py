"""The fitted surfaces on the map: those known from points, and those known from a raster.

Both kinds have the same methods, which `PointSurface` describes. A method takes valid places,
except for `valid` itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from geograd.common.aliases import Array
from geograd.common.cache import LruCache
from geograd.fitting.adjustments import Adjustments
from geograd.geo.crs import reproject
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.geo.places import Places, bounding, cells_of
from geograd.geo.raster import Raster
from geograd.gp.fields.joint import AT_ONCE, correlated_normals
from geograd.gp.fields.spectrum import GridKernel
from geograd.gp.fields.stencil import Reader, Stencil
from geograd.gp.numerics import moments
from geograd.inference.posterior import Posterior
from geograd.quantities.point_moments import PointMoments

_STRIDES = (64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2)
"""Cells between the nodes that moments are interpolated from. Each step about doubles the work."""

_PROBES = 48
"""Sites, and as many other cells, at which a stride is tried: its error is then known to 10%."""

_RMS_ERROR, _MEDIAN_ERROR = 0.04, 0.025
"""In sds, what a stride may cost at those places: less than the Monte Carlo error of a map."""

_KEPT_CELLS = 2**16
"""A raster of so few cells keeps the moments of all, in 5 MB. Its edges and voids are costly, and
the fit, the check, the curve and the maps at each scale all read them, for every group."""


@dataclass(frozen=True, eq=False)
class PointSurface:
    """A surface whose process is conditioned on its sites."""

    posterior: Posterior
    adjustments: Adjustments

    raster: ClassVar[None] = None
    is_normal: ClassVar[bool] = False
    """Whether the posterior at a place is one normal distribution, and not a mixture."""

    @property
    def components(self) -> int:
        """How many the mixture has."""
        return len(self.posterior.field.kernels)

    @property
    def line_step(self) -> float:
        """A distance in the plane over which the errors of the gradient change little."""
        field = self.posterior.field
        between = np.hypot(*np.ptp(field.sites, axis=0)) / np.sqrt(2 * len(field.sites))
        return min(0.15 / field.kernels[field.central].phi, between / 4)

    def valid(self, places: Places) -> Array:
        """Whether the surface is defined at each place."""
        return self.adjustments.valid(places)

    def moments(self, places: Places, stride: int = 1) -> PointMoments:
        """Of all but the terms of other surfaces. On a grid, found every `stride` cells."""
        posterior, field = self.posterior, self.posterior.field

        def table(xy: Array) -> Array:
            return field.moments(places.frame.to_plane(xy))

        # Tiles pay only if they are given many places at once; else memory is saved by waiting.
        at_once = stride > 1 or (field.lattice is None and not field.scattered.exact)
        rows = places.smooth(table, stride) if at_once else lambda run: table(places.xy[run])
        design = posterior.trend.baseline(self.adjustments.design(places))
        transform = places.gradient_transform()
        return PointMoments(rows, transform, design, posterior.ensemble, field.loadings)

    def mean_and_variance(self, places: Places, stride: int = 1) -> tuple[Array, Array]:
        """Of the value at each place, over the whole ensemble."""
        runs = self.moments(places, stride).values()
        mean, variance = np.hstack([[m.mean(1), m.var(1) + v.mean(1)] for m, v in runs])
        return mean, variance

    def values_at(self, places: Places, stride: int = 1) -> Array:
        """The surface as a user knows it: a raster's own cells, or else the posterior mean."""
        return self.mean_and_variance(places, stride)[0]

    def joint_normals(
        self, places: Places, members: Array, rng: np.random.Generator, exact: bool
    ) -> Array:
        """Those of `Variates` that make draws joint across distinct places: (places, 3, draws).

        Each draw has the correlations of its own component if that is `exact` and affordable, and
        else those of the central one.
        """
        field, plane = self.posterior.field, places.frame.to_plane(places.xy)
        kriging, components = field.scattered, members // field.loadings.shape[2]
        if not exact or len(places) > AT_ONCE or kriging.reach < np.inf:
            components = np.full(len(members), field.central)
        normals = np.empty((len(places), 3, len(members)))
        for component in np.unique(components):

            def covariance(rows: Array, component: int = component) -> Array:
                return kriging.conditioned(plane[rows], component).covariance(plane[rows])

            own = components == component
            normals[..., own] = correlated_normals(plane, covariance, own.sum(), rng, kriging.reach)
        return normals

    def data_precision(self, xy: Array) -> tuple[GridKernel, Array]:
        """A typical kernel, and the data's precision per unit area round places in the plane."""
        field = self.posterior.field
        return field.on_grid(field.central), field.data_precision(xy)

    def window_moments(self, frame: Frame, grid: Grid) -> Callable[[slice, slice], Array] | None:
        """A reader of moments (rows, columns, 9) on windows of a grid, if that needs no places."""
        return None

    def stride(self, frame: Frame, grid: Grid) -> int:
        """The most cells across which the moments can be interpolated, found by trying."""
        field = self.posterior.field
        if field.lattice is not None or grid.size < 2500:
            return 1
        roughest = [int(np.argmax([kernel.phi for kernel in field.kernels]))]
        probes = _probes(frame, grid, field.scattered.sites)

        def table(xy: Array) -> Array:
            return field.moments(frame.to_plane(xy), roughest)[:, 0]

        exact, loadings = table(probes.xy), field.loadings[roughest[0]]
        cell = max(frame.cell_size(grid)) * field.kernels[roughest[0]].phi
        every, most = np.arange(len(probes)), len(probes) * _RMS_ERROR**2

        def errors(stride: int, chosen: Array) -> Array:
            found = exact.copy()
            found[chosen] = probes.only(chosen).smooth(table, stride)(slice(None))
            return _errors(found, exact, loadings)

        for stride in (stride for stride in _STRIDES if stride * cell < 0.8):
            # A few probes mostly suffice to show that a stride is too wide.
            if np.sum(errors(stride, every % 8 == 0) ** 2) < most:
                # Half the probes lie at sites, where the moments curve most sharply.
                error = errors(stride, every >= 0)
                if np.sum(error**2) < most and np.median(error) < _MEDIAN_ERROR:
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

    is_normal: ClassVar[bool] = True
    components: ClassVar[int] = 1

    @property
    def line_step(self) -> float:
        return self.stencil.box * min(self.stencil.spacing) / 3

    def valid(self, places: Places) -> Array:
        known = np.isfinite(places.under(self.raster))
        if self.adjustments.sources:
            cells = self.raster.grid.cell(places.xy)
            known &= self.adjustments.valid(places)
            known &= self.adjustments.valid(Places.on(places.frame, self.raster.grid, cells))
        return known

    def moments(self, places: Places, stride: int = 1) -> PointMoments:
        grid, read = self.raster.grid, layers(self.raster, self.adjustments, places.frame)
        cells = places.aligned(grid)
        if cells is None:
            count = 1 + len(self.adjustments.columns)
            table = self.stencil.at(read, grid.index(places.xy), grid.cell(places.xy), count)
        else:
            window, flat = bounding(cells)
            if grid.size <= _KEPT_CELLS and not self.adjustments.sources:
                every = (slice(0, count) for count in grid.shape)
                table = self._kept.get(None, self.stencil.on_cells, read, *every)[window].copy("K")
            else:
                table = self.stencil.on_cells(read, *window)
            table = table.reshape(-1, table.shape[-1])
            # Most blocks of a map are whole windows, in order, and need no copy.
            whole = len(flat) == len(table) and bool((flat[1:] > flat[:-1]).all())
            table = table if whole else table.T.take(flat, axis=1).T
        if self.adjustments.sources:
            table = self._adjusted(table, self.adjustments.design(places))
        transform = places.gradient_transform(np.array([grid.dx, grid.dy]) / self.stencil.spacing)
        # Every member of the ensemble has the one mean, and no trend beside it.
        members, rows = len(self.posterior.normals), table[:, None].__getitem__
        design, ensemble = np.empty((len(places), 0)), np.empty((members, 0))
        return PointMoments(rows, transform, design, ensemble, np.ones((1, 1, members)))

    def mean_and_variance(self, places: Places, stride: int = 1) -> tuple[Array, Array]:
        mean, variance = self.moments(places).table(slice(None))[:, 0, [0, 3]].T
        return mean, variance

    def values_at(self, places: Places, stride: int = 1) -> Array:
        return places.under(self.raster)

    def joint_normals(
        self, places: Places, members: Array, rng: np.random.Generator, exact: bool
    ) -> Array:
        index, stencil = self.raster.grid.index(places.xy), self.stencil
        plane, reach = places.frame.to_plane(places.xy), 12 * stencil.box * min(stencil.spacing)
        return correlated_normals(
            plane, lambda rows: stencil.covariance(index[rows]), len(members), rng, reach
        )

    def data_precision(self, xy: Array) -> tuple[GridKernel, Array]:
        """The same everywhere. Waves shorter than two cells are aliased, and count as noise."""
        kernel, spacing = GridKernel(self.stencil.kernel), self.stencil.spacing
        aliased = kernel.spectrum(np.array([np.pi / max(spacing)]), np.zeros(1))
        return kernel, 1 / (self.stencil.noise * np.prod(spacing) + aliased)

    def window_moments(self, frame: Frame, grid: Grid) -> Callable[[slice, slice], Array] | None:
        if self.adjustments.sources or not frame.is_flat or grid != self.raster.grid:
            return None
        return partial(self.stencil.on_cells, layers(self.raster, self.adjustments, frame))

    def stride(self, frame: Frame, grid: Grid) -> int:
        return 1

    def _adjusted(self, table: Array, design: Array) -> Array:
        """The trend is taken out of the cells, and put back into the value alone."""
        mean, (gamma, spread) = moments.means(table), self._gamma
        rest = -mean[..., 1:]
        rest[:, 0] += design[:, 1:]
        covariance = moments.covariances(table) + rest @ spread @ rest.transpose(0, 2, 1)
        return moments.pack(mean[..., :1] + rest @ gamma[:, None], covariance)

    @cached_property
    def _kept(self) -> LruCache:
        return LruCache(np.inf)

    @cached_property
    def _gamma(self) -> tuple[Array, Array]:
        draws = self.posterior.ensemble[:, 1:]
        return draws.mean(axis=0), np.atleast_2d(np.cov(draws.T))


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
