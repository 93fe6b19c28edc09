"""IEEET2: a DC exciter with feedback of the regulator's rate."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._parts import SATURATION, DcExciter, voltage_error


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    exciter = DcExciter(d, c, unit)
    error = voltage_error(d, c, unit, exciter.at_rest / c.KA)

    def regulator(output: Signal) -> Signal:
        feedback = d.derivative("feedback2", d.lag("feedback1", output, c.TF2), c.KF, c.TF1)
        return d.lag("regulator", c.KA * (error - feedback), c.TA, exciter.low, exciter.high)

    return exciter.drive(d.loop("loop", regulator, exciter.at_rest))


IEEET2 = Model(
    "IEEET2",
    "exciter",
    _diagram,
    f"TR KA TA VRMAX VRMIN KE TE KF TF1 TF2 {SATURATION}",
    nonzero="KA TE",
    gains="KA KF",
    shapes="TR TA TE TF1 TF2",
)
