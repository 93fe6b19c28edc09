"""GENROU and GENROE: round rotors whose subtransient flux saturates on both axes.

As described in GridKit's GENROU and OpenIPSL's GENROU and GENROE.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from skpmu._typing import Array
from skpmu.grid.devices._diagram import Diagram, Signal, magnitude
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices.machines._windings import (
    Axis,
    Outputs,
    exponential,
    on_axes,
    quadratic,
    stator,
)

_Curve = Callable[[Constants, Signal], Signal]


def start(curve: _Curve, c: Constants, voltage: Array, current: Array) -> dict[str, Array]:
    x = c["X''d"]
    saturation = curve(c, abs(voltage + (c.Ra + 1j * x) * current))
    xq = x + (c.Xq - x) / (1 + saturation * (c.Xq - c.Xl) / (c.Xd - c.Xl))
    angle, voltage, current = on_axes(c, voltage, current, xq)
    emf = voltage + 1j * x * current
    c["axes"] = direct, quadrature = Axis(c, "d"), Axis(c, "q")
    windings = direct.start(emf.imag, current.real) | quadrature.start(emf.real, -current.imag)
    return {"delta": angle} | windings


def diagram(curve: _Curve, d: Diagram, c: Constants, vd: Signal, vq: Signal) -> Outputs:
    direct, quadrature = c.axes
    ed, eq = quadrature.emf(d), direct.emf(d)
    id, iq, torque = stator(c, (ed, eq), vd, vq, c["X''d"], c["X''d"])
    saturation = curve(c, magnitude(ed, eq)) if c.has("S(1.2)") else 0.0
    loss = ed * saturation * ((c.Xq - c.Xl) / (c.Xd - c.Xl))
    if (reaction := quadrature.reaction(d, -iq, loss=loss)) is not None:
        d.rate("ed", -reaction / c["T'qo"])
    return id, iq, torque, direct.reaction(d, id, loss=eq * saturation)


GENROU = Model(
    "GENROU",
    "machine",
    partial(diagram, quadratic),
    "T'do T''do T'qo T''qo H D Xd Xq X'd X'q X''d Xl S(1.0) S(1.2)",
    nonzero="T'do T''do T''qo Xd Xq X''d",
    gains="Xd Xq X'd X'q X''d Xl",
    shapes="T'do T''do T'qo T''qo",
    aliases="GENDCO",  # adds the stator's DC offset, which acts only in faults
    start=partial(start, quadratic),
)
GENROE = replace(
    GENROU,
    name="GENROE",
    diagram=partial(diagram, exponential),
    aliases="",
    start=partial(start, exponential),
)
