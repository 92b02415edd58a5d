"""The rasters, columns and polygons that options name: covariate, adjustments and exposure."""

import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import geopandas as gpd
import xarray as xr

from geograd.cli.inputs import vector
from geograd.cli.values import parse_bands, parse_layers, parse_voids
from geograd.common.errors import GeogradError, note
from geograd.geo.crs import as_crs
from geograd.read.points import read_polygons
from geograd.read.rasters import open_raster

# Cells along a side: large enough that a task outweighs its dispatch, small enough for any worker.
_CLUSTER_CHUNK = 1024
_COVARIATE, _EXPOSURE = "covariate", "exposure"
_FLAGS = {"response": "--adjust", "covariate": "--adjust-covariate"}


@dataclass(frozen=True)
class NamedInput:
    """A raster has only a `path`, a column of the points only a `column`, and polygons both."""

    path: str | None = None
    column: str | None = None

    @property
    def name(self) -> str:
        return self.column or Path(self.path or "").stem


def source_of(text: str, columns: Iterable[str], flag: str) -> NamedInput:
    """Tell RASTER, COLUMN and FILE:COLUMN apart, by what exists."""
    columns = list(columns)
    if text in columns and not os.path.isfile(text):
        return NamedInput(column=text)
    if os.path.exists(text):
        return NamedInput(text)
    for index, letter in enumerate(text):
        # Past index 1, a colon is not that of a Windows drive.
        if letter == ":" and index > 1 and os.path.exists(os.path.expanduser(text[:index])):
            return NamedInput(text[:index], text[index + 1 :])
    if any(letter in text for letter in "/\\:"):
        return NamedInput(text)  # One of GDAL's own names, or else the reader says what is missing.
    raise GeogradError(
        f"{flag} {text}: that file does not exist, nor do the points have that column (they have "
        f"{', '.join(columns) or 'none'}). Give a raster, a column, or polygons as FILE:COLUMN."
    )


def named_sources(texts: Iterable[str], columns: list[str], flag: str) -> dict[str, NamedInput]:
    """Sources by name, from `[NAME=]SOURCE` texts. By default, that of the column or the file."""
    sources: dict[str, NamedInput] = {}
    for text in texts:
        name, _, value = text.partition("=")
        if not name or not value or text in columns or os.path.exists(text):
            name, value = "", text
        source = source_of(value, columns, flag)
        name = name or source.name
        if name in sources:
            raise GeogradError(f"{flag} has two called {name!r}. Name them: NAME={value}.")
        sources[name] = source
    return sources


class Rasters:
    """Opens RASTER and the other rasters, each with its own band and nodata values."""

    def __init__(self, given: SimpleNamespace, others: Collection[str] = ()) -> None:
        self._given, self._others = given, others
        self._chunks = _CLUSTER_CHUNK if given.scheduler else None
        self._bands, self._voids = parse_bands(given.band), parse_voids(given.nodata)
        reading = {"--band": [*self._bands], "--nodata": [*self._voids]}
        reading["--height-unit"] = [None] * bool(given.height_unit)
        reading["--terrain-rgb"] = [None] * bool(given.terrain_rgb)
        for flag, names in reading.items():
            if None in names and given.raster is None:
                raise GeogradError(
                    f"{flag} is for RASTER, and there is none. --band and --nodata take NAME= "
                    "first for an adjusting raster."
                )
            _require_among(filter(None, names), others, flag, "an adjusting raster")
        known = [*others, *[_COVARIATE, Path(given.raster or "").stem] * bool(given.raster)]
        _require_among(given.continuous, known, "--continuous", "a raster")
        if both := set(given.continuous) & set(getattr(given, "categorical", ())):
            raise GeogradError(f"{min(both)} is both --continuous and --categorical. Keep one.")

    def main(self) -> xr.DataArray:
        given = self._given
        scheme = True if given.terrain_rgb == "auto" else given.terrain_rgb
        heights = {"terrain_rgb": scheme, "height_unit": given.height_unit}
        return self._open(given.raster, None, crs=given.raster_crs, **heights)

    def other(self, name: str, path: str) -> xr.DataArray:
        return self._with_crs(self._open(path, name), path)

    def like(self) -> xr.DataArray | None:
        if (path := self._given.like) is None:
            return None
        return self._with_crs(open_raster(path, band=1, chunks=self._chunks), path)

    def _with_crs(self, raster: xr.DataArray, path: str) -> xr.DataArray:
        crs = self._given.raster_crs
        if crs is not None and raster.rio.crs is None:
            note(f"{path} has no CRS, and was given that of --raster-crs.")
            raster.rio.write_crs(as_crs(crs), inplace=True)
        return raster

    def _open(self, path: str, name: str | None, **options: Any) -> xr.DataArray:
        band, nodata = self._bands.get(name), self._voids.get(name)
        raster = open_raster(path, band=band, nodata=nodata, chunks=self._chunks, **options)
        names = {_COVARIATE, Path(path).stem} - set(self._others) if name is None else {name}
        amounts = names & set(self._given.continuous)
        return raster.assign_attrs(categorical=False) if amounts else raster


class Allowances:
    """What `analyze` is to allow for: adjustments of either surface, and the exposure."""

    def __init__(
        self, given: SimpleNamespace, points: gpd.GeoDataFrame, covariate_points: gpd.GeoDataFrame
    ) -> None:
        self._given, self._tables = given, {"response": points, "covariate": covariate_points}
        columns = {
            surface: [str(name) for name in table.columns if name != table.geometry.name]
            for surface, table in self._tables.items()
        }
        texts = {"response": given.adjust, "covariate": given.adjust_covariate}
        self._adjusting = {
            surface: named_sources(texts[surface], columns[surface], flag)
            for surface, flag in _FLAGS.items()
        }
        self._exposure = given.exposure and source_of(
            given.exposure, columns["response"], "--exposure"
        )
        self._layers = parse_layers(given.adjust_layer)
        self._sources = [item for group in self._adjusting.values() for item in group.items()]
        names = [name for name, _ in self._sources]
        polygons = [name for name, source in self._sources if source.path and source.column]
        _require_among(given.categorical, names, "--categorical", "an adjustment")
        _require_among(self._layers, polygons, "--adjust-layer", "an adjustment by polygons")
        if self._exposure:
            self._sources.append((_EXPOSURE, self._exposure))

    @property
    def paths(self) -> list[str]:
        return [source.path for _, source in self._sources if source.path]

    @property
    def raster_names(self) -> list[str]:
        return [name for name, source in self._sources if source.column is None]

    def adjust(self, rasters: Rasters) -> dict[str, dict[str, Any]] | None:
        return {
            surface: {
                name: self._opened(name, source, rasters, surface) for name, source in group.items()
            }
            for surface, group in self._adjusting.items()
            if group
        } or None

    def exposure(self, rasters: Rasters) -> Any:
        return self._exposure and self._opened(_EXPOSURE, self._exposure, rasters, "response")

    def _opened(self, name: str, source: NamedInput, rasters: Rasters, surface: str) -> Any:
        """As `fit` takes it. A column that is said to hold classes is marked so in its table."""
        classes = name in self._given.categorical
        if source.column is None:
            raster = rasters.other(name, source.path or "")
            return raster.assign_attrs(categorical=True) if classes else raster
        layer = self._layers.get(name)
        polygons = vector(read_polygons, source.path, self._given.crs, layer=layer)
        table = self._tables[surface] if polygons is None else polygons
        if classes and source.column in table:
            table[source.column] = table[source.column].astype("category")
        return source.column if polygons is None else (polygons, source.column)


def _require_among(names: Iterable[str], known: Iterable[str], flag: str, kind: str) -> None:
    known = sorted(set(known))
    for name in names:
        if name not in known:
            raise GeogradError(
                f"{flag} names {name!r}, which is not {kind} "
                f"(those given: {', '.join(known) or 'none'})."
            )
