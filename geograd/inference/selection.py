"""Chooses the terms of the trend and the form of the kernel, each in the light of the other.

A varying effect and a further range can mimic each other, and the misfit of a curve looks like a
short range. So terms are weighed under the richest kernel that the straight line needs, and that
kernel is then put to the test again beside the terms that were kept.
"""

from dataclasses import replace
from functools import cache

from geograd.common.progress import Advance
from geograd.inference.kernel_selection import first_plan, prune_kernel, select_kernel
from geograd.inference.planning import replan
from geograd.inference.problem import Problem
from geograd.inference.term_selection import Selection, select_terms

_TELLING = 2.0
"""A term with a lower log Bayes factor explains too little to change the verdict on a kernel."""


def select_model(problem: Problem, advance: Advance) -> Selection:
    first = cache(lambda: first_plan(problem, advance))
    chosen = select_terms(*select_kernel(problem, first, advance), advance)
    if not any(chosen.evidence[grid.term.name] > _TELLING for grid in chosen.problem.weighed):
        return chosen
    again = prune_kernel(chosen.problem, chosen.plan, problem.form, advance)
    if again.problem.form == chosen.problem.form:
        again = select_kernel(again.problem, lambda: chosen.plan, advance)
    if again.problem.form == chosen.problem.form:
        return chosen
    if again.problem.form == problem.form:
        # Just what asking for that kernel by name would give.
        return select_terms(problem, first(), advance)
    chosen = select_terms(replace(problem, form=again.problem.form), again.plan, advance)
    if chosen.plan is again.plan:
        # No term is left, and that plan is still the one with terms.
        return chosen._replace(plan=replan(chosen.problem, again.plan, advance))
    return chosen
