"""REGCA1: a current source that is aligned with its terminal voltage.

WECC's second-generation renewable models, this one and its controls, are as described in OpenIPSL
and GridKit.
"""

import numpy as np

from skpmu.grid.devices._diagram import Diagram, Signal, greater, magnitude, ramp
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Phasor, Unit


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Phasor:
    rating = unit.rating
    real, imaginary = (part / rating.GTAP for part in unit.sensed[0])
    bus = magnitude(real, imaginary)
    passed = ramp(bus, c.Lvpnt0, c.Lvpnt1)
    absorbed = c.Khv * greater(bus - c.Volim, 0)
    start = np.zeros(1, complex)
    if d.is_starting:
        current = unit.start * rating.GTAP / rating.size
        terminal = real + 1j * imaginary + (rating.RT + 1j * rating.XT) * current
        start = np.conj(current) * terminal / abs(terminal)
        start = start.real / passed + 1j * (start.imag + absorbed)
    start = d.held("current", start)

    active = passed * d.state("ip", start.real)
    reactive = d.limit("absorption", d.state("iq", start.imag) - absorbed, c.Iolim, None)
    # Behind a step-up transformer in the generator record, the terminal leads the bus.
    across = rating.XT * active - rating.RT * reactive
    along = np.sqrt(greater(bus**2 - across**2, 1e-6))
    unit.voltage = along + rating.RT * active + rating.XT * reactive
    unit.p, unit.q = unit.voltage * active, unit.voltage * reactive
    if unit.wants_rates:
        _follow(d, c, unit, start)
    cos, sin = real * along - imaginary * across, imaginary * along + real * across
    scale = rating.size / rating.GTAP / bus**2
    return (active * cos + reactive * sin) * scale, (active * sin - reactive * cos) * scale


def _follow(d: Diagram, c: Constants, unit: Unit, start: Signal) -> None:
    ip, iq = unit.run("controller", start.real, start.imag, default=(start.real, start.imag))
    ceiling = None
    if c.Lvplsw:
        sensed = d.lag("lvpl", unit.voltage, c.Tfltr)
        # Above the breakpoint the limit is lifted, here along a steep line.
        ceiling = c.Lvpl1 * ramp(sensed, c.Zerox, c.Brkpt) + 100 * greater(sensed - c.Brkpt, 0)
    rising = d.limit("recovery", (ip - d.state("ip")) / c.Tg, None, c.Rrpwr)
    d.integrator("ip", rising, high=ceiling)
    # Only the rate that leads back to the output at the start is limited.
    low = np.where(start.imag < 0, c.Iqrmin, -1e6)
    high = np.where(start.imag > 0, c.Iqrmax, 1e6)
    d.rate("iq", d.limit("reactive recovery", (iq - d.state("iq")) / c.Tg, low, high))


REGCA1 = Model(
    "REGCA1",
    "converter",
    _diagram,
    "Tg Rrpwr Brkpt Zerox Lvpl1 Volim Lvpnt1 Lvpnt0 Iolim Tfltr Khv Iqrmax Iqrmin Accel",
    flags="Lvplsw",
    nonzero="Tg",
    shapes="Tg",
    aliases="REGCAU1",
)
