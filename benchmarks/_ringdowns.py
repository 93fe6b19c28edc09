"""RingdownEstimator on third-party records and on our own. `oscillations.py` prints it."""

import json
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from _common import SHARED, markdown_table

from skpmu import RingdownEstimator
from skpmu.datasets import Brake, make_detailed
from skpmu.grid import Grid, load_grid
from skpmu.io import read_pmu

RATE, BRAKE_AT, N_SEEDS = 30, 15.0, 10
METHOD = f"""## Ringdowns

`RingdownEstimator()` is given the terminal phasors of all machines and nothing else; it finds the
start itself. A 0.5 s brake at a load bus makes the machines' active power swing 10 or 30 times its
ambient r.m.s. for the first 5 s, and 15 s follow. The dominant mode is the true one with the most
energy in that power. It is *found* if the nearest estimate is within 3 % in frequency and 2 points
in damping. *Covered* is the share of 95 % intervals, of frequency and damping, that hold the truth,
and *held* the share that hold the estimate from a window 0.5 s later. Our own records are nonlinear
runs of `make_detailed`, on seeds 0 to {N_SEEDS - 1}."""


def active_power(frame: pd.DataFrame) -> np.ndarray:
    vm, va, im, ia = (frame.filter(regex=f"^{q}_").to_numpy() for q in ("vm", "va", "im", "ia"))
    return vm * im * np.cos(va - ia)


def dominant_pole(grid: Grid, bus: int) -> complex:
    """The swing mode with the most accelerating power after a pulse of the load at `bus`."""
    truth = make_detailed(grid, duration=1, correlation_time=0, turbine_noise=0)
    poles, vectors = np.linalg.eig(truth.full_state_matrix)
    pulse = np.linalg.pinv(vectors) @ truth.input_matrix.to_numpy()[:, grid.loads.index(f"L{bus}")]
    swings = [np.argmin(np.abs(poles - pole)) for pole in truth.swing_modes["eigenvalue"]]
    n, poles = len(grid.machines), poles[swings]
    power = truth.inertia.to_numpy()[:, None] * vectors[n : 2 * n, swings]
    sizes = np.abs(power * pulse[swings] * np.expm1(0.5 * poles))
    return poles[np.argmax((sizes**2).sum(axis=0) / -poles.real)]


def own_ringdowns(system: str, ratio: float) -> Iterator[tuple[pd.DataFrame, complex]]:
    grid, free = load_grid(system), round((BRAKE_AT + 0.5) * RATE) + 1
    ambient = active_power(make_detailed(grid, duration=300, random_state=0).frame).var(axis=0)
    for seed in range(N_SEEDS):
        bus = int(np.random.default_rng(seed).choice(grid.loads)[1:])
        options = {"duration": BRAKE_AT + 15.5, "random_state": seed}
        quiet = {"noise": 1e-9, "turbine_noise": 0, "sensor_noise": 0}
        twin = make_detailed(grid, events={BRAKE_AT: Brake(bus, 0.1)}, **quiet, **options)
        power = active_power(twin.frame)
        power = power[free:] - power[0]
        size = 0.1 * ratio * np.sqrt(ambient.sum() / np.mean(power[: 5 * RATE] ** 2, axis=0).sum())
        data = make_detailed(grid, events={BRAKE_AT: Brake(bus, size)}, **options)
        yield data.frame, dominant_pole(grid, bus)


def shared_ringdowns(system: str) -> Iterator[tuple[pd.DataFrame, complex]]:
    folder = SHARED / "oscillations"
    for name, truth in json.loads((folder / "truth.json").read_text())["ringdowns"].items():
        if truth["system"] == system:
            mode = max(truth["modes"], key=lambda mode: mode["energy_share"])
            yield pd.read_parquet(folder / name), complex(mode["real"], mode["imag"])


def nearest(model: RingdownEstimator, pole: complex) -> np.ndarray:
    """Frequency and damping, then their errors, of the mode nearest to `pole`."""
    if (modes := model.modes_).empty:
        return np.full((2, 2), np.nan)
    mode = modes.loc[(modes["eigenvalue"] - pole).abs().idxmin()]
    columns = ["frequency_hz", "damping_ratio", "frequency_se", "damping_se"]
    return mode[columns].to_numpy(dtype=float).reshape(2, 2)


def judged(frame: pd.DataFrame, pole: complex) -> dict[str, float]:
    truth = np.array([pole.imag / (2 * np.pi), -pole.real / abs(pole)])
    model = RingdownEstimator().fit(frame)
    found, errors = nearest(model, pole)
    later = nearest(RingdownEstimator(model.start_ + 0.5).fit(frame), pole)[0]
    return {
        "true damping, %": truth[1],
        "found, %": (np.abs(found - truth) < [0.03 * truth[0], 0.02]).all(),
        "covered, %": np.mean(np.abs(found - truth) < 1.96 * errors),
        "held, %": np.mean(np.abs(found - later) < 1.96 * errors),
        "damping s.e., points": errors[1],
    }


def main() -> None:
    warnings.simplefilter("ignore")
    cases = {
        f"our {system}, {ratio} times ambient": own_ringdowns(system, ratio)
        for system in ("wscc9", "ieee39")
        for ratio in (10, 30)
    }
    if SHARED.exists():
        cases |= {"ANDES, Kundur": shared_ringdowns("kundur")}
        cases |= {"TOPS, 39-bus": shared_ringdowns("ieee39")}
    rows = []
    for name, records in cases.items():
        table = pd.DataFrame([judged(*record) for record in records])
        rows.append({"records": name, "number": len(table), **100 * table.astype(float).mean()})
    print(METHOD, markdown_table(pd.DataFrame(rows)), sep="\n\n")
    if SHARED.exists():
        frame = read_pmu(SHARED / "formats/simulators/andes_kundur_out.csv", nominal_frequency=60)
        (hertz, damping), _ = nearest(RingdownEstimator().fit(frame), 2j * np.pi * 0.55)
        print(
            f"\nANDES's own export of a fault on Kundur's system gives {hertz:.3f} Hz at "
            f"{100 * damping:.2f} %; its eigenvalue is 0.552 Hz at 0.89 %."
        )


if __name__ == "__main__":
    main()
