import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skpmu.datasets import LineTrip, LoadStep, make_ambient
from skpmu.exceptions import DataWarning
from skpmu.grid import load_grid
from skpmu.grid._equations import GridEquations
from skpmu.grid._grid import system_of
from skpmu.grid.devices._bank import Bank
from skpmu.grid.devices._model import models

CASES = Path(__file__).with_name("cases")
TRUTH = json.loads((CASES / "eigenvalues.json").read_text())

ROUND = "6.5 0.035 0.6 0.06 4.2 0.5 1.85 1.72 0.31 0.5 0.23"
SALIENT = "5.5 0.05 0.09 3.4 0.5 1.1 0.7 0.32 0.23 0.15"
GENROU = f"GENROU {ROUND} 0.16 0 0"
SEXS = f"{GENROU}; SEXS 0.2 8 80 0.08 -4 6"
SATURATION = "3.1 0.03 4.2 0.1"
EXAC1 = f"{GENROU}; EXAC1 0.02 0.5 0.3 60 0.02 14 -14 0.8 %s 1 0.2 0.38 1 {SATURATION}"
IEEEST = f"{SEXS}; IEEEST 1 0 0 0 0 0 0 0 0.25 0.04 0.3 0.05 8 8 9 0.1 -0.1 0 0"
PSS2 = "1 0 3 0 1 1 8 0 0 8 0 8 0 1 0.1 0.1 9 0.25 0.04 0.3 0.05"
# Each model without an outside truth, with constants that make it one that has a truth.
REDUCTIONS = {
    f"GENROE {ROUND} 0.16 0 0": GENROU,
    f"GENQEC 1 {ROUND} 0.23 0.16 0 0 0": GENROU,
    f"GENSAE {SALIENT} 0 0": f"GENSAL {SALIENT} 0 0",
    f"{GENROU}; SCRX 0.2 8 80 0.08 -4 6 1 10": SEXS,
    f"{GENROU}; IEEET2 0.03 40 0.04 7 -7 1 0.7 0 1 0.5 {SATURATION}": (
        f"{GENROU}; IEEET1 0.03 40 0.04 7 -7 1 0.7 0 1 0 {SATURATION}"
    ),
    f"{GENROU}; EXPIC1 0.02 3 1.5 1 -1 0.02 0 0 1 -1 0 1 0 9 -9 0 0 0 0 0 0 6 0.3 0.1": (
        f"{GENROU}; ESST4B 0.02 4.5 3 1 -1 0.02 1 0 1 -1 0 6 0.3 9 0.1 0 0"
    ),
    f"{GENROU}; EXAC2 0.02 0.5 0.3 30 0.02 14 -14 2 14 -14 0.8 4 0 0.03 1 0.2 0.38 1 99 {SATURATION}": (  # noqa: E501
        EXAC1 % 0.03
    ),
    f"{GENROU}; ESAC6A 0.02 60 0.02 0 0.5 0.3 14 -14 14 -14 0.8 99 9 9 0 0 0.2 0.38 1 {SATURATION}": (  # noqa: E501
        EXAC1 % 0
    ),
    f"{GENROU}; GGOV1 0 0 0 1 1 -1 10 0 0 1 1 0 0.4 2 0.2 7.5 2.2 0 3 2 0.7 1.2 0.3 1 -1 0 0.01 "
    "10 0.1 0 0 4 5 99 -99": f"{GENROU}; TGOV1 0.05 0.4 1.1 0 2.2 7.5 0.3",
    f"{SEXS}; STAB1 9 8 6.25 0.04 6 0.05 0.1": IEEEST,
    f"{SEXS}; PSS2A {PSS2} 0.1 -0.1": IEEEST,
    f"{SEXS}; PSS2B {PSS2} 0 0 1 -1 2 -2 0.1 -0.1": IEEEST,
}
SATURATED = [
    f"GENROE {ROUND} 0.16 0.1 0.4",
    f"GENSAL {SALIENT} 0.1 0.4",
    f"GENSAE {SALIENT} 0.1 0.4",
    f"GENTPJ {ROUND} 0.25 0.16 0.1 0.4 0.05",
    "GENTPJ 5.5 0.05 0 0.09 3.4 0 1.1 0.7 0.32 0.7 0.23 0.25 0.15 0.1 0.4 0",
    *(f"GENQEC {flag} {ROUND} 0.25 0.16 0.1 0.4 0.1" for flag in (-1, 0, 1, 2)),
    "GENTRA 5.5 3.4 0.5 1.1 0.7 0.32 0.1 0.4 1",
    f"{SEXS}; STAB2A 1 2 0.5 2 0.3 1 0.01 0.03",
    f"{SEXS}; IEEEST 2 0 0 0 0 0 0 0 0.25 0.04 0.3 0.05 8 8 9 0.1 -0.1 1.2 0.8",
    f"{GENROU}; SCRX 0.2 8 80 0 -4 6 0 0",
    f"{GENROU}; IEEET1 0.03 40 0.04 0 0 0 0.7 0.04 1 0 {SATURATION}",
    f"{GENROU}; IEEET2 0.03 40 0 7 -7 1 0.7 0.04 1 0 {SATURATION}",
    f"{GENROU}; GGOV1 -2 1 0.04 1 1 -1 10 2 1 0.5 1 0 0.4 2 0.2 0.1 0 0.1 3 2 0.7 1.2 -1 1 -1 0.01 "
    "0.01 10 0.1 300 0 4 5 99 -99",
]


@pytest.fixture
def plant(tmp_path):
    def load(devices, raw=CASES / "plant.raw"):
        records = (device.strip().split(" ", 1) for device in devices.split(";"))
        lines = [f"1 '{model}' 1 {constants} /" for model, constants in records]
        (tmp_path / "case.dyr").write_text("\n".join([*lines, "3 'GENCLS' 1 5 2 /"]))
        return load_grid(raw, tmp_path / "case.dyr")

    return load


def assert_among(expected, grid, tolerance):
    found = np.linalg.eigvals(grid.linearize("full"))
    gaps = np.abs(expected[:, None] - found).min(axis=1) / np.maximum(1, np.abs(expected))
    assert gaps.max() < tolerance


@pytest.mark.parametrize("name", TRUTH)
def test_eigenvalues_agree_with_another_implementation(name):
    grid = load_grid(CASES / "plant.raw", CASES / f"{name}.dyr")
    assert_among(np.array(TRUTH[name]) @ [1, 1j], grid, 1e-5)


@pytest.mark.parametrize("devices", REDUCTIONS, ids=lambda text: text.split(";")[-1].split()[0])
def test_a_model_reduces_to_one_that_has_a_truth(plant, devices):
    expected = np.linalg.eigvals(plant(REDUCTIONS[devices]).linearize("full"))
    assert_among(expected, plant(devices), 1e-5)


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.DataWarning")
@pytest.mark.parametrize("devices", [*REDUCTIONS, *SATURATED])
def test_a_unit_starts_at_rest_and_its_slopes_are_those_of_its_equations(plant, devices):
    system = system_of(plant(devices))
    equations, voltage = GridEquations(system), system.point.schedule.voltage
    assert max(np.abs(part).max() for part in equations.residual(equations.start, voltage)) < 1e-7
    step = 1e-7 * np.random.default_rng(0).normal(size=len(equations.start))
    ahead, behind = (equations.residual(equations.start + s, voltage) for s in (step, -step))
    slopes = equations.slopes(equations.start, voltage)
    for later, earlier, slope in zip(ahead, behind, (slopes.fx, slopes.gx), strict=True):
        assert_allclose((later - earlier) / 2, slope @ step, atol=1e-11, rtol=1e-4)


def test_every_model_is_tried():
    files = " ".join(path.read_text() for path in CASES.glob("*.dyr"))
    text = files + " ".join([*REDUCTIONS, *SATURATED])
    assert not [m.name for m in models().values() if m.name.isupper() and m.name not in text]


@pytest.mark.parametrize("machine", SATURATED[:10])
def test_saturation_on_open_circuit_goes_through_the_given_point(plant, machine):
    build = GridEquations(system_of(plant(machine))).builds[0]
    idle = Bank([build], np.array([[1.2 + 0j]]), np.array([0j]))
    expected = 1.2 if "GENQEC -1" in machine else 1.2 * 1.4
    assert_allclose(idle._rest.held["machine", "field"], expected, rtol=1e-6)


def test_a_step_up_in_the_generator_record_is_a_transformer(tmp_path):
    """Bus 1 and its branch go, and their impedance moves into the generator's record."""
    lines = (CASES / "plant.raw").read_text().splitlines()
    whole = load_grid(CASES / "plant.raw")
    at_high_side = whole.voltages[2] * np.conj(
        (whole.voltages[1] - whole.voltages[2]) / (0.001 + 0.05j)
    )
    power = f"{100 * at_high_side.real},{100 * at_high_side.imag}"
    lines[10] = f"2,'1',{power},999,-999,1.0127,0,250,0.003,0.23,0.0025,0.125,1,1"
    lines[4] = lines[4].replace("230.0,1,", "230.0,2,")
    del lines[15:19], lines[3]
    (tmp_path / "short.raw").write_text("\n".join(lines))
    for name in ("ESST4B", "REECA1_voltage"):
        dyr = (CASES / f"{name}.dyr").read_text()
        (tmp_path / "short.dyr").write_text(
            "\n".join(f"2{row[1:]}" if row[:2] == "1 " else row for row in dyr.splitlines())
        )
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            short = load_grid(tmp_path / "short.raw", tmp_path / "short.dyr")
        assert_among(np.array(TRUTH[name]) @ [1, 1j], short, 1e-4)


def test_a_valve_stops_at_its_limit():
    grid = load_grid("valley")
    quiet = {"order": "full", "noise": 0, "rate": 20, "duration": 40, "phasors": "only"}
    outputs = []
    for most in (1.0, 0.785):
        limited = grid.with_parameters({("G4", "TGOV1", "VMAX"): most})
        end = make_ambient(limited, events={1: LoadStep(18, 0.2)}, **quiet).frame.iloc[-1]
        outputs.append(end["vm_G4"] * end["im_G4"] * np.cos(end["va_G4"] - end["ia_G4"]) / 7.2)
    assert outputs[0] > 0.8
    assert outputs[1] == pytest.approx(0.785, abs=0.003)  # less the stator's losses


def test_the_grid_rides_through_a_fault_with_its_inverter_inside_its_current_limit():
    trip = LineTrip(15, 18, fault_cycles=5, fault_reactance=0.03)
    options = {"order": "full", "noise": 0, "rate": 60, "duration": 12, "phasors": "only"}
    frame = make_ambient("valley", events={1: trip}, **options).frame
    assert frame["vm_INV1"].min() < 0.8
    assert frame["im_INV1"].max() < 2.5 * 1.2 + 1e-3
    assert frame["vm_INV1"].iloc[-1] == pytest.approx(frame["vm_INV1"].iloc[0], abs=0.02)
