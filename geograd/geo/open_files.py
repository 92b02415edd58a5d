"""The raster files that lazy arrays hold open, which are closed before Python shuts down.

rasterio 1.5 logs as it closes a dataset. Left to the interpreter's teardown, when logging is gone,
that fails and prints "Error in sys.excepthook".
"""

import atexit
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import rasterio
from xarray.backends.file_manager import FILE_CACHE

_unpacked: list[tuple[Any, Path]] = []


def delete_while_open(dataset: Any, path: Path) -> None:
    """Delete the temporary file behind an open dataset: at once, or on Windows at exit."""
    try:
        os.unlink(path)
    except PermissionError:
        _unpacked.append((dataset, path))


@atexit.register
def _close() -> None:
    for key in list(FILE_CACHE):
        if isinstance(dataset := FILE_CACHE.get(key), rasterio.DatasetReader):
            # Out of the cache, it is opened again if a later exit handler reads from it.
            FILE_CACHE.pop(key, None)
            dataset.close()
    for dataset, path in _unpacked:
        with suppress(OSError, RuntimeError):  # It may be closed already.
            dataset.close()
        with suppress(OSError):
            os.unlink(path)
