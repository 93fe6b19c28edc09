"""STAB1: the speed through a washout and two lead-lags."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    signal = d.washout("washout", c["K/T"] * unit.speed, c["T"])
    signal = d.lead_lag("pss1", signal, c["T1/T3"] * c.T3, c.T3)
    return d.limit("output", d.lead_lag("pss2", signal, c["T2/T4"] * c.T4, c.T4), -c.HLIM, c.HLIM)


STAB1 = Model(
    "STAB1",
    "stabiliser",
    _diagram,
    "K/T T T1/T3 T3 T2/T4 T4 HLIM",
    gains="K/T",
    shapes="T1/T3 T3 T2/T4 T4",
)
