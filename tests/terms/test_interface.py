"""A term that the package has never heard of needs one class and one registration."""

from dataclasses import dataclass

import numpy as np
import plain
import xarray as xr

import geograd
from geograd.terms import TERMS, Term


@dataclass(frozen=True, eq=False)
class Eastward(Term):
    """An effect that grows steadily towards the east."""

    symbol = "eastward"
    middle: float

    @classmethod
    def construct(cls, sampled):
        return cls(sampled.input, float(sampled.weights @ sampled.xy[:, 0]))

    size = 1

    def columns(self, x, xy):
        return self.effects(x, xy) * x[:, None]

    def effects(self, x, xy):
        return xy[:, :1] - self.middle

    def spatial_gradients(self, x, xy):
        return np.array([x, 0 * x])[..., None]


def test_a_new_term_is_fitted_mapped_and_saved(monkeypatch, tmp_path):
    monkeypatch.setitem(TERMS, Eastward.symbol, Eastward)
    simulated = geograd.simulate(60, resolution=0.5, beta1=0, sigma2_y=1e-4, tau2=1e-3, nu_x=3)
    points, truth = simulated.points, simulated.true_maps()
    points["response"] += 0.2 * points.geometry.x * points.covariate
    priors = {name: value for name, value in simulated.parameters.items() if "beta" not in name}
    fit = simulated.covariate.spgrad.fit(points, "response", priors=priors | {"tau2": 0.01})
    maps = fit.maps()
    east = 0.2 * (truth.covariate + truth.x * truth.covariate_dx)
    assert plain.rms(maps.effect - 0.2 * truth.x) < 0.05
    assert plain.rms(maps.response_dx - east) < 0.2 * plain.rms(east)
    xr.testing.assert_identical(geograd.load(fit.save(tmp_path / "fit.nc")).maps(), maps)
