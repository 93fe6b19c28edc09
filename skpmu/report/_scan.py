"""The survey of an archive as tables and pages, in clock time."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skpmu.analysis import Analysis
from skpmu.analysis._archive import ArchiveSurvey
from skpmu.analysis._findings import ALARMING_DAMPING
from skpmu.analysis._modes import MODE_COLUMNS
from skpmu.analysis._oscillations import is_serious
from skpmu.frame._channels import channel_words, joined
from skpmu.plotting._axes import ALERT, add_side_legend, literal
from skpmu.report._csv import as_csv
from skpmu.report._document import STRIP, WIDE, Block, Headline, Item, Link, Plot, Section, Table
from skpmu.report._findings import clock_of
from skpmu.report._page import as_page
from skpmu.report._plots import FORCED, time_axis
from skpmu.report._sections import event_blocks, event_listing, headlines, oscillation_listing
from skpmu.report._trends import draw_damping, draw_frequency
from skpmu.report._wording import bad_data_words, event_words, fault_words, oscillation_words
from skpmu.report._words import RecordClock, counted, damping, length

_MOST_ROWS, _MOST_SITES = 200, 60


def scan_tables(survey: ArchiveSurvey, clock: RecordClock) -> dict[str, str]:
    """Each CSV file by its name."""
    modes = survey.modes[survey.modes["data"] == "ambient"]
    modes = modes.assign(time=(modes["start"] + modes["end"]) / 2, mode=modes["name"])
    tables = {
        "events.csv": survey.events.drop(columns=["block", "event"]),
        "modes.csv": modes[["time", "mode", *MODE_COLUMNS, "start", "end"]],
        "oscillations.csv": survey.oscillations.drop(columns="block"),
        "quality.csv": survey.quality[["site", "fault", "start", "end", "seconds", "channels"]],
    }
    times = ["time", "start", "end", "last_kick", "ringdown_start", "ringdown_end"]
    for name, table in tables.items() if clock.has_dates else ():
        stamps = {
            t: clock.stamp(table[t].astype(float)).dt.round("ms") for t in times if t in table
        }
        tables[name] = table.assign(**stamps)
    return {name: as_csv(table) for name, table in tables.items()}


def event_page(analysis: Analysis, event: int, clip: str) -> str:
    heading, *blocks = event_blocks(analysis, event)
    when = clock_of(analysis).moment(analysis.events.at[event, "start"], with_date=True)
    summary = {"Time": f"{when} {analysis.reading.timezone or ''}".strip()}
    links = [
        Link("Its data, as Parquet", f"../{clip}"),
        Link("Back to the archive", "../index.html"),
    ]
    sections = [Section("What happened", [*blocks, *links])]
    return as_page(getattr(heading, "text", ""), sections, summary)


def scan_findings(survey: ArchiveSurvey, clock: RecordClock) -> list[Block]:
    words = [_words(survey, fact, clock) for fact in survey.facts.itertuples()]
    findings = survey.facts.join(pd.DataFrame(words, columns=["headline", "detail"]))
    judged = survey.modes.query("data == 'ambient'").drop_duplicates("start")
    detail = (
        f"The search covered {len(survey.availability)} sites. Modes were found in "
        f"{length((judged['end'] - judged['start']).sum())} of ambient data."
    )
    return headlines(findings, "The tables hold") or [
        Headline("Nothing stands out", detail, "info")
    ]


def _words(survey: ArchiveSurvey, fact: Any, clock: RecordClock) -> tuple[str, str]:
    if fact.kind == "incomplete":
        return "A part of the archive has no result", "What was not analysed is listed at the end."
    if fact.kind == "forced oscillation":
        return oscillation_words(survey.oscillations.loc[fact.rows[0]], clock)
    if fact.kind == "small oscillation":
        hertz = {f"{hertz:.2f}" for hertz in survey.oscillations.loc[fact.rows, "frequency_hz"]}
        return f"Small sustained oscillations, at {joined(sorted(hertz), 4)} Hz", ""
    if fact.kind == "bad data":
        return bad_data_words(survey.quality.loc[fact.rows], clock)
    if fact.kind == "poor damping":
        modes = survey.modes.loc[fact.rows]
        mode, when = modes.iloc[0], clock.period(modes["start"].min(), modes["end"].max())
        detail = (
            f"At its worst it has {damping(mode)}, {clock.period(mode['start'], mode['end'])}, and "
            f"is largest in the {channel_words(mode['largest_channel'])}. It is under 5 % in "
            f"{counted(len(modes), 'estimate')}, {when}."
        )
        return f"Poorly damped mode at {fact.frequency_hz:.3f} Hz", detail
    return event_words(survey.events.loc[fact.rows[0]], None, clock)


def index_page(
    survey: ArchiveSurvey, clock: RecordClock, summary: dict[str, str], notes: list[str]
) -> str:
    ambient = survey.modes[survey.modes["data"] == "ambient"]
    trend = ambient.assign(seconds=(ambient["start"] + ambient["end"]) / 2)
    timeline = Plot(
        "The frequency, with the events.", partial(_draw_timeline, survey, clock), STRIP
    )
    events = survey.events.nlargest(_MOST_ROWS, "severity").sort_values("start")
    listing = event_listing(events, clock)
    for row, page in zip(listing.rows, events["page"], strict=True):
        row[0] = Link(row[0], page) if pd.notna(page) else row[0]
    large = survey.oscillations[~survey.oscillations["negligible"]].head(_MOST_ROWS)
    faults = survey.quality.nlargest(_MOST_ROWS // 10, "seconds").sort_values("start")
    height = 0.9 + 0.17 * min(len(survey.availability), _MOST_SITES)
    draw = partial(_draw_availability, survey, clock)
    damped = Plot(
        "Damping with 95 % intervals, for the least damped modes.",
        partial(draw_damping, trend, clock, ALARMING_DAMPING),
    )
    sections = [
        Section("Findings", [*scan_findings(survey, clock), timeline]),
        Section("Events", [listing if len(events) else "None was found.", _file("events")]),
        Section("Modes", [damped, _mode_listing(ambient), _file("modes")]),
        Section(
            "Sustained oscillations",
            [
                oscillation_listing(large, clock) if len(large) else "None was found.",
                _file("oscillations"),
            ],
        ),
        Section(
            "Data quality",
            [
                Plot("The share of sound data at each site.", draw, (WIDE[0], height)),
                *(Item(fault_words(fault, clock)) for _, fault in faults.iterrows()),
                _file("quality"),
            ],
        ),
        Section("Not analysed", [Item(note) for note in notes]),
    ]
    return as_page("Scan of a PMU archive", [s for s in sections if s.blocks], summary)


def _file(name: str) -> Link:
    return Link(f"All rows: {name}.csv", f"{name}.csv")


def _mode_listing(modes: pd.DataFrame) -> Block:
    rows = [
        [
            name,
            f"{own['frequency_hz'].median():.3f}",
            *(f"{100 * ratio:.1f}" for ratio in own["damping_ratio"].agg(["median", "min"])),
            str(len(own)),
            channel_words(own["largest_channel"].mode().iloc[0]),
        ]
        for name, own in modes.groupby("name")
        if len(own) >= min(3, modes["name"].value_counts().max())
    ]
    headings = [
        "mode",
        "frequency (Hz)",
        "usual damping (%)",
        "least (%)",
        "estimates",
        "largest in",
    ]
    return (
        Table(headings, sorted(rows, key=lambda row: float(row[1])), "<>>>><")
        if rows
        else "None was found."
    )


def _draw_timeline(survey: ArchiveSurvey, clock: RecordClock, ax: Any) -> None:
    gaps = survey.quality[survey.quality["site"].isna() & (survey.quality["fault"] == "dropout")]
    breaks = pd.Series(np.nan, (gaps["start"] + gaps["end"]) / 2)
    hertz = pd.concat([survey.frequency, breaks]).sort_index(kind="stable")
    at = draw_frequency(hertz, clock, ax) if hertz.notna().any() else time_axis(ax, clock)
    entries = {}
    for start in at(survey.events["start"]):
        entries["event"] = ax.axvline(start, color=ALERT, linestyle="--", linewidth=0.8, zorder=0)
    forced = survey.oscillations[is_serious(survey.oscillations)]
    for label, table, bottom, colour in [
        ("forced oscillation", forced, 0.94, FORCED),
        ("no data", gaps, 0.0, "0.88"),
    ]:
        for span in at(table[["start", "end"]].to_numpy(float)):
            entries[label] = ax.axvspan(*span, bottom, color=colour, linewidth=0)
    ax.set_xlim(at(survey.span))
    add_side_legend(ax, [(artist, label) for label, artist in entries.items()])


def _draw_availability(survey: ArchiveSurvey, clock: RecordClock, ax: Any) -> None:
    worst = survey.availability.mean(axis=1).nsmallest(_MOST_SITES).index
    shares, at = survey.availability[survey.availability.index.isin(worst)], time_axis(ax, clock)
    edges, rows = at([*shares.columns, survey.span[1]]), np.arange(len(shares) + 1) - 0.5
    mesh = ax.pcolormesh(edges, rows, 100 * shares.to_numpy(), cmap="cividis", vmin=0, vmax=100)
    ax.set_yticks(range(len(shares)), map(literal, shares.index), fontsize="small")
    ax.invert_yaxis()
    ax.figure.colorbar(mesh, ax=ax, label="%")
