"""EXST1: the static exciter ST1 of 1981."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._parts import voltage_error


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    error = voltage_error(d, c, unit, unit.efd_start / c.KA)

    def regulator(output: Signal) -> Signal:
        feedback = d.derivative("feedback", output, c.KF, c.TF)
        limited = d.limit("error", error - feedback, c.VIMIN, c.VIMAX)
        return d.lag("regulator", c.KA * d.lead_lag("exciter", limited, c.TC, c.TB), c.TA)

    drop = c.KC * unit.ifd
    low, high = unit.voltage * c.VRMIN - drop, unit.voltage * c.VRMAX - drop
    return d.limit("efd", d.loop("loop", regulator, unit.efd_start), low, high)


EXST1 = Model(
    "EXST1",
    "exciter",
    _diagram,
    "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC KF TF",
    nonzero="KA",
    gains="KA KF",
    shapes="TR TC TB TA TF",
)
