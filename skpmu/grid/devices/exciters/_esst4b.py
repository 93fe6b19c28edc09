"""ESST4B: a compound source, with two PI regulators in series."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._parts import compound_source, voltage_error


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    supply = d.limit("supply", compound_source(c, unit), None, c.VBMAX)
    firing = unit.efd_start / d.held("supply", supply)
    inner_miss = 0.0 if c.has("KIM") or not c.has("KPM") else firing / c.KPM
    at_rest = c.KG * unit.efd_start + inner_miss
    error = voltage_error(d, c, unit, 0.0)
    outer = d.pi("regulator", error, (c.KPR, c.KIR), at_rest, c.VRMIN, c.VRMAX)
    order = d.lag("exciter", outer, c.TA) - inner_miss

    def inner(efd: Signal) -> Signal:
        return supply * d.pi("firing", order - c.KG * efd, (c.KPM, c.KIM), firing, c.VMMIN, c.VMMAX)

    return d.loop("loop", inner, unit.efd_start)


ESST4B = Model(
    "ESST4B",
    "exciter",
    _diagram,
    "TR KPR KIR VRMAX VRMIN TA KPM KIM VMMAX VMMIN KG KP KI VBMAX KC XL THETAP",
    nonzero="KP",
    gains="KPR KIR",
    shapes="TR TA",
)
