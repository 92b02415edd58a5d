"""The terms' hyperparameters, integrated out with no further factorisation of the field.

The solvers see each term's coefficients c under one normal prior, the *reference prior*. Dividing
it out of the posterior that they return leaves the likelihood of c,

    log L(c) = b'c - c'J c / 2,

from which the evidence under any other normal prior follows by small matrices alone. A
`HyperparameterGrid` tabulates that for one term. A `PriorMixture` draws from the grids of all the
terms, and restores their true prior by importance sampling.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special, stats

from geograd.common.aliases import Array
from geograd.common.priors import Prior
from geograd.terms import Term

# Steps of about 0.25 in the log variance and 0.4 in a log decay: under either's posterior sd.
# Several further hyperparameters share twice as many nodes for each one that is added.
_VARIANCES, _OTHERS = 96, 13
# A grid spans the values whose log prior is within this of its top. Strong curves need the most.
_VARIANCE_DEPTH, _OTHER_DEPTH = 25.0, 8.0
# The first few draws serve while the other parameters are explored, and all give the coefficients.
_EXPLORING, _DRAWS = 32, 128
# Draws come from this power of the likelihood, since that moves with the other parameters.
_TEMPERING = 0.75


class _Axis(NamedTuple):
    """Evenly spaced coordinates of one hyperparameter, and the log of the prior's mass at each."""

    prior: Prior | float
    coordinates: Array
    log_mass: Array

    @classmethod
    def over(cls, prior: Prior | float, count: int, depth: float) -> "_Axis":
        if not isinstance(prior, Prior):
            return cls(prior, np.zeros(1), np.zeros(1))
        fine = np.linspace(-14, 14, 2801)  # A factor of a million either side of the typical value.
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(prior.log_prior(fine), nan=-np.inf)
            likely = fine[logs > logs.max() - depth]
            coordinates = np.linspace(likely[0], likely[-1], count)
            return cls(prior, coordinates, special.log_softmax(prior.log_prior(coordinates)))

    def value(self, u: Array) -> Array:
        return self.prior.value(u) if isinstance(self.prior, Prior) else self.prior + 0 * u

    @property
    def values(self) -> Array:
        return self.value(self.coordinates)

    def jittered(self, nodes: Array, rng: np.random.Generator) -> Array:
        """Values anywhere in the cells round some nodes."""
        step = np.ptp(self.coordinates) / max(len(self.coordinates) - 1, 1)
        return self.value(self.coordinates[nodes] + step * (rng.random(nodes.shape) - 0.5))


@dataclass(frozen=True, eq=False)
class HyperparameterGrid:
    """A table over a term's variance (rows) and every combination of its other hyperparameters.

    Attributes
    ----------
    axes
        One for each hyperparameter, the variance first.
    roots : (combinations, size, size)
        Cholesky factors of the term's `correlation`.
    log_likelihood : (variances, combinations)
        Relative to having no such term. It is 0 until the grid is given data.
    """

    term: Term
    axes: tuple[_Axis, ...]
    roots: Array
    log_likelihood: Array | float = 0.0

    @classmethod
    def of(cls, term: Term, priors: Sequence[Prior | float]) -> Self:
        variance, *others = priors
        free = max(sum(isinstance(prior, Prior) for prior in others), 1)
        count = round((_OTHERS * 4 ** (free - 1)) ** (1 / free))
        axes = [_Axis.over(prior, count, _OTHER_DEPTH) for prior in others]
        correlations = [term.correlation(*at) for at in product(*(axis.values for axis in axes))]
        axes.insert(0, _Axis.over(variance, _VARIANCES, _VARIANCE_DEPTH))
        return cls(term, tuple(axes), np.linalg.cholesky(correlations))

    @cached_property
    def log_prior(self) -> Array:
        total = sum(np.ix_(*(axis.log_mass for axis in self.axes)), np.zeros(()))
        return total.reshape(len(total), -1)

    @property
    def log_bayes_factor(self) -> float:
        """For the term against its absence."""
        return float(special.logsumexp(self.log_prior + self.log_likelihood))

    @cached_property
    def reference_root(self) -> Array:
        """The Cholesky factor of the reference prior: the covariance, averaged over the grid."""
        weights = self.axes[0].values @ special.softmax(self.log_prior + self.log_likelihood)
        return np.linalg.cholesky(np.tensordot(weights, self.roots @ self.roots.mT, 1))

    def given(self, information: Array, score: Array) -> Self:
        """With the likelihood whose J is `information` and whose b is `score`.

        Let ``L'J L = V diag(d) V'`` for a root L, and ``t = V'L'b``. At variance v, the log
        likelihood ratio is the sum of ``(v t^2 / (1 + v d) - log(1 + v d)) / 2``.
        """
        eigenvalues, vectors = np.linalg.eigh(self.roots.mT @ information @ self.roots)
        rotated = ((score @ self.roots)[:, None] @ vectors)[:, 0]
        variances = self.axes[0].values[:, None, None]
        gains = variances * eigenvalues.clip(min=0)
        logs = (variances * rotated**2 / (1 + gains) - np.log1p(gains)).sum(axis=-1) / 2
        return replace(self, log_likelihood=logs)


class PriorMixture:
    """The true prior of the terms' coefficients, as a weighted mixture of normal priors.

    It works on u, the coefficients standardised under the reference prior. Component k is a draw of
    every term's hyperparameters, and gives u the precision ``I + E_k``. If u is ``N(m, V)`` under
    the reference prior, then under component k it has the precision ``V^-1 + E_k``, and the
    evidence is multiplied by

        |I + E_k|^(1/2) |I + V E_k|^(-1/2) exp((m'E_k (V^-1 + E_k)^-1 E_k m - m'E_k m) / 2).
    """

    def __init__(self, grids: Sequence[HyperparameterGrid]) -> None:
        self._grids, size = grids, sum(grid.term.size for grid in grids)
        levels = stats.qmc.Sobol(2 * len(grids), rng=0).random(_DRAWS).T.reshape(-1, 2, _DRAWS)
        self._nodes, self._log_weights = [], np.zeros(_DRAWS)
        self._excess = np.zeros((_DRAWS, size, size))
        start = 0
        for grid, (first, second) in zip(grids, levels, strict=True):
            proposal = special.softmax(grid.log_prior + _TEMPERING * grid.log_likelihood)
            row = _quantile_index(proposal.sum(axis=1), first)
            pairs = zip(row, second, strict=True)
            column = np.array([_quantile_index(proposal[i], level) for i, level in pairs])
            shape = [len(axis.coordinates) for axis in grid.axes]
            self._nodes.append(np.unravel_index(row * proposal.shape[1] + column, shape))
            relative = np.linalg.solve(grid.roots, grid.reference_root)
            variances, block = grid.axes[0].values[row], slice(start, start + grid.term.size)
            precisions = (relative.mT @ relative)[column] / variances[:, None, None]
            self._excess[:, block, block] = precisions
            # The importance weight, and half of log |I + E_k|.
            self._log_weights += grid.log_prior[row, column] - np.log(proposal[row, column])
            self._log_weights += np.linalg.slogdet(relative)[1][column]
            self._log_weights -= grid.term.size * np.log(variances) / 2
            start = block.stop
        self._excess -= np.eye(size)

    def _components(self, mean: Array, covariance: Array, count: int) -> tuple[Array, Array, Array]:
        """For the first `count`: the log weight, the factor F of ``V^-1 + E``, and ``F^-1 E m``."""
        root, excess = np.linalg.cholesky(covariance), self._excess[:count]
        precision = linalg.cho_solve((root, True), np.eye(len(mean)), check_finite=False)
        factors, products = np.linalg.cholesky(precision + excess), excess @ mean
        pairs = zip(factors, products, strict=True)
        shifts = np.array([linalg.blas.dtrsv(factor.T, b, trans=1) for factor, b in pairs])
        half_log_det = np.log(factors.diagonal(axis1=1, axis2=2) * root.diagonal()).sum(axis=1)
        logs = ((shifts**2).sum(axis=1) - products @ mean) / 2 - half_log_det
        return logs + self._log_weights[:count], factors, shifts

    def log_correction(self, mean: Array, covariance: Array) -> float:
        """What the true prior adds to the log evidence."""
        logs = self._components(mean, covariance, _EXPLORING)[0]
        return float(np.logaddexp.reduce(logs) - np.log(_EXPLORING))

    def draw(self, mean: Array, covariance: Array, normals: Array) -> tuple[Array, Array]:
        """Draws of u from `normals` (draws, 1 + size), and the component that each is from.

        The size of the first normal picks that, so opposite normals give antithetic draws.
        """
        logs, factors, shifts = self._components(mean, covariance, _DRAWS)
        levels = special.erf(np.abs(normals[:, 0]) / np.sqrt(2))
        chosen = _quantile_index(special.softmax(logs), levels)
        u = np.empty((len(normals), len(mean)))
        for k in np.unique(chosen):
            rows = chosen == k
            shifted = normals[rows, 1:] - shifts[k]
            u[rows] = mean + linalg.blas.dtrsm(1.0, factors[k].T, shifted.T).T
        return u, chosen

    def parameters(self, chosen: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Draws of the hyperparameters, to go with draws of u from the components `chosen`."""
        return {
            name: axis.jittered(index[chosen], rng)
            for grid, nodes in zip(self._grids, self._nodes, strict=True)
            for name, axis, index in zip(grid.term.parameters, grid.axes, nodes, strict=True)
        }


def _quantile_index(weights: Array, levels: Array) -> Array:
    """The items at these quantiles of a discrete distribution."""
    running = np.cumsum(weights)
    return np.minimum(np.searchsorted(running, levels * running[-1]), len(weights) - 1)
