"""A clean raster: north up, float64, NaN for voids, and read a window at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.geo import categories as classes
from geograd.geo.cells import Cells, Coarsened, Overlap, Rolled, Shifted, Stored, padded
from geograd.geo.crs import full_turn, gather, reproject, same_crs
from geograd.geo.grid import Grid, span
from geograd.geo.intake import COVARIATE, EFFORT, SMALL, file_traits, north_up, stored_cells
from geograd.geo.legends import Legend
from geograd.geo.suspects import tell_of_feet

_ALL = slice(None)
# The side of the squares that are read at once: 2 MB, and the usual tile of a COG.
_BLOCK = 512


@dataclass(frozen=True, eq=False)
class Raster:
    """Values on a `Grid`. It can be pickled, and read from many threads.

    Attributes
    ----------
    grid : Grid
    cells : Cells
        Where the values come from.
    name : str
    units : str or None
    categories : dict or None
        The label of each code, if the values are classes.
    chunked : bool
        Whether dask holds the source.
    path : Path or None
        The file that the source was opened from.
    """

    grid: Grid
    cells: Cells
    name: str
    units: str | None = None
    categories: dict[int, str] | None = None
    chunked: bool = False
    path: Path | None = None

    @classmethod
    def from_array(
        cls,
        values: Array,
        grid: Grid,
        name: str,
        units: str | None = None,
        categories: dict[int, str] | None = None,
    ) -> "Raster":
        """A raster of values that are already north up, with NaN for voids."""
        if np.shape(values) != grid.shape:
            raise GeogradError(f"Values of shape {np.shape(values)} do not fill {grid.shape}.")
        return cls(grid, Stored((xr.Variable(("y", "x"), values),)), name, units, categories)

    def read(self, rows: slice = _ALL, columns: slice = _ALL) -> Array:
        """A window of values, with NaN past the edges. Negative offsets lie before the start."""
        return self._build(rows, columns, lambda function, *arguments: function(*arguments))

    def delayed(self, rows: slice = _ALL, columns: slice = _ALL) -> Any:
        """`read` as a dask Delayed that depends only on the chunks under the window."""
        from dask import delayed

        return self._build(
            rows, columns, lambda function, *arguments: delayed(function, pure=False)(*arguments)
        )

    def crop(self, rows: slice, columns: slice) -> "Raster":
        """Some rows and columns, unread."""
        top, left = span(rows, 0)[0], span(columns, 0)[0]
        cells = Shifted(self.cells, self.grid.shape, top, left)
        return replace(self, grid=self.grid.window(rows, columns), cells=cells)

    def facing(self, x: Array) -> "Raster":
        """If the raster goes round the globe, the same with its seam clear of longitudes `x`."""
        grid, turn = self.grid, full_turn(self.grid.crs)
        x = x[np.isfinite(x)]
        if turn is None or x.size == 0:
            return self
        period = round(turn / grid.dx)
        if grid.shape[1] < period or abs(turn / grid.dx - period) > 0.01:
            return self
        x = gather(x, turn)
        if np.ptp((x - grid.west) % turn) <= np.ptp(x) + grid.dx:
            return self
        left = round(((x.min() + x.max()) / 2 - turn / 2 - grid.west) / grid.dx)
        turned = grid.window(_ALL, slice(left, left + period))
        return replace(self, grid=turned, cells=Rolled(self.cells, period, left))

    def averaged(self, grid: Grid, least: float = 0.5) -> "Raster":
        """The mean over each cell of another grid in the same CRS, unread.

        A cell with less than a share `least` valid is void. One partly valid is corrected to
        its centre, so that a plane stays a plane. Categories take the class that covers most.
        """
        source = self.grid
        if not same_crs(grid.crs, source.crs):
            raise GeogradError(f"{self.name} can be averaged only onto a grid in its own CRS.")
        down = Overlap((source.north - grid.north) / source.dy, grid.dy / source.dy)
        across = Overlap((grid.west - source.west) / source.dx, grid.dx / source.dx)
        cells = Coarsened(
            self.cells, source.shape, down, across, self.categories is not None, least
        )
        return replace(self, grid=grid, cells=cells)

    def sample(self, xy: Array, crs: CRS | None) -> Array:
        """The value of the cell under each point, or NaN off the raster."""
        west, _, east, _ = self.grid.bounds
        cell = self.grid.cell(reproject(xy, crs, self.grid.crs, (west + east) / 2))
        values = np.full(len(cell), np.nan)
        on = np.flatnonzero(((cell >= 0) & (cell < self.grid.shape)).all(axis=1))
        block = (cell[on] // _BLOCK) @ (self.grid.shape[1], 1)
        order = np.argsort(block, kind="stable")
        for group in np.split(on[order], np.flatnonzero(np.diff(block[order])) + 1):
            if group.size:
                (top, left), (bottom, right) = cell[group].min(axis=0), cell[group].max(axis=0)
                window = self.read(slice(top, bottom + 1), slice(left, right + 1))
                values[group] = window[cell[group, 0] - top, cell[group, 1] - left]
        return values

    def blocks(self, side: int = 2 * _BLOCK) -> Iterator[tuple[slice, slice]]:
        """The rows and columns of square blocks that tile the raster."""
        rows, columns = self.grid.shape
        for top in range(0, rows, side):
            for left in range(0, columns, side):
                yield slice(top, min(top + side, rows)), slice(left, min(left + side, columns))

    def require_relief(self, role: str = "raster") -> None:
        """Refuse a raster that is all void or flat. It reads until two values differ."""
        seen = np.empty(0)
        for block in self.blocks():
            values = self.read(*block)
            seen = np.append(seen[:1], values[np.isfinite(values)])
            if seen.size and np.ptp(seen) > 1e-12 * abs(seen[0]):
                return
        if seen.size == 0:
            raise GeogradError(
                f"The {role} is all nodata in the area analysed. Check its nodata value, its "
                "band and its extent."
            )
        raise GeogradError(
            f"The {role} is flat: every valid cell in the area analysed is {seen[0]:g}, so it "
            "has no gradient and explains nothing. Check that it is the right file and band."
        )

    def _build(self, rows: slice, columns: slice, call: Callable[..., Any]) -> Any:
        shape = self.grid.shape
        return padded(self.cells, shape, span(rows, shape[0]), span(columns, shape[1]), call)


def as_raster(
    data: xr.DataArray, role: str = COVARIATE, crop: Callable[[Raster], Raster] | None = None
) -> Raster:
    """Check a DataArray and put it in standard form.

    A small raster is read and checked whole. Of a large one only a sample is read, and each
    later read is checked; call `Raster.require_relief` on the part that is used.

    Parameters
    ----------
    data : xarray.DataArray
        One band on an evenly spaced grid, in any orientation, masked and unpacked or not.
    role : str
        What messages call it.
    crop : callable, optional
        Cuts the raster to the part that is needed, before all of that is read to list its classes.
    """
    data, grid = north_up(data, role)
    for sentence in str(data.attrs.get("geograd_notes", "")).splitlines():
        note(sentence)
    traits = file_traits(data)
    labels = classes.declared(data.attrs)
    marked, told = classes.is_categorical(data.attrs, data.dtype), "categorical" in data.attrs
    legend = Legend() if told else data.encoding.get("geograd_legend", traits.legend)
    categorical = marked or bool(legend.colours) or len(legend.names) > classes.MANY
    if data.dtype.kind in "USOT":
        codes, labels = classes.encode(data.values)
        data = xr.DataArray(codes, data.coords, data.dims, data.name)
    elif data.dtype.kind == "b":
        labels = {0: "false", 1: "true"} | labels
    raster = Raster(
        grid,
        stored_cells(data, traits, role, categorical),
        _name(data, traits.path),
        _text(data.attrs.get("units")),
        chunked=data.chunks is not None,
        path=traits.path,
    )
    if grid.size <= SMALL and role != EFFORT:
        raster.require_relief(role)
    raster = raster if crop is None else crop(raster)
    if marked:
        return replace(raster, categories=classes.labelled(_codes(raster), labels, role))
    if legend.colours or legend.names:
        raster = replace(raster, categories=_legend_classes(raster, legend, role))
    if role == COVARIATE and not raster.categories:
        tell_of_feet(grid.crs, raster.units)
    return raster


def _legend_classes(raster: Raster, legend: Legend, role: str) -> dict[int, str] | None:
    """The classes that a colour table or class names make, or None if the values are amounts."""
    adjusts = role not in (COVARIATE, EFFORT)
    top, left = (max(side - 2 * _BLOCK, 0) // 2 for side in raster.grid.shape)
    rows, columns = raster.grid.shape
    middle = raster.crop(slice(top, rows - top), slice(left, columns - left))
    codes = _codes(raster if adjusts or legend.colours else middle)
    names = classes.names_of(codes, legend)
    if legend.colours:
        # Priors and tables know these classes by their codes.
        labels = classes.labelled(codes, {}, role)
        if names:
            note(f"The classes of the {role} are: {classes.listed(names, len(names))}.")
    elif not names:
        return None
    elif adjusts and classes.can_be_classes(codes):
        labels = classes.labelled(codes, names, role)
        note(f"The {role} is fitted as classes, since its file names them.")
    else:
        remedy = (
            f"Merge them to at most {classes.MOST}" if adjusts else "Use it in `adjust` instead"
        )
        warn(
            f"The file of the {role} names its values as classes ({classes.listed(names)}), but "
            "they are taken as amounts. The codes of classes have no order and no gradient. "
            f"{remedy}, or if they are amounts, {classes.as_amounts(role)}."
        )
        return None
    if adjusts:
        classes.warn_if_amounts(codes, middle.read(), legend, role)
    return labels


def _codes(raster: Raster) -> Array:
    """Every value in use, short of reading on through a raster that is plainly continuous."""
    codes = np.empty(0)
    for block in raster.blocks():
        values = raster.read(*block)
        codes = np.union1d(codes, values[np.isfinite(values)])
        if codes.size > classes.MOST:
            break
    return codes


def _text(value: object) -> str | None:
    return value.strip() or None if isinstance(value, str) else None


def _name(data: xr.DataArray, path: Path | None) -> str:
    given = _text(data.name) or _text(data.attrs.get("long_name"))
    if given in (None, "band_data", "Band1", "__xarray_dataarray_variable__"):
        return path.stem if path else "covariate"
    return str(given)
