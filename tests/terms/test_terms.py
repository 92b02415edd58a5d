"""Each term against finite differences, its constraints, and the Matérn prior behind it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geograd.terms import TERMS, DesignPoints, Term

names = st.sampled_from(list(TERMS))


def ground(seed):
    rng = np.random.default_rng(seed)
    xy = rng.random((200, 2)) * rng.uniform(10, 1e4, 2)
    weights = rng.uniform(0.5, 2, 200)
    return DesignPoints(
        "covariate", xy, 500 + 80 * rng.gamma(3, size=200), weights / weights.sum()
    ), rng


@given(names, st.integers(0, 1000))
def test_derivatives_are_finite_differences(name, seed):
    sampled, rng = ground(seed)
    term = TERMS[name].construct(sampled)
    # Well beyond the data too, where the splines go straight on.
    x, xy = rng.uniform(-500, 3000, 30), sampled.xy[:30] * 1.5 - sampled.xy.mean(axis=0) / 2
    by_x = (term.columns(x + 1e-3, xy) - term.columns(x - 1e-3, xy)) / 2e-3
    np.testing.assert_allclose(term.effects(x, xy), by_x, atol=1e-7)
    for step, drift in zip(1e-4 * np.eye(2), term.spatial_gradients(x, xy), strict=True):
        known = (term.columns(x, xy + step) - term.columns(x, xy - step)) / 2e-4
        np.testing.assert_allclose(drift, known, atol=1e-6 * (1 + np.abs(known).max()))


@given(names, st.integers(0, 1000), st.sampled_from([0.05, 200.0]))
def test_the_quick_contribution_is_the_plain_one(name, seed, doubt):
    sampled, rng = ground(seed)
    term = TERMS[name].construct(sampled)
    coefficients = rng.standard_normal((12, term.size))
    x = sampled.x[:20, None] + doubt * rng.standard_normal((20, 12))
    quick = term.contribution(coefficients, x, sampled.xy[:20])
    plain = Term.contribution(term, coefficients, x, sampled.xy[:20])
    for got, known in zip(quick, plain, strict=True):
        got = np.broadcast_to(0 if got is None else got, known.shape)
        np.testing.assert_allclose(got, known, atol=1e-3 * np.abs(known).max())


@given(st.integers(0, 1000))
def test_the_smooth_terms_leave_beta1_as_the_average_effect(seed):
    sampled, _ = ground(seed)
    xy, x, weights = sampled.xy, sampled.x, sampled.weights
    curve, varying = (TERMS[name].construct(sampled) for name in "fb")
    for columns in (curve.columns(x, xy), curve.effects(x, xy), varying.effects(x, xy)):
        assert np.abs(weights @ columns).max() < 1e-10 * np.abs(columns).max()


@pytest.mark.parametrize("name", ["f", "b"])
def test_the_prior_is_that_of_the_centred_matern_process(name):
    sampled, _ = ground(3)
    xy, x, weights = sampled.xy, sampled.x, sampled.weights
    term, centre = TERMS[name].construct(sampled), np.eye(200) - weights
    if name == "f":
        phi = 1.2 / sampled.sd
        # The average slope, by differences of the process at x + h and x - h.
        at, h = np.concatenate([x, x + 1, x - 1]), 1
        r = phi * np.abs(at[:, None] - at)
        tilt = np.outer(x - weights @ x, weights / (2 * h))
        centre, columns = np.hstack([centre, -tilt, tilt]), term.columns(x, xy)
        known = centre @ ((1 + r + r * r / 3) * np.exp(-r)) @ centre.T
    else:
        phi = 4.74 / np.ptp(xy, axis=0).max()
        r, columns = phi * np.linalg.norm(xy[:, None] - xy, axis=-1), term.effects(x, xy)
        known = centre @ ((1 + r) * np.exp(-r)) @ centre.T
    prior = columns @ (2 * term.correlation(phi)) @ columns.T
    assert np.linalg.norm(prior - 2 * known) < 0.02 * np.linalg.norm(2 * known)
