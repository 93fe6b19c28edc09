"""Modes, constants and suspects from ambient records of third-party simulators."""

from typing import Any

import pandas as pd
from _common import section

from _calibration.common import (
    DETAILED,
    against_truth,
    judged,
    percent,
    planning,
    timed_fit,
    true_constants,
    wrong_model,
)
from skpmu import ModeEstimator, ModelCalibrator
from skpmu.datasets import make_detailed
from skpmu.grid import load_grid

SEEDS = range(10)
AS_MIXED = {"loads": (0.9, 1.4), "turbine_noise": 1e-3, "sensor_noise": 0, "engine": "nonlinear"}
SUBSTATIONS = {"substations": [2, 6, 16]}
LAYOUTS: dict[str, tuple[str, dict[str, Any]]] = {
    "39-bus, substations 2, 6 and 16": ("ieee39", SUBSTATIONS),
    "the same, turbine noise 1e-3": ("ieee39", SUBSTATIONS | {"turbine": 1e-3}),
    "39-bus, voltages at 13 buses": (
        "ieee39",
        {"voltages": [2, 4, 6, 8, 10, 14, 16, 19, 22, 23, 25, 26, 29]},
    ),
    "39-bus, every high side": ("ieee39", {"plants": [f"G{k}" for k in range(1, 11)]}),
    "`mixed`, substation 7": ("mixed", {"substations": [7]}),
    "the same, new records": ("mixed", {"substations": [7], "is_new": True}),
}


def record(system: str, layout: dict[str, Any], seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    folder = DETAILED / system
    if system == "mixed":
        exact, truth, layout = "ambient", planning.true_modes(folder), dict(layout)
        if layout.pop("is_new", False):
            grid = load_grid(folder / "case.raw", folder / "case.dyr")
            sites = [f"B{bus}" for bus in grid.base_kv.index]
            data = make_detailed(grid, sites=sites, random_state=seed, **AS_MIXED)
            exact, truth = data.frame, data.swing_modes
        return planning.observe(folder, exact, seed=seed, **layout), truth
    frame = planning.draw(folder, case=1 + seed, seed=seed, **layout)
    return frame, planning.true_modes(folder, 1 + seed)


def modes() -> None:
    of_modes, of_constants = [], []
    for name, (system, layout) in LAYOUTS.items():
        planned, found, constants, seconds = [], [], [], []
        for seed in SEEDS:
            (frame, truth), grid = record(system, layout, seed), wrong_model(system, seed)
            model, spent = timed_fit(ModelCalibrator(grid), frame)
            planned.append(judged(grid.modes(), truth))
            found.append(judged(model.modes_, truth))
            constants.append(against_truth(model.parameters_, true_constants(system)))
            peer = timed_fit(ModeEstimator(), frame)[1] if seed < 3 else None
            seconds.append({"own": spent, "ratio": peer and spent / peer})
        shares, table, times = pd.concat(found).mean(), pd.concat(constants), pd.DataFrame(seconds)
        of_modes.append(
            {
                "PMUs": name,
                "planned modes right": percent(pd.concat(planned)["right"].mean()),
                "calibrated modes right": percent(shares["right"]),
                "frequency covered": percent(shares["frequency_hz"]),
                "damping covered": percent(shares["damping_ratio"]),
                "time (s)": times["own"].median(),
                "× `ModeEstimator`": times["ratio"].median(),
            }
        )
        gains = table[table["parameter"].isin(["K", "KA", "KS", "K/T"])]
        gains, inertias = gains.query("model != 'IEEEG1'"), table.query("parameter == 'H'")
        of_constants.append(
            {
                "PMUs": name,
                "error in H": percent(inertias["error"].median(), 1),
                "error in gains": percent(gains["error"].median(), 1),
                "H covered": percent((inertias["sigmas"] < 1.96).mean()),
                "determined constants covered": percent(
                    (table.query("determined")["sigmas"] < 1.96).mean()
                ),
                "all covered": percent((table["sigmas"] < 1.96).mean()),
            }
        )
    method = (
        f"Over {len(SEEDS)} seeds, the share of the true swing modes within 1 % in frequency and 1 "
        "point of damping,\nand the share of 95 % intervals that hold the truth. The turbine noise "
        "is 2e-4 on the 39-bus system\nunless stated, and 1e-3 on `mixed`. `mixed` has one ambient "
        "record, so its seeds change only the model's\nerrors and the sensors'. "
        "Its new records are made by skpmu's nonlinear\ngenerator, one for each seed."
    )
    section("Modes", method, pd.DataFrame(of_modes))
    method = (
        "Median errors of the same fits. The gains are the exciters' and the stabilisers'. Many "
        "constants of\nthese models are planned exactly, so the last column is high by design."
    )
    section("Constants", method, pd.DataFrame(of_constants))


def suspects() -> None:
    gross = {(33, "GENROU", "H"): 1.7, (32, "STAB1", "K/T"): 4}
    wrong = {(bus, parameter) for bus, _, parameter in gross}
    cases = {
        "right": ({"scale": 0}, set()),
        "one H × 1.7 and one stabiliser's gain × 4": ({"scale": 0, "gross": gross}, wrong),
        "the same, among the usual errors": ({"gross": gross}, wrong),
    }
    rows = []
    for name, (errors, planted) in cases.items():
        named, innocent = 0, 0
        for seed in SEEDS:
            grid = wrong_model("ieee39", seed, **errors)
            model = ModelCalibrator(grid).fit(record("ieee39", SUBSTATIONS, seed)[0])
            blamed = model.parameters_.query("suspect").merge(true_constants("ieee39"))
            named += planted <= set(zip(blamed["bus"], blamed["parameter"], strict=True))
            innocent += (abs(blamed["planned"] / blamed["value"] - 1) < 0.05).any()
        rows.append(
            {
                "the dyr's constants": name,
                "both named": f"{named} of {len(SEEDS)}" if planted else "",
                "a constant within 5 % of the truth is named": f"{innocent} of {len(SEEDS)}",
            }
        )
    method = "Records of the 39-bus system from three substations. The lines are always 2 % off."
    section("Suspects", method, pd.DataFrame(rows))
