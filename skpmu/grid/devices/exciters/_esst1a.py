"""ESST1A: the static exciter ST1A, with a limiter on the field current."""

from skpmu.grid.devices._diagram import Diagram, Signal, greater
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._parts import voltage_error


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    excess = greater(c.KLR * (unit.ifd - c.ILR), 0)
    error = voltage_error(d, c, unit, (unit.efd_start + d.held("excess", excess)) / c.KA)
    late = unit.vs if c.VOS == 2 else 0.0  # the stabiliser may enter behind the regulator

    def regulator(output: Signal) -> Signal:
        feedback = d.derivative("feedback", output, c.KF, c.TF)
        signal = d.limit("error", error - late - feedback, c.VIMIN, c.VIMAX)
        signal = d.lead_lag("exciter2", d.lead_lag("exciter1", signal, c.TC, c.TB), c.TC1, c.TB1)
        return d.lag("regulator", c.KA * signal, c.TA, c.VAMIN, c.VAMAX) + late - excess

    low, high = unit.voltage * c.VRMIN, unit.voltage * c.VRMAX - c.KC * unit.ifd
    return d.limit("efd", d.loop("loop", regulator, unit.efd_start), low, high)


ESST1A = Model(
    "ESST1A",
    "exciter",
    _diagram,
    "TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR",
    flags="UEL VOS",
    nonzero="KA",
    gains="KA KF",
    shapes="TR TC TB TC1 TB1 TA TF",
)
