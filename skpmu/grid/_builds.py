"""What each unit of a system is made of, at a chosen level of detail, and what it senses."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.exceptions import DataWarning
from skpmu.grid._network import Network
from skpmu.grid._system import PowerSystem
from skpmu.grid.devices._bank import Build
from skpmu.grid.devices._model import Device, models
from skpmu.grid.formats.psse._units import INFINITE_INERTIA, RATING, usable

Order: TypeAlias = int | Literal["full"]
# A phasor that a unit senses, as weights on the voltages of two buses.
Sensor: TypeAlias = tuple[tuple[int, int], tuple[complex, complex]]

_CONTROLS = {2: (), 3: ("exciter",), 4: ("governor", "pss", "exciter")}


def unit_builds(system: PowerSystem, order: Order = "full") -> list[Build]:
    """One build for each unit. Below the full order, an inverter plant is a negative impedance."""
    if order not in (2, 3, 4, "full"):
        raise ValueError(f"order must be 2, 3, 4 or 'full', got {order!r}.")
    if order == "full" and system.dyr is not None:
        return _from_dyr(system.with_dynamics())
    plants = [load_build(name, (2, 2)) for name in system.inverters]
    return _from_tables(system.with_dynamics(), order) + plants


def load_build(name: str, exponents: tuple[float, float]) -> Build:
    values = dict(zip(("alpha", "beta"), map(float, exponents), strict=True))
    return Build(name, (Device("load", values),), {})


def sensors(build: Build, bus: int, network: Network) -> list[Sensor]:
    """Its own voltage; for a plant controller, also a remote one, and a branch's V and I."""
    own: Sensor = (bus, bus), (1, 0)
    if (plant := _plant(build.devices)) is None:
        return [own]
    (remote,) = network.positions(np.array([abs(plant["BUS"])]))
    found = [own, own if remote < 0 else ((remote, remote), (1, 0)), own, own]
    if (branch := _watched_branch(plant, network)) is not None:
        end = int(network.lines[branch].from_bus != abs(plant["FROM"]))
        near, stamp = network.ends[branch, end], network.stamps[branch, end]
        found[2:] = ((near, near), (1, 0)), (network.ends[branch], stamp * network.closed[branch])
    return found


def sensed_at_rest(build: Build, bus: int, network: Network, voltage: Array) -> Array:
    return np.array([voltage[list(at)] @ weights for at, weights in sensors(build, bus, network)])


def _plant(devices: tuple[Device, ...]) -> Mapping[str, float] | None:
    return next((device.values for device in devices if device.role == "plant"), None)


def _watched_branch(plant: Mapping[str, float] | None, network: Network) -> int | None:
    if plant is None or not plant["FROM"]:
        return None
    try:
        return network.find(*(abs(int(plant[key])) for key in ("FROM", "TO", "CKT")))
    except ValueError:  # PSS/E then takes the unit's own output, too
        return None


def _from_dyr(system: PowerSystem) -> list[Build]:
    assert system.dyr is not None
    builds, omega = [], 2 * np.pi * system.frequency
    for table in (system.tables["gen"], system.tables["inverter"]):
        for name, rating in table[RATING].to_dict("index").items():
            devices = usable(system.dyr.devices[name])
            watches = _watched_branch(_plant(devices), system.network) is not None
            rating |= {"size": rating["MBASE"] / system.base_mva, "omega": omega}
            build = Build(name, devices, rating | {"watches_branch": float(watches)})
            if devices[0].values.get("H") == 0:
                build = build.with_values({(devices[0].model, "H"): INFINITE_INERTIA})
            builds.append(build)
    return builds


def _from_tables(system: PowerSystem, order: Order) -> list[Build]:
    gen, omega, level = system.tables["gen"], 2 * np.pi * system.frequency, 4
    columns = {key: gen[key].to_numpy() for key in ("xd", "xq", "xq_p", "Td0_p", "Tq0_p")}
    has_field = np.isfinite(columns["xd"] + columns["xq"] + columns["Td0_p"])
    if order != "full":
        level = order
        _check_level(system, level, has_field)
    has_field &= level > 2
    has_damper = (level > 3) & has_field & np.isfinite(columns["xq_p"]) & (columns["Tq0_p"] > 0)
    for key, values in columns.items():
        columns[key] = np.where(has_damper if key in ("xq_p", "Tq0_p") else has_field, values, 0)
    columns |= {"H": system.inertia * omega / 2, "D": system.damping * omega}
    columns |= {"xd_p": system.reactance, "xd_p_change": system.reactance - system.point.reactance}
    controls = {key: _controls(system.tables[key], key) for key in _CONTROLS[level]}
    rating = {"size": 1.0, "omega": omega, "ZX": 0.0, "RT": 0.0, "XT": 0.0, "GTAP": 1.0}
    builds, resistance = [], gen["ra"].to_numpy() * has_field
    for k, name in enumerate(system.machines):
        devices = [Device("gen", {key: float(values[k]) for key, values in columns.items()})]
        is_excited = has_field[k] and name in controls.get("exciter", ())
        devices += [
            rows[name]
            for key, rows in controls.items()
            if name in rows and (is_excited or key == "governor")
        ]
        builds.append(Build(name, tuple(devices), rating | {"ZR": resistance[k]}))
    return builds


def _check_level(system: PowerSystem, order: int, has_field: Array) -> None:
    if order > 2 and not has_field.any():
        raise ValueError(
            f"order={order} needs xd, xq and Td0_p in the gen table, and no machine of "
            f"{system.name} has them. Add them, or use order=2."
        )
    if order > 2 and system.tables["exciter"].empty:
        statement = f"{system.name} has no exciter table, so every field voltage is held constant."
        remedy = "order='full' uses the controls of its dyr file." if system.dyr else ""
        voice(Doubt("no exciters", statement, remedy, DataWarning))


def _controls(table: pd.DataFrame, key: str) -> dict[str, Device]:
    rows = table[models()[key].fields].astype(float).to_dict("index")
    leads, lags = {
        "governor": ("T3 T4", "Tc T5 Ts"),
        "pss": ("Tn1 Tn2", "Td1 Td2"),
        "exciter": ("Tc", "Tb Ta"),
    }[key]
    for name, row in rows.items():
        n_leads, n_lags = (sum(row[time] != 0 for time in names.split()) for names in (leads, lags))
        if n_leads > n_lags and row.get("gain", 1):
            raise ValueError(
                f"The {key} of {name} has more lead than lag time constants, so it cannot "
                "be simulated. Give it another non-zero lag."
            )
        if key == "exciter" and (
            (row["Te"] == 0 and (row["Kf"] or row["Ae"] or not row["Ke"]))
            or (row["Kf"] and not row["Tf"])
        ):
            raise ValueError(
                f"The exciter of {name} needs Te > 0 to have Kf, Ae or Ke = 0, and Tf > 0 to "
                "have Kf. Correct its row in the exciter table."
            )
    return {name: Device(key, row) for name, row in rows.items()}
