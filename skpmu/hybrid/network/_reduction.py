"""The network as the units see it.

About an operating point, [P, Q] = N [θ, ln V] at the units' buses, where N is the power-flow
Jacobian with the other buses eliminated and each load drawing P ∝ V^α and Q ∝ V^β.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.linalg import splu

from skpmu._typing import Array
from skpmu.grid._flows import flow_jacobian, series_admittances, with_series_errors
from skpmu.grid._network import Network


class Terms(NamedTuple):
    """The effect of errors on the ports' power balance, as a sum of terms of rank one.

    Error `error[k]` adds `effect[:, k]` times `source[k]` · [θ, ln V of ports; P, Q of units].
    """

    effect: Array
    source: Array
    error: Array  # positions in the vector that `Reduction.changed` takes


def as_pairs(values: Array) -> Array:
    """Complex entries along the first axis as real rows: real part, imaginary part, and so on."""
    return np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class Reduction:
    """A network at an operating point, seen from its ports: the buses with a running unit."""

    network: Network
    terminals: Array  # the bus position of each running unit
    voltage: Array  # by bus
    demand: Array  # by bus, at that voltage
    exponents: Array  # by bus: α + jβ
    gains: Array  # by unit: its true P + jQ over that measured

    def changed(self, errors: Array) -> Self:
        """With a relative error of each series admittance, and then pairs by bus and by unit."""
        lines, pairs = np.split(errors, [len(self.network.lines)])
        exponents, gains = np.split(pairs.view(complex), [len(self.voltage)])
        network = with_series_errors(self.network, lines)
        return replace(
            self, network=network, exponents=self.exponents + exponents, gains=self.gains + gains
        )

    @cached_property
    def ports(self) -> Array:
        return np.unique(self.terminals)

    @cached_property
    def port_of(self) -> Array:
        return np.searchsorted(self.ports, self.terminals)

    @cached_property
    def generation(self) -> Array:
        """The power that each port must supply."""
        sent = self.voltage * np.conj(self.network.admittance() @ self.voltage)
        return (sent + self.demand)[self.ports]

    @cached_property
    def _reduced(self) -> tuple[Array, Array, Array]:
        jacobian = flow_jacobian(self.network, self.voltage, self.demand, self.exponents).tocsr()
        n, outer = len(self.voltage), (2 * self.ports[:, None] + [0, 1]).ravel()
        inner = np.setdiff1d(np.arange(2 * n), outer)
        spread = np.zeros((2 * n, len(outer)))
        spread[outer] = np.eye(len(outer))
        gather = spread.copy()
        if len(inner):
            solver = splu(jacobian[inner][:, inner].tocsc())
            spread[inner] = -solver.solve(jacobian[inner][:, outer].toarray())
            gather[inner] = -solver.solve(jacobian[outer][:, inner].toarray().T, "T")
        return jacobian[outer] @ spread, gather.reshape(n, 2, -1), spread.reshape(n, 2, -1)

    @property
    def jacobian(self) -> Array:
        """N, over the ports' pairs."""
        return self._reduced[0]

    @property
    def bus_response(self) -> Array:
        """Each bus's θ and ln V in terms of the ports': (n_buses, 2, 2 n_ports)."""
        return self._reduced[2]

    def at_ports(self, buses: Array, power: Array) -> Array:
        """What the ports supply when each bus draws its `power`: (2 n_ports, len(buses))."""
        gather = self._reduced[1][buses]
        return (gather[:, 0] * power.real[:, None] + gather[:, 1] * power.imag[:, None]).T

    @cached_property
    def load_noise(self) -> Array:
        """The covariance at the ports, if each load wanders by itself, and less in Q than in P."""
        buses = np.repeat(np.flatnonzero(self.demand), 2)
        effects = self.at_ports(
            buses, np.abs(self.demand[buses]) * np.resize([1, 0.3j], len(buses))
        )
        covariance = effects @ effects.T
        return covariance + 1e-6 * (np.trace(covariance) + 1) * np.eye(len(covariance))

    @cached_property
    def pooling(self) -> Array:
        """The ports' supply from the units' P and Q as measured: (2 n_ports, 2 n_units)."""
        gains = (self.port_of == np.arange(len(self.ports))[:, None]) * self.gains
        return as_pairs(np.kron(gains, [1, 1j]))

    @cached_property
    def terms(self) -> Terms:
        """How the errors of lines, load exponents and gains upset the balance w − N v."""
        spread, (start, end) = self.bus_response, self.network.ends.T
        n_lines, n_buses, n_ports = len(start), len(self.voltage), len(self.ports)
        series, ratio = series_admittances(self.network)
        sending, receiving = self.voltage[start] / ratio, self.voltage[end]
        current = np.conj(series * self.network.closed * (sending + receiving) / 2)
        loads, lines = np.flatnonzero(self.demand), np.arange(n_lines)
        exponents, across = n_lines + 2 * loads, spread[start] - spread[end]

        def supplied(current: Array) -> Array:
            return self.at_ports(start, sending * current) - self.at_ports(end, receiving * current)

        by_voltage = [
            (supplied(-1j * current), across[:, 0], lines),
            (supplied(current), across[:, 1], lines),
            (self.at_ports(loads, self.demand[loads].real), spread[loads, 1], exponents),
            (self.at_ports(loads, 1j * self.demand[loads].imag), spread[loads, 1], exponents + 1),
        ]
        n = len(self.terminals)
        parts = [(-a, np.pad(b, ((0, 0), (0, 2 * n))), at) for a, b, at in by_voltage]
        own = np.eye(2 * (n_ports + n))[2 * n_ports :]
        gains = n_lines + 2 * n_buses + 2 * np.repeat(np.arange(n), 2)
        here = self.port_of == np.arange(n_ports)[:, None]
        parts += [(as_pairs(np.kron(here, [k, 1j * k])), own, gains + (k == 1j)) for k in (1, 1j)]
        effects, sources, errors = zip(*parts, strict=True)
        return Terms(np.hstack(effects), np.vstack(sources), np.concatenate(errors))
