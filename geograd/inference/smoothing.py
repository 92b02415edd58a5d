"""The variances and decays of the smooth terms, integrated out at little cost.

The solvers see each term's coefficients under one normal prior, its stand-in. The posterior that
they return says all that the data say of those coefficients, so the evidence under any other
normal prior follows from small matrices alone. A `TermGrid` weighs one term's two parameters that
way. A `Mixture` holds draws from the grids, and puts the true prior back by importance sampling.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special, stats

from geograd.common.aliases import Array
from geograd.common.priors import Prior
from geograd.terms import Term

# Steps of about 0.25 in the log variance and 0.4 in the log decay: under either's posterior sd.
_VARIANCES, _DECAYS = 96, 13
# A grid spans the values whose log prior is within this of its top. Strong curves need the most.
_VARIANCE_DEPTH, _DECAY_DEPTH = 25.0, 8.0
# Below this coordinate a variance is a millionth of the typical one, and as good as 0.
_LOWEST = -14.0
# The first few draws explore the other parameters, and all of them give the coefficients.
_EXPLORING, _DRAWS = 32, 128
# Draws come from this power of the posterior, since that moves with the other parameters.
_TEMPER = 0.75


class _Axis(NamedTuple):
    """Evenly spaced coordinates of one parameter, and the log of the prior's mass at each."""

    prior: Prior | float
    coordinates: Array
    log_mass: Array

    @classmethod
    def over(cls, prior: Prior | float, count: int, depth: float) -> "_Axis":
        if not isinstance(prior, Prior):
            return cls(prior, np.zeros(1), np.zeros(1))
        fine = np.linspace(_LOWEST, -_LOWEST, 2801)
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

    def spread_out(self, index: Array, rng: np.random.Generator) -> Array:
        """Coordinates anywhere in the cells round some nodes."""
        step = np.ptp(self.coordinates) / max(len(self.coordinates) - 1, 1)
        return self.coordinates[index] + step * (rng.random(index.shape) - 0.5)


@dataclass(frozen=True, eq=False)
class TermGrid:
    """A term's variance by its decay. `log_likelihood` is relative to having no such term.

    `roots` has the Cholesky factor of the coefficients' prior at each decay, for a variance of 1.
    """

    term: Term
    variance: _Axis
    decay: _Axis
    roots: Array
    log_likelihood: Array | float = 0.0

    @classmethod
    def of(cls, term: Term, priors: Mapping[str, Prior | float]) -> Self:
        first, second = term.parameters
        decay = _Axis.over(priors[second], _DECAYS, _DECAY_DEPTH)
        shapes = [term.correlation(value) for value in decay.values]
        variance = _Axis.over(priors[first], _VARIANCES, _VARIANCE_DEPTH)
        return cls(term, variance, decay, np.linalg.cholesky(shapes))

    @property
    def log_prior(self) -> Array:
        return self.variance.log_mass[:, None] + self.decay.log_mass

    @property
    def log_bayes_factor(self) -> float:
        """For the term against its absence."""
        return float(special.logsumexp(self.log_prior + self.log_likelihood))

    @cached_property
    def root(self) -> Array:
        """The Cholesky factor of the stand-in: the mean covariance, given what has been weighed."""
        by_decay = self.variance.values @ special.softmax(self.log_prior + self.log_likelihood)
        return np.linalg.cholesky(np.tensordot(by_decay, self.roots @ self.roots.mT, 1))

    def weighed(self, information: Array, natural: Array) -> Self:
        """Given the coefficients' log likelihood, ``natural'c - c'information c / 2``."""
        strengths, axes = np.linalg.eigh(self.roots.mT @ information @ self.roots)
        pulls = ((natural @ self.roots)[:, None] @ axes)[:, 0]
        variances = self.variance.values[:, None, None]
        gains = variances * strengths.clip(min=0)
        logs = (variances * pulls**2 / (1 + gains) - np.log1p(gains)).sum(axis=-1) / 2
        return replace(self, log_likelihood=logs)


class Mixture:
    """The true prior of the smooth terms' coordinates u, which is standard normal under `grids`."""

    def __init__(self, grids: Sequence[TermGrid]) -> None:
        self._grids, size = grids, sum(grid.term.size for grid in grids)
        levels = stats.qmc.Sobol(2 * len(grids), rng=0).random(_DRAWS).T.reshape(-1, 2, _DRAWS)
        self._nodes, self._log_weights, self._log_volumes = [], np.zeros(_DRAWS), np.zeros(_DRAWS)
        self._excess = np.zeros((_DRAWS, size, size))
        """Each draw's prior precision, less the stand-in's."""
        start = 0
        for grid, (first, second) in zip(grids, levels, strict=True):
            proposal = special.softmax(grid.log_prior + _TEMPER * grid.log_likelihood)
            row = _picked(proposal.sum(axis=1), first)
            column = np.array([_picked(proposal[i], at) for i, at in zip(row, second, strict=True)])
            self._nodes.append((row, column))
            self._log_weights += grid.log_prior[row, column] - np.log(proposal[row, column])
            relative = np.linalg.solve(grid.roots, grid.root)
            variances, block = grid.variance.values[row], slice(start, start + grid.term.size)
            self._excess[:, block, block] = (relative.mT @ relative)[column] / variances[
                :, None, None
            ]
            self._log_volumes += np.linalg.slogdet(relative)[1][column]
            self._log_volumes -= grid.term.size * np.log(variances) / 2
            start = block.stop
        self._excess -= np.eye(size)
        self.size = size

    def _log_masses(self, mean: Array, covariance: Array, count: int) -> tuple[Array, Array, Array]:
        """Of the first `count` draws, with the factors of their posterior precisions, and the
        whitened shifts of their means. `mean` and `covariance` are under the stand-in.
        """
        factor, excess = np.linalg.cholesky(covariance), self._excess[:count]
        precision = linalg.cho_solve((factor, True), np.eye(len(mean)), check_finite=False)
        factors, pulls = np.linalg.cholesky(precision + excess), excess @ mean
        solve = linalg.blas.dtrsv
        white = np.array(
            [solve(f.T, pull, trans=1) for f, pull in zip(factors, pulls, strict=True)]
        )
        volumes = np.log(factors.diagonal(axis1=1, axis2=2) * factor.diagonal()).sum(axis=1)
        logs = self._log_volumes[:count] - volumes + ((white**2).sum(axis=1) - pulls @ mean) / 2
        return logs + self._log_weights[:count], factors, white

    def log_correction(self, mean: Array, covariance: Array) -> float:
        """What the true prior adds to the log evidence."""
        logs = self._log_masses(mean, covariance, _EXPLORING)[0]
        return float(np.logaddexp.reduce(logs) - np.log(_EXPLORING))

    def draw(self, mean: Array, covariance: Array, normals: Array) -> tuple[Array, Array]:
        """Draws of u, and which prior each is under. The size of the first normal picks that.

        So opposite normals give opposite draws about one mean.
        """
        logs, factors, white = self._log_masses(mean, covariance, _DRAWS)
        chosen = _picked(special.softmax(logs), special.erf(np.abs(normals[:, 0]) / np.sqrt(2)))
        u = np.empty((len(normals), len(mean)))
        for k in np.unique(chosen):
            rows = chosen == k
            shifted = normals[rows, 1:] - white[k]
            u[rows] = mean + linalg.blas.dtrsm(1.0, factors[k].T, shifted.T).T
        return u, chosen

    def parameters(self, chosen: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Draws of the terms' parameters, to go with draws of u under the priors `chosen`."""
        return {
            name: axis.value(axis.spread_out(index[chosen], rng))
            for grid, nodes in zip(self._grids, self._nodes, strict=True)
            for name, axis, index in zip(
                grid.term.parameters, (grid.variance, grid.decay), nodes, strict=True
            )
        }


def _picked(weights: Array, levels: Array) -> Array:
    """The items at these quantiles of a discrete distribution."""
    running = np.cumsum(weights)
    return np.minimum(np.searchsorted(running, levels * running[-1]), len(weights) - 1)
