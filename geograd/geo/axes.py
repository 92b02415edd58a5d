"""Where the cells of an xarray object lie, worked out from its coordinates."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import rioxarray  # noqa: F401  (registers `.rio`)
import xarray as xr
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError

from geograd._errors import GeogradError, note, warn
from geograd._types import Array
from geograd.geo.crs import WGS84, as_crs, full_turn, gather

_DEGREE_NAMES = {"x": ("lon", "longitude", "long"), "y": ("lat", "latitude")}
_PLANE_NAMES = {"x": ("x", "easting", "east"), "y": ("y", "northing", "north")}
_DEGREE_UNITS = {"x": ("degrees_east", "degree_east"), "y": ("degrees_north", "degree_north")}
_LENGTHS = {"km": 1000.0, "kilometre": 1000.0, "kilometer": 1000.0, "kilometers": 1000.0}
_WARP = "gdalwarp -r bilinear input.tif north_up.tif"

# In cells. Coordinates printed to a few decimals stray by about this much.
_UNEVEN = 0.02


@dataclass(frozen=True)
class Axis:
    """One dimension, and the indexer that puts it west to east or north to south."""

    dim: Hashable
    order: slice | Array
    edge: float
    step: float
    size: int


def axes_of(data: xr.DataArray | xr.Dataset, role: str) -> tuple[CRS | None, Axis, Axis]:
    """The CRS and the x and y axes. The coordinates overrule a stored transform."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise GeogradError(
            f"The {role} must be an xarray DataArray, not {type(data).__name__}. "
            "Open a file with geograd.open_raster(path)."
        )
    x_dim, y_dim = spatial_dims(data, role)
    stored = _stored_transform(data)
    _require_upright(data, (x_dim, y_dim), stored, role)
    crs = _crs(data, x_dim, y_dim, role)
    x_lattice, y_lattice = ((stored.c, stored.a), (stored.f, stored.e)) if stored else (None, None)
    x = _axis(data[x_dim], crs, x_lattice, False, role)
    y = _axis(data[y_dim], crs, y_lattice, True, role)
    turn = full_turn(crs)
    if turn and max(y.edge - y.step, y.step * (y.size - 1) - y.edge) > turn / 4:
        raise GeogradError(
            f"The {role} has a CRS in degrees, but its y reaches beyond 90, so the CRS is wrong "
            "or x and y are swapped. Set the right one with open_raster(path, crs=...) or "
            ".rio.write_crs(...), or the option --raster-crs."
        )
    return crs, x, y


def spatial_dims(data: xr.DataArray | xr.Dataset, role: str) -> tuple[Hashable, Hashable]:
    """The names of the x and y dimensions."""
    x_dim, y_dim = find_dim(data, "x"), find_dim(data, "y")
    if x_dim is None or y_dim is None:
        raise GeogradError(
            f"The {role} has dimensions {', '.join(map(str, data.dims)) or '(none)'}, and it is "
            "not clear which are x and y. Name them with .rename({...: 'x', ...: 'y'})."
        )
    return x_dim, y_dim


def find_dim(data: xr.DataArray | xr.Dataset, axis: str) -> Hashable | None:
    """The dimension that its name or CF attributes mark as `axis`, "x" or "y"."""
    for dim in data.dims:
        if str(dim).lower() in _PLANE_NAMES[axis] + _DEGREE_NAMES[axis]:
            return dim
    for dim in data.dims:
        attrs = data[dim].attrs
        if (
            str(attrs.get("axis")).lower() == axis
            or attrs.get("standard_name") == f"projection_{axis}_coordinate"
            or _in_degrees(data[dim], axis)
        ):
            return dim
    return None


def _in_degrees(coordinate: xr.DataArray, axis: str) -> bool:
    names = {str(coordinate.name).lower(), coordinate.attrs.get("standard_name")}
    units = coordinate.attrs.get("units")
    return not names.isdisjoint(_DEGREE_NAMES[axis]) or units in _DEGREE_UNITS[axis]


def _grid_mapping(data: xr.DataArray | xr.Dataset) -> dict[Hashable, Any]:
    """The attributes of the CF grid mapping, whose name arithmetic in xarray forgets."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords
    named = data.encoding.get("grid_mapping", data.attrs.get("grid_mapping"))
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
    found = [name for name in variables if marks & set(variables[name].attrs)]
    found.sort(key=lambda name: (name != named, name != "spatial_ref"))
    return dict(variables[found[0]].attrs) if found else {}


def _stored_transform(data: xr.DataArray | xr.Dataset) -> Affine | None:
    numbers = str(_grid_mapping(data).get("GeoTransform", "")).split()
    return Affine.from_gdal(*map(float, numbers)) if len(numbers) == 6 else None


def _require_upright(
    data: xr.DataArray | xr.Dataset,
    dims: tuple[Hashable, Hashable],
    stored: Affine | None,
    role: str,
) -> None:
    placed = all(dim in data.coords for dim in dims)
    turned = stored is not None and abs(stored.b) + abs(stored.d) > 1e-9 * abs(stored.a)
    curved = not placed and any(coordinate.ndim == 2 for coordinate in data.coords.values())
    if turned or curved or "gcps" in getattr(data.coords.get("spatial_ref"), "attrs", {}):
        raise GeogradError(
            f"The {role} is on a rotated, sheared or curved grid. Resample it first: `{_WARP}`."
        )
    if not placed:
        raise GeogradError(
            f"The {role} has no x and y coordinates, so its cell size is unknown. Open it with "
            "geograd.open_raster(path), or add them with .assign_coords(x=..., y=...)."
        )


def stored_crs(data: xr.DataArray | xr.Dataset, role: str) -> CRS | None:
    """The CRS that the object declares."""
    mapping = _grid_mapping(data)
    text = mapping.get("spatial_ref") or mapping.get("crs_wkt") or data.attrs.get("crs")
    if text:
        return as_crs(text)
    if "grid_mapping_name" in mapping:
        try:
            return as_crs(CRS.from_cf(mapping))
        except (CRSError, KeyError) as error:
            raise GeogradError(
                f"The CRS of the {role} cannot be read ({error}). Set it with .rio.write_crs(...)."
            ) from None
    return None


def _crs(
    data: xr.DataArray | xr.Dataset, x_dim: Hashable, y_dim: Hashable, role: str
) -> CRS | None:
    if (crs := stored_crs(data, role)) is not None:
        return crs
    if _in_degrees(data[x_dim], "x") and _in_degrees(data[y_dim], "y"):
        note(f"The {role} has longitudes and latitudes but no CRS, so WGS 84 was assumed.")
        return as_crs(WGS84)
    if "grid_mapping" in data.attrs and not _grid_mapping(data):
        warn(
            f"The {role} was opened without its grid mapping, so it has no CRS. Use "
            "geograd.open_raster(path), or xarray.open_dataset(path, decode_coords='all')."
        )
    return None


def _axis(
    coordinate: xr.DataArray,
    crs: CRS | None,
    lattice: tuple[float, float] | None,
    descending: bool,
    role: str,
) -> Axis:
    name, centres = coordinate.name, coordinate.values
    if centres.dtype.kind not in "fiu" or not np.isfinite(centres).all():
        raise GeogradError(f"The {name} coordinates of the {role} must all be numbers.")
    if centres.size == 0 or (centres.size == 1 and lattice is None):
        raise GeogradError(
            f"The {role} has too few cells: {centres.size} along {name}. Use a larger area. "
            "If it was cut with .sel(), give each slice in the order of its coordinates."
        )
    rounding = _rounding(centres)
    centres = centres.astype(float)
    if crs is not None and crs.is_projected and coordinate.attrs.get("units") in _LENGTHS:
        factor = _LENGTHS[coordinate.attrs["units"]] / crs.axis_info[0].unit_conversion_factor
        centres, rounding = centres * factor, rounding * factor
    turn = full_turn(crs)
    if turn and not descending and not _even(np.sort(centres), rounding):
        centres = gather(centres, turn)
    order = np.argsort(centres, kind="stable")
    if not _even(centres[order], rounding):
        gaps = np.diff(centres[order])
        raise GeogradError(
            f"The {role} has uneven spacing along {name}, from {gaps.min():g} to {gaps.max():g}. "
            "Put it on a regular grid first, with .interp(...) or gdalwarp."
        )
    first, step = _snapped(centres[order], lattice, rounding) or _line(centres[order])
    edge = first + step * (centres.size - 0.5) if descending else first - step / 2
    return Axis(name, _indexer(order[::-1] if descending else order), edge, step, centres.size)


def _rounding(centres: Array) -> float:
    """How far storage may have moved a coordinate, which for float32 can be half a metre."""
    single = centres.astype(np.float32)
    largest = np.abs(single if np.array_equal(single, centres) else centres.astype(float)).max()
    return float(np.spacing(largest))


def _line(centres: Array) -> tuple[float, float]:
    """The first centre and the step of the evenly spaced run nearest to `centres`."""
    steps = np.arange(centres.size) - (centres.size - 1) / 2
    offsets = centres - centres[0]
    step = float(steps @ offsets / (steps @ steps))
    return float(centres[0] + (offsets.mean() + step * steps[0])), step


def _even(centres: Array, rounding: float) -> bool:
    if centres.size == 1:
        return True
    first, step = _line(centres)
    stray = np.abs(centres - first - step * np.arange(centres.size)).max()
    return bool(np.diff(centres).min() > 0 and stray <= max(_UNEVEN * step, rounding))


def _snapped(
    centres: Array, lattice: tuple[float, float] | None, rounding: float
) -> tuple[float, float] | None:
    """The first centre and the step from the stored transform, if the coordinates lie on it."""
    if lattice is None or lattice[1] == 0:
        return None
    origin, cell = lattice[0], abs(lattice[1])
    step = cell * (round(_line(centres)[1] / cell) if centres.size > 1 else 1)
    first = origin + cell * (round((centres[0] - origin) / cell - 0.5) + 0.5)
    stray = np.abs(centres - first - step * np.arange(centres.size)).max()
    if stray == 0 or (step > 0 and stray <= max(1e-7 * cell, rounding) and not _exact(centres)):
        return first, step
    return (float(centres[0]), cell) if centres.size == 1 else None


def _exact(centres: Array) -> bool:
    """Whether the steps are all alike, as they are only if nothing was rounded."""
    return centres.size > 2 and np.ptp(np.diff(centres)) == 0


def _indexer(order: Array) -> slice | Array:
    if np.all(np.diff(order) == 1):
        return slice(None)
    return slice(None, None, -1) if np.all(np.diff(order) == -1) else order
