"""The nonlinear classical 39-bus generator beside TOPS, on the same grid; speed.py reports it."""

import time

import numpy as np
import pandas as pd
from tops.dynamic import PowerSystemModel
from tops.solvers import SimpleRK4

from skpmu.datasets import make_ieee39
from skpmu.grid import load_grid
from skpmu.grid.formats._sources import read_built_in

CASE = "ieee39_paper"
RATE = 50
SYNCHRONOUS_SPEED = 120 * np.pi


def generator_times(duration: float = 600.0) -> tuple[float, float]:
    """CPU seconds that skpmu and TOPS take for one record of `duration` seconds."""
    noise = make_ieee39(duration=1).noise.to_numpy()
    start = time.process_time()
    make_ieee39(duration=duration, rate=RATE, random_state=0)
    ours = time.process_time() - start

    model = tops_model()
    start = time.process_time()
    run_tops(model, duration, noise=noise)
    return ours, time.process_time() - start


def generator_errors(duration: float = 5.0) -> tuple[float, float]:
    """Relative rms error of skpmu and of TOPS in the speeds after line 22-23 trips, without noise.

    The reference is TOPS at a tenth of its step.
    """
    events = {1 / RATE: load_grid(CASE).without_line(22, 23)}
    frame = make_ieee39(duration=duration + 1 / RATE, rate=RATE, noise=0, events=events).frame
    ours = frame.filter(like="omega_").to_numpy()[1:]
    theirs, reference = (run_tops(tops_model("22-23"), duration, substeps=n) for n in (1, 10))
    size = np.linalg.norm(reference)
    return np.linalg.norm(ours - reference) / size, np.linalg.norm(theirs - reference) / size


def tops_model(tripped: str | None = None) -> PowerSystemModel:
    """The same tables in TOPS. With every reactance equal to x'd its machine is classical."""
    tables = read_built_in(CASE)
    bus, branch, gen = (tables[key].astype(float) for key in ("bus", "branch", "gen"))
    ends = {end: _names(branch[end]) for end in ("from_bus", "to_bus")}
    name = ends["from_bus"] + "-" + ends["to_bus"]
    series = {"name": name, **ends, "S_n": 100.0, "R": branch.r, "X": branch.x}
    lines = series | {"length": 1.0, "V_n": 1.0, "unit": "p.u.", "B": branch.b}
    transformers = series | {"V_n_from": 1.0, "V_n_to": 1.0, "ratio_from": 1 / branch.tap}
    loads = {"name": _names(bus.bus), "bus": _names(bus.bus), "P": bus.Pd_mw, "Q": bus.Qd_mvar}
    # TOPS divides mechanical power by speed, which adds Pm to the damping.
    damping = gen.D - load_grid(CASE)._system.point.mechanical_power
    machines = (
        {"name": _names(gen.bus), "bus": _names(gen.bus), "S_n": 100.0, "V_n": 1.0}
        | {"P": gen.Pg_mw, "V": gen.Vset, "H": gen.H, "D": damping}
        | {f"X_{axis}{kind}": gen.xd_p for axis in "dq" for kind in ("", "_t", "_st")}
        | {f"T_{axis}0{kind}": 1.0 for axis in "dq" for kind in ("_t", "_st")}
    )
    model = PowerSystemModel(
        {
            "base_mva": 100,
            "f": 60,
            "slack_bus": _names(bus.bus)[bus["type"] == 3].item(),
            "buses": _rows(pd.DataFrame({"name": _names(bus.bus), "V_n": 1.0})),
            "lines": _rows(pd.DataFrame(lines)[branch.tap == 1]),
            "transformers": _rows(pd.DataFrame(transformers)[branch.tap != 1]),
            "loads": _rows(pd.DataFrame(loads)[bus.Pd_mw != 0]),
            "generators": {"GEN": _rows(pd.DataFrame(machines))},
        }
    )
    model.init_dyn_sim()
    if tripped:
        model.lines["Line"].event(model, tripped, "disconnect")
    return model


def run_tops(
    model: PowerSystemModel, duration: float, noise: np.ndarray | float = 0.0, substeps: int = 1
) -> np.ndarray:
    """Speeds in rad/s at each frame, by Runge-Kutta steps with the power noise held for a frame."""
    machines, rng = model.gen["GEN"], np.random.default_rng(0)
    power = machines._input_values["P_m"].copy()
    solver = SimpleRK4(model.ode_fun, 0, model.x0, dt=1 / RATE / substeps)
    speeds = np.empty((round(duration * RATE), len(power)))
    for row in speeds:
        row[:] = machines.speed(solver.x, None) * SYNCHRONOUS_SPEED
        machines._input_values["P_m"] = power + noise * RATE**0.5 * rng.standard_normal(len(power))
        for _ in range(substeps):
            solver.step()
    return speeds


def _names(numbers: pd.Series) -> pd.Series:
    return numbers.astype(int).astype(str)


def _rows(table: pd.DataFrame) -> list[list]:
    return [list(table.columns), *table.to_numpy().tolist()]
