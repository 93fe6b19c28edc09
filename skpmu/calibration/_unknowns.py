"""The unknowns of a calibration and their priors, and how they change a unit's constants."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from skpmu._typing import Array
from skpmu.grid.devices._bank import Build
from skpmu.grid.devices._model import models

# A prior is normal up to so many widths. Beyond, it falls as a power, since gross errors happen.
_NORMAL_WIDTHS = 2.0
# A stabiliser's gain is log-normal down to this logarithm, and from there falls straight to zero.
_KNEE = -0.7
_DAMPING_ERROR = 0.3  # of D, in p.u. on the unit's base, and as a share of it
# Whether a turbine holds its power or its torque makes a D as large as its output.
TORQUE_WIDTH = 0.7

Terms: TypeAlias = list[tuple[int, float]]  # a weighted sum of unknowns


class Unknowns:
    """Named unknowns, each zero at its prior's centre and counted in its prior's widths."""

    def __init__(self, keys: Iterable[Hashable] = ()) -> None:
        self.index = {key: at for at, key in enumerate(keys)}

    def __len__(self) -> int:
        return len(self.index)

    def term(self, key: Hashable, width: float) -> Terms:
        return [(self.index.setdefault(key, len(self.index)), width)]

    def among(self, kinds: Iterable[str]) -> Array:
        """Which unknowns have a key that begins with one of these words."""
        chosen = set(kinds)
        return np.array([key[0] in chosen for key in self.index])  # type: ignore[index]


def prior_cost(x: Array) -> float:
    size, edge = np.abs(x), _NORMAL_WIDTHS
    tail = edge**2 * (0.5 + np.log(np.maximum(size, edge) / edge))
    return float(np.where(size < edge, size**2 / 2, tail).sum())


def prior_precision(x: Array) -> Array:
    """That of the normal prior which pulls as hard at x."""
    return (_NORMAL_WIDTHS / np.maximum(np.abs(x), _NORMAL_WIDTHS)) ** 2


class Constant(NamedTuple):
    """A constant that may be wrong. Its ``error`` is a logarithm, and for D a difference."""

    unit: str
    model: str
    name: str
    planned: float
    width: float
    can_vanish: bool = False
    is_structural: bool = False

    @property
    def key(self) -> tuple[str, str, str, str]:
        return "constant", self.unit, self.model, self.name

    def is_lag_within(self, seconds: float) -> bool:
        return self.name.startswith("T") and "/" not in self.name and self.planned < seconds

    def value(self, error: float) -> float:
        if self.name == "D":
            return self.planned + error
        if self.can_vanish and error < _KNEE:
            return self.planned * np.exp(_KNEE) * (1 + error - _KNEE)
        return self.planned * np.exp(error)

    def admissible(self, error: float) -> float:
        """The value, which for a gain that has vanished is zero."""
        return 0.0 if self.can_vanish and error < _KNEE - 1 else self.value(error)

    def slope(self, error: float) -> float:
        if self.name == "D":
            return 1.0
        return self.planned * np.exp(max(error, _KNEE) if self.can_vanish else error)


def constants_of(build: Build, prior_width: float) -> list[Constant]:
    found = []
    for device in build.devices:
        model = models()[device.model]
        for (owner, name), width in build.uncertain().items():
            if owner == device.model:
                can_vanish = model.role == "stabiliser" and name in model.gains.split()
                own = (
                    device.values[name],
                    width * prior_width,
                    can_vanish,
                    model.role == "machine" and name != "H",
                )
                found.append(Constant(build.name, owner, name, *own))
        if model.role == "machine":
            width = prior_width * _DAMPING_ERROR * np.hypot(1, device.values["D"])
            found.append(Constant(build.name, device.model, "D", device.values["D"], width))
    return found


def with_errors(build: Build, constants: list[Constant], errors: Iterable[float]) -> Build:
    pairs = zip(constants, errors, strict=False)
    return build.with_values({(c.model, c.name): c.value(error) for c, error in pairs})
