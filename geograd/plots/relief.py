"""Hillshade and arrows, both drawn from the fitted gradient."""

import math
from collections.abc import Collection, Mapping

import geopandas as gpd
import numpy as np
import shapely

from geograd.common.aliases import Array
from geograd.geo.grid import Grid

Gradient = tuple[Array, Array]


def gradient_names(surface: str, held: Collection[str]) -> tuple[str, ...]:
    """The two maps among `held` that give a surface's gradient, or none."""
    pairs = [(f"{surface}_dx", f"{surface}_dy"), (f"{surface}_slope", f"{surface}_bearing")]
    pairs += [("velocity", "velocity_bearing")] * (surface == "velocity")
    return next((pair for pair in pairs if all(name in held for name in pair)), ())


def gradient_of(surface: str, values: Mapping[str, Array]) -> Gradient | None:
    """The gradient towards east and north, if the maps hold it in either form."""
    names = gradient_names(surface, values)
    if not names:
        return None
    first, second = (values[name] for name in names)
    if names[0].endswith("_dx"):
        return first, second
    bearing = second * (math.pi / 180)
    return first * np.sin(bearing), first * np.cos(bearing)


def steep(gradient: Gradient) -> float:
    """A slope that counts as steep here, whatever the units of the surface."""
    slope = np.hypot(*gradient)
    slope = slope[slope > 0]
    return float(np.quantile(slope, 0.9)) if slope.size else 1.0


def hillshade(gradient: Gradient, steep_slope: float) -> Array:
    """Brightness from 0 to 1 under a light from the north-west, 45 degrees up.

    It needs no neighbours, so windows join without seams and voids get no halo.
    """
    east, north = (part * (0.7 / steep_slope) for part in gradient)
    lit = (math.sqrt(0.5) + 0.5 * east - 0.5 * north) / np.sqrt(1 + east**2 + north**2)
    # Flat ground comes out light, so that it does not dull the map laid over it.
    return np.clip(0.35 + 0.65 * lit, 0, 1)


def stretch_of(grid: Grid) -> float:
    """The ground length of a unit of y over that of a unit of x, at the grid's centre."""
    if grid.crs is None or not grid.crs.is_geographic:
        return 1.0
    return 1 / max(math.cos(math.radians((grid.bounds[1] + grid.bounds[3]) / 2)), 0.01)


def arrows(grid: Grid, gradient: Gradient, across: int) -> gpd.GeoDataFrame:
    """Lines that point up the gradient, about `across` of them along the longer side."""
    stretch = stretch_of(grid)
    sizes = np.array([grid.dy * stretch, grid.dx])
    gap = max(float((sizes * grid.shape).max()) / across, float(sizes.max()))
    rows, columns = (
        _spread(count, gap / size) for count, size in zip(grid.shape, sizes, strict=True)
    )
    row, column = (index.ravel() for index in np.meshgrid(rows, columns, indexing="ij"))
    east, north = (part[row, column].astype(float) for part in gradient)
    keep = np.hypot(east, north) > 0
    row, column, east, north = row[keep], column[keep], east[keep], north[keep]
    slope = np.hypot(east, north)
    length = 0.85 * gap * np.clip(np.sqrt(slope / steep(gradient)), 0.45, 1)
    half = np.column_stack([east, north / stretch]) * (length / slope / 2)[:, None]
    centre = np.column_stack([grid.x[column], grid.y[row]])
    return gpd.GeoDataFrame(
        {"slope": slope, "bearing": np.degrees(np.arctan2(east, north)) % 360},
        geometry=shapely.linestrings(np.stack([centre - half, centre + half], axis=1)),
        crs=grid.crs,
    )


def _spread(count: int, step: float) -> Array:
    whole = max(round(step), 1)
    return np.arange((count - 1) % whole // 2, count, whole)
