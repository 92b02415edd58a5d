"""Summaries of the quantities at any places, and what each is called and measured in."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.common.threads import imap, serial_blas
from geograd.families import Family
from geograd.families.links import IDENTITY, Link, Log
from geograd.fitting.analysis import Analysis
from geograd.fitting.surfaces import RasterSurface
from geograd.geo.places import Places
from geograd.inference.posterior import shared_normals
from geograd.mapping.averaging.scales import checked_scale
from geograd.mapping.chain_rule import TermsAt
from geograd.quantities.definitions import (
    COVARIATE,
    CURVATURE,
    SUPPORT,
    Draws,
    SurfaceDraws,
    chosen,
    variables,
)
from geograd.quantities.directions import describe, unit_vector
from geograd.quantities.draws import Local
from geograd.quantities.summaries import NormalSummaries, check_level, summarise
from geograd.quantities.tails import far_summaries, is_extreme

_RUN, _NORMAL_RUN = 2048, 16384
"""Places in one job for a thread, with draws and without: some tens of milliseconds of work."""
PRECISE = 2048
"""Draws for values at points, and for the far tails."""
_NUMBERS = 2**16
"""Draws of one quantity that are formed at a time: few enough to stay in the cache."""


@dataclass(frozen=True, eq=False)
class Request:
    """What is asked of an analysis. `direction` is a unit vector, or `None` for uphill."""

    quantities: tuple[str, ...]
    direction: Array | None
    link: bool
    level: float
    attrs: Mapping[str, Any]
    family: Family

    @classmethod
    def checked(
        cls,
        analysis: Analysis,
        quantities: str | Iterable[str] | None,
        direction: Any = "uphill",
        link: bool = False,
        level: float = 0.95,
        scale: Any = None,
    ) -> "Request":
        names, level = chosen(quantities, analysis.quantities), check_level(level)
        scale = checked_scale(analysis, scale)
        if not scale and (curved := [name for name in names if name in CURVATURE]):
            raise GeogradError(
                f"{curved[0]!r} needs a scale, since the surface is too rough to have a curvature "
                'at a point. Give scale="auto", or a width in metres.'
            )
        attrs = {
            **analysis.attrs,
            "direction": describe(direction),
            "link": int(link),
            "level": level,
            "scale": scale,
        }
        return cls(names, unit_vector(direction), bool(link), level, attrs, analysis.family)

    @property
    def scale(self) -> float:
        """In metres, and 0 for a point. `geograd.mapping.at_scale` serves the others."""
        return self.attrs["scale"]

    @property
    def variables(self) -> list[str]:
        return [variable for name in self.quantities for variable in variables(name)]

    @property
    def needs_response(self) -> bool:
        return not set(self.quantities) <= {*COVARIATE, "covariate_curvature", SUPPORT}

    def combined(self, draws: Mapping[str, Array], terms: TermsAt | None) -> Draws:
        """Draws of the quantities. Those of the response gain the covariate's terms, in place."""
        y, x, effect = draws.get("response"), draws.get("covariate"), None
        if y is not None and x is not None and terms is not None:
            x = np.tile(x, y.shape[-1] // x.shape[-1]) if y.shape != x.shape else x
            effect = terms.add(y, x)
        link = IDENTITY if self.link else self.family.link
        response = None if y is None else SurfaceDraws(y, link)
        return Draws(response, None if x is None else SurfaceDraws(x), self.direction, effect)

    def described(self, variable: str) -> dict[str, str]:
        """The `long_name` and `units` of a variable."""
        return described(variable, self.attrs, self.family.link)


def evaluate(
    analysis: Analysis,
    request: Request,
    places: Places,
    strides: Mapping[str, int] | None = None,
    precise: bool = False,
) -> Array:
    """A row for each of the request's variables, with NaN at places that are not valid.

    `precise` takes more draws than a map can afford, and double precision.
    """
    if SUPPORT in request.quantities:
        return _with_support(analysis, request, places, strides, precise)
    dtype = np.float64 if precise else np.float32
    result: Array = np.full((len(request.variables), len(places)), np.nan, dtype)
    valid = analysis.valid(places)
    if not valid.any():
        return result
    places, strides = places.only(valid), strides or dict.fromkeys(analysis.surfaces, 1)
    normal = set(COVARIATE) if isinstance(analysis.covariate, RasterSurface) else set()
    with serial_blas:
        local = analysis.local(
            places, strides if request.needs_response else {"covariate": strides["covariate"]}
        )
        if precise or is_extreme(request.level):
            for name, surface in local.items():
                normals = shared_normals(PRECISE, 0, name == "covariate", request.attrs["seed"])
                local[name] = surface.repeated(normals[0])
        size = _NORMAL_RUN if set(request.quantities) <= normal else _RUN
        runs = [slice(start, start + size) for start in range(0, len(places), size)]
        terms = TermsAt.of(analysis, local, places)
        parts = imap(
            lambda rows: _summaries(analysis, request, local, terms, rows, normal, dtype), runs
        )
        index = None if valid.all() else np.flatnonzero(valid)
        for rows, part in zip(runs, parts, strict=True):
            result[:, rows if index is None else index[rows]] = part
    return result


def _with_support(
    analysis: Analysis,
    request: Request,
    places: Places,
    strides: Mapping[str, int] | None,
    precise: bool,
) -> Array:
    """Support is a property of the place, so it is put in beside what the posterior gives."""
    others = tuple(name for name in request.quantities if name != SUPPORT)
    if others:
        result = evaluate(analysis, replace(request, quantities=others), places, strides, precise)
    else:
        result = np.empty((0, len(places)), np.float64 if precise else np.float32)
    support, valid = np.full(len(places), np.nan), analysis.valid(places)
    if valid.any():
        with serial_blas:
            support[valid] = analysis.supported(
                places.only(valid), (strides or {}).get("covariate", 1)
            )
    return np.insert(result, request.variables.index(SUPPORT), support, axis=0)


def _summaries(
    analysis: Analysis,
    request: Request,
    local: Mapping[str, Local],
    terms: TermsAt | None,
    rows: slice,
    normal: set[str],
    dtype: type,
) -> Array:
    pieces: dict[str, list[Array]] = {name: [] for name in request.quantities}
    if normal & set(pieces):
        covariate = NormalSummaries(*local["covariate"].normal(rows), request.level)
        for name in normal & set(pieces):
            pieces[name].append(covariate.part(name.removeprefix("covariate")))
    if drawn := [name for name in pieces if name not in normal]:
        drawers = {name: surface.shared(rows, dtype) for name, surface in local.items()}
        first = next(iter(local.values()))
        terms = terms and terms.only(rows)
        step = _NUMBERS // len(first.normals)
        for start in range(0, len(first.design[rows]), step):
            part = slice(start, start + step)
            draws = {name: draw(part) for name, draw in drawers.items()}
            with np.errstate(all="ignore"):
                both = request.combined(draws, terms and terms.only(part))
                summaries = summaries_of(analysis, both, drawn, request.level)
            for name, summary in zip(drawn, summaries, strict=True):
                pieces[name].append(summary)
    return np.vstack([np.hstack(parts) for parts in pieces.values()], dtype=dtype)


def summaries_of(analysis: Analysis, draws: Draws, names: list[str], level: float) -> list[Array]:
    """For each quantity, a row for it and for each of its companions."""
    if not is_extreme(level):
        return [summarise(draws, name, level) for name in names]
    mixtures = [s for s in analysis.surfaces.values() if not isinstance(s, RasterSurface)]
    return far_summaries(draws, names, level, max(len(s.posterior.field.kernels) for s in mixtures))


def described(variable: str, attrs: Mapping[str, Any], link: Link = IDENTITY) -> dict[str, str]:
    """The `long_name` and `units` of a variable."""
    name = variable.removesuffix("_lower").removesuffix("_upper")
    y, x = attrs.get("response_name", ""), attrs.get("covariate_name", "")
    y_units, x_units = attrs.get("response_units") or y, attrs.get("covariate_units") or x
    if attrs.get("link") and link.label:
        y, y_units = f"{link.label} of {y}", link.units(y_units)
    subject, units = (y, y_units) if name.startswith("response") else (x, x_units)
    rate = f"{units} per {attrs['distance_unit']}"
    long_name, units = {
        "": (subject, units),
        "_dx": (f"gradient of {subject} towards grid east", rate),
        "_dy": (f"gradient of {subject} towards grid north", rate),
        "_slope": (f"slope of {subject}", rate),
        "_bearing": (f"bearing of the steepest ascent of {subject}", "degrees"),
        "_curvature": (f"curvature of {subject}", f"{rate} per {attrs['distance_unit']}"),
        "sensitivity": (
            f"sensitivity of {y} to {x}, {attrs['direction']}",
            f"{y_units} per {x_units}",
        ),
        "discrepancy": (f"angular discrepancy of {y} and {x}", "1"),
        "p_positive": ("probability that the sensitivity is above 0", "1"),
        "effect": (f"effect of {x} on {y} at a fixed place", f"{y_units} per {x_units}"),
        "p_effect_positive": ("probability that the effect is above 0", "1"),
        "support": ("1 where the data support the maps, 0 where they extrapolate", "1"),
    }[name.removeprefix("response").removeprefix("covariate")]
    if attrs.get("scale") and name != SUPPORT:
        if name == "response" and isinstance(link, Log) and not attrs.get("link"):
            long_name = f"geometric mean of {long_name}"
        long_name += f", at a scale of {attrs['scale']:,.6g} {attrs['distance_unit']}"
    if name != variable:
        long_name += f", {variable[-5:]} limit of the {100 * attrs['level']:g}% interval"
    return {"long_name": long_name, "units": units}
