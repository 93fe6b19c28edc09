"""Time and peak memory of what users call: against the last release, and at ten times the size.

It needs git, Linux and the ``benchmark`` extra. Name words to run only the works that hold them.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import reading
from _common import RELEASE, ROOT, opening, section, unpack_commit
from _neighbours import make_neighbours

from skpmu.datasets import (
    Brake,
    Forcing,
    GeneratorTrip,
    make_ambient,
    make_detailed,
    make_ieee39,
    make_ieee145,
    make_wscc9,
)
from skpmu.preprocessing import CenterOfInertia

FOLDER = Path(os.environ.get("SURVEY_FOLDER") or tempfile.mkdtemp())
SEED = 8
SIZES = [("wscc9", 600), ("ieee39", 600), ("ieee39", 6000)]
ANALYZE = "command('analyze', file, '--grid', '{grid}')"
ONE_LAG = "RegressionTheoremA().fit(X).state_matrix_"

# The work, its record and grid, its code, and the code of a peer.
AGAINST_THE_RELEASE = [
    ("`analyze --grid`, 60 min of 40 channels", "phasors ieee39 3600", ANALYZE),
    ("`analyze --grid`, 60 min of 200 channels", "phasors ieee145 3600", ANALYZE),
    (
        "`track(ModeEstimator())`, 600 s every 60 s of that hour of 40 channels",
        "phasors ieee39 3600",
        "track(ModeEstimator(), X, window=600, step=60)",
    ),
    ("`watch`, the same", "phasors ieee39 3600", "command('watch', file, '--step', 60)"),
    ("`ModeEstimator`, 60 min of 200 channels", "phasors ieee145 3600", "ModeEstimator().fit(X)"),
    (
        "`ForcedOscillationLocator`, the same",
        "phasors ieee145 3600",
        "ForcedOscillationLocator().fit(X)",
    ),
    (
        "`locate_events`, the same",
        "phasors ieee145 3600",
        "TopologyChangeDetector(grid).locate_events(X)",
    ),
    ("`analyze`, 10 min of 1,600 channels", "many ieee145 600", "command('analyze', file)"),
    (
        "`read_pmu`, an hour of CSV",
        "export - 3600",
        "read_pmu(folder / 'export.csv')",
        "pd.read_csv(folder / 'export.csv', engine='pyarrow')",
    ),
    (
        "`read_pmu`, an hour of Parquet",
        "export - 3600",
        "read_pmu(folder / 'export.parquet')",
        "pd.read_parquet(folder / 'export.parquet')",
    ),
    ("one-lag fit, 18 states", "centred ieee39 200", ONE_LAG, "floor(values)"),
    ("one-lag fit, 98 states", "centred ieee145 200", ONE_LAG, "floor(values)"),
    (
        "`StructuredA`, 200 machines",
        "neighbours - 200",
        "StructuredA(inertia).fit(X).state_matrix_",
        "logm(VAR(values[:, 1:]).fit(1).coefs[0])",
    ),
]
SURVEY = [
    ("`read_pmu`, Parquet", "phasors", "read_pmu(file)"),
    ("`make_detailed`", "phasors", "make_detailed(grid, duration={seconds}, random_state=0)"),
    ("`RegressionTheoremA`", "centred", ONE_LAG),
    ("`MaxLikelihoodA`", "centred", "MaxLikelihoodA().fit(X).state_matrix_"),
    ("`LyapunovJacobian`", "centred", "LyapunovJacobian(inertia).fit(X).jacobian_"),
    ("`LoadTauEstimator`", "loads", "LoadTauEstimator().fit(X).tau_"),
    ("`StructuredA`", "rotors", "StructuredA(inertia).fit(X).state_matrix_"),
    ("`diagnose`, with that fit", "rotors", "diagnose(StructuredA(inertia).fit(X), X)"),
    (
        "`track`, 200 s every 5 s",
        "centred",
        "track(RegressionTheoremA(), X, window=200, step=5)",
    ),
    ("`ModeEstimator`", "phasors", "ModeEstimator().fit(X)"),
    ("`RingdownEstimator`", "events", "RingdownEstimator().fit(X)"),
    ("`ForcedOscillationLocator`", "forced", "ForcedOscillationLocator(base_mva=100).fit(X)"),
    ("`InertiaEstimator`", "phasors", "InertiaEstimator(grid).fit(X)"),
    ("`HybridA`", "phasors", "HybridA(grid).fit(X)"),
    ("`ModelCalibrator`", "phasors", "ModelCalibrator(grid).fit(X)"),
    ("`PlantCalibrator`, 10 s or 100 s", "trip", "PlantCalibrator(grid, 'G2').fit(X)"),
    ("`TopologyChangeDetector`", "phasors", "TopologyChangeDetector(grid).p_values([X])"),
    ("`locate_events`", "events", "TopologyChangeDetector(grid).locate_events(X)"),
    ("`analyze`, with a grid", "events", "analyze(X, grid)"),
    (
        "`skpmu analyze --grid --html`",
        "events",
        ANALYZE[:-1] + ", '--html', folder / 'a.html', '--force')",
    ),
    ("`skpmu validate`", "phasors", "command('validate', file, '--grid', '{grid}')"),
    ("`skpmu scan`", "events", "command('scan', file, '--out', folder / str(np.random.rand()))"),
    ("`skpmu watch --grid`", "events", "command('watch', file, '--grid', '{grid}')"),
]


def simulated(kind: str, grid: str, seconds: float) -> tuple[pd.DataFrame, pd.Series | None]:
    """A record from a seed that nothing was profiled on, and its machines' inertias."""
    options: dict[str, Any] = {"duration": seconds, "random_state": SEED, "engine": "linear"}
    if kind == "neighbours":
        data = make_neighbours(int(seconds), seed=SEED)
    elif kind == "loads":
        data = make_ambient(f"{grid}_paper_load", **options)
    elif kind in ("rotors", "centred"):
        data = {"wscc9": make_wscc9, "ieee39": make_ieee39, "ieee145": make_ieee145}[grid](
            **options
        )
        if kind == "centred":
            return CenterOfInertia(data.inertia).fit_transform(data.frame), data.inertia
    else:
        options |= {
            "events": {"events": {seconds / 2: Brake(bus=8, power=0.3)}},
            "forced": {"forcing": Forcing("G2", 0.7, 0.05, start=seconds / 2)},
            "trip": {"events": {2: GeneratorTrip("G3")}, "duration": seconds / 60},
        }.get(kind, {})
        data = make_detailed(grid, **options)
    if kind == "many":  # eight PMUs at each plant, each with noise of its own
        noise = np.random.default_rng(SEED).normal(0, 1e-4, (8, *data.frame.shape))
        copies = [
            (data.frame + own).add_suffix(letter)
            for letter, own in zip("abcdefgh", noise, strict=True)
        ]
        return pd.concat(copies, axis=1), None
    return data.frame, data.inertia


@cache
def stored(record: str) -> float:
    """Write a record, and give the megabytes of its values."""
    kind, grid, seconds = record.split()
    if kind == "export":
        for suffix in ("csv", "parquet"):
            reading.write(FOLDER / f"export.{suffix}", 1)
        return reading.hour_of_export(0).nbytes / 1e6
    if not (path := FOLDER / f"{record}.npy").exists():
        frame, inertia = simulated(kind, grid, float(seconds))
        frame.to_parquet(FOLDER / f"{record}.parquet")
        (FOLDER / f"{record}.json").write_text(json.dumps([frame.index.tolist(), list(frame)]))
        if inertia is not None:
            inertia.to_json(FOLDER / f"{record}_inertia.json", double_precision=15)
        np.save(path, frame.to_numpy())
    return path.stat().st_size / 1e6


@cache
def released_code() -> Path:
    (code := FOLDER / "released").mkdir(exist_ok=True)
    unpack_commit(RELEASE, code)
    return code


def cost(work: str, record: str, code: Path = ROOT) -> tuple[float, float]:
    """CPU seconds and peak MB."""
    _, grid, seconds = record.split()
    arguments = FOLDER, record, grid.strip("-"), work.format(grid=grid, seconds=seconds)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("_works.py"), *arguments],
        env=os.environ | threads | {"PYTHONPATH": str(code), "MPLBACKEND": "Agg"},
        stdout=subprocess.PIPE,
        check=True,
    )
    figures = json.loads(done.stdout.splitlines()[-1])
    return figures["seconds"], round(figures["MB"])


def is_wanted(label: str) -> bool:
    return not sys.argv[1:] or any(word in label for word in sys.argv[1:])


def against_the_release() -> Iterator[dict[str, Any]]:
    for label, record, work, *peer in filter(lambda row: is_wanted(row[0]), AGAINST_THE_RELEASE):
        size = stored(record)
        (old, old_peak), (new, peak) = cost(work, record, released_code()), cost(work, record)
        bare = cost(peer[0], record)[0] if peer else None
        yield {
            "work": label,
            "data, MB": round(size),
            "release, s": old,
            "now, s": new,
            "× faster": old / new,
            "release, MB": old_peak,
            "now, MB": peak,
            "× the peer's time": f"{new / bare:.2f} (release {old / bare:.2f})" if bare else "",
        }


def survey() -> Iterator[dict[str, Any]]:
    for label, kind, work in filter(lambda row: is_wanted(row[0]), SURVEY):
        row = {"work": label}
        for grid, seconds in SIZES:
            stored(record := f"{kind} {grid} {seconds}")
            row[f"`{grid}`, {seconds} s"] = "{:.3g} s, {} MB".format(*cost(work, record))
        yield row


if __name__ == "__main__":
    method = f"""Each work runs in a process of its own, on one thread. Times are CPU seconds after
    the imports, the best of several for quick works. Memory is the peak beyond that of the imports
    and so includes the data. The records are simulated from seed {SEED}, which no profile used."""
    print(opening("Time and memory", "survey", method))
    section(
        "Against the last release",
        "Phasors are at 30 frames/s, of the 39-bus and 145-bus systems. The peers are pandas with "
        "pyarrow, two matrix products and a solve, and statsmodels' VAR with a logarithm.",
        pd.DataFrame(against_the_release()),
    )
    section(
        "Every feature, small, usual and ten times as long",
        "Phasors at every machine, which are 12 and 40 channels, or the rotors' states at 50 "
        "frames/s. The records for events have a brake in their middle.",
        pd.DataFrame(survey()),
    )
