import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skpmu.datasets import GeneratorTrip, LoadStep, make_ambient, make_detailed
from skpmu.exceptions import DataWarning
from skpmu.grid import _modes, load_grid
from skpmu.grid.formats._sources import CASES
from skpmu.io import ReadError

RAW, DYR = CASES / "valley" / "case.raw", (CASES / "valley" / "case.dyr").read_text()
VALLEY = load_grid("valley")


@pytest.fixture
def loaded(tmp_path):
    def load(dyr=DYR, raw=None):
        (tmp_path / "case.dyr").write_text(dyr)
        (tmp_path / "case.raw").write_text(raw or RAW.read_text())
        return load_grid(tmp_path / "case.raw", tmp_path / "case.dyr")

    return load


def test_units_and_their_parameters():
    assert (VALLEY.machines, VALLEY.inverters) == (["G1", "G2", "G3", "G4", "G5"], ["INV1"])
    assert "L6" not in VALLEY.loads
    table = VALLEY.parameters.set_index(["unit", "model", "parameter"])
    assert table.loc[("G4", "GENROU", "H")].tolist() == [4, 3.6]
    assert table.loc[("INV1", "REECA1", "Kvi")].tolist() == [6, 18]


def test_changed_parameters_reach_every_model_and_read_back(tmp_path, loaded):
    unknown = "4 'MYRELAY' 1 0.5 7 / keep me\n"
    with pytest.warns(DataWarning, match=r"lacks these dyr models.*MYRELAY \(1\)"):
        grid = loaded(DYR + unknown)
    values = {
        ("G4", "GENROU", "H"): 7.2,
        ("G4", "GENROU", "D"): -0.4,
        ("G2", "PSS2A", "Ks1"): 1 / 3,
    }
    other = grid.with_parameters(values)
    assert_allclose(other.inertia / grid.inertia, [1, 1, 1, 2, 1])
    other.to_dyr(tmp_path / "new.dyr")
    text = (tmp_path / "new.dyr").read_text()
    assert (
        sum(a != b for a, b in zip(text.split("\n"), (DYR + unknown).split("\n"), strict=True)) == 2
    )
    with pytest.warns(DataWarning, match="MYRELAY"):
        again = loaded(text)
    assert_frame_equal(again.parameters, other.parameters, check_exact=True)
    assert_allclose(again.linearize("full"), other.linearize("full"), atol=1e-8)
    assert_allclose(again.state_matrix(), other.state_matrix(), atol=1e-8)


def test_the_parameters_of_grid_tables_change_too():
    grid = load_grid("wscc9")
    other = grid.with_parameters({("G2", "gen", "H"): 12.8, ("G3", "exciter", "Ka"): 40})
    assert_allclose(other.inertia / grid.inertia, [1, 2, 1])
    assert (other.parameters["value"] / grid.parameters["value"]).round(9).eq(2).sum() == 2
    with pytest.raises(ValueError, match="not loaded from a dyr"):
        grid.to_dyr("unused")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        (("G9", "GENROU", "H"), 1, "no unit 'G9'"),
        (("G1", "GENROU", "H"), 1, "G1 has no model 'GENROU'"),
        (("G2", "GENROU", "h"), 1, "no parameter 'h'"),
        (("G2", "GENROU", "H"), -1, "must be positive"),
        (("G4", "TGOV1", "R"), 0, "not zero"),
        ("H", 1, r"\(unit, model, parameter\)"),
    ],
)
def test_a_bad_parameter_is_named(key, value, message):
    with pytest.raises(ValueError, match=message):
        VALLEY.with_parameters({key: value})


def test_a_unit_runs_without_a_model_that_is_lacking_and_its_modes_are_marked(loaded):
    with pytest.warns(DataWarning, match=r"AC9C \(1\).*no device to act through.*'G5 STAB1'"):
        modes = loaded(DYR.replace("'SEXS'", "'AC9C'")).modes().query("swing")
    assert modes["incomplete"].any()
    assert not modes["incomplete"].iloc[0]  # the peaking unit hardly moves between the areas
    assert not VALLEY.modes()["incomplete"].any()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.05 0.45 1 0 2.1", "0.05 0.45 0.5 0 2.1", "start beyond a limit.*'G4 TGOV1'"),
        ("0.2 9 110 0.06", "0.2 9 -110 0.06", "unstable by themselves.*'G5'"),
        ("'TGOV1' 1 0.05", "'TGOV1' 1 0", "zero that is divided by.*'G4 TGOV1 R'"),
    ],
)
def test_doubtful_records_are_named(loaded, old, new, message):
    with pytest.warns(DataWarning, match=message):
        grid = loaded(DYR.replace(old, new))
    assert np.isfinite(grid.linearize("full")).all(axis=None)


def test_a_control_with_too_few_constants_is_refused_with_its_line(loaded):
    with pytest.raises(ReadError, match=r"Line 19, .*TGOV1 needs 7 constants, but has 6"):
        loaded(DYR.replace("2.1 7 0 /", "2.1 7 /"))


def test_a_case_saved_unsolved_takes_its_set_points_and_its_dc_schedule(loaded):
    flat = re.sub(r"(?m)^(\d+,'[A-Z ]+',[\d.]+,\d,1,1,1),.*", r"\1,0.98,10", RAW.read_text())
    ends = "".join(f"{bus},1,20,10,0,10,230\n" for bus in (12, 17))
    link = flat.replace("0 / END OF TWO", f"'DC',1,5,100,500\n{ends}0 / END OF TWO")
    with pytest.warns(DataWarning, match="flat start"):
        grid, linked = loaded(raw=flat), loaded(raw=link)
    assert_allclose(grid.voltages.abs(), VALLEY.voltages.abs(), atol=1e-5)
    scale = {"L12": 220 / 120, "L17": 80 / 180}
    expected = np.angle(VALLEY.with_loading(load=scale).voltages[[13, 14]])
    assert np.diff(np.angle(linked.voltages[[13, 14]])) == pytest.approx(
        np.diff(expected), rel=0.03
    )


def test_load_exponents():
    assert_allclose(
        VALLEY.linearize("full", loads=(1, 1)), VALLEY.linearize("full", loads="current")
    )
    options = {"order": "full", "noise": 0, "duration": 3, "sites": ["L13"], "loads": (0.6, 2.5)}
    frame = make_ambient(VALLEY, events={1: LoadStep(18, 0.2)}, **options).frame.iloc[[0, -1]]
    power = frame["vm_L13"] * frame["im_L13"] * np.exp(1j * (frame["va_L13"] - frame["ia_L13"]))
    logs = np.diff(np.log([power.values.real, power.values.imag, frame["vm_L13"]]))[:, 0]
    assert_allclose(logs[:2] / logs[2], [0.6, 2.5], rtol=1e-6)
    with pytest.raises(ValueError, match="two exponents"):
        VALLEY.modes(loads=(1, 2, 3))


def test_sparse_methods_miss_no_lightly_damped_mode(monkeypatch):
    grid = load_grid("ieee145_detailed")
    gains = grid.parameters.query("model == 'pss' and parameter == 'K'")
    grid = grid.with_parameters({(unit, "pss", "K"): 1.0 for unit in gains["unit"]})
    dense = grid.modes().query("damping_ratio < 0.1").reset_index(drop=True)
    monkeypatch.setattr(_modes, "_MOST_DENSE_STATES", 0)
    monkeypatch.setattr(_modes, "_MODES_PER_SHIFT", 12)
    assert len(dense) > 30
    assert_allclose(grid.modes()["eigenvalue"], dense["eigenvalue"], rtol=1e-6)


def test_an_event_needs_neither_damping_nor_an_equilibrium():
    grid = load_grid("wscc9").with_damping(0)
    data = make_ambient(grid, duration=3, noise=0, events={1: LoadStep(5, 0.1)})
    assert data.stretches[1].modes is None
    speed = data.frame.filter(like="omega") @ grid.inertia.to_numpy()
    # The load's 12.5 MW, less the relief of a lower voltage, brake the rotors steadily.
    assert 0.08 < -(speed[2.98] - speed[1.98]) < 0.125


def test_an_inverter_plant_is_simulated_and_can_trip():
    data = make_detailed("valley", duration=4, events={2: GeneratorTrip("INV1")}, random_state=0)
    assert data.frame["im_INV1"][1.0] == pytest.approx(abs(1.8 + 0.48j) / 1.02, rel=0.02)
    assert data.frame["im_INV1"][3.0] < 1e-3
    assert data.stretches[1].speed < 0


def test_every_built_in_system_has_a_detailed_form():
    modes = make_detailed("ieee145", duration=1, random_state=0).swing_modes
    assert len(modes) == 49
    assert modes["damping_ratio"].min() > 0.05


def test_a_stored_grid_names_only_its_own_class():
    grid = VALLEY.without_line(13, 14).with_damping({"G2": 0.01})
    stored = pickle.dumps(grid)
    assert set(re.findall(rb"skpmu[.\w]+", stored)) - {b"skpmu_format", b"skpmu."} == {
        b"skpmu.grid._grid"
    }
    assert_frame_equal(pickle.loads(stored).modes(), grid.modes())


def test_modes_agree_with_a_nonlinear_simulator(shared):
    folder = shared("detailed/mixed")
    modes = load_grid(folder / "case.raw", folder / "case.dyr").modes((0.9, 1.4)).query("swing")
    assert_allclose(modes["frequency_hz"], [0.678, 1.216, 1.283], rtol=1e-3)
    assert_allclose(modes["damping_ratio"], [0.039, 0.092, 0.118], atol=5e-4)
