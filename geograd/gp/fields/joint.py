"""Deviations of (w, w_x, w_y) from their means that are joint across places."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from geograd.common.aliases import Array
from geograd.gp.numerics import moments
from geograd.gp.numerics.partition import partition, split_by

AT_ONCE = 400
"""Up to this many places within reach of each other are drawn in one exact step."""

_BLOCK = 128
"""The places of a block, and as many that it is given: six times that many rows to factorise."""


def correlated_normals(
    places: Array,
    covariance: Callable[[Array], Array],
    draws: int,
    rng: np.random.Generator,
    reach: float,
) -> Array:
    """Normals (places, 3, draws) that `moments.roots` turns into joint deviations.

    `covariance` gives the joint covariance of the places with the numbers that it is passed, if
    they span no more than three times `reach`. Places are drawn in compact blocks, each given the
    nearest places drawn before it.
    """
    normals = np.empty((len(places), 3, draws))
    done = np.zeros(len(places), bool)
    tree = KDTree(places)
    for block in _blocks(places, reach):
        given = _nearest_done(tree, places[block], done, reach)
        both = np.concatenate([given, block])
        factor = _correlation_factor(covariance(both)) if len(both) > 1 else np.eye(3)
        known = 3 * len(given)
        white = rng.standard_normal((len(factor), draws))
        if known:
            earlier = normals[given].reshape(known, draws)
            white[:known] = linalg.solve_triangular(factor[:known, :known], earlier, lower=True)
        normals[block] = (factor[known:] @ white).reshape(len(block), 3, draws)
        done[block] = True
    return normals


def _blocks(places: Array, reach: float) -> list[Array]:
    tiles = np.floor((places - places.min(axis=0)) / reach + 1e-9).astype(np.int64)
    largest = AT_ONCE if len(places) <= AT_ONCE else _BLOCK
    near = split_by(tiles @ [2**32, 1])
    return [group[rows] for group in near for rows in partition(places[group], largest).groups]


def _nearest_done(tree: KDTree, block: Array, done: Array, reach: float) -> Array:
    distance, index = tree.query(block, np.arange(min(2 * _BLOCK, len(done))) + 1)
    usable = done[index] & (distance < reach)
    ranked = index[usable][np.argsort(distance[usable], kind="stable")]
    return ranked[np.sort(np.unique(ranked, return_index=True)[1])][:_BLOCK]


def _correlation_factor(covariance: Array) -> Array:
    """The Cholesky factor of the covariance once each place's own block is whitened."""
    count = len(covariance) // 3
    blocks, each = covariance.reshape(count, 3, count, 3), np.arange(count)
    local = blocks[each, :, each]
    # A value observed without noise has no variance left to whiten, only rounding error.
    sd = np.sqrt(np.abs(local.diagonal(axis1=1, axis2=2)) + 1e-280)
    lowest = np.linalg.eigvalsh(local / sd[:, :, None] / sd[:, None, :])[:, :1]
    local += np.eye(3) * (sd**2 * np.maximum(1e-9 - 2 * lowest, 0))[:, None]
    blocks[each, :, each] = local
    inverse = np.linalg.inv(moments.roots(moments.pack(np.empty((count, 3, 0)), local)))
    half = (inverse @ blocks.reshape(count, 3, -1)).reshape(3 * count, -1)
    white = (inverse @ half.T.reshape(count, 3, -1)).reshape(3 * count, -1)
    for jitter in (1e-8, 1e-5, 1e-2):
        try:
            return np.linalg.cholesky(white + jitter * np.eye(len(white))) / np.sqrt(1 + jitter)
        except np.linalg.LinAlgError:
            continue
    values, vectors = np.linalg.eigh(white)
    mended = (vectors * np.maximum(values, 1e-6)) @ vectors.T
    return np.linalg.cholesky(mended) / np.sqrt(mended.diagonal())[:, None]
