"""The spectral density that a model gives the channels, and its derivatives.

Each derivative is a sum of a few terms u vᴴ and their adjoints. A change in a unit's response, for
example, acts as a source: u is the channels' response to that source, and v their cross-spectrum
with what the unit senses. The terms' vectors are the rows of one matrix for each band.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skpmu._typing import Array
from skpmu.calibration._unknowns import Unknowns
from skpmu.calibration.ambient._bands import NodeBands, Resolution
from skpmu.calibration.ambient._layout import (
    EXPONENTS,
    N_KNOTS,
    Layout,
    Leeway,
    grid_groups,
    noise_groups,
)
from skpmu.calibration.ambient._network import Sources
from skpmu.calibration.ambient._records import BAND_HZ, SiteSpectra
from skpmu.calibration.ambient._units import Linear, PlannedUnits
from skpmu.grid._system import PowerSystem

# Before any data, as shares of a load's noise: that across its main direction, and a turbine's.
_CROSS_SHARE, _TURBINE_SHARE = 0.3, 0.05
_LOAD_NOISE, _SENSOR_NOISE = 0.01, 1e-4  # r.m.s., before any data
MODEL_ERROR = 0.3  # as a share of each channel's amplitude, where the search starts
_MOST_ALIASES = 30  # directions


class SlopeTerms(NamedTuple):
    """Term k is vectors[left[k]] vectors[right[k]]ᴴ. ``weights`` has a row for each band, over the
    entries (``quantities``, ``terms``) of the sparse matrix that sums them."""

    left: Array
    right: Array
    quantities: Array
    terms: Array
    weights: Array


class Band(NamedTuple):
    """The model at one node. Each response has a column for each channel."""

    number: int
    density: Array
    signal: Array  # the part of the density that has come through the grid
    to_buses: Array  # the response to power that is injected at each bus
    to_noises: Array
    loop: Array  # from what the units would sense if they stood still, to what they sense


class Scene:
    """One operating point with its spectra: all that does not change in a search."""

    bands: NodeBands

    def __init__(
        self, unknowns: Unknowns, case: PowerSystem, spectra: SiteSpectra, record: int, width: float
    ) -> None:
        state = spectra.state
        system = case.at(state.voltage, state.generation, state.demand, state.network)
        for unit in spectra.units_off:
            system = system.without_unit(case.units[unit])
        self.spectra = spectra = spectra.without_units_off()
        self.units, self.sources = PlannedUnits(system, width), Sources(system)
        # The size of a load's noise must not hang on a small load's uncertain estimate.
        demand = np.where(case.point.schedule.demand != 0, case.point.schedule.demand, state.demand)
        self.demand = demand[self.sources.loads] + 1e-9
        self.leeway = Leeway.of(system, spectra, record)
        groups = grid_groups(unknowns, self.units, self.sources, self.leeway)
        self.layout = Layout(
            unknowns, groups | noise_groups(unknowns, self.sources, self.demand, spectra, record)
        )
        self.by_z, by_source = self.sources.readings(spectra)
        self.by_source = sparse.csr_array(by_source)
        # The channels' response to the sources, from that to power at the buses and the identity.
        self.to_sources = sparse.hstack([self.sources.entry.T, self.by_source.T], "csr")
        sites = (*spectra.voltages, *spectra.currents)
        self.station = np.searchsorted(spectra.stations, [site.bus for site in sites]).repeat(2)
        # An error in a voltage's angle turns the currents that are taken in its frame.
        n, sizes = 2 * len(spectra.voltages), np.abs(spectra.means)
        self.sensor_errors = np.eye(len(self.by_z))
        across = n + 1 + 2 * np.arange(len(sizes))
        self.sensor_errors[2 * spectra.frames, across] = -sizes
        self.sensor_errors[across, across] = np.hypot(sizes, 0.1)
        self.ports, at = np.unique(np.concatenate(self.units.ports), return_inverse=True)
        self.port_rows = (2 * self.ports[:, None] + [0, 1]).ravel()
        own = np.split(at, np.cumsum([len(ports) for ports in self.units.ports])[:-1])
        self.columns: list[Array] = [(2 * ports[:, None] + [0, 1]).ravel() for ports in own]

    def at(self, resolution: Resolution) -> "Scene":
        other = copy(self)
        other.bands = NodeBands(self.spectra, resolution)
        return other


class Density:
    """The model of a scene for given values of its quantities.

    ``aliases`` are the directions, as rows, in which load noise from beyond half the frame rate
    folds into the band. They are a small part of the density, and a search holds them fixed.
    """

    def __init__(
        self, scene: Scene, values: Array, aliases: Array | None, has_slopes: bool
    ) -> None:
        self.scene = scene
        self._values = scene.layout.named(values)
        spectra, sources, value = scene.spectra, scene.sources, self._values
        omega, levels = scene.bands.omega, scene.bands.levels
        knots = np.log(2 * np.pi * np.geomspace(*BAND_HZ, N_KNOTS))
        self._hats = np.array([np.interp(np.log(omega), knots, y) for y in np.eye(N_KNOTS)]).T
        self.linears = unit_models(scene.units, value["units"], has_slopes)
        # The last frequency stands for all that fold.
        self._respond(1j * np.append(omega, 2 * np.pi / spectra.dt))
        self._solve_network()

        scale = _LOAD_NOISE * np.abs(scene.demand)
        self._main = scale * np.exp(value["main noise"] / 2)
        self._cross = scale * _CROSS_SHARE * np.exp(value["cross noise"] / 2)
        angle = 0.5 * np.arctan(scene.demand.imag / scene.demand.real) + value["direction"]
        self._cos, self._sin = np.cos(angle)[:, None], np.sin(angle)[:, None]
        sizes = np.array(
            [
                _size(build.rating, power)
                for build, power in zip(
                    scene.units.builds, sources.system.point.schedule.generation, strict=True
                )
            ]
        )
        self._turbine = _LOAD_NOISE * _TURBINE_SHARE * sizes * np.exp(value["turbine noise"] / 2)
        # A noise of unit variance and a correlation time of one second, before the knots bend it.
        self._load_shape, self._turbine_shape = (
            np.sqrt(2 / (1 + omega**2) * np.exp(self._hats @ value[name]))
            for name in ("load shape", "turbine shape")
        )
        sensors = _SENSOR_NOISE * np.sqrt(spectra.dt) * np.exp(value["sensor noise"] / 2)
        self._sensors = sensors[:, None] * scene.sensor_errors
        self._model_error = MODEL_ERROR**2 * np.exp(value["model error"]) * levels
        exponent = -1j * np.outer(omega, value["delays"]) - np.outer(omega**2, value["filters"])
        self._passed = np.exp(exponent)[:, scene.station]
        if aliases is None:
            level = np.exp(value["load shape"][-1]) * spectra.dt**2 / 6
            gains = self._gains(self._transfer(-1)[1], self._ratios)
            loads = self._load_rows(gains[sources.load_rows]).real
            _, sizes, directions = np.linalg.svd(loads / np.sqrt(levels[-1]), False)
            aliases = (np.sqrt(level * levels[-1]) * sizes[:, None] * directions)[:_MOST_ALIASES]
        self.aliases = aliases
        self._white_noises = np.vstack([self._sensors, aliases * np.exp(value["aliases"] / 2)])
        self._white = self._white_noises.T @ self._white_noises

    def bands(self) -> Iterator[Band]:
        for k, (passed, blur) in enumerate(zip(self._passed, self.scene.bands.blur, strict=True)):
            loop, to_buses = self._transfer(k)
            to_buses *= passed
            noises = self._noises(k, self._gains(to_buses, self._ratios * passed))
            signal = noises.T @ noises.conj()
            density = signal + self._white
            density[np.diag_indices(len(blur))] += self._model_error[k] + blur
            yield Band(k, density, signal, to_buses, noises, loop)

    def lefts(self, band: Band, matrix: Array) -> Array:
        """The first of the `vectors`, which are all the terms' left ones, times a matrix."""
        passed = self._passed[band.number][:, None] * matrix
        gains = self._gains(band.to_buses @ matrix, _times(self._ratios, passed))
        noises = self._noises(band.number, gains)
        return np.vstack([gains, noises, matrix, _times(self._white_noises, matrix)])

    def vectors(self, band: Band) -> Array:
        """The terms' vectors, as rows."""
        scene, k, m = self.scene, band.number, len(band.signal)
        loads, turbines = np.split(band.to_noises.conj(), [2 * len(self._main)])
        # The cross-spectra E[z yᴴ], through the noises and then through the units' response.
        first, second = np.split(
            loads * (np.r_[self._main, self._cross] * self._load_shape[k])[:, None], 2
        )
        of_loads = [self._cos * first - self._sin * second, self._sin * first + self._cos * second]
        drives = self._drives[k] * (self._turbine * self._turbine_shape[k])[:, None]
        of_turbines = (drives[:, :, None] * turbines[:, None]).reshape(-1, m)
        sources = np.vstack([of_turbines, np.stack(of_loads, 1).reshape(-1, m)])
        ports = band.loop @ _times(self._to_z[scene.port_rows], sources)
        sources[scene.sources.unit_rows] += self._responses[k] @ ports
        sensed = [ports.conj(), _times(scene.sources.drivers, _times(self._to_z, sources).conj())]
        gains = self._gains(band.to_buses, self._ratios * self._passed[k])
        return np.vstack(
            [gains, band.to_noises, np.eye(m), self._white_noises, *sensed, band.signal.T]
        )

    def terms(self) -> SlopeTerms:
        """Those with many weights come last, where `information_of` sums them least often."""
        scene, sources, omega = self.scene, self.scene.sources, self.scene.bands.omega
        n_units, n_loads, m = len(self.linears), len(sources.loads), len(self._sensors)
        sizes = [sources.n_sources, n_loads, n_loads, n_units, m, m, len(self.aliases)]
        sizes += [len(scene.port_rows), sources.n_sources, m]
        gain, first, second, turbine, unit_vector, sensor, alias, port, driver, signal = np.split(
            np.arange(sum(sizes)), np.cumsum(sizes)[:-1]
        )
        at = {name: np.arange(slot.start, slot.stop) for name, slot in scene.layout.slots.items()}
        lefts: list[Array] = []
        rights: list[Array] = []
        entries: list[list[Array]] = []

        def add(left: Array, right: Array, *sums: tuple[Array, Array | float]) -> None:
            """Terms, and for each sum its quantities and weights, broadcast over (..., terms)."""
            terms = sum(map(len, lefts)) + np.arange(len(left))
            lefts.append(left)
            rights.append(right)
            for quantities, weights in sums:
                quantities, own = np.broadcast_arrays(quantities, terms)
                weights = np.broadcast_to(weights, (len(omega), *own.shape))
                entries.append([quantities.ravel(), own.ravel(), weights.reshape(len(omega), -1)])

        static = slice(2 * n_units, None)
        add(gain[static], driver[static], (np.r_[at["exponents"], at["lines"].repeat(2)], 1.0))
        knots = self._hats[:, :, None] / 2
        for rows, name in ((first, "main noise"), (second, "cross noise")):
            add(rows, rows, (at[name], 0.5), (at["load shape"][:, None], knots))
        add(second, first, (at["direction"], self._main / self._cross - self._cross / self._main))
        add(turbine, turbine, (at["turbine noise"], 0.5), (at["turbine shape"][:, None], knots))
        add(sensor, sensor, (at["sensor noise"], 0.5))
        add(unit_vector, unit_vector, (at["model error"], self._model_error / 2))
        add(alias, alias, (at["aliases"], 0.5))
        delays = at["delays"][scene.station], -1j * omega[:, None]
        add(unit_vector, signal, delays, (at["filters"][scene.station], -(omega[:, None] ** 2)))
        currents = np.arange(2 * len(scene.spectra.voltages), m)
        add(unit_vector[currents], signal[currents], (at["gains"][::2].repeat(2), 1.0))
        signs = np.tile([-1.0, 1.0], len(currents) // 2)
        add(unit_vector[currents], signal[currents ^ 1], (at["gains"][1::2].repeat(2), signs))
        owned = np.split(at["units"], np.cumsum([len(own.slopes) for own in self.linears])[:-1])
        for k, (quantities, slopes) in enumerate(zip(owned, self._slopes, strict=True)):
            inputs, weights = np.append(port[scene.columns[k]], turbine[k]), slopes[:-1].copy()
            weights[..., -1] *= self._turbine[k] * self._turbine_shape[:, None, None]
            add(
                gain[2 * k : 2 * k + 2].repeat(len(inputs)),
                np.tile(inputs, 2),
                (quantities[:, None], weights.reshape(len(omega), len(quantities), -1)),
            )
        quantities, terms, weights = (
            np.concatenate(part, -1) for part in zip(*entries, strict=True)
        )
        return SlopeTerms(np.concatenate(lefts), np.concatenate(rights), quantities, terms, weights)

    def _respond(self, s: Array) -> None:
        """The units' responses to their ports, less the instant part, and to their turbines."""
        scene, n_units = self.scene, len(self.linears)
        self._responses = np.zeros((len(s), 2 * n_units, len(scene.port_rows)), complex)
        self._instant = np.zeros(self._responses.shape[1:])
        self._drives, self._slopes = np.empty((len(s), n_units, 2), complex), []
        for k, (linear, columns) in enumerate(zip(self.linears, scene.columns, strict=True)):
            response, slopes = linear.response(s)
            rows, instant = slice(2 * k, 2 * k + 2), linear.matrix[-2:, len(linear.states) : -1]
            self._instant[rows, columns] = instant
            self._responses[:, rows, columns] = response[..., :-1] - instant
            self._drives[:, k] = response[..., -1]
            self._slopes.append(slopes)

    def _solve_network(self) -> None:
        """All that is the same at every frequency, with the units' instant responses in it."""
        scene, sources, value = self.scene, self.scene.sources, self._values
        driven = static_sources(sources, value["exponents"], value["lines"])
        stiffness, entry = sources.stiffness(driven), sources.entry
        stiffness[:, scene.port_rows] -= entry[:, sources.unit_rows] @ self._instant
        by_z = scene.by_z + scene.by_source @ driven
        by_z[:, scene.port_rows] += scene.by_source[:, sources.unit_rows] @ self._instant
        inverse = np.linalg.inv(stiffness)
        self._to_z = inverse @ entry[:, : sources.load_rows.stop]
        self._to_ports = np.ascontiguousarray(inverse[scene.port_rows].T)
        gains = np.append(np.zeros(len(scene.spectra.voltages)), value["gains"].view(complex))
        self._ratios = (np.eye(len(by_z)).view(complex) * np.exp(gains)).view(float)
        self._direct = (by_z @ inverse).T @ self._ratios
        self._of_units = self._gains(self._direct, self._ratios)[sources.unit_rows].real

    def _transfer(self, k: int) -> tuple[Array, Array]:
        """The units' closed loop, and the channels' response to power at the buses."""
        scene, response = self.scene, self._responses[k]
        around = _times(self._to_z[scene.port_rows, scene.sources.unit_rows], response)
        loop = np.linalg.inv(np.eye(len(around)) - around)
        through = loop.T @ _times(self._of_units.T, response).T
        return loop, self._direct + _times(self._to_ports, through)

    def _gains(self, to_buses: Array, mixing: Array) -> Array:
        """The response to the sources, for channels that are mixed in this way."""
        return _times(self.scene.to_sources, np.vstack([to_buses, mixing], dtype=complex))

    def _noises(self, k: int, gains: Array) -> Array:
        """The response to the loads' noises, and then to the turbines'."""
        sources = self.scene.sources
        drives = self._drives[k] * (self._turbine * self._turbine_shape[k])[:, None]
        turbines = (drives[:, None] @ gains[sources.unit_rows].reshape(len(drives), 2, -1))[:, 0]
        return np.vstack(
            [self._load_rows(gains[sources.load_rows]) * self._load_shape[k], turbines]
        )

    def _load_rows(self, gains: Array) -> Array:
        """The channels' response to the loads' main noises, and then to those across."""
        active, reactive = gains[0::2], gains[1::2]
        main = (self._cos * active + self._sin * reactive) * self._main[:, None]
        return np.vstack([main, (self._cos * reactive - self._sin * active) * self._cross[:, None]])


def unit_models(units: PlannedUnits, errors: Array, has_slopes: bool) -> list[Linear]:
    sizes = [len(constants) + 3 for constants in units.constants]
    return units.linear(np.split(errors, np.cumsum(sizes)[:-1]), has_slopes)


def static_sources(sources: Sources, exponents: Array, line_errors: Array) -> sparse.csr_array:
    return sources.driven(np.tile(EXPONENTS, len(sources.loads)) + exponents, line_errors)


def _size(rating: Mapping[str, float], power: complex) -> float:
    """A unit's rating, which grid tables do not keep, or else its output."""
    return rating["size"] if "MBASE" in rating else abs(power)


def _times(real: Array | sparse.csr_array, other: Array) -> Array:
    """A real matrix times a complex one, at half the cost of a complex product."""
    return (real @ np.ascontiguousarray(other).view(float)).view(complex)
