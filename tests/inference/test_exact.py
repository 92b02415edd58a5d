"""With the parameters fixed, results are brute-force conditioning on the paper's V_Z."""

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import geograd
from geograd.families import FAMILIES
from geograd.quantities import chain_rule, summaries

TRUTH = {"alpha0": 2.0, "beta0": -1.0, "beta1": 0.7, "sigma2_y": 0.6, "phi_y": 0.8, "tau2": 0.05}
LINEAR = [f"{name}{part}" for name in ("response", "covariate") for part in ("", "_dx", "_dy")]
TARGETS = np.array([[5, 5], [5.2, 5.1], [5.6, 4.5], [1, 8], [11, 3.0]])


@pytest.fixture(scope="module", params=[0.0, 3.0], ids=["all fixed", "intercept free"])
def case(request):
    simulated = geograd.simulate(60, seed=1, **TRUTH)
    points, priors = simulated.points, dict(simulated.parameters)
    sites = plain.coordinates(points), points.response.values, points.covariate.values
    mean, covariance = plain.condition_on_v_z(TARGETS, *sites, priors, request.param)
    if request.param:
        priors["beta0"] = stats.norm(-1, request.param)
    return geograd.fit(points, "response", covariate="covariate", priors=priors), mean, covariance


def test_at_gives_the_exact_marginals(case):
    fit, mean, covariance = case
    found, sd = fit.at(plain.layer(TARGETS), level=0.9), np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(found[LINEAR].values.ravel(), mean, atol=1e-6)
    for end, sign in (("lower", -1), ("upper", 1)):
        limit = found[[f"{name}_{end}" for name in LINEAR]].values.ravel()
        assert np.abs((limit - mean) / sd - sign * 1.645).max() < 0.1


def test_sample_has_the_exact_joint_law(case):
    fit, mean, covariance = case
    draws = fit.sample(plain.layer(TARGETS), 40_000)[LINEAR].to_dataarray()
    draws, sd = (
        draws.transpose("draw", "point", ...).values.reshape(40_000, -1),
        covariance.diagonal() ** 0.5,
    )
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.02
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 0.03


@pytest.mark.parametrize(
    ("direction", "u"), [("uphill", None), ("southeast", (1, -1)), (30, (1, 3**0.5))]
)
def test_derived_quantities_follow_their_definitions(case, direction, u):
    fit, mean, covariance = case
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000).reshape(-1, 5, 6)
    y, x = draws[..., 1:3], draws[..., 4:]
    u = x if u is None else np.array(u)
    turn = np.arctan2(y[..., 0], y[..., 1]) - np.arctan2(x[..., 0], x[..., 1])
    known = {
        "sensitivity": (u * y).sum(-1) / (u * x).sum(-1),
        "discrepancy": 1 - np.cos(turn),
        "response_slope": np.hypot(y[..., 0], y[..., 1]),
    }
    found = fit.at(plain.layer(TARGETS), direction=direction)
    for name, values in known.items():
        for end, level, slack in (
            ("", 0.5, 0.06),
            ("_lower", 0.025, 0.025),
            ("_upper", 0.975, 0.025),
        ):
            assert np.abs((values < found[name + end].values).mean(axis=0) - level).max() < slack
    assert np.abs(found.p_positive - (known["sensitivity"] > 0).mean(axis=0)).max() < 0.06
    past = (
        np.degrees(np.arctan2(y[..., 0], y[..., 1])) - found.response_bearing_lower.values
    ) % 360
    span = (found.response_bearing_upper - found.response_bearing_lower).values % 360
    assert np.abs((past < span).mean(axis=0) - 0.95).max() < 0.035


def test_many_places_are_drawn_jointly_across_blocks(case):
    fit = case[0]
    line = np.column_stack([np.linspace(1, 9, 450), np.full(450, 5.0)])
    draws = fit.sample(plain.layer(line), 500)
    # The fundamental theorem of calculus holds within each draw.
    rise = draws.response[:, -1] - draws.response[:, 0]
    assert plain.rms(np.trapezoid(draws.response_dx, line[:, 0]) - rise) < 0.1 * float(rise.std())


@given(st.floats(0, 8), st.floats(0, 360), st.floats(0.2, 1), st.floats(0, 180))
def test_summaries_of_a_normal_gradient_match_its_draws(signal, bearing, ratio, tilt):
    def towards(degrees):
        return np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])

    root, mean = (
        np.column_stack([towards(tilt), ratio * towards(tilt + 90)]),
        signal * towards(bearing),
    )
    east, north = mean[:, None] + root @ np.random.default_rng(0).standard_normal((2, 40_000))
    (ee, en), (_, nn) = root @ root.T
    normal = summaries.NormalSummaries(np.c_[[0, *mean]], np.c_[[1, 0, 0, ee, en, nn]], 0.9)
    shares = (np.hypot(east, north) < normal.part("_slope")).mean(axis=1)
    np.testing.assert_allclose(shares, [0.5, 0.05, 0.95], atol=0.02)
    _, lower, upper = normal.part("_bearing")
    held = (np.degrees(np.arctan2(east, north)) - lower) % 360 < (upper - lower) % 360
    assert held.mean() == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize(("family", "link"), [("lgcp", np.exp), ("probit", stats.norm.cdf)])
def test_chain_rule_is_a_finite_difference(family, link):
    z, east, north = draws = np.random.default_rng(0).standard_normal((3, 50))
    surface = chain_rule.SurfaceDraws(draws, FAMILIES[family].link)
    for part, change in (("_dx", east), ("_dy", north), ("_slope", np.hypot(east, north))):
        known = (link(z + 1e-6 * change) - link(z - 1e-6 * change)) / 2e-6
        np.testing.assert_allclose(surface.part(part), known, rtol=1e-5)
