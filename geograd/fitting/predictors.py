"""The rasters of `predictors`, checked and lined up with the map.

One that is finer than the map is averaged onto the map's cells. One that is coarser keeps its own
cells, between which it is kriged, so that its slopes show no cell edges.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.fitting.holding import HELD, SLIVER, SPARE, conformed, held, near
from geograd.geo import categories
from geograd.geo.blocks import sample_windows, unblocked
from geograd.geo.circular import is_circular
from geograd.geo.crs import same_crs
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.geo.places import Places, cells_of
from geograd.geo.points import Sites
from geograd.geo.raster import Raster, as_raster
from geograd.geo.warping import cells_across, lies_on
from geograd.geo.window import Area
from geograd.terms import COVARIATE_SURFACE

UNEXPLAINED = "unexplained"
"""What shares call the part of the gradient that no predictor accounts for."""

RESERVED = ("response", COVARIATE_SURFACE, UNEXPLAINED)

_ALIKE = 1.05
"""Cells whose sides differ by less than this factor count as being of one size."""
_FEWEST_CELLS = 9
"""Three by three: the least from which a surface has a gradient."""
_PROBES = 600
"""On a map too large to hold, so many cells give the share that a predictor costs to about 2%."""
_MUCH = 0.05
"""The loss of this share of the map is a warning, and not only a note."""


def predictor_rasters(
    given: Any,
    covariate: Raster | Sites | None,
    frame: Frame,
    grid: Grid,
    window: Area | None,
    sites: Sites,
) -> tuple[dict[str, Raster], Sites]:
    """Each raster in the CRS of the analysis `grid`, and the sites that have them all."""
    if given is None:
        return {}, sites
    sources, rasters, voids = _checked(given, covariate), {}, {}
    for name, source in sources.items():
        role = f"predictor {name!r}"
        original = as_raster(source, role, partial(_around, grid=grid, role=role, xy=sites.xy))
        voids[name] = np.isnan(original.sample(sites.xy, grid.crs))
        if voids[name].all():
            raise GeogradError(f"The {role} has no value at any point. Check its CRS and extent.")
        _require_amounts(original, source, role)
        original = _unblocked(replace(original, name=name))
        rasters[name] = raster = held(conformed(original, _grid_for(original, grid), SLIVER))
        raster.require_relief(role)
        _require_cells(raster, grid, role)
        # A pattern's area is that of the cells as they are fitted, and so must its points be.
        voids[name] &= sites.values is not None
        voids[name] |= np.isnan(raster.sample(sites.xy, grid.crs))
    _tell_of_losses(rasters, voids, covariate, frame, grid, window)
    kept = np.ones(len(sites.xy), bool)
    for name, void in voids.items():
        sites, kept = sites.drop(void[kept], f"with no {name}"), kept & ~void
    return rasters, sites


def _checked(given: Any, covariate: Raster | Sites | None) -> dict[str, xr.DataArray]:
    if not isinstance(given, Mapping):
        raise GeogradError(
            'predictors must be a dict of rasters by name, such as {"moisture": raster}, not '
            f"{type(given).__name__}."
        )
    if given and covariate is None:
        raise GeogradError("predictors go beside a covariate. Give one of them as the covariate.")
    own = covariate.name if isinstance(covariate, Raster) else covariate and str(covariate.column)
    for name, source in given.items():
        if not isinstance(name, str) or not name.strip():
            raise GeogradError(f"The name of a predictor must be text, not {name!r}.")
        if name in RESERVED or name == own:
            owner = "the covariate has" if name == own else "the results use"
            raise GeogradError(
                f"A predictor cannot be called {name!r}, since {owner} that name. Give it another."
            )
        if not isinstance(source, xr.DataArray):
            raise GeogradError(
                f"The predictor {name!r} must be a raster (a DataArray), not "
                f"{type(source).__name__}. Open a file with geograd.open_raster, derive slope and "
                "the like with raster.spgrad.terrain(), or put a column or polygons in `adjust`."
            )
    return dict(given)


def _around(raster: Raster, grid: Grid, role: str, xy: Array) -> Raster:
    """The part near the map, so that distant ground has no say in how rough it is taken to be."""
    if same_crs(raster.grid.crs, grid.crs):
        raster = raster.facing(xy[:, 0])
    return near(raster, grid, role, always=True)


def _require_amounts(raster: Raster, source: xr.DataArray, role: str) -> None:
    overrule = f"if it holds amounts, {categories.as_amounts(role)}"
    if raster.categories:
        raise GeogradError(
            f"The {role} holds classes, which have no gradient. Use it in `adjust` (--adjust) "
            f"instead, or {overrule}."
        )
    if "categorical" in source.attrs:
        return
    samples = [raster.read(*window) for window in sample_windows(raster.grid)]
    if is_circular(f"{role} {raster.name} {raster.path and raster.path.stem}", samples):
        raise GeogradError(
            f"The {role} looks like a direction, such as aspect, in which 359 degrees is next to "
            "0. Use northness and eastness instead, from raster.spgrad.terrain() or --predictor "
            f"northness. Or {overrule}."
        )
    codes = np.unique(np.concatenate([cells[np.isfinite(cells)] for cells in samples]))
    if 1 < codes.size <= categories.MANY and categories.can_be_classes(codes):
        warn(
            f"The {role} has only {codes.size} values, all whole numbers, and is fitted as an "
            "amount. If they are classes, which have no gradient, use it in `adjust` (--adjust)."
        )


def _unblocked(raster: Raster) -> Raster:
    if (coarse := unblocked(raster)) is None:
        return raster
    note(
        f"{raster.name} is made of blocks of about {coarse.grid.dx / raster.grid.dx:.3g} by "
        f"{coarse.grid.dy / raster.grid.dy:.3g} equal cells, as if resampled by nearest neighbour. "
        "Each block was taken as one cell, so that its edges give no false slopes."
    )
    return coarse


def _grid_for(raster: Raster, grid: Grid) -> Grid:
    """The cells on which a predictor is fitted."""
    own = raster.grid
    spans = cells_across(grid, own)
    is_finer, is_coarser = spans.max() > _ALIKE, spans.min() < 1 / _ALIKE
    if is_finer and not is_coarser:
        note(
            f"{raster.name} was averaged onto the cells of the map, which are larger than its own."
        )
    elif spans.max() <= 0.5:
        note(
            f"A cell of {raster.name} spans about {spans.prod() ** -0.5:.2g} cells of the map each "
            "way. It is interpolated smoothly, and shows nothing finer than its own cells."
        )
    if not same_crs(own.crs, grid.crs):
        note(f"{raster.name} was reprojected to the CRS of the map, by cubic interpolation.")
    if lies_on(own, grid) and (is_coarser or not is_finer):
        return own
    if not is_coarser:
        return grid
    coarse = grid.rescaled(*np.maximum(1 / spans, 1) * [grid.dx, grid.dy])
    return coarse.window(*(slice(-SPARE, side + SPARE) for side in coarse.shape))


def _require_cells(raster: Raster, grid: Grid, role: str) -> None:
    under = raster.grid.window(*raster.grid.covering(grid.bounds))
    if under.size < _FEWEST_CELLS:
        raise GeogradError(
            f"The {role} has only {under.shape[0]} x {under.shape[1]} cells on the map, too few to "
            "have a gradient. Use a finer raster, or put it in `adjust`."
        )


def _tell_of_losses(
    rasters: Mapping[str, Raster],
    voids: Mapping[str, Array],
    covariate: Raster | Sites | None,
    frame: Frame,
    grid: Grid,
    window: Area | None,
) -> None:
    """How many points and cells each predictor lacks, of those that would otherwise be used."""
    step = 1 if grid.size <= HELD else min(int(np.sqrt(grid.size / _PROBES)), *grid.shape)
    places = Places.on(frame, grid, cells_of(*(np.arange(step // 2, n, step) for n in grid.shape)))

    def lacks(raster: Raster, places: Places) -> Array:
        if step == 1 and len(places):
            return np.isnan(places.under(raster))
        # One cell at a time, since a window round several would be most of the raster.
        return np.isnan([raster.sample(xy[None], grid.crs)[0] for xy in places.xy])

    if window is not None:
        places = places.only(places.within(window))
    if isinstance(covariate, Raster):
        places = places.only(~lacks(covariate, places))
    for name, raster in rasters.items():
        cells, points = int(lacks(raster, places).sum()), int(voids[name].sum())
        if cells or points:
            (warn if cells > _MUCH * len(places) else note)(
                f"The predictor {name} has no value at {points:,} of {len(voids[name]):,} points "
                f"and in {'about ' * (step > 1)}{cells * step**2:,} of {len(places) * step**2:,} "
                "map cells. They are left out."
            )
