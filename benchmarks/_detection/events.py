"""Naming events, and the monitor on phasors."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from _detection.common import DETAILED, moved, sampler, section, wrong_model
from skpmu import TopologyChangeDetector
from skpmu.datasets import LineTrip, make_detailed
from skpmu.grid import Grid, load_grid

IEEE39 = load_grid("ieee39")
Case = tuple[Grid, pd.DataFrame, dict[str, Any]]


def score(name: str, cases: Iterable[Case]) -> dict[str, Any]:
    rows = []
    for grid, frame, truth in cases:
        found = TopologyChangeDetector(grid).locate_events(frame).to_dict("records")
        is_kind = [event["kind"] for event in found] == [truth["kind"]]
        keys = [key for key in ("from_bus", "to_bus", "bus") if key in truth]
        is_right = is_kind and all(found[0][key] == truth[key] for key in keys)
        rows.append((truth["kind"], not found, is_kind, is_right))
    table = pd.DataFrame(rows, columns=["kind", "unseen", "is_kind", "is_right"])
    right = table.groupby("kind")["is_right"].agg(lambda x: f"{x.sum()} of {len(x)}")
    return {
        "events": name,
        "right kind": table["is_kind"].mean(),
        "not seen": table["unseen"].sum(),
        **{f"right {kind} first": right.get(kind, "") for kind in ("line", "load", "generator")},
    }


def smeared(frame: pd.DataFrame) -> pd.DataFrame:
    """The phasors through a triangular filter of three frames."""
    frame = frame.copy()
    for magnitude in frame.filter(regex="^.m_"):
        angle = magnitude.replace("m_", "a_")
        phasor = np.pad(frame[magnitude] * np.exp(1j * frame[angle]), 1, "edge")
        phasor = np.convolve(phasor, [0.25, 0.5, 0.25], "valid")
        frame[magnitude], frame[angle] = np.abs(phasor), np.angle(phasor)
    return frame


def third_party(system: str, filtered: bool = False) -> Iterator[Case]:
    frames = pd.read_parquet(DETAILED / system / "events.parquet")
    grids = [wrong_model(system, seed) for seed in range(10)]
    for truth in json.loads((DETAILED / system / "events.json").read_text()):
        number = truth["event"]
        frame = frames[frames["event"] == number].set_index("time").filter(like="_G").astype(float)
        grid = grids[number % len(grids)]
        if "generator" in truth:
            truth["bus"] = grid.machine_buses[truth["generator"]]
        yield grid, sampler().with_bias(smeared(frame) if filtered else frame, number), truth


def faults(pmu_filter: str, stride: int) -> Iterator[Case]:
    for seed, line in enumerate(IEEE39.outages()[::stride]):
        events = {1.0: LineTrip(*line, fault_cycles=5)}
        options = {"sensor_bias": 0.003, "pmu_filter": pmu_filter, "random_state": seed}
        frame = make_detailed(moved(IEEE39, seed), duration=2, events=events, **options).frame
        yield IEEE39, frame, {"kind": "line", **line._asdict()}


def ambient() -> Iterator[dict[str, Any]]:
    own = make_detailed(moved(IEEE39, 0), sensor_bias=0.003, random_state=0).frame
    lines = [f"{line.from_bus}-{line.to_bus}" for line in IEEE39.lines.itertuples()]
    sites = [f"B{bus}" for bus in range(1, 39)] + lines[:42]
    records = {"own 39-bus": (IEEE39, own)}
    for seed in range(3):
        wide = make_detailed(IEEE39, duration=3600, sites=sites, random_state=seed).frame
        records[f"an hour of its 200 channels, without errors, seed {seed}"] = IEEE39, wide
    for system in ("ieee39", "kundur", "ieee14") if DETAILED.exists() else ():
        frame = pd.read_parquet(DETAILED / system / "ambient.parquet")
        frame = frame.set_index("time") if "time" in frame else frame
        records[f"third-party {system}"] = wrong_model(system, 0), sampler().with_bias(frame, 0)
    for name, (grid, frame) in records.items():
        found: list[pd.Series] = []
        alarms = TopologyChangeDetector(grid).monitor(
            frame, step=max(10, len(frame) / 3600), on_event=found.append
        )
        yield {"record": name, "events": len(found), "alarms": len(alarms)}


def two_trips(runs: int = 6) -> dict[str, Any]:
    rng, delays, named, extra = np.random.default_rng(0), [], 0, 0
    for seed in range(runs):
        first = IEEE39.outages()[rng.integers(35)]
        others = IEEE39.without_line(*first).outages()
        trips = {3.0: first, 7.0: others[rng.integers(len(others))]}
        events = {time: LineTrip(*line) for time, line in trips.items()}
        options = {"sensor_bias": 0.003, "pmu_filter": "P", "random_state": seed}
        frame = make_detailed(moved(IEEE39, seed), duration=9, events=events, **options).frame
        chunks = (frame.iloc[at : at + 30] for at in range(0, len(frame), 30))
        for alarm in TopologyChangeDetector(IEEE39).monitor(chunks).itertuples():
            near = [time for time in trips if abs(alarm.onset - time) < 0.2]
            delays += [alarm.time - time for time in near]
            named += sum(alarm.suspects[0] == trips[time] for time in near)
            extra += not near
    return {
        "trips found": f"{len(delays)} of {2 * runs}",
        "right line first": named,
        "longest delay, s": max(delays),
        "other alarms": extra,
    }


def main() -> None:
    print("## Events\n")
    cases = {}
    if DETAILED.exists():
        cases["TOPS 39-bus"] = third_party("ieee39")
        cases["the same, smeared over three frames"] = third_party("ieee39", filtered=True)
        cases["TOPS Kundur (either parallel circuit counts)"] = third_party("kundur")
    cases["own 39-bus, 5-cycle fault, class P filter"] = faults("P", 1)
    cases["the same, class M filter, every third line"] = faults("M", 3)
    section(
        "Naming an event",
        "Two seconds at the machines' terminals, with transformer bias and with loads and dispatch "
        "moved by ±5 %. The models of the TOPS systems have reactances 2 % off. The detector has "
        "its defaults, and is not told that there is an event.",
        pd.DataFrame(score(*pair) for pair in cases.items()),
    )
    section(
        "Ambient data",
        "`monitor` on ten minutes with the same errors, unless stated. The hours have `step=30`.",
        pd.DataFrame(ambient()),
    )
    section(
        "Two trips in a stream",
        "Two random lines of the 39-bus open 4 s apart, behind a class P filter. `monitor` gets "
        "the frames a second at a time.",
        pd.DataFrame([two_trips()]),
    )
