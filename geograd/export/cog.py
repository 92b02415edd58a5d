"""Cloud-optimised GeoTIFFs, written window by window.

The format needs its overviews before its data, so the windows go to an uncompressed scratch file,
which is then copied into shape.
"""

import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.windows import Window as RasterWindow

from geograd.common.aliases import Array
from geograd.common.atomic_files import flush
from geograd.common.progress import Advance
from geograd.common.threads import worker_count
from geograd.export.write_failures import cause_found
from geograd.geo.grid import Grid
from geograd.plots.preview import Window

AT_ONCE = 2
"""Rasters compressed together. GDAL makes overviews on one thread, which leaves room for two."""
# 512 is the format's usual tile. Many groups on a small grid would waste most of each one.
_TILE, _SMALL_TILE = 512, 128
# How often a long copy looks for Ctrl-C.
_POLL_SECONDS = 0.2

_SETTINGS = {
    # GDAL would otherwise take a twentieth of the machine's memory.
    "GDAL_CACHEMAX": 128 * 2**20,
    "GDAL_PAM_ENABLED": False,
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "COG_TMP_COMPRESSION": "NONE",
}


@contextmanager
def _gdal() -> Iterator[None]:
    """Bounded memory, no side files, and failures as OSError."""
    try:
        with rasterio.Env(**_SETTINGS):
            yield
    except (CPLE_BaseError, SystemError, rasterio.errors.RasterioError) as error:
        raise OSError(f"GDAL failed ({error.__cause__ or error})") from error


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
    def _block(self) -> int:
        return _TILE if max(self.grid.shape) > 2 * _SMALL_TILE else _SMALL_TILE

    @property
    def _codec(self) -> dict[str, str | int]:
        # The predictor for floats saves a tenth of the space. It would add half to ZSTD's time.
        predicted = self.dtype != "float32" or self.compression != "zstd"
        return {"compress": self.compression, "level": 1, "predictor": "yes" if predicted else "no"}

    @property
    def bytes(self) -> int:
        """The size of the values before compression."""
        return self.grid.size * len(self.bands) * np.dtype(self.dtype).itemsize

    def write(self, window: Window, bands: Sequence[Array]) -> None:
        """Store one window. No file stays open, since many groups would exhaust the limit."""
        with cause_found(self.scratch, self.bytes), _gdal(), self._open() as raster:
            for index, values in enumerate(bands, 1):
                raster.write(values, index, window=RasterWindow.from_slices(*window))

    def read(self, window: Window) -> Array:
        """The first band of a window that was stored."""
        with _gdal(), rasterio.open(self.scratch) as raster:
            return raster.read(1, window=RasterWindow.from_slices(*window))

    def _open(self) -> rasterio.io.DatasetWriter:
        if self.scratch.exists():
            return rasterio.open(self.scratch, "r+", driver="GTiff")
        raster = rasterio.open(
            self.scratch,
            "w",
            driver="GTiff",
            height=self.grid.shape[0],
            width=self.grid.shape[1],
            count=len(self.bands),
            dtype=self.dtype,
            nodata=math.nan if self.dtype == "float32" else 0,
            crs=None if self.grid.crs is None else CRS.from_wkt(self.grid.crs.to_wkt()),
            transform=self.grid.transform,
            tiled=True,
            blockxsize=self._block,
            blockysize=self._block,
            interleave="band",
            photometric="minisblack",
            bigtiff="if_safer",
        )
        raster.descriptions = self.bands
        raster.units = [self.units] * len(self.bands)
        raster.update_tags(**self.tags)
        return raster

    def finish(self, threads: int = 1) -> None:
        """Compress into place, and give the scratch space back."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with _gdal():
            _require_whole(self.scratch)
            self._copy(threads if self.grid.size > _TILE**2 else 1)
            _require_whole(self.path)
        self.scratch.unlink()
        if (crs := self.grid.crs) is not None and crs.is_geographic and crs.is_derived:
            # A GeoTIFF cannot hold a rotated pole. GDAL and QGIS look for it beside the file.
            sidecar = f"<PAMDataset><SRS>{escape(crs.to_wkt())}</SRS></PAMDataset>\n"
            Path(f"{self.path}.aux.xml").write_text(sidecar, "utf-8")

    def _copy(self, threads: int) -> None:
        with _gdal():
            rasterio.shutil.copy(
                self.scratch,
                self.path,
                driver="COG",
                **self._codec,
                blocksize=self._block,
                bigtiff="if_safer",
                # A mean of bearings, or of a ratio with heavy tails, would be no value of either.
                resampling="nearest" if self.dtype == "float32" else "average",
                num_threads=threads,
            )


def finish_all(cogs: Sequence[Cog], advance: Advance) -> None:
    """`Cog.finish` for each. GDAL ignores Ctrl-C, but gives up at once when its source fails."""
    threads = worker_count()
    with ThreadPoolExecutor(min(threads, AT_ONCE)) as pool:
        copies = [pool.submit(cog.finish, threads) for cog in cogs]
        try:
            for number, copy in enumerate(copies):
                while wait([copy], timeout=_POLL_SECONDS).not_done:
                    # The disk takes what is compressed so far, in place of all of it at the end.
                    for cog in cogs[number : number + AT_ONCE]:
                        with suppress(FileNotFoundError, PermissionError):
                            flush(cog.path)
                # A copy has overviews, and GDAL makes them in a file of their own first.
                with cause_found(cogs[number].path, 2 * cogs[number].bytes):
                    copy.result()
                advance()
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            for cog in cogs:
                with suppress(OSError):
                    os.truncate(cog.scratch, 0)
            raise


def _require_whole(path: Path) -> None:
    """GDAL writes as it closes a file, and then reports a full disk only to its log."""
    size = path.stat().st_size
    with rasterio.open(path) as raster:
        for band in raster.indexes:
            for (row, column), _ in raster.block_windows(band):
                start, length = (
                    int(raster.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", band) or 0)
                    for item in ("OFFSET", "SIZE")
                )
                if not length or start + length > size:
                    raise OSError("a raster came out incomplete")
