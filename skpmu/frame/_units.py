"""The units of magnitudes and powers, which travel in ``frame.attrs["units"]``."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.frame._channels import channel_name, listed, parse_channel
from skpmu.frame._connection import (
    AS_SENT,
    LINE_TO_LINE,
    TO_GROUND,
    may_be_line_voltage,
    settled,
    shown_by_level,
    shown_by_power,
)
from skpmu.frame._dataframes import as_pandas
from skpmu.frame._phasors import reported_nominal_frequency
from skpmu.frame._stations import phase_of, usual_level, voltage_sites
from skpmu.frame._time import check_positive

# One of each unit in kV, kA or MVA, whose product is consistent.
_SIZES = {
    "vm": {"V": 1e-3, "kV": 1.0},
    "im": {"A": 1e-3, "kA": 1.0},
    "p": {"W": 1e-6, "kW": 1e-3, "MW": 1.0},
    "q": {"var": 1e-6, "kvar": 1e-3, "Mvar": 1.0},
}
SCALED = tuple(_SIZES)
_ROOT_3 = np.sqrt(3)
# Phase and line voltages differ by √3, so a reading this near to one cannot be the other.
_NEAR = 3**0.25
# What no grid has: 2 p.u., 50 V behind a voltage transformer, 1,500 kV and 100 kA.
_MOST_PER_UNIT, _FEWEST_VOLTS, _MOST_KV, _MOST_KA = 2.0, 50.0, 1500.0, 100.0


class UnitError(ValueError):
    """A magnitude cannot be brought to per unit."""

    def __init__(self, message: str, site: str = "") -> None:
        super().__init__(message)
        self.site = site


class FlatDict(dict[str, str]):
    """A dict that is quick to copy, since pandas deep-copies ``attrs`` in every operation."""

    def __deepcopy__(self, memo: Any) -> "FlatDict":
        return FlatDict(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def connected(unit: str | None, connection: str) -> str | None:
    """A voltage's unit with its connection, as in "kV LL"."""
    return f"{unit} {connection}" if connection and unit in _SIZES["vm"] else unit


def units_of(frame: Any) -> dict[str, str]:
    """The stated units of a frame's magnitudes and powers."""
    return getattr(frame, "attrs", {}).get("units", {})


def set_units(frame: pd.DataFrame, units: Mapping[str, str | None]) -> None:
    """State the units of those magnitudes and powers of the frame that have one."""
    stated = FlatDict(
        (name, unit)
        for name in frame.columns
        if (unit := units.get(name)) and (own := parse_channel(name)) and own.quantity in SCALED
    )
    frame.attrs.pop("units", None)
    if stated:
        frame.attrs["units"] = stated


class _UnitReading(NamedTuple):
    """A column's usual size, and its unit if that is known."""

    level: float
    unit: str | None
    connection: str = ""


def per_unit_bases(
    frame: pd.DataFrame,
    base_mva: float,
    base_kv: float | Mapping[str, float] | None = None,
    *,
    expected: Mapping[str, complex] | None = None,
    unstated_current: str | None = None,
) -> dict[str, float]:
    """What one per unit is in each ``vm_``, ``im_``, ``p_`` and ``q_`` column; NaN if unknown.

    `base_kv` is line to line, by site. Without it, a voltage's base is its own usual level, which
    leaves the powers right. A current of no stated unit is in `unstated_current` unless it is per
    unit, or else in the unit that brings all such currents nearest to the `expected` ones, in p.u.
    """
    readings = _readings(frame)
    voltage_of, given = voltage_sites(frame), _given_bases(frame, base_kv)
    currents_kv = {voltage: given[site] for site, voltage in voltage_of.items() if site in given}
    given = currents_kv | given
    voltages = readings["vm"]
    connections = _connections(frame, readings, voltage_of, given)
    bases, kv = {}, dict(given)
    for site, reading in voltages.items():
        bases[f"vm_{site}"], kv[site] = _voltage_base(
            site, reading._replace(connection=connections.get(site, "")), given.get(site, np.nan)
        )
    live = [bases[f"vm_{site}"] for site, reading in voltages.items() if reading.level > 0]
    all_per_unit = all(base == 1 for base in live)
    for site, reading in voltages.items():
        # A dead channel shares the others' unit only if that is p.u.
        if all_per_unit and not reading.level > 0 and reading.unit is None:
            bases[f"vm_{site}"] = 1.0

    def is_per_unit(site: str) -> bool:
        voltage = voltage_of.get(site, "")
        is_live = voltage in voltages and voltages[voltage].level > 0
        return bases[f"vm_{voltage}"] == 1 if is_live else all_per_unit

    currents = readings["im"]
    kiloamperes = {
        site: base_mva / (_ROOT_3 * given.get(site, kv.get(voltage_of.get(site, ""), np.nan)))
        for site in currents
    }
    units = {site: reading.unit for site, reading in currents.items()}
    for in_per_unit in (True, False):
        group = [s for s in currents if units[s] is None and is_per_unit(s) == in_per_unit]
        levels = np.array([currents[site].level for site in group])
        if expected is None:
            unit = "pu" if in_per_unit else "A" if (levels > _MOST_KA).any() else unstated_current
        else:
            sizes = levels if in_per_unit else levels / [kiloamperes[site] for site in group]
            model = np.abs([expected.get(site, 0) for site in group])
            unit = "A" if _exceeds(sizes, model) else "pu" if in_per_unit else "kA"
        units |= dict.fromkeys(group, unit)
    for site, unit in units.items():
        size = _SIZES["im"].get(unit or "", np.nan)
        bases[f"im_{site}"] = 1.0 if unit == "pu" else kiloamperes[site] / size
    for quantity in "pq":
        for site, reading in readings[quantity].items():
            size = _SIZES[quantity].get(reading.unit or "", np.nan)
            # A power beside volts may be in any unit, and beside per-unit phasors in MW.
            is_small = not reading.level > _MOST_KA and bool(live) and is_per_unit(site)
            is_scaled = reading.unit == "pu" or (
                reading.unit is None and is_small and site in currents
            )
            bases[f"{quantity}_{site}"] = 1.0 if is_scaled else base_mva / size
    return {name: float(base) for name, base in bases.items()}


def _readings(frame: pd.DataFrame) -> dict[str, dict[str, _UnitReading]]:
    """By quantity and site. A unit that the values rule out was left behind by a conversion."""
    stated = units_of(frame)
    found: dict[str, dict[str, _UnitReading]] = {quantity: {} for quantity in SCALED}
    for name in frame.columns:
        if (channel := parse_channel(name)) and channel.quantity in SCALED:
            unit, _, connection = stated.get(name, "").partition(" ")
            is_known = unit == "pu" or unit in _SIZES[channel.quantity]
            reading = _UnitReading(usual_level(frame[name]), unit if is_known else None, connection)
            found[channel.quantity][channel.site] = reading
    voltages, currents = found["vm"], found["im"]
    live = [reading for reading in voltages.values() if reading.level > 0]
    if live and _is_impossible_voltage(max(live, key=lambda reading: reading.level)):
        for own in (voltages, currents):
            own.update({site: _UnitReading(reading.level, None) for site, reading in own.items()})
    for site, reading in currents.items():
        if reading.unit == "kA" and reading.level > _MOST_KA:
            currents[site] = _UnitReading(reading.level, None)
    unstated = {site: reading for site, reading in voltages.items() if reading.unit is None}
    shown = {_unit_shown(reading.level) for reading in unstated.values()}
    # One export has one unit, so a level that is open follows a generator's kilovolts.
    usual = "kV" if "kV" in shown and "V" not in shown else None
    for site, reading in unstated.items():
        if reading.level > 0:
            voltages[site] = reading._replace(unit=_unit_shown(reading.level) or usual)
    return found


def _unit_shown(level: float) -> str | None:
    if level < _FEWEST_VOLTS:
        return "pu" if level < _MOST_PER_UNIT else "kV"
    return "V" if level > _MOST_KV else None


def _is_impossible_voltage(reading: _UnitReading) -> bool:
    level = reading.level
    is_near_one = 1 / _NEAR < level < _NEAR
    return {"V": is_near_one, "kV": is_near_one or level > _MOST_KV, "pu": level > 10}.get(
        reading.unit or "", False
    )


def _given_bases(
    frame: pd.DataFrame, base_kv: float | Mapping[str, float] | None
) -> dict[str, float]:
    if isinstance(base_kv, Real):
        channels = filter(None, map(parse_channel, frame.columns))
        return {channel.site: float(base_kv) for channel in channels}
    given: Any = {} if base_kv is None else base_kv
    pairs = (*frame.attrs.get("base_kv", {}).items(), *given.items())
    return {str(site): float(kv) for site, kv in pairs if kv > 0}


def _connections(
    frame: pd.DataFrame,
    readings: Mapping[str, Mapping[str, _UnitReading]],
    voltage_of: Mapping[str, str],
    given: Mapping[str, float],
) -> dict[str, str]:
    """For the voltages in V or kV, whether each is line to line; empty if the record is silent."""
    voltages = {s: r for s, r in readings["vm"].items() if r.unit in _SIZES["vm"] and r.level > 0}
    if all(site in given or reading.connection for site, reading in voltages.items()):
        return {site: reading.connection for site, reading in voltages.items()}
    kv = {site: r.level * _SIZES["vm"][str(r.unit)] for site, r in voltages.items()}
    proven, kiloamperes = {}, dict.fromkeys(voltages, 0.0)
    for site, current in readings["im"].items():
        unit = current.unit or ("A" if current.level > _MOST_KA else "")
        if (voltage := voltage_of.get(site, "")) not in voltages or unit not in _SIZES["im"]:
            continue
        size = _SIZES["im"][unit]
        kiloamperes[voltage] = max(kiloamperes[voltage], current.level * size)
        power = readings["p"].get(site)
        if power and power.unit in _SIZES["p"] and {f"va_{voltage}", f"ia_{site}"} <= set(frame):
            scale = size * kv[voltage] / voltages[voltage].level
            product = complex_power(frame, site, voltage) * scale
            if shown := shown_by_power(product, power.level * _SIZES["p"][power.unit]):
                proven[voltage] = shown
    proven |= {site: r.connection for site, r in voltages.items() if r.connection}
    hertz, phases = reported_nominal_frequency(frame), frame.attrs.get("phases", {})
    by_level = {site: shown_by_level(kv[site], hertz, kiloamperes[site]) for site in voltages}

    def is_to_ground(site: str) -> bool:
        if phase_of(site, phases.get(f"vm_{site}")).is_one_phase:
            return True
        # A PMU sends volts to ground, but an export may have scaled them, most of all to kilovolts.
        return voltages[site].unit == "V" and (
            AS_SENT in frame.attrs or not may_be_line_voltage(kv[site], hertz, kiloamperes[site])
        )

    return settled(proven, by_level, set(filter(is_to_ground, voltages)))


def _voltage_base(site: str, reading: _UnitReading, kv: float) -> tuple[float, float]:
    """One p.u. as the column shows it, and in kV line to line."""
    level, unit, connection = reading
    if unit == "pu" and (np.isnan(kv + level) or 1 / _NEAR < level < _NEAR):
        return 1.0, kv
    size = _SIZES["vm"].get(unit or "", np.nan)
    if np.isnan(kv):
        factor = {LINE_TO_LINE: 1.0, TO_GROUND: _ROOT_3}.get(connection, np.nan)
        return level if unit else np.nan, level * size * factor
    if np.isnan(level):
        return np.nan, kv
    for base in (kv, kv / _ROOT_3, 1e3 * kv, 1e3 * kv / _ROOT_3):
        if 1 / _NEAR < level / base < _NEAR:
            return base, kv
    raise UnitError(
        f"vm_{site} is about {level:.6g}, which fits neither per unit nor {kv:g} kV, in V or kV, "
        "phase to ground or line to line.",
        site,
    )


def _exceeds(sizes: Array, model: Array) -> bool:
    """Whether currents are past halfway, by ratio, from the model's to a thousand times those.

    A line may carry any current, or none, so they are judged together.
    """
    is_live = np.isfinite(sizes)
    return bool(sizes[is_live].sum() > np.sqrt(1e3) * max(model[is_live].sum(), 1))


def complex_power(frame: pd.DataFrame, site: str, voltage_site: str) -> Array:
    """V I* in the product of the columns' units."""
    vm, va, im, ia = (
        frame[name].to_numpy(float)
        for name in (f"vm_{voltage_site}", f"va_{voltage_site}", f"im_{site}", f"ia_{site}")
    )
    return np.where(vm > 0, vm, np.nan) * im * np.exp(1j * (va - ia))


def per_unit(
    frame: pd.DataFrame, base_mva: float = 100.0, base_kv: float | Mapping[str, float] | None = None
) -> pd.DataFrame:
    """Bring magnitudes and powers to per unit, and add the power that each current carries.

    Parameters
    ----------
    frame : DataFrame
        A PMU frame, with its units in ``frame.attrs["units"]`` as `read_pmu` leaves them.
    base_mva : float, default=100
        The three-phase power base.
    base_kv : float or mapping of site to float, optional
        Nominal voltages, line to line. A voltage without one is per unit of its own usual level.

    Returns
    -------
    DataFrame
        With ``p_<site>`` and ``q_<site>`` for each current that has a voltage, at its own site or
        its station. Multiply them by `base_mva` for MW and Mvar.

    Raises
    ------
    ValueError
        If a unit is neither stated nor plain from the values, if nothing tells whether a current's
        voltage is line to line, or if a voltage does not fit `base_kv`.

    Examples
    --------
    >>> import pandas as pd
    >>> from skpmu.frame import per_unit
    >>> frame = pd.DataFrame({"vm_A": [132.79], "va_A": 0.0, "im_A_I1": 0.502, "ia_A_I1": 0.0})
    >>> frame.attrs["units"] = {"vm_A": "kV", "im_A_I1": "kA"}
    >>> per_unit(frame, base_kv=230).round(2)
       vm_A  va_A  im_A_I1  ia_A_I1  p_A_I1  q_A_I1
    0   1.0   0.0      2.0      0.0     2.0     0.0
    """
    frame = as_pandas(frame)
    bases = per_unit_bases(frame, check_positive(base_mva, "base_mva", "MVA"), base_kv)
    if unknown := [n for n, base in bases.items() if np.isnan(base) and frame[n].abs().max() > 0]:
        raise UnitError(
            f"The unit or the base of {listed(unknown)} is not known. State units as in "
            "frame.attrs['units'] = {'vm_A': 'kV LN', 'im_A': 'A', 'p_A': 'MW'}, with LL for a "
            "voltage between lines and LN for one to ground, or give base_kv."
        )
    scaled = frame.assign(**{name: frame[name] / base for name, base in bases.items()})
    powers: dict[str, Array] = {}
    for site, voltage in voltage_sites(frame).items():
        if {f"im_{site}", f"ia_{site}", f"vm_{voltage}", f"va_{voltage}"} <= set(frame.columns):
            power = complex_power(scaled, site, voltage)
            powers |= {channel_name("p", site): power.real, channel_name("q", site): power.imag}
    added = pd.DataFrame({n: x for n, x in powers.items() if n not in bases}, frame.index)
    result = pd.concat([scaled, added], axis=1)
    result.attrs = dict(frame.attrs)
    set_units(result, dict.fromkeys(result.columns, "pu"))
    return result
