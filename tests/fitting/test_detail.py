"""Fine-scale detail: its estimate, and what it adds to averages, against plain dense algebra."""

import numpy as np
import plain
import pytest
import xarray as xr
from scipy import stats

import geograd

SMOOTH = {"sigma2_y": 1.0, "phi_y": 0.1, "beta0": 0.0}
WINDOW = (0, 0, 40, 40)


def test_averages_have_the_error_of_the_smoother_under_the_true_model():
    """The estimate is ``l'y``. Its error is ``a'(w + d) - l'(w + d + noise)``."""
    rng = np.random.default_rng(0)
    xy, tau2, share, reach = 40 * rng.random((120, 2)), 0.3, 0.8, 5.0
    points = plain.layer(xy, z=plain.draw(xy, 1, 0.1, tau2, rng))
    priors = SMOOTH | {"tau2": tau2}
    fits = [
        geograd.fit(points, "z", resolution=1, priors=priors | added)
        for added in ({}, {"detail_share": share, "range_detail": reach})
    ]
    grid = fits[0].maps("response")
    cells = plain.centres(grid)
    centres = np.array([[a, b] for a in (14, 20, 26) for b in (14, 20, 26)], float)
    sd = 6 / 2.3548
    offsets = cells - centres[:, None]
    weights = np.exp(-(offsets**2).sum(axis=-1) / (2 * sd**2))
    weights /= weights.sum(axis=1, keepdims=True)
    averages = np.vstack([weights, weights * offsets[..., 0] / sd**2])
    places = np.vstack([cells, xy])
    smooth = plain.covariance(places, places, 1, 0.1)
    detail = plain.covariance(places, places, share * tau2, 4.744 / reach)
    n = len(cells)
    gain = np.linalg.solve(smooth[n:, n:] + tau2 * np.eye(120), smooth[n:, :n] @ averages.T).T
    error = np.hstack([averages, -gain])
    truths = (smooth, tau2), (smooth + detail, (1 - share) * tau2)
    sds = []
    for fit, (covariance, noise) in zip(fits, truths, strict=True):
        variance = ((error @ covariance) * error).sum(axis=1) + noise * (gain**2).sum(axis=1)
        at = fit.at(plain.layer(centres), ["response", "response_dx"], scale=6)
        found = [(at[f"{q}_upper"] - at[f"{q}_lower"]) / 3.92 for q in ("response", "response_dx")]
        sds.append(np.sqrt(variance.reshape(2, -1).mean(axis=1)))
        np.testing.assert_allclose([plain.rms(each) for each in found], sds[-1], rtol=0.1)
    assert (sds[1] / sds[0] > [1.2, 1.5]).all()  # Far more than the tolerance.
    xr.testing.assert_equal(fits[1].maps("response"), grid)
    draws = fits[1].sample(plain.layer(centres), 2000, scale=6).response_dx
    assert plain.rms(draws.std("draw")) == pytest.approx(sds[1][1], rel=0.1)


def paired(gap):
    xy = 40 * np.random.default_rng(1).random((70, 2))
    return plain.layer(np.vstack([xy, np.add(xy, [gap, 0])]))


@pytest.mark.parametrize(("gap", "share"), [(0.3, 0.95), (0.3, 0.0), (0.0, 0.0)])
def test_close_pairs_tell_detail_from_noise(gap, share):
    truth = {"phi_y": 0.1, "beta1": 0, "tau2": 0.3, "detail_share": share, "range_detail": 3}
    points = geograd.simulate(paired(gap), window=WINDOW, **truth).points
    priors = SMOOTH | {"tau2": 0.3, "range_detail": 3}
    found = geograd.fit(points, "response", priors=priors).summary().loc["detail_share"]
    assert found["median"] == pytest.approx(share, abs=0.2) and found.sd < 0.15


def test_far_sites_leave_the_prior_and_detail_widens_the_automatic_scale(tmp_path):
    xy = 4.0 * np.indices((10, 10)).reshape(2, -1).T
    points = plain.layer(xy, z=plain.draw(xy, 1, 0.05, 0.1, np.random.default_rng(0)))
    priors = {"sigma2_y": 1, "phi_y": 0.05, "tau2": 0.1}
    fit = geograd.fit(points, "z", priors=priors | {"range_detail": stats.uniform(1, 1)})
    np.testing.assert_allclose(
        fit.summary().loc["detail_share", ["lower", "median", "upper"]],
        [0.025, 0.5, 0.975],
        atol=0.04,
    )
    fine = geograd.fit(points, "z", priors=priors)
    broad = fit.maps("response_dx", scale="auto")
    assert broad.attrs["scale"] > 1.3 * fine.maps("response_dx", scale="auto").attrs["scale"]
    loaded = geograd.load(fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_identical(loaded.maps("response_dx", scale="auto"), broad)


@pytest.mark.parametrize(
    ("family", "amount"),
    [("poisson", "sigma2_detail"), ("negbin", "detail_share"), ("lgcp", "sigma2_detail")],
)
def test_detail_is_found_in_counts_and_patterns(family, amount):
    given = {"family": family, "beta1": 0, "phi_y": 0.2, "beta0": 2.0, "range_detail": 1.0}
    medians = []
    for size in (1e-6, 0.9):
        if family == "lgcp":
            drawn = geograd.simulate(resolution=0.25, **given, **{amount: size})
            asked = {"window": drawn.window, "resolution": 0.25}
        else:
            drawn, asked = (
                geograd.simulate(250, **given, **{amount: size}),
                {"response": "response"},
            )
        priors = {"sigma2_y": 1, "phi_y": 0.2, "range_detail": 1}
        fit = geograd.fit(drawn.points, family=family, priors=priors, **asked)
        medians.append(fit.summary().loc[amount, "median"])
    assert medians[0] < 0.3 < 0.5 < medians[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detail": "yes"}, "detail must be"),
        ({"detail": True, "method": "mcmc"}, "does not support detail"),
        ({"detail": False, "priors": {"detail_share": 0.5}}, "detail=False lacks"),
        ({"priors": {"detail_share": 1.5}}, "from 0 to 1"),
        ({"priors": {"range_detail": stats.norm(1, 1)}}, "cannot all take"),
        ({"priors": {"sigma2_detail": 1}}, "no parameter 'sigma2_detail'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(geograd.GeogradError, match=message):
        geograd.fit(geograd.simulate(20).points, "response", **options)
