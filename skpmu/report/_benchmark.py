"""The standard study as tables and plots."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import precision_recall_curve, roc_curve

from skpmu.model_selection._benchmark import (
    MODEL_ERRORS,
    SECONDS_TO_DETECT,
    SENSOR_NOISE,
    VISIBLE,
    classifier_scores,
)
from skpmu.plotting import ErrorDisplay
from skpmu.plotting._axes import add_legend
from skpmu.report._document import Block, Item, Plot, Section, Table

_FIGURES = {
    "matrix_error": "the state matrix",
    "mode_error": "the modes",
    "jacobian_error": "the Jacobian",
    "damping_error": "machine damping",
    "inertia_error": "the inertias",
    "tau_error": "load time constants",
}
_RECORDS = {
    "rotors": (
        "Rotor angles and speeds",
        "Classical machines under white noise, at 50 frames/s. Noisy sensors add "
        f"{SENSOR_NOISE:g} rad and rad/s. StructuredA is told the inertias, LyapunovJacobian also "
        "the damping, and DampingEstimator the inertias and the level of the load noise.",
    ),
    "loads": ("Dynamic loads", "Both methods are told the level of the load noise."),
    "phasors": (
        "Terminal phasors of machines with controls",
        "Coloured loads and noisy sensors, at 30 frames/s. HybridA is told the true network.",
    ),
}
_DETECTION_HEADINGS = [
    "system", "model", "ROC AUC", "average precision", "visible", "AUC of the visible",
    "changed, flagged", "intact, flagged",
]  # fmt: skip


def benchmark_sections(
    fits: pd.DataFrame, verdicts: pd.DataFrame, files: Sequence[Path]
) -> list[Section]:
    about = (
        f"Each figure is the median of {fits['seed'].nunique()} simulated record(s), and the "
        f"tables are for {fits['window'].max():g} s without forgetting. See "
        f"{', '.join(map(str, files))}. A dash is a fit that failed."
    )
    sections = [Section("The study", [about])]
    for record, (title, setting) in _RECORDS.items():
        if len(own := fits[fits["record"] == record]):
            sections.append(Section(title, [setting, *_estimators(own)]))
    if len(failed := fits.dropna(subset="failure")):
        groups = failed.groupby("estimator", sort=False)["failure"]
        reasons: list[Block] = [
            Item(f"{name}, {len(own)} fit(s): {own.iloc[0]}") for name, own in groups
        ]
        sections.append(Section("Fits that failed", reasons))
    if len(verdicts):
        sections.append(Section("The topology detector", _detection(verdicts)))
    return sections


def _estimators(fits: pd.DataFrame) -> list[Block]:
    even, forgetful = fits[fits["alpha"].isna()], fits.dropna(subset="alpha")
    longest = even[even["window"] == even["window"].max()]
    figures = {name: words for name, words in _FIGURES.items() if even[name].notna().any()}
    blocks: list[Block] = []
    for figure, words in figures.items():
        blocks.append(_table(longest, figure, f"error in {words}, %", 100, "median"))
        if even["window"].nunique() > 1:
            blocks.append(_plot(even, figure, f"The error in {words}, by window."))
        if forgetful[figure].notna().any():
            caption = f"The error in {words}, by rate of forgetting."
            blocks.append(_plot(forgetful.assign(window=forgetful["alpha"]), figure, caption, "α"))
    blocks.append(_table(longest, "coverage", "95 % intervals that hold, mean %", 100, "mean"))
    return [*blocks, _table(longest, "fit_time", "time to fit, ms", 1000, "median")]


def _table(fits: pd.DataFrame, figure: str, heading: str, factor: float, how: str) -> Table:
    columns = ["system", "condition"]
    table = factor * fits.pivot_table(figure, "estimator", columns, how, sort=False)
    table = table.dropna(how="all")
    cells = table.map(lambda value: "-" if np.isnan(value) else f"{value:.{int(value < 100)}f}")
    headings = [heading, *(f"{system} {condition}" for system, condition in table.columns)]
    return Table(headings, cells.reset_index().to_numpy().tolist(), "<" + ">" * table.shape[1])


def _plot(fits: pd.DataFrame, figure: str, caption: str, xlabel: str = "window (s)") -> Plot:
    shape = fits["condition"].nunique(), fits["system"].nunique()

    def draw(ax: Any) -> None:
        display = ErrorDisplay.from_results(fits, metric=figure, ax=ax)
        legend = display.ax_.get_legend()
        entries = list(
            zip(legend.legend_handles, (t.get_text() for t in legend.texts), strict=True)
        )
        legend.remove()
        add_legend(display.figure_, entries, loc="outside upper center", ncols=4, frameon=False)
        for panel in display.axes_[-1]:
            panel.set_xlabel(xlabel)

    return Plot(caption, draw, (9.0, 0.8 + 2.6 * shape[0]), shape)


def _detection(verdicts: pd.DataFrame) -> list[Block]:
    groups = verdicts.groupby(["system", "model"], sort=False)
    rows = [[*case, *classifier_scores(own).map("{:.2f}".format)] for case, own in groups]
    setting = (
        f"{groups.size().max()} records of {SECONDS_TO_DETECT:g} s for each row, at the machines' "
        "terminals; half lack one line. The detector has no labels. With errors, the model's "
        f"reactances are {MODEL_ERRORS['impedance_error']:.0%} off and the phasors up to "
        f"{MODEL_ERRORS['sensor_bias']:.1%}. An outage is visible if detectability gives it a "
        f"chance of {VISIBLE:.0%} or more, before any record of it is seen."
    )
    shape = (2, verdicts["system"].nunique())
    caption = "ROC and precision-recall curves. Dashed ones leave out outages that are not visible."
    return [
        setting,
        Table(_DETECTION_HEADINGS, rows, "<<>>>>>>"),
        Plot(caption, partial(_draw_curves, verdicts), (9.0, 6.0), shape),
    ]


def _draw_curves(verdicts: pd.DataFrame, ax: Any) -> None:
    systems = verdicts.groupby("system", sort=False)
    for (system, rows), (roc, curve) in zip(systems, np.reshape(ax, (2, -1)).T, strict=True):
        for number, (model, own) in enumerate(rows.groupby("model", sort=False)):
            for part, dashes in ((own, "-"), (own[own["visible"]], "--")):
                if part["changed"].any():
                    style = {
                        "color": f"C{number}",
                        "linestyle": dashes,
                        "linewidth": 3 - 2 * number,
                    }
                    label = model if dashes == "-" else None
                    roc.plot(*roc_curve(part["changed"], part["score"])[:2], label=label, **style)
                    precision, recall, _ = precision_recall_curve(part["changed"], part["score"])
                    curve.step(recall, precision, where="post", **style)
        limits = {"xlim": (-0.03, 1.03), "ylim": (-0.03, 1.03)}
        roc.set(title=system, xlabel="intact records flagged", ylabel="outages flagged", **limits)
        curve.set(xlabel="recall", ylabel="precision", **limits)
        roc.legend(loc="lower right", frameon=False)
