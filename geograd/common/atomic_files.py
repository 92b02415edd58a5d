"""Files that appear whole or not at all."""

import errno
import os
import re
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from geograd.common.aliases import PathLike
from geograd.common.errors import GeogradError

if sys.platform != "win32":
    import fcntl

_TEMPORARY = re.compile(r"\.geograd-[0-9a-f]{8}(\.[^.]*)?")
# Without locks a temporary is judged by age. This is far longer than any pause in writing one.
_ABANDONED_SECONDS = 600


def check_file(path: PathLike, overwrite: bool) -> Path:
    """Refuse a path that cannot or may not be written, before any work is spent on it."""
    target = Path(path).expanduser()
    with explained(target):
        if target.is_dir():
            raise GeogradError(f"{target} is a folder. Give the name of a file.")
        if os.path.lexists(target) and not overwrite:
            raise GeogradError(f"{target} already exists. Pass overwrite=True to replace it.")
        if not target.parent.is_dir():
            raise GeogradError(f"The folder {target.parent} does not exist. Create it first.")
    return target


@contextmanager
def atomic_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds."""
    target = check_file(path, overwrite)
    _clear_abandoned(target.parent)
    with explained(target), _held_temporary(target) as temporary:
        yield temporary
        flush(temporary)
        check_file(target, overwrite)
        os.replace(temporary, target)


@contextmanager
def _held_temporary(target: Path) -> Iterator[Path]:
    """An empty file beside `target`, locked so that no other writer takes it for abandoned."""
    while True:
        temporary = target.with_name(f".geograd-{secrets.token_hex(4)}{target.suffix}")
        with temporary.open("xb") as file:
            try:
                locked = _try_lock(file)
                if locked is None:
                    file.close()  # Windows cannot rename an open file.
                # Another writer may have seized it in the instant before the lock.
                if locked is not False and temporary.exists():
                    yield temporary
                    return
            finally:
                with suppress(OSError):
                    temporary.unlink()


def _try_lock(file: BinaryIO) -> bool | None:
    """Whether a lock that ends with the process was had, or None where there are no such locks."""
    if sys.platform == "win32":
        return None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _clear_abandoned(folder: Path) -> None:
    """Remove the temporaries of writers that were killed."""
    for path in folder.glob(".geograd-*"):
        with suppress(OSError):
            if _TEMPORARY.fullmatch(path.name) and path.is_file() and not path.is_symlink():
                with path.open("rb+") as file:
                    locked = _try_lock(file)
                    if locked:
                        path.unlink()
                if locked is None and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()


def flush(path: Path) -> None:
    """Put a file on the disk, so that a power cut after renaming cannot leave it empty."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def explained(target: Path) -> Iterator[None]:
    """Turn a failure of the file system into an error with a remedy."""
    try:
        yield
    except OSError as error:
        remedy = "Check that the disk has room and that you may write there."
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "Free some space, or write to another disk."
        elif isinstance(error, PermissionError):
            remedy = "Close any program that has the files open, or write somewhere else."
        cause = (error.strerror or str(error)).rstrip(".")
        raise GeogradError(f"Could not write {target}: {cause}. {remedy}") from error
