"""``skpmu.analyze``: its interface, and findings that are neither missed nor invented."""

import json
import pickle
import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from skpmu.analysis import analyze
from skpmu.datasets import Forcing, LineTrip, LoadStep, make_detailed, make_wscc9
from skpmu.grid import load_grid


def kinds(analysis):
    return analysis.findings["kind"].tolist()


def test_a_frame_and_its_file_give_one_plain_result(make, tmp_path):
    frame = make.frame(make.mode([0.08], 300))
    frame.index = pd.Timestamp("2025-04-28 10:20", tz="Europe/Madrid") + pd.to_timedelta(
        frame.index, "s"
    )
    frame.to_parquet(tmp_path / "record.parquet")
    with warnings.catch_warnings(action="error"):
        analysis, from_file = analyze(frame), analyze(tmp_path / "record.parquet")
    pd.testing.assert_frame_equal(analysis.findings, from_file.findings)
    (mode,) = analysis.modes.itertuples()
    assert mode.damping_low < 0.08 < mode.damping_high and mode.site == "North"
    assert analysis.mode_shapes.iloc[:, 0].to_numpy() == pytest.approx([1, -0.7], abs=0.03)
    assert "2025-04-28 08:20:00 UTC" in repr(analysis)
    assert (
        json.loads(json.dumps(analysis.to_dict(), allow_nan=False))["modes"][0]["site"] == "North"
    )
    assert pickle.loads(pickle.dumps(analysis)).to_dict() == analysis.to_dict()
    assert analysis._repr_html_().count("<") == 2  # the page is text inside a frame


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.zeros((9, 2)), {}, "must be one PMU frame"),
        (pd.DataFrame({"freq_A": [60.0] * 9}), {}, "indexed by seconds or dates"),
        (pd.DataFrame({"a": ["x"] * 2}, [0.0, 0.1]), {}, "no column of numbers"),
        (pd.DataFrame({"freq_A": 60.0}, [0.0, 0.1]), {"sites": {"B": "G1"}}, "no site 'B'"),
        (pd.DataFrame({"freq_A": 60.0}, [0.0, 0.1]), {"units": ["A"]}, "has no power"),
        (pd.DataFrame({"freq_A": 50.0}, [0.0, 0.1]), {"grid": "wscc9"}, "50 Hz, but the grid's"),
    ],
)
def test_bad_input_is_named(X, options, message):
    with pytest.raises(ValueError, match=message):
        analyze(X, **options)


def test_an_all_clear_says_what_was_searched_and_what_cannot_show(make):
    frame = make.frame(make.mode([0.12], 900, hertz=0.25))
    ((_, clear),) = analyze(frame).findings.iterrows()
    assert clear["headline"].startswith("Ambient conditions")
    assert (
        "2 channels (frequency), from 0.01" in clear["detail"] and "above 5 Hz" in clear["detail"]
    )
    assert "faster swings cannot show" in analyze(frame.iloc[::10]).findings["headline"].iloc[-1]


def test_a_record_without_a_live_channel_gets_no_all_clear():
    frame = pd.DataFrame({"freq_A": 60.0, "vm_A": np.nan}, np.arange(900) / 10)
    assert analyze(frame).findings["headline"].iloc[-1] == "Nothing could be searched"


def test_the_most_severe_event_leads_and_keeps_its_ringdown(make, monkeypatch):
    monkeypatch.setattr("skpmu.analysis._pipeline._MOST_RINGDOWNS", 2)
    time = np.arange(5000) / 10
    swing = make.mode([0.08], 500) + sum(
        30 * make.ring(time, start) for start in (60, 150, 240, 400)
    )
    fall = 0.3 * np.expm1(-np.clip(time - 400, 0, None) / 3)
    analysis = analyze(make.frame(swing + 60 * make.ring(time, 400), fall))
    first = analysis.findings.iloc[0]
    assert (first["level"], round(first["start"])) == ("alert", 400)
    assert kinds(analysis)[:4] == ["disturbance"] * 4
    assert analysis.modes_of("ringdown", 3)["frequency_hz"].tolist() == [
        pytest.approx(0.4, abs=0.02)
    ]


def test_a_fall_of_damping_is_told_and_not_pooled(make):
    analysis = analyze(make.frame(make.mode([0.09, 0.09, 0.01], 500)))
    assert analysis.findings.loc[0, ["kind", "level"]].tolist() == ["poor damping", "alert"]
    change = analysis.findings.set_index("kind").loc["damping change"]
    assert change["start"] == pytest.approx(1000, abs=60) and "falls" in change["headline"]
    for part, true in enumerate([0.09, 0.01]):
        (mode,) = analysis.modes_of("ambient", part).itertuples()
        assert abs(mode.damping_ratio - true) < 2.5 * mode.damping_se


def test_a_mode_that_has_just_lost_its_damping_is_neither_forced_nor_a_swell(make):
    frames = [make.frame(make.mode([0.08, 0.08, 0.005], 180, seed=seed)) for seed in (0, 5)]
    assert [kinds(analyze(frame))[:2] for frame in frames] == 2 * [
        ["poor damping", "damping change"]
    ]


def test_forcing_that_sets_in_on_a_mode_is_no_loss_of_damping(make):
    time = np.arange(5000) / 10
    forcing = -6 * np.expm1(-np.clip(time - 300, 0, None) / 5) * np.sin(2 * np.pi * 0.4 * time)
    found = kinds(analyze(make.frame(make.mode([0.08], 500) + forcing)))
    assert found[0] == "forced oscillation" and "poor damping" not in found


def test_a_louder_drive_is_no_change_of_damping(make):
    swing = make.mode([0.04], 1200) * np.repeat([1, 2.5], 6000)
    assert len(analyze(make.frame(swing)).stretches) == 1


@pytest.mark.parametrize("hertz", [1.3, 3.3])
def test_a_line_of_uneven_size_is_no_mode_too(make, hertz):
    time = np.arange(1500) / 10
    for seed in range(3):
        size = 1 + 0.3 * np.sqrt(0.5 / 0.08) * make.mode([0.5], 150, hertz=0.06, seed=seed)
        analysis = analyze(make.frame(3 * size * np.sin(2 * np.pi * hertz * time), seed=seed))
        assert analysis.oscillations["frequency_hz"].iloc[0] == pytest.approx(hertz, abs=0.01)
        assert not ((analysis.all_modes["frequency_hz"] - hertz).abs() < 0.1).any()


def test_a_resonance_that_the_angle_does_not_show_is_the_pmu_s(make):
    hertz = 0.002 * make.mode([0.08], 600)
    frame = pd.DataFrame({"va_A": 2 * np.pi * np.cumsum(hertz) / 10}, np.arange(6000) / 10)
    frame["freq_A"] = 60 + hertz + 0.001 * make.mode([0.01], 600, hertz=1.7, seed=1)
    analysis = analyze(frame + np.random.default_rng(0).normal(0, 1e-4, frame.shape))
    assert analysis.modes["frequency_hz"].round(1).tolist() == [0.4]
    assert "resonance of a PMU" in [doubt.kind for doubt in analysis.doubts]


def test_a_growing_swing_is_not_also_forced(make):
    analysis = analyze(make.frame(make.mode([0.08, 0.08, -0.02], 100)))
    assert kinds(analysis)[0] == "growing swing" and analysis.oscillations.empty
    assert analysis.modes_of("ringdown", 0)["damping_ratio"].min() == pytest.approx(-0.02, abs=0.01)


def test_a_ringdown_ends_before_a_later_forcing():
    forcing = Forcing("G3", frequency=0.9, amplitude=0.5, start=45)
    events = {30: LoadStep(bus=8, change=0.5)}
    data = make_detailed(
        "wscc9", duration=100, events=events, forcing=forcing, engine="linear", random_state=0
    )
    analysis = analyze(data.frame)
    (event,) = analysis.events.itertuples()
    assert 30 <= event.ringdown_start < 33 and event.ringdown_end < 47
    assert kinds(analysis)[0] == "forced oscillation"


def analysed_with_calls(data, stages):
    calls = Counter()

    def count(frame, event, _):
        if event == "call" and frame.f_code.co_qualname in stages:
            calls[frame.f_code.co_qualname] += 1

    sys.setprofile(count)
    try:
        analysis = analyze(data.frame, data.grid)
    finally:
        sys.setprofile(None)
    return analysis, calls


def test_rotor_states_are_searched_once_for_the_topology_too():
    data = make_wscc9(duration=200, events={90: LineTrip(5, 7)}, random_state=0)
    analysis, calls = analysed_with_calls(data, {"find_disturbances", "separate_oscillations"})
    assert analysis.topology["changed"] and list(calls.values()) == [1, 1]


def test_each_stage_runs_once():
    data = make_detailed("wscc9", duration=100, events={80: LoadStep(8, 0.5)}, random_state=0)
    stages = {"ChannelChecks.run", "find_disturbances", "separate_oscillations"}
    stages |= {"RingdownEstimator.fit", "HybridA.fit", "InertiaEstimator.fit", "ModeEstimator.fit"}
    analysis, calls = analysed_with_calls(data, stages)
    assert analysis.inertia is not None and len(analysis.modes_of("ringdown", 0))
    assert calls == dict.fromkeys(stages - {"InertiaEstimator.fit", "ModeEstimator.fit"}, 1)


def test_a_ringdown_is_fitted_after_a_second_kick(make):
    time = np.arange(1000) / 10
    swing = make.mode([0.08], 100) - 20 * make.ring(time, 50) + 35 * make.ring(time, 52.7)
    volts = 1 - 0.02 * ((time > 50) & (time < 50.5)) - 0.01 * (time > 52.7)
    frame = make.frame(swing).assign(
        vm_North=volts + np.random.default_rng(0).normal(0, 1e-4, 1000)
    )
    analysis = analyze(frame)
    (mode,) = analysis.modes_of("ringdown", 0).itertuples()
    assert analysis.events.at[0, "ringdown_start"] >= 52.7
    assert (mode.frequency_hz, mode.damping_ratio) == pytest.approx((0.4, 0.08), abs=0.02)


def test_a_frozen_pmu_is_a_row_and_a_finding(make):
    frame = make.frame(make.mode([0.08], 300))
    frame.loc[100:, "freq_South"] = frame.at[100, "freq_South"]
    analysis = analyze(frame)
    (fault,) = analysis.quality.itertuples()
    assert (fault.site, fault.fault, round(fault.start), round(fault.end)) == (
        "South",
        "frozen",
        100,
        300,
    )
    assert kinds(analysis)[0] == "bad data" and "South" in analysis.findings.at[0, "headline"]


def test_a_wrong_planning_model_is_contradicted_and_a_right_one_is_not():
    grid = load_grid("wscc9")
    frame = make_detailed(grid, duration=200, random_state=0).frame
    frame = frame.rename(columns=lambda name: name.replace("G2", "Lake"))
    right = analyze(frame, grid, sites={"Lake": "G2"})
    assert kinds(right) == ["ambient"]
    swings = right.modes.query("swing == True")
    np.testing.assert_allclose(swings["planned_frequency_hz"], swings["frequency_hz"], rtol=0.02)
    assert "Lake" in right.mode_shapes.index and "omega_" not in right.to_html()

    inertia = grid.parameters.query("unit == 'G2' and model == 'gen'").set_index("parameter")[
        "value"
    ]
    name = next(name for name in ("H", "M_rad") if name in inertia)
    wrong = analyze(
        frame, grid.with_parameters({("G2", "gen", name): 2 * inertia[name]}), sites={"Lake": "G2"}
    )
    assert kinds(wrong)[:2] == ["inertia mismatch", "mode mismatch"]
    assert wrong.findings.at[0, "site"] == "Lake"


def test_a_machine_table_settles_a_voltage_that_may_be_between_lines_or_to_ground():
    forcing = [Forcing("G3", frequency=0.7, amplitude=0.1, start=10)]
    frame = make_detailed("wscc9", duration=50, forcing=forcing, random_state=0).frame
    true = analyze(frame, base_mva=100).oscillations["amplitude_mw"].iloc[0]
    scales = {"vm": (138, "kV"), "im": (1e5 / 138 / 3**0.5, "A")}
    known = [name for name in frame if name[:2] in scales]
    frame[known] *= [scales[name[:2]][0] for name in known]
    frame.attrs = {"units": {name: scales[name[:2]][1] for name in known}}
    unsure = analyze(frame)
    assert unsure.oscillations["amplitude_mw"].isna().all()
    assert "no megawatts" in [doubt.kind for doubt in unsure.doubts]
    table = pd.DataFrame({"name": ["G1", "G2", "G3"], "x'd": [0.06, 0.12, 0.18], "kV": 138})
    told = analyze(frame, machines=table, base_mva=100)
    assert told.oscillations["amplitude_mw"].iloc[0] == pytest.approx(true, rel=0.02)


def test_the_resonance_of_a_real_pmu_is_no_finding(shared):
    analysis = analyze(shared("field/openpmu/rio_2012-12-12.csv"))
    assert not analysis.findings["headline"].str.contains("damped mode").any()
    assert not analysis.all_modes["frequency_hz"].between(1.6, 1.8).any()
