"""An option in a message, as the user would type it: a keyword in Python, a flag in a shell."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_is_command_line: ContextVar[bool] = ContextVar("is_command_line", default=False)
_FLAGS = {"sites": "site", "units": "unit"}  # a flag that may be repeated is named for one


@contextmanager
def spelling_flags() -> Iterator[None]:
    """Make the messages that are written inside name flags."""
    token = _is_command_line.set(True)
    try:
        yield
    finally:
        _is_command_line.reset(token)


def spelled(**options: Any) -> str:
    """The options with their values, ready to paste. A value of ``...`` names the option alone.

    >>> spelled(rate=30, dayfirst=False, timezone=...)
    'rate=30, dayfirst=False, timezone='
    >>> with spelling_flags():
    ...     spelled(columns={"U 1": "va"}, dayfirst=False, angle_unit=...)
    "--columns 'U 1=va' --no-dayfirst --angle-unit"
    """
    if _is_command_line.get():
        return " ".join(_flag(*option) for option in options.items())
    return ", ".join(f"{k}={'' if value is ... else repr(value)}" for k, value in options.items())


def _flag(keyword: str, value: Any) -> str:
    name = _FLAGS.get(keyword, keyword).replace("_", "-")
    if value is ... or isinstance(value, bool):
        return f"--{'no-' * (value is False)}{name}"
    if isinstance(value, Mapping):
        pairs = (f"{key}={'' if item is None else item}" for key, item in value.items())
        return " ".join(_flag(keyword, pair) for pair in pairs)
    return f"--{name} {shlex.quote(str(value))}"
