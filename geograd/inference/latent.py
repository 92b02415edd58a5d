"""Latent Gaussian models: the likelihood of each row is replaced by normal pseudo-data.

Throughout, ``Z = offset + H u + A w`` at the n rows of the data. H is the standardised design
(n, p), and A interpolates w from the solver's m nodes. The pseudo-data have the diagonal precision
W and the natural parameter ``W y``. Arrays of vectors have one vector in each row.

Any random effects count here as further entries of w: see `geograd.inference.elimination`.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import Likelihood, PseudoData
from geograd.gp.solvers.banded import BandedSolver
from geograd.gp.solvers.base import Observations, Solver
from geograd.gp.solvers.dense import DENSE_SITES
from geograd.gp.solvers.hierarchical import HierarchicalSolver
from geograd.inference.columns import Columns, finished, halves
from geograd.inference.cross_products import NUMBERS, batches
from geograd.inference.elimination import with_effects
from geograd.inference.family_scores import family_scores
from geograd.inference.model import Evidence, Scores
from geograd.inference.parameters import Theta
from geograd.inference.problem import Data, Problem

_PROBES = 32
"""Random vectors that estimate a trace. The error is a fifth of the score's own sd."""
_RATES_COST = 0.015
"""The seconds that an evaluation spends on the many columns and priors of a trend in time."""
_SOLVER_NAMES: dict[type, str] = {BandedSolver: "lattice", HierarchicalSolver: "vecchia"}


class Joint:
    """The normal posterior of (w, u), given pseudo-data of precision W.

    Let ``S = (K^-1 + A'W A)^-1`` be the covariance of w given u, which the solver factorises, and
    P the prior precision of u. Block elimination gives

        G = S A'W H,   R = H - A G,   cov(u) = (P + H'W R)^-1
        E u = cov(u) R'W (y - offset),   E Z = offset + A S A'W (y - offset) + R E u

    Attributes
    ----------
    process
        w given u.
    covariance : (p, p)
        Of u.
    """

    def __init__(self, model: "LatentModel", theta: Theta, precision: Array) -> None:
        self.precision, self._solver, self._offset = precision, model.latent, model.offset
        self.process = self._solver.condition(theta, precision)
        self._columns = model.columns.T
        self._half_kriged, information = model.design.kriged(self.process, precision)
        prior, self._log_prior_determinant = model.regression.precision(theta.values)
        known, self._known_score = model.beyond_rows(theta)
        information += prior + known
        self.covariance = np.linalg.inv((information + information.T) / 2)

    @cached_property
    def kriged_columns(self) -> Array:
        """G' (p, m): the mean of w, had each column of H been the data."""
        return finished(self.process, self._half_kriged.copy("K"))

    @cached_property
    def residual_columns(self) -> Array:
        """R', (p, n). With many sites, `residual_trend` needs less memory."""
        return self._columns - self._solver.at_sites(self.kriged_columns)

    def residual_trend(self, u: Array) -> Array:
        """``R u``: how the mean of Z follows the coefficients."""
        return u @ self._columns - self._solver.at_sites(u @ self.kriged_columns)

    def _solved(self, natural: Array, score: Array | float) -> tuple[Array, Array]:
        """``u = cov(u) (R' natural + score)``, and the mean of w given that u, not `finished`."""
        left, right = halves(self._solver, self.process, natural)
        u = (natural @ self._columns.T - left @ self._half_kriged.T + score) @ self.covariance
        return u, right - (self._half_kriged.T @ u.T).T

    def less_offset(self, natural: Array) -> Array:
        """``W (y - offset)``."""
        return natural - self.precision * self._offset

    def coefficients(self, natural: Array) -> Array:
        """E u."""
        return self._solved(self.less_offset(natural), self._known_score)[0]

    def mean(self, natural: Array) -> Array:
        """E Z."""
        return self._offset + self._smoothed(self.less_offset(natural), self._known_score)

    def smoothed(self, vectors: Array) -> Array:
        """The hat matrix times each vector: how E Z would change if it were added to y."""
        return self._smoothed(vectors * self.precision)

    def _smoothed(self, natural: Array, score: Array | float = 0.0) -> Array:
        u, half = self._solved(natural, score)
        return self._solver.at_sites(finished(self.process, half)) + u @ self._columns

    def variance(self, exact: bool = False) -> Array:
        """Of Z: the diagonal of ``A S A' + R cov(u) R'``."""
        variance = self.process.variance(exact)
        for batch in batches(*self._columns.shape):
            residual = self._columns[batch] - self._solver.at_sites(self.kriged_columns[batch])
            variance = variance + (residual * self.residual_trend(self.covariance[batch])).sum(0)
        return variance

    def log_integral(self, natural: Array, mean: Array) -> float:
        """The log prior expectation of the pseudo-likelihood, scaled to be 1 at `mean` = E Z:

            (log |cov(u) P| - log |I + K A'W A| - (y - E Z)' W (E Z - offset)) / 2

        Unscaled, precise values far from 0 would give huge terms that had to cancel.
        """
        determinants = np.linalg.slogdet(self.covariance)[1] + self._log_prior_determinant
        quadratic = (natural - self.precision * mean) @ (mean - self._offset)
        return float((determinants - self.process.log_determinant - quadratic) / 2)


class LatentModel:
    """Any family's likelihood, on any `Solver`. See `geograd.inference.model`.

    `solver` holds the field at the data's `places`, and `latent` adds the random effects to it.
    """

    _replicates: Array | float = 1.0
    """How many measurements each row is the mean of."""

    def __init__(self, problem: Problem, solver: Solver, data: Data | None = None) -> None:
        self.data, self.solver, self.regression = data or problem.data, solver, problem.regression
        self.latent = with_effects(solver, self.data.layout, self._replicates)
        self.offset, self.columns = self.regression.standardised(problem.design(self.data))
        self.design = Columns(self.latent, self.columns, self._replicates)
        self.lattice = solver.lattice if isinstance(solver, BandedSolver) else None
        self.solver_name = _SOLVER_NAMES.get(type(solver), "dense")
        self.cost = self.data.family.factorisations * self.latent.cost
        self.cost += _RATES_COST * problem.trend.is_rate.any()

    def for_problem(self, problem: Problem) -> "LatentModel":
        return type(self)(problem, self.solver)

    def likelihood(self, theta: Theta) -> Likelihood:
        return self.data.family.likelihood(self.data.response, theta.values)

    def beyond_rows(self, theta: Theta) -> tuple[Array | float, Array | float]:
        """The information J and the score g of any further log likelihood ``g'u - u'J u / 2``."""
        return 0.0, 0.0

    def joint(self, theta: Theta, precision: Array) -> Joint:
        return Joint(self, theta, precision)

    def evidence(
        self, theta: Theta, start: PseudoData | None = None, final: bool = False
    ) -> Evidence:
        joint, pseudo_data, log_scale = self.likelihood(theta).approximate(
            lambda precision: self.joint(theta, precision), start, final
        )
        natural = pseudo_data.natural
        log = joint.log_integral(natural, pseudo_data.mean) + log_scale
        return Evidence(log, joint.coefficients(natural), joint.covariance, pseudo_data, joint)

    def coefficients(self, theta: Theta, pseudo_data: PseudoData | None) -> tuple[Array, Array]:
        """Further columns take over from the field, and leave Z and so the pseudo-data alone."""
        if self.data.family.is_normal:
            return self.evidence(theta)[1:3]
        assert pseudo_data is not None
        joint = self.joint(theta, pseudo_data.precision)
        return joint.coefficients(pseudo_data.natural), joint.covariance

    def scores(self, theta: Theta, others: Sequence[Theta], evidence: Evidence) -> Scores:
        """From the pseudo-data, with one factorisation for all the changes.

        Let Q be the marginal precision of y, and ``a = Q (y - offset)``. A change D of covariance
        raises the log evidence by ``(a' D a - trace(Q D)) / 2``, where random probes estimate the
        trace. Its information is taken as ``a' D Q D a / 2``: the average information of Gilmour,
        Thompson and Cullis (1995).
        """
        pseudo_data, joint = evidence.pseudo_data, evidence.joint
        assert pseudo_data is not None
        precision, z = pseudo_data.precision, pseudo_data.mean
        residual = pseudo_data.natural - precision * z
        # Among few rows, more probes cost next to nothing.
        most = 4 * _PROBES if len(z) <= DENSE_SITES else _PROBES
        count = int(np.clip(NUMBERS // len(z), _PROBES // 4, most))
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (count, len(z))) / np.sqrt(precision)
        smoothed = joint.smoothed(probes)
        left, right = (probes - smoothed) * precision, probes * (precision / count)
        products, traces = self.latent.products([theta, *others], residual, left, right)
        changes, traces = products[1:] - products[0], traces[1:] - traces[0]
        if is_normal := self.data.family.is_normal:
            noises = np.array([one.tau2 - theta.tau2 for one in others])
            changes += np.outer(noises, residual / self._replicates)
            traces += noises * np.vdot(left, right / self._replicates)
        mode_shifts = changes - joint.smoothed(changes)
        rise = (changes @ residual - traces) / 2
        information = (mode_shifts * precision) @ changes.T / 2
        is_laplace = not is_normal and np.ndim(pseudo_data.variance) == 0
        if not is_normal and (names := list(self.data.family.parameters)):
            if is_laplace:
                pseudo_data = pseudo_data._replace(variance=joint.variance(exact=True))
            own = family_scores(
                self.likelihood, names, [theta, *others], pseudo_data, joint.smoothed, mode_shifts
            )
            rise, mode_shifts = rise + own.rise, mode_shifts + own.mode_shifts
            # Far from the mode, an observed information need not be positive.
            sizes, axes = np.linalg.eigh(information + own.information)
            information = axes * np.abs(sizes) @ axes.T
        elif is_laplace:
            # The probes also estimate the variance of Z, and at no cost.
            pseudo_data = pseudo_data._replace(variance=(probes * smoothed).mean(axis=0))
        if is_laplace:
            # W moves with the mode (Rasmussen and Williams 2006, equation 5.23).
            score = self.likelihood(theta).score
            dw_dz = (2 * score(z) - score(z + 0.01) - score(z - 0.01)) / 0.01**2
            rise -= mode_shifts @ (pseudo_data.variance * dw_dz) / 2
        leverage = pseudo_data.variance * precision if is_laplace else None
        return Scores(rise, (information + information.T) / 2, mode_shifts, leverage)

    def conditioned(self, theta: Theta) -> tuple[Joint, PseudoData]:
        """The posterior at given parameters, with the variance of Z at every row."""
        evidence = self.evidence(theta, final=True)
        assert evidence.pseudo_data is not None
        return evidence.joint, evidence.pseudo_data._replace(variance=evidence.joint.variance())

    def observations(self, theta: Theta, evidence: Evidence) -> Observations:
        assert evidence.pseudo_data is not None
        joint, natural = evidence.joint, evidence.joint.less_offset(evidence.pseudo_data.natural)
        return self.design.observations(joint.process, joint.precision, natural)
