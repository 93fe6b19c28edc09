"""An analysis in words, tables and plots, for the terminal and the page alike."""

from functools import partial
from pathlib import Path

import pandas as pd

from skpmu.analysis import Analysis
from skpmu.analysis._findings import ALERT, EVENT_KINDS
from skpmu.analysis._oscillations import overlapping
from skpmu.analysis._pipeline import OSCILLATIONS
from skpmu.analysis._recording import quantity_of, site_of
from skpmu.frame._channels import channel_words, joined
from skpmu.report import _plots
from skpmu.report._document import (
    HALF,
    MODE_HEADINGS,
    STRIP,
    WIDE,
    Block,
    Heading,
    Headline,
    Item,
    Plot,
    Section,
    Table,
    check_items,
    mode_cells,
)
from skpmu.report._findings import (
    clock_of,
    dominant_mode,
    no_modes_reason,
    stretch_period,
    what_was_searched,
)
from skpmu.report._model_sections import inertia_blocks, matrix_blocks, topology_blocks
from skpmu.report._text import as_text
from skpmu.report._wording import event_title, event_words, fault_words, size_of, source_of
from skpmu.report._words import RecordClock, counted, length, number

_MOST_FINDINGS, _MOST_ALERTS = 5, 12
_MOST_LISTED, _MOST_IN_FULL = 20, 4
_SOURCES = {
    "ModeEstimator": "all channels (ModeEstimator)",
    "StructuredA": "the state matrix (StructuredA)",
    "HybridA": "the state matrix (HybridA)",
}
_RESPONSE = {
    "mw_lost": ("lost (MW)", ".1f"),
    "rocof_hz_per_s": ("RoCoF (Hz/s)", ".3g"),
    "before_hz": ("before (Hz)", ".3f"),
    "nadir_hz": ("nadir (Hz)", ".3f"),
    "nadir_after_s": ("nadir after (s)", ".1f"),
    "settled_hz": ("settled (Hz)", ".3f"),
    "mw_per_decihertz": ("MW per 0.1 Hz", ".1f"),
    "inertia_mws": ("inertia (MW·s)", ",.0f"),
}


def summary_of(analysis: Analysis) -> dict[str, str]:
    """What was analysed."""
    clock, reading = clock_of(analysis), analysis.reading
    (first, last), zone = clock.span, f" {reading.timezone}" if reading.timezone else ""
    # The currents of a station's bays are sites too, but no PMUs of their own.
    at_buses = [name for name in analysis.frame if quantity_of(name) not in ("im", "ia", "p", "q")]
    n_sites = len(set(map(site_of, at_buses or analysis.frame)))
    summary = {
        "Files": joined((Path(source).name for source in reading.sources), 2),
        "From": clock.moment(first, 0, with_date=True) + zone,
        "To": clock.moment(last, 0, with_date=True) + zone,
        "Data": length(analysis.searched["seconds"]),
        "PMUs": f"{counted(n_sites, 'site')}, {counted(analysis.frame.shape[1], 'channel')}",
        "Rate": f"{reading.rate:g} frames/s",
        "Grid": analysis.topology["grid"] if analysis.topology else "",
    }
    return {term: value for term, value in summary.items() if value}


def as_summary(analysis: Analysis) -> str:
    """What was analysed and found, for a Python prompt."""
    summary = [Item(f"{term}: {value}") for term, value in summary_of(analysis).items()]
    return as_text([Section("Analysis", [*summary]), Section("Findings", _findings(analysis))])


def sections_of(analysis: Analysis, most_states: int) -> list[Section]:
    """The sections that have something to say. A matrix over `most_states` is left out."""
    failures = [f"No result for the {part}. {why}" for part, why in analysis.failures.items()]
    timeline = Plot("The analysed range.", partial(_plots.draw_timeline, analysis), STRIP)
    sections = [
        Section("Findings", [*_findings(analysis), timeline]),
        Section("Sustained oscillations", _oscillations(analysis)),
        Section("Disturbances", _events(analysis)),
        Section("Topology", topology_blocks(analysis.topology, clock_of(analysis))),
        Section("Modes", _modes(analysis)),
        Section("Inertia", inertia_blocks(analysis.inertia)),
        Section("State matrix", matrix_blocks(analysis, most_states)),
        Section("Data quality", _quality(analysis)),
        Section("Diagnostics", _diagnostics(analysis)),
        Section("Notes", [Item(note) for note in (*failures, *map(str, analysis.doubts))]),
    ]
    return [section for section in sections if section.blocks]


def headlines(findings: pd.DataFrame, where: str) -> list[Block]:
    """The first few, and more if they are alerts. The rest are counted, as being `where`."""
    n_shown = max(_MOST_FINDINGS, min((findings["level"] == ALERT).sum(), _MOST_ALERTS))
    shown, rest = findings.head(n_shown), findings.iloc[n_shown:].query("kind != 'ambient'")
    blocks: list[Block] = [Headline(f.headline, f.detail, f.level) for f in shown.itertuples()]
    kinds = joined(f"{kind} ({n})" for kind, n in rest["kind"].value_counts(sort=False).items())
    return blocks + [f"{where} {counted(len(rest), 'more finding')}: {kinds}."] * bool(kinds)


def _findings(analysis: Analysis) -> list[Block]:
    return headlines(analysis.findings, "There are")


def _oscillations(analysis: Analysis) -> list[Block]:
    if analysis.searched["band_hz"] is None:
        return ["Not checked: the search failed."] * (OSCILLATIONS in analysis.failures)
    table, blocks = analysis.oscillations, list[Block]()
    large, small = table[~table["negligible"]], table[table["negligible"]]
    if len(large):
        blocks += [
            "A sustained oscillation is forced or undamped, and its source is the unit out of "
            "which its energy flows, not where it is largest.",
            oscillation_listing(large.head(_MOST_LISTED), clock_of(analysis)),
        ]
    if len(small):
        artefacts = int(small["whole_hertz"].sum())
        whole = f" A PMU's own artefact may explain {artefacts}, at whole hertz." * bool(artefacts)
        blocks.append(f"Too small to matter: {counted(len(small), 'oscillation')}.{whole}")
    for _, one in large.head(_MOST_IN_FULL).iterrows():
        name = f"the oscillation at {one['frequency_hz']:.3f} Hz"
        for caption, draw, size in [
            (f"Where the energy of {name} flows, with 95 % intervals.", _plots.draw_energy, HALF),
            (f"Spectrogram of {name}.", _plots.draw_spectrogram, HALF),
            (f"Twelve cycles of {name}.", _plots.draw_oscillation, STRIP),
        ]:
            blocks.append(Plot(caption, partial(draw, analysis, one), size))
    return blocks or ["None was found."]


def oscillation_listing(oscillations: pd.DataFrame, clock: RecordClock) -> Table:
    rows = [
        [
            f"{one['frequency_hz']:.3f}",
            *(clock.moment(one[end], 0) for end in ("start", "end")),
            size_of(one),
            source_of(one).partition(" ")[2],
        ]
        for _, one in oscillations.iterrows()
    ]
    return Table(["frequency (Hz)", "from", "to", "size", "source"], rows, ">>><<")


def event_listing(events: pd.DataFrame, clock: RecordClock) -> Table:
    rows = [
        [
            clock.moment(event["start"]),
            length(event["end"] - event["start"]),
            number(1e3 * event["frequency_change_hz"], "+z.0f"),
            number(100 * event["voltage_change"], "+z.1f"),
            EVENT_KINDS.get(event["kind"]) or event_title(event) or event["kind"],
        ]
        for _, event in events.iterrows()
    ]
    return Table(["time", "lasts", "frequency (mHz)", "voltage (%)", "what"], rows, ">>>><")


def _events(analysis: Analysis) -> list[Block]:
    events, clock = analysis.events, clock_of(analysis)
    is_event = analysis.facts["kind"].isin([*EVENT_KINDS.values(), "disturbance"])
    ranked = [rows[0] for rows in analysis.facts.loc[is_event, "rows"]]
    blocks: list[Block] = []
    if len(events) > 1:
        blocks.append(event_listing(events.loc[sorted(ranked[:_MOST_LISTED])], clock))
    if len(events) > _MOST_LISTED:
        blocks.append(f"These are the most severe of {len(events)}. The JSON and the CSV have all.")
    for at in ranked[:_MOST_IN_FULL]:
        blocks += event_blocks(analysis, at)
    return blocks


def event_blocks(analysis: Analysis, at: int) -> list[Block]:
    """One event in full."""
    event, modes = analysis.events.loc[at], analysis.modes_of("ringdown", at)
    headline, detail = event_words(event, dominant_mode(analysis, at), clock_of(analysis))
    reason = event["no_modes_reason"]
    blocks: list[Block] = [Heading(headline), f"{detail} {reason}" if pd.notna(reason) else detail]
    if pd.notna(event["loss"]):
        known = {name: form for name, form in _RESPONSE.items() if pd.notna(event[name])}
        cells = [number(event[name], form) for name, (_, form) in known.items()]
        blocks.append(Table([heading for heading, _ in known.values()], [cells], ">" * len(known)))
        if pd.isna(event["inertia_mws"]) and pd.notna(inertia := event["measured_inertia_mws"]):
            blocks.append(
                f"The machines that have a PMU, which may not be all, hold {inertia:,.0f} MW·s."
            )
        whose = (
            "the machines' centre of inertia"
            if event["frequency_of"] == "machines"
            else "their mean"
        )
        caption = (
            f"The median frequency of the PMUs. The marks are of {whose}, and the RoCoF is that of "
            f"the first {event['rocof_window_s']:g} s."
        )
        blocks.append(Plot(caption, partial(_plots.draw_response, analysis, event), STRIP))
    blocks += (
        ["The modes that ring, with 95 % intervals.", mode_listing(modes)] if len(modes) else []
    )
    draw = partial(_plots.draw_event, analysis, event, dominant_mode(analysis, at))
    return [*blocks, Plot("The channel that shows it best.", draw, STRIP)]


def mode_listing(modes: pd.DataFrame) -> Table:
    columns: dict[str, list[str]] = {}
    if modes["planned_frequency_hz"].notna().any():
        marks = modes["contradicts"].map({True: " (!)", False: ""})
        columns["planned (Hz)"] = [number(hertz, ".3f") for hertz in modes["planned_frequency_hz"]]
        planned = zip(modes["planned_damping_ratio"], marks, strict=True)
        columns["planned (%)"] = [number(100 * ratio, ".1f") + mark for ratio, mark in planned]
    align = ">" * (len(MODE_HEADINGS) + len(columns))
    columns["largest in"] = list(map(channel_words, modes["largest_channel"], modes["site"]))
    if modes["swing"].notna().any():
        columns["kind"] = ["swing" if is_swing else "control" for is_swing in modes["swing"]]
    rows = [
        [*mode_cells(mode), *cells]
        for (_, mode), *cells in zip(modes.iterrows(), *columns.values(), strict=True)
    ]
    headings = [*MODE_HEADINGS, *columns]
    return Table(headings, rows, align.ljust(len(headings), "<"))


def _modes(analysis: Analysis) -> list[Block]:
    blocks: list[Block] = list(filter(None, [no_modes_reason(analysis)]))
    large, stretches = analysis.oscillations.query("not negligible"), analysis.stretches
    for at, stretch in stretches.head(_MOST_IN_FULL + 1).sort_values("start").iterrows():
        if len(modes := analysis.modes_of("ambient", at)):
            is_forced = len(overlapping(large, stretch["start"], stretch["end"])) > len(
                stretch["without"]
            )
            less = " less the sustained oscillations" * is_forced
            source = _SOURCES[stretch["estimator"]]
            blocks += [
                f"Ambient data {stretch_period(analysis, at)}{less}, from {source}, with 95 % "
                "intervals.",
                mode_listing(modes),
            ]
    if (n_more := len(stretches) - _MOST_IN_FULL - 1) > 0:
        blocks.append(f"The JSON and the CSV have {n_more} more of the stretches.")
    if analysis.all_modes["contradicts"].any():
        blocks.append("(!) No mode of the planning model comes near this one.")
    if analysis.model is not None:
        caption = "Spectra of the ambient data alone, with a line at each mode."
        blocks.append(Plot(caption, partial(_plots.draw_spectra, analysis), WIDE))
    if len(analysis.modes):
        caption = "The modes with their 95 % intervals."
        blocks.append(Plot(caption, partial(_plots.draw_modes, analysis.modes), WIDE))
    if len(analysis.mode_shapes) > 1:
        blocks.append(_plots.shape_plot(analysis.mode_shapes, analysis.modes))
    return blocks


def _quality(analysis: Analysis) -> list[Block]:
    clock, idle = clock_of(analysis), analysis.searched["idle_channels"]
    details = str(analysis.reading).split("\n")
    if idle:
        details.append(
            f"Constant, mostly missing or repeated: {joined(map(channel_words, idle), 4)}"
        )
    if distrusted := analysis.searched["distrusted_sites"]:
        details.append(f"A straying clock, so in no mode shape: {joined(distrusted, 6)}")
    if clock.span[1] - clock.span[0] < analysis.reading.duration - 1e-3:
        first, last = map(clock.moment, clock.span)
        details.append(f"Analysed from {first} to {last}")
    faults = analysis.quality.nlargest(_MOST_LISTED // 2, "seconds").sort_values("start")
    details += [fault_words(fault, clock) for _, fault in faults.iterrows()]
    if (n_more := len(analysis.quality) - len(faults)) > 0:
        details.append(f"The JSON lists {counted(n_more, 'shorter fault')}")
    return [what_was_searched(analysis), *map(Item, details)]


def _diagnostics(analysis: Analysis) -> list[Block]:
    if (diagnosis := analysis.diagnosis) is None:
        return []
    of_model = "whiteness" in diagnosis.checks.index or "conditioning" in diagnosis.checks.index
    title = "The assumptions of StructuredA:" if of_model else "Whether the record is ambient:"
    return [title, *check_items(diagnosis), diagnosis.advice]
