"""COMTRADE's schema for phasor data, in which a code tells each channel's phase and part."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

from skpmu.frame._stations import NEGATIVE, POSITIVE, ZERO
from skpmu.io._meaning import Meaning, within
from skpmu.io.containers._header import Header
from skpmu.io.containers._unit_names import lookup, unit_of
from skpmu.io.containers.comtrade._configuration import Analog
from skpmu.io.containers.comtrade._record import PHASOR_CODE, code_of
from skpmu.io.dialects._guess import guessed_meanings
from skpmu.io.dialects._openpdc import OPENPDC

_COMPONENTS = lookup(**{POSITIVE: "p + 1", NEGATIVE: "n - 2", ZERO: "z 0"})
_KIND_OF_NAME = {"v": "v", "u": "v", "i": "i"}
_FIRST_PART = {"a": "m", "i": "r"}
_PART_WORD = re.compile(r"(?i)[\W_]*(?<![a-z])(?:mag|ang|phase|real|imag)[a-z]*$|[\W_]+[mari]$")


def header_of_record(analogs: list[Analog], flags: list[Meaning]) -> Header:
    """What the channels, the flags and the time of a record are. Uncoded ones go by their names."""
    tags, codes = Header([analog.name for analog in analogs]), list(map(code_of, analogs))
    tagged = OPENPDC.meanings(tags) if OPENPDC.wrote(tags) else [None] * len(analogs)
    titles = [analog.name + f" [{analog.unit}]" * bool(analog.unit) for analog in analogs]
    guesses, flagged = guessed_meanings(Header(titles)), {flag.site for flag in flags}
    meanings: list[Meaning | None] = []
    for analog, code, tag, guess in zip(analogs, codes, tagged, guesses, strict=True):
        station, own = _station(analog.name, flagged)
        if tag and tag.role:
            station, own = tag.site, tag.phasor
        if analog.circuit and station not in flagged and (tag or analog.circuit in flagged):
            station = analog.circuit
        named = _coded(code, station, own, analog.unit, tag) if code else tag or guess
        if named and not code and station in flagged:
            is_inside = named.site.startswith(station)
            site = named.site if is_inside else f"{station}_{named.site}".strip("_")
            named = replace(named, site=station if tag else site)
        meanings.append(named)
    # A lone rectangular part is a waveform's phase, such as R.
    meanings = [own or guess for own, guess in zip(_paired(meanings, codes), guesses, strict=True)]
    titles += [within(flag.site, flag.role) for flag in flags]
    # A record's only status word speaks for all its channels, whatever they are called.
    if len(flagged) == 1 and not any(m and m.site.startswith(flags[0].site) for m in meanings):
        flags = [Meaning(flag.role) for flag in flags]
    units = [analog.unit for analog in analogs] + [""] * (len(flags) + 1)
    return Header([*titles, "time"], units, meanings=[*meanings, *flags, Meaning("time")])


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
    return Meaning(kind + match[2], station, own, unit_of(unit), phase=phase, as_sent=True)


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
