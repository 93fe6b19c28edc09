"""The analysis in words and tables, for the terminal and the HTML report alike."""

import numpy as np
import pandas as pd

from skpmu.frame._channels import listed
from skpmu.report._analysis import Analysis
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
from skpmu.report._matrix import MatrixResult, sampling_error
from skpmu.report._messages import with_flags
from skpmu.report._topology import FALSE_ALARM_RATE

QUALITY, MODES, SUSTAINED = "Data quality", "Modes", "Sustained oscillations"
_MOST_LINES = 5
_MOST_ONSETS = 10


def sections_of(analysis: Analysis, most_states: int) -> list[Section]:
    """The sections that have something to say. A matrix over `most_states` is left out."""
    sections = [
        Section(QUALITY, _quality(analysis)),
        Section("Disturbance", _disturbances(analysis)),
        Section(MODES, _modes(analysis)),
        Section(SUSTAINED, _sustained(analysis.lines) if analysis.mode_model else []),
        Section("State matrix", _matrix(analysis.matrix, most_states)),
        Section("Topology", _topology(analysis)),
        Section("Diagnostics", _diagnostics(analysis)),
        Section("Notes", [Item(note) for note in analysis.notes]),
    ]
    return [section for section in sections if section.blocks]


def _quality(analysis: Analysis) -> list[Block]:
    recording = analysis.recording
    summary, *details = map(with_flags, str(recording.quality).split("\n"))
    idle = analysis.idle_channels
    repeats = [name for name, reason in idle.items() if reason.startswith("repeats")]
    if dead := [name for name in idle if name not in repeats]:
        details.append(f"Constant or mostly missing: {listed(dead)}")
    if repeats:
        details.append(f"Repeating another channel: {listed(repeats, 3)}")
    first, last = recording.span
    if last - first < recording.quality.duration - 1e-3:
        details.append(
            f"Analysed from {first:.1f} to {last:.1f} s, which holds {recording.duration:.1f} s "
            "of data"
        )
    return [", ".join(recording.quality.sources), *map(Item, [summary, *details])]


def _disturbances(analysis: Analysis) -> list[Block]:
    if not (onsets := analysis.disturbances):
        return []
    times = [f"{onset:.1f} s" for onset in onsets[:_MOST_ONSETS]]
    if analysis.recording.has_dates:
        stamps = analysis.recording.quality.start + pd.to_timedelta(onsets, unit="s")
        clock = stamps.round("100ms").strftime("%H:%M:%S.%f")
        times = [f"{time} ({stamp[:-5]})" for time, stamp in zip(times, clock, strict=False)]
    more = f" and {len(onsets) - len(times)} more" if len(onsets) > len(times) else ""
    found = (
        f"A disturbance starts at {', '.join(times)}{more}. The estimates assume a grid at rest, "
        "and here they mix what came before and after."
    )
    if (span := analysis.suggested_range) is None:
        return [f"{found} No undisturbed stretch is long enough to analyse alone."]
    command = Command(f"--start {span[0]} --end {span[1]}")
    return [f"{found} For the longest undisturbed stretch, run again with", command]


def _modes(analysis: Analysis) -> list[Block]:
    if analysis.modes.empty:
        return [analysis.no_modes_reason or "The state matrix has no oscillatory mode."]
    source = "the state matrix (StructuredA)"
    if analysis.model is analysis.mode_model:
        source = "all channels (ModeEstimator)"
    headings = [*MODE_HEADINGS, "largest in"]
    rows = [[*mode_cells(mode), mode["largest_channel"]] for _, mode in analysis.modes.iterrows()]
    return [f"From {source}, with 95 % intervals.", Table(headings, rows, ">>>><")]


def _sustained(lines: pd.DataFrame) -> list[Block]:
    if lines.empty:
        return ["None was found."]
    rows = [
        [
            f"{line.frequency_hz:.3f}",
            _rounded(100 * line.relative_amplitude, 2),
            line.largest_channel,
            _rounded(line.rms_amplitude, 3) + (f" {line.unit}" if pd.notna(line.unit) else ""),
            _remark(line.harmonic_of_hz, line.whole_hertz),
        ]
        for line in lines.head(_MOST_LINES).itertuples()
    ]
    headings = ["frequency (Hz)", "size (%)", "largest in", "rms there", ""]
    blocks: list[Block] = [
        f"The strongest is at {rows[0][0]} Hz, largest at site {lines['largest_site'].iloc[0]}. "
        "A sustained oscillation is forced or undamped, and no natural mode. Its size is the rms "
        "swing of a phasor, in per cent.",
        Table(headings, rows, ">><><"),
    ]
    if len(weaker := lines["frequency_hz"].iloc[_MOST_LINES:].sort_values()):
        blocks.append(f"Weaker ones are at {', '.join(f'{f:.2f}' for f in weaker)} Hz.")
    return blocks


def _rounded(value: float, digits: int) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def _remark(fundamental: float, whole_hertz: bool) -> str:
    if whole_hertz:
        return "device artefact?"
    return f"harmonic of {fundamental:.3f}" if pd.notna(fundamental) else ""


def _matrix(result: MatrixResult, most_states: int) -> list[Block]:
    if (model := result.model) is None:
        return [f"None is offered. {' '.join(map(with_flags, result.reasons))}"]
    matrix = model.state_matrix_
    summary = (
        f"A in dx/dt = A x has {len(matrix)} states, in rad and rad/s, and takes these machines "
        f"for the whole system. Its sampling error is about {100 * sampling_error(model):.1f} % of "
        f"its norm. {result.caveat or ''}"
    ).rstrip()
    blocks: list[Block] = [f"{summary} It is too large to print; --json writes it."]
    if len(matrix) <= most_states:
        speeds = matrix[matrix.index.str.startswith("omega_")]
        rows = [[name, *(f"{value:z.2f}" for value in row)] for name, row in speeds.iterrows()]
        table = Table(["rate of", *matrix.columns], rows, "<" + ">" * len(matrix))
        blocks = [f"{summary} The rows of the angles only say dδ/dt = ω; the others are:", table]
    if result.has_jacobian:
        pairs = zip(model.damping_.items(), model.damping_se_, strict=True)
        rows = [[name, f"{value:.4g}", f"{error:.2g}"] for (name, value), error in pairs]
        blocks.append(Table(["machine", "damping (p.u. per rad/s)", "standard error"], rows, "<>>"))
    return blocks


def _topology(analysis: Analysis) -> list[Block]:
    if (result := analysis.topology) is None:
        return []
    if result.p_value is None:
        return [f"The grid {result.grid} could not be checked. {result.reason}"]
    p_value = f"p = {result.p_value:.2g}" if result.p_value > 1e-9 else "p < 1e-9"
    if result.lines is None or result.machines is None:
        return [
            f"No change from the grid {result.grid} is seen ({p_value}; a change is reported "
            f"under {FALSE_ALARM_RATE:g})."
        ]
    since = f" from about {result.onsets[0]:.0f} s on" if result.onsets else ""
    blocks: list[Block] = [
        f"The grid {result.grid} does not fit the record{since} ({p_value} over the whole range). "
        f"The machines nearest the change are {', '.join(result.machines['machine'])}. Wrong "
        "machine data, strong controls or a sustained oscillation can also cause a misfit."
    ]
    if result.caveat:
        blocks.append(result.caveat)
    rows = [
        [f"{line.from_bus}-{line.to_bus}", str(line.circuit), f"{line.probability:.2f}"]
        for line in result.lines.itertuples()
    ]
    if rows:
        blocks.append("If one line has switched, the likeliest are:")
        blocks.append(Table(["line", "circuit", "probability"], rows, "<>>"))
    return blocks


def _diagnostics(analysis: Analysis) -> list[Block]:
    if (diagnosis := analysis.diagnosis) is None:
        return []
    checked = "StructuredA" if diagnosis is analysis.matrix.diagnosis else "ModeEstimator"
    advice = diagnosis.advice
    if analysis.matrix.is_misfit:
        advice = "The modes above come from ModeEstimator, which needs no swing equations."
    return [f"The assumptions of {checked}:", *check_items(diagnosis), advice]
