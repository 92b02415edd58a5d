"""Draws of a surface and its gradient at points, from the kriged moments of its field."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.gp.numerics import moments


class Variates(NamedTuple):
    """The random inputs of a surface's draws: for each, a member of the ensemble and its normals.

    `normals` is (parts, draws) if every place shares them. The `members` then come component by
    component, as many from each. For draws that are joint it is (places, parts, draws).
    """

    members: Array | slice
    normals: Array


@dataclass(frozen=True)
class PointMoments:
    """The moments of a surface's value and gradient at some places, in each member of its ensemble.

    In member j, of component k, the draw for standard normals e is

        M[k] loadings[k, :, j] + L[k] e + (design ensemble[j], 0, 0),

    where `table` gives the kriged means M (3, columns) and the covariance ``L L'`` for a run of
    the places. `transform` (places, 2, 2) takes the gradients to east and north, unless they are
    so already.
    """

    table: Callable[[slice], Array]
    transform: Array | None
    design: Array
    ensemble: Array
    loadings: Array

    def sampler(self, run: slice, variates: Variates, dtype: type) -> Callable[[slice], Array]:
        """Gives draws (3, places, draws) for any part of a run of the places."""
        members, normals = variates
        factors: Array = np.ascontiguousarray(self._factors(run), dtype)
        loadings, components = np.hstack(list(self.loadings))[:, members], len(factors)
        trend = trend_draws(self.design[run], self.ensemble[members], dtype)
        if normals.ndim == 2:
            basis: Array = np.stack(
                np.hsplit(np.vstack([loadings, normals]), components), dtype=dtype
            )

        def draw(part: slice) -> Array:
            rows = slice(part.start - run.start, part.stop - run.start)
            chosen = factors[:, :, rows]
            draws: Array = np.empty((3, chosen.shape[2], normals.shape[-1]), dtype)
            if normals.ndim == 2:
                by_component = draws.reshape(*draws.shape[:2], components, -1)
                np.matmul(chosen, basis[:, None], out=by_component.transpose(2, 0, 1, 3))
            else:
                component = np.arange(len(self.ensemble))[members] // self.loadings.shape[2]
                for k, factor in enumerate(chosen):
                    own = component == k
                    errors = factor[..., -3:].swapaxes(0, 1) @ normals[part][..., own]
                    draws[..., own] = factor[..., :-3] @ loadings[:, own] + errors.swapaxes(0, 1)
            if self.design.shape[1]:
                draws[0] += trend(rows)
            return draws

        return draw

    def _factors(self, run: slice) -> Array:
        """M and L side by side: (components, 3, places, columns + 3)."""
        table = self.table(run)
        roots = moments.roots(moments.covariances(table))
        factors = np.concatenate([moments.means(table), roots], axis=-1)
        if self.transform is not None:
            factors[:, :, 1:] = self.transform[run, None] @ factors[:, :, 1:]
        return factors.transpose(1, 2, 0, 3)

    def values(self) -> Iterator[tuple[Array, Array]]:
        """The value's mean and variance in each member, (places, members), a few MB at a time."""
        for start in range(0, len(self.design), 2048):
            run = slice(start, start + 2048)
            table = self.table(run)
            mean = moments.means(table)[:, :, 0].transpose(1, 0, 2) @ self.loadings
            mean = mean.transpose(1, 0, 2).reshape(len(table), -1)
            variance = moments.variances(table)[..., 0].repeat(self.loadings.shape[2], axis=1)
            yield mean + self.design[run] @ self.ensemble.T, variance

    def normal(self, run: slice) -> tuple[Array, Array]:
        """For a surface of one component and one column: what `NormalSummaries` takes."""
        table = self.table(run)[:, 0]
        if self.transform is not None:
            matrix = np.tile(np.eye(3), (len(table), 1, 1))
            matrix[:, 1:, 1:] = self.transform[run]
            covariance = matrix @ moments.covariances(table) @ matrix.mT
            table = moments.pack(matrix @ moments.means(table), covariance)
        return table[:, :3].T, table[:, 3:].T


def trend_draws(design: Array, ensemble: Array, dtype: type) -> Callable[[slice], Array]:
    """Rows of ``design @ ensemble.T``. Terms can nearly cancel, so both are centred first."""
    typical, centre = ensemble.mean(axis=0), design.mean(axis=0)
    level: Array = (design @ typical).astype(dtype)[:, None]
    offsets: Array = np.column_stack([design - centre, np.ones(len(design))]).astype(dtype)
    shifts: Array = np.vstack([(ensemble - typical).T, (ensemble - typical) @ centre], dtype=dtype)
    return lambda rows: offsets[rows] @ shifts + level[rows]
