import numpy as np
import pytest
from scipy.signal import lfilter

from skpmu.estimators.forced._finder import find_oscillations
from skpmu.numerics._signals.steps import block_steps, clean_steps

DT = 0.1
TIME = np.arange(3000) * DT


def ambient(seed, damping=0.05, kick=0.0):
    """One mode at 0.7 Hz with unit variance, a little sensor noise, and a kick at 30 s."""
    drive, noise = np.random.default_rng(seed).standard_normal((2, 2 * len(TIME)))
    drive[len(TIME) + 300] += kick
    pole = np.exp(2 * np.pi * 0.7 * (1j - damping) * DT)
    mode = lfilter([np.sqrt(2 * (1 - abs(pole) ** 2))], [1, -pole], drive).imag
    return (mode + 0.05 * noise)[len(TIME) :, None]


def test_a_switched_oscillation_is_measured():
    on = np.abs(TIME - 150) < 50
    phasors = np.array([2.0, 1.0j])
    line = np.outer(on * np.exp(2j * np.pi * 1.3 * TIME), np.sqrt(2) * phasors).real
    values = np.hstack([ambient(0), ambient(1)]) + line + 0.5 * TIME[:, None]
    values[np.random.default_rng(0).random(len(TIME)) < 0.02] = np.nan
    (found,) = find_oscillations(values, DT)
    assert found.frequency == pytest.approx(1.3, abs=1e-3)
    assert (found.start, found.stop) == pytest.approx((100, 200), abs=1)
    np.testing.assert_allclose(np.abs(found.amplitudes), np.abs(phasors), rtol=0.05)
    assert found.amplitudes[1] / found.amplitudes[0] == pytest.approx(0.5j, abs=0.03)


def test_the_error_of_a_frequency_is_as_stated():
    line = 0.3 * np.sin(2 * np.pi * 1.3 * TIME)[:, None]
    found = [find_oscillations(ambient(seed) + line, DT)[0] for seed in range(30)]
    assert 0.65 < np.std([(one.frequency - 1.3) / one.frequency_se for one in found]) < 1.4


def test_a_sinusoid_without_any_noise():
    (found,) = find_oscillations(np.sin(2 * np.pi * 1.234 * TIME)[:, None], DT)
    assert found.frequency == pytest.approx(1.234, abs=1e-4)


@pytest.mark.parametrize("damping", [0.01, 0.03])
def test_quiet_on_lightly_damped_modes(damping):
    assert sum(bool(find_oscillations(ambient(seed, damping), DT)) for seed in range(40)) <= 1


@pytest.mark.parametrize("damping", [0.01, 0.03, 0.1])
def test_a_ringdown_is_not_forced(damping):
    assert find_oscillations(ambient(0, damping, kick=1000), DT) == []


def test_two_modes_that_beat_as_they_ring_down_are_not_forced():
    since = np.clip(TIME - 30, 0, None)
    ring = [np.exp(2 * np.pi * hertz * (1j - 0.015) * since).real for hertz in (0.7, 0.74)]
    assert find_oscillations(ambient(0) + 100 * np.sum(ring, axis=0)[:, None], DT) == []


def test_a_short_growing_swing_is_sustained():
    (found,) = find_oscillations(np.exp(4.4 * (1j + 0.02) * TIME[:160, None]).real, DT)
    assert found.frequency == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize("values", [np.ones((500, 2)), np.full((500, 2), np.nan), np.ones((1, 2))])
def test_nothing_to_search(values):
    assert find_oscillations(values, DT) == []


def test_a_spike_is_mended_and_a_jump_becomes_a_gap():
    values = ambient(0)
    values[1000] += 50
    values[2000:] += 50
    steps = clean_steps(values, DT)[0]
    assert np.nanmax(np.abs(steps)) < 3
    lost = np.flatnonzero(np.isnan(steps))
    assert 1999 in lost
    assert np.abs(lost - 1999).max() < 4


@pytest.mark.parametrize("factor", [1, 3, 5])
def test_block_steps_are_the_steps_of_block_means(factor):
    values = ambient(0)
    means = values.reshape(-1, factor, 1).mean(axis=1)
    steps = block_steps(np.diff(values, axis=0), factor)
    np.testing.assert_allclose(steps, np.diff(means, axis=0), atol=1e-12)
