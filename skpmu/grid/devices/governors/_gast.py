"""GAST: a gas turbine, with a load limit that follows its exhaust temperature."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    ceiling = c.AT + c.KT * (c.AT - d.state("exhaust", unit.pm_start))
    order = d.limit("gate", unit.pm_start - unit.speed / c.R, None, ceiling)
    fuel = d.lag("fuel", d.lag("valve", order, c.T1, c.VMIN, c.VMAX), c.T2)
    d.lag("exhaust", fuel, c.T3)
    return fuel - c.Dturb * unit.speed


GAST = Model(
    "GAST",
    "governor",
    _diagram,
    "R T1 T2 T3 AT KT VMAX VMIN Dturb",
    nonzero="R T3",
    gains="R",
    shapes="T1 T2",
)
