"""Buses and branches: topology, admittances and power flow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order
from scipy.sparse.linalg import splu

from skpmu._typing import Array


class Line(NamedTuple):
    """A line or transformer.

    ``circuit`` counts parallel branches from 1 in table order, or is a raw file's numeric CKT.
    """

    from_bus: int
    to_bus: int
    circuit: int = 1


class OperatingPointError(ValueError):
    """The grid has no power flow, no equilibrium or no stable one."""


@dataclass(frozen=True, eq=False)
class Network:
    """The passive network in p.u. Buses are addressed by position; ``buses`` has their numbers."""

    buses: Array
    shunt: Array
    lines: tuple[Line, ...]
    ends: Array  # (n_branches, 2) positions
    parameters: Array  # (n_branches, 5): r, x, b, tap, shift in degrees
    stamps: Array  # (n_branches, 2, 2): what each branch adds to the bus admittance matrix
    closed: Array
    end_shunts: Array | float = 0.0  # (n_branches, 2): reactors that switch with their branch

    @classmethod
    def from_tables(cls, bus: pd.DataFrame, branch: pd.DataFrame, base_mva: float) -> Self:
        pairs = branch[["from_bus", "to_bus"]].to_numpy()
        counted = branch.groupby(list(np.sort(pairs).T)).cumcount() + 1
        circuits = branch.get("circuit", counted).tolist()
        lines = [
            Line(start, end, k) for (start, end), k in zip(pairs.tolist(), circuits, strict=True)
        ]
        end_shunts = branch.reindex(columns=["from_shunt", "to_shunt"], fill_value=0).to_numpy()
        parameters = branch[["r", "x", "b", "tap", "shift_deg"]].to_numpy()
        return cls(
            buses=bus["bus"].to_numpy(),
            shunt=(bus["Gs_mw"] + 1j * bus["Bs_mvar"]).to_numpy() / base_mva,
            lines=tuple(lines),
            ends=pd.Index(bus["bus"]).get_indexer(pairs.ravel()).reshape(-1, 2),
            parameters=parameters,
            stamps=_branch_stamps(parameters, end_shunts),
            closed=branch["status"].to_numpy() > 0,
            end_shunts=end_shunts,
        )

    def positions(self, buses: Array | pd.Series) -> Array:
        return pd.Index(self.buses).get_indexer(buses)

    def find(self, from_bus: int, to_bus: int, circuit: int = 1) -> int:
        """Position of a branch, named from either end. A lone circuit needs no number."""
        circuits = self._circuits.get(frozenset((from_bus, to_bus)), {})
        if circuit in circuits or (circuit == 1 and len(circuits) == 1):
            return circuits.get(circuit, min(circuits.values()))
        nearby = [line_name(line) for line in self.lines if from_bus in line[:2]]
        raise ValueError(
            f"The grid has no line {line_name(Line(from_bus, to_bus, circuit))}. "
            f"Lines at bus {from_bus!r}: {', '.join(nearby) or 'none'}."
        )

    @cached_property
    def _circuits(self) -> dict[frozenset[int], dict[int, int]]:
        circuits: dict[frozenset[int], dict[int, int]] = {}
        for branch, line in enumerate(self.lines):
            circuits.setdefault(frozenset(line[:2]), {})[line.circuit] = branch
        return circuits

    def switched(self, branch: int, *, closed: bool) -> Self:
        states = self.closed.copy()
        states[branch] = closed
        return replace(self, closed=states)

    def with_reactance(self, branch: int, x: float) -> Self:
        parameters = self.parameters.copy()
        parameters[branch, 1] = x
        stamps = _branch_stamps(parameters, self.end_shunts)
        return replace(self, parameters=parameters, stamps=stamps)

    def _graph(self, joining: Array) -> sparse.csr_matrix:
        start, end = self.ends[joining].T
        return sparse.csr_matrix((np.ones(len(start)), (start, end)), shape=(len(self.buses),) * 2)

    def parts(self, joining: Array) -> Array:
        """A label for each bus, shared by those that the branches in this mask connect."""
        return connected_components(self._graph(joining), directed=False)[1]

    def cut_off_buses(self) -> list[int]:
        """Numbers of the buses outside the largest connected part."""
        part = self.parts(self.closed)
        return self.buses[part != np.bincount(part).argmax()].tolist()

    @cached_property
    def bridges(self) -> Array:
        """Which branches would split the network, which is in one piece, by opening.

        A branch of a depth-first tree is a bridge if no other leads out of the subtree below it
        (Tarjan, Information Processing Letters 2, 1974).
        """
        order, parent = depth_first_order(self._graph(self.closed), 0, directed=False)
        # In such a tree every branch joins a bus to one of its ancestors.
        is_reversed = np.diff(np.argsort(order)[self.ends]) < 0
        upper, lower = np.where(is_reversed, self.ends[:, ::-1], self.ends).T
        n = len(order)
        leaving = np.bincount(lower, self.closed, n) - np.bincount(upper, self.closed, n)
        for bus in order[:0:-1]:
            leaving[parent[bus]] += leaving[bus]
        return self.closed & (parent[lower] == upper) & (leaving[lower] == 1)

    def admittance(self, extra_shunt: Array | float = 0.0) -> sparse.csc_matrix:
        """The bus admittance matrix."""
        ends, diagonal = self.ends[self.closed], np.arange(len(self.buses))
        rows = np.concatenate([np.repeat(ends, 2, axis=1).ravel(), diagonal])
        columns = np.concatenate([np.tile(ends, 2).ravel(), diagonal])
        values = np.concatenate([self.stamps[self.closed].ravel(), self.shunt + extra_shunt])
        return sparse.csc_matrix((values, (rows, columns)))

    def impedance(self, extra_shunt: Array, at: Array) -> Array:
        """The bus impedance matrix among the positions ``at``, which may repeat."""
        distinct, inverse = np.unique(at, return_inverse=True)
        currents = np.zeros((len(self.buses), len(distinct)), complex)
        currents[distinct, np.arange(len(distinct))] = 1
        return splu(self.admittance(extra_shunt)).solve(currents)[np.ix_(at, inverse)]


def line_name(line: Line) -> str:
    circuit = "" if line.circuit == 1 else f" circuit {line.circuit}"
    return f"{line.from_bus}-{line.to_bus}{circuit}"


def _branch_stamps(parameters: Array, end_shunts: Array | float) -> Array:
    """Each branch as a two-port, by PYPOWER's π model."""
    from pypower import idx_brch, idx_bus
    from pypower.makeYbus import makeYbus

    # Laid between the same two buses, the branches' from and to rows are their stamps.
    bus = np.zeros((2, idx_bus.VMIN + 1))
    bus[:, idx_bus.BUS_I] = 0, 1
    branch = np.zeros((len(parameters), idx_brch.ANGMAX + 1))
    branch[:, [idx_brch.T_BUS, idx_brch.BR_STATUS]] = 1
    columns = [idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_B, idx_brch.TAP, idx_brch.SHIFT]
    branch[:, columns] = parameters
    _, from_rows, to_rows = makeYbus(1.0, bus, branch)
    stamps = np.stack([from_rows.toarray(), to_rows.toarray()], axis=1)
    stamps[:, [0, 1], [0, 1]] += end_shunts
    return stamps
