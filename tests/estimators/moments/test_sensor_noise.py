"""The default form under sensor noise, and what it refuses. The truth is a hand-written system."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, ParameterGrid, TimeSeriesSplit
from sklearn.preprocessing import StandardScaler

from skpmu import DampingEstimator, LyapunovJacobian, MaxLikelihoodA, RegressionTheoremA
from skpmu._doubts import gathering
from skpmu.datasets import make_ieee39, make_ieee145, make_wscc9
from skpmu.exceptions import EstimateWarning
from skpmu.grid import load_grid
from skpmu.metrics import match_modes, relative_error
from skpmu.model_selection import make_matrix_scorer
from skpmu.preprocessing import CenterOfInertia, SpeedFromAngle

pytestmark = pytest.mark.filterwarnings("error::skpmu.exceptions.EstimateWarning")

BUILDERS = {
    "regression": lambda s: RegressionTheoremA(),
    "lag 3": lambda s: RegressionTheoremA(lag=3),
    "constrained": lambda s: MaxLikelihoodA(constrained=True),
    "lyapunov": lambda s: LyapunovJacobian(s.inertia),
    "damping": lambda s: DampingEstimator(s.inertia, s.noise),
}
each_estimator = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def noisy(frame, level=3e-3, seed=0):
    return frame + level * np.random.default_rng([seed, 1]).standard_normal(frame.shape)


def result_and_truth(model, swing):
    if isinstance(model, DampingEstimator):
        return model.damping_.to_frame(), swing.damping.to_frame("damping")
    if isinstance(model, LyapunovJacobian):
        return model.jacobian_, swing.jacobian
    return model.state_matrix_, swing.state_matrix


def error(model, frames, swing):
    return np.mean([relative_error(*result_and_truth(model.fit(x), swing)) for x in frames])


@each_estimator
def test_noise_costs_little_where_it_ruins_the_plain_form(uneven_swing, build):
    clean = [uneven_swing.sample(300, seed=seed) for seed in range(6)]
    spoilt = [noisy(frame, 4e-3, seed) for seed, frame in enumerate(clean)]
    model, on_clean = build(uneven_swing), error(build(uneven_swing), clean, uneven_swing)
    assert error(model, spoilt, uneven_swing) < 1.5 * on_clean
    with gathering():
        assert error(model.set_params(plain=True), spoilt, uneven_swing) > 2 * on_clean


@each_estimator
def test_a_clean_record_gives_the_plain_result(swing, swing_frame, build):
    results = [
        result_and_truth(build(swing).set_params(plain=plain).fit(swing_frame), swing)[0]
        for plain in (False, True)
    ]
    pd.testing.assert_frame_equal(*results, check_exact=True)


@each_estimator
@pytest.mark.parametrize("memory", [{}, {"alpha": 3e-4}, {"window": 90}])
def test_a_stream_gives_the_batch_result(swing, swing_frame, build, memory):
    rng = np.random.default_rng(0)
    frame = noisy(swing_frame)[rng.random(len(swing_frame)) > 0.03]
    frame.iloc[3000:3200] = np.nan
    model = build(swing).set_params(**memory)
    cuts = np.union1d(np.arange(60, 80), rng.integers(len(frame), size=8))
    for rows in np.split(np.arange(len(frame)), cuts):
        model.partial_fit(frame.iloc[rows])
    found, whole = (result_and_truth(m, swing)[0] for m in (model, clone(model).fit(frame)))
    assert relative_error(found, whole) < 1e-7


@pytest.mark.parametrize("lag", [1, 3])
def test_a_sliding_window_gives_each_window_s_own_result(swing, lag):
    rng, frame = np.random.default_rng(0), swing.sample(240)
    frame.iloc[4000:7000] = noisy(frame.iloc[4000:7000])
    frame.iloc[:, :3] = np.angle(np.exp(1j * frame.iloc[:, :3].add(0.5 * frame.index, axis=0)))
    frame.iloc[rng.integers(len(frame), size=100), 4] = np.nan
    frame.iloc[9000:9150] = np.nan
    model, corrected = RegressionTheoremA(window=40, lag=lag).fit(frame.iloc[:2000]), []
    for start, stop in pairwise([*range(2000, len(frame), 250)]):
        with gathering():
            model.partial_fit(frame.iloc[start:stop])
            whole = RegressionTheoremA(lag=lag).fit(frame.iloc[stop - 2000 : stop])
            assert relative_error(model.state_matrix_, whole.state_matrix_) < 1e-7
        corrected.append(whole._solution.is_corrected)
    assert not corrected[0] and any(corrected) and not corrected[-1]


@pytest.mark.parametrize("lost", [0.0, 0.1])
def test_intervals_cover(uneven_swing, lost):
    swing, scores = uneven_swing, {"entries": [], "modes": [], "damping": []}
    for seed in range(60):
        frame = noisy(swing.sample(seed=seed), seed=seed)
        frame = frame[np.random.default_rng(seed).random(len(frame)) >= lost]
        model = RegressionTheoremA().fit(frame)
        scores["entries"] += [
            ((model.state_matrix_ - swing.state_matrix) / model.standard_errors_)[3:]
        ]
        found = match_modes(model.modes_, np.linalg.eigvals(swing.state_matrix))
        errors = model.modes_.loc[found["match"], "damping_se"].to_numpy()
        scores["modes"] += [found["damping_error"] / errors]
        model = DampingEstimator(swing.inertia, swing.noise).fit(frame)
        scores["damping"] += [(model.damping_ - swing.damping) / model.damping_se_]
    for name, values in scores.items():
        assert np.sqrt(np.mean(np.square(values))) == pytest.approx(1, abs=0.17), name


def test_the_noise_that_drives_the_machines_is_told_from_that_of_the_sensors(swing):
    model = MaxLikelihoodA().fit(noisy(swing.sample(600)))
    found, true = np.diag(model.noise_covariance_)[3:], np.diag(swing.noise_covariance)[3:]
    np.testing.assert_allclose(found, true, rtol=0.12)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x.apply(lambda column: scipy.signal.convolve(column, [0.2, 0.6, 0.2], "same"))[
            1:-1
        ],
        lambda x: SpeedFromAngle().fit_transform(noisy(x, 2e-4)),
        lambda x: x.assign(omega_G2=noisy(x, 1e-2)["omega_G2"]),
    ],
    ids=["filtered", "derived speeds", "one noisy channel"],
)
def test_what_else_sensors_do_leaves_the_damping(swing, spoil):
    frame = swing.sample(600)

    def decay(frame, **options):
        return np.trace(RegressionTheoremA(**options).fit(frame).state_matrix_)

    assert decay(spoil(frame)) == pytest.approx(decay(frame), rel=0.07)
    assert decay(spoil(frame), plain=True) != pytest.approx(decay(frame), rel=0.25)


def test_a_prediction_under_noise_is_near_the_true_next_state(swing, swing_frame):
    measured = noisy(swing_frame).drop(swing_frame.index[5000:5003])
    found = RegressionTheoremA().fit(measured).predict(measured)
    misses = (found - swing_frame.shift(-1)).filter(like="delta")
    assert misses.std().max() < 0.4 * 3e-3


@each_estimator
@pytest.mark.parametrize(
    "condition",
    [
        {"correlation_time": 0.1},
        {"correlation_time": 1.0, "sensor_noise": 1e-3},
        {"missing": ["G1"]},
    ],
    ids=str,
)
def test_a_useless_result_is_refused_by_name(build, condition):
    data = make_wscc9(duration=300, engine="linear", random_state=0, **condition)
    with pytest.raises(ValueError, match="Use StructuredA for coloured loads"):
        build(data).fit(data.frame)
    streamed = build(data).partial_fit(data.frame[:100]).partial_fit(data.frame.iloc[5001:])
    with pytest.raises(ValueError, match="not a whole state"):
        streamed.score(data.frame)


@each_estimator
def test_a_scaler_is_refused(swing, swing_frame, build):
    scaled = StandardScaler().set_output(transform="pandas").fit_transform(noisy(swing_frame))
    with pytest.raises(ValueError, match="leave out any scaler"):
        build(swing).fit(scaled)


@pytest.mark.parametrize("dt", [0.02, None])
def test_a_scaler_is_refused_though_it_drops_the_names(swing, swing_frame, dt):
    model = LyapunovJacobian(swing.inertia.to_numpy(), swing.damping.to_numpy(), dt=dt)
    assert (
        relative_error(model.fit(swing_frame.to_numpy()).jacobian_.to_numpy(), swing.jacobian) < 0.2
    )
    with pytest.raises(ValueError, match="leave out any scaler"):
        model.fit(StandardScaler().fit_transform(swing_frame))


def test_an_event_is_doubted_and_a_stream_runs_through_it():
    events = {150: load_grid("wscc9_paper").without_line(5, 7)}
    frame = make_wscc9(duration=300, events=events, sensor_noise=1e-3, random_state=0).frame
    with pytest.warns(EstimateWarning, match="holds an event"):
        assert [doubt.kind for doubt in RegressionTheoremA().fit(frame).doubts_] == ["not_ambient"]
    model = RegressionTheoremA(alpha=5e-4).fit(frame[:100])
    with pytest.warns(EstimateWarning):
        for _, rows in frame.iloc[5001:].groupby(frame.index[5001:] // 2):
            assert np.isfinite(model.partial_fit(rows).state_matrix_).all(axis=None)


def test_sound_records_are_not_refused(swing):
    for seed in range(150):
        frame = noisy(swing.sample(40, rate=30, seed=seed), [0, 1e-4, 3e-3][seed % 3], seed)
        assert RegressionTheoremA().fit(frame).doubts_ == ()


@pytest.mark.parametrize("make", [make_wscc9, make_ieee39])
def test_a_search_under_noise_picks_nearly_the_best(make):
    data = make(engine="linear", sensor_noise=1e-3, random_state=0)
    frame = CenterOfInertia(data.inertia, keep_speed=True).fit_transform(data.frame)
    candidates = {"lag": [1, 10], "window": [60, None], "alpha": [None, 5e-4]}
    search = GridSearchCV(RegressionTheoremA(), candidates, cv=TimeSeriesSplit(2)).fit(frame)
    scorer = make_matrix_scorer(data.state_matrix, data.inertia)
    errors = [-scorer(RegressionTheoremA(**p).fit(frame), frame) for p in ParameterGrid(candidates)]
    assert max(errors) > 2 * min(errors)
    assert errors[search.best_index_] < 1.3 * min(errors)


@pytest.mark.parametrize("missing", [["G3", "G9"], ["G10"]])
def test_a_few_hidden_machines_are_doubted(missing):
    frame = make_ieee39(engine="linear", missing=missing, random_state=0).frame
    with pytest.warns(EstimateWarning, match="not a whole state"):
        RegressionTheoremA().fit(frame)


def test_a_sound_record_with_few_frames_for_its_states_is_not_refused():
    data = make_ieee145(duration=30, engine="linear", random_state=1001)
    model, plain = (RegressionTheoremA(plain=plain).fit(data.frame) for plain in (False, True))
    assert model.state_matrix_.equals(plain.state_matrix_) and not model.doubts_
