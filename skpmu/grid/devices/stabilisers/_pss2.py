"""PSS2A and PSS2B: the integral of accelerating power. PSS2B adds limits and a lead-lag."""

from dataclasses import replace

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.stabilisers._inputs import measured


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    def branch(k: int, washouts: tuple[str, str], lag: Signal) -> Signal:
        signal = measured(d, unit, c[f"ICS{k}"])
        signal = d.limit(f"input{k}", signal, c.get(f"VS{k}MIN"), c.get(f"VS{k}MAX"))
        signal = d.change(f"input{k}", signal)
        for name in washouts:
            signal = d.washout(f"washout{name[-1]}", signal, c[name])
        return d.lag(f"input{k}", signal, lag)

    power = c.Ks2 * branch(2, ("Tw3", "Tw4"), c.T7)
    signal = branch(1, ("Tw1", "Tw2"), c.T6) + c.Ks3 * power
    for k in range(c.N * c.M):
        signal = d.lead_lag(f"tracker{k + 1}", signal, c.T8 * (k % c.M == 0), c.T9)
    signal = c.Ks1 * (signal - power)
    stages = [(c.T1, c.T2), (c.T3, c.T4), (c.get("T10", 0.0), c.get("T11", 0.0))]
    for k, (lead, lag) in enumerate(stages, 1):
        signal = d.lead_lag(f"pss{k}", signal, lead, lag)
    return d.limit("output", signal, c.VSTMIN, c.VSTMAX)


_SHARED = "Tw1 Tw2 T6 Tw3 Tw4 T7 Ks2 Ks3 T8 T9 Ks1 T1 T2 T3 T4"
PSS2A = Model(
    "PSS2A",
    "stabiliser",
    _diagram,
    f"{_SHARED} VSTMAX VSTMIN",
    flags="ICS1 IB1 ICS2 IB2 M N",
    gains="Ks1",
    shapes="Ks2 T1 T2 T3 T4",
)
PSS2B = replace(
    PSS2A,
    name="PSS2B",
    constants=f"{_SHARED} T10 T11 VS1MAX VS1MIN VS2MAX VS2MIN VSTMAX VSTMIN",
    shapes="Ks2 T1 T2 T3 T4 T10 T11",
)
