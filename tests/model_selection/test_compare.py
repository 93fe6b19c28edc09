import joblib
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from skpmu import LyapunovJacobian, RegressionTheoremA
from skpmu.datasets import make_wscc9
from skpmu.frame import change_reference
from skpmu.metrics import relative_error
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
