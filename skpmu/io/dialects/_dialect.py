"""A kind of export, as a table from its column names to channels."""

import re
from dataclasses import dataclass, field, replace

from skpmu.io._meaning import Meaning
from skpmu.io.containers._header import Header
from skpmu.io.containers._unit_names import split_unit

# Longer names are no channel, and would make the patterns slow.
LONGEST_NAME = 300


@dataclass(frozen=True)
class Dialect:
    r"""How one program names its columns. Patterns match whole texts, in any letter case.

    Attributes
    ----------
    name : str
        What the quality report calls it.
    signature : list of str
        Patterns that each match a cell of this program's header, or its file's name, and that no
        other program's header matches all of.
    channels : dict of str to str
        From a column's label to ``role_site [unit]``, in which ``\1`` is the pattern's first
        group; the first match counts. ``site#phasor`` tells the phasors of a site apart. The
        role may be empty: the column is then left out unless the user gives its quantity.
        A unit that ends the column's name is no part of the label, and replaces the table's.
    label : str
        What the patterns are matched against, made of the column's ``name``, the ``group`` in
        the row above it, and the ``file``.
    is_simulator : bool
        Columns that the table lacks are left out and not guessed at, zero is a value and no
        dropout, and the stamps are a solver's steps.
    nominal_frequency : float, optional
        The program's default, assumed with a warning if nothing else tells it.
    angle_unit : str, optional
        The documented unit, taken if the values do not show one.
    base_kv : str, optional
        Finds bus numbers and their base voltages in a name, as its two groups.
    loses_whole_phasors : bool
        An angle is no reading where its magnitude is missing.
    files : str, optional
        The names of the files that make up one record in a folder.
    """

    name: str
    signature: list[str] = field(default_factory=list)
    channels: dict[str, str] = field(default_factory=dict)
    label: str = "{name}"
    is_simulator: bool = False
    nominal_frequency: float | None = None
    angle_unit: str | None = None
    base_kv: str | None = None
    loses_whole_phasors: bool = False
    files: str | None = None

    def wrote(self, header: Header) -> bool:
        """Whether the header is this program's."""
        cells = [
            cell
            for cell in {*header.names, *header.groups, header.file}
            if len(cell) <= LONGEST_NAME
        ]
        is_signed = all(any(_match(mark, cell) for cell in cells) for mark in self.signature)
        return is_signed and any(self.meanings(header))

    def meanings(self, header: Header) -> list[Meaning | None]:
        """What the table says of each column, None where it says nothing.

        Where two of its rows give one channel, such as two rotor angles of one machine, the
        earlier row wins.
        """
        groups = header.groups or [""] * len(header.names)
        found = [
            self._look_up(*pair, header.file) for pair in zip(header.names, groups, strict=True)
        ]
        best: dict[tuple[str, str, str], int] = {}
        for rank, meaning in sorted(filter(None, found), key=lambda hit: hit[0]):
            best.setdefault(meaning.channel, rank)
        return [
            hit and (hit[1] if best[hit[1].channel] == hit[0] else replace(hit[1], role=""))
            for hit in found
        ]

    def _look_up(self, name: str, group: str, file: str) -> tuple[int, Meaning] | None:
        if max(len(name), len(group)) > LONGEST_NAME:
            return None
        # The columns of a DataFrame with two levels are named by both.
        name, stated = split_unit(name.removeprefix(f"{group} "))
        label = self.label.format(name=name, group=group, file=file)
        for rank, (pattern, target) in enumerate(self.channels.items()):
            if match := _match(pattern, label):
                target, unit = split_unit(target)
                role, _, place = target.partition("_")
                site, _, phasor = (match.expand(part) for part in place.partition("#"))
                site = site.replace("@", "_").strip(" _:")
                return rank, Meaning(match.expand(role).lower(), site, phasor, stated or unit)
        return None

    def base_voltages(self, header: Header) -> dict[str, float]:
        """The base voltage, in kV, of each bus for which the names give one."""
        names = [name for name in header.names if len(name) <= LONGEST_NAME]
        pairs = [pair for name in names for pair in re.findall(self.base_kv or "(?!)", name)]
        return {f"B{bus}": float(level) for bus, level in pairs}


def _match(pattern: str, text: str) -> re.Match[str] | None:
    return re.fullmatch(pattern, text, re.IGNORECASE)
