"""Results that someone has edited since they were written, which a rerun must not lose."""

import os
import shutil
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path, PurePosixPath

from geograd.export.quick_zlib import crc32

# SQLite rewrites its header whenever QGIS so much as opens a GeoPackage.
_SQLITE_HEADER_BYTES = 100
# Copying a folder can leave any of its files this much younger than the manifest.
_COPY_SECONDS = 2
_OFTEN_EDITED = (".qgz", ".csv")


def fingerprint(path: Path) -> str:
    """A file's length and CRC-32: enough to notice an edit, and quick on gigabytes of rasters."""
    checksum = 0
    with path.open("rb") as file:
        file.seek(_SQLITE_HEADER_BYTES if path.suffix == ".gpkg" else 0)
        while block := file.read(2**20):
            checksum = crc32(block, checksum)
        return f"{file.tell()}:{checksum:08x}"


def was_edited(folder: Path, name: str, fingerprints: Mapping[str, str], written: float) -> bool:
    """Judged by content, or for a manifest with no fingerprints by the time it was `written`."""
    path = folder / name
    if _pending_changes(path):
        return True
    if name in fingerprints:
        return fingerprint(path) != fingerprints[name]
    return path.stat().st_mtime > written + (0 if path.suffix in _OFTEN_EDITED else _COPY_SECONDS)


def _pending_changes(path: Path) -> Path | None:
    """The log in which a GeoPackage's edits wait while QGIS has it open."""
    log = Path(f"{path}-wal")
    return log if log.is_file() and log.stat().st_size else None


def keep_copies(folder: Path, names: Iterable[str], stage: Path) -> dict[str, str]:
    """Copy files of `folder` into `stage` under names that are free in both, and return those."""
    kept = {}
    for name in names:
        path = PurePosixPath(name)
        marks = (".edited" if number == 1 else f".edited-{number}" for number in count(1))
        kept[name] = next(
            str(other)
            for other in (path.with_stem(path.stem + mark) for mark in marks)
            if not os.path.lexists(folder / other) and not os.path.lexists(stage / other)
        )
        copy = stage / kept[name]
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(folder / name, copy)
        if log := _pending_changes(folder / name):
            shutil.copyfile(log, f"{copy}-wal")
    return kept
