"""Units of one build, evaluated together, and their linearisation."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.grid.devices._diagram import Diagram, Key, Rest
from skpmu.grid.devices._model import Constants, Device, models
from skpmu.grid.devices._unit import Devices, Unit

_STEP = 1e-30  # imaginary, so nothing is lost to rounding
_NOTICEABLE = 1e-4  # p.u. beyond a limit
_INERTIA_ERROR, _REACTANCE_ERROR, _GAIN_ERROR, _SHAPE_ERROR = 0.15, 0.1, 0.4, 0.25
# They stand in series with the step-up transformer of a generator record.
_SERIES_REACTANCES = ("Xd", "Xq", "X'd", "X'q", "X''d", "X''q", "Xl", "ZX")
# The bus and the branch that a device watches do not change its diagram.
PLACES = ("BUS", "FROM", "TO", "CKT")


@dataclass(frozen=True, eq=False)
class Build:
    """What one unit or load is made of. ``rating`` is as in `Unit`."""

    name: str
    devices: tuple[Device, ...]
    rating: Mapping[str, float]

    def form(self) -> Hashable:
        """Equal for builds whose diagrams take the same branches."""
        parts: list[Hashable] = [bool(self.rating.get(n)) for n in ("XT", "watches_branch")]
        for device in self.devices:
            model = models()[device.model]
            flags = (device.values[name] for name in model.flags.split() if name not in PLACES)
            parts += [model, *flags, *(device.values[n] == 0 for n in model.constants.split())]
            parts.append(len(device.values))
        return tuple(parts)

    def uncertain(self) -> dict[tuple[str, str], float]:
        """For each constant that may be wrong, how far planning data usually are: the standard
        deviation of its logarithm. A zero stays zero, and is left out."""
        widths: dict[tuple[str, str], float] = {}
        for device in self.devices:
            model = models()[device.model]
            gain = _REACTANCE_ERROR if model.role == "machine" else _GAIN_ERROR
            own = dict.fromkeys(model.gains.split(), gain)
            own |= dict.fromkeys(model.shapes.split(), _SHAPE_ERROR)
            own |= {"H": _INERTIA_ERROR} if model.role == "machine" else {}
            widths |= {(device.model, n): width for n, width in own.items() if device.values[n]}
        return widths

    def with_values(self, values: Mapping[tuple[str, str], float]) -> "Build":
        """With other constants, by model and name."""
        devices = list(self.devices)
        for at, device in enumerate(devices):
            if own := {name: v for (model, name), v in values.items() if model == device.model}:
                devices[at] = Device(device.model, {**device.values, **own}, device.line)
        return Build(self.name, tuple(devices), self.rating)


class StateSpace(NamedTuple):
    """dx/dt = a x + b u and i = c x + d u, for each unit of a bank.

    u holds the real and imaginary part of each sensed phasor, and then the two drives. i holds
    those of the current into the network. Phasors and active power are on the system base.
    """

    a: Array
    b: Array
    c: Array
    d: Array


class Bank:
    """Builds of one form, started at an operating point.

    ``sensed``, of shape (n_sensed, n_units), and ``current`` are complex. Several sets of constants
    for one unit are simply several builds.
    """

    def __init__(self, builds: Sequence[Build], sensed: Array, current: Array) -> None:
        self.builds, self._current = builds, current[:, None]
        self._rating = _stacked([build.rating for build in builds])
        self._devices = _devices(builds, self._rating)
        self._rest = Rest()
        self.inputs = np.stack([sensed.real, sensed.imag], axis=1).reshape(-1, len(builds))
        diagram = Diagram(self._rest)
        self._unit(diagram, self.inputs[..., None], (0.0, 0.0), True).injection()
        own = [key for key in self._rest.states if key[0] == "machine"]
        rotor = [key for key in own if key[1] in ("delta", "omega")]
        controls = [key for key in diagram.rates if key not in own]
        self._keys: list[Key] = list(dict.fromkeys(rotor + controls + own))
        self.states = [name for _, name in self._keys]
        self.is_angle = np.array([key in self._rest.angles for key in self._keys], dtype=bool)
        self.start = np.zeros((len(self._keys), len(builds)))
        for row, key in zip(self.start, self._keys, strict=True):
            row[:, None] = self._rest.states[key]

    def evaluate(
        self,
        x: Array,
        inputs: Sequence[Array] | Array,
        drives: tuple = (0.0, 0.0),
        wants_rates: bool = True,
    ) -> tuple[list[Array], tuple[Array, Array]]:
        """The rates and the current. Each state and input is of shape (n_units, n_cases)."""
        diagram = Diagram(self._rest, dict(zip(self._keys, x, strict=True)))
        current = self._unit(diagram, inputs, drives, wants_rates).injection()
        return [diagram.rates[key] for key in self._keys] if wants_rates else [], current

    def linearize(self, x: Array | None = None, inputs: Array | None = None) -> StateSpace:
        """About states and inputs of shape (n_states or n_inputs, n_units), or the start."""
        point = np.vstack(
            [
                self.start if x is None else x,
                self.inputs if inputs is None else inputs,
                np.zeros((2, len(self.builds))),
            ]
        )
        n, size = len(self.states), len(point)
        nudged = point[..., None] + 1j * _STEP * np.eye(size)[:, None]
        rates, current = self.evaluate(nudged[:n], nudged[n:-2], (nudged[-2], nudged[-1]))
        slopes = np.empty((len(self.builds), n + 2, size))
        for row, value in enumerate([*rates, *current]):
            slopes[:, row] = np.imag(value) / _STEP
        return StateSpace(
            slopes[:, :n, :n], slopes[:, :n, n:], slopes[:, n:, :n], slopes[:, n:, n:]
        )

    def beyond_limits(self) -> list[tuple[str, str]]:
        """Each unit and model that starts beyond a limit."""
        found = []
        for (role, _), sides in self._rest.widening.items():
            excess = np.broadcast_to(np.maximum(*sides), self._current.shape)[:, 0]
            for build in (self.builds[k] for k in np.flatnonzero(excess > _NOTICEABLE).tolist()):
                found += [(build.name, d.model) for d in build.devices if d.role == role]
        return list(dict.fromkeys(found))

    def _unit(
        self, diagram: Diagram, inputs: Sequence[Array] | Array, drives: tuple, wants_rates: bool
    ) -> Unit:
        sensed = list(zip(inputs[::2], inputs[1::2], strict=True))
        return Unit(
            diagram, self._devices, self._rating, sensed, drives, self._current, wants_rates
        )


def by_form(builds: Iterable[Build]) -> list[list[int]]:
    """The positions of the builds that can share a bank."""
    groups: dict[Hashable, list[int]] = {}
    for position, build in enumerate(builds):
        groups.setdefault(build.form(), []).append(position)
    return list(groups.values())


def _stacked(rows: Sequence[Mapping[str, float]]) -> Constants:
    return Constants({name: np.array([[row[name]] for row in rows]) for name in rows[0]})


def _devices(builds: Sequence[Build], rating: Constants) -> Devices:
    devices = {}
    for records in zip(*(build.devices for build in builds), strict=True):
        model = models()[records[0].model]
        constants = _stacked([record.values for record in records])
        constants |= {name: records[0].values[name] for name in model.flags.split()}
        if model.role == "machine":
            constants |= {"Ra": rating.ZR + rating.RT, "ZX": constants.get("ZX", rating.ZX)}
            constants |= {n: constants[n] + rating.XT for n in _SERIES_REACTANCES if n in constants}
        devices[model.role] = model, constants
    return devices
