"""The model that the options ask for: its terms, its kernel, its priors, and what it may gain."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from geograd.common.errors import GeogradError, note
from geograd.families import GAUSSIAN
from geograd.fitting import collinearity
from geograd.fitting.adjustments import Adjustments
from geograd.fitting.detail import DETAIL_PARAMETERS, has_detail
from geograd.fitting.effects import required_terms, term_parameters
from geograd.fitting.options import Options, coefficient_names, parameter_labels
from geograd.fitting.provenance import name_of
from geograd.fitting.ranges import oriented, required_form, richest_form
from geograd.fitting.response_data import Sample
from geograd.fitting.study import Study
from geograd.fitting.time import rate_terms, time_parameters
from geograd.geo.points import Sites
from geograd.geo.raster import Raster
from geograd.gp.kernels import DEFAULT_FORM, KernelForm
from geograd.inference.nonspatial import regress
from geograd.inference.pairs import min_contrast
from geograd.inference.problem import Data, Problem
from geograd.inference.random_effects import variance_name
from geograd.inference.selection import Candidates
from geograd.inference.yearly import with_yearly_effects
from geograd.terms import COVARIATE_SURFACE, TERMS, Linear, Term

FEWEST = 8
"""The fewest distinct sites from which covariance parameters are estimated."""
_COMPARED = 20_000
"""Rows of the data that are enough to find the correlations among the predictors."""


def covariate_parameters(adjustments: Adjustments | None = None) -> list[str]:
    """The names by which `priors` knows the covariate's own parameters."""
    coefficients = coefficient_names("covariate", adjustments.labels if adjustments else [])
    return [*coefficients, *parameter_labels("covariate", GAUSSIAN, DEFAULT_FORM).values()]


def chooses_its_form(study: Study) -> bool:
    """Whether "auto" may go beyond the paper's model: not under MCMC, nor with response priors."""
    of_covariate = set(covariate_parameters(study.adjustments["covariate"]))
    return study.options.method == "auto" and set(study.options.priors) <= of_covariate


def check_priors(study: Study) -> None:
    """Refuse a prior on a parameter that the model lacks, before anything is fitted."""
    options, inputs = study.options, list(study.sources)
    of_response = set(options.priors) - set(covariate_parameters(study.adjustments["covariate"]))
    if of_response and len(study.candidates) > 1:
        raise GeogradError(
            f'family="auto" cannot take a prior on {min(of_response)}, whose scale depends on the '
            "family. Fit without it, and then give the prior with the family that was picked."
        )
    names = coefficient_names("response", study.adjustments["response"].labels, inputs)
    names += parameter_labels("response", study.family, _response_form(study)).values()
    names += [*term_parameters(inputs), *map(variance_name, study.random)]
    names += [study.family.detail_parameter, "range_detail"] * _has_detail(study)
    if study.time is not None:
        names += time_parameters(study.covariate is not None, list(study.random))
    if study.covariate is not None:
        names += ["beta0_centred", *covariate_parameters(study.adjustments["covariate"])]
    # No nugget is what the other families have anyway, so asking for that is no fault.
    names += ["tau2"] * (options.priors.get("tau2") == 0)
    required_terms(options.effect, options.priors, inputs)
    options.require_known(sorted(set(names)))
    if {"beta0", "beta0_centred"} <= set(options.priors):
        raise GeogradError("Give a prior for beta0 or for beta0_centred, not for both.")
    if isinstance(options.priors.get("phi_y"), str) and not study.family.is_pattern:
        raise GeogradError('"min_contrast" is for point patterns. Give phi_y a prior or a number.')


def input_problem(data: Data, adjustments: Adjustments, options: Options, name: str) -> Problem:
    names = coefficient_names("covariate", adjustments.labels)
    problem = _problem(data, "covariate", names, options, DEFAULT_FORM)
    _require_enough(problem, len(data.sites), name)
    return problem


def response_model(study: Study, sample: Sample) -> tuple[Problem, Candidates]:
    """The least model that the options allow, and what the evidence may add to it."""
    data, options, form = sample.data, study.options, _response_form(study)
    names = coefficient_names("response", sample.adjustments.labels, list(data.inputs))
    rates = tuple(rate_terms(data))
    data = with_yearly_effects(data, rates, sample.covariate_sd)
    names += [term.name for term in rates if not term.hyperparameters]
    problem = _with_min_contrast(_problem(data, "response", names, options, form, rates), study)
    _require_enough(problem, len(sample.sites.xy), name_of(sample.sites))
    _require_distinct(study, sample)
    is_free = chooses_its_form(study)
    # `effect` settles the covariate's terms. Only "linear" holds the predictors to lines as well.
    open_inputs = {"auto": list(data.inputs), "linear": []}.get(
        options.effect, list(study.predictors)
    )
    open_inputs = open_inputs if is_free else []
    required = required_terms(options.effect, options.priors, list(data.inputs))
    asked, optional = _terms(study, data, required, open_inputs)
    terms = sorted([*problem.terms, *rates, *asked], key=lambda term: bool(term.hyperparameters))
    richest = richest_form(form, options.ranges, options.anisotropy) if is_free else None
    cell = max(study.frame.cell_size(study.grid)) * _has_detail(study)
    return replace(problem, terms=tuple(terms), detail_cell=cell), Candidates(
        tuple(optional), open_inputs, richest
    )


def _has_detail(study: Study) -> bool:
    options = study.options
    by_default = chooses_its_form(study) and options.ranges != 1
    return has_detail(options.detail, options.priors, options.method, by_default)


def _response_form(study: Study) -> KernelForm:
    options = study.options
    form = required_form(options.priors, options.ranges, options.anisotropy, options.simple_form)
    return oriented(form, study.frame)


def _problem(
    data: Data,
    surface: str,
    names: list[str],
    options: Options,
    form: KernelForm,
    rates: tuple[Term, ...] = (),
) -> Problem:
    """With a straight line in each input. `names` are those of the plain coefficients.

    It takes the priors of the `rates` too, but not yet those terms.
    """
    priors = {i: options.priors[name] for i, name in enumerate(names) if name in options.priors}
    anchor = np.zeros(len(names) - 1) if 0 in priors else None
    if surface == "response" and "beta0_centred" in options.priors:
        priors[0], anchor = options.priors["beta0_centred"], np.zeros(len(names) - 1)
        anchor[names.index("beta1") - 1] = data.design_points(COVARIATE_SURFACE).mean
    labels = parameter_labels(surface, data.family, form)
    own = [*term_parameters(data.inputs), *DETAIL_PARAMETERS] * (surface == "response")
    own += [effect.parameter for effect in data.random]
    own += [name for term in rates for name in term.parameters]
    given = options.priors_of(labels | {name: name for name in own})
    return Problem(data, data.straight_lines(), given, priors, anchor, form)


def _terms(
    study: Study, data: Data, required: Collection[str], open_inputs: Collection[str]
) -> tuple[list[Term], list[Term]]:
    """Beyond the straight lines: the terms that the model must have, and those to be tested.

    A model that may not grow still tests for a curve, so that its check can tell of one.
    """
    asked: list[Term] = []
    optional: list[Term] = []
    for surface, source in study.sources.items():
        distinct, may_add = _distinct_values(study, source, data), surface in open_inputs
        for kind in TERMS.values():
            is_asked = kind.name_on(surface) in required
            if kind is Linear or (kind.covariate_only and surface != COVARIATE_SURFACE):
                continue
            if kind.varies_with_place and kind.hyperparameters and not (is_asked or may_add):
                continue
            if distinct >= kind.fewest_values:
                chosen = asked if is_asked or not kind.hyperparameters else optional
                chosen.append(kind.construct(data.design_points(surface)))
                continue
            fault = (
                f"{kind.description} needs at least {kind.fewest_values} distinct values of "
                f"{name_of(source)}, and the data have {distinct}"
            )
            if is_asked:
                raise GeogradError(f'{fault}. Use effect="linear", or a finer covariate.')
            if may_add:
                note(f"{fault}, so none was tried.")
    return asked, optional


def _distinct_values(study: Study, source: Raster | Sites, data: Data) -> int:
    """How many values a surface takes over the study area, as it was given."""
    if isinstance(source, Sites):
        values = source.values
    else:
        # A few thousand places are enough to show that there are more than a handful.
        xy = study.frame.to_map(data.sites[:: 1 + len(data.sites) // 5000])
        values = source.sample(xy, study.frame.crs)
    assert values is not None
    return len(np.unique(values[np.isfinite(values)]))


def _with_min_contrast(problem: Problem, study: Study) -> Problem:
    """With phi fixed at its minimum-contrast estimate, as in the paper, if its prior says so."""
    cells, priors = study.cells, dict(problem.priors)
    if cells is None or not isinstance(priors.pop("phi", None), str):
        return problem
    free = replace(problem, priors=priors)
    expected = cells.exposure * np.exp(regress(free)[1].mean)
    kernel = free.parameters.theta(free.parameters.coordinates({})).kernel.isotropic.parts[0]
    counts, expected, area = cells.spread(np.array([problem.data.values, expected, cells.area]))
    phi = min_contrast(counts, expected, area, study.frame.cell_size(cells.grid), kernel)[1]
    note(f"phi_y was fixed at its minimum-contrast estimate, {phi:.4g}.")
    return replace(problem, priors=priors | {"phi": float(phi)})


def _require_distinct(study: Study, sample: Sample) -> None:
    data, adjustments, covariate = sample.data, sample.adjustments, study.covariate
    label = None if covariate is None else name_of(covariate)
    adjustments.require_distinct(data.fixed, label, data.covariate)
    if study.predictors:
        _check_predictors(study, sample)
    if isinstance(covariate, Raster) and adjustments.sources:
        # The covariate is smoothed, so its own raster among the adjustments would slip by.
        raw = covariate.sample(study.frame.to_map(data.sites), study.frame.crs)
        valid = np.isfinite(raw)
        adjustments.require_distinct(data.fixed[valid], label, raw[valid])


def _check_predictors(study: Study, sample: Sample) -> None:
    """Each is compared as it was fitted and as it was given, since smoothing can hide a repeat."""
    data, names = sample.data, {key: name_of(source) for key, source in study.sources.items()}
    data = (
        data
        if len(data.sites) <= _COMPARED
        else data.only(np.linspace(0, len(data.sites) - 1, _COMPARED).astype(int))
    )
    xy = study.frame.to_map(data.sites)
    given = {
        key: source.sample(xy, study.frame.crs) if isinstance(source, Raster) else data.inputs[key]
        for key, source in study.sources.items()
    }
    for values in (given, data.inputs):
        rows = np.isfinite(sum(values.values()))
        columns = dict(zip(sample.adjustments.labels, data.fixed[rows].T[1:], strict=True))
        columns[names[COVARIATE_SURFACE]] = values[COVARIATE_SURFACE][rows]
        collinearity.require_distinct(columns, {key: values[key][rows] for key in study.predictors})
    for first, second, correlation in collinearity.correlated_pairs(data.inputs):
        note(
            f"{names[first]} and {names[second]} are correlated ({correlation:.2f} at the data), "
            "which makes the share of each less certain."
        )


def _require_enough(problem: Problem, count: int, name: str) -> None:
    sites = problem.data.sites
    count = min(count, len(np.unique(sites[:, 0] + 1j * sites[:, 1])))
    needed = max(FEWEST, problem.trend.size + 4) if problem.parameters.free else 2
    if count < needed:
        raise GeogradError(
            f"There are too few points to fit {name}: {count} at distinct places, where at least "
            f"{needed} are needed. Add data, or fix the covariance parameters with `priors`."
        )
