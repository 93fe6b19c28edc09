"""Configuration frames CFG-1, CFG-2 and CFG-3 (IEEE Std C37.118.2-2011, tables 8 and 10)."""

import math
import re
import struct
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

from skpmu.frame._stations import NEGATIVE, POSITIVE, ZERO
from skpmu.io._errors import ReadError, check_width
from skpmu.io._meaning import Meaning, at_sites, numbered
from skpmu.io.containers._encoding import plain_name
from skpmu.io.containers._unit_names import POWER_OF_UNIT, unit_of
from skpmu.io.containers.c37118._framing import CHECKSUM_SIZE, HEADER_SIZE, Kind

_COMPONENTS = (ZERO, POSITIVE, NEGATIVE, "", "a", "b", "c", "")  # by the low bits of CFG-3's type


class Phasor(NamedTuple):
    """One phasor, whose value is the one sent times `scale`, turned back by `offset` rad."""

    name: str
    kind: str  # "v" or "i"
    scale: float
    offset: float
    component: str = ""


@dataclass(frozen=True)
class PmuLayout:
    """The layout of one PMU's block in a data frame."""

    name: str
    is_polar: bool
    phasor_bytes: int  # of each number: 2 for an integer, 4 for a float
    analog_bytes: int
    frequency_bytes: int
    phasors: tuple[Phasor, ...]
    analogs: tuple[str, ...]
    n_digital_words: int
    nominal_frequency: float
    revision: int = field(compare=False)

    @property
    def size(self) -> int:
        """Bytes of STAT, the phasors, FREQ and DFREQ, the analogs and the digital words."""
        return (
            2
            + 2 * self.phasor_bytes * len(self.phasors)
            + 2 * self.frequency_bytes
            + self.analog_bytes * len(self.analogs)
            + 2 * self.n_digital_words
        )

    @cached_property
    def powers(self) -> dict[int, Meaning]:
        """The analogs that are named as powers, by position. An integer has no stated scale."""
        found = {}
        for at, name in enumerate(self.analogs if self.analog_bytes == 4 else ()):
            words = re.findall(r"[^\W_]+", name)
            unit = next((u for w in words if (u := unit_of(w)) in POWER_OF_UNIT and w[1:]), None)
            letters = [word for word in words[:1] + words[-1:] if word in ("P", "Q")]
            if role := POWER_OF_UNIT.get(unit or "") or "".join(letters[:1]).lower():
                rest = [w for w in words if w not in letters and unit_of(w) not in POWER_OF_UNIT]
                found[at] = Meaning(role, phasor=" ".join(rest), unit=unit)
        return found

    def channels(self, station: str) -> list[Meaning]:
        """Each phasor's magnitude and angle, the frequency, and the powers."""
        names = numbered((p.kind, p.name) for p in self.phasors)
        phasors = [
            Meaning(p.kind + part, station, name, unit, phase=p.component, as_sent=True)
            for p, name in zip(self.phasors, names, strict=True)
            for part, unit in (("m", "V" if p.kind == "v" else "A"), ("a", "rad"))
        ]
        powers = [replace(power, site=station) for power in self.powers.values()]
        return [*phasors, Meaning("freq", station, unit="Hz"), *powers]


@dataclass(frozen=True)
class Configuration:
    """How to read the data frames of one stream."""

    time_base: int
    rate: float
    pmus: tuple[PmuLayout, ...]
    kind: Kind = field(compare=False)

    @cached_property
    def starts(self) -> list[int]:
        """Where each PMU's block starts in a data frame, and where the last one ends."""
        return list(accumulate((pmu.size for pmu in self.pmus), initial=HEADER_SIZE))

    @cached_property
    def frame_size(self) -> int:
        return self.starts[-1] + CHECKSUM_SIZE

    @cached_property
    def channels(self) -> list[Meaning]:
        """The columns, PMU by PMU."""
        stations = numbered(("", pmu.name) for pmu in self.pmus)
        placed = at_sites(
            [c for s, u in zip(stations, self.pmus, strict=True) for c in u.channels(s)]
        )
        sites = numbered((channel.role, channel.site) for channel in placed)
        pairs = zip(placed, sites, strict=True)
        return [replace(c, site=site, phasor="", source=site, native=True) for c, site in pairs]

    @property
    def unread_analogs(self) -> list[str]:
        return [
            f"{pmu.name}:{name}"
            for pmu in self.pmus
            for at, name in enumerate(pmu.analogs)
            if at not in pmu.powers
        ]

    def restates(self, other: "Configuration") -> bool:
        """Whether this is the other in another kind of frame, which may spell names otherwise."""
        mine, theirs = ((c.rate, c.starts, [u.revision for u in c.pmus]) for c in (self, other))
        return self.kind != other.kind and mine == theirs


class _Fields:
    """Reads a frame's fields in turn."""

    def __init__(self, body: bytes, kind: Kind) -> None:
        self._body, self._at, self.is_cfg_3 = body, 0, kind is Kind.CFG_3

    def take(self, layout: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(f">{layout}", self._body, self._at)
        except struct.error:
            raise ReadError("The configuration frame ends before its last field.") from None
        self._at += struct.calcsize(f">{layout}")
        return values

    def name(self) -> str:
        (size,) = self.take("B") if self.is_cfg_3 else (16,)
        return plain_name(self.take(f"{size}s")[0].partition(b"\0")[0])

    @property
    def is_spent(self) -> bool:
        return self._at == len(self._body)


def parse_configuration(body: bytes, kind: Kind) -> Configuration:
    """The configuration in the bytes from TIME_BASE to DATA_RATE."""
    fields = _Fields(body, kind)
    time_base, n_pmus = fields.take("IH")
    pmus = tuple(_pmu(fields) for _ in range(n_pmus))
    (rate,) = fields.take("h")
    time_base &= 0xFFFFFF  # the top byte holds flags
    if not fields.is_spent:
        raise ReadError("The configuration frame is longer than its fields.")
    if not (time_base and rate and pmus):
        raise ReadError("The configuration frame has no time base, no rate or no PMU.")
    check_width(sum(2 * len(pmu.phasors) + 1 for pmu in pmus))
    # A negative rate is in seconds a frame.
    return Configuration(time_base, float(rate) if rate > 0 else -1 / rate, pmus, kind)


def _pmu(fields: _Fields) -> PmuLayout:
    station = fields.name()
    idcode, form, n_phasors, n_analogs, n_words = fields.take("H16x4H" if fields.is_cfg_3 else "5H")
    names = [fields.name() for _ in range(n_phasors + n_analogs + 16 * n_words)]
    phasors = tuple(_phasor(fields, name or str(k + 1)) for k, name in enumerate(names[:n_phasors]))
    # CFG-3 has longer analog scales, and 21 bytes of position, service class, window and delay.
    fields.take(f"{4 * (n_analogs + n_words) + fields.is_cfg_3 * (4 * n_analogs + 21)}x")
    nominal, revision = fields.take("HH")
    phasor_bytes, analog_bytes, frequency_bytes = (4 if form & bit else 2 for bit in (2, 4, 8))
    if phasor_bytes == 4:  # only CFG-3 scales floats, and a zero there is a field left empty
        phasors = tuple(p._replace(scale=(fields.is_cfg_3 and p.scale) or 1.0) for p in phasors)
    if not all(math.isfinite(p.scale + p.offset) for p in phasors):
        raise ReadError("The configuration frame has a scale factor that is no number.")
    return PmuLayout(
        name=station or f"PMU{idcode}",
        is_polar=bool(form & 1),
        phasor_bytes=phasor_bytes,
        analog_bytes=analog_bytes,
        frequency_bytes=frequency_bytes,
        phasors=phasors,
        analogs=tuple(names[n_phasors : n_phasors + n_analogs]),
        n_digital_words=n_words,
        nominal_frequency=50.0 if nominal & 1 else 60.0,
        revision=revision,
    )


def _phasor(fields: _Fields, name: str) -> Phasor:
    if fields.is_cfg_3:
        phasor_type, scale, offset = fields.take("2xBxff")
        kind, component = "i" if phasor_type & 8 else "v", _COMPONENTS[phasor_type & 7]
        return Phasor(name, kind, scale, offset, component)
    (unit,) = fields.take("I")
    return Phasor(name, "i" if unit >> 24 else "v", (unit & 0xFFFFFF) * 1e-5, 0.0)
