"""Read a time column in any spelling as integer nanoseconds."""

import re
from datetime import date, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from skpmu._typing import Array
from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError
from skpmu.io._options import Options, offset_seconds
from skpmu.io._report import QualityReport, assume, mention
from skpmu.io.containers._cells import NumberStyle, as_text, distinct, is_text

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR
NO_STAMP = np.iinfo(np.int64).min
# Stamps are clipped to about 1830..2110: a wild one stays wild, and differences cannot overflow.
_FARTHEST = 44 * 10**17

_STAMP = (
    r"^(?P<date>.*?)[ T_,]*(?P<first>\d{1,2}):(?P<second>\d\d)(?::(?P<third>\d\d?))?"
    r"(?:[.,:](?P<fraction>\d+))?\s*(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?P<zone>.*)$"
)
_ELAPSED_DAYS = re.compile(r"(-?\d{1,5}) days?,? ?\+?")
_DEFAULT_DATES = (datetime(2000, 1, 1), datetime(2004, 3, 2))
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_NANOSECONDS = {"s": 1e9, "ms": 1e6, "us": 1e3, "ns": 1.0}
_EPOCH = date(1970, 1, 1)


class StampReader:
    """Reads the stamps of one table, and holds to what its first rows settled.

    Attributes
    ----------
    dated : bool
        The stamps count from 1970, and not from an unknown start.
    is_utc : bool
        They are known to be UTC.
    cycle : int
        Nanoseconds after which undated stamps may start again from zero.
    """

    def __init__(
        self,
        unit: str | None,
        options: Options,
        report: QualityReport,
        *,
        name: str | int,
        month_first: bool,
    ) -> None:
        self.dated, self.is_utc, self.cycle = False, unit == "UTC", DAY
        self._unit, self._options, self._report = unit, options, report
        self._dayfirst, self._month_first = options.dayfirst, month_first
        self._name = name
        self._is_numeric: bool | None = None
        self._scale: tuple[float, float] | None = None
        self._drops_hour: bool | None = None

    def count_frames(self, rate: float) -> None:
        """Take the numbers in the time column as frame numbers."""
        self._scale = (SECOND / rate, 0.0)

    def read(self, time: Any, day: Any, style: NumberStyle) -> Array:
        """Nanoseconds for each row, ``NO_STAMP`` where the cell is no stamp."""
        if pa.types.is_timestamp(time.type):
            self.dated, self.is_utc = True, self.is_utc or time.type.tz is not None
            return _ticks_of(time)
        if pa.types.is_duration(time.type):
            return self._on_days(_ticks_of(time), day)
        if self._is_numeric is None:
            sample = style.numbers(time[:: max(1, len(time) // 200)])
            self._is_numeric = (
                not is_text(time) or np.isfinite(sample).sum() > np.isinf(sample).sum()
            )
        if self._is_numeric:
            return self._on_days(self._from_numbers(style.numbers(time), day is not None), day)
        return self._from_text(as_text(time), day)

    def _on_days(self, stamps: Array, day: Any) -> Array:
        """Add a separate date column to times of day."""
        if day is None or self.dated:
            return stamps
        midnights = self._midnights(day)
        valid = (stamps != NO_STAMP) & (midnights != NO_STAMP)
        return np.where(valid, np.clip(stamps + midnights, -_FARTHEST, _FARTHEST), NO_STAMP)

    def _from_numbers(self, numbers: Array, has_day: bool) -> Array:
        valid = np.isfinite(numbers)
        if not valid.any():
            return np.full(len(numbers), NO_STAMP)
        numbers = np.clip(np.where(valid, numbers, 0), -1e30, 1e30)
        if self._scale is None:
            self._scale = self._scale_of(numbers[valid], has_day)
        scale, zero = self._scale
        stamps = np.rint(np.clip((numbers - zero) * scale, -_FARTHEST, _FARTHEST))
        return np.where(valid, stamps.astype(np.int64), NO_STAMP)

    def _scale_of(self, numbers: Array, has_day: bool) -> tuple[float, float]:
        """Nanoseconds in one unit of a numeric time column, and its value at the epoch."""
        size = float(np.median(numbers))
        steps = np.diff(np.unique(numbers))
        step = float(np.median(steps)) if len(steps) else 0.0
        stated = _NANOSECONDS.get(self._unit or "")
        if 6.2e17 < size < 6.5e17 and not stated:  # .NET ticks of 100 ns since the year 1
            self.dated = self.is_utc = True
            return 100.0, 621_355_968e9
        for scale in [stated] if stated else _NANOSECONDS.values():
            if 6e17 < size * scale < _FARTHEST:
                self.dated = self.is_utc = True
                return scale, 0.0
        if stated:
            return stated, 0.0
        if 0 < step < 2e-5:  # too short for seconds, so days: of a spreadsheet, or of MATLAB
            for zero in (25_569, 719_529):
                if 7000 < size - zero < 50_000:
                    self.dated = True
                    return DAY, zero
            if has_day or size < 1:
                return DAY, 0.0
        return self._elapsed_scale(step, len(steps) / len(numbers)), 0.0

    def _elapsed_scale(self, step: float, distinct_share: float) -> float:
        rate = self._options.rate
        if rate and step >= 1 and distinct_share > 0.9:
            for scale in (*_NANOSECONDS.values(), SECOND / rate):
                if abs(step * scale * rate / SECOND - 1) < 0.1:
                    return scale
        if step > 2:
            raise ReadError(
                f"The time column goes in steps of {step:g} and states no unit. Give "
                f"{spelled(rate=...)}, or the unit, as in "
                f"{spelled(columns={self._name: 'time [ms]'})}."
            )
        if step == 1 and distinct_share > 0.9:
            line = f"Time steps of 1 were taken as seconds; give {spelled(rate=...)} for frames"
            mention(self._report.assumptions, line)
        return SECOND

    def _from_text(self, text: Any, day: Any) -> Array:
        if day is None:
            try:
                stamps = _ticks_of(text.cast(pa.timestamp("ns")))
            except pa.ArrowInvalid:
                pass
            else:
                self.dated = True
                return stamps
        # A spreadsheet gives midnight as a bare date.
        bare = pc.match_substring_regex(text, r"^\d{4}-\d\d-\d\d$")
        text = pc.if_else(bare, pc.utf8_replace_slice(text, 10, 10, " 00:00:00"), text)
        if not pc.any(pc.match_substring(text[:100], ":"), min_count=0).as_py():
            text = pc.replace_substring_regex(text, r"([T_ ]\d\d)(\d\d)(\d\d)", r"\1:\2:\3")
        fields = pc.extract_regex(text, _STAMP)
        parts = dict(zip([f.name for f in fields.type], fields.flatten(), strict=True))
        clock, valid = self._time_of_day(parts)
        valid &= fields.is_valid().to_numpy(zero_copy_only=False)
        offsets = self._offsets(parts["zone"])
        valid &= offsets != NO_STAMP
        has_date = _present(parts["date"])
        if self._drops_hour:
            line = "The stamps lack the hour, so time counts from the start of an unknown hour"
            mention(self._report.assumptions, line)
        elif day is not None or self.dated or 2 * has_date.sum() > valid.sum():
            own = day is None or 2 * has_date.sum() > valid.sum() > 0
            # Spreadsheets put a time of day on a dummy date around 1900.
            own = own and (day is None or not re.match("1899|190", parts["date"][0].as_py() or ""))
            midnights = self._midnights(parts["date"] if own else day)
            valid &= midnights != NO_STAMP
            clock += midnights
        return np.where(valid, clock - offsets, NO_STAMP)

    def _time_of_day(self, parts: dict[str, Any]) -> tuple[Array, Array]:
        first, second, third = (_integers(parts[name]) for name in ("first", "second", "third"))
        digits = pc.utf8_slice_codeunits(pc.utf8_rpad(parts["fraction"], 9, "0"), 0, 9)
        has_third = _present(parts["third"])
        is_short = ~has_third & _present(parts["fraction"])
        if self._drops_hour is None:
            self._drops_hour = bool(2 * is_short.sum() > _present(parts["first"]).sum())
        if self._drops_hour:
            self.cycle = HOUR
            return (60 * first + second) * SECOND + _integers(digits), ~has_third & (second < 60)
        codes, halves = distinct(parts["half"])
        afternoon = np.array([half[:1].lower() == "p" for half in halves], dtype=bool)[codes]
        hours = np.where(_present(parts["half"]), first % 12 + 12 * afternoon, first)
        clock = (3600 * hours + 60 * second + third) * SECOND + _integers(digits)
        return clock, (hours < 24) & (second < 60) & (third <= 60) & ~is_short

    def _offsets(self, zones: Any) -> Array:
        codes, names = distinct(zones)
        shares = np.bincount(codes) / len(codes)
        offsets = np.zeros(len(names), dtype=np.int64)
        for i, name in enumerate(names):
            seconds = offset_seconds(name)
            is_word = bool(re.fullmatch("[A-Za-z]{1,5}", name))
            if not name or (
                is_word and self._options.timezone and _ZONE_HOURS.get(name.lower(), 1)
            ):
                continue
            if name.lower() in _ZONE_HOURS:
                seconds = 3600 * _ZONE_HOURS[name.lower()]
            if seconds is None and is_word and shares[i] > 0.1:
                raise ReadError(
                    f"The time zone {name!r} is unknown or has several meanings. "
                    f"Give it as in {spelled(timezone='America/Chicago')}."
                )
            offsets[i] = NO_STAMP if seconds is None else seconds * SECOND
            self.is_utc |= seconds is not None and bool(shares[i] > 0.1)
        return offsets[codes]

    def _midnights(self, column: Any) -> Array:
        codes, texts = distinct(column)
        readings = {order: [_day_number(text, order) for text in texts] for order in (True, False)}
        if self._dayfirst is None and readings[True] != readings[False]:
            self._dayfirst = self._order_of(readings, texts, np.bincount(codes))
        days = readings[bool(self._dayfirst)]
        self.dated |= any(
            d is not None and not _ELAPSED_DAYS.fullmatch(t)
            for d, t in zip(days, texts, strict=True)
        )
        limit = _FARTHEST // DAY
        stamps = [NO_STAMP if d is None else max(-limit, min(d, limit)) * DAY for d in days]
        return np.array(stamps, dtype=np.int64)[codes]

    def _order_of(self, readings: dict[bool, list], texts: list[str], rows: Array) -> bool:
        """Whether the day comes first: by which order gives dates, or consecutive ones."""
        valid = {k: rows[[day is not None for day in days]].sum() for k, days in readings.items()}
        if abs(valid[True] - valid[False]) > 0.01 * rows.sum():
            return bool(valid[True] > valid[False])
        spans = {
            k: np.ptp([d for d in days if d is not None] or [0]) for k, days in readings.items()
        }
        if min(spans.values()) == 1 < max(spans.values()):
            return bool(spans[True] == 1)
        example = next(t for t, a, b in zip(texts, *readings.values(), strict=True) if a != b)
        if re.match(r"\d+\.\d+\.", example) or self._month_first:
            dayfirst = not self._month_first
            line = f"{example!r} was taken as {'day' if dayfirst else 'month'} first, as is usual"
            assume(self._report, f"{line} for such files", "dayfirst")
            return dayfirst
        raise ReadError(
            f"The date {example!r} is ambiguous: the day or the month may come first. "
            f"Give {spelled(dayfirst=True)} or {spelled(dayfirst=False)}."
        )


def _day_number(text: str, dayfirst: bool) -> int | None:
    """Days since 1970 of a date, or the days of a printed timedelta."""
    text = re.sub(r"[ t]\d\d?:\d\d.*", "", text.lower()[:60])
    if match := _ELAPSED_DAYS.fullmatch(text):
        return int(match[1])
    if match := re.fullmatch(r"(\d{5})(?:\.0*)?", text):  # a spreadsheet's serial day
        return int(match[1]) - 25_569
    text = text.removesuffix(".0")
    is_year_first, first = re.match(r"\d{4}", text), re.fullmatch(r"(\d\d?)\W+\d+\W+\d+", text)
    try:
        # A part that the text lacks comes from the default, so two defaults show it.
        day, again = (
            parser.parse(text, default=default, dayfirst=dayfirst and not is_year_first)
            for default in _DEFAULT_DATES
        )
    except (ValueError, OverflowError):
        return None
    # The parser turns day and month round where the order that was asked for gives no date.
    is_turned = first and int(first[1]) != (day.day if dayfirst else day.month)
    return None if day != again or is_turned else (day.date() - _EPOCH).days


def _ticks_of(column: Any) -> Array:
    """Nanoseconds of an Arrow timestamp or duration column."""
    scale = int(_NANOSECONDS[column.type.unit])
    counts = column.cast(pa.int64()).fill_null(0).to_numpy()
    stamps = np.clip(counts, -_FARTHEST // scale, _FARTHEST // scale) * scale
    return np.where(column.is_valid().to_numpy(zero_copy_only=False), stamps, NO_STAMP)


def _present(text: Any) -> Array:
    return pc.binary_length(text).fill_null(0).to_numpy() > 0


def _integers(digits: Any) -> Array:
    return pc.utf8_lpad(digits, 1, "0").cast(pa.int64()).fill_null(0).to_numpy()
