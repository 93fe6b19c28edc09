"""``skpmu demo``: the main job on a simulated grid, whose truth is known."""

import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from skpmu._doubts import gathering
from skpmu.analysis._validation import Validation, validate
from skpmu.cli._arguments import whole
from skpmu.cli._terminal import show, status_line
from skpmu.datasets import make_detailed, make_ieee39
from skpmu.estimators import LyapunovJacobian, MaxLikelihoodA, RegressionTheoremA, StructuredA
from skpmu.frame import change_reference
from skpmu.grid import Grid, load_grid
from skpmu.metrics import match_modes, relative_error
from skpmu.report._document import Block, Command, Section, Table
from skpmu.report._validation import validation_page

_SUBSTATIONS = 13, 14, 18
_ERRORS = {("G2", "PSS2A", "Ks1"): 12.0, ("G4", "GENROU", "H"): 5.4}
_INTRODUCTION = (
    "Ten simulated minutes from PMUs in three substations of a grid with five machines and a solar "
    "plant. Two constants of its planning model are wrong. skpmu is not told which."
)
_ABOUT_MATRICES = (
    "Error in the state matrix of the classical 39-bus system, from 200 s of rotor angles and "
    "speeds. LyapunovJacobian is told the inertias and the damping."
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=whole, default=0, help="of the simulation (default: 0)")


def run(arguments: Namespace) -> None:
    """Simulate, calibrate and print."""
    grid, seed = load_grid("valley"), arguments.seed
    with status_line() as announce, gathering():
        announce("the simulation")
        sites = [f"B{bus}" for bus in _SUBSTATIONS] + [
            f"{near}-{far}-{line.circuit}"
            for line in grid.lines.itertuples()
            for near, far in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus))
            if near in _SUBSTATIONS
        ]
        options = {"sensor_bias": 0.003, "missing": grid.machines + grid.inverters}
        data = make_detailed(grid, sites=sites, random_state=seed, **options)
        validation = validate([data.frame], grid.with_parameters(_ERRORS), on_stage=announce)
        announce("the page")
        page = Path(tempfile.mkdtemp(prefix="skpmu-")) / "demo.html"
        page.write_text(validation_page(validation), encoding="utf-8")
        announce("the state matrices")
        matrices = _matrix_errors(seed)
    blocks: list[Block] = [
        _INTRODUCTION,
        _modes(validation, data.swing_modes),
        _suspects(validation, grid),
    ]
    blocks += [
        _ABOUT_MATRICES,
        matrices,
        "The calibration's page, with its plots:",
        Command(page.as_uri()),
    ]
    show([Section("skpmu demo", blocks)])


def _modes(validation: Validation, truth: pd.DataFrame) -> Table:
    def cell(hertz: float, damping: float) -> str:
        return f"{hertz:.3f} Hz, {100 * damping:4.1f} %"

    rows = []
    for k, true in enumerate(match_modes(validation.modes, truth).itertuples(), 1):
        cells = ["-", "-"]
        if true.match in validation.modes.index:
            mode = validation.modes.loc[true.match]
            cells = [
                cell(*mode[[f"{own}frequency_hz", f"{own}damping_ratio"]])
                for own in ("planned_", "")
            ]
        rows.append([str(k), *cells, cell(true.frequency_hz, true.damping_ratio)])
    return Table(["mode", "planned", "calibrated", "true"], rows, "<>>>")


def _suspects(validation: Validation, truth: Grid) -> Table:
    rows = [
        [
            f"{row.unit} {row.model} {row.parameter}",
            *(f"{v:.3g}" for v in (row.planned, row.estimate, row.value)),
        ]
        for row in validation.parameters.query("suspect").merge(truth.parameters).itertuples()
    ]
    return Table(["suspect", "planned", "calibrated", "true"], rows, "<>>>")


def _matrix_errors(seed: int) -> Table:
    data = make_ieee39(duration=200, random_state=seed)
    estimators: list[Any] = [
        LyapunovJacobian(data.inertia, data.damping),
        RegressionTheoremA(),
        MaxLikelihoodA(),
        StructuredA(),
    ]
    truth, *found = (
        change_reference(matrix, "coi", data.inertia)
        for matrix in (
            data.state_matrix,
            *(one.fit(data.frame).state_matrix_ for one in estimators),
        )
    )
    errors = [f"{100 * relative_error(matrix, truth):.1f} %" for matrix in found]
    return Table([type(one).__name__ for one in estimators], [errors], ">>>>")
