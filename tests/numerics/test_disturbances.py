import numpy as np
import pytest
from scipy import signal

from skpmu.numerics._disturbances import find_disturbances

RATE = 30


def ambient(seconds, seed, n_channels=4):
    rng = np.random.default_rng(seed)
    pole = np.exp(2 * np.pi * rng.uniform(0.2, 1.5) * (1j - rng.uniform(0.01, 0.1)) / RATE)
    mode = signal.lfilter([1], [1, -pole], rng.normal(size=(seconds + 100) * RATE)).real
    mode = mode[100 * RATE :, None] / mode.std()
    return mode * rng.uniform(0.5, 1, n_channels) + 0.05 * rng.normal(size=(len(mode), n_channels))


def ring(seconds, start, hertz, damping):
    since = np.clip(np.arange(seconds * RATE) / RATE - start, 0, None)[:, None]
    return np.exp(-damping * 2 * np.pi * hertz * since) * np.sin(2 * np.pi * hertz * since)


def volts(seconds, n_channels, seed=0):
    return 1 + 2e-4 * ambient(seconds, seed, n_channels)


def clock(seconds):
    return np.arange(seconds * RATE) / RATE


def found(values, quantity="vm", bursts=()):
    bursts = [(RATE * start, RATE * stop, hertz) for start, stop, hertz in bursts]
    events = find_disturbances(values, 1 / RATE, [quantity] * values.shape[1], bursts=bursts)
    return [(event.start / RATE, event.stop / RATE, event.kind) for event in events]


@pytest.mark.parametrize("seconds", [5, 20, 120])
def test_ambient_records_have_none(seconds):
    assert not [seed for seed in range(20) if found(0.003 * ambient(seconds, seed), "freq")]


def test_a_ringdown_lasts_until_it_sinks_into_the_ambient_motion():
    values = ambient(120, 0) + 100 * ring(120, 40, 0.8, 0.05)
    ((start, stop, _),) = found(values)
    assert start == pytest.approx(40, abs=0.2)
    assert 50 < stop < 65  # it falls to the ambient spread 18 s after its start


def test_a_second_event_within_the_first_is_its_own():
    values = ambient(60, 1) + 30 * ring(60, 20, 0.5, 0.02)
    values[28 * RATE :] += 40
    assert [round(start) for start, _, _ in found(values)] == [20, 28]


def test_a_short_record_needs_no_quiet_majority():
    ((start, stop, _),) = found(0.5 + 0.52 * ring(15, 6, 1.4, 0.008), "delta")
    assert (round(start), stop) == (6, 15)


def test_the_tail_of_an_earlier_event_is_no_new_one():
    assert not found(ring(30, -9, 0.9, 0.03))


@pytest.mark.parametrize("seconds", [12, 40])
def test_a_growing_swing_is_a_disturbance(seconds):
    noise = 0.02 * np.random.default_rng(0).normal(size=(seconds * RATE, 1))
    assert found(ring(seconds, -3, 0.7, -0.02) + noise)[0][1:] == (seconds, "growing")
    assert not found(ring(seconds, -3, 0.7, 0.0) + noise)


@pytest.mark.parametrize("quantity", ["freq", "va"])
def test_a_shared_fall_in_frequency_is_a_disturbance(quantity):
    rng, time = np.random.default_rng(0), np.arange(60 * RATE) / RATE
    shared = -0.035 * (1 - np.exp(-np.clip(time - 17, 0, None) / 5))
    shared += np.cumsum(6e-5 * rng.normal(size=len(time)))
    if quantity == "va":
        shared = 2 * np.pi * np.cumsum(shared) / RATE
    ((start, _, _),) = found(shared[:, None] + 1e-3 * rng.normal(size=(len(time), 12)), quantity)
    assert start == pytest.approx(17, abs=1.5)


def test_faults_of_the_measuring_chain_are_none():
    values = ambient(60, 2, n_channels=12)
    values[600:602] += 500  # a bad frame or two everywhere
    values[900:1000, 0] += 500  # one PMU's clock
    values[1200:1400] = np.nan
    values[:, 5] = 1.0
    assert not found(values)


@pytest.mark.parametrize("n_sites", [4, 20, 200])
@pytest.mark.parametrize(("n_dipping", "n_frames", "depth"), [(1, 4, 0.15), (3, 1, 0.2)])
def test_more_sites_do_not_hide_a_local_dip(n_sites, n_dipping, n_frames, depth):
    values = volts(40, n_sites)
    values[600 : 600 + n_frames, :n_dipping] -= depth * np.linspace(1, 0.5, n_dipping)
    assert [round(start) for start, _, _ in found(values)] == [20]


def test_a_fault_in_the_first_frames_needs_no_past():
    values = volts(20, 8)
    values[6:10, :2] -= 0.3
    assert [round(start, 1) for start, _, _ in found(values)] == [0.2]


@pytest.mark.parametrize(("quantity", "change"), [("vm", 0.06), ("p", 1.0)])
def test_a_slow_fall_at_one_site(quantity, change):
    values = volts(200, 12)
    values[:, 0] -= change * (0.5 + 0.5 * np.tanh((clock(200) - 100) / 5))
    ((start, _, _),) = found(values, quantity)
    assert 80 < start < 100


@pytest.mark.parametrize(
    ("hertz", "seconds", "since"), [(0.03, 1500, 700), (0.6, 400, 150), (0.2, 300, -99)]
)
def test_hunting_with_an_uneven_period_is_a_swell(hertz, seconds, since):
    time, values = clock(seconds), volts(seconds, 10)
    phase = 2 * np.pi * hertz * time
    phase += np.cumsum(np.random.default_rng(0).normal(0, 0.5 * (hertz / RATE) ** 0.5, len(time)))
    values[:, 3] += 0.02 * np.clip((time - since) / 60, 0, 1) * np.sin(phase)
    (one,) = find_disturbances(values, 1 / RATE, ["vm"] * 10)
    assert (one.kind, one.channel, one.stop) == ("swell", 3, len(time))
    assert one.start / RATE == pytest.approx(max(since, 0), abs=40)
    assert (one.hertz, one.size) == pytest.approx((hertz, 0.02), rel=0.15)


def test_a_noisy_spell_is_no_swell():
    values = volts(300, 10)
    values[3000:6000, 0] += 0.003 * np.random.default_rng(0).normal(size=3000)
    assert not found(values)


def test_an_oscillation_explains_its_own_onset_and_nothing_larger():
    time = clock(120)[:, None]
    values = volts(120, 4) + 0.004 * np.sin(2 * np.pi * 1.3 * time) * (time > 40)
    assert not found(values, bursts=[(40, 120, 1.3)])
    values += 0.05 * np.clip((time - 80) / 2, 0, 1)
    assert [round(start) for start, _, _ in found(values, bursts=[(40, 120, 1.3)])] == [80]


def test_angles_that_drift_apart_but_not_those_of_two_grids_or_a_stepping_clock():
    time, noise = clock(200)[:, None], 1e-3 * ambient(200, 0)
    slipping = noise + [1, 1, 0, 0] * (0.01 * np.clip(time - 100, 0, None) ** 2)
    (start,) = [start for start, _, kind in found(slipping, "va") if kind == "separation"]
    assert start == pytest.approx(102, abs=3)
    assert not found(noise + [1, 1, 0, 0] * (0.15 * time), "va")
    stepped = np.tile(noise, 3)
    stepped[3000:, 0] += 2.5
    assert not found(stepped, "va")
