"""REPCA1: a plant's control of a bus's voltage or a branch's reactive power, and of frequency."""

import numpy as np

from skpmu.grid.devices._diagram import Diagram, Signal, dead_band, magnitude
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit


def _diagram(d: Diagram, c: Constants, unit: Unit, p: Signal, q: Signal) -> tuple[Signal, Signal]:
    """``p`` and ``q`` are the orders at the operating point."""
    _, (real, imaginary), (vr, vi), current = unit.sensed
    if unit.rating.has("watches_branch"):
        ir, ii = (part / unit.rating.size for part in current)
        flow_p, flow_q = vr * ir + vi * ii, vi * ir - vr * ii
    else:
        flow_p, flow_q, scale = unit.p, unit.q, 1 / (vr**2 + vi**2)
        ir, ii = (flow_p * vr + flow_q * vi) * scale, (flow_p * vi - flow_q * vr) * scale
    voltage = magnitude(real, imaginary)
    if not c.RefFlag:
        controlled = flow_q
    elif c.VCFlag:
        controlled = magnitude(real - c.Rc * ir + c.Xc * ii, imaginary - c.Rc * ii - c.Xc * ir)
    else:
        controlled = voltage + c.Kc * flow_q
    miss = dead_band(-d.change("target", d.lag("meter", controlled, c.Tfltr)), c.dbd1, c.dbd2)
    miss = d.limit("error", miss, c.emin, c.emax)
    q = d.pi("plantq", miss, (c.Kp, c.Ki), q, c.Qmin, c.Qmax, voltage.real >= c.Vfrz)
    q = d.lead_lag("plantlag", q, c.Tft, c.Tfv)
    if not c.Fflag:
        return p, q

    miss = -d.change("power", d.lag("plantmeter", flow_p, c.Tp))
    if c.has("Ddn") or c.has("Dup"):
        fall = dead_band(-d.bus_frequency(real, imaginary) / unit.rating.omega, c.fdbd1, c.fdbd2)
        # At nominal frequency, the mean of the two droops holds for small swings.
        side = np.sign(np.round(fall.real, 12))
        miss = miss + fall * ((c.Dup + c.Ddn) / 2 + side * (c.Dup - c.Ddn) / 2)
    miss = d.limit("power error", miss, c.femin, c.femax)
    return d.lag("plantorder", d.pi("plantp", miss, (c.Kpg, c.Kig), p, c.Pmin, c.Pmax), c.Tg), q


REPCA1 = Model(
    "REPCA1",
    "plant",
    _diagram,
    "Tfltr Kp Ki Tft Tfv Vfrz Rc Xc Kc emax emin dbd1 dbd2 Qmax Qmin Kpg Kig Tp fdbd1 fdbd2 "
    "femax femin Pmax Pmin Tg Ddn Dup",
    flags="BUS FROM TO CKT VCFlag RefFlag Fflag",
    gains="Kp Ki Kpg Kig",
    shapes="Tfltr Tfv Tp Tg",
    aliases="REPCAU1",
)
