import numpy as np
import pytest

from skpmu import PlantCalibrator
from skpmu.datasets import GeneratorTrip, LineTrip, make_detailed

ERRORS = {("G4", "GENROU", "H"): 5.0, ("G4", "TGOV1", "R"): 0.1}


def event(grid, happening, seed=0, **options):
    options = {"duration": 8, "sites": ["B17", "17-4"], "random_state": seed} | options
    return make_detailed(grid, events={2: happening}, **options).frame


@pytest.fixture(scope="module")
def model(valley):
    frame = event(valley, GeneratorTrip("G5")).filter(like="17")
    return PlantCalibrator(valley.with_parameters(ERRORS), "G4").fit(frame)


def test_the_high_side_shows_the_inertia_and_the_governor(model, valley):
    table = model.parameters_.merge(valley.parameters).set_index(["unit", "model", "parameter"])
    assert set(table.query("suspect").index) == set(ERRORS)
    assert (abs(table["estimate"] - table["value"]) < 3.5 * table["se"]).all()
    assert model.grid_.inertia["G4"] == pytest.approx(valley.inertia["G4"], rel=0.03)
    assert model.misfit_.loc["planned", "p"] > 5 * model.misfit_.loc["calibrated", "p"]


def test_another_event_is_predicted_at_the_terminal_from_the_voltage(model, valley):
    frame = event(valley, LineTrip(14, 18), seed=1)
    power = frame["vm_G4"] * frame["im_G4"] * np.exp(1j * (frame["va_G4"] - frame["ia_G4"]))
    seen = frame.filter(like="17").copy()
    predicted = model.predict(seen)
    assert list(predicted) == ["p_G4", "q_G4"]
    assert np.abs(predicted @ [1, 1j] - power).mean() < 0.1 * np.abs(power - power.iloc[0]).max()
    assert model.score(seen) > 0.97


def test_an_inverter_plants_voltage_control(valley):
    frame = event(valley, LineTrip(15, 18), duration=5).filter(like="INV1")
    model = PlantCalibrator(valley.with_parameters({("INV1", "REECA1", "Kvi"): 6}), "INV1").fit(
        frame
    )
    row = model.parameters_.set_index("parameter").loc["Kvi"]
    assert row["suspect"]
    assert row["estimate"] == pytest.approx(18, abs=4 * row["se"])


@pytest.mark.parametrize(
    ("unit", "columns", "message"),
    [
        ("G9", "G", "no unit 'G9'"),
        ("G3", "17", "no sound voltage and current of G3"),
        ("G5", "G5", "G5 trips"),
    ],
)
def test_bad_input_is_named(valley, unit, columns, message):
    frame = event(valley, GeneratorTrip("G5"), duration=5).filter(like=columns)
    with pytest.raises(ValueError, match=message):
        PlantCalibrator(valley, unit).fit(frame)
