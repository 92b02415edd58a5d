"""What a DataArray's dimensions, attributes and source file say about its values."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
import rioxarray
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from geograd._errors import GeogradError, warn
from geograd._types import Array
from geograd.geo.axes import axes_of
from geograd.geo.cells import Stored, load
from geograd.geo.grid import Grid
from geograd.geo.voids import Decoder

# A raster of up to this many cells is checked whole; a one-degree SRTM tile is one.
SMALL = 2**21
_PATCH = 64
_FEWEST = 3


@dataclass(frozen=True)
class FileTraits:
    """What rioxarray leaves behind in the file."""

    path: Path | None = None
    band: int = 1
    mask_band: bool = False
    palette: bool = False


def north_up(data: xr.DataArray, role: str) -> tuple[xr.DataArray, Grid]:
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
            raise GeogradError(
                f"The {role} has {size} bands along {dim!r}, and one is needed. Pick it with "
                f"open_raster(path, band=1) or .isel({dim}=0), or the option --band."
            )
    if min(x.size, y.size) < _FEWEST:
        raise GeogradError(
            f"The {role} has too few cells ({y.size} by {x.size}) to give a gradient. Use one "
            f"of at least {_FEWEST} by {_FEWEST}."
        )
    if data.dtype.kind in "cmMV":
        raise GeogradError(f"The {role} holds {data.dtype} values. Convert them to real numbers.")
    data = data.isel({x.dim: x.order, y.dim: y.order} | dict.fromkeys(others, 0))
    return data.transpose(y.dim, x.dim), Grid(crs, x.edge, y.edge, x.step, y.step, (y.size, x.size))


def file_traits(data: xr.DataArray) -> FileTraits:
    """Look in the source file, if it is known, for a mask band and a colour table."""
    source = data.encoding.get("source")
    if not isinstance(source, str) or not Path(source).is_file():
        return FileTraits()
    path = Path(source).resolve()
    if "rasterio_dtype" not in data.encoding:
        return FileTraits(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with rasterio.open(path) as file:
                flags, colours = file.mask_flag_enums, file.colorinterp
    except RasterioError:
        return FileTraits(path)
    band = int(data["band"]) if "band" in data.coords else 1
    if not 1 <= band <= len(flags):
        return FileTraits(path)
    mask_band = MaskFlags.per_dataset in flags[band - 1]
    return FileTraits(path, band, mask_band, colours[band - 1] == ColorInterp.palette)


def stored_cells(data: xr.DataArray, traits: FileTraits, role: str, categorical: bool) -> Stored:
    """The values of the output of `north_up`, checked whole or by a sample."""
    layers: tuple[xr.Variable, ...] = (data.variable,)
    if traits.mask_band and "dtype" not in data.encoding:
        layers += (_mask(data, traits, role),)
    decoder = _decoder(data, traits, role)
    whole = data.size <= SMALL
    windows = [(slice(None), slice(None))] if whole else _patches(*data.shape)
    sample = np.concatenate(
        [decoder.voided(*(load(layer[window], role) for layer in layers)) for window in windows]
    )
    decoder.refuse_markers(sample, whole)
    known = sample[np.isfinite(sample)]
    _refuse_double_unpacking(data, decoder, known)
    if not categorical:
        _warn_of_pits(known, role)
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


def _decoder(data: xr.DataArray, traits: FileTraits, role: str) -> Decoder:
    """Attributes hold what is still to be done; the encoding holds what has been done."""
    attrs, encoding = data.attrs, data.encoding
    names = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
    nodata = [value for name in names for value in _numbers(attrs.get(name))]
    scale, offset = _packing(attrs, traits.band)
    applied = _packing(encoding, traits.band)
    if applied == (1, 0):
        # A mask band hides the nodata value from GDAL, and a rounded one fails to match.
        nodata += [value for value in _numbers(encoding.get("_FillValue")) if abs(value) >= 999]
    return Decoder(role, tuple(nodata), scale, offset, applied)


def _numbers(value: object) -> list[float]:
    try:
        numbers = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        return []
    return numbers[~np.isnan(numbers)].tolist()


def _packing(details: dict, band: int) -> tuple[float, float]:
    def pick(single: str, per_band: str, default: float) -> float:
        numbers = _numbers(details.get(single)) or _numbers(details.get(per_band))[band - 1 :]
        return numbers[0] if numbers else default

    return pick("scale_factor", "scales", 1.0), pick("add_offset", "offsets", 0.0)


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


def _warn_of_pits(known: Array, role: str) -> None:
    """Warn of a lowest value far below the rest, such as a fill of 0 or -9999 put into metres.

    It could also be the sea beneath a cliff, so this is no refusal.
    """
    lowest = known.min(initial=np.inf)
    rest = known[known > lowest]
    if rest.size == 0 or known.size - rest.size < 2:
        return
    apart = rest.min() - lowest > (0.5 if lowest == 0 else 2) * np.ptp(rest)
    if apart and np.unique(rest).size > 20:
        code = repr(float(lowest)).removesuffix(".0")
        warn(
            f"The {role} has cells of exactly {code}, though its other values start at "
            f"{rest.min():g}. If they stand for missing data, declare them with "
            f"open_raster(path, nodata={code}), .rio.write_nodata({code}) or --nodata={code}."
        )
