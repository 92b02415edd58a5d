"""One posterior, with another of its input surfaces as the covariate.

Maps, curves and reports are about the input whose key is "covariate". So nothing is computed here:
the keys change, and with them the names of the terms, their parameters and their verdicts.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from geograd.common.errors import GeogradError
from geograd.fitting.analysis import Analysis
from geograd.fitting.predictors import RESERVED
from geograd.fitting.provenance import with_model
from geograd.inference.posterior import Posterior
from geograd.terms import COVARIATE_SURFACE, RATE_TERMS, TERMS


def focused(analysis: Analysis, name: Any) -> Analysis:
    """With the predictor that users know by `name` as the covariate."""
    inputs = analysis.metadata.inputs
    keys = {record.name: key for key, record in inputs.items()}
    if not isinstance(name, str) or name not in keys:
        remedy = f"Choose from {', '.join(keys)}" if keys else "Fit with a covariate and predictors"
        raise GeogradError(f"This fit has no predictor {name!r}. {remedy}.")
    if keys[name] == COVARIATE_SURFACE:
        return analysis
    former = inputs[COVARIATE_SURFACE].name
    while former in RESERVED or former in inputs:
        former += "_"
    renamed = {key: key for key in inputs}
    renamed |= {COVARIATE_SURFACE: former, keys[name]: COVARIATE_SURFACE}

    def rekeyed(by_key: Mapping[str, Any]) -> dict[str, Any]:
        return {renamed[key]: by_key[key] for key in dict.fromkeys([keys[name], *inputs])}

    response, observed = analysis.response, analysis.observed
    assert response is not None and observed is not None
    posterior, support = _renamed(response.posterior, renamed), observed.support
    return replace(
        analysis,
        response=replace(response, posterior=posterior),
        inputs=rekeyed(analysis.inputs),
        observed=replace(
            observed,
            support=support and replace(support, limits=rekeyed(support.limits)),
            measured_input=renamed[observed.measured_input],
        ),
        metadata=with_model(analysis.metadata.with_inputs(rekeyed(inputs)), posterior),
    )


def each_focus(analysis: Analysis) -> dict[str, Analysis]:
    """The analysis of each input in turn, by its name."""
    names = (record.name for record in analysis.metadata.inputs.values())
    return {name: focused(analysis, name) for name in names}


def _renamed(posterior: Posterior, keys: Mapping[str, str]) -> Posterior:
    names = {
        before: after
        for old, new in keys.items()
        for kind in (TERMS | RATE_TERMS).values()
        for before, after in zip(
            (kind.name_on(old), *kind.parameters_on(old)),
            (kind.name_on(new), *kind.parameters_on(new)),
            strict=True,
        )
    }
    terms = tuple(
        replace(term, input=keys.get(term.input, term.input)) for term in posterior.trend.terms
    )
    return replace(
        posterior,
        trend=replace(posterior.trend, terms=terms),
        parameters={names.get(name, name): draws for name, draws in posterior.parameters.items()},
        decisions=tuple(d._replace(part=names.get(d.part, d.part)) for d in posterior.decisions),
    )
