"""EXPIC1: a PI regulator, for a static or a rotating exciter. As described in GridKit."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._parts import (
    SATURATION,
    compound_source,
    saturation,
    voltage_error,
)


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    supply = compound_source(c, unit) if c.has("KP") or c.has("KI") else 1.0
    start = unit.efd_start
    needed = c.KE * start + saturation(c, start) if c.has("TE") else start
    at_rest = needed / d.held("supply", supply)
    error = voltage_error(d, c, unit, 0.0)

    def regulator(output: Signal) -> Signal:
        feedback = d.derivative("feedback2", d.lag("feedback1", output, c.TF2), c.KF, c.TF1)
        signal = d.pi("regulator", error - feedback, (c.KA * c.TA1, c.KA), at_rest, c.VR2, c.VR1)
        signal = d.lead_lag("exciter2", d.lag("exciter1", signal, c.TA2), c.TA3, c.TA4)
        return d.limit("output", signal, c.VRMIN, c.VRMAX)

    voltage = d.limit("field", supply * d.loop("loop", regulator, at_rest), c.EFDMIN, c.EFDMAX)
    if not c.has("TE"):
        return voltage
    efd = d.state("efd", start)
    return d.integrator("efd", (voltage - c.KE * efd - saturation(c, efd)) / c.TE)


EXPIC1 = Model(
    "EXPIC1",
    "exciter",
    _diagram,
    f"TR KA TA1 VR1 VR2 TA2 TA3 TA4 VRMAX VRMIN KF TF1 TF2 EFDMAX EFDMIN KE TE "
    f"{SATURATION} KP KI KC",
    gains="KA KF",
    shapes="TR TA1 TA2 TA3 TA4 TF1 TF2 TE",
)
