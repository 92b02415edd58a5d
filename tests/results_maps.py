"""Maps of a surface known in closed form, for testing the writers without a fit."""

import numpy as np

from geograd.geo.grid import Grid

ATTRS = {"covariate_name": "height", "seed": 7, "options": '{"resolution": null}'}


def hill(shape=(12, 16), crs="EPSG:32632", west=500_000.0, north=4_000_000.0, cell=10.0, size=1.0):
    """A round hill of height `size` in the middle of the grid, with a void in one corner."""
    grid = Grid(crs, west, north, cell, cell, shape)
    row, column = np.indices(shape)
    east, up = (column + 0.5) / shape[1] - 0.5, 0.5 - (row + 0.5) / shape[0]
    height = size * np.exp(-8 * (east**2 + up**2))
    height[0, 0] = np.nan
    medians = {
        "covariate": height,
        "covariate_dx": -16 * east * height,
        "covariate_dy": -16 * up * height,
    }
    variables = {
        name + end: ((values + shift * size).astype("float32"), {"units": "m"})
        for name, values in medians.items()
        for end, shift in (("", 0), ("_lower", -1), ("_upper", 2))
    }
    return grid.dataset(variables, ATTRS)


def contents(folder):
    """Every file under a folder, with its bytes."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
