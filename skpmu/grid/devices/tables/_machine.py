"""The machine of the gen table: classical, with a field winding, or with two axes."""

import numpy as np

from skpmu._typing import Array
from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices.machines._windings import Outputs, on_axes, stator


def _start(c: Constants, voltage: Array, current: Array) -> dict[str, Array]:
    # `with_reactance` changes x'd and keeps the voltage behind it.
    c["T'do"], before = c.Td0_p, c.xd_p - c.xd_p_change
    angle, voltage, current = on_axes(c, voltage, current, c.xq if c.has("Td0_p") else before)
    c["emf"] = voltage.imag + before * current.real
    c["power"] = (voltage * np.conj(current)).real
    c["field"] = c.emf + (c.xd - before) * current.real
    states = {"delta": angle} | ({"eq": c.emf} if c.has("Td0_p") else {})
    return states | ({"ed": voltage.real - c.xq_p * current.imag} if c.has("Tq0_p") else {})


def _diagram(d: Diagram, c: Constants, vd: Signal, vq: Signal) -> Outputs:
    if not c.has("Td0_p"):
        return *stator(c, (0.0, c.emf), vd, vq, c.xd_p, c.xd_p), None
    eq, ed = d.state("eq"), d.state("ed") if c.has("Tq0_p") else 0.0
    id, iq, torque = stator(c, (ed, eq), vd, vq, c.xd_p, c.xq_p if c.has("Tq0_p") else c.xq)
    if c.has("Tq0_p"):
        d.rate("ed", (iq * (c.xq - c.xq_p) - ed) / c.Tq0_p)
    return id, iq, torque, eq + (c.xd - c.xd_p) * id


MACHINE = Model(
    "gen",
    "machine",
    _diagram,
    "H D xd_p xd xq xq_p Td0_p Tq0_p",
    gains="xd_p xd xq xq_p",
    shapes="Td0_p Tq0_p",
    start=_start,
)
