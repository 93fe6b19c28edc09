"""The meaning of every column of a table, from its header and the user's map."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any

from skpmu.frame._channels import QUANTITIES
from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError, UnusableFile, listing
from skpmu.io._meaning import (
    FLAGS,
    MODEL_STATES,
    RECTANGULAR,
    STRUCTURE,
    Meaning,
    at_sites,
    numbered,
)
from skpmu.io._report import QualityReport, mention
from skpmu.io.containers._header import Header, clean
from skpmu.io.containers._unit_names import split_unit, unit_of
from skpmu.io.dialects._dialect import LONGEST_NAME, Dialect
from skpmu.io.dialects._guess import guessed_meanings

_UNIT_HEADING = re.compile(r"(?i)(?:eng(?:ineering)?[ _]?)?units?|uom|einheit")


@dataclass
class ColumnJobs:
    """Positions of the columns by their job."""

    measured: dict[int, Meaning] = field(default_factory=dict)
    time: int | None = None
    time_unit: str | None = None
    date: int | None = None
    fraction: int | None = None  # of a second
    fraction_unit: str | None = None
    stations: list[int] = field(default_factory=list)
    tags: list[int] = field(default_factory=list)
    value: int | None = None
    unit: int | None = None  # of each value
    unknown: list[int] = field(default_factory=list)

    @property
    def structure(self) -> list[int]:
        """The columns that have a job but hold no channel."""
        jobs = (
            self.time,
            self.date,
            self.fraction,
            self.value,
            self.unit,
            *self.stations,
            *self.tags,
        )
        return [i for i in jobs if i is not None]


class Advice:
    """Arguments for the remedies that errors offer, in the table's own column names."""

    def __init__(self, header: Header, layout: ColumnJobs) -> None:
        def key(i: int) -> str | int:
            return (
                header.names[i]
                if header.names[i] and header.names.count(header.names[i]) == 1
                else i
            )

        clocks = [key(i) for i in (layout.time, layout.date) if i is not None]
        # Any column that is left out may be the one that was not recognised.
        other = key(min(layout.unknown)) if layout.unknown else "Name"
        self.time_key = next(iter(clocks), other)
        self.no_clock = spelled(columns=dict.fromkeys(clocks, "ignore"))
        self.clock = spelled(columns={other: "time"})
        self.station = spelled(columns={other: "station"})


def layout_of(
    header: Header, dialect: Dialect, columns: dict[Any, str], used: set[Any]
) -> ColumnJobs:
    """Sort the columns by job. The keys of ``columns`` that match are added to ``used``."""
    meanings = meanings_of(header, dialect, columns, used)
    at: dict[str, list[int]] = defaultdict(list)
    for position, meaning in enumerate(meanings):
        at[meaning.role if meaning else "unknown"].append(position)
    measured = {i: m for i, m in enumerate(meanings) if m and m.role not in STRUCTURE}
    layout = ColumnJobs(measured, stations=at["station"], unknown=at["unknown"])
    if at["value"] and not has_channels(list(measured.values())) and (at["tag"] or at["station"]):
        layout.value, layout.tags = at["value"][0], at["tag"] or [layout.stations.pop()]
        if units := [i for i in layout.unknown if _UNIT_HEADING.fullmatch(header.names[i])]:
            layout.unit = layout.unknown.pop(layout.unknown.index(units[0]))
    else:
        layout.unknown += at["value"]
        layout.stations += at["tag"]
    # Local time repeats when summer time ends, so any other time column is better.
    times = sorted(at["time"], key=lambda i: (not _is_mapped(meanings[i]), _rank(header.names[i])))
    if clocks := times or at["date"]:
        chosen = meanings[clocks[0]]
        layout.time, layout.time_unit = clocks[0], chosen.unit if chosen else None
        layout.date = at["date"][0] if times and at["date"] else None
        if at["fraction"] and (fraction := meanings[at["fraction"][0]]):
            layout.fraction, layout.fraction_unit = at["fraction"][0], fraction.unit
    taken = (layout.time, layout.date, layout.fraction)
    layout.unknown += [i for i in times + at["date"] + at["fraction"] if i not in taken]
    if layout.value is None and not has_channels(list(measured.values())):
        raise no_channels(
            [title_of(header, dialect, i) for i in sorted(layout.unknown)] or header.names,
            layout.time is not None,
        )
    return layout


def _is_mapped(meaning: Meaning | None) -> bool:
    return meaning is not None and meaning.native


def _rank(name: str) -> int:
    return ("local" in name.lower()) - ("utc" in name.lower())


def has_channels(meanings: list[Meaning]) -> bool:
    """Whether any column is more than a flag."""
    return any(meaning.role not in FLAGS for meaning in meanings)


def no_channels(names: list[str], has_time: bool) -> ReadError:
    """The error for a table in which nothing was recognised."""
    example = next(filter(None, reversed(names)), "")[:LONGEST_NAME] or 0
    rate = {} if has_time else {"rate": 30}
    return UnusableFile(
        f"No PMU channel is recognised in {listing(dict.fromkeys(names))}. Say what the columns "
        f"hold, as in {spelled(columns={example: 'va_Bus1 [deg]'})}, or if all are "
        f"voltage angles {spelled(columns='va', **rate, angle_unit='deg')}."
    )


def meanings_of(
    header: Header, dialect: Dialect, columns: dict[Any, str], used: set[Any]
) -> list[Meaning | None]:
    """The meaning of each column: the user's, else the dialect's, else a guess, else None."""
    if not (meanings := list(header.meanings)):
        guesses = guessed_meanings(header)
        if dialect.is_simulator:
            guesses = [m if m and m.role == "time" else None for m in guesses]
        meanings = [a or b for a, b in zip(dialect.meanings(header), guesses, strict=True)]
    repeats = Counter(header.names)
    for i, name in enumerate(header.names):
        meaning = meanings[i]
        title = title_of(header, dialect, i)
        if (key := _key_for(i, header.names, title, meaning, columns)) is not None:
            used.add(key)
            own_name = split_unit(name)[0].replace("@", "_") if repeats[name] == 1 else ""
            meaning = _mapped(columns[key], own_name or str(i), meaning, split_unit(name)[1])
        if meaning and meaning.role:
            unit = meaning.unit or (unit_of(header.units[i]) if header.units else None)
            meanings[i] = replace(
                meaning,
                unit=unit,
                source=title,
                phase=header.phases.get(name, meaning.phase),
                as_sent=meaning.as_sent or header.as_sent,
            )
        else:
            meanings[i] = None
    return meanings


def title_of(header: Header, dialect: Dialect, column: int) -> str:
    """What messages call a column: its name, with the cell above or below that it needs."""
    name = header.names[column]
    if header.types:
        return f"{name} {header.types[column]}"
    if header.groups and "{group}" in dialect.label:
        group = header.groups[column]
        return f"{group} {name.removeprefix(group + ' ')}".strip()
    return name


def _key_for(
    at: int, names: list[str], title: str, meaning: Meaning | None, columns: dict[Any, str]
) -> Any:
    """The key of the map that speaks of a column: its name or title, its position, or a pattern."""
    name = names[at].lower()
    texts = {key: clean(key).lower() for key in columns if not isinstance(key, Integral)}
    if names[at] in texts:
        return names[at]
    for key, text in texts.items():
        if text in (name, title.lower()) and key not in names:
            return key
    if at in columns:
        return at
    if str(at) in texts and str(at) not in names:
        return str(at)
    if not name or (meaning and meaning.role in ("time", "date", "fraction")):
        return None  # a pattern leaves the clock alone
    fits = (
        k
        for k, text in texts.items()
        if fnmatchcase(name, text) or fnmatchcase(title.lower(), text)
    )
    return next(fits, None)


def _mapped(target: str, site: str, named: Meaning | None, stated: str | None) -> Meaning:
    """The meaning that the user gives: a job, a quantity, or a channel name."""
    text, unit = split_unit(target.strip())
    role, _, given_site = text.partition("_")
    role = role.lower()
    unit = unit or stated or (named.unit if named else None)
    if role in STRUCTURE and not given_site:
        return Meaning(role, unit=unit, native=True)
    if role in FLAGS:
        return Meaning(role, given_site)
    if role not in (*QUANTITIES, *RECTANGULAR):
        raise ReadError(
            f"{spelled(columns=...)} maps to {target!r}, which is neither a channel such as "
            f"'va_Bus1' nor one of {', '.join((*QUANTITIES, *RECTANGULAR, *FLAGS, *STRUCTURE))}."
        )
    own = role == "omega"  # in rad/s, unless a unit or the values say otherwise
    if not given_site and named and named.site:
        return Meaning(role, named.site, named.phasor, unit, own)
    return Meaning(role, given_site or site, unit=unit, native=own)


def name_sites(meanings: list[Meaning], station: str, report: QualityReport) -> list[Meaning]:
    """Give the columns of one station their final roles and sites."""
    kinds = {(m.site, m.phasor): m.role[0] for m in meanings if m.role in ("vm", "im")}
    if unsure := [
        m.source for m in meanings if m.role[0] == "?" and (m.site, m.phasor) not in kinds
    ]:
        line = f"Taken as voltages, since nothing says voltage or current: {listing(unsure)}"
        mention(report.assumptions, line)
    meanings = [
        replace(m, role=m.role.replace("?", kinds.get((m.site, m.phasor), "v"))) for m in meanings
    ]
    named = at_sites(meanings, station)
    sites = numbered((j if m.role in FLAGS else m.role, m.site) for j, m in enumerate(named))
    for meaning, site in zip(named, sites, strict=True):
        if site != meaning.site:
            if meaning.role in MODEL_STATES and meaning.native:
                raise ReadError(
                    f"Two columns are {meaning.role}_{meaning.site}. Rename or remove one."
                )
            mention(report.assumptions, "Columns with the same name were numbered #2, #3, ...")
    return [replace(meaning, site=site) for meaning, site in zip(named, sites, strict=True)]
