import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from skpmu import DampingEstimator, LyapunovJacobian, MaxLikelihoodA, RegressionTheoremA
from skpmu.datasets import make_wscc9
from skpmu.exceptions import EstimateWarning
from skpmu.grid import load_grid
from skpmu.metrics import relative_error
from skpmu.model_selection import track
from skpmu.preprocessing import CenterOfInertia, ReferenceMachine


@pytest.mark.parametrize("estimator", [RegressionTheoremA(), MaxLikelihoodA(constrained=True)])
@pytest.mark.parametrize(("window", "step"), [(60, 10), (45, 10), (30.02, 20)])
def test_each_window_is_what_a_fit_on_it_gives(swing_frame, estimator, window, step):
    frame = swing_frame.set_axis(pd.date_range("2020", periods=len(swing_frame), freq="20ms"))
    frame.iloc[:, :3] = np.angle(np.exp(1j * frame.iloc[:, :3].add(swing_frame.index, axis=0)))
    frame.iloc[::17, 4] = np.nan
    frame = frame.drop(frame.index[5100:5200])
    result = track(estimator, frame, window=window, step=step)
    assert len(result.times) == (200 - window) // step + 1
    for time in result.times:
        estimator.fit(frame[time - pd.Timedelta(seconds=window - 0.01) : time])
        assert relative_error(result.state_matrices.loc[time], estimator.state_matrix_) < 1e-8
        np.testing.assert_allclose(result.modes.loc[time].eigenvalue, estimator.modes_.eigenvalue)
        assert result.critical_eigenvalue[time] == pytest.approx(
            estimator.critical_mode_.eigenvalue
        )


@pytest.mark.parametrize(
    "build",
    [
        lambda M: RegressionTheoremA(),
        lambda M: make_pipeline(CenterOfInertia(M), RegressionTheoremA()),
        lambda M: make_pipeline(ReferenceMachine("G1"), LyapunovJacobian(M)),
    ],
)
def test_distance_to_the_stale_model_rises_to_the_published_level(build):
    grid = load_grid("wscc9_paper")
    events = {1000: grid.without_line(5, 7)}
    data = make_wscc9(duration=2000, rate=10, engine="linear", events=events, random_state=0)
    distance = track(build(data.inertia), data.frame, window=900, step=100).distance_to(grid)
    assert distance.loc[:1000].max() < 0.08
    assert 0.14 < distance.iloc[-1] < 0.3


def test_streaming_follows_the_estimator_own_memory(swing, swing_frame):
    result = track(RegressionTheoremA(alpha=1e-3), swing_frame, window=None, step=50)
    whole = RegressionTheoremA(alpha=1e-3).fit(swing_frame).state_matrix_
    expected = relative_error(whole, swing.state_matrix)
    assert result.distance_to(swing.state_matrix).iloc[-1] == pytest.approx(expected)


def test_other_results_are_tracked_too(swing, swing_frame):
    model = DampingEstimator(swing.inertia, swing.noise)
    result = track(model, swing_frame, window=100, step=50)
    np.testing.assert_allclose(result.damping.iloc[-1], model.fit(swing_frame.iloc[5000:]).damping_)
    assert not hasattr(result, "state_matrices")


def test_a_dead_stretch_is_nan_with_its_reason(swing_frame):
    swing_frame.loc[140:, "delta_G1"] = 0.1
    with pytest.warns(EstimateWarning, match="3 of 9 windows"):
        result = track(RegressionTheoremA(), swing_frame, window=40, step=20)
    assert result.failures.str.contains("'delta_G1' are constant").tolist() == [False, True, True]
    assert result.critical_eigenvalue.isna().tolist() == [False] * 6 + [True] * 3


def test_a_long_outage_makes_no_windows(swing_frame):
    frame = swing_frame.set_axis(swing_frame.index + 1e7 * (swing_frame.index >= 100))
    assert len(track(RegressionTheoremA(), frame, window=50, step=25).times) == 3 + 4


def test_progress_is_shown_on_request(swing_frame, capsys):
    track(RegressionTheoremA(lag=2), swing_frame, window=100, step=50, progress=True)
    assert "Tracking" in capsys.readouterr().err


def test_a_window_longer_than_the_record_is_refused(swing_frame):
    with pytest.raises(ValueError, match="lasts 200 s"):
        track(RegressionTheoremA(), swing_frame, window=300, step=1)


class Levels:
    def fit(self, X):
        self.count_, self.means_ = len(X), X.mean()


def test_any_fitted_attribute_can_be_tracked(swing_frame):
    result = track(Levels(), swing_frame, window=100, step=50, attributes=["count_", "means_"])
    assert result["count_"].to_dict() == {99.98: 5000, 149.98: 5000, 199.98: 5000}
    np.testing.assert_allclose(result["means_"].loc[149.98], swing_frame.iloc[2500:7500].mean())
    with pytest.raises(ValueError, match="no 'mean_' to track"):
        track(Levels(), swing_frame, window=100, step=50, attributes=["count_", "mean_"])
