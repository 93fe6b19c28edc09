"""Errors that are no small factors, made with our own generator."""

import tempfile
from collections import Counter
from pathlib import Path

import pandas as pd
from _common import section

from _calibration.common import judged, percent
from skpmu import ModelCalibrator
from skpmu.datasets import make_detailed
from skpmu.grid import Grid, load_grid
from skpmu.grid.formats._sources import CASES

SEEDS = range(5)
SITES = ["B13", "13-11", "13-12", "B14", "14-5", "B18", "18-15", "18-16", "18-17"]
WRONG_RATIO = "a small current reads a quarter high"
IDLE = {
    ("G1", "HYGOV", "r"): 1e3,
    ("G2", "IEEEG1", "K"): 0,
    ("G3", "GGOV1", "db"): 0.01,
    ("G4", "TGOV1", "R"): 1e3,
    ("G5", "GAST", "R"): 1e3,
}


def with_static_exciter(grid: Grid) -> Grid:
    """G4's rotating exciter has been replaced, and nobody has told the planners."""
    with tempfile.TemporaryDirectory() as folder:
        dyr = Path(folder) / "case.dyr"
        grid.to_dyr(dyr)
        records = [line for line in dyr.read_text().splitlines() if "IEEET1" not in line]
        dyr.write_text("\n".join([*records, "4 'SEXS' 1 0.3 6 150 0.03 -5 6 /"]))
        return load_grid(CASES / "valley" / "case.raw", dyr)


def report() -> None:
    planned, rows = load_grid("valley"), []
    late = {"pmu_filter": "M", "delay": dict.fromkeys(SITES[5:], 0.012)}
    cases = {
        "G3's stabiliser is off": (planned.with_parameters({("G3", "IEEEST", "KS"): 0}), {}),
        "no governor acts": (planned.with_parameters(IDLE), {"noise": 0.003}),
        "class M filters, one PMU 12 ms late": (planned, late),
        WRONG_RATIO: (planned, {}),
        "G4 has a SEXS, not an IEEET1": (with_static_exciter(planned), {}),
    }
    for name, (true, options) in cases.items():
        found, said = [], Counter[str]()
        for seed in SEEDS:
            hidden = true.machines + true.inverters
            data = make_detailed(
                true, sites=SITES, missing=hidden, sensor_bias=0.003, random_state=seed, **options
            )
            frame = data.frame
            if name == WRONG_RATIO:  # without one current, the mean flows cannot show it
                frame = frame.drop(columns=["im_18-15", "ia_18-15"])
                frame["im_18-16"] *= 1.25
            model = ModelCalibrator(planned).fit(frame)
            found.append(judged(model.modes_, data.swing_modes))
            blamed = model.parameters_.query("suspect")
            said.update(set(blamed["unit"] + " " + blamed["model"]))
            said.update({f'"{doubt.kind}"' for doubt in model.doubts_})
        shares = pd.concat(found).mean()
        rows.append(
            {
                "the truth": name,
                "modes right": percent(shares["right"]),
                "covered": percent(shares[["frequency_hz", "damping_ratio"]].mean()),
                "suspects and doubts (records)": ", ".join(
                    f"{what} ({count})" for what, count in sorted(said.items())
                ),
            }
        )
    method = (
        f"{len(SEEDS)} records each of `valley` from three substations, made by skpmu itself. The "
        "planning model is right\nbut for the one error."
    )
    section("Errors of other kinds", method, pd.DataFrame(rows))
