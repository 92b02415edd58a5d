"""The bands of a NetCDF file, through xarray: GDAL takes uneven coordinates for even ones."""

import io
import mmap
import threading
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from geograd.common.errors import GeogradError, note
from geograd.geo.axes import find_dim
from geograd.read.raster_sources import Source

_CLASSIC = (b"CDF\x01", b"CDF\x02")
SIGNATURES = (*_CLASSIC, b"CDF\x05", b"\x89HDF")
_UNDECODED: dict[str, Any] = {
    "decode_coords": "all",
    "decode_times": False,
    "decode_timedelta": False,
    "mask_and_scale": False,
    "cache": False,
}
# The netCDF library reads a header in blocks, and in memory it refuses one that passes the end.
_PADDING = 8192
# xarray locks its reads of cells, but not those of a file's metadata.
_OPENING = threading.Lock()


class Band(NamedTuple):
    """A band's name, the array that holds it, and its index along the other dimensions."""

    name: str
    data: xr.DataArray
    position: dict[Hashable, int]


def netcdf_bands(source: Source) -> list[Band]:
    """Every slice over x and y of every variable, still as it is stored."""
    with _OPENING:
        dataset = _with_grid_mapping(_opened(source), source.name)
    _require_whole(source)
    bands = []
    for name, data in dataset.data_vars.items():
        plane = {find_dim(data, "x"), find_dim(data, "y")}
        if None not in plane and (source.part or str(name)).strip("/") == name:
            others = [dim for dim in data.dims if dim not in plane]
            for index in np.ndindex(*(data.sizes[dim] for dim in others)):
                bands.append(Band(str(name), data, dict(zip(others, index, strict=True))))
    if not bands:
        raise GeogradError(
            f"{source.name} has no variable {f'{source.part!r} ' * bool(source.part)}over x and y, "
            "or longitude and latitude. Open it with xarray and rename its dimensions, or "
            "resample it with gdalwarp."
        )
    return bands


def _opened(source: Source) -> xr.Dataset:
    if not source.packed:
        try:
            return xr.open_dataset(source.file, engine="netcdf4", **_UNDECODED)
        except (OSError, UnicodeError):
            # On Windows the netCDF library cannot open a path with letters beyond ASCII.
            if str(source.file).isascii():
                raise
    store = NetCDF4DataStore(CachingFileManager(_from_memory, source, mode="r"))
    return xr.open_dataset(store, **_UNDECODED)


def _from_memory(source: Source, mode: Literal["r"]) -> Any:
    """Python opens the file, and a large one is mapped, so that still only a part is read."""
    import netCDF4

    content: bytes | mmap.mmap
    if source.packed or source.file.stat().st_size < 1000 * _PADDING:
        content = source.read() + bytes(_PADDING)
    else:
        with source.file.open("rb") as stream:
            content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    return netCDF4.Dataset("in-memory.nc", mode, memory=content)


def _with_grid_mapping(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Attach the only CRS if no variable refers to it, as after `to_netcdf(encoding=...)`."""
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    mappings = [key for key, value in dataset.variables.items() if marks & set(value.attrs)]
    if len(mappings) != 1 or mappings[0] in dataset.coords or dataset[mappings[0]].ndim:
        return dataset
    # Beside longitudes and latitudes, it may describe a grid that the data no longer have.
    if find_dim(dataset, "x") != "x":
        return dataset
    note(f"The CRS of {name} was taken from its variable {mappings[0]!r}.")
    return dataset.set_coords(mappings)


def _require_whole(source: Source) -> None:
    """The netCDF library reads zeros past the end of a classic file that was cut short."""
    from scipy.io import netcdf_file

    if source.read(4) not in _CLASSIC:
        return
    # Raised outside the handler: SciPy's traceback would keep the file mapped.
    with suppress(ValueError, TypeError, IndexError):
        content = io.BytesIO(source.read()) if source.packed else source.file
        netcdf_file(content, mmap=not source.packed).close()
        return
    raise GeogradError(f"{source.name} cannot be read: it is cut short. Get a fresh copy.")
