"""How the devices of a machine, an inverter plant or a load are wired to each other."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from skpmu._typing import Array
from skpmu.grid.devices._diagram import Diagram, Signal, magnitude
from skpmu.grid.devices._model import Constants, Model, Role

Devices: TypeAlias = Mapping[Role, tuple[Model, Constants]]
Phasor: TypeAlias = tuple[Signal, Signal]  # real and imaginary part


@dataclass
class Unit:
    """The signals that a unit's devices share, in p.u. on its own base.

    ``rating`` has ``size`` (MBASE over the system base), ``MBASE``, ``omega`` (the nominal speed in
    rad/s), and ``ZR``, ``ZX``, ``RT``, ``XT`` and ``GTAP`` as in a raw file. It may have
    ``governing``, the share of the governor's action that gets past its dead band.
    """

    diagram: Diagram
    devices: Devices
    rating: Constants
    sensed: list[Phasor]  # its bus voltage; of a plant, also a remote one, and a branch's V and I
    drives: tuple[Signal, Signal]  # added to its active and its reactive or voltage order
    start: Array  # the complex current at the operating point, on the system base
    wants_rates: bool = True

    voltage: Signal = field(init=False)  # the magnitude at the terminal
    p: Signal = field(init=False)
    q: Signal = field(init=False)
    speed: Signal = field(init=False)  # less one
    terminal: Phasor = field(init=False)  # on the rotor's axes, as is the current
    current: Phasor = field(init=False)
    torque: Signal = field(init=False)
    ifd: Signal = field(init=False)
    efd_start: Signal = field(init=False)
    pm_start: Signal = field(init=False)
    pm: Signal = field(init=False)
    vs: Signal = field(init=False)  # added to the voltage set point

    def run(self, role: Role, *arguments: Any, default: Any = None) -> Any:
        """The output of the device in a role, or ``default`` if the unit has none."""
        if role not in self.devices:
            return default
        (model, constants), caller = self.devices[role], self.diagram.role
        self.diagram.role = role
        output = model.diagram(self.diagram, constants, self, *arguments)
        self.diagram.role = caller
        return output

    def frequency(self) -> Array:
        """The bus frequency's departure from nominal."""
        return self.diagram.bus_frequency(*self.sensed[0]) / self.rating.omega

    def injection(self) -> Phasor:
        """The current into the network, on the system base."""
        if "machine" in self.devices:
            return self._machine()
        return self.run("converter" if "converter" in self.devices else "load")

    def _machine(self) -> Phasor:
        d, rating, (model, c) = self.diagram, self.rating, self.devices["machine"]
        d.role = "machine"
        real, imaginary = self.sensed[0]
        if d.is_starting:
            assert model.start is not None
            voltage = (real + 1j * imaginary) / rating.GTAP
            states = model.start(c, voltage, self.start * rating.GTAP / rating.size)
            d.rest.states |= {("machine", name): value for name, value in states.items()}
        delta, omega = d.angle("delta", None), d.state("omega")
        half = np.tan(delta / 2)  # far quicker than a sine and a cosine
        cos = 2 / (1 + half * half)
        cos, sin = cos - 1, cos * half
        if rating.has("XT"):
            cos, sin = cos / rating.GTAP, sin / rating.GTAP
        vd, vq = real * sin - imaginary * cos, real * cos + imaginary * sin
        id, iq, self.torque, self.ifd = model.diagram(d, c, vd, vq)
        if self.wants_rates:
            self.speed = omega / rating.omega
            self.pm = self.pm_start = d.held("power", c.get("power", self.torque))
            if len(self.devices) > 1:
                self._measure(vd, vq, id, iq)
            self.pm = self.run("governor", default=self.pm_start)
            if "governing" in rating:
                self.pm = self.pm_start + rating.governing * (self.pm - self.pm_start)
            if self.ifd is not None:
                self.efd_start = d.held("field", c.get("field", self.ifd))
                self.vs = self.drives[1] + self.run("stabiliser", default=0.0)
                efd = self.run("exciter", default=self.efd_start)
                d.rate("eq", (efd - self.ifd) / c["T'do"])
            power = self.pm + self.drives[0] / rating.size - c.D * self.speed
            # PSS/E turns power into torque. The classical swing equation does not.
            driving = power / (1 + self.speed) if model.name.isupper() else power
            d.rate("delta", omega)
            d.rate("omega", (driving - self.torque) * (rating.omega / (2 * c.H)))
        return (id * sin + iq * cos) * rating.size, (iq * sin - id * cos) * rating.size

    def _measure(self, vd: Signal, vq: Signal, id: Signal, iq: Signal) -> None:
        rating = self.rating
        if rating.has("XT"):
            vd, vq = vd + rating.RT * id - rating.XT * iq, vq + rating.RT * iq + rating.XT * id
        self.terminal, self.current = (vd, vq), (id, iq)
        self.voltage, self.p = magnitude(vd, vq), vd * id + vq * iq
