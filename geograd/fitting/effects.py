"""What the option `effect`, and priors on a term's hyperparameters, ask of the terms."""

from collections.abc import Collection
from typing import Any

from geograd.common.errors import GeogradError
from geograd.terms import COVARIATE_SURFACE, EFFECTS, TERMS, Trend

CHOICES = ("auto", *EFFECTS)


def check_effect(effect: Any) -> str:
    if not isinstance(effect, str) or effect not in CHOICES:
        raise GeogradError(f"effect must be one of {', '.join(CHOICES)}, not {effect!r}.")
    return effect


def term_parameters(surfaces: Collection[str]) -> dict[str, str]:
    """The hyperparameters of every term that these surfaces could have, each with its term."""
    return {
        parameter: kind.name_on(surface)
        for surface in surfaces
        for kind in TERMS.values()
        if surface == COVARIATE_SURFACE or not kind.covariate_only
        for parameter in kind.parameters_on(surface)
    }


def required_terms(effect: str, priors: Collection[str], surfaces: Collection[str]) -> set[str]:
    """The names of the terms that are asked for: by `effect`, or by a prior of theirs."""
    parameters = term_parameters([COVARIATE_SURFACE, *surfaces])
    named = {term: parameter for parameter, term in parameters.items() if parameter in priors}
    required = {*named, *EFFECTS.get(effect, ())}
    if required and not surfaces:
        asked = f"A prior on {min(named.values())}" if effect == "auto" else f'effect="{effect}"'
        raise GeogradError(
            f"{asked} describes the effect of a covariate, and there is none. Give a covariate, or "
            "leave it out."
        )
    for term, parameter in named.items():
        if effect != "auto" and term in EFFECTS["both"] and term not in EFFECTS[effect]:
            raise GeogradError(
                f'With effect="{effect}" the model has no parameter {parameter!r}. Leave its prior '
                'out, or use effect="both".'
            )
    return required


def effect_form(trend: Trend) -> str:
    """The name of the effect that a trend has."""
    fitting = [form for form, names in EFFECTS.items() if all(name in trend for name in names)]
    return max(fitting, key=lambda form: len(EFFECTS[form]))
