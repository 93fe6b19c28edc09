"""From a hypothesis that blames PMUs to a mended frame, and a record of each fault."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt
from skpmu._typing import Array
from skpmu.frame._channels import QUANTITIES, channel_name
from skpmu.frame._units import set_units, units_of
from skpmu.observation._hypotheses import Hypothesis
from skpmu.observation._snapshot import Correction, Phasors
from skpmu.observation._state import StateEstimate
from skpmu.preprocessing._faults import fault

_SAME_VOLTAGE = 1e-4  # p.u., as at twin units, whose simulated readings may truly be equal
_KNOWN_RATIO = 0.02  # standard deviation, as a share, up to which a ratio is corrected


class Repair(NamedTuple):
    """A `correction` of the sites of these `names`. A gain of NaN leaves a phasor out."""

    correction: Correction
    names: tuple[str, ...]
    figures: dict[str, Any]

    def faults(self, spans: Sequence[tuple[float, float]] = ()) -> list[Doubt]:
        """A record for each site."""
        kind, _, gains, exchanged = self.correction
        parts = [part for part, gain in zip("vi", gains, strict=True) if gain != 1]
        found = []
        for name, other in zip(self.names, self.names[::-1], strict=True):
            is_part = kind == "phase shift" and len(parts) == 1
            channels = [channel_name(parts[0] + "a", name)] if is_part else []
            channels += [channel_name(exchanged + x, name) for x in "ma" * (len(exchanged) == 1)]
            figures = {"other": other} if kind == "swapped" else self.figures
            found.append(fault(kind, name, spans, channels, **figures))
        return found


def repairs_of(hypothesis: Hypothesis) -> list[Repair]:
    """What the hypothesis holds against the PMUs, in the order in which it is put right."""
    state = StateEstimate(hypothesis.refit(), hypothesis.causes)
    scenario = state.fit.scenario
    names = [site.name for site in scenario.snapshot.sites]
    found: list[tuple[Correction, dict[str, Any]]] = []
    turns = np.ones((len(names), 2), complex)
    for correction in scenario.corrections:
        turns = correction.applied(turns)
        found += [(correction, {})] * (correction.kind == "swapped")
    turns *= np.exp(-1j * state.fit.errors[scenario.columns.clocks[scenario.wiring.bus, None]])
    lost = [at for kind, at in hypothesis.causes if kind == "site"]
    for at in np.setdiff1d(np.arange(len(names)), lost).tolist():
        found += _turns(at, *np.where(np.isfinite(scenario.measured.phasors[at]), turns[at], 1))
    for at in (at for kind, at in hypothesis.causes if kind == "ratio" and at not in lost):
        row, gain = scenario.model.n_branches + 4 * at + 2, state.gains[at, 1].real
        is_known = state.covariance()[row, row] ** 0.5 < _KNOWN_RATIO * gain
        figures = {
            "ratio": float(1 / gain),
            "action": "divided by that" if is_known else "left out",
        }
        found.append((Correction("ratio", (at,), (1, gain if is_known else np.nan)), figures))
    found += [(Correction("mismatch", (at,), (np.nan, np.nan)), {}) for at in lost]
    return [Repair(each, tuple(names[at] for at in each.sites), figures) for each, figures in found]


def copies_among(phasors: Phasors, bus_voltages: Array) -> list[Repair]:
    """Sites with the very same readings at buses that differ. Either may be the true one."""
    alike = defaultdict(list)
    for at, values in enumerate(phasors.values.swapaxes(0, 1)):
        if np.isfinite(values).all(axis=1).any() and np.nansum(np.abs(values[:, 1])):
            alike[values.tobytes()].append(at)
    names, buses = [s.name for s in phasors.sites], np.array([s.bus for s in phasors.sites])
    return [
        Repair(
            Correction("duplicate", (at,), (np.nan, np.nan)),
            (names[at],),
            {"other": names[own[k - 1]]},
        )
        for own in alike.values()
        if np.abs(bus_voltages[buses[own]] - bus_voltages[buses[own[0]]]).max() > _SAME_VOLTAGE
        for k, at in enumerate(own)
    ]


def _turns(site: int, voltage: complex, current: complex) -> list[tuple[Correction, dict]]:
    """Turns of a site's two phasors, of which half a turn of the current is only its direction."""
    found: list[tuple[Correction, dict]] = []
    if np.isclose(current, -voltage):
        found, current = [(Correction("reversed", (site,), (1, -1)), {})], voltage
    gains = 1 if np.isclose(voltage, 1) else voltage, 1 if np.isclose(current, 1) else current
    if gains != (1, 1):
        degrees = -float(np.angle(current if gains[0] == 1 else voltage, deg=True))
        found.append((Correction("phase shift", (site,), gains), {"degrees": degrees}))
    return found


def repaired(frame: pd.DataFrame, repairs: Sequence[Repair]) -> pd.DataFrame:
    """The frame with the repairs made, in its own units."""
    frame = frame.copy(deep=False)
    for correction, names, _ in repairs:
        if correction.kind == "swapped":
            _swap(frame, names, correction.exchanged)
            continue
        for part, gain in zip("vi", correction.gains, strict=True):
            size, angle = (channel_name(part + form, names[0]) for form in "ma")
            if gain != 1 and size in frame and angle in frame:
                frame[size] = _floats(frame[size]) * abs(gain)
                frame[angle] = _floats(frame[angle]) + np.angle(gain)
    return frame


def _swap(frame: pd.DataFrame, names: Sequence[str], parts: str) -> None:
    units = dict(units_of(frame))
    for quantity in QUANTITIES if parts == "vi" else (parts + "m", parts + "a"):
        one, other = (channel_name(quantity, name) for name in names)
        if one in frame and other in frame:
            frame[one], frame[other] = _floats(frame[other]), _floats(frame[one])
            units[one], units[other] = units.get(other, ""), units.get(one, "")
    set_units(frame, units)


def _floats(column: pd.Series) -> Array:
    return column.to_numpy(float, copy=True)
