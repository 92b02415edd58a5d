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
    """The posterior covariance ``S = L^-T (I + U U') L^-1``, with L banded and U of low rank.

    The prior is ``w = v + B c`` (see `low_rank`), where v has the precision Q, and c the covariance
    ``R R'``. `observe` adds the data's precision ``A' W A`` to a band, in place. Then by Woodbury's
    identity::

        L L' = Q + A' W A                    band         (nodes, width)
        G    = B' Q L^-T                     coupling     (knots, nodes)
        F F' = I + R' (B' Q B - G G') R      knot_factor  (knots, knots)
        M    = F^-1 R'                       mixing       (knots, knots)
        U'   = M G

    ``F F'`` is the posterior precision of ``R^-1 c``. Without a `basis` there are no knots, and U
    is empty. The methods take rows (k, nodes), and overwrite them.
    """

    def __init__(
        self,
        kernel: Kernel,
        spacing: tuple[float, float],
        shape: tuple[int, int],
        observe: Callable[[Array], None],
        basis: SplineBasis | None = None,
        copies: int = 1,
    ) -> None:
        short_range, root = (kernel, np.empty((0, 0))) if basis is None else basis.split(kernel)
        band, prior_log_determinant = precision_band(short_range, spacing, shape, copies)
        bq, bqb = basis.precision_products(short_range, band) if basis else (band.T[:0], root)
        observe(band)
        self.band = lapack.band_cholesky(band)
        self._coupling = lapack.band_solve(bq, self.band)
        self._gram = self._coupling @ self._coupling.T
        knot_factor = np.linalg.cholesky(np.eye(len(root)) + root.T @ (bqb - self._gram) @ root)
        self._mixing = np.linalg.solve(knot_factor, root.T)
        diagonals = np.append(self.band[:, 0], knot_factor.diagonal())
        self.log_determinant = 2 * float(np.log(diagonals).sum()) - prior_log_determinant
        """Of the posterior precision, less that of the prior."""

    def whitened(self, rows: Array, start: int = 0) -> Array:
        """``L^-1 b`` and ``U' L^-1 b`` side by side, whose products are those of b under S.

        The rows b may leave out their zeros before the node `start`, and the result then does too.
        """
        rows = lapack.band_solve(rows, self.band[start:])
        if not len(self._coupling):
            return rows
        at_knots = self._mixing @ (self._coupling[:, start:] @ rows.T)
        return np.concatenate([rows.T, at_knots]).T

    def unwhitened(self, white: Array) -> Array:
        """The transpose of `whitened`. After that, it gives ``S b``."""
        rows, at_knots = np.split(white, [len(self.band)], axis=-1)
        if len(self._coupling):
            rows += self._spread(at_knots @ self._mixing)
        return lapack.band_solve(rows, self.band, transposed=True)

    def apply_root(self, white: Array) -> Array:
        """``L^-T (I + U U')^(1/2) z`` for each row z, which is N(0, S) if z is N(0, I)."""
        return lapack.band_solve(self._times_update_root(white), self.band, transposed=True)

    def apply_root_transposed(self, rows: Array) -> Array:
        """The transpose of `apply_root`."""
        return self._times_update_root(lapack.band_solve(rows, self.band))

    def low_rank_part(self) -> Array:
        """``V = U' L^-1`` (knots, nodes), so that ``S = (L L')^-1 + V' V``."""
        return lapack.band_solve(self._spread(self._mixing), self.band, transposed=True)

    def _spread(self, at_knots: Array) -> Array:
        """Rows (k, knots) times G, in the Fortran order that `lapack.band_solve` is quickest in."""
        return (self._coupling.T @ at_knots.T).T

    def _times_update_root(self, rows: Array) -> Array:
        """The rows times the symmetric root of ``I + U U'``."""
        if len(self._coupling):
            rows += self._spread(rows @ self._coupling.T @ self._root_core)
        return rows

    @cached_property
    def _root_core(self) -> Array:
        """H (knots, knots) with ``(I + U U')^(1/2) = I + G' H G``.

        If ``U' U = E diag(e) E'``, then ``H = M' E diag(1 / (1 + sqrt(1 + e))) E' M``.
        """
        values, vectors = np.linalg.eigh(self._mixing @ self._gram @ self._mixing.T)
        rotated = vectors.T @ self._mixing
        return rotated.T / (1 + np.sqrt(1 + values.clip(min=0))) @ rotated
