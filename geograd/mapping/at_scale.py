"""Summaries and joint draws of the quantities at a scale."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.common.threads import imap, serial_blas
from geograd.families.links import IDENTITY
from geograd.fitting.analysis import Analysis
from geograd.fitting.surfaces import RasterSurface
from geograd.geo.places import Places
from geograd.inference.posterior import shared_normals
from geograd.mapping.averaging.averager import Averager, Averages, Variates
from geograd.mapping.averaging.joint import joint_normals
from geograd.mapping.evaluation import PRECISE, Request, evaluate, summaries_of
from geograd.quantities.definitions import CURVATURE, SUPPORT, Draws, SurfaceDraws, variables
from geograd.quantities.summaries import NormalSummaries
from geograd.quantities.tails import is_extreme

_NUMBERS = 2**16
"""Draws of one quantity that are formed at a time: few enough to stay in the cache."""

_SMALL_GRID, _SMALL_DRAWS = 4096, 1024
"""So few cells can afford more draws, which halves the Monte Carlo error of the limits."""

_RUNS = 8
"""Such runs make one job for a thread."""


def averager_for(analysis: Analysis, request: Request, precise: bool = False) -> Averager:
    surfaces = [name for name in analysis.surfaces if request.needs_response or name == "covariate"]
    bends = bool(set(request.quantities) & set(CURVATURE))
    dtype = np.float64 if precise else np.float32
    return Averager(analysis, request.scale, tuple(surfaces), bends, dtype).prepared()


def evaluate_at_scale(
    averager: Averager, request: Request, places: Places, strides: Mapping[str, int] | None = None
) -> Array:
    """As `evaluate`. It is `precise` if the averager works in double precision."""
    analysis = averager.analysis
    result: Array = np.full((len(request.variables), len(places)), np.nan, averager.dtype)
    if SUPPORT in request.quantities:
        support = evaluate(analysis, replace(request, quantities=(SUPPORT,)), places, strides)
        result[request.variables.index(SUPPORT)] = support[0]
    valid = analysis.valid(places)
    if not valid.any():
        return result
    of_raster = isinstance(analysis.covariate, RasterSurface)
    normal = [name for name in request.quantities if of_raster and name.startswith("covariate")]
    drawn = [name for name in request.quantities if name not in (*normal, SUPPORT)]
    rows = [request.variables.index(each) for name in normal + drawn for each in variables(name)]
    index, asked = np.flatnonzero(valid), replace(request, quantities=tuple(drawn))
    with serial_blas:
        variates = _shared_variates(averager, asked) if drawn else {}
        for group, averages in averager.grouped(places.only(valid)) if rows else ():
            parts = [_of_raster(normal, request.level, averages)] if normal else []
            parts += [_from_draws(averager, asked, variates, averages)] if drawn else []
            values = np.where(averages.reached, np.vstack(parts), np.nan)
            result[np.ix_(np.array(rows), index[group])] = values
    return result


def joint_draws_at_scale(
    averager: Averager, request: Request, xy: Array, count: int, seed: int
) -> tuple[Draws, Array]:
    """As `joint_draws`. All components of a mixture share the correlations of the central one."""
    distinct, rows = np.unique(xy, axis=0, return_inverse=True)
    places, rng = Places(averager.analysis.frame, distinct), np.random.default_rng(seed)
    members, normals, draws = {}, {}, {}
    with serial_blas:
        for name, deviations in averager.deviations.items():
            size = len(averager.analysis.surfaces[name].posterior.normals)
            members[name] = rng.permutation(np.resize(rng.permutation(size), count))
            normals[name] = joint_normals(deviations, averager.positions(places), count, rng)
        for group, averages in averager.grouped(places):
            variates = {name: Variates(members[name], normals[name][group]) for name in members}
            for name, part in averages.draws(slice(None), variates).items():
                if name not in draws:
                    draws[name] = np.full((*part.shape[:-2], len(places), count), np.nan)
                draws[name][..., group, :] = part
    return _as_quantities(request, draws), rows.ravel()


def _as_quantities(request: Request, draws: Mapping[str, Array]) -> Draws:
    links = {"response": IDENTITY if request.link else request.family.link, "covariate": IDENTITY}
    response, covariate = (
        SurfaceDraws(draws[name], link) if name in draws else None for name, link in links.items()
    )
    return Draws(response, covariate, request.direction, draws.get("effect"))


def _shared_variates(averager: Averager, request: Request) -> dict[str, Variates]:
    """The members and normals that every place shares, which keeps the maps smooth."""
    variates, seed = {}, request.attrs["seed"]
    count = _SMALL_DRAWS if averager.analysis.grid.size <= _SMALL_GRID else None
    if averager.dtype == np.float64 or is_extreme(request.level):
        count = PRECISE
    for name in averager.surfaces if request.needs_response else ["covariate"]:
        surface = averager.analysis.surfaces[name]
        members, normals = None, surface.posterior.normals
        if count:
            by_component = np.arange(len(normals)).reshape(len(surface.posterior.field.kernels), -1)
            members = np.tile(by_component, count // len(normals)).ravel()
            normals = shared_normals(count, 0, name == "covariate", seed)[0]
        if averager.bends:
            normals = np.hstack([normals, _more_normals(normals, name == "covariate", seed)])
        if isinstance(surface, RasterSurface):
            # As at a point, each draw meets two opposite draws of the response.
            normals = np.split(normals, 2)[0].repeat(2, axis=0)
        variates[name] = Variates(members, normals.T)
    return variates


def _more_normals(normals: Array, stream: int, seed: int) -> Array:
    """Three more columns in opposite pairs, with unit covariance and none with `normals`."""
    pairs = len(normals) // 2
    order = np.random.default_rng([seed, stream]).permutation(pairs)
    others = shared_normals(len(normals), 0, stream, seed + 1)[0][::2][order]
    basis, triangle = np.linalg.qr(np.hstack([normals[::2], others]))
    half = (basis * np.sign(triangle.diagonal()))[:, 3:] * np.sqrt(pairs)
    return np.stack([half, -half], axis=1).reshape(len(normals), 3)


def _from_draws(
    averager: Averager, request: Request, variates: Mapping[str, Variates], averages: Averages
) -> Array:
    step = max(_NUMBERS // max(normals.shape[1] for _, normals in variates.values()), 1)
    names = list(request.quantities)
    for name in variates:
        averages.roots(name)  # Once, before the threads each need them.

    def job(start: int) -> Array:
        runs = []
        for first in range(start, min(start + _RUNS * step, len(averages)), step):
            with np.errstate(all="ignore"):
                draws = _as_quantities(
                    request, averages.draws(slice(first, first + step), variates)
                )
                runs.append(np.vstack(summaries_of(averager.analysis, draws, names, request.level)))
        return np.hstack(runs)

    return np.hstack(list(imap(job, range(0, len(averages), _RUNS * step))))


def _of_raster(names: list[str], level: float, averages: Averages) -> Array:
    """A raster's averages are normal, so they need no draws."""
    mean, root = map(np.nan_to_num, averages.normal())
    pairs = zip(*np.triu_indices(3), strict=True)
    covariance = np.array([np.einsum("ij,ij->i", root[i], root[j]) for i, j in pairs])
    normal, summaries = NormalSummaries(mean[:3], covariance, level), []
    for name in names:
        if name in CURVATURE:
            reach = special.ndtri((1 + level) / 2) * np.linalg.norm(root[3] + root[4], axis=-1)
            summaries.append(mean[3] + mean[4] + np.outer([0, -1, 1], reach))
        else:
            summaries.append(normal.part(name.removeprefix("covariate")))
    return np.vstack(summaries)
