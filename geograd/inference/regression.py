"""The linear part of a model, in coordinates u whose prior is standard normal.

A prior that is not normal is swapped for a normal stand-in while u is integrated out, and put
back afterwards by quadrature.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg, special

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.inference.quadrature import NonNormalPrior, NormalPrior, conditional, quantiles, tilted
from geograd.inference.smoothing import Mixture, TermGrid


class Regression:
    """``design @ coefficients``, where the design's first column is all ones.

    Each prior is a `NormalPrior` or a frozen distribution. The first is on the value of the
    trend where the other columns equal `anchor`.

    The columns that follow those with priors belong to the smooth terms of `grids`. If `mixed`,
    their parameters are integrated out here. Otherwise `precision` takes values for them.
    """

    def __init__(
        self,
        design: Array,
        priors: Sequence[Any],
        anchor: Array,
        grids: Sequence[TermGrid] = (),
        mixed: bool = False,
    ) -> None:
        normals = [_stand_in(prior) for prior in priors]
        self.prior = np.array(
            [[n.mean, n.sd, a] for n, a in zip(normals, [0, *anchor], strict=True)]
        )
        """For each coefficient: the mean and the sd of its normal stand-in, and its anchor."""
        free = [i for i, normal in enumerate(normals) if normal.sd > 0]
        basis = np.eye(len(priors))
        basis[0, 1:] = -anchor
        self._centre = basis @ [normal.mean for normal in normals]
        self._basis = (basis * [normal.sd for normal in normals])[:, free]
        self.plain, self._grids = len(free), grids
        """How many coordinates come before those of the smooth terms."""
        self._basis = linalg.block_diag(self._basis, *(grid.root for grid in grids))
        self._centre = np.pad(self._centre, (0, len(self._basis) - len(priors)))
        self.mixture = Mixture(grids) if mixed and grids else None
        self.normals = self._basis.shape[1] + (self.mixture is not None)
        """How many standard normals one draw takes."""
        self.offset, self.columns = self.at(design)
        self._shaped = [
            NonNormalPrior(position, priors[i], normals[i])
            for position, i in enumerate(free)
            if not _is_normal(priors[i])
        ]
        if len(self._shaped) > 2:
            raise GeogradError(
                "At most two coefficients of one surface can have priors that are not normal. "
                "Give the others scipy.stats.norm priors or fixed values."
            )

    def at(self, design: Array) -> tuple[Array, Array]:
        """The trend for a design is ``offset + columns @ u``."""
        return design @ self._centre, design @ self._basis

    def coefficients(self, u: Array) -> Array:
        return self._centre + u @ self._basis.T

    def precision(self, values: Mapping[str, float]) -> tuple[Array, float]:
        """The prior precision of u and its log determinant, at any terms' parameters given."""
        if not any(grid.term.parameters[0] in values for grid in self._grids):
            return np.eye(self._basis.shape[1]), 0.0
        blocks = [np.eye(self.plain)]
        for grid in self._grids:
            blocks.append(np.eye(grid.term.size))
            if grid.term.parameters[0] in values:
                variance, *others = (values[name] for name in grid.term.parameters)
                factor = np.linalg.cholesky(variance * grid.term.correlation(*others))
                blocks[-1] = linalg.solve_triangular(factor, grid.root, lower=True)
        root = linalg.block_diag(*blocks)
        return root.T @ root, 2 * float(np.log(root.diagonal()).sum())

    def log_ratio(self, u: Array) -> float:
        """The log of the true prior over its stand-in."""
        return float(sum(prior.log_ratio(u[prior.position]) for prior in self._shaped))

    def log_correction(self, mean: Array, covariance: Array) -> float:
        """What the true prior adds to the log evidence, given the posterior under the stand-in."""
        correction, smooth = 0.0, slice(self.plain, None)
        if self.mixture is not None:
            correction += self.mixture.log_correction(mean[smooth], covariance[smooth, smooth])
        if self._shaped:
            correction += float(special.logsumexp(tilted(self._shaped, mean, covariance)[1]))
        return correction

    def draw(self, mean: Array, covariance: Array, normals: Array) -> Array:
        """Rows of standard normals as draws of u under the true prior."""
        return self.draw_with_priors(mean, covariance, normals)[0]

    def draw_with_priors(
        self, mean: Array, covariance: Array, normals: Array
    ) -> tuple[Array, Array]:
        """The same, and which prior of the mixture each is under."""
        if self.mixture is None:
            return self._drawn(mean, covariance, normals), np.zeros(len(normals), np.intp)
        plain, smooth = slice(self.plain), slice(self.plain, None)
        base = self._drawn(mean, covariance, normals[:, :-1]) if self._shaped else None
        centres, spread = np.tile(mean, (len(normals), 1)), covariance
        for prior in self._shaped:
            assert base is not None
            centres, spread = conditional(centres, spread, prior.position, base[:, prior.position])
        # The terms are drawn first, and the other coefficients given them.
        at = centres.mean(axis=0) if len(centres) else mean
        terms, chosen = self.mixture.draw(at[smooth], spread[smooth, smooth], normals[:, smooth])
        terms += (centres - at)[:, smooth]
        gain = np.linalg.solve(spread[smooth, smooth], spread[smooth, plain])
        free = np.setdiff1d(np.arange(self.plain), [prior.position for prior in self._shaped])
        left = (spread[plain, plain] - spread[plain, smooth] @ gain)[np.ix_(free, free)]
        others = centres[:, plain] + (terms - centres[:, smooth]) @ gain
        others[:, free] += normals[:, free] @ np.linalg.cholesky(left).T
        return np.hstack([others, terms]), chosen

    def _drawn(self, mean: Array, covariance: Array, normals: Array) -> Array:
        if not self._shaped:
            return mean + normals @ np.linalg.cholesky(covariance).T
        means = np.tile(mean, (len(normals), 1))
        for done, prior in enumerate(self._shaped):
            i = prior.position
            edges, log_mass = tilted(self._shaped[done:], means if done else mean, covariance)
            levels = special.ndtr(normals[:, i])
            value = quantiles(edges, log_mass, levels)
            means, covariance = conditional(means, covariance, i, value)
        rest = [i for i in range(len(mean)) if i not in [p.position for p in self._shaped]]
        means[:, rest] += normals[:, rest] @ np.linalg.cholesky(covariance[np.ix_(rest, rest)]).T
        return means


def _is_normal(prior: Any) -> bool:
    return isinstance(prior, NormalPrior) or prior.dist.name == "norm"


def _stand_in(prior: Any) -> NormalPrior:
    if isinstance(prior, NormalPrior):
        return prior
    low, middle, high = prior.ppf(special.ndtr([-2, 0, 2]))
    return NormalPrior(middle, (high - low) / 4)
