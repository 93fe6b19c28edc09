"""What the papers' estimators have in common: the contract, invariances and bad input."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from skpmu import DampingEstimator, LyapunovJacobian, MaxLikelihoodA, RegressionTheoremA
from skpmu.exceptions import EstimateWarning, UnstableEstimateWarning
from skpmu.frame import change_reference
from skpmu.metrics import relative_error
from skpmu.numerics._linalg import discretize
from skpmu.preprocessing import ReferenceMachine

BUILDERS = {
    "regression": lambda s: RegressionTheoremA(),
    "lag 5": lambda s: RegressionTheoremA(lag=5),
    "constrained": lambda s: MaxLikelihoodA(constrained=True),
    "lyapunov": lambda s: LyapunovJacobian(s.inertia, s.damping),
}


@pytest.fixture(params=BUILDERS)
def estimator(request, swing):
    return BUILDERS[request.param](swing)


class AnyWidth:
    """Gives the checks' random arrays, of whatever width, a machine for every two columns."""

    def _solve(self, source):
        ones = np.ones(len(source.sums.layout.columns) // 2)
        sized = self.__class__.__bases__[1](ones, ones)
        return sized._solve(source)


class AnyLyapunov(AnyWidth, LyapunovJacobian):
    pass


class AnyDamping(AnyWidth, DampingEstimator):
    pass


ODD_WIDTH = dict.fromkeys(
    [
        "check_dict_unchanged",
        "check_dont_overwrite_parameters",
        "check_estimators_dtypes",
        "check_estimators_pickle",
        "check_f_contiguous_array_estimator",
        "check_fit2d_predict1d",
        "check_fit_score_takes_y",
        "check_methods_sample_order_invariance",
        "check_methods_subset_invariance",
        "check_pipeline_consistency",
    ],
    "the check's array has an odd number of columns, so it is not angles and their speeds",
)


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.EstimateWarning")
@parametrize_with_checks(
    [
        RegressionTheoremA(),
        RegressionTheoremA(alpha=0.01, dt=0.02),
        MaxLikelihoodA(),
        AnyLyapunov(None, dt=0.02),
        AnyDamping(None, None, dt=0.02),
    ],
    expected_failed_checks=lambda e: ODD_WIDTH if isinstance(e, AnyWidth) else {},
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("model", [RegressionTheoremA(), MaxLikelihoodA()])
def test_feature_names(model):
    check_dataframe_column_names_consistency(type(model).__name__, model)


def test_long_record_gives_the_true_matrix_and_modes(estimator, swing):
    estimator.fit(swing.sample(duration=4000))
    assert relative_error(estimator.state_matrix_, swing.state_matrix) < 0.03
    true = np.linalg.eigvals(swing.state_matrix)
    true = sorted(true[(true.imag >= 0) & (abs(true) > 1e-9)], key=np.imag)
    np.testing.assert_allclose(estimator.modes_["eigenvalue"], true, atol=0.08)


def test_referenced_columns_give_the_referenced_matrix(estimator, swing):
    frame = swing.sample(duration=4000)
    weights = (swing.inertia / swing.inertia.sum()).to_numpy()
    parts = [frame.filter(like=quantity) for quantity in ("delta", "omega")]
    centred = pd.concat([p.sub(p @ weights, axis=0).iloc[:, :2] for p in parts], axis=1)
    estimator.fit(centred.add_suffix("@coi"))
    truth = change_reference(swing.state_matrix, "coi", swing.inertia)
    assert relative_error(estimator.state_matrix_, truth) < 0.03


def ramped(frame):
    angles = frame.filter(like="delta")
    return frame.assign(**angles.add(1e3 + 0.7 * frame.index, axis=0))


def wrapped(frame):
    angles = ramped(frame).filter(like="delta")
    return frame.assign(**((angles + np.pi) % (2 * np.pi) - np.pi))


SAME_FIT = {
    "ramp": ramped,
    "wrap": wrapped,
    "off-nominal speed": lambda f: ramped(f).assign(**f.filter(like="omega") + 0.7),
    "timedeltas": lambda f: f.set_axis(pd.to_timedelta(f.index, unit="s")),
    "datetimes": lambda f: f.set_axis(pd.date_range("2020", periods=len(f), freq="20ms", tz="UTC")),
    "reordered": lambda f: f.iloc[:, [5, 2, 0, 3, 1, 4]],
    "other columns": lambda f: f.assign(note="text", vm_G1=np.nan),
    "nullable floats": lambda f: f.astype("Float64"),
}


@pytest.mark.parametrize("change", SAME_FIT)
def test_changes_that_leave_the_fit_alone(estimator, swing_frame, change):
    plain = clone(estimator).fit(swing_frame)
    changed = SAME_FIT[change](swing_frame)
    before = changed.copy()
    estimator.fit(changed)
    assert relative_error(estimator.state_matrix_, plain.state_matrix_) < 1e-7
    assert estimator.score(changed) == pytest.approx(plain.score(swing_frame), abs=0.02)
    pd.testing.assert_frame_equal(changed, before)


def test_renaming_only_relabels(swing_frame):
    names = {column: column.replace("G", "Plant_no. ") for column in swing_frame}
    renamed = RegressionTheoremA().fit(swing_frame.rename(columns=names)).state_matrix_
    expected = RegressionTheoremA().fit(swing_frame).state_matrix_
    pd.testing.assert_frame_equal(renamed, expected.rename(index=names, columns=names))


def test_nan_rows_and_missing_stamps_are_the_same_gap(estimator, swing_frame):
    lost = np.random.default_rng(0).random(len(swing_frame)) < 0.1
    blanked = swing_frame.copy()
    blanked.loc[lost, "omega_G2"] = np.nan
    expected = clone(estimator).fit(blanked).state_matrix_
    assert relative_error(estimator.fit(swing_frame[~lost]).state_matrix_, expected) < 1e-9


def test_pieces_of_one_record_are_that_record_with_gaps(estimator, swing_frame):
    pieces = [swing_frame.iloc[start : start + 490] for start in range(0, 10000, 500)]
    expected = clone(estimator).fit(pd.concat(pieces)).state_matrix_
    assert relative_error(estimator.fit(pieces[::-1]).state_matrix_, expected) < 1e-9


def test_records_at_different_operating_points(estimator, swing):
    records = [swing.sample(duration=1000, seed=seed) for seed in range(4)]
    records[1]["delta_G1"] += 0.02
    records[2]["delta_G2"] -= 2 * np.pi
    assert relative_error(estimator.fit(records).state_matrix_, swing.state_matrix) < 0.03


def test_the_two_sides_of_an_outage_may_differ_too(estimator, swing):
    frame = swing.sample(duration=4000)
    frame.loc[2000:, "delta_G1"] += 0.02
    frame.loc[1998:2002] = np.nan
    assert relative_error(estimator.fit(frame).state_matrix_, swing.state_matrix) < 0.03


def test_a_lag_that_aliases_is_unfolded_with_a_warning(swing):
    with pytest.warns(EstimateWarning, match="shorter lag"):
        model = RegressionTheoremA(lag=30).fit(swing.sample(duration=4000))
    assert relative_error(model.state_matrix_, swing.state_matrix) < 0.05


@pytest.mark.parametrize(
    ("quantity", "factor"), [("delta", 57.3), ("omega", 1 / (2 * np.pi)), ("omega", 60 / 50)]
)
def test_wrong_units_are_refused(estimator, swing_frame, quantity, factor):
    scaled = swing_frame.assign(**swing_frame.filter(like=quantity) * factor)
    with pytest.raises(ValueError, match="must be in rad"):
        estimator.fit(scaled)
    with pytest.warns(EstimateWarning, match="must be in rad"):
        clone(estimator).set_params(plain=True).fit(scaled)


def test_an_array_of_inertia_must_not_be_ambiguous(swing, swing_frame):
    model = LyapunovJacobian(swing.inertia.to_numpy())
    with pytest.raises(ValueError, match="G1 has no column"):
        model.fit(ReferenceMachine("G1").fit_transform(swing_frame))
    last = ReferenceMachine("G3").fit_transform(swing_frame)
    assert model.fit(last).jacobian_.equals(LyapunovJacobian(swing.inertia).fit(last).jacobian_)


def test_window_is_the_latest_seconds(estimator, swing_frame):
    expected = clone(estimator).fit(swing_frame.iloc[-3000:]).state_matrix_
    estimator.set_params(window=60).fit(swing_frame)
    pd.testing.assert_frame_equal(estimator.state_matrix_, expected)


def test_predictions_are_those_of_the_true_system(estimator, swing):
    test = swing.sample(seed=1)
    deviation = test - [0.1, 0.4, 0.3, 0, 0, 0]
    expected = deviation @ (expm(swing.state_matrix.to_numpy() / 50) - np.eye(6)).T
    predicted = estimator.fit(swing.sample(duration=2000)).predict(test)
    assert predicted.index.equals(test.index)
    assert np.linalg.norm((predicted - test) - expected.to_numpy()) < 0.05 * np.linalg.norm(
        expected
    )


def test_score_is_the_gaussian_log_likelihood_and_rewards_data(swing):
    _, Q = discretize(swing.state_matrix.to_numpy(), swing.noise_covariance, 0.02)
    entropy = np.linalg.slogdet(2 * np.pi * np.e * Q)[1] / 2
    train, test = swing.sample(duration=1000), swing.sample(duration=1000, seed=1)
    long, short = (RegressionTheoremA(window=w).fit(train).score(test) for w in (None, 5))
    assert long == pytest.approx(-entropy, abs=0.03)
    assert short < long - 0.03


def test_without_damping_there_is_still_a_score(swing, swing_frame):
    model = LyapunovJacobian(swing.inertia).fit(swing_frame)
    test = swing.sample(seed=1)
    assert model.score(test) == pytest.approx(
        RegressionTheoremA().fit(swing_frame).score(test), abs=0.02
    )
    assert not hasattr(model, "state_matrix_")


def test_survives_pickle_and_joblib(estimator, swing_frame, tmp_path):
    estimator.fit(swing_frame)
    joblib.dump(estimator, tmp_path / "model")
    for copy in (pickle.loads(pickle.dumps(estimator)), joblib.load(tmp_path / "model")):
        pd.testing.assert_frame_equal(copy.modes_, estimator.modes_)


def test_results_are_copies(estimator, swing_frame):
    matrix = estimator.fit(swing_frame).state_matrix_
    matrix.iloc[3, 0], matrix.index.name = 99.0, "mine"
    assert estimator.state_matrix_.iloc[3, 0] < 0
    assert estimator.state_matrix_.index.name is None


BAD_INPUT = {
    "Too few rows": lambda f: f.iloc[:6],
    "'delta_G2'.*constant": lambda f: f.assign(delta_G2=0.4),
    "'omega_G1', 'omega_G2' are duplicates": lambda f: f.assign(omega_G2=f["omega_G1"]),
    "'delta_G1', 'delta_G3' are duplicates": lambda f: f.assign(delta_G1=f["delta_G3"]),
    "Duplicated column.*'delta_G1'": lambda f: pd.concat([f, f["delta_G1"]], axis=1),
    "'omega_G3'.*infinity": lambda f: f.assign(omega_G3=np.where(f.index == 1, np.inf, 1)),
    "'omega_G2' hold only NaN": lambda f: f.assign(omega_G2=np.nan),
    "non-empty list": lambda f: {"first": f},
    "runs backwards": lambda f: f.iloc[::-1],
    "'delta_G2' has no speed": lambda f: f.drop(columns="omega_G2"),
    "'omega_G2' have no angle": lambda f: f.drop(columns="delta_G2"),
    "different reference frames": lambda f: f.rename(columns={"delta_G1": "delta_G1@coi"}),
    "'omega_G1'.*real numbers": lambda f: f.assign(omega_G1="high"),
    "nothing to swing against": lambda f: f[["delta_G1", "omega_G1"]],
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_is_named_and_the_earlier_fit_survives(estimator, swing_frame, message):
    before = estimator.fit(swing_frame).state_matrix_
    with pytest.raises(ValueError, match=message):
        estimator.fit(BAD_INPUT[message](swing_frame))
    pd.testing.assert_frame_equal(estimator.state_matrix_, before)


def test_the_period_is_never_assumed(swing_frame):
    with pytest.raises(ValueError, match="Pass dt="):
        RegressionTheoremA().fit(swing_frame.reset_index(drop=True))
    with pytest.raises(ValueError, match="Pass dt="):
        _ = RegressionTheoremA().fit(swing_frame.to_numpy()).state_matrix_
    given = RegressionTheoremA(dt=0.02).fit(swing_frame.reset_index(drop=True))
    assert given.state_matrix_.equals(RegressionTheoremA().fit(swing_frame).state_matrix_)


def test_scoring_at_another_rate_is_refused(swing_frame):
    with pytest.raises(ValueError, match="rate of the fit"):
        RegressionTheoremA().fit(swing_frame).score(swing_frame.iloc[::2])


def scalar_process(pole):
    values = lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal(500))
    return pd.DataFrame({"x": values}, index=np.arange(500) / 50)


def test_no_real_logarithm():
    with pytest.raises(ValueError, match="no real logarithm"):
        RegressionTheoremA().fit(scalar_process(-0.8))


def test_an_unstable_estimate_is_returned_with_a_warning():
    with pytest.warns(UnstableEstimateWarning):
        model = RegressionTheoremA().fit(scalar_process(1.02))
    assert model.critical_mode_.eigenvalue == pytest.approx(50 * np.log(1.02), rel=0.01)


@pytest.mark.parametrize(
    ("inertia", "message"),
    [
        ([1.0, 2.0], "inertia has 2 value"),
        ({"G1": 1.0, "G2": 1.0, "G7": 1.0}, "inertia has no value for 'G3'"),
        ([1.0, -1.0, 1.0], "positive, but is -1.0 for G2"),
    ],
)
def test_inertia_must_match_the_machines(swing_frame, inertia, message):
    for model in (LyapunovJacobian(inertia), DampingEstimator(inertia, 0.01)):
        with pytest.raises(ValueError, match=message):
            model.fit(swing_frame)


@pytest.mark.parametrize(
    "parameter", [{"alpha": 1.5}, {"window": -1}, {"dt": 0}, {"lag": 0.5}, {"adaptive": True}]
)
def test_bad_parameters_are_named(swing_frame, parameter):
    with pytest.raises(ValueError, match=next(iter(parameter))):
        RegressionTheoremA(**parameter).fit(swing_frame)
