import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from skpmu import ModeEstimator
from skpmu.estimators.modes._moments import Summary
from skpmu.estimators.modes._view import View
from skpmu.exceptions import EstimateWarning
from skpmu.model_selection import track
from skpmu.plotting import TrackingDisplay

RATE = 30
pytestmark = pytest.mark.filterwarnings("ignore:No natural modes were sought")


def ringing(seconds, dampings=(0.06, 0.08), seed=0, start=0):
    """Modes at 0.5 and 1.1 Hz in four channels, one of which also ramps."""
    rng, n = np.random.default_rng(seed), seconds * RATE
    poles = np.exp(2 * np.pi * np.array([0.5, 1.1]) * (1j - np.array(dampings)) / RATE)
    modes = [lfilter([1], [1, -pole], rng.normal(size=(n, 2)) @ [1, 1j]).real for pole in poles]
    time = start + np.arange(n) / RATE
    values = np.transpose(modes) @ [[1, 0.5, -1, 0.2], [0.3, -1, 0.4, 1]] + rng.normal(size=(n, 4))
    return pd.DataFrame(values + np.outer(time, [3, 0, 0, 0]), time, list("abcd"))


def fed(model, frame, n_rows):
    for start in range(0, len(frame), n_rows):
        model.partial_fit(getattr(frame, "iloc", frame)[start : start + n_rows])
    return model


def assert_agree(streamed, whole, errors=0.5):
    streamed, whole = (model.modes_.query("not sustained") for model in (streamed, whole))
    assert len(streamed) == len(whole) == 2
    for value, error in [("frequency_hz", "frequency_se"), ("damping_ratio", "damping_se")]:
        gaps = (streamed[value] - whole[value]) / whole[error]
        assert gaps.abs().max() < errors
        np.testing.assert_allclose(streamed[error], whole[error], rtol=0.3)


@pytest.mark.parametrize("keep", [1.0, 0.99])
def test_sums_that_are_added_to_and_dropped_from_are_those_of_the_rest(keep):
    steps = np.random.default_rng(0).normal(size=(900, 3))
    steps[[200, 610], 1] = np.nan
    view = View(np.ones(3, bool), np.eye(3), (1, 1, 1, 4, 8))
    slid = Summary.of(steps[:500], view, keep).extended(steps[500:503]).extended(steps[503:])
    slid, rest = slid.latest(555), Summary.of(steps[-555:], view, keep)
    np.testing.assert_allclose(slid.sums, rest.sums, atol=1e-9)
    np.testing.assert_allclose(slid.weights, rest.weights)


@pytest.mark.parametrize("n_rows", [1000, 4001])
@pytest.mark.parametrize("window", [None, 300])
def test_a_stream_gives_the_fit_of_its_rows(window, n_rows):
    frame = ringing(1000, seed=1).drop(np.arange(24_000, 24_100) / RATE)
    streamed = fed(ModeEstimator(window=window), frame, n_rows)
    whole = ModeEstimator(window=window).fit(frame)
    assert_agree(streamed, whole)
    np.testing.assert_allclose(streamed.mode_amplitudes_, whole.mode_amplitudes_, rtol=0.1)


def test_single_rows_arrays_and_pickles_carry_on():
    values = ringing(240).to_numpy()
    model = fed(ModeEstimator(dt=1 / RATE), values[:70], 1)
    assert model.modes_.empty
    model = pickle.loads(pickle.dumps(model.partial_fit(values[70:5000])))
    assert_agree(fed(model, values[5000:], 700), ModeEstimator(dt=1 / RATE).fit(values))


def test_a_stream_carries_on_from_a_fit():
    frame = ringing(900)
    model = ModeEstimator().fit(frame.loc[:700]).partial_fit(frame.loc[700.01:])
    assert_agree(model, ModeEstimator().fit(frame))


@pytest.mark.parametrize("in_chunks", [False, True])
def test_alpha_forgets(in_chunks):
    frame = pd.concat([ringing(900, (0.15, 0.08)), ringing(600, (0.04, 0.08), seed=1, start=900)])
    model = ModeEstimator(alpha=1 / (150 * RATE))
    slow = (fed(model, frame, 4500) if in_chunks else model.fit(frame)).modes_.iloc[0]
    assert abs(slow["damping_ratio"] - 0.04) < 2.5 * slow["damping_se"]
    # The bound for 300 s, which weights with a memory of 150 s are worth.
    assert slow["damping_se"] == pytest.approx(np.sqrt(0.04 / (np.pi * 300)), rel=0.35)


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.DataWarning")
@pytest.mark.parametrize("size", [1, 10])
def test_a_line_that_starts_in_a_stream_is_no_mode(size):
    frame = ringing(900)
    frame["b"] += size * np.sin(2 * np.pi * 1.7 * frame.index) * (frame.index > 450)
    modes = fed(ModeEstimator(window=300), frame, 900).modes_
    assert modes["sustained"].tolist() == [False, False, True]


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.DataWarning")
def test_a_lost_channel_does_not_leave_the_modes_standing():
    later = ringing(1500, (0.03, 0.08), seed=1, start=700).assign(d=np.nan)
    model = ModeEstimator().partial_fit(ringing(700, (0.15, 0.08)))
    assert fed(model, later, 9000).modes_["damping_ratio"][0] == pytest.approx(0.03, abs=0.015)


def test_a_chunk_that_cannot_follow_loses_nothing():
    frame = ringing(200)
    with pytest.warns(EstimateWarning, match="too little"):
        model = ModeEstimator().partial_fit(frame.iloc[:100])
    with pytest.raises(ValueError, match=r"(?i)time|order|increas"):
        model.partial_fit(frame.iloc[50:150])
    assert_agree(model.partial_fit(frame.iloc[100:]), ModeEstimator().fit(frame))


def test_a_track_names_its_modes_and_draws_their_intervals():
    frame = pd.concat([ringing(600), ringing(600, (0.035, 0.08), seed=1, start=600)])
    result = track(ModeEstimator(), frame, window=300, step=30)
    assert result.modes.groupby("name").size().nlargest(2).tolist() == [len(result.times)] * 2
    last = ModeEstimator(window=300).fit(frame).modes_
    np.testing.assert_allclose(
        result.modes.loc[result.times[-1], "eigenvalue"], last["eigenvalue"], 0.01
    )
    display = TrackingDisplay.from_track(result, quantity="damping_ratio")
    slow = display.values.columns[0]
    assert slow == "M1, 0.50 Hz" and len(display.ax_.collections) == display.values.shape[1]
    assert (
        (display.values[slow].iloc[[0, -1]] - [6, 3.5])
        .abs()
        .le(3 * display.errors[slow].iloc[[0, -1]])
        .all()
    )
