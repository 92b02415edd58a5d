"""The rasters that --predictor names: files, or terrain that is derived from RASTER."""

import os
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from geograd.cli.layers import Rasters
from geograd.common.errors import GeogradError
from geograd.geo.terrain.dataset import terrain
from geograd.geo.terrain.rasters import TERRAIN


class Predictors:
    """From `[NAME=]RASTER` texts. By default a name is that of the file, or of the quantity."""

    def __init__(self, texts: Iterable[str], has_raster: bool) -> None:
        self._sources: dict[str, str] = {}
        for text in texts:
            name, _, source = text.partition("=")
            if not name or not source or os.path.exists(text):
                name, source = Path(text).stem, text
            if name in self._sources:
                raise GeogradError(
                    f"--predictor has two called {name!r}. Name them: NAME={source}."
                )
            if _is_derived(source) and not has_raster:
                raise GeogradError(
                    f"--predictor {source} is derived from RASTER, and there is none."
                )
            # With one of these letters it may be a name of GDAL's own, which the reader judges.
            if not (source in TERRAIN or os.path.exists(source) or set(source) & set("/\\:")):
                raise GeogradError(
                    f"--predictor {source}: that file does not exist. Give a raster, or one of "
                    f"{', '.join(TERRAIN)} to derive it from RASTER (northness and eastness stand "
                    "for aspect). For a column of the points, use --adjust."
                )
            self._sources[name] = source

    @property
    def files(self) -> dict[str, str]:
        return {name: source for name, source in self._sources.items() if not _is_derived(source)}

    def opened(self, rasters: Rasters, heights: xr.DataArray) -> dict[str, xr.DataArray] | None:
        quantities = [source for source in self._sources.values() if _is_derived(source)]
        derived = terrain(heights, quantities) if quantities else {}
        return {
            name: derived[source] if _is_derived(source) else rasters.other(name, source)
            for name, source in self._sources.items()
        } or None


def _is_derived(source: str) -> bool:
    return source in TERRAIN and not os.path.isfile(source)
