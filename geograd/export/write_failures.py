"""One message for a full disk, in place of what GDAL, libtiff and SQLite say about it."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import rasterio._io

_BLOCK_BYTES = 2**20


@contextmanager
def cause_found(path: Path, size: int) -> Iterator[None]:
    """If a library fails to write up to `size` bytes to `path`, raise the system's own error.

    The libraries drop its number, and may delete what they wrote. So as much is appended to the
    spoilt file here, where a full disk, a quota or a limit on file size will say which it is.
    """
    try:
        yield
    except OSError as error:
        if error.errno is None:
            block = os.urandom(_BLOCK_BYTES)  # A file system may compress zeros to nothing.
            with path.open("ab") as file:
                # The last few stand for the padding of tiles and pages.
                for _ in range(size // _BLOCK_BYTES + 4):
                    file.write(block)
                os.fsync(file.fileno())
        raise


@contextmanager
def quiet_libtiff() -> Iterator[None]:
    """Keep libtiff from printing each failed write. GDAL, which reports the failure, does not."""
    if (set_handler := _handler_setter()) is None:
        yield
        return
    previous = set_handler(None)
    try:
        yield
    finally:
        if previous is not None:  # Otherwise another thread is inside, and will restore it.
            set_handler(previous)


@cache
def _handler_setter() -> Any:
    """`TIFFSetErrorHandler` of the libtiff that rasterio uses, if its build exposes it."""
    library = Path(rasterio._io.__file__)
    if sys.platform == "win32":  # Elsewhere a library's symbols include those that it links to.
        library = next(library.parents[1].glob("rasterio.libs/tiff*.dll"), Path("tiff.dll"))
    with suppress(OSError, AttributeError):
        setter = ctypes.CDLL(str(library)).TIFFSetErrorHandler
        setter.argtypes, setter.restype = [ctypes.c_void_p], ctypes.c_void_p
        return setter
    return None
