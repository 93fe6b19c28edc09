"""Loads. Their drives are relative changes in their active and their reactive power."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Phasor, Unit


def _static(d: Diagram, c: Constants, unit: Unit) -> Phasor:
    """P and Q go with the powers alpha and beta of the voltage."""
    g, b, squared = _at_rest(d, unit)
    if (c.alpha != 2).any() or (c.beta != 2).any():
        level = (unit.sensed[0][0] ** 2 + unit.sensed[0][1] ** 2) / squared
        g, b = g * level ** (c.alpha / 2 - 1), b * level ** (c.beta / 2 - 1)
    return _injection(unit, g, b)


def _recovering(d: Diagram, c: Constants, unit: Unit) -> Phasor:
    """(5) and (6) of Wang, "Estimating Dynamic Load Parameters from Ambient PMU Measurements"."""
    *start, at_rest = _at_rest(d, unit)
    squared = unit.sensed[0][0] ** 2 + unit.sensed[0][1] ** 2
    for name, value, time in zip("gb", start, (c.tau_g, c.tau_b), strict=True):
        d.rate(name, (value * at_rest - d.state(name, value) * squared) / time)
    return _injection(unit, d.state("g"), d.state("b"))


def _at_rest(d: Diagram, unit: Unit) -> Signal:
    """The conductance, the inductive susceptance and the squared voltage."""
    if not d.is_starting:
        return d.held("load", None)
    voltage = unit.sensed[0][0] + 1j * unit.sensed[0][1]
    admittance = -unit.start / voltage
    return d.held("load", (admittance.real, -admittance.imag, abs(voltage) ** 2))


def _injection(unit: Unit, g: Signal, b: Signal) -> Phasor:
    (real, imaginary), g, b = unit.sensed[0], g * (-1 - unit.drives[0]), b * (1 + unit.drives[1])
    return g * real - b * imaginary, g * imaginary + b * real


STATIC = Model("load", "load", _static, "alpha beta")
RECOVERING = Model("dynamic_load", "load", _recovering, "tau_g tau_b")
