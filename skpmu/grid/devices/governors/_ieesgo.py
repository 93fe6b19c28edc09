"""IEESGO: IEEE's standard governor of 1973, for steam or water."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    # The lead goes with whichever lag is there.
    first, second = (c.T1, c.T3) if c.has("T3") else (c.T3, c.T1)
    signal = d.lead_lag("servo", d.lag("governor", c.K1 * unit.speed, first), c.T2, second)
    high = d.lag("chest", d.limit("valve", unit.pm_start - signal, c.PMIN, c.PMAX), c.T4)
    middle = d.lag("reheat", c.K2 * high, c.T5)
    return (1 - c.K2) * high + (1 - c.K3) * middle + d.lag("crossover", c.K3 * middle, c.T6)


IEESGO = Model(
    "IEESGO",
    "governor",
    _diagram,
    "T1 T2 T3 T4 T5 T6 K1 K2 K3 PMAX PMIN",
    gains="K1",
    shapes="T1 T2 T3 T4 T5 T6",
)
