"""North-up grids of cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import rioxarray  # noqa: F401  (registers `.rio` on the Datasets made here)
import xarray as xr
from affine import Affine
from pyproj import CRS

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.common.version import __version__
from geograd.geo.axes import axes_of
from geograd.geo.crs import as_crs

Bounds = tuple[float, float, float, float]

# In cells: well above the noise of reprojection, and far below any surveyed distance.
_EDGE = 1e-6
# Cells along a side. No memory holds even the coordinates of more.
_LONGEST = 1e10


def span(index: slice, length: int) -> tuple[int, int]:
    """The ends of a slice as plain offsets, which may lie outside 0 to `length`."""
    start = 0 if index.start is None else int(index.start)
    return start, max(start, length if index.stop is None else int(index.stop))


@dataclass(frozen=True)
class Grid:
    """Rows of equal cells, running from the north-west corner.

    Attributes
    ----------
    crs : pyproj.CRS or None
    west, north : float
        The outer corner of the first cell, in map units.
    dx, dy : float
        The width and height of a cell, both positive.
    shape : (int, int)
        Rows and columns.
    """

    crs: CRS | None
    west: float
    north: float
    dx: float
    dy: float
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        _require_cell_size(self.dx, self.dy)
        object.__setattr__(self, "crs", as_crs(self.crs))
        object.__setattr__(self, "shape", (int(self.shape[0]), int(self.shape[1])))
        for name in ("west", "north", "dx", "dy"):
            object.__setattr__(self, name, float(getattr(self, name)))

    @classmethod
    def over(cls, bounds: Sequence[float], dx: float, dy: float, crs: CRS | None) -> "Grid":
        """The smallest grid from the north-west corner of `bounds` that covers them."""
        _require_cell_size(dx, dy)
        west, south, east, north = bounds
        if max(north - south, east - west) > _LONGEST * min(dx, dy):
            raise GeogradError(
                f"The cells are so small that the grid would be over {_LONGEST:.0e} of them "
                "across. Use a coarser resolution, which is in metres."
            )
        rows = max(1, math.ceil((north - south) / dy - _EDGE))
        columns = max(1, math.ceil((east - west) / dx - _EDGE))
        return cls(crs, west, north, dx, dy, (rows, columns))

    @property
    def x(self) -> Array:
        """The centres of the columns, west to east."""
        return self.west + self.dx * (np.arange(self.shape[1]) + 0.5)

    @property
    def y(self) -> Array:
        """The centres of the rows, north to south."""
        return self.north - self.dy * (np.arange(self.shape[0]) + 0.5)

    @property
    def bounds(self) -> Bounds:
        """West, south, east and north edges."""
        rows, columns = self.shape
        return self.west, self.north - rows * self.dy, self.west + columns * self.dx, self.north

    @property
    def transform(self) -> Affine:
        """From (column, row) to map coordinates."""
        return Affine(self.dx, 0.0, self.west, 0.0, -self.dy, self.north)

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.shape[0] * self.shape[1]

    def window(self, rows: slice, columns: slice) -> "Grid":
        """The grid of some rows and columns, which may reach past the edges."""
        top, bottom = span(rows, self.shape[0])
        left, right = span(columns, self.shape[1])
        west, north = self.west + left * self.dx, self.north - top * self.dy
        return replace(self, west=west, north=north, shape=(bottom - top, right - left))

    def covering(self, bounds: Sequence[float], margin: int = 0) -> tuple[slice, slice]:
        """The rows and columns that `bounds` reach into, and `margin` more cells each way."""
        west, south, east, north = bounds
        first, last = self.index(np.array([[west, north], [east, south]])) + 0.5
        start = np.floor(first + _EDGE)
        start = np.where(np.abs(first - self.shape) <= _EDGE, start - 1, start)
        stop = np.maximum(np.ceil(last - _EDGE), start + 1)
        top, left = np.clip(start - margin, 0, self.shape).astype(int).tolist()
        bottom, right = np.clip(stop + margin, 0, self.shape).astype(int).tolist()
        return slice(top, bottom), slice(left, right)

    def index(self, xy: Array) -> Array:
        """Fractional (row, column) of each point, with cell centres at whole numbers."""
        x, y = np.asarray(xy, dtype=float).reshape(-1, 2).T
        return np.column_stack([(self.north - y) / self.dy, (x - self.west) / self.dx]) - 0.5

    def cell(self, xy: Array) -> Array:
        """The (row, column) of the cell that holds each point, out of range if none does.

        A point on an edge goes to the cell east or south of it, or inwards on the outer edge.
        """
        position = np.clip(np.nan_to_num(self.index(xy) + 0.5, nan=-1.0), -(2.0**40), 2.0**40)
        cell = np.floor(position + _EDGE).astype(np.int64)
        return cell - ((cell == self.shape) & (position <= np.add(self.shape, _EDGE)))

    def rescaled(self, dx: float, dy: float) -> "Grid":
        """A grid of other cells that starts at the same corner and covers this one."""
        return Grid.over(self.bounds, dx, dy, self.crs)

    def dataset(
        self,
        variables: Mapping[str, tuple[Any, Mapping[str, Any]]],
        attrs: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """A georeferenced Dataset of `{name: (2-D values, attributes)}`. No value is read."""
        x_attrs, y_attrs = self._axis_attrs()
        coords = {
            "y": xr.Variable("y", self.y, y_attrs, {"_FillValue": None}),
            "x": xr.Variable("x", self.x, x_attrs, {"_FillValue": None}),
            "spatial_ref": xr.Variable((), 0, self._grid_mapping()),
        }
        # An attribute, since `to_netcdf(encoding=...)` replaces a variable's whole encoding.
        placed = {"grid_mapping": "spatial_ref"}
        data = {
            name: xr.Variable(("y", "x"), values, {**details, **placed}, _encoding(values))
            for name, (values, details) in variables.items()
        }
        attrs = dict(attrs or {})
        return xr.Dataset(data, coords, attrs | _description(attrs))

    def _grid_mapping(self) -> dict[str, Any]:
        attrs = {"GeoTransform": " ".join(map(repr, self.transform.to_gdal()))}
        if self.crs is None:
            return attrs
        described = self.crs.to_cf()
        return described | {"spatial_ref": described["crs_wkt"]} | attrs

    def _axis_attrs(self) -> tuple[dict[str, str], dict[str, str]]:
        x, y = {"axis": "X"}, {"axis": "Y"}
        if self.crs is not None and self.crs.is_geographic and self.crs.is_derived:
            x |= {"standard_name": "grid_longitude", "units": "degrees"}
            y |= {"standard_name": "grid_latitude", "units": "degrees"}
            return x, y
        if self.crs is not None and self.crs.is_geographic:
            x |= {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}
            y |= {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}
            return x, y
        x |= {"standard_name": "projection_x_coordinate", "long_name": "x"}
        y |= {"standard_name": "projection_y_coordinate", "long_name": "y"}
        if self.crs is not None:
            axis = self.crs.axis_info[0]
            x["units"] = y["units"] = "m" if axis.unit_conversion_factor == 1 else axis.unit_name
        return x, y


def _encoding(values: Any) -> dict[str, Any]:
    floating = np.dtype(getattr(values, "dtype", float)).kind == "f"
    return {"_FillValue": np.nan} if floating else {}


def _description(attrs: Mapping[str, Any]) -> dict[str, str]:
    """CF's global attributes. The history has no date, so that a rerun gives the same file."""
    names = [str(attrs[key]) for key in ("response_name", "covariate_name") if attrs.get(key)]
    return {
        "Conventions": "CF-1.8",
        "title": f"Spatial gradients of {' and '.join(names)}" if names else "Spatial gradients",
        "history": f"Made by geograd {__version__}",
    }


def _require_cell_size(dx: float, dy: float) -> None:
    if not (0 < dx < math.inf and 0 < dy < math.inf):
        raise GeogradError(f"A cell size must be a positive number, not {dx:g} by {dy:g}.")


def grid_of(data: xr.DataArray | xr.Dataset, role: str = "grid given as `like`") -> Grid:
    """The north-up grid of a DataArray or Dataset, from its coordinates alone."""
    crs, x, y = axes_of(data, role)
    return Grid(crs, x.edge, y.edge, x.step, y.step, (y.size, x.size))
