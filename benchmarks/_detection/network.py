"""Outages from the network equations: power, location, false alarms and cost."""

import resource
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from _detection.common import DETAILED, SHARED, ranking, sampler, section, wrong_model
from skpmu import TopologyChangeDetector
from skpmu.datasets import make_topology_classification
from skpmu.grid import Grid, Line, load_grid
from skpmu.grid._grid import changed, system_of

N_MODELS = 20
Case = tuple[TopologyChangeDetector, pd.DataFrame, Line | None]

CONDITIONS: dict[str, dict[str, Any]] = {
    "exact network and sensors": {"reactances": 0.0, "bias": False},
    "reactances 2 % off, transformer bias": {},
    "the same, half the machines unobserved": {"half": True},
    "as the second, assumed loads 20 % off, `tolerance=0.2`": {"loads": 0.2, "tolerance": 0.2},
}
FURTHER: dict[str, dict[str, Any]] = {
    "as the second, all assumed loads and dispatch at 70 %": {"level": 0.7},
    "as the second, after `fit` on 10 other intact records with the same errors": {"fitted": True},
    "reactances 2 % off, no bias": {"bias": False},
    "the same, `sensor_error=1e-4`": {"bias": False, "sensor_error": 1e-4},
}


def score(cases: Iterable[Case]) -> tuple[dict[str, Any], pd.DataFrame]:
    rows = []
    for detector, frame, line in cases:
        start = time.process_time()
        row = {"p": detector.p_values([frame])[0], "seconds": time.process_time() - start}
        if line is not None:
            first = detector.locate(frame).iloc[0]
            row |= {"right": float(tuple(first.iloc[:3]) == line), "stated": first["probability"]}
        rows.append(row)
    table = pd.DataFrame(rows)
    y, p = table["right"].notna().to_numpy(), table["p"].to_numpy()
    figures = {
        "records": len(table),
        **ranking(y, -p),
        "right line first": table["right"].mean(),
        "flagged, changed": np.mean(p[y] < 0.01),
        "flagged, intact": np.mean(p[~y] < 0.01),
        "CPU s a record": round(table["seconds"].mean(), 2),
    }
    return figures, table[y]


def third_party(
    records: list[tuple[pd.DataFrame, int]],
    *,
    bias: bool = True,
    half: bool = False,
    fitted: bool = False,
    tolerance: float = 0.05,
    sensor_error: float = 0.002,
    n_models: int = N_MODELS,
    **errors: float,
) -> Iterator[Case]:
    """Each record meets one of several wrong models, and has biases and PMUs of its own."""
    draw, with_bias = sampler().draw, sampler().with_bias
    for seed in range(n_models):
        grid = wrong_model("ieee39", seed, **errors)
        detector = TopologyChangeDetector(grid, tolerance=tolerance, sensor_error=sensor_error)
        if fitted:  # on even cases, while the odd ones are judged
            cases = range(2 + 10 * seed, 22 + 10 * seed, 2)
            detector.fit([with_bias(draw(DETAILED / "ieee39", k, 2, k), seed) for k in cases])
        for at in range(seed, len(records), n_models):
            frame, branch = records[at]
            frame = with_bias(frame, seed if fitted else at) if bias else frame
            if half:
                kept = np.random.default_rng(at).permutation(grid.machines)[:5]
                frame = frame[[name for name in frame if name[3:] in kept]]
            yield detector, frame, None if branch < 0 else Line(*grid.lines.iloc[branch, :3])


def detailed_machines() -> None:
    folder = DETAILED / "ieee39"
    out = sampler().load(folder)[-1]["out"]
    short, long = (
        [(sampler().draw(folder, case, seconds, case), out[case]) for case in cases]
        for seconds, cases in ((2, range(1, len(out))), (60, range(1, len(out), 2)))
    )
    runs = [(name, 2, short, options) for name, options in CONDITIONS.items()]
    runs += [(name, 60, long, options) for name, options in CONDITIONS.items()]
    undeclared = "as the second, assumed loads 20 % off, undeclared, a draw for each record"
    runs += [(undeclared, 2, short, {"loads": 0.2, "n_models": len(short)})]
    runs += [(name, 2, short[::2], options) for name, options in FURTHER.items()]
    results = [score(third_party(records, **options)) for *_, records, options in runs]
    section(
        "The 39-bus system of TOPS",
        "Sixth-order machines with exciters, governors and stabilisers, seen at their terminals. "
        "Each record has its own loads and dispatch, within ±5 %; about a third lack one of 35 "
        "lines. Reactance errors are normal, in 20 draws. Each channel's bias is uniform within "
        "0.3 % and 0.2°, and load errors within ±20 %. The detector has no labels, and its "
        "defaults unless stated. Recall is at the threshold that 1 % of the intact records "
        'exceed; "flagged" is at its own, for a nominal 1 %.',
        pd.DataFrame(
            {"condition": name, "seconds": seconds} | figures
            for (name, seconds, *_), (figures, _) in zip(runs, results, strict=True)
        ),
    )
    located = pd.concat([table for _, table in results[: len(CONDITIONS)]])
    groups = located.groupby(pd.cut(located["stated"], [0, 0.4, 0.6, 0.9, 1.01]), observed=True)
    table = groups.agg(a=("right", "size"), b=("stated", "mean"), c=("right", "mean"))
    section(
        "Calibration of the line probabilities",
        "The outages of the first four rows, grouped by the probability given to the first line.",
        table.set_axis(["records", "mean probability", "share right"], axis=1),
    )


def own_generator() -> None:
    errors = {"sensor_bias": 0.003, "impedance_error": 0.02}
    classical = {"phasors": "only", "rate": 30, "sensor_noise": 1e-4}
    buses = {"sites": [f"B{bus}" for bus in range(1, 30, 2)]}
    buses["missing"] = load_grid("ieee39").machines
    rows = []
    for name, about, n, options in [
        ("wscc9", "detailed, with errors", 40, {"detailed": True} | errors),
        ("ieee39", "detailed, with errors", 70, {"detailed": True} | errors),
        ("ieee39", "the same, 15 bus voltages alone", 40, {"detailed": True} | errors | buses),
        ("ieee145", "classical, exact", 50, classical),
        ("ieee145", "classical, with errors", 50, classical | errors),
    ]:
        X, _, lines = make_topology_classification(name, n, 2, 0, return_lines=True, **options)
        detector = TopologyChangeDetector(load_grid(name))
        figures, _ = score((detector, *pair) for pair in zip(X, lines, strict=True))
        rows.append({"grid": name, "records of": about} | figures)
    section(
        "Records of `make_topology_classification`",
        "Two seconds at the machines' terminals, seed 0, default detector. The errors are "
        "`sensor_bias=0.003` and `impedance_error=0.02`.",
        pd.DataFrame(rows),
    )


def power_flow_record(grid: Grid, line: Line | None, rng: np.random.Generator) -> pd.DataFrame:
    """Two seconds at the terminals, from a power flow with moved loads and wrong reactances."""
    network = system_of(grid).network
    reactances = network.parameters[:, 1] * rng.lognormal(0, 0.02, len(network.lines))
    actual = changed(
        grid,
        "wrong",
        replace(system_of(grid), network=network.with_reactance(slice(None), reactances)),
    )
    actual = actual if line is None else actual.without_line(*line)
    load, dispatch = (rng.uniform(0.95, 1.05, len(x)) for x in (grid.loads, grid.machines))
    schedule = system_of(grid).point.schedule
    surplus = schedule.generation.real @ (dispatch - 1)
    surplus -= schedule.demand[schedule.demand != 0].real @ (load - 1)
    dispatch -= surplus / schedule.generation.real.sum()
    point = system_of(actual.with_loading(load=load, dispatch=dispatch)).point
    columns = {}
    for part, phasors in {"v": point.terminal_voltage, "i": point.current}.items():
        for machine, phasor in zip(grid.machines, phasors, strict=True):
            gain, phase = rng.uniform(-0.003, 0.003, 2)
            columns[f"{part}m_{machine}"] = abs(phasor) * (1 + gain) + rng.normal(0, 1e-4, 60)
            columns[f"{part}a_{machine}"] = np.angle(phasor) + phase + rng.normal(0, 1e-4, 60)
    return pd.DataFrame(columns, np.arange(60) / 30)


def raw_cases(grid: Grid, n: int) -> list[Case]:
    rng, outages, cases = np.random.default_rng(0), grid.outages(), list[Case]()
    while len(cases) < n:
        line = outages[rng.integers(len(outages))] if len(cases) % 2 else None
        try:
            cases.append((TopologyChangeDetector(grid), power_flow_record(grid, line, rng), line))
        except ValueError:  # no power flow without that line
            continue
    return cases


def raw_files() -> None:
    rows = []
    for name, n in {"savnw": 20, "npcc140": 16, "wecc240": 10, "activsg2000": 4}.items():
        grid = load_grid(SHARED / "formats" / "psse" / f"{name}.raw")
        cases = raw_cases(grid, n)
        figures, _ = score(cases)
        detector, frame, _ = cases[0]
        start = time.process_time()
        visible = (detector.detectability(frame)["detection_probability"] > 0.5).mean()
        rows.append(
            {"case": name, "buses": len(grid.voltages)}
            | {key: value for key, value in figures.items() if key != "recall"}
            | {
                "peak MB of the process": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10,
                "outages called visible": visible,
            }
            | {"CPU s of `detectability`": round(time.process_time() - start, 1)}
        )
    section(
        "PSS/E cases without machine data",
        "Power flows with the same errors, seen at every generator; the outages are drawn at "
        "random. There is no set-up beyond loading the case: the first record is among those "
        "timed. The samples are small, and serve mainly to show the cost.",
        pd.DataFrame(rows),
    )


def main() -> None:
    print("## Outages, from the network equations\n")
    if SHARED.exists():
        detailed_machines()
    own_generator()
    if SHARED.exists():
        raw_files()
