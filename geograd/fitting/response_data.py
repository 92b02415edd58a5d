"""The data of one response, with what it is regressed on: at its sites, or in a pattern's cells."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import note
from geograd.families.response import Response
from geograd.fitting.adjustments import Adjustments
from geograd.fitting.analysis import Observed
from geograd.fitting.censoring import signs_at
from geograd.fitting.observations import Regressors, RegressorValues, without_copies
from geograd.fitting.random_intercepts import levels_at, require_identified
from geograd.fitting.repeats import about_repeats
from geograd.fitting.sizes import sizes_at
from geograd.fitting.sources import require_varied
from geograd.fitting.study import Study
from geograd.fitting.support import Support
from geograd.fitting.survey import Survey
from geograd.fitting.time import times_at, with_site_levels
from geograd.geo.columns import numbers
from geograd.geo.places import Places
from geograd.geo.points import Sites
from geograd.inference.problem import Data
from geograd.terms import COVARIATE_SURFACE


@dataclass(frozen=True, eq=False)
class Sample:
    """`response` and `regressors` have a row for each of the `sites`. `data` is what is fitted.

    That lacks any exact repeats. For a pattern, `regressors` and `data` are by cell.
    """

    sites: Sites
    response: Response | None
    regressors: RegressorValues
    data: Data
    adjustments: Adjustments
    survey: Survey
    measured: Array | None = None
    """As in `Observed`."""

    @property
    def covariate_sd(self) -> float | None:
        return None if self.data.covariate is None else float(self.data.covariate.std())


def response_data(study: Study, sites: Sites) -> Sample:
    sites.report()
    adjustments, frame, cells = study.adjustments["response"], study.frame, study.cells
    if cells is not None:
        rounded = about_repeats(sites.xy, study.rounding, frame, cells.grid, cells.area.sum())
        data, survey = (
            cells.data(study.family, frame, sites.xy),
            replace(study.survey, rounded=rounded),
        )
        return Sample(sites, None, cells.regressors, data, adjustments, survey)
    assert sites.values is not None
    places = Places(frame, sites.xy)
    adjustments = adjustments.for_sites(sites, places)
    regressors = Regressors(adjustments, study.surfaces).at(places)
    fitted = regressors.inputs.get(COVARIATE_SURFACE)
    require_varied(adjustments, sites, places, study.covariate, fitted)
    measured = _measured_covariate(study, sites)
    regressors = regressors.with_measured(measured)
    levels, random = levels_at(sites.table, study.random), list(study.random)
    times = times_at(sites, study.time)
    if study.time is not None:
        levels, random = with_site_levels(sites.xy, levels, random)
    response = Response(sites.values, sizes_at(sites, study.sizes), signs_at(sites), levels, *times)
    data = regressors.data(study.family, frame.to_plane(sites.xy), response, random)
    data = without_copies(data, str(sites.column), study.options.priors.get("tau2") == 0)
    require_identified(data, sites, study.random, study.options.priors)
    return Sample(sites, response, regressors, data, adjustments, study.survey, measured)


def _measured_covariate(study: Study, sites: Sites) -> Array | None:
    """Its own value at each site, or NaN. A prior on its nugget asks for errors in variables.

    Smoothing would take the covariate's roughness for noise. The response follows that roughness
    too, so a regression on the smoothed values would overstate the effect.
    """
    source = study.covariate
    if not isinstance(source, Sites) or study.options.priors.get("tau2_x", 0) != 0:
        return None
    if study.shares_rows:
        measured = numbers(sites.table, source.column)
    else:
        by_place = pd.Series(source.values).groupby(source.xy @ [1, 1j], sort=False).mean()
        measured = by_place.reindex(sites.xy @ [1, 1j]).to_numpy()
    if np.isnan(measured).all():
        return None
    if "tau2_x" not in study.options.priors:
        note(
            f"{source.column} is taken as exact where it was measured at the response's sites. If "
            "it has errors of measurement, give their variance or its prior as tau2_x."
        )
    return measured


def observed_of(study: Study, sample: Sample, prior: Array) -> Observed:
    """What a fit keeps of its data. `prior` is that of `Regression`."""
    sites, support = sample.sites, None
    if not study.family.is_pattern:
        means = sample.regressors.inputs
        support = Support.over(study.frame, study.grid, sites.xy, study.surfaces, means=means)
    return Observed(
        xy=sites.xy,
        response=sample.response,
        dropped=sites.dropped[["reason", "geometry"]],
        prior=prior,
        family=study.family,
        support=support,
        index=sites.table.index,
        survey=sample.survey,
        measured=sample.measured,
    )
