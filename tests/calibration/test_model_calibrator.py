import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skpmu import ModelCalibrator
from skpmu.calibration.ambient._bands import Resolution
from skpmu.calibration.ambient._fit import _problem
from skpmu.calibration.ambient._records import ambient_spectra
from skpmu.datasets import Brake, Forcing, GeneratorTrip, make_detailed
from skpmu.exceptions import DataWarning, EstimateWarning
from skpmu.grid import load_grid
from skpmu.grid._grid import system_of
from skpmu.grid.formats._sources import CASES
from skpmu.metrics import match_modes
from skpmu.observation import observe

ERRORS = {("G4", "GENROU", "H"): 5.4, ("G2", "PSS2A", "Ks1"): 12.0}


def assert_right(modes, grid):
    """Each of the grid's swing modes is within four standard errors, and those are small."""
    truth = grid.modes().query("swing")
    found = modes.loc[match_modes(modes, truth)["match"]].set_axis(truth.index)
    for value, error, most in [
        ("frequency_hz", "frequency_se", 0.03),
        ("damping_ratio", "damping_se", 0.02),
    ]:
        assert (abs(found[value] - truth[value]) < 4 * found[error]).all()
        assert found[error].max() < most


def suspects(model):
    return set(model.parameters_.query("suspect").set_index(["unit", "model", "parameter"]).index)


@pytest.fixture(scope="module")
def frame(valley, recorded):
    return recorded(valley)


@pytest.fixture(scope="module")
def model(valley, frame):
    return ModelCalibrator(valley.with_parameters(ERRORS)).fit(frame)


def test_the_planted_errors_are_named_and_the_modes_are_found(model, valley):
    assert suspects(model) == set(ERRORS)
    assert_right(model.modes_, valley)
    table = model.parameters_.merge(valley.parameters)
    assert (abs(table["estimate"] - table["value"]) < 4 * table["se"]).all()
    assert abs(model.inertia_ / valley.inertia - 1).median() < 0.03
    planned = model.modes_.query("swing")["planned_frequency_hz"].iloc[0]
    assert planned == pytest.approx(
        model.grid.modes().query("swing")["frequency_hz"].iloc[0], rel=0.01
    )
    assert not model.doubts_


def test_the_results_agree_with_each_other(model):
    eigenvalues = np.linalg.eigvals(model.state_matrix_)
    assert (
        np.abs(model.modes_["eigenvalue"].to_numpy()[:, None] - eigenvalues).min(axis=1).max()
        < 1e-8
    )
    assert list(model.state_matrix_) == list(model.grid_.linearize("full"))
    own = model.grid_.modes(tuple(model.load_exponents_["exponent"])).query("swing")
    assert_allclose(own["eigenvalue"], model.modes_.query("swing")["eigenvalue"], rtol=0.01)


def test_a_constant_that_the_data_do_not_touch_keeps_its_prior(model):
    row = model.parameters_.set_index(["unit", "parameter"]).loc["INV1", "Tiq"]
    assert (row["estimate"], row["se"]) == pytest.approx((0.03, 0.25 * 0.03))
    assert not row["determined"]


def test_what_if(model, valley):
    for change in (
        lambda grid: grid.without_line(14, 18),
        lambda grid: grid.with_loading(dispatch={"G2": 0.7}),
        lambda grid: grid.with_parameters({("G3", "IEEEST", "KS"): 6}),
    ):
        for origin in (model.grid, model.grid_):
            assert_right(model.modes_with(change(origin)), change(valley))
    with pytest.raises(ValueError, match="buses, lines and units"):
        model.modes_with("wscc9")


def test_a_held_out_record_scores_the_gain(model, valley, recorded):
    assert model.score(recorded(valley, duration=60, random_state=1)) > 1
    assert model.score(recorded(model.grid, duration=60, random_state=1)) < -1


def test_a_stored_fit_names_only_public_classes(model):
    stored = pickle.dumps(model)
    assert not re.findall(rb"skpmu\.calibration\.(?!_model)", stored)
    other = model.grid.without_line(14, 18)
    assert pickle.loads(stored).modes_with(other).equals(model.modes_with(other))


def test_the_gradient_is_that_of_the_cost(valley):
    frame = make_detailed(valley, duration=40, sites=["B13", "13-14", "L18"], random_state=0).frame
    spectra = ambient_spectra(observe(frame, valley))
    problem = _problem(system_of(valley), spectra, 1.0).at(Resolution(0.4, 3))
    rng = np.random.default_rng(0)
    point = problem.point(0.1 * rng.normal(size=len(problem.unknowns)))
    for kind in sorted({key[0] for key in problem.unknowns.index}):
        step = 1e-4 * rng.normal(size=len(point.x)) * problem.unknowns.among([kind])
        change = (problem.cost(point.x + step) - problem.cost(point.x - step)) / 2
        assert (point.gradients.sum(axis=0) + point.x) @ step == pytest.approx(change, rel=2e-3), (
            kind
        )


def test_the_information_is_that_of_the_densities_slopes(valley):
    frame = make_detailed(valley, duration=40, sites=["B13", "13-14", "L18"], random_state=0).frame
    problem = _problem(system_of(valley), ambient_spectra(observe(frame, valley)), 1.0)
    problem, rng = problem.at(Resolution(0.8)), np.random.default_rng(0)
    x, *steps = 0.1 * rng.normal(size=(5, len(problem.unknowns)))

    def densities(x):
        return np.array([band.density for band in next(problem.densities(x, False)).bands()])

    inverses = np.linalg.inv(densities(x))
    slopes = [inverses @ (densities(x + 1e-3 * s) - densities(x - 1e-3 * s)) / 2e-3 for s in steps]
    expected = np.einsum("b,ibkl,jblk->ij", problem.scenes[0].bands.counts, slopes, slopes).real
    for precision in (np.float32, np.float64):
        information = problem.information(x, np.ones(len(x), bool), precision=precision)
        assert_allclose(steps @ information @ np.transpose(steps), expected, rtol=2e-3)


def test_a_stabiliser_that_is_off_and_governors_in_their_dead_bands(valley, recorded):
    idle = {("G1", "HYGOV", "r"): 1e3, ("G2", "IEEEG1", "K"): 0, ("G3", "GGOV1", "db"): 0.01}
    idle |= {("G4", "TGOV1", "R"): 1e3, ("G5", "GAST", "R"): 1e3}
    true = valley.with_parameters(idle | {("G3", "IEEEST", "KS"): 0})
    with pytest.warns(EstimateWarning, match="governors of .* hardly act"):
        model = ModelCalibrator(valley).fit(recorded(true, noise=0.003, turbine_noise=1e-4))
    assert suspects(model) == {("G3", "IEEEST", "KS")}
    assert model.parameters_.query("suspect")["estimate"].item() < 0.5
    assert_right(model.modes_, true)


def test_a_pmus_filter_and_delay_are_allowed_for(valley, recorded):
    late = dict.fromkeys(["B18", "18-15", "18-16", "18-17"], 0.012)
    with pytest.warns(DataWarning, match="'B18' lags the others by 1[123] ms"):
        model = ModelCalibrator(valley).fit(recorded(valley, pmu_filter="M", delay=late))
    assert not suspects(model)
    assert_right(model.modes_, valley)


@pytest.mark.parametrize("ratio", [0.8, 1.25])
def test_a_wrong_ratio_that_the_mean_flows_hide_is_not_blamed_on_a_machine(valley, recorded, ratio):
    frame = recorded(valley).drop(columns=["im_18-15", "ia_18-15"])
    frame["im_18-16"] *= ratio
    with pytest.warns(DataWarning, match="'18-16' is about .* divided by that"):
        model = ModelCalibrator(valley).fit(frame)
    [doubt] = model.doubts_
    assert doubt.figures["ratio"] == pytest.approx(ratio, rel=0.04)
    assert not suspects(model)
    assert_right(model.modes_, valley)


def test_nor_are_currents_that_are_all_on_a_wrong_base(valley, recorded):
    frame = recorded(valley, duration=120)
    with pytest.warns(DataWarning, match="divided by that"):
        model = ModelCalibrator(valley).fit(frame.assign(**frame.filter(like="im_") / np.sqrt(3)))
    ratios = [doubt.figures["ratio"] for doubt in model.doubts_]
    assert ratios == pytest.approx([1 / np.sqrt(3)] * 6, rel=0.08)
    assert not suspects(model)
    assert_right(model.modes_, valley)


def test_records_at_two_operating_points_calibrate_one_model(valley, recorded):
    other = valley.without_line(14, 18).with_loading(load=0.95, dispatch=0.95)
    frames = [recorded(valley, duration=200), recorded(other, duration=100, random_state=1)]
    with pytest.warns(DataWarning, match="Line 14-18.* is out"):
        model = ModelCalibrator(valley.with_parameters(ERRORS)).fit(frames)
    assert suspects(model) == set(ERRORS)
    assert_right(model.modes_, valley)


def test_a_disturbance_and_a_forced_oscillation_are_left_out(valley, recorded):
    spoilt = {
        "events": {150: Brake(18, 2.0)},
        "forcing": Forcing("G5", 1.1, 0.03),
        "engine": "linear",
    }
    with pytest.warns(DataWarning) as caught:
        model = ModelCalibrator(valley).fit(recorded(valley, **spoilt))
    assert {"not ambient", "forced"} <= {doubt.kind for doubt in model.doubts_}
    assert len(caught) == len(model.doubts_)
    assert not suspects(model)
    assert_right(model.modes_, valley)


def test_an_unstable_planning_model_is_put_right(valley, frame):
    wrong = {("G4", "GENROU", "D"): -14.0}
    planned = valley.with_parameters(wrong)
    assert planned.modes()["damping_ratio"].min() < 0
    with pytest.warns(EstimateWarning, match="planning model is unstable"):
        model = ModelCalibrator(planned).fit(frame)
    assert suspects(model) == set(wrong)
    assert_right(model.modes_, valley)


def test_a_unit_that_is_off(valley):
    data = make_detailed(
        valley,
        duration=160,
        rate=15,
        events={1: GeneratorTrip("G5")},
        engine="linear",
        random_state=0,
    )
    with pytest.warns(DataWarning, match="'G5' carry no current"):
        model = ModelCalibrator(valley).fit(data.frame.loc[40:])
    assert not suspects(model)
    assert_right(model.modes_, data.stretches[1].grid)


def test_grid_tables_are_calibrated_too():
    data = make_detailed("wscc9", duration=200, rate=15, random_state=0)
    model = ModelCalibrator(data.grid.with_parameters({("G2", "gen", "H"): 9.0})).fit(data.frame)
    assert suspects(model) == {("G2", "gen", "H")}
    assert_allclose(model.inertia_, data.inertia, rtol=0.04)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: frame.rename(columns=lambda name: name + "x"), "no place in the grid"),
        (lambda frame: frame.iloc[:200], "needs 30 s"),
        (lambda frame: frame.iloc[::5], "3 frames/s"),
        (lambda frame: frame.assign(freq_B13=50 + 0.01 * np.sin(frame.index)), "50 Hz"),
    ],
)
def test_bad_input_is_named(valley, frame, spoil, message):
    with pytest.raises(ValueError, match=message):
        ModelCalibrator(valley).fit(spoil(frame))


def test_a_grid_without_machine_data_is_refused(frame):
    with pytest.raises(ValueError, match="no machine data"):
        ModelCalibrator(load_grid(CASES / "valley" / "case.raw")).fit(frame)
