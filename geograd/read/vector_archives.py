"""The file of points or shapes inside a zip or gzip archive."""

import gzip
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from geograd.common.errors import GeogradError
from geograd.read.darwin_core import occurrence_table
from geograd.read.parquet import PARQUET_SUFFIXES
from geograd.read.table_files import SHEET_SUFFIXES, TEXT_SUFFIXES, text_readings
from geograd.read.table_points import Layout, has_coordinates
from geograd.read.vector_files import has_shapes, is_gis_file, only


def is_archive(file: Path) -> bool:
    """Whether it must be unpacked first. A gzipped table is read as it is."""
    if file.is_dir():
        return (file / "meta.xml").is_file() or (file / "occurrence.txt").is_file()
    if file.suffix.lower() == ".gz":
        return is_gis_file(Path(file.stem)) or file.stem.lower().endswith(".json")
    return file.suffix.lower() in (".zip", ".kmz", ".dwca")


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
        if file.suffix.lower() == ".gz":
            with gzip.open(file) as packed, (folder / file.stem).open("wb") as plain:
                shutil.copyfileobj(packed, plain)
        else:
            with zipfile.ZipFile(file) as archive:
                archive.extractall(folder)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, OSError, EOFError) as error:
        raise GeogradError(
            f"{file.name} cannot be unzipped ({error}). Get a fresh copy, or unzip it yourself."
        ) from None
    return folder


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
        return has_coordinates(text_readings(file, "latin-1", None), layout)
    return False
