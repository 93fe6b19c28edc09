"""What every transformer promises, and scikit-learn's checks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from skpmu import RegressionTheoremA
from skpmu.datasets import make_wscc9
from skpmu.preprocessing import (
    CenterOfInertia,
    Decimate,
    Detrend,
    DropBadChannels,
    LoadAdmittance,
    MaskGlitches,
    ReferenceMachine,
    RotorState,
    SpeedFromAngle,
)

ANY_CHANNELS = [DropBadChannels(), MaskGlitches(dt=0.02), Detrend(), Decimate(25, dt=0.02)]
NAMED_CHANNELS = [
    CenterOfInertia([3, 2, 1]),
    ReferenceMachine(),
    RotorState(0.1, dt=0.02),
    LoadAdmittance(["G1"]),
]
STEPS = [*ANY_CHANNELS, SpeedFromAngle(dt=0.02), *NAMED_CHANNELS]
every_step = pytest.mark.parametrize("step", STEPS, ids=lambda step: type(step).__name__)

ROW_WISE = "methods_sample_order_invariance methods_subset_invariance"
SAME_ROWS = "transformer_data_not_an_array transformer_general"
FITTING = f"""{ROW_WISE} {SAME_ROWS} dict_unchanged dont_overwrite_parameters dtype_object
    estimators_dtypes estimators_fit_returns_self estimators_overwrite_params estimators_pickle
    f_contiguous_array_estimator fit2d_1feature fit2d_1sample
    fit2d_predict1d fit_check_is_fitted fit_idempotent
    fit_score_takes_y n_features_in n_features_in_after_fitting pipeline_consistency
    positive_only_tag_during_fit readonly_memmap_input transformer_preserve_dtypes"""


def expected_failures(step):
    reasons = {}
    if isinstance(step, Detrend | Decimate | SpeedFromAngle):
        reasons[ROW_WISE] = "a filter depends on the neighbouring rows"
    if isinstance(step, Decimate):
        reasons[SAME_ROWS] = "it returns fewer rows"
    if type(step) in map(type, NAMED_CHANNELS):
        reasons[FITTING] = "the check's array holds neither these machines' states nor phasors"
    return {f"check_{name}": why for names, why in reasons.items() for name in names.split()}


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.DataWarning")
@every_step
def test_scikit_learn_checks(step):
    estimator_checks.check_estimator(
        step, expected_failed_checks=expected_failures(step), on_skip=None
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("step", ANY_CHANNELS, ids=lambda step: type(step).__name__)
@pytest.mark.parametrize(
    "check",
    [
        "dataframe_column_names_consistency",
        "get_feature_names_out_error",
        "transformer_get_feature_names_out",
        "transformer_get_feature_names_out_pandas",
        "set_output_transform",
        "set_output_transform_pandas",
        "global_output_transform_pandas",
    ],
)
def test_scikit_learn_checks_of_names_and_output(step, check):
    if isinstance(step, Decimate):  # these checks expect every row back
        step = clone(step).set_params(rate=50)
    getattr(estimator_checks, f"check_{check}")(type(step).__name__, step)


@pytest.fixture(scope="module")
def data():
    return make_wscc9(duration=40, phasors=True, random_state=0)


@pytest.fixture(scope="module")
def frame(data):
    stamps = pd.date_range("2024-03-31 00:59:50", periods=len(data.frame), freq="20ms", tz="UTC")
    return data.frame.set_axis(stamps.rename("time")).assign(note="text")


@every_step
def test_a_frame_gives_a_frame_with_its_time_and_the_promised_names(step, frame):
    before, step = frame.copy(), clone(step)
    result = step.fit_transform(frame)
    assert list(result) == list(step.get_feature_names_out())
    assert result.index.equals(frame.index[:: 2 if isinstance(step, Decimate) else 1])
    assert result.notna().all(axis=None) and (result.note == "text").all()
    assert_frame_equal(pickle.loads(pickle.dumps(step)).transform(frame.iloc[:, ::-1]), result)
    result.iloc[:, 0] = 0.0
    assert_frame_equal(frame, before)


@every_step
def test_a_list_gives_a_list_whatever_the_output_setting(step, frame):
    records = [frame.iloc[:800], frame.iloc[900:]]
    step = clone(step).fit(records)
    expected = [step.transform(record) for record in records]
    with config_context(transform_output="pandas"):
        results = clone(step).set_output(transform="pandas").fit_transform(records)
        assert_frame_equal(step.transform(records[0]), expected[0])
    assert isinstance(results, list)
    for result, single in zip(results, expected, strict=True):
        assert_frame_equal(result, single)


@every_step
def test_missing_stamps_and_nan_rows_are_the_same_gap(step, frame):
    frame = frame.drop(columns="note")
    lost = np.isin(np.arange(len(frame)), [100, 333, 334, *range(900, 1100)])
    from_stamps = clone(step).fit_transform(frame[~lost])
    from_rows = clone(step).fit_transform(frame.mask(pd.Series(lost, frame.index), axis=0))
    assert_frame_equal(from_rows.loc[from_stamps.index], from_stamps)
    assert from_rows.drop(from_stamps.index).isna().all(axis=None)


@every_step
def test_a_missing_column_is_named_and_a_failed_fit_loses_nothing(step, frame):
    step = clone(step).fit(frame)
    expected = step.transform(frame)
    with pytest.raises(ValueError, match=r"lacks the column.*'va_G1'"):
        step.transform(frame.drop(columns="va_G1"))
    with pytest.raises(ValueError, match=r"Duplicated column name.*'delta_G1'"):
        step.fit(pd.concat([frame, frame.delta_G1], axis=1))
    assert_frame_equal(step.transform(frame), expected)


def test_a_whole_pipeline_in_a_grid_search(data, frame):
    pipeline = make_pipeline(
        MaskGlitches(),
        RotorState(0.1),
        DropBadChannels(),
        CenterOfInertia(data.inertia),
        Detrend(),
        RegressionTheoremA(),
    )
    grid = {"detrend__cutoff": [None, 0.05], "rotorstate__xd_prime": [0.1, 0.2]}
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(2), error_score="raise")
    search.fit(frame.filter(regex="^(vm|va|im|ia)_"))
    assert len(set(search.cv_results_["mean_test_score"])) == 4
    best = search.best_estimator_
    assert list(best[:-1].get_feature_names_out()) == list(best[-1].state_matrix_)
