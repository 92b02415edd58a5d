"""Hand QGIS layers to the command line as files."""

from __future__ import annotations

import math
import os
import re
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsFeature,
    QgsFeatureRequest,
    QgsFields,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsRasterLayer,
    QgsVectorFileWriter,
)

from .compat import ANY_GEOMETRY, FLOATS

# In a range of no-data values: all that a byte can hold.
_MOST_CODES = 256

# GDAL's name for a part of a file, or a file in an archive. QGIS 3.22 cannot split them all.
_SOURCE = re.compile(
    r'(?P<before>(?:[A-Z0-9]{2,}:"?)?(?:/vsi(?:zip|gzip|tar)/)*)'
    r'(?P<path>(?:[A-Za-z]:)?[^":|]+)'
    r'(?P<after>"?:[^|]*|)'
)


def export(
    source: Any,
    names: list[str] | None,
    path: Path,
    context: QgsProcessingContext,
    feedback: QgsProcessingFeedback,
) -> str:
    """Write the geometries of `source` and the fields `names`, or else all, to a GeoPackage.

    Even a layer that is a file is exported: the file lacks its selection, filter, joins,
    unsaved edits, and any CRS assigned in QGIS.
    """
    available = source.fields()
    for name in names or []:
        if available.lookupField(name) < 0:
            known = ", ".join(available.names()) or "none"
            raise QgsProcessingException(
                f"{source.sourceName()} has no field {name!r}. It has: {known}."
            )
    wanted = available.names() if names is None else names
    indices = list(dict.fromkeys(map(available.lookupField, wanted)))
    fields = QgsFields()
    for index in indices:
        fields.append(available.at(index))
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = "GPKG"
    options.layerOptions = ["FID=geograd_fid", "GEOMETRY_NAME=geograd_geom", "SPATIAL_INDEX=NO"]
    writer = QgsVectorFileWriter.create(
        str(path), fields, source.wkbType(), source.sourceCrs(), context.transformContext(), options
    )
    try:
        # geograd repairs or counts bad geometries itself.
        for feature in source.getFeatures(QgsFeatureRequest(), ANY_GEOMETRY):
            if feedback.isCanceled():
                break
            copy = QgsFeature(fields)
            copy.setGeometry(feature.geometry())
            copy.setAttributes([feature[index] for index in indices])
            if writer.errorMessage() or not writer.addFeature(copy):
                raise QgsProcessingException(
                    f"{source.sourceName()} could not be exported: {writer.errorMessage()}"
                )
    finally:
        del writer  # the only way to close the file
    return str(path)


def raster_source(layer: QgsRasterLayer) -> tuple[str, str]:
    """GDAL's name for a raster, good from any folder, and the file that the name leads into.

    A source need not be a path: it may be NETCDF:"a.nc":height, GPKG:a.gpkg:dem or /vsizip/a.zip/b.
    """
    source = layer.source()
    if layer.providerType() == "gdal" and os.path.exists(source):
        return os.path.abspath(source), os.path.abspath(source)
    parts = _SOURCE.fullmatch(source) if layer.providerType() == "gdal" else None
    path = Path(parts["path"] if parts else "").absolute()
    file = next((part for part in (path, *path.parents) if part.is_file()), None)
    if not parts or file is None:
        raise QgsProcessingException(
            f"{layer.name()} is not a raster file. Save it as a GeoTIFF (Export > Save As) first."
        )
    return parts["before"] + path.as_posix() + parts["after"], str(file)


def assigned_crs(layer: QgsRasterLayer) -> str:
    """The CRS that the layer was given in QGIS, or "" if it has its file's."""
    crs = layer.crs()
    if not crs.isValid() or crs == layer.dataProvider().crs():
        return ""
    return crs.authid() if crs.authid().startswith("EPSG:") else crs.toWkt()


def band_options(layer: QgsRasterLayer, band: int | None, name: str | None = None) -> list[str]:
    """The options that make geograd read a band, by default the one drawn, as QGIS does."""
    band = band or next(iter(layer.renderer().usesBands() if layer.renderer() else []), 1)
    prefix = f"{name}=" if name else ""
    options = [f"--band={prefix}{band}"] if layer.bandCount() > 1 else []
    codes = [
        code
        for void in layer.dataProvider().userNoDataValues(band)
        for code in _codes(layer, band, void)
    ]
    return options + [f"--nodata={prefix}{code!r}" for code in codes]


def _codes(layer: QgsRasterLayer, band: int, void: Any) -> list[float]:
    """The values in a range of no-data values, which for a band of integers may be several."""
    low, high = void.min(), void.max()
    if low == high:
        return [low]
    floats = layer.dataProvider().sourceDataType(band) in FLOATS
    if floats or not high - low <= _MOST_CODES:
        raise QgsProcessingException(
            f"{layer.name()} has a range of additional no-data values, and geograd takes a list. "
            "Save it as a GeoTIFF (Export > Save As) with that range as no data."
        )
    return list(range(math.ceil(low), math.floor(high) + 1))
