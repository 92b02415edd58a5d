"""The Bayes factor of a term, with the covariance parameters held at their mode.

One factorisation, with the columns of every candidate in the design, gives the likelihood of all
their coefficients. The Bayes factor of any term, beside any others, then takes small matrices only.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import linalg

from geograd.common.aliases import Array
from geograd.inference.gaussian import GaussianModel
from geograd.inference.hyperparameters import HyperparameterGrid
from geograd.inference.solver_choice import ModelFit
from geograd.terms import Term

_MOST_SITES = 20_000
"""Normal measurements are sampled down to this many. A term that they do not show is negligible."""


class TermLikelihood:
    """``log L(c) = b'c - c'J c / 2``, for the coefficients c of all the terms with hyperparameters.

    The field and the other coefficients are integrated out.
    """

    def __init__(self, fit: ModelFit, terms: tuple[Term, ...]) -> None:
        problem, count = replace(fit.problem, terms=terms), len(fit.problem.data.sites)
        if problem.data.family.is_normal and not problem.data.is_grouped:
            rows = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_SITES])
            model = GaussianModel(problem, rows, fit.theta.kernel)
            mean, covariance = model.coefficients(fit.theta, None)
        else:
            pseudo_data = fit.density.pseudo_data
            mean, covariance = fit.model.for_problem(problem).coefficients(fit.theta, pseudo_data)
        self._grids = {grid.term.name: grid for grid in problem.grids}
        penalised = slice(problem.regression.plain, None)
        precision = np.linalg.inv(covariance[penalised, penalised])
        # Divide out the reference prior, and go from standardised coefficients to the terms' own.
        inverse = np.linalg.inv(linalg.block_diag(*(grid.reference_root for grid in problem.grids)))
        self._information = inverse.T @ (precision - np.eye(len(precision))) @ inverse
        self._score = inverse.T @ precision @ mean[penalised]
        ends = np.cumsum([grid.term.size for grid in problem.grids])
        self._columns = dict(zip(self._grids, np.split(np.arange(ends[-1]), ends), strict=False))

    def grid(self, name: str, others: Collection[HyperparameterGrid]) -> HyperparameterGrid:
        """A term's grid, given the data and some other terms. It has the `log_bayes_factor`.

        The others (subscript o) are integrated out under their reference prior ``R R'``. With
        ``B = J_to R (I + R'J_oo R)^-1 R'``, that leaves ``J_tt - B J_ot`` and ``b_t - B b_o``.
        """
        columns = self._columns[name]
        information, score = self._information[np.ix_(columns, columns)], self._score[columns]
        if others := [grid for grid in others if grid.term.name != name]:
            rest = np.concatenate([self._columns[grid.term.name] for grid in others])
            root = linalg.block_diag(*(grid.reference_root for grid in others))
            among = np.eye(len(rest)) + root.T @ self._information[np.ix_(rest, rest)] @ root
            across: Array = root.T @ self._information[np.ix_(rest, columns)]
            gain = np.linalg.solve(among, across).T
            information = information - gain @ across
            score = score - gain @ (root.T @ self._score[rest])
        grid = self._grids[name].given(information, score)
        if not np.isfinite(grid.log_bayes_factor):
            raise np.linalg.LinAlgError("the evidence for a term is not finite")
        return grid
