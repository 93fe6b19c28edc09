"""Time and memory of read_pmu at one hour and ten hours of 50 channels. Needs Linux or macOS."""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from _common import opening, section
from pyarrow import csv, parquet

from skpmu.exceptions import DataWarning
from skpmu.io import read_pmu

RATE = 30
N_STATIONS = 10
ROWS_PER_HOUR = 3600 * RATE


def hour_of_export(hour: int) -> pa.Table:
    """A wide export: millisecond stamps, wrapped degrees, and one frame in a thousand lost."""
    rng = np.random.default_rng(hour)
    ticks = hour * ROWS_PER_HOUR + np.flatnonzero(rng.random(ROWS_PER_HOUR) > 0.001)
    seconds = ticks / RATE
    turns = 0.02 * 600 / (2 * np.pi) * np.sin(2 * np.pi * seconds / 600)
    columns = {"Timestamp": np.datetime64("2024-03-25") + np.rint(1e3 * seconds).astype("m8[ms]")}
    for station in range(N_STATIONS):
        noise = rng.normal(size=(5, len(ticks)))
        degrees = 360 * turns + 10 * station + 0.01 * noise[:2] - [[0], [20]]
        signals = {
            "V1 Magnitude": 200_000 + 50 * noise[2],
            "V1 Angle": (degrees[0] + 180) % 360 - 180,
            "I1 Magnitude": 500 + noise[3],
            "I1 Angle": (degrees[1] + 180) % 360 - 180,
            "Frequency": 60 + 0.02 * np.cos(2 * np.pi * seconds / 600) + 0.001 * noise[4],
        }
        columns |= {f"S{station} {name}": values.round(3) for name, values in signals.items()}
    return pa.table(columns)


def write(path: Path, hours: int) -> None:
    writer = csv.CSVWriter if path.suffix == ".csv" else parquet.ParquetWriter
    with writer(path, hour_of_export(0).schema) as file:
        for hour in range(hours):
            file.write_table(hour_of_export(hour))


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def measure(path: Path, chunksize: int | None) -> dict[str, float]:
    warnings.simplefilter("ignore", DataWarning)
    before, start = peak_megabytes(), time.process_time()
    result = read_pmu(path, chunksize=chunksize)
    n_values = sum(frame.size for frame in (result if chunksize else [result]))
    return {
        "CPU time (s)": time.process_time() - start,
        "peak memory (MB)": round(peak_megabytes() - before),
        "values returned (MB)": round(8 * n_values / 1e6),
    }


def main() -> None:
    rows = []
    # A process's peak memory never falls, so each job gets a new one.
    pool = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        for kind in ("CSV", "Parquet"):
            path = Path(folder, f"record.{kind.lower()}")
            for hours in (1, 10):
                pool.apply(write, (path, hours))
                case = {
                    "format": kind,
                    "hours": hours,
                    "file (MB)": round(path.stat().st_size / 1e6),
                }
                for read, chunksize in (("whole", None), ("in chunks", 18_000)):
                    rows.append(case | {"read": read} | pool.apply(measure, (path, chunksize)))
    method = f"The record is a wide export of {5 * N_STATIONS} channels at {RATE} frames/s."
    print(opening("Reading files", "reading", method))
    section(
        "Time and memory",
        "Whole and with `chunksize=18_000`. Each row is one run in a new process, and memory is "
        "the rise of its peak resident size.",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
