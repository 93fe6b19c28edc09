import numpy as np
import pytest
from scipy import stats

from skpmu.detection.swings._band_spectrum import (
    BandSpectrum,
    Coefficients,
    ambient_stretches,
    sensor_gains,
)
from skpmu.detection.swings._bayes_factor import significance
from skpmu.detection.swings._swing_whittle import (
    Nuisances,
    Quadratic,
    SpectrumFit,
    SwingHypothesis,
    _moved,
    _slices,
)

OMEGA = np.linspace(1, 9, 12)


def density(model, values):
    """The spectral density by way of the state-space form, one frequency at a time."""
    n = len(model.damping)
    stiffness = model.stiffness + np.tensordot(values.error, model.errors, 1)
    damping = np.diag(model.damping * np.exp(values.damping))
    A = np.block([[np.zeros((n, n)), np.eye(n)], [-stiffness, -damping]])
    log_colour = np.log1p((OMEGA[:, None] / [0.5, 1.5, 4.5, 13.5]) ** 2) @ values.colour
    result = []
    for w, colour in zip(OMEGA, np.exp(log_colour - log_colour.mean()), strict=True):
        H = np.linalg.inv(1j * w * np.eye(2 * n) - A)[n:, n:] @ values.forcing
        noise = np.diag(sensor_gains(w) ** 2 @ values.sensors)
        result.append(model.differences @ (colour * H @ H.conj().T + noise) @ model.differences.T)
    return np.array(result)


def test_score_and_information_match_finite_differences():
    rng = np.random.default_rng(0)
    stiffness = 30 * np.eye(4) - rng.uniform(5, 9, (4, 4))
    differences = np.array([[1.0, 0, 0, -1], [0, 1, 0, -1]])
    model = SwingHypothesis(stiffness, np.ones(4), differences, np.eye(16).reshape(16, 4, 4))
    values = Nuisances(
        np.zeros(16),
        np.eye(4) + 0.3 * rng.normal(size=(4, 4)),
        0.2 * rng.normal(size=4),
        rng.uniform(0.01, 0.02, (2, 4)),
        0.2 * rng.normal(size=4),
    )
    draws = rng.normal(size=(12, 2, 3)) + 1j * rng.normal(size=(12, 2, 3))
    power, counts = draws @ draws.conj().mT / 20, rng.uniform(1, 3, 12)
    spectrum = BandSpectrum(OMEGA, power, counts, np.ones((2, 2, 2)), np.zeros(2), 60.0)
    (score, information, cross), others = SpectrumFit(spectrum, model, values)._derivatives

    inverse = np.linalg.inv(density(model, values))
    steps = 1e-6 * np.eye(_slices(values)[-1].stop)
    slopes = [density(model, _moved(values, h)) - density(model, _moved(values, -h)) for h in steps]
    slopes = inverse @ np.array(slopes) / 2e-6
    expected_score = np.einsum("f,afij,fji->a", counts, slopes, inverse @ power - np.eye(2)).real
    expected = np.einsum("f,afij,bfji->ab", counts, slopes, slopes).real
    np.testing.assert_allclose(np.r_[score, others.score], expected_score, rtol=1e-4, atol=1e-5)
    found = np.block([[information, cross], [cross.T, others.information]])
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_white_sensor_noise_has_its_known_density():
    angles, speeds = np.random.default_rng(0).normal(size=(2, 30_000, 1)) * [[[2e-3]], [[3e-3]]]
    spectrum = Coefficients.of(ambient_stretches(angles, speeds, 0.02), 0.02).spectrum((1, 20), 2.0)
    levels = 0.02 * np.array([4e-6, 9e-6])
    np.testing.assert_allclose(spectrum.ceilings.ravel(), levels, rtol=0.05)
    ratios = spectrum.power.real.ravel() / (levels @ sensor_gains(spectrum.omega) ** 2)
    assert ratios.mean() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("z", [1.0, 2.0, 3.0, 5.0])
def test_one_direction_gives_the_two_sided_normal_test(z):
    found = significance(Quadratic(np.array([10 * z]), np.array([[100.0]])), n_exact=0)
    assert found == pytest.approx(-np.log(2 * stats.norm.sf(z)), rel=0.08)
