"""ESAC6A: an alternator with a regulator fed from the terminal. As described in Dynaωo."""

from skpmu.grid.devices._diagram import Diagram, Signal, greater, lesser
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._parts import SATURATION, AcExciter, voltage_error


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    exciter = AcExciter(d, c, unit)
    excess = lesser(greater(c.KH * (exciter.field - c.VFELIM), 0), c.VHMAX)
    feedback = d.lead_lag("feedback", excess, c.TJ, c.TH)
    error = voltage_error(d, c, unit, (exciter.at_rest + d.held("excess", excess)) / c.KA)
    signal = d.lead_lag("exciter", c.KA * error, c.TK, c.TA)
    if c.has("TB"):
        lagged = d.lag("regulator", signal, c.TB, c.VAMIN, c.VAMAX)
        signal = lagged + (signal - lagged) * (c.TC / c.TB)
    signal = d.limit("amplifier", signal, c.VAMIN, c.VAMAX) - feedback
    return exciter.drive(d.limit("output", signal, unit.voltage * c.VRMIN, unit.voltage * c.VRMAX))


ESAC6A = Model(
    "ESAC6A",
    "exciter",
    _diagram,
    f"TR KA TA TK TB TC VAMAX VAMIN VRMAX VRMIN TE VFELIM KH VHMAX TH TJ KC KD KE {SATURATION}",
    nonzero="KA TE",
    gains="KA",
    shapes="TR TA TK TB TC TE",
)
