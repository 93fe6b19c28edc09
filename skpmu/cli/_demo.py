"""``skpmu demo``: the main job on a simulated grid, whose truth is known."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skpmu._doubts import gathering
from skpmu.analysis._modes import natural_modes
from skpmu.cli._arguments import whole
from skpmu.cli._terminal import emit, show
from skpmu.datasets import make_detailed, make_ieee39
from skpmu.estimators import (
    DampingEstimator,
    LyapunovJacobian,
    MaxLikelihoodA,
    ModeEstimator,
    RegressionTheoremA,
    StructuredA,
)
from skpmu.frame import change_reference
from skpmu.hybrid import HybridA, InertiaEstimator
from skpmu.metrics import match_modes, mode_error, relative_error
from skpmu.model_selection import diagnose
from skpmu.report._document import (
    MODE_HEADINGS,
    Block,
    Command,
    Item,
    Section,
    Table,
    check_items,
    mode_cells,
)

_CLEAN, _COLOURED = "clean", "coloured loads"
_CONDITIONS: dict[str, dict[str, Any]] = {
    _CLEAN: {},
    "sensor noise": {"sensor_noise": 1e-3},
    _COLOURED: {"correlation_time": 1.0},
}
_MATRIX, _DAMPING, _MODES = "state matrix", "machine damping", "modes"
_ROWS = {
    _MATRIX: ["LyapunovJacobian", "RegressionTheoremA", "MaxLikelihoodA", "StructuredA"],
    _DAMPING: ["DampingEstimator", "StructuredA"],
    _MODES: ["ModeEstimator", "StructuredA"],
}
_INTRODUCTION = (
    "Ten minutes of the IEEE 39-bus system in ambient conditions, with random load changes "
    "(seed {seed}). It is simulated twice: with detailed machines, and with classical ones."
)
_ABOUT_DETAILED = (
    "The machines have exciters, stabilisers, governors and turbine noise. PMUs give voltage and "
    "current at their terminals, at 30 frames/s with noise and transformer errors. HybridA and "
    "InertiaEstimator are told the network, and use none of the machines' data."
)
_ABOUT_CLASSICAL = (
    "The record holds the angles and speeds of the 10 machines at 50 frames/s. StructuredA is told "
    "the inertias, and does not see the network."
)
_ABOUT_ERRORS = (
    "Relative errors in per cent, on one record each; matrices are compared relative to the centre "
    "of inertia. The clean record is what the published methods assume. The others add sensor "
    "noise of 0.001 rad and rad/s, or give the loads a correlation time of 1 s. StructuredA "
    "allows for both. LyapunovJacobian is told the true damping, and DampingEstimator the noise."
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=whole, default=0, help="of the simulation (default: 0)")


def run(arguments: Namespace) -> None:
    """Simulate, fit and print."""
    seed = arguments.seed
    show([Section("skpmu demo", [_INTRODUCTION.format(seed=seed)])])
    with gathering() as caught:
        detailed = _detailed(seed)
    emit("\n")
    show([Section("Detailed machines", [*detailed, *(Item(str(doubt)) for doubt in caught)])])
    with gathering():  # the diagnostics below say the same
        records = {
            name: make_ieee39(duration=600, rate=50, random_state=seed, **options)
            for name, options in _CONDITIONS.items()
        }
        fits = {name: _fit_all(data) for name, data in records.items()}
        modes = _modes(fits[_CLEAN]["StructuredA"], records[_CLEAN].modes)
        sections = [
            Section("Classical machines", [_ABOUT_CLASSICAL, modes]),
            Section("Errors", [_ABOUT_ERRORS, _errors(fits, records)]),
            Section("Diagnostics", _diagnostics(fits, records)),
            Section("Your own recording", [Command("skpmu analyze FILE --html report.html")]),
        ]
    emit("\n")
    show(sections)


def _detailed(seed: int) -> list[Block]:
    data = make_detailed("ieee39", sensor_bias=0.003, random_state=seed)
    model, inertia = HybridA(data.grid).fit(data.frame), InertiaEstimator(data.grid).fit(data.frame)
    to_seconds = np.pi * data.grid.frequency
    columns = (inertia.inertia_, inertia.inertia_se_, data.inertia)
    rows = [
        [name, *(f"{to_seconds * c[name]:.1f}" for c in columns)] for name in data.grid.machines
    ]
    table = Table(["machine", "H (s)", "standard error", "true H (s)"], rows, "<>>>")
    return [_ABOUT_DETAILED, _modes(model, data.swing_modes), table]


def _fit_all(data: Bunch) -> dict[str, Any]:
    estimators: list[Any] = [
        LyapunovJacobian(data.inertia, data.damping, plain=True),
        RegressionTheoremA(plain=True),
        MaxLikelihoodA(plain=True),
        DampingEstimator(data.inertia, data.noise, plain=True),
        StructuredA(data.inertia),
        ModeEstimator(),
    ]
    return {type(estimator).__name__: estimator.fit(data.frame) for estimator in estimators}


def _modes(model: Any, truth: pd.DataFrame) -> Table:
    modes, rows = natural_modes(model), []
    for true in match_modes(model.modes_, truth).itertuples():
        cells = mode_cells(modes.loc[true.match]) if true.match in modes.index else ["-"] * 4
        frequency, damping = f"{true.frequency_hz:.3f}", f"{100 * true.damping_ratio:.1f}"
        rows.append([*cells[:2], frequency, *cells[2:], damping])
    headings = [*MODE_HEADINGS[:2], "true (Hz)", *MODE_HEADINGS[2:], "true (%)"]
    return Table(headings, rows, ">" * 6)


def _errors(fits: dict[str, dict[str, Any]], records: dict[str, Bunch]) -> Table:
    rows = [
        [name, result, *(f"{100 * _error(result, fits[c][name], records[c]):.1f}" for c in records)]
        for result, names in _ROWS.items()
        for name in names
    ]
    return Table(["estimator", "error in", *records], rows, "<<" + ">" * len(records))


def _error(result: str, model: Any, data: Bunch) -> float:
    if result == _MODES:
        return mode_error(model.modes_, data.modes)
    if result == _DAMPING:
        return relative_error(model.damping_.to_frame("D"), data.damping.to_frame("D"))
    matrices = (model.state_matrix_, data.state_matrix)
    return relative_error(*(change_reference(matrix, "coi", data.inertia) for matrix in matrices))


def _diagnostics(fits: dict[str, dict[str, Any]], records: dict[str, Bunch]) -> list[Block]:
    blocks: list[Block] = []
    for name, condition, where in [
        ("StructuredA", _CLEAN, "on the clean record"),
        ("RegressionTheoremA", _COLOURED, "with coloured loads"),
    ]:
        diagnosis = diagnose(fits[condition][name], records[condition].frame)
        blocks += [f"{name} {where}:", *check_items(diagnosis), diagnosis.advice, ""]
    return blocks[:-1]
