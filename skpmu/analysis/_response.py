"""The frequency response to a loss of generation or load, as operators report it.

The textbook's inertia, loss × f / (2 RoCoF), is too large, because the loads fall with the voltage
and take up part of the loss. So each machine's inertia comes from its own measured power. Twice
integrated, its swing equation M δ'' = ΔPm − ΔP reads

    ∬ΔP = −M (θ + X ΔP) + c + g t⁴,

where θ is the angle that its PMU sees, X the reactance from there to the rotor, c the leap of the
flux at the first instant, and the last term the governor's first answer.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, signal

from skpmu._typing import Array
from skpmu.analysis._recording import Recording, quantity_of
from skpmu.analysis._setting import Setting
from skpmu.estimators.forced._terminals import MEGAWATTS, Terminal
from skpmu.numerics._disturbances.channels import in_hertz
from skpmu.numerics._unwrap import TURN

RESPONSE_COLUMNS = [
    *("loss", "lost_sites", "mw_lost", "mw_picked_up", "before_hz", "rocof_hz_per_s"),
    *("rocof_window_s", "nadir_hz", "nadir_after_s", "settled_hz", "mw_per_decihertz"),
    *("inertia_mws", "measured_inertia_mws"),
]
# Seconds from the event. The mean before and the settled one are those of NERC's BAL-003.
_BEFORE, _SETTLED, _NADIR_WITHIN = 16.0, (20.0, 52.0), 30.0
_ROCOF_WINDOW, _FILTER, _INERTIAL = 0.5, 0.1, 1.0
_SMOOTHING = 0.4  # s
_LEAST_EXCURSION = 0.02  # Hz, unless a unit is seen to stop
_LASTING = 0.4  # share of its extreme that the frequency keeps, as after no fault or swing
_STOPPED = 0.5  # share of its power that a unit has lost
_WHOLE_SYSTEM = 0.8  # share of the loss that the measured machines pick up if they are all


class _Plant(NamedTuple):
    """A unit around the event: its angle in rad, and its power in MW or per unit."""

    name: str
    kind: str
    machine: str | None
    angle: pd.Series
    power: pd.Series  # positive before the event


def frequency_response(
    event: pd.Series,
    span: tuple[float, float],
    recording: Recording,
    setting: Setting,
    terminals: tuple[list[Terminal], str],
) -> dict[str, Any]:
    """The columns `RESPONSE_COLUMNS` that the PMUs determine, or none if nothing was lost.

    `span` is the time between the event before and the next.
    """
    onset = event["start"] - recording.dt / 2
    near = recording.regular.loc[max(span[0], onset - _BEFORE) : min(span[1], onset + _SETTLED[1])]
    near = near.set_axis(near.index - onset)
    if len(near.loc[:0]) < 3 or len(near.loc[2 * _INERTIAL :]) < 3:
        return {}
    nominal = setting.grid.frequency if setting.grid else recording.reading.nominal_frequency
    plants = [p for one in terminals[0] if one.is_unit and (p := _plant(near, one, setting))]
    megawatts = 1.0 if terminals[1] == MEGAWATTS else np.nan
    lost = [p for p in plants if p.power.loc[_FILTER : 2 * _INERTIAL].median() < _left(p, _STOPPED)]
    running = [p for p in plants if p.kind != "load" and all(p is not one for one in lost)]
    is_timed = event["kind"] == "jump" or bool(lost)
    rotors = [fit for p in running if is_timed and (fit := _rotor(p, recording.dt))]

    hertz = _mean_frequency(near, recording, nominal)
    if rotors and _are_all(running, lost, setting):
        angle: pd.Series = sum(inertia * own for inertia, own in rotors) / sum(m for m, _ in rotors)
        hertz = _smoothed(angle.diff() / (TURN * recording.dt), recording.dt) + (nominal or 0)
    figures = _excursion(hertz, is_timed, _LEAST_EXCURSION / (4 if lost else 1))
    if not figures:
        return {}
    sign = 1 if figures["loss"] == "generation" else -1
    lost = [p for p in lost if (p.kind == "load") == (sign < 0)]
    loss = sum(_left(p, 1) - p.power.loc[_FILTER : 2 * _INERTIAL].median() for p in lost) or np.nan
    picked = sum(p.power.loc[_FILTER:_ROCOF_WINDOW].mean() - _left(p, 1) for p in running) or np.nan
    inertia = sum(inertia for inertia, _ in rotors) * np.pi * (nominal or np.nan) or np.nan
    is_whole = _are_all(running, lost, setting) and (
        setting.grid is not None or sign * picked > _WHOLE_SYSTEM * loss
    )
    change = abs(figures["settled_hz"] - figures["before_hz"])
    figures |= {
        "lost_sites": [plant.name for plant in lost],
        "mw_lost": megawatts * loss,
        "mw_picked_up": megawatts * sign * picked,
        "mw_per_decihertz": megawatts * loss / (10 * change),
        "measured_inertia_mws": megawatts * inertia,
        "inertia_mws": megawatts * inertia if is_whole else np.nan,
    }
    if figures["before_hz"] < 10:  # only its changes are known
        figures |= dict.fromkeys(("before_hz", "nadir_hz", "settled_hz"), np.nan)
    return figures


def _left(plant: _Plant, share: float) -> float:
    """That share of a plant's power just before the event."""
    return share * plant.power.loc[-_INERTIAL:-_FILTER].mean()


def _plant(near: pd.DataFrame, terminal: Terminal, setting: Setting) -> _Plant | None:
    """A unit, if it carries power."""
    power, _, angle, _ = (pd.Series(own, near.index) for own in terminal.signals(near).T)
    if (current := near.get(f"im_{terminal.name}")) is not None:
        power[current == 0] = 0.0  # a dead terminal has no angle
    before, unit = power.loc[-_INERTIAL:-_FILTER], setting.unit_at(terminal.name)
    if not abs(before.mean()) > 10 * before.diff().std():
        return None
    machine = unit and unit.machine
    return _Plant(terminal.name, terminal.kind, machine, angle, power * np.sign(before.mean()))


def _rotor(plant: _Plant, dt: float) -> tuple[float, pd.Series] | None:
    """A machine's inertia M and its rotor's angle, or None for a plant that gives no inertia."""
    before = plant.angle.loc[-_INERTIAL:-_FILTER].dropna()
    change = (plant.power - _left(plant, 1)).interpolate(limit=3)
    early = change.loc[-_FILTER:_INERTIAL]
    if len(before) < 3 or early.isna().any() or len(early.loc[_FILTER:]) < 8:
        return None
    drift = np.polyval(np.polyfit(before.index, before, 1), early.index)
    turned = plant.angle.interpolate(limit=3)[early.index] - drift
    once = integrate.cumulative_trapezoid(early, dx=dt, initial=0)
    twice = integrate.cumulative_trapezoid(once, dx=dt, initial=0)
    design = np.c_[turned, early, np.ones(len(early)), early.index.to_numpy() ** 4]
    rows = (early.index >= _FILTER) & np.isfinite(design).all(axis=1)
    if rows.sum() < 8:
        return None
    inertia, coupling = -np.linalg.lstsq(design[rows], twice[rows])[0][:2]
    return (inertia, plant.angle + coupling / inertia * change) if inertia > 0 else None


def _are_all(running: list[_Plant], lost: list[_Plant], setting: Setting) -> bool:
    """Whether no machine of the grid, if there is one, is left unmeasured."""
    seen = {plant.machine for plant in (*running, *lost)}
    return set(setting.grid.machines) <= seen if setting.grid else bool(lost)


def _mean_frequency(near: pd.DataFrame, recording: Recording, nominal: float | None) -> pd.Series:
    """The mean over the sites that keep together, which a unit that has tripped does not."""
    if not (names := recording.channels("freq", "omega", "va", "delta")):
        return pd.Series(np.nan, near.index)
    quantity = quantity_of(names[0])
    sites = pd.DataFrame(in_hertz(near[names].to_numpy(), recording.dt, quantity), near.index)
    apart = sites.sub(sites.median(axis=1), axis=0).loc[_INERTIAL:].abs().median()
    hertz = sites.loc[:, apart <= max(5 * apart.median(), _LEAST_EXCURSION)].mean(axis=1)
    return _smoothed(hertz, recording.dt) + (0 if abs(hertz.median()) > 10 else nominal or 0)


def _smoothed(hertz: pd.Series, dt: float) -> pd.Series:
    """Without the leap of the angles at the event, which a PMU takes for a frequency."""
    hertz = hertz.mask(np.abs(hertz.index) <= _FILTER + dt / 2)
    hertz = hertz.rolling(3, 1, center=True).median().where(hertz.notna())
    filled: Array = hertz.interpolate(limit_direction="both").to_numpy()
    width = round(_SMOOTHING / dt) | 1
    if 3 < width <= len(filled) and np.isfinite(filled).all():
        filled = signal.savgol_filter(filled, width, 2)
    return pd.Series(filled, hertz.index).where(hertz.notna())


def _excursion(hertz: pd.Series, is_timed: bool, least: float) -> dict[str, Any]:
    """The figures of the frequency alone, if it moves one way and stays."""
    before, last = hertz.loc[:0].mean(), hertz.loc[-_INERTIAL:0].mean()
    moved = hertz.loc[0:_NADIR_WITHIN].dropna() - last
    if moved.isna().all():
        return {}
    lasting = moved.loc[_INERTIAL:].mean()
    time = (moved * np.sign(lasting)).idxmax() if np.isfinite(lasting) else moved.index[0]
    extreme = moved[time]
    if not (abs(extreme) > max(least, 4 * hertz.loc[:0].std()) and lasting / extreme > _LASTING):
        return {}
    # A slow fall is lost in the noise of half a second.
    is_steep = is_timed and abs(moved.loc[:_INERTIAL].iloc[-1:].sum()) > abs(extreme) / 5
    window = _ROCOF_WINDOW if is_steep else max(_ROCOF_WINDOW, round(time / 3, 1))
    settled = hertz.loc[_SETTLED[0] :].dropna()
    return {
        "loss": "generation" if extreme < 0 else "load",
        "before_hz": before,
        "rocof_hz_per_s": np.interp(window, moved.index, moved) / window,
        "rocof_window_s": window,
        "nadir_hz": last + extreme,
        "nadir_after_s": time,
        "settled_hz": settled.mean() if len(settled) and np.ptp(settled.index) >= 2 else np.nan,
    }
