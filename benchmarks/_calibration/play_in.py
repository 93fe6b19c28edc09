"""Play-in on the events of ``mixed``, and the command on all of its records."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from _common import section

from _calibration.common import (
    DETAILED,
    against_truth,
    percent,
    planning,
    timed_fit,
    true_constants,
    wrong_model,
)
from skpmu import PlantCalibrator
from skpmu.cli import main
from skpmu.grid import load_grid

SEEDS = range(4)
MIXED = DETAILED / "mixed"
PLANTS = {"G1": "G1", "G3": "G3", "G4": "G4", "INV1": "G5"}  # G2 trips in one of the events


def report() -> None:
    truth, rows = true_constants("mixed"), []
    for unit, plant in PLANTS.items():
        falls, tables, seconds = [], [], []
        for seed in SEEDS:
            grid, events = wrong_model("mixed", seed), ["event_trip", "event"][:: (-1) ** seed]
            fitted, other = (planning.observe(MIXED, e, plants=[plant], seed=seed) for e in events)
            model, spent = timed_fit(PlantCalibrator(grid, unit), fitted)
            tables.append(against_truth(model.parameters_, truth))
            # Priors of no width leave the constants as planned.
            planned = PlantCalibrator(grid, unit, prior_width=1e-9).fit(other)
            falls.append(np.sqrt((1 - planned.score(other)) / (1 - model.score(other))))
            seconds.append(spent)
        table = pd.concat(tables)
        inertias = table.query("parameter == 'H'")["error"]
        rows.append(
            {
                "unit": unit,
                "fall of the misfit, median": np.median(falls),
                "least": min(falls),
                "largest error in H": percent(inertias.max(), 1) if len(inertias) else "",
                "determined constants covered": percent(
                    (table.query("determined")["sigmas"] < 1.96).mean()
                ),
                "largest miss (standard errors)": table["sigmas"].max(),
                "time (s)": np.median(seconds),
            }
        )
    method = (
        f"`PlantCalibrator` on the high sides of `mixed`, over {len(SEEDS)} seeds. It is fitted on "
        "a generator's trip or on a\nline's, in turn, and the r.m.s. misfit of P and Q is that of "
        "the other event."
    )
    section("Play-in", method, pd.DataFrame(rows))


def command() -> None:
    gross = {(1, "GENROU", "H"): 1.7, (3, "GENROU", "H"): 0.6}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        raw, dyr, _ = planning.wrong_model(MIXED, 0, folder, scale=0, gross=gross)
        planning.observe(MIXED, "ambient", substations=[7]).to_parquet(folder / "day.parquet")
        files = [folder / "day.parquet", "--grid", raw, "--machines", dyr]
        with contextlib.redirect_stdout(io.StringIO()):
            main(["validate", *map(str, files), "--dyr", str(folder / "new.dyr")])
        planned, written = (load_grid(raw, own).parameters for own in (dyr, folder / "new.dyr"))
    true = true_constants("mixed")["value"]
    table = planned.rename(columns={"value": "planned"}).assign(written=written["value"], true=true)
    changed = table[(table["planned"] != table["written"]) | (table["planned"] != true)]
    method = (
        "`skpmu validate --dyr` on `mixed` from substation 7, with two inertias planted wrong. "
        "These are all\nthe constants that were wrong or that the command changed."
    )
    section("The command", method, changed.drop(columns="bus"))
