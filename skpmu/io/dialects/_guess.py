"""The fallback: guess what columns mean from the words of their names."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

from skpmu.frame._channels import parse_channel
from skpmu.frame._units import connected
from skpmu.io._meaning import MODEL_STATES, RECTANGULAR, STRUCTURE, Meaning, within
from skpmu.io.containers._header import Header
from skpmu.io.containers._unit_names import (
    POWER_OF_UNIT,
    lookup,
    split_connection,
    split_unit,
    unit_of,
)
from skpmu.io.dialects._dialect import LONGEST_NAME

_STRUCTURE_WORDS = lookup(
    time="time timestamp timestamps datetime ts t utc soc epoch unixtime unix seconds sec stamp "
    "timeutc utctime tsutc timestamputc datetimeutc unixtimestamp epochtime timeofday elapsed "
    "elapsedtime localtime tslocal timelocal zeit uhrzeit zeitstempel zeitpunkt",
    date="date datum day",
    fraction="fracsec fraction fracofsec fractionofsecond nanosecond nanoseconds "
    "ms msec millisecond milliseconds microsecond microseconds",
    station="termid terminal terminalid station stationid stationname pmu pmuid pmuname idcode "
    "site siteid device deviceid devicename substation bus busid location sensor sensorid "
    "machine generator gen",
    tag="tag tagname pointtag point signal signalname signalreference signaltype channel "
    "measurement variable quantity",
    value="value val reading",
)
_PARTS = lookup(
    m="magnitude mag magn amplitude rms abs modulus betrag",
    a="angle ang phi theta arg winkel ∠",
    r="real re",
    i="imaginary imag im",
)
_KINDS = lookup(v="voltage volt volts spannung", i="current curr cur strom")
_CODES = lookup(
    vm="vm vpm vphm vmag",
    va="va vpa vpha vang",
    im="im ipm iphm imag",
    ia="ia ipa ipha iang",
    vr="vr vre vreal",
    vi="vi vim vimag",
    ir="ir ire ireal",
    ii="ii iim iimag",
    freq="f fq freq frequency frequenz",
    status="stat status sf flag flags",
)
_KIND_OF_UNIT = {
    **{unit + end: "v" for unit in ("V", "kV") for end in ("", " LL", " LN")},
    **{"A": "i", "kA": "i"},
}
_POWERS = lookup(
    p="p pe pel pgen active real wirkleistung", q="q qe qel qgen reactive blindleistung"
)
_POWER_WORDS = ("power", "pwr", "leistung", "electrical", "output", "flow", "total")
_PART_OF_UNIT = {"deg": "a", "rad": "a"} | dict.fromkeys(_KIND_OF_UNIT, "m")
_DEVIATION = ("dev", "deviation", "offset", "delta")
# Names that hold a channel's word but mean something else.
_OTHER = re.compile(
    r"dfdt|df/dt|rocof|dfreq|rate.of|nominal|impedance|power.?factor|"
    r"field.?(?:volt|curr)|excit|regulator|set.?point|[dq].axis|wind.?speed|"
    r"(?<![a-z])(?:df|efd|sag|swell|thd|quality|temp|temperature|apparent|mechanical|[pq]m(?:ech|ax|in)|"
    r"[pq]ref)(?![a-z])",
    re.IGNORECASE,
)
_PHASOR = re.compile(r"[vui](?:[abc]{1,2}|pos|l[123]n?)?\d*(?:[a-z]?pm)?\+?|[lc][123]")
# Other letters of phases, the neutral, and the sequences. These count only beside a word such as
# "Magnitude", since some are words or abbreviations too.
_RARER_PHASOR = re.compile(r"[vui](?:[rybst]{1,2}|[uvwpnz]|neg|zero)\d*")
_WORD = re.compile(r"[^\s_\-.:/!|,()\[\]]+")
_HUMP = re.compile(
    r"(?<=∠)(?=.)|(?<=[a-z0-9])(?=[A-Z][a-z])|(?<=[A-Z])(?=Mag|Ang|Freq)|"
    r"(?i:(?<=voltage)|(?<=current))(?=(?i:mag|ang|real|imag|phase|\d))|"
    r"(?i:(?<=freq)|(?<=frequency)|(?<=mag)|(?<=magnitude)|(?<=ang)|(?<=angle))(?=\d)"
)
_SEPARATORS = " _-.:/!|,"
_NOT_SITES = ("hz", "mhz", "dev", "deviation", "dfdt", "rocof", "nominal")


def guessed_meanings(header: Header) -> list[Meaning | None]:
    """The meaning of each column, by its name and its neighbours'; None where there is none."""
    names = header.names
    vendors = _with_rectangular_pairs(names, [vendor_meaning(name) for name in names])
    vendors = _with_amperes(names, _with_bare_magnitudes(names, vendors))
    meanings = _without_stray_variables(_prefer_native(names, vendors))
    return _grouped(meanings, header.groups) if header.groups else meanings


def native_meaning(name: str) -> Meaning | None:
    """The meaning of a name such as ``delta_G1@coi``, whatever the case of its prefix."""
    text, unit = split_unit(name)
    quantity, _, site = re.sub(r"(?i)^(delta|omega|[vi][ma]) ", r"\1_", text).partition("_")
    site = re.sub("@coi$", "@coi", site, flags=re.IGNORECASE)
    if quantity.lower() == "omega" and site.lower() == "coi":
        site = "coi"
    if parse_channel(f"{quantity.lower()}_{site}") is None:
        return None
    return Meaning(quantity.lower(), site, unit=unit, native=True)


@lru_cache(maxsize=1 << 14)  # the files of an archive repeat their names
def vendor_meaning(name: str) -> Meaning | None:
    """The meaning of a name in any convention but the PMU frame's own."""
    if len(name) > LONGEST_NAME:
        return None
    text, unit = split_unit(re.sub(r"^\[[^\]]*\]\s*", "", name))
    # After a magnitude, a lone A or V is its unit. Elsewhere it is a phase or an angle.
    suffix = re.fullmatch(r"(.+?),?[\s_.]([^\s_.]{2,}|p\.u\.?|[s°])", text)
    suffix = suffix or re.fullmatch(r"(?i)(.*\bmag(?:nitude)?),? ([AV])", text)
    if unit is None and suffix and not _structure(text) and (unit := unit_of(suffix[2])):
        text = suffix[1]
    if role := _structure(text):
        return Meaning(role, unit="UTC" if "utc" in text.lower() else unit)
    if match := re.fullmatch(r"(?i)(?:(.*)[\s_:.-])?(error|locked)", text):
        return Meaning(match[2].lower(), match[1] or "")
    if _OTHER.search(text) or unit in ("hz/s", "%"):
        return None
    if unit is None and unit_of(text) in POWER_OF_UNIT and len(text) > 1:
        text, unit = "P", unit_of(text)
    rest, connection = split_connection(text)
    meaning = _Words(rest).meaning(unit) if connection else None
    if not meaning or meaning.role[0] not in "v?":
        meaning, connection = _Words(text).meaning(unit), ""
    return meaning and replace(
        meaning, site=meaning.site.replace("@", "_"), unit=connected(unit, connection)
    )


def _structure(text: str) -> str | None:
    return _STRUCTURE_WORDS.get(re.sub(r"[\W_]", "", text.lower()))


class _Words:
    """A name as words. Those that tell the quantity are taken out, and the rest is the site."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.spans: list[tuple[int, int]] = []
        for word in _WORD.finditer(text):
            humps = [word.start() + hump.start() for hump in _HUMP.finditer(word[0])]
            self.spans += zip([word.start(), *humps], [*humps, word.end()], strict=True)
        self.words = [text[start:stop].lower() for start, stop in self.spans]

    def meaning(self, unit: str | None) -> Meaning | None:
        if not self.words:
            return None
        last = len(self.words) - 1
        if power := self._power(unit):
            return power
        if speed := self._positions(("speed", "spd", "omega")):
            return Meaning("omega", self._without(*speed, *self._positions(("rotor", *_DEVIATION))))
        if (at := self._part_position()) is not None:
            part = _PARTS.get(self.words[at]) or ("m" if self.words[at] == "m" else "a")
            return self._phasor(part, at, unit)
        for at in (last, 0, *range(last - 1, 0, -1)):
            role = _CODES.get(self.words[at])
            # One or two letters inside a name are more likely part of the site.
            if role and (at in (0, last) or len(self.words[at]) > 2):
                if role in ("va", "ia") and unit in _KIND_OF_UNIT:
                    break  # the magnitude of phase A
                extra = (*_DEVIATION, "word") if role in ("freq", "status") else ()
                return Meaning(role, self._without(at, *self._positions(extra)))
        if self._positions(_KINDS) or unit in _PART_OF_UNIT:
            return self._phasor(_PART_OF_UNIT.get(unit or "", "m"), len(self.words), unit)
        return Meaning("freq", self.text) if unit in ("Hz", "mHz") else None

    def _power(self, unit: str | None) -> Meaning | None:
        """Active or reactive power, by its unit or its words."""
        spelled, named = self._positions(_POWER_WORDS), self._positions(_POWERS)
        role = POWER_OF_UNIT.get(unit or "")
        if role is None and named and unit in (None, "pu"):
            is_power = any(self.words[i + 1 : i + 2] == ["power"] for i in named)
            is_code = named[-1] in (0, len(self.words) - 1) and len(self.words[named[-1]]) < 5
            is_phasor = any(w in _PARTS or w in _KINDS or w in _CODES for w in self.words)
            if is_power or "leistung" in self.words[named[-1]] or (is_code and not is_phasor):
                role = _POWERS[self.words[named[-1]]]
        return Meaning(role, self._without(*spelled, *named[-1:])) if role else None

    def _part_position(self) -> int | None:
        """Where the word for magnitude, angle, real or imaginary part stands."""
        has_kind = any(word in _KINDS or _PHASOR.fullmatch(word) for word in self.words)
        # Without a phasor beside them, IM and Imag are a current's magnitude.
        parts = [i for i in self._positions(_PARTS) if has_kind or self.words[i] not in _CODES]
        parts = [i for i in parts if self.words[i] not in _CODES or self._is_imaginary(i)]
        if parts:
            return parts[-1]
        last = len(self.words) - 1
        is_labelled = last and any(p.fullmatch(self.words[-2]) for p in (_PHASOR, _RARER_PHASOR))
        if is_labelled and self.words[last] in ("m", "a"):
            return last
        return last if self.words[last] == "phase" else None

    def _is_imaginary(self, at: int) -> bool:
        before = self.words[:at]
        return self.words[at] == "imag" or any(
            word in _KINDS or (word[0] in "vui" and _PHASOR.fullmatch(word)) for word in before
        )

    def _phasor(self, part: str, at: int, unit: str | None) -> Meaning:
        taken = [at] + [i for i in self._positions(("phase", "phasor")) if i == at - 1]
        if part == "a" and (rotor := self._positions(("rotor",))):
            return Meaning("delta", self._without(*taken, *rotor))
        if spelled := self._positions(_KINDS):
            kind = _KINDS[self.words[spelled[-1]]]
            return Meaning(kind + part, self._without(*taken, spelled[-1]))
        labels = [
            i
            for i, word in enumerate(self.words)
            if (i != at and _PHASOR.fullmatch(word))
            or (i in (min(taken) - 1, at + 1) and _RARER_PHASOR.fullmatch(word))
        ]
        labels = [i for i in labels if self.words[i][0] in "vui"] or labels
        stated = _KIND_OF_UNIT.get(unit or "")
        if not labels:
            return Meaning((stated or "?") + part, self._without(*taken))
        nearest = min(labels, key=lambda i: abs(i - at))
        label = self.text[slice(*self.spans[nearest])]
        if label[0] in "lcLC":  # as likely a line or a circuit as a phase
            return Meaning((stated or "?") + part, self._without(*taken))
        kind = "i" if label[0] in "iI" else "v"
        return Meaning(kind + part, self._without(*taken, nearest), label if label[1:] else "")

    def _positions(self, wanted: tuple[str, ...] | dict[str, str]) -> list[int]:
        return [i for i, word in enumerate(self.words) if word in wanted]

    def _without(self, *positions: int) -> str:
        text = self.text
        for start, stop in sorted({self.spans[i] for i in positions if i < len(self.spans)})[::-1]:
            text = text[:start] + text[stop:].lstrip(_SEPARATORS)
        return re.sub(r"\(\)|\[\]", "", text).strip(_SEPARATORS)


def _prefer_native(names: list[str], vendors: list[Meaning | None]) -> list[Meaning | None]:
    """Our own names win, unless they pair up as a vendor's: ``VA_Mag`` with ``VA_Ang``."""
    natives = [native_meaning(name) for name in names]
    parts = defaultdict(set)
    for vendor in vendors:
        if vendor and vendor.role[0] in "vi?":
            parts[vendor.role[0], vendor.site, vendor.phasor].add(vendor.role[1:])
    n_states = sum(bool(native and native.role in MODEL_STATES) for native in natives)

    def choose(name: str, native: Meaning | None, vendor: Meaning | None) -> Meaning | None:
        if native is None or (native.role == "freq" and native.site.lower() in _NOT_SITES):
            return vendor
        if vendor is None:
            return native
        if native.role == "delta" and vendor.role == "freq" and n_states == 1:
            return vendor
        if native.role in MODEL_STATES and name[0].isupper() and len(native.site) > 2:
            return vendor  # of a station called B or Delta
        if native.role in ("p", "q") and (name[0].isupper() or vendor.role != native.role):
            return vendor
        paired = len(parts[vendor.role[0], vendor.site, vendor.phasor]) > 1
        paired |= not vendor.site and len(native.site) > 2
        paired |= vendor.role == native.role[0] + "m" != native.role
        if paired and (vendor.phasor[:2].lower() == native.role or native.role in ("g", "b")):
            return vendor
        # A unit as the last word, as in va_Bus1_deg.
        if vendor.unit and not native.unit and vendor.role == native.role:
            return vendor
        return native

    return list(map(choose, names, natives, vendors))


def _with_rectangular_pairs(
    names: list[str], meanings: list[Meaning | None]
) -> list[Meaning | None]:
    """Beside "X Real", "X Imag" is no current. Without it, "X Real" is no phasor."""
    reals = {meaning.site for meaning in meanings if meaning and meaning.role == "?r"}
    meanings = [
        replace(m, role="?i")
        if m and m.role == "im" and m.site in reals and "imag" in name.lower()
        else m
        for name, m in zip(names, meanings, strict=True)
    ]
    paired = reals & {meaning.site for meaning in meanings if meaning and meaning.role == "?i"}
    return [None if m and m.role in ("?r", "?i") and m.site not in paired else m for m in meanings]


def _with_bare_magnitudes(names: list[str], meanings: list[Meaning | None]) -> list[Meaning | None]:
    """A phasor's bare name is its magnitude, beside its angle or the other two phases.

    Alone, "Va" is a voltage angle and "VR" a real part.
    """
    sizes = [
        vendor_meaning(f"{split_unit(name)[0]} Magnitude")
        if not m or (m.role in ("va", "ia", *RECTANGULAR) and not m.phasor)
        else None
        for name, m in zip(names, meanings, strict=True)
    ]
    taken = {(m.role, m.site, m.phasor.lower()) for m in meanings if m}
    phases = defaultdict(set)
    for size in filter(None, sizes):
        phases[size.role, size.site].add(size.phasor[1:].lower())

    def choose(name: str, meaning: Meaning | None, size: Meaning | None) -> Meaning | None:
        unit = split_unit(name)[1]
        if not size or not size.phasor or _PART_OF_UNIT.get(unit or "") == "a":
            return meaning
        phasor = size.phasor.lower()
        has_angle = (size.role[0] + "a", size.site, phasor) in taken
        is_phase = any(
            phasor[1:] in three and phases[size.role, size.site] >= three
            for three in (set("abc"), set("ryb"))
        )
        is_free = (size.role, size.site, phasor) not in taken
        return replace(size, unit=unit) if is_free and (has_angle or is_phase) else meaning

    return list(map(choose, names, meanings, sizes))


def _with_amperes(names: list[str], meanings: list[Meaning | None]) -> list[Meaning | None]:
    """Beside "I_deg", "I_A" is in amperes, and no second angle."""
    angles = {m.channel for m in meanings if m and m.role == "ia" and m.unit}
    return [
        replace(m, role="im", unit="A")
        if m and not m.unit and m.channel in angles and name[-1] == "A"
        else m
        for name, m in zip(names, meanings, strict=True)
    ]


def _without_stray_variables(meanings: list[Meaning | None]) -> list[Meaning | None]:
    """Leave out a speed that is no rotor's, a lone "Q", and a controller's "vi" or "vr"."""
    present = {(m.role, m.site) for m in meanings if m}
    has_states = any(role in MODEL_STATES for role, _ in present)

    def is_stray(m: Meaning) -> bool:
        if m.role == "q" and not m.native and not m.unit:  # as likely a quality code
            return ("p", m.site) not in present
        if m.role == "omega" and not m.native:
            return ("delta", m.site) not in present and m.unit not in ("pu", "rad/s", "Hz")
        other = m.role[0] + ("i" if m.role[-1] == "r" else "r")
        return has_states and m.role in RECTANGULAR and (other, m.site) not in present

    return [None if m and is_stray(m) else m for m in meanings]


def _grouped(meanings: list[Meaning | None], groups: list[str]) -> list[Meaning | None]:
    """Take the sites from the row above, if the names alone repeat."""
    measured = [meaning for meaning in meanings if meaning and meaning.role not in STRUCTURE]
    if len(set(measured)) == len(measured):
        return meanings
    grouped, group = [], ""
    for meaning, cell in zip(meanings, groups, strict=True):
        group = cell or group
        grouped.append(meaning and replace(meaning, site=within(group, meaning.site)))
    return grouped
