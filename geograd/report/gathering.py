"""One pass over the maps and the fit that collects all there is to show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import geopandas as gpd
import xarray as xr

from geograd.checks.groups import validate_groups
from geograd.checks.outcome import ModelCheck
from geograd.checks.validation import validate
from geograd.common.errors import GeogradError, warn
from geograd.derived.aggregation import Aggregates
from geograd.derived.drivers import drivers_of
from geograd.derived.groups import Fitted, Groups
from geograd.plots.presentation import fit_attrs, presented, shown_like, zone_inputs
from geograd.plots.preview import Group, Preview, Sink, check_fdr, gather
from geograd.plots.wording import Wording
from geograd.report.leaders import ShareSink, leaders_of
from geograd.report.results import Results

Checks = ModelCheck | Mapping[str, ModelCheck]
"""The check of one fit, or of each group."""

_IDENTITY = {
    "family": "family",
    "response_name": "the response",
    "covariate_name": "the covariate",
    "options": "their options",
    "data_digest": "their points",
    "covariate_digest": "the covariate's values",
    "predictors": "their predictors",
}


@dataclass(frozen=True)
class Contents:
    """What was given along with the maps. A fit is checked unless `validation` is its check."""

    fit: Fitted | None = None
    boundaries: gpd.GeoDataFrame | None = None
    fdr: float | None = 0.05
    validation: Checks | None = None
    wording: Wording = field(default_factory=Wording)
    command: str | None = None
    aggregates: Aggregates | None = None

    def require_belonging(self, maps: xr.Dataset) -> None:
        """Refuse parts that do not belong in one set of results."""
        check_fdr(self.fdr)
        fit, stack = self.fit, maps.attrs.get("group_dimension")
        if fit is not None and (stack in maps.dims) and not isinstance(fit, Groups):
            raise GeogradError(
                "These maps hold several groups, but the fit is of one. Pass the whole result of "
                "fit_by(), or that one fit's own maps."
            )
        if isinstance(fit, Groups) and stack in maps.coords and stack not in maps.dims:
            raise GeogradError("These maps are of one group. Pass that group's fit: fits[label].")
        of_fit = fit_attrs(fit)
        for key, what in _IDENTITY.items():
            if key in of_fit and maps.attrs.get(key, of_fit[key]) != of_fit[key]:
                raise GeogradError(
                    f"The maps are not from this fit: they differ in {what}. Use fit.maps()."
                )
        lines, checks = self.boundaries, self.validation
        if lines is not None and not (
            isinstance(lines, gpd.GeoDataFrame) and "response_across_lower" in lines
        ):
            raise GeogradError("boundaries must be the result of fit.womble(lines).")
        labels = set(fit.analyses) if isinstance(fit, Groups) else set()
        of_groups = isinstance(checks, Mapping) and set(checks) <= labels
        if not (checks is None or isinstance(checks, ModelCheck) or of_groups):
            raise GeogradError("validation must be the result of this fit's validate().")

    def gathered(
        self,
        maps: xr.Dataset,
        names: list[str],
        broad: xr.Dataset | None,
        sinks: Sequence[Sink | None] = (None, None),
        share_sink: ShareSink | None = None,
    ) -> Results:
        """Compute `maps` and `broad` once, showing each window to their `sinks`."""
        checks = self._checks()
        preview = presented(self._preview(maps, sinks[0]), self.fit, self.wording)
        results = Results(
            preview,
            names,
            self.fit,
            self.boundaries,
            checks,
            self.command,
            hillshade=self.wording.hillshade,
            aggregates=self.aggregates,
        )
        if broad is not None:
            averaged = shown_like(self._preview(broad, sinks[1]), preview)
            results = replace(results, broad=replace(averaged, shade=preview.shade))
        drivers = drivers_of(self.fit, results.lead.attrs.get("scale", 0))
        leaders = {g: leaders_of(one, preview.grid, g, share_sink) for g, one in drivers.items()}
        return replace(results, drivers=drivers, leaders=leaders)

    def _preview(self, maps: xr.Dataset, sink: Sink | None) -> Preview:
        for_zones = zone_inputs(maps, self.fit, self.fdr)
        return gather(maps, fdr=self.fdr, sink=sink, for_zones=for_zones)

    def _checks(self) -> dict[Group, ModelCheck]:
        """A check that cannot be made does not cost the results."""
        checks = self.validation
        try:
            if checks is None and isinstance(self.fit, Groups):
                checks = validate_groups(self.fit)
            elif checks is None and self.fit is not None and not isinstance(self.fit, Groups):
                checks = validate(self.fit, None)
        except GeogradError as error:
            warn(f"The model was not checked. {error}")
        return {None: checks} if isinstance(checks, ModelCheck) else dict((checks or {}).items())
