"""Cloud-optimised GeoTIFFs, written window by window.

The format needs its overviews before its data. So each tile is compressed as it comes, and waits in
a scratch file until the overviews are made.
"""

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import accumulate, product
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import pyproj
import rasterio
from affine import Affine
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS

from geograd.common.aliases import Array
from geograd.common.atomic_files import flush
from geograd.common.progress import Advance, task
from geograd.common.threads import imap, worker_count, workers
from geograd.export import tiff
from geograd.geo.grid import Grid
from geograd.plots.preview import Window

# 512 is the format's usual tile. Many groups on a small grid would waste most of each one.
_TILE, _SMALL_TILE = 512, 128
_NO_DATA = {"float32": math.nan, "uint8": 0}
# Rasters put together at one time. Each is on the disk twice until it is done.
_AT_ONCE = 3
# On Windows, a wait with no end would not notice Ctrl-C.
_POLL_SECONDS = 0.2

# The level, which is 0 at full size, and the tile's row and column.
Tile = tuple[int, int, int]


@dataclass(frozen=True)
class Scratch:
    """Bytes that wait on the disk. No file stays open: many groups would exhaust the limit."""

    path: Path
    places: dict[Hashable, tuple[int, int]] = field(default_factory=dict)
    """The offset and the length of each piece."""

    def put(self, key: Hashable, data: bytes | memoryview) -> None:
        with self.path.open("ab") as file:
            self.places[key] = file.tell(), file.write(data)

    def get(self, key: Hashable) -> bytes:
        offset, length = self.places[key]
        with self.path.open("rb") as file:
            file.seek(offset)
            return file.read(length)

    def drained(self, keys: Iterable[Tile]) -> Iterator[tuple[Tile, bytes]]:
        """These pieces, the last stored first. The file shrinks behind them, and is then removed.

        Its pages in the system's cache are so reused at once, which halves the time of a copy.
        """
        with self.path.open("rb+", buffering=0) as file:
            for key in sorted(keys, key=self.places.__getitem__, reverse=True):
                offset, length = self.places[key]
                file.seek(offset)
                yield key, file.read(length)
                file.truncate(offset)
        self.path.unlink()


@dataclass(frozen=True)
class Cog:
    """One raster on its way to `path`. `bands` are their names.

    Every GIS reads the `compression` "deflate". "zstd" is quicker, but some builds of GDAL lack it.
    """

    path: Path
    scratch: Path
    grid: Grid
    bands: Sequence[str]
    units: str
    tags: dict[str, str]
    dtype: str = "float32"
    compression: str = "deflate"

    @cached_property
    def _side(self) -> int:
        return _TILE if max(self.grid.shape) > 2 * _SMALL_TILE else _SMALL_TILE

    @cached_property
    def _shapes(self) -> list[tuple[int, int]]:
        """Of each level. They halve until one tile holds all."""
        shapes = [self.grid.shape]
        while max(shapes[-1]) > self._side:
            shapes.append((-(-shapes[-1][0] // 2), -(-shapes[-1][1] // 2)))
        return shapes

    @cached_property
    def _waiting(self) -> Scratch:
        """Under a `Tile` are its compressed bytes, and under ``(tile, "half")`` it at half size."""
        return Scratch(self.scratch)

    @property
    def bytes(self) -> int:
        """The size of the values before compression."""
        return self.grid.size * len(self.bands) * np.dtype(self.dtype).itemsize

    @property
    def steps(self) -> int:
        """How often `finish` advances."""
        return sum(len(self._tiles(level)) for level in range(len(self._shapes)))

    def write(self, window: Window, bands: Sequence[Array]) -> None:
        """Store one window, which is whole tiles unless it ends at the raster's edge."""
        side, (top, left) = self._side, (part.start for part in window)
        assert not (top % side or left % side)

        def cut(tile: Tile) -> Array:
            row, column = tile[1] * side - top, tile[2] * side - left
            values = self._blank()
            for index, band in enumerate(bands):
                part = band[row : row + side, column : column + side]
                values[: part.shape[0], : part.shape[1], index] = part
            return values

        spans = (range(part.start // side, -(-part.stop // side)) for part in window)
        list(self._stored(cut, [(0, row, column) for row, column in product(*spans)]))

    def finish(self, advance: Advance = lambda: None) -> None:
        """Add the overviews, put all in place, and give the scratch space back."""
        levels = [self._tiles(level) for level in range(len(self._shapes))]
        for tiles in levels[1:]:
            for _ in self._stored(self._joined, tiles):
                advance()
        listed = [
            tiff.Level(shape, [self._waiting.places[tile][1] for tile in tiles])
            for shape, tiles in zip(self._shapes, levels, strict=True)
        ]
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("wb") as file:
            file.write(tiff.header(self._tags(), np.dtype(self.dtype), self.compression, listed))
            order = [tile for tiles in levels[::-1] for tile in tiles]
            lengths = (self._waiting.places[tile][1] + tiff.FRAME_BYTES for tile in order)
            starts = dict(zip(order, accumulate(lengths, initial=file.tell()), strict=False))
            for tile, data in self._waiting.drained(order):
                file.seek(starts[tile])
                file.writelines(tiff.framed(data))
                if not tile[0]:
                    advance()
        if (crs := self.grid.crs) is not None and crs.is_geographic and crs.is_derived:
            # A GeoTIFF cannot hold a rotated pole. GDAL and QGIS look for it beside the file.
            sidecar = f"<PAMDataset><SRS>{escape(crs.to_wkt())}</SRS></PAMDataset>\n"
            Path(f"{self.path}.aux.xml").write_text(sidecar, "utf-8")

    def _tiles(self, level: int) -> list[Tile]:
        rows, columns = (range(-(-count // self._side)) for count in self._shapes[level])
        return list(product([level], rows, columns))

    def _blank(self) -> Array:
        return np.full((self._side, self._side, len(self.bands)), _NO_DATA[self.dtype], self.dtype)

    def _stored(self, values_of: Callable[[Tile], Array], tiles: list[Tile]) -> Iterator[Tile]:
        """Threads only compress, so that none is left writing after Ctrl-C."""

        def prepare(tile: Tile) -> tuple[Any, Array | None]:
            values, is_last = values_of(tile), tile[0] + 1 == len(self._shapes)
            return tiff.compressed(values, self.compression), None if is_last else _halved(values)

        # Small tiles would not repay the start of the threads.
        prepared = (imap if self._side == _TILE else map)(prepare, tiles)
        for tile, (data, half) in zip(tiles, prepared, strict=True):
            self._waiting.put(tile, data)
            if half is not None:
                self._waiting.put((tile, "half"), half.data)
            yield tile

    def _joined(self, tile: Tile) -> Array:
        """A tile of an overview, from the four that it covers."""
        (level, row, column), values, half = tile, self._blank(), self._side // 2
        quarters = values.reshape(2, half, 2, half, -1)
        for down, across in product((0, 1), repeat=2):
            key = (level - 1, 2 * row + down, 2 * column + across), "half"
            if key in self._waiting.places:
                stored = np.frombuffer(self._waiting.get(key), self.dtype)
                quarters[down, :, across] = stored.reshape(half, half, -1)
        return values

    def _tags(self) -> dict[int, tiff.Tag]:
        crs = None if self.grid.crs is None else self.grid.crs.srs
        layout = _tags_of_gdal(crs, self.grid.transform, len(self.bands), self.dtype, self._side)
        return layout | tiff.metadata(self.tags, self.bands, self.units)


def finish_all(cogs: Sequence[Cog]) -> None:
    """`Cog.finish` for each, with the large ones on threads. They stop at a failure or Ctrl-C."""
    large = [cog for cog in cogs if cog.grid.size > _TILE**2]
    stopped, counting = threading.Event(), threading.Lock()

    def step() -> None:
        if stopped.is_set():
            raise InterruptedError
        with counting:
            advance()

    def finish(cog: Cog) -> None:
        with workers(max(count // len(large), 1)):
            cog.finish(step)
        flush(cog.path)  # The disk takes this one while another is put together.

    with (
        task("Writing rasters", sum(cog.steps for cog in cogs)) as advance,
        ThreadPoolExecutor(min(count := worker_count(), _AT_ONCE)) as pool,
    ):
        try:
            for future in [pool.submit(finish, cog) for cog in large]:
                while wait([future], timeout=_POLL_SECONDS).not_done:
                    continue
                future.result()
        finally:
            stopped.set()
        for cog in (cog for cog in cogs if cog.grid.size <= _TILE**2):
            cog.finish(advance)


def peak_bytes(cogs: Sequence[Cog]) -> int:
    """The disk space needed if nothing compresses: all with their overviews, and some twice."""
    sizes = [cog.bytes * 4 // 3 for cog in cogs]
    return sum(sizes) + 5 * sum(sorted(sizes)[-_AT_ONCE:]) // 4


def _halved(tile: Array) -> Array:
    """Greys are averaged. A mean of bearings, or of a ratio with heavy tails, would be neither."""
    if tile.dtype.kind == "f":
        pixels = tile.view(f"V{tile.strides[1]}")  # All the bands of one are copied at once.
        return pixels[::2, ::2].copy().view(tile.dtype)
    corners = [tile[row::2, column::2].astype(np.uint16) for row in (0, 1) for column in (0, 1)]
    total, valid = sum(corners), sum(corner.clip(max=1) for corner in corners)
    return ((total + valid // 2) // np.maximum(valid, 1)).astype(tile.dtype)


@lru_cache(maxsize=32)
def _tags_of_gdal(
    crs: str | None, transform: Affine, bands: int, dtype: str, side: int
) -> dict[int, tiff.Tag]:
    """What GDAL writes for one cell of such a raster: the form of its pixels, and its place."""
    layout: dict[str, Any] = {
        "tiled": True,
        "blockxsize": side,
        "blockysize": side,
        "sparse_ok": True,
    }
    layout |= {"interleave": "pixel", "photometric": "minisblack", "endianness": "little"}
    settings = {"GDAL_PAM_ENABLED": False, "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
    try:
        with rasterio.Env(**settings), rasterio.MemoryFile() as file:
            place = None if crs is None else CRS.from_wkt(pyproj.CRS(crs).to_wkt())
            file.open(
                "GTiff", 1, 1, bands, place, transform, dtype, _NO_DATA[dtype], **layout
            ).close()
            return tiff.tags_in(file.read())
    except (CPLE_BaseError, SystemError, rasterio.errors.RasterioError) as error:
        raise OSError(f"GDAL failed ({error.__cause__ or error})") from error
