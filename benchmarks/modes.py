"""ModeEstimator against known modes: accuracy, coverage of its intervals, and forced oscillations.

Run ``python benchmarks/modes.py``. The tables on third-party records need the folder ``shared``
beside the checkout, and are left out without it. The peer needs the ``benchmark`` extra.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from itertools import product
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from _common import RELEASE, ROOT, SHARED, opening, run_seeds, section, unpack_commit
from scipy.signal import lfilter

from skpmu import ModeEstimator
from skpmu.datasets import make_ambient
from skpmu.exceptions import DataWarning
from skpmu.grid import Grid, load_grid
from skpmu.io import read_pmu
from skpmu.metrics import match_modes

SEEDS = range(40)
CASES = list(product(("ieee39", "kundur", "ieee14"), (0, 1e-3)))  # with their turbine noise
# Further from a true eigenvalue than this share of it, an estimate is of something else.
SAME_MODE = 0.15


def compared(modes: pd.DataFrame, truth: Any) -> pd.DataFrame:
    """For each true mode: the errors of its match, and whether the intervals cover them."""
    table = match_modes(modes[~modes["sustained"]], truth)
    table = table.join(modes[["frequency_se", "damping_se"]], on="match")
    table["found"] = table["eigenvalue_error"] < SAME_MODE
    hertz = table["frequency_error"].abs() * table["frequency_hz"]
    return table.assign(
        worst=table[["frequency_error", "damping_error"]].abs().max(axis=1).fillna(np.inf),
        covers_frequency=hertz < 1.96 * table["frequency_se"],
        covers_damping=table["damping_error"].abs() < 1.96 * table["damping_se"],
    )


def false_modes(modes: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    return modes.drop(table.loc[table["found"], "match"])


def independent_records() -> pd.DataFrame:
    rows = []
    targets = {"kundur_classical": 0.015, "kundur_detailed": 0.015, "ieee39_detailed": 0.03}
    choices = {"all": ".", "rotor angles": "^delta_", "terminal voltage angles": "^va_"}
    for name, tolerance in targets.items():
        frame = pd.read_parquet(SHARED / "independent" / f"{name}.parquet").set_index("time")
        truth = json.loads((SHARED / "independent" / f"{name}.json").read_text())
        eigenvalues = [complex(mode["real"], mode["imag"]) for mode in truth["modes"]]
        for label, pattern in choices.items():
            if (channels := frame.filter(regex=pattern)).empty:
                continue
            modes = ModeEstimator().fit(channels).modes_
            table = compared(modes, eigenvalues)
            rows.append(
                {
                    "record": f"`{name}`",
                    "channels": f"{label} ({channels.shape[1]})",
                    "tolerance (% and points)": 100 * tolerance,
                    "modes within it": f"{(table['worst'] < tolerance).sum()} of {len(table)}",
                    "worst frequency (%)": 100 * table["frequency_error"].abs().max(),
                    "worst damping (points)": 100 * table["damping_error"].abs().max(),
                    "rows under 1 % damping": (modes["damping_ratio"] < 0.01).sum(),
                }
            )
    return pd.DataFrame(rows)


def terminal_rows(name: str, turbine: float, with_peer: bool = True) -> list[dict[str, Any]]:
    """A row for each record and method."""
    sys.path.insert(0, str(SHARED / "detailed"))
    sampler, folder = import_module("sampler"), str(SHARED / "detailed" / name)
    listed = pd.DataFrame(sampler.load(folder)[3]["modes"])
    slope = listed["damping_ratio"] / np.sqrt(1 - listed["damping_ratio"] ** 2)
    truth = (2 * np.pi * listed["frequency_hz"] * (1j - slope)).to_numpy()
    every = np.linalg.eigvals(sampler.state_space(folder, 0)[0])

    def draw(seed: int) -> pd.DataFrame:
        return sampler.with_bias(sampler.draw(folder, 0, 600, seed, turbine=turbine), seed)

    def as_modes(poles: np.ndarray) -> pd.DataFrame:
        table = {
            "frequency_hz": poles.imag / (2 * np.pi),
            "damping_ratio": -poles.real / abs(poles),
        }
        return pd.DataFrame(table).assign(
            eigenvalue=poles, frequency_se=np.nan, damping_se=np.nan, sustained=False
        )

    def merit(poles: np.ndarray) -> float:
        return np.mean(np.exp(-((compared(as_modes(poles), truth)["worst"] / 0.012) ** 2)))

    methods = {"`ModeEstimator`": lambda frame: ModeEstimator().fit(frame).modes_}
    if with_peer:
        peer = import_module("_ssi_peer")
        setting = peer.tuned([draw(seed) for seed in range(1000, 1003)], merit)
        methods["pyOMA-2"] = lambda frame: as_modes(peer.poles_by_order(frame, setting)[-1])
    rows = []
    for frame in map(draw, range(10)):
        for method, fit in methods.items():
            started = process_time()
            modes = fit(frame)
            seconds, table = process_time() - started, compared(modes, truth)
            nearest = np.abs(modes["eigenvalue"].to_numpy()[:, None] - every).min(axis=1)
            covers = table.loc[table["found"], ["covers_frequency", "covers_damping"]]
            rows.append(
                {
                    "system": f"`{name}`",
                    "method": method,
                    "within 1 % and 1 point (%)": 100 * (table["worst"] < 0.01).mean(),
                    "within 3 % and 3 points (%)": 100 * (table["worst"] < 0.03).mean(),
                    "intervals that cover (%)": 100 * covers.to_numpy().mean()
                    if modes["damping_se"].notna().any()
                    else np.nan,
                    "false modes a record": np.sum(nearest > 0.1 * modes["eigenvalue"].abs()),
                    "CPU s": seconds,
                }
            )
    return rows


def released_rows() -> list[dict[str, Any]]:
    """The same rows from the last release's estimator."""
    script = """
import json, modes
rows = [modes.terminal_rows(*case, with_peer=False) for case in modes.CASES]
print(json.dumps(rows, default=float))"""
    with tempfile.TemporaryDirectory() as code:
        unpack_commit(RELEASE, code)
        path = {"PYTHONPATH": os.pathsep.join([code, str(ROOT / "benchmarks")])}
        printed = subprocess.check_output(
            [sys.executable, "-Wignore", "-c", script], cwd=code, env=os.environ | path
        )
    return [row | {"method": "the last release"} for rows in json.loads(printed) for row in rows]


def terminal_phasors() -> pd.DataFrame:
    rows = pd.DataFrame([row for case in CASES for row in terminal_rows(*case)] + released_rows())
    rows = rows.sort_values("system", kind="stable")
    rows = pd.concat([rows, rows.assign(system="all")])
    return (
        rows.groupby(["system", "method"], sort=False)
        .mean()
        .reset_index()
        .astype(object)
        .fillna("")
    )


def damped(name: str, ratio: float) -> Grid:
    """A built-in grid with D = `ratio` × M at every machine."""
    grid = load_grid(name)
    return grid.with_damping(ratio * grid.inertia)


def angles_alone(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.filter(like="delta_")


def every_other_machine(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.filter(regex="_G[13579]$")


def reported_frequency(frame: pd.DataFrame) -> pd.DataFrame:
    """Each speed as a PMU reports it: in Hz, rounded to 1 mHz, and 40 to 120 ms late."""
    speeds = frame.filter(like="omega_")
    late = {f"freq_{at}": speeds[name].shift(2 + 2 * (at % 3)) for at, name in enumerate(speeds)}
    return (60 + pd.DataFrame(late) / (2 * np.pi)).round(3)


def shuffled_pieces(frame: pd.DataFrame) -> list[pd.DataFrame]:
    size = len(frame) // 60
    return [frame.iloc[at * size : (at + 1) * size] for at in np.arange(60) * 37 % 60]


Case = tuple[Grid, dict[str, Any], Callable[[pd.DataFrame], Any] | None, range]


def simulated_cases() -> dict[str, Case]:
    nine, new_england = load_grid("wscc9_paper"), load_grid("ieee39_paper")
    half, noisy, coloured = (
        SEEDS[: len(SEEDS) // 2],
        {"sensor_noise": 1e-3},
        {"correlation_time": 1},
    )
    return {
        "9-bus": (nine, {}, None, SEEDS),
        "9-bus, sensor noise 1e-3": (nine, noisy, None, SEEDS),
        "9-bus, coloured loads (1 s)": (nine, coloured, None, SEEDS),
        "9-bus, one machine unobserved": (nine, {"missing": ["G2"]}, None, SEEDS),
        "9-bus, 60 s, sensor noise 1e-3": (nine, noisy | {"duration": 60}, None, SEEDS),
        "9-bus, damping of 1 to 2 %": (damped("wscc9_paper", 0.1), {}, None, SEEDS),
        "39-bus": (new_england, {}, None, half),
        "39-bus, 60 s": (new_england, {"duration": 60}, None, half),
        "39-bus, sensor noise 1e-3": (new_england, noisy, None, half),
        "39-bus, coloured loads (1 s)": (new_england, coloured, None, half),
        "39-bus, noise at the loads": (new_england, {"noise_at": "loads"}, None, half),
        "39-bus, angles alone": (new_england, {}, angles_alone, half),
        "39-bus, frequency rounded and late": (new_england, {}, reported_frequency, half),
        "39-bus, half the machines": (new_england, {}, every_other_machine, half),
        "39-bus, half the machines, D = M": (
            damped("ieee39_paper", 1.0),
            {},
            every_other_machine,
            half,
        ),
        "39-bus, half the machines, D = M/2": (
            damped("ieee39_paper", 0.5),
            {},
            every_other_machine,
            half,
        ),
        "39-bus, a tenth of the frames lost": (new_england, {"lost_frames": 0.1}, None, half),
        "39-bus, 60 pieces of 10 s": (new_england, {}, shuffled_pieces, half),
        "145-bus (50 machines), D = M": (damped("ieee145", 1.0), {"noise": 1e-3}, None, SEEDS[:3]),
    }


def simulated_row(label: str, case: Case) -> dict[str, Any]:
    grid, options, view, seeds = case
    tables, others = [], []
    for seed in seeds:
        data = make_ambient(grid, engine="linear", random_state=seed, **options)
        modes = ModeEstimator().fit(view(data.frame) if view else data.frame).modes_
        tables.append(compared(modes, data.modes))
        others.append(false_modes(modes, tables[-1]))
    table, false = pd.concat(tables), pd.concat(others)
    found = table[table["found"]]
    return {
        "case": label,
        "seeds": len(seeds),
        "found (%)": 100 * table["found"].mean(),
        "within 3 % and 3 points (%)": 100 * (table["worst"] < 0.03).mean(),
        "median frequency error (%)": 100 * found["frequency_error"].abs().median(),
        "median damping error (points)": 100 * found["damping_error"].abs().median(),
        "frequency coverage (%)": 100 * found["covers_frequency"].mean(),
        "damping coverage (%)": 100 * found["covers_damping"].mean(),
        "false modes": len(false),
        "of them under 1 %": (false["damping_ratio"] < 0.01).sum(),
    }


def forced_response(data: Any, force: np.ndarray) -> np.ndarray:
    """The motion that `force`, in place of the noise at the first machine, adds to the record."""
    dt = data.frame.index[1] - data.frame.index[0]
    values, vectors = np.linalg.eig(data.full_state_matrix.to_numpy())
    gains = np.linalg.solve(vectors, data.input_matrix.to_numpy()[:, 0]) * dt
    modal = [
        lfilter([0, g], [1, -p], force) for g, p in zip(gains, np.exp(values * dt), strict=True)
    ]
    return (vectors @ modal).real.T


def forced_row(label: str, hertz: float, envelope: Callable[[np.ndarray], Any]) -> dict[str, Any]:
    grid = damped("wscc9_paper", 0.4)

    def trial(seed: int) -> dict[str, float]:
        data = make_ambient(grid, engine="linear", rate=30, sensor_noise=1e-4, random_state=seed)
        time = data.frame.index.to_numpy()
        force = (envelope(time) * np.exp(2j * np.pi * hertz * time)).real
        modes = ModeEstimator().fit(data.frame + forced_response(data, force)).modes_
        lines = modes.loc[modes["sustained"], "frequency_hz"]
        return {
            "flagged": ((lines - hertz).abs() < 0.02).any(),
            "right": (compared(modes, data.modes)["worst"] < 0.03).mean(),
        }

    shares = 100 * run_seeds(trial, SEEDS[:10]).mean()
    return {
        "forcing": label,
        "marked sustained (%)": shares["flagged"],
        "natural modes within 3 % and 3 points (%)": shares["right"],
    }


def forced_lines() -> pd.DataFrame:
    forcings = {
        "0.9 Hz, steady, amplitude 5": (0.9, lambda t: 5),
        "0.9 Hz, from 200 to 300 s, amplitude 20": (0.9, lambda t: 20 * (abs(t - 250) < 50)),
        "0.9 Hz, swelling and fading, amplitude 50": (
            0.9,
            lambda t: 50 * np.exp(-(((t - 300) / 30) ** 2)),
        ),
        "0.9 Hz ± 5 mHz, amplitude 20": (0.9, lambda t: 20 * np.exp(1j * np.sin(t / 32))),
        "0.5 Hz (on a mode), steady, amplitude 5": (0.5, lambda t: 5),
        "0.5 Hz (on a mode), steady, amplitude 1": (0.5, lambda t: 1),
    }
    return pd.DataFrame([forced_row(label, *forcing) for label, forcing in forcings.items()])


def false_lines() -> pd.DataFrame:
    def ambient(name: str, ratio: float, duration: float) -> Callable[[int], pd.DataFrame]:
        simulate = partial(make_ambient, damped(name, ratio), engine="linear", rate=30)
        return lambda seed: simulate(duration=duration, random_state=seed).frame

    def white(n_rows: int, n_channels: int, seed: int) -> pd.DataFrame:
        noise = np.random.default_rng(seed).standard_normal((n_rows, n_channels))
        return pd.DataFrame(noise, index=np.arange(n_rows) / 30)

    def row(label: str, make: Callable[[int], pd.DataFrame]) -> dict[str, Any]:
        fits = [ModeEstimator().fit(make(seed)).modes_ for seed in range(100)]
        return {
            "record": label,
            "with any mode (of 100)": sum(len(modes) > 0 for modes in fits),
            "with a sustained row (of 100)": sum(modes["sustained"].any() for modes in fits),
        }

    records = {
        "39-bus, 200 s": ambient("ieee39_paper", 2.0, 200),
        "9-bus, damping of 1 to 2 %, 600 s": ambient("wscc9_paper", 0.1, 600),
        "9-bus, damping of 1 to 2 %, 60 s": ambient("wscc9_paper", 0.1, 60),
        "white noise, 4 channels, 200 s": partial(white, 6000, 4),
        "white noise, 200 channels, 20 s": partial(white, 600, 200),
    }
    return pd.DataFrame([row(label, make) for label, make in records.items()])


def fast_resonances() -> pd.DataFrame:
    def ambient(rng: np.random.Generator, hertz: float, damping: float) -> np.ndarray:
        pole = np.exp(2 * np.pi * hertz * (1j - damping) / 30)
        mode = lfilter([1], [1, -pole], rng.standard_normal((11_000, 2)) @ [1, 1j]).real[2000:]
        return mode / mode.std()

    def row(hertz: float, damping: float) -> dict[str, Any]:
        def trial(seed: int) -> dict[str, float]:
            rng = np.random.default_rng(seed)
            pair = np.column_stack([ambient(rng, 0.4, 0.07), ambient(rng, hertz, damping)])
            channels = pair @ [[1, -1], [1, 0.25]] + 0.1 * rng.standard_normal(pair.shape)
            listed = ModeEstimator(dt=1 / 30).fit(channels).modes_["frequency_hz"]
            slow, fast = ((listed / true - 1).abs() < 0.05 for true in (0.4, hertz))
            return {"slow": slow.any(), "fast": fast.any(), "other": (~slow & ~fast).sum()}

        counts = run_seeds(trial, 5).sum()
        return {
            "resonance": f"{hertz:g} Hz, {100 * damping:g} %",
            "listed at its own frequency (of 5)": counts["fast"],
            "0.4 Hz mode found (of 5)": counts["slow"],
            "other rows": counts["other"],
        }

    return pd.DataFrame([row(6.5, 0.05), row(8.5, 0.003), row(9.6, 0.01), row(13, 0.002)])


def field_records() -> pd.DataFrame:
    field = SHARED / "field"
    oge = read_pmu(sorted((field / "oge").glob("*.csv")))
    seconds = (oge.index - oge.index[0]).total_seconds()
    oge = oge[(seconds >= 135) & (seconds <= 310)]
    records: dict[str, tuple[pd.DataFrame, list[float]]] = {
        "ISO-NE case 3": (read_pmu(field / "isone" / "case3_rebuilt.csv"), [1.13]),
        "OG&E, 135 to 310 s": (oge, [0.41]),
        "OG&E, 135 to 310 s, frequency alone": (oge.filter(like="freq_"), [0.41]),
        "OpenPMU": (read_pmu(field / "openpmu" / "rio_2012-12-12.csv"), [1, 2, 3]),
    }
    rows = []
    for label, (frame, known) in records.items():
        model = ModeEstimator().fit(frame)
        for hertz in known:
            mode = model.modes_.loc[(model.modes_["frequency_hz"] - hertz).abs().idxmin()]
            rows.append(
                {
                    "record": label,
                    "known (Hz)": hertz,
                    "nearest row (Hz)": f"{mode.frequency_hz:.3f} ± {1.96 * mode.frequency_se:.3f}",
                    "damping (%)": f"{100 * mode.damping_ratio:.1f} ± {196 * mode.damping_se:.1f}",
                    "sustained": "yes" if mode.sustained else "no",
                    "largest at": f"`{model.relative_amplitudes_[mode.name].idxmax()}`",
                }
            )
    return pd.DataFrame(rows)


def main() -> None:
    warnings.simplefilter("ignore", DataWarning)
    method = "`ModeEstimator()` runs with its defaults, and is told nothing but the channels."
    print(opening("Modes from any channels", "modes", method))
    if (SHARED / "independent").is_dir():
        section(
            "Modes of records from other simulators",
            "600 s each, against the simulator's own linearisation.",
            independent_records(),
        )
    if (SHARED / "detailed").is_dir():
        section(
            "Swing modes from terminal phasors, beside pyOMA-2",
            "Grids of other simulators, with sensor noise and transformer errors: ten seeds of "
            "600 s with no turbine noise, and ten with 1e-3. A false mode is over 10 % from every "
            "true eigenvalue. pyOMA-2 is given the method, prefilter, block rows and order that "
            "came nearest to the truth on three other records of each case. All its poles of that "
            "order count, and its time has no checks of the data and no errors in it.",
            terminal_phasors(),
        )
    section(
        "Modes of simulated records",
        "600 s at 50 frames/s of every angle and speed of `wscc9_paper` (D = M), `ieee39_paper` "
        "(D = 2 M) or `ieee145`, unless stated; linear engine, seeds from "
        "0. A mode is found if its eigenvalue is within 15 %. Errors and the coverage of nominal "
        "95 % intervals are over the modes found; false modes are summed "
        "over the seeds.",
        pd.DataFrame([simulated_row(*case) for case in simulated_cases().items()]),
    )
    section(
        "Forced oscillations",
        "A sinusoid at machine 1 of the 9-bus with D = 0.4 M, whose modes are at 0.50 and 0.68 Hz; "
        "600 s, ten seeds. Amplitudes are multiples of that machine's noise intensity, in 1/√s.",
        forced_lines(),
    )
    section("Records without a forced oscillation", "Seeds 0 to 99, 30 frames/s.", false_lines())
    section(
        "Resonances above the band",
        "Two channels with a 0.4 Hz mode and an equally large fast one; 300 s at 30 frames/s. "
        "Unfiltered, 8.5 Hz would fold onto 1.5 Hz, and 9.6 Hz onto the slow mode.",
        fast_resonances(),
    )
    if (SHARED / "field").is_dir():
        section(
            "Modes of field records",
            "As `read_pmu` gives them, with 95 % intervals. ISO-NE's forced oscillation is "
            "published; the others are peaks of the spectrum, and OpenPMU's are a device artefact. "
            "No damping is known.",
            field_records(),
        )


if __name__ == "__main__":
    main()
