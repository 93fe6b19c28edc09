"""Check raw tables and bring them to one layout, on the system base."""

import numpy as np
import pandas as pd

from skpmu.grid.formats._case import ISOLATED, PQ, PV, SLACK, Case, Tables
from skpmu.grid.formats._sources import DEVICE_TABLES

# For each table, the columns that must be filled, and the defaults of the others.
_COLUMNS: dict[str, tuple[tuple[str, ...], dict[str, float]]] = {
    "bus": (
        ("bus", "type"),
        {"Pd_mw": 0, "Qd_mvar": 0, "Gs_mw": 0, "Bs_mvar": 0, "Vm": 1, "Va_deg": 0}
        | {"base_kv": np.nan},
    ),
    "branch": (
        ("from_bus", "to_bus", "x"),
        {"r": 0, "b": 0, "tap": 1, "shift_deg": 0, "status": 1},
    ),
    "gen": (
        ("bus", "Pg_mw", "Vset", "xd_p"),
        {"Qg_mvar": 0, "ra": 0, "Tq0_p": 0}
        | dict.fromkeys(
            ("mbase_mva", "H", "D", "M_rad", "D_rad", "xd", "xq", "xq_p", "Td0_p"), np.nan
        ),
    ),
    "exciter": (
        ("bus", "Ka"),
        dict.fromkeys(("Tr", "Ta", "Tb", "Tc", "Te", "Kf", "Tf", "Ae", "Be"), 0.0) | {"Ke": 1},
    ),
    "pss": (("bus", "K", "Tw"), dict.fromkeys(("Tn1", "Td1", "Tn2", "Td2"), 0)),
    "governor": (("bus", "gain"), dict.fromkeys(("Ts", "Tc", "T3", "T4", "T5"), 0)),
    # Wang gives a noise level for the 9-bus loads only; it serves wherever a table has none.
    "dynamic_load": (("bus", "tau_g", "tau_b"), {"noise_p": 0.05, "noise_q": 0.05}),
}
NO_INVERTERS = pd.DataFrame(
    {"bus": np.zeros(0, int)} | dict.fromkeys(("Pg_mw", "Qg_mvar", "Vset"), np.zeros(0))
)


def clean_tables(case: Case) -> Tables:
    """Complete numeric tables without isolated buses or idle machines.

    ``gen`` and the control tables are indexed by machine name.
    """
    raw = case.tables
    bus = _numeric(raw["bus"], "bus")
    _require(bus, "bus", "bus", ~bus["bus"].duplicated(), "unique")
    _require(bus, "bus", "type", bus["type"].isin([PQ, PV, SLACK, ISOLATED]), "1, 2, 3 or 4")
    # MATPOWER and PSS/E write an unknown base voltage as zero.
    bus["base_kv"] = bus["base_kv"].where(bus["base_kv"] > 0)
    live = bus.loc[bus["type"] != ISOLATED, "bus"]

    branch = _numeric(raw["branch"], "branch")
    for end in ("from_bus", "to_bus"):
        _require(branch, "branch", end, branch[end].isin(bus["bus"]), "a bus of the bus table")
    _require(branch, "branch", "to_bus", branch["to_bus"] != branch["from_bus"], "another bus")
    _require(branch, "branch", "x", (branch["x"] != 0) | (branch["r"] != 0), "non-zero if r is 0")

    gen = _machines(case, bus)
    tables = {
        "bus": bus[bus["bus"].isin(live)],
        "branch": branch[branch["from_bus"].isin(live) & branch["to_bus"].isin(live)],
        "gen": gen,
        "inverter": raw.get("inverter", NO_INVERTERS),
    }
    for key, extra in case.extras.items():
        rows = tables[key].get("row", tables[key].index)
        tables[key] = tables[key].join(extra.loc[rows].set_axis(tables[key].index))
    for key in DEVICE_TABLES:
        table = _numeric(raw.get(key, pd.DataFrame(columns=_COLUMNS[key][0])), key)
        if key == "dynamic_load":
            tables[key] = _dynamic_loads(table, live)
        else:
            tables[key] = _by_machine(table, key, raw["gen"], gen)
    return tables


def _numeric(raw: pd.DataFrame, key: str, waived: tuple[str, ...] = ()) -> pd.DataFrame:
    required, defaults = _COLUMNS[key]
    required = tuple(column for column in required if column not in waived)
    defaults = defaults | dict.fromkeys(waived, np.nan)
    for column in required:
        if column not in raw:
            raise ValueError(
                f"The {key} table has no column {column!r}. It needs {', '.join(required)}."
            )
    columns = {}
    for column, default in (dict.fromkeys(required, np.nan) | defaults).items():
        given = raw[column] if column in raw else pd.Series(np.nan, raw.index)
        values = pd.to_numeric(given, errors="coerce").astype(float)
        may_be_empty = given.isna() & (column not in required)
        _require(raw, key, column, np.isfinite(values) | may_be_empty, "a finite number")
        columns[column] = values.fillna(default)
        if column.endswith("bus"):
            _require(raw, key, column, values % 1 == 0, "a whole number")
            columns[column] = values.astype(int)
    if key == "exciter" and "model" in raw:
        _require(raw, key, "model", raw["model"].isin(["static", "dc1"]), "'static' or 'dc1'")
        # A static exciter is a DC1 without field winding, rate feedback or saturation.
        for column in ("Ke", "Te", "Kf", "Ae"):
            columns[column] = columns[column].mask(raw["model"] == "static", defaults[column])
    return pd.DataFrame(columns)


def _require(table: pd.DataFrame, key: str, column: str, valid: pd.Series, what: str) -> None:
    if not valid.all():
        row = valid.index[~valid][0]
        value = table.loc[row, column]
        raise ValueError(
            f"Column {column!r} of the {key} table must be {what}, but data row {row + 1} "
            f"has {'an empty cell' if pd.isna(value) else value}."
        )


def _machines(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    raw, base_mva, frequency = case.tables["gen"], case.base_mva, case.frequency
    if "status" in raw:
        status = pd.to_numeric(raw["status"], errors="coerce")
        _require(raw, "gen", "status", status.notna() | raw["status"].isna(), "1 or 0")
        raw = raw[~(status <= 0)]
    if "bus" in raw:
        raw = raw[~raw["bus"].isin(bus.loc[bus["type"] == ISOLATED, "bus"])]
    gen = _numeric(raw, "gen", () if case.has_dynamics else ("xd_p",))
    if len(gen) < 2 and case.has_dynamics and case.dyr is None:
        raise ValueError("The gen table must have at least two machines in service.")
    _require(gen, "gen", "bus", gen["bus"].isin(bus["bus"]), "a bus of the bus table")
    gen["mbase_mva"] = gen["mbase_mva"].fillna(base_mva)
    for column in ("mbase_mva", "Vset", "xd_p", "xd", "xq", "xq_p", "Td0_p", "H", "M_rad"):
        _require(gen, "gen", column, ~(gen[column] <= 0), "positive")
    # A dyr file's D adds to the damping of windings and controls, so it may be negative.
    for column in ("ra", "Tq0_p") if case.dyr else ("D", "D_rad", "ra", "Tq0_p"):
        _require(gen, "gen", column, ~(gen[column] < 0), "zero or positive")

    speed = 2 * np.pi * frequency
    gen["M_rad"] = _in_radians(gen, "M_rad", "H", 2 / speed, frequency)
    gen["D_rad"] = _in_radians(gen, "D_rad", "D", 1 / speed, frequency)
    if case.has_dynamics:
        gen["D_rad"] = gen["D_rad"].fillna(0)
        _require(gen, "gen", "H", gen["M_rad"].notna(), "given where M_rad is not")

    size = gen["mbase_mva"] / base_mva
    for column in ("M_rad", "D_rad"):
        gen[column] *= size
    for column in ("ra", "xd", "xq", "xd_p", "xq_p"):
        gen[column] /= size
    gen["row"] = gen.index
    return gen.drop(columns=["H", "D", "mbase_mva"]).set_axis(_machine_names(raw))


def _in_radians(
    gen: pd.DataFrame, column: str, twin: str, factor: float, frequency: float
) -> pd.Series:
    """A quantity that the table may give for speed in p.u., in rad/s, or both."""
    converted = gen[twin] * factor
    disagree = (converted - gen[column]).abs() > 0.01 * gen[column].abs()
    what = f"{twin} × {factor:.6g} at frequency={frequency:g} (or drop one of the two columns)"
    _require(gen, "gen", column, ~disagree, what)
    return gen[column].fillna(converted)


def _machine_names(raw: pd.DataFrame) -> list[str]:
    if "name" not in raw:
        return [f"G{k + 1}" for k in range(len(raw))]
    names = raw["name"].astype(str)
    usable = raw["name"].notna() & ~names.duplicated() & ~names.str.contains("@")
    _require(raw, "gen", "name", usable & (names != "coi"), "unique, without '@' and not 'coi'")
    return list(names)


def _by_machine(
    table: pd.DataFrame, key: str, raw_gen: pd.DataFrame, gen: pd.DataFrame
) -> pd.DataFrame:
    """The k-th row for a bus controls the k-th row of the gen table on that bus."""
    rows = dict(zip(_bus_and_rank(raw_gen), raw_gen.index, strict=True))
    owners = pd.Series([rows.get(place) for place in _bus_and_rank(table)], table.index)
    _require(table, key, "bus", owners.notna(), "a machine's bus, at most once for each machine")
    for column in table.columns[table.columns.str.startswith("T")].drop("T4", errors="ignore"):
        _require(table, key, column, table[column] >= 0, "zero or positive")
    names = owners.map(dict(zip(gen["row"], gen.index, strict=True)))
    return table[names.notna()].set_axis(list(names.dropna()))


def _bus_and_rank(table: pd.DataFrame) -> list[tuple[int, int]]:
    return list(zip(table["bus"], table.groupby("bus").cumcount(), strict=True))


def _dynamic_loads(table: pd.DataFrame, buses: pd.Series) -> pd.DataFrame:
    key = "dynamic_load"
    valid = table["bus"].isin(buses) & ~table["bus"].duplicated()
    _require(table, key, "bus", valid, "a bus of the bus table, listed once")
    for column in ("tau_g", "tau_b"):
        _require(table, key, column, table[column] > 0, "positive")
    for column in ("noise_p", "noise_q"):
        _require(table, key, column, table[column] >= 0, "zero or positive")
    return table.set_axis([load_name(bus) for bus in table["bus"]])


def load_name(bus: int) -> str:
    return f"L{bus}"
