"""Draws of a field's errors that are joint across places.

`correlated_normals` serves any three parts at each place, such as (w, w_x, w_y). `joint_values` is
its fast path for w alone.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from geograd.common.aliases import Array
from geograd.gp.fields.field import Field
from geograd.gp.numerics import moments
from geograd.gp.numerics.interpolation import interpolator
from geograd.gp.numerics.partition import partition, split_by
from geograd.gp.solvers.banded import BandedSolver
from geograd.gp.solvers.dense import DENSE_SITES, DRAW_JITTER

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
    """Normals (places, 3, draws) that `moments.roots` turns into joint errors.

    `covariance` gives the joint covariance of the places with the numbers that it is passed, if
    they span no more than three times `reach`. This is sequential Gaussian simulation, by compact
    blocks B, each given the nearest places G that were drawn before it. With the Cholesky factor L
    of the correlations of (G, B), and fresh normals e,

        normals[B] = L[B, G] L[G, G]^-1 normals[G] + L[B, B] e.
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
    own = blocks[each, :, each]
    # A value observed without noise has no variance left to whiten, only rounding error.
    sd = np.sqrt(np.abs(own.diagonal(axis1=1, axis2=2)) + 1e-280)
    lowest = np.linalg.eigvalsh(own / sd[:, :, None] / sd[:, None, :])[:, :1]
    own += np.eye(3) * (sd**2 * np.maximum(1e-9 - 2 * lowest, 0))[:, None]
    blocks[each, :, each] = own
    inverse = np.linalg.inv(moments.roots(own.mT))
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


def joint_values(field: Field, xy: Array, rng: np.random.Generator) -> Array:
    """One draw of w in each member of the ensemble: (places, members).

    Every member has its own mean and sd, and the correlations of the central component. The errors
    come in opposite pairs. They are joint over all places on a lattice, and otherwise within
    compact blocks.
    """
    components, _, each = field.loadings.shape
    pairs = components * each // 2
    if field.lattice is not None:
        lattice = LatticeErrors(field)
        table, errors = field.moments(xy), lattice.interpolated(lattice.draws(pairs, rng), xy)
    else:
        table, errors = _kriged_errors(field, xy, pairs, rng)
    mean = moments.means(table)[:, :, 0].transpose(1, 0, 2) @ field.loadings
    sd = np.sqrt(moments.variances(table)[..., 0])
    ratio = (sd / np.maximum(sd[:, [field.central]], 1e-150)).clip(max=3).repeat(each, axis=1)
    errors = np.stack([errors, -errors], axis=-1).reshape(len(xy), -1)
    return mean.transpose(1, 0, 2).reshape(len(xy), -1) + ratio * errors


class LatticeErrors:
    """The banded posterior of a field on a lattice, in its central component."""

    def __init__(self, field: Field) -> None:
        assert field.lattice is not None
        self._lattice, self._precision = field.lattice, 1 / field.noise[field.central]
        self._solver = BandedSolver(field.lattice.nodes, field.lattice)
        self._process = self._solver.condition(field.kernels[field.central], self._precision)

    def draws(self, count: int, rng: np.random.Generator, dtype: type = float) -> Array:
        """Exact draws of the errors at the nodes: (nodes, count)."""
        result: Array = np.empty((self._lattice.size, count), dtype)
        for columns in self._batches(count):
            white = rng.standard_normal((len(columns), self._solver.size))
            result[:, columns] = self._solver.unstacked(self._process.apply_root(white)).T
        return result

    def kriged(self, data: Array) -> Array:
        """The posterior mean at the nodes, for each column of other data there."""
        result = np.empty_like(data)
        for columns in self._batches(data.shape[1]):
            mean = self._process.solve(np.ascontiguousarray(data[:, columns].T * self._precision))
            result[:, columns] = self._solver.unstacked(mean).T
        return result

    def interpolated(self, at_nodes: Array, xy: Array) -> Array:
        """As the likelihood takes values between the nodes."""
        weights = interpolator(self._lattice.index(xy), self._lattice.shape, 3)
        return weights.astype(at_nodes.dtype, copy=False) @ at_nodes

    def _batches(self, count: int) -> list[Array]:
        """A few columns at a time, since a lattice may have a quarter of a million nodes."""
        return np.array_split(np.arange(count), 1 + count * self._solver.size // 4_000_000)


def _kriged_errors(
    field: Field, xy: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The table of moments and the errors (places, count), from one kriging for each block."""
    kriging, components = field.scattered, range(len(field.kernels))
    table = np.empty((len(xy), len(components), 3 * field.values.shape[-1] + 6))
    errors = np.empty((len(xy), count))
    # Among many sites, one kriging takes nearly every site singly across a block of half as many.
    for rows in partition(xy, DENSE_SITES if kriging.exact else DENSE_SITES // 2).groups:
        block = xy[rows]
        for component in components:
            kriged = kriging.conditioned(block, component)
            table[rows, component] = kriged.moments(block)
            if component == field.central:
                v, kernel = kriged.whitened_covariance(block)[:, 0], kriged.kernel
                covariance = kernel.between(block, block) - v @ v.T
                covariance += DRAW_JITTER * kernel.sigma2 * np.eye(len(block))
                white = rng.standard_normal((len(rows), count))
                errors[rows] = np.linalg.cholesky(covariance) @ white
    return table, errors
