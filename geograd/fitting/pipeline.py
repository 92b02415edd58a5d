"""Fits the covariate, then the response against it."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, recording
from geograd.common.threads import serial_blas
from geograd.common.version import __version__
from geograd.families import GAUSSIAN, Family
from geograd.families.response import Response
from geograd.fitting import cautions
from geograd.fitting.adjustments import Adjustments
from geograd.fitting.analysis import Analysis, Observed
from geograd.fitting.digests import covariate_digest
from geograd.fitting.effects import TERM_PARAMETERS, effect_form, required_terms, with_terms
from geograd.fitting.holding import HELD
from geograd.fitting.metadata import Metadata
from geograd.fitting.observations import Predictors, pattern_cells, without_copies
from geograd.fitting.options import Options, parameter_labels
from geograd.fitting.ranges import form_attrs, oriented, required_form, richest_form
from geograd.fitting.repeats import about_repeats
from geograd.fitting.sizes import sizes_at
from geograd.fitting.sources import require_varied
from geograd.fitting.study import Study, at_resolution, line_up
from geograd.fitting.support import Support
from geograd.fitting.surfaces import PointSurface, RasterSurface, Surface, layers
from geograd.geo.frame import Frame
from geograd.geo.places import Places
from geograd.geo.points import Sites
from geograd.geo.raster import Raster, as_raster
from geograd.gp.fields.stencil import Stencil
from geograd.gp.kernels import DEFAULT_FORM, KernelForm
from geograd.inference.engine import infer
from geograd.inference.nonspatial import regress
from geograd.inference.pairs import min_contrast
from geograd.inference.posterior import Posterior
from geograd.inference.problem import Data, Problem
from geograd.inference.raster import sample_raster, with_roughness
from geograd.terms import COVARIATE_SURFACE

FEWEST = 8
"""The fewest distinct sites from which covariance parameters are estimated."""


def prepare(
    points: Any,
    response: Any = None,
    covariate: Any = None,
    family: Any = None,
    window: Any = None,
    adjust: Any = None,
    resolution: Any = None,
    priors: Any = None,
    method: Any = "auto",
    seed: Any = 0,
    effect: Any = "auto",
    trials: Any = None,
    exposure: Any = None,
    ranges: Any = "auto",
    anisotropy: Any = "auto",
    kernel: str = DEFAULT_FORM.base.name,
) -> Study:
    """Line up the inputs of `geograd.fit`, and fit the covariate."""
    with recording() as notes, serial_blas:
        options = Options.checked(resolution, priors, method, seed, effect, ranges, anisotropy)
        options = replace(options, kernel=kernel)
        study = line_up(
            points, response, covariate, family, window, adjust, options, trials, exposure
        )
        _check_priors(study)
        surface, cells = None, None
        if study.covariate is not None:
            surface = _covariate(
                study.covariate, study.adjustments["covariate"], study.frame, options
            )
        if study.family.is_pattern:
            predictors = Predictors(study.adjustments["response"], surface)
            cells = pattern_cells(study.frame, study.grid, study.window, predictors, study.survey)
            cautions.about_window(cells.share)
            if cells.unsearched:
                note(
                    f"{cells.unsearched:.1%} of the window has no effort. It is mapped from the "
                    "rest, with support 0."
                )
    return replace(study, surface=surface, cells=cells, notes=tuple(notes))


def fit_response(study: Study, sites: Sites) -> Analysis:
    """Fit the study's response at `sites`, which are all of its sites or one group of them."""
    options, adjustments, name = study.options, study.adjustments["response"], _name(sites)
    sizes, survey = sizes_at(sites, study.sizes), study.survey
    with recording() as notes, serial_blas:
        sites.report()
        if study.cells is None:
            places = Places(study.frame, sites.xy)
            adjustments = adjustments.for_sites(sites, places)
            known = Predictors(adjustments, study.surface).at(places)
            require_varied(adjustments, sites, places, study.covariate, known.covariate)
            data = _measurements(study.family, study.frame, sites, known.fixed, known.covariate)
            data = replace(data, response=replace(data.response, sizes=sizes))
            data = without_copies(data, name, options.priors.get("tau2") == 0)
        else:
            known, data = study.cells.known, study.cells.data(study.family, study.frame, sites.xy)
            ground = study.frame, study.cells.grid, float(study.cells.area.sum())
            survey = replace(survey, rounded=about_repeats(sites.xy, study.rounding, *ground))
        label = None if study.covariate is None else _name(study.covariate)
        problem = _response_problem(data, study, adjustments)
        _require_enough(problem, len(sites.xy), name)
        adjustments.require_distinct(data.fixed, label, data.covariate)
        if isinstance(study.covariate, Raster) and adjustments.sources:
            # The covariate is smoothed, so its own raster among the adjustments would slip by.
            raw = study.covariate.sample(study.frame.to_map(data.sites), study.frame.crs)
            valid = np.isfinite(raw)
            adjustments.require_distinct(data.fixed[valid], label, raw[valid])
        if label is not None:
            required = required_terms(options.effect, options.priors, True)
            may_grow = options.effect == "auto" and chooses_its_form(study)
            distinct = _distinct_values(study, data)
            problem = with_terms(problem, required, may_grow, distinct, label)
        # The priors of the plain coefficients do not depend on the smooth terms.
        plain = tuple(term for term in problem.terms if not term.parameters)
        prior = replace(problem, terms=plain).regression.prior
        posterior = _posterior(problem, "response", name, study.frame, options)
        if label is not None:
            cautions.about_prediction(posterior, float(known.variance.mean()), label)
            if (measured := _measured_at(study.covariate, data, sites)) is not None:
                cautions.about_nugget(data, measured, label)

    attrs = _attrs(study.frame, options, study.covariate) | _response_attrs(study, sites)
    if data.covariate is not None:
        attrs["covariate_sd"] = float(data.covariate.std())
        attrs["effect_form"] = effect_form(posterior.trend)
    attrs |= form_attrs(posterior.form)
    dropped = sites.dropped[["reason", "geometry"]]
    support = None
    if not study.family.is_pattern:
        support = Support.over(
            study.frame, study.grid, sites.xy, study.surface, means=known.covariate
        )
    observed = Observed(
        sites.xy,
        None if sites.values is None else Response(sites.values, sizes),
        dropped,
        prior,
        study.family,
        support,
        sites.table.index,
        survey,
    )
    return Analysis(
        study.frame,
        study.grid,
        study.window,
        PointSurface(posterior, adjustments),
        {} if study.surface is None else {COVARIATE_SURFACE: study.surface},
        observed,
        Metadata(**attrs),
        tuple(dict.fromkeys([*study.notes, *notes])),
    )


def fit_raster(data: xr.DataArray, resolution: Any, priors: Any, seed: Any) -> Analysis:
    """The process behind a raster, with no response."""
    with recording() as notes, serial_blas:
        options = Options.checked(resolution, priors, "auto", seed)
        options.require_known(
            ["alpha0", *parameter_labels("covariate", GAUSSIAN, DEFAULT_FORM).values()]
        )
        frame, grid, raster = at_resolution(as_raster(data), options.resolution)
        surface = _covariate(raster, Adjustments({}, {}), frame, options)
    attrs = _attrs(frame, options, raster)
    attrs["options"] = options.as_json()
    return Analysis(
        frame, grid, None, None, {COVARIATE_SURFACE: surface}, None, Metadata(**attrs), tuple(notes)
    )


def coefficient_names(surface: str, adjustments: Adjustments, covariate: bool) -> list[str]:
    """What users call the coefficients of each column of a surface's design."""
    if surface == "covariate":
        return ["alpha0", *(f"gamma_x[{label}]" for label in adjustments.labels)]
    return ["beta0", *(f"gamma_y[{label}]" for label in adjustments.labels), *["beta1"] * covariate]


def chooses_its_form(study: Study) -> bool:
    """Whether "auto" may go beyond the paper's model: not under MCMC, nor with response priors."""
    of_covariate = {
        *coefficient_names("covariate", study.adjustments["covariate"], False),
        *parameter_labels("covariate", GAUSSIAN, DEFAULT_FORM).values(),
    }
    return study.options.method == "auto" and set(study.options.priors) <= of_covariate


def _measured_at(covariate: Raster | Sites | None, data: Data, sites: Sites) -> Array | None:
    """The covariate's own values, if it was measured at just the response's sites."""
    if not isinstance(covariate, Sites) or sites.values is None or len(data.sites) != len(sites.xy):
        return None
    return covariate.values if np.array_equal(covariate.xy, sites.xy) else None


def _distinct_values(study: Study, data: Data) -> int:
    """How many values the covariate takes over the sampled ground, as it was given."""
    assert study.covariate is not None
    if isinstance(study.covariate, Sites):
        values = study.covariate.values
    else:
        # A few thousand places are enough to show that there are more than a handful.
        xy = study.frame.to_map(data.sites[:: 1 + len(data.sites) // 5000])
        values = study.covariate.sample(xy, study.frame.crs)
    assert values is not None
    return len(np.unique(values[np.isfinite(values)]))


def _check_priors(study: Study) -> None:
    options = study.options
    explained = study.covariate is not None
    names = ["beta0_centred"] * explained
    for surface in ("covariate", "response") if explained else ("response",):
        names += coefficient_names(surface, study.adjustments[surface], explained)
        family = GAUSSIAN if surface == "covariate" else study.family
        form = DEFAULT_FORM if surface == "covariate" else _response_form(study)
        names += parameter_labels(surface, family, form).values()
    # No nugget is what the other families have anyway, so asking for that is no fault.
    names += ["tau2"] * (options.priors.get("tau2") == 0)
    names += TERM_PARAMETERS * explained
    required_terms(options.effect, options.priors, explained)
    options.require_known(sorted(set(names)))
    if {"beta0", "beta0_centred"} <= set(options.priors):
        raise GeogradError("Give a prior for beta0 or for beta0_centred, not for both.")
    if isinstance(options.priors.get("phi_y"), str) and not study.family.is_pattern:
        raise GeogradError('"min_contrast" is for point patterns. Give phi_y a prior or a number.')


def _response_form(study: Study) -> KernelForm:
    options = study.options
    form = required_form(options.priors, options.ranges, options.anisotropy, options.simple_form)
    return oriented(form, study.frame)


def _problem(
    data: Data, surface: str, names: list[str], options: Options, form: KernelForm = DEFAULT_FORM
) -> Problem:
    priors = {i: options.priors[name] for i, name in enumerate(names) if name in options.priors}
    anchor = np.zeros(len(names) - 1) if 0 in priors else None
    if surface == "response" and "beta0_centred" in options.priors:
        priors[0] = options.priors["beta0_centred"]
        anchor = np.zeros(len(names) - 1)
        anchor[names.index("beta1") - 1] = data.design_points(COVARIATE_SURFACE).mean
    given = options.priors_of(parameter_labels(surface, data.family, form))
    if surface == "response":
        given |= options.priors_of({name: name for name in TERM_PARAMETERS})
    return Problem(data, data.straight_line(), given, priors, anchor, form)


def _response_problem(data: Data, study: Study, adjustments: Adjustments) -> Problem:
    cells = study.cells
    names = coefficient_names("response", adjustments, study.covariate is not None)
    options, form = study.options, _response_form(study)
    problem = _problem(data, "response", names, options, form)
    if chooses_its_form(study):
        problem = replace(problem, richest=richest_form(form, options.ranges, options.anisotropy))
    priors = dict(problem.priors)
    if cells is None or not isinstance(priors.get("phi"), str):
        return problem
    del priors["phi"]
    expected = cells.exposure * np.exp(regress(replace(problem, priors=priors))[1].mean)
    shape = replace(problem, priors=priors).parameters
    kernel = shape.theta(shape.coordinates({})).kernel.isotropic.parts[0]
    counts, expected, area = cells.spread(np.array([data.values, expected, cells.area]))
    spacing = study.frame.cell_size(cells.grid)
    phi = min_contrast(counts, expected, area, spacing, kernel)[1]
    note(f"phi_y was fixed at its minimum-contrast estimate, {phi:.4g}.")
    return replace(problem, priors=priors | {"phi": float(phi)})


def _covariate(
    source: Raster | Sites, adjustments: Adjustments, frame: Frame, options: Options
) -> Surface:
    name = _name(source)
    if isinstance(source, Raster):
        read, spacing = layers(source, adjustments, frame), frame.cell_size(source.grid)
        data, terrace = sample_raster(read, source.grid.shape, spacing)
    else:
        places = Places(frame, source.xy)
        adjustments = adjustments.for_sites(source, places)
        adjustments.require_varied(source, places)
        design = adjustments.design(places, at_sites=True)
        data = _measurements(GAUSSIAN, frame, source, design)
        data = without_copies(data, name, options.priors.get("tau2_x") == 0)
    problem = _problem(
        data, "covariate", coefficient_names("covariate", adjustments, False), options
    )
    _require_enough(problem, len(data.sites), name)
    adjustments.require_distinct(data.fixed)
    posterior = _posterior(problem, "covariate", name, frame, options)
    if isinstance(source, Sites):
        return PointSurface(posterior, adjustments)
    stencil = Stencil(*posterior.typical, spacing, terrace).tuned(min(source.grid.shape))
    if "sigma2_x" not in options.priors:
        trend = posterior.ensemble[:, 1:].mean(axis=0)
        stencil = with_roughness(stencil, read, source.grid.shape, data, trend)
        stencil = stencil if "tau2_x" in options.priors else stencil.denoised()
    return RasterSurface(posterior, adjustments, source, stencil)


def _posterior(
    problem: Problem, surface: str, name: str, frame: Frame, options: Options
) -> Posterior:
    posterior = infer(problem, options.method, options.seed, surface == "covariate", name)
    cautions.about_range(problem, posterior, surface, name, frame.unit)
    if options.method == "mcmc":
        cautions.about_chains(problem, posterior, name)
    return posterior


def _measurements(
    family: Family, frame: Frame, sites: Sites, fixed: Array, covariate: Array | None = None
) -> Data:
    assert sites.values is not None
    inputs = {} if covariate is None else {COVARIATE_SURFACE: covariate}
    return Data(
        family, frame.to_plane(sites.xy), Response(family.working(sites.values)), fixed, inputs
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


def _name(source: Raster | Sites) -> str:
    if isinstance(source, Raster):
        return source.name
    return "the points" if source.column is None else str(source.column)


def _attrs(frame: Frame, options: Options, covariate: Raster | Sites | None) -> dict[str, Any]:
    attrs = {"geograd_version": __version__, "method": options.method, "seed": options.seed}
    attrs["distance_unit"] = frame.unit
    if covariate is not None:
        units = covariate.units if isinstance(covariate, Raster) else None
        attrs |= {"covariate_name": _name(covariate), "covariate_units": units or ""}
        whole = isinstance(covariate, Sites) or covariate.grid.size <= HELD
        attrs["covariate_digest"] = covariate_digest(covariate, whole)
    return attrs


def _digest(sites: Sites, sizes: Array | None) -> str:
    """Tells apart the maps of fits that differ only in their points."""
    table = np.column_stack([part for part in (sites.xy, sites.values, sizes) if part is not None])
    return "sha256:" + hashlib.sha256(table.astype("<f8").tobytes()).hexdigest()[:16]


def _response_attrs(study: Study, sites: Sites) -> dict[str, Any]:
    name = "intensity" if sites.column is None else str(sites.column)
    area = "m²" if study.frame.unit == "m" else "square map unit"
    per = study.sizes if study.survey.effort is None else study.survey.effort.name
    sized = {} if per is None else {str(study.family.size_keyword): str(per)}
    options = study.options.as_json(
        **sized,
        response=None if sites.column is None else name,
        covariate=None if study.covariate is None else _name(study.covariate),
        family=study.family.name,
        window=None if study.window is None else list(study.window.bounds),
        adjust={surface: list(each.sources) for surface, each in study.adjustments.items()},
    )
    attrs = {
        "family": study.family.name,
        "response_name": name,
        "points": len(sites.xy),
        "data_digest": _digest(sites, sizes_at(sites, study.sizes)),
        "options": options,
    }
    attrs["response_units"] = study.family.units_per(area, None if per is None else str(per))
    attrs |= {f"{keyword}_name": column for keyword, column in sized.items()}
    return attrs | ({"response_class": sites.classes[1]} if sites.classes else {})
