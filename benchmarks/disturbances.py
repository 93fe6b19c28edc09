"""The disturbance finder's false alarms and smallest events, and the frequency response."""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from importlib import import_module

import numpy as np
import pandas as pd
from _common import SHARED, opening, section
from scipy import signal

from skpmu import analyze
from skpmu.datasets import GeneratorTrip, LoadStep, make_detailed
from skpmu.estimators._raw_channels import end_to_end
from skpmu.frame._channels import quantities_of
from skpmu.frame._records import as_records
from skpmu.grid import load_grid
from skpmu.io import read_pmu
from skpmu.numerics._disturbances import find_disturbances
from skpmu.preprocessing import MaskGlitches

FIELD = SHARED / "field"
FIRST_SEED = int(sys.argv[1]) if sys.argv[1:] else 0
HOURS, RATE, SEEDS = 10, 30, 10


def onsets(frame: pd.DataFrame, rate: float) -> list[float]:
    values = end_to_end(as_records(frame, dt=1 / rate), list(frame))
    found = find_disturbances(values, 1 / rate, quantities_of(frame))
    return [one.start / rate for one in found]


def ringing(rng: np.random.Generator, hertz: float, damping: float, n_rows: int) -> np.ndarray:
    pole = np.exp(2 * np.pi * hertz * (1j - damping) / RATE)
    mode = signal.lfilter([1], [1, -pole], rng.standard_t(5, n_rows + 6000)).real[6000:]
    return mode / mode.std()


def stations(seed: int, seconds: int, damping: float = 0.08) -> pd.DataFrame:
    """Twenty stations with one mode, a frequency that wanders by 15 mHz, and heavy-tailed noise."""
    rng, n_rows = np.random.default_rng(seed), seconds * RATE
    mode, shape = ringing(rng, 0.4, damping, n_rows)[:, None], np.arange(20)
    slow = signal.butter(2, 0.005, fs=RATE)
    wander = signal.lfilter(*slow, rng.normal(size=n_rows + 20_000))[20_000:, None]
    wander *= 0.015 / np.sqrt(np.mean(np.abs(signal.freqz(*slow, 2**16)[1]) ** 2))
    noise = 1e-4 * rng.standard_t(4, (2, n_rows, 20))
    hertz = 60 + wander + 0.002 * mode * np.cos(shape) + 2 * noise[0]
    volts = 1 + 2e-4 * mode * np.sin(shape) + noise[1]
    names = [f"{quantity}_S{k}" for quantity in ("freq", "vm") for k in shape]
    return pd.DataFrame(np.hstack([hertz, volts]), np.arange(n_rows) / RATE, names)


def simulated() -> Iterator[tuple[str, Callable[[int], pd.DataFrame]]]:
    for grid in ("wscc9", "ieee39"):
        yield (
            f"`{grid}`, terminal phasors",
            lambda seed, grid=grid: make_detailed(grid, duration=3600, random_state=seed).frame,
        )
    yield "20 stations, a mode with 8 % damping", lambda seed: stations(seed, 3600)
    yield "20 stations, a mode with 1 % damping", lambda seed: stations(seed, 3600, 0.01)


def field() -> Iterator[tuple[str, list[pd.DataFrame], float]]:
    def read(files: list[str], spans: list[tuple[float, float]]) -> list[pd.DataFrame]:
        frame = MaskGlitches().fit_transform(read_pmu([FIELD / file for file in files]))
        seconds = pd.Series(frame.index - frame.index[0], frame.index)
        seconds = seconds.dt.total_seconds() if seconds.dtype.kind == "m" else seconds
        return [frame[seconds.between(*span)] for span in spans]

    rio = read(["openpmu/rio_2012-12-12.csv"], [(0, 3200), (15300, np.inf)])
    yield "OpenPMU, Rio de Janeiro", [part.loc[part.first_valid_index() :] for part in rio], 10
    oge = ["oge/terminal_1.csv", "oge/terminal_107.csv"]
    yield "two 345 kV terminals", read(oge, [(0, 118), (140, np.inf)]), 30
    yield (
        "ISO New England, before its oscillation",
        read(["isone/case3_rebuilt.csv"], [(0, 38)]),
        30,
    )


def count(records: list[pd.DataFrame], rate: float) -> dict[str, float]:
    pieces = [
        record.iloc[start : start + round(120 * rate)]
        for record in records
        for start in range(0, len(record), round(120 * rate))
    ]
    return {
        "hours": sum(record.notna().any(axis=1).sum() for record in records) / rate / 3600,
        "false alarms, whole": sum(len(onsets(record, rate)) for record in records),
        "in pieces of two minutes": sum(len(onsets(piece, rate)) for piece in pieces),
    }


def planted(frame: pd.DataFrame, kind: str, size: float, seed: int) -> pd.DataFrame:
    since = np.clip(frame.index.to_numpy() - 200, 0, None)
    if kind == "fall of the frequency in 10 s (Hz)":
        frame.iloc[:, :20] -= size * np.minimum(since / 10, 1)[:, None]
    elif kind == "hunting of one voltage, with an uneven period":
        drift = np.cumsum(0.03 * np.random.default_rng(seed).normal(size=len(frame)))
        frame["vm_S0"] += size * np.minimum(since / 60, 1) * np.sin(0.24 * np.pi * since + drift)
    else:
        frame.iloc[:, 20 : 21 if "one" in kind else 24] -= size * (since > 0)[:, None]
    return frame


def sensitivity() -> pd.DataFrame:
    sizes = {
        "step of one voltage": (0.01, 0.025, 0.15),
        "step of four voltages": (0.003, 0.006, 0.15),
        "fall of the frequency in 10 s (Hz)": (0.03, 0.06, 0.12),
        "hunting of one voltage, with an uneven period": (0.001, 0.002, 0.02),
    }
    rows = []
    for kind, own in sizes.items():
        for size in own:
            seeds = range(FIRST_SEED, FIRST_SEED + SEEDS)
            found = [onsets(planted(stations(s, 400), kind, size, s), RATE) for s in seeds]
            errors = [times[0] - 200 for times in found if times]
            rows.append([kind, size, len(errors), float(np.median(errors)) if errors else "-"])
    return pd.DataFrame(rows, columns=["event", "size", f"found of {SEEDS}", "median delay (s)"])


def third_party_response() -> pd.DataFrame:
    folder = SHARED / "detailed" / "mixed"
    sys.path.append(str(folder.parent))
    plants = ["G1", "G2", "G3", "G4", "G5"]
    frame = import_module("planning").observe(folder, "event_trip", plants=plants)
    event = analyze(frame, load_grid(folder / "case.raw", folder / "case.dyr")).events.iloc[0]
    true = json.loads((folder / "truth.json").read_text())["event_trip"]
    true |= {
        "inertia_mws": true["inertia_remaining_mws"],
        "nadir_after_s": true["nadir_after_trip_s"],
    }
    names = ["mw_lost", "rocof_hz_per_s", "nadir_hz", "nadir_after_s", "settled_hz", "inertia_mws"]
    rows = [(f"`{name}`", f"{true[name]:.5g}", f"{event[name]:.5g}") for name in names]
    return pd.DataFrame(rows, columns=["figure", "true", "found"])


def inertias() -> pd.DataFrame:
    cases = [
        ("ieee39", "G4 trips", GeneratorTrip("G4"), 10),
        ("ieee39", "the load at bus 20 rises by half", LoadStep(20, 0.5), 10),
        ("ieee39", "that load rises by a tenth", LoadStep(20, 0.1), 10),
        ("valley", "G5 trips", GeneratorTrip("G5"), 10),
        ("wscc9", "G3 trips", GeneratorTrip("G3"), 10),
        ("wscc9", "the load at bus 5 rises by a fifth", LoadStep(5, 0.2), 10),
        ("wscc9", "the same", LoadStep(5, 0.2), 300),
    ]
    grids = {name: load_grid(name) for name, *_ in cases}
    if (folder := SHARED / "detailed" / "kundur").exists():
        grids["kundur"] = load_grid(folder / "case.raw", folder / "case.dyr")
        cases.append(("kundur", "the load at bus 7 rises by a tenth", LoadStep(7, 0.1), 10))
    rows = []
    for label, name, event, lead in cases:
        grid, errors = grids[label], []
        for seed in range(FIRST_SEED, FIRST_SEED + 5):
            options = {"events": {lead + 0.01: event}, "pmu_filter": "P", "random_state": seed}
            data = make_detailed(grid, duration=lead + 6, **options)
            true = data.inertia.drop(getattr(event, "machine", [])).sum()
            true *= np.pi * grid.frequency * grid.base_mva
            errors.append(analyze(data.frame, data.grid).events["inertia_mws"].iloc[0] / true - 1)
        rows.append((f"`{label}`", name, lead, ", ".join(f"{100 * e:+.0f}" for e in errors)))
    return pd.DataFrame(rows, columns=["grid", "event", "ambient s before", "errors (%)"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    method = f"""Each simulated row is {HOURS} records of an hour at {RATE} frames/s, from seed
    {FIRST_SEED} on. The finder is told only each channel's quantity. The field records are cut to
    their ambient parts; the finder was developed with them at hand."""
    print(opening("Disturbances", "disturbances", method))
    rows = {
        name: sum(pd.Series(count([make(FIRST_SEED + k)], RATE)) for k in range(HOURS))
        for name, make in simulated()
    }
    rows |= {name: pd.Series(count(records, rate)) for name, records, rate in field()}
    table = pd.DataFrame(rows).T.rename_axis("ambient data").reset_index()
    section("False alarms", "Every disturbance that is found is a false alarm.", table)
    about = "An event is planted 200 s into 400 s of the 20 stations. Voltages are per unit."
    section("The smallest events", about, sensitivity())
    about = (
        "A unit trips in a record made with ANDES, which `analyze` sees from the plants' high "
        "sides. It is told the grid. The method was developed with this record at hand."
    )
    section("The frequency response", about, third_party_response())
    about = (
        "The inertia that remained, from every machine's terminals behind a class P filter, on "
        "five seeds. The governors of `wscc9` have a lead that acts as 12 % more inertia, or 7 % "
        "without G3, and those of `kundur` a short lag that acts as about a third less. "
        "The errors are against the rotors alone."
    )
    section("Inertia from an event", about, inertias())
