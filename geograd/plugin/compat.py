"""Constants that moved between QGIS 3.22 and 4: the new name, or else the old one."""

from functools import reduce
from typing import Any

import qgis.core


def _find(new: str, old: str) -> Any:
    try:
        return reduce(getattr, new.split("."), qgis.core)
    except AttributeError:
        return reduce(getattr, old.split("."), qgis.core)


POINTS = _find("Qgis.ProcessingSourceType.VectorPoint", "QgsProcessing.SourceType.TypeVectorPoint")
POLYGONS = _find(
    "Qgis.ProcessingSourceType.VectorPolygon", "QgsProcessing.SourceType.TypeVectorPolygon"
)
DOUBLE = _find(
    "Qgis.ProcessingNumberParameterType.Double", "QgsProcessingParameterNumber.Type.Double"
)
ANY_GEOMETRY = _find(
    "Qgis.ProcessingFeatureSourceFlag.SkipGeometryValidityChecks",
    "QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks",
)
LINES = _find("Qgis.ProcessingSourceType.VectorLine", "QgsProcessing.SourceType.TypeVectorLine")
LINES_OR_POLYGONS = (LINES, POLYGONS)
RASTERS = _find("Qgis.ProcessingSourceType.Raster", "QgsProcessing.SourceType.TypeRaster")
INTEGER = _find(
    "Qgis.ProcessingNumberParameterType.Integer", "QgsProcessingParameterNumber.Type.Integer"
)
ADVANCED = _find(
    "Qgis.ProcessingParameterFlag.Advanced", "QgsProcessingParameterDefinition.Flag.FlagAdvanced"
)
FLOATS = tuple(_find(f"Qgis.DataType.Float{bits}", f"Qgis.Float{bits}") for bits in (32, 64))
# How the method that reads a list of fields ends its name.
FIELDS = "Strings" if hasattr(qgis.core.QgsProcessingAlgorithm, "parameterAsStrings") else "Fields"
