"""The dyr's devices against other simulators. Prints docs/results/devices.md.

It needs the folder ``shared`` beside the checkout. For the race against ANDES, which is no
dependency, set ANDES_PYTHON to an interpreter that has it. Arguments choose among the parts.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import _psse_runs
import numpy as np
import pandas as pd
from _common import RELEASE, ROOT, SHARED, opening, section, unpack_commit

from skpmu.datasets import LineTrip, make_ambient
from skpmu.grid import Grid, load_grid
from skpmu.grid._equations import GridEquations
from skpmu.grid._grid import system_of

PSSE = SHARED / "formats" / "psse"


def case(name: str) -> Grid:
    return load_grid(PSSE / f"{name}.raw", PSSE / f"{name}.dyr")


def single_devices() -> None:
    folder, errors = SHARED / "devices", {}
    for name, truth in json.loads((folder / "truth.json").read_text())["cases"].items():
        own = np.linalg.eigvals(
            load_grid(folder / "plant.raw", folder / f"{name}.dyr").linearize("full")
        )
        true = np.array(truth["with_speed_terms"]["eigenvalues"]) @ [1, 1j]
        errors[name] = (abs(true[:, None] - own).min(axis=1) / np.maximum(1, abs(true))).max()
    worst = max(errors, key=errors.__getitem__)
    method = (
        "One plant against a large machine. The truth is ANDES's and a second implementation's. "
        "The error is\nthe distance from a true eigenvalue to the nearest of ours, over the larger "
        "of 1 and its modulus."
    )
    table = pd.DataFrame([{"cases": len(errors), "largest error": errors[worst], "in": worst}])
    section("Single devices", method, table)


def psse_runs() -> None:
    method = (
        "The r.m.s. error in one bus's voltage after the event. The runs are from NREL's\n"
        "PowerSimulationsDynamics.jl. The inverter plant moves within a few of PSS/E's steps, so "
        "the last\ncolumn repeats its runs with an explicit rule of second order at the same 5 ms."
    )
    section("Runs of PSS/E", method, pd.DataFrame(_psse_runs.compared()).fillna(""))


def without_speed_terms(grid: Grid) -> Grid:
    """A turbine that holds its power, not its torque, adds its output to D. This takes it away."""
    system, table = system_of(grid), grid.parameters.query("parameter == 'D'")
    builds = GridEquations(system).builds
    outputs = {
        build.name: power.real / build.rating["size"]
        for build, power in zip(builds, system.point.schedule.generation, strict=False)
    }
    rows = table[table["unit"].isin(grid.machines) & table["model"].str.startswith("GEN")]
    return grid.with_parameters(
        {(r.unit, r.model, "D"): r.value - outputs[r.unit] for r in rows.itertuples()}
    )


def whole_systems() -> None:
    truths, rows = json.loads((SHARED / "devices" / "systems.json").read_text())["cases"], []

    def add(name: str, modes: pd.DataFrame, true: np.ndarray) -> None:
        found = modes[["frequency_hz", "damping_ratio"]].to_numpy()
        places = [one[:, 0] * (1j - one[:, 1]) for one in (true, found)]
        miss = abs(found[abs(places[0][:, None] - places[1]).argmin(axis=1)] - true)
        rows.append(
            {
                "system": name,
                "swing modes": len(true),
                "frequency (%)": 100 * (miss[:, 0] / true[:, 0]).max(),
                "damping (points)": 100 * miss[:, 1].max(),
            }
        )

    for name in ("kundur", "npcc140", "savnw", "wecc240"):
        true = np.array(truths[name]["modes"]) / [1, 100, 1]
        true = true[(true[:, 2] > 0.2) & (true[:, 0] < (1 if name == "wecc240" else np.inf))]
        add(name, without_speed_terms(case(name)).modes(), true[:, :2])
    folder = SHARED / "detailed" / "mixed"
    truth = json.loads((folder / "truth.json").read_text())["second_implementation"]
    true = pd.DataFrame(truth["with_speed_terms"])[["frequency_hz", "damping_ratio"]].to_numpy()
    add("mixed", load_grid(folder / "case.raw", folder / "case.dyr").modes((0.9, 1.4)), true)
    method = (
        "The largest distance from a swing mode of ANDES to ours. ANDES divides no power by the "
        "speed, so for\nthe first four each machine's output is taken from its D. On `savnw` and "
        "`wecc240` (below 1 Hz) ANDES\nhas stand-ins for some devices."
    )
    section("Whole systems", method, pd.DataFrame(rows))


def at_rest() -> None:
    rows = []
    for name in ("nordic44", "activsg2000"):
        system = system_of(case(name))
        equations = GridEquations(system)
        residuals = equations.residual(equations.start, system.point.schedule.voltage)
        rows.append(
            {
                "system": name,
                "states": len(equations.states),
                "units with a model that we lack": len(system.dyr.lacking),
                "largest rate or mismatch": max(abs(part).max() for part in residuals),
            }
        )
    section("The start", "The equations at the power flow's solution.", pd.DataFrame(rows))


def sparse_modes() -> None:
    grid, start = case("activsg2000"), time.process_time()
    found = grid.modes()["eigenvalue"].to_numpy()
    seconds = time.process_time() - start
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    matrix, start = grid.linearize("full"), time.process_time()
    every = np.linalg.eigvals(matrix)
    dense, hertz = time.process_time() - start, every.imag / (2 * np.pi)
    light = every[(hertz >= 0.1) & (hertz <= 2.5) & (-every.real < 0.1 * abs(every))]
    row = {
        "modes under 10 %": len(light),
        "missed": (abs(light[:, None] - found).min(axis=1) > 1e-4).sum(),
        "time (s)": seconds,
        "× faster than dense": dense / seconds,
        "peak memory (GB)": memory,
    }
    method = "`Grid.modes()` on `activsg2000`, against LAPACK's eigenvalues alone, on one core."
    section("Sparse modes", method, pd.DataFrame([row]))


def race() -> None:
    if not (python := os.environ.get("ANDES_PYTHON")):
        return
    grid, times, line = case("npcc140"), np.arange(33, 620) / 30, (6, 7)

    def ours(rate: int) -> tuple[float, np.ndarray]:
        quiet = {"order": "full", "noise": 0, "sites": [f"B{line[0]}"], "phasors": "only"}
        start = time.process_time()
        data = make_ambient(grid, duration=21, rate=rate, events={1: LineTrip(*line)}, **quiet)
        voltage = data.frame[f"vm_B{line[0]}"]
        return time.process_time() - start, np.interp(times, voltage.index, voltage)

    def theirs(rate: int) -> tuple[float, np.ndarray]:
        with tempfile.TemporaryDirectory() as folder:
            out, script = Path(folder) / "run.json", Path(__file__).with_name("_andes_trip.py")
            words = [script, PSSE / "npcc140.raw", PSSE / "npcc140.dyr", *line, 1 / rate, out]
            subprocess.run([python, *map(str, words)], check=True, capture_output=True)
            run = json.loads(out.read_text())
        return run["seconds"], np.interp(times, run["time"], run["voltage"])

    rows = []
    for name, simulate, rates in (("skpmu", ours, [30]), ("ANDES 2.0", theirs, [30, 60, 120])):
        finest = simulate(480)[1]
        for rate in rates:
            seconds, voltage = simulate(rate)
            error = np.sqrt(np.mean((voltage - finest) ** 2))
            rows.append({"program": name, "frames/s": rate, "error": error, "time (s)": seconds})
    table = pd.DataFrame(rows)
    method = (
        "20 s after the trip of line 6-7 of `npcc140`. The error is the r.m.s. distance in p.u. of "
        "bus 6's\nvoltage from the same program's at 480 frames/s. ANDES's step is one frame, and "
        "its time leaves out\nthe setting up."
    )
    table["× skpmu"] = table["time (s)"] / table["time (s)"].iloc[0]
    section("A line's trip", method, table)


def classical() -> None:
    script = [sys.executable, Path(__file__).with_name("_classical_times.py")]
    with tempfile.TemporaryDirectory() as folder:
        unpack_commit(RELEASE, folder)
        runs = [
            {"code": name}
            | json.loads(subprocess.check_output(script, env=os.environ | {"PYTHONPATH": path}))
            for name, path in [("before (s)", folder), ("now (s)", str(ROOT))] * 3
        ]
    table = pd.DataFrame(runs).groupby("code").min().T.rename_axis("call").reset_index()
    table["now / before"] = table["now (s)"] / table["before (s)"]
    method = (
        f"The least of nine calls, against commit {RELEASE}, which had equations of its "
        "own for these machines."
    )
    section("The classical generators", method, table)


PARTS = [single_devices, psse_runs, whole_systems, at_rest, sparse_modes, race, classical]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if not sys.argv[1:]:
        method = "Each model is read from its raw and dyr files, and nothing is fitted."
        print(opening("Devices", "devices", method))
    for part in PARTS:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
