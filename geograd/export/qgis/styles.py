"""QGIS styles, as the XML that a .qml file, a GeoPackage and a project all share."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

from matplotlib.colors import to_rgb

from geograd.common.escaping import child
from geograd.plots.fading import CLEAR, STRENGTHS
from geograd.plots.scales import FADED, VEIL, VEIL_OPACITY, Scale

# The oldest QGIS in which these files are tested; later ones upgrade them on reading.
QGIS_VERSION = "3.22.0"


def raster_style(scale: Scale) -> Element:
    """Band 1 through a colour ramp with fixed limits and a written-out legend."""
    stops = [(value, colour, 1.0, label) for value, colour, label in scale.stops()]
    return _ramp("INTERPOLATED", scale.low, scale.high, stops)


def veil_style() -> Element:
    """Translucent grey where band 1 is 0, and nothing where it is 1."""
    stops = [(0.5, VEIL, VEIL_OPACITY, "0  beyond the data"), (1, "#ffffff", 0, "1  supported")]
    return _ramp("DISCRETE", 0, 1, stops)


def class_style(colours: Sequence[str], labels: Sequence[str]) -> Element:
    """A colour and a label for each whole number in band 1, from 1 up."""
    style, renderer = _raster("paletted", band=1)
    palette = child(renderer, "colorPalette")
    for number, (colour, label) in enumerate(zip(colours, labels, strict=True), 1):
        child(palette, "paletteEntry", value=number, color=colour, alpha=255, label=label)
    return style


def share_style(colour: str) -> Element:
    """Band 1, from white at 0 to a colour at 1."""
    return _ramp("INTERPOLATED", 0, 1, [(0, "#ffffff", 1.0, "0%"), (1, colour, 1.0, "100%")])


def fading_style() -> Element:
    """Fades the map below by band 1, the probability of its sign.

    A style can take opacity only from a band of its own file, and a map's bands are its values.
    """
    stops = [
        (sure, FADED, 1 - kept, f"sign {100 * sure:g}% sure: {kept:.0%} of the colour")
        for sure, kept in STRENGTHS.items()
    ]
    return _ramp("INTERPOLATED", min(STRENGTHS), CLEAR, stops)


def _ramp(
    kind: str, low: float, high: float, stops: Sequence[tuple[float, str, float, str]]
) -> Element:
    """Band 1 through stops of value, colour, opacity and label."""
    style, renderer = _raster("singlebandpseudocolor", band=1)
    renderer.attrib |= {"classificationMin": str(low), "classificationMax": str(high)}
    shader = child(
        child(renderer, "rastershader"),
        "colorrampshader",
        colorRampType=kind,
        classificationMode=1,
        minimumValue=low,
        maximumValue=high,
        clip=0,
    )
    for value, colour, opacity, label in stops:
        child(shader, "item", value=value, color=colour, alpha=round(255 * opacity), label=label)
    # QGIS's continuous legend would print 3e-7 as 0.
    child(shader, "rampLegendSettings", useContinuousLegend=0)
    return style


def hillshade_style() -> Element:
    """Greys, from black at 0 to white at 255."""
    style, renderer = _raster("singlebandgray", grayBand=1, gradient="BlackToWhite")
    contrast = child(renderer, "contrastEnhancement")
    child(contrast, "minValue", 0)
    child(contrast, "maxValue", 255)
    child(contrast, "algorithm", "StretchToMinimumMaximum")
    return style


def _raster(kind: str, **attributes: object) -> tuple[Element, Element]:
    style = Element("qgis", version=QGIS_VERSION)
    pipe = child(style, "pipe")
    renderer = child(pipe, "rasterrenderer", type=kind, opacity=1, alphaBand=-1, **attributes)
    child(child(renderer, "minMaxOrigin"), "limits", "None")
    return style, renderer


def _rgba(colour: str) -> str:
    return ",".join(str(round(255 * part)) for part in to_rgb(colour)) + ",255"


def _symbol(kind: str) -> Element:
    return Element("symbol", type=kind, name="0", alpha="1", clip_to_extent="1")


def _add_layer(symbol: Element, kind: str, **options: object) -> Element:
    layer = child(symbol, "layer", **{"class": kind}, enabled=1)
    table = child(layer, "Option", type="Map")
    for name, value in options.items():
        child(table, "Option", name=name, type="QString", value=value)
    return layer


def marker(colour: str, size: float, shape: str = "circle", edge: str = "#111111") -> Element:
    """A point symbol, its size in millimetres."""
    symbol = _symbol("marker")
    outline = {"outline_color": _rgba(edge), "outline_width": 0.4 if shape == "cross2" else 0.15}
    _add_layer(symbol, "SimpleMarker", name=shape, color=_rgba(colour), size=size, **outline)
    return symbol


def line(colour: str, width: float, casing: str | None = None) -> Element:
    """A line symbol, with a casing that keeps it visible over any map."""
    symbol = _symbol("line")
    for shade, thickness in [(casing, width + 0.35), (colour, width)]:
        if shade is not None:
            options = {"line_color": _rgba(shade), "line_width": thickness, "capstyle": "flat"}
            _add_layer(symbol, "SimpleLine", **options)
    return symbol


def arrow(colour: str) -> Element:
    """A line with a head at its end."""
    symbol = line(colour, 0.3)
    head = marker(colour, 2.2, "filled_arrowhead", colour)
    head.set("name", f"@0@{len(symbol)}")
    _add_layer(symbol, "MarkerLine", placement="lastvertex", rotate=1).append(head)
    return symbol


def outline(colour: str, width: float) -> Element:
    """A polygon's edge. A fill would falsify the colours of the map below."""
    symbol = _symbol("fill")
    edge = {"outline_color": _rgba(colour), "outline_width": width, "joinstyle": "round"}
    _add_layer(symbol, "SimpleFill", style="no", **edge)
    return symbol


def single(symbol: Element) -> Element:
    """A style that draws every feature alike."""
    style = Element("qgis", version=QGIS_VERSION)
    child(child(style, "renderer-v2", type="singleSymbol"), "symbols").append(symbol)
    return style


def by_rule(rules: Sequence[tuple[str, str, Element]]) -> Element:
    """A style from rules of label, filter expression and symbol."""
    style = Element("qgis", version=QGIS_VERSION)
    renderer = child(style, "renderer-v2", type="RuleRenderer")
    root, symbols = child(renderer, "rules", key="root"), child(renderer, "symbols")
    for index, (label, condition, symbol) in enumerate(rules):
        child(root, "rule", key=f"rule{index}", label=label, filter=condition, symbol=index)
        symbol.set("name", str(index))
        symbols.append(symbol)
    return style


def labelled(style: Element, expression: str) -> Element:
    """The style, with the value of an expression written on each feature over a white halo."""
    style.set("labelsEnabled", "1")
    settings = child(child(style, "labeling", type="simple"), "settings")
    font = {"fontSize": 10, "fontWeight": 75, "textColor": _rgba("#111111"), "textOpacity": 1}
    text = child(settings, "text-style", fieldName=expression, isExpression=1, **font)
    halo = {"bufferSize": 0.9, "bufferSizeUnits": "MM", "bufferColor": _rgba("#ffffff")}
    child(text, "text-buffer", bufferDraw=1, bufferOpacity=1, **halo)
    child(settings, "placement", placement=1, centroidInside=1, centroidWhole=1)  # Over a point.
    child(settings, "rendering", drawLabels=1, obstacle=0)
    return style


def field(name: str) -> str:
    """A column's name as it stands in a QGIS expression."""
    return '"' + name.replace('"', '""') + '"'


def recorded(style: Element, record: dict[str, str]) -> Element:
    """The style with its provenance, as layer properties."""
    table = child(child(style, "customproperties"), "Option", type="Map")
    for key, value in record.items():
        child(table, "Option", name=f"geograd/{key}", type="QString", value=value)
    return style
