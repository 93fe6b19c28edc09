"""What excitation systems share: the voltage error, rotating exciters and the rectifier.

The diagrams are those of IEEE 421.5 in PSS/E's form, as described in OpenIPSL.
"""

import numpy as np

from skpmu._typing import Array
from skpmu.grid.devices._diagram import (
    Diagram,
    Signal,
    greater,
    lesser,
    magnitude,
    quadratic_saturation,
)
from skpmu.grid.devices._model import Constants
from skpmu.grid.devices._unit import Unit

SATURATION = "E1 SE(E1) E2 SE(E2)"


def voltage_error(d: Diagram, c: Constants, unit: Unit, at_rest: Signal) -> Array:
    """Vref − V + Vs, with the set point that makes it ``at_rest`` at the operating point."""
    sensed = d.lag("sensor", unit.voltage, c.get("TR", 0.0))
    return d.held("reference", sensed + at_rest) - sensed + unit.vs


def saturation(c: Constants, voltage: Signal) -> Signal:
    return quadratic_saturation(voltage, c.E1, c["SE(E1)"], c.E2, c["SE(E2)"])


def rectified(source: Signal, drop: Signal) -> Array:
    """VE FEX(IN), where ``drop`` is KC Ifd."""
    loading = drop / source
    middle = np.sqrt(greater(0.75 - loading**2, 1e-12))
    share = np.where(loading.real <= 0.75, middle, greater(1.732 * (1 - loading), 0))
    return source * np.where(loading.real <= 0.433, lesser(1 - 0.577 * loading, 1), share)


def compound_source(c: Constants, unit: Unit) -> Array:
    """VB, from the terminal's voltage and current through the rectifier."""
    (vd, vq), (id, iq) = unit.terminal, unit.current
    angle, leakage = np.deg2rad(c.get("THETAP", 0.0)), c.get("XL", 0.0)
    real, imaginary = vd - leakage * iq, vq + leakage * id
    cos, sin = c.KP * np.cos(angle), c.KP * np.sin(angle)
    source = magnitude(
        real * cos - imaginary * sin - c.KI * iq, real * sin + imaginary * cos + c.KI * id
    )
    return rectified(source, c.KC * unit.ifd)


class DcExciter:
    """1 / (KE + SE + sTE), with the KE and VRMAX that PSS/E works out if they are zero."""

    def __init__(self, d: Diagram, c: Constants, unit: Unit) -> None:
        self._d, self._time, start = d, c.TE, unit.efd_start
        self.low, self.high = c.VRMIN, c.VRMAX
        if not c.has("VRMAX"):
            self.high = (c["SE(E2)"] + np.maximum(c.KE, 0)) * c.E2
            self.low = -self.high
        extra = saturation(c, start)
        ke = c.KE if c.has("KE") else (self.high / 10 - extra) / start
        self.at_rest = ke * start + extra
        self.efd = d.state("efd", start)
        self._needed = ke * self.efd + saturation(c, self.efd)

    def drive(self, regulator: Signal, low: Signal = None) -> Array:
        return self._d.integrator("efd", (regulator - self._needed) / self._time, low=low)


class AcExciter:
    """An alternator with its rectifier. ``field`` is VFE, its own field current."""

    def __init__(self, d: Diagram, c: Constants, unit: Unit) -> None:
        self._d, self._time = d, c.TE
        start = _source_for(unit.efd_start, c.KC * unit.ifd) if d.is_starting else None
        voltage = greater(d.state("alternator", start), 1e-6)
        self.field = c.KE * voltage + saturation(c, voltage) + c.KD * unit.ifd
        self.at_rest = d.held("field", self.field)
        self._efd = rectified(voltage, c.KC * unit.ifd)

    def drive(self, regulator: Signal) -> Array:
        self._d.integrator("alternator", (regulator - self.field) / self._time, low=0.0)
        return self._efd


def _source_for(efd: Array, drop: Array) -> Array:
    """The inverse of `rectified`."""
    light, heavy = efd + 0.577 * np.maximum(drop, 0), efd / 1.732 + drop
    middle = np.sqrt((efd**2 + drop**2) / 0.75)
    return np.where(drop <= 0.433 * light, light, np.where(drop <= 0.75 * middle, middle, heavy))
