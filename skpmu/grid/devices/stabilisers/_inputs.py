"""The signals that a stabiliser can take, by PSS/E's codes. All are the unit's own."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._unit import Unit

_DIFFERENTIATOR = 0.02  # s


def measured(d: Diagram, unit: Unit, code: int) -> Signal:
    match code:
        case 1:
            return unit.speed
        case 2:
            return unit.frequency()
        case 3:
            return unit.torque
        case 4:
            return unit.pm - unit.torque
        case 5:
            return unit.voltage
        case 6:
            return d.derivative("voltagerate", unit.voltage, 1.0, _DIFFERENTIATOR)
    return 0 * unit.speed


def washed_out(d: Diagram, signal: Signal, lead: Signal, lag: Signal) -> Signal:
    """s lead / (1 + s lag). As in PSS/E, a lead of zero leaves a plain lag."""
    if lead.any() and lag.any():
        return d.derivative("washout", signal, lead, lag)
    return d.lag("washout", signal, lag)
