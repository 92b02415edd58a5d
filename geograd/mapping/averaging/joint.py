"""Normals that make the deviations of the averages joint across places."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geograd.common.aliases import Array
from geograd.gp.fields.joint import correlated_normals
from geograd.gp.fields.spectrum import roots
from geograd.mapping.averaging.deviations import FieldDeviations, RasterDeviations
from geograd.mapping.averaging.window import Window

_STEPS_PER_SD = 2.5
"""Only the correlations are taken from the lattice here, so it may be coarser than usual."""

_REACH = 20
"""In lattice steps, the distance beyond which places are related only through those between."""

_UNRELATED = 1e-3
"""The share of each variance that is drawn independently. Close places are all but equal, and
conditioning on them exactly would magnify the small errors of their covariances."""


def joint_normals(
    deviations: FieldDeviations | RasterDeviations,
    positions: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """(places, parts, draws). At each place they are standard normals, for the roots there."""
    cell = deviations.ground.largest_cell
    if isinstance(deviations, FieldDeviations):
        deviations = replace(deviations, finest=_STEPS_PER_SD)
        correlation = _of_field(deviations, positions)
        reach = _REACH * float((deviations.lattice.spacing * cell).min())
        if (np.ptp(positions, axis=0) * cell).max() < 3 * reach:
            reach = np.inf
    else:
        width = np.maximum(deviations.sd / cell, 0.3)
        correlation, reach = (
            _short_lived(positions / width, deviations.parts),
            (8 * width * cell).max(),
        )
    # Places are drawn three parts at a time, so the bends count as a second place.
    triples = deviations.parts // 3

    def among(chosen: Array) -> Array:
        places, rows = np.unique(chosen // triples, return_inverse=True)
        entries = (3 * (rows * triples + chosen % triples)[:, None] + np.arange(3)).ravel()
        matrix = (1 - _UNRELATED) * correlation(places)[np.ix_(entries, entries)]
        np.fill_diagonal(matrix, 1)
        return matrix

    normals = correlated_normals((positions * cell).repeat(triples, 0), among, count, rng, reach)
    # Identity covariances come back with the slopes first, as `roots` orders them.
    normals = normals.reshape(len(positions), triples, 3, count)[:, :, [2, 0, 1]]
    return normals.reshape(len(positions), -1, count)


def _of_field(deviations: FieldDeviations, positions: Array) -> Callable[[Array], Array]:
    def correlation(chosen: Array) -> Array:
        window = Window(deviations.lattice, positions[chosen])
        covariance = window.among(deviations.field.central)
        each = np.arange(len(covariance))
        root = roots(covariance[each, :, each])
        sds = np.sqrt((root**2).sum(axis=-1, keepdims=True)) + 1e-150
        inverse = np.linalg.pinv(root / sds, rcond=1e-4) / sds.mT
        half = (inverse @ covariance.reshape(*inverse.shape[:2], -1)).reshape(
            -1, *inverse.shape[:2]
        )
        white = (inverse @ half.transpose(1, 2, 0)).reshape(len(half), -1)
        whole, near = np.eye(len(chosen) * deviations.parts), window.near.repeat(deviations.parts)
        whole[np.ix_(near, near)] = white
        return whole

    return correlation


def _short_lived(scaled: Array, parts: int) -> Callable[[Array], Array]:
    """Averages of errors that are unrelated from cell to cell are as alike as their weights."""

    def correlation(chosen: Array) -> Array:
        squares = ((scaled[chosen, None] - scaled[chosen]) ** 2).sum(axis=-1)
        return np.kron(np.exp(-squares / 4), np.eye(parts))

    return correlation
