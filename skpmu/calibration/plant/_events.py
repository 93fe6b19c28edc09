"""A record as one unit saw it: the voltage that drives it, and the current that it gave."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skpmu._typing import Array
from skpmu.frame._channels import listed
from skpmu.grid._builds import sensors
from skpmu.grid._system import PowerSystem
from skpmu.grid.devices._bank import Build
from skpmu.numerics._disturbances import find_disturbances
from skpmu.numerics._gaps import interpolated
from skpmu.numerics._unwrap import unwrap_channels
from skpmu.observation import Observation
from skpmu.observation._high_side import to_terminal, unit_pmus

_BEFORE, _AFTER = 5.0, 25.0  # s about an event's start
_LEAST_BEFORE = 0.5  # s, from which the unit's set points are found
_LONGEST_GAP = 0.5  # s of the driving voltage that are bridged
_TRIPPED = 0.02  # of the current at the start


@dataclass(frozen=True, eq=False)
class Play:
    """Phasors in p.u. at the terminal's level, with a row for each frame.

    The unit stands behind ``impedance`` from the first of its ``sensed`` voltages.
    """

    sensed: Array  # (n_frames, n_sensed)
    current: Array  # NaN where it is not known
    impedance: complex
    dt: float
    seconds: Array
    onsets: list[int]  # the rows at which events begin
    site: str

    @property
    def n_before(self) -> int:
        """The rows before any event, as far as they tell the set points."""
        return min([*self.onsets, round(_BEFORE / self.dt), len(self.current)])

    def power(self, current: Array) -> Array:
        """P + jQ at the terminal, for a current of the unit."""
        return (self.sensed[:, 0] + self.impedance * current) * np.conj(current)

    def windows(self) -> list[Self]:
        """One for each event, from a little before it; or without one, the start of the record."""
        before, after, found, stop = round(_BEFORE / self.dt), round(_AFTER / self.dt), [], 0
        for onset in self.onsets or [0]:
            if onset >= stop:
                start, stop = max(onset - before, 0), onset + after
                rows, own = slice(start, stop), [onset - start] if self.onsets else []
                parts = {
                    name: getattr(self, name)[rows] for name in ("sensed", "current", "seconds")
                }
                found.append(replace(self, onsets=own, **parts))
        return found


def play_of(seen: Observation, system: PowerSystem, unit: int, build: Build) -> Play:
    pmus = [pmu for pmu in unit_pmus(seen.sites, system) if pmu.unit == unit]
    pmus = [
        pmu
        for pmu in pmus
        if np.isfinite(seen.current[:, pmu.site] * seen.voltage[:, pmu.voltage_site]).any()
    ]
    if not pmus:
        raise ValueError(
            f"The record has no sound voltage and current of {build.name}: neither at its "
            "terminal, nor on the branch from its high side. Its sites are "
            f"{listed([site.name for site in seen.sites])}; place your own names with sites=."
        )
    site = seen.sites[pmus[0].site]
    voltage, measured = seen.voltage[:, pmus[0].voltage_site], seen.current[:, pmus[0].site]
    (by_voltage, by_current), to_current = to_terminal(system, site, unit)
    current = to_current @ [voltage, measured]
    impedance = by_current / to_current[1]
    source = (by_voltage - impedance * to_current[0]) * voltage
    polar = np.c_[np.abs(source), unwrap_channels(np.angle(source)[:, None])[0]]
    power = source * np.conj(current)
    values = np.c_[polar, power.real, power.imag]
    found = find_disturbances(values, seen.dt, ["vm", "va", "p", "q"])
    # The first frame of a slow event's finding may be well into it.
    onsets = [
        max(one.start - (1 if one.kind == "jump" else round(0.5 / seen.dt)), 0) for one in found
    ]
    if onsets and onsets[0] * seen.dt < _LEAST_BEFORE:
        raise ValueError(f"The record must begin at least {_LEAST_BEFORE:g} s before its event.")
    if (
        np.abs(current) < _TRIPPED * np.nanmedian(np.abs(current[: round(1 / seen.dt)]))
    ).sum() * seen.dt > 1:
        raise ValueError(
            f"{build.name} trips in this record, so it does not show the unit's response. Give an "
            "event that the unit rides through."
        )
    known = {s.bus: seen.voltage[:, k] for k, s in enumerate(seen.sites) if s.has_voltage}
    known[system.terminals[unit]] = source + impedance * current
    sensed = [source, *_remote(system, unit, build, known, current)]
    return Play(
        _bridged(np.array(sensed).T, polar[:, 1], seen.dt),
        current,
        impedance,
        seen.dt,
        seen.seconds,
        onsets,
        site.name,
    )


def _remote(
    system: PowerSystem, unit: int, build: Build, known: dict, current: Array
) -> list[Array]:
    """What a plant's controller senses, from the PMUs and across the plant's own transformer."""
    network, bus = system.network, system.terminals[unit]
    branches = np.flatnonzero((network.ends == bus).any(axis=1) & network.closed)
    if len(branches) == 1:
        end = int(network.ends[branches[0], 0] != bus)
        own, across = network.stamps[branches[0], end, [end, 1 - end]]
        known.setdefault(network.ends[branches[0], 1 - end], (current - own * known[bus]) / across)
    wanted = sensors(build, bus, network)[1:]
    if absent := {network.buses[at] for buses, _ in wanted for at in buses if at not in known}:
        raise ValueError(
            f"The controller of {build.name} senses bus {min(absent)}, which has no PMU."
        )
    return [
        weights[0] * known[buses[0]] + weights[1] * known[buses[1]] for buses, weights in wanted
    ]


def _bridged(sensed: Array, angle: Array, dt: float) -> Array:
    """Short gaps filled, in the frame of the first phasor."""
    longest = round(_LONGEST_GAP / dt)
    turn = np.exp(1j * interpolated(angle, longest))[:, None]
    return interpolated(sensed * turn.conj(), longest) * turn
