"""The controls of the grid tables. They have no limits, and act on departures from the start."""

from collections.abc import Sequence

import numpy as np

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit


def _governor(d: Diagram, c: Constants, unit: Unit) -> Signal:
    if not c.has("gain"):
        return unit.pm_start
    leads, lags = (c.T3, c.T4), (c.Tc, c.T5, c.Ts)
    return unit.pm_start + _filter(d, "governor", unit.speed * -c.gain, leads, lags)


def _stabiliser(d: Diagram, c: Constants, unit: Unit) -> Signal:
    washed = d.washout("washout", unit.speed * c.K, c.Tw)
    return _filter(d, "pss", washed, (c.Tn1, c.Tn2), (c.Td1, c.Td2))


def _exciter(d: Diagram, c: Constants, unit: Unit) -> Signal:
    error = unit.vs - d.lag("sensor", d.change("voltage", unit.voltage), c.Tr)
    if c.has("Te"):
        efd = d.state("efd")
        error = error - d.derivative("feedback", efd, c.Kf, c.Tf)
    output = _filter(d, "exciter", error * c.Ka, (c.Tc,), (c.Tb, c.Ta))
    if not c.has("Te"):
        return unit.efd_start + output / c.Ke
    field = unit.efd_start + efd
    saturation = d.change("saturation", c.Ae * np.exp(c.Be * field) * field) if c.has("Ae") else 0
    d.rate("efd", (output - efd * c.Ke - saturation) / c.Te)
    return field


def _filter(
    d: Diagram, name: str, signal: Signal, leads: Sequence[Signal], lags: Sequence[Signal]
) -> Signal:
    """A product of factors 1 + sT over another."""
    leads = [time for time in leads if time.any()]
    for k, lag in enumerate(time for time in lags if time.any()):
        signal = d.lead_lag(f"{name}{k + 1}", signal, leads[k] if k < len(leads) else 0.0, lag)
    return signal


GOVERNOR = Model(
    "governor", "governor", _governor, "gain Ts Tc T3 T4 T5", gains="gain", shapes="Ts Tc T3 T4 T5"
)
STABILISER = Model(
    "pss", "stabiliser", _stabiliser, "K Tw Tn1 Td1 Tn2 Td2", gains="K", shapes="Tn1 Td1 Tn2 Td2"
)
EXCITER = Model(
    "exciter",
    "exciter",
    _exciter,
    "Ka Tr Ta Tb Tc Ke Te Kf Tf Ae Be",
    gains="Ka Kf",
    shapes="Tr Ta Tb Tc Te Tf",
)
