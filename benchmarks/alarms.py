"""The alarms of `skpmu watch`: how many are false, and how soon the true ones come."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from _common import opening, section
from disturbances import FIELD
from scipy import signal

from skpmu.analysis._monitor import Monitor
from skpmu.analysis._setting import Setting
from skpmu.datasets import make_detailed
from skpmu.io import read_pmu

RATE, SEEDS, DAYS, ONSET = 10, 10, 2, 400


def raised(frame: pd.DataFrame) -> list[tuple[float, str]]:
    """The second at which each alarm is raised, and its kind."""
    told = []
    monitor = Monitor(Setting(), lambda notice: told.append((monitor.seconds, notice)))
    for start in range(0, len(frame), 5 * RATE):
        monitor.add(frame.iloc[start : start + 5 * RATE], RATE)
    return [(seconds, notice.alarm) for seconds, notice in told if notice.state == "raised"]


def changing(seed: int, seconds: int, damping: float = 0.08, forcing: float = 0.0) -> pd.DataFrame:
    """Two frequencies with a mode at 0.4 Hz. At `ONSET` its damping changes, or forcing starts."""
    rng, time = np.random.default_rng(seed), np.arange((ONSET + seconds) * RATE) / RATE
    drive, state, parts = rng.normal(size=(len(time), 2)) @ [1, 1j], [0j], []
    for own, rows in ((0.08, time < ONSET), (damping, time >= ONSET)):
        pole = np.exp(2 * np.pi * 0.4 * (1j - own) / RATE)
        part, state = signal.lfilter([1], [1, -pole], drive[rows], zi=state)
        parts.append(part.real)
    swing = 4e-4 * np.concatenate(parts) + forcing * np.sin(2 * np.pi * 0.9 * time) * (time > ONSET)
    values = 60 + np.outer(swing, [1, -0.7]) + 2e-4 * rng.normal(size=(len(time), 2))
    return pd.DataFrame(values, time, ["freq_A", "freq_B"])


def delays() -> pd.DataFrame:
    cases = {
        "forcing of 15 mHz at 0.9 Hz": ("forced oscillation", 60, {"forcing": 0.015}),
        "damping falls from 8 to 1 %": ("low damping", 240, {"damping": 0.01}),
        "damping falls from 8 to -2 %": ("growing swing", 120, {"damping": -0.02}),
    }
    rows = []
    for name, (alarm, seconds, options) in cases.items():
        runs = [raised(changing(seed, seconds, **options)) for seed in range(SEEDS)]
        first = [next((f"{t - ONSET:.0f}" for t, a in run if a == alarm), "none") for run in runs]
        others = sorted(kind for run in runs for _, kind in run if kind != alarm)
        counted = ", ".join(f"{kind} ({others.count(kind)})" for kind in dict.fromkeys(others))
        rows.append((name, alarm, ", ".join(first), counted or "none"))
    return pd.DataFrame(rows, columns=["change", "alarm", "delays (s)", "other alarms"])


def false_alarms() -> Iterator[tuple[str, float, str]]:
    def row(name: str, frame: pd.DataFrame) -> tuple[str, float, str]:
        alarms = ", ".join(f"{alarm} at {second:.0f} s" for second, alarm in raised(frame))
        return name, frame.notna().any(axis=1).sum() / RATE / 3600, alarms or "none"

    yield row("OpenPMU, Rio de Janeiro", read_pmu(FIELD / "openpmu/rio_2012-12-12.csv"))
    for seed in range(DAYS):
        data = make_detailed("wscc9", duration=86_400, rate=RATE, random_state=seed)
        yield row(f"`wscc9`, seed {seed}", data.frame)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    method = f"""The monitor of `skpmu watch` on records of {RATE} frames/s, with its defaults and
    no grid."""
    print(opening("The alarms of a watch", "alarms", method))
    table = pd.DataFrame(false_alarms(), columns=["ambient data", "hours", "alarms"])
    section("False alarms", "The simulated records are the phasors at three machines.", table)
    section("Delays", f"One mode at 0.4 Hz, seeds 0 to {SEEDS - 1}.", delays())
