"""TGOV1: a valve and a reheater."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    valve = d.lag("valve", unit.pm_start - unit.speed / c.R, c.T1, c.VMIN, c.VMAX)
    return d.lead_lag("turbine", valve, c.T2, c.T3) - c.Dt * unit.speed


TGOV1 = Model(
    "TGOV1",
    "governor",
    _diagram,
    "R T1 VMAX VMIN T2 T3 Dt",
    nonzero="R",
    gains="R",
    shapes="T1 T2 T3",
)
