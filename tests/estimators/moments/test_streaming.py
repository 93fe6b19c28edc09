import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from sklearn.base import clone

from skpmu import DampingEstimator, LyapunovJacobian, MaxLikelihoodA, RegressionTheoremA
from skpmu.metrics import relative_error


def relative(frame):
    values = frame.to_numpy()
    return np.hstack([values[:, :2] - values[:, 2:3], values[:, 3:]])


def directly_weighted(states, weights, dt=0.02):
    covariance = np.cov(np.hstack([states[:-1], states[1:]]).T, aweights=weights[1:])
    d = states.shape[1]
    return scipy.linalg.logm(covariance[d:, :d] @ np.linalg.inv(covariance[:d, :d])) / dt


def stream(model, frame, cuts):
    for start, stop in zip([0, *cuts], [*cuts, len(frame)], strict=True):
        model.partial_fit(
            frame[start:stop] if isinstance(frame, np.ndarray) else frame.iloc[start:stop]
        )
    return model


@pytest.mark.parametrize(
    "build",
    [
        lambda s: RegressionTheoremA(),
        lambda s: RegressionTheoremA(alpha=1e-3, lag=4),
        lambda s: RegressionTheoremA(window=30),
        lambda s: RegressionTheoremA(alpha=5e-4, adaptive=True),
        lambda s: MaxLikelihoodA(constrained=True, alpha=1e-3),
        lambda s: LyapunovJacobian(s.inertia, s.damping),
    ],
)
@pytest.mark.parametrize("clock", ["seconds", "rounded datetimes", "frame numbers"])
def test_chunking_does_not_change_the_result(swing, build, clock):
    rng = np.random.default_rng(0)
    frame = swing.sample(duration=200, rate=30)
    frame.iloc[4000:, 0] += 0.2
    frame.iloc[:, :3] = np.angle(np.exp(1j * frame.iloc[:, :3].add(0.5 * frame.index, axis=0)))
    frame.iloc[rng.integers(len(frame), size=200), 4] = np.nan
    frame.iloc[2000:2150] = np.nan
    frame.iloc[2150:, 1] += 0.004
    model = build(swing)
    if clock == "rounded datetimes":
        frame.index = pd.to_datetime(frame.index, unit="s").round("ms")
    elif clock == "frame numbers":
        frame, model = frame.reset_index(drop=True), model.set_params(dt=1 / 30)
    frame = frame[(rng.random(len(frame)) > 0.05) & (np.arange(len(frame)) != 1)]
    cuts = np.union1d(np.arange(1, 120), rng.integers(120, len(frame), size=40))
    whole = clone(model).fit(frame)
    assert relative_error(stream(model, frame, cuts).state_matrix_, whole.state_matrix_) < 1e-8
    if getattr(model, "adaptive", False):
        assert len(whole.change_times_) == 1
        assert model.change_times_.equals(whole.change_times_)


def test_damping_streams(swing, swing_frame):
    model = DampingEstimator(swing.inertia, swing.noise)
    streamed = stream(clone(model), swing_frame, [1, 77, 5000]).damping_
    pd.testing.assert_series_equal(streamed, model.fit(swing_frame).damping_)


def test_a_million_updates_neither_drift_nor_grow(swing):
    states = relative(swing.sample(duration=20_000)) + 100.0
    alpha, model = 1e-4, RegressionTheoremA(alpha=1e-4, dt=0.02)
    size = len(pickle.dumps(clone(model).partial_fit(states[:35_900])))  # the fullest sketch
    stream(model, states, range(500, len(states), 500))
    assert len(pickle.dumps(model)) < size + 100
    expected = directly_weighted(states, (1 - alpha) ** np.arange(len(states))[::-1])
    assert relative_error(model.state_matrix_, expected) < 1e-9


def test_an_announced_change_follows_algorithm_1(swing_frame):
    states, change, beta, w, floor = relative(swing_frame), 6000, 50, 0.5, 1e-3
    weights = np.zeros(len(states))
    for j in range(len(states)):
        alpha = max(1 / (beta + (j - change) * w), floor) if j >= change else floor
        weights[:j] *= 1 - alpha
        weights[j] = alpha
    model = RegressionTheoremA(floor, adaptive=True, beta=beta, w=w, detect_changes=False, dt=0.02)
    model.fit(states[:change]).announce_change().partial_fit(states[change:])
    assert relative_error(model.state_matrix_, directly_weighted(states, weights)) < 1e-9


def test_a_steady_record_with_a_spike_sets_off_no_change(swing):
    frame = swing.sample(duration=2000)
    frame.iloc[50_000, 0] += 0.5
    assert RegressionTheoremA(alpha=1e-4, adaptive=True).fit(frame).change_times_.empty


def test_forgetting_runs_on_through_a_list_of_records(swing_frame):
    pieces = [swing_frame.iloc[:4000], swing_frame.iloc[4001:]]
    model = RegressionTheoremA(alpha=3e-4)
    expected = clone(model).fit(pd.concat(pieces)).state_matrix_
    assert relative_error(model.fit(pieces).state_matrix_, expected) < 1e-9


def test_a_resumed_stream_equals_an_unbroken_one(swing_frame):
    model = RegressionTheoremA(alpha=1e-3, adaptive=True).fit(swing_frame.iloc[:4321])
    resumed = pickle.loads(pickle.dumps(model)).partial_fit(swing_frame.iloc[4321:])
    assert resumed.state_matrix_.equals(model.partial_fit(swing_frame.iloc[4321:]).state_matrix_)


def test_alpha_may_change_along_a_stream_but_the_lag_may_not(swing_frame):
    states = relative(swing_frame)
    alphas = np.repeat([1e-3, 2e-4], 5000)
    weights = alphas * np.append(np.cumprod((1 - alphas)[:0:-1])[::-1], 1)
    model = RegressionTheoremA(1e-3, dt=0.02).fit(states[:5000])
    model.set_params(alpha=2e-4).partial_fit(states[5000:])
    assert relative_error(model.state_matrix_, directly_weighted(states, weights)) < 1e-9
    with pytest.raises(ValueError, match="has changed since"):
        model.set_params(lag=2).partial_fit(states)


def test_an_empty_chunk_changes_nothing(swing_frame):
    model = RegressionTheoremA().fit(swing_frame)
    assert model.state_matrix_.equals(model.partial_fit(swing_frame.iloc[:0]).state_matrix_)


def test_a_row_may_come_as_a_series(swing_frame):
    model = RegressionTheoremA()
    for _, row in swing_frame.iloc[:300].iterrows():
        model.partial_fit(row)
    expected = RegressionTheoremA().fit(swing_frame.iloc[:300]).state_matrix_
    assert relative_error(model.state_matrix_, expected) < 1e-8


def test_one_row_is_accepted_but_gives_no_matrix(swing_frame):
    model = RegressionTheoremA().partial_fit(swing_frame.iloc[:1])
    with pytest.raises(ValueError, match="Too few rows"):
        _ = model.state_matrix_


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda chunk: chunk.set_axis(chunk.index - 50), "runs backwards"),
        (lambda chunk: chunk.assign(omega_G1=np.inf), "infinity"),
        (lambda chunk: chunk.drop(columns="delta_G1"), "lacks the column"),
        (lambda chunk: chunk.reset_index(drop=True), "Index every chunk in the same way"),
    ],
)
def test_a_failed_update_loses_nothing(swing_frame, spoil, message):
    model, rest = RegressionTheoremA().partial_fit(swing_frame.iloc[:5000]), swing_frame.iloc[5000:]
    with pytest.raises(ValueError, match=message):
        model.partial_fit(spoil(rest))
    expected = RegressionTheoremA().fit(swing_frame).state_matrix_
    assert relative_error(model.partial_fit(rest).state_matrix_, expected) < 1e-9
