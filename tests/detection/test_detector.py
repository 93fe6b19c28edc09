import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.metrics import RocCurveDisplay, brier_score_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from skpmu import LyapunovJacobian, MaxLikelihoodA, RegressionTheoremA, TopologyChangeDetector
from skpmu.datasets import make_ambient, make_topology_classification
from skpmu.detection.swings import _evidence
from skpmu.detection.swings._distance import distance_from_grid
from skpmu.exceptions import DataWarning, EstimateWarning
from skpmu.grid import load_grid
from skpmu.metrics import relative_error
from skpmu.preprocessing import CenterOfInertia, ReferenceMachine

SMALL, LARGE = load_grid("wscc9_paper"), load_grid("ieee39_paper")
TRIPPED = LARGE.without_line(22, 23)


def record(grid, seed=0, **options):
    options = {"duration": 60, "engine": "linear"} | options
    return make_ambient(grid, random_state=seed, **options).frame


def moved(grid, seed):
    rng = np.random.default_rng(seed)
    load, dispatch = (rng.uniform(0.95, 1.05, len(x)) for x in (grid.loads, grid.machines))
    return grid.with_loading(load=load, dispatch=dispatch)


def log_p(frame, grid=LARGE, **parameters):
    return np.log(TopologyChangeDetector(grid, **parameters).p_values([frame])[0] + 1e-300)


@pytest.fixture(scope="module")
def labelled():
    return make_topology_classification(SMALL, 40, duration=60, rate=20, random_state=0)


@pytest.fixture(scope="module")
def tripped():
    return record(TRIPPED)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sensor_noise": 1e-3},
        {"noise_at": "loads", "correlation_time": 1.0, "sensor_noise": 1e-3},
        {"missing": ["G3"], "lost_frames": 0.1},
    ],
    ids=str,
)
def test_p_values_of_intact_records_are_not_too_small(options):
    actual = SMALL.with_damping(SMALL.damping * [1.5, 1.2, 1.7])
    X = [record(actual, seed, **options) for seed in range(30)]
    p = TopologyChangeDetector(SMALL).p_values(X)
    assert stats.kstest(p, "uniform", alternative="greater").pvalue > 0.01
    assert p.min() > 1e-4
    assert np.median(p) < 0.85


def test_tolerance_keeps_a_moved_grid_intact_on_long_records():
    frame = record(moved(LARGE, 0), duration=1800, rate=20, noise_at="loads")
    assert log_p(frame) > np.log(0.01)
    assert log_p(frame, tolerance=0) < np.log(1e-6)


@pytest.mark.parametrize(
    ("lines", "missing", "nearest"),
    [
        ([(1, 2), (2, 25)], [], {"G1", "G8"}),
        ([(1, 2), (2, 25)], ["G9"], {"G1", "G8"}),
        ([(22, 23)], [], {"G6", "G7"}),
        ([(22, 23)], ["G3", "G9"], {"G6", "G7"}),
    ],
)
def test_published_cases(lines, missing, nearest):
    actual = LARGE
    for line in lines:
        actual = actual.without_line(*line)
    frame, detector = record(actual, missing=missing), TopologyChangeDetector(LARGE)
    assert log_p(frame) < -15
    assert set(detector.locate_machines(frame)["machine"][:2]) == nearest
    table = detector.locate(frame)
    assert (table["from_bus"][0], table["to_bus"][0]) in lines
    assert len(table) == 35
    assert table["probability"].sum() == pytest.approx(1)
    assert table["probability"].is_monotonic_decreasing


def test_lines_in_series_share_their_probability():
    table = TopologyChangeDetector(LARGE).locate(record(LARGE.without_line(9, 39)))
    assert set(zip(table["from_bus"][:2], table["to_bus"][:2], strict=True)) == {(8, 9), (9, 39)}
    assert table["probability"][1] > 0.25


def test_changes_that_are_no_outage():
    frame = record(LARGE.with_reactance({"G3": 0.1}))
    assert log_p(frame) < -15
    assert TopologyChangeDetector(LARGE).locate_machines(frame)["machine"][0] == "G3"

    closed = record(LARGE)
    assert log_p(closed, TRIPPED) < -15
    assert TopologyChangeDetector(TRIPPED).locate(closed).iloc[0, :2].tolist() == [22, 23]


def _wandering(frame):
    common = 0.8 * frame.index.to_numpy() + np.sin(frame.index.to_numpy())
    angles = frame.filter(like="delta").add(common, axis=0)
    return frame.assign(**((angles + np.pi) % (2 * np.pi) - np.pi))


@pytest.mark.parametrize(
    "recast",
    [
        _wandering,
        CenterOfInertia(LARGE.inertia).fit_transform,
        ReferenceMachine("G4", keep_speed=True).fit_transform,
        lambda frame: frame.iloc[:, ::-1].assign(vm_G1=1.0, note="text"),
        lambda frame: frame.set_axis(pd.Timestamp("2024") + pd.to_timedelta(frame.index, "s")),
    ],
)
def test_the_form_of_a_frame_does_not_matter(recast, tripped):
    frame = recast(tripped)
    before = frame.copy()
    assert log_p(frame) == pytest.approx(log_p(tripped), rel=1e-4)
    pd.testing.assert_frame_equal(frame, before)


def test_gaps_rates_and_dead_pmus(tripped):
    assert log_p(tripped.iloc[::5]) < -15
    assert log_p(tripped.drop(tripped.loc[20:26].index)) < -15
    assert log_p(tripped.reset_index(drop=True), dt=0.02) == pytest.approx(log_p(tripped))
    with pytest.warns(DataWarning, match="aliasing"):
        log_p(tripped.iloc[::10])
    with pytest.warns(DataWarning, match="G2"):
        dead = log_p(tripped.assign(delta_G2=np.nan))
    assert dead == pytest.approx(log_p(tripped.drop(columns=["delta_G2", "omega_G2"])))


def test_a_spike_in_every_channel_does_not_hide_an_outage(tripped):
    spiked = tripped.copy()
    spiked.iloc[700] += np.arange(20) / 10
    assert log_p(spiked) == pytest.approx(log_p(tripped), rel=0.1)


def test_transients_and_spikes_are_not_changes():
    events = {30: LARGE.with_reactance({"G1": 0.2, "G8": 0.15}), 30.2: LARGE}
    frame = record(LARGE, engine="nonlinear", events=events)
    assert frame["omega_G8"].abs().max() > 20 * frame["omega_G8"][:29].std()
    frame.loc[10.0, "delta_G4"] += 0.5
    assert log_p(frame) > np.log(0.01)


@pytest.mark.parametrize("reference", [None, "coi"])
def test_reference_period_stands_in_for_a_grid(reference):
    frames = [record(LARGE, duration=300), record(moved(LARGE, 1), 1), record(TRIPPED, 2)]
    if reference:
        frames = CenterOfInertia(LARGE.inertia).fit_transform(frames)
    detector = pickle.loads(pickle.dumps(TopologyChangeDetector().fit(frames[0])))
    assert detector.predict(frames[1:]).tolist() == [0, 1]
    assert set(detector.locate_machines(frames[2])["machine"][:2]) == {"G6", "G7"}
    with pytest.raises(ValueError, match="locate_machines"):
        detector.locate(frames[2])
    with pytest.raises(NotFittedError):
        clone(detector).p_values(frames)


def test_reference_period_on_a_third_party_record(shared):
    frame = pd.read_parquet(shared("independent/kundur_detailed.parquet")).set_index("time")
    later = frame.loc[300:]
    slower = later.set_axis(later.index * 1.1)
    assert TopologyChangeDetector().fit(frame.loc[:300]).predict([later, slower]).tolist() == [0, 1]


@pytest.mark.parametrize("labels", ["none", "zeros", "both"])
def test_outputs_agree_after_each_kind_of_fit(labels, labelled):
    X, y = labelled
    intact = [frame for frame, label in zip(X, y, strict=True) if not label]
    arguments = {"none": (X,), "zeros": (intact, [0] * len(intact)), "both": (X, y)}[labels]
    detector = TopologyChangeDetector(SMALL).fit(*arguments)
    scores, probabilities = detector.decision_function(X), detector.predict_proba(X)
    assert detector.classes_.tolist() == [0, 1]
    np.testing.assert_array_equal(detector.predict(X), scores > 0)
    np.testing.assert_array_equal(detector.predict(X), probabilities.argmax(axis=1))
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert detector.score(X, y) >= 0.9
    assert brier_score_loss(y, probabilities[:, 1]) < 0.08
    if labels == "both":
        assert probabilities[:, 1].mean() == pytest.approx(y.mean(), abs=0.01)
        restored = pickle.loads(pickle.dumps(detector))
        np.testing.assert_allclose(restored.decision_function(X[:2]), scores[:2])
    else:
        np.testing.assert_array_equal(detector.predict(X), detector.p_values(X) < 0.01)


def test_intact_records_that_contradict_the_grid_raise_the_threshold():
    X = [record(SMALL.with_reactance({"G2": 0.25}), seed, rate=20) for seed in range(14)]
    assert TopologyChangeDetector(SMALL).fit(X).predict(X).mean() > 0.7
    with pytest.warns(EstimateWarning, match="does not fit"):
        detector = TopologyChangeDetector(SMALL).fit(X[:8], [0] * 8)
    assert detector.predict(X[8:]).sum() <= 1


def test_cross_validation_fits_each_record_once(labelled, monkeypatch):
    X, y = labelled
    calls, fit = [], _evidence.fit_swing_spectrum
    monkeypatch.setattr(_evidence, "fit_swing_spectrum", lambda *a: calls.append(1) or fit(*a))
    detector = TopologyChangeDetector(SMALL, tolerance=0.051)
    assert cross_val_score(detector, X, y, cv=3, scoring="roc_auc").mean() > 0.95
    assert RocCurveDisplay.from_estimator(detector.fit(X, y), X, y).roc_auc > 0.95
    assert len(calls) == len(X)


def test_papers_statistic_is_the_frobenius_distance(tripped):
    model = LARGE.state_matrix("coi", angles=tripped)
    pipeline = make_pipeline(CenterOfInertia(LARGE.inertia), RegressionTheoremA())
    expected = relative_error(clone(pipeline).fit(tripped)[-1].state_matrix_, model)
    assert distance_from_grid(pipeline, tripped, LARGE, None) == pytest.approx(expected)


@pytest.mark.parametrize("missing", [[], ["G9"]])
@pytest.mark.parametrize(
    "estimator", [RegressionTheoremA(), MaxLikelihoodA(), LyapunovJacobian(LARGE.inertia)], ids=type
)
def test_papers_statistic_sees_the_published_outage(estimator, missing):
    grids = [LARGE] * 4 + [LARGE.without_line(1, 2).without_line(2, 25)]
    X = [record(g, seed, duration=400, rate=10, missing=missing) for seed, g in enumerate(grids)]
    detector = TopologyChangeDetector(LARGE, estimator=estimator).fit(X[:4])
    assert detector.decision_function(X).argmax() == 4


@pytest.mark.parametrize("grid", [SMALL, None])
def test_papers_statistic_in_a_grid_search(grid, labelled):
    X, y = labelled[0][:20], labelled[1][:20]
    search = GridSearchCV(
        TopologyChangeDetector(grid, estimator=RegressionTheoremA()),
        [{"estimator__window": [5, 60]}, {"estimator__alpha": [1e-4]}],
        scoring="roc_auc",
        cv=2,
        error_score="raise",
    ).fit(X, y)
    assert search.best_params_ != {"estimator__window": 5}
    assert roc_auc_score(y, search.decision_function(X)) > 0.75


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_no_attributes_set_in_init,
        estimator_checks.check_parameters_default_constructible,
        estimator_checks.check_get_params_invariance,
        estimator_checks.check_set_params,
        estimator_checks.check_estimator_repr,
        estimator_checks.check_estimators_unfitted,
    ],
)
def test_estimator_checks_that_need_no_table_of_samples(check):
    assert is_classifier(TopologyChangeDetector())
    check("TopologyChangeDetector", TopologyChangeDetector())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.iloc[:200], "too short"),
        (lambda f: f.iloc[:1], "too short"),
        (lambda f: f * np.nan, "NaN"),
        (lambda f: f.to_numpy(), "DataFrame"),
        (lambda f: f.iloc[::-1], "backwards"),
        (lambda f: f.iloc[::25], "frames/s"),
        (lambda f: f.reset_index(drop=True), "dt="),
        (lambda f: f.assign(omega_G2=np.inf), "omega_G2"),
        (lambda f: f.assign(omega_G2=0.0), "omega_G2.*constant"),
        (lambda f: f.assign(omega_G2=f["omega_G5"]), "'G2', 'G5'"),
        (lambda f: f.drop(columns="omega_G2"), "omega_G2"),
        (lambda f: f[["delta_G1", "omega_G1"]], "two machines"),
        (lambda f: f.rename(columns=lambda name: name.replace("G2", "X")), "'X'"),
    ],
)
def test_bad_records(spoil, message, tripped):
    with pytest.raises(ValueError, match=message):
        TopologyChangeDetector(LARGE).p_values([spoil(tripped)])


@pytest.mark.parametrize(
    ("parameters", "y", "message"),
    [
        ({"grid": "ieee39_paper"}, None, "load_grid"),
        ({"false_alarm_rate": 0}, None, "false_alarm_rate"),
        ({"tolerance": -1}, None, "tolerance"),
        ({"estimator": RegressionTheoremA()}, None, "3 intact"),
        ({"grid": None}, [1], "reference"),
        ({}, [2], "only 0"),
        ({}, [0, 1], "one label"),
    ],
)
def test_bad_parameters_and_labels(parameters, y, message, tripped):
    with pytest.raises(ValueError, match=message):
        TopologyChangeDetector(**{"grid": LARGE} | parameters).fit([tripped], y)


def test_failed_fit_keeps_the_earlier_state(labelled):
    X, y = labelled
    detector = TopologyChangeDetector(SMALL).fit(X, y)
    before = detector.decision_function(X)
    with pytest.raises(ValueError, match="too short"):
        detector.fit([X[0], X[1].iloc[:20]], [0, 1])
    np.testing.assert_array_equal(detector.decision_function(X), before)
