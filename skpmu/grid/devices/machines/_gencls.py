"""GENCLS: a constant voltage behind the raw file's ZR and ZX."""

from skpmu._typing import Array
from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices.machines._windings import Outputs, on_axes, stator


def _start(c: Constants, voltage: Array, current: Array) -> dict[str, Array]:
    angle, voltage, current = on_axes(c, voltage, current, c.ZX)
    c["emf"] = voltage.imag + c.ZX * current.real
    return {"delta": angle}


def _diagram(d: Diagram, c: Constants, vd: Signal, vq: Signal) -> Outputs:
    return *stator(c, (0.0, c.emf), vd, vq, c.ZX, c.ZX), None


GENCLS = Model("GENCLS", "machine", _diagram, "H D", start=_start)
