"""IEEET1, IEEEX1, EXDC2, ESDC1A and ESDC2A: DC exciters with feedback of the field's rate.

They differ in a lead-lag, in whether the regulator is fed from the terminal, and in whether the
field voltage can be negative.
"""

from dataclasses import replace
from functools import partial

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._parts import SATURATION, DcExciter, voltage_error


def _diagram(
    d: Diagram, c: Constants, unit: Unit, is_bus_fed: bool = False, least: float | None = None
) -> Signal:
    exciter = DcExciter(d, c, unit)
    error = voltage_error(d, c, unit, exciter.at_rest / c.KA)
    error = error - d.derivative("feedback", exciter.efd, c.KF, c.get("TF", c.get("TF1")))
    signal = c.KA * d.lead_lag("exciter", error, c.get("TC", 0.0), c.get("TB", 0.0))
    supply = unit.voltage if is_bus_fed else 1.0
    regulator = d.lag("regulator", signal, c.TA, supply * exciter.low, supply * exciter.high)
    return exciter.drive(regulator, least)


IEEET1 = Model(
    "IEEET1",
    "exciter",
    _diagram,
    f"TR KA TA VRMAX VRMIN KE TE KF TF Switch {SATURATION}",
    nonzero="KA TE",
    gains="KA KF",
    shapes="TR TA TE TF",
)
IEEEX1 = replace(
    IEEET1,
    name="IEEEX1",
    constants=f"TR KA TA TB TC VRMAX VRMIN KE TE KF TF1 Switch {SATURATION}",
    shapes="TR TA TB TC TE TF1",
)
EXDC2 = replace(IEEEX1, name="EXDC2", diagram=partial(_diagram, is_bus_fed=True))
ESDC1A = replace(IEEEX1, name="ESDC1A", diagram=partial(_diagram, least=0.0))
ESDC2A = replace(IEEEX1, name="ESDC2A", diagram=partial(_diagram, is_bus_fed=True, least=0.0))
