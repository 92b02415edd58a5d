import numpy as np
import pytest
from scipy import fft

from geograd.gp.fields.realisations import LatticeField, draw_at
from geograd.gp.kernels.matern import Matern


def nodes(shape, spacing):
    row, column = np.indices(shape)
    return np.stack([column * spacing[0], -row * spacing[1]], axis=-1)


def implied_covariance(field):
    """Of (w, w_x, w_y) at each node with the same at the first, from the sampler's own factors."""
    rows, columns = field.shape
    result = np.zeros((rows, columns, 3, 3))
    turn = [1, 1j, 1j]
    for i, j in np.ndindex(3, 3):
        spectrum = sum(a * b for a, b in zip(field.factor[i], field.factor[j], strict=False))
        lags = fft.ifft2(turn[i] * np.conj(turn[j]) * spectrum, norm="forward")
        result[..., i, j] = lags.real[:rows, :columns]
        for scale, north, east in field.wide:
            in_y = north[i == 2] @ north[j == 2][0]
            in_x = east[i == 1] @ east[j == 1][0]
            result[..., i, j] += scale**2 * np.outer(in_y, in_x)
    return result


@pytest.mark.parametrize("nu", [1.02, 1.5, 2.5, 12])
@pytest.mark.parametrize("phi", [1e-3, 0.2, 5, 500])
@pytest.mark.parametrize("shape", [(40, 55), (1, 7)])
def test_lattice_covariance_is_the_materns(nu, phi, shape):
    kernel, spacing = Matern(3.0, phi, nu), (1.0, 1.6)
    error = implied_covariance(LatticeField(kernel, shape, spacing))
    error -= kernel.lag_covariance(nodes(shape, spacing))
    sd = np.sqrt(np.diag(kernel.point_covariance))
    assert np.abs(error / np.outer(sd, sd)).max() < 1e-7


def assert_white(draws, covariance):
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.transpose(draws))
    error = white @ white.T / len(draws) - np.eye(len(white))
    assert np.abs(error).max() < 5 / np.sqrt(len(draws))


def test_lattice_draws_have_the_joint_law_of_values_and_gradients():
    kernel, shape, spacing = Matern(2.0, 0.5), (20, 24), (1.0, 0.7)
    field, rng = LatticeField(kernel, shape, spacing), np.random.default_rng(0)
    rows, columns = [0, 0, 1, 2, 19], [0, 1, 0, 3, 23]
    draws = [field.draw(rng)[:, rows, columns].T.ravel() for _ in range(1000)]
    assert_white(draws, kernel.joint_covariance(nodes(shape, spacing)[rows, columns]))


def test_scattered_draws_have_that_law_and_repeat_at_a_repeated_place():
    kernel, rng = Matern(2.0, 0.5, 1.3), np.random.default_rng(0)
    xy = np.array([[2, 1], [0, 0], [0.5, -1], [2, 1]])
    draws = np.array([draw_at(kernel, xy, rng).T for _ in range(1000)])
    assert np.array_equal(draws[:, 0], draws[:, 3])
    assert_white(draws[:, :3].reshape(-1, 9), kernel.joint_covariance(xy[:3]))
