"""From maps as they are stored to maps as they are shown: words, units, relief and veil."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from geograd.common.errors import GeogradError, warn
from geograd.derived.groups import Fitted, Groups, first_member, maps_of
from geograd.derived.zones import optional_inputs
from geograd.plots.fading import DIVISORS, fading_inputs
from geograd.plots.labels import Attrs
from geograd.plots.preview import ZONE_INPUTS, Preview
from geograd.plots.relief import gradient_names, gradient_of, hillshade, steep
from geograd.plots.terrain import is_terrain
from geograd.plots.units import with_area_unit
from geograd.plots.wording import Wording
from geograd.quantities.definitions import SUPPORT, variables
from geograd.quantities.directions import undescribed


def fit_attrs(fit: Fitted | None) -> dict[str, Any]:
    """How a fit was made; for groups, the first of them."""
    first = first_member(fit)
    return {} if first is None else {**first.attrs, "shown_family": first.family}


def mapped_part(fit: Fitted, maps: xr.Dataset) -> Fitted | None:
    """The fit; of groups, those that the maps hold, in their order."""
    stack = maps.attrs.get("group_dimension")
    if not isinstance(fit, Groups):
        return fit
    labels = [str(label) for label in maps[stack].values] if stack in maps.dims else []
    if not labels or not set(labels) <= set(fit.analyses):
        return None
    return replace(fit, analyses={label: fit.analyses[label] for label in labels})


def completed(maps: xr.Dataset, fit: Fitted | None) -> xr.Dataset:
    """The maps, with what the hillshade and the veil need added from the fit if they lack it."""
    first, held = first_member(fit), list(map(str, maps.data_vars))
    if fit is None or first is None:
        return maps
    if first.covariate is not None and not gradient_names("covariate", held):
        missing = [name for name in ("covariate_dx", "covariate_dy") if name not in held]
        maps = _joined(maps, maps_of(first, missing, like=maps), missing)
    part = mapped_part(fit, maps)
    if part is not None and SUPPORT in first.quantities and SUPPORT not in held:
        maps = _joined(maps, maps_of(part, SUPPORT, like=maps), [SUPPORT])
    lacking = {n for name in held if not fading_inputs(name, held) for n in DIVISORS.get(name, ())}
    if part is not None and first.has_time and lacking:
        asked = {"scale": maps.attrs.get("scale") or None, **map_options(maps.attrs)}
        names = [variable for name in sorted(lacking) for variable in variables(name)]
        maps = _joined(maps, maps_of(part, sorted(lacking), like=maps, **asked), names)
    return maps


def map_options(attrs: Attrs) -> dict[str, Any]:
    """The options with which a set of maps was made, apart from the scale."""
    return {
        "direction": undescribed(attrs.get("direction", "uphill")),
        "link": bool(attrs.get("link")),
        "level": float(attrs.get("level", 0.95)),
        "time": attrs.get("time"),
    }


def zone_inputs(maps: xr.Dataset, fit: Fitted | None, fdr: float | None) -> dict[str, xr.Variable]:
    """What the zones of these maps use and the maps lack, computed from the fit."""
    part = None if fit is None else mapped_part(fit, maps)
    missing = [name for name in optional_inputs(maps) if name not in maps]
    if part is None or fdr is None or not missing or any(n not in maps for n in ZONE_INPUTS):
        return {}
    scale = maps.attrs.get("scale") or None
    try:
        extra = maps_of(part, missing, maps, scale=scale, **map_options(maps.attrs))
    except GeogradError as error:
        warn(f"The zones were made without the maps of {' and '.join(missing)}. {error}")
        return {}
    return {name: extra[name].variable for name in missing}


def _joined(maps: xr.Dataset, extra: xr.Dataset, names: list[str]) -> xr.Dataset:
    return maps.assign({name: extra[name].variable for name in names})


def presented(preview: Preview, fit: Fitted | None, wording: Wording) -> Preview:
    """The preview with the names and units to show, and with a hillshade if it is of terrain."""
    attrs = wording.applied({**fit_attrs(fit), **preview.attrs})
    attrs = with_area_unit(attrs, fit, _typical_response(preview))
    gradient, shade = gradient_of("covariate", preview.values()), None
    if gradient is not None:
        wanted = is_terrain(attrs, gradient) if wording.hillshade == "auto" else wording.hillshade
        shade = hillshade(gradient, steep(gradient)) if wanted else None
    return replace(preview, attrs=attrs, shade=shade)


def shown_like(preview: Preview, model: Preview) -> Preview:
    """Other maps of the same fit, in the names and units of `model`."""
    return replace(preview, attrs={**model.attrs, "scale": 0, **preview.attrs, **_shown(model)})


def _shown(preview: Preview) -> dict[str, Any]:
    return {key: value for key, value in preview.attrs.items() if key.startswith("shown_")}


def _typical_response(preview: Preview) -> float:
    """The mean over the map; for groups, the median of their means."""
    maps = (sheet.values.get("response", np.empty(0)) for sheet in preview.sheets.values())
    means = [np.nanmean(values) for values in maps if np.isfinite(values).any()]
    return float(np.median(means)) if means and not preview.attrs.get("link") else np.nan
