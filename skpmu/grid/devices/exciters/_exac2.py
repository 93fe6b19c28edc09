"""EXAC2: an alternator whose field current is fed back and limited."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._exac1 import amplifier
from skpmu.grid.devices.exciters._parts import SATURATION, AcExciter


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    exciter = AcExciter(d, c, unit)
    at_rest = exciter.at_rest * (1 / c.KB + c.KH)
    signal = amplifier(d, c, unit, exciter.field, at_rest) - c.KH * exciter.field
    if c.has("KL"):
        signal = d.limit("gate", signal, None, c.KL * (c.VLR - exciter.field))
    return exciter.drive(d.limit("output", c.KB * signal, c.VRMIN, c.VRMAX))


EXAC2 = Model(
    "EXAC2",
    "exciter",
    _diagram,
    f"TR TB TC KA TA VAMAX VAMIN KB VRMAX VRMIN TE KL KH KF TF KC KD KE VLR {SATURATION}",
    nonzero="KA KB TE",
    gains="KA KF",
    shapes="TR TB TC TA TE TF",
)
