"""Tiles on one grid as a single raster, of which only the tiles under a window are read."""

import numpy as np
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note
from geograd.geo.crs import crs_label, same_crs
from geograd.geo.grid import Grid
from geograd.geo.intake import north_up
from geograd.geo.legends import Legend
from geograd.read.lazy_cells import WindowedArray

# In cells: the corners of tiles are often printed to a few decimals.
_MISFIT = 0.02
# Tiles share a margin at most. Files that share more of their ground are different layers.
_SHARED = 0.5


class _Mosaic(WindowedArray):
    """`boxes` holds the top, left, bottom and right of each tile. The first with a value wins."""

    def __init__(self, tiles: list[xr.Variable], boxes: Array) -> None:
        self.shape = tuple(boxes[:, 2:].max(axis=0).tolist())
        self.dtype = np.result_type(np.float32, *{tile.dtype for tile in tiles})
        self._tiles, self._boxes = tiles, boxes

    def window(self, rows: slice, columns: slice) -> Array:
        start, step = np.array([rows.start, columns.start]), np.array([rows.step, columns.step])
        shape = -((start - (rows.stop, columns.stop)) // step)
        values = np.full(shape, np.nan, self.dtype)
        # The first place in the window that each tile covers, and the first past it.
        firsts = np.clip(-((start - self._boxes[:, :2]) // step), 0, shape)
        lasts = np.clip(-((start - self._boxes[:, 2:]) // step), 0, shape)
        for index in np.flatnonzero((lasts > firsts).all(axis=1)):
            first, last, corner = firsts[index], lasts[index], start - self._boxes[index, :2]
            inside = map(slice, corner + first * step, corner + (last - 1) * step + 1, step)
            part = values[tuple(map(slice, first, last))]
            np.copyto(part, self._tiles[index][tuple(inside)].values, where=np.isnan(part))
        return values


def mosaic(tiles: dict[str, xr.DataArray], name: str) -> xr.DataArray:
    """One raster from decoded tiles, keyed by file name, with NaN between them."""
    names = list(tiles)
    arrays, grids = zip(*(north_up(tiles[key], f"tile {key}", 1) for key in names), strict=True)
    base = grids[0]
    boxes = np.array(
        [_box(grid, base, key, names[0]) for key, grid in zip(names, grids, strict=True)]
    )
    _require_side_by_side(boxes, names, name)
    if len({array.attrs.get("units") for array in arrays} - {None}) > 1:
        raise GeogradError(f"The tiles in {name} are in different units. Convert them to one.")
    (top, left), (bottom, right) = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    grid = base.window(slice(top, bottom), slice(left, right))
    cells = _Mosaic([array.variable for array in arrays], boxes - (top, left, top, left))
    data = grid.dataset({"cells": (cells.lazy(), _shared([a.attrs for a in arrays]))})["cells"]
    # The packing lets a code for voids that no tile declares be recognised.
    kept = ("scale_factor", "add_offset")
    encoding = _shared([array.encoding for array in arrays])
    data.encoding |= {key: encoding[key] for key in kept if key in encoding}
    legend = Legend.merged(array.encoding.get("geograd_legend", Legend()) for array in arrays)
    data.encoding |= {"geograd_legend": legend} if legend != Legend() else {}
    note(f"The {len(names):,} tiles in {name} were read as one raster.")
    return data


def _box(grid: Grid, base: Grid, name: str, base_name: str) -> list[int]:
    """The edges of a tile, in cells of the first."""
    remedy = "Put them on one grid with `gdalwarp -r bilinear TILE... mosaic.tif`."
    if not same_crs(grid.crs, base.crs):
        raise GeogradError(
            f"The tiles {base_name} and {name} are in different systems, {crs_label(base.crs)} "
            f"and {crs_label(grid.crs)}. {remedy}"
        )
    west, south, east, north = grid.bounds
    edges = base.index(np.array([[west, north], [east, south]])) + 0.5
    whole = np.rint(edges).astype(int)
    if np.abs(edges - whole).max() > _MISFIT or tuple(whole[1] - whole[0]) != grid.shape:
        raise GeogradError(
            f"The cells of the tiles {base_name} ({base.dx:g} by {base.dy:g}) and {name} "
            f"({grid.dx:g} by {grid.dy:g}) do not line up. {remedy} If they are not tiles, name "
            "one with open_raster(path, band=NAME) or the option --band."
        )
    return whole.ravel().tolist()


def _require_side_by_side(boxes: Array, names: list[str], container: str) -> None:
    areas = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1)
    for index, box in enumerate(boxes):
        sides = np.minimum(box[2:], boxes[:index, 2:]) - np.maximum(box[:2], boxes[:index, :2])
        shared = sides.clip(0).prod(axis=1) / np.minimum(areas[index], areas[:index])
        if (shared > _SHARED).any():
            raise GeogradError(
                f"{container} holds several rasters of the same ground, such as "
                f"{names[shared.argmax()]} and {names[index]}, so they are not tiles. Choose by "
                "name with open_raster(path, band='*_dem.tif') or the option --band, where * "
                "stands for any letters."
            )


def _shared(details: list[dict]) -> dict:
    """The entries on which all agree."""
    return {
        key: value
        for key, value in details[0].items()
        if all(key in other and np.array_equal(other[key], value) for other in details)
    }
