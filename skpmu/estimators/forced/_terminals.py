"""The sites at which power is measured, and which of them are units that may be sources."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed, parse_channel, sites_of
from skpmu.frame._phasors import site_names
from skpmu.frame._stations import BRANCH, usual_level, voltage_sites
from skpmu.frame._units import complex_power, per_unit_bases

KINDS = ("generator", "load")
MEGAWATTS, PER_UNIT, RELATIVE = "MW", "p.u.", "relative"
_NAMED = {
    "line": re.compile(r"(?<![a-z])(ln|line)(?![a-z])", re.IGNORECASE),
    "generator": re.compile(r"^G[0-9]+$|(?<![a-z])(gen|generator|unit)(?![a-z])", re.IGNORECASE),
    "load": re.compile(r"^L[0-9]+$|(?<![a-z])load(?![a-z])", re.IGNORECASE),
}
_HIGHEST_PLANT_KV = 35.0  # generators and collector systems run below it, transmission above
# With less active power than this share of the apparent, its sign does not tell a current's sense.
_LEAST_POWER_FACTOR = 0.1


class Terminal(NamedTuple):
    """A site's power, from its current or its own columns, and the voltage that goes with it."""

    name: str
    kind: str  # "generator", "load" or "line"
    is_unit: bool  # whether it may be named as a source
    ends: tuple[str, str] | None  # the buses that a branch leaves and enters
    voltage: str | None
    columns: tuple[str, ...]  # that the power comes from: vm, va, im and ia, or p and q
    scales: tuple[float, float]  # from what those give to P and Q; NaN if they are left out

    def signals(self, frame: pd.DataFrame) -> Array:
        """P, Q, θ and ln V, (n_samples, 4); NaN where one is not measured.

        A unit's power counts out of it, whichever way it was measured.
        """

        def column(name: str) -> Array:
            return frame[name].to_numpy(float) if name in frame else np.full(len(frame), np.nan)

        if len(self.columns) == 4:
            power = complex_power(frame, self.name, str(self.voltage))
            active, reactive = power.real * self.scales[0], power.imag * self.scales[1]
        else:
            pairs = zip("pq", self.scales, strict=True)
            active, reactive = (column(f"{part}_{self.name}") * scale for part, scale in pairs)
        # A generator delivers power and a load draws it.
        sense = {"generator": 1, "load": -1}.get(self.kind, 0)
        is_backward = sense * active < -_LEAST_POWER_FACTOR * np.hypot(
            active, np.nan_to_num(reactive)
        )
        sign = -1 if 2 * is_backward.sum() > np.isfinite(active).sum() else 1
        size, angle = column(f"vm_{self.voltage}"), column(f"va_{self.voltage}")
        log_size = np.log(np.where(size > 0, size, np.nan))
        return np.column_stack([sign * active, sign * reactive, angle, log_size])


def terminals_of(
    frame: pd.DataFrame, units: Any, base_mva: float | None
) -> tuple[list[Terminal], str]:
    """Each site that has a power, and the unit that their powers share."""
    bases, voltage_of = per_unit_bases(frame, base_mva or 1.0), voltage_sites(frame)
    machines = {*sites_of(frame.columns, "delta"), *sites_of(frame.columns, "omega")}
    channels = filter(None, map(parse_channel, frame.columns))
    terminals, unit_at = [], {}
    for name in dict.fromkeys(c.site for c in channels if c.quantity in ("im", "p", "q")):
        voltage = voltage_of.get(name)
        if not (ways := _ways_to_power(frame, name, voltage, bases, base_mva)):
            continue
        # Phasors keep step with the voltage best, if their unit is known.
        unit_at[name], columns, scales = min(ways, key=lambda way: way[0] == RELATIVE)
        branch = BRANCH.fullmatch(name)
        ends = (f"B{branch[1]}", f"B{branch[2]}") if branch else None
        kind = "generator" if name in machines else _kind(name, ends, frame.attrs)
        terminals.append(Terminal(name, kind, kind != "line", ends, voltage, columns, scales))
    terminals, unit = _in_one_unit(frame, terminals, unit_at, base_mva)
    return terminals if units is None else _with_units(terminals, units), unit


def _ways_to_power(
    frame: pd.DataFrame,
    site: str,
    voltage: str | None,
    bases: Mapping[str, float],
    base_mva: float | None,
) -> list[tuple[str, tuple[str, ...], tuple[float, float]]]:
    """The unit, columns and scales of the power by the phasors, and by its own columns."""
    ways: list[tuple[tuple[str, ...], tuple[float, float], bool]] = []
    phasors = (f"vm_{voltage}", f"va_{voltage}", f"im_{site}", f"ia_{site}")
    if all(name in frame for name in phasors):
        base = bases[phasors[0]] * bases[phasors[2]]
        ways.append((phasors, (base, base), bases[phasors[0]] == bases[phasors[2]] == 1))
    if own := tuple(name for name in (f"p_{site}", f"q_{site}") if name in frame):
        # Without a base, a power in MW has one of 1 too, so the stated unit decides.
        is_per_unit = bases[own[0]] == 1 and frame.attrs.get("units", {}).get(own[0], "pu") == "pu"
        ways.append((own, (bases[own[0]], bases[own[-1]]), is_per_unit))
    return [
        (RELATIVE, columns, (1.0, 1.0))
        if np.isnan(of_p + of_q)
        else (
            PER_UNIT if is_per_unit and base_mva is None else MEGAWATTS,
            columns,
            ((base_mva or 1.0) / of_p, (base_mva or 1.0) / of_q),
        )
        for columns, (of_p, of_q), is_per_unit in ways
    ]


def _in_one_unit(
    frame: pd.DataFrame, terminals: list[Terminal], unit_at: dict[str, str], base_mva: float | None
) -> tuple[list[Terminal], str]:
    """Keep the powers of the most usual unit, since those of two cannot be compared."""
    sizes = {
        one.name: np.prod([usual_level(frame[name]) for name in one.columns[::2]])
        for one in terminals
    }
    live = [one for one in terminals if sizes[one.name] > 0]
    votes = Counter(unit_at[one.name] for one in [t for t in live if t.voltage] or live)
    usual = max(votes, key=lambda unit: (votes[unit], unit == MEGAWATTS), default=None)
    unit = usual or (PER_UNIT if base_mva is None else MEGAWATTS)
    if others := [one.name for one in live if unit_at[one.name] != unit]:
        voice(
            Doubt(
                "units differ",
                f"The power at {listed(others)} is left out, since its unit is unknown or is not "
                "that of the other sites.",
                "State it in frame.attrs['units'], or pass base_mva for sites that are per unit.",
                DataWarning,
            )
        )
    largest = max((sizes[one.name] for one in live if unit_at[one.name] == RELATIVE), default=1.0)
    return [
        one._replace(scales=(np.nan, np.nan))
        if unit_at[one.name] != unit
        else one._replace(scales=(1 / largest, 1 / largest))
        if unit == RELATIVE
        else one
        for one in terminals
    ], unit


def _kind(name: str, ends: tuple[str, str] | None, attrs: Mapping[Any, Any]) -> str:
    if ends is not None:
        near, far = (attrs.get("base_kv", {}).get(bus, np.nan) for bus in ends)
        return "generator" if near <= _HIGHEST_PLANT_KV < far else "line"
    return next((kind for kind, pattern in _NAMED.items() if pattern.search(name)), "line")


def _with_units(terminals: Sequence[Terminal], units: Any) -> list[Terminal]:
    usual = {one.name: "load" if one.kind == "load" else "generator" for one in terminals}
    if isinstance(units, Mapping):
        kinds = {str(name): kind for name, kind in units.items()}
    else:
        kinds = {name: usual.get(name) for name in site_names(list(np.atleast_1d(units)))}
    if unknown := [name for name in kinds if name not in usual]:
        raise ValueError(
            f"units names {listed(unknown)}, for which the frame has no power (p_, or vm_, va_, "
            f"im_ and ia_). Choose from: {listed(usual, 12) or 'none; leave units out'}."
        )
    if wrong := [name for name, kind in kinds.items() if kind not in KINDS]:
        raise ValueError(f"units must map {listed(wrong)} to 'generator' or 'load'.")
    return [
        one._replace(kind=kinds.get(one.name, one.kind), is_unit=one.name in kinds)
        for one in terminals
    ]
