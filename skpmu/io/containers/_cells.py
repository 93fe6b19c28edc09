"""Turn Arrow columns of any type into numbers and labels."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skpmu._typing import Array
from skpmu.io.containers._header import clean

Columns: TypeAlias = dict[int, Any]  # Arrow arrays of the same rows, by position

_DECIMAL = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_LARGEST = 1e30
_FILLERS = (-9999.0, -99999.0, -999999.0)


def is_text(column: Any) -> bool:
    """Whether an Arrow column holds anything but numbers, truth values and times."""
    return _is_text_type(column.type)


@cache
def _is_text_type(kind: pa.DataType) -> bool:
    types = pa.types
    tests = (types.is_integer, types.is_floating, types.is_boolean, types.is_timestamp)
    return not any(test(kind) for test in (*tests, types.is_duration))


def as_text(column: Any) -> Any:
    """An Arrow column as trimmed text, null where it has no such form."""
    try:
        return pc.utf8_trim(column.cast(pa.string()), " \t\"'\xa0\ufeff")
    except pa.ArrowException:
        return pa.nulls(len(column), pa.string())


def distinct(column: Any) -> tuple[Array, list[str]]:
    """Codes into the distinct texts of a column, in which a null is the empty text."""
    encoded = as_text(column).fill_null("").dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


@dataclass(frozen=True)
class NumberStyle:
    """How a table writes its numbers."""

    decimal_comma: bool = False
    grouping_points: bool = False

    @classmethod
    def of(cls, columns: Iterable[Any]) -> "NumberStyle":
        """The style of some cells spread over the given columns."""
        samples = [as_text(c[:: max(1, len(c) // 50)]) for c in columns if is_text(c)]
        cells = pc.replace_substring_regex(pa.chunked_array(samples, pa.string()), r"[\s\pZ]", "")

        def n_like(pattern: str) -> int:
            fits = pc.match_substring_regex(cells, rf"^[-+]?{pattern}(?:[eE][-+]?\d+)?$")
            return pc.sum(fits, min_count=0).as_py()

        # 1,234 and 1.234 fit both styles, so the cells that fit only one decide.
        either_comma, either_point = n_like(r"[1-9]\d{0,2},\d{3}"), n_like(r"[1-9]\d{0,2}\.\d{3}")
        grouped = n_like(r"\d{1,3}(?:\.\d{3})+(?:,\d+|\.\d{3})")
        commas = n_like(r"[\d.]*,\d+") - either_comma
        points = n_like(r"[\d,]*\.\d+") - either_point
        comma = commas > points or (commas == points and either_comma > either_point)
        return cls(comma, comma and grouped > 0)

    def numbers(self, column: Any) -> Array:
        """Floats: NaN for an empty cell, and infinity for one that holds no number."""
        if not is_text(column) and not pa.types.is_temporal(column.type):
            return _floats(column)
        if not self.decimal_comma:
            try:
                return _floats(column)
            except pa.ArrowException:
                pass
        return self._spelled_numbers(as_text(column))

    def _spelled_numbers(self, text: Any) -> Array:
        if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
            text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")
        # Masking the negatives of an accounting format would bias the channel.
        if pc.any(pc.match_substring_regex(text, "[-)]$"), min_count=0).as_py():
            text = pc.replace_substring_regex(text, r"^\((.+)\)$|^(.+)-$", r"-\1\2")
        if self.grouping_points or not self.decimal_comma:
            text = _ungrouped(text, "." if self.decimal_comma else ",")
        text = _ungrouped(_ungrouped(text, " "), "'")
        if self.decimal_comma:
            text = pc.replace_substring(text, ",", ".")
        readable = pc.match_substring_regex(text, _DECIMAL)
        empty = pc.match_substring_regex(text, "^(nan)?$", ignore_case=True)
        return _floats(pc.if_else(readable, text, pc.if_else(empty, "nan", "inf")))


def _ungrouped(text: Any, mark: str) -> Any:
    """Remove a mark from the cells in which it separates thousands."""
    if not pc.any(pc.match_substring(text, mark), min_count=0).as_py():
        return text
    grouped = pc.match_substring_regex(text, rf"^[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([.,]\d*)?$")
    return pc.if_else(grouped, pc.replace_substring(text, mark, ""), text)


def _floats(column: Any) -> Array:
    floats = column if column.type == pa.float64() else column.cast(pa.float64(), safe=False)
    return floats.to_numpy(zero_copy_only=False)


def is_plain(values: Array) -> bool:
    """Whether there is surely no NaN and nothing unreadable."""
    return bool(values.min(initial=0) > max(_FILLERS) and values.max(initial=0) < _LARGEST)


def is_unreadable(values: Array) -> Array:
    """Where a value is infinite or one of the fillers that historians write for no value."""
    return (np.abs(values) >= _LARGEST) | np.isin(values, _FILLERS)


def labels(columns: list[Any], spellings: dict[str, str]) -> tuple[Array, list[str]]:
    """Codes and names of the stations or tags in one or more columns; "" where there is none.

    Names that differ only in case take the first spelling, which ``spellings`` remembers.
    """
    codes, names = np.zeros(len(columns[0]), dtype=np.int64), [""]
    for column in columns:
        own_codes, texts = distinct(column)
        # A spreadsheet writes terminal 107 as 107.0.
        texts = [re.sub(r"^(\d+)[.,]0+$", r"\1", clean(text)) for text in texts]
        codes, pairs = pd.factorize(codes * len(texts) + own_codes)
        names = [f"{names[p // len(texts)]}:{texts[p % len(texts)]}".strip(":") for p in pairs]
    names = [spellings.setdefault(name.casefold(), name) for name in names]
    merged, unique = pd.factorize(np.array(names, dtype=object))
    return merged[codes], list(unique)
