"""GGOV1: General Electric's PID governor, with limiters on load and acceleration.

As described in OpenIPSL. The controllers that are not selected track the fuel order. PSS/E's
acceleration limiter moves that order step by step; here it bounds the valve's rate. The engine's
delay is Padé's of the first order.
"""

import numpy as np

from skpmu.grid.devices._diagram import Diagram, Signal, dead_band, lesser
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit

_ELECTRICAL_POWER, _VALVE, _FUEL_ORDER = 1, -1, -2  # what the droop acts on


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    size = c.Trate / unit.rating.MBASE if c.has("Trate") else 1.0
    start = unit.pm_start / size / c.Kturb + c.Wfnl
    valve, speed = d.state("valve", start), unit.speed
    fuel = valve * (1 + speed) if c.Flag else valve
    ceiling = lesser(_load_limit(d, c, fuel * (1 + speed) ** np.minimum(c.Dm, 0), start), c.Vmax)

    power = d.change("power", d.lag("wattmeter", unit.p / size, c.Tpelec))
    reference = d.pi("supervisor", -power, (0.0, c.Kimw), 0.0, -1.1 * c.R, 1.1 * c.R)

    def governor(order: Signal) -> Signal:
        droops = {_ELECTRICAL_POWER: power, _VALVE: valve - start, _FUEL_ORDER: order - start}
        miss = dead_band(reference - speed - c.R * droops.get(c.Rselect, 0.0), -c.db, c.db)
        error = d.limit("error", miss, c.minerr, c.maxerr)
        integral = d.state("governor", start) if c.has("Kigov") else start
        action = c.Kpgov * error + d.derivative("derivative", error, c.Kdgov, c.Tdgov)
        limited = d.limit("order", integral + action, c.Vmin, ceiling)
        if c.has("Kigov"):
            cut = (limited - integral - action) / c.Kpgov
            d.rate("governor", c.Kigov * (error + cut))
        return limited

    order = d.loop("loop", governor, start)
    if c.has("Kpload") and c.has("Kiload"):
        d.rate("limiter", (order - d.state("limiter")) * (c.Kiload / c.Kpload))
    fastest = c.Ropen
    if c.has("Ka") and c.has("Aset"):
        fastest = lesser(fastest, c.Ka * (c.Aset - d.derivative("acceleration", speed, 1, c.Ta)))
    d.rate("valve", d.limit("servo", (order - valve) / c.Tact, c.Rclose, fastest))
    burnt = d.lead_lag("engine", c.Kturb * (fuel - c.Wfnl), -c.Teng / 2, c.Teng / 2)
    return size * (d.lead_lag("turbine", burnt, c.Tc, c.Tb) - np.maximum(c.Dm, 0) * speed)


def _load_limit(d: Diagram, c: Constants, fuel: Signal, start: Signal) -> Signal:
    if not c.has("Kpload"):
        return np.inf
    exhaust = d.lag("exhaust", d.lead_lag("shield", fuel, c.Tsa, c.Tsb), c.Tfload)
    tracked = d.state("limiter", start) if c.has("Kiload") else start
    return tracked + c.Kpload * (c.Ldref / c.Kturb + c.Wfnl - exhaust)


GGOV1 = Model(
    "GGOV1",
    "governor",
    _diagram,
    "R Tpelec maxerr minerr Kpgov Kigov Kdgov Tdgov Vmax Vmin Tact Kturb Wfnl Tb Tc Teng Tfload "
    "Kpload Kiload Ldref Dm Ropen Rclose Kimw Aset Ka Ta Trate db Tsa Tsb Rup Rdown",
    flags="Rselect Flag",
    nonzero="Kpgov Tact Kturb",
    gains="R Kpgov Kigov",
    shapes="Tpelec Tact Tb Tc",
)
