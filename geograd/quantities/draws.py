"""Draws of a surface and its gradient, from the moments of its process."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from geograd.common.aliases import Array
from geograd.gp.numerics import moments


@dataclass(frozen=True)
class Local:
    """A surface's posterior at some places. Draws are (value, east, north) by place by draw.

    `table` gives the moments of a run of places, and `turn` takes gradients to east and north.
    The trend is ``design @ ensemble.T``; the rest is as in `Posterior` and `Field`.
    """

    table: Callable[[slice], Array]
    turn: Array | None
    design: Array
    ensemble: Array
    loadings: Array
    normals: Array

    def repeated(self, normals: Array) -> "Local":
        """A larger ensemble, in which each member is met with several of the new normals."""
        times, components = len(normals) // len(self.normals), len(self.loadings)
        members = np.tile(np.arange(len(self.normals)).reshape(components, -1), times).ravel()
        loadings = np.tile(self.loadings, times)
        return replace(self, ensemble=self.ensemble[members], loadings=loadings, normals=normals)

    def _terms(self, rows: slice) -> Array:
        """(components, 3, places, loadings then normals): every draw is linear in these."""
        table = self.table(rows)
        terms = np.concatenate([moments.means(table), moments.roots(table)], axis=-1)
        if self.turn is not None:
            terms[:, :, 1:] = self.turn[rows, None] @ terms[:, :, 1:]
        return terms.transpose(1, 2, 0, 3)

    def shared(self, rows: slice, dtype: type) -> Callable[[slice], Array]:
        """Draws the ensemble at parts of `rows`. Right at each place, but not joint across them."""
        components, _, each = self.loadings.shape
        normals = self.normals.reshape(components, each, 3).transpose(0, 2, 1)
        basis: Array = np.concatenate([self.loadings, normals], axis=1).astype(dtype)[:, None]
        terms: Array = np.ascontiguousarray(self._terms(rows), dtype)
        # The bulk of the trend is added in full precision, since its terms can nearly cancel.
        design, typical = self.design[rows], self.ensemble.mean(axis=0)
        centre = design.mean(axis=0)
        level: Array = (design @ typical).astype(dtype)[:, None]
        offsets: Array = np.column_stack([design - centre, np.ones(len(design))]).astype(dtype)
        shifts: Array = np.vstack([(self.ensemble - typical).T, (self.ensemble - typical) @ centre])
        shifts = shifts.astype(dtype)

        def draw(part: slice) -> Array:
            local = terms[:, :, part]
            draws: Array = np.empty((3, local.shape[2], components, each), dtype)
            np.matmul(local, basis, out=draws.transpose(2, 0, 1, 3))
            draws = draws.reshape(3, local.shape[2], -1)
            if design.shape[1]:
                draws[0] += offsets[part] @ shifts + level[part]
            return draws

        return draw

    def joint(self, members: Array, normals: Array) -> Array:
        """Draws of the given members of the ensemble, for normals (places, 3, draws)."""
        terms, each = self._terms(slice(None)), self.loadings.shape[2]
        draws = np.empty((3, len(normals), len(members)))
        for k, loadings in enumerate(self.loadings):
            within = members // each == k
            noise = terms[k, :, :, -3:].transpose(1, 0, 2) @ normals[:, :, within]
            mean = terms[k, :, :, :-3] @ loadings[:, members[within] % each]
            draws[:, :, within] = mean + noise.transpose(1, 0, 2)
        draws[0] += self.design @ self.ensemble[members].T
        return draws

    def values(self, rows: slice) -> tuple[Array, Array]:
        """The mean and the variance of the surface in each member: (places, members)."""
        table = self.table(rows)
        mean = moments.means(table)[:, :, 0].transpose(1, 0, 2) @ self.loadings
        mean = mean.transpose(1, 0, 2).reshape(len(table), -1) + self.design[rows] @ self.ensemble.T
        return mean, moments.variances(table)[..., 0].repeat(self.loadings.shape[2], axis=1)

    def normal(self, rows: slice) -> tuple[Array, Array]:
        """For a surface of one component and one column: its means and distinct covariances."""
        table = self.table(rows)[:, 0]
        if self.turn is not None:
            turn = np.tile(np.eye(3), (len(table), 1, 1))
            turn[:, 1:, 1:] = self.turn[rows]
            covariance = turn @ moments.covariances(table) @ turn.transpose(0, 2, 1)
            table = moments.pack(turn @ moments.means(table), covariance)
        return table[:, :3].T, table[:, 3:].T
