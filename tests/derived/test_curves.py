"""The smoother of the curve, against closed forms, and the doubt about which sites were sampled."""

import numpy as np
import pandas as pd
import plain
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from geograd.derived.shape import shape_of
from geograd.derived.smoother import Smoother
from geograd.families.links import IDENTITY, LOG, PROBIT

pytestmark = pytest.mark.filterwarnings("ignore::geograd.GeogradWarning")

SEEDS = st.integers(0, 1000)
CENTRES = np.arange(0.25, 10, 0.5)
# The covariate is the easting, and the response is measured without noise.
RAMP = xr.DataArray(np.tile(CENTRES, (20, 1)), {"y": CENTRES[::-1], "x": CENTRES}, name="east")
FIXED = {"phi_x": 0.05, "sigma2_x": 100.0, "sigma2_y": 4.0, "phi_y": 0.3, "tau2": 1e-4}


def smooth(x, y, values, link=IDENTITY):
    return Smoother(x)(np.asarray(values, float), y[:, None], np.ones((len(x), 1)), link)[:, 0]


@given(SEEDS, st.floats(0.1, 2), st.sampled_from([0, 1, 6]))
def test_a_line_is_reproduced_whatever_the_spread_of_x_and_the_weights(seed, skew, digits):
    rng = np.random.default_rng(seed)
    x = (10 * rng.lognormal(0, skew, 80)).round(digits)
    values = np.quantile(x, [0.1, 0.5, 0.8])
    curves = Smoother(x)(
        values, np.tile(3 - 2 * x, (4, 1)).T, rng.exponential(size=(80, 4)), IDENTITY
    )
    np.testing.assert_allclose(curves.T, np.tile(3 - 2 * values, (4, 1)), atol=1e-3 * x.std())


def test_evenly_spread_values_get_a_gaussian_kernel_of_a_quarter_of_their_sd():
    x = np.linspace(-5, 5, 2001)
    assert smooth(x, x**2, [0.0]) == pytest.approx((x.std() / 4) ** 2, rel=0.01)


def test_a_threshold_shows_where_a_skewed_covariate_is_dense():
    x = stats.lognorm(1.5, scale=200).ppf(np.linspace(0.01, 0.99, 600))
    below, above = smooth(x, (x > 200) * 1.0, [120, 350])
    assert below < 0.1 and above > 0.9 and x.std() / 4 > 200


@given(SEEDS, st.sampled_from([LOG, PROBIT]))
def test_a_smooth_of_positive_values_or_of_probabilities_is_one_too(seed, link):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 1, 40)
    y = link.response(rng.uniform(-6, 6, 40))
    curve = smooth(x, y, np.linspace(x.min(), x.max(), 50), link)
    assert (y.min() <= curve).all() and (curve <= y.max()).all()


def test_the_interval_is_that_of_a_mean_over_sampled_sites():
    """Y is the northing, so along the easting its mean is 5, which few sites tell only roughly."""
    rng = np.random.default_rng(0)
    estimates = []
    for _ in range(400):
        xy = rng.uniform(0, 10, (150, 2))
        estimates.append(smooth(*xy.T, [3, 4, 5, 6, 7]))
    points = plain.layer(xy, z=xy[:, 1])
    curve = RAMP.spgrad.fit(points, "z", priors=FIXED).curve([3, 4, 5, 6, 7])
    width = (curve.response_upper - curve.response_lower).mean()
    assert width == pytest.approx(3.92 * np.std(estimates), rel=0.2)

    # Visiting the same sites again says nothing more about the sites that were not visited.
    again = pd.concat([points.assign(z=points.z + 0.01 * visit) for visit in (-1, 0, 1)])
    curve = RAMP.spgrad.fit(again.reset_index(drop=True), "z", priors=FIXED).curve([3, 4, 5, 6, 7])
    assert (curve.response_upper - curve.response_lower).mean() == pytest.approx(width, rel=0.1)


def test_a_gaussian_fit_of_counts_has_no_negative_curve_but_one_of_temperatures_may():
    xy = np.random.default_rng(1).uniform(0, 10, (60, 2))
    counts, priors = np.maximum(12 - 2 * xy[:, 0], 0).round(), FIXED | {"tau2": 2.0}
    fit = RAMP.spgrad.fit(plain.layer(xy, z=counts), "z", priors=priors)
    assert fit.curve().filter(regex="response|partial").min().min() == 0
    fit = RAMP.spgrad.fit(plain.layer(xy, z=10.5 - xy[:, 0]), "z", priors=priors)
    assert fit.curve([15]).partial.item() < -2


def test_a_step_is_placed_and_noise_has_no_pattern():
    rng = np.random.default_rng(2)
    xy, priors = rng.uniform(0, 10, (150, 2)), FIXED | {"phi_y": 1.0, "tau2": 0.05}
    step = RAMP.spgrad.fit(plain.layer(xy, z=special.expit(8 * (xy[:, 0] - 3))), "z", priors=priors)
    low, high = shape_of(step._analysis).threshold.stretch
    assert 2 < low < 3 < high < 4
    noise = RAMP.spgrad.fit(plain.layer(xy, z=rng.normal(0, 0.22, 150)), "z", priors=priors)
    assert shape_of(noise._analysis).pattern.kind == "unclear"
