"""Where the cells of an xarray object lie, worked out from its coordinates."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import rioxarray  # noqa: F401  (registers `.rio`)
import xarray as xr
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.geo.crs import WGS84, as_crs, full_turn, gather
from geograd.geo.packing import as_meant, meant_type, scale_and_offset
from geograd.geo.units import metres_in

_DEGREE_NAMES = {"x": ("lon", "longitude", "long"), "y": ("lat", "latitude")}
_PLANE_NAMES = {"x": ("x", "easting", "east"), "y": ("y", "northing", "north")}
_DEGREE_UNITS = {"x": ("degrees_east", "degree_east"), "y": ("degrees_north", "degree_north")}
_ROTATED = {"x": "grid_longitude", "y": "grid_latitude"}
_DEGREES = re.compile(r"(decimal|arc|angular)?[ _]?(deg|°).*|dd")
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
            or attrs.get("standard_name") in (f"projection_{axis}_coordinate", _ROTATED[axis])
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
    marked = [name for name in variables if marks & set(variables[name].attrs)]
    marked.sort(key=lambda name: (name != named, name != "spatial_ref"))
    return dict(variables[marked[0]].attrs) if marked else {}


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
            return as_crs(CRS.from_cf(mapping | _false_origin(data, mapping)))
        except (CRSError, KeyError) as error:
            raise GeogradError(
                f"The CRS of the {role} cannot be read ({error}). Set it with .rio.write_crs(...)."
            ) from None
    return None


def _false_origin(data: xr.DataArray | xr.Dataset, mapping: dict[Any, Any]) -> dict[str, float]:
    """The false easting and northing in metres, as pyproj takes them.

    Beside axes in kilometres, some files give them in kilometres and some in metres. The reading
    that puts the origin nearer to the cells is taken.
    """
    names, dims = ("false_easting", "false_northing"), (find_dim(data, "x"), find_dim(data, "y"))
    unit = None if None in dims else metres_in(data[dims[0]].attrs.get("units"))
    if unit in (None, 1) or not all(data[dim].size for dim in dims):
        return {}
    origin = np.array([float(mapping.get(name, 0)) for name in names])
    centre = unit * np.array([_unpacked(data[dim]).mean() for dim in dims])
    nearest = min(
        origin * unit, origin, key=lambda metres: np.abs(metres - centre)[origin != 0].sum()
    )
    return dict(zip(names, nearest.tolist(), strict=True))


def _crs(
    data: xr.DataArray | xr.Dataset, x_dim: Hashable, y_dim: Hashable, role: str
) -> CRS | None:
    if (crs := stored_crs(data, role)) is not None:
        return crs
    # rioxarray names every pair of axes x and y, and files their units as "lon#units" and so on.
    units = {str(value) for key, value in data.attrs.items() if str(key).endswith("#units")}
    filed = all(not units.isdisjoint(spellings) for spellings in _DEGREE_UNITS.values())
    if filed or (_in_degrees(data[x_dim], "x") and _in_degrees(data[y_dim], "y")):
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
    factor = _to_crs_units(coordinate, crs, lattice, role)
    centres, rounding = _unpacked(coordinate) * factor, _rounding(coordinate) * factor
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


def in_crs_units(data: xr.DataArray, crs: CRS | None, role: str) -> xr.DataArray:
    """An array over x and y, with coordinates that were packed or in another unit made plain."""
    stored = _stored_transform(data)
    lattices = ((stored.c, stored.a), (stored.f, stored.e)) if stored else (None, None)
    for dim, lattice in zip("xy", lattices, strict=True):
        coordinate = data[dim]
        factor = _to_crs_units(coordinate, crs, lattice, role)
        if factor != 1 or scale_and_offset(coordinate.attrs) != (1, 0):
            axis = _axis(coordinate, crs, lattice, False, role)
            # Evened out, since it could not be told afterwards how coarsely they were stored.
            centres = np.empty(axis.size)
            centres[axis.order] = axis.edge + axis.step * (np.arange(axis.size) + 0.5)
            kept = ("axis", "standard_name", "long_name", *["units"] * (factor == 1))
            attrs = {key: value for key, value in coordinate.attrs.items() if key in kept}
            data = data.assign_coords({dim: (dim, centres, attrs)})
    return data


def _unpacked(coordinate: xr.DataArray) -> Array:
    """Coordinates can be packed like any variable, and stay so if xarray was told not to decode."""
    stored = coordinate.dtype
    scale, offset = scale_and_offset(coordinate.attrs)
    return (
        as_meant(coordinate.values, stored, meant_type(stored, coordinate.attrs)) * scale + offset
    )


def _to_crs_units(
    coordinate: xr.DataArray, crs: CRS | None, lattice: tuple[float, float] | None, role: str
) -> float:
    """What a coordinate must be multiplied by to be in the unit of the CRS."""
    unit = str(coordinate.attrs.get("units", "")).strip()
    if crs is None or not crs.axis_info or unit.lower() in ("", "1", "none", "unknown"):
        return 1.0
    wanted = crs.axis_info[0]
    length, degrees = metres_in(unit), _DEGREES.fullmatch(unit.lower())
    if unit == wanted.unit_name:
        return 1.0
    # Setting a CRS leaves the old one's unit on the coordinates, so the wrong kind is passed over.
    if crs.is_geographic and (degrees or length):
        return 1.0
    if crs.is_geographic and unit.lower() in ("rad", "radian", "radians"):
        return 1 / wanted.unit_conversion_factor
    if degrees:
        return 1.0
    if length is None:
        raise GeogradError(
            f"The {coordinate.name} coordinates of the {role} are in {unit!r}, which is not a "
            f"known unit. Convert them to the unit of its CRS, the {wanted.unit_name}, and set "
            "their `units` attribute to match."
        )
    factor = length / wanted.unit_conversion_factor
    # "Feet" means the CRS's own foot. Metres beside a CRS in feet, or the reverse, are a stale
    # label if the stored transform, which is in the unit of the CRS, has the same step.
    step = np.abs(np.diff(_unpacked(coordinate)[:2]))
    stale = lattice is not None and 0.3 < factor < 3.3 and np.allclose(step, abs(lattice[1]))
    return 1.0 if stale or abs(factor - 1) < 1e-4 else factor


def _rounding(coordinate: xr.DataArray) -> float:
    """How far storage may have moved a coordinate, which for float32 can be half a metre."""
    centres = _unpacked(coordinate)
    single = centres.astype(np.float32)
    spacing = float(
        np.spacing(np.abs(single if np.array_equal(single, centres) else centres).max())
    )
    details = coordinate.encoding | coordinate.attrs
    if "scale_factor" in details and np.dtype(details.get("dtype", coordinate.dtype)).kind in "iu":
        # Half a step of the packing, and a little for the error of the line through them.
        return max(spacing, 0.6 * abs(scale_and_offset(details)[0]))
    return spacing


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
