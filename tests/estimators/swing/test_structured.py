"""StructuredA against simulated truth, third-party records and bad input."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.signal import lsim
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skpmu import RegressionTheoremA, StructuredA
from skpmu.datasets import make_ambient, make_ieee39, make_wscc9
from skpmu.exceptions import DataWarning, EstimateWarning
from skpmu.frame import change_reference
from skpmu.grid import load_grid
from skpmu.metrics import match_modes, relative_error
from skpmu.preprocessing import CenterOfInertia, ReferenceMachine, SpeedFromAngle

pytestmark = pytest.mark.filterwarnings("error")

NOISY, COLOURED = {"sensor_noise": 1e-3}, {"correlation_time": 1.0}
CONDITIONS = {"clean": {}, "noisy": NOISY, "coloured": COLOURED, "both": NOISY | COLOURED}


def ieee39(**options):
    return make_ieee39(engine="linear", random_state=0, **options)


@pytest.fixture(scope="module")
def hard():
    return make_wscc9(duration=300, engine="linear", random_state=0, **NOISY, **COLOURED)


@pytest.fixture(scope="module")
def fitted(hard):
    return StructuredA(hard.inertia).fit(hard.frame)


NEEDS_SWINGS = dict.fromkeys(
    [
        "check_dict_unchanged",
        "check_dont_overwrite_parameters",
        "check_dtype_object",
        "check_estimators_dtypes",
        "check_estimators_fit_returns_self",
        "check_estimators_overwrite_params",
        "check_estimators_pickle",
        "check_f_contiguous_array_estimator",
        "check_fit2d_predict1d",
        "check_fit_check_is_fitted",
        "check_fit_idempotent",
        "check_fit_score_takes_y",
        "check_methods_sample_order_invariance",
        "check_methods_subset_invariance",
        "check_n_features_in",
        "check_n_features_in_after_fitting",
        "check_pipeline_consistency",
        "check_positive_only_tag_during_fit",
        "check_readonly_memmap_input",
    ],
    "the check fits a few rows of random numbers, which are refused as too short or not angles "
    "and speeds; the tests below cover the same on simulated records",
)


@parametrize_with_checks([StructuredA(dt=0.02)], expected_failed_checks=lambda _: NEEDS_SWINGS)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("options", CONDITIONS.values(), ids=CONDITIONS)
def test_finds_the_matrix_and_the_noise_and_outranks_one_lag(options):
    data = ieee39(duration=700, **options)
    train, test = data.frame.iloc[:30000], data.frame.iloc[30000:]
    model = StructuredA(data.inertia).fit(train)
    assert relative_error(model.state_matrix_, data.state_matrix) < 0.04
    jacobian_se = model.standard_errors_.to_numpy()[10:, :10] * data.inertia.to_numpy()[:, None]
    assert (abs(model.jacobian_ - data.jacobian) < 4 * jacobian_se).all(axis=None)
    assert (abs(model.damping_ - data.damping) < 4 * model.damping_se_).all()
    assert model.swing_model_fits_
    assert model.correlation_time_ == pytest.approx(options.get("correlation_time", 0), rel=0.1)
    on_angles = model.sensor_noise_.filter(like="delta")
    np.testing.assert_allclose(on_angles, options.get("sensor_noise", 0), atol=5e-5)
    assert model.score(test) > RegressionTheoremA(plain=True).fit(train).score(test) + bool(options)
    errors = pd.DataFrame(model._residuals(train)[0])
    assert errors.corrwith(errors.shift()).abs().max() < 0.025


def test_intervals_cover_with_both_kinds_of_noise():
    entries, frequencies, ratios = [], [], []
    for seed in range(25):
        options = NOISY | COLOURED | {"duration": 200, "rate": 25, "engine": "linear"}
        data = make_ieee39(random_state=seed, **options)
        model = StructuredA(data.inertia).fit(data.frame)
        errors = model.standard_errors_.to_numpy()
        missed = (model.state_matrix_ - data.state_matrix).to_numpy()
        entries.extend(missed[errors > 0] / errors[errors > 0])
        modes, true = model.modes_.iloc[1:], data.modes.iloc[1:]
        frequencies.extend((modes["frequency_hz"] - true["frequency_hz"]) / modes["frequency_se"])
        ratios.extend((modes["damping_ratio"] - true["damping_ratio"]) / modes["damping_se"])
    for deviations in (entries, frequencies, ratios):
        assert 0.9 <= np.mean(np.abs(deviations) < 1.96) <= 0.98


def test_the_structure_is_exact_and_the_zero_eigenvalue_is_no_mode(fitted, hard):
    A, errors = fitted.state_matrix_.to_numpy(), fitted.standard_errors_
    assert list(errors.index) == list(errors.columns) == list(hard.frame.columns)
    np.testing.assert_array_equal(A[:3], np.eye(3, 6, 3))
    np.testing.assert_allclose(A[3:, :3].sum(axis=1), 0, atol=1e-12)
    np.testing.assert_array_equal(A[3:, 3:] != 0, np.eye(3))
    np.testing.assert_array_equal(errors[3:] > 0, A[3:] != 0)
    assert len(fitted.modes_) == 3


def test_the_prior_helps_with_or_without_inertia():
    data = ieee39(duration=100)
    plain, helped = (StructuredA(M).fit(data.frame) for M in (None, data.inertia))
    one_lag = relative_error(
        RegressionTheoremA(plain=True).fit(data.frame).state_matrix_, data.state_matrix
    )
    for model in (plain, helped):
        assert relative_error(model.state_matrix_, data.state_matrix) < 0.7 * one_lag
    for name in ("jacobian_", "damping_", "damping_se_"):
        with pytest.raises(AttributeError, match="needs the inertia"):
            getattr(plain, name)


@pytest.mark.parametrize("with_inertia", [True, False])
@pytest.mark.parametrize("keep_speed", [True, False])
@pytest.mark.parametrize("reference", ["coi", "G2"])
def test_referenced_frames(swing, uneven_swing, reference, keep_speed, with_inertia):
    system = uneven_swing if keep_speed else swing
    frame = system.sample(duration=1500, rate=20)
    frame += 1e-3 * np.random.default_rng(1).standard_normal(frame.shape)
    step = CenterOfInertia(system.inertia) if reference == "coi" else ReferenceMachine(reference)
    model = StructuredA(system.inertia if with_inertia else None)
    make_pipeline(step.set_params(keep_speed=keep_speed), model).fit(frame)
    truth = change_reference(system.state_matrix, reference, system.inertia, keep_speed=keep_speed)
    assert relative_error(model.state_matrix_, truth) < 0.04
    assert (abs(model.state_matrix_ - truth) <= 4 * model.standard_errors_ + 1e-9).all(axis=None)
    if with_inertia:
        assert (abs(model.damping_ - system.damping) / model.damping_se_ < 4).all()


def ramped(frame):
    return frame.assign(**frame.filter(like="delta").add(50 + 0.7 * frame.index, axis=0))


def wrapped(frame):
    return frame.assign(**((ramped(frame).filter(like="delta") + np.pi) % (2 * np.pi) - np.pi))


def dated(frame):
    return frame.set_axis(pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.index, unit="s"))


def reordered(frame):
    return frame.iloc[:, [5, 2, 0, 3, 1, 4]].assign(vm_G1=1.0)


@pytest.mark.parametrize("change", [ramped, wrapped, dated, reordered])
def test_what_should_not_matter_does_not(fitted, hard, change):
    frame = change(hard.frame)
    before = frame.copy()
    model = clone(fitted).fit(frame)
    for name in ("state_matrix_", "standard_errors_"):
        assert relative_error(getattr(model, name), getattr(fitted, name)) < 1e-6
    assert model.score(frame) == pytest.approx(fitted.score(hard.frame), abs=0.02)
    pd.testing.assert_frame_equal(frame, before)


def test_arrays_are_angles_then_speeds(fitted, hard):
    inertia = hard.inertia.to_numpy()
    model = StructuredA(inertia, dt=0.02).fit(hard.frame.to_numpy())
    np.testing.assert_allclose(model.state_matrix_, fitted.state_matrix_, atol=1e-6)
    np.testing.assert_allclose(
        model.predict(hard.frame.to_numpy()), fitted.predict(hard.frame), atol=1e-8
    )
    centred = CenterOfInertia(inertia).fit_transform(hard.frame)
    expected = clone(fitted).fit(centred).state_matrix_
    np.testing.assert_allclose(model.fit(centred.to_numpy()).state_matrix_, expected, atol=1e-6)


def pieces(frame):
    return [
        frame.iloc[500 * at : 500 * (at + 1)] for at in np.random.default_rng(0).permutation(60)
    ]


@pytest.mark.parametrize(
    ("options", "observe"),
    [
        ({"lost_frames": 0.1}, pd.DataFrame.copy),
        ({"lost_frames": 0.1, "rate": 10}, pd.DataFrame.dropna),
        ({}, pieces),
        (COLOURED, pieces),
        ({"rate": 120, "duration": 300}, pd.DataFrame.copy),
        (NOISY, lambda frame: SpeedFromAngle().fit_transform(frame.filter(like="delta"))),
    ],
    ids=["NaN rows", "missing stamps", "pieces", "coloured pieces", "fast", "derived speeds"],
)
def test_gaps_rates_and_derived_speeds(options, observe):
    data = ieee39(**options)
    model = StructuredA(data.inertia).fit(observe(data.frame))
    assert relative_error(model.state_matrix_, data.state_matrix) < 0.05


@pytest.mark.parametrize(
    ("rates", "noise_at"), [(np.linspace(0.35, 1.4, 10), "loads"), (0.05, "machines")]
)
def test_unequal_and_light_damping(rates, noise_at):
    grid = load_grid("ieee39_paper")
    grid = grid.with_damping(grid.inertia * rates)
    data = make_ambient(grid, duration=300, noise=2e-3, noise_at=noise_at, random_state=0)
    model = StructuredA(data.inertia).fit(data.frame)
    assert relative_error(model.state_matrix_, data.state_matrix) < 0.05
    assert (abs(model.damping_ - data.damping) < 4 * model.damping_se_).all()


def test_heavy_damping_widens_the_band():
    data = make_ambient("ieee39_paper_damping", engine="linear", random_state=0)
    model = StructuredA(data.inertia).fit(data.frame)
    np.testing.assert_allclose(model.damping_, data.damping, rtol=0.25)


def test_white_and_coloured_loads_together():
    white = make_wscc9(engine="linear", noise={"G1": 3e-3, "G2": 0, "G3": 0}, random_state=0)
    slow = make_wscc9(engine="linear", correlation_time=2, noise=0.03, random_state=1)
    frame = white.frame + slow.frame
    model = StructuredA(white.inertia).fit(frame)
    assert model.score(frame) > RegressionTheoremA(plain=True).fit(frame).score(frame)
    assert relative_error(model.state_matrix_, white.state_matrix) < 0.07


@pytest.mark.parametrize(("stiffness", "suffix"), [([[30, -8], [-12, 45]], ""), ([[30]], "@bus")])
def test_machines_against_an_infinite_bus(stiffness, suffix):
    n = len(stiffness)
    A = np.block([[np.zeros((n, n)), np.eye(n)], [-np.array(stiffness), -np.diag([1.0, 2.0][:n])]])
    time = np.arange(15000) / 50
    forcing = 0.1 * np.random.default_rng(0).standard_normal((len(time), n))
    system = (A, np.eye(2 * n, n, -n), np.eye(2 * n), np.zeros((2 * n, n)))
    columns = [f"{q}_G{at}{suffix}" for q in ("delta", "omega") for at in range(n)]
    frame = pd.DataFrame(lsim(system, forcing, time, interp=False)[1], time, columns)
    model = StructuredA().fit(frame)
    assert relative_error(model.state_matrix_.to_numpy(), A) < 0.05
    assert len(model.modes_) == n


def test_a_subset_of_machines_is_near_the_sub_matrix():
    data = ieee39()
    centred = CenterOfInertia(data.inertia).fit_transform(data.frame)
    truths = (data.state_matrix, change_reference(data.state_matrix, "coi", data.inertia))
    for frame, truth in zip((data.frame, centred), truths, strict=True):
        seen = [name for name in frame if "G9" not in name]
        # A hidden machine is a misfit, which the check may or may not notice.
        with warnings.catch_warnings(action="ignore", category=EstimateWarning):
            model = StructuredA(data.inertia).fit(frame[seen])
        assert relative_error(model.state_matrix_, truth.loc[seen, seen]) < 0.1
        assert "G9" not in model.damping_


def third_party(shared, name):
    frame = pd.read_parquet(shared(f"independent/{name}.parquet")).set_index("time")
    truth = json.loads(shared(f"independent/{name}.json").read_text())
    return frame, truth, [complex(mode["real"], mode["imag"]) for mode in truth["modes"]]


def test_two_loads_stir_four_third_party_machines(shared):
    frame, truth, poles = third_party(shared, "kundur_classical")
    model = StructuredA(truth["M"]).fit(frame)
    assert relative_error(model.state_matrix_.to_numpy(), np.array(truth["A"])) < 0.05
    assert match_modes(model.modes_, poles)["eigenvalue_error"].max() < 0.01


@pytest.mark.parametrize("name", ["kundur_detailed", "ieee39_detailed"])
def test_detailed_machines_warn_and_keep_their_modes(shared, name):
    frame, truth, poles = third_party(shared, name)
    with pytest.warns(EstimateWarning, match="swing model does not fit.*refitted"):
        model = StructuredA(truth["M"]).fit(frame)
    assert not model.swing_model_fits_
    errors = match_modes(model.modes_, poles).abs().max()
    assert errors["frequency_error"] < 0.05
    assert errors["damping_error"] < 0.03


def test_prediction_is_the_matrix_exponential_on_clean_data(swing_frame):
    model = StructuredA().fit(swing_frame)
    transition = expm(model.state_matrix_.to_numpy() / 50)
    offset = model.predict(swing_frame) - swing_frame.to_numpy() @ transition.T
    assert offset.std().max() < 1e-12


def test_prediction_is_causal_and_follows_the_rows(fitted, hard):
    frame = hard.frame.iloc[:1000].copy()
    frame.iloc[[100, 101, 499, *range(700, 800)], 1] = np.nan
    whole = fitted.predict(frame)
    pd.testing.assert_series_equal(whole.isna().all(axis=1), frame.isna().any(axis=1))
    pd.testing.assert_frame_equal(fitted.predict(frame.iloc[:501]), whole.iloc[:501])
    pd.testing.assert_frame_equal(fitted.predict(frame.dropna()), whole.dropna())
    errors = (frame.shift(-1) - whole).iloc[:-1]
    np.testing.assert_allclose(fitted._residuals(frame)[0], errors, atol=1e-12)
    turned = frame.assign(delta_G2=frame["delta_G2"] + 2 * np.pi)
    np.testing.assert_allclose(fitted.predict(turned) - turned, whole - frame, atol=1e-9)


def test_pickle_window_and_search(fitted, hard):
    assert pickle.loads(pickle.dumps(fitted)).score(hard.frame) == fitted.score(hard.frame)
    latest = clone(fitted).set_params(window=100).fit(hard.frame)
    expected = clone(fitted).fit(hard.frame.iloc[-5000:])
    pd.testing.assert_frame_equal(latest.state_matrix_, expected.state_matrix_)
    assert list(fitted.feature_names_in_) == list(hard.frame.columns)
    search = GridSearchCV(fitted, {"window": [20, None]}, cv=TimeSeriesSplit(2), refit=False)
    assert search.fit(hard.frame).best_params_ == {"window": None}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.iloc[:400], "Too few rows"),
        (lambda f: f.assign(omega_G2=np.nan), "'omega_G2' hold only NaN"),
        (lambda f: f.assign(omega_G2=0.0), "'omega_G2' are constant"),
        (lambda f: f.assign(delta_G2=f["delta_G1"] + 1), "'delta_G1', 'delta_G2' are duplicates"),
        (lambda f: f.assign(omega_G2=f["omega_G2"].where(np.arange(len(f)) % 2 == 0)), "lost"),
        (lambda f: f.reset_index(drop=True), "sampling period is unknown"),
        (lambda f: f.set_axis(f.index * 1000), "too long to see rotors swing"),
        (lambda f: f.set_axis(list("abcdef"), axis=1), "needs angles and speeds"),
        (lambda f: f[["delta_G1", "omega_G1"]], "nothing to swing against"),
        (lambda f: f.rename(columns=lambda name: name.replace("G3", "G4")), "inertia.*'G4'"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_fit_alone(fitted, hard, spoil, message):
    model = pickle.loads(pickle.dumps(fitted))
    with pytest.raises(ValueError, match=message):
        model.fit(spoil(hard.frame))
    assert model.score(hard.frame) == fitted.score(hard.frame)


def test_misuse_after_and_before_the_fit(fitted, hard):
    with pytest.raises(ValueError, match="rate of the fit"):
        fitted.score(hard.frame.iloc[::2])
    with pytest.raises(ValueError, match="at most 500 machines"):
        StructuredA(dt=0.02).fit(np.zeros((10, 1002)))
    with pytest.raises(NotFittedError):
        StructuredA().predict(hard.frame)


@pytest.mark.parametrize(
    ("columns", "factor"),
    [
        ("omega", 1 / (2 * np.pi)),
        ("omega", 5 / 6),
        ("omega_G2", 1 / 377),
        ("omega", -1),
        ("delta", 1.2),
    ],
)
def test_rescaled_columns_are_refused(hard, columns, factor):
    with pytest.raises(ValueError, match="times the speeds"):
        StructuredA().fit(hard.frame.assign(**hard.frame.filter(like=columns) * factor))


def test_swapped_speeds_are_named(hard):
    swapped = hard.frame.rename(columns={"omega_G1": "omega_G3", "omega_G3": "omega_G1"})
    with pytest.raises(ValueError, match="speeds of 'G1', 'G3' are the rates of other"):
        StructuredA().fit(swapped)


def test_a_scaler_is_refused(hard):
    with pytest.raises(ValueError, match="leave out any scaler"):
        make_pipeline(StandardScaler(), StructuredA(dt=0.02)).fit(hard.frame)


def test_doubtful_data_warn(swing_frame):
    crumbs = [swing_frame.iloc[at : at + 100] for at in range(5000, 10000, 100)]
    with pytest.warns(DataWarning, match="50% of the frames were left out"):
        StructuredA().fit([swing_frame.iloc[:5000], *crumbs])
    drowned = make_wscc9(engine="linear", sensor_noise=0.02, correlation_time=2, random_state=0)
    with pytest.warns(EstimateWarning, match="hardly rises above the sensor noise"):
        StructuredA().fit(drowned.frame)


@pytest.mark.parametrize("share", [0.3, 0.45, 0.55])
def test_modes_near_the_nyquist_frequency_are_unfolded(swing, share):
    # A faster clock puts the fastest mode at this share of 10 frames/s.
    A = swing.state_matrix.to_numpy()
    step = round(share * 50 * 2 * np.pi / np.linalg.eigvals(A).imag.max())
    frame = swing.sample(duration=60 * step).iloc[::step]
    scale = np.repeat([1, step / 5], 3)
    frame = (frame * scale).set_axis(np.arange(len(frame)) / 10)
    model = StructuredA(swing.inertia).fit(frame)
    truth = step / 5 * scale[:, None] * A / scale
    assert relative_error(model.state_matrix_.to_numpy(), truth) < 0.03
    with pytest.warns(EstimateWarning) as caught:
        referenced = CenterOfInertia(swing.inertia, keep_speed=True).fit_transform(frame)
        StructuredA(swing.inertia).fit(referenced)
    assert "too fast for 10 frames/s" in str(caught[0].message)


def few_loads(driven, **options):
    return ieee39(noise={f"G{at}": 0.05 * (at in driven) for at in range(1, 11)}, **options)


def test_few_loads_in_sensor_noise_are_no_misfit():
    data = few_loads((1, 3, 5, 7, 9), rate=25, **NOISY)
    model = StructuredA(data.inertia).fit(data.frame)
    assert model.swing_model_fits_
    assert relative_error(model.state_matrix_, data.state_matrix) < 0.04


def test_a_mode_that_the_loads_hardly_reach_warns():
    data = few_loads((2, 5, 8), rate=25, **NOISY)
    with pytest.warns(EstimateWarning, match="hardly rises above the sensor noise"):
        StructuredA(data.inertia).fit(data.frame)


def test_negative_damping_is_named(swing):
    frame = type(swing)(damping_rates=(2.0, 2.0, -0.3)).sample(duration=400, rate=20)
    with pytest.warns(EstimateWarning, match="damping of 'G3' is significantly negative"):
        StructuredA().fit(frame)


def test_prediction_errors_stay_white_with_both_kinds_of_noise():
    data = make_ieee39(engine="linear", random_state=1001, **NOISY, **COLOURED)
    errors = pd.DataFrame(StructuredA(data.inertia).fit(data.frame)._residuals(data.frame)[0])
    assert errors.corrwith(errors.shift()).abs().max() < 0.025
