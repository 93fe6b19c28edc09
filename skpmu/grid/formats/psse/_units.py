"""The generators of a raw file with their dyr records: machines, inverter plants and the rest."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpmu.grid.devices._model import Device, models
from skpmu.grid.formats._case import Dyr
from skpmu.grid.formats.psse._dyr import Entry, entries
from skpmu.io._errors import ReadError

# PSS/E takes GENCLS with H = 0 as an infinite bus. With this H, in s, it stays still as well.
INFINITE_INERTIA = 1e6
RATING = ["MBASE", "ZR", "ZX", "RT", "XT", "GTAP"]
REACTANCES = {"xd": "Xd", "xq": "Xq", "xd_p": "X'd", "xq_p": "X'q"}
_TIMES = {"Td0_p": "T'do", "Tq0_p": "T'qo"}
# The device that each control acts through.
_ACTS_THROUGH = {
    "governor": "machine",
    "exciter": "machine",
    "stabiliser": "exciter",
    "controller": "converter",
    "plant": "controller",
}
_REMOTE = ("IB", "IB1", "IB2", "JBUS")


class Units(NamedTuple):
    machines: pd.DataFrame  # with the columns of a gen table
    inverters: pd.DataFrame
    others: pd.DataFrame
    dyr: Dyr


def all_of(names: Iterable[object]) -> str:
    return ", ".join(repr(str(name)[:20]) for name in names)


def sort_units(gen: pd.DataFrame, text: str, notes: list[str]) -> Units:
    """Sort the generators in service by the records that the dyr file has for them."""
    places = list(zip(gen["bus"].tolist(), gen["id"], strict=True))
    records = entries(text)
    chosen = _by_role(records, places, notes)
    is_machine = np.array(["machine" in chosen[place] for place in places])
    is_inverter = np.array(["converter" in chosen[place] for place in places])
    if not is_machine.any() or (is_machine | is_inverter).sum() < 2:
        raise ReadError(
            f"It has a machine record (such as GENROU, GENSAL or GENCLS) for {is_machine.sum()} of "
            f"the raw file's {len(places)} generator(s) in service, and swings need two. Check "
            "that the files belong together, or load the raw file alone."
        )
    names = {places[at]: f"G{k}" for k, at in enumerate(np.flatnonzero(is_machine), 1)}
    names |= {places[at]: f"INV{k}" for k, at in enumerate(np.flatnonzero(is_inverter), 1)}
    lacking: dict[str, tuple[str, ...]] = {}
    for entry in records:
        if entry.role is None and entry.unit in names:
            lacking[names[entry.unit]] = (*lacking.get(names[entry.unit], ()), entry.name)
    devices = {name: tuple(e.device() for e in chosen[at].values()) for at, name in names.items()}
    for name, own in devices.items():
        if unused := [device.model for device in own if device not in usable(own)]:
            lacking[name] = (*lacking.get(name, ()), *unused)

    machines = gen[is_machine]
    rows = [
        classical_constants(own[0], rating)
        for own, rating in zip(devices.values(), machines.to_dict("records"), strict=False)
    ]
    machines = machines.join(pd.DataFrame(rows, machines.index)).assign(mbase_mva=gen["MBASE"])
    others = gen[~(is_machine | is_inverter)]
    notes += _unit_notes(machines, others) + _record_notes(records, devices)
    inverters = gen[is_inverter].set_axis(list(devices)[len(machines) :])
    return Units(machines, inverters, others, Dyr(text, devices, lacking))


def usable(devices: tuple[Device, ...]) -> tuple[Device, ...]:
    """A unit's devices, less those that cannot run or have nothing to act through.

    A machine that cannot run with its windings is classical.
    """
    kept: dict[str, Device] = {}
    for device in devices:
        if device.role == "machine" and _zeros(device):
            values = {"H": device.values["H"], "D": device.values["D"], "ZX": device.values["X'd"]}
            device = Device("GENCLS", values, device.line)
        through = kept.get(_ACTS_THROUGH.get(device.role, ""))
        is_idle = through is None or (device.role == "exciter" and through.model == "GENCLS")
        if device.role not in _ACTS_THROUGH or not (is_idle or _zeros(device)):
            kept[device.role] = device
    return tuple(kept.values())


def classical_constants(machine: Device, rating: Mapping[Any, Any]) -> dict[str, float]:
    """A machine's row of the gen table, on its own base, with its step-up transformer if any."""
    values = {"X'd": rating["ZX"]} | dict(machine.values)
    # The classical model needs none of the others, so an unusable one is only left out.
    row = {
        column: values[name] if values.get(name, 0) > 0 else np.nan
        for column, name in (REACTANCES | _TIMES).items()
    }
    for column in REACTANCES:
        row[column] = (row[column] + rating["XT"]) * rating["GTAP"] ** 2
    row["ra"] = (rating["ZR"] + rating["RT"]) * rating["GTAP"] ** 2
    return row | {"H": values["H"] or INFINITE_INERTIA, "D": values["D"]}


def _zeros(device: Device) -> list[str]:
    return [name for name in models()[device.model].nonzero.split() if not device.values[name]]


def _by_role(
    records: list[Entry], places: list[tuple[int, str]], notes: list[str]
) -> dict[tuple[int, str], dict[str, Entry]]:
    """Each generator's last record in each role, with the machine or the converter first."""
    chosen: dict[Any, dict[str, Entry]] = {place: {} for place in places}
    replaced, idle = [], []
    for entry in records:
        if entry.role is None or entry.unit is None:
            continue
        role = "main" if entry.role in ("machine", "converter") else entry.role
        if entry.unit not in chosen:
            idle += [f"{entry.unit[0]} {entry.unit[1][:8]}"] * (role == "main")
            continue
        if role in chosen[entry.unit]:
            replaced.append(chosen[entry.unit][role].record.line)
        chosen[entry.unit][role] = entry
    if replaced:
        notes.append(f"Later records replace those on dyr line(s) {all_of(replaced)}.")
    if idle:
        notes.append(
            f"{len(idle)} machine record(s) are for no generator in service: {all_of(idle)}."
        )
    return {
        place: {str(own[role].role): own[role] for role in ("main", *_ACTS_THROUGH) if role in own}
        for place, own in chosen.items()
    }


def _unit_notes(machines: pd.DataFrame, others: pd.DataFrame) -> list[str]:
    fates = {
        "have no machine record that is read, and were netted as negative loads": others,
        "have their step-up transformer's impedance added to their own": machines.query("XT > 0"),
        f"are infinite buses (H = 0), and were given H = {INFINITE_INERTIA:g} s": machines[
            machines["H"] == INFINITE_INERTIA
        ],
    }
    return [
        f"{len(which)} generator(s) {fate}: {all_of(which['bus'].astype(str) + ' ' + which['id'])}."
        for fate, which in fates.items()
        if len(which)
    ]


def _record_notes(records: list[Entry], devices: Mapping[str, tuple[Device, ...]]) -> list[str]:
    notes = []
    if unknown := Counter(entry.name for entry in records if entry.role is None):
        counts = (f"{ascii(name)[1:-1] or 'unnamed'} ({n})" for name, n in unknown.most_common(100))
        notes.append(f"skpmu lacks these dyr models, and runs without them: {', '.join(counts)}.")
    buses = {entry.record.line: entry.unit[0] for entry in records if entry.unit}
    broken, idle, remote = [], [], []
    for unit, own in devices.items():
        running = usable(own)
        for device in own:
            name = f"{unit} {device.model}"
            if zeros := _zeros(device):
                broken.append(f"{name} {zeros[0]}")
            elif device not in running:
                idle.append(name)
            elif any(abs(device.values.get(f, 0)) not in (0, buses[device.line]) for f in _REMOTE):
                remote.append(name)
    fates = {
        "have a zero that is divided by; such a control is left out, a machine classical": broken,
        "have no device to act through, and are left out": idle,
        "name another bus or shaft, and use their unit's own": remote,
    }
    return notes + [
        f"{len(names)} record(s) {fate}: {all_of(names)}." for fate, names in fates.items() if names
    ]
