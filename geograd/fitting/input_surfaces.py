"""Fits each surface that the response is regressed on: ``X = alpha0 + T'gamma_x + w_x``."""

from dataclasses import replace

from geograd.families import GAUSSIAN
from geograd.families.response import Response
from geograd.fitting import cautions
from geograd.fitting.adjustments import Adjustments
from geograd.fitting.observations import without_copies
from geograd.fitting.options import Options
from geograd.fitting.provenance import name_of
from geograd.fitting.specification import input_problem
from geograd.fitting.study import Study
from geograd.fitting.surfaces import PointSurface, RasterSurface, Surface, layers
from geograd.geo.frame import Frame
from geograd.geo.places import Places
from geograd.geo.points import Sites
from geograd.geo.raster import Raster
from geograd.gp.fields.stencil import Stencil
from geograd.inference.engine import infer
from geograd.inference.ensemble import Run
from geograd.inference.posterior import Posterior
from geograd.inference.problem import Data
from geograd.inference.raster import sample_raster, with_roughness
from geograd.terms import COVARIATE_SURFACE


def fit_inputs(study: Study) -> dict[str, Surface]:
    """The covariate, then any predictors. Those have default priors, no adjustments and no MCMC.

    A raster is kriged with one typical kernel, rescaled to its local roughness. So a predictor's
    parameters get a normal posterior, which takes about half the time.
    """
    surfaces, options = {}, study.options
    if study.covariate is not None:
        adjustments = study.adjustments["covariate"]
        surfaces[COVARIATE_SURFACE] = fit_input(study.covariate, study.frame, options, adjustments)
    plain = replace(options, priors={}, method="auto")
    for stream, (name, raster) in enumerate(study.predictors.items(), 2):
        surfaces[name] = fit_input(raster, study.frame, plain, stream=stream)
    return surfaces


def fit_input(
    source: Raster | Sites,
    frame: Frame,
    options: Options,
    adjustments: Adjustments | None = None,
    stream: int = 1,
) -> Surface:
    """`stream` is that of its random draws. The response has stream 0."""
    run = Run(options.method, options.seed, stream, name_of(source), is_brief=stream > 1)
    adjustments = adjustments or Adjustments({}, {})
    if isinstance(source, Raster):
        return _from_raster(source, adjustments, frame, options, run)
    assert source.values is not None
    places = Places(frame, source.xy)
    adjustments = adjustments.for_sites(source, places)
    adjustments.require_varied(source, places)
    fixed = adjustments.design(places, at_sites=True)
    data = Data(GAUSSIAN, frame.to_plane(source.xy), Response(source.values), fixed)
    data = without_copies(data, run.title, options.priors.get("tau2_x") == 0)
    return PointSurface(_posterior(data, adjustments, frame, options, run), adjustments)


def _from_raster(
    raster: Raster, adjustments: Adjustments, frame: Frame, options: Options, run: Run
) -> RasterSurface:
    """The parameters come from a sample of the cells. A stencil then kriges from all of them."""
    read, shape = layers(raster, adjustments, frame), raster.grid.shape
    spacing = frame.cell_size(raster.grid)
    data, terrace = sample_raster(read, shape, spacing)
    posterior = _posterior(data, adjustments, frame, options, run)
    stencil = Stencil(*posterior.typical, spacing, terrace).tuned(min(shape))
    if "sigma2_x" not in options.priors:
        gamma = posterior.ensemble[:, 1:].mean(axis=0)
        stencil = with_roughness(stencil, read, shape, data, gamma)
        stencil = stencil if "tau2_x" in options.priors else stencil.denoised()
    return RasterSurface(posterior, adjustments, raster, stencil)


def _posterior(
    data: Data, adjustments: Adjustments, frame: Frame, options: Options, run: Run
) -> Posterior:
    problem = input_problem(data, adjustments, options, run.title)
    adjustments.require_distinct(data.fixed)
    posterior = infer(problem, run)
    cautions.about_fit(problem, posterior, run, "x", frame.unit)
    return posterior
