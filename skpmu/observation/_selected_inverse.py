"""The entries of a sparse inverse that lie along the network, at the cost of one factorisation.

The unknowns belong to buses, and those of two buses meet only where a branch joins them. Buses
are eliminated one at a time, each in a small dense front, and the inverse is then built back
through the same fronts (Takahashi, Fagan and Chen, 8th PICA Conference, 1973).
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skpmu._typing import Array


class EliminationTree(NamedTuple):
    """An order of the buses that fills little. One more node, the last, meets every bus."""

    rank: Array  # of each node in the order
    later: list[Array]  # by rank: the later ranks that each meets by then, its parent first

    @classmethod
    def of(cls, n_buses: int, ends: Array) -> Self:
        links = sparse.csc_array((np.ones(len(ends)), tuple(ends.T)), shape=(n_buses, n_buses))
        dominant = links + links.T + sparse.eye_array(n_buses) * (2 * len(ends) + 1)
        order = splu(sparse.csc_array(dominant), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
        rank = np.append(order.perm_c, n_buses)
        later = [{n_buses} for _ in range(n_buses)]
        for first, second in np.sort(rank[ends]).tolist():
            later[first].add(second)
        for met in later:
            if (parent := min(met)) < n_buses:
                later[parent] |= met - {parent}
        return cls(rank, [np.array(sorted(met), int) for met in [*later, set()]])


class _Front(NamedTuple):
    own: slice
    border: Array
    inverse: Array  # of the node's own block
    coupling: Array  # that inverse times the block towards the border


class Elimination:
    """The factors of a symmetric matrix, whose unknown k belongs to the node `nodes[k]`."""

    def __init__(self, matrix: sparse.sparray, nodes: Array, tree: EliminationTree) -> None:
        ranks = tree.rank[nodes]
        self._order = np.argsort(ranks, kind="stable")
        self._place = np.argsort(self._order)
        self._parents = [later[0] if len(later) else -1 for later in tree.later]
        self._fronts: list[_Front] = []
        edges = np.searchsorted(ranks[self._order], np.arange(len(tree.rank) + 1))
        unknowns = np.split(np.arange(len(ranks)), edges[1:-1])
        matrix = sparse.csr_array(matrix)[self._order][:, self._order]
        rows = np.repeat(np.arange(len(ranks)), np.diff(matrix.indptr))
        updates: list[list[tuple[Array, Array]]] = [[] for _ in tree.later]
        for node in range(len(updates)):
            first, stop = edges[node : node + 2]
            members = np.concatenate([unknowns[each] for each in (node, *tree.later[node])])
            front, size = np.zeros((len(members),) * 2), stop - first
            entries = np.arange(*matrix.indptr[[first, stop]])
            entries = entries[matrix.indices[entries] >= first]
            columns = members.searchsorted(matrix.indices[entries])
            front[rows[entries] - first, columns] = matrix.data[entries]
            for border, update in updates[node]:
                at = members.searchsorted(border)
                front[at[:, None], at] += update
            updates[node] = []
            inverse = np.linalg.inv(front[:size, :size])
            coupling = inverse @ front[:size, size:]
            update = front[size:, size:] - front[:size, size:].T @ coupling
            updates[self._parents[node]].append((members[size:], update))
            self._fronts.append(_Front(slice(first, stop), members[size:], inverse, coupling))

    def solve(self, right: Array) -> Array:
        """For many right-hand sides at once, as columns."""
        values = right[self._order]
        for own, border, _, coupling in self._fronts:
            values[border] -= coupling.T @ values[own]
        for own, border, inverse, coupling in reversed(self._fronts):
            values[own] = inverse @ values[own] - coupling @ values[border]
        return values[self._place]

    def selected_inverse(self) -> sparse.csr_array:
        """The inverse within each node and between nodes that meet; zero elsewhere."""
        known: dict[int, tuple[Array, Array]] = {-1: (np.zeros(0, int), np.zeros((0, 0)))}
        for node in reversed(range(len(self._fronts))):
            own, border, inverse, coupling = self._fronts[node]
            members, outer = known[self._parents[node]]
            at, size = members.searchsorted(border), len(inverse)
            front = np.empty((size + len(border),) * 2)
            front[size:, size:] = outer[at[:, None], at]
            front[:size, size:] = -coupling @ front[size:, size:]
            front[size:, :size] = front[:size, size:].T
            front[:size, :size] = inverse - front[:size, size:] @ coupling.T
            known[node] = np.concatenate([np.arange(own.start, own.stop), border]), front
        strips = [(known[node], len(front.inverse)) for node, front in enumerate(self._fronts)]
        values = np.concatenate([front[:size].ravel() for (_, front), size in strips])
        columns = np.concatenate([members for (members, _), size in strips for _ in range(size)])
        starts = np.cumsum(
            [0, *(len(members) for (members, _), size in strips for _ in range(size))]
        )
        upper = sparse.triu(sparse.csr_array((values, columns, starts), (len(self._order),) * 2))
        return sparse.csr_array(upper + sparse.triu(upper, 1).T)[self._place][:, self._place]


def blocks_of(matrix: sparse.sparray, groups: Array) -> Array:
    """The principal blocks at each row of `groups`: (n_groups, width, width)."""
    rows, columns = np.broadcast_arrays(groups[:, :, None], groups[:, None, :])
    if rows.size == 0:
        return np.zeros(rows.shape)
    return np.asarray(sparse.csr_array(matrix)[rows.ravel(), columns.ravel()]).reshape(rows.shape)
