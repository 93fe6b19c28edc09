"""JSIS-CSV and the oscillation test case library: rows of names, types, units and descriptions."""

import re
from collections import defaultdict
from dataclasses import replace

import pandas as pd

from skpmu.io._meaning import Meaning, within
from skpmu.io.containers._header import Head, Header, is_datum
from skpmu.io.containers._unit_names import is_row_of_units
from skpmu.io.dialects._dialect import Dialect
from skpmu.io.dialects._guess import vendor_meaning

_TYPES = {
    **{code: role for role in ("vm", "va", "im", "ia") for code in (role, "p".join(role))},
    **{"vphm": "vm", "vpha": "va", "iphm": "im", "ipha": "ia"},
    **{"vmag": "vm", "vang": "va", "imag": "im", "iang": "ia"},
    **{part: part for part in ("vr", "vi", "ir", "ii")},
    **{"p": "p", "q": "q", "mw": "p", "mvar": "q"},
    **dict.fromkeys(("f", "fq", "freq"), "freq"),
    **dict.fromkeys(("stat", "sf", "flag"), "status"),
}
_OTHER_TYPES = ("oth", "other", "dfdt", "rocof", "rcf", "d", "sc")


class _FourRows(Dialect):
    """The second row gives the quantity, whatever the name says."""

    def wrote(self, header: Header) -> bool:
        return bool(header.types)

    def meanings(self, header: Header) -> list[Meaning | None]:
        meanings = list(map(_typed, header.names, header.types))
        if not _names_pmus(meanings, header.descriptions):
            return [*meanings]
        pairs = zip(meanings, header.descriptions, strict=True)
        # A status word speaks for its whole PMU.
        return [replace(m, site=within(pmu, m.site * (m.role != "status"))) for m, pmu in pairs]


JSIS = _FourRows("JSIS")


def four_row_header(head: Head) -> Header | None:
    """The header around a row of types, if there is one under a row of names."""
    for row in head.filled:
        above = head.above(row)
        if above is not None and head.is_full(above) and _is_types(head.cells(row)):
            break
    else:
        return None
    head.check_alignment(above)
    header = replace(head.header(above), types=head.cells(row), groups=[], n_rows=row + 1)
    below = head.below(row)
    if below is not None and is_row_of_units(head.cells(below)):
        header.units, header.n_rows, below = head.cells(below), below + 1, head.below(below)
    if below is not None and _is_description(head.cells(below)):
        header.descriptions, header.n_rows = head.cells(below), below + 1
    return header


def start_of(header: Header) -> int | None:
    """Nanoseconds since 1970 of the start in a file's name, ``<name>_YYYYMMDD_HHMMSS.csv``."""
    starts = re.findall(r"(?<!\d)((?:19|20)\d{6})[_T-](\d{6})(?!\d)", header.file)
    if not header.types or not starts:
        return None
    start = pd.to_datetime("".join(starts[0]), format="%Y%m%d%H%M%S", errors="coerce")
    return None if pd.isna(start) else int(start.as_unit("ns").value)


def _is_types(row: list[str]) -> bool:
    codes = [cell.lower() for cell in row[1:] if cell]
    n_known = sum(code in _TYPES for code in codes)
    n_other = sum(code in _OTHER_TYPES for code in codes)
    return n_known > 0 and 2 * (n_known + n_other) > len(codes) and not any(map(is_datum, row))


def _is_description(row: list[str]) -> bool:
    words = [cell for cell in row[1:] if not is_datum(cell) and cell not in ("", ".")]
    words = [cell for cell in words if cell.upper() not in ("NA", "N/A", "#VALUE!")]
    return not is_datum(row[0]) or 2 * len(words) > len(row) - 1


def _typed(name: str, code: str) -> Meaning:
    named, role = vendor_meaning(name), _TYPES.get(code.lower())
    if role is None:
        clocks = (m for m in (named, vendor_meaning(code)) if m and m.role in ("time", "date"))
        return next(clocks, Meaning(""))
    if named and named.role.replace("?", role[0]) == role:
        return replace(named, role=role)
    return Meaning(role, name.replace("@", "_"))


def _names_pmus(meanings: list[Meaning], descriptions: list[str]) -> bool:
    """Whether the fourth row names each signal's PMU, and the names alone do not tell them apart.

    Free text differs from signal to signal, whereas a PMU has several.
    """
    pairs = zip(meanings, descriptions, strict=False)
    signals = [(m, text) for m, text in pairs if m.role not in ("", "time", "date")]
    roles, pmus = defaultdict(set), defaultdict(set)
    for meaning, text in signals:
        roles[text].add(meaning.role)
        pmus[meaning.site].add(text)
    is_shared = any(len(kinds) > 1 for kinds in roles.values())
    is_one_quantity = len({meaning.role for meaning, _ in signals}) == 1
    is_needed = any(len(texts) > 1 for texts in pmus.values())
    return is_needed and "" not in roles and (is_shared or is_one_quantity)
