"""Which terms a response's model has, and which it may gain: the option `effect`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from geograd.common.errors import GeogradError, note
from geograd.inference.problem import Problem
from geograd.terms import COVARIATE_SURFACE, EFFECTS, TERMS, Term, Trend

CHOICES = ("auto", *EFFECTS)
TERM_PARAMETERS = tuple(
    name for term in TERMS.values() for name in term.parameters_on(COVARIATE_SURFACE)
)


def check_effect(effect: Any) -> str:
    if not isinstance(effect, str) or effect not in CHOICES:
        raise GeogradError(f"effect must be one of {', '.join(CHOICES)}, not {effect!r}.")
    return effect


def required_terms(effect: str, priors: Collection[str], has_covariate: bool) -> tuple[str, ...]:
    """The smooth terms that are asked for: by `effect`, or under "auto" by a prior of theirs."""
    named = {
        term.symbol: parameter
        for term in TERMS.values()
        for parameter in term.parameters_on(COVARIATE_SURFACE)
        if parameter in priors
    }
    required = tuple(named) if effect == "auto" else EFFECTS[effect]
    if required and not has_covariate:
        asked = f"A prior on {named[required[0]]}" if effect == "auto" else f'effect="{effect}"'
        raise GeogradError(
            f"{asked} describes the effect of a covariate, and there is none. Give a covariate, or "
            "leave it out."
        )
    if absent := [parameter for name, parameter in named.items() if name not in required]:
        raise GeogradError(
            f'With effect="{effect}" the model has no parameter {absent[0]!r}. Leave its prior '
            'out, or use effect="both".'
        )
    return required


def with_terms(
    problem: Problem, required: Collection[str], may_grow: bool, distinct: int, covariate: str
) -> Problem:
    """The problem with its smooth terms. `distinct` is how many values the covariate takes.

    A model that may not grow still weighs the terms that hold for the whole ground, so that its
    check can tell of a curve. A term with no parameters to shrink it is in every model.
    """
    terms = list(problem.terms)
    candidates: list[Term] = []
    for name, kind in TERMS.items():
        if name in problem.trend or (
            name not in required and not may_grow and kind.varies_with_place
        ):
            continue
        if distinct >= kind.fewest_values:
            (terms if name in required or not kind.hyperparameters else candidates).append(
                kind.construct(problem.data.design_points(COVARIATE_SURFACE))
            )
            continue
        fault = (
            f"{kind.description} needs at least {kind.fewest_values} distinct values of "
            f"{covariate}, and the data have {distinct}"
        )
        if name in required:
            raise GeogradError(f'{fault}. Use effect="linear", or a finer covariate.')
        if may_grow:
            note(f"{fault}, so none was tried.")
    return replace(
        problem,
        terms=tuple(sorted(terms, key=lambda term: bool(term.parameters))),
        candidates=tuple(candidates),
        may_grow=may_grow,
    )


def effect_form(trend: Trend) -> str:
    """The name of the effect that a trend has."""
    fitting = [form for form, names in EFFECTS.items() if all(name in trend for name in names)]
    return max(fitting, key=lambda form: len(EFFECTS[form]))
