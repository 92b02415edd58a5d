"""Arrays and JSON in a NetCDF-4 file, checksummed so that damage cannot pass for data.

NetCDF-4 is HDF5 with named dimensions, and the files are made and read here with h5py. The netCDF
library crashes when two threads enter it, and no lock of ours could keep xarray's threads out: it
handles attributes and dimensions outside its own lock. h5py guards every call, and its wheels carry
their own HDF5. It is given bytes and never a path, so any folder name works on Windows too.
"""

import io
import json
import math
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

# Some pairs of wheels (h5py 3.11 with netCDF4 1.7.2, 3.15 with 1.7.4) give their copies of HDF5's
# high-level library one name, so it serves only the first imported. netCDF4 needs it; we do not.
import netCDF4  # noqa: F401

# isort: split
import h5py
import numpy as np

from geograd.common.aliases import Array
from geograd.geo.grid import Grid

# The netCDF library knows a dimension that has no coordinates by this name, then its length.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable.{:10d}"
# The file layout of HDF5 1.8: the first with checksums on its metadata, and the most widely read.
_LAYOUT = ("v108", "v108")
# So many of its first values show whether an array is worth compressing.
_SAMPLE = 1024
_USE_OF_DIMENSION = np.dtype([("dataset", h5py.ref_dtype), ("dimension", "<i4")], align=True)


class StoredGroup:
    """The file, or a group in it. Methods are named as in the netCDF4 package."""

    def __init__(self, node: h5py.Group) -> None:
        self.node = node

    def __getitem__(self, name: str) -> "StoredGroup":
        return StoredGroup(self.node[name])

    @property
    def variables(self) -> list[str]:
        return self._members(h5py.Dataset)

    @property
    def groups(self) -> list[str]:
        return self._members(h5py.Group)

    def _members(self, kind: type) -> list[str]:
        return [name for name in self.node if self.node.get(name, getclass=True) is kind]

    def createGroup(self, name: str) -> "StoredGroup":
        # The netCDF library can add to a file only if it records the order of creation.
        return StoredGroup(self.node.create_group(name, track_order=True))

    def setncatts(self, attributes: Mapping[str, Any]) -> None:
        for name, value in attributes.items():
            is_text = isinstance(value, str)
            self.node.attrs[name] = np.bytes_(value.encode()) if is_text else np.atleast_1d(value)

    def ncattrs(self) -> list[str]:
        return list(self.node.attrs)

    def number(self, name: str) -> float:
        """The value of a numeric attribute."""
        return np.asarray(self.node.attrs[name]).item()


@contextmanager
def writing(path: Path) -> Iterator[StoredGroup]:
    """Build a file in memory, then store it, so that a full disk is a plain OSError."""
    content = io.BytesIO()
    with h5py.File(content, "w", libver=_LAYOUT, track_order=True) as file:
        yield StoredGroup(file)
    path.write_bytes(content.getbuffer())


@contextmanager
def reading(path: Path) -> Iterator[StoredGroup]:
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield StoredGroup(file)


def create(
    group: StoredGroup,
    name: str,
    shape: tuple[int, ...],
    dtype: Any,
    chunks: tuple[int, ...] | None = None,
    compress: bool = True,
) -> h5py.Dataset:
    """An empty variable, over dimensions of its own called NAME_0, NAME_1 and so on."""
    # In NetCDF only an unlimited dimension can be empty.
    limits = tuple(size or None for size in shape)
    variable = group.node.create_dataset(
        name,
        shape,
        dtype,
        maxshape=limits,
        chunks=chunks or tuple(max(size, 1) for size in shape),
        compression=1 if compress else None,  # That is the quickest level of gzip.
        shuffle=compress,
        fletcher32=True,
        track_order=True,
    )
    references = np.empty(len(shape), h5py.vlen_dtype(h5py.ref_dtype))
    for axis, size in enumerate(shape):
        dimension = _dimension(group, f"{name}_{axis}", size)
        dimension.attrs["REFERENCE_LIST"] = np.array([(variable.ref, axis)], _USE_OF_DIMENSION)
        references[axis] = np.array([dimension.ref], h5py.ref_dtype)
    variable.attrs.create("DIMENSION_LIST", references, dtype=references.dtype)
    return variable


def _dimension(group: StoredGroup, name: str, size: int) -> h5py.Dataset:
    """An HDF5 dimension scale, marked as `make_scale` would. The note on imports says why."""
    growth = {} if size else {"maxshape": (None,)}
    dimension = group.node.create_dataset(name, (size,), ">f4", **growth)
    for key, text in {"CLASS": "DIMENSION_SCALE", "NAME": _BARE_DIMENSION.format(size)}.items():
        terminated = h5py.h5t.C_S1.copy()
        terminated.set_size(len(text) + 1)
        dimension.attrs.create(key, np.bytes_(text), dtype=h5py.Datatype(terminated))
    return dimension


def put(group: StoredGroup, name: str, values: Array) -> None:
    values = np.atleast_1d(values)
    # Computed numbers would shrink by a tenth, for most of the time that saving takes.
    sample = values.flat[:_SAMPLE].tobytes()
    compress = len(zlib.compress(sample, 1)) < 0.8 * len(sample)
    variable = create(group, name, values.shape, values.dtype, compress=compress)
    if values.size:
        variable[...] = values


def get(group: StoredGroup, name: str) -> Array:
    variable = group.node[name]
    require_chunks(variable)
    return np.ascontiguousarray(variable[...])


def require_chunks(variable: h5py.Dataset) -> None:
    """Refuse a variable whose index of chunks is damaged.

    HDF5 has no checksum on that index. It reads a chunk that the index has lost as zeros, and
    skips the filters, the chunk's own checksum among them, that the index says were not applied.
    """
    if (shape := variable.chunks) is None:
        return
    settings = variable.id.get_create_plist()
    filters = [settings.get_filter(number)[0] for number in range(settings.get_nfilters())]
    # A writer may skip only the compression, for a chunk that it would enlarge.
    uncompressed = sum(1 << n for n, code in enumerate(filters) if code == h5py.h5z.FILTER_DEFLATE)
    full = math.prod(shape) * variable.dtype.itemsize + 4 * variable.fletcher32
    starts = (range(0, size, step) for size, step in zip(variable.shape, shape, strict=True))
    for start in product(*starts):
        skipped, content = variable.id.read_direct_chunk(start)  # It fails for a lost chunk.
        # Every chunk holds more than its checksum, and HDF5 crashes on one that does not.
        if len(content) <= 4 * variable.fletcher32 or (
            skipped and (skipped, len(content)) != (uncompressed, full)
        ):
            raise ValueError(f"the index of {variable.name} is wrong")


def put_json(group: StoredGroup, name: str, record: Any) -> None:
    put(group, name, np.frombuffer(json.dumps(record).encode(), np.uint8))


def get_json(group: StoredGroup, name: str) -> Any:
    return json.loads(get(group, name).tobytes())


def grid_record(grid: Grid) -> dict[str, Any]:
    return vars(grid) | {"crs": None if grid.crs is None else grid.crs.to_wkt()}


def grid_from(record: dict[str, Any]) -> Grid:
    return Grid(**record)
