"""Fitted state as plain values, so that no pickle names a private class and those can move."""

from typing import Any, ClassVar

from skpmu._doubts import Doubt
from skpmu.frame._estimator import FrameEstimator

_KIND = "_skpmu_kind"


class PlainlyStored(FrameEstimator):
    """`_STORED` lists the private classes that a fit consists of. Their names are in the format.

    An attribute of any other private class is a cached value, and is left out.
    """

    _STORED: ClassVar[tuple[type, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        return flattened(super().__getstate__(), (Doubt, *self._STORED))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(restored(state, (Doubt, *self._STORED)))


def flattened(value: Any, kinds: tuple[type, ...]) -> Any:
    """With each object of these kinds as a dict of its attributes."""
    if type(value) in kinds:
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        kept = {name: field for name, field in fields.items() if not _is_cache(field, kinds)}
        return flattened(kept, kinds) | {_KIND: type(value).__name__}
    if type(value) is dict:
        return {key: flattened(item, kinds) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(flattened(item, kinds) for item in value)
    return value


def _is_cache(value: Any, kinds: tuple[type, ...]) -> bool:
    return type(value).__module__.startswith("skpmu.") and type(value) not in kinds


def restored(value: Any, kinds: tuple[type, ...]) -> Any:
    """The inverse of `flattened`."""
    if type(value) in (list, tuple):
        return type(value)(restored(item, kinds) for item in value)
    if type(value) is not dict:
        return value
    fields = {key: restored(item, kinds) for key, item in value.items() if key != _KIND}
    if _KIND not in value:
        return fields
    kind: Any = next(kind for kind in kinds if kind.__name__ == value[_KIND])
    if issubclass(kind, tuple):
        return kind(**fields)
    thing = object.__new__(kind)
    vars(thing).update(fields)
    return thing
