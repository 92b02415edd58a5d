"""The posterior at points: summarised one by one, or drawn jointly."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, warn
from geograd.common.progress import task
from geograd.common.threads import serial_blas
from geograd.fitting.analysis import Analysis
from geograd.fitting.surfaces import Surface
from geograd.geo.places import Places
from geograd.geo.points import as_layer, locations
from geograd.gp.fields.joint import AT_ONCE, correlated_normals
from geograd.gp.numerics.partition import partition
from geograd.mapping.at_scale import averager_for, evaluate_at_scale, joint_draws_at_scale
from geograd.mapping.chain_rule import TermsAt
from geograd.mapping.evaluation import Request, evaluate
from geograd.mapping.prediction import is_plain_prediction, predicted
from geograd.quantities.definitions import Draws
from geograd.quantities.draws import Local

MOST_DRAWS = 20_000_000
"""The limit on draws times points."""

_BATCH = 32768
"""Neighbouring points that are evaluated together, which bounds the memory of their tables."""


def at_points(analysis: Analysis, request: Request, points: Any) -> gpd.GeoDataFrame:
    layer = as_layer(points, "points")
    xy = locations(layer, analysis.frame.crs, analysis.frame.origin[0])
    values = np.full((len(request.variables), len(xy)), np.nan)
    known = np.flatnonzero(np.isfinite(xy[:, 0]))
    batches = partition(xy[known], _BATCH).groups if len(known) else []
    averager = averager_for(analysis, request, precise=True) if request.scale else None
    with task("Evaluating the points", len(batches)) as advance:
        for rows in (known[batch] for batch in batches):
            places = Places(analysis.frame, xy[rows])
            if is_plain_prediction(analysis, request):
                values[:, rows] = predicted(analysis, request, places)
            elif averager is None:
                values[:, rows] = evaluate(analysis, request, places, precise=True)
            else:
                values[:, rows] = evaluate_at_scale(averager, request, places)
            advance()
    _warn_of_missing(np.isnan(values[0]))
    columns = dict(zip(request.variables, values, strict=True))
    table = gpd.GeoDataFrame(columns, geometry=layer.geometry.array, index=layer.index)
    table.attrs = dict(request.attrs)
    return table


def sample_points(
    analysis: Analysis, request: Request, points: Any, count: int, seed: int
) -> xr.Dataset:
    layer = as_layer(points, "points")
    if count * len(layer) > MOST_DRAWS:
        raise GeogradError(
            f"{count:,} draws at {len(layer):,} points are past the limit of {MOST_DRAWS:,}. "
            "Ask for fewer, or use `at` if they need not be joint."
        )
    xy = locations(layer, analysis.frame.crs, analysis.frame.origin[0])
    valid = analysis.valid(Places(analysis.frame, xy))
    _warn_of_missing(~valid)
    variables = {name: np.full((count, len(xy)), np.nan) for name in request.quantities}
    if valid.any():
        draws, rows = joint_sampler(analysis, request)(xy[valid], count, seed)
        for name, values in variables.items():
            values[:, valid] = draws[name][rows].T
    coords = {"draw": np.arange(count), "point": np.arange(len(xy))}
    attrs = {**request.attrs, "draws_seed": seed}
    del attrs["level"]
    return xr.Dataset(
        {name: (("draw", "point"), v, request.described(name)) for name, v in variables.items()},
        coords | {"x": ("point", xy[:, 0]), "y": ("point", xy[:, 1])},
        attrs,
    )


def joint_sampler(
    analysis: Analysis, request: Request, exact: bool = True
) -> Callable[[Array, int, int], tuple[Draws, Array]]:
    """Takes places, a count and a seed. Gives draws at the distinct places, and which each is.

    At a scale, or unless `exact`, all components of the mixture share the correlations of the
    central one.
    """
    if request.scale:
        return partial(joint_draws_at_scale, averager_for(analysis, request, precise=True), request)
    return partial(joint_draws, analysis, request, exact=exact)


def joint_draws(
    analysis: Analysis, request: Request, xy: Array, count: int, seed: int, exact: bool = True
) -> tuple[Draws, Array]:
    """As from `joint_sampler`, at a point."""
    distinct, rows = np.unique(xy, axis=0, return_inverse=True)
    places, rng = Places(analysis.frame, distinct), np.random.default_rng(seed)
    draws, members = {}, {}
    with serial_blas:
        local = analysis.local(places)
        for name, posterior in local.items():
            size = len(posterior.normals)
            members[name] = rng.permutation(np.resize(rng.permutation(size), count))
            surface = analysis.surfaces[name]
            normals = _normals(surface, posterior, places, members[name], rng, exact)
            draws[name] = posterior.joint(members[name], normals)
    terms = TermsAt.of(analysis, local, places)
    if terms is not None:
        terms = replace(terms, coefficients=terms.coefficients[members["response"]])
    return request.combined(draws, terms), rows.ravel()


def _normals(
    surface: Surface,
    local: Local,
    places: Places,
    members: Array,
    rng: np.random.Generator,
    exact: bool,
) -> Array:
    components, plane = members // local.loadings.shape[2], places.frame.to_plane(places.xy)
    central = surface.posterior.field.central
    if not exact or len(places) > AT_ONCE or surface.covariance(places, central)[1] < np.inf:
        components = np.full(len(members), central)
    normals = np.empty((len(places), 3, len(members)))
    for component in np.unique(components):
        chosen = components == component
        covariance, reach = surface.covariance(places, component)
        normals[..., chosen] = correlated_normals(plane, covariance, chosen.sum(), rng, reach)
    return normals


def _warn_of_missing(missing: Array) -> None:
    if missing.any():
        warn(
            f"{missing.sum():,} of {len(missing):,} points have no geometry, or lie outside the "
            "window or the raster's valid cells. Their values are NaN."
        )
