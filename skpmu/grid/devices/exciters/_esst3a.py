"""ESST3A: a compound source, with an inner loop on the field voltage."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._parts import compound_source, voltage_error


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    supply = d.limit("supply", compound_source(c, unit), None, c.VBMAX)
    at_rest = unit.efd_start / d.held("supply", supply) / c.KM + c.KG * unit.efd_start
    error = d.limit("error", voltage_error(d, c, unit, at_rest / c.KA), c.VIMIN, c.VIMAX)
    signal = c.KA * d.lead_lag("exciter", error, c.TC, c.TB)
    regulator = d.lag("regulator", signal, c.TA, c.VRMIN, c.VRMAX)

    def inner(efd: Signal) -> Signal:
        miss = regulator - d.limit("feedback", c.KG * efd, None, c.VGMAX)
        return supply * d.lag("firing", c.KM * miss, c.TM, c.VMMIN, c.VMMAX)

    return d.loop("loop", inner, unit.efd_start)


ESST3A = Model(
    "ESST3A",
    "exciter",
    _diagram,
    "TR VIMAX VIMIN KM TC TB KA TA VRMAX VRMIN KG KP KI VBMAX KC XL VGMAX THETAP TM VMMAX VMMIN",
    nonzero="KA KM KP",
    gains="KA KM",
    shapes="TR TC TB TA TM",
)
