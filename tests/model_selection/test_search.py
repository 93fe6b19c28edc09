import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, ParameterGrid, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline

from skpmu import MaxLikelihoodA, RegressionTheoremA, StructuredA
from skpmu.datasets import make_ieee39, make_wscc9
from skpmu.grid import load_grid
from skpmu.model_selection import (
    SecondsSplit,
    make_matrix_scorer,
    make_mode_scorer,
    required_duration,
)
from skpmu.preprocessing import CenterOfInertia, ReferenceMachine


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_search_without_truth_picks_nearly_the_best_on_a_changing_grid(in_pipeline):
    events = {500: load_grid("ieee39_paper").without_line(2, 25)}
    data = make_ieee39(duration=1200, rate=25, engine="linear", events=events, random_state=0)
    model, candidates = RegressionTheoremA(), {"window": [30, 300, None], "alpha": [None, 3e-3]}
    if in_pipeline:
        model = make_pipeline(CenterOfInertia(data.inertia), model)
        candidates = {f"regressiontheorema__{name}": values for name, values in candidates.items()}
    search = GridSearchCV(model, candidates, cv=TimeSeriesSplit(3)).fit(data.frame)
    scorer = make_matrix_scorer(data.stretches[-1].state_matrix, data.inertia)
    errors = [
        -scorer(model.set_params(**p).fit(data.frame), None) for p in ParameterGrid(candidates)
    ]
    assert max(errors) > 2 * min(errors)
    assert -scorer(search, None) <= 1.25 * min(errors)


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.EstimateWarning")
@pytest.mark.parametrize("make", [make_wscc9, make_ieee39])
def test_scores_rank_estimators_as_the_truth_does_on_noisy_data(make):
    data = make(engine="linear", sensor_noise=1e-3, random_state=0)
    models = [
        StructuredA(data.inertia),
        RegressionTheoremA(plain=True),
        MaxLikelihoodA(constrained=True, plain=True),
    ]
    for scoring in (None, make_matrix_scorer(data.state_matrix)):
        scores = [
            cross_val_score(model, data.frame, cv=SecondsSplit(2), scoring=scoring).mean()
            for model in models
        ]
        assert np.argmax(scores) == 0


def test_scorers_bring_the_truth_into_any_coordinates(swing):
    frame = swing.sample(duration=2000).iloc[:, [2, 0, 1, 5, 3, 4]]
    matrix_scorer = make_matrix_scorer(swing.state_matrix, swing.inertia)
    mode_scorer = make_mode_scorer(np.linalg.eigvals(swing.state_matrix))
    for head in (CenterOfInertia(swing.inertia), ReferenceMachine("G1", keep_speed=True)):
        model = make_pipeline(head, RegressionTheoremA()).fit(frame)
        assert -0.04 < matrix_scorer(model, frame) < 0
        assert -0.01 < mode_scorer(model, frame) < 0


def test_split_counts_seconds_whatever_is_lost():
    times = np.arange(1000) / 10
    frame = pd.DataFrame({"x": 0.0}, index=times).drop(times[100:400:2])
    splitter = SecondsSplit(2, test_duration=20, gap=5, max_train_duration=40)
    edges = [frame.index[[a[0], a[-1], b[0], b[-1]]] for a, b in splitter.split(frame)]
    np.testing.assert_allclose(edges, [[15.1, 54.9, 60, 79.9], [35.1, 74.9, 80, 99.9]])
    with pytest.raises(ValueError, match="Lower n_splits"):
        list(SecondsSplit(5, test_duration=20).split(frame))


def test_duration_has_its_closed_form_for_one_oscillator():
    # The decay rate s of a lightly damped mode has the variance s / T.
    s, w = 0.05, 10.0
    system = np.array([[0, 1], [-(w**2), -2 * s]]), np.diag([0, 3.0])
    assert required_duration(system, damping_se=1e-3) == pytest.approx(
        s / (1e-3 * w) ** 2, rel=0.01
    )
    expected = s / (2 * np.pi * 1e-3) ** 2
    assert required_duration(system, frequency_se=1e-3) == pytest.approx(expected, rel=0.01)


def test_the_duration_asked_for_gives_the_accuracy_asked_for(swing):
    duration = required_duration((swing.state_matrix, swing.noise_covariance), matrix_error=0.05)
    scorer = make_matrix_scorer(swing.state_matrix)
    fits = [MaxLikelihoodA().fit(swing.sample(duration, 20, seed)) for seed in range(60)]
    assert np.sqrt(np.mean([scorer(fit, None) ** 2 for fit in fits])) == pytest.approx(
        0.05, rel=0.15
    )
    assert required_duration(fits[0], matrix_error=0.05) == pytest.approx(duration, rel=0.3)
