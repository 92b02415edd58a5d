"""A fitted analysis: all that maps, draws and checks are made from, and all that is saved."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, warn
from geograd.families import GAUSSIAN, Family
from geograd.families.response import Response
from geograd.fitting.metadata import Metadata
from geograd.fitting.support import Support
from geograd.fitting.surfaces import PointSurface, Surface
from geograd.fitting.survey import Survey
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.geo.narrow import in_cells, narrow_cells
from geograd.geo.places import Places
from geograd.geo.raster import Raster
from geograd.geo.window import Area
from geograd.geo.years import as_time
from geograd.inference.yearly import departure
from geograd.quantities.definitions import COVARIATE, SURFACES, of_fit
from geograd.terms import COVARIATE_SURFACE, Trend

_EXTRAPOLATION = 0.25
"""A map is far outside the survey if it is this share of its length, and a year, beyond it."""


@dataclass(frozen=True, eq=False)
class Observed:
    """The response's data as used, with what it takes to fit parts of them again.

    `prior` is that of `Regression`.
    """

    xy: Array
    response: Response | None
    """As it was given. A point pattern has none."""
    dropped: gpd.GeoDataFrame
    prior: Array
    family: Family
    support: Support | None = None
    """A point pattern has none: all of its surveyed ground is sampled."""
    index: pd.Index | None = None
    """That of the points' rows in the input. A fit saved in format 1 has none."""
    survey: Survey = field(default_factory=Survey)
    """Where, and how hard, a pattern was searched for."""
    measured: Array | None = None
    """The covariate where it was measured at these very sites, and is regressed on so; else NaN."""
    measured_input: str = field(default=COVARIATE_SURFACE, kw_only=True)
    """Its key among the inputs, which changes when the focus is on a predictor."""

    def as_measured(
        self, values: Array, rows: Array | slice | None, name: str = COVARIATE_SURFACE
    ) -> Array:
        """An input's `values` at some `rows`, as measured wherever the fit took it so."""
        if self.measured is None or name != self.measured_input:
            return values
        return np.where(np.isnan(self.measured[rows]), values, self.measured[rows])

    @property
    def values(self) -> Array | None:
        return None if self.response is None else self.response.values

    @property
    def sizes(self) -> Array | None:
        return None if self.response is None else self.response.sizes

    @property
    def rates(self) -> Array | None:
        """The values on the scale of Y: per trial, or per unit of exposure."""
        return None if self.response is None else self.response.values / self.response.weights

    @property
    def labels(self) -> pd.Index:
        """What to call each point's row: by the input's index, or else by its place in `xy`."""
        return pd.RangeIndex(len(self.xy)) if self.index is None else self.index


@dataclass(frozen=True, eq=False)
class Analysis:
    """`inputs` are the surfaces that the response's terms take, by name, the covariate first.

    The gradient of a raster alone has no response and no points.
    """

    frame: Frame
    grid: Grid
    window: Area | None
    response: PointSurface | None
    inputs: Mapping[str, Surface]
    observed: Observed | None
    metadata: Metadata
    notes: tuple[str, ...]

    @cached_property
    def attrs(self) -> Mapping[str, Any]:
        """The metadata, for the attributes of an output."""
        return self.metadata.attrs

    @property
    def seed(self) -> int:
        return self.metadata.seed

    @property
    def covariate(self) -> Surface | None:
        return self.inputs.get(COVARIATE_SURFACE)

    @property
    def family(self) -> Family:
        """That of the response. A raster alone is measured."""
        return GAUSSIAN if self.observed is None else self.observed.family

    @property
    def trend(self) -> Trend:
        """The layout of the response's coefficients."""
        assert self.response is not None
        return self.response.posterior.trend

    @property
    def covariate_mean(self) -> float:
        """Over the sampled ground, which is where `beta0_centred` applies."""
        return float(self.trend["beta1"].baseline[0])

    @property
    def surfaces(self) -> dict[str, Surface]:
        """The response, then the inputs."""
        return {**({} if self.response is None else {"response": self.response}), **self.inputs}

    @property
    def reported(self) -> list[str]:
        """The surfaces that have quantities of their own. Further inputs only enter Z."""
        return [name for name in SURFACES if name in self.surfaces]

    @property
    def quantities(self) -> tuple[str, ...]:
        if self.response is None:
            return COVARIATE
        return of_fit(self.covariate is not None, self.has_time)

    @property
    def has_time(self) -> bool:
        return self.metadata.time is not None

    @cached_property
    def years(self) -> dict[int, float]:
        """The whole years that were surveyed, in order, each with the mean time of its rows."""
        response = None if self.observed is None else self.observed.response
        if response is None or response.years is None:
            return {}
        return pd.Series(response.times).groupby(response.years).mean().to_dict()

    @property
    def changing_sd(self) -> float | None:
        """Of the input whose effect may change with time: the covariate, before any `focus`."""
        changing = {term.input for term in self.trend.terms if term.is_rate}
        return next(
            (each.sd for key, each in self.metadata.inputs.items() if key in changing), None
        )

    def at_time(self, time: Any) -> "Analysis":
        """With the long-term surface of one year or date. `None` leaves it as it is."""
        if time is None:
            return self
        if self.metadata.time is None:
            raise GeogradError(
                "This fit has no time, so it has one surface for all years. Fit again with time= "
                "(--time), naming the column of years or dates."
            )
        time, (first, *_, last) = as_time(time), self.years
        if max(first - time, time - last) > 1 + _EXTRAPOLATION * (last - first):
            warn(
                f"{time:g} is far outside the surveyed years, {first} to {last}. The trend is "
                "carried on in a straight line, and the intervals do not allow for its changing."
            )
        rates = self.surfaces["response"].posterior.rates
        assert rates is not None
        return self._moved((time - self.metadata.time) * rates, time)

    def in_year(self, year: Any) -> "Analysis":
        """As `at_time`, but a year that was surveyed has its own departure from the trend too."""
        if not self.has_time or (time := as_time(year)) not in self.years:
            return self.at_time(year)
        posterior, number = self.surfaces["response"].posterior, list(self.years).index(int(time))
        own = departure(posterior, number, self.changing_sd)
        return self.at_time(self.years[int(time)])._moved(own, time)

    def _moved(self, change: Array, time: float) -> "Analysis":
        assert self.response is not None
        posterior = self.response.posterior
        posterior = replace(posterior, ensemble=posterior.ensemble + change)
        response = replace(self.response, posterior=posterior)
        return replace(self, response=response, metadata=replace(self.metadata, time=time))

    @property
    def rasters(self) -> list[Raster]:
        main = [s.raster for s in self.inputs.values() if s.raster is not None]
        return main + [r for s in self.surfaces.values() for r in s.adjustments.rasters.values()]

    @cached_property
    def narrow(self) -> Array:
        """The cells that are mapped whole, since the window is narrower there than they are."""
        return np.empty(0, int) if self.window is None else narrow_cells(self.window, self.grid)

    def valid(self, places: Places) -> Array:
        """Whether each place is in the window or a `narrow` cell, and valid in every raster."""
        valid = np.isfinite(places.xy[:, 0])
        if self.window is not None and valid.any():
            near = places.only(valid)
            valid[valid] = near.within(self.window) | in_cells(self.narrow, self.grid, near.xy)
        for surface in self.surfaces.values():
            if valid.any():
                valid[valid] = surface.valid(places.only(valid))
        return valid

    def supported(self, places: Places, strides: Mapping[str, int] | None = None) -> Array:
        """Whether the data support each of some valid places. `strides` are the inputs'."""
        support = None if self.observed is None else self.observed.support
        if support is None:
            return (Survey() if self.observed is None else self.observed.survey).reached(places)
        return support.holds(places, self.inputs, strides or {})
