"""How the layers of a results folder are titled, grouped and ticked in the project."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

from pyproj import CRS

from geograd.export.manifest import VECTORS
from geograd.export.qgis.project import Branch, Layer
from geograd.export.vectors import BROAD_ZONES, GROUP_NUMBER, VectorLayer
from geograd.plots.labels import reading, scale_text, title
from geograd.plots.preview import Group
from geograd.quantities.definitions import CHANGE, SUPPORT, SURFACES
from geograd.report.results import Results

HILLSHADE, RESIDUALS = "hillshade", "residuals"

# Enough for the relief to show through, while the colours can still be matched to the legend.
_MAP_OPACITY = 0.75
_FIRST_SHOWN = ("sensitivity", "response_slope", "covariate_slope")
_VECTORS_SHOWN = ("outliers", "points", "dropped_points", "boundaries", "aggregates", "window")

Entries = list[Layer | Branch]


@dataclass(frozen=True)
class RasterLayer:
    """A raster that was written: its group, quantity, relative path, style and CRS.

    It is `broad` if it is one of the maps that were added at a broader scale. `fading` is the
    raster that is drawn over it, to fade it where its sign is uncertain.
    """

    group: Group
    name: str
    source: str
    style: Element
    crs: CRS | None
    broad: bool = False
    fading: "RasterLayer | None" = None


def layer_tree(
    results: Results,
    rasters: list[RasterLayer],
    vectors: list[VectorLayer],
    predictors: Mapping[Group, Branch],
) -> Branch:
    """Vectors over the veil over the maps over the hillshade, with one map showing.

    Each group's `predictors` lie over its other maps, so that one tick shows any of them.
    """
    shown = [*_VECTORS_SHOWN, "zones" if results.broad is None else BROAD_ZONES]
    shown += ["covariate_arrows"] * (not results.fits)
    maps = [raster for raster in rasters if raster.name != HILLSHADE]
    first = _first_shown(maps, results)
    shared: Entries = [_vector(layer, shown) for layer in vectors if not layer.groups]
    groups: Entries = []
    for number, label in enumerate(results.labels, 1):
        features = [_vector(layer, shown, number) for layer in vectors if label in layer.groups]
        layers = _maps(
            [raster for raster in maps if raster.group == label],
            results,
            first,
            predictors.get(label),
        )
        groups.append(Branch(label, [*features, *layers], visible=number == 1))
    entries: Entries = [
        Branch("Points, lines and zones", shared),
        Branch(f"By {results.by}", groups, exclusive=True),
        *_maps(
            [raster for raster in maps if raster.group is None],
            results,
            first,
            predictors.get(None),
        ),
    ]
    for raster in rasters:
        if raster.name == HILLSHADE:
            shaded = results.preview.shade is not None
            entries = [_translucent(entry) for entry in entries] if shaded else entries
            description = "Relief of the covariate, lit from the north-west."
            entries.append(Layer("Hillshade", raster.source, raster.style, shaded, description))
    return Branch(results.heading, entries)


def _first_shown(maps: list[RasterLayer], results: Results) -> tuple[str, bool]:
    """The name of the map to tick, and whether it is the broad one."""
    group, broad = next(iter(results.preview.groups), None), results.broad is not None
    names = [raster.name for raster in maps if raster.group == group and raster.broad == broad]
    names.sort(key=lambda name: name == SUPPORT)
    return next((name for name in _FIRST_SHOWN if name in names), names[0]), broad


def _maps(
    rasters: list[RasterLayer], results: Results, first: tuple[str, bool], predictors: Branch | None
) -> Entries:
    """The veil, any `predictors`, the broad maps, then the others under their headings."""
    veil: Entries = []
    sections: dict[str, Entries] = {}
    for raster in sorted(rasters, key=lambda raster: not raster.broad):
        if raster.name == SUPPORT:
            needed = results.preview.unsupported(raster.group) is not None
            veil.append(replace(_raster(raster, results, needed), is_veil=True))
        else:
            layer = _raster(raster, results, (raster.name, raster.broad) == first)
            sections.setdefault(_section(raster, results), []).append(_faded(layer, raster.fading))
    return [
        *veil,
        *filter(None, [predictors]),
        *(Branch(heading, layers) for heading, layers in sections.items()),
    ]


def _faded(layer: Layer, fading: RasterLayer | None) -> Layer | Branch:
    """A map and its fading go in one group, so that one tick shows or hides both."""
    if fading is None:
        return layer
    description = "The probability of the likelier sign. Untick it to see the colours unfaded."
    over = Layer(
        "Fading where the sign is uncertain", fading.source, fading.style, True, description
    )
    entries: Entries = [replace(over, is_veil=True), replace(layer, visible=True)]
    return Branch(layer.title, entries, layer.visible)


def _section(raster: RasterLayer, results: Results) -> str:
    if raster.name == RESIDUALS:
        return "Model check"
    if raster.broad:
        return scale_text(results.lead.attrs).capitalize()
    if not reading(raster.name, {}):
        return "Other maps"
    surface = raster.name.split("_")[0]
    heading = surface.capitalize() if surface in SURFACES else "Relationship"
    heading = "Change over time" if raster.name in CHANGE else heading
    scaled = results.lead.attrs.get("scale")
    return f"{heading}, {scale_text(results.attrs)}" if scaled else heading


def _raster(raster: RasterLayer, results: Results, visible: bool) -> Layer:
    if raster.name == RESIDUALS:
        description = "Positive where there are more points than the fit expects."
        return Layer("Residuals", raster.source, raster.style, False, description, crs=raster.crs)
    preview = results.lead if raster.broad else results.preview
    attrs, unit = preview.attrs, preview.units[raster.name]
    heading, units, description = (
        title(raster.name, attrs),
        unit.text,
        preview.reading(raster.name, raster.group),
    )
    if unit.factor != 1:
        units = f"legend in {units}"
        description += f" The cells hold {preview.stored_units[raster.name]}."
    bare = units.lower() in ("", heading.lower())
    heading += f", {scale_text(attrs)}" if attrs.get("scale") and raster.name != SUPPORT else ""
    return Layer(
        heading + f" ({units})" * (not bare), raster.source, raster.style, visible, description
    )


def _vector(layer: VectorLayer, shown: list[str], number: int | None = None) -> Layer:
    # Filtering by number keeps the group's label, which may hold anything, out of SQL.
    subset = "" if number is None else f'|subset="{GROUP_NUMBER}" = {number}'
    source = f"{VECTORS}|layername={layer.table}{subset}"
    return Layer(layer.title, source, layer.style, layer.table in shown)


def _translucent(entry: Layer | Branch) -> Layer | Branch:
    if isinstance(entry, Layer):
        return entry if entry.is_veil else replace(entry, opacity=_MAP_OPACITY)
    return replace(entry, entries=[_translucent(part) for part in entry.entries])
