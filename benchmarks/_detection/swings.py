"""Outages from rotor states: power, location, false alarms and the monitor."""

import time
from typing import Any

import numpy as np
import pandas as pd

from _detection.common import moved, ranking, section
from skpmu import RegressionTheoremA, TopologyChangeDetector
from skpmu.datasets import make_ambient, make_topology_classification
from skpmu.grid import Grid, Line, load_grid

IEEE39 = load_grid("ieee39_paper")
CONDITIONS: dict[str, tuple[int, dict[str, Any]]] = {
    "sensor noise 1e-3": (100, {"sensor_noise": 1e-3}),
    "coloured noise at the machines, 1 s": (100, {"correlation_time": 1.0}),
    "coloured noise at the loads, 1 s": (100, {"noise_at": "loads", "correlation_time": 1.0}),
    "the last with sensor noise, 10 % lost frames, G3 and G9 missing": (
        100,
        {
            "noise_at": "loads",
            "correlation_time": 1.0,
            "sensor_noise": 1e-3,
            "lost_frames": 0.1,
            "missing": ["G3", "G9"],
        },
    ),
    "600 s": (30, {"duration": 600}),
    "one hour, noise at the loads": (8, {"duration": 3600, "noise_at": "loads"}),
}
REFERENCE_CONDITIONS: dict[str, dict[str, Any]] = {
    "white noise at the machines": {},
    "white noise at the loads": {"noise_at": "loads"},
    "coloured noise at the loads, sensor noise": {
        "noise_at": "loads",
        "correlation_time": 1.0,
        "sensor_noise": 1e-3,
    },
}


def location(detector: TopologyChangeDetector, frame: pd.DataFrame, line: Line) -> dict[str, float]:
    table = detector.locate(frame)
    rank = table[list(Line._fields)].to_numpy().tolist().index(list(line))
    return {"first": rank == 0, "first three": rank < 3, "stated": table["probability"][0]}


def classify(name: str, grid: Grid, duration: int, n: int) -> tuple[dict[str, Any], pd.DataFrame]:
    X, y, lines = make_topology_classification(grid, n, duration, 0, return_lines=True)
    detector = TopologyChangeDetector(grid).fit(X)
    start = time.process_time()
    scores = detector.decision_function(X)
    seconds = (time.process_time() - start) / n
    intact = [X[at] for at in np.flatnonzero(y == 0)[:10]]
    papers = TopologyChangeDetector(grid, estimator=RegressionTheoremA(plain=True)).fit(intact)
    baseline = ranking(y, papers.decision_function(X))
    located = pd.DataFrame(
        [location(detector, frame, line) for frame, line in zip(X, lines, strict=True) if line]
    )
    row = {
        "grid": name,
        "seconds": duration,
        "records": n,
        **ranking(y, scores),
        **{f"papers' {key}": value for key, value in baseline.items()},
        "right line first": located["first"].mean(),
        "in first three": located["first three"].mean(),
        "flagged, changed": np.mean(scores[y == 1] > 0),
        "flagged, intact": np.mean(scores[y == 0] > 0),
        "CPU s a record": round(seconds, 2),
    }
    return row, located


def calibration(located: pd.DataFrame) -> pd.DataFrame:
    groups = located.groupby(pd.cut(located["stated"], [0, 0.4, 0.6, 0.9, 1.01]), observed=True)
    table = groups.agg(
        records=("first", "size"), stated=("stated", "mean"), right=("first", "mean")
    )
    return table.rename(columns={"stated": "mean probability", "right": "share right"})


def false_alarms(name: str, n: int, options: dict[str, Any]) -> dict[str, Any]:
    detector, options = TopologyChangeDetector(IEEE39), {"duration": 60} | options
    frames = (
        make_ambient(moved(IEEE39, seed), engine="linear", random_state=seed, **options).frame
        for seed in range(n)
    )
    return counts(name, np.concatenate([detector.p_values(frame) for frame in frames]))


def reference_false_alarms(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """Ten reference periods of 300 s, each with ten records at other loads and dispatch."""
    p = []
    for first in range(0, 110, 11):
        reference, *later = (
            make_ambient(
                moved(IEEE39, seed),
                duration=300 if seed == first else 60,
                engine="linear",
                random_state=seed,
                **options,
            ).frame
            for seed in range(first, first + 11)
        )
        p.append(TopologyChangeDetector().fit(reference).p_values(later))
    return counts(f"no grid, references of 300 s: {name}", np.concatenate(p))


def counts(name: str, p: np.ndarray) -> dict[str, Any]:
    return {
        "condition": name,
        "records": len(p),
        "p < 0.01": sum(p < 0.01),
        "p < 0.1": sum(p < 0.1),
    }


def monitoring(hours: int = 2, trip: float = 83.0) -> dict[str, Any]:
    detector, false, found = TopologyChangeDetector(IEEE39), 0, []
    for seed in range(hours):
        quiet = make_ambient(moved(IEEE39, seed), duration=3600, engine="linear", random_state=seed)
        false += len(detector.monitor(quiet.frame))
    lines = IEEE39.outages()[::2]
    for seed, line in enumerate(lines):
        grid = moved(IEEE39, seed)
        events = {trip: grid.without_line(*line)}
        frame = make_ambient(grid, duration=trip + 120, events=events, random_state=seed).frame
        alarms = detector.monitor(frame).query("time > @trip")
        found += [(a.time, a.onset, line in a.suspects) for a in alarms.head(1).itertuples()]
    times, onsets, named = np.array(found).T
    return {
        "false alarms per hour": f"{false / hours:.2g} ({false} in {hours} h)",
        "trips found within 120 s": f"{len(found)} of {len(lines)}",
        "median delay, s": np.median(times - trip),
        "longest delay, s": np.max(times - trip),
        "median onset error, s": np.median(np.abs(onsets - trip)),
        "line among the suspects": f"{named.sum():.0f} of {len(found)}",
    }


def main() -> None:
    print("## Outages, from the swings of classical machines\n")
    wscc9, ieee145 = load_grid("wscc9_paper"), load_grid("ieee145")
    results = [
        classify("39-bus", IEEE39, 60, 420),
        classify("39-bus", IEEE39, 200, 140),
        classify("9-bus", wscc9, 60, 120),
        classify("9-bus", wscc9, 200, 60),
        classify("145-bus", ieee145.with_damping(ieee145.inertia), 200, 8),
    ]
    section(
        "Detecting and locating an outage",
        "`make_topology_classification` with seed 0: half the records lack one line. The detector "
        "has no labels. Recall is at the threshold that 1 % of the intact records exceed; "
        '"flagged" is at its own threshold, for a nominal 1 %. The papers\' statistic uses '
        "`RegressionTheoremA`. The 145-bus row has too few records to be more than a hint.",
        pd.DataFrame([row for row, _ in results]),
    )
    section(
        "Calibration of the line probabilities",
        "The 39-bus outages above, grouped by the probability given to the first line.",
        calibration(pd.concat([located for _, located in results[:2]])),
    )
    section(
        "False alarms without labels",
        "Counts among intact 39-bus records, of 60 s unless stated, with loads and dispatch moved "
        "by ±5 %.",
        pd.DataFrame(
            [false_alarms(name, *condition) for name, condition in CONDITIONS.items()]
            + [reference_false_alarms(*condition) for condition in REFERENCE_CONDITIONS.items()]
        ),
    )
    section(
        "Monitoring",
        "Default settings on the 39-bus. Every second line of `outages()` trips, one a run.",
        pd.DataFrame([monitoring()]),
    )
