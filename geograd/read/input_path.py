"""The path of an input file."""

import difflib
import os
import re
from pathlib import Path

from geograd.common.aliases import PathLike
from geograd.common.errors import GeogradError

_IN_ARCHIVE = re.compile(
    r"/vsi(?:zip|tar)/\{?(.+?\.(?:zip|kmz|tar|tgz|tar\.gz))\}?(?:[/\\](.*))?", re.IGNORECASE
)


def existing(path: PathLike) -> Path:
    """An absolute path to something that is there and can be read."""
    if not isinstance(path, str | os.PathLike):
        raise GeogradError(f"Give the path of a file, not a {type(path).__name__}.")
    if "://" in os.fspath(path):
        raise GeogradError(f"{path} is not a local file. Download it first.")
    file = Path(path).expanduser().absolute()
    try:
        if not file.is_dir():
            with file.open("rb") as stream:
                if not stream.read(1):
                    raise GeogradError(f"{path} is empty. Save or copy it again.")
    except FileNotFoundError:
        names = os.listdir(file.parent) if os.access(file.parent, os.R_OK) else []
        close = difflib.get_close_matches(file.name, names, n=1, cutoff=0.8)
        hint = f"Did you mean {close[0]}?" if close else "Check the name and the folder."
        raise GeogradError(f"The file {path} does not exist. {hint}") from None
    except OSError as error:
        raise GeogradError(f"{path} cannot be read: {error.strerror}.") from None
    return file


def split_archive_path(path: str) -> tuple[str, str | None] | None:
    """The archive and the member in a name such as ``/vsizip/maps.zip/dem.tif``, if it is one."""
    if path.startswith("/vsigzip/"):
        return path.removeprefix("/vsigzip/"), None
    parts = _IN_ARCHIVE.fullmatch(path)
    return None if parts is None else (parts[1], parts[2] or None)
