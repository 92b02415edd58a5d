"""One fit, from its arguments to its result: first the input surfaces, then the response."""

from dataclasses import replace

from geograd.common.errors import recording
from geograd.common.threads import serial_blas
from geograd.fitting import cautions, provenance
from geograd.fitting.analysis import Analysis
from geograd.fitting.arguments import FitArguments
from geograd.fitting.family_choice import choose_family
from geograd.fitting.input_surfaces import fit_input, fit_inputs
from geograd.fitting.observations import Regressors, pattern_cells
from geograd.fitting.options import Options
from geograd.fitting.response_data import observed_of, response_data
from geograd.fitting.specification import check_priors, covariate_parameters, response_model
from geograd.fitting.study import Study, at_resolution, line_up
from geograd.fitting.surfaces import PointSurface
from geograd.geo.points import Sites
from geograd.geo.raster import as_raster
from geograd.inference.engine import infer
from geograd.inference.ensemble import Run
from geograd.inference.yearly import at_mean_time
from geograd.terms import COVARIATE_SURFACE


def fit(arguments: FitArguments) -> Analysis:
    study = prepare(arguments)
    study = choose_family(study, [study.sites])
    return fit_response(study, study.sites)


def prepare(arguments: FitArguments) -> Study:
    """All that the groups of a `fit_by` share: checked inputs, and the fitted input surfaces."""
    with recording() as notes, serial_blas:
        study = line_up(arguments, Options.checked(arguments))
        check_priors(study)
        study = replace(study, surfaces=fit_inputs(study))
        if study.family.is_pattern:
            regressors = Regressors(study.adjustments["response"], study.surfaces)
            cells = pattern_cells(study.frame, study.grid, study.window, regressors, study.survey)
            cautions.about_window(cells)
            study = replace(study, cells=cells)
    return replace(study, notes=tuple(notes))


def fit_response(study: Study, sites: Sites) -> Analysis:
    """Fit the study's response at `sites`, which are all of its sites or one group of them."""
    run = Run(study.options.method, study.options.seed, 0, provenance.name_of(sites))
    with recording() as notes, serial_blas:
        sample = response_data(study, sites)
        problem, candidates = response_model(study, sample)
        posterior = infer(problem, run, candidates)
        cautions.about_fit(problem, posterior, run, "y", study.frame.unit)
        cautions.about_covariate(study, sample, posterior)
    return Analysis(
        frame=study.frame,
        grid=study.grid,
        window=study.window,
        response=PointSurface(at_mean_time(posterior), sample.adjustments),
        inputs=study.surfaces,
        observed=observed_of(study, sample, problem.regression.prior),
        metadata=provenance.of_response(study, sample, posterior),
        notes=tuple(dict.fromkeys([*study.notes, *notes])),
    )


def fit_raster(arguments: FitArguments) -> Analysis:
    """The process behind the raster that is the `covariate`, with no points and no response."""
    with recording() as notes, serial_blas:
        options = Options.checked(arguments)
        options.require_known(covariate_parameters())
        given = as_raster(arguments.covariate)
        frame, grid, raster = at_resolution(given, options.resolution, arguments.check_grid)
        inputs = {COVARIATE_SURFACE: fit_input(raster, frame, options)}
    metadata = provenance.of_raster(frame, options, raster, inputs[COVARIATE_SURFACE].posterior)
    return Analysis(frame, grid, None, None, inputs, None, metadata, tuple(notes))
