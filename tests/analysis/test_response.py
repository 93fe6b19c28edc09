"""The frequency response, against the rotors' own speeds."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

from skpmu.analysis import analyze
from skpmu.datasets import Brake, GeneratorTrip, LoadStep, make_detailed
from skpmu.grid import load_grid


@pytest.fixture(scope="module")
def trip():
    events = {10: GeneratorTrip("G4")}
    return make_detailed("ieee39", duration=40, events=events, phasors=True, random_state=0)


def test_a_trip_seen_at_every_terminal(trip):
    frame, inertia = trip.frame, trip.inertia.drop("G4")
    speeds = frame[[f"omega_{name}" for name in inertia.index]].to_numpy()
    hertz = pd.Series(60 + speeds @ inertia / inertia.sum() / (2 * np.pi), frame.index)
    vm, va, im, ia = frame.loc[9:9.9].filter(regex="^[vi]._G4").to_numpy().T
    (event,) = analyze(frame.filter(regex="^[vi]"), trip.grid).events.itertuples()
    assert (event.loss, event.lost_sites) == ("generation", ["G4"])
    assert event.mw_lost == pytest.approx(100 * np.mean(vm * im * np.cos(va - ia)), rel=0.02)
    assert event.rocof_hz_per_s == pytest.approx(2 * (hertz[10.5] - hertz[10]), rel=0.1)
    assert event.nadir_hz == pytest.approx(hertz.min(), abs=0.01)
    assert event.nadir_after_s == pytest.approx(hertz.idxmin() - 10, abs=0.5)
    assert event.settled_hz == pytest.approx(hertz.loc[30:].mean(), abs=0.005)
    assert event.mw_per_decihertz == pytest.approx(
        event.mw_lost / (600 - 10 * event.settled_hz), rel=0.03
    )
    assert event.inertia_mws == pytest.approx(inertia.sum() * np.pi * 60 * 100, rel=0.1)


def test_what_the_pmus_do_not_determine_is_left_open(trip):
    phasors = trip.frame.filter(regex="^[vi]")
    (event,) = analyze(phasors.filter(regex="G[2-5]$"), trip.grid).events.itertuples()
    assert event.mw_lost > 600 and np.isnan(event.inertia_mws) and event.measured_inertia_mws > 0
    (event,) = analyze(phasors.filter(regex="^v._G[12]$")).events.itertuples()
    assert event.loss == "generation" and event.rocof_hz_per_s < 0
    assert np.isnan([event.mw_lost, event.nadir_hz, event.inertia_mws]).all()


def test_prompt_governors_are_not_taken_for_more_inertia_than_their_lead_gives():
    data = make_detailed("wscc9", duration=16, events={10: LoadStep(8, 0.5)}, random_state=0)
    # Two governors have a gain of 20 and a lead of 0.2 s, which act as an H of 2 s each.
    effective = 100 * (data.inertia.sum() * np.pi * 60 + 2 * 2)
    (event,) = analyze(data.frame, data.grid).events.itertuples()
    assert event.inertia_mws == pytest.approx(effective, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_event_among_ambient_swings_gives_the_inertia(seed):
    events = {5: LoadStep(20, 0.1)}
    data = make_detailed("ieee39", duration=12, events=events, random_state=seed)
    (event,) = analyze(data.frame, data.grid).events.itertuples()
    assert event.inertia_mws == pytest.approx(100 * data.inertia.sum() * np.pi * 60, rel=0.1)


def test_a_class_m_filter_does_not_flatten_the_slope():
    def slope(**options):
        events = {5.01: GeneratorTrip("G3")}
        data = make_detailed(
            "wscc9", duration=12, rate=25, events=events, random_state=0, **options
        )
        return analyze(data.frame, data.grid).events.loc[0, ["rocof_hz_per_s", "rocof_window_s"]]

    (sharp, window), (filtered, same) = slope(), slope(pmu_filter="M")
    assert (filtered, same) == pytest.approx((sharp, window), rel=0.1)


def test_a_record_that_ends_during_the_fall_has_no_nadir(trip):
    analysis = analyze(trip.frame.filter(regex="^[vi]").loc[:14], trip.grid)
    (event,) = analysis.events.itertuples()
    assert event.rocof_hz_per_s < 0 and np.isnan([event.nadir_hz, event.nadir_after_s]).all()
    assert "has not been seen to turn" in analysis.to_html()


def test_a_brake_is_no_loss():
    data = make_detailed("wscc9", duration=40, events={10: Brake(8, 0.3)}, random_state=0)
    assert analyze(data.frame, base_mva=100).events["loss"].isna().all()


def test_a_third_party_trip_seen_from_the_high_sides(shared, monkeypatch):
    folder = shared("detailed/mixed")
    monkeypatch.syspath_prepend(folder.parent)
    planning = __import__("planning")
    frame = planning.observe(folder, "event_trip", plants=["G1", "G2", "G3", "G4", "G5"])
    for name in ("planning", "sampler"):
        del sys.modules[name]
    true = json.loads((folder / "truth.json").read_text())["event_trip"]
    event = analyze(frame, load_grid(folder / "case.raw", folder / "case.dyr")).events.iloc[0]
    assert event["mw_lost"] == pytest.approx(true["mw_lost"], rel=0.05)
    assert event["rocof_hz_per_s"] == pytest.approx(true["rocof_hz_per_s"], rel=0.1)
    assert event["inertia_mws"] == pytest.approx(true["inertia_remaining_mws"], rel=0.1)
    for name in ("nadir_hz", "settled_hz"):
        assert event[name] == pytest.approx(true[name], abs=0.02)
