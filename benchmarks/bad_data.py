"""Faulty PMUs: what the checks name, what the modes are worth after them, and false accusations.

Run ``python benchmarks/bad_data.py``, or name some of its parts: ``faults``, ``sound``, ``field``,
``cost`` and ``size``. It needs the folder ``shared`` beside the checkout.
"""

import json
import sys
import time
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from _common import opening, section
from _detection.common import DETAILED, SHARED, sampler, wrong_model
from scipy.interpolate import CubicSpline

import skpmu
from skpmu.datasets import GeneratorTrip, LineTrip, LoadStep, make_detailed
from skpmu.grid import Grid, load_grid
from skpmu.io import read_pmu
from skpmu.observation import observe
from skpmu.preprocessing._screen import screen

SYSTEMS = ("kundur", "ieee14", "ieee39")
SEEDS, SECONDS = range(200, 210), 200
PARTS = ("vm", "va", "im", "ia")
Spoil = Callable[[pd.DataFrame, str, str, np.random.Generator], pd.DataFrame]


def of(site: str, parts: Any = PARTS) -> list[str]:
    return [f"{part}_{site}" for part in parts]


def frozen_channel(frame, site, other, rng):
    (column,) = of(site, [rng.choice(PARTS)])
    return frame.assign(**{column: frame[column].iloc[0]})


def frozen_pmu(frame, site, other, rng):
    start = rng.uniform(0.1, 0.6) * SECONDS
    held = (frame.index > start) & (frame.index < start + 0.3 * SECONDS)
    return frame.assign(**{name: frame[name].mask(held).ffill() for name in of(site)})


def straight_lines(frame, site, other, rng):
    lost = (frame.index + rng.uniform(0, 20)) % 20 < rng.uniform(0.3, 1.5)
    lost[[0, -1]] = False
    kept, steady = frame.index[~lost], {name: np.unwrap(frame[name]) for name in of(site)}
    return frame.assign(**{n: np.interp(frame.index, kept, x[~lost]) for n, x in steady.items()})


def splines(frame, site, other, rng):
    lost = (frame.index + rng.uniform(0, 20)) % 20 < rng.uniform(0.5, 1.5)
    lost[:30] = lost[-30:] = False
    curves = {n: CubicSpline(frame.index[~lost], np.unwrap(frame[n])[~lost]) for n in of(site)}
    return frame.assign(**{name: curve(frame.index) for name, curve in curves.items()})


def ratio_step(frame, site, other, rng):
    (column,) = of(site, [rng.choice(["vm", "im"])])
    after = frame.index > rng.uniform(0.2, 0.8) * SECONDS
    return frame.assign(**{column: frame[column] * (1 + rng.uniform(0.01, 0.02) * after)})


def dropout(frame, site, other, rng):
    start = rng.uniform(0.1, 0.8) * SECONDS
    lost = (frame.index > start) & (frame.index < start + 0.1 * SECONDS)
    return frame.assign(**{name: frame[name].mask(lost, 0.0) for name in of(site)})


def late(frame, site, other, rng):
    return frame.assign(**frame[of(site)].shift(rng.integers(1, 4))).iloc[3:]


def late_by_halves(fine, site, other, rng):
    """Of a record at twice the rate."""
    return fine.assign(**fine[of(site)].shift(rng.choice([1, 3]))).iloc[4::2]


def turned(frame, site, degrees):
    return frame.assign(
        **{name: frame[name] + np.deg2rad(degrees) for name in of(site, PARTS[1::2])}
    )


def clock_step(frame, site, other, rng):
    after = frame.index > rng.uniform(0.1, 0.9) * SECONDS
    return turned(frame, site, rng.choice([-1, 1]) * rng.uniform(1, 2) * after)


def clock_drift(frame, site, other, rng):
    since = np.maximum(frame.index - rng.uniform(0.5, 0.7) * SECONDS, 0)
    return turned(frame, site, rng.choice([-1, 1]) * rng.uniform(0.1, 1) * since)


def phase_shift(frame, site, other, rng):
    return turned(frame, site, rng.choice([-120, -30, 30, 120]))


def swapped(frame, site, other, rng):
    names = dict(zip(of(site) + of(other), of(other) + of(site), strict=True))
    return frame.rename(columns=names)[frame.columns]


FAULTS: dict[str, tuple[str | None, Spoil]] = {
    "none": (None, lambda frame, *_: frame),
    "one channel frozen throughout": ("frozen", frozen_channel),
    "a PMU frozen for 60 s": ("frozen", frozen_pmu),
    "straight lines over 0.3 to 1.5 s in every 20 s": ("interpolated", straight_lines),
    "zeros for 20 s": ("dropout", dropout),
    "one to three frames late": ("delay", late),
    "half a frame or one and a half late": ("delay", late_by_halves),
    "a clock step of 1 to 2°": ("clock step", clock_step),
    "a clock that drifts by 0.1 to 1°/s": ("clock drift", clock_drift),
    "turned by 30° or 120°": ("phase shift", phase_shift),
    "two labels swapped": ("swapped", swapped),
    "splines over 0.5 to 1.5 s in every 20 s": ("interpolated", splines),
    "a ratio that steps by 1 to 2 %": ("ratio step", ratio_step),
}


@cache
def truth(system: str) -> dict[str, Any]:
    return json.loads((DETAILED / system / "truth.json").read_text())


@cache
def true_grid(system: str) -> Grid:
    return load_grid(DETAILED / system, frequency=truth(system)["frequency_hz"])


def inside(modes: pd.DataFrame, true: list[dict[str, float]]) -> pd.DataFrame:
    """For each pair of a listed and a true mode, whether each 95 % interval holds the truth."""
    table = pd.DataFrame(true)
    frequency, damping = (
        np.abs(modes[[value]].to_numpy() - table[value].to_numpy()) / modes[[error]].to_numpy()
        for value, error in (("frequency_hz", "frequency_se"), ("damping_ratio", "damping_se"))
    )
    return np.stack([frequency, damping], axis=-1)


def covered(scores: np.ndarray) -> list[bool]:
    """For each row's nearest column, whether each of the two intervals holds it."""
    if scores.shape[1] == 0:
        return [False] * 2 * len(scores)
    nearest = np.nan_to_num(np.hypot(*np.moveaxis(scores, 2, 0)), nan=np.inf).argmin(axis=1)
    return (scores[np.arange(len(scores)), nearest] < 1.96).ravel().tolist()


def faults(seeds: range = SEEDS) -> None:
    rows = []
    for system, seed in ((system, seed) for system in SYSTEMS for seed in seeds):
        grid, true = true_grid(system), truth(system)
        fine = sampler().draw(DETAILED / system, 0, SECONDS, seed, rate=60, turbine=2e-4)
        fine = sampler().with_bias(fine, seed)
        for number, (name, (kind, spoil)) in enumerate(FAULTS.items()):
            rng = np.random.default_rng([seed, number])
            site, other = rng.choice(grid.machines, 2, replace=False).tolist()
            record = fine if spoil is late_by_halves else fine.iloc[::2]
            (seen,) = observe(spoil(record, site, other, rng), grid)
            named = {(each.site, each.kind) for each in seen.faults}
            faulty = {site, other} if kind == "swapped" else {site} if kind else set()
            is_right = {(at, kind) for at in faulty} <= named and {at for at, _ in named} == faulty
            row = {"fault": name, "system": system, "right": is_right}
            modes = skpmu.ModeEstimator().fit(seen.frame).modes_.query("damping_ratio < 0.25")
            row["listed"] = covered(inside(modes, true["modes"] + true["other_modes"]))
            # HybridA is dear, so each record of the largest system meets every third fault.
            if system != "ieee39" or (seed + number) % 3 == 0:
                modes = skpmu.HybridA(grid).fit(seen.frame).modes_
                row["hybrid"] = covered(inside(modes, true["modes"]).transpose(1, 0, 2))
            rows.append(row)
    table = pd.DataFrame(rows)
    table = pd.concat([table, table[table["fault"] != "none"].assign(fault="**all faults**")])
    groups = table.groupby("fault", sort=False)
    result = table.pivot_table("right", "fault", "system", sort=False).add_prefix("named, ")
    for title, column in (("`HybridA`", "hybrid"), ("`ModeEstimator`", "listed")):
        result[f"inside, {title}"] = groups[column].agg(lambda x: np.mean(x.dropna().sum()))
    section(
        "One faulty PMU",
        f"{len(seeds)} records of {SECONDS} s from each of three systems simulated by TOPS and "
        "ANDES, seen at the machines' terminals, with transformer errors and turbine noise. The "
        'faulty PMU is drawn at random. "Named" is the share of records in which its site and kind '
        'are right and no other site is blamed; the target is 0.9. "Inside" is the share of 95 % '
        "intervals of frequency and damping that hold the truth; the target is 0.88. For "
        "`HybridA`, which is told the true network and machine data, it counts every true swing "
        "mode, and a third of the 39-bus records. For `ModeEstimator` it counts the listed modes "
        "with under 25 % damping.",
        result.reset_index(),
    )


def fresh_records(seeds: range) -> Iterator[tuple[str, Grid, pd.DataFrame]]:
    draw, with_bias, planning = sampler().draw, sampler().with_bias, import_module("planning")
    for system, seed in ((system, seed) for system in SYSTEMS for seed in seeds):
        folder, out = DETAILED / system, sampler().load(DETAILED / system)[-1]["out"]
        rng = np.random.default_rng(seed)
        frame = with_bias(draw(folder, rng.choice(np.flatnonzero(out < 0)), 120, seed), seed)
        yield "ambient; the case's reactances 2 % off", wrong_model(system, seed), frame
        yield "the same, and its loads up to 20 % off", wrong_model(system, seed, loads=0.2), frame
        for case in rng.choice(np.flatnonzero(out >= 0), 2) if out.max() >= 0 else ():
            frame = with_bias(draw(folder, case, 20, seed), seed)
            yield "a line is out, unknown to the case", wrong_model(system, seed), frame
    placements = [{"substations": [2, 6, 16]}, {"substations": [16]}, {"voltages": range(1, 27, 2)}]
    placements.append({"plants": true_grid("ieee39").machines})
    for seed, places in ((seed, places) for seed in seeds for places in placements):
        case = np.random.default_rng(seed).integers(1, 300)
        frame = planning.draw(DETAILED / "ieee39", case=case, seconds=30, seed=seed, **places)
        grid = wrong_model("ieee39", seed, loads=0.2 * (seed % 2))
        yield "substations, bus voltages or high sides; every other case's loads off", grid, frame
    grid = load_grid("ieee39")
    for seed in seeds:
        rng = np.random.default_rng(seed)
        line = LineTrip(*grid.outages()[rng.integers(35)], fault_cycles=4)
        for event in (line, LoadStep(bus=20, change=0.2), GeneratorTrip(f"G{rng.integers(2, 9)}")):
            options = {"pmu_filter": "PM"[seed % 2], "sensor_bias": 0.003, "random_state": seed}
            frame = make_detailed(grid, duration=10, events={5: event}, **options).frame
            yield "10 s about a fault, trip or step, through a PMU's filter", grid, frame
        options = {
            "pmu_filter": "PM"[seed % 2],
            "rate": (10, 30, 60)[seed % 3],
            "random_state": seed,
        }
        frame = make_detailed(grid, duration=300, **options).frame
        yield "300 s through a PMU's filter, at 10 to 60 frames/s", grid, frame
        for decimals in (3, 4):
            yield "the same, rounded to 3 or 4 decimals", grid, frame.round(decimals)


def stored_records() -> Iterator[tuple[str, Grid | None, pd.DataFrame]]:
    for system in ("kundur", "ieee39"):
        grid, frames = wrong_model(system, 0), pd.read_parquet(DETAILED / system / "events.parquet")
        for number, frame in frames.groupby("event"):
            frame = frame.set_index("time").drop(columns="event").astype(float)
            frame = sampler().with_bias(frame, number)
            yield "2 s about a trip or a load step, from TOPS", grid, frame
    for path in sorted((SHARED / "oscillations").glob("*.parquet")):
        frame = pd.read_parquet(path).astype(float)
        yield "forced oscillations and ringdowns, without a grid", None, frame


def sound(seeds: range = SEEDS) -> None:
    groups = {
        "Sound PMUs, in fresh records": (
            fresh_records(seeds),
            f"The records are drawn from seeds {seeds[0]} to {seeds[-1]}, on which the checks "
            "were not developed. The target is at most 0.02.",
        ),
        "Sound PMUs, in stored records": (
            stored_records(),
            "These records were used in developing the checks, so they prove less.",
        ),
    }
    for title, (records, origin) in groups.items():
        rows = []
        for name, grid, frame in records:
            found = (screen(frame) if grid is None else observe(frame, grid)[0]).faults
            rows.append({"records": name, "accused": bool(found), "of": {x.kind for x in found}})
        table = pd.DataFrame(rows)
        table = pd.concat([table, table.assign(records="**all**")]).groupby("records", sort=False)
        section(
            title,
            f"The share of records in which any fault is reported. {origin}",
            table.agg(
                number=("accused", "size"),
                accused=("accused", "mean"),
                of=("of", lambda kinds: ", ".join(sorted(set().union(*kinds)))),
            ).reset_index(),
        )


def field() -> None:
    folder = SHARED / "field"
    records = {
        "ISO-NE case 3": read_pmu(folder / "isone" / "case3_rebuilt.csv"),
        "two 345 kV terminals": read_pmu(sorted((folder / "oge").glob("*.csv"))),
        "95 angles": read_pmu(folder / "wide_area_angles" / "raw_data.csv", columns="va", rate=10),
        "OpenPMU": read_pmu(folder / "openpmu" / "rio_2012-12-12.csv"),
        "three micro-PMUs": read_pmu(sorted((folder / "upmu").glob("*.csv"))),
        "two bench PMUs": read_pmu(folder / "c37118" / "C37.118_2PMUsInSync_TCP.pcap"),
    }
    rows = []
    for name, frame in records.items():
        found = screen(skpmu.frame.positive_sequence(frame)).faults
        for kind in Counter(each.kind for each in found) or ["none"]:
            own = [each for each in found if each.kind == kind]
            sites = list(dict.fromkeys(each.site or "all" for each in own))
            spans = list(dict.fromkeys(f"{each.start:.1f}–{each.end:.1f}" for each in own))
            rows.append((name, kind, len(own), first_few(sites), first_few(spans)))
    section(
        "Field records",
        "What the checks that need no grid find in public recordings.",
        pd.DataFrame(rows, columns=["record", "fault", "rows", "sites", "seconds"]),
    )


def first_few(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def seconds_of(call: Callable[..., Any], *arguments: Any) -> float:
    times = []
    for _ in range(2):
        start = time.process_time()
        call(*arguments)
        times.append(time.process_time() - start)
    return min(times)


def cost() -> None:
    grid, frame = true_grid("ieee39"), sampler().draw(DETAILED / "ieee39", seconds=600)
    isone = read_pmu(SHARED / "field" / "isone" / "case3_rebuilt.csv")
    runs = {
        "39-bus, 600 s": (screen, frame),
        "39-bus, 600 s, with its grid": (observe, frame, grid),
        "ISO-NE case 3": (screen, isone),
    }
    rows = [
        (name, seconds_of(check, *given), seconds_of(skpmu.analyze, *given))
        for name, (check, *given) in runs.items()
    ]
    table = pd.DataFrame(rows, columns=["record", "checks, s", "`analyze`, s"])
    section(
        "Cost",
        "CPU seconds on one core. The target for the share is 0.1.",
        table.assign(share=table.iloc[:, 1] / table.iloc[:, 2]),
    )


def wide_record(name: str, n_sites: int, seconds: float) -> tuple[Grid, pd.DataFrame]:
    """Every machine's phasors, and those of line ends up to so many sites."""
    grid, rng = load_grid(name), np.random.default_rng(0)
    ends = dict.fromkeys(line[:2][::way] for way in (1, -1) for line in grid.outages())
    lines = {f"{a}-{b}": f"B{a}" for a, b in list(ends)[: n_sites - len(grid.machines)]}
    options = {"sites": [*lines, *dict.fromkeys(lines.values())], "noise": 0.001, "random_state": 0}
    frame = make_detailed(grid, duration=seconds, **options).frame
    columns = {name: column for name, column in frame.items() if "_B" not in name}
    for (line, bus), part in product(lines.items(), ("vm", "va")):
        columns[f"{part}_{line}"] = frame[f"{part}_{bus}"] + rng.normal(0, 1e-4, len(frame))
    return grid, pd.DataFrame(columns)


def size() -> None:
    rows = []
    for case in (("ieee39", 10, 600), ("ieee39", 50, 3600), ("ieee145_detailed", 400, 600)):
        grid, frame = wide_record(*case)
        tracemalloc.start()
        found = observe(frame, grid)[0].faults
        peak = tracemalloc.get_traced_memory()[1] / (8 * frame.size)
        tracemalloc.stop()
        times = seconds_of(screen, frame), seconds_of(observe, frame, grid)
        rows.append((case[2] // 60, frame.shape[1], *times, peak, len(found)))
    columns = ["minutes", "channels", "alone, s", "with the grid, s", "memory", "faults"]
    section(
        "Large records",
        "CPU seconds for sound records at 30 frames/s, and the peak of further memory as a "
        "multiple of the record's.",
        pd.DataFrame(rows, columns=columns),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the records are spoilt on purpose
    parts = {part.__name__: part for part in (faults, sound, field, cost, size)}
    if not sys.argv[1:]:
        print(
            opening("Faulty PMUs", "bad_data", "[Bad data](../bad_data.md) describes the checks.")
        )
    for name in sys.argv[1:] or parts:
        parts[name]()
