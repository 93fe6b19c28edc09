"""A raw file and its dyr as a case, with a note of all that the model leaves out."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skpmu.grid.formats._case import ISOLATED, PQ, PV, SLACK, Case, read_text
from skpmu.grid.formats.psse._branches import LEAST_IMPEDANCE, branch_table
from skpmu.grid.formats.psse._raw import Raw, read_raw
from skpmu.grid.formats.psse._units import RATING, all_of, sort_units
from skpmu.io._errors import ReadError, blaming

# Of the scheduled power, the share that a solved case's angles carry to a typical bus at least.
_CARRIED = 0.25
_CONVERTER_MVAR_PER_MW = 0.5  # what a line-commutated converter usually absorbs


def read_psse(path: Path, dyr: Path | None, frequency: float) -> Case:
    """The case of a raw file. Without a dyr, every generator is a machine without constants."""
    with blaming(path.name):
        raw = read_raw(path)
        branch, stars = branch_table(raw)
        columns = ["bus", "base_kv", "type", "Vm", "Va_deg"]
        bus = pd.DataFrame([*raw.buses.values(), *stars], columns=columns)
        bus.index = pd.Index(bus["bus"].to_numpy())
        _keep_main_island(bus, branch, raw)
        _add_demand_and_shunts(bus, raw)
        gen = _generators(raw, bus)
        _set_bus_types(bus, gen, raw.notes)
        if is_solved := _is_solved(bus, branch, gen, raw):
            gen["Vset"] = bus["Vm"][gen["bus"]].to_numpy()
        else:
            raw.notes.append(
                "The raw file holds a flat start, not a solution, so generators were held at VS."
            )
            _add_scheduled_links(bus, raw)
        bus["has_converter"] = bus.index.isin(_converter_buses(raw, is_solved))
    bus["n_netted"], bus["is_star"] = 0, ~bus.index.isin(raw.buses)
    if frequency == 60:
        frequency = raw.frequency or frequency
    elif raw.frequency not in (0, frequency):
        raw.notes.append(
            f"The raw file states {raw.frequency:g} Hz, but {frequency:g} Hz was given."
        )
    inverters, records = gen[:0], None
    if dyr is not None:
        with blaming(dyr.name):
            gen, inverters, others, records = sort_units(gen, read_text(dyr), raw.notes)
        _net(bus, others)
    return Case(
        tables={"bus": bus, "branch": branch, "gen": gen, "inverter": inverters},
        base_mva=raw.base_mva,
        frequency=frequency,
        notes=list(dict.fromkeys(raw.notes)),
        extras={
            "bus": bus[["has_converter", "n_netted", "is_star"]],
            "branch": branch[["circuit", "from_shunt", "to_shunt"]],
            "gen": gen[["id", *RATING]],
        },
        has_dynamics=dyr is not None,
        is_solved=is_solved,
        dyr=records,
    )


def _is_solved(bus: pd.DataFrame, branch: pd.DataFrame, gen: pd.DataFrame, raw: Raw) -> bool:
    """Whether the stored angles carry the scheduled power, roughly, to a typical bus."""
    closed = branch[branch["status"] > 0]
    start, end = (bus.index.get_indexer(closed[key]) for key in ("from_bus", "to_bus"))
    across = bus["Va_deg"].to_numpy()[start] - bus["Va_deg"].to_numpy()[end]
    sine = np.sin(np.deg2rad(across - closed["shift_deg"]))
    flow = raw.base_mva * sine * np.sign(closed["x"]) / np.hypot(closed["r"], closed["x"])
    sent = np.bincount(start, flow, len(bus)) - np.bincount(end, flow, len(bus))
    scheduled = gen.groupby("bus")["Pg_mw"].sum().reindex(bus.index, fill_value=0) - bus["Pd_mw"]
    counted = (scheduled != 0) & bus["type"].isin([PQ, PV])
    is_flat = np.ptp([listed.va_deg for listed in raw.buses.values()]) == 0
    return not (is_flat or (sent / scheduled)[counted].median() < _CARRIED)


def _add_scheduled_links(bus: pd.DataFrame, raw: Raw) -> None:
    """Two-terminal DC lines as loads at their set points, without losses."""
    for section in ("two-terminal DC", "VSC DC"):
        for device in raw.devices[section]:
            if len(ends := list(_terminals(raw, section, device))) != 2:
                continue
            head, *converters = device
            if section == "VSC DC":
                # DCSET, at the end that controls power, is what it feeds into the AC network.
                fed = [c.number(3, "DCSET", 0) * (c.integer(1, "TYPE", 1) == 2) for c in converters]
                sent, absorbed = fed[1] - fed[0], 0.0
            else:
                is_current = head.integer(1, "MDC") == 2
                sent = abs(head.number(3, "SETVL", 0))
                sent *= head.number(4, "VSCHD", 0) / 1000 if is_current else 1
                absorbed = _CONVERTER_MVAR_PER_MW * sent
            for number, power in zip(ends, (sent, -sent), strict=True):
                bus.loc[number, ["Pd_mw", "Qd_mvar"]] += np.array([power, absorbed])


def _keep_main_island(bus: pd.DataFrame, branch: pd.DataFrame, raw: Raw) -> None:
    """Islands run at their own frequencies, so only the one with the most buses is modelled."""
    live = (bus["type"] != ISOLATED).to_numpy()
    start, end = (bus.index.get_indexer(branch[key]) for key in ("from_bus", "to_bus"))
    joins = (branch["status"].to_numpy() > 0) & live[start] & live[end]
    if not joins.any():
        raise ReadError("No branch in service joins two buses in service.")
    graph = sparse.csr_array((joins[joins], (start[joins], end[joins])), shape=(len(bus),) * 2)
    _, part = connected_components(graph, directed=False)
    outside = live & (part != np.bincount(part).argmax())
    bus.loc[outside, "type"] = ISOLATED
    if numbers := [number for number in bus.index[outside] if number in raw.buses]:
        raw.notes.append(
            f"{len(numbers)} bus(es) with no AC path to the main island were left out, with all "
            f"that is on them: {all_of(numbers)}."
        )


def _add_demand_and_shunts(bus: pd.DataFrame, raw: Raw) -> None:
    demand, shunt = dict.fromkeys(bus.index, 0j), dict.fromkeys(bus.index, 0j)
    for record in raw.records("load"):
        at = raw.bus(record, 0)
        if record.is_on(2):
            # YQ is an admittance's susceptance, so it is negative for an inductive load.
            power = record.pair(5, "PL", "QL") + record.pair(7, "IP", "IQ") * at.vm
            power += record.pair(9, "YP", "YQ").conjugate() * at.vm**2
            if raw.version >= 34 and record.is_on(16, 0):
                power -= record.pair(14, "DGENP", "DGENQ")
                raw.notes.append("Distributed generation was netted with its loads.")
            demand[at.number] += power
    for record in raw.records("fixed shunt"):
        shunt[raw.bus(record, 0).number] += record.is_on(2) * record.pair(3, "GL", "BL")
    status, initial = (4, 11) if raw.version >= 35 else (3, 9)
    for record in raw.records("switched shunt"):
        susceptance = record.is_on(status) * record.number(initial, "BINIT", 0)
        shunt[raw.bus(record, 0).number] += 1j * susceptance
    for (real, imaginary), sums in {
        ("Pd_mw", "Qd_mvar"): demand,
        ("Gs_mw", "Bs_mvar"): shunt,
    }.items():
        values = np.array(list(sums.values()))
        bus[real], bus[imaginary] = values.real, values.imag


def _generators(raw: Raw, bus: pd.DataFrame) -> pd.DataFrame:
    """The generators in service, by bus and ID."""
    at = 9 if raw.version >= 35 else 8
    kinds, rows, on_load_buses = bus["type"].to_dict(), {}, []
    for record in raw.records("generator"):
        home, name = raw.bus(record, 0), record.text(1, "1")
        if not record.is_on(at + 6) or kinds[home.number] == ISOLATED:
            continue
        if home.kind == PQ:
            on_load_buses.append(f"{home.number} {name}")
            continue
        if (home.number, name) in rows:
            raise record.error(f"bus {home.number} already has a generator with ID {name[:8]!r}")
        has_step_up = record.number(at + 4, "XT", 0) > 0
        rows[home.number, name] = {
            "bus": home.number,
            "id": name,
            "Pg_mw": record.number(2, "PG", 0),
            "Qg_mvar": record.number(3, "QG", 0),
            "Vset": record.positive(6, "VS", 1),
            "MBASE": record.positive(at, "MBASE", raw.base_mva),
            "ZR": max(record.number(at + 1, "ZR", 0), 0),
            "ZX": max(record.number(at + 2, "ZX", 1), LEAST_IMPEDANCE),
            "RT": max(record.number(at + 3, "RT", 0), 0) * has_step_up,
            "XT": record.number(at + 4, "XT", 0) * has_step_up,
            "GTAP": record.positive(at + 5, "GTAP", 1) if has_step_up else 1.0,
        }
    if on_load_buses:
        raw.notes.append(
            f"{len(on_load_buses)} generator(s) on buses of type 1 are off, as in PSS/E: "
            f"{all_of(on_load_buses)}."
        )
    if not rows:
        raise ReadError("No generator is in service on a bus of type 2 or 3 of the main island.")
    return pd.DataFrame(rows.values())


def _set_bus_types(bus: pd.DataFrame, gen: pd.DataFrame, notes: list[str]) -> None:
    bus.loc[bus["type"].isin([PV, SLACK]) & ~bus.index.isin(gen["bus"]), "type"] = PQ
    if not (bus["type"] == SLACK).any():
        slack = gen.groupby("bus")["Pg_mw"].sum().idxmax()
        bus.loc[slack, "type"] = SLACK
        notes.append(f"No slack bus has a generator in service, so bus {slack} is the slack.")


def _converter_buses(raw: Raw, is_solved: bool) -> list[int]:
    """The buses of the devices in service that have no model here."""
    numbers = []
    for section in (
        "two-terminal DC",
        "VSC DC",
        "multi-terminal DC",
        "FACTS",
        "GNE",
        "induction machine",
    ):
        devices = [list(_terminals(raw, section, device)) for device in raw.devices[section]]
        if n_running := sum(map(bool, devices)):
            found = list(dict.fromkeys(number for device in devices for number in device))
            fate = "netted as loads" if is_solved or section[:3] in ("two", "VSC") else "left out"
            raw.notes.append(
                f"{n_running} {section} record(s) were {fate}, at buses {all_of(found)}."
            )
            numbers += found
    return numbers if is_solved else []


def _terminals(raw: Raw, section: str, device: list) -> Iterator[int]:
    """The AC buses of a device, or none if it is out of service."""
    head, *rest = device
    if section == "FACTS":
        mode, places = head.integer(3, "MODE", 1), [(head, 1), (head, 2)]
    elif section == "GNE":
        n_terminals = min(head.integer(2, "NTERM", 1), len(head.fields))
        mode, places = rest[0].is_on(0) if rest else 0, [(head, 3 + k) for k in range(n_terminals)]
    elif section == "induction machine":
        mode, places = head.is_on(2), [(head, 0)]
    elif section == "multi-terminal DC":
        converters = rest[: max(head.integer(1, "NCONV", 0), 0)]
        mode, places = head.integer(4, "MDC", 0), [(record, 0) for record in converters]
    else:
        mode, places = head.integer(1, "MDC", int(section == "VSC DC")), [(r, 0) for r in rest]
    for record, at in places if mode else []:
        if record.text(at, "0") != "0":
            yield raw.bus(record, at).number


def _net(bus: pd.DataFrame, others: pd.DataFrame) -> None:
    """Take generators without a model off their buses' demand."""
    by_bus = others.groupby("bus")
    netted = by_bus[["Pg_mw", "Qg_mvar"]].sum()
    bus.loc[netted.index, ["Pd_mw", "Qd_mvar"]] -= netted.to_numpy()
    bus.loc[netted.index, "n_netted"] = by_bus.size()
    bus.loc[netted.index, "Vm"] = by_bus["Vset"].last()
