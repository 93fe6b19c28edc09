import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.linalg import solve_continuous_lyapunov

from skpmu.datasets import make_ambient, make_ieee39, make_ieee145, make_wscc9
from skpmu.exceptions import DataWarning
from skpmu.grid import load_grid


def lyapunov(A, B, n_machines):
    """Stationary covariance of all states but the first, with angles counted from the first."""
    T = np.eye(len(A))[1:]
    T[: n_machines - 1, 0] = -1
    A, B = np.asarray(A), T @ np.asarray(B)
    return solve_continuous_lyapunov(T @ A[:, 1:], -B @ B.T)


def relative_states(frame):
    n = frame.filter(like="delta_").shape[1]
    values = frame.to_numpy()[:, : 2 * n]
    return np.hstack([values[:, 1:n] - values[:, :1], values[:, n:]])


def covariance_error(samples, expected):
    """Largest error in a variance, as a fraction of it."""
    return np.abs(samples.var(axis=0) / expected.diagonal()[: samples.shape[1]] - 1).max()


def phasor(frame, kind, site):
    return frame[f"{kind}m_{site}"] * np.exp(1j * frame[f"{kind}a_{site}"])


@pytest.mark.parametrize("engine", ["nonlinear", "linear"])
def test_no_engine_adds_damping(engine):
    """Light damping and few frames, where an Euler step would multiply the variance."""
    grid = load_grid("wscc9")
    grid = grid.with_damping(grid.inertia)
    data = make_ambient(
        grid, engine=engine, duration=8000, rate=5, power_noise=0.003, random_state=0
    )
    B = np.vstack([np.zeros((3, 3)), np.diag(0.003 / grid.inertia)])
    expected = lyapunov(grid.state_matrix(), B, 3)
    samples = relative_states(data.frame)
    assert covariance_error(samples, expected) < 0.05
    assert np.linalg.norm(np.cov(samples.T) - expected) < 0.04 * np.linalg.norm(expected)


def test_default_noise_is_that_of_the_papers():
    data = make_wscc9(duration=1)
    # E and the reduced conductances of Anderson and Fouad's example 2.6.
    expected = 0.01 * np.array([1.0566, 1.0502, 1.0170]) ** 2 * [0.846, 0.420, 0.277]
    assert_allclose(data.noise, expected, rtol=2e-3)
    assert_allclose(make_wscc9(duration=1, noise=[0.01, 0.02, 0]).noise, data.noise * [1, 2, 0])
    assert_allclose(make_wscc9(duration=1, power_noise=0.01).noise, 0.01)


@pytest.mark.parametrize("engine", ["nonlinear", "linear"])
@pytest.mark.parametrize("correlation_time", [0, 0.4])
def test_noise_at_the_loads(engine, correlation_time):
    grid = load_grid("wscc9_paper")
    options = {"noise_at": "loads", "correlation_time": correlation_time, "engine": engine}
    data = make_ambient(grid, duration=3000, rate=10, random_state=0, **options)
    A = grid.state_matrix().to_numpy()
    B = np.vstack([np.zeros((3, 3)), -0.01 * grid.load_sensitivity().div(grid.inertia, axis=0)])
    if correlation_time:
        filters = np.eye(3) / correlation_time
        A = np.block([[A, B], [np.zeros((3, 6)), -filters]])
        B = np.vstack([0 * B, filters])
    assert covariance_error(relative_states(data.frame), lyapunov(A, B, 3)) < 0.09


@pytest.mark.parametrize(
    ("name", "order", "loads"),
    [("wscc9_paper_avr", 3, None), ("wscc9_paper", 3, "power"), ("wscc9_paper", 4, None)],
)
def test_higher_orders_have_the_covariance_of_their_truth(name, order, loads):
    data = make_ambient(name, order=order, loads=loads, duration=1200, rate=10, random_state=0)
    expected = lyapunov(data.full_state_matrix, data.input_matrix, 3)
    assert covariance_error(relative_states(data.frame), expected) < 0.15
    assert_frame_equal(data.state_matrix, data.full_state_matrix.iloc[:6, :6])


@pytest.mark.parametrize("order", [3, 4])
def test_39_bus_higher_orders_settle_where_their_truth_says(order):
    events = {1: load_grid("ieee39_paper").without_line(22, 23)}
    data = make_ieee39(order=order, noise=0, duration=100, rate=5, events=events)
    first, last = relative_states(data.frame)[[4, -1]]
    for state, truth in zip((first, last), data.stretches, strict=True):
        assert_allclose(state[:9], truth.angles.iloc[1:] - truth.angles.iloc[0], atol=2e-5)
        assert_allclose(state[9:], truth.speed, atol=2e-5)
    assert np.abs(last - first).max() > 1e-3


def test_records_start_in_the_stationary_state():
    records = [make_wscc9(duration=0.04, engine="linear", random_state=k) for k in range(150)]
    starts = np.array([relative_states(data.frame)[0] for data in records])
    expected = lyapunov(records[0].state_matrix, records[0].input_matrix, 3)
    assert covariance_error(starts, expected) < 0.35


def test_truth_of_each_stretch():
    grid = load_grid("ieee39_paper_stability")
    events = {4.001: grid.without_line(2, 25).without_line(1, 39), 2: grid.without_line(2, 25)}
    data = make_ambient(grid, duration=6, events=events, engine="linear", random_state=0)
    assert [(s.start, s.end) for s in data.stretches] == [(0, 2), (2, 4.02), (4.02, 6)]
    for stretch in data.stretches:
        assert_frame_equal(stretch.state_matrix, stretch.grid.state_matrix())
        assert_frame_equal(stretch.jacobian, stretch.grid.jacobian())
    assert data.grid is grid
    assert_allclose(data.stretches[2].modes["eigenvalue"][0], -0.316, atol=5e-4)
    # The angles stay the integral of the speeds through each event.
    angles, speeds = np.hsplit(data.frame.to_numpy(), 2)
    assert_allclose(np.diff(angles, axis=0) * 50, (speeds[1:] + speeds[:-1]) / 2, atol=0.05)


def test_restoring_the_frequency_moves_nothing_else():
    tripped = load_grid("wscc9_paper").without_line(5, 7)
    free, restored = (
        make_ambient(tripped, duration=5, restore_frequency=flag, random_state=0)
        for flag in (False, True)
    )
    assert abs(free.speed) > 0.01
    assert restored.speed == 0
    offset = np.repeat(np.c_[free.frame.index, np.ones(250)], 3, axis=1) * free.speed
    assert_allclose(free.frame - offset, restored.frame, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"noise_at": "loads", "correlation_time": 0.5}])
def test_terminal_phasors(options):
    tripped = load_grid("wscc9_paper").without_line(5, 7)
    frame = make_ambient(tripped, duration=30, phasors=True, random_state=0, **options).frame
    for name, reactance in tripped.reactance.items():
        emf = phasor(frame, "v", name) + 1j * reactance * phasor(frame, "i", name)
        assert_allclose(np.angle(emf * np.exp(-1j * frame[f"delta_{name}"])), 0, atol=1e-9)
        assert np.ptp(np.abs(emf)) < 1e-9
    assert frame.filter(regex="^[vi]a_").abs().max(axis=None) <= np.pi
    if options:
        assert frame["vm_G1"].diff().std() > 1e-5
    else:
        slope = np.gradient(np.unwrap(frame["va_G2"]), 0.02)
        error = 2 * np.pi * (frame["freq_G2"] - 60) - slope
        assert error.std() < 0.15 * slope.std()
        assert abs(error.mean()) < 1e-4


def test_dynamic_loads():
    data = make_wscc9("wscc9_paper_load", duration=600, phasors=True, random_state=0)
    frame = data.frame
    assert data.tau.to_numpy().tolist() == [[1, 5], [3, 7], [0.2, 0.8]]
    assert data.noise_p.to_dict() == {"L5": 0.05, "L6": 0.05, "L8": 0.05}
    assert not data.noise.any()
    admittance = phasor(frame, "i", "L5") / phasor(frame, "v", "L5")
    assert_allclose(admittance, frame["g_L5"] - 1j * frame["b_L5"])
    assert_allclose((frame["g_L8"] * frame["vm_L8"] ** 2).mean(), 1, atol=0.01)


def test_a_fast_load_has_its_closed_form_variance():
    """On the stiff 39-bus the voltage hardly moves, so Wang's (15) holds, even at τ = one frame."""
    data = make_ieee39("ieee39_paper_load", duration=400, rate=10, random_state=0)
    g, voltage = data.frame["g_L1"], data.frame["vm_L1"].mean()
    assert data.tau.loc["L1", "tau_g"] == 0.1
    assert_allclose(g.var(), 0.05**2 / (2 * 0.1 * voltage**2), rtol=0.07)
    assert_allclose(g.autocorr(), np.exp(-(voltage**2)), atol=0.04)


def test_what_pmus_add():
    clean = make_wscc9(duration=100, phasors=True, random_state=0).frame
    options = {"sensor_noise": 1e-3, "lost_frames": 0.1, "missing": ["G2"]}
    data = make_wscc9(duration=100, phasors=True, random_state=0, **options)
    assert list(data.frame) == [column for column in clean if not column.endswith("G2")]
    assert data.state_matrix.shape == (6, 6)
    lost = data.frame.isna()
    assert lost.all(axis=1).equals(lost.any(axis=1))
    assert 0.085 < lost.mean(axis=None) < 0.115
    spread = (data.frame - clean[data.frame.columns]).std()
    assert_allclose(spread, np.where(spread.index.str[0] == "f", 1e-3 / (2 * np.pi), 1e-3), 0.05)

    speeds = make_wscc9(duration=100, sensor_noise={"omega": 0.1}, random_state=0).frame
    assert_allclose((speeds - clean[speeds.columns]).std(), [0, 0, 0, 0.1, 0.1, 0.1], rtol=0.05)


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_same_seed_same_record(seed):
    first, same, other = (make_wscc9(duration=2, random_state=seed(k)).frame for k in (0, 0, 1))
    assert_frame_equal(first, same, check_exact=True)
    assert not np.allclose(first, other)
    assert first.index.equals(pd.Index(np.arange(100) / 50))


def test_145_bus_defaults():
    data = make_ieee145(duration=2, random_state=0)
    assert_allclose(data.damping, data.inertia)
    swings = data.modes[data.modes["frequency_hz"] > 0]
    assert_allclose(swings["eigenvalue"].to_numpy().real, np.full(49, -0.5))
    with pytest.warns(DataWarning, match="using noise=0.001"):
        assert_frame_equal(make_ambient(data.grid, duration=2, random_state=0).frame, data.frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": "wscc9"}, "zero damping"),
        ({"grid": "ieee145_pst", "order": 4}, "not stable"),
        ({"noise": 3.0}, "lost synchronism"),
        ({"grid": "wscc9_paper_load", "noise_p": 5.0}, "collapse|lost synchronism"),
        ({"engine": "euler"}, "engine must be"),
        ({"duration": 0.01}, "at least two frames"),
        ({"rate": -50}, "must be positive"),
        ({"noise": -1}, "noise must be"),
        ({"noise": {"G7": 1}}, "noise names 'G7'"),
        ({"noise_at": "lines"}, "noise_at must be"),
        ({"noise": 0.1, "power_noise": 0.1}, "one or the other"),
        ({"noise_p": 0.1}, "this model has none"),
        ({"correlation_time": -1}, "correlation_time"),
        ({"events": {30: load_grid("wscc9_paper")}}, "inside the record"),
        ({"events": {5: (5, 7)}}, "events must map"),
        ({"events": {5: load_grid("ieee39_paper")}}, "machines or loads are not those"),
        ({"sensor_noise": {"angle": 1}}, "sensor_noise must be"),
        ({"lost_frames": 1}, "lost_frames must be"),
        ({"missing": ["G4"]}, "missing names 'G4'"),
        ({"missing": ["G1", "G2", "G3"]}, "at least one PMU"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        make_wscc9(**{"duration": 10, "random_state": 0} | options)
