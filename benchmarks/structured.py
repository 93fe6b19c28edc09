"""StructuredA against known matrices: its error, the coverage of its intervals, and its cost.

python benchmarks/structured.py > docs/results/structured.md

The rows on third-party grids and records need the folder ``shared`` beside the checkout, and are
left out without it.
"""

import json
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _common import SHARED, markdown_table, run_seeds
from _neighbours import make_neighbours
from sklearn.utils import Bunch

from skpmu import RegressionTheoremA, StructuredA
from skpmu.datasets import make_ambient, make_ieee145
from skpmu.exceptions import EstimateWarning
from skpmu.frame import change_reference
from skpmu.grid import Grid, load_grid
from skpmu.metrics import match_modes, relative_error
from skpmu.preprocessing import CenterOfInertia

LARGE = 0.05  # of the diagonal entry in its row


def as_simulated(data: Bunch, rng: np.random.Generator) -> Any:
    return data.frame


def noisy_after_referencing(data: Bunch, rng: np.random.Generator) -> Any:
    frame = CenterOfInertia(data.inertia).fit_transform(data.frame)
    return frame + 1e-3 * rng.standard_normal(frame.shape)


def shuffled_pieces(data: Bunch, rng: np.random.Generator) -> Any:
    return [data.frame.iloc[500 * at : 500 * (at + 1)] for at in rng.permutation(60)]


@dataclass
class Case:
    name: str
    grid: Grid | str | int  # a number stands for so many synthetic machines
    options: dict[str, Any] = field(default_factory=dict)
    seeds: int = 20
    observe: Callable[[Bunch, np.random.Generator], Any] = as_simulated


def cases() -> list[Case]:
    small, large = "wscc9_paper", load_grid("ieee39_paper")
    uneven = large.with_damping(large.inertia * np.linspace(0.35, 1.4, 10))
    light = large.with_damping(large.inertia * 0.05)
    noisy, coloured = {"sensor_noise": 1e-3}, {"correlation_time": 1.0}
    ieee145, gentle = make_ieee145(duration=1, noise=1e-3).grid, {"noise": 1e-3}
    return [
        Case("39-bus, 200 s", large, {"duration": 200}),
        Case("145-bus, 200 s", ieee145, gentle | {"duration": 200}, 5),
        Case("9-bus", small, seeds=60),
        Case("9-bus, sensor noise", small, noisy, 60),
        Case("9-bus, sensor noise added after referencing", small, {}, 60, noisy_after_referencing),
        Case("9-bus, coloured loads", small, coloured, 60),
        Case("9-bus, both", small, noisy | coloured, 60),
        Case("39-bus, sensor noise", large, noisy),
        Case("39-bus, coloured loads", large, coloured),
        Case("39-bus, both", large, noisy | coloured),
        Case(
            "39-bus, 300 s, noise at the loads, D/M 0.35 to 1.4",
            uneven,
            {"duration": 300, "noise_at": "loads"},
        ),
        Case("39-bus, a tenth of the frames lost", large, {"lost_frames": 0.1}),
        Case("39-bus, 60 shuffled pieces", large, observe=shuffled_pieces),
        Case("39-bus, 10 frames/s", large, {"rate": 10}),
        Case("39-bus, 60 s", large, {"duration": 60}),
        Case("39-bus, 200 s, D/M 0.05", light, {"duration": 200, "noise": 2e-3}),
        Case("145-bus", ieee145, gentle, 2),
        Case("145-bus, sensor noise and coloured loads", ieee145, gentle | noisy | coloured, 2),
        Case("50 neighbours", 50, seeds=3),
        Case(
            "50 neighbours, a fifth of the weak ties of the wrong sign", 50, {"wrong_signs": 0.2}, 3
        ),
        Case("200 neighbours", 200, seeds=1),
        *wecc_cases(),
    ]


def wecc_cases() -> Iterator[Case]:
    """Classical machines with D/M = 1. Identical units on one bus differ by sensor noise alone."""
    if (raw := SHARED / "formats" / "psse" / "wecc240.raw").exists():
        with warnings.catch_warnings(action="ignore"):
            grid = load_grid(raw, raw.with_suffix(".dyr"))
        grid, name = grid.with_damping(grid.inertia), "WECC 240-bus, 103 machines"
        linear = {"rate": 30, "engine": "linear"}
        yield Case(name, grid, linear | {"noise": 1e-3}, 1)
        at_loads = linear | {"noise_at": "loads", "sensor_noise": 1e-5}
        yield Case(f"{name}, noise at the loads", grid, at_loads, 3)
        yield Case(f"{name}, that and sensor noise", grid, at_loads | {"sensor_noise": 1e-3}, 5)


def error(model: Any, data: Bunch) -> float:
    """In per cent, in centre-of-inertia coordinates."""
    matrix = model.state_matrix_
    if "@" not in matrix.columns[0]:
        matrix = change_reference(matrix, "coi", data.inertia)
    return 100 * relative_error(matrix, change_reference(data.state_matrix, "coi", data.inertia))


def coverage(model: StructuredA, data: Bunch) -> dict[str, float]:
    """The share, in per cent, of the 95 % intervals that hold the truth."""
    truth, errors = data.state_matrix, model.standard_errors_.to_numpy()
    if truth.shape != errors.shape:
        truth = change_reference(truth, "coi", data.inertia)
    free, n = errors > 0, len(truth) // 2
    scores = (model.state_matrix_ - truth).to_numpy() / np.where(free, errors, np.nan)
    stiffness = np.abs(truth.to_numpy()[n:, :n])
    large = stiffness > LARGE * np.diag(stiffness)[:, None]
    poles = np.linalg.eigvals(data.state_matrix)
    modes = match_modes(model.modes_, poles[poles.imag > 0.1])
    modes = modes.join(model.modes_[["frequency_se", "damping_se"]], on="match")
    deviations = {
        "entries of A": scores[free],
        "large couplings": scores[n:, :n][large],
        "small couplings": scores[n:, :n][~large],
        "frequency": modes["frequency_error"] * modes["frequency_hz"] / modes["frequency_se"],
        "damping ratio": modes["damping_error"] / modes["damping_se"],
        "machine damping": (model.damping_ - data.damping) / model.damping_se_,
    }
    return {
        name: 100 * np.mean(np.abs(z) < 1.96) if len(z) else np.nan
        for name, z in deviations.items()
    }


def trial(case: Case, seed: int) -> dict[str, float]:
    if isinstance(case.grid, int):
        data = make_neighbours(case.grid, seed, **case.options)
    else:
        data = make_ambient(case.grid, random_state=seed, **case.options)
    X = case.observe(data, np.random.default_rng([seed, 1]))
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimateWarning)
        model = StructuredA(data.inertia).fit(X)
        _ = model.standard_errors_
    seconds = time.process_time() - start
    is_costly = len(data.inertia) > 100
    try:
        one_lag = error(RegressionTheoremA(plain=True).fit(X), data)
    except ValueError:  # it refuses channels that are mostly sensor noise
        one_lag = np.nan
    return {
        "one-lag": one_lag,
        "StructuredA": error(model, data),
        "without inertia": np.nan if is_costly else error(StructuredA().fit(X), data),
        "fit, s": seconds,
        **coverage(model, data),
        "called a misfit": 100.0 * (not model.swing_model_fits_),
        "warns": 100.0 * any(warning.category is EstimateWarning for warning in caught),
    }


def third_party(name: str) -> dict[str, Any]:
    frame = pd.read_parquet(SHARED / "independent" / f"{name}.parquet").set_index("time")
    truth = json.loads((SHARED / "independent" / f"{name}.json").read_text())
    poles = [complex(mode["real"], mode["imag"]) for mode in truth["modes"]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimateWarning)
        models = {
            "one-lag": RegressionTheoremA(plain=True).fit(frame),
            "StructuredA": StructuredA(truth["M"]).fit(frame),
        }
    row: dict[str, Any] = {"record": f"`{name}`"}
    for label, model in models.items():
        worst = 100 * match_modes(model.modes_, poles).abs().max()
        row[label] = f"{worst['frequency_error']:.1f} %, {worst['damping_error']:.1f} points"
        if "A" in truth:
            matrix_error = relative_error(model.state_matrix_.to_numpy(), np.array(truth["A"]))
            row[label] += f"; A {100 * matrix_error:.1f} %"
    return row | {"warns of a misfit": "no" if models["StructuredA"].swing_model_fits_ else "yes"}


def main() -> None:
    errors, covered = [], []
    for case in cases():
        results = run_seeds(partial(trial, case), case.seeds)
        medians = results.iloc[:, :4].median().round(2)
        errors.append({"case": case.name, "seeds": case.seeds, **medians})
        covered.append({"case": case.name, **results.iloc[:, 4:].mean().round(1)})
    print("# StructuredA\n\nFrom `python benchmarks/structured.py`.\n")
    print("## Error in the state matrix\n")
    print(
        "Median error in per cent, in centre-of-inertia coordinates, and median CPU time. "
        "`StructuredA` is told the true inertias, but for the column without them. One-lag is "
        "`RegressionTheoremA(plain=True)`. Records are nonlinear, 600 s at 50 frames/s unless "
        "stated. Sensor noise is 1e-3 rad and rad/s, and coloured loads have a correlation time "
        "of 1 s. Neighbours are synthetic machines, each tied mostly to those nearby. Their "
        "records and the WECC's are linear, at 30 frames/s; the latter has classical machines "
        "with D/M = 1, and sensor noise of at least 1e-5 where the noise is at the loads. A dash "
        "is a fit that was refused or not run. Load noise leaves about half of the WECC's modes, "
        "those between the units of one bus, near or under the sensor noise. Under 1e-3 many "
        "do not show at all, and the error is that of the typical machine which stands in.\n"
    )
    print(markdown_table(pd.DataFrame(errors)).replace("nan", "-"))
    print("\n## Coverage\n")
    print(
        "On the same records, the per cent of nominal 95 % intervals that hold the truth, and of "
        "records on which the swing model was wrongly rejected, and on which the fit gave any "
        "warning. A coupling is large above "
        f"{LARGE} of the diagonal entry in its row.\n"
    )
    print(markdown_table(pd.DataFrame(covered)).replace("nan", "-"))
    if (SHARED / "independent").exists():
        print("\n## Records from third-party simulators\n")
        print("The largest error among the swing modes, in frequency and in damping ratio.\n")
        names = ("kundur_classical", "kundur_detailed", "ieee39_detailed")
        print(markdown_table(pd.DataFrame(map(third_party, names))))


if __name__ == "__main__":
    main()
