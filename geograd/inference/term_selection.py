"""Which smooth terms the data support, by their Bayes factors.

A Bayes factor is found with the field's parameters held at their mode, which takes one more
factorisation. That favours the model in hand. So it is found again after each change of model.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from geograd.common.aliases import Array
from geograd.common.progress import Advance
from geograd.inference.gaussian import GaussianModel
from geograd.inference.model import Model
from geograd.inference.planning import Plan, remodelled, replan
from geograd.inference.problem import Problem
from geograd.inference.smoothing import TermGrid

_LEANING = 1.0
"""The log odds that each term after the first is given in advance, so that weak data keep both.
A needless term costs a few percent in error, and a missing one costs coverage."""
_ON_A_LATTICE = 1.5
"""There the first term doubles the time of a fit, so it needs a log Bayes factor above this."""
_ROUNDS = 2
"""A curve can hide a varying effect, or mimic one, until the field has been fitted beside it."""
_MOST_SITES = 20_000
"""Terms are weighed on this many normal measurements. One that they do not show is negligible."""


class Selection(NamedTuple):
    """The model chosen, its plan, and the log Bayes factor of each term that was weighed."""

    problem: Problem
    plan: Plan
    evidence: dict[str, float]


def select_terms(problem: Problem, plan: Plan, advance: Advance) -> Selection:
    """Add the candidates that the evidence supports, and weigh every smooth term's parameters."""
    required = frozenset(grid.term.name for grid in problem.grids)
    widest = replace(problem, terms=problem.terms + problem.candidates, candidates=())
    first = chosen = Selection(problem, plan, {})
    for _ in range(_ROUNDS if widest.grids else 0):
        try:
            with np.errstate(all="ignore"):
                weights = _Weights(widest, chosen.plan)
                least = -np.inf if required or plan.lattice is None else _ON_A_LATTICE
                kept = weights.best(required, least) if problem.may_grow else required
                grids, evidence = weights.grids(kept), weights.evidence(kept)
        except np.linalg.LinAlgError:
            # Data with no noise and no field leave nothing to weigh, and need no further term.
            if required:
                raise
            break
        if not kept:
            return first._replace(evidence=evidence)
        if kept == {grid.term.name for grid in chosen.problem.weighed}:
            return _reweighed(chosen, grids)._replace(evidence=evidence)
        terms = tuple(term for term in widest.terms if term.name in kept or not term.parameters)
        grown = replace(widest, terms=terms, weighed=grids)
        chosen = Selection(grown, replan(grown, chosen.plan, advance), evidence)
        widest = replace(
            widest, weighed=grids + tuple(g for g in widest.grids if g.term.name not in kept)
        )
    return chosen


def _reweighed(chosen: Selection, grids: tuple[TermGrid, ...]) -> Selection:
    """The same model and mode, with stand-ins that suit that mode."""
    problem = replace(chosen.problem, weighed=grids)
    return chosen._replace(problem=problem, plan=chosen.plan.of(problem))


class _Weights:
    """What the data say of the coefficients of all the smooth terms, at a plan's mode."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._grids = {grid.term.name: grid for grid in problem.grids}
        problem, count = replace(problem, explicit=True), len(problem.data.sites)
        if problem.data.family.is_normal and count > _MOST_SITES:
            rows = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_SITES])
            problem = replace(problem, data=problem.data.only(rows), weighed=problem.grids)
            data = problem.data
            model: Model = GaussianModel(data.sites, data.values, problem.regression)
        else:
            model = remodelled(problem, plan)
        mean, covariance = model.coefficients(plan.theta, plan.density.sites)
        smooth = slice(problem.regression.plain, None)
        precision = np.linalg.inv(covariance[smooth, smooth])
        # From the solver's coordinates to the coefficients, with the stand-in divided out.
        inverse = np.linalg.inv(linalg.block_diag(*(grid.root for grid in self._grids.values())))
        self._information = inverse.T @ (precision - np.eye(len(precision))) @ inverse
        self._natural = inverse.T @ precision @ mean[smooth]
        sizes = [grid.term.size for grid in self._grids.values()]
        self._columns = dict(
            zip(self._grids, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False)
        )
        self._chains: dict[tuple[str, ...], tuple[TermGrid, ...]] = {(): ()}

    def _given(self, name: str, others: Sequence[TermGrid]) -> TermGrid:
        """A term's grid, with other terms integrated out under their stand-ins."""
        columns = self._columns[name]
        information, natural = self._information[np.ix_(columns, columns)], self._natural[columns]
        if others:
            rest = np.concatenate([self._columns[grid.term.name] for grid in others])
            root = linalg.block_diag(*(grid.root for grid in others))
            among = np.eye(len(rest)) + root.T @ self._information[np.ix_(rest, rest)] @ root
            across: Array = root.T @ self._information[np.ix_(rest, columns)]
            gain = np.linalg.solve(among, across).T
            information, natural = (
                information - gain @ across,
                natural - gain @ (root.T @ self._natural[rest]),
            )
        grid = self._grids[name].weighed(information, natural)
        if not np.isfinite(grid.log_bayes_factor):
            raise np.linalg.LinAlgError("the evidence for a term is not finite")
        return grid

    def _chain(self, order: tuple[str, ...]) -> tuple[TermGrid, ...]:
        """Each term given those before it."""
        if order not in self._chains:
            before = self._chain(order[:-1])
            self._chains[order] = (*before, self._given(order[-1], before))
        return self._chains[order]

    def _log_evidence(self, names: frozenset[str]) -> float:
        """Of a set of terms against none. Stand-ins make that depend a little on their order."""
        orders = permutations(sorted(names))
        return float(np.mean([sum(g.log_bayes_factor for g in self._chain(o)) for o in orders]))

    def best(self, required: frozenset[str], least: float) -> frozenset[str]:
        """The likeliest set of terms, among the empty one and those with `least` log evidence."""
        optional = [name for name in self._grids if name not in required]
        sets = (
            required.union(added)
            for n in range(len(optional) + 1)
            for added in combinations(optional, n)
        )
        return max(
            (names for names in sets if not names or self._log_evidence(names) > least),
            key=lambda names: self._log_evidence(names) + _LEANING * len(list(names)[1:]),
        )

    def grids(self, kept: frozenset[str]) -> tuple[TermGrid, ...]:
        """Each kept term's grid, given the others."""
        names = tuple(name for name in self._grids if name in kept)
        grids = list(self._chain(names))
        for position, name in enumerate(names if len(names) > 1 else ()):
            grids[position] = self._given(name, grids[:position] + grids[position + 1 :])
        return tuple(grids)

    def evidence(self, kept: frozenset[str]) -> dict[str, float]:
        """The log Bayes factor for each term, beside the others that are kept."""
        return {
            name: self._log_evidence(kept | {name}) - self._log_evidence(kept - {name})
            for name in self._grids
        }
