"""How much of each cell a point pattern could have been found in, and how hard it was searched."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.columns import Column
from geograd.common.errors import GeogradError
from geograd.fitting.holding import HELD, held, near
from geograd.geo.categories import as_amounts
from geograd.geo.grid import Grid
from geograd.geo.intake import EFFORT
from geograd.geo.places import Places
from geograd.geo.points import Sites
from geograd.geo.raster import Raster, as_raster
from geograd.geo.shares import area_means

_SHOWN = 4
"""Cells of negative effort that an error lists."""

_HAIR = 1e-4
"""A point this share of a cell from searched ground is on its edge, and so is on it."""


@dataclass(frozen=True, eq=False)
class Survey:
    """Rasters on the analysis grid. One that is missing is 1 everywhere.

    Attributes
    ----------
    known : Raster or None
        The share of each cell in which the covariate's raster, as it was given, is not void.
    searched : Raster or None
        The share in which the effort is above 0.
    effort : Raster or None
        The mean effort over the whole cell.
    rounded : bool
        Whether points coincide from being rounded, though to less than a cell.
    """

    known: Raster | None = None
    searched: Raster | None = None
    effort: Raster | None = None
    rounded: bool = False

    def at(self, places: Places) -> tuple[Array, Array]:
        """The share of each place's cell in which a point could be found, and the effort there.

        Edges tend to coincide, so a cell that is cut by two has the lesser of their shares.
        """
        known, searched, effort = (
            np.ones(len(places)) if raster is None else np.nan_to_num(places.under(raster))
            for raster in (self.known, self.searched, self.effort)
        )
        return np.minimum(known, searched), effort / np.where(searched > 0, searched, 1)

    def reached(self, places: Places) -> Array:
        """Whether any of each place's cell was searched."""
        if self.searched is None:
            return np.ones(len(places), bool)
        return places.under(self.searched) > 0

    def on(self, given: Raster, grid: Grid) -> "Survey":
        """For a covariate that was `given` in finer cells than those of `grid`."""
        known = held(area_means(given, grid, _is_known))
        whole = grid.size <= HELD and known.read().min() > 1 - 1e-9
        return self if whole else replace(self, known=known)


def effort_survey(exposure: Any, grid: Grid, sites: Sites) -> tuple[Survey, Sites]:
    """From a pattern's raster of effort, and the points less those where it has no value."""
    if not isinstance(exposure, xr.DataArray | xr.Dataset):
        raise GeogradError(
            "The exposure of a point pattern is a raster of survey effort (a DataArray), not "
            f"{type(exposure).__name__}: a column says nothing of the ground with no points. For "
            'counts in plots, name the response and use family="poisson".'
        )
    raster = near(as_raster(exposure, EFFORT), grid, EFFORT)  # type: ignore[arg-type]
    if exposure.dtype != bool and raster.categories:
        raise GeogradError(
            f"The {EFFORT} holds classes, and effort is an amount, such as visits or hours. If "
            f"its codes are amounts, {as_amounts(EFFORT)}."
        )
    # A raster with no name of its own is called the covariate, which this one is not.
    raster = replace(raster, name="effort") if raster.name == "covariate" else raster
    _refuse_negative(raster)
    effort = _at_points(raster, sites.xy, grid)
    if np.isnan(effort).all():
        raise GeogradError(f"The {EFFORT} has no value at any point. Check its CRS and extent.")
    Column(raster.name, effort, sites.table.index).refuse(
        effort == 0,
        f"No point can be found where the effort is 0 ({(effort == 0).sum():,} were)",
        "Leave those points out, or give that ground some effort.",
    )
    searched, mean = (held(area_means(raster, grid, of)) for of in (_is_searched, _or_none))
    return Survey(None, searched, mean), sites.drop(np.isnan(effort), "with no exposure")


def _refuse_negative(raster: Raster) -> None:
    count = 0
    shown: list[str] = []
    for rows, columns in raster.blocks():
        values = raster.read(rows, columns)
        cells = np.argwhere(values < 0)
        count += len(cells)
        for row, column in cells[: _SHOWN - len(shown)]:
            x, y = raster.grid.x[columns.start + column], raster.grid.y[rows.start + row]
            place = f"row {rows.start + row}, column {columns.start + column}"
            shown.append(f"{values[row, column]:g} at {place} (x {x:.8g}, y {y:.8g})")
    if count:
        raise GeogradError(
            f"Exposure cannot be negative, but it is in {count:,} cells: "
            f"{'; '.join(shown)}. Use 0 for ground that was not searched, or declare the value as "
            "nodata."
        )


def _at_points(raster: Raster, xy: Array, grid: Grid) -> Array:
    """The effort under each point. One on the edge of a cell takes the better side."""
    effort = raster.sample(xy, grid.crs)
    for corner in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        if (doubtful := ~(effort > 0)).any():
            beside = xy[doubtful] + _HAIR * np.multiply(corner, (grid.dx, grid.dy))
            effort[doubtful] = np.fmax(effort[doubtful], raster.sample(beside, grid.crs))
    return effort


def _is_known(values: Array) -> Array:
    return np.isfinite(values).astype(float)


def _is_searched(values: Array) -> Array:
    return (values > 0).astype(float)


def _or_none(values: Array) -> Array:
    return np.nan_to_num(values)
