"""A station's channels: which voltage goes with which current, and which phase each one is."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skpmu.frame._channels import parse_channel, sites_of

UNNAMED_SITE = "pmu"
BRANCH = re.compile(r"([0-9]+)-([0-9]+)(?:-\w+)?")
POSITIVE, NEGATIVE, ZERO, NEUTRAL = "positive", "negative", "zero", "neutral"
_SEPARATORS = " _-.:/!|,"
_MOST_SAMPLES = 4000  # that a usual level is taken from
_SAME_BUS = 0.03  # two phasors of a station that differ by less, per unit, serve alike
_ALONE = r"(?<![a-z0-9])(?:{})(?![a-z0-9])"
# The part of a site's name that tells its component. SEL adds a terminal and "PM": VAYPM, I1SPM.
_MARKS = [
    re.compile(_ALONE.format(pattern), re.IGNORECASE)
    for pattern in (
        r"[vui]?(?P<mark>pos|neg|zero)(?:itive|ative)?[ _-]?seq(?:uence)?",
        r"(?P<mark>pos|neg|zero|neutral|residual)(?:itive|ative)?",
        r"(?P<mark>[pnz])sq",
        r"ph(?:ase)?[ _]?(?P<mark>[abcrybst123n])",
        r"(?P<mark>[abcrybst])[ _-]?ph(?:ase)?",
        r"[vui](?P<mark>pos|neg|zero|ab|bc|ca|ry|yb|br|12|23|31|l[123]|[abcrybstuvwpnz0123+])n?"
        r"(?:(?P<bay>[a-z])?pm|(?<![0-9])(?P<number>[0-9]+))?",
        r"(?P<mark>l[123]|[abc+])$",
    )
]
_COMPONENTS = {
    **dict.fromkeys(("pos", "p", "+"), POSITIVE),
    **{"neg": NEGATIVE, "n": NEUTRAL, "neutral": NEUTRAL, "residual": NEUTRAL},
    **dict.fromkeys(("zero", "z"), ZERO),
}
BETWEEN_PHASES = ("ab", "bc", "ca", "ry", "yb", "br")
# These are not in step with phase A, which the positive sequence follows.
TURNED = ("b", "c", "y", "l2", "l3", *BETWEEN_PHASES, NEGATIVE, ZERO, NEUTRAL)
_BUS_WORDS = re.compile(r"(?i)(?:(?:^|[\W_]+)(?:(?:bus|bb)[ _]?\w?\d*|\d+ ?kv|[vu]\d*))+$")


class Phase(NamedTuple):
    """A site's name taken apart: ``North_IBSPM`` is phase "b" of the bay "S" at ``North``."""

    stem: str
    bay: str
    mark: str  # a phase's letter or number, a component by name, or nothing
    is_labelled: bool = False  # as by VA; a bare A may name a station, and L1 a load

    @property
    def is_one_phase(self) -> bool:
        return self.is_labelled and self.mark in (*"abcrybstuvw", "l1", "l2", "l3")


def phase_of(site: str, stated: str | None = None) -> Phase:
    """What a site's name says of its phase. The format may have `stated` it."""
    for pattern in _MARKS:
        if matches := list(pattern.finditer(site)):
            match = matches[-1]
            stem = site[: match.start()] + site[match.end() :].lstrip(_SEPARATORS)
            parts, mark = match.groupdict(), match["mark"].lower()
            bay = parts.get("bay") or parts.get("number") or ""
            mark, is_labelled = stated or _COMPONENTS.get(mark, mark), pattern is not _MARKS[-1]
            return Phase(stem.strip(_SEPARATORS), bay, mark, is_labelled or bool(stated))
    # The reader names one of a station's phasors "<station>_<phasor>".
    return (
        Phase(site.rpartition("_")[0] or site, "", stated, True) if stated else Phase(site, "", "")
    )


def usual_level(values: ArrayLike) -> float:
    """A channel's usual size while it is live, which a trip within the record spares."""
    sizes = np.abs(np.asarray(values, dtype=float))
    live = sizes[:: len(sizes) // _MOST_SAMPLES + 1]
    live = live if (live > 0).all() else sizes[sizes > 0]
    rank = -(-3 * (len(live) - 1) // 4)
    return float(np.partition(live, rank)[rank]) if len(live) else np.nan


def voltage_sites(frame: pd.DataFrame) -> dict[str, str]:
    """For the site of each current or power, the site of its voltage, where that is certain.

    That is its own site, the bus that its branch leaves, or else its station's bus.
    """
    columns = frame.columns.tolist()
    voltages = dict.fromkeys(sites_of(columns, "vm") + sites_of(columns, "va"))
    channels = filter(None, map(parse_channel, columns))
    flows = dict.fromkeys(c.site for c in channels if c.quantity in ("im", "ia", "p", "q"))
    at_station: dict[str, list[str]] = defaultdict(list)
    named = {*sites_of(columns, "freq"), *flows}
    for site in voltages if flows.keys() - voltages.keys() else ():
        stem = phase_of(site, frame.attrs.get("phases", {}).get(f"vm_{site}")).stem
        stations = {site, stem, _BUS_WORDS.sub("", stem)} | (named & set(_beginnings(site)))
        if branch := BRANCH.fullmatch(site):
            stations = {f"B{branch[1]}"}
        for station in stations:
            at_station["" if station == UNNAMED_SITE else station].append(site)
    paired = {}
    for site in flows:
        branch = BRANCH.fullmatch(site)
        stations_around = [f"B{branch[1]}"] if branch else [*_beginnings(site), ""]
        own = [[s] for s in (site, stations_around[0]) if s in voltages]
        nearest = own or [at_station[s] for s in stations_around if s in at_station]
        if nearest and (voltage := _best_voltage(frame, site, nearest[0])):
            paired[site] = voltage
    return paired


def _beginnings(site: str) -> list[str]:
    """The name, and each run of its first words, the longest first."""
    ends = [mark.start() for mark in re.finditer(r"(?<=[^\W_])[\W_]", site)]
    return [site, *(site[:end] for end in reversed(ends))]


def _best_voltage(frame: pd.DataFrame, site: str, voltages: list[str]) -> str | None:
    """Of a station's voltages, one of the current's phase, unless they are of different buses."""
    stated = frame.attrs.get("phases", {})
    own = phase_of(site, stated.get(f"im_{site}"))
    phases = {voltage: phase_of(voltage, stated.get(f"vm_{voltage}")) for voltage in voltages}

    def turn(phase: Phase) -> str:
        return phase.mark if phase.is_labelled and phase.mark in TURNED else ""

    voltages = [v for v in voltages if turn(phases[v]) == turn(own)]
    if own.mark.isalpha():  # a number may count bays
        voltages = [v for v in voltages if phases[v].mark == own.mark] or voltages
    voltages = [v for v in voltages if own.bay and phases[v].bay == own.bay] or voltages
    if len(voltages) < 2:
        return next(iter(voltages), None)
    rows = slice(None, None, len(frame) // _MOST_SAMPLES + 1)
    phasors = {
        v: (frame.get(f"vm_{v}", 1.0) * np.exp(1j * frame.get(f"va_{v}", 0.0))).to_numpy()[rows]
        for v in voltages
    }
    live = {voltage: own for voltage, own in phasors.items() if (np.abs(own) > 0).any()}
    first = next(iter(live), "")
    is_one_bus = all(
        not usual_level(np.abs(own - live[first])) > _SAME_BUS * usual_level(np.abs(own))
        for own in live.values()
    )
    return first if live and is_one_bus else None
