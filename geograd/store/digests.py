"""A SHA-256 digest of every variable and attribute of a saved fit.

They are found by walking the file, so whatever is written to it is covered. They are of the values
and not of the file's bytes, so a copy that another NetCDF program compressed afresh still loads.
"""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from geograd.store.netcdf import StoredGroup, get_json, h5py, put_json, require_chunks

_DIGESTS = "digests"


def write_digests(file: StoredGroup) -> None:
    """Call it last."""
    put_json(file, _DIGESTS, dict(_digests(file.node)))


def has_digests(file: StoredGroup) -> bool:
    return _DIGESTS in file.node


def verify_digests(file: StoredGroup) -> None:
    """Raise ValueError unless all is as it was written. Attributes may have been added."""
    written, found = get_json(file, _DIGESTS), dict(_digests(file.node))
    variables = (name for name in found if "@" not in name)
    for name in (*written, *variables):
        if written.get(name) != found.get(name):
            raise ValueError(f"{name} is not as it was saved")


def _digests(node: h5py.Group | h5py.Dataset) -> Iterator[tuple[str, str]]:
    """The name and digest of a group or variable's attributes, and of all that it holds."""
    attributes = list(node.attrs)
    if "CLASS" in attributes or node.name == f"/{_DIGESTS}":  # The first marks a dimension.
        return
    for name in attributes:
        if name != "DIMENSION_LIST" and not name.startswith("_"):  # NetCDF's own.
            yield f"{node.name}@{name}", _of_attribute(node.attrs[name])
    if isinstance(node, h5py.Dataset):
        yield node.name, _of_variable(node)
    else:
        for name in node:
            yield from _digests(node[name])


def _of_attribute(value: Any) -> str:
    items = [""] if isinstance(value, h5py.Empty) else np.ravel(value).tolist()
    items = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    return hashlib.sha256(json.dumps(items, default=str).encode()).hexdigest()


def _of_variable(variable: h5py.Dataset) -> str:
    require_chunks(variable)
    kind, shape = variable.dtype.newbyteorder("<"), variable.shape
    digest = hashlib.sha256(f"{kind.str}{shape}".encode())
    rows = max((variable.chunks or shape)[0], 1)  # A large raster is never held whole.
    for start in range(0, shape[0], rows):
        digest.update(np.ascontiguousarray(variable[start : start + rows], kind).data)
    return digest.hexdigest()
