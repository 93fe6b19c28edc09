"""An archive in blocks of clock time, each analysed alone, and their tables joined again.

Times are seconds on the archive's own clock: since 1970 if it has dates. A block's result is plain
data that depend only on its files, so it can be stored, and made on any machine.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skpmu._doubts import gathering
from skpmu.analysis import _findings as rules
from skpmu.analysis._events import EVENT_COLUMNS
from skpmu.analysis._modes import all_modes_table, shapes_by_site
from skpmu.analysis._oscillations import OSCILLATION_COLUMNS, SAME_FREQUENCY, overlapping
from skpmu.analysis._pipeline import Pipeline
from skpmu.analysis._quality import QUALITY_COLUMNS
from skpmu.analysis._recording import site_of
from skpmu.analysis._result import Analysis
from skpmu.analysis._setting import Setting
from skpmu.analysis._stages import Stages
from skpmu.frame._time import seconds_of
from skpmu.io import QualityReport
from skpmu.numerics._mode_names import ModeNames
from skpmu.numerics._runs import run_edges

EPOCH = pd.Timestamp(0)
# Seconds around a block that are read with it: an event needs a past, and time to settle.
LEAD, TRAIL = 60.0, 60.0
_JOINED_SECONDS = 30.0  # pieces of one oscillation, or of one fault, lie nearer
_SAME_ONSET = 3.0  # s, by which two blocks may differ on an event at their border
_SHORTEST_GAP = 1.0  # s
_TIMES = ["start", "end", "last_kick", "ringdown_start", "ringdown_end"]


def archive_seconds(stamps: Any) -> np.ndarray:
    index = pd.Index(stamps)
    return seconds_of(index, EPOCH) if index.dtype.kind == "M" else index.to_numpy(float)


def analyze_block(
    frame: pd.DataFrame, reading: QualityReport, span: tuple[float, float], setting: Setting
) -> tuple[Analysis, dict[str, Any]] | None:
    """The analysis of a block with its margins, and what of it belongs to the block, as tables."""
    seconds = archive_seconds(frame.index)
    has_data = frame.notna().any(axis=1).to_numpy()
    if not (has_data & (seconds >= span[0]) & (seconds < span[1])).any():
        return None
    rows = np.flatnonzero(has_data & (seconds >= span[0] - LEAD) & (seconds < span[1] + TRAIL))
    frame, origin = setting.chosen(frame.iloc[rows[0] : rows[-1] + 1]), seconds[rows[0]]
    first, last = span[0] - origin, span[1] - origin
    with gathering() as doubts:
        run = Pipeline(frame, replace(reading, start=frame.index[0]), setting, Stages())
        run.find_oscillations()
        run.find_events()
        run.check_topology()
        run.fit_stretches(span=(first, last))
        run.fit_events(len(run.events))
        analysis = run.result(doubts)
    recording, events, modes = run.recording, analysis.events, analysis.all_modes

    def own(table: pd.DataFrame) -> pd.DataFrame:
        table = overlapping(table, first, last)
        return table.assign(
            start=table["start"].clip(lower=first), end=table["end"].clip(upper=last)
        )

    is_swell = events["kind"] == "swell"
    sudden = events[~is_swell & events["start"].between(first - _SAME_ONSET, last, "left")]
    is_own = (modes["data"] == "ambient") | modes["part"].isin(sudden.index)
    modes = modes[is_own].assign(shape=None)
    for number, stretch in enumerate(run.stretches):
        of_it = modes[(modes["data"] == "ambient") & (modes["part"] == number)]
        for at, shape in shapes_by_site(stretch.model, of_it, recording, setting).items():
            modes.at[at, "shape"] = {site: (z.real, z.imag) for site, z in shape.dropna().items()}
    inside = recording.is_between(first, last - recording.dt / 2)
    times = recording.times[inside & (frame.notna().any(axis=1).to_numpy())]
    starts, stops = run_edges(np.diff(times) <= _SHORTEST_GAP + recording.dt)
    hertz = recording.hertz.loc[first:last]
    tables = {
        "events": pd.concat([sudden, own(events[is_swell])]).reset_index(),
        "oscillations": own(analysis.oscillations),
        "quality": own(analysis.quality),
        "modes": modes,
        "covered": pd.DataFrame({"start": times[starts], "end": times[stops] + recording.dt}),
        "frequency": hertz.groupby(hertz.index // 5 * 5)
        .agg(["min", "max"])
        .rename_axis("start")
        .reset_index(),
    }
    for name, table in tables.items():
        tables[name] = table.assign(
            **{t: table[t].astype(float) + origin for t in _TIMES if t in table}
        )
    sound = recording.frame[inside].count().groupby(site_of).mean() * recording.dt
    return analysis, tables | {"sound_seconds": sound.to_dict(), "failures": analysis.failures}


@dataclass(frozen=True)
class ArchiveSurvey:
    """What the blocks of an archive hold, in order of time."""

    span: tuple[float, float]
    events: pd.DataFrame
    oscillations: pd.DataFrame
    modes: pd.DataFrame  # with the `name` of each ambient mode
    quality: pd.DataFrame
    frequency: pd.Series  # its extremes in each few seconds
    availability: pd.DataFrame  # the share of sound data, by site (rows) and start of a block
    facts: pd.DataFrame


def survey_of(
    blocks: list[dict[str, Any]], span: tuple[float, float], has_failed: bool
) -> ArchiveSurvey:
    """Join the stored results of `analyze_block`, each with its ``start`` and ``end``."""

    def stacked(name: str, columns: list[str]) -> pd.DataFrame:
        rows = [row | {"block": b["start"]} for b in blocks for row in b.get(name, [])]
        table = pd.DataFrame(rows, columns=[*columns, "block"]).fillna(np.nan).infer_objects()
        # An empty table has no values to tell its types.
        numbers = table.columns.intersection(["start", "end", "seconds", "severity"])
        table = table.astype(dict.fromkeys(numbers, float))
        return table.sort_values("start", kind="stable", ignore_index=True)

    events = stacked("events", [*EVENT_COLUMNS, "event", "page", "clip"])
    is_swell = events["kind"] == "swell"
    sudden = events[~is_swell]
    is_repeat = (sudden["start"].diff() < _SAME_ONSET) & (sudden["block"].diff() != 0)
    swells = _joined(events[is_swell], ["swing_channel"], "swing_hz", "severity")
    events = pd.concat([sudden[~is_repeat], swells]).sort_values("start", ignore_index=True)
    oscillations = stacked("oscillations", OSCILLATION_COLUMNS)
    oscillations = oscillations.astype({"negligible": bool, "whole_hertz": bool})
    oscillations = _joined(oscillations, [], "frequency_hz", "relative_amplitude")
    modes = _named(stacked("modes", [*all_modes_table([], Setting()), "shape"]))
    sound = pd.DataFrame({b["start"]: b.get("sound_seconds", {}) for b in blocks}, dtype=float)
    availability = (sound.fillna(0) / [b["end"] - b["start"] for b in blocks]).clip(upper=1)
    faults = [
        stacked("quality", QUALITY_COLUMNS),
        _missing(stacked("covered", ["start", "end"]), span),
    ]
    faults += [_absent(sound, blocks)]
    quality = _joined(pd.concat(faults, ignore_index=True), ["site", "fault"])
    extremes = stacked("frequency", ["start", "min", "max"]).set_index("start")[["min", "max"]]

    is_growing = modes.set_index(["block", "part"]).index.isin(
        events[events["kind"] == "growing"].set_index(["block", "event"]).index
    )
    damping = rules.of_damping(modes[~is_growing | (modes["data"] == "ambient")])
    facts = [
        *rules.of_oscillations(oscillations.sort_values("relative_amplitude", ascending=False)),
        *rules.of_events(events),
        # Among so many estimates, some are doubtful by chance.
        *(fact for fact in damping if fact["kind"] == "poor damping"),
        *rules.of_quality(
            quality, min(span[1] - span[0], blocks[0]["end"] - blocks[0]["start"] + LEAD)
        ),
    ]
    facts += [{"kind": "incomplete", "level": rules.WARNING}] * has_failed
    frequency = extremes.astype(float).stack().droplevel(1)
    return ArchiveSurvey(
        span, events, oscillations, modes, quality, frequency, availability, rules.ranked(facts)
    )


def _joined(
    table: pd.DataFrame, keys: list[str], hertz: str | None = None, size: str | None = None
) -> pd.DataFrame:
    """One row for the pieces that follow one another, with the figures of the largest."""
    rows: list[dict[str, Any]] = []
    going: dict[tuple, list[dict[str, Any]]] = {}
    for new in table.sort_values("start", kind="stable").to_dict("records"):
        key = tuple(None if pd.isna(new[name]) else new[name] for name in keys)
        going[key] = [
            old for old in going.get(key, []) if new["start"] < old["end"] + _JOINED_SECONDS
        ]
        same = (
            o
            for o in going[key]
            if not hertz or abs(new[hertz] / o[hertz] - 1) < 2 * SAME_FREQUENCY
        )
        if (old := next(same, None)) is None:
            rows.append(new)
            going[key].append(new)
            continue
        whole = {"start": old["start"], "end": max(old["end"], new["end"])}
        if "seconds" in new:
            whole["seconds"] = min(old["seconds"] + new["seconds"], whole["end"] - whole["start"])
        old.update((new if size and new[size] > old[size] else {}) | whole)
    return pd.DataFrame(rows, columns=table.columns).astype(table.dtypes)


def _named(modes: pd.DataFrame) -> pd.DataFrame:
    names, found = ModeNames(), pd.Series(None, modes.index, object)
    for _, own in modes[modes["data"] == "ambient"].groupby("start"):
        shapes = {
            at: {site: complex(*z) for site, z in shape.items()}
            for at, shape in own["shape"].items()
        }
        found[own.index] = names.of(own, pd.DataFrame(shapes))
    kinds = {"forced": bool, "relative_amplitude": float, "damping_ratio": float}
    return modes.drop(columns="shape").assign(name=found).astype(kinds)


def _gaps(site: str | None, starts: Any, ends: Any) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = [
        (site, "dropout", start, end, end - start, [], {"spans": [(start, end)]})
        for start, end in zip(starts, ends, strict=True)
        if end - start > _SHORTEST_GAP
    ]
    return pd.DataFrame(rows, columns=QUALITY_COLUMNS).astype(
        {"start": float, "end": float, "seconds": float}
    )


def _missing(covered: pd.DataFrame, span: tuple[float, float]) -> pd.DataFrame:
    """The times for which there is no frame at all."""
    return _gaps(None, [span[0], *covered["end"]], [*covered["start"], span[1]])


def _absent(sound: pd.DataFrame, blocks: list[dict[str, Any]]) -> pd.DataFrame:
    """The blocks whose files lack a site that others have."""
    starts, ends = (np.array([block[end] for block in blocks]) for end in ("start", "end"))
    is_absent = sound.isna() & sound.notna().any()
    gaps = [
        _gaps(str(site), starts[own], ends[own])
        for site, own in zip(is_absent.index, is_absent.to_numpy(), strict=True)
    ]
    return pd.concat([_gaps(None, [], []), *gaps])
