"""What matters, and how much: the rules that every command shares."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skpmu.analysis._modes import FASTEST_SWING
from skpmu.analysis._oscillations import FAINT, SAME_FREQUENCY, is_serious
from skpmu.analysis._tables import table_of

POOR_DAMPING, ALARMING_DAMPING = 0.05, 0.03  # the usual criteria of planning and of operation
LEVELS = ALERT, WARNING, INFO = "alert", "warning", "info"
# Within a level, the most serious first.
KINDS = [
    *("loss of synchronism", "growing swing", "forced oscillation", "lasting swing", "topology"),
    *("poor damping", "disturbance", "damping change", "bad data", "inertia mismatch"),
    *("mode mismatch", "doubtful damping", "small oscillation", "incomplete", "ambient"),
]
EVENT_KINDS = {
    "separation": "loss of synchronism",
    "growing": "growing swing",
    "swell": "lasting swing",
}
# `rows` are those of the table that the kind is about, the most telling first.
FACT_COLUMNS = ["kind", "level", "start", "end", "site", "frequency_hz", "severity", "rows"]
_COSTLY_SHARE = 0.1  # of the range, for which a channel is lost
# These spoil no span but the whole of a PMU's record, and somebody has to mend them.
_STANDING_FAULTS = [
    *("delay", "clock step", "clock drift", "phase shift", "swapped", "ratio", "mismatch"),
    *("ratio step", "duplicate"),
]
_MOST_LATE = 4  # sites
_WRONG_INERTIA = 0.1  # share of the grid's H that lies beyond the measured interval

Fact = dict[str, Any]


def ranked(facts: list[Fact]) -> pd.DataFrame:
    """The most serious first."""

    def rank(fact: Fact) -> tuple[int, int, float]:
        return LEVELS.index(fact["level"]), KINDS.index(fact["kind"]), -fact.get("severity", 0)

    numbers = dict.fromkeys(("start", "end", "frequency_hz", "severity"), float)
    return table_of(sorted(facts, key=rank), FACT_COLUMNS, numbers)


def _fact(kind: str, level: str, rows: pd.DataFrame, **fields: Any) -> Fact:
    shared = rows.iloc[0].reindex(["start", "end", "site", "frequency_hz"]).to_dict()
    return {"kind": kind, "level": level, "rows": rows.index.tolist()} | shared | fields


def of_oscillations(oscillations: pd.DataFrame) -> Iterator[Fact]:
    serious = is_serious(oscillations)
    for rank, (number, one) in enumerate(oscillations[serious].iterrows()):
        site = next(iter(one["sources"]), one["look_at"])
        rows = oscillations.loc[[number]]
        yield _fact("forced oscillation", ALERT, rows, site=site, severity=1 / (1 + rank))
    if len(small := oscillations[~serious & ~oscillations["negligible"]]):
        yield _fact("small oscillation", WARNING, small)


def of_events(events: pd.DataFrame) -> Iterator[Fact]:
    for number, event in events.iterrows():
        kind = EVENT_KINDS.get(event["kind"], "disturbance")
        is_alert = event["kind"] in ("separation", "growing") or event["severity"] >= 1
        sites = event[["voltage_site", "angle_site"]].dropna()
        yield _fact(
            kind,
            ALERT if is_alert else WARNING,
            events.loc[[number]],
            site=next(iter(sites), None),
            frequency_hz=event["swing_hz"],
            severity=event["severity"],
        )


def is_surely_under(modes: pd.DataFrame, limit: float) -> pd.Series:
    """A forced oscillation on a mode may be what narrows its peak, so that one is never sure."""
    return (modes["damping_high"] < limit) & ~modes["forced"].astype(bool)


def is_alarming(modes: pd.DataFrame, limit: float = ALARMING_DAMPING) -> pd.Series:
    return is_surely_under(modes, limit) & (modes["frequency_hz"] <= FASTEST_SWING)


def of_damping(modes: pd.DataFrame) -> Iterator[Fact]:
    """A finding for each mode that is surely under the criterion, and one for all that may be."""
    poor = modes[(modes["damping_ratio"] < POOR_DAMPING) & ~_is_hum(modes)].sort_values(
        "damping_high"
    )
    # Those that are sure claim the other estimates of their mode.
    poor = poor.loc[
        is_surely_under(poor, POOR_DAMPING).sort_values(ascending=False, kind="stable").index
    ]
    while is_surely_under(poor, POOR_DAMPING).any():
        same = _same_mode(poor, poor.iloc[0])
        level = ALERT if is_alarming(same).iloc[0] else WARNING
        yield _fact("poor damping", level, same, severity=1 - same["damping_high"].iloc[0])
        poor = poor.drop(same.index)
    poor = poor[poor["frequency_hz"] <= FASTEST_SWING]
    doubtful = poor.loc[[at for at, mode in poor.iterrows() if not _is_settled(mode, modes)]]
    if len(doubtful):
        yield _fact("doubtful damping", WARNING, doubtful)


def _is_hum(modes: pd.DataFrame) -> pd.Series:
    """Too fast for rotors and too faint for a control that matters."""
    return (modes["frequency_hz"] > FASTEST_SWING) & (modes["relative_amplitude"] < FAINT)


def _same_mode(modes: pd.DataFrame, mode: pd.Series) -> pd.DataFrame:
    return modes[(modes["frequency_hz"] / mode["frequency_hz"] - 1).abs() < SAME_FREQUENCY]


def _is_settled(mode: pd.Series, modes: pd.DataFrame) -> bool:
    """Whether a sharper estimate, which does not contradict this one, clears the criterion."""
    others = _same_mode(modes, mode)
    return bool(others["damping_low"].between(POOR_DAMPING, mode["damping_high"]).any())


def of_changes(stretches: pd.DataFrame) -> Iterator[Fact]:
    for number, change in stretches["change"].dropna().items():
        level = WARNING if change["after"] < change["before"] else INFO
        rows = stretches.loc[[number]]
        yield _fact("damping change", level, rows, frequency_hz=change["frequency_hz"])


def costly_faults(quality: pd.DataFrame, seconds: float) -> pd.DataFrame:
    """The faults that are worth somebody's attention in a range so long, the longest first."""
    lost = quality.fillna({"site": ""}).groupby(["site", "fault"])["seconds"].transform("sum")
    is_costly = quality["fault"].isin(_STANDING_FAULTS) | (lost > _COSTLY_SHARE * seconds)
    # A sign is a convention, and so is a delay that many share: their PMUs are of another make.
    is_common = quality.loc[quality["fault"] == "delay", "site"].nunique() > _MOST_LATE
    is_costly &= ~quality["fault"].isin(["reversed", *["delay"] * is_common])
    return quality[is_costly].sort_values("seconds", ascending=False, kind="stable")


def of_quality(quality: pd.DataFrame, seconds: float) -> Iterator[Fact]:
    for _, rows in costly_faults(quality, seconds).groupby("fault"):
        yield _fact("bad data", WARNING, rows, severity=rows["seconds"].sum() / seconds)


def of_topology(topology: dict[str, Any] | None) -> Iterator[Fact]:
    if topology and topology["changed"]:
        yield {"kind": "topology", "level": ALERT, "start": min(topology["onsets"], default=np.nan)}


def of_inertia(inertia: pd.DataFrame | None) -> Iterator[Fact]:
    if inertia is not None:
        beyond = (inertia["H"] - inertia["H_grid"]).abs() - (inertia["H_high"] - inertia["H"])
        shares = (beyond / inertia["H_grid"]).sort_values(ascending=False)
        if len(wrong := inertia.loc[shares.index[shares > _WRONG_INERTIA]]):
            yield _fact("inertia mismatch", WARNING, wrong)


def of_planning(modes: pd.DataFrame) -> Iterator[Fact]:
    if len(wrong := modes[modes["contradicts"].astype(bool)].sort_values("damping_ratio")):
        yield _fact("mode mismatch", WARNING, wrong)


def of_the_rest(found: list[Fact], modes: pd.DataFrame, has_failed: bool) -> Iterator[Fact]:
    """That a stage failed, and the state of the leading `modes` unless a finding tells it."""
    if has_failed:
        yield {"kind": "incomplete", "level": WARNING}
    weakest = modes[~_is_hum(modes)].sort_values("damping_ratio")
    told = [fact["rows"] for fact in found if fact["kind"] in ("poor damping", "doubtful damping")]
    if len(weakest) and not any(weakest.index[0] in rows for rows in told):
        yield _fact("ambient", INFO, weakest)
    elif not len(weakest) and is_quiet([fact["kind"] for fact in found]):
        yield {"kind": "ambient", "level": INFO, "rows": []}


def is_quiet(kinds: list[str]) -> bool:
    """Whether findings of these kinds say nothing against the grid's own behaviour."""
    return set(kinds) <= {"bad data", "inertia mismatch", "mode mismatch", "incomplete", "ambient"}
