"""The words that all stages of reading share: roles and sites."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

from skpmu.frame._connection import LINE_TO_LINE
from skpmu.frame._stations import BETWEEN_PHASES, phase_of
from skpmu.frame._units import connected


@dataclass(frozen=True)
class Meaning:
    """The role of a column.

    ``role`` is a quantity of the PMU frame, a rectangular part (``vr``, ``vi``, ``ir``, ``ii``),
    a flag, or one of ``STRUCTURE``. A phasor of unknown kind has ``?`` as its first letter,
    and a column that is left out has no role.
    """

    role: str
    site: str = ""
    phasor: str = ""  # tells several phasors of one site apart
    unit: str | None = None
    native: bool = False  # named as in a PMU frame, whose units are fixed
    source: str = ""
    phase: str = ""  # a phase or a sequence, where the site's name does not show it
    as_sent: bool = False  # the format holds what the PMU sent

    @property
    def channel(self) -> tuple[str, str, str]:
        """What two columns of the same signal have in common."""
        return self.role, self.site, self.phasor


STRUCTURE = ("time", "date", "fraction", "station", "tag", "value", "ignore")
FLAGS = ("status", "error", "locked")
RECTANGULAR = ("vr", "vi", "ir", "ii")
ANGLE_LIKE = ("va", "ia", "delta", "freq", "omega")  # which a wrong clock spoils
MODEL_STATES = ("delta", "omega", "g", "b")


def within(outer: str, site: str) -> str:
    """The name of a site inside a station or a file."""
    return ":".join(filter(None, (outer.replace("@", "_"), site)))


def numbered(names: Iterable[tuple[Hashable, str]]) -> list[str]:
    """The names, with #2, #3, ... after those that repeat one of the same kind."""
    seen, distinct = Counter[tuple[Hashable, str]](), []
    for kind, name in names:
        seen[kind, name] += 1
        distinct.append(name if seen[kind, name] == 1 else f"{name}#{seen[kind, name]}")
    return distinct


def at_sites(meanings: list[Meaning], station: str = "") -> list[Meaning]:
    """Put each channel at its site: the station, and its phasor's name if that has several."""
    phasors, phases = defaultdict(set), defaultdict(set)
    for meaning in meanings:
        phasors[meaning.site, meaning.role[0]].add(meaning.phasor)
        phases[meaning.site, meaning.role[0]].add(meaning.phase)
    placed = []
    for meaning in meanings:
        site, kind = within(station, meaning.site), (meaning.site, meaning.role[0])
        mark, phase, unit = phase_of(meaning.phasor).mark, meaning.phase, meaning.unit
        if meaning.phasor and len(phases[kind]) == 1:
            phase = ""  # many writers give every phasor the same code
        if not site or len(phasors[kind]) > 1:
            site = "_".join(filter(None, (site, meaning.phasor)))
        elif mark in (*"bcy", *BETWEEN_PHASES):
            phase = mark
        if mark in BETWEEN_PHASES:
            unit = connected(unit, LINE_TO_LINE)
        placed.append(replace(meaning, site=site, phase=phase, unit=unit))
    return placed
