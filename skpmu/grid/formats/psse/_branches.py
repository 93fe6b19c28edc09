"""Lines, switches and transformers as π branches with a tap at the from end, on the system base."""

from collections import defaultdict
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.grid.formats._case import ISOLATED, PQ
from skpmu.grid.formats.psse._raw import Bus, Device, Raw
from skpmu.grid.formats.psse._records import RawRecord

# Stands in for no impedance at all, in p.u.: a hundredth of PSS/E's threshold for a bus tie.
LEAST_IMPEDANCE = 1e-6
# PSS/E's own bus numbers end below this.
_FIRST_STAR_BUS = 1_000_001
# The winding, counted from 0, that each STAT of a three-winding transformer takes out.
_WINDING_OUT = {2: 1, 3: 2, 4: 0}


class Branch(NamedTuple):
    from_bus: int
    to_bus: int
    name: str
    z: complex
    status: bool
    b: float = 0.0
    tap: float = 1.0
    shift_deg: float = 0.0
    from_shunt: complex = 0j
    to_shunt: complex = 0j


def branch_table(raw: Raw) -> tuple[pd.DataFrame, list[Bus]]:
    """Every branch in the file's order, and the star points of three-winding transformers."""
    branches = [_line(raw, record) for record in raw.records("branch")]
    branches += [_switch(raw, record) for record in raw.records("switching device")]
    corrections = dict(_correction(raw, device) for device in raw.devices["impedance correction"])
    stars: list[Bus] = []
    numbers = count(max(_FIRST_STAR_BUS, max(raw.buses) + 1))
    for device in raw.devices["transformer"]:
        transformer = _Transformer(raw, device, corrections)
        if len(transformer.buses) == 2:
            branches.append(transformer.two_windings())
        else:
            legs = transformer.three_windings(number := next(numbers))
            stars.append(_star_bus(number, legs, transformer.buses))
            branches += legs
    table = pd.DataFrame(branches, columns=Branch._fields)
    z = _not_zero(table.pop("z").to_numpy(complex))
    table = table.astype({"from_bus": int, "to_bus": int, "status": int})
    return table.assign(r=z.real, x=z.imag, circuit=_circuits(branches)), stars


def _not_zero(z: Array) -> Array:
    return np.where(np.abs(z) < LEAST_IMPEDANCE, 1j * LEAST_IMPEDANCE, z)


def _star_bus(number: int, legs: list[Branch], buses: list[Bus]) -> Bus:
    """A star point at the voltage that its windings give it, since VMSTAR is often left at 1."""
    is_live = [leg.status and bus.kind != ISOLATED for leg, bus in zip(legs, buses, strict=True)]
    weights = is_live / _not_zero(np.array([leg.z for leg in legs]))
    inner = [
        bus.vm / leg.tap * np.exp(1j * np.deg2rad(bus.va_deg - leg.shift_deg))
        for leg, bus in zip(legs, buses, strict=True)
    ]
    voltage = np.average(inner, weights=weights) if weights.sum() else inner[0]
    return Bus(number, 0.0, PQ, abs(voltage), np.angle(voltage, deg=True))


def _ends(raw: Raw, record: RawRecord, n_ends: int = 2) -> list[Bus]:
    buses = [raw.bus(record, at) for at in range(n_ends)]
    if len(set(buses)) < n_ends:
        raise record.error("two ends are on the same bus")
    return buses


def _line(raw: Raw, record: RawRecord) -> Branch:
    start, end = _ends(raw, record)
    # Version 34 added a name and nine ratings, so a wrong REV would read ratings as shunts.
    is_new = raw.version >= 34
    is_old_layout = record.text(6) and not record.is_quoted(6) and len(record.fields) < 25
    if is_old_layout if is_new else record.is_quoted(6):
        raise record.error(f"the fields are not laid out as in version {raw.version}")
    at = 19 if is_new else 9
    return Branch(
        start.number,
        end.number,
        record.text(2, "1"),
        complex(record.number(3, "R", 0), record.number(4, "X")),
        record.is_on(at + 4),
        record.number(5, "B", 0),
        from_shunt=record.pair(at, "GI", "BI"),
        to_shunt=record.pair(at + 2, "GJ", "BJ"),
    )


def _switch(raw: Raw, record: RawRecord) -> Branch:
    start, end = _ends(raw, record)
    is_closed = record.code(16, "STAT", range(3)) > 0  # 2 is stuck closed
    z = 1j * record.number(3, "X", 1e-4)
    return Branch(start.number, end.number, record.text(2, "1"), z, is_closed)


def _circuits(branches: list[Branch]) -> list[int]:
    """A numeric CKT is the circuit's number. Others take the lowest free one, in file order."""
    taken: defaultdict[frozenset[int], dict[int, int]] = defaultdict(dict)
    circuits = [0] * len(branches)
    for k, branch in enumerate(branches):
        if branch.name.isascii() and branch.name.isdigit() and len(branch.name) <= 2:
            number = int(branch.name)
            if number and taken[frozenset(branch[:2])].setdefault(number, k) == k:
                circuits[k] = number
    free: defaultdict[frozenset[int], count[int]] = defaultdict(lambda: count(1))
    for k, branch in enumerate(branches):
        pair = frozenset(branch[:2])
        circuits[k] = circuits[k] or next(n for n in free[pair] if n not in taken[pair])
    return circuits


def _correction(raw: Raw, device: Device) -> tuple[int, tuple[Array, Array]]:
    """A table's number, and its factors on the impedance at rising ratios or angles."""
    values = [r.number(at, "a point", 0) for r in device for at in range(len(r.fields))][1:]
    width = 3 if raw.version >= 34 else 2
    points = np.reshape(values + [0] * (-len(values) % width), (-1, width))
    factors = points[:, 1:] @ np.array([1, 1j][: width - 1])
    positions, factors = points[factors != 0, 0], factors[factors != 0]
    order = np.argsort(positions)
    return device[0].integer(0, "the table's number"), (positions[order], factors[order])


class _Transformer:
    """PSS/E puts an ideal ratio at each winding's bus, and the impedance between the ratios."""

    def __init__(self, raw: Raw, device: Device, corrections: dict[int, tuple[Array, Array]]):
        self._raw, self._corrections = raw, corrections
        self._head, self._impedances, *self._windings = device
        self.buses = _ends(raw, self._head, len(self._windings))

    def two_windings(self) -> Branch:
        start, end = self.buses
        far_ratio = self._ratio(1)
        return Branch(
            start.number,
            end.number,
            self._head.text(3, "1"),
            self._impedance(0) * self._factor(0) * far_ratio**2,
            self._head.is_on(11),
            tap=self._ratio(0) / far_ratio,
            shift_deg=self._windings[0].number(2, "ANG", 0),
            from_shunt=self._magnetising(),
        )

    def three_windings(self, star: int) -> list[Branch]:
        status = self._head.code(11, "STAT", range(5))
        between = np.array([self._impedance(k) for k in range(3)])  # 1-2, 2-3, 3-1
        factors = np.array([self._factor(k) for k in range(3)])
        if self._raw.version >= 34 and self._head.integer(21, "ZCOD", 0) == 1:
            between, factors = between * factors, np.ones(3)
        legs = (between.sum() / 2 - np.roll(between, -1)) * factors
        return [
            Branch(
                bus.number,
                star,
                "1",
                legs[k],
                status != 0 and _WINDING_OUT.get(status) != k,
                tap=self._ratio(k),
                shift_deg=self._windings[k].number(2, "ANG", 0),
                from_shunt=self._magnetising() if k == 0 else 0j,
            )
            for k, bus in enumerate(self.buses)
        ]

    def _bus_kv(self, k: int) -> float:
        if (bus := self.buses[k]).kv < 1e-6:
            raise self._windings[k].error(
                f"the winding is in kV, but bus {bus.number} has no BASKV"
            )
        return bus.kv

    def _nominal(self, k: int) -> float:
        """The winding's nominal voltage in p.u. of its bus's base."""
        winding = self._windings[k]
        if not winding.number(1, "NOMV", 0):
            return 1.0
        return winding.positive(1, "NOMV") / self._bus_kv(k)

    def _ratio(self, k: int) -> float:
        """The winding's voltage in p.u. of its bus's base."""
        code, winding = self._head.code(4, "CW", range(1, 4)), self._windings[k]
        if code == 2:
            return winding.positive(0, "WINDV", self._bus_kv(k)) / self._bus_kv(k)
        return winding.positive(0, "WINDV", 1) * (self._nominal(k) if code == 3 else 1)

    def _rating(self, pair: int) -> float:
        return self._impedances.positive(3 * pair + 2, "the winding's SBASE", self._raw.base_mva)

    def _impedance(self, pair: int) -> complex:
        code, record = self._head.code(5, "CZ", range(1, 4)), self._impedances
        r, x = record.number(3 * pair, "R", 0), record.number(3 * pair + 1, "X")
        if code == 3:  # the load loss in W, and the impedance's magnitude
            r /= 1e6 * self._rating(pair)
            if abs(r) > abs(x):
                raise record.error("with CZ = 3, the load loss exceeds what the impedance allows")
            x = np.sign(x) * np.sqrt(x**2 - r**2)
        return complex(r, x) * (1 if code == 1 else self._raw.base_mva / self._rating(pair))

    def _magnetising(self) -> complex:
        given = self._head.pair(7, "MAG1", "MAG2")
        if self._head.code(6, "CM", range(1, 3)) == 1 or not given:
            return given
        # The no-load loss in W and the exciting current in p.u., at the nominal voltage.
        g, magnitude = given.real / 1e6, given.imag * self._rating(0)
        b = -np.sqrt(max(magnitude**2 - g**2, 0))
        return complex(g, b) / self._raw.base_mva / self._nominal(0) ** 2

    def _factor(self, k: int) -> complex:
        """What the winding's correction table multiplies the impedance by, at its present tap."""
        winding = self._windings[k]
        control = 15 if self._raw.version >= 34 else 6
        table = winding.integer(control + (8 if self._raw.version >= 35 else 7), "TAB", 0)
        positions, factors = self._corrections.get(table, np.empty((2, 0)))
        if not len(positions):
            if table:
                self._raw.notes.append(f"Impedance correction table {table} is used but not given.")
            return 1
        shifts_phase = abs(winding.integer(control, "COD", 0)) in (3, 5) or positions[0] <= 0
        position = winding.number(2, "ANG", 0) if shifts_phase else self._ratio(k)
        return complex(np.interp(position, positions, factors))
