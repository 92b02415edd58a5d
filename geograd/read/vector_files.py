"""Layers of the GIS formats."""

import glob
import json
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from geograd.common.errors import GeogradError, note, warn
from geograd.common.escaping import unique
from geograd.read.vector_fields import read_fields

_SELF_DECODING = (".gpkg", ".kml", ".gpx", ".fgb", ".gml", ".gdb", ".osm", ".pbf")
_GIS_SUFFIXES = (".shp", ".geojson", ".mif", *_SELF_DECODING)
# GDAL's fixed layers of OpenStreetMap data, by the dimension of their shapes.
_OSM_LAYERS = ("points", "lines", "multipolygons")
_KINDS = ("point", "line", "polygon")
_DIMENSIONS = {"Point": 0, "LineString": 1, "Curve": 1, "Polygon": 2, "Surface": 2}
# What GDAL calls the two placeholders that a GeoPackage has for "no CRS".
_UNDEFINED = ("undefined geographic srs", "undefined cartesian srs", "undefined srs")


def is_gis_file(file: Path) -> bool:
    """Whether it is in a GIS format. A `.tab` file may be MapInfo's or a table with tabs."""
    if file.suffix.lower() == ".tab" and file.is_file():
        with file.open("rb") as stream:
            return stream.read(64).lstrip(b"\xef\xbb\xbf \r\n").lower().startswith(b"!table")
    return file.suffix.lower() in _GIS_SUFFIXES


def read_layer(
    file: Path, layer: str | None, dimensions: tuple[int, ...], encoding: str | None
) -> gpd.GeoDataFrame:
    """The layer named, or else the only one whose shapes have one of these dimensions."""
    if file.suffix.lower() in _SELF_DECODING:
        encoding = None
    with _reading(file) as path:
        kinds = dict(pyogrio.list_layers(path).tolist())
        options: dict[str, Any] = {"encoding": encoding, "on_invalid": "fix"}
        if tuple(kinds)[:2] == _OSM_LAYERS[:2] and file.suffix.lower() in (".osm", ".pbf"):
            # GDAL's own index of nodes needs them sorted, and in many extracts they are not.
            options["USE_CUSTOM_INDEXING"] = "NO"
            if layer is None:
                layer = _OSM_LAYERS[dimensions[0]]
                note(f"Layer {layer!r} of {file.name} was used.")
        if layer is None and list(kinds.values()) == [None]:
            layer = next(iter(kinds))  # a table, which may have columns of coordinates
        elif layer is None:
            fitting = [name for name in kinds if _holds(path, name, kinds[name], dimensions)]
            if file.suffix.lower() == ".kml" and dimensions == (0,) and len(fitting) > 1:
                return _all_folders(path, fitting, file.name)
            layer = only(fitting, kinds, file.name, dimensions)
        elif layer not in kinds:
            raise GeogradError(f"{file.name} has no layer {layer!r}. It has: {_listed(kinds)}.")
        frame = read_fields(path, layer, **options)
    if file.suffix.lower() == ".shp":
        _require_whole_shapefile(file)
    if file.suffix.lower() in (".geojson", ".json"):
        _require_every_feature(file, frame)
    if getattr(frame, "crs", None) is not None and frame.crs.name.lower() in _UNDEFINED:
        return frame.set_crs(None, allow_override=True)
    return frame


def _all_folders(path: Path, folders: list[str], name: str) -> gpd.GeoDataFrame:
    """The points of a KML file together. GDAL makes a layer of each folder."""
    frames = [read_fields(path, folder, on_invalid="fix") for folder in folders]
    column = unique("folder", {str(key).casefold() for frame in frames for key in frame.columns})
    note(
        f"The points in the {len(folders)} folders of {name} were read together, and the column "
        f"{column!r} tells them apart. For one folder, use layer=... or the option --layer."
    )
    labelled = [frame.assign(**{column: key}) for key, frame in zip(folders, frames, strict=True)]
    return pd.concat(labelled, ignore_index=True)


def _require_whole_shapefile(file: Path) -> None:
    """GDAL gives no geometry to the rows past the end of a file that was cut short."""
    with file.open("rb") as stream:
        promised = 2 * int.from_bytes(stream.read(28)[24:], "big")
    if file.stat().st_size < promised:
        raise GeogradError(f"{file.name} cannot be read: it is cut short. Get a fresh copy.")


def _require_every_feature(file: Path, frame: pd.DataFrame) -> None:
    """GDAL passes over a malformed GeoJSON feature or geometry without a word."""
    raw, count = file.read_bytes(), len(frame)
    shapeless = isinstance(frame, gpd.GeoDataFrame) and frame.geometry.array.isna().any()
    if raw.count(b'"geometry"') <= count and not shapeless:
        return
    try:
        written = len(json.loads(raw.decode("utf-8-sig", errors="replace"))["features"])
    except (ValueError, KeyError, TypeError):
        return
    if shapeless and re.search(rb'"coordinates"[\s:\[]+"', raw):
        warn(
            f"Some coordinates in {file.name} are in quotation marks, so their features have no "
            "geometry. Write them as plain numbers."
        )
    if written > count:
        raise GeogradError(
            f"Only {count:,} of the {written:,} features of {file.name} can be read. Check that "
            'each has "type": "Feature", spelled just so.'
        )


@contextmanager
def _reading(file: Path) -> Iterator[Path]:
    try:
        with warnings.catch_warnings(), _plainly_named(file) as path:
            warnings.filterwarnings("ignore", "Measured .M. geometry")
            warnings.filterwarnings("ignore", "Non closed ring")
            yield path
    except (UnicodeDecodeError, LookupError) as error:
        raise GeogradError(
            f"The text in {file.name} cannot be decoded ({error}). Name its code page with "
            "read_points(path, encoding=...) or the option --encoding."
        ) from None
    except (DataSourceError, DataLayerError, shapely.errors.ShapelyError) as error:
        remedy = "Check that it is not the raster, and that it opens in QGIS"
        if file.suffix.lower() in (".shp", ".dbf", ".shx"):
            remedy = "A Shapefile needs its .shp, .shx and .dbf files together"
        reason = str(error).split("; It might help")[0].rstrip(".")
        raise GeogradError(f"{file.name} cannot be read as a layer ({reason}). {remedy}.") from None


@contextmanager
def _plainly_named(file: Path) -> Iterator[Path]:
    """The file, or a copy with its sidecars if pyogrio would take its path for a URL's parts."""
    if {"!", ";"}.isdisjoint(str(file)):
        yield file
        return
    with TemporaryDirectory(prefix="geograd-") as folder:
        for part in file.parent.glob(glob.escape(file.stem) + ".*"):
            copy = shutil.copytree if part.is_dir() else shutil.copyfile
            copy(part, Path(folder, re.sub("[!;]", "_", part.name)))
        yield Path(folder, re.sub("[!;]", "_", file.name))


def has_shapes(file: Path, dimensions: tuple[int, ...]) -> bool:
    """Whether any layer of a GIS file has shapes of one of these dimensions."""
    with _reading(file) as path:
        return any(_holds(path, name, kind, dimensions) for name, kind in pyogrio.list_layers(path))


def _holds(file: Path, layer: str, kind: str | None, dimensions: tuple[int, ...]) -> bool:
    if kind is None:
        return False
    declared = [dimension for word, dimension in _DIMENSIONS.items() if word in kind]
    if declared and declared[-1] not in dimensions:
        return False
    # KML and GeoJSON declare no type, and GPX declares layers that are empty.
    first = pyogrio.read_dataframe(
        file, layer=layer, columns=[], max_features=1 if declared else 1000, on_invalid="fix"
    )
    present = set(shapely.get_dimensions(first.geometry.array))
    return len(first) > 0 if declared else not present.isdisjoint(dimensions)


def only(fitting: list[str], kinds: dict[str, Any], name: str, dimensions: tuple[int, ...]) -> str:
    """The one layer that fits, or a refusal that lists those there are."""
    wanted = " or ".join(f"{_KINDS[dimension]}s" for dimension in dimensions)
    if not fitting:
        raise GeogradError(
            f"{name} has no {wanted}. Its layers are: {_listed(kinds)}. Check that it is the right "
            "file, and that the layer is not empty."
        )
    if len(fitting) > 1:
        option = ("--layer", "--womble-layer", "--window-layer")[dimensions[0]]
        raise GeogradError(
            f"{name} has several layers of {wanted}: {', '.join(fitting)}. Choose one with "
            f"layer=... or the option {option}."
        )
    if sum(kind is not None for kind in kinds.values()) > 1:
        note(f"Layer {fitting[0]!r} of {name} was used, as its only layer of {wanted}.")
    return fitting[0]


def _listed(kinds: dict[str, Any]) -> str:
    return ", ".join(f"{name} ({kind or 'table'})" for name, kind in kinds.items()) or "(none)"
