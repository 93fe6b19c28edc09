import pickle
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

from skpmu import TopologyChangeDetector
from skpmu.datasets import make_ambient, make_topology_classification
from skpmu.exceptions import DataWarning
from skpmu.grid import load_grid

GRID, SMALL = load_grid("ieee39"), load_grid("wscc9")
TRIPPED = GRID.without_line(3, 4)
DETECTOR = TopologyChangeDetector(GRID)
OWN_GRID = Path(__file__).parents[3] / "datasets" / "own_grid"

pytestmark = pytest.mark.filterwarnings("error::skpmu.exceptions.DataWarning")


def p_value(frame, detector=DETECTOR):
    return detector.p_values([frame])[0]


def first_line(frame, detector=DETECTOR):
    return tuple(detector.locate(frame).iloc[0, :2])


@pytest.mark.parametrize(("grid", "bias"), [(GRID, 0.003), (SMALL, 0.003), (SMALL, 0)], ids=str)
def test_intact_records_keep_the_false_alarm_rate(grid, bias, record):
    p = TopologyChangeDetector(grid).p_values([record(grid, k, bias=bias) for k in range(20)])
    assert p.min() > 0.005
    assert np.sum(p < 0.1) <= 5
    assert np.median(p) < 0.9


@pytest.mark.parametrize(
    "sites",
    [None, ["G1", "G2", "G8", "G10"], [f"B{bus}" for bus in range(1, 30, 2)], ["B3", "B16", "3-4"]],
    ids=["terminals", "some terminals", "buses", "a line"],
)
def test_any_mix_of_sites_finds_the_line(sites, record):
    assert p_value(record(GRID, sites=sites)) > 0.01
    tripped = GRID.without_line(*(line := (2, 3) if sites and "G1" in sites else (3, 4)))
    frame = record(tripped, sites=sites)
    assert p_value(frame) < 1e-3
    assert first_line(frame) == line
    assert DETECTOR.locate(frame)["probability"].sum() == pytest.approx(1)


@pytest.mark.parametrize("line", [(21, 22), (28, 29), (1, 39)])
def test_outages_far_from_linear_are_named(line, record):
    assert first_line(record(GRID.without_line(*line))) == line


def test_nearest_machines_and_a_line_that_is_back(record):
    machines = DETECTOR.locate_machines(record(GRID.without_line(22, 23)))
    assert set(machines["machine"][:2]) == {"G6", "G7"}
    outdated = TopologyChangeDetector(TRIPPED.with_loading())
    assert p_value(record(GRID), outdated) < 1e-6
    assert first_line(record(GRID), outdated) == (3, 4)


@pytest.mark.parametrize("level", [0.6, 1.1])
def test_the_level_of_the_loads_is_fitted(level, record):
    assert p_value(record(GRID, level=level)) > 0.01
    assert first_line(record(TRIPPED, level=level)) == (3, 4)


def test_a_wrong_operating_point_is_named_and_is_no_outage(record):
    with pytest.warns(DataWarning, match="bus 20 is far from"):
        assert p_value(record(GRID.with_loading(load={"L20": 0.4}))) > 0.01
    frame = record(GRID, 1, spread=0.3)
    with pytest.warns(DataWarning, match="than the tolerance"):
        assert p_value(frame) > 0.01
    assert p_value(frame, TopologyChangeDetector(GRID, tolerance=0.3)) > 0.01


@pytest.mark.parametrize(
    "spoil",
    [
        lambda f: f.assign(va_G5=f["va_G5"] + 2.094, ia_G5=f["ia_G5"] + 2.094),
        lambda f: f.assign(ia_G5=f["ia_G5"] + np.pi),
        lambda f: f.assign(vm_G5=0.0, im_G5=0.0),
    ],
    ids=["wrong phase", "reversed", "dead"],
)
def test_a_faulty_pmu_is_named_and_neither_makes_nor_hides_an_outage(spoil, record):
    with pytest.warns(DataWarning, match="'G5'"):
        assert p_value(spoil(record(GRID))) > 0.01
    with pytest.warns(DataWarning, match="'G5'"):
        assert first_line(spoil(record(TRIPPED))) == (3, 4)


def test_larger_changes_are_not_excused(record):
    frame = record(TRIPPED.without_line(26, 27))
    with pytest.warns(DataWarning, match="Two lines"):
        assert p_value(frame) < 1e-6
        table = DETECTOR.locate(frame)
    assert set(zip(table["from_bus"][:2], table["to_bus"][:2], strict=True)) == {(3, 4), (26, 27)}
    degrees = frame.assign(**np.rad2deg(frame.filter(like="a_")))
    with pytest.raises(ValueError, match="in degrees"):
        p_value(degrees)
    degrees.attrs["checked"] = True
    with pytest.warns(DataWarning, match="Neither the grid"):
        assert p_value(degrees) < 1e-6


def test_better_sensors_and_calibration_show_more(record):
    weak = GRID.without_line(3, 18)
    frame = record(weak, bias=0.0005)
    told = TopologyChangeDetector(GRID, sensor_error=0.0003, impedance_error=0.003)
    assert p_value(frame, told) < p_value(frame) / 10

    intact = [record(GRID, k, errors=0) for k in range(1, 7)]
    calibrated = pickle.loads(pickle.dumps(clone(DETECTOR).fit(intact)))
    frame = record(weak, errors=0)
    assert p_value(frame, calibrated) < p_value(frame) / 100
    assert p_value(record(GRID, 7, errors=0), calibrated) > 0.01
    with pytest.warns(DataWarning, match="calibration was not used"):
        assert p_value(record(GRID, 7, errors=1), calibrated) > 0.01


def test_labelled_records_calibrate_biases_beyond_the_default(record):
    *intact, later = (record(GRID, k, bias=0.02, errors=0) for k in range(6))
    detector = clone(DETECTOR).fit(intact, [0] * 5)
    assert detector.predict([later, record(TRIPPED, bias=0.02, errors=0)]).tolist() == [0, 1]


def test_a_mixed_set_without_labels_teaches_nothing(record):
    X = [record(GRID), record(TRIPPED)]
    assert clone(DETECTOR).fit(X).p_values(X).tolist() == DETECTOR.p_values(X).tolist()


def test_the_form_of_a_frame_does_not_matter(record):
    frame = record(TRIPPED)
    expected = np.log(p_value(frame))
    dated = frame.set_axis(pd.Timestamp("2024") + pd.to_timedelta(frame.index, "s"))
    for form in (dated, frame.reset_index(), frame.iloc[:, ::-1].assign(note="text", freq_G1=60)):
        assert np.log(p_value(form)) == pytest.approx(expected, rel=1e-3)
    renamed = frame.rename(columns=lambda name: name.replace("G3", "North"))
    mapped = TopologyChangeDetector(GRID, sites={"North": "G3"})
    assert np.log(p_value(renamed, mapped)) == pytest.approx(expected)
    holes = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1)
    assert np.log(p_value(holes)) == pytest.approx(expected, rel=0.05)


def test_phasors_come_before_rotor_states_unless_the_user_says_so():
    grid = load_grid("wscc9_paper")
    actual = grid.with_reactance({"G2": 0.3})  # no matter for the network
    frame = make_ambient(actual, duration=60, engine="linear", phasors=True, random_state=0).frame
    assert p_value(frame, TopologyChangeDetector(grid)) > 0.01
    swings = TopologyChangeDetector(grid, evidence="swings")
    rotors = frame.filter(regex="delta|omega")
    assert p_value(frame, swings) == p_value(rotors, TopologyChangeDetector(grid)) < 1e-3


def test_units_on_one_bus_and_parallel_circuits(record):
    grid = load_grid(OWN_GRID)
    detector, sites = TopologyChangeDetector(grid), ["G2", "G3", "G4"]  # G1 shares G2's bus
    assert p_value(record(grid, sites=sites), detector) > 0.01
    table = detector.locate(record(grid.without_line(110, 210, 2)))
    assert table.iloc[:2, :2].to_numpy().tolist() == [[110, 210]] * 2
    assert table["probability"][:2].tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    alike = detector.detectability(grid.machines).set_index(["from_bus", "to_bus", "circuit"])
    assert (110, 210, 1) in alike.loc[(110, 210, 2), "confused_with"]


def test_detectability_predicts_what_is_seen(record):
    table = DETECTOR.detectability(GRID.machines)
    chances = table.set_index(["from_bus", "to_bus"])["detection_probability"]
    assert len(table) == 35
    for line, chance in chances.iloc[[0, 1, 10, 20]].items():
        assert (p_value(record(GRID.without_line(*line))) < 0.01) == (chance > 0.5)
    assert set(chances.index[:2]) == {(12, 11), (12, 13)}
    pd.testing.assert_frame_equal(DETECTOR.detectability(record(GRID)), table)
    more = DETECTOR.detectability([*GRID.machines, "12-11"]).set_index(["from_bus", "to_bus"])
    assert more.loc[(12, 11), "detection_probability"] > 0.99


def test_a_radial_grid_has_no_line_to_name(record, tmp_path):
    for name in ("bus", "branch", "gen"):
        table = pd.read_csv(OWN_GRID / f"{name}.csv")
        (table.drop([3, 4]) if name == "branch" else table).to_csv(tmp_path / f"{name}.csv")
    radial = load_grid(tmp_path)
    detector, frame = TopologyChangeDetector(radial), record(radial)
    assert p_value(frame, detector) > 0.01
    assert detector.locate(frame).empty
    assert detector.detectability(frame).empty


def test_cross_validation_on_detailed_machines():
    options = {"detailed": True, "sensor_bias": 0.003, "impedance_error": 0.02}
    X, y = make_topology_classification("wscc9", 12, 2, 0, **options)
    assert cross_val_score(TopologyChangeDetector(SMALL), X, y, cv=2).mean() == 1


@pytest.mark.parametrize(
    ("spoil", "parameters", "message"),
    [
        (lambda f: f.iloc[:1], {}, "too short"),
        (lambda f: f * np.nan, {}, "mostly NaN"),
        (lambda f: f.filter(like="i"), {}, "need a voltage"),
        (lambda f: f[["vm_G1", "va_G1"]], {}, "one more phasor"),
        (lambda f: f.assign(vm_X=1.0, va_X=0.0), {}, "'X' has no place"),
        (lambda f: f.assign(vm_X=1.0, va_X=0.0), {"sites": {"X": "G1"}}, "same place"),
        (lambda f: f.iloc[::-1], {}, "backwards"),
        (lambda f: f, {"grid": None}, "need a grid"),
        (lambda f: f, {"evidence": "swings"}, "RotorState"),
        (lambda f: f, {"evidence": "both"}, "evidence must"),
        (lambda f: f, {"sensor_error": -1}, "sensor_error"),
    ],
)
def test_bad_input(spoil, parameters, message, record):
    with pytest.raises(ValueError, match=message):
        TopologyChangeDetector(**{"grid": GRID} | parameters).p_values([spoil(record(GRID))])


def test_third_party_machines(shared):
    folder = shared("detailed/ieee39")
    sampler = runpy.run_path(str(shared("detailed/sampler.py")))
    grid, out = load_grid(folder), sampler["load"](folder)[-1]["out"]
    detector = TopologyChangeDetector(grid)
    for case in (1, 2, 3, 303, 315, 327):
        frame = sampler["with_bias"](sampler["draw"](folder, case, 2, case), case)
        assert (p_value(frame, detector) < 0.01) == (out[case] >= 0)
        assert out[case] < 0 or first_line(frame, detector) == tuple(grid.lines.iloc[out[case], :2])


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.DataWarning")
def test_raw_file_without_machine_data(shared, record):
    grid = load_grid(shared("formats/psse/savnw.raw"))
    detector = TopologyChangeDetector(grid)
    assert p_value(record(grid), detector) > 0.01
    assert first_line(record(grid.without_line(151, 201)), detector) == (151, 201)


def test_currents_counted_the_other_way_do_not_spoil_a_calibration(record):
    def inward(frame):
        return frame.assign(**(frame[["ia_G3", "ia_G7"]] + np.pi))

    with pytest.warns(DataWarning, match="opposite direction"):
        detector = clone(DETECTOR).fit([inward(record(GRID, k, errors=0)) for k in range(1, 4)])
        intact, weak = (
            p_value(inward(record(grid, errors=0)), detector)
            for grid in (GRID, GRID.without_line(3, 18))
        )
    assert intact > 0.01 > weak


def test_loads_far_off_keep_the_false_alarm_rate_though_the_user_says_nothing(record):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        p = DETECTOR.p_values([record(GRID, k, spread=0.2) for k in range(20)])
    assert np.sum(p < 0.01) <= 1  # which a true rate of 1 % exceeds once in 60 times
