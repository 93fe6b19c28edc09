"""Turbine noise, further sites, instrument errors, events and forced oscillations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.integrate import solve_ivp

from skpmu.datasets import (
    Brake,
    Forcing,
    GeneratorTrip,
    LineTrip,
    LoadStep,
    _process,
    make_ambient,
    make_detailed,
    make_wscc9,
)
from skpmu.grid import load_grid

QUIET = {"noise": 0, "turbine_noise": 0, "sensor_noise": 0}


def phasor(frame, kind, site):
    return (frame[f"{kind}m_{site}"] * np.exp(1j * frame[f"{kind}a_{site}"])).to_numpy()


def amplitude(series, frequency):
    """The a of Im(a exp(jωt)), over whole cycles."""
    return 2j * (series * np.exp(-2j * np.pi * frequency * series.index.to_numpy())).mean()


@pytest.mark.parametrize(("name", "n"), [("wscc9", 3), ("ieee39", 10)])
def test_detailed_records_have_only_phasors_and_damped_swing_modes(name, n):
    data = make_detailed(name, duration=5, random_state=0)
    assert data.frame.shape == (150, 4 * n)
    assert len(data.swing_modes) == n - 1 < (data.modes["frequency_hz"] > 0).sum()
    assert data.swing_modes["frequency_hz"].between(0.5, 2).all()
    assert data.swing_modes["damping_ratio"].between(0.05, 0.3).all()
    assert_frame_equal(data.swing_modes, data.modes.loc[data.swing_modes.index])


def test_turbine_noise_is_a_share_of_each_output():
    data = make_detailed("wscc9", duration=1, noise=0, turbine_noise={"G2": 0.01, "G3": 0.02})
    assert_allclose(data.noise, [0, 0.01 * 1.63, 0.02 * 0.85])
    assert data.frame["im_G2"].std() > 1e-3


@pytest.mark.parametrize(("loads", "exponent"), [("impedance", 2), ("current", 1), ("power", 0)])
def test_sites_obey_the_network_and_the_load_model(loads, exponent):
    sites = ["B4", "L5", "5-4", "4-5", "5-7"]
    options = {"sites": sites, "loads": loads, "events": {1: LineTrip(5, 7)}}
    frame = make_detailed("wscc9", duration=2, **options, **QUIET).frame
    v4, v5 = phasor(frame, "v", "B4"), phasor(frame, "v", "L5")
    load, to_4, to_5, to_7 = (phasor(frame, "i", site) for site in sites[1:])
    assert_allclose(load + to_4 + to_7, 0, atol=1e-8)
    assert_allclose(to_5, (v4 - v5) / (0.01 + 0.085j) + 0.088j * v4, atol=1e-8)
    assert not to_7[30:].any()
    assert np.ptp(abs(v5)) > 0.03
    assert_allclose(v5 * load.conj(), (1.25 + 0.5j) * abs(v5 / v5[0]) ** exponent, atol=1e-7)


def test_bias_is_constant_and_bounded():
    clean, biased = (
        make_detailed("wscc9", duration=2, sensor_bias=bias, random_state=0).frame
        for bias in (0, 0.003)
    )
    errors = np.array([np.log(phasor(biased, k, "G2") / phasor(clean, k, "G2")) for k in "vi"])
    assert_allclose(errors - errors[:, :1], 0, atol=1e-12)
    parts = np.abs([errors.real, errors.imag])
    assert 0 < parts.min() < parts.max() < 0.00301


@pytest.mark.parametrize(
    ("options", "frequency", "gain"),
    [
        ({"delay": {"G2": 0.02}}, 1, np.exp(-2j * np.pi * 0.02)),
        ({"pmu_filter": "P"}, 5, np.sinc(5 / 60) ** 2),
        ({"pmu_filter": "M", "delay": 0.1}, 2, np.exp(-2j * np.pi * 0.2)),
        ({"pmu_filter": "M"}, 10, 0.5),
        ({"pmu_filter": "M"}, 25, 0),
    ],
)
def test_response_of_the_filter_and_the_delay(options, frequency, gain):
    common = {"duration": 4, "forcing": Forcing("L8", frequency, 1e-3, "load"), **QUIET}
    exact, seen = (
        amplitude(make_detailed("wscc9", **common, **extra).frame["im_G2"].iloc[30:90], frequency)
        for extra in ({}, options)
    )
    assert abs(seen / exact - gain) < 0.01


@pytest.mark.parametrize("engine", ["linear", "nonlinear"])
def test_a_forced_governor_gives_the_closed_form_response(engine):
    grid = load_grid("wscc9_paper")
    forcing = Forcing("G2", 0.5, 0.01)
    frame = make_ambient(grid, duration=4, noise=0, forcing=forcing, engine=engine).frame
    s = 1j * np.pi
    stiffness = np.diag(grid.inertia * s**2 + grid.damping * s) + grid.jacobian().to_numpy()
    expected = s * np.linalg.solve(stiffness, [0, 0.01, 0])
    assert_allclose([amplitude(frame[f"omega_G{k}"], 0.5) for k in (1, 2, 3)], expected, rtol=0.01)


def test_a_forced_set_point_is_followed():
    forcing = Forcing("G3", 0.01, 0.002, "exciter")
    frame = make_detailed(duration=100, rate=2, forcing=forcing, **QUIET).frame
    swings = [abs(amplitude(frame[f"vm_G{k}"], 0.01)) for k in range(1, 11)]
    assert np.argmax(swings) == 2
    assert_allclose(swings[2], 0.002, rtol=0.05)


def test_forcing_starts_and_ends_and_leaves_the_noise_alone():
    forcing = Forcing("G1", 0.8, 0.05, start=2, end=6)
    forced, plain = (
        make_wscc9(duration=40, engine="linear", forcing=f, random_state=0) for f in (forcing, ())
    )
    added = (forced.frame - plain.frame)["omega_G1"].abs()
    assert added.loc[:2.0].max() < 1e-12
    assert added.loc[35.0:].max() < 1e-3 * added.loc[2.0:6.0].max()
    assert forced.oscillations.iloc[0].tolist() == [0.8, 2, 6, "G1", "governor", 0.05]


@pytest.mark.parametrize(
    ("event", "shunt", "length", "change"),
    [
        (LineTrip(7, 5, fault_cycles=3), (7, -50j), 0.05, "line"),
        (Brake(8, 0.3), (8, 0.3), 0.5, None),
        (LoadStep(5, 0.2), (1, 0), 0.1, "load"),
        (GeneratorTrip("G3"), (1, 0), 0.1, "generator"),
    ],
)
def test_events_against_the_swing_equations_written_afresh(event, shunt, length, change):
    grid = load_grid("wscc9_paper")
    data = make_ambient(grid, duration=2, rate=60, noise=0, events={0.5: event}, phasors=True)
    M, D, link = grid.inertia.to_numpy(), grid.damping.to_numpy(), -1j / grid.reactance.to_numpy()
    emf, load = grid._system.point.emf, grid._system.point.load_admittance

    def rates(t, x):
        is_early = t < 0.5 + length
        network = (
            grid.without_line(5, 7) if change == "line" and not is_early else grid
        )._system.network
        on = link * [1, 1, change != "generator"]
        extra = load * (1 + 0.2 * (change == "load") * (np.arange(9) == 4)) + np.pad(on, (0, 6))
        extra[shunt[0] - 1] += shunt[1] * is_early
        E = abs(emf) * np.exp(1j * x[:3])
        V = np.linalg.solve(network.admittance(extra).toarray(), np.pad(on * E, (0, 6)))[:3]
        power = (E * np.conj(on * (E - V))).real
        return np.r_[x[3:], (grid._system.point.mechanical_power - power - D * x[3:]) / M]

    after = data.frame.loc[0.5:]
    start = np.r_[np.angle(emf), 0, 0, 0]
    expected = solve_ivp(rates, (0.5, 2), start, t_eval=after.index, rtol=1e-7, atol=1e-8).y.T
    errors = (after.iloc[:, :6] - expected).abs().max() / np.ptp(expected, axis=0)
    assert errors.max() < 3e-3
    assert errors.isna().sum() == 2 * (change == "generator")
    assert after["im_G3"].any() == (change != "generator")
    assert data.events["kind"].tolist() == [change or "brake"]


def test_many_loads_are_merged_into_the_same_process(monkeypatch):
    noise = _process.Noise(
        load_grid("ieee145"), 1e-3, "loads", None, 0, 0.5, None, None, (), is_seen=False
    )
    grid = noise.grid.with_damping(noise.grid.inertia)
    whole = _process.Process(grid, 2, None, noise, False)
    monkeypatch.setattr(_process, "_MANY_SOURCES", 0)
    merged = _process.Process(grid, 2, None, noise, False)
    assert len(merged.A) == 150 < len(whole.A)
    rotors = [process.stationary_covariance[:100, :100] for process in (merged, whole)]
    assert_allclose(*rotors, atol=1e-7 * rotors[1].max())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": ["B50"]}, "no bus 50"),
        ({"sites": ["5-6"]}, "no line 5-6"),
        ({"pmu_filter": "X"}, "pmu_filter must be"),
        ({"delay": -1}, "delay must be"),
        ({"delay": 40}, "delay is in seconds"),
        ({"sensor_bias": {"delta": 1}}, "sensor_bias must be"),
        ({"turbine_noise": {"G9": 1}}, "turbine_noise names 'G9'"),
        ({"phasors": "all"}, "phasors must be"),
        ({"forcing": [0.7]}, "forcing must be"),
        ({"forcing": Forcing("L5", 1, 0.1)}, "pass at='load'"),
        ({"forcing": Forcing("G1", 1, 0.1, start=9)}, "starts after the record"),
        ({"forcing": Forcing("G1", 1, 0.1, "exciter"), "order": 2}, "no exciter"),
        ({"events": {1: LoadStep(4, 0.1)}}, "has no load"),
        ({"events": {1: GeneratorTrip("G7")}}, "choose from 'G1'"),
        ({"events": {1: Brake(4, 1), 1.2: LoadStep(5, 0.1)}}, "within a fault or a brake"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        make_detailed("wscc9_paper", duration=2, **options)
