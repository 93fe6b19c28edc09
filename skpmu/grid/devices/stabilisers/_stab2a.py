"""STAB2A: ASEA's stabiliser on electrical power. As described in OpenIPSL."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    signal = -d.change("input", unit.p)
    for k in "123":
        signal = c.K2 * d.washout(f"washout{k}", signal, c.T2)
    signal = c.K3 * d.lag("pss1", signal, c.T3) + c.K4 * signal
    for k in "23":
        signal = c.K5 * d.lag(f"pss{k}", signal, c.T5)
    return d.limit("output", signal, -c.HLIM, c.HLIM)


STAB2A = Model(
    "STAB2A",
    "stabiliser",
    _diagram,
    "K2 T2 K3 T3 K4 K5 T5 HLIM",
    gains="K4 K3",
    shapes="T2 T3 T5",
)
