"""A grid with a dyr file and an inverter plant, seen from terminals and from high sides."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest

from skpmu import HybridA, InertiaEstimator
from skpmu.datasets import Forcing, make_detailed
from skpmu.exceptions import DataWarning, EstimateWarning
from skpmu.grid import load_grid

pytestmark = pytest.mark.filterwarnings("error")
GRID = load_grid("valley")
HIGH_SIDES = ["11-1", "12-2", "16-3", "17-4", "14-5", "15-6"]
UNITS = r"_(G\d|INV\d)$"


def scaled(factors):
    """The grid with constants multiplied, by (unit, parameter)."""
    rows = GRID.parameters.itertuples()
    return GRID.with_parameters(
        {
            (r.unit, r.model, r.parameter): r.value * factors[key]
            for r in rows
            if (key := (r.unit, r.parameter)) in factors
        }
    )


def assert_within_errors(modes, true, largest=0.02):
    swing = modes[modes["swing"]]
    assert len(swing) == len(true)
    for value, error in (("frequency_hz", "frequency_se"), ("damping_ratio", "damping_se")):
        assert (np.abs(swing[value] - true[value].to_numpy()) < 3 * swing[error]).all()
    assert (swing["damping_se"] < largest).all()


@pytest.fixture(scope="module")
def data():
    buses = [f"B{site.split('-')[0]}" for site in HIGH_SIDES]
    return make_detailed(
        GRID, duration=300, sites=HIGH_SIDES + buses, sensor_bias=0.003, random_state=0
    )


@pytest.fixture(scope="module")
def terminals(data):
    return data.frame.filter(regex=UNITS)


@pytest.fixture(scope="module")
def model(terminals):
    return HybridA(scaled({("INV1", "Kp"): 0.1, ("INV1", "Kvi"): 0.1, ("G2", "H"): 2})).fit(
        terminals
    )


def test_an_inverter_plant_is_learnt_whatever_its_dyr_says(model, data):
    assert_within_errors(model.modes_, data.swing_modes)
    assert (model.machines_["source"] == "measured").all()
    assert model.machines_["H"].isna().tolist() == [False] * 5 + [True]
    assert model.participation_factors_.index[-1] == "INV1"
    np.testing.assert_allclose(model.inertia_, GRID.inertia, rtol=0.05)


def test_both_estimators_give_the_same_inertia_and_score(model, terminals):
    other = InertiaEstimator(model.grid).fit(terminals)
    pd.testing.assert_series_equal(other.inertia_, model.inertia_, rtol=1e-3)
    assert other.total_inertia_ == pytest.approx(GRID.inertia.sum(), rel=0.03)
    heavier = scaled({(name, "H"): 1.3 for name in GRID.machines})
    same, changed = (make_detailed(g, duration=60, random_state=1).frame for g in (GRID, heavier))
    assert other.score(same) > other.score(changed) + 0.3


def test_high_sides_in_volts_and_amperes_counted_outwards(data):
    columns, sites = {}, {}
    for k, site in enumerate(HIGH_SIDES):
        bus = int(site.split("-")[0])
        volts, sites[f"Plant {k}"] = GRID.base_kv[bus] * 1e3 / 3**0.5, site
        columns |= {
            f"vm_Plant {k}": data.frame[f"vm_B{bus}"] * volts,
            f"va_Plant {k}": data.frame[f"va_B{bus}"],
            f"im_Plant {k}": data.frame[f"im_{site}"] * GRID.base_mva * 1e6 / 3 / volts,
            f"ia_Plant {k}": data.frame[f"ia_{site}"] + np.pi,
        }
    told = GRID.with_line(
        11, 1, x=1.04 * GRID.lines.query("from_bus == 1 or to_bus == 1")["x"].item()
    )
    with pytest.warns(DataWarning, match="opposite direction"):
        model = HybridA(told, sites=sites).fit(pd.DataFrame(columns))
    assert model.unmeasured_ == []
    assert_within_errors(model.modes_, data.swing_modes)
    np.testing.assert_allclose(model.inertia_, GRID.inertia, rtol=0.05)


def test_units_without_a_pmu_stand_in_with_their_controls(terminals, data):
    with pytest.warns(DataWarning, match="'G3', 'INV1' have no usable PMU"):
        model = HybridA(GRID).fit(terminals.filter(regex="G[1245]"))
    assert_within_errors(model.modes_, data.swing_modes, 0.08)
    local = model.modes_.query("swing")["eigenvalue"].iloc[1:]
    np.testing.assert_allclose(local, data.swing_modes["eigenvalue"].iloc[1:], rtol=0.015)
    changed = GRID.without_line(*GRID.outages()[0])
    true = changed.with_loading().modes().query("swing")
    predicted = model.modes_with(changed).query("swing")
    np.testing.assert_allclose(
        predicted["eigenvalue"].iloc[1:], true["eigenvalue"].iloc[1:], rtol=0.02
    )


def test_a_mode_of_stand_ins_that_the_record_contradicts_is_not_listed(terminals, data):
    wrong = scaled({(name, "H"): 3 for name in ("G3", "G4")})
    false = wrong.modes().query("swing")["frequency_hz"].iloc[0]
    assert false < 0.85 * data.swing_modes["frequency_hz"].iloc[0]
    with (
        pytest.warns(DataWarning, match="no usable PMU"),
        pytest.warns(EstimateWarning, match="the record contradicts"),
    ):
        model = HybridA(wrong).fit(terminals.filter(regex="G[125]|INV"))
    assert (np.abs(model.modes_["frequency_hz"] / false - 1) > 0.1).all()


def test_a_frozen_channel_costs_its_unit_but_no_mode(terminals, data):
    with pytest.warns(DataWarning):
        model = HybridA(GRID).fit(terminals.assign(vm_G2=terminals["vm_G2"].iloc[0]))
    assert [doubt.kind for doubt in model.doubts_] == ["frozen", "too little data", "stand-in"]
    assert_within_errors(model.modes_, data.swing_modes, 0.1)


def test_a_pmu_that_no_machine_explains_is_left_out(terminals, data):
    sluggish = terminals.assign(vm_G2=terminals["vm_G2"].ewm(alpha=0.1).mean())
    with pytest.warns(DataWarning), pytest.warns(EstimateWarning, match="fits the phasors of 'G2'"):
        model = HybridA(GRID).fit(sluggish)
    assert model.unmeasured_ == ["G2"]
    assert_within_errors(model.modes_, data.swing_modes, 0.1)


def test_a_forced_oscillation_is_left_out():
    data = make_detailed(GRID, duration=300, forcing=Forcing("G2", 0.9, 0.02), random_state=0)
    with pytest.warns(DataWarning, match="forced oscillation at 0.90 Hz"):
        model = HybridA(GRID).fit(data.frame)
    assert_within_errors(model.modes_, data.swing_modes)


def test_records_that_see_no_unit_or_another_grid_are_refused(data, terminals):
    with pytest.raises(ValueError, match=r"'B11'.* have none.*ModelCalibrator"):
        HybridA(GRID).fit(data.frame.filter(regex="_B"))
    with pytest.raises(ValueError, match="nominal frequency"):
        InertiaEstimator(GRID).fit(terminals.assign(freq_G1=110 - GRID.frequency))


def test_a_pickle_names_no_private_class_of_the_estimator(model):
    texts = {
        text for _, text, _ in pickletools.genops(pickle.dumps(model)) if isinstance(text, str)
    }
    assert {text for text in texts if text.startswith("skpmu.hybrid")} == {
        "skpmu.hybrid._estimator"
    }
