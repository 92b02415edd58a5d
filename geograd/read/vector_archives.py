"""The file of points or shapes inside an archive."""

import errno
import re
import shutil
import sys
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory
from typing import IO

from geograd.common.errors import GeogradError
from geograd.read.darwin_core import occurrence_table
from geograd.read.parquet import PARQUET_SUFFIXES
from geograd.read.table_bytes import COMPRESSED_SUFFIXES, DAMAGE, TableSize, decompressed, table_top
from geograd.read.table_files import SHEET_SUFFIXES, TEXT_SUFFIXES, text_readings
from geograd.read.table_points import Layout, has_coordinates
from geograd.read.vector_files import has_shapes, is_gis_file, only

_ZIPS = (".zip", ".kmz", ".dwca")
_TARS = (".tar", ".tgz", ".txz", ".tbz2")


def is_archive(file: Path) -> bool:
    """Whether it must be unpacked first. A compressed text table is read as it is."""
    if file.is_dir():
        return (file / "meta.xml").is_file() or (file / "occurrence.txt").is_file()
    if file.suffix.lower() in COMPRESSED_SUFFIXES:
        inner = Path(file.stem)
        binary = (".json", ".tar", *SHEET_SUFFIXES, *PARQUET_SUFFIXES)
        return is_gis_file(inner) or inner.suffix.lower() in binary
    if file.suffix.lower() in (".7z", ".rar"):
        raise GeogradError(f"{file.name} is a kind of archive that is not read. Unpack it first.")
    return file.suffix.lower() in _ZIPS + _TARS


@contextmanager
def unpacked(
    file: Path, layer: str | None, dimensions: tuple[int, ...], layout: Layout
) -> Iterator[tuple[Path, str | None]]:
    """The data file inside an archive, unpacked for a while, and the layer to read from it."""
    with TemporaryDirectory(prefix="geograd-") as scratch:
        folder = file if file.is_dir() else _extracted(file, Path(scratch, "files"))
        if layer is None and (table := occurrence_table(folder, file.name, Path(scratch))):
            yield table, None
            return
        members = _members(folder, file.name)
        named = [key for key, path in members.items() if layer in (key, path.name, path.stem)]
        if len(members) == 1:
            yield next(iter(members.values())), None if named else layer
        elif len(named) == 1:
            yield members[named[0]], None
        elif layer is not None:
            raise GeogradError(f"{file.name} has no one layer {layer!r}: {', '.join(members)}.")
        else:
            fitting = [key for key, path in members.items() if _may_hold(path, dimensions, layout)]
            kinds = dict.fromkeys(members, "file")
            yield members[only(fitting, kinds, file.name, dimensions)], None


def _extracted(file: Path, folder: Path) -> Path:
    folder.mkdir()
    try:
        for name, stream in _contents(file):
            # Whatever its name says, a member stays inside the folder.
            inner = PureWindowsPath(name)
            parts = [part for part in inner.parts[bool(inner.anchor) :] if part != ".."]
            if sys.platform == "win32":  # There a part such as "D:" would lead to another drive.
                parts = [re.sub(r'[<>:"|?*]|[. ]$', "_", part) for part in parts]
            _copy(stream, folder.joinpath(*parts))
    except (*DAMAGE, RuntimeError) as error:
        remedy = "Get a fresh copy, or unzip it yourself"
        if getattr(error, "errno", None) == errno.ENOSPC:
            remedy = f"Free some space in {folder.parents[1]}, or unzip it yourself on another disk"
        raise GeogradError(f"{file.name} cannot be unzipped ({error}). {remedy}.") from None
    return folder


def _contents(file: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """The name and the stream of each ordinary file in an archive."""
    if file.suffix.lower() in _ZIPS:
        with zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                if not entry.is_dir():
                    with archive.open(entry) as stream:
                        yield entry.filename, stream
        return
    with decompressed(file) as stream:
        if file.suffix.lower() not in _TARS and not file.stem.lower().endswith(".tar"):
            yield file.stem, stream
            return
        with tarfile.open(fileobj=stream, mode="r|") as tar:
            for member in tar:
                if member.isfile() and (content := tar.extractfile(member)):
                    yield member.name, content
        while stream.read(2**20):  # The checksum is at the end.
            pass


def _copy(stream: IO[bytes], path: Path) -> None:
    """A text table is copied only until it is too large, which is enough to have it refused."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as copy:
        if path.suffix.lower() in TEXT_SUFFIXES:
            copy.writelines(TableSize().pieces(stream))
        else:
            shutil.copyfileobj(stream, copy)


def _members(folder: Path, name: str) -> dict[str, Path]:
    """The GIS files or, failing those, the tables: a text file beside a Shapefile is a readme."""
    # macOS adds a hidden twin of every file.
    paths = sorted(path for path in folder.rglob("*") if not path.name.startswith("."))
    layers = [p for p in paths if is_gis_file(p) or p.suffix.lower() in PARQUET_SUFFIXES]
    tables = [path for path in paths if path.suffix.lower() in (".csv", *SHEET_SUFFIXES)]
    texts = [path for path in paths if path.suffix.lower() in TEXT_SUFFIXES]
    if members := layers or tables or texts:
        return {path.relative_to(folder).as_posix(): path for path in members}
    raise GeogradError(f"{name} holds no Shapefile, other layer or table. Check what is in it.")


def _may_hold(file: Path, dimensions: tuple[int, ...], layout: Layout) -> bool:
    if is_gis_file(file):
        return has_shapes(file, dimensions)
    if file.suffix.lower() not in TEXT_SUFFIXES:
        return True
    with suppress(GeogradError):
        # Only the header matters here, and every byte is a letter in Latin-1.
        return has_coordinates(text_readings(table_top(file), file.name, "latin-1", None), layout)
    return False
