"""Doubts, repairs and refusals as records, which pass between layers and are warned only once."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from skpmu.exceptions import EstimateWarning

_P = ParamSpec("_P")
_R = TypeVar("_R")
_Self = TypeVar("_Self")
_PACKAGE = os.path.dirname(__file__) + os.sep


@dataclass(frozen=True)
class Doubt:
    """One thing that was repaired, left out or is uncertain. Logic reads its fields, not its words.

    ``statement`` says what is so, and names no parameter or flag. ``remedy`` says what a Python
    user can do about it; another front end words its own from ``kind``. Times are seconds from the
    record's first frame.
    """

    kind: str
    statement: str
    remedy: str = ""
    category: type[Warning] = EstimateWarning
    site: str | None = None
    start: float | None = None
    end: float | None = None
    figures: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        return f"{self.statement} {self.remedy}".strip()


# A context variable, so that each thread gathers only its own.
_gathered: ContextVar[list[Doubt] | None] = ContextVar("doubts", default=None)


def voice(*doubts: Doubt) -> None:
    """Hand doubts to the caller that gathers them, or else warn the user."""
    gathered = _gathered.get()
    for doubt in doubts:
        if gathered is None:
            warnings.warn(str(doubt), doubt.category, stacklevel=_depth_of_user())
        elif doubt not in gathered:
            gathered.append(doubt)


@contextmanager
def gathering() -> Iterator[list[Doubt]]:
    """Collect the doubts that are voiced inside, in place of warning of them."""
    doubts: list[Doubt] = []
    token = _gathered.set(doubts)
    try:
        yield doubts
    finally:
        _gathered.reset(token)


def keeps_doubts(
    fit: Callable[Concatenate[_Self, _P], _R],
) -> Callable[Concatenate[_Self, _P], _R]:
    """Make a fitting method keep its doubts as ``doubts_``, and voice each once at its end."""

    @wraps(fit)
    def keeping(self: _Self, /, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        with gathering() as doubts:
            result = fit(self, *args, **kwargs)
        vars(self)["doubts_"] = tuple(doubts)
        voice(*doubts)
        return result

    return keeping


def _depth_of_user() -> int:
    """The stack level, seen from the caller, of the nearest code outside the package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return level
