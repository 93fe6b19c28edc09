"""The spectral density that a model gives the channels, and its derivatives.

Each derivative is a sum of a few terms u vᴴ and their adjoints. A change in a unit's response, for
example, acts as a source: u is the channels' response to that source, and v their cross-spectrum
with what the unit senses. The terms' vectors are the rows of one matrix for each band.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skpmu._typing import Array
from skpmu.calibration._unknowns import Unknowns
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
from skpmu.calibration.ambient._units import Linear, Units
from skpmu.grid._system import PowerSystem

# Before any data, as shares of a load's noise: that across its main direction, and a turbine's.
_CROSS_SHARE, _TURBINE_SHARE = 0.3, 0.05
_LOAD_NOISE, _SENSOR_NOISE = 0.01, 1e-4  # r.m.s., before any data
MODEL_ERROR = 0.3  # as a share of each channel's amplitude, where the search starts
# Detail finer than this share of a channel's amplitude shows the faults of any model's form more
# than those of its constants. So much noise is added to the data and to the model alike.
_BLUR = 0.02
_MOST_ALIASES = 30  # directions


class Terms(NamedTuple):
    """Term k is vectors[left[k]] vectors[right[k]]ᴴ. ``weights`` has a row for each band, over the
    entries (``quantities``, ``terms``) of the sparse matrix that sums them."""

    left: Array
    right: Array
    quantities: Array
    terms: Array
    weights: Array


class Scene:
    """One operating point with its spectra: all that does not change in a search."""

    def __init__(
        self, unknowns: Unknowns, case: PowerSystem, spectra: SiteSpectra, record: int, width: float
    ) -> None:
        state = spectra.state
        system = case.at(state.voltage, state.generation, state.demand, state.network)
        for unit in spectra.units_off:
            system = system.without_unit(case.units[unit])
        spectra = spectra.without_units_off()
        self.units, self.sources = Units(system, width), Sources(system)
        # The size of a load's noise must not hang on a small load's uncertain estimate.
        demand = np.where(case.point.schedule.demand != 0, case.point.schedule.demand, state.demand)
        self.demand = demand[self.sources.loads] + 1e-9
        self.leeway = Leeway.of(system, spectra, record)
        groups = grid_groups(unknowns, self.units, self.sources, self.leeway)
        self.layout = Layout(
            unknowns, groups | noise_groups(unknowns, self.sources, self.demand, spectra, record)
        )
        self.by_z, self.by_source = self.sources.readings(spectra)
        self._take(spectra)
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

    def coarser(self, factor: int) -> "Scene":
        other = copy(self)
        other._take(self.spectra.coarser(factor))
        return other

    def _take(self, spectra: SiteSpectra) -> None:
        self.spectra, self.levels = spectra, spectra.smooth_levels
        self.densities = spectra.densities + _BLUR**2 * self.levels[:, None] * np.eye(
            self.levels.shape[1]
        )
        knots = np.log(2 * np.pi * np.geomspace(*BAND_HZ, N_KNOTS))
        self.hats = np.array(
            [np.interp(np.log(spectra.omega), knots, y) for y in np.eye(N_KNOTS)]
        ).T


@dataclass
class Aliases:
    """Directions, as rows, in which load noise from beyond half the frame rate folds into the band.

    They are a small part of the density, and are held fixed during a step of the search.
    """

    directions: Array | None = None


class Density:
    """The model of a scene for given values of its quantities."""

    def __init__(self, scene: Scene, values: Array, aliases: Aliases, has_slopes: bool) -> None:
        self.scene, self._has_slopes = scene, has_slopes
        self._values = scene.layout.named(values)
        spectra, sources, value = scene.spectra, scene.sources, self._values
        omega = spectra.omega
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
            np.sqrt(2 / (1 + omega**2) * np.exp(scene.hats @ value[name]))
            for name in ("load shape", "turbine shape")
        )
        sensors = _SENSOR_NOISE * np.sqrt(spectra.dt) * np.exp(value["sensor noise"] / 2)
        self._sensors = sensors[:, None] * scene.sensor_errors
        self._model_error = MODEL_ERROR**2 * np.exp(value["model error"]) * scene.levels
        exponent = -1j * np.outer(omega, value["delays"]) - np.outer(omega**2, value["filters"])
        self._passed = np.exp(exponent)[:, scene.station]
        if aliases.directions is None:
            level = np.exp(value["load shape"][-1]) * spectra.dt**2 / 6
            loads = self._load_rows(self._transfer(-1, 1.0)[1][sources.load_rows]).real
            _, sizes, directions = np.linalg.svd(loads / np.sqrt(scene.levels[-1]), False)
            directions = (np.sqrt(level) * sizes[:, None] * directions)[:_MOST_ALIASES]
            aliases.directions = directions * np.sqrt(scene.levels[-1])
        self._aliases = aliases.directions * np.exp(value["aliases"] / 2)
        self._white = self._sensors.T @ self._sensors + self._aliases.T @ self._aliases

    def bands(self) -> Iterator[tuple[Array, Array]]:
        """For each band the density, and with slopes the terms' vectors as rows."""
        scene, sources = self.scene, self.scene.sources
        for band in range(len(scene.spectra.omega)):
            loop, gains = self._transfer(band, self._passed[band])
            loads = self._load_rows(gains[sources.load_rows]) * self._load_shape[band]
            spread = self._turbine * self._turbine_shape[band]
            drives = self._drives[band] * spread[:, None]
            by_unit = gains[sources.unit_rows].reshape(len(drives), 2, -1)
            turbines = (drives[:, None] @ by_unit)[:, 0]
            noises = np.vstack([loads, turbines])
            signal = noises.T @ noises.conj()
            density = (
                signal
                + self._white
                + np.diag(self._model_error[band] + _BLUR**2 * scene.levels[band])
            )
            if not self._has_slopes:
                yield density, noises
                continue
            # The cross-spectra E[z yᴴ], through the loads' noise and then through the units.
            first, second = np.split(loads.conj() * self._load_shape[band], 2)
            first, second = first * self._main[:, None], second * self._cross[:, None]
            of_loads = np.stack(
                [self._cos * first - self._sin * second, self._sin * first + self._cos * second], 1
            ).reshape(-1, len(signal))
            direct = _times(self._from_loads, of_loads)
            of_turbines = (drives[:, :, None] * turbines.conj()[:, None]).reshape(-1, len(signal))
            of_units = loop @ (self._responses[band] @ direct[scene.port_rows] + of_turbines)
            cross = (direct + _times(self._from_units, of_units)).conj()
            sensed = [cross[scene.port_rows], turbines * spread[:, None], sources.drivers @ cross]
            yield density, np.vstack([gains, *sensed, noises, signal.T, *self._fixed_vectors])

    def terms(self) -> Terms:
        scene, sources, omega = self.scene, self.scene.sources, self.scene.spectra.omega
        n_units, n_loads, m = len(self.linears), len(sources.loads), len(self._sensors)
        sizes = [
            sources.n_sources,
            len(scene.port_rows),
            n_units,
            sources.n_sources,
            n_loads,
            n_loads,
            n_units,
            m,
            m,
            m,
            len(self._aliases),
        ]
        gain, port, drive, driver, first, second, turbine, signal, unit_vector, sensor, alias = (
            np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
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

        owned = np.split(at["units"], np.cumsum([len(own.slopes) for own in self.linears])[:-1])
        for k, (quantities, slopes) in enumerate(zip(owned, self._slopes, strict=True)):
            inputs = np.append(port[scene.columns[k]], drive[k])
            weights = slopes[:-1].reshape(len(omega), len(quantities), -1)
            add(
                gain[2 * k : 2 * k + 2].repeat(len(inputs)),
                np.tile(inputs, 2),
                (quantities[:, None], weights),
            )
        static = slice(2 * n_units, None)
        add(gain[static], driver[static], (np.r_[at["exponents"], at["lines"].repeat(2)], 1.0))
        knots = scene.hats[:, :, None] / 2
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
        quantities, terms, weights = (
            np.concatenate(part, -1) for part in zip(*entries, strict=True)
        )
        return Terms(np.concatenate(lefts), np.concatenate(rights), quantities, terms, weights)

    @property
    def _fixed_vectors(self) -> list[Array]:
        return [np.eye(len(self._sensors)), self._sensors, self._aliases]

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
        to_z = np.linalg.solve(stiffness, entry.toarray())
        direct = np.ascontiguousarray((by_z @ to_z + scene.by_source).T)
        gains = np.append(np.zeros(len(scene.spectra.voltages)), value["gains"].view(complex))
        self._direct = (direct.view(complex) * np.exp(gains)).view(float)
        self._to_ports = np.ascontiguousarray(to_z[scene.port_rows].T)
        self._from_units, self._from_loads = (
            np.ascontiguousarray(to_z[:, rows]) for rows in (sources.unit_rows, sources.load_rows)
        )

    def _transfer(self, band: int, passed: Array | float) -> tuple[Array, Array]:
        """The units' closed loop, and as rows the channels' response to the sources.

        Without slopes, the lines are left out.
        """
        units, response = self.scene.sources.unit_rows, self._responses[band]
        rows = slice(None if self._has_slopes else self.scene.sources.load_rows.stop)
        loop = np.linalg.inv(np.eye(len(response)) - _times(self._to_ports[units], response.T).T)
        through = (loop @ response).T @ self._direct[units]
        return loop, (self._direct[rows] + _times(self._to_ports[rows], through)) * passed

    def _load_rows(self, gains: Array) -> Array:
        """The channels' response to the loads' main noises, and then to those across."""
        active, reactive = gains[0::2], gains[1::2]
        main = (self._cos * active + self._sin * reactive) * self._main[:, None]
        return np.vstack([main, (self._cos * reactive - self._sin * active) * self._cross[:, None]])


def unit_models(units: Units, errors: Array, has_slopes: bool) -> list[Linear]:
    sizes = [len(constants) + 3 for constants in units.constants]
    return units.linear(np.split(errors, np.cumsum(sizes)[:-1]), has_slopes)


def static_sources(sources: Sources, exponents: Array, line_errors: Array) -> sparse.csr_array:
    return sources.driven(np.tile(EXPONENTS, len(sources.loads)) + exponents, line_errors)


def _size(rating: Mapping[str, float], power: complex) -> float:
    """A unit's rating, which grid tables do not keep, or else its output."""
    return rating["size"] if "MBASE" in rating else abs(power)


def _times(real: Array, other: Array) -> Array:
    """A real matrix times a complex one, at half the cost of a complex product."""
    return (real @ np.ascontiguousarray(other).view(float)).view(complex)
