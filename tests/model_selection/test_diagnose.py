import json

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from skpmu import LyapunovJacobian, ModeEstimator, RegressionTheoremA, StructuredA
from skpmu.datasets import make_ieee39, make_wscc9
from skpmu.grid import load_grid
from skpmu.io import read_pmu
from skpmu.model_selection import diagnose
from skpmu.preprocessing import CenterOfInertia

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def diagnosis_of(frame, estimator=None):
    return diagnose((estimator or RegressionTheoremA(plain=True)).fit(frame), frame)


def failed(diagnosis):
    return set(diagnosis.checks.index[~diagnosis.checks["passed"]])


def test_quiet_on_clean_records(swing):
    assert np.mean([diagnosis_of(swing.sample(seed=seed)).ok for seed in range(30)]) >= 0.9


@pytest.mark.parametrize("condition", [{"sensor_noise": 1e-3}, {"correlation_time": 1.0}])
def test_points_from_the_papers_estimators_to_the_one_that_copes(condition):
    data = make_wscc9(engine="linear", random_state=0, **condition)
    pipeline = make_pipeline(CenterOfInertia(data.inertia), RegressionTheoremA(plain=True))
    for estimator in (pipeline, LyapunovJacobian(data.inertia, plain=True)):
        diagnosis = diagnosis_of(data.frame, estimator)
        assert "whiteness" in failed(diagnosis)
        assert diagnosis.recommended == "StructuredA"
        assert "StructuredA" in str(diagnosis)
    assert diagnosis_of(data.frame, StructuredA(data.inertia)).ok


def test_flags_the_detailed_kundur_record_but_not_the_classical(shared):
    classical, detailed = (
        pd.read_parquet(shared(f"independent/kundur_{name}.parquet")).set_index("time")
        for name in ("classical", "detailed")
    )
    assert diagnosis_of(classical).ok
    assert "whiteness" in failed(diagnosis_of(detailed))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [(lambda speeds: speeds / (2 * np.pi), "6.2"), (lambda speeds: speeds.shift(4), "lag the")],
)
def test_speeds_in_hertz_or_late_break_the_kinematics(swing_frame, spoil, words):
    diagnosis = diagnosis_of(swing_frame.assign(**spoil(swing_frame.filter(like="omega"))))
    assert words in diagnosis.checks.loc["kinematics", "message"]
    assert "SpeedFromAngle" in diagnosis.advice


def test_a_trip_is_not_stationary_unless_the_window_leaves_it_out():
    events = {100: load_grid("ieee39_paper").without_line(22, 23)}
    frame = make_ieee39(duration=300, engine="linear", events=events, random_state=0).frame
    diagnosis = diagnosis_of(frame)
    assert "delta_G6" in diagnosis.checks.loc["stationarity", "message"]
    assert "stationarity" not in failed(diagnosis_of(frame, RegressionTheoremA(window=180)))


def test_a_disturbance_is_timed_and_one_sensor_spike_is_none():
    events = {80: load_grid("wscc9_paper").without_line(5, 7)}
    frame = make_wscc9(duration=200, events=events, random_state=0).frame
    frame.iloc[1000, 0] += 0.3
    diagnosis = diagnosis_of(frame, ModeEstimator())
    assert diagnosis.disturbances == [pytest.approx(80, abs=0.5)]
    assert json.loads(json.dumps(diagnosis.to_dict(), allow_nan=False))["ok"] is False


def test_finds_the_event_in_the_oge_record(shared):
    frame = read_pmu([shared(f"field/oge/terminal_{name}.csv") for name in (1, 107)])
    (onset,) = diagnosis_of(frame, ModeEstimator()).disturbances
    assert (onset - frame.index[0]).total_seconds() == pytest.approx(120.4, abs=0.5)


def test_a_forced_oscillation_calls_for_the_mode_estimator(swing_frame):
    phase = 2 * np.pi * 1.7 * swing_frame.index.to_numpy()
    swing_frame["delta_G2"] += 0.003 * np.sin(phase)
    swing_frame["omega_G2"] += 0.003 * 2 * np.pi * 1.7 * np.cos(phase)
    diagnosis = diagnosis_of(swing_frame)
    assert diagnosis.checks.loc["sustained line", "statistic"] == pytest.approx(1.7, abs=0.01)
    assert diagnosis.recommended == "ModeEstimator"


def test_a_few_seconds_do_not_determine_a_matrix(swing_frame):
    assert "conditioning" in failed(diagnosis_of(swing_frame.iloc[:150]))
