"""Opens the pickles of earlier releases, by the tables and functions of `skpmu._migrations`."""

import pkgutil
import sys
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Formats 1 and 2 carry no number.
FORMAT = 3
_KEY = "_skpmu_format"


class Stored:
    """An object of a class that is gone: its attributes, and for a named tuple its ``fields``."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "Stored":
        self = super().__new__(cls)
        self.fields = fields
        return self

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"The stored {type(self).__name__} has no {name!r}.")


def versioned(state: dict[str, Any]) -> dict[str, Any]:
    """What ``__getstate__`` returns."""
    return state | {_KEY: FORMAT}


def current(thing: object, state: dict[str, Any]) -> dict[str, Any]:
    """What ``__setstate__`` takes: a stored state, in today's format."""
    state = dict(state)
    version = state.pop(_KEY, None)
    if version is None:
        homes = (kind.__module__.split(".") for kind in type(thing).__mro__)
        room = next(home[1] for home in homes if home[0] == "skpmu")
        migrate = getattr(_migrations().get(room), "migrate", None)
        return migrate(thing, state) if migrate else state
    if version > FORMAT:
        raise ValueError(
            f"This {type(thing).__name__} was stored by a later skpmu, in format {version}. "
            "Upgrade skpmu to open it."
        )
    return state


@cache
def _migrations() -> dict[str, ModuleType]:
    package = import_module("skpmu._migrations")
    names = (module.name for module in pkgutil.iter_modules(package.__path__))
    return {name: import_module(f"{package.__name__}.{name}") for name in names}


def old_modules() -> dict[str, str | None]:
    """Each module that is gone, and its new home if it has one."""
    homes: dict[str, str | None] = {}
    for module in _migrations().values():
        homes |= dict.fromkeys(getattr(module, "GONE", ())) | getattr(module, "MOVED", {})
    return homes


class _OldPaths:
    """An import hook, asked only for modules that do not exist."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package == "skpmu" and any(f"{gone}.".startswith(f"{old}.") for gone in old_modules()):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old, homes = module.__name__.removeprefix("skpmu."), old_modules()

        def moved(name: str) -> Any:
            if old not in homes or name.startswith("__"):
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            if homes[old] is None:
                return type(name, (Stored,), {})
            return getattr(import_module(f"skpmu.{homes[old]}"), name)

        vars(module)["__getattr__"] = moved


def keep_old_paths() -> None:
    """Let the modules that are gone be imported."""
    sys.meta_path.append(_OldPaths())
