"""`skpmu scan` on an archive with planted events and faults. Give its hours; by default sixty."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from _common import opening, section
from scipy import signal

RATE, FILE_SECONDS, N_SITES = 30, 300, 23
START = pd.Timestamp("2025-04-28 00:00")
MODES = {0.3: 0.10, 0.65: 0.08, 1.1: 0.07}  # Hz, and damping
# In seconds of each six hours. The trip straddles two files, and two blocks.
TRIP, DIP, FORCED, WEAK = 1198.0, 4321.0, (7000.0, 7900.0), (10800.0, 13200.0)
FROZEN, MISSING = (15100.0, 16000.0), (18000.0, 18300.0)


def write_archive(folder: Path, hours: float, seed: int = 0) -> None:
    """Voltage and current phasors of 23 plants, which are 92 channels."""
    rng, sites = np.random.default_rng(seed), np.arange(N_SITES)
    shapes = np.array(
        [np.cos((k + 1) * np.pi * (sites + 0.5) / N_SITES) for k in range(len(MODES))]
    )
    states, drift, angle, held = np.zeros((len(MODES), 1), complex), np.zeros(2), 0.0, None
    slow = signal.butter(2, 0.005, fs=RATE)
    for first in range(0, round(3600 * hours), FILE_SECONDS):
        time = first + np.arange(RATE * FILE_SECONDS) / RATE
        own, swings = time % 21600, np.zeros((len(time), N_SITES))
        for k, (hertz, damping) in enumerate(MODES.items()):
            damping = 0.015 if k == 1 and WEAK[0] <= own[0] < WEAK[1] else damping
            pole = np.exp(2 * np.pi * hertz * (1j - damping) / RATE)
            drive = rng.normal(size=(len(time), 2)) @ [1, 1j] * np.sqrt(hertz / RATE)
            drive[np.isclose(own, TRIP, 0, 1e-3)] += 25
            mode, states[k] = signal.lfilter([1], [1, -pole], drive, zi=states[k])
            swings += 1e-3 * np.outer(mode.real, shapes[k])
        wander, drift = signal.lfilter(*slow, 0.4 * rng.normal(size=len(time)), zi=drift)
        since = np.clip(own - TRIP, 0, None)
        common = (
            angle
            + 2
            * np.pi
            * np.cumsum(wander + 0.15 * np.expm1(-since / 3) * np.exp(-since / 120))
            / RATE
        )
        angle = common[-1]
        forcing = np.sin(2 * np.pi * 1.5 * time) * ((own > FORCED[0]) & (own < FORCED[1]))
        volts = 1 + 0.1 * swings - 0.15 * np.outer((own >= DIP) & (own < DIP + 0.1), sites < 2)
        amperes = 1 + 5 * swings + 0.05 * np.outer(forcing, sites == 7)
        angles = common[:, None] + swings
        parts = {"vm": volts, "va": angles, "im": amperes, "ia": angles - 0.2 + 2 * swings}
        frame = pd.DataFrame(
            np.hstack(list(parts.values())) + 1e-4 * rng.normal(size=(len(time), 4 * N_SITES)),
            pd.Index(START + pd.to_timedelta(time, "s"), name="time"),
            [f"{quantity}_G{site + 1}" for quantity in parts for site in sites],
        )
        turning = frame.filter(regex="^.a_").columns
        frame[turning] = (frame[turning] + np.pi) % (2 * np.pi) - np.pi
        if (is_frozen := (own >= FROZEN[0]) & (own < FROZEN[1])).any():
            columns = frame.filter(regex="_G5$").columns
            held = frame.loc[is_frozen, columns].iloc[0].to_numpy() if held is None else held
            frame.loc[is_frozen, columns] = held
        else:
            held = None
        if own[0] != MISSING[0]:
            frame.astype("float32").to_parquet(folder / f"{first:07d}.parquet")


def scanned(archive: Path, out: Path) -> tuple[float, float]:
    """CPU seconds and peak MB."""
    command = [sys.executable, "-m", "skpmu", "scan", archive, "--out", out, "--base-mva", "100"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def found(out: Path) -> pd.DataFrame:
    def table(name: str) -> pd.DataFrame:
        rows = pd.read_csv(out / f"{name}.csv")
        for end in ("start", "end"):
            rows[end] = (pd.to_datetime(rows[end], format="ISO8601") - START).dt.total_seconds()
        return rows[rows["start"] < 21600]

    def spans(rows: pd.DataFrame) -> str:
        return "; ".join(f"{row.start:.0f} to {row.end:.0f}" for row in rows.itertuples()) or "none"

    events, modes, quality = table("events"), table("modes"), table("quality")
    lines = table("oscillations").query("not negligible")
    weak = modes[modes["damping_high"] < 0.03]
    true = modes["frequency_hz"].map(lambda hertz: min(MODES, key=lambda own: abs(own - hertz)))
    is_weak = (true == 0.65) & modes["start"].between(*WEAK, "left")
    errors = modes["damping_ratio"] - true.map(MODES).mask(is_weak, 0.015)
    covered = (errors.abs() < 1.96 * modes["damping_se"]).mean()
    rows = [
        (
            "trip, and dip at two sites",
            f"{TRIP:.0f}; {DIP:.0f}",
            "; ".join(f"{t:.1f}" for t in events["start"]),
        ),
        ("forced oscillation", "{:.0f} to {:.0f}".format(*FORCED), spans(lines)),
        ("damping of 1.5 %", "{:.0f} to {:.0f}".format(*WEAK), spans(weak)),
        ("frozen PMU", "{:.0f} to {:.0f}".format(*FROZEN), spans(quality.query("site == 'G5'"))),
        (
            "missing file",
            "{:.0f} to {:.0f}".format(*MISSING),
            spans(quality[quality["site"].isna()]),
        ),
        (
            "faults at other sites",
            "none",
            spans(quality.dropna(subset="site").query("site != 'G5'")),
        ),
        ("names of modes", len(MODES), modes["mode"].nunique()),
        ("95 % intervals of damping that hold the truth", "", f"{covered:.0%} of {len(modes)}"),
    ]
    return pd.DataFrame(rows, columns=["what", "planted (s)", "found (s)"])


def counts(out: Path) -> dict[str, int]:
    events, lines, modes = (
        pd.read_csv(out / f"{n}.csv") for n in ("events", "oscillations", "modes")
    )
    return {
        "events": len(events),
        "forced oscillations": int((~lines["negligible"]).sum()),
        "names of modes": modes["mode"].nunique(),
    }


if __name__ == "__main__":
    hours = float(sys.argv[1]) if sys.argv[1:] else 60.0
    method = f"""{4 * N_SITES} channels at {RATE} frames/s, in Parquet files of five minutes, from
    seed 0. The same events and faults are planted in each six hours. The scan is told the system
    base, and no grid, on one core."""
    print(opening("Scanning an archive", "scan", method))
    with tempfile.TemporaryDirectory() as folder:
        whole, first, rows = Path(folder, "whole"), Path(folder, "first"), []
        whole.mkdir()
        first.mkdir()
        write_archive(whole, hours)
        for path in (path for path in whole.iterdir() if int(path.stem) < 21600):
            (first / path.name).hardlink_to(path)
        for name, archive, length in [
            ("first", first, 6),
            ("again", first, 6),
            ("first", whole, hours),
        ]:
            cpu, peak = scanned(archive, out := archive.with_suffix(".out"))
            figures = {
                "CPU s": cpu,
                "× real time": round(3600 * length / cpu),
                "peak MB": round(peak),
            }
            rows.append({"hours": f"{length:g}", "run": name} | figures | counts(out))
        about = "In the first six hours. Times are seconds from the start."
        section("What it finds", about, found(first.with_suffix(".out")))
    about = "With Python's start, the pages and the clips. The second run finds no new file."
    section("Speed and memory", about, pd.DataFrame(rows))
