"""Hand QGIS layers to the command line as files, and bring its rasters back styled."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import Any, ClassVar

from qgis.core import (
    QgsFeature,
    QgsFeatureRequest,
    QgsFields,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingUtils,
    QgsRasterLayer,
    QgsVectorFileWriter,
)

from .compat import ANY_GEOMETRY


def export(
    source: Any,
    field: str,
    path: Path,
    context: QgsProcessingContext,
    feedback: QgsProcessingFeedback,
) -> str:
    """Write the geometries of `source`, and `field` if there is one, to a GeoPackage.

    Even a layer that is a file is exported: the file lacks its selection, filter, joins,
    unsaved edits, and any CRS assigned in QGIS.
    """
    index = source.fields().lookupField(field) if field else -1
    if field and index < 0:
        names = ", ".join(source.fields().names()) or "none"
        raise QgsProcessingException(f"The points have no field {field!r}. They have: {names}.")
    fields = QgsFields()
    if field:
        fields.append(source.fields().at(index))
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
            copy.setAttributes([feature[index]] if field else [])
            if writer.errorMessage() or not writer.addFeature(copy):
                raise QgsProcessingException(
                    f"{source.sourceName()} could not be exported: {writer.errorMessage()}"
                )
    finally:
        del writer  # the only way to close the file
    return str(path)


def raster_options(layer: QgsRasterLayer, band: int) -> list[str]:
    """The options that make geograd read the layer's file as QGIS shows it."""
    if layer.providerType() != "gdal":
        raise QgsProcessingException(
            f"{layer.name()} is not a raster file. Save it as a GeoTIFF (Export > Save As) first."
        )
    provider = layer.dataProvider()
    options = [f"--band={band}"] if layer.bandCount() > 1 else []
    if layer.crs().isValid() and layer.crs() != provider.crs():
        code = layer.crs().authid()
        options.append(f"--raster-crs={code if code.startswith('EPSG:') else layer.crs().toWkt()}")
    voids = provider.userNoDataValues(band)
    if len(voids) > 1 or any(void.min() != void.max() for void in voids):
        raise QgsProcessingException(
            f"{layer.name()} has several additional no-data values, and geograd takes one. "
            "Save it as a GeoTIFF (Export > Save As) with those values as no data."
        )
    return options + [f"--nodata={void.min()!r}" for void in voids]


def raster_source(layer: QgsRasterLayer) -> str:
    source = layer.source()
    return os.path.abspath(source) if os.path.exists(source) else source


def deliver(raster: Path, destination: str, title: str, context: QgsProcessingContext) -> None:
    """Copy a result and its style to `destination`, and style the layer if QGIS is to load it."""
    target = Path(destination)
    style = raster.with_suffix(".qml")
    if not (target.exists() and target.samefile(raster)):
        target.parent.mkdir(parents=True, exist_ok=True)
        # A style of that name with no raster beside it belongs to some other layer.
        if target.exists() or not target.with_suffix(".qml").exists():
            shutil.copyfile(style, target.with_suffix(".qml"))
        partial = target.with_name(f".{target.name}.partial")
        try:
            shutil.copyfile(raster, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
        for stale in (".aux.xml", ".ovr"):
            Path(destination + stale).unlink(missing_ok=True)
    if context.willLoadLayerOnCompletion(destination):
        details = context.layerToLoadOnCompletionDetails(destination)
        if details.name == title and target.is_relative_to(QgsProcessingUtils.tempFolder()):
            details.forceName = True
        details.setPostProcessor(_Styler(style))


class _Styler(QgsProcessingLayerPostProcessorInterface):
    """Applies a style file, which Processing would ignore, to a layer that it has loaded."""

    # QGIS does not keep the Python half of a post-processor alive.
    alive: ClassVar[list[_Styler]] = []

    def __init__(self, style: Path) -> None:
        super().__init__()
        self.style = style
        self.alive.append(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        layer.loadNamedStyle(str(self.style))
        layer.triggerRepaint()
