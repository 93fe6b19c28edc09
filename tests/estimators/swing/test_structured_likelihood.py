"""The spectral likelihood behind StructuredA, against finite differences and closed forms."""

import numpy as np
import pytest

from skpmu.estimators._predictor import kalman_filter
from skpmu.estimators.swing import _posterior
from skpmu.estimators.swing._coordinates import centred_coordinates
from skpmu.estimators.swing._fit import fit_swing
from skpmu.estimators.swing._information import efficiencies, information_at
from skpmu.estimators.swing._spectra import Motion, fourier_coefficients
from skpmu.numerics._gaps import bridged, stretch_slices


@pytest.fixture(scope="module")
def posterior(uneven_swing):
    x = uneven_swing.sample(duration=3000, rate=25).to_numpy()
    x = x + 3e-3 * np.random.default_rng(1).standard_normal(x.shape)
    maps = centred_coordinates(np.eye(3), np.eye(3), np.cov(x[:, 3:].T), None)
    motion = Motion([x[:, :3] @ maps.angle_map.T], [x[:, 3:] @ maps.speed_map.T], 0.04)
    return fit_swing(motion, maps).posterior


def test_gradient_is_that_of_the_cost(posterior):
    point = posterior.evaluation.point
    forcing = np.array([point.forcing[0], 0.01 * point.forcing[0]])
    point = point._replace(forcing=forcing, free=1.1 * point.free, colour=0.3)
    away = posterior.evaluation.moved_to(point)
    for at, value in enumerate(away.vector):
        step = point.at(1e-5 * value * np.eye(len(away.vector))[at])
        step = step._replace(forcing=step.forcing + step.forcing.mT).vector()
        ahead, behind = (away.moved_to(point.at(away.vector + s)).cost for s in (step, -step))
        assert away.gradient @ step == pytest.approx((ahead - behind) / 2, rel=1e-3, abs=1e-8)


def test_standard_errors_are_those_of_the_exact_curvature(posterior):
    at = posterior.evaluation
    point = at.point
    steps = [point.at(1e-4 * row) for row in np.diag(at.vector)]
    steps = np.array([s._replace(forcing=s.forcing + s.forcing.mT).vector() for s in steps])
    steps = np.delete(steps, [3, 6, 7], axis=0)  # the lower triangle of Q
    slopes = [at.moved_to(point.at(at.vector + s)).gradient - at.gradient for s in steps]
    exact = np.diag(steps.T @ np.linalg.solve(slopes @ steps.T, steps))[point.equation]
    information = information_at(at)[1].discounted(*efficiencies(at))
    found = np.diag(np.linalg.inv(information.product(np.eye(len(exact)))))
    np.testing.assert_allclose(np.sqrt(found / exact), 1, atol=0.2)


def test_draws_have_the_curvature_as_their_covariance(posterior):
    curvature, rng = posterior.curvature, np.random.default_rng(0)
    for part in (curvature.information, curvature.prior):
        expected = part.product(np.eye(len(curvature.prior.centre)))
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        np.testing.assert_allclose(
            np.cov(part.draw(20000, rng).T) / scale, expected / scale, atol=0.04
        )


def test_iterating_agrees_with_factorising(posterior, monkeypatch):
    curvature = posterior.curvature
    target = curvature.information.draw(1, np.random.default_rng(0))[0]
    direct = curvature.solve(target)
    monkeypatch.setattr(_posterior, "_DIRECT", 0)
    monkeypatch.setattr(_posterior, "_UNSOLVED", 1e-6)
    np.testing.assert_allclose(curvature.solve(target), direct, atol=1e-3 * np.abs(direct).max())


@pytest.mark.parametrize("correlation_time", [0.0, 1.0])
def test_the_equation_of_motion_survives_the_taper(correlation_time):
    time = np.arange(250)[:, None] / 50
    pole = -0.2 + 5j
    angle, speed = np.exp(pole * time).real, (pole * np.exp(pole * time)).real
    motion = fourier_coefficients(Motion([angle], [speed], 0.02), correlation_time).motion[:15]
    error = motion @ [abs(pole) ** 2, -2 * pole.real, 1]
    assert np.abs(error).max() < 1e-3 * np.abs(motion[:, 2]).max()


def test_bridging_restores_an_oscillation_of_few_frames_a_cycle():
    rng = np.random.default_rng(0)
    whole = 3 + np.sin(np.outer(np.arange(2000), [0.9, 0.5]))
    gappy = whole.copy()
    gappy[rng.choice(np.arange(1, 1999), 200)] = np.nan
    np.testing.assert_allclose(bridged([gappy])[0], whole, atol=1e-5)


def test_only_long_gaps_end_a_stretch():
    values = np.zeros((100, 2))
    values[:2] = values[20:25, 0] = values[50:56] = np.nan
    assert stretch_slices(values, 0.02) == [slice(2, 50), slice(56, 100)]


def test_kalman_gain_of_a_random_walk_is_the_golden_section():
    one = np.ones((1, 1))
    assert kalman_filter(one, one, one)[0][0, 0] == pytest.approx((5**0.5 - 1) / 2, rel=1e-5)
