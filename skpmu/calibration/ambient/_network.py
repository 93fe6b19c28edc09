"""The network about an operating point: K z = injected power, where z is [θ, ln V] by bus.

Units, loads and lines can each inject a little more, a source of two real numbers. That of a unit
or a load is a power. That of a line is a series current, by which its admittance can be wrong.
"""

import numpy as np
from scipy import sparse

from skpmu._typing import Array
from skpmu.calibration.ambient._records import SiteSpectra
from skpmu.grid._flows import branch_flows, flow_jacobian, series_admittances
from skpmu.grid._system import PowerSystem


class Sources:
    """Where the sources enter, and what drives those of the loads and the lines.

    ``entry`` is (2 n_buses, n_sources), over the units, the loads and the lines in service.
    ``drivers``, (n_sources, 2 n_buses), gives each source for an error of one: in a load's
    exponents of the voltage, or in a line's series admittance.
    """

    def __init__(self, system: PowerSystem) -> None:
        network, schedule = system.network, system.point.schedule
        self.system, self.loads = system, system.load_positions
        self.lines = np.flatnonzero(network.closed)
        n_units, n = len(system.terminals), len(schedule.voltage)
        first_line = n_units + len(self.loads)
        self.unit_rows, self.load_rows = slice(2 * n_units), slice(2 * n_units, 2 * first_line)
        self.n_sources = 2 * (first_line + len(self.lines))

        series, ratio = (part[self.lines] for part in series_admittances(network))
        ends = network.ends[self.lines]
        self.inner = schedule.voltage[ends] / np.c_[ratio, np.ones(len(ratio))] * [1, -1]
        powers = np.arange(first_line)
        lines = first_line + np.arange(len(self.lines))
        self.entry = real_rows(
            np.r_[np.tile([1, 1j], (first_line, 1)), -self.inner.reshape(-1, 1) * [1, -1j]],
            np.r_[system.terminals, self.loads, ends.ravel()],
            np.r_[powers, lines.repeat(2)],
            (n, self.n_sources // 2),
        )
        pull = (series * (self.inner @ [0.5, -0.5]))[:, None] * [1, -1]
        self.drivers = real_rows(
            np.r_[-schedule.demand[self.loads, None] * [0, 1], pull.reshape(-1, 1) * [1j, 1]],
            np.r_[powers[n_units:], lines.repeat(2)],
            np.r_[self.loads, ends.ravel()],
            (self.n_sources // 2, n),
        )
        self._flows = flow_jacobian(network, schedule.voltage).tocsr()

    def driven(self, exponents: Array, line_errors: Array) -> sparse.csr_array:
        """From z to the sources of the loads and the lines."""
        weights = np.r_[np.zeros(self.unit_rows.stop), exponents, line_errors.repeat(2)]
        return sparse.diags_array(weights) @ self.drivers

    def stiffness(self, driven: sparse.csr_array) -> Array:
        """K, without the units."""
        return (self._flows - self.entry @ driven).toarray()

    def readings(self, spectra: SiteSpectra) -> tuple[Array, Array]:
        """The channels, by z and by the sources."""
        system, voltage = self.system, self.system.point.schedule.voltage
        n_voltages, n_currents = len(spectra.voltages), len(spectra.currents)
        by_z = np.zeros((n_voltages + n_currents, len(voltage), 2), complex)
        by_source = np.zeros((len(by_z), self.n_sources // 2, 2), complex)
        by_z[np.arange(n_voltages), [site.bus for site in spectra.voltages]] = 1, 1j
        flows, gradients = branch_flows(system.network, voltage)
        for k, site in enumerate(spectra.currents):
            z, source = by_z[n_voltages + k], by_source[n_voltages + k]
            if site.branch is not None:
                line = np.searchsorted(self.lines, site.branch)
                power = flows[site.branch, site.end]
                z[system.network.ends[site.branch]] = gradients[site.branch, site.end]
                source[self.load_rows.stop // 2 + line] = self.inner[line, site.end] * np.array(
                    [1, -1j]
                )
            elif site.unit is not None:
                power, source[site.unit] = system.point.schedule.generation[site.unit], (1, 1j)
            else:
                power = system.point.schedule.demand[site.bus]
                source[len(system.terminals) + np.flatnonzero(self.loads == site.bus)] = -1, -1j
            # I* = S / V, turned with the voltage in whose frame it is taken.
            frame = spectra.voltages[spectra.frames[k]].bus
            z[site.bus] -= power * np.array([1j, 1])
            z[frame, 0] += 1j * power
            turn = np.exp(1j * (np.angle(voltage[frame]) + np.angle(spectra.means[k])))
            for part in (z, source):
                part[:] = np.conj(part * turn / voltage[site.bus])
        of_z, of_sources = (
            np.stack([part.real, part.imag], axis=1).reshape(2 * len(part), -1)
            for part in (by_z, by_source)
        )
        return of_z, of_sources


def real_rows(
    values: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    """A real matrix of 2 × 2 blocks, each from the complex responses, (2,), to two real inputs."""
    at_rows = np.broadcast_to(2 * rows[:, None, None] + np.c_[[0, 1]], (len(rows), 2, 2))
    at_columns = np.broadcast_to(2 * columns[:, None, None] + [0, 1], at_rows.shape)
    blocks = np.stack([values.real, values.imag], axis=1)
    entries = blocks.ravel(), (at_rows.ravel(), at_columns.ravel())
    return sparse.csr_array(entries, (2 * shape[0], 2 * shape[1]))
