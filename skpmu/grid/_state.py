"""A system as plain arrays, frames and tuples, which is how a grid is stored."""

from dataclasses import fields
from typing import Any

from skpmu.grid._network import Line, Network
from skpmu.grid._operating_point import OperatingPoint, Schedule
from skpmu.grid._system import PowerSystem
from skpmu.grid.devices._model import Device
from skpmu.grid.formats._case import Dyr


def plain(system: PowerSystem) -> dict[str, Any]:
    state, point = _fields(system), _fields(system.point)
    point["schedule"] = _fields(system.point.schedule)
    is_changed = system.point.network is not system.network
    point["network"] = _plain_network(system.point.network) if is_changed else None
    if dyr := system.dyr:
        devices = {unit: [tuple(device) for device in own] for unit, own in dyr.devices.items()}
        state["dyr"] = dyr._asdict() | {"devices": devices}
    return state | {"network": _plain_network(system.network), "point": point}


def restored(state: dict[str, Any]) -> PowerSystem:
    network, point, dyr = _network(state["network"]), dict(state["point"]), state["dyr"]
    point["schedule"] = Schedule(**point["schedule"])
    point["network"] = _network(point["network"]) if point["network"] else network
    if dyr:
        devices = {unit: tuple(Device(*d) for d in own) for unit, own in dyr["devices"].items()}
        dyr = Dyr(**dyr | {"devices": devices})
    parts: dict[str, Any] = {"network": network, "point": OperatingPoint(**point), "dyr": dyr}
    return PowerSystem(**state | parts)


def _fields(thing: Any) -> dict[str, Any]:
    return {field.name: getattr(thing, field.name) for field in fields(thing)}


def _plain_network(network: Network) -> dict[str, Any]:
    return _fields(network) | {"lines": [tuple(line) for line in network.lines]}


def _network(state: dict[str, Any]) -> Network:
    lines: Any = tuple(Line(*line) for line in state["lines"])
    return Network(**state | {"lines": lines})
