"""A fitted analysis: all that maps, draws and checks are made from, and all that is saved."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geograd.common.aliases import Array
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
from geograd.quantities.definitions import COVARIATE, QUANTITIES, SURFACES, WITHOUT_COVARIATE
from geograd.terms import COVARIATE_SURFACE, Trend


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

    def as_measured(self, covariate: Array, rows: Array | slice | None) -> Array:
        """The covariate at some `rows`, as it was measured wherever the fit took it so."""
        if self.measured is None:
            return covariate
        return np.where(np.isnan(self.measured[rows]), covariate, self.measured[rows])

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
        return WITHOUT_COVARIATE if self.covariate is None else QUANTITIES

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

    def supported(self, places: Places, stride: int = 1) -> Array:
        """Whether the data support each of some valid places. `stride` is the covariate's."""
        support = None if self.observed is None else self.observed.support
        if support is None:
            return (Survey() if self.observed is None else self.observed.survey).reached(places)
        return support.holds(places, self.covariate, stride)
