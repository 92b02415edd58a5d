"""The two Processing algorithms. Their parameter names are saved in users' models: keep them."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any, ClassVar

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingOutputFile,
    QgsProcessingOutputHtml,
    QgsProcessingParameterBand,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from . import command, compat, layers

Parameters = dict[str, Any]

_FAMILIES = {
    "Choose from the response": None,
    "Density of the points (lgcp)": "lgcp",
    "Measurements (gaussian)": "gaussian",
    "Presence and absence (probit)": "probit",
    "Counts (poisson)": "poisson",
}

_COMMON_HELP = """
<p><b>Resolution</b> is the cell size of the analysis, in metres. The raster is averaged to it
first, so a larger value asks about broader relief. Leave it unset for the raster's own cells.</p>
<p>The style shows band 1, the posterior median. Bands 2 and 3, where present, are the ends of
the 95% interval. The results folder holds every other map, and <b>project.qgz</b>, which shows
them all over a hillshade. Choose a folder to keep them: a temporary one goes when QGIS closes.</p>
"""

_SENSITIVITY_HELP = """
<p>Maps how a response changes as a raster, such as elevation, changes. With no <b>response
field</b> the response is the density of the points; then give the <b>window</b> that was
surveyed, or unvisited ground counts as empty. A field may hold measurements, two values for
presence and absence, or counts (choose that <b>family</b> yourself).</p>
<p><b>Sensitivity</b> is the change in the response for each unit that the raster rises, moving
in the chosen <b>direction</b>: uphill, a compass name such as southeast, or a bearing in degrees.
Positive means that the two rise together. It is unsteady where the raster is flat.</p>
<p><b>Probability of a positive sensitivity</b> says how sure that sign is: near 1 or 0 it is
clear, and near 0.5 the data cannot tell.</p>
<p><b>Discrepancy</b> compares the directions in which the two rise fastest: 0 the same,
1 at right angles, 2 opposite.</p>
<p><b>Response</b> is the fitted surface: points per square metre, the measurement, the
probability of presence, or the expected count.</p>
<p>Start with the <b>report</b>, which says in plain words what was found.</p>
"""

_GRADIENT_HELP = """
<p>Estimates the gradient of a raster, with an interval at every cell. The raster is taken as a
smooth surface measured with noise, so rounding and edges make little false slope. Distances are
metres on the ground in any CRS, degrees included.</p>
<p><b>Slope</b> is the rise per metre in the steepest direction: for heights in metres, 1 is
45 degrees. <b>Bearing</b> is that direction, uphill, in degrees clockwise from grid north; it is
the aspect turned by 180 degrees. The <b>eastward</b> and <b>northward gradients</b> are the rise
per metre along the two axes.</p>
"""


class _Algorithm(QgsProcessingAlgorithm):
    """A geograd command that reads a raster and writes a results folder."""

    subcommand: ClassVar[str]
    # The quantities that are declared outputs: title, and whether it is made unless declined.
    maps: ClassVar[dict[str, tuple[str, bool]]]
    files: ClassVar[dict[str, str]] = {"PROJECT": "project.qgz"}

    def createInstance(self) -> _Algorithm:
        return type(self)()

    def add_raster(self, title: str) -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("RASTER", title))
        self.addParameter(QgsProcessingParameterBand("BAND", "Band", 1, "RASTER", optional=True))

    def add_resolution_and_outputs(self) -> None:
        add = self.addParameter
        title = "Resolution, in metres"
        add(QgsProcessingParameterNumber("RESOLUTION", title, compat.DOUBLE, None, True, 0))
        title = "Replace earlier results in the folder"
        add(QgsProcessingParameterBoolean("OVERWRITE", title, False))
        add(QgsProcessingParameterFolderDestination("OUTPUT", "Results folder"))
        for name, (title, wanted) in self.maps.items():
            add(QgsProcessingParameterRasterDestination(name.upper(), title, None, True, wanted))
        self.addOutput(QgsProcessingOutputFile("PROJECT", "Project with every map"))

    def inputs(
        self,
        parameters: Parameters,
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
        scratch: Path,
    ) -> list[str]:
        """The command's own options, then the arguments that come before the raster."""
        return []

    def processAlgorithm(
        self, parameters: Parameters, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, str]:
        raster = self.parameterAsRasterLayer(parameters, "RASTER", context)
        if raster is None:
            raise QgsProcessingException(self.invalidRasterError(parameters, "RASTER"))
        source = layers.raster_source(raster)
        folder = Path(os.path.abspath(self.parameterAsFileOutput(parameters, "OUTPUT", context)))
        destinations = self._destinations(parameters, context, source)
        band = self.parameterAsInt(parameters, "BAND", context) or 1
        options = [f"--output={folder}", *layers.raster_options(raster, band)]
        if resolution := self.parameterAsDouble(parameters, "RESOLUTION", context):
            options.append(f"--resolution={resolution!r}")
        if self.parameterAsBoolean(parameters, "OVERWRITE", context):
            options.append("--overwrite")

        with tempfile.TemporaryDirectory(prefix="geograd-") as scratch:
            inputs = self.inputs(parameters, context, feedback, Path(scratch))
            if not feedback.isCanceled():
                command.run([self.subcommand, *options, *inputs, source], scratch, feedback)
        if feedback.isCanceled():
            return {}

        results = {name: str(folder / file) for name, file in self.files.items()}
        for name, destination in destinations.items():
            layers.deliver(folder / f"{name}.tif", destination, self.maps[name][0], context)
            results[name.upper()] = destination
        return {"OUTPUT": str(folder), **results}

    def _destinations(
        self, parameters: Parameters, context: QgsProcessingContext, source: str
    ) -> dict[str, str]:
        paths = {
            name: self.parameterAsOutputLayer(parameters, name.upper(), context)
            for name in self.maps
        }
        taken = {os.path.realpath(source)}
        for path in filter(None, paths.values()):
            if os.path.realpath(path) in taken:
                raise QgsProcessingException(
                    f"{path} is also the input or another output. Choose another file name."
                )
            taken.add(os.path.realpath(path))
        return {name: path for name, path in paths.items() if path}


class SensitivityAnalysis(_Algorithm):
    subcommand = "analyze"
    maps: ClassVar = {
        "sensitivity": ("Sensitivity", True),
        "p_positive": ("Probability of a positive sensitivity", True),
        "discrepancy": ("Discrepancy", True),
        "response": ("Response", True),
    }
    files: ClassVar = {**_Algorithm.files, "REPORT": "report.html"}

    def name(self) -> str:
        return "sensitivity"

    def displayName(self) -> str:
        return "Sensitivity analysis"

    def shortHelpString(self) -> str:
        return " ".join((_SENSITIVITY_HELP + _COMMON_HELP).split())

    def initAlgorithm(self, configuration: Any = None) -> None:
        add = self.addParameter
        add(QgsProcessingParameterFeatureSource("POINTS", "Points", [compat.POINTS]))
        self.add_raster("Covariate raster, such as elevation")
        add(QgsProcessingParameterField("FIELD", "Response field", None, "POINTS", optional=True))
        add(QgsProcessingParameterEnum("FAMILY", "Family", list(_FAMILIES), defaultValue=0))
        title = "Window: the surveyed area"
        add(QgsProcessingParameterFeatureSource("WINDOW", title, [compat.POLYGONS], optional=True))
        title = "Direction: uphill, a compass name or a bearing"
        add(QgsProcessingParameterString("DIRECTION", title, "uphill"))
        self.add_resolution_and_outputs()
        self.addOutput(QgsProcessingOutputHtml("REPORT", "Report"))

    def inputs(
        self,
        parameters: Parameters,
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
        scratch: Path,
    ) -> list[str]:
        points = self.parameterAsSource(parameters, "POINTS", context)
        if points is None:
            raise QgsProcessingException(self.invalidSourceError(parameters, "POINTS"))
        window = self.parameterAsSource(parameters, "WINDOW", context)
        if window is None and parameters.get("WINDOW"):
            raise QgsProcessingException(self.invalidSourceError(parameters, "WINDOW"))
        field = self.parameterAsString(parameters, "FIELD", context)
        options = {
            "response": field,
            "family": list(_FAMILIES.values())[self.parameterAsEnum(parameters, "FAMILY", context)],
            "direction": self.parameterAsString(parameters, "DIRECTION", context).strip(),
        }
        if window is not None:
            path = scratch / "window.gpkg"
            options["window"] = layers.export(window, "", path, context, feedback)
        exported = layers.export(points, field, scratch / "points.gpkg", context, feedback)
        return [*(f"--{name}={value}" for name, value in options.items() if value), exported]


class RasterGradient(_Algorithm):
    subcommand = "gradient"
    maps: ClassVar = {
        "covariate_slope": ("Slope", True),
        "covariate_bearing": ("Bearing of steepest ascent", True),
        "covariate_dx": ("Eastward gradient", False),
        "covariate_dy": ("Northward gradient", False),
    }

    def name(self) -> str:
        return "gradient"

    def displayName(self) -> str:
        return "Raster gradient"

    def shortHelpString(self) -> str:
        return " ".join((_GRADIENT_HELP + _COMMON_HELP).split())

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.add_raster("Raster, such as elevation")
        self.add_resolution_and_outputs()
