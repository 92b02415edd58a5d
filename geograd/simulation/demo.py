"""A simulated forest with the parameters that the paper found at Duke Forest."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from geograd.common.aliases import Array
from geograd.geo.grid import Grid
from geograd.gp.kernels.matern import Matern
from geograd.simulation.fine_grid import FineGrid

_CRS = "EPSG:32617"
_CORNER = (671_000, 3_983_000)
# An invented outline of about 1.5 ha, on which the paper's intensities give its numbers of trees.
_OUTLINE = [(6, 4), (104, 4), (146, 52), (146, 112), (22, 116), (4, 70)]
# The paper's estimates for the elevation of Duke Forest.
_MEAN_ELEVATION = 167.8577
_ELEVATION = Matern(9.4117, 0.0892)
# The intercept at the mean elevation, beta1, and the residual process.
SPECIES = {
    "dogwood": (-3.5478, -0.0284, Matern(0.5237, 0.1063)),
    "sweetgum": (-4.0297, -0.2619, Matern(1.2652, 0.0434)),
}


def forest(seed: int = 0) -> tuple[xr.DataArray, gpd.GeoDataFrame, gpd.GeoDataFrame]:
    """A simulated elevation model of 1 m cells, trees with their ``species``, and their window."""
    for_relief, *for_species = np.random.default_rng(seed).spawn(1 + len(SPECIES))
    outline = shapely.Polygon(np.add(_OUTLINE, _CORNER))
    window = gpd.GeoDataFrame(geometry=[outline], crs=_CRS)
    grid = Grid(window.crs, _CORNER[0], _CORNER[1] + 120, 1.0, 1.0, (120, 150))
    lattice = FineGrid(grid, 1.0, 1, outline)
    relief = _centred(lattice, _ELEVATION, for_relief)
    stands = []
    for rng, (name, (intercept, beta1, kernel)) in zip(for_species, SPECIES.items(), strict=True):
        log_intensity = beta1 * relief + _centred(lattice, kernel, rng)
        log_intensity[0] += intercept
        xy, _ = lattice.pattern(log_intensity[None], rng)
        geometry = gpd.points_from_xy(*xy.T, crs=_CRS)
        stands.append(gpd.GeoDataFrame({"species": [name] * len(xy)}, geometry=geometry))
    attrs = {"units": "m", "source": "simulated"}
    heights = grid.dataset({"elevation": (_MEAN_ELEVATION + relief[0], attrs)}, {})
    return heights["elevation"], pd.concat(stands, ignore_index=True), window


def _centred(lattice: FineGrid, kernel: Matern, rng: np.random.Generator) -> Array:
    """A draw with mean 0 over the window, since the intercepts are those of one real plot."""
    surface = lattice.draw(kernel, rng)
    surface[0] -= surface[0, lattice.inside()].mean()
    return surface
