"""GENTPJ: WECC's type J machine, whose saturation grows with the stator current.

As described in OpenIPSL's GENTPJ.
"""

import numpy as np

from skpmu._typing import Array
from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices.machines._air_gap import at_rest, saturated_stator
from skpmu.grid.devices.machines._windings import Outputs, quadratic


def _divisors(c: Constants, flux: Signal, current: Signal) -> tuple[Signal, Signal]:
    saturation = quadratic(c, flux + c.Kis * current)
    return 1 + saturation, 1 + saturation * (c.Xq / c.Xd)


def _steps(c: Constants, axis: str) -> tuple[Array, Array]:
    """X − X' and X' − X''. The equations divide by the second."""
    transient = c[f"X'{axis}"] if c.has(f"T'{axis}o") else c[f"X{axis}"]
    lower = np.maximum(transient - c[f"X''{axis}"], 1e-3)
    return c[f"X{axis}"] - c[f"X''{axis}"] - lower, lower


def _start(c: Constants, voltage: Array, current: Array) -> dict[str, Array]:
    angle, emf, current = at_rest(c, _divisors, voltage, current)
    states = {"delta": angle, "eq": emf.imag + _steps(c, "d")[1] * current.real, "fluxd": emf.imag}
    if c.has("T'qo"):
        states["ed"] = emf.real - _steps(c, "q")[1] * current.imag
    return states | {"fluxq": emf.real}


def _diagram(d: Diagram, c: Constants, vd: Signal, vq: Signal) -> Outputs:
    emf = d.state("fluxq"), d.state("fluxd")
    id, iq, torque, on_d, on_q = saturated_stator(c, _divisors, emf, vd, vq)

    def reaction(axis: str, main: Signal, current: Signal, divisor: Signal) -> Array:
        (upper, lower), gap = _steps(c, axis), main - d.state(f"flux{axis}")
        d.rate(f"flux{axis}", (gap * divisor - lower * current) / c[f"T''{axis}o"])
        return (main + gap * (upper / lower)) * divisor

    if c.has("T'qo"):
        d.rate("ed", -reaction("q", d.state("ed"), -iq, on_q) / c["T'qo"])
    else:
        reaction("q", 0.0, -iq, on_q)
    return id, iq, torque, reaction("d", d.state("eq"), id, on_d)


GENTPJ = Model(
    "GENTPJ",
    "machine",
    _diagram,
    "T'do T''do T'qo T''qo H D Xd Xq X'd X'q X''d X''q Xl S(1.0) S(1.2) Kis",
    nonzero="T'do T''do T''qo Xd Xq X''d X''q",
    gains="Xd Xq X'd X'q X''d X''q Xl",
    shapes="T'do T''do T'qo T''qo",
    aliases="GENTPJ1 GENTPJU1",
    start=_start,
)
