"""What a DataArray's dimensions, attributes and source file say about its values."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import rasterio
import rioxarray
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.geo import open_files  # noqa: F401 (closes at exit what is opened here)
from geograd.geo.axes import axes_of
from geograd.geo.cells import Stored, load
from geograd.geo.circular import warn_if_circular
from geograd.geo.classic_netcdf import SIGNATURES, require_whole
from geograd.geo.grid import Grid
from geograd.geo.legends import Legend, read_legends
from geograd.geo.packing import (
    UNBOUNDED,
    as_meant,
    default_fill,
    meant_type,
    numbers_in,
    scale_and_offset,
    valid_limits,
)
from geograd.geo.suspects import TERRAIN_RGB, warn_of_holes, warn_of_picture
from geograd.geo.voids import SMALLEST_MARKER, Decoder

# A raster of up to this many cells is checked whole; a one-degree SRTM tile is one.
SMALL = 2**21
# The side of each of the nine windows by which a larger one is checked: thousands of cells.
_PATCH = 64
# A central difference needs a cell on each side.
_FEWEST = 3
COVARIATE = "raster"
"""The role of the covariate's raster. Any other raster is named in its role."""

EFFORT = "exposure"
"""The role of a raster of survey effort, which may be the same everywhere, or 0 in places."""


@dataclass(frozen=True)
class FileTraits:
    """What rioxarray leaves behind in the file."""

    path: Path | None = None
    band: int = 1
    mask_band: bool = False
    legend: Legend = field(default_factory=Legend)
    colour: bool = False
    netcdf: bool = False
    default_fill: bool = False
    """Whether it is a NetCDF variable with no `_FillValue`."""


def north_up(data: xr.DataArray, role: str, fewest: int = _FEWEST) -> tuple[xr.DataArray, Grid]:
    """One band with rows from the north and columns from the west, unread, and its grid."""
    if isinstance(data, xr.Dataset):
        raise GeogradError(
            f"The {role} is a Dataset. Pick one variable, as in dataset[name], from: "
            f"{', '.join(map(str, data.data_vars))}."
        )
    crs, x, y = axes_of(data, role)
    others = {dim: size for dim, size in data.sizes.items() if dim not in (x.dim, y.dim)}
    for dim, size in others.items():
        if size != 1:
            coloured = size in (3, 4) and _stored_type(data) == np.uint8
            hint = f" It looks like a picture. If that is Terrain-RGB, use {TERRAIN_RGB}."
            raise GeogradError(
                f"The {role} has {size} bands along {dim!r}, and one is needed. Pick it with "
                f"open_raster(path, band=1) or .isel({dim}=0), or the option --band."
                + hint
                * coloured
            )
    if min(x.size, y.size) < fewest:
        raise GeogradError(
            f"The {role} has too few cells ({y.size} by {x.size}) to give a gradient. Use one "
            f"of at least {_FEWEST} by {_FEWEST}."
        )
    if data.dtype.kind in "cmMV":
        raise GeogradError(f"The {role} holds {data.dtype} values. Convert them to real numbers.")
    data = data.isel({x.dim: x.order, y.dim: y.order} | dict.fromkeys(others, 0))
    return data.transpose(y.dim, x.dim), Grid(crs, x.edge, y.edge, x.step, y.step, (y.size, x.size))


def file_traits(data: xr.DataArray) -> FileTraits:
    """Look in the source file, if it is known, for a mask band, a colour table and the like."""
    source = data.encoding.get("source")
    if not isinstance(source, str) or not Path(source).is_file():
        return FileTraits()
    path = Path(source).resolve()
    is_netcdf = _checked_netcdf(path)
    if "rasterio_dtype" not in data.encoding:
        unfilled = (data.encoding | data.attrs).get("_FillValue") is None
        return FileTraits(path, default_fill=is_netcdf and unfilled)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with rasterio.open(path) as file:
                flags = file.mask_flag_enums
                netcdf, unplaced = file.driver == "netCDF", file.transform.is_identity
                picture, legends = is_picture(file), read_legends(file)
                unfilled = netcdf and file.count > 0 and "_FillValue" not in file.tags(1)
    except RasterioError:
        return FileTraits(path)
    if netcdf and unplaced:
        _refuse_cell_indices(data, path)
    band = int(data["band"]) if "band" in data.coords else 1
    if not 1 <= band <= len(flags):
        return FileTraits(path)
    mask_band = MaskFlags.per_dataset in flags[band - 1]
    colour = picture and band <= 3
    return FileTraits(path, band, mask_band, legends[band - 1], colour, netcdf, unfilled)


def _checked_netcdf(path: Path) -> bool:
    """Whether it is a NetCDF file, which is refused if it is cut short."""
    with path.open("rb") as stream:
        signature = stream.read(4)
        require_whole(stream, path.name)
    return signature in SIGNATURES


def is_picture(file: rasterio.DatasetReader) -> bool:
    """Whether a file's bands are the red, green and blue of an image, and perhaps its alpha."""
    plain = not any(file.descriptions) or file.colorinterp[0] == ColorInterp.red
    return file.count in (3, 4) and set(file.dtypes) == {"uint8"} and plain


def _refuse_cell_indices(data: xr.DataArray, path: Path) -> None:
    """GDAL numbers the cells of a NetCDF file whose axes it does not know, yet keeps the CRS."""
    centres = [data[dim].values for dim in data.dims]
    numbered = all(np.all(axis % 1 == 0.5) and np.abs(axis[1] - axis[0]) == 1 for axis in centres)
    # Real cells of one metre have such centres too, but far from the origin of their CRS.
    if numbered and max(axis.max() for axis in centres) < 50_000 and data.rio.crs is not None:
        raise GeogradError(
            f"rioxarray did not find the coordinates in {path.name} and numbered its cells "
            "instead, so every slope would be wrong. Open it with geograd.open_raster(path)."
        )


def stored_cells(data: xr.DataArray, traits: FileTraits, role: str, categorical: bool) -> Stored:
    """The values of the output of `north_up`, checked whole or by a sample."""
    layers: tuple[xr.Variable, ...] = (data.variable,)
    if traits.mask_band and "dtype" not in data.encoding:
        layers += (_mask(data, traits, role),)
    decoder = _decoder(data, traits, role)
    whole = data.size <= SMALL
    windows = [(slice(None), slice(None))] if whole else _patches(*data.shape)
    stored = [[load(layer[window], role) for layer in layers] for window in windows]
    decoder = _with_valid_range(decoder, data, traits, stored)
    patches = [decoder.voided(*parts) for parts in stored]
    sample = np.concatenate(patches)
    decoder.refuse_markers(sample, whole)
    known = sample[np.isfinite(sample)]
    _refuse_double_unpacking(data, decoder, known)
    label = f"{data.name} {data.attrs.get('long_name')} {traits.path and traits.path.stem}"
    if not categorical and role != EFFORT:
        warn_of_holes(patches, role, decoder.applied)
        warn_if_circular(f"The {role}", f"{role} {label}", [*map(decoder.unpacked, patches)])
    if role == COVARIATE and not categorical and not data.attrs.get("units"):
        plain = (decoder.scale, decoder.offset) == decoder.applied == (1, 0)
        warn_of_picture(
            decoder.unpacked(sample),
            label,
            colour=traits.colour or "geograd_colour" in data.attrs,
            byte=plain and _stored_type(data) == np.uint8,
            zero_void=0 in (*decoder.nodata, *numbers_in(data.encoding.get("_FillValue"))),
        )
    if whole and data.chunks is None:
        return Stored((xr.Variable(data.dims, decoder.unpacked(sample)),))
    seen = decoder.as_stored(np.array([known.min(), known.max()])) if known.size else ()
    return Stored(layers, replace(decoder, seen=tuple(seen)))


def _patches(rows: int, columns: int) -> list[tuple[slice, slice]]:
    def runs(size: int) -> list[slice]:
        starts = np.linspace(0, max(size - _PATCH, 0), 3).astype(int)
        return [slice(start, start + _PATCH) for start in np.unique(starts).tolist()]

    return [(down, across) for down in runs(rows) for across in runs(columns)]


def _mask(data: xr.DataArray, traits: FileTraits, role: str) -> xr.Variable:
    """The file again, masked, at the cells of an array that was opened without its mask."""
    masked = rioxarray.open_rasterio(str(traits.path), masked=True, cache=False)
    assert isinstance(masked, xr.DataArray)
    near = 0.01 * min(map(abs, masked.rio.resolution()))
    y, x = (data[dim].values for dim in data.dims)
    try:
        return masked[traits.band - 1].sel(y=y, x=x, method="nearest", tolerance=near).variable
    except KeyError:
        raise GeogradError(
            f"The file of the {role} has a mask band that was not read, and its cells have since "
            "been moved. Open it with geograd.open_raster(path), or with masked=True."
        ) from None


def _stored_type(data: xr.DataArray) -> np.dtype:
    """The type in the file, as far as the array remembers it."""
    return np.dtype(data.encoding.get("rasterio_dtype", data.encoding.get("dtype", data.dtype)))


def _decoder(data: xr.DataArray, traits: FileTraits, role: str) -> Decoder:
    """Attributes hold what is still to be done; the encoding holds what has been done."""
    attrs, encoding = data.attrs, data.encoding
    names = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
    nodata = [value for name in names for value in numbers_in(attrs.get(name))]
    scale, offset = scale_and_offset(attrs, traits.band)
    applied = scale_and_offset(encoding, traits.band)
    if applied == (1, 0):
        # A mask band hides the nodata value from GDAL, and a rounded one fails to match.
        fills = numbers_in(encoding.get("_FillValue"))
        nodata += [value for value in fills if abs(value) >= SMALLEST_MARKER]
    if "_Unsigned" in encoding:
        # xarray compares the signed `missing_value` with unsigned cells, and so masks none.
        stored, fills = _stored_type(data), numbers_in(encoding.get("missing_value"))
        nodata += as_meant(fills, stored, meant_type(stored, encoding)).tolist()
    if traits.default_fill:
        nodata += default_fill(_stored_type(data), encoding | attrs | {"_FillValue": None})
    whole = _stored_type(data).kind in "iu"
    meant = meant_type(data.dtype, attrs)
    if meant == data.dtype:
        return Decoder(role, tuple(nodata), scale, offset, applied, integers=whole)
    nodata = as_meant(nodata, data.dtype, meant).tolist()
    return Decoder(role, tuple(nodata), scale, offset, applied, meant=meant)


def _with_valid_range(
    decoder: Decoder, data: xr.DataArray, traits: FileTraits, stored: list[list[Array]]
) -> Decoder:
    """The decoder, voiding what lies outside CF's valid range unless that has gone stale."""
    pending = decoder.scale, decoder.offset
    packing = decoder.applied if pending == (1, 0) else pending
    # GDAL copies the attribute into other formats, where it binds nothing. It also makes every
    # attribute a float, which hides whether limits are packed; those it has applied itself.
    if "rasterio_dtype" in data.encoding and not (traits.netcdf and packing == (1, 0)):
        return decoder
    limits = valid_limits(data.encoding | data.attrs, _stored_type(data), packing)
    if limits == UNBOUNDED:
        return decoder
    bounded = replace(decoder, limits=limits)
    before, after = (
        sum(np.isfinite(each.voided(*parts)).sum() for parts in stored)
        for each in (decoder, bounded)
    )
    valid_range = f"the valid range in its attributes, {limits[0]:.6g} to {limits[1]:.6g}"
    if after < before / 2:
        warn(
            f"Most of the {decoder.role} lies outside {valid_range}, so that range was ignored. "
            "If the values were converted, delete valid_range, valid_min and valid_max."
        )
        return decoder
    if after < before:
        # Arithmetic keeps the attributes and drops the encoding, so the range may be stale.
        tell = note if "source" in data.encoding else warn
        tell(f"Cells of the {decoder.role} outside {valid_range}, were taken as voids.")
    return bounded


def _refuse_double_unpacking(data: xr.DataArray, decoder: Decoder, known: Array) -> None:
    """Arithmetic keeps attributes, so fractions beside a scale may be unpacked already."""
    as_opened = np.dtype(data.encoding.get("rasterio_dtype", data.encoding.get("dtype", int)))
    packed = (decoder.scale, decoder.offset) != (1, 0)
    if packed and as_opened.kind != "f" and np.any(known != np.round(known)):
        raise GeogradError(
            f"The {decoder.role} has scale_factor {decoder.scale:g} and add_offset "
            f"{decoder.offset:g} among its attributes, but its values are not packed whole "
            "numbers, so these may have been applied already. Open it with "
            "geograd.open_raster(path), or delete the two attributes."
        )
