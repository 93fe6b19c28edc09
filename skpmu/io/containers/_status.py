"""Read status words and flags, in the number base that their file uses."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from skpmu._typing import Array
from skpmu.io._report import QualityReport, mention
from skpmu.io.containers._cells import distinct

# Bits 15 and 14 of the IEEE C37.118 STAT word are data errors, and bit 13 is lost synchronism.
DATA_ERRORS, LOST_SYNC = 0xC000, 0x2000
# The verdicts on a status word that is not zero.
INVALID, UNSYNCHRONISED, HARMLESS = 1.0, 2.0, -1.0
_TRUTH = {"true": 1, "t": 1, "yes": 1, "false": 0, "f": 0, "no": 0}
_BAD_WORDS = re.compile(r"bad|invalid|(?<!no )error|fail|lost")
_CLOCK_WORDS = re.compile(
    r"unlock\w*|unsync\w*|(?:sync|lock)\w*\W?(?:error|lost)|lost\W?(?:sync|lock)"
)
_MARKED = re.compile(r"(?:0x|#|\$|&h)([\da-f]+)|([\da-f]+)h")
_ONLY_HEXADECIMAL = re.compile(
    r"0[\da-f]{3,}|[\da-f]{2} [\da-f]{2}|(?=.*\d)(?=.*[a-f])[\da-f]{2,4}|f{4}"
)
# In hexadecimal these words have a bad bit, and in decimal none below 8192.
_EITHER = re.compile(r"([2-9]\d{3})(?:[.,]0*)?")


class StatusReader:
    """Judges the flags of one file.

    "2030" is lost synchronism in hexadecimal and harmless in decimal. At the first such word,
    ``all_words`` is asked for every status word of the file, and the base is settled for good.
    """

    def __init__(self, report: QualityReport, all_words: Callable[[], Iterable[str]]) -> None:
        self._report, self._all_words = report, all_words
        self._base: int | None = None

    def verdicts(self, column: Any, role: str) -> Array:
        """The verdict on each status, error or locked cell; 0 where it is clean."""
        codes, texts = distinct(column)
        if self._base is None and role == "status" and any(map(_EITHER.fullmatch, texts)):
            self._base = self._base_of({word.lower() for word in self._all_words()})
        verdicts = [_verdict(text.lower(), role, self._base or 10) for text in texts]
        return np.array(verdicts, dtype=float)[codes]

    def _base_of(self, words: set[str]) -> int:
        if any(map(_ONLY_HEXADECIMAL.fullmatch, words)):
            return 16
        if any(re.fullmatch(r"\d{5,}(?:[.,]0*)?", word) for word in words):
            return 10
        # A PMU sets few bits at a time.
        digits = [match[1] for word in words if (match := _EITHER.fullmatch(word))]
        base = min((10, 16), key=lambda base: sum(int(d, base).bit_count() for d in digits))
        line = f"Status words such as {min(digits)} were taken as {'hexa' * (base == 16)}decimal"
        mention(self._report.assumptions, f"{line}, in which they set fewer bits")
        return base


def _verdict(text: str, role: str, base: int) -> float:
    if text in ("", "nan"):
        return np.nan
    word = _TRUTH.get(text, _status_word(text, base))
    if word is None:
        rest, n_clock_words = _CLOCK_WORDS.subn("", text)
        return INVALID if _BAD_WORDS.search(rest) else UNSYNCHRONISED * bool(n_clock_words)
    if role != "status":
        return INVALID * bool(word) if role == "error" else UNSYNCHRONISED * (not word)
    if word & DATA_ERRORS:
        return INVALID
    return UNSYNCHRONISED if word & LOST_SYNC else HARMLESS * bool(word)


def _status_word(text: str, base: int) -> int | None:
    if match := _MARKED.fullmatch(text):
        return int(match[1] or match[2], 16)
    if re.fullmatch("[01]{16}", text):
        return int(text, 2)
    digits = re.sub(r" |[.,]0*$", "", text)
    try:
        if base == 16 or _ONLY_HEXADECIMAL.fullmatch(text):
            return int(digits, 16)
        return int(float(digits.replace(",", ".")))
    except (ValueError, OverflowError):
        return None
