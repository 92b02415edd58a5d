"""The random inputs that every place of a map shares.

They are quasi-random, in opposite pairs, and each surface has a stream of its own.
"""

import numpy as np

from geograd.common.aliases import Array
from geograd.fitting.analysis import Analysis
from geograd.inference.posterior import shared_normals
from geograd.mapping.request import Request
from geograd.quantities.point_moments import Variates
from geograd.quantities.tails import is_extreme

MANY_DRAWS = 2048
"""For a table of places, and for the far tails. A map has one draw for each member."""

_SMALL_GRID = 4096
"""At a scale, so few cells can afford half as many, which halves the Monte Carlo error."""


def shared_variates(
    analysis: Analysis, request: Request, name: str, parts: int, precise: bool
) -> Variates:
    """Those of the surface `name`, for a functional with so many `parts`."""
    surface, count = analysis.surfaces[name], None
    if precise or is_extreme(request.level):
        count = MANY_DRAWS
    elif request.scale and analysis.grid.size <= _SMALL_GRID:
        count = MANY_DRAWS // 2
    normals, stream = surface.posterior.normals, surface.posterior.stream
    members: Array | slice = slice(None)
    if count:
        by_component = np.arange(len(normals)).reshape(surface.components, -1)
        members = np.tile(by_component, count // len(normals)).ravel()
        normals = shared_normals(count, 0, stream, request.seed)[0]
    if parts > 3:
        normals = np.hstack([normals, _further_normals(normals, stream, request.seed)])
    if name == "covariate" and surface.is_normal and (request.scale or not count):
        # Each draw meets two opposite draws of the response. On flat terrain their ratios then
        # balance, where opposite draws of both would give one sensitivity twice, and speckle.
        normals = np.split(normals, 2)[0].repeat(2, axis=0)
    return Variates(members, normals.T)


def _further_normals(normals: Array, stream: int, seed: int) -> Array:
    """Three more columns in opposite pairs, made orthogonal to `normals` by a QR factorisation."""
    pairs = len(normals) // 2
    order = np.random.default_rng([seed, stream]).permutation(pairs)
    others = shared_normals(len(normals), 0, stream, seed + 1)[0][::2][order]
    basis, triangle = np.linalg.qr(np.hstack([normals[::2], others]))
    half = (basis * np.sign(triangle.diagonal()))[:, 3:] * np.sqrt(pairs)
    return np.stack([half, -half], axis=1).reshape(len(normals), 3)
