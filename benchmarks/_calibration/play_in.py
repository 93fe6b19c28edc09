"""Play-in on the events of ``mixed``, and the command on all of its records."""

import contextlib
import io
import tempfile
from itertools import permutations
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

SEEDS = range(3)
EVENTS = {"event_trip": "a generator's trip", "event": "a line's trip"}
MIXED = DETAILED / "mixed"
PLANTS = {"G1": "G1", "G3": "G3", "G4": "G4", "INV1": "G5"}  # G2 trips in one of the events


def report() -> None:
    truth, falls, rows = true_constants("mixed"), [], []
    for unit, plant in PLANTS.items():
        tables, seconds = [], []
        for seed in SEEDS:
            grid, models = wrong_model("mixed", seed), {}
            frames = {e: planning.observe(MIXED, e, plants=[plant], seed=seed) for e in EVENTS}
            for event, frame in frames.items():
                models[event], spent = timed_fit(PlantCalibrator(grid, unit), frame)
                tables.append(against_truth(models[event].parameters_, truth))
                seconds.append(spent)
            for fitted, other in permutations(EVENTS):
                planned, least = np.linalg.norm(models[other].misfit_, axis=1)
                missed = [1 - models[event].score(frames[other]) for event in (fitted, other)]
                fall = planned / least * np.sqrt(missed[1] / missed[0])
                falls.append((EVENTS[fitted], unit, fall, planned / least))
        table = pd.concat(tables)
        inertias = table.query("parameter == 'H'")["error"]
        rows.append(
            {
                "unit": unit,
                "largest error in H": percent(inertias.max(), 1) if len(inertias) else "",
                "determined constants covered": percent(
                    (table.query("determined")["sigmas"] < 1.96).mean()
                ),
                "largest miss (standard errors)": table["sigmas"].max(),
                "time (s)": np.median(seconds),
            }
        )
    each = pd.DataFrame(falls, columns=["fitted on", "unit", "fall", "most"])
    each = pd.concat([each, each.assign(**{"fitted on": "either", "unit": "**all**"})])
    summary = each.groupby(["fitted on", "unit"], as_index=False).agg(
        **{
            "fall of the misfit, median": ("fall", "median"),
            "least": ("fall", "min"),
            "fitted on the judged event, median": ("most", "median"),
        }
    )
    method = (
        f"`PlantCalibrator` on the high sides of `mixed`, over {len(SEEDS)} seeds. It is fitted on "
        "one event, and the r.m.s.\nmisfit of P and Q is that of the other. The turbines' noise "
        "is in the records and not in a replay,\nso the last column is about the most that any "
        "constants could give."
    )
    section("Play-in", method, summary)
    section("Constants from play-in", "The same fits.", pd.DataFrame(rows))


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
