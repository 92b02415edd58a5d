import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from geograd.gp.kernels.matern import Matern, range_factor

kernels = st.builds(
    Matern, st.floats(0.1, 10), st.floats(0.2, 5), st.sampled_from([1.05, 1.3, 1.5, 2.0, 2.5, 7.0])
)


@given(kernels)
def test_covariance_is_the_bessel_formula(kernel):
    x = np.geomspace(1e-6, 40, 300)
    known = (
        2 ** (1 - kernel.nu) / special.gamma(kernel.nu) * x**kernel.nu * special.kv(kernel.nu, x)
    )
    np.testing.assert_allclose(kernel(x / kernel.phi) / kernel.sigma2, known, rtol=0, atol=1e-11)
    assert kernel(np.zeros(1)) == kernel.sigma2
    assert kernel(np.array([range_factor(kernel.nu) / kernel.phi])) == pytest.approx(
        0.05 * kernel.sigma2
    )


@given(kernels, st.floats(0.1, 2), st.floats(-2, 2))
def test_derivatives_are_finite_differences(kernel, x, y):
    delta, steps = np.array([x, y]), 1e-3 * np.eye(2) / kernel.phi
    h = steps[0, 0]

    def k(shift):
        return kernel(np.linalg.norm(delta + shift, keepdims=True))[0]

    slope = np.array([k(a) - k(-a) for a in steps]) / (2 * h)
    bend = np.array([[k(a + b) - k(a - b) - k(b - a) + k(-a - b) for a in steps] for b in steps])
    cross, size = kernel.lag_covariance(delta), kernel.sigma2 * kernel.phi
    np.testing.assert_allclose(cross[1:, 0], slope, atol=1e-4 * size)
    np.testing.assert_allclose(cross[0, 1:], -slope, atol=1e-4 * size)
    np.testing.assert_allclose(cross[1:, 1:], -bend / (4 * h * h), atol=2e-3 * size * kernel.phi)
    np.testing.assert_allclose(
        kernel.cross_covariance(delta[None], np.zeros((1, 2)))[0, :, 0], cross[:, 0]
    )


def test_joint_covariance_is_the_papers():
    places = np.random.default_rng(0).random((6, 2))
    known = plain.with_gradients(places, places, 2.0, 1.3).reshape(18, 18)
    np.testing.assert_allclose(Matern(2.0, 1.3).joint_covariance(places), known, atol=1e-12)


@pytest.mark.parametrize("order", [19, 20, 21, 35, 80, 400])
def test_a_very_smooth_kernel_is_the_closed_form_of_a_half_integer(order):
    kernel, x = Matern(1.0, 1.0, order + 0.5), np.geomspace(1e-9, 15 * order**0.5, 200)
    k = np.arange(order + 1)[:, None]
    logs = special.gammaln([order + k + 1, k + 1, order - k + 1]) * [[[1]], [[-1]], [[-1]]]
    logs = logs.sum(axis=0) + (order - k) * np.log(2 * x) - x
    known = np.exp(logs + special.gammaln(order + 1) - special.gammaln(2 * order + 1)).sum(axis=0)
    np.testing.assert_allclose(kernel(x), known, rtol=0, atol=1e-10)


@pytest.mark.parametrize("nu", [1e4, 1e6])
def test_the_smoothest_kernels_are_gaussian(nu):
    kernel, r = Matern(1.0, np.sqrt(2 * nu), nu), np.linspace(0, 6, 50)
    bell, cross = np.exp(-r * r / 2), kernel.lag_covariance(np.outer(r, [1, 0]))
    known = [bell, -r * bell, (1 - r * r) * bell, bell]
    np.testing.assert_allclose(cross[:, [0, 1, 1, 2], [0, 0, 1, 2]].T, known, atol=5 / nu)
    assert range_factor(np.array([1.5, nu])) / [1, kernel.phi] == pytest.approx(
        [4.744, 2.448], 1e-3
    )
