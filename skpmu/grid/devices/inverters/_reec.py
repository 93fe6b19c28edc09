"""REECA1 and REECB1: from the orders of power to those of current.

REECA1 injects reactive current only during a dip, and limits its currents by the voltage. Its
timers Thld and Thld2, and the speed of a turbine's shaft, are not modelled.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from skpmu.grid.devices._diagram import Diagram, Signal, dead_band, greater, lesser, ramp
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit


def _diagram(d: Diagram, c: Constants, unit: Unit, ip: Signal, iq: Signal) -> tuple[Signal, Signal]:
    """``ip`` and ``iq`` are the currents at the operating point."""
    sensed = greater(d.lag("sensor", unit.voltage, c.Trv), 0.01)
    voltage = d.held("voltage", sensed)
    is_normal = (unit.voltage.real >= c.Vdip) & (unit.voltage.real <= c.Vup)
    support = dead_band((c.Vref0 if c.has("Vref0") else voltage) - sensed, c.dbd1, c.dbd2)
    support = lesser(greater(c.Kqv * support, c.Iql1), c.Iqh1)
    if "Vq1" in c:
        support = support * ~is_normal
    iq = iq - d.held("support", support)

    orders_voltage = c.QFLAG and not c.VFLAG
    at_rest = (
        ip * voltage,
        0 * iq if orders_voltage else d.held("q", unit.q) if c.QFLAG else iq * voltage,
    )
    p, q = unit.run("plant", *at_rest, default=at_rest)
    p, q = p + unit.drives[0] / unit.rating.size, q + unit.drives[1]
    if c.PFFLAG and not orders_voltage:
        measured = d.lag("wattmeter", unit.p, c.Tp)
        q = measured * at_rest[1] / greater(d.held("p", measured), 1e-6)

    order = d.limit("power", p, c.PMIN, c.PMAX)
    if c.has("Tpord"):
        rate = d.limit("ramp", (p - d.state("order", p)) / c.Tpord, c.dPmin, c.dPmax)
        order = d.integrator("order", rate * is_normal, p, c.PMIN, c.PMAX)
    most_p, most_q = (lesser(c.Imax, _curve(c, axis, sensed)) for axis in "pq")
    if c.PQFLAG:
        active = d.limit("active", order / unit.voltage, 0.0, most_p)
        most_q = lesser(most_q, _left(c, active))

    if c.QFLAG:
        target = voltage + q
        if c.VFLAG:
            miss = d.limit("reactive", q, c.QMin, c.QMax) - unit.q
            target = d.pi("qloop", miss, (c.Kqp, c.Kqi), voltage, c.VMIN, c.VMAX, is_normal)
        miss = d.limit("target", target, c.VMIN, c.VMAX) - sensed
        reactive = d.pi("vloop", miss, (c.Kvp, c.Kvi), iq, -most_q, most_q, is_normal)
    elif c.has("Tiq"):
        reactive = d.integrator(
            "qorder", (q / unit.voltage - d.state("qorder", iq)) / c.Tiq * is_normal
        )
    else:
        reactive = q / unit.voltage
    reactive = d.limit("current", reactive + support, -most_q, most_q)
    if not c.PQFLAG:
        active = d.limit("active", order / unit.voltage, 0.0, lesser(most_p, _left(c, reactive)))
    return active, reactive


def _left(c: Constants, current: Signal) -> Signal:
    return np.sqrt(greater(c.Imax**2 - current**2, 1e-12))


def _curve(c: Constants, axis: str, voltage: Signal) -> Signal:
    """The most current at a voltage, along up to four points. A point of zeros ends them."""
    names = [(f"V{axis}{k}", f"I{axis}{k}") for k in "1234"]
    points = [(c[v], c[i]) for v, i in names if v in c and (c.has(v) or c.has(i))]
    if not points:
        return c.Imax
    steps = pairwise(points)
    return points[0][1] + sum((j - i) * ramp(voltage, v, w) for (v, i), (w, j) in steps)


REECB1 = Model(
    "REECB1",
    "controller",
    _diagram,
    "Vdip Vup Trv dbd1 dbd2 Kqv Iqh1 Iql1 Vref0 Tp QMax QMin VMAX VMIN Kqp Kqi Kvp Kvi Tiq "
    "dPmax dPmin PMAX PMIN Imax Tpord",
    flags="IB PFFLAG VFLAG QFLAG PQFLAG",
    gains="Kqv Kqp Kqi Kvp Kvi",
    shapes="Trv Tp Tiq Tpord",
    aliases="REECBU1",
)
REECA1 = replace(
    REECB1,
    name="REECA1",
    constants="Vdip Vup Trv dbd1 dbd2 Kqv Iqh1 Iql1 Vref0 Iqfrz Thld Thld2 Tp QMax QMin VMAX VMIN "
    "Kqp Kqi Kvp Kvi Vbias Tiq dPmax dPmin PMAX PMIN Imax Tpord "
    + " ".join(f"V{axis}{k} I{axis}{k}" for axis in "qp" for k in "1234"),
    flags="IB PFFLAG VFLAG QFLAG PFLAG PQFLAG",
    aliases="REECAU1",
)
