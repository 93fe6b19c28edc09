"""Faults of PMUs as records: a row for each site, kind and time."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from skpmu._doubts import Doubt
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed

_STATEMENTS = {
    "dropout": "{who} gave no values{when}.",
    "frozen": "{who} stood frozen{when}. Those values were left out.",
    "interpolated": "{who} ran in straight lines or splines{when}, as over a gap that a historian "
    "has filled. Those values were left out.",
    "spike": "{who} had spikes{when}. Those values were left out.",
    "clock glitch": "The clock of {who} strayed{when}. Those angles were left out.",
    "clock drift": "The clock of {who} drifted{when}. Those angles were {action}.",
    "clock step": "The clock of {who} was off by {degrees:.3g}°{when}. The angles were turned "
    "back.",
    "delay": "The values of {who} came {frames:g} frame(s) ({milliseconds:.0f} ms) after their "
    "stamps{when}. They were moved to their time.",
    "phase shift": "The angles of {who} are off by {degrees:.3g}° against the network. They "
    "were turned back.",
    "swapped": "The phasors of {who} fit the network only as those of {other!r}. The two labels "
    "were exchanged.",
    "reversed": "The current of {who} is counted in the opposite direction. Its sign was reversed.",
    "ratio": "The current of {who} is about {ratio:.3g} times what the voltages and the network "
    "imply, and was {action}.",
    "ratio step": "{who} stepped by {percent:+.2g} %{when} while no other channel moved, as when a "
    "ratio changes. No estimate spans that step.",
    "duplicate": "The phasors of {who} are a copy of those of {other}, and were left out.",
    "mismatch": "The phasors of {who} fit no state of the network, and were left out.",
}
_REMEDIES = {
    "phase shift": "Check which phase it measures, and the windings of its transformers.",
    "duplicate": "Find out which PMU they are from, and drop the other's columns.",
    "swapped": "Check the sites' names.",
    "ratio": "Check its transformer, and give it in amperes or in p.u. of the system's base.",
    "mismatch": "Check that site's place, ratio, polarity and clock.",
}
_ONE_FAULT_SECONDS = 20.0  # spans of one site and kind that lie nearer are one fault


def fault(
    kind: str,
    site: str | None,
    spans: Sequence[tuple[float, float]],
    channels: Sequence[Hashable] = (),
    **figures: Any,
) -> Doubt:
    """One fault. `channels` names the columns where it is not the site's as a whole."""
    start, end = (spans[0][0], spans[-1][1]) if spans else (None, None)
    seconds = sum(stop - first for first, stop in spans)
    when = f" from {start:.6g} to {end:.6g} s" if spans else ""
    if len(spans) > 1:
        when = f" {len(spans)} times{when}, for {seconds:.3g} s in all"
    who = listed(channels) if channels else f"site {site!r}" if site else "every site"
    statement = _STATEMENTS[kind].format(who=who, when=when, **figures)
    figures |= {"channels": tuple(channels), "spans": tuple(spans), "seconds": seconds}
    statement = statement if channels else statement[0].upper() + statement[1:]
    return Doubt(kind, statement, _REMEDIES.get(kind, ""), DataWarning, site, start, end, figures)


def delay_fault(site: str, frames: float, dt: float, spans: Sequence[tuple[float, float]]) -> Doubt:
    frames = frames if frames % 1 else int(frames)
    return fault("delay", site, spans, frames=frames, milliseconds=1e3 * frames * dt)


def episodes(spans: Iterable[tuple[float, float]]) -> list[list[tuple[float, float]]]:
    """Spans in order, in groups that each count as one fault."""
    groups: list[list[tuple[float, float]]] = []
    for span in spans:
        if not groups or span[0] - groups[-1][-1][1] > _ONE_FAULT_SECONDS:
            groups.append([])
        groups[-1].append(span)
    return groups


def summarised(faults: Iterable[Doubt]) -> list[Doubt]:
    """What a user is warned of: each kind once, and not the gaps that the record came with."""
    changes = (each for each in faults if not each.figures.get("was_missing"))
    summary = []
    for _, group in groupby(sorted(changes, key=_kind), key=_kind):
        first, *others = sorted(group, key=lambda each: -each.figures["seconds"])
        sites = dict.fromkeys(each.site or "every site" for each in others)
        more = f" There are {len(others)} more such fault(s), at {listed(sites, 12)}."
        statement = first.statement + more * bool(others)
        figures = {**first.figures, "faults": (first, *others)}
        summary.append(replace(first, statement=statement, figures=figures))
    return summary


def _kind(doubt: Doubt) -> str:
    return doubt.kind
