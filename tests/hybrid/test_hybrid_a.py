import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import skpmu.grid
from skpmu import HybridA, ModalAnalysis
from skpmu.datasets import make_detailed
from skpmu.exceptions import DataWarning
from skpmu.grid import load_grid
from skpmu.io import read_pmu

pytestmark = pytest.mark.filterwarnings("error")
CASES = Path(skpmu.grid.__file__).parent / "cases"


def assert_found(modes, true, frequency=0.02, damping=0.015):
    swing = modes[modes["swing"]]
    np.testing.assert_allclose(swing["frequency_hz"], true["frequency_hz"], rtol=frequency)
    np.testing.assert_allclose(swing["damping_ratio"], true["damping_ratio"], atol=damping)


def edited_wscc9(folder, table, edit):
    shutil.copytree(CASES / "wscc9", folder, dirs_exist_ok=True)
    edit(pd.read_csv(folder / f"{table}.csv")).to_csv(folder / f"{table}.csv", index=False)
    return load_grid(folder)


@pytest.fixture(scope="module")
def data():
    return make_detailed("wscc9", duration=300, sensor_bias=0.003, random_state=0)


@pytest.fixture(scope="module")
def model(data):
    return HybridA(data.grid).fit(data.frame)


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    """A fit and its data, with usual governors and strong turbine noise."""
    folder = tmp_path_factory.mktemp("usual")
    grid = edited_wscc9(folder, "governor", lambda table: table.assign(Tc=0.5, T3=0))
    data = make_detailed(grid, turbine_noise=3e-3, sensor_bias=0.003, random_state=0)
    return HybridA(grid).fit(data.frame), data


def test_governors_with_lead_cost_accuracy_but_no_mode(model, data):
    # G3's damps its rotor at 10/s, which is far outside the priors.
    assert_found(model.modes_, data.swing_modes, 0.03, 0.02)


def test_finds_the_swing_modes_within_their_errors_despite_turbine_noise(usual):
    model, data = usual
    assert_found(model.modes_, data.swing_modes)
    swing = model.modes_[model.modes_["swing"]]
    for value, error in (("frequency_hz", "frequency_se"), ("damping_ratio", "damping_se")):
        misses = np.abs(swing[value] - data.swing_modes[value].to_numpy())
        assert (misses < 3 * swing[error]).all()
        assert (swing[error] < 0.02).all()


def test_lists_no_mode_that_the_grid_lacks(model, data):
    listed, true = (table["eigenvalue"].to_numpy() for table in (model.modes_, data.modes))
    assert (np.abs(listed[:, None] - true).min(axis=1) < 0.05 * np.abs(listed)).all()


def test_the_state_matrix_is_stable_and_has_the_listed_modes(model):
    eigenvalues = ModalAnalysis(model.state_matrix_).modes["eigenvalue"].to_numpy()
    assert eigenvalues.real.max() < 0
    assert np.abs(model.modes_["eigenvalue"].to_numpy()[:, None] - eigenvalues).min(1).max() < 1e-6
    assert model.state_matrix_.loc["delta_G2", "omega_G2"] == 1


def test_shapes_and_participation_are_the_simulators(model, data):
    true = ModalAnalysis(data.full_state_matrix)
    for mode in model.modes_.index[model.modes_["swing"]]:
        match = (true.modes["eigenvalue"] - model.modes_.loc[mode, "eigenvalue"]).abs().idxmin()
        shape, expected = model.mode_shapes_[mode], true.mode_shapes[match]
        assert abs(np.vdot(shape, expected)) > 0.97 * np.linalg.norm(shape) * np.linalg.norm(
            expected
        )
        leader = true.participation_factors[match].filter(like="omega").idxmax()
        assert f"omega_{model.participation_factors_[mode].idxmax()}" == leader
    np.testing.assert_allclose(model.participation_factors_.sum(), 1)


def test_the_grids_machine_data_do_not_matter(model, data, tmp_path):
    wrong = edited_wscc9(
        tmp_path, "gen", lambda gen: gen.assign(H=3 * gen.H, xd_p=gen.xd_p / 2, D=9)
    )
    pd.testing.assert_frame_equal(HybridA(wrong).fit(data.frame).modes_, model.modes_, rtol=1e-4)


def test_classical_machines_damp_a_mode_by_their_share_of_d_omega_squared():
    grid = load_grid("wscc9_paper")
    grid = grid.with_damping(grid.inertia * [0.3, 2.0, 1.0])
    data = make_detailed(grid, order=2, duration=300, random_state=0)
    model = HybridA(grid).fit(data.frame)
    assert_found(model.modes_, data.swing_modes, 0.01, 0.01)
    speeds = ModalAnalysis(data.state_matrix).mode_shapes[data.swing_modes.index].abs().to_numpy()
    shares = grid.damping.to_numpy()[:, None] * speeds**2
    expected = shares / shares.sum(axis=0) * data.swing_modes["damping_ratio"].to_numpy()
    found = model.damping_contributions_.loc[grid.machines, model.modes_["swing"]]
    np.testing.assert_allclose(found, expected, atol=0.02)
    np.testing.assert_allclose(model.inertia_, grid.inertia, rtol=0.02)
    # The state matrix has that M: its speeds' rates by the angles are −J / M.
    rates = model.state_matrix_.iloc[3:6, :3].to_numpy()
    true = grid.state_matrix().iloc[3:, :3].mul(grid.inertia.to_numpy(), axis=0)
    np.testing.assert_allclose(model.inertia_.to_numpy()[:, None] * rates, true, atol=0.08)


def test_a_stabiliser_of_the_wrong_sign_is_shown_to_take_damping(tmp_path):
    grid = edited_wscc9(tmp_path, "exciter", lambda table: table.assign(Ta=0.02, Te=0, Kf=0, Ae=0))
    row = {"bus": 2, "K": -3.5, "Tw": 10, "Tn1": 0.3, "Td1": 0.03, "Tn2": 0.1, "Td2": 0.05}
    pd.DataFrame([row]).to_csv(tmp_path / "pss.csv", index=False)
    data = make_detailed(load_grid(tmp_path), duration=300, random_state=0)
    model = HybridA(grid).fit(data.frame)
    assert_found(model.modes_, data.swing_modes)
    weakest = model.damping_contributions_.loc[
        grid.machines, model.modes_["damping_ratio"].idxmin()
    ]
    assert weakest.idxmin() == "G2"
    assert weakest["G2"] < -0.005


def test_fits_the_loads_voltage_dependence_and_every_mode_of_ten_machines():
    data = make_detailed("ieee39", loads="power", random_state=0)
    model = HybridA(data.grid).fit(data.frame)
    exponent, error = model.load_exponents_.loc["P"]
    assert abs(exponent) < 3 * error < 0.8
    assert_found(model.modes_, data.swing_modes, 0.03, 0.03)
    assert np.median(np.abs(model.inertia_ / data.grid.inertia - 1)) < 0.04


def test_two_units_on_one_bus(tmp_path):
    def split(gen):
        twins = pd.concat([gen.iloc[[1]]] * 2)
        shares = np.array([0.6, 0.4])
        twins[["Pg_mw", "H"]] *= shares[:, None] * [[1, 1], [1, 1.4]]
        twins[["xd", "xq", "xd_p", "xq_p"]] /= shares[:, None]
        return pd.concat([gen.iloc[[0, 2]], twins])

    data = make_detailed(edited_wscc9(tmp_path, "gen", split), duration=300, random_state=0)
    assert_found(HybridA(data.grid).fit(data.frame).modes_, data.swing_modes, 0.03, 0.02)


def test_a_machine_without_a_pmu_takes_the_grids_model(data):
    with pytest.warns(DataWarning, match="'G2' have no usable PMU"):
        model = HybridA(data.grid).fit(data.frame.filter(regex="G[13]"))
    assert model.unmeasured_ == ["G2"]
    assert model.machines_["source"].tolist() == ["measured", "grid", "measured"]
    assert model.inertia_["G2"] == pytest.approx(data.grid.inertia["G2"])
    assert_found(model.modes_, data.swing_modes)
    own = model.modes_[model.modes_["swing"]].iloc[0]
    assert own["unmeasured_share"] > 0.4
    assert own["frequency_se"] > 0.03


def test_a_line_that_is_out_in_fact_is_named_and_stays_out(data):
    grid = data.grid.without_line(6, 9).with_loading()
    record = make_detailed(grid, duration=120, random_state=0)
    with pytest.warns(DataWarning, match="Line 6-9 is out"):
        model = HybridA(data.grid).fit(record.frame)
    assert_found(model.modes_, record.swing_modes, 0.03, 0.02)
    assert_found(model.modes_with(data.grid), model.modes_.query("swing"), 2e-3, 2e-3)


def test_predicts_the_modes_after_an_outage(usual):
    model, data = usual
    changed = data.grid.without_line(5, 7)
    true = make_detailed(changed.with_loading(), duration=1, random_state=0).swing_modes
    assert_found(model.modes_with(changed), true, 0.025, 0.02)
    assert true["frequency_hz"].iloc[0] < 0.9 * data.swing_modes["frequency_hz"].iloc[0]
    assert_found(model.modes_with(data.grid), model.modes_.query("swing"), 1e-3, 1e-3)
    with pytest.raises(ValueError, match="other buses or machines"):
        model.modes_with("ieee39")


def test_a_list_of_records_with_gaps_and_own_names(data):
    frame = data.frame.rename(columns=lambda name: name.replace("G1", "North"))
    frame.iloc[1000:1300, :4] = np.nan
    frame = frame.drop(frame.index[50::97])
    model = HybridA("wscc9", sites={"North": "G1"}).fit([frame.iloc[:4000], frame.iloc[4500:]])
    assert_found(model.modes_, data.swing_modes)


def test_score_falls_when_the_exciters_change(model, tmp_path):
    retuned = edited_wscc9(tmp_path, "exciter", lambda table: table.assign(Ka=60))
    same, other = (make_detailed(g, duration=120, random_state=1).frame for g in ("wscc9", retuned))
    assert model.score(same) > model.score(other) + 0.3


def test_pickles_and_clones(model, data):
    changed = data.grid.without_line(5, 7)
    copy = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(copy.modes_with(changed), model.modes_with(changed))
    with pytest.raises(NotFittedError):
        clone(model).modes_with(changed)


def test_machines_fitted_in_parallel_give_the_same_modes(model, data):
    with parallel_config(backend="threading"):
        parallel = HybridA(data.grid, n_jobs=2).fit(data.frame)
    pd.testing.assert_frame_equal(parallel.modes_, model.modes_)


def test_another_simulators_machines(shared):
    folder = shared("detailed/kundur")
    true = pd.DataFrame(json.loads((folder / "truth.json").read_text())["modes"])
    model = HybridA(load_grid(folder, frequency=50)).fit(read_pmu(folder / "ambient.parquet"))
    assert_found(model.modes_, true, 0.02, 0.01)


def test_a_machine_that_is_off_leaves_the_state_matrix(data, tmp_path):
    shutil.copytree(CASES / "wscc9", tmp_path, dirs_exist_ok=True)
    for table in ("gen", "exciter", "governor"):
        pd.read_csv(tmp_path / f"{table}.csv").query("bus != 3").to_csv(
            tmp_path / f"{table}.csv", index=False
        )
    buses = pd.read_csv(tmp_path / "bus.csv")
    buses.assign(type=buses["type"].where(buses["bus"] != 3, 1)).to_csv(
        tmp_path / "bus.csv", index=False
    )
    two = make_detailed(load_grid(tmp_path), duration=300, sites=["B3"], random_state=0)
    frame = two.frame.rename(columns={"vm_B3": "vm_G3", "va_B3": "va_G3"})
    with pytest.warns(DataWarning, match="'G3' carry no current"):
        model = HybridA(data.grid).fit(frame.assign(im_G3=0.0, ia_G3=0.0))
    assert model.machines_.loc["G3", "source"] == "off"
    assert "omega_G3" not in model.state_matrix_
    assert_found(model.modes_, two.swing_modes)
