"""Where rasters are: a file, the members of an archive, the tiles in a folder, or a GDAL name."""

import gzip
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from geograd.common.aliases import PathLike
from geograd.common.errors import GeogradError
from geograd.read.input_path import existing, split_archive_path

_RASTERS = re.compile(
    r".*\.(tiff?|vrt|asc|hgt|img|bil|bip|bsq|flt|dem|dt[012]|grd|sdat|rst|jp2|nc4?|cdf)(\.gz)?"
    r"|(.*/)?hdr\.adf",
    re.IGNORECASE,
)
# In a download these are previews, unless there is nothing else.
_IMAGES = re.compile(r".*\.(png|webp|jpe?g|xyz|gpkg)", re.IGNORECASE)
_ARCHIVES = (".zip", ".tar", ".tgz", ".tar.gz")
_SUBDATASET = re.compile(r'(NETCDF|GPKG|HDF5):(?:"([^"]+)"|((?:[A-Z]:)?[^:]+)):(.+)', re.IGNORECASE)
_DAMAGED = (zipfile.BadZipFile, tarfile.TarError, zlib.error, OSError, EOFError, RuntimeError)


@dataclass(frozen=True)
class Source:
    """One raster dataset.

    Attributes
    ----------
    file : Path
        What is on the disk.
    member : str or None
        The dataset's path inside `file`, if that is an archive.
    driver, part : str or None
        The two ends of a name such as ``GPKG:file:table``.
    """

    file: Path
    member: str | None = None
    driver: str | None = None
    part: str | None = None

    @property
    def name(self) -> str:
        return self.file.name if self.member is None else PurePosixPath(self.member).name

    @property
    def stem(self) -> str:
        return Path(self.name[:-3] if self.gzipped else self.name).stem

    @property
    def gzipped(self) -> bool:
        return self.name.lower().endswith(".gz")

    @property
    def packed(self) -> bool:
        return self.gzipped or self.member is not None

    @property
    def gdal_name(self) -> str:
        """The name by which GDAL reads it in place."""
        name = str(self.file)
        if self.member is not None:
            kind = "zip" if self.file.suffix.lower() == ".zip" else "tar"
            name = f"/vsi{kind}/{name}/{self.member}"
        name = f"/vsigzip/{name}" if self.gzipped else name
        return name if self.driver is None else f'{self.driver}:"{name}":{self.part}'

    def read(self, size: int) -> bytes:
        """Its first bytes, unpacked."""
        with closing(self.pieces(size)) as pieces:
            return b"" if self.file.is_dir() else next(pieces, b"")

    def pieces(self, size: int) -> Generator[bytes, None, None]:
        """Its bytes, unpacked, so many at a time."""
        with _unpacking(self.file), self._stream() as stream:
            unpacked = gzip.GzipFile(fileobj=stream) if self.gzipped else stream
            while piece := unpacked.read(size):
                yield piece

    @contextmanager
    def _stream(self) -> Iterator[IO[bytes] | Any]:
        if self.member is None:
            with self.file.open("rb") as stream:
                yield stream
        elif self.file.suffix.lower() == ".zip":
            with zipfile.ZipFile(self.file) as archive, archive.open(self.member) as inner:
                yield inner
        else:
            with tarfile.open(self.file) as tar:
                yield tar.extractfile(next(e for e in tar if _tidy(e.name) == self.member))


def locate(path: PathLike) -> Source:
    """What a path names. It may be GDAL's name for a part of a local file, as QGIS shows it."""
    if isinstance(path, str) and not os.path.exists(path):
        if named := _SUBDATASET.fullmatch(path):
            return replace(locate(named[2] or named[3]), driver=named[1].upper(), part=named[4])
        if inside := split_archive_path(path):
            file, member = existing(inside[0]), inside[1]
            if member is not None and member not in (members := _members(file)):
                raise GeogradError(f"{file.name} has no {member}. It has: {_listed(members)}.")
            return Source(file, member)
    return Source(existing(path))


def holds_several(source: Source) -> bool:
    """Whether it is a folder or an archive, and not a dataset itself."""
    named_whole = source.member is None and source.part is None
    return named_whole and (source.file.is_dir() or source.name.lower().endswith(_ARCHIVES))


def contents(container: Path) -> list[Source]:
    """The rasters in an archive or a folder. Subfolders count only if the folder has none."""
    if container.is_dir():
        rasters = _in_files(sorted(container.iterdir())) or _in_files(sorted(container.rglob("*")))
        names = sorted(os.listdir(container))
    else:
        names = _members(container)
        rasters = [Source(container, name) for name in _rasters_among(names)]
    if not rasters:
        raise GeogradError(
            f"{container.name} holds no raster, only: {_listed(names)}. Check that it is the "
            "raster and not the points, or unpack it and name the file."
        )
    # A VRT beside tiles is their mosaic.
    mosaics = [source for source in rasters if source.name.lower().endswith(".vrt")]
    return mosaics if len(mosaics) == 1 else rasters


def _in_files(paths: list[Path]) -> list[Source]:
    files = {path.as_posix(): path for path in paths if path.is_file()}
    if loose := _rasters_among(list(files)):
        return [Source(files[name]) for name in loose]
    archives = [path for name, path in files.items() if name.lower().endswith(_ARCHIVES)]
    return [
        Source(archive, name)
        for archive in archives
        if not archive.name.startswith(".")
        for name in _rasters_among(_members(archive))
    ]


def _rasters_among(names: list[str]) -> list[str]:
    # macOS adds a hidden twin of every file.
    shown = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    return list(filter(_RASTERS.fullmatch, shown)) or list(filter(_IMAGES.fullmatch, shown))


def _members(archive: Path) -> list[str]:
    with _unpacking(archive):
        if archive.suffix.lower() == ".zip":
            with zipfile.ZipFile(archive) as zipped:
                return sorted(zipped.namelist())
        with tarfile.open(archive) as tar:
            return sorted(_tidy(entry.name) for entry in tar if entry.isfile())


def _tidy(member: str) -> str:
    return member.removeprefix("./")


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + ", ..." * (len(names) > 12) or "(nothing)"


@contextmanager
def _unpacking(file: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGED as error:
        raise GeogradError(
            f"{file.name} cannot be unpacked ({error}). Get a fresh copy, or unpack it yourself."
        ) from None
