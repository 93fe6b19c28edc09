"""What ``skpmu analyze`` finds."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skpmu.datasets import make_wscc9
from skpmu.frame import change_reference
from skpmu.metrics import relative_error
from skpmu.preprocessing import CenterOfInertia

OWN_GRID = Path(__file__).parents[2] / "datasets" / "own_grid"


def matrix_of(result):
    matrix = result["state_matrix"]
    return pd.DataFrame(matrix["values"], matrix["states"], matrix["states"])


def error_of(result, truth, inertia):
    pair = (matrix_of(result), truth)
    return relative_error(*(change_reference(matrix, "coi", inertia) for matrix in pair))


def test_rotor_states_give_modes_and_the_matrix(analyzed, printed, saved, ambient, rotors):
    result = analyzed(saved(rotors))
    assert result["format_version"] == 1
    assert error_of(result, ambient.state_matrix, ambient.inertia) < 0.15
    true = ambient.modes.query("frequency_hz > 0")
    text = printed("analyze", "record.csv")
    for mode, frequency in zip(result["modes"], true["frequency_hz"], strict=True):
        assert abs(mode["frequency_hz"] - frequency) < 3 * mode["frequency_se"]
        width = mode["damping_high"] - mode["damping_low"]
        assert width == pytest.approx(3.92 * mode["damping_se"], rel=1e-3)
        assert f"{mode['frequency_low']:.3f} to {mode['frequency_high']:.3f}" in text
    assert result["diagnostics"]["ok"]
    assert result["sustained"] == result["disturbances"] == []


def test_speeds_are_derived_where_there_are_only_angles(analyzed, saved, ambient, rotors):
    result = analyzed(saved(rotors.filter(like="delta")))
    assert error_of(result, ambient.state_matrix, ambient.inertia) < 0.15
    assert "derived" in result["notes"][0]


def test_a_referenced_record_keeps_its_coordinates(analyzed, saved, ambient, rotors):
    record = saved(CenterOfInertia(ambient.inertia).fit_transform(rotors))
    result = analyzed(record, "--grid", "wscc9_paper")
    assert result["state_matrix"]["reference"] == "coi"
    assert relative_error(matrix_of(result), ambient.grid.state_matrix("coi")) < 0.15
    assert result["topology"]["changed"] is False


def test_a_saved_machine_table_turns_phasors_into_the_matrix(analyzed, saved, ambient):
    phasors = ambient.frame.filter(regex="^(vm|va|im|ia)_")
    assert "--machines" in analyzed(saved(phasors))["no_state_matrix_reason"]
    plain = pd.DataFrame({"xd_prime": ambient.grid.reactance, "M": ambient.inertia})
    plain.to_csv("plain.csv")
    expected = analyzed("record.csv", "--machines", "plain.csv")
    assert error_of(expected, ambient.state_matrix, ambient.inertia) < 0.15
    assert relative_error(expected["state_matrix"]["jacobian"], ambient.jacobian) < 0.15

    # The same machines on their own ratings, as a spreadsheet saves them; phasors in kV and A.
    size = np.array([2.5, 2.0, 1.25])
    table = {
        "Generator": ["g1", " G2", "G3"],
        "X′d (pu)": plain["xd_prime"] * size,
        "H [s]": plain["M"] * np.pi * 60 / size,
        "MVA": 100 * size,
        "kV": 20.0,
    }
    text = pd.DataFrame(table).to_csv(sep=";", decimal=",", index=False)
    Path("sheet.csv").write_text(f"Our units\n\n{text};;;;\n", encoding="utf-16")
    volts, amperes = 20 / np.sqrt(3), 1e5 / (20 * np.sqrt(3))
    physical = phasors * [{"vm": volts, "im": amperes}.get(name[:2], 1) for name in phasors]
    flags = ["--machines", "sheet.csv", "--base-mva", 100, "--nominal-frequency", 60]
    named = physical.rename(columns=lambda n: n + {"vm": " [kV]", "im": " [A]"}.get(n[:2], ""))
    result = analyzed(saved(named), *flags)
    for key in ("values", "jacobian"):
        assert relative_error(result["state_matrix"][key], expected["state_matrix"][key]) < 1e-3


def test_h_without_a_frequency_gives_no_jacobian(analyzed, saved, ambient, rotors):
    (ambient.inertia * np.pi * 60).rename("H").to_csv(Path(saved(rotors)).with_name("h.csv"))
    result = analyzed("record.csv", "--machines", "h.csv")
    assert result["state_matrix"]["jacobian"] is None
    assert "--nominal-frequency" in result["notes"][0]


def test_a_sustained_line_is_located_and_rules_out_the_matrix(analyzed, saved, rotors):
    phase = 2 * np.pi * 1.3 * rotors.index.to_numpy()
    rotors["delta_G2"] += 0.01 * np.sin(phase)
    rotors["omega_G2"] += 0.01 * 2 * np.pi * 1.3 * np.cos(phase)
    result = analyzed(saved(rotors))
    (line,) = result["sustained"]
    assert line["frequency_hz"] == pytest.approx(1.3, abs=0.002)
    assert line["largest_site"] == "G2"
    assert line["relative_amplitude"] == pytest.approx(0.01 / np.sqrt(2), rel=0.1)
    assert result["state_matrix"] is None
    assert "sustained oscillation at 1.30" in result["no_state_matrix_reason"]


def test_a_trip_is_timed_and_located_and_the_suggested_range_works(analyzed, saved, ambient):
    events = {100: ambient.grid.without_line(5, 7)}
    data = make_wscc9(duration=170, rate=20, events=events, random_state=0)
    result = analyzed(saved(data.frame), "--grid", "wscc9_paper")
    assert result["disturbances"] == [pytest.approx(100, abs=2)]
    assert error_of(result, data.state_matrix, data.inertia) < 0.2  # from before the trip
    line = result["topology"]["lines"][0]
    assert result["topology"]["changed"]
    assert {line["from_bus"], line["to_bus"]} == {5, 7}

    span = result["suggested_range"]
    calm = analyzed("record.csv", "--start", span["start"], "--end", span["end"])
    assert error_of(calm, data.state_matrix, data.inertia) < 0.2


def test_a_grid_folder_is_checked(analyzed):
    result = analyzed(
        OWN_GRID.with_name("own_grid_ambient.parquet"), "--grid", OWN_GRID, "--end", 99
    )
    assert result["topology"]["changed"] is False


@pytest.mark.parametrize(
    ("spoil", "flags", "reason"),
    [
        (lambda frame: frame.loc[:30], [], "too short"),
        (lambda frame: frame.filter(regex="G[12]"), ["--grid", "wscc9_paper"], "lacks G3"),
        (lambda frame: frame * [1, 1, 1, 0.1, 0.1, 0.1], [], "times the speeds"),
        (lambda frame: frame.assign(delta_G3=0.5, omega_G3=0.1), [], "constant"),
        (lambda frame: frame.assign(delta_G3=np.nan), [], "no value in the rotor angle at G3"),
    ],
    ids=["short", "unobserved", "wrong unit", "dead", "empty"],
)
def test_no_matrix_without_support(analyzed, saved, rotors, spoil, flags, reason):
    result = analyzed(saved(spoil(rotors)), *flags)
    assert result["state_matrix"] is None
    assert reason in result["no_state_matrix_reason"]


def test_a_few_frames_still_get_their_quality(analyzed, printed, saved, rotors):
    result = analyzed(saved(rotors.iloc[:5]), "--grid", "wscc9_paper", "--html", "short.html")
    assert result["quality"]["n_frames"] == 5
    assert result["modes"] == []
    assert result["diagnostics"] is result["topology"]["changed"] is None
    assert "too short for modes" in printed("analyze", "record.csv")


@pytest.mark.parametrize(
    "flags",
    [
        "--start 58 --end 62",
        "--start 2024-06-30T23:59:58 --end 2024-07-01T00:00:02",
        "--start 23:59:58 --end 0:00:02",
        "--start 23:59:58 --end 00:00:02 --timezone Europe/Oslo",
        "--start 2024-06-30T21:59:58Z --end 62s --timezone Europe/Oslo",
    ],
)
def test_a_range_is_seconds_or_stamps(analyzed, saved, rotors, flags):
    stamps = pd.Timestamp("2024-06-30 23:59") + pd.to_timedelta(rotors.index, unit="s")
    result = analyzed(saved(rotors.set_axis(stamps)), *flags.split())
    assert result["range"] == {"start": 58, "end": 62}


def test_the_flags_that_an_error_suggests_read_a_bare_matrix(analyzed, refused, saved, rotors):
    Path(saved(rotors)).unlink()
    np.savetxt("bare.csv", rotors.iloc[:50, :3], delimiter=",")
    flags = "--columns va --rate 30 --angle-unit deg"
    assert flags in refused("analyze", "bare.csv")
    quality = analyzed("bare.csv", *flags.split(), "--columns", "2=ignore")["quality"]
    assert (quality["rate"], list(quality["units"])) == (30, ["va_0", "va_1"])


def test_a_third_party_record_as_parquet_and_csv(analyzed, saved, shared):
    path = shared("independent/kundur_classical.parquet")
    truth, result = json.loads(path.with_suffix(".json").read_text()), analyzed(path)
    states = result["state_matrix"]["states"]
    assert error_of(result, pd.DataFrame(truth["A"], states, states), truth["M"]) < 0.025
    found, true = ([mode["frequency_hz"] for mode in r["modes"]] for r in (result, truth))
    np.testing.assert_allclose(found, true, rtol=0.015)
    from_text = analyzed(saved(pd.read_parquet(path).set_index("time")))
    np.testing.assert_allclose(matrix_of(from_text), matrix_of(result), atol=1e-6)


def test_detailed_machines_get_modes_but_no_matrix(analyzed, shared):
    result = analyzed(shared("independent/kundur_detailed.parquet"))
    assert result["state_matrix"] is None
    assert "swing equations do not fit" in result["no_state_matrix_reason"]
    assert any(abs(mode["frequency_hz"] - 0.647) < 0.01 for mode in result["modes"])


def test_an_alarm_from_the_swings_of_detailed_machines_has_a_caveat(analyzed, saved, shared):
    frame = pd.read_parquet(shared("independent/ieee39_detailed.parquet")).set_index("time")
    record = saved(frame.filter(regex="^(delta|omega)_").loc[:90])
    assert "Do not rely" in analyzed(record, "--grid", "ieee39", "--end", 90)["topology"]["caveat"]


def test_the_event_and_the_mode_of_two_real_terminals(analyzed, shared):
    files = [shared(f"field/oge/terminal_{number}.csv") for number in (1, 107)]
    assert analyzed(*files)["disturbances"] == [pytest.approx(120.4, abs=0.3)]
    modes = analyzed(*files, "--start", 135, "--end", 310)["modes"]
    (mode,) = [mode for mode in modes if abs(mode["frequency_hz"] - 0.41) < 0.015]
    assert mode["damping_high"] - mode["damping_low"] > 0.03
