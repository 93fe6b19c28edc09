"""The words that all dialects share: roles and sites."""

from dataclasses import dataclass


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

    @property
    def channel(self) -> tuple[str, str, str]:
        """What two columns of the same signal have in common."""
        return self.role, self.site, self.phasor


STRUCTURE = ("time", "date", "fraction", "station", "tag", "value", "ignore")
FLAGS = ("status", "error", "locked")
RECTANGULAR = ("vr", "vi", "ir", "ii")
MODEL_STATES = ("delta", "omega", "g", "b")


def within(outer: str, site: str) -> str:
    """The name of a site inside a station or a file."""
    return ":".join(filter(None, (outer.replace("@", "_"), site)))
