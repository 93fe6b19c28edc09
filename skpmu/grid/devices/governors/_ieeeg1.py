"""IEEEG1: a servo and four stages of steam. A second shaft, at JBUS, is not driven."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    stages = {"chest": (c.T4, c.K1), "reheat": (c.T5, c.K3)}
    stages |= {"crossover": (c.T6, c.K5), "reheat2": (c.T7, c.K7)}
    start = unit.pm_start / sum(share for _, share in stages.values())
    order = start - c.K * d.lead_lag("governor", unit.speed, c.T2, c.T1)
    rate = d.limit("servo", (order - d.state("valve", start)) / c.T3, c.Uc, c.Uo)
    flow, power = d.integrator("valve", rate, start, c.PMIN, c.PMAX), 0.0
    for name, (time, share) in stages.items():
        flow = d.lag(name, flow, time)
        power = power + share * flow
    return power


IEEEG1 = Model(
    "IEEEG1",
    "governor",
    _diagram,
    "K T1 T2 T3 Uo Uc PMAX PMIN T4 K1 K2 T5 K3 K4 T6 K5 K6 T7 K7 K8",
    flags="JBUS CKT",
    nonzero="T3",
    gains="K",
    shapes="T1 T2 T3 T4 T5 T6 T7",
)
