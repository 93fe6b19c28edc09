"""The words and plots of ``skpmu validate``."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skpmu.analysis._validation import Validation
from skpmu.frame._channels import channel_words, joined
from skpmu.grid.devices._model import models
from skpmu.numerics._intervals import Z_95
from skpmu.plotting._axes import literal
from skpmu.report._document import WIDE, Block, Headline, Item, Plot, Section, Table
from skpmu.report._page import as_page
from skpmu.report._plots import draw_modes
from skpmu.report._words import counted, length, rounded

_OFF = 0.15  # of a stabiliser's planned gain
_GRAVE_DOUBTS = ("poor fit", "unstable")
_POORLY_DAMPED = 0.05
_MOST_SPECTRA, _MOST_HEADLINES = 6, 8
_STYLES: dict[str, dict[str, Any]] = {
    "measured": {"color": "0.6", "linewidth": 1.6},
    "planned": {"color": "C3", "linewidth": 1.0, "linestyle": "--"},
    "calibrated": {"color": "C0", "linewidth": 1.2},
}


def validation_page(validation: Validation) -> str:
    summary = {
        "Planning model": validation.grid.name,
        "Records": length(validation.seconds),
        "Sites": joined(validation.sites, 12),
    }
    sections = [*validation_sections(validation), _all_constants(validation)]
    return as_page("Validation of a planning model", sections, summary)


def validation_sections(validation: Validation) -> list[Section]:
    sections = [
        Section("Verdict", verdict(validation)),
        Section("Modes", _modes(validation)),
        Section("Suspect constants", _suspects(validation)),
        Section("Events", _events(validation)),
        Section("Notes", [Item(doubt.statement) for doubt in validation.doubts]),
    ]
    return [section for section in sections if section.blocks]


def verdict(validation: Validation) -> list[Block]:
    doubts = [doubt for doubt in validation.doubts if doubt.kind in _GRAVE_DOUBTS]
    blocks: list[Block] = [
        Headline("The calibration is in doubt", doubt.statement, "warning") for doubt in doubts
    ]
    if validation.ambient is not None:
        swings = validation.modes.query("swing")
        blocks += map(
            _wrong_mode,
            swings.query("wrong").nsmallest(_MOST_HEADLINES, "damping_ratio").itertuples(),
        )
    suspects = _by_certainty(validation.parameters.query("suspect"))
    for unit, rows in list(suspects.groupby("unit", sort=False))[:_MOST_HEADLINES]:
        what = joined((f"{row.model} {row.parameter}" for row in rows.itertuples()), 3)
        detail = " ".join(map(_wrong_constant, rows[:3].itertuples()))
        verb = "may be" if any(doubt.site in (None, unit) for doubt in doubts) else "is"
        text = f"{_unit(validation, unit)} {verb} to blame, by its {what}"
        blocks.append(Headline(text, detail, "warning"))
    if blocks and suspects.empty:
        detail = "The errors may be small and many, or in units that these PMUs cannot tell apart."
        blocks.append(Headline("No single constant is to blame", detail, "info"))
    tested = set(validation.changes["unit"])
    untested = [unit for unit in dict.fromkeys(validation.parameters["unit"]) if unit not in tested]
    units = validation.grid.machines + validation.grid.inverters
    untested += [unit for unit in units if unit not in set(validation.parameters["unit"])]
    scope = f"They determine {counted(len(validation.changes), 'constant')}"
    scope += f", and none of {joined(untested, 8)}." if untested else ", some of every unit."
    if validation.ambient is None:
        scope += " They hold too little ambient data to test the modes."
    return (
        [*blocks, scope.replace("They", "The records", 1)]
        if blocks
        else [Headline("The records do not contradict the model", scope, "info")]
    )


def mode_table(modes: pd.DataFrame) -> Table:
    rows = [
        [
            f"{mode.frequency_hz:.3f} ± {Z_95 * mode.frequency_se:.3f}",
            f"{mode.planned_frequency_hz:.3f}",
            f"{100 * mode.damping_ratio:.1f} ± {100 * Z_95 * mode.damping_se:.1f}",
            f"{100 * mode.planned_damping_ratio:.1f}",
            "wrong" if mode.wrong else "",
        ]
        for mode in modes.itertuples()
    ]
    return Table(
        ["frequency (Hz)", "planned", "damping (%)", "planned", "the plan is"], rows, ">>>><"
    )


def _wrong_mode(mode: Any) -> Headline:
    is_rosy = mode.damping_ratio < min(_POORLY_DAMPED, mode.planned_damping_ratio - 0.01)
    detail = (
        f"It has {100 * mode.damping_ratio:.1f} ± {100 * Z_95 * mode.damping_se:.1f} % damping. "
        f"The model gives {mode.planned_frequency_hz:.2f} Hz and "
        f"{100 * mode.planned_damping_ratio:.1f} %."
    )
    text = f"The model gets the {mode.frequency_hz:.2f} Hz mode wrong"
    return Headline(text, detail, "alert" if is_rosy else "warning")


def _wrong_constant(row: Any) -> str:
    model = models()[row.model]
    is_gain = model.role == "stabiliser" and row.parameter in model.gains.split()
    if is_gain and row.estimate / row.planned < _OFF:
        return f"Its stabiliser seems to be off, though {row.parameter} is {row.planned:.4g}."
    return f"{row.parameter} is {_estimate(row)}, not {row.planned:.4g}."


def _estimate(row: Any) -> str:
    return f"{rounded(row.estimate, 3)} ± {rounded(Z_95 * row.se)}"


def _unit(validation: Validation, unit: str) -> str:
    bus = validation.parameters.loc[validation.parameters["unit"] == unit, "bus"].iloc[0]
    station = f"{validation.stations[unit]}, " if unit in validation.stations else ""
    return f"{unit} ({station}bus {bus})"


def _by_certainty(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.sort_values("z", key=np.abs, ascending=False)


def _constant_table(validation: Validation, rows: pd.DataFrame) -> Table:
    cells = [
        [
            _unit(validation, row.unit),
            row.model,
            row.parameter,
            f"{row.planned:.4g}",
            _estimate(row),
            row.source,
        ]
        for row in rows.itertuples()
    ]
    return Table(["unit", "model", "constant", "planned", "estimate", "from"], cells, "<<<>><")


def _suspects(validation: Validation) -> list[Block]:
    rows = _by_certainty(validation.parameters.query("suspect"))
    about = "Each is on its unit's own base, with its 95 % interval. The surest comes first."
    return [about, _constant_table(validation, rows)] if len(rows) else []


def _all_constants(validation: Validation) -> Section:
    about = "The data say little of the others, which keep their planned values."
    return Section(
        "Constants that the data determine",
        [_constant_table(validation, validation.changes), about],
    )


def _modes(validation: Validation) -> list[Block]:
    if validation.ambient is None:
        return []
    modes, spectra = validation.modes.query("swing"), validation.ambient.spectra_
    # A channel is shown if the plan misses it much, and each site at most once.
    misses = (
        np.log(spectra["planned"] / spectra["calibrated"])
        .pow(2)
        .mean()
        .sort_values(ascending=False)
    )
    shown = misses.index[~misses.index.str[3:].duplicated()][:_MOST_SPECTRA]
    panels = (2, (len(shown) + 1) // 2) if len(shown) > 3 else (1, len(shown))
    return [
        "The swing modes with their 95 % intervals, and the plan's at the same operating point.",
        mode_table(modes),
        Plot("Damping against frequency.", partial(draw_modes, modes)),
        Plot(
            "Spectra of the channels that the planning model misses most, in p.u.² or rad² per "
            "Hz. Angles are against the first voltage's, and both models have the same noise.",
            partial(_draw_spectra, spectra, list(shown)),
            (WIDE[0], 2.6 * panels[0]),
            panels,
        ),
    ]


def _events(validation: Validation) -> list[Block]:
    if not validation.plants:
        return []
    mva, rows, plots = validation.grid.base_mva, [], []
    for unit, model in validation.plants.items():
        name, misfit = _unit(validation, unit), mva * model.misfit_
        rows.append([name, *(rounded(misfit.loc[k, q]) for q in "pq" for k in misfit.index)])
        for _, traces in model.traces_.groupby("event"):
            draw = partial(_draw_traces, mva * traces.droplevel("event"))
            plots.append(
                Plot(f"{name}, driven by its measured voltage.", draw, (WIDE[0], 2.8), (1, 2))
            )
    headings = ["unit", "planned (MW)", "calibrated (MW)", "planned (Mvar)", "calibrated (Mvar)"]
    return [
        "How far each model misses the unit's power, r.m.s. A replay drifts, and a calibration "
        "takes up that drift too, so a smaller miss does not by itself fault the plan.",
        Table(headings, rows, "<>>>>"),
        *plots,
    ]


def _draw_spectra(spectra: pd.DataFrame, channels: list[str], ax: Any) -> None:
    panels = np.ravel(ax)
    for panel, channel in zip(panels, channels, strict=False):
        for name, style in _STYLES.items():
            panel.semilogy(spectra[name][channel], label=name, **style)
        panel.set_title(literal(channel_words(channel)), fontsize="small")
        panel.set_xlabel("frequency (Hz)")
    for panel in panels[len(channels) :]:
        panel.set_axis_off()
    panels[0].legend(fontsize="small")


def _draw_traces(traces: pd.DataFrame, ax: Any) -> None:
    for panel, quantity, label in zip(ax, "pq", ("P (MW)", "Q (Mvar)"), strict=True):
        for name, style in _STYLES.items():
            panel.plot(traces[name][quantity], label=name, **style)
        panel.set(xlabel="time (s)", ylabel=label)
    ax[0].legend(fontsize="small")
