import numpy as np
import pytest
import scipy.linalg

from skpmu.numerics._linalg import discretize, is_contraction, noise_intensity, real_logm


@pytest.mark.parametrize("dt", [0.001, 0.02, 0.1, 0.25, 0.45])
def test_logarithm_undoes_the_exponential(swing, dt):
    A = swing.state_matrix.to_numpy() * dt
    np.testing.assert_allclose(real_logm(scipy.linalg.expm(A)), A, atol=1e-12)


def test_logarithm_of_defective_matrices_in_a_stack():
    jordan = np.array([[[-0.1, 1], [0, -0.1]], [[-5.0, 1], [0, -5]]])
    np.testing.assert_allclose(real_logm(scipy.linalg.expm(jordan)), jordan, atol=1e-12)


@pytest.mark.parametrize("eigenvalue", [-1.0, -0.3, 0.0])
def test_no_real_logarithm(eigenvalue):
    with pytest.raises(ValueError, match="no real logarithm"):
        real_logm(np.diag([0.9, eigenvalue]))


@pytest.mark.parametrize("radius", [0.5, 0.999999, 1.000001, 3.0])
def test_contraction_is_told_even_far_from_normal(radius):
    assert is_contraction(np.array([[radius, 50.0], [0, 0.4]])) == (radius < 1)


def test_discretization_of_a_stiff_decay_has_its_closed_form():
    rates, dt = np.array([0.5, 1e5]), 0.02
    F, Q = discretize(-np.diag(rates), np.eye(2), dt)
    np.testing.assert_allclose(np.diag(F), np.exp(-rates * dt), atol=1e-12)
    np.testing.assert_allclose(np.diag(Q), -np.expm1(-2 * rates * dt) / (2 * rates))


def test_noise_intensity_undoes_discretization(swing):
    A = swing.state_matrix.to_numpy()
    _, Q = discretize(A, swing.noise_covariance, 0.1)
    np.testing.assert_allclose(noise_intensity(A, Q, 0.1), swing.noise_covariance, atol=1e-12)
