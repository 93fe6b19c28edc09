"""Machines whose air-gap flux divides every reactance beyond the leakage."""

from collections.abc import Callable
from typing import TypeAlias

from skpmu._typing import Array
from skpmu.grid.devices._diagram import Signal, magnitude
from skpmu.grid.devices._model import Constants
from skpmu.grid.devices.machines._windings import SATURATION_PASSES, on_axes, stator

# From the air-gap flux and the current's magnitude to the divisors of the d and the q axis.
Divisors: TypeAlias = Callable[[Constants, Signal, Signal], tuple[Signal, Signal]]


def at_rest(
    c: Constants, divisors: Divisors, voltage: Array, current: Array
) -> tuple[Array, Array, Array]:
    """The rotor angle, the subtransient voltage, and the current over its divisors, as d + jq."""
    on_d, on_q = divisors(c, abs(voltage + (c.Ra + 1j * c.Xl) * current), abs(current))
    angle, voltage, current = on_axes(c, voltage, current, _saturated(c, c.Xq, on_q))
    ed = voltage.real - _saturated(c, c["X''q"], on_q) * current.imag
    eq = voltage.imag + _saturated(c, c["X''d"], on_d) * current.real
    return angle, ed + 1j * eq, current.real / on_d + 1j * current.imag / on_q


def saturated_stator(
    c: Constants, divisors: Divisors, emf: tuple[Signal, Signal], vd: Signal, vq: Signal
) -> tuple[Array, Array, Array, Signal, Signal]:
    """Id, Iq, the torque and the two divisors."""
    on_d = on_q = 1.0
    for _ in range(SATURATION_PASSES if c.has("S(1.2)") else 1):
        xd, xq = _saturated(c, c["X''d"], on_d), _saturated(c, c["X''q"], on_q)
        id, iq, torque = stator(c, emf, vd, vq, xd, xq)
        flux = magnitude(vd + c.Ra * id - c.Xl * iq, vq + c.Ra * iq + c.Xl * id)
        on_d, on_q = divisors(c, flux, magnitude(id, iq))
    return id, iq, torque, on_d, on_q


def _saturated(c: Constants, reactance: Signal, divisor: Signal) -> Signal:
    return c.Xl + (reactance - c.Xl) / divisor
