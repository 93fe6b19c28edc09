import time
import warnings

import joblib
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from skpmu import HybridA, InertiaEstimator, LyapunovJacobian, ModeEstimator, RegressionTheoremA
from skpmu._doubts import Doubt, voice
from skpmu.datasets import make_detailed, make_wscc9
from skpmu.frame import change_reference
from skpmu.metrics import mode_error, relative_error
from skpmu.model_selection import compare_estimators
from skpmu.preprocessing import CenterOfInertia


def study(**options):
    estimators = {
        "one lag": RegressionTheoremA(),
        "centred": lambda data: make_pipeline(CenterOfInertia(data.inertia), RegressionTheoremA()),
        "wrong inertia": LyapunovJacobian([1.0]),
    }
    conditions = {"clean": {}, "noisy": {"sensor_noise": 1e-3}}
    return compare_estimators(
        estimators, ["wscc9"], windows=[30, 60], conditions=conditions, seeds=2, **options
    )


@pytest.fixture(scope="module")
def table():
    return study()


def test_a_row_holds_the_error_of_that_fit(table):
    assert len(table) == 3 * 2 * 2 * 2
    data = make_wscc9(duration=60, random_state=1)
    model = make_pipeline(CenterOfInertia(data.inertia), RegressionTheoremA(window=30))
    truth = change_reference(data.state_matrix, "coi", data.inertia)
    row = table.query("estimator == 'centred' and condition == 'clean' and window == 30").iloc[1]
    assert row.matrix_error == pytest.approx(
        relative_error(model.fit(data.frame)[-1].state_matrix_, truth)
    )


def test_a_failing_fit_is_a_row_with_its_reason(table):
    failing = table["estimator"] == "wrong inertia"
    assert table["failure"][failing].str.contains("inertia has 1 value").all()
    assert table["matrix_error"].isna().equals(failing)
    assert table["failure"][~failing].isna().all()


def test_a_dask_cluster_gives_the_serial_result(table, capsys):
    distributed = pytest.importorskip("dask.distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        clustered = study(n_jobs=-1, progress=True)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(executed) == 2
    assert sum(executed.values()) > 0
    assert "Comparing" in capsys.readouterr().err
    pd.testing.assert_frame_equal(
        clustered.drop(columns="fit_time"), table.drop(columns="fit_time")
    )


class Plain:
    """No scikit-learn estimator: an unlabelled matrix, no modes, and it spoils its input."""

    def fit(self, X):
        self.state_matrix_ = RegressionTheoremA().fit(X).state_matrix_.to_numpy()
        X.iloc[:] = 0.0


def test_any_object_with_a_matrix_is_scored():
    estimators = {"plain": Plain(), "ours": RegressionTheoremA()}
    table = compare_estimators(estimators, ["wscc9"], windows=[60], seeds=1)
    plain, ours = table[["matrix_error", "mode_error", "modes_found"]].to_numpy()
    assert plain == pytest.approx(ours)


def test_detailed_machines_are_scored_on_their_swing_modes_and_inertias():
    estimators = {
        "hybrid": lambda data: HybridA(data.grid),
        "inertia": lambda data: InertiaEstimator(data.grid),
        "modes": ModeEstimator(),
    }
    table = compare_estimators(estimators, ["wscc9_detailed"], seeds=1).set_index("estimator")
    assert table["failure"].isna().all()
    assert table["matrix_error"].isna().all()
    assert table["inertia_error"].notna().tolist() == [True, True, False]
    assert table["modes_found"].notna().tolist() == [True, False, True]
    data = make_detailed("wscc9", duration=200, random_state=0)
    expected = mode_error(ModeEstimator().fit(data.frame).modes_, data.swing_modes)
    assert table.loc["modes", "mode_error"] == pytest.approx(expected)


class Dawdler:
    def __init__(self, message):
        self.message = message

    def fit(self, X):
        time.sleep(0.01)
        if self.message:
            voice(Doubt("dawdling", self.message))
        time.sleep(0.007)


def test_warnings_stay_with_their_fits_on_threads():
    messages = {"first": "one", "quiet": "", "second": "two"}
    estimators = {name: Dawdler(message) for name, message in messages.items()}
    filters = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        table = compare_estimators(estimators, [make_wscc9], windows=[1], seeds=8, n_jobs=3)
    assert table["warning"].fillna("").tolist() == list(messages.values()) * 8
    assert warnings.filters == filters


class Oracle:
    """Told the truth, it is off by known amounts, and only G1's interval holds."""

    def __init__(self, data):
        self.data = data

    def fit(self, X):
        self.jacobian_ = 1.1 * self.data.jacobian
        self.damping_ = self.data.damping * [1.1, 1.2, 1.4]
        self.damping_se_ = 0.06 * self.data.damping
        true = self.data.grid.parameters.query("parameter == 'H'")
        self.parameters_ = true.assign(estimate=0.95 * true["value"])


def test_jacobians_dampings_parameters_and_intervals_are_scored():
    row = compare_estimators({"it": lambda data: Oracle(data)}, ["wscc9"], windows=[1], seeds=1)
    found = row[["jacobian_error", "damping_error", "parameter_error", "coverage"]].iloc[0]
    assert found.tolist() == pytest.approx([0.1, 0.2, 0.05, 1 / 3]), row["failure"].item()


def test_a_jacobian_is_scored_alike_in_either_frame():
    estimators = {
        "absolute": lambda data: LyapunovJacobian(data.inertia),
        "centred": lambda data: make_pipeline(
            CenterOfInertia(data.inertia, keep_speed=True), LyapunovJacobian(data.inertia)
        ),
    }
    absolute, centred = compare_estimators(estimators, ["wscc9"], seeds=1)["jacobian_error"]
    assert absolute == pytest.approx(centred) and absolute < 0.15
