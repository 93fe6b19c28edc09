"""What the machine models share: the stator, a rotor axis with two windings, and saturation."""

from typing import Any, TypeAlias

import numpy as np

from skpmu._typing import Array
from skpmu.grid.devices._diagram import Diagram, Signal, greater, quadratic_saturation
from skpmu.grid.devices._model import Constants

# Id, Iq, the electrical torque, and the field current if there is a field winding.
Outputs: TypeAlias = tuple[Signal, Signal, Signal, Signal]

# Saturation depends on the stator current, and that on it. Each pass gains about a digit.
SATURATION_PASSES = 8


def stator(
    c: Constants, emf: tuple[Signal, Signal], vd: Signal, vq: Signal, xd: Signal, xq: Signal
) -> tuple[Array, Array, Array]:
    """Id, Iq and the torque, for a voltage behind the reactances of the two axes."""
    drop_d, drop_q, scale = emf[0] - vd, emf[1] - vq, 1 / (c.Ra**2 + xd * xq)
    if not c.has("Ra"):
        id, iq = drop_q * (xq * scale), drop_d * (-xd * scale)
        return id, iq, vd * id + vq * iq
    id, iq = (c.Ra * drop_d + xq * drop_q) * scale, (c.Ra * drop_q - xd * drop_d) * scale
    return id, iq, (vd + c.Ra * id) * id + (vq + c.Ra * iq) * iq


def on_axes(c: Constants, voltage: Array, current: Array, xq: Signal) -> tuple[Array, Array, Array]:
    """At rest: the rotor angle, and the voltage behind Ra and the current, each as d + jq."""
    behind = voltage + c.Ra * current
    angle = np.angle(behind + 1j * xq * current)
    turn = 1j * np.exp(-1j * angle)
    return angle, behind * turn, current * turn


def quadratic(c: Constants, flux: Signal) -> Signal:
    """S(ψ) = B (ψ − A)² / ψ"""
    return quadratic_saturation(flux, 1.0, c["S(1.0)"], 1.2, c["S(1.2)"]) / flux


def exponential(c: Constants, flux: Signal) -> Signal:
    """S(ψ) = S(1.0) ψˣ"""
    if not (c.has("S(1.0)") and c.has("S(1.2)")):
        return 0.0
    return c["S(1.0)"] * greater(flux, 0) ** (np.log(c["S(1.2)"] / c["S(1.0)"]) / np.log(1.2))


class Axis:
    """A main winding and a damper. Its current is Id on the d axis, and −Iq on the q axis.

    Without a main winding, as on the q axis where T'qo is zero, the damper alone remains.
    """

    def __init__(self, c: Constants, axis: str) -> None:
        self.has_main = f"T'{axis}o" in c and c.has(f"T'{axis}o")
        self.main, self.damper = ("eq", "fluxd") if axis == "d" else ("ed", "fluxq")
        self.x, self.leakage = c[f"X{axis}"], c.Xl
        self.transient = c[f"X'{axis}"] if self.has_main else self.x
        self.subtransient = c.get(f"X''{axis}", c["X''d"])
        self._damper_time = c[f"T''{axis}o"]
        self._span = np.maximum(self.transient - self.leakage, 1e-6)
        self._share = (self.transient - self.subtransient) / self._span

    def start(self, emf: Array, current: Array) -> dict[str, Array]:
        main = emf + (self.transient - self.subtransient) * current
        if not self.has_main:
            return {self.damper: emf}
        return {self.main: main, self.damper: main - self._span * current}

    def emf(self, d: Diagram) -> Array:
        """The voltage behind the subtransient reactance."""
        if not self.has_main:
            return d.state(self.damper)
        main = d.state(self.main)
        return main + (d.state(self.damper) - main) * self._share

    def reaction(self, d: Diagram, current: Signal, scale: Signal = 1.0, loss: Signal = 0.0) -> Any:
        """Give the damper its rate, and return the main winding's current.

        Saturation divides the reactances by ``scale``, or adds the current ``loss``.
        """
        damper = d.state(self.damper)
        if not self.has_main:
            pull = damper * scale + (self.x - self.subtransient) * current + loss
            d.rate(self.damper, -pull / self._damper_time)
            return None
        main = d.state(self.main)
        pull = (main - damper) * scale - self._span * current
        d.rate(self.damper, pull / self._damper_time)
        linked = current + pull * (self._share / self._span)
        return main * scale + (self.x - self.transient) * linked + loss
