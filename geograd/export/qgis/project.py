"""A QGIS project, written as XML so that QGIS need not be installed."""

import copy
import zipfile
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from xml.etree.ElementTree import Element

from pyproj import CRS

from geograd.common.escaping import child, qgis_document
from geograd.export.qgis.styles import QGIS_VERSION
from geograd.geo.grid import Bounds


@dataclass(frozen=True)
class Layer:
    """A layer of the project. `source` is relative, and `crs` is by default the project's.

    A veil dims the map below it, and has its translucency in its style.
    """

    title: str
    source: str
    style: Element
    visible: bool = False
    about: str = ""
    opacity: float = 1.0
    crs: CRS | None = None
    is_veil: bool = False

    @property
    def is_raster(self) -> bool:
        """Whether GDAL, and not OGR, opens it."""
        return self.source.endswith(".tif")


@dataclass(frozen=True)
class Branch:
    """A group in the layer tree. In an `exclusive` one, ticking an entry unticks the rest."""

    title: str
    entries: "list[Layer | Branch]" = field(default_factory=list)
    visible: bool = True
    exclusive: bool = False


def write_project(
    path: Path, tree: Branch, crs: CRS | None, bounds: Bounds, record: dict[str, str]
) -> None:
    """Write a .qgz that opens on `bounds`, titled as the root of `tree`."""
    root = Element("qgis", version=QGIS_VERSION, projectname=tree.title)
    child(root, "title", tree.title)
    _crs(child(root, "projectCrs"), crs)
    legend, layers = child(root, "layer-tree-group"), Element("projectlayers")
    _grow(legend, tree, layers, crs)
    canvas = child(root, "mapcanvas", name="theMapCanvas")
    view = _with_margin(bounds)
    extent = child(canvas, "extent")
    for side, value in view.items():
        child(extent, side, value)
    _crs(child(canvas, "destinationsrs"), crs)
    root.append(layers)
    properties = child(root, "properties")
    child(child(properties, "Paths"), "Absolute", "false", type="bool")
    child(child(properties, "SpatialRefSys"), "ProjectionsEnabled", 1, type="int")
    metadata = child(root, "projectMetadata")
    child(metadata, "title", tree.title)
    child(metadata, "abstract", "\n".join(f"{key}: {value}" for key, value in record.items()))
    _crs(child(child(root, "ProjectViewSettings"), "DefaultViewExtent", **view), crs)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("project.qgs", qgis_document(root))


def _with_margin(bounds: Bounds) -> dict[str, float]:
    west, south, east, north = map(float, bounds)
    x, y = 0.03 * (east - west), 0.03 * (north - south)
    return {"xmin": west - x, "ymin": south - y, "xmax": east + x, "ymax": north + y}


def _grow(node: Element, branch: Branch, layers: Element, crs: CRS | None) -> None:
    for entry in branch.entries:
        state = {
            "name": entry.title,
            "checked": "Qt::Checked" if entry.visible else "Qt::Unchecked",
        }
        if isinstance(entry, Layer):
            identifier = f"geograd_layer_{len(layers):05d}"
            _layer(layers, entry, identifier, crs)
            legend_shown = entry.visible and entry.source != "hillshade.tif"
            child(node, "layer-tree-layer", id=identifier, expanded=int(legend_shown), **state)
        elif entry.entries:
            group = child(node, "layer-tree-group", expanded=int(entry.visible), **state)
            if entry.exclusive:
                ticked = [index for index, part in enumerate(entry.entries) if part.visible]
                group.set("mutually-exclusive", "1")
                group.set("mutually-exclusive-child", str(ticked[0] if ticked else -1))
            _grow(group, entry, layers, crs)


def _layer(layers: Element, layer: Layer, identifier: str, crs: CRS | None) -> None:
    element = child(layers, "maplayer", type="raster" if layer.is_raster else "vector")
    element.set("labelsEnabled", layer.style.get("labelsEnabled", "0"))
    child(element, "id", identifier)
    child(element, "datasource", f"./{layer.source}")
    child(element, "layername", layer.title)
    child(element, "abstract", layer.about)
    _crs(child(element, "srs"), layer.crs or crs)
    child(element, "provider", "gdal" if layer.is_raster else "ogr", encoding="UTF-8")
    element.extend(copy.deepcopy(layer.style))
    for renderer in element.iter("rasterrenderer"):
        renderer.set("opacity", str(layer.opacity))


def _crs(parent: Element, crs: CRS | None) -> None:
    element = child(parent, "spatialrefsys")
    if crs is not None:
        wkt, authority = _described(crs.srs)
        child(element, "wkt", wkt)
        child(element, "authid", authority)


@cache
def _described(definition: str) -> tuple[str, str]:
    crs = CRS(definition)
    return crs.to_wkt(), ":".join(crs.to_authority(min_confidence=100) or ())
