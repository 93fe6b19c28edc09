"""The constants of a system's devices: as a table, and changed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.frame._channels import listed
from skpmu.grid._builds import unit_builds
from skpmu.grid._system import PowerSystem
from skpmu.grid.devices._bank import Build
from skpmu.grid.devices._model import Device, models
from skpmu.grid.formats.psse._units import RATING, REACTANCES, classical_constants

Parameter: TypeAlias = tuple[str, str, str]  # unit, model, name


def parameter_table(system: PowerSystem) -> pd.DataFrame:
    buses = system.network.buses[system.terminals]
    rows = [
        (unit, bus, device.model, name, float(device.values[name]))
        for (unit, devices), bus in zip(_devices(system).items(), buses, strict=False)
        for device in devices
        for name in models()[device.model].constants.split()
    ]
    return pd.DataFrame(rows, columns=["unit", "bus", "model", "parameter", "value"])


def with_parameters(system: PowerSystem, values: Mapping[Parameter, float]) -> PowerSystem:
    """The system with other constants, at rest in the same power flow."""
    devices, changes = _devices(system), dict[str, dict[tuple[str, str], float]]()
    for key, value in values.items():
        _check(devices, key, value)
        changes.setdefault(key[0], {})[key[1:]] = float(value)
    changed = {
        unit: Build(unit, devices[unit], {}).with_values(own).devices
        for unit, own in changes.items()
    }
    tables, omega = dict(system.tables), 2 * np.pi * system.frequency
    gen = tables["gen"].assign(M_rad=system.inertia, D_rad=system.damping, xd_p=system.reactance)
    rows = {}
    for unit in (unit for unit in changed if unit in gen.index):
        if system.dyr is None:
            row, size = {key[1]: v for key, v in changes[unit].items() if key[0] == "gen"}, 1.0
            row = {name: changed[unit][0].values[name] for name in ("H", "D")} | row
        else:
            row = classical_constants(changed[unit][0], gen.loc[unit, RATING])
            size = gen.loc[unit, "MBASE"] / system.base_mva
            row |= {name: row[name] / size for name in (*REACTANCES, "ra")}
        row |= {"M_rad": 2 * row.pop("H") * size / omega, "D_rad": row.pop("D") * size / omega}
        rows[unit] = row
    gen.update(pd.DataFrame.from_dict(rows, "index"))
    tables["gen"] = gen
    if system.dyr is None:
        for (unit, model, name), value in values.items():
            if model != "gen":
                tables[model] = tables[model].astype({name: float})
                tables[model].loc[unit, name] = value
    reactance = gen["xd_p"].to_numpy()
    before = np.where(reactance == system.reactance, system.point.reactance, reactance)
    return replace(
        system,
        tables=tables,
        inertia=gen["M_rad"].to_numpy(),
        damping=gen["D_rad"].to_numpy(),
        reactance=reactance,
        point=replace(system.point, reactance=before),
        dyr=system.dyr and system.dyr._replace(devices={**system.dyr.devices, **changed}),
    )


def with_classical(system: PowerSystem, damping: Array, reactance: Array) -> PowerSystem:
    """With another D or x'd on the system base, in the dyr's records too. E keeps its value."""
    other = replace(system, damping=damping, reactance=reactance)
    if system.dyr is None:
        return other
    gen, devices = system.tables["gen"].copy(), dict(system.dyr.devices)
    size, omega = gen["MBASE"].to_numpy() / system.base_mva, 2 * np.pi * system.frequency
    own = reactance * size / gen["GTAP"].to_numpy() ** 2 - gen["XT"].to_numpy()
    for k, unit in enumerate(system.machines):
        machine, *controls = devices[unit]
        values = dict(machine.values)
        if damping[k] != system.damping[k]:
            values["D"] = damping[k] * omega / size[k]
        if reactance[k] != system.reactance[k] and "X'd" in values:
            values["X'd"] = own[k]
        elif reactance[k] != system.reactance[k]:
            gen.loc[unit, "ZX"] = own[k]
        devices[unit] = (machine._replace(values=values), *controls)
    return replace(
        other, tables=system.tables | {"gen": gen}, dyr=system.dyr._replace(devices=devices)
    )


def _devices(system: PowerSystem) -> dict[str, tuple[Device, ...]]:
    if system.dyr is not None:
        return {unit: system.dyr.devices[unit] for unit in system.units}
    return {build.name: build.devices for build in unit_builds(system)}


def _check(devices: Mapping[str, tuple[Device, ...]], key: Parameter, value: float) -> None:
    if not isinstance(key, tuple) or len(key) != 3:
        raise ValueError(f"A parameter is named as (unit, model, parameter), not {key!r}.")
    unit, model, name = key
    if unit not in devices:
        raise ValueError(f"The grid has no unit {unit!r}. Choose from {listed(list(devices))}.")
    if model not in (own := [device.model for device in devices[unit]]):
        raise ValueError(f"{unit} has no model {model!r}. Choose from {listed(own)}.")
    if name not in (names := models()[model].constants.split()):
        raise ValueError(f"{model} has no parameter {name!r}. Choose from {', '.join(names)}.")
    is_positive = name in ("H", "X'd", "xd_p") and (model, value) != ("GENCLS", 0)
    cannot_be_zero = is_positive or name in models()[model].nonzero.split()
    if not np.isfinite(value) or (is_positive and value < 0) or (cannot_be_zero and value == 0):
        need = "positive" if is_positive else "finite and not zero" if cannot_be_zero else "finite"
        raise ValueError(f"{name} of the {model} of {unit} must be {need}, got {value}.")
