import pickle
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from skpmu import LoadTauEstimator
from skpmu.datasets import make_wscc9
from skpmu.estimators.loads._equation import variance_formula
from skpmu.exceptions import EstimateWarning
from skpmu.preprocessing import Decimate, Detrend, LoadAdmittance

pytestmark = pytest.mark.filterwarnings("error")

TAU = pd.DataFrame({"tau_g": [0.2, 3.0], "tau_b": [1.0, 5.0]}, pd.Index(["A", "B"], name="load"))
NOISE = 0.05


def simulate(seed=0, duration=500, rate=50, sensor_noise=1e-3, swing=0.003, tau=TAU, level=1.2):
    """The linearised load equations, exactly sampled, under a voltage that swings and sags."""
    rng = np.random.default_rng(seed)
    dt, settling, sag = 1 / rate, 30 * rate, 0.04
    n = duration * rate + settling
    columns = {}
    for load, (tau_g, tau_b) in tau.iterrows():
        voltage = lfilter([1], [1, -2 * 0.99 * np.cos(5 * dt), 0.99**2], rng.normal(size=n))
        voltage *= swing / voltage.std()
        for name, seconds, mean, own in (("g", tau_g, level, sag), ("b", tau_b, 0.4, 0.0)):
            slope = 1 - 2 * mean * own
            decay = np.exp(-slope * dt / seconds)
            kicks = NOISE * np.sqrt((1 - decay**2) / (2 * slope * seconds)) * rng.normal(size=n)
            pull = (1 - decay) / slope * 2 * mean * lfilter([0.5, 0.5], [1], voltage)
            state = lfilter([1], [1, -decay], kicks - pull)
            columns[f"{name}_{load}"] = mean + state
            voltage = voltage - own * state
        columns[f"vm_{load}"] = 1 + voltage
    frame = pd.DataFrame(columns).iloc[settling:].set_axis(np.arange(duration * rate) * dt)
    return frame + sensor_noise * rng.normal(size=frame.shape)


def as_phasors(frame, loads=("A", "B")):
    angle = 0.7 * frame.index.to_numpy()
    columns = {}
    for load in loads:
        voltage = frame[f"vm_{load}"] * np.exp(1j * angle)
        current = (frame[f"g_{load}"] - 1j * frame[f"b_{load}"]) * voltage
        parts = np.abs(voltage), np.angle(voltage), np.abs(current), np.angle(current)
        columns |= {f"{q}_{load}": x for q, x in zip(("vm", "va", "im", "ia"), parts, strict=True)}
    return pd.DataFrame(columns, frame.index)


def errors(model, tau=TAU):
    return (model.tau_ / tau - 1).abs().to_numpy().ravel()


def z_scores(model, tau=TAU):
    return ((model.tau_ - tau) / model.standard_errors_).to_numpy().ravel()


@pytest.fixture(scope="module")
def frame():
    return simulate()


@pytest.fixture(scope="module")
def fitted(frame):
    return LoadTauEstimator(NOISE, NOISE).fit(frame)


def test_the_published_covariance_gives_the_published_time_constants():
    covariance = [
        [1.41e-3, 9.84e-5, 2.24e-4],
        [9.84e-5, 4.16e-4, 6.57e-5],
        [2.24e-4, 6.57e-5, 5.75e-3],
    ]
    tau = variance_formula(np.array(covariance), np.array([0.9952, 1.0126, 1.0155]), 0.05)
    assert_allclose(tau, [0.9145, 2.9867, 0.2122], rtol=2e-3)


def test_the_variance_method_is_the_papers_formula(frame):
    noise = {"noise_p": {"B": 0.06, "A": 0.05}, "noise_q": [0.04, 0.03]}
    tau = LoadTauEstimator(**noise, method="variance").fit(frame).tau_
    voltage = frame[["vm_A", "vm_B"]].mean().to_numpy()
    for state, level in (("g", [0.05, 0.06]), ("b", [0.04, 0.03])):
        inverse = np.linalg.inv(frame[[f"{state}_A", f"{state}_B"]].cov())
        expected = np.diag(np.diag(np.square(level) / voltage**2 / 2) @ inverse)
        assert_allclose(tau[f"tau_{state}"], expected, rtol=1e-9)


@pytest.mark.parametrize(("noise", "target"), [(NOISE, 0.015), (None, 0.07)])
def test_median_error_at_1000_seconds_with_sensor_noise(noise, target):
    found = [errors(LoadTauEstimator(noise, noise).fit(simulate(s, 1000))) for s in range(4)]
    assert np.median(found) < target


@pytest.mark.parametrize("noise", [NOISE, None])
def test_intervals_cover_with_and_without_lost_frames(noise):
    tau = pd.DataFrame(0.2 + 0.05 * np.arange(16).reshape(8, 2), list("ABCDEFGH"), TAU.columns)
    scores = []
    for seed in range(14):
        frame = simulate(seed, 100, rate=30, sensor_noise=3e-3, tau=tau)
        frame = frame[np.random.default_rng(seed).random(len(frame)) >= 0.1 * (seed < 4)]
        scores.append(z_scores(LoadTauEstimator(noise, noise).fit(frame), tau))
    assert 0.90 <= np.mean(np.abs(scores) < 1.96) <= 0.98


@pytest.mark.parametrize("trouble", [{"sensor_noise": 1e-2}, {"swing": 0.03, "level": 3.0}])
def test_the_likelihood_holds_where_the_formula_fails(trouble):
    frame = simulate(duration=1000, **trouble)
    assert errors(LoadTauEstimator(NOISE, NOISE, method="variance").fit(frame)).max() > 0.2
    assert errors(LoadTauEstimator(NOISE, NOISE).fit(frame)).max() < 0.08
    assert np.abs(z_scores(LoadTauEstimator().fit(frame))).max() < 3.5


def test_a_load_as_fast_as_the_frames_is_not_biased():
    tau = pd.DataFrame({"tau_g": [0.1], "tau_b": [0.2]}, ["A"])
    frame = simulate(duration=3000, rate=10, tau=tau, swing=0.0)
    assert errors(LoadTauEstimator(NOISE, NOISE).fit(frame), tau).max() < 0.03


def test_the_nonlinear_grid_with_generator_phasors_beside_the_loads():
    data = make_wscc9(
        "wscc9_paper_load", duration=300, sensor_noise=1e-3, phasors=True, random_state=0
    )
    for frame in (data.frame, data.frame.filter(regex="^(vm|va|im|ia)_")):
        model = LoadTauEstimator(0.05, 0.05).fit(frame)
        assert list(model.tau_.index) == list(data.tau.index)
        assert np.median(errors(model, data.tau)) < 0.025


def test_phasors_and_arrays_give_the_same_as_admittances(frame, fitted):
    phasors = as_phasors(frame)
    assert_frame_equal(clone(fitted).fit(phasors).tau_, fitted.tau_, rtol=1e-6)
    pipeline = make_pipeline(LoadAdmittance(), clone(fitted)).fit(phasors)
    assert_frame_equal(pipeline[-1].tau_, fitted.tau_, rtol=1e-6)
    array = frame[["g_A", "g_B", "b_A", "b_B", "vm_A", "vm_B"]].to_numpy()
    assert_allclose(clone(fitted).set_params(dt=0.02).fit(array).tau_, fitted.tau_)


def test_rotor_columns_or_noise_levels_tell_loads_from_machines(frame):
    phasors = as_phasors(frame)
    assert list(LoadTauEstimator().fit(phasors.assign(delta_B=0.0)).tau_.index) == ["A"]
    assert list(LoadTauEstimator({"B": NOISE}).fit(phasors).tau_.index) == ["B"]


def test_noise_levels_may_be_known_for_some_equations_only(frame, fitted):
    unknown = LoadTauEstimator().fit(frame).tau_
    mixed = LoadTauEstimator(pd.Series({"B": np.nan, "A": NOISE}), [None, NOISE]).fit(frame).tau_
    assert_allclose(mixed, np.where(np.eye(2), fitted.tau_, unknown))


def test_nan_rows_missing_stamps_and_own_dropouts(frame, fitted):
    lost = np.random.default_rng(1).random(len(frame)) < 0.1
    without = clone(fitted).fit(frame[~lost])
    holes = frame.copy()
    holes.loc[lost, "vm_A"] = np.nan
    one_load = clone(fitted).fit(holes).tau_
    assert_allclose(one_load.loc["A"], without.tau_.loc["A"], rtol=1e-6)
    assert_allclose(one_load.loc["B"], fitted.tau_.loc["B"], rtol=1e-6)
    assert errors(without).max() < 0.04


@pytest.mark.parametrize(("method", "noise"), [("likelihood", None), ("variance", NOISE)])
def test_short_pieces_share_a_mean_and_long_records_keep_their_own(frame, method, noise):
    model = LoadTauEstimator(noise, noise, method=method)
    whole = clone(model).fit(frame).tau_
    pieces = [frame.iloc[start : start + 500] for start in range(0, len(frame), 500)]
    assert_allclose(model.fit(pieces[::-1]).tau_, whole, rtol=0.1)
    heavier = frame.iloc[12_500:] + np.where(frame.columns.str.startswith("vm"), 0, 0.3)
    assert_allclose(model.fit([frame.iloc[:12_500], heavier]).tau_, whole, rtol=0.1)


def test_the_window_takes_the_latest_seconds(frame, fitted):
    latest = clone(fitted).fit(frame.iloc[-5000:]).tau_
    assert_frame_equal(clone(fitted).set_params(window=100).fit(frame).tau_, latest)


@pytest.mark.parametrize("options", [{}, {"method": "variance"}, {"window": 200}])
def test_chunking_does_not_change_the_result(frame, options):
    frame = frame.iloc[:12_000].drop(frame.index[[3, 40, 2000, *range(3000, 3100)]])
    frame.iloc[1023:1026, 0] = np.nan
    model = LoadTauEstimator(NOISE, NOISE, **options)
    edges = [0, 1, 2, 30, 31, 1024, 1025, 1999, 2999, 3000, 11_800, len(frame)]
    for start, stop in pairwise(edges):
        model.partial_fit(frame.iloc[start:stop])
    batch = clone(model).fit(frame)
    assert_frame_equal(model.tau_, batch.tau_, rtol=1e-6)
    if model.method == "variance":
        assert not hasattr(model, "standard_errors_")
    else:
        assert_frame_equal(model.standard_errors_, batch.standard_errors_, rtol=1e-6)


def test_a_stream_takes_constant_memory_and_pickles(frame, fitted):
    model, sizes = clone(fitted), []
    for start in range(0, len(frame), 2500):
        model = pickle.loads(
            stored := pickle.dumps(model.partial_fit(frame.iloc[start : start + 2500]))
        )
        sizes.append(len(stored))
    assert sizes[-1] < 1.05 * sizes[1]
    assert_frame_equal(model.tau_, fitted.tau_, rtol=1e-6)


def test_predict_follows_the_load_equation(frame, fitted):
    step = fitted.predict(frame)["g_B"] - frame["g_B"]
    power = frame["g_B"] * frame["vm_B"] ** 2
    assert_allclose(step, -0.02 / TAU.tau_g["B"] * (power - power.mean()), rtol=0.03, atol=1e-9)
    assert list(fitted.predict([frame])[0]) == ["g_A", "g_B", "b_A", "b_B"]


def test_the_score_prefers_the_true_dynamics(frame):
    search = GridSearchCV(
        LoadTauEstimator(NOISE, NOISE, method="variance"),
        {"noise_p": [NOISE / 2, NOISE, NOISE * 2]},
        cv=TimeSeriesSplit(2),
    )
    with warnings.catch_warnings(action="ignore", category=EstimateWarning):
        assert search.fit(frame).best_params_ == {"noise_p": NOISE}


def test_a_wrong_noise_level_is_reported(frame):
    with pytest.warns(EstimateWarning, match="noise level given for 'g_A'"):
        LoadTauEstimator({"A": 2 * NOISE, "B": NOISE}, NOISE).fit(frame)


def test_a_signal_that_is_no_load_is_reported(frame):
    swinging = frame.assign(g_A=1 + simulate(1, sensor_noise=0, swing=0.1)["vm_B"], vm_A=1.0)
    with pytest.warns(EstimateWarning) as caught:
        LoadTauEstimator().fit(swinging)
    assert any("does not describe 'g_A'" in str(warning.message) for warning in caught)


def test_sensor_noise_alone_gives_no_confident_answer(frame):
    static = frame.assign(b_B=0.4 + 1e-3 * np.random.default_rng(2).normal(size=len(frame)))
    with pytest.warns(EstimateWarning, match="barely tell the time constant of 'b_B'"):
        model = LoadTauEstimator().fit(static.assign(vm_B=1.0))
    assert np.isfinite(model.predict(static)).all(axis=None)


def test_detrending_must_not_come_first(frame, fitted):
    with pytest.raises(ValueError, match="per unit, with their mean"):
        clone(fitted).fit(Detrend().fit_transform(frame))


def test_a_short_filter_costs_accuracy_and_the_standard_errors_say_so(frame, fitted):
    for filtered in (frame.rolling(3).mean(), Decimate(25).fit_transform(frame)):
        model = clone(fitted).fit(filtered)
        assert np.abs(z_scores(model)).max() < 3.5
        assert (model.standard_errors_ > fitted.standard_errors_).all(axis=None)
    with pytest.warns(EstimateWarning, match="does not describe"):
        clone(fitted).fit(frame.ewm(alpha=0.1).mean())


def test_the_variance_method_survives_decimation_well_above_the_loads_band(frame):
    model = LoadTauEstimator(NOISE, NOISE, method="variance")
    slow = clone(model).fit(Decimate(25).fit_transform(frame))
    assert_allclose(slow.tau_, model.fit(frame).tau_, rtol=0.06)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, lambda f: f.iloc[:20], "Too few rows for load 'A'"),
        ({}, lambda f: f.assign(g_B=np.nan), "Too few rows for load 'B'"),
        ({}, lambda f: f.assign(b_A=0.3), "'b_A' are constant"),
        ({}, lambda f: f.assign(g_B=f.g_A), "'g_A', 'g_B' are duplicates"),
        ({}, lambda f: f.assign(g_B=np.inf), "'g_B' contain infinity"),
        ({}, lambda f: f.drop(columns="vm_B"), "lacks 'vm_B'"),
        ({}, lambda f: f.assign(vm_A=2e5), "vm_A is about 2e\\+05 per unit"),
        ({}, lambda f: f.iloc[::-1], "runs backwards"),
        ({}, lambda f: f.reset_index(drop=True), "dt="),
        ({}, lambda f: f.add_prefix("x"), "no load"),
        ({"noise_p": {"A": 1}}, lambda f: f, "noise_p has no value for 'B'"),
        ({"noise_q": [1, 2, 3]}, lambda f: f, "noise_q has 3 value"),
        ({"noise_p": -1}, lambda f: f, "noise_p must be finite and positive"),
        ({"noise_p": None, "method": "variance"}, lambda f: f, "needs noise_p and noise_q"),
        ({"method": "other"}, lambda f: f, "method must be"),
        ({"window": 0}, lambda f: f, "window must be"),
    ],
)
def test_bad_input_is_named_and_leaves_the_fit_usable(frame, fitted, options, change, message):
    model = pickle.loads(pickle.dumps(fitted)).set_params(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(change(frame.iloc[:2000]))
    assert_frame_equal(model.tau_, fitted.tau_)


def test_a_failed_update_loses_nothing(frame, fitted):
    model = pickle.loads(pickle.dumps(fitted))
    with pytest.raises(ValueError, match="runs backwards"):
        model.partial_fit(frame.iloc[:10])
    assert_frame_equal(model.tau_, fitted.tau_)
    with pytest.raises(NotFittedError):
        _ = LoadTauEstimator().tau_


CHECKS_THAT_FIT = """dict_unchanged dont_overwrite_parameters dtype_object estimators_dtypes
    estimators_fit_returns_self estimators_overwrite_params estimators_pickle
    f_contiguous_array_estimator fit2d_1sample fit2d_predict1d fit_check_is_fitted fit_idempotent
    fit_score_takes_y methods_sample_order_invariance methods_subset_invariance n_features_in
    n_features_in_after_fitting pipeline_consistency positive_only_tag_during_fit
    readonly_memmap_input"""


def test_scikit_learn_checks():
    reason = "the check's array is a few random rows, not a record of g, b and per-unit voltage"
    expected = {f"check_{name}": reason for name in CHECKS_THAT_FIT.split()}
    check_estimator(LoadTauEstimator(dt=0.02), expected_failed_checks=expected, on_skip=None)


def test_what_those_checks_would_ask_of_a_real_record(frame, fitted):
    before, model = frame.copy(), clone(fitted)
    assert model.fit(frame) is model
    assert model.get_params() == fitted.get_params()
    assert list(model.feature_names_in_) == list(frame) and model.n_features_in_ == 6
    assert_frame_equal(model.fit(frame).tau_, fitted.tau_)
    rows = frame.iloc[[7, 3, 900], ::-1]
    assert_frame_equal(model.predict(rows), model.predict(frame).loc[rows.index])
    assert_frame_equal(frame, before)


def test_forgetting_follows_a_change_in_batch_and_in_a_stream():
    before, after = simulate(0, duration=200), simulate(1, duration=300, tau=TAU * 2)
    frame = pd.concat([before, after.set_axis(after.index + 200)]).drop(before.index[900:910])
    model = LoadTauEstimator(NOISE, NOISE, alpha=5e-4).fit(frame)
    assert ((model.tau_ - 2 * TAU).abs() < 3.5 * model.standard_errors_).all(axis=None)
    # A memory of 1 / alpha frames is worth twice as many of equal weight.
    even = LoadTauEstimator(NOISE, NOISE, window=80).fit(frame)
    assert_allclose(model.standard_errors_, even.standard_errors_, rtol=0.25)
    streamed = clone(model)
    for start, stop in pairwise([0, 70, 3000, 3001, 20_000, len(frame)]):
        streamed.partial_fit(frame.iloc[start:stop])
    assert_frame_equal(streamed.tau_, model.tau_, rtol=1e-6)
    assert_allclose(clone(model).fit([before, after]).tau_, model.tau_, rtol=0.02)
