"""GENTRA: salient poles with a field winding and no damper."""

from skpmu._typing import Array
from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices.machines._windings import Outputs, on_axes, quadratic, stator


def _start(c: Constants, voltage: Array, current: Array) -> dict[str, Array]:
    angle, voltage, current = on_axes(c, voltage, current, c.Xq)
    return {"delta": angle, "eq": voltage.imag + c["X'd"] * current.real}


def _diagram(d: Diagram, c: Constants, vd: Signal, vq: Signal) -> Outputs:
    eq = d.state("eq")
    id, iq, torque = stator(c, (0.0, eq), vd, vq, c["X'd"], c.Xq)
    return id, iq, torque, eq * (1 + quadratic(c, eq)) + (c.Xd - c["X'd"]) * id


GENTRA = Model(
    "GENTRA",
    "machine",
    _diagram,
    "T'do H D Xd Xq X'd S(1.0) S(1.2) Af",
    nonzero="T'do Xq",
    gains="Xd Xq X'd",
    shapes="T'do",
    start=_start,
)
