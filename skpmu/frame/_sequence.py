"""The positive sequence, which is what the grid's dynamics are written in."""

from collections import defaultdict
from itertools import chain, count
from typing import Any

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.frame._channels import parse_channel
from skpmu.frame._connection import LINE_TO_LINE, TO_GROUND, shown_by_level
from skpmu.frame._phasors import reported_nominal_frequency
from skpmu.frame._stations import (
    BETWEEN_PHASES,
    NEGATIVE,
    NEUTRAL,
    POSITIVE,
    UNNAMED_SITE,
    ZERO,
    phase_of,
    usual_level,
)
from skpmu.frame._units import FlatDict, connected, set_units, units_of

_TO_GROUND = [
    tuple(three) for three in ("abc", "ryb", "rst", "rwb", "uvw", "123", ["l1", "l2", "l3"])
]
_LINE_VOLTAGES = [BETWEEN_PHASES[:3], BETWEEN_PHASES[3:], ("12", "23", "31")]
_QUANTITIES = {"v": ("vm", "va"), "i": ("im", "ia"), "p": ("p",), "q": ("q",)}
_THIRD = np.exp(2j * np.pi / 3)
# Grids keep their unbalance under 2 %, whereas a second bus is at 4 % of the first or more.
_MOST_UNBALANCE = 0.03
# Of three phasors of one size, the share that is one sequence if they are three phases.
_LEAST_BALANCE = 0.8

Group = dict[str, str]  # the sites of one voltage or current, by their phase or component


def positive_sequence(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep the positive sequence of each voltage and current, and form it from three phases.

    The negative and zero sequences and the neutral are left out, and so are three phases beside
    their positive sequence. The powers of three phases are added. A lone phase stays. The names
    tell the phases, unless the file's format stated them.

    Parameters
    ----------
    frame : DataFrame

    Returns
    -------
    DataFrame
        The same object if there is nothing to change.

    Examples
    --------
    >>> import pandas as pd
    >>> from skpmu.frame import positive_sequence
    >>> sizes = {"vm_T1_VA": 101.0, "vm_T1_VB": 100.0, "vm_T1_VC": 99.0, "vm_T1_VN": 1.0}
    >>> angles = {"va_T1_VA": 0.5, "va_T1_VB": -1.594, "va_T1_VC": 2.594}
    >>> positive_sequence(pd.DataFrame([sizes | angles])).round(2)
       vm_T1  va_T1
    0  100.0    0.5
    """
    if not isinstance(frame, pd.DataFrame) or not frame.columns.is_unique:
        return frame
    stated = frame.attrs.get("phases", {})
    groups = _groups(frame, stated)
    with_sequences = {
        key[1] for key, group in groups.items() if _has_sequences(frame, key[0], group)
    }
    three_phase: dict[str, tuple[str, ...]] = {}  # by station, the marks of a voltage or current
    dropped: set[str] = set()
    formed: dict[str, tuple[str, Array]] = {}  # in the place of a first phase: name and values
    units: dict[str, Any] = dict(units_of(frame))
    for (kind, stem, bay), group in sorted(groups.items(), key=lambda item: item[0][0] in "pq"):
        quantities = _QUANTITIES[kind]
        unwanted = _other_sequences(frame, kind, stem, group, stem in with_sequences)
        if phases := _three_phases(frame, kind, group, three_phase.get(stem)):
            three_phase[stem] = phases
            sites, name = [group[mark] for mark in phases], _name(kind, stem, bay)
            unwanted += sites
            has_own = f"{quantities[0]}_{name}" in frame
            if not has_own and not {POSITIVE, "1"} & (set(group) - set(phases)):
                is_between = phases in _LINE_VOLTAGES
                for quantity, values in _formed(frame, kind, sites, is_between).items():
                    formed[f"{quantity}_{sites[0]}"] = f"{quantity}_{name}", values
                unit = units.get(f"{quantities[0]}_{sites[0]}")
                units[f"{quantities[0]}_{name}"] = connected(unit, LINE_TO_LINE * is_between)
            if kind == "v" and phases in _TO_GROUND:
                own = [name, *(group[mark] for mark in (POSITIVE, "1") if mark in group)]
                units |= _to_ground(frame, f"vm_{sites[0]}", own)
        dropped.update(f"{quantity}_{site}" for site in unwanted for quantity in quantities)
    columns = dict(
        formed.get(name) or (name, frame[name].array)
        for name in (frame.columns if dropped else ())
        if name in formed or name not in dropped
    )
    if not columns:
        return frame
    result = pd.DataFrame(columns, frame.index)
    result.attrs = {key: value for key, value in frame.attrs.items() if key != "phases"}
    if kept := {name: mark for name, mark in stated.items() if name in columns}:
        result.attrs["phases"] = FlatDict(kept)
    set_units(result, units)
    return result


def _to_ground(frame: pd.DataFrame, phase: str, sites: list[str]) -> dict[str, str]:
    """The units of positive sequences as large as a phase, unless that too was scaled by √3."""
    if units_of(frame).get(phase) != "kV":
        return {}
    level = usual_level(frame[phase])
    if shown_by_level(level, reported_nominal_frequency(frame)) == LINE_TO_LINE:
        return {}
    return {
        name: f"kV {TO_GROUND}"
        for name in (f"vm_{site}" for site in sites)
        if name not in frame or abs(usual_level(frame[name]) - level) < level / 4
    }


def _name(kind: str, stem: str, bay: str) -> str:
    """The positive sequence's site, labelled as the phases were: IASPM gives I1SPM, and IA2 IP2."""
    label = f"1{bay}PM" if bay.isalpha() else f"P{bay}"
    return "_".join(filter(None, (stem, bay and kind.upper() + label))) or UNNAMED_SITE


def _groups(frame: pd.DataFrame, stated: dict[str, str]) -> dict[tuple[str, str, str], Group]:
    """By kind, station and bay."""
    groups: dict[tuple[str, str, str], Group] = defaultdict(dict)
    for quantity, site, _ in filter(None, map(parse_channel, frame.columns.tolist())):
        if quantity in _QUANTITIES.get(kind := quantity[0], ()):
            stem, bay, mark, _ = phase_of(site, stated.get(f"{kind}m_{site}"))
            # A phase that comes again at a station is of its next bay.
            for own in chain([bay], map(str, count(2))) if mark else ():
                if groups[kind, stem, own].setdefault(mark, site) == site:
                    break
    return groups


def _other_sequences(
    frame: pd.DataFrame, kind: str, stem: str, group: Group, is_numbered: bool
) -> list[str]:
    """The sites of a group's negative and zero sequence and its neutral."""
    size, stated = _QUANTITIES[kind][0], frame.attrs.get("phases", {})
    marks = [NEGATIVE, ZERO, NEUTRAL]
    if is_numbered and "3" not in group and {"1", POSITIVE} & set(group):
        marks += ["2", "0"]
    # With no other phasor of its kind beside it, "Feeder IN" is no neutral.
    has_others = len(group) > 1 or f"{size}_{stem}" in frame
    return [
        site
        for mark, site in group.items()
        if mark in marks and (has_others or "seq" in site.lower() or f"{size}_{site}" in stated)
    ]


def _has_sequences(frame: pd.DataFrame, kind: str, group: Group) -> bool:
    """Whether the numbers 1, 2 and 0 are sequences here, and not buses or bays."""
    sizes = {
        mark: usual_level(frame[f"{kind}m_{site}"])
        for mark, site in group.items()
        if mark in ("1", "2", "0") and f"{kind}m_{site}" in frame and {"2", "0"} & set(group)
    }
    if "3" in group or "1" not in sizes:
        return False
    # A bay may carry little current, so currents need the zero sequence as a sign.
    marks = ("2", "0") if kind == "v" else ("0",)
    limit = (_MOST_UNBALANCE if kind == "v" else _LEAST_BALANCE / 2) * sizes["1"]
    return any(mark in sizes and not sizes[mark] > limit for mark in marks)


def _three_phases(
    frame: pd.DataFrame, kind: str, group: Group, at_station: tuple[str, ...] | None
) -> tuple[str, ...]:
    """The marks of the group's three phases, if its angles or its station's bear them out."""
    for three in (*_TO_GROUND, *_LINE_VOLTAGES):
        if not all(mark in group for mark in three):
            continue
        sites = [group[mark] for mark in three]
        if all(f"{kind}a_{site}" in frame for site in sites):
            angles = frame[[f"{kind}a_{site}" for site in sites]].to_numpy(float)
            if _rotation(angles)[1] > _LEAST_BALANCE:
                return three
        elif all(f"{_QUANTITIES[kind][0]}_{site}" in frame for site in sites):
            # Only a name such as VA is evidence: L1 may be a load, and A a station.
            is_labelled = three[0].isalpha() and all(phase_of(site).is_labelled for site in sites)
            if is_labelled or (three == at_station and not three[0].isdigit()):
                return three
    return ()


def _rotation(angles: Array) -> tuple[complex, float]:
    """The turn from each phase to the one before, and how well the angles, (n, 3), keep to it."""
    turns = np.exp(1j * (angles - angles[:, :1]))
    turns = turns[np.isfinite(turns).all(axis=1)]
    mean = turns.sum(axis=0) / max(len(turns), 1)
    fits = {turn: abs(mean @ turn ** np.arange(3)) / 3 for turn in (_THIRD, _THIRD.conjugate())}
    return max(fits.items(), key=lambda pair: pair[1])


def _formed(frame: pd.DataFrame, kind: str, sites: list[str], is_between: bool) -> dict[str, Array]:
    """By quantity, the positive sequence as far as the phases give it, or their total power."""
    parts = {
        quantity: frame[names].to_numpy(float)
        for quantity in _QUANTITIES[kind]
        if set(names := [f"{quantity}_{site}" for site in sites]) <= set(frame.columns)
    }
    size, angle = f"{kind}m", f"{kind}a"
    if angle not in parts:
        return {q: own.sum(axis=1) / (3 if q == size else 1) for q, own in parts.items()}
    angles = parts[angle]
    turn = _rotation(angles)[0]
    # Against the first phase, so that an unwrapped angle stays unwrapped.
    relative = parts.get(size, 1.0) * np.exp(1j * (angles - angles[:, :1])) @ turn ** np.arange(3)
    lead = np.angle(1 - turn.conjugate()) if is_between else 0.0
    formed = {size: np.abs(relative) / 3, angle: angles[:, 0] + np.angle(relative) - lead}
    return {quantity: formed[quantity] for quantity in parts}
