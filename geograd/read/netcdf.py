"""The bands of a NetCDF file, through xarray: GDAL takes uneven coordinates for even ones."""

import io
import mmap
import os
import tempfile
import threading
import uuid
from collections.abc import Hashable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from geograd.common.errors import GeogradError, note
from geograd.geo.axes import find_dim
from geograd.geo.classic_netcdf import require_whole
from geograd.geo.open_files import delete_while_open
from geograd.read.raster_sources import Source

_UNDECODED: dict[str, Any] = {
    "decode_coords": "all",
    "decode_times": False,
    "decode_timedelta": False,
    "mask_and_scale": False,
    "cache": False,
}
# The netCDF library reads a header in blocks, and in memory it refuses one that passes the end.
_PADDING = 8192
# The most bytes of a file that are held at once.
_IN_MEMORY = 2**23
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
        with source.file.open("rb") as stream:
            require_whole(stream, source.name)
        try:
            return xr.open_dataset(source.file, engine="netcdf4", **_UNDECODED)
        except (OSError, UnicodeError):
            # On Windows the netCDF library cannot open a path with letters beyond ASCII.
            if str(source.file).isascii():
                raise
    opener = _unpacked if source.packed else _through_python
    manager = CachingFileManager(opener, source if source.packed else source.file, mode="r")
    return xr.open_dataset(NetCDF4DataStore(manager), **_UNDECODED)


def _unpacked(source: Source, mode: Literal["r"]) -> Any:
    """The netCDF library reads no archive, so a large file is unpacked to a temporary one."""
    import netCDF4

    if len(content := source.read(_IN_MEMORY)) < _IN_MEMORY:
        require_whole(io.BytesIO(content), source.name)
        return _from_memory(content + bytes(_PADDING))
    path = _temporary_copy(source)
    try:
        dataset = netCDF4.Dataset(path, mode) if str(path).isascii() else _through_python(path)
    except BaseException:
        path.unlink()
        raise
    delete_while_open(dataset, path)
    return dataset


def _temporary_copy(source: Source) -> Path:
    folder = tempfile.gettempdir()
    try:
        with ExitStack() as on_failure:
            handle, name = tempfile.mkstemp(".nc", "geograd-", folder)
            on_failure.callback(os.unlink, name)
            with open(handle, "w+b") as copy:
                copy.writelines(source.pieces(_IN_MEMORY))
                require_whole(copy, source.name)
            on_failure.pop_all()
    except OSError as error:
        raise GeogradError(
            f"{source.name} must be unpacked to be read, and that failed in {folder}: "
            f"{error.strerror}. Unpack it yourself on a disk with room, or name a folder on such "
            "a disk in the environment variable TMPDIR."
        ) from None
    return Path(name)


def _through_python(path: Path, mode: Literal["r"] = "r") -> Any:
    """Python opens the file, and a large one is mapped, so that still only a part is read."""
    if path.stat().st_size < _IN_MEMORY:
        return _from_memory(path.read_bytes() + bytes(_PADDING))
    with path.open("rb") as stream:
        return _from_memory(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))


def _from_memory(content: bytes | mmap.mmap) -> Any:
    import netCDF4

    # On Windows the library takes a name that is already open for the same file.
    return netCDF4.Dataset(f"{uuid.uuid4().hex}.nc", "r", memory=content)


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
