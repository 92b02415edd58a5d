"""Intervals at levels so high that the shared draws do not reach their ends.

Within one component of the posterior, the values and gradients at a place are normal. Their means
and covariances need far fewer draws than their tails do. The limits of a normal quantity, and of
any increasing function of it, then have a closed form. Those of the others come from fresh draws
that are spread out, and weighted back (importance sampling).
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import special, stats

from geograd.common.aliases import Array
from geograd.families.links import Identity
from geograd.quantities.definitions import PROBABILITIES, Draws
from geograd.quantities.summaries import EXTREME, quantiles, summarise

_DRAWS = 4096
"""Weighted draws. They place a limit to within about 2% of its distance from the median."""

_SPAN = 1.25
"""In sds, between the three quantiles from which `extrapolated` continues a tail."""


def is_extreme(level: float) -> bool:
    return level > EXTREME


def far_summaries(draws: Draws, names: Sequence[str], level: float, components: int) -> list[Array]:
    """As `summarise` for each name. The draws of each component follow one another."""
    parts = np.nan_to_num(draws.stacked().astype(float))
    parts = parts.reshape(*parts.shape[:2], components, -1).transpose(1, 2, 0, 3)
    mean = parts.mean(axis=-1, keepdims=True)
    parts = parts - mean
    covariance = parts @ parts.mT / parts.shape[-1]
    sds = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))[..., None] + 1e-150
    # The jitter is for parts that are fixed, or that others determine.
    root = sds * np.linalg.cholesky(covariance / sds / sds.mT + 1e-9 * np.eye(sds.shape[-2]))
    normals, weights = _spread_normals(root.shape[-1], components, level)
    fresh = (mean + root @ normals).transpose(2, 0, 1, 3).reshape(root.shape[-1], len(root), -1)
    wide, summaries = draws.with_parts(fresh), []
    for name in names:
        summary = summarise(draws, name, 0.5)
        if name in ("response", "covariate"):
            surface = draws.surface(name)[0]
            summary[1:] = surface.link.response(_mixture_limits(surface.z, components, level))
        elif _is_normal(draws, name):
            summary[1:] = _mixture_limits(draws[name], components, level)
        elif name not in PROBABILITIES:
            summary[1:] = summarise(wide, name, level, weights)[1:]
        summaries.append(summary)
    return summaries


def extrapolated(draws: Array, level: float) -> Array:
    """As `quantiles`, from many draws of a quantity whose form is not known.

    On each side, equal steps of a normal score are taken to move the quantile by amounts that grow
    or shrink by a steady factor. That is exact for a normal and for a lognormal quantity.
    """
    near, far = (quantiles(draws, 2 * special.ndtr(steps * _SPAN) - 1) for steps in (1, 2))
    first, second = near[1:] - near[0], far[1:] - near[1:]
    growth = np.log(np.divide(second, first, np.ones_like(first), where=first * second > 0))
    steps = -special.ndtri((1 - level) / 2) / _SPAN
    reach = first * steps * special.exprel(growth * steps) / special.exprel(growth)
    return np.concatenate([near[:1], near[0] + reach])


def _is_normal(draws: Draws, name: str) -> bool:
    of_response = name in ("effect", "trend")
    if not of_response and not name.endswith(("_dx", "_dy", "_curvature")):
        return False
    return isinstance(draws.surface("response" if of_response else name)[0].link, Identity)


def _mixture_limits(values: Array, components: int, level: float) -> Array:
    """Those of an equal mixture of normals, which lie between the components' own: (2, places)."""
    values = values.astype(float).reshape(len(values), components, -1)
    signs, tail = np.array([1, -1])[:, None, None], (1 - level) / 2
    mean, sd = signs * values.mean(axis=-1), values.std(axis=-1) + 1e-150
    each = mean + sd * special.ndtri(tail)
    low, high = each.min(axis=-1, keepdims=True), each.max(axis=-1, keepdims=True)
    for _ in range(20):
        middle = (low + high) / 2
        beyond = special.ndtr((middle - mean) / sd).mean(axis=-1, keepdims=True) > tail
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return (signs * low)[..., 0]


@lru_cache(maxsize=8)
def _spread_normals(parts: int, components: int, level: float) -> tuple[Array, Array]:
    """Sobol normals (components, parts, draws) that are too wide, and weights that undo it."""
    # This width gives the least variance in the chance of passing a limit along one direction.
    width = np.sqrt(1 + special.ndtri((1 - level) / 2) ** 2 / parts)
    uniform = stats.qmc.Sobol(parts, rng=np.random.default_rng(0)).random(_DRAWS // 2)
    half = width * special.ndtri(uniform.clip(1e-12, 1 - 1e-12))
    normals = np.stack([half, -half], axis=1).reshape(components, -1, parts).mT
    weights = np.exp(-(normals**2).sum(axis=1) * (1 - width**-2) / 2).ravel()
    return normals, weights / weights.sum()
