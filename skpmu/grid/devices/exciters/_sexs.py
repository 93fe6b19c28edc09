"""SEXS: a lead-lag and a lag."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._parts import voltage_error


def regulator(d: Diagram, c: Constants, unit: Unit, at_rest: Signal) -> Signal:
    error = voltage_error(d, c, unit, at_rest / c.K)
    reduced = d.lead_lag("exciter", error, c["TA/TB"] * c.TB, c.TB)
    return d.lag("efd", c.K * reduced, c.TE, c.EMIN, c.EMAX)


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    return regulator(d, c, unit, unit.efd_start)


SEXS = Model(
    "SEXS",
    "exciter",
    _diagram,
    "TA/TB TB K TE EMIN EMAX",
    nonzero="K",
    gains="K",
    shapes="TA/TB TB TE",
)
