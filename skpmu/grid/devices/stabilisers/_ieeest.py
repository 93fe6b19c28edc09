"""IEEEST: a notch filter, two lead-lags and a washout."""

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.stabilisers._inputs import measured, washed_out


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    signal = _notch(d, c, d.change("input", measured(d, unit, c.ICS)))
    signal = d.lead_lag("pss2", d.lead_lag("pss1", signal, c.T1, c.T2), c.T3, c.T4)
    output = d.limit("output", washed_out(d, c.KS * signal, c.T5, c.T6), c.LSMIN, c.LSMAX)
    if c.has("VCU"):
        output = output * (unit.voltage.real < c.VCU)
    return output * (unit.voltage.real > c.VCL) if c.has("VCL") else output


def _notch(d: Diagram, c: Constants, signal: Signal) -> Signal:
    """(1 + A5 s + A6 s²) / ((1 + A1 s + A2 s²) (1 + A3 s + A4 s²))"""
    first, last = (c.A1, c.A2), (c.A3, c.A4)
    if not c.has("A4"):
        first, last = (
            (last, first) if c.has("A2") else ((0 * c.A1,) * 2, (c.A1 + c.A3, c.A1 * c.A3))
        )
    derivatives = _low_pass(d, "notch", _low_pass(d, "filter", signal, *first)[0], *last)
    return sum(weight * part for weight, part in zip((1, c.A5, c.A6), derivatives, strict=False))


def _low_pass(d: Diagram, name: str, signal: Signal, a1: Signal, a2: Signal) -> list[Signal]:
    """The output of 1 / (1 + a1 s + a2 s²), and as many of its derivatives as it has poles."""
    if not a2.any():
        output = d.lag(name, signal, a1)
        return [output, (signal - output) / a1] if a1.any() else [output]
    output, rate = d.state(name), d.state(f"{name}rate")
    d.rate(name, rate)
    d.rate(f"{name}rate", second := (signal - output - a1 * rate) / a2)
    return [output, rate, second]


IEEEST = Model(
    "IEEEST",
    "stabiliser",
    _diagram,
    "A1 A2 A3 A4 A5 A6 T1 T2 T3 T4 T5 T6 KS LSMAX LSMIN VCU VCL",
    flags="ICS IB",
    gains="KS",
    shapes="T1 T2 T3 T4",
)
