"""A simulated data set and its true surfaces."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.families.links import IDENTITY, Link
from geograd.geo.grid import grid_of
from geograd.quantities.directions import unit_vector
from geograd.simulation.effects import TrueEffect
from geograd.simulation.time import TrueTrend


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What `simulate` gives: the data as observed, and the truth behind them.

    Attributes
    ----------
    family : str
    parameters : mapping
        Every parameter of the family, by name. As ``priors``, it fixes them all.
    points : geopandas.GeoDataFrame
        The observed ``response`` and ``covariate`` at each site. A point pattern has no response.
    covariate : xarray.DataArray or None
        The observed covariate at the cell centres, if there is a grid.
    window : geopandas.GeoSeries
    predictors : mapping
        The raster of each further predictor, by name, as `fit` takes them.
    """

    family: str
    parameters: Mapping[str, float]
    points: gpd.GeoDataFrame
    covariate: xr.DataArray | None
    window: gpd.GeoSeries
    predictors: Mapping[str, xr.DataArray] = field(default_factory=dict)
    # Each holds (X, Z), or (X, b, Z), by (value, dx, dy) by place.
    _at_points: Array = field(kw_only=True)
    _on_grid: Array | None = field(kw_only=True)
    _link: Link = field(kw_only=True)
    _effect: TrueEffect = field(kw_only=True)
    _trend: TrueTrend | None = field(kw_only=True, default=None)

    def true_values(
        self, *, direction: Any = "uphill", link: bool = False, time: Any = None
    ) -> gpd.GeoDataFrame:
        """The true quantities at `points`, row for row. Options and names are as in `Fit.at`."""
        values = _quantities(
            self._at_points,
            IDENTITY if link else self._link,
            direction,
            self._effect,
            self._trend,
            time,
        )
        return gpd.GeoDataFrame(values, geometry=self.points.geometry, index=self.points.index)

    def true_maps(
        self, *, direction: Any = "uphill", link: bool = False, time: Any = None
    ) -> xr.Dataset:
        """The true quantities at the cell centres. Options and names are as in `Fit.maps`."""
        if self.covariate is None or self._on_grid is None:
            raise GeogradError("This simulation has no grid. Give simulate a resolution.")
        values = _quantities(
            self._on_grid,
            IDENTITY if link else self._link,
            direction,
            self._effect,
            self._trend,
            time,
        )
        variables = {name: (value, {"long_name": f"true {name}"}) for name, value in values.items()}
        return grid_of(self.covariate).dataset(variables, {"source": "simulated"})

    def __repr__(self) -> str:
        grid = "" if self.covariate is None else ", {} x {} cells".format(*self.covariate.shape)
        return f"<Simulation: {self.family}, {len(self.points)} points{grid}>"


def _quantities(
    surfaces: Array,
    link: Link,
    direction: Any,
    effect: TrueEffect,
    trend: TrueTrend | None,
    time: Any,
) -> dict[str, Array]:
    """Written apart from the posterior's own formulas, so that each checks the other."""
    added_effect = 0.0
    if trend is not None:
        surfaces, added_effect = surfaces.copy(), trend.elapsed(time) * trend.beta1_t
        surfaces[-1, 0] += trend.elapsed(time) * trend.rate(surfaces[0, 0])
        surfaces[-1, 1:] += added_effect * surfaces[0, 1:]
    elif time is not None:
        raise GeogradError("This simulation has no time. Give simulate the years, as time=.")
    covariate, response = surfaces[0].copy(), _through_link(surfaces[-1], link)
    truth: dict[str, Array] = {}
    for name, (value, dx, dy) in {"response": response, "covariate": covariate}.items():
        truth |= {
            name: value,
            f"{name}_dx": dx,
            f"{name}_dy": dy,
            f"{name}_slope": np.hypot(dx, dy),
            f"{name}_bearing": np.degrees(np.arctan2(dx, dy)) % 360,
        }
    along = unit_vector(direction)
    east, north = covariate[1:] if along is None else along
    rise = east * response[1] + north * response[2]
    truth["sensitivity"] = rise / (east * covariate[1] + north * covariate[2])
    turn = np.radians(truth["response_bearing"] - truth["covariate_bearing"])
    truth["discrepancy"] = 1 - np.cos(turn)
    x, *b, z = surfaces[:, 0]
    truth["effect"] = link.derivative(z) * (effect.slope(x, b[0] if b else None) + added_effect)
    if trend is not None:
        truth["trend"] = change = link.derivative(z) * trend.rate(x)
        truth["velocity"] = np.abs(change) / truth["response_slope"]
        truth["velocity_bearing"] = (truth["response_bearing"] + 180 * (change > 0)) % 360
        with np.errstate(divide="ignore", invalid="ignore"):
            truth["vertical_velocity"] = -change / truth["effect"]
    return truth


def _through_link(latent: Array, link: Link) -> Array:
    return np.stack([link.response(latent[0]), *(link.derivative(latent[0]) * latent[1:])])
