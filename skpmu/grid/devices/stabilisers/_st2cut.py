"""ST2CUT: two inputs, a washout and three lead-lags."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.stabilisers._inputs import measured, washed_out


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    first = d.lag("input1", c.K1 * d.change("input1", measured(d, unit, c.IC1)), c.T1)
    second = d.lag("input2", c.K2 * d.change("input2", measured(d, unit, c.IC2)), c.T2)
    signal = washed_out(d, first + second, c.T3, c.T4)
    for k, (lead, lag) in enumerate([(c.T5, c.T6), (c.T7, c.T8), (c.T9, c.T10)], 1):
        signal = d.lead_lag(f"pss{k}", signal, lead, lag)
    output = d.limit("output", signal, c.LSMIN, c.LSMAX)
    rise = d.change("voltage", unit.voltage).real
    if c.has("VCU"):
        output = output * (rise < c.VCU)
    return output * (rise > -abs(c.VCL)) if c.has("VCL") else output


ST2CUT = Model(
    "ST2CUT",
    "stabiliser",
    _diagram,
    "K1 K2 T1 T2 T3 T4 T5 T6 T7 T8 T9 T10 LSMAX LSMIN VCU VCL",
    flags="IC1 IB1 IC2 IB2",
    gains="K1 K2",
    shapes="T5 T6 T7 T8 T9 T10",
)
