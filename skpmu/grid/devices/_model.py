"""What a model declares, and the register of all models."""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any, Literal, NamedTuple, TypeAlias

from skpmu._typing import Array

Role: TypeAlias = Literal[
    "machine", "exciter", "governor", "stabiliser", "converter", "controller", "plant", "load"
]
_PACKAGES = ("machines", "exciters", "governors", "stabilisers", "inverters", "tables")


class Constants(dict[str, Any]):
    """A model's constants by name: a column of values for the units, and one value for a flag."""

    def __getattr__(self, name: str) -> Any:
        return self[name]

    def has(self, name: str) -> bool:
        """Whether a constant is not zero. Units are evaluated together only if they agree on it."""
        return bool(self[name].any())


@dataclass(frozen=True, eq=False)
class Model:
    """A block diagram with its constants. Lists of names are separated by spaces.

    A record holds the ``flags``, which are whole numbers, and then the ``constants``. Those in
    ``nonzero`` are divided by. A calibration may change the ``gains`` and the ``shapes``, which
    are time constants and their like; of a machine, the gains are its reactances.
    """

    name: str
    role: Role
    diagram: Callable[..., Any]
    constants: str
    flags: str = ""
    nonzero: str = ""
    gains: str = ""
    shapes: str = ""
    aliases: str = ""
    start: Callable[[Constants, Array, Array], Mapping[str, Array]] | None = None

    @property
    def fields(self) -> list[str]:
        return [*self.flags.split(), *self.constants.split()]


class Device(NamedTuple):
    """One unit's record of one model. ``line`` is where it starts in the dyr file."""

    model: str
    values: Mapping[str, float]
    line: int = 0

    @property
    def role(self) -> Role:
        return models()[self.model].role


@cache
def models() -> dict[str, Model]:
    """Every `Model` that a file of the packages beside this one defines, by each of its names."""
    found: dict[str, Model] = {}
    for package in (import_module(f"{__package__}.{name}") for name in _PACKAGES):
        for file in pkgutil.iter_modules(package.__path__):
            for model in vars(import_module(f"{package.__name__}.{file.name}")).values():
                if isinstance(model, Model):
                    found |= dict.fromkeys([model.name, *model.aliases.split()], model)
    return found
