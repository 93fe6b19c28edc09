"""The frequency response to a loss of generation or load, as operators report it.

The textbook's inertia, loss × f / (2 RoCoF), is too large, because the loads fall with the voltage
and take up part of the loss. So each machine's inertia comes from its own measured power. Twice
integrated, its swing equation M δ'' = ΔPm − ΔP reads

    ∬ΔP = −M δ + c(t) − ∫ (d θ + g lags(θ)),    δ = θ + X ΔP + a lag(ΔP) + b lag(ΔQ),

where θ is the angle that its PMU sees, and δ the rotor's: ahead by a reactance, and by the flux,
which lags. The terms in d and g are the damping and the governor's first answer. The machine is
already swinging when the event comes, so the equation is fitted on both sides of it, and the
parabola c takes its first angle, its first speed and its turbine's power. A governor's lead counts
as inertia, and a fast one's lag against it. Where minutes of ambient data have given M, that figure
is taken.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, optimize, signal

from skpmu._typing import Array
from skpmu.analysis._recording import Recording, quantity_of
from skpmu.analysis._setting import Setting
from skpmu.estimators.forced._terminals import MEGAWATTS, Terminal
from skpmu.numerics._disturbances.channels import in_hertz
from skpmu.numerics._unwrap import TURN

RESPONSE_COLUMNS = [
    *("loss", "frequency_of", "lost_sites", "mw_lost", "mw_picked_up", "before_hz"),
    *("rocof_hz_per_s", "rocof_window_s", "nadir_hz", "nadir_after_s", "settled_hz"),
    *("mw_per_decihertz", "inertia_mws", "measured_inertia_mws"),
]
# Seconds from the event. The mean before and the settled one are those of NERC's BAL-003.
_BEFORE, _SETTLED, _NADIR_WITHIN = 16.0, (20.0, 52.0), 30.0
_ROCOF_WINDOW, _FILTER, _INERTIAL = 0.5, 0.1, 1.0
_FITTED, _FLUX_LAG, _GOVERNOR_LAGS = (-3.0, 2.0), 1.0, (0.2, 3.0)  # s
_AVERAGED = 0.2  # s of the equation; the sensors' noise in single frames would shrink M
_SMOOTHING, _FORESIGHT = 0.4, 0.25  # s; the second is half of a class M filter at 20 frames/s
_LEAST_EXCURSION = 0.02  # Hz, unless a unit is seen to stop
_LASTING = 0.4  # share of its extreme that the frequency keeps, as after no fault or swing
_SHED = 0.25  # share of its power that a unit must lose, against the frequency, to be the cause
_FLAT = 0.03  # share of its depth within which the frequency lingers at its nadir
_TURNING = 2.0  # s of data that must follow, or the frequency may still be on its way
_DEAD = 0.02  # share of its current that an open breaker may seem to pass
_WHOLE_SYSTEM = 0.8  # share of the loss that the measured machines pick up if they are all


class _Plant(NamedTuple):
    """A unit around the event: its angle in rad, and its power in MW or per unit."""

    name: str
    kind: str
    machine: str | None
    angle: pd.Series
    power: pd.Series  # positive before the event
    reactive: pd.Series


def frequency_response(
    event: pd.Series,
    span: tuple[float, float],
    recording: Recording,
    setting: Setting,
    terminals: tuple[list[Terminal], str],
    inertias: dict[str, float],
) -> dict[str, Any]:
    """The columns `RESPONSE_COLUMNS` that the PMUs determine, or none if nothing was lost.

    `span` is the time between the event before and the next, and `inertias` are the sites' M in the
    unit of their power, as far as ambient data have given them.
    """
    onset = _onset(event, recording)
    near = recording.regular.loc[max(span[0], onset - _BEFORE) : min(span[1], onset + _SETTLED[1])]
    near = near.set_axis(near.index - onset)
    if len(near.loc[:0]) < 3 or len(near.loc[2 * _INERTIAL :]) < 3:
        return {}
    nominal = setting.grid.frequency if setting.grid else recording.reading.nominal_frequency
    plants = [p for one in terminals[0] if one.is_unit and (p := _plant(near, one, setting))]
    megawatts = 1.0 if terminals[1] == MEGAWATTS else np.nan
    hertz = _mean_frequency(near, recording, nominal)
    sign = 1 if hertz.loc[_INERTIAL:_NADIR_WITHIN].mean() < hertz.loc[-_INERTIAL:0].mean() else -1
    lost = [
        p
        for p in plants
        if (p.kind == "load") == (sign < 0) and _after(p) < (1 - _SHED) * _before(p)
    ]
    running = [p for p in plants if p.kind != "load" and all(p is not one for one in lost)]
    is_timed = event["kind"] == "jump" or bool(lost)
    fitted = running if is_timed and not recording.has_relative_angles else []
    rotors = [fit for p in fitted if (fit := _rotor(p, recording.dt, inertias.get(p.name)))]
    if is_central := bool(rotors) and _are_all(running, lost, setting):
        angle = sum(inertia * own for inertia, own in rotors) / sum(m for m, _ in rotors)
        rates = np.gradient(angle, recording.dt) / TURN
        hertz = _smoothed(pd.Series(rates, near.index), recording.dt) + (nominal or 0)
    if not (figures := _excursion(hertz, is_timed, _LEAST_EXCURSION / (4 if lost else 1))):
        return {}
    loss = sum(_before(p) - _after(p) for p in lost) or np.nan
    picked = sum(p.power.loc[_FILTER:_ROCOF_WINDOW].mean() - _before(p) for p in running) or np.nan
    inertia = sum(inertia for inertia, _ in rotors) * np.pi * (nominal or np.nan) or np.nan
    is_whole = is_central and (setting.grid is not None or sign * picked > _WHOLE_SYSTEM * loss)
    change = abs(figures["settled_hz"] - figures["before_hz"])
    figures |= {
        "frequency_of": "machines" if is_central else "sites",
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


def _onset(event: pd.Series, recording: Recording) -> float:
    """Between the frames of the steepest step, since a PMU's filter shows a jump early."""
    start, dt = event["start"], recording.dt
    sizes = [name for name in recording.trusted if quantity_of(name) in ("vm", "im", "p", "q")]
    steps = recording.regular.loc[start - _INERTIAL : start + _FORESIGHT, sizes].diff().abs()
    usual = steps.loc[: start - dt / 2].mean()
    heights = (steps / usual.where(usual > 0)).loc[start - dt / 2 :].sum(axis=1)
    return (heights.idxmax() if event["kind"] == "jump" and heights.any() else start) - dt / 2


def _before(plant: _Plant) -> float:
    return plant.power.loc[-_INERTIAL:-_FILTER].mean()


def _after(plant: _Plant) -> float:
    return plant.power.loc[_FILTER : 2 * _INERTIAL].median()


def _plant(near: pd.DataFrame, terminal: Terminal, setting: Setting) -> _Plant | None:
    """A unit, if it carries power."""
    power, reactive, angle, _ = (pd.Series(own, near.index) for own in terminal.signals(near).T)
    if (current := near.get(f"im_{terminal.name}")) is not None:
        # A current that has stopped has no angle.
        power[current.abs() < _DEAD * current.loc[:0].median()] = 0.0
    before, unit = power.loc[-_INERTIAL:-_FILTER], setting.unit_at(terminal.name)
    if not abs(before.mean()) > 10 * before.diff().std():
        return None
    machine = unit and unit.machine
    power *= np.sign(before.mean())
    return _Plant(terminal.name, terminal.kind, machine, angle, power, reactive.fillna(0))


def _rotor(plant: _Plant, dt: float, known: float | None) -> tuple[float, pd.Series] | None:
    """A machine's inertia M and its rotor's angle, or None for a plant that gives no inertia."""
    signals = pd.DataFrame({"angle": plant.angle, "p": plant.power, "q": plant.reactive})
    signals = signals.interpolate(limit=3, limit_area="inside")
    lost = signals.index[signals.isna().any(axis=1)]
    start = max([signals.index[0], *lost[lost <= _FITTED[1]][-1:] + dt / 2])
    times, before = signals.index.to_numpy(), signals.loc[max(start, _FITTED[0]) : -_FILTER]
    spans = [(max(start, _FITTED[0]), -_FILTER), (_FILTER, _FITTED[1])]
    sides = [(times >= first) & (times <= last) for first, last in spans]
    if sides[1].sum() < 12 or len(before) < 3:
        return None
    changes = signals - before.mean()
    changes["angle"] -= np.polyval(
        np.polyfit(before.index, changes.loc[before.index, "angle"], 1), times
    )
    angle, active, reactive = changes.fillna(0).to_numpy().T * (times >= before.index[0])

    def lag(values: Array, seconds: float) -> Array:
        return signal.lfilter([-np.expm1(-dt / seconds)], [1, -np.exp(-dt / seconds)], values)

    def integral(values: Array) -> Array:
        return integrate.cumulative_trapezoid(values, dx=dt, initial=0)

    leads = np.c_[active, lag(active, _FLUX_LAG), lag(reactive, _FLUX_LAG)]
    answers = np.transpose([integral(angle), *(integral(lag(angle, s)) for s in _GOVERNOR_LAGS)])
    starts = np.c_[np.vander(times, 3), np.exp(-times.clip(_FITTED[0]) / _FLUX_LAG)]
    terms = pd.DataFrame(np.c_[angle, leads, answers, starts, -integral(integral(active))])
    width = max(round(_AVERAGED / dt), 1)
    rows = np.vstack([terms[side].rolling(width).mean().dropna() for side in sides])
    lowest = [known * (1 - 1e-9) if known else 0, 0, 0, -np.inf, 0, 0, 0, *[-np.inf] * 4]
    bounds = lowest, [known or np.inf, *[np.inf] * 10]
    inertia, *weights = optimize.lsq_linear(rows[:, :-1], rows[:, -1], bounds, method="bvls").x[:4]
    return (inertia, plant.angle + leads @ weights / inertia) if inertia > 0 else None


def _are_all(running: list[_Plant], lost: list[_Plant], setting: Setting) -> bool:
    """Whether no machine of the grid, if there is one, is left unmeasured."""
    seen = {plant.machine for plant in (*running, *lost)}
    return set(setting.grid.machines) <= seen if setting.grid else bool(lost)


def _mean_frequency(near: pd.DataFrame, recording: Recording, nominal: float | None) -> pd.Series:
    """The mean over the sites that keep together, which a unit that has tripped does not."""
    if not (names := recording.frequency_channels):
        return pd.Series(np.nan, near.index)
    quantity = quantity_of(names[0])
    sites = pd.DataFrame(in_hertz(near[names].to_numpy(), recording.dt, quantity), near.index)
    if quantity in ("va", "delta"):  # a step belongs halfway between its frames
        sites = (sites + sites.shift(-1)) / 2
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
    deepest = moved.index[moved / extreme > 1 - _FLAT]
    time, has_turned = float(np.median(deepest)), deepest[0] + _TURNING < moved.index[-1]
    # A slow fall is lost in the noise of half a second.
    is_steep = is_timed and abs(moved.loc[:_INERTIAL].iloc[-1:].sum()) > abs(extreme) / 5
    window = _ROCOF_WINDOW if is_steep else max(_ROCOF_WINDOW, round(time / 3, 1))
    settled = hertz.loc[_SETTLED[0] :].dropna()
    return {
        "loss": "generation" if extreme < 0 else "load",
        "before_hz": before,
        "rocof_hz_per_s": np.interp(window, moved.index, moved) / window,
        "rocof_window_s": window,
        "nadir_hz": last + extreme if has_turned else np.nan,
        "nadir_after_s": time if has_turned else np.nan,
        "settled_hz": settled.mean() if len(settled) and np.ptp(settled.index) >= 2 else np.nan,
    }
