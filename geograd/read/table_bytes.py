"""The bytes of a text table, unpacked piece by piece so that one too large is refused at once."""

import bz2
import gzip
import lzma
import os
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from geograd.common.errors import GeogradError

COMPRESSED_SUFFIXES = (".gz", ".xz", ".lzma", ".bz2", ".zst")
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
"""What unpacking a damaged file raises."""

MOST_LINES = 20_000_000
"""Four times the points that a fit takes, to leave room for a filter."""

# Bytes of memory that reading takes for each line and each byte of text. They give 490 for a row
# of three numbers, which was measured at 570, so a table that is refused would not have fitted.
_PER_LINE, _PER_BYTE = 350, 8
_PIECE = 2**20
_REMEDY = (
    "Save only the rows and columns that you need as a new table, with ogr2ogr -where, DuckDB or "
    "the like. The filter `where` does not help, since it acts after the table is read."
)


def decompressed(file: Path) -> IO[bytes]:
    """A stream of the file's contents, whatever its name says of how they are packed."""
    with file.open("rb") as stream:
        start = stream.read(10)
    opened: Any
    if start.startswith(b"\x1f\x8b"):
        opened = gzip.open(file)  # noqa: SIM115
    elif start.startswith((b"\xfd7zXZ\0", b"\x5d\0\0")):
        opened = lzma.open(file)  # noqa: SIM115
    elif start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        opened = bz2.open(file)  # noqa: SIM115
    elif start.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        opened = pyarrow.CompressedInputStream(file.open("rb"), "zstd")
    else:
        opened = file.open("rb")
    return opened


@dataclass
class TableSize:
    """The size of as much of a table as has been unpacked."""

    lines: int = 0
    length: int = 0

    def pieces(self, stream: IO[bytes]) -> Iterator[bytes]:
        """The stream's bytes, up to the first piece that takes it past a limit."""
        while self.excess is None and (piece := stream.read(_PIECE)):
            self.lines += piece.count(b"\n") or piece.count(b"\r")
            self.length += len(piece)
            yield piece

    @property
    def excess(self) -> str | None:
        """The limit that it is past, in words."""
        if self.lines > MOST_LINES:
            return f"it has more than the limit of {MOST_LINES:,} rows"
        if _PER_LINE * self.lines + _PER_BYTE * self.length > (memory := _memory()):
            return (
                f"its first {self.lines:,} rows would already fill the {memory / 1e9:.1f} GB of "
                "memory that there is"
            )
        return None


def _memory() -> float:
    """The bytes that this process may use. Windows does not say, and pages to disk."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return physical if cap == resource.RLIM_INFINITY else min(cap, physical)


def too_large(name: str, cause: str) -> GeogradError:
    """The refusal of a table that cannot be held."""
    return GeogradError(f"{name} is too large to read: {cause}. {_REMEDY}")


def _pieces(file: Path) -> Generator[bytes]:
    size = TableSize()
    try:
        with decompressed(file) as stream:
            yield from size.pieces(stream)
    except DAMAGE as error:
        raise GeogradError(f"{file.name} cannot be unpacked ({error}). Get a fresh copy.") from None
    if size.excess:
        raise too_large(file.name, size.excess)


def table_bytes(file: Path) -> bytes:
    """All of a table, unless it is too large."""
    return b"".join(_pieces(file))


def table_top(file: Path) -> bytes:
    """Enough of a table to hold its header."""
    with closing(_pieces(file)) as pieces:
        return next(pieces, b"")
