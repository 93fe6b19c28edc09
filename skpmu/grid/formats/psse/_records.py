"""PSS/E's free format: fields between commas or blanks, quoted text, and comments after a slash."""

import re
from dataclasses import dataclass

from skpmu.io._errors import ReadError

# Several times a substation record, the longest that PSS/E writes.
LONGEST_LINE = 10_000
# No quantity of a grid comes near this, and products of a few such numbers stay finite.
_LARGEST = 1e12
# A quote before a letter is an apostrophe, as in 'O'BRIEN'.
_FIELD = re.compile(r"""\s*('.*?'(?![A-Za-z])|".*?"|[^\s,/'"][^\s,/"']*|(?=,))\s*,?""")


def split(text: str, line: int) -> tuple[list[str], str | None]:
    """A line's fields, with their quotes, and its comment if it has a slash."""
    matches, comment = matched(text, line)
    return [match[1] for match in matches], comment


def matched(text: str, line: int) -> tuple[list[re.Match[str]], str | None]:
    """As `split`, with each field as the first group of a match."""
    matches, at = [], 0
    while match := _FIELD.match(text, at):
        matches.append(match)
        at = match.end()
    rest = text[at:].strip()
    if rest and rest[0] != "/":
        raise ReadError(f"Line {line} opens a quote and does not close it.")
    return matches, rest[1:] if rest else None


@dataclass(frozen=True)
class RawRecord:
    """The fields of one record. One that is empty or left off takes its default."""

    line: int
    kind: str
    fields: list[str]

    def error(self, fault: str) -> ReadError:
        return ReadError(f"Line {self.line}, in the {self.kind} data: {fault}.")

    def is_quoted(self, at: int) -> bool:
        return at < len(self.fields) and self.fields[at].startswith(("'", '"'))

    def text(self, at: int, default: str = "") -> str:
        field = self.fields[at] if at < len(self.fields) else ""
        return (field[1:-1] if self.is_quoted(at) else field).strip().upper() or default

    def number(self, at: int, name: str, default: float | None = None) -> float:
        if not (text := self.text(at)):
            if default is None:
                raise self.error(f"{name} (field {at + 1}) is missing")
            return default
        try:
            value = float(text.replace("D", "E"))  # Fortran's double precision
        except ValueError:
            value = _LARGEST
        if not abs(value) < _LARGEST:
            raise self.error(f"{name} (field {at + 1}) must be a number, not {text[:40]!r}")
        return value

    def positive(self, at: int, name: str, default: float | None = None) -> float:
        """A base or a ratio, which others are divided by. Zero asks for the default, if any."""
        value = self.number(at, name, default) or default or 0.0
        if value < 1 / _LARGEST:
            raise self.error(f"{name} (field {at + 1}) must be positive, not {value:g}")
        return value

    def integer(self, at: int, name: str, default: int | None = None) -> int:
        if (value := self.number(at, name, default)) % 1:
            raise self.error(f"{name} (field {at + 1}) must be a whole number, not {value:g}")
        return int(value)

    def code(self, at: int, name: str, allowed: range, default: int = 1) -> int:
        if (value := self.integer(at, name, default)) not in allowed:
            raise self.error(
                f"{name} (field {at + 1}) must be from {allowed[0]} to {allowed[-1]}, not {value}"
            )
        return value

    def is_on(self, at: int, default: int = 1) -> bool:
        return bool(self.code(at, "the status", range(2), default))

    def pair(self, at: int, real: str, imaginary: str) -> complex:
        """Two fields in a row, zero by default, as one complex number."""
        return complex(self.number(at, real, 0), self.number(at + 1, imaginary, 0))
