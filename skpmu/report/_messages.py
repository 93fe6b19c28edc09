"""The library's errors and warnings, in the words of the command line."""

import ast
import re
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_KEYWORDS = "columns|rate|angle_unit|frequency_unit|nominal_frequency|dayfirst|timezone"
_KEYWORDS += "|idcode|timeout"
_ARGUMENT = re.compile(
    rf"(?<![^ (])({_KEYWORDS})=(\{{.*?'\}}|'[^']*'|True|False|\d+(?:\.\d+)?|(?![\w/]))"
)
_SUBJECT = re.compile(rf"^({_KEYWORDS})(?= must| names| ')")
_PYTHON_ADVICE = {
    "sorted(folder.glob('*.csv'))": "folder/*.csv",
    ", or load it yourself and pass the DataFrame": "",
    " (skpmu.preprocessing can derive it from the angle)": "",
    "Pass machines=,": "Give --machines,",
    "give base_kv (line to line) and base_mva": "give a kV column (line to line) and --base-mva",
    "xd_prime does not name": "The machine table does not name",
    "RotorState takes the current": "The current is taken",
}


def with_flags(message: str) -> str:
    """A message that names flags where it named keywords: ``rate=30`` becomes ``--rate 30``."""
    for advice, replacement in _PYTHON_ADVICE.items():
        message = message.replace(advice, replacement)
    message = _SUBJECT.sub(lambda match: _flag(match[1]), message)
    message = _ARGUMENT.sub(lambda match: _argument(match[1], match[2]), message)
    # A list of flags can be pasted only without its commas.
    return re.sub(r"(--[a-z-]+ [^\s,]+),(?= --)", r"\1", message)


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _argument(keyword: str, value: str) -> str:
    if value in ("", "True"):
        return _flag(keyword)
    if value == "False":
        return _flag(f"no_{keyword}")
    if value.startswith("{"):
        try:
            pairs = ast.literal_eval(value).items()
        except (SyntaxError, ValueError):
            return f"{_flag(keyword)} {value}"
        return " ".join(f"{_flag(keyword)} {shlex.quote(f'{k}={v}')}" for k, v in pairs)
    return f"{_flag(keyword)} {shlex.quote(value.strip(chr(39)))}"


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Keep warnings off the terminal. On exit the list holds those that are meant for users."""
    found: list[Warning] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    found += [w.message for w in caught if isinstance(w.message, UserWarning)]
