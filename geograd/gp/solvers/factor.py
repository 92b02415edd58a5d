"""The posterior covariance of w at the nodes of a lattice, in factors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from geograd.common.aliases import Array
from geograd.gp.kernels import Kernel
from geograd.gp.numerics import lapack
from geograd.gp.solvers.lattice import precision_band
from geograd.gp.solvers.low_rank import SplineBasis


class LatticeFactor:
    """The covariance ``L^-T (I + U U') L^-1``, where L is banded and U has few columns.

    L factorises the precision of all that the band holds, to which `observe` adds that of the
    data. U is what the swells of a `mesh` add, by Woodbury's identity, and is empty without one.
    The methods take rows of values at the nodes, and overwrite them.
    """

    def __init__(
        self,
        kernel: Kernel,
        spacing: tuple[float, float],
        shape: tuple[int, int],
        observe: Callable[[Array], None],
        mesh: SplineBasis | None = None,
        copies: int = 1,
    ) -> None:
        near, root = (kernel, np.empty((0, 0))) if mesh is None else mesh.split(kernel)
        band, prior = precision_band(near, spacing, shape, copies)
        pulls, stiffness = (band.T[:0].copy(), root) if mesh is None else mesh.pulls(near, band)
        observe(band)
        self.band = lapack.band_cholesky(band)
        self._pulls = lapack.band_solve(pulls, self.band)
        self._gram = self._pulls @ self._pulls.T
        # The precision of the swells given the data, in coordinates where their prior is white.
        firmness = np.linalg.cholesky(np.eye(len(root)) + root.T @ (stiffness - self._gram) @ root)
        self._mixing = np.linalg.solve(firmness, root.T)
        """``U' = mixing @ pulls``."""
        diagonals = np.append(self.band[:, 0], firmness.diagonal())
        self.log_determinant = 2 * float(np.log(diagonals).sum()) - prior
        """Of the posterior precision, less that of the prior."""

    def solve(self, rows: Array) -> Array:
        """The rows times the covariance."""
        rows = lapack.band_solve(rows, self.band)
        if len(self._pulls):
            rows += rows @ self._pulls.T @ self._mixing.T @ self._mixing @ self._pulls
        return lapack.band_solve(rows, self.band, transposed=True)

    def apply_root(self, white: Array) -> Array:
        """Standard normals as draws with this covariance."""
        return lapack.band_solve(self._widened(white), self.band, transposed=True)

    def apply_root_transposed(self, rows: Array) -> Array:
        """The transpose of `apply_root`."""
        return self._widened(lapack.band_solve(rows, self.band))

    def low_rank_part(self) -> Array:
        """Rows whose outer products add up to the covariance less the inverse of ``L L'``."""
        return lapack.band_solve(self._mixing @ self._pulls, self.band, transposed=True)

    def _widened(self, rows: Array) -> Array:
        """The rows times the symmetric root of ``I + U U'``."""
        if len(self._pulls):
            rows += rows @ self._pulls.T @ self._root_core @ self._pulls
        return rows

    @cached_property
    def _root_core(self) -> Array:
        values, vectors = np.linalg.eigh(self._mixing @ self._gram @ self._mixing.T)
        turned = vectors.T @ self._mixing
        return turned.T / (1 + np.sqrt(1 + values.clip(min=0))) @ turned
