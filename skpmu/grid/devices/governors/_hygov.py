"""HYGOV: a hydro governor with temporary droop, and a rigid column of water."""

from skpmu.grid.devices._diagram import Diagram, Signal, greater
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit

_LEAST_GATE = 1e-3  # the head is the flow over the gate, squared


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    start = greater(unit.pm_start / c.At + c.qNL, 2 * _LEAST_GATE)
    miss = c.R * (start - d.state("order", start)) - unit.speed
    error = d.lag("governor", miss, c.Tf)
    velocity = d.limit("servo", ((miss - error) / c.Tf + error / c.Tr) / c.r, -c.VELM, c.VELM)
    gate = d.lag("gate", d.integrator("order", velocity, start, c.GMIN, c.GMAX), c.Tg)
    flow = d.state("flow", start)
    head = (flow / greater(gate, _LEAST_GATE)) ** 2
    d.rate("flow", (1 - head) / c.Tw)
    power = c.At * head * (flow - c.qNL) - c.Dturb * gate * unit.speed
    return unit.pm_start + d.change("power", power)


HYGOV = Model(
    "HYGOV",
    "governor",
    _diagram,
    "R r Tr Tf Tg VELM GMAX GMIN Tw At Dturb qNL",
    nonzero="r Tr Tf Tw At",
    gains="R r",
    shapes="Tr Tf Tg Tw",
)
