"""EXAC1 and ESAC1A: an alternator with diodes. ESAC1A limits its regulator twice."""

from dataclasses import replace

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._parts import SATURATION, AcExciter, voltage_error


def amplifier(d: Diagram, c: Constants, unit: Unit, field: Signal, at_rest: Signal) -> Signal:
    error = voltage_error(d, c, unit, at_rest / c.KA) - d.derivative("feedback", field, c.KF, c.TF)
    limits = (c.VAMIN, c.VAMAX) if "VAMAX" in c else (c.VRMIN, c.VRMAX)
    return d.lag("regulator", c.KA * d.lead_lag("exciter", error, c.TC, c.TB), c.TA, *limits)


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    exciter = AcExciter(d, c, unit)
    regulator = amplifier(d, c, unit, exciter.field, exciter.at_rest)
    return exciter.drive(d.limit("output", regulator, c.VRMIN, c.VRMAX))


EXAC1 = Model(
    "EXAC1",
    "exciter",
    _diagram,
    f"TR TB TC KA TA VRMAX VRMIN TE KF TF KC KD KE {SATURATION}",
    nonzero="KA TE",
    gains="KA KF",
    shapes="TR TB TC TA TE TF",
)
ESAC1A = replace(
    EXAC1,
    name="ESAC1A",
    constants=f"TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE {SATURATION} VRMAX VRMIN",
)
