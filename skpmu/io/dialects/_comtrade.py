"""COMTRADE's schema for phasor data, in which a code tells each channel's phase and part."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

from skpmu.frame._stations import NEGATIVE, POSITIVE, ZERO
from skpmu.io._meaning import FLAGS, Meaning
from skpmu.io.containers._header import Header
from skpmu.io.containers._unit_names import lookup, unit_of
from skpmu.io.containers.comtrade._record import PHASOR_CODE
from skpmu.io.dialects._dialect import Dialect
from skpmu.io.dialects._guess import guessed_meanings
from skpmu.io.dialects._openpdc import OPENPDC

_COMPONENTS = lookup(**{POSITIVE: "p + 1", NEGATIVE: "n - 2", ZERO: "z 0"})
_KIND_OF_NAME = {"v": "v", "u": "v", "i": "i"}
_FIRST_PART = {"a": "m", "i": "r"}
_PART_WORD = re.compile(r"(?i)[\W_]*(?<![a-z])(?:mag|ang|phase|real|imag)[a-z]*$|[\W_]+[mari]$")


class _Coded(Dialect):
    def wrote(self, header: Header) -> bool:
        return bool(header.codes)

    def meanings(self, header: Header) -> list[Meaning | None]:
        pairs = zip(header.names, header.units, strict=True)
        names = [name.removesuffix(f" [{unit}]") for name, unit in pairs]
        tags = Header(names)
        tagged = OPENPDC.meanings(tags) if OPENPDC.wrote(tags) else [None] * len(names)
        guesses = guessed_meanings(header)
        flagged = {d for d, c in zip(header.descriptions, header.codes, strict=True) if c in FLAGS}
        meanings: list[Meaning | None] = []
        for at, code in enumerate(header.codes):
            device, tag = header.descriptions[at], tagged[at]
            if code in (*FLAGS, "time"):
                meanings.append(Meaning(code, device))
                continue
            station, own = _station(names[at], flagged)
            if tag and tag.role:
                station, own = tag.site, tag.phasor
            if device and station not in flagged and (tag or device in flagged):
                station = device
            if code:
                meanings.append(_coded(code, station, own, header.units[at], tag))
            elif (named := tag or guesses[at]) and station in flagged:
                is_inside = named.site.startswith(station)
                site = named.site if is_inside else "_".join(filter(None, (station, named.site)))
                meanings.append(replace(named, site=station if tag else site))
            else:
                meanings.append(named)
        paired = _paired(meanings, header.codes)
        # A lone rectangular part is a waveform's phase, such as R.
        paired = [paired[at] or guesses[at] for at in range(len(names))]
        return _with_flags_applied(paired, flagged)


COMTRADE = _Coded("COMTRADE", loses_whole_phasors=True)


def _station(name: str, stations: set[str]) -> tuple[str, str]:
    """A channel's station, and its name there."""
    known = [s for s in stations if s and name.startswith(s) and not name[len(s) :][:1].isalnum()]
    if station := max(known, key=len, default=""):
        return station, name[len(station) + 1 :]
    station, _, own = name.rpartition(":")
    return station, own


def _coded(code: str, station: str, own: str, unit: str, tag: Meaning | None) -> Meaning:
    match = PHASOR_CODE.fullmatch(code)
    if match is None:
        return Meaning("freq", station, unit=unit_of(unit))
    if re.match(r"(?i)k?[av]", unit):
        kind = "i" if re.match(r"(?i)k?a", unit) else "v"
    else:
        kind = tag.role[0] if tag and tag.role[:1] in ("v", "i") else "?"
    phase = _COMPONENTS.get(match[1], match[1])
    return Meaning(kind + match[2], station, own, unit_of(unit), phase=phase)


def _paired(meanings: list[Meaning | None], codes: list[str]) -> list[Meaning | None]:
    """Give the two parts of each phasor one name and one kind.

    They go together by name, or by the name less a word such as "Angle". Only where all that are
    left alternate does a second part go with the channel before it.
    """
    parts = {at: m for at, m in enumerate(meanings) if m and PHASOR_CODE.fullmatch(codes[at])}
    firsts = [at for at, m in parts.items() if m.role[1] not in _FIRST_PART]
    seconds = [at for at in parts if at not in firsts]

    def fit(first: int, second: int) -> bool:
        one, other = parts[first], parts[second]
        kinds = {one.role[0], other.role[0]} - {"?"}
        is_partner = one.role[1] == _FIRST_PART[other.role[1]] and one.phase == other.phase
        return is_partner and len(kinds) < 2

    pairs: dict[int, int] = {}
    for stem in (str, lambda name: _PART_WORD.sub("", name)):
        waiting = defaultdict(list)
        for at in firsts:
            if at not in pairs:
                waiting[parts[at].site, stem(parts[at].phasor)].append(at)
        for second in sorted(set(seconds) - set(pairs.values())):
            namesakes = waiting[parts[second].site, stem(parts[second].phasor)]
            if fitting := [at for at in namesakes if fit(at, second) and at not in pairs]:
                pairs[second - 1 if second - 1 in fitting else fitting[0]] = second
    left = sorted(set(seconds) - set(pairs.values()))
    if all(at - 1 in firsts and at - 1 not in pairs and fit(at - 1, at) for at in left):
        pairs |= {at - 1: at for at in left}

    result, phases, seen = list(meanings), defaultdict(set), Counter[tuple[str, ...]]()
    for at in firsts:
        phases[parts[at].site, parts[at].phasor].add(parts[at].phase)
    for at, one in parts.items():
        if at in pairs.values():
            continue
        kind = one.role[0].replace("?", _KIND_OF_NAME.get(one.phasor[:1].lower(), "?"))
        has_namesake = len(phases[one.site, one.phasor]) > 1
        name = one.phasor + codes[at][:-1].upper() * has_namesake
        seen[kind, one.site, name] += at in firsts
        if (n := seen[kind, one.site, name]) > 1:
            name += f"#{n}"
        for own in (at, pairs[at]) if at in pairs else (at,):
            role = kind + parts[own].role[1]
            result[own] = replace(parts[own], role=role, site=one.site, phasor=name)
        if at not in pairs and one.role[1] in "ri":
            result[at] = None
    return result


def _with_flags_applied(meanings: list[Meaning | None], flagged: set[str]) -> list[Meaning | None]:
    """A record's only status word speaks for all its channels, whatever they are called."""
    sites = [m.site for m in meanings if m and m.role not in FLAGS]
    if len(flagged) != 1 or any(site.startswith(min(flagged)) for site in sites):
        return meanings
    return [replace(m, site="") if m and m.role in FLAGS else m for m in meanings]
