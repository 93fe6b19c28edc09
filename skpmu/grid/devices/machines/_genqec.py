"""GENQEC: GENROU's windings with saturated reactances, and a field current that Id raises.

The order of its constants and the bound on Kw Id are as InterPSS reports them from PSS/E.
"""

import numpy as np

from skpmu._typing import Array
from skpmu.grid.devices._diagram import Diagram, Signal, greater, lesser, quadratic_saturation
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices.machines._air_gap import at_rest, saturated_stator
from skpmu.grid.devices.machines._windings import Axis, Outputs, exponential, quadratic

_MOST_COMPENSATION = 0.4


def _divisors(c: Constants, flux: Signal, current: Signal) -> tuple[Signal, Signal]:
    if c.SatFlag == 2:  # S itself is a parabola
        saturation = quadratic_saturation(flux, 1.0, c["S(1.0)"], 1.2, c["S(1.2)"] / 1.2)
    else:
        saturation = 0.0 if c.SatFlag < 0 else (quadratic if c.SatFlag else exponential)(c, flux)
    return 1 + saturation, 1 + saturation


def _start(c: Constants, voltage: Array, current: Array) -> dict[str, Array]:
    angle, emf, current = at_rest(c, _divisors, voltage, current)
    c["axes"] = direct, quadrature = Axis(c, "d"), Axis(c, "q")
    windings = direct.start(emf.imag, current.real) | quadrature.start(emf.real, -current.imag)
    return {"delta": angle} | windings


def _diagram(d: Diagram, c: Constants, vd: Signal, vq: Signal) -> Outputs:
    direct, quadrature = c.axes
    emf = quadrature.emf(d), direct.emf(d)
    id, iq, torque, divisor, _ = saturated_stator(c, _divisors, emf, vd, vq)
    if (reaction := quadrature.reaction(d, -iq, divisor)) is not None:
        d.rate("ed", -reaction / c["T'qo"])
    compensation = lesser(greater(np.abs(c.Kw) * id, -_MOST_COMPENSATION), _MOST_COMPENSATION)
    return id, iq, torque, direct.reaction(d, id, divisor) / (1 - compensation)


GENQEC = Model(
    "GENQEC",
    "machine",
    _diagram,
    "T'do T''do T'qo T''qo H D Xd Xq X'd X'q X''d X''q Xl S(1.0) S(1.2) Kw",
    flags="SatFlag",
    nonzero="T'do T''do T''qo Xd Xq X''d X''q",
    gains="Xd Xq X'd X'q X''d X''q Xl",
    shapes="T'do T''do T'qo T''qo",
    start=_start,
)
