"""What can happen in a simulated record: switching, faults, brakes and forced oscillations."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skpmu.frame._channels import listed
from skpmu.grid import Grid
from skpmu.grid._grid import changed, system_of
from skpmu.grid._sites import locate


class Shunt(NamedTuple):
    """An admittance that is connected for a while."""

    bus: int  # position
    admittance: complex
    is_fault: bool


class Outcome(NamedTuple):
    """An event's row in the truth, the grid that it leaves, and the shunt that comes first."""

    row: dict[str, Any]
    grid: Grid
    shunt: Shunt | None = None
    duration: float = 0.0


@dataclass(frozen=True)
class LineTrip:
    """A line opens, at once or to clear a three-phase fault at its ``from_bus`` end.

    Parameters
    ----------
    from_bus, to_bus : int
        The line's ends, in either order.
    circuit : int, default=1
        Tells parallel lines apart.
    fault_cycles : float, default=0
        Length of the fault, which begins at the event's time. It is rounded up to whole steps,
        which are at most half a cycle long.
    fault_reactance : float, default=0.02
        From the bus to ground, in p.u.

    Examples
    --------
    >>> from skpmu.datasets import LineTrip, make_detailed
    >>> data = make_detailed("wscc9", duration=3, events={1: LineTrip(7, 5, fault_cycles=3)})
    >>> data.events[["time", "end", "kind", "from_bus", "to_bus"]]
       time   end  kind  from_bus  to_bus
    0   1.0  1.05  line         7       5
    """

    from_bus: int
    to_bus: int
    circuit: int = 1
    fault_cycles: float = 0.0
    fault_reactance: float = 0.02

    def __post_init__(self) -> None:
        _check(0 <= self.fault_cycles < np.inf, self, "fault_cycles must be zero or more")
        _check(0 < self.fault_reactance < np.inf, self, "fault_reactance must be positive")

    def _apply(self, grid: Grid) -> Outcome:
        ends = self.from_bus, self.to_bus, self.circuit
        network = system_of(grid).network
        row = {"kind": "line"} | network.lines[network.find(*ends)]._asdict()
        fault = Shunt(_position(grid, self.from_bus), 1 / (1j * self.fault_reactance), True)
        return Outcome(row, grid.without_line(*ends), fault, self.fault_cycles / grid.frequency)


@dataclass(frozen=True)
class LoadStep:
    """A load changes at once, at its power factor. No set point follows.

    Parameters
    ----------
    bus : int
        The load's bus.
    change : float
        As a share of the load, above −1: 0.2 adds a fifth.

    Examples
    --------
    >>> from skpmu.datasets import LoadStep, make_detailed
    >>> data = make_detailed("wscc9", duration=3, events={1: LoadStep(5, 0.2)})
    >>> data.stretches[1].speed < 0
    True
    """

    bus: int
    change: float

    def __post_init__(self) -> None:
        _check(-1 < self.change < np.inf, self, "change must be a share of the load, above -1")

    def _apply(self, grid: Grid) -> Outcome:
        point, at = system_of(grid).point, _position(grid, self.bus)
        demand = point.schedule.demand.copy()
        _check(demand[at] != 0, self, f"that bus has no load; the loads are {listed(grid.loads)}")
        demand[at] *= 1 + self.change
        point = replace(point, schedule=replace(point.schedule, demand=demand))
        after = changed(grid, f"load {self.bus} stepped", replace(system_of(grid), point=point))
        return Outcome({"kind": "load", "bus": self.bus}, after)


@dataclass(frozen=True)
class GeneratorTrip:
    """A machine or an inverter plant is disconnected.

    From then on its current is zero, its voltage is that of its bus, its rotor channels are NaN,
    and the truth covers the other machines.

    Parameters
    ----------
    machine : str
        Its name.

    Examples
    --------
    >>> from skpmu.datasets import GeneratorTrip, make_detailed
    >>> data = make_detailed("wscc9", duration=3, events={1: GeneratorTrip("G3")})
    >>> data.stretches[1].grid.machines
    ['G1', 'G2']
    """

    machine: str

    def _apply(self, grid: Grid) -> Outcome:
        system = system_of(grid)
        _check(self.machine in system.units, self, f"choose from {listed(system.units)}")
        stays = len(grid.machines) > 2 or self.machine in grid.inverters
        _check(stays, self, "at least two machines must stay")
        after = changed(grid, f"{self.machine} out", system.without_unit(self.machine))
        bus = system.network.buses[system.terminals[system.units.index(self.machine)]]
        return Outcome({"kind": "generator", "bus": bus, "machine": self.machine}, after)


@dataclass(frozen=True)
class Brake:
    """A resistor is connected for a moment, and the grid rings down after it.

    Parameters
    ----------
    bus : int
        Where it is connected.
    power : float
        What it draws at rated voltage, in p.u.
    duration : float, default=0.5
        In seconds.

    Examples
    --------
    >>> from skpmu.datasets import Brake, make_detailed
    >>> data = make_detailed("wscc9", duration=3, events={1: Brake(8, power=0.2)})
    >>> float(data.events["end"][0])
    1.5
    """

    bus: int
    power: float
    duration: float = 0.5

    def __post_init__(self) -> None:
        is_positive = 0 < self.power < np.inf and 0 < self.duration < np.inf
        _check(is_positive, self, "power and duration must be positive")

    def _apply(self, grid: Grid) -> Outcome:
        resistor = Shunt(_position(grid, self.bus), self.power, False)
        return Outcome({"kind": "brake", "bus": self.bus}, grid, resistor, self.duration)


Event: TypeAlias = LineTrip | LoadStep | GeneratorTrip | Brake


@dataclass(frozen=True)
class Forcing:
    """The source of a forced oscillation: a sine that rises from zero at ``start``.

    Parameters
    ----------
    site : str
        A machine, or a load such as "L5".
    frequency : float
        In Hz. For harmonics, list several forcings.
    amplitude : float
        Peak value, in the unit that ``at`` gives.
    at : {"governor", "exciter", "load"}, default="governor"
        Add it to the machine's mechanical power (p.u.) or to its voltage set point (p.u.), or
        multiply the load by one plus it.
    start, end : float, default=0 and inf
        In seconds. With ``start=0`` the record opens in the steady state of the oscillation.

    Examples
    --------
    >>> from skpmu.datasets import Forcing, make_detailed
    >>> data = make_detailed("wscc9", duration=20, forcing=Forcing("G2", 0.7, 0.01, start=5))
    >>> data.oscillations
       frequency_hz  start   end source        at  amplitude
    0           0.7    5.0  20.0     G2  governor       0.01
    """

    site: str
    frequency: float
    amplitude: float
    at: str = "governor"
    start: float = 0.0
    end: float = np.inf

    def __post_init__(self) -> None:
        is_known = self.at in ("governor", "exciter", "load")
        _check(is_known, self, "at must be 'governor', 'exciter' or 'load'")
        is_finite = 0 < self.frequency < np.inf and np.isfinite(self.amplitude)
        _check(is_finite, self, "frequency must be positive and amplitude finite")
        _check(0 <= self.start < self.end, self, "start must be zero or more, and before end")

    def _phasor(self, time: float) -> complex:
        """The forcing is its imaginary part."""
        return self.amplitude * np.exp(2j * np.pi * self.frequency * (time - self.start))


def _position(grid: Grid, bus: int) -> int:
    return locate(grid, f"B{bus}").bus


def _check(holds: bool, event: object, advice: str) -> None:
    if not holds:
        raise ValueError(f"In {event}, {advice}.")
