"""What the report leads with, and that its parts agree."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skpmu.analysis import _pipeline
from skpmu.cli import main
from skpmu.datasets import Brake, Forcing, LineTrip, make_ambient, make_detailed
from skpmu.grid import load_grid
from skpmu.report import _plots

RATE = 30


def ring(seconds, start, hertz, damping):
    time = np.arange(seconds * RATE + 1) / RATE
    since = np.clip(time - start, 0, None)
    swing = np.exp(-damping * 2 * np.pi * hertz * since) * np.sin(2 * np.pi * hertz * since)
    return pd.Series(swing, time)


def kinds(result):
    return [finding["kind"] for finding in result["findings"]]


def checks(result):
    return {name: check["passed"] for name, check in result["diagnostics"]["checks"].items()}


@pytest.fixture(scope="module")
def forced():
    forcing = Forcing("G3", frequency=0.7, amplitude=0.1, start=70)
    return make_detailed("wscc9", duration=130, forcing=[forcing], random_state=0)


def test_a_quiet_record_gets_one_all_clear(analyzed, printed, saved):
    frame = make_detailed("wscc9", duration=300, random_state=0).frame
    result = analyzed(saved(frame))
    assert kinds(result) == ["ambient"]
    assert all(checks(result).values())
    assert printed("analyze", "record.csv").startswith("Findings\n")


def test_a_forced_oscillation_leads_with_its_time_size_and_source(analyzed, saved, forced):
    result = analyzed(saved(forced.frame), "--base-mva", 100, "--html", "report.html")
    first, (line,) = result["findings"][0], result["sustained"]
    assert first["headline"] == "Forced oscillation at 0.700 Hz: source G3"
    assert line["start"] == pytest.approx(70, abs=3)
    vm, va, im, ia = forced.frame.loc[90:].filter(like=line["largest_site"]).to_numpy().T
    power = 100 * vm * im * np.cos(va - ia)
    turning = np.exp(2j * np.pi * 0.7 * np.arange(len(power)) / RATE)
    assert line["amplitude_mw"] == pytest.approx(
        2 * abs(turning @ (power - power.mean())) / len(power), rel=0.15
    )
    assert "MW" in first["detail"]
    assert not checks(result)["sustained line"]
    page = Path("report.html").read_text(encoding="utf-8")
    assert page.index("source G3") < page.index("<img") < page.index("Data quality")
    assert "Spectrogram" in page
    assert "Where the energy" in page
    assert "A plot is missing" not in page


def test_an_event_gets_a_ringdown_and_the_rest_ambient_modes(analyzed, saved):
    data = make_detailed("wscc9", duration=110, events={80: Brake(8, 0.3)}, random_state=0)
    result = analyzed(saved(data.frame), "--html", "report.html")
    (event,), (stretch,) = result["events"], result["ambient"]
    assert event["start"] == pytest.approx(80, abs=0.1)
    assert 75 < stretch["end"] < 80
    true = data.swing_modes.iloc[0]
    for modes in (event["modes"], stretch["modes"]):
        assert any(abs(m["frequency_hz"] / true["frequency_hz"] - 1) < 0.03 for m in modes)
    assert "disturbance" in kinds(result)
    assert not checks(result)["stationarity"]


def test_a_grid_names_the_event_under_the_user_s_own_sites(analyzed, refused, saved):
    data = make_detailed("wscc9", duration=20, events={10: LineTrip(5, 7)}, random_state=0)
    record = saved(data.frame.rename(columns=lambda name: name.replace("G2", "North")))
    result = analyzed(record, "--grid", "wscc9", "--site", "North=G2")
    assert kinds(result)[0] == "topology"
    headlines = " ".join(finding["headline"] for finding in result["findings"])
    assert "trip of line 7-5" in headlines or "trip of line 5-7" in headlines
    assert "'South'" in refused("analyze", record, "--site", "South=G2")
    assert "twice" in refused("analyze", record, "--site", "North=G1")


def test_terminal_phasors_and_a_grid_give_inertias_modes_and_the_matrix(analyzed, saved):
    data = make_detailed("ieee39", duration=180, random_state=0)
    result = analyzed(saved(data.frame), "--grid", "ieee39")
    assert result["modes_estimator"] == result["state_matrix"]["estimator"] == "HybridA"
    assert result["topology"]["changed"] is False
    poles = np.linalg.eigvals(result["state_matrix"]["values"])
    for true in data.swing_modes["eigenvalue"]:
        assert np.abs(poles / true - 1).min() < 0.05
    errors = [row["M"] for row in result["inertia"]] / data.inertia - 1
    assert errors.abs().median() < 0.04


def test_a_mode_under_five_per_cent_is_a_finding(analyzed, saved):
    grid = load_grid("wscc9_paper")
    data = make_ambient(
        grid.with_damping(0.2 * grid.inertia), rate=10, engine="linear", random_state=0
    )
    assert data.modes.query("frequency_hz > 0")["damping_ratio"].max() < 0.05
    findings = analyzed(saved(data.frame))["findings"]
    assert findings[0]["kind"] == "poor damping"
    assert {finding["kind"] for finding in findings} <= {"poor damping", "doubtful damping"}


def test_a_short_ringdown_gets_no_all_clear(analyzed, saved):
    result = analyzed(saved((0.5 + 0.52 * ring(15, 6, 1.4, 0.008)).to_frame("delta_G1")))
    assert kinds(result) == ["poor damping", "disturbance"]
    (event,) = result["events"]
    assert event["angle_change_deg"] == pytest.approx(29.5, abs=1)
    assert event["modes"][0]["damping_ratio"] == pytest.approx(0.008, abs=0.001)


def test_a_growing_swing_comes_first(analyzed, printed, saved):
    result = analyzed(saved((60 + 0.01 * ring(15, 1, 0.7, -0.02)).to_frame("freq_G1")))
    assert kinds(result) == ["growing swing"]
    assert result["events"][0]["modes"][0]["damping_ratio"] == pytest.approx(-0.02, abs=0.002)
    assert "There is no sustained oscillation" not in printed("analyze", "record.csv")


def test_a_pmu_s_artefact_does_not_outrank_a_disturbance(analyzed, saved):
    swing, rng = ring(120, 80, 0.6, 0.1), np.random.default_rng(0)
    sawtooth = 0.003 * (np.arange(len(swing)) % RATE) / RATE
    frame = pd.DataFrame({f"va_{k}": k * 0.05 * swing + sawtooth for k in (1, -1)})
    result = analyzed(saved(frame + rng.normal(0, 1e-4, frame.shape)), "--angle-unit", "rad")
    assert kinds(result)[:2] == ["disturbance", "small oscillation"]
    assert "artefact" in result["findings"][1]["detail"]


def test_the_terminal_shows_five_findings_and_counts_the_rest(analyzed, printed, saved):
    rng = np.random.default_rng(0)
    swings = sum(
        ring(200, start, 0.8, 0.1) for start in (20, 43.3, 68.1, 90.7, 117.4, 141.1, 166.9)
    )
    frame = pd.DataFrame(
        {f"vm_{k}": 1 + 0.02 * swings + rng.normal(0, 1e-4, len(swings)) for k in "AB"}
    )
    result = analyzed(saved(frame))
    assert kinds(result).count("disturbance") == len(result["disturbances"]) == 7
    text = printed("analyze", "record.csv")
    assert text.count("WARNING") == 5 and "2 more findings: disturbance (2)" in text


@pytest.mark.parametrize("part", ["find_events", "fit_swings", "fit_stretch"])
def test_one_failing_part_leaves_the_rest(printed, saved, rotors, monkeypatch, part):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr(_pipeline, part, exhausted)
    monkeypatch.setattr(_plots, "draw_timeline", exhausted)
    printed("analyze", saved(rotors), "--json", "result.json", "--html", "report.html")
    result = json.loads(Path("result.json").read_text())
    assert "memory" in next(iter(result["failures"].values()))
    assert "incomplete" in kinds(result)
    assert len(result["modes"]) == 2
    assert "A plot is missing" in Path("report.html").read_text(encoding="utf-8")
    if part == "find_events":
        assert result["diagnostics"] is None
        assert not any("no disturbance" in finding["headline"] for finding in result["findings"])


def test_a_glitching_pmu_is_a_fault_and_no_disturbance(analyzed, saved):
    frame = make_detailed("ieee39", duration=120, random_state=0).frame
    frame.loc[50:52, ["va_G4", "ia_G4"]] += 0.1
    result = analyzed(saved(frame))
    assert {fault["site"] for fault in result["quality"]["faults"]} == {"G4"}
    assert not result["disturbances"]
    assert result["modes"]


def test_csv_keeps_names_as_text(printed, saved, forced):
    names = {"G3": "=1+1", "G2": "5-6"}
    frame = forced.frame.rename(columns=lambda name: name[:3] + names.get(name[3:], name[3:]))
    flags = ["--modes-csv", "modes.csv", "--oscillations-csv", "forced.csv"]
    printed("analyze", saved(frame), *flags, "--unit", "=1+1", "--unit", "5-6", "--unit", "G1")
    with open("forced.csv", encoding="utf-8-sig", newline="") as file:
        (row,) = csv.DictReader(file)
    assert row["sources"] == "'=1+1"
    assert float(row["frequency_hz"]) == pytest.approx(0.7, abs=0.002)
    modes = pd.read_csv("modes.csv")
    assert (modes["frequency_hz"] - forced.swing_modes["frequency_hz"].iloc[0]).abs().min() < 0.05


def test_a_terminal_is_told_what_is_being_worked_on(saved, rotors, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True, raising=False)
    assert main(["analyze", saved(rotors)]) == 0
    assert "Working on the" in capsys.readouterr().err


def test_iso_new_england_opens_with_its_oscillation_and_no_false_mode(analyzed, shared):
    result = analyzed(shared("field/isone/case3_rebuilt.csv"))
    assert kinds(result) == ["forced oscillation", "bad data", "ambient"]
    assert "Sub:12:" in result["findings"][1]["headline"]
    assert "Sub:2:" in result["findings"][0]["headline"]
    line = result["sustained"][0]
    assert line["frequency_hz"] == pytest.approx(1.13, abs=0.01)
    assert line["largest_site"].startswith("Sub:2:")
    assert all(site.startswith("Sub:12:") for site in result["quality"]["distrusted_sites"])
