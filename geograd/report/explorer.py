"""What the report's interactive map shows of a set of results."""

from dataclasses import replace
from functools import cache

import geopandas as gpd
from markupsafe import Markup

from geograd.common.aliases import Array
from geograd.derived.layers import used_points, window_layer
from geograd.plots.labels import scale_text, title
from geograd.plots.maps import presences
from geograd.plots.preview import ENDS, NUMBERED_ZONES, Group, Preview
from geograd.plots.scales import Scale
from geograd.quantities.definitions import SUPPORT
from geograd.report.interactive import MapLayer, MapView, interactive_map
from geograd.report.results import Results

# Every layer adds to the size of the file, and for groups it does so once a group.
_LAYERS = ("sensitivity", "p_positive", "effect", "response", "response_slope", "covariate")
_OF_CHANGE = ("trend", "vertical_velocity")
_GROUP_LAYERS = ("sensitivity", "p_positive", "response")


def explorer(results: Results) -> Markup:
    """The main maps of each group, at each scale that was mapped."""

    @cache  # The page stores what is one object only once.
    def points(group: Group) -> gpd.GeoSeries | None:
        return used_points(results.fits[group]).geometry if group in results.fits else None

    views = []
    for preview in results.previews:
        groups: list[Group] = [*preview.groups] or [None]
        wanted = _GROUP_LAYERS if preview.groups else _LAYERS + _OF_CHANGE
        colours = {name: _in_shown_units(scale) for name, scale in preview.scales.items()}
        for group in groups:
            values, fit = preview.values(group), results.fits.get(group)
            names = [name for name in wanted if name in values] or results.names[:1]
            view = MapView(
                scale_text(preview.attrs).capitalize(),
                preview.sheets[group].grid,
                [_layer(preview, group, name, colours[name]) for name in names],
                group,
                support=None if preview.unsupported(group) is None else values[SUPPORT],
                shade=preview.shade,
                zones=preview.zones_of(group),
                numbered=NUMBERED_ZONES,
                points=points(group),
                absent=None if fit is None else _absences(presences(fit)),
            )
            views.append(view)
    window = window_layer(next(iter(results.fits.values())))
    level = float(results.attrs.get("level", 0.95))
    return interactive_map(views, grid=results.preview.grid, level=level, outlines=window)


def _absences(present: Array | None) -> Array | None:
    return None if present is None else ~present


def _in_shown_units(scale: Scale) -> Scale:
    factor = scale.factor
    words = {value * factor: word for value, word in scale.words.items()}
    return replace(scale, low=scale.low * factor, high=scale.high * factor, words=words, factor=1.0)


def _layer(preview: Preview, group: Group, name: str, colours: Scale) -> MapLayer:
    unit = preview.units[name]
    limits = preview.intervals[None].values | preview.intervals[group].values
    bands = [preview.values(group)[name], *(limits[name + e] for e in ENDS if name + e in limits)]
    # The page matches layers across scales by title, so that must not depend on the scale.
    heading = title(name, {**preview.attrs, "scale": 0})
    shown = [band * unit.factor for band in bands]
    layer = MapLayer(heading, preview.reading(name, group), unit.text, colours, *shown)
    return replace(layer, certainty=preview.certainty(name, group))
