"""A column that holds the fraction of the second, such as FRACSEC, in any time base."""

import numpy as np

from skpmu._typing import Array
from skpmu.frame._rate import standard_rate
from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError
from skpmu.io._report import QualityReport, assume, mention
from skpmu.io.time._stamps import NO_STAMP, SECOND

# In an IEEE C37.118 FRACSEC, the byte above these bits is the time quality.
_COUNT_BITS = 24
_USUAL_BASES = np.sort(np.r_[10.0 ** np.arange(10), 2.0 ** np.arange(10, 33)])


class Fractions:
    """Adds the fractions to stamps that have none of their own. The base is settled once."""

    def __init__(self, unit: str | None, rate: float | None, report: QualityReport) -> None:
        self._base = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}.get(unit or "")
        self._modulus = 2**32
        self._rate, self._report = rate, report

    def add(self, stamps: Array, fractions: Array) -> Array:
        """The stamps with their fractions, ``NO_STAMP`` where a fraction is unreadable."""
        valid = (stamps != NO_STAMP) & (fractions >= 0) & (fractions < 2**32)
        if not valid.any() or (stamps[valid] % SECOND).any():
            return stamps
        if self._base is None:
            self._settle(stamps[valid], fractions[valid])
        counts = np.where(valid, fractions, 0) % self._modulus
        return np.where(valid, stamps + (counts * SECOND / self._base).astype(np.int64), NO_STAMP)

    def _settle(self, seconds: Array, fractions: Array) -> None:
        # The quality seldom changes, whereas a count of nanoseconds runs through that byte.
        if np.count_nonzero(np.diff(fractions // 2**_COUNT_BITS)) < 0.05 * len(fractions):
            self._modulus = 2**_COUNT_BITS
        pairs = np.unique(np.c_[seconds // SECOND, fractions % self._modulus][:100_000], axis=0)
        elapsed, steps = np.diff(pairs, axis=0).T
        largest, within = pairs[:, 1].max(), steps[elapsed == 0]
        usual = _USUAL_BASES[np.searchsorted(_USUAL_BASES, largest, "right") :]
        # At a frame a second or fewer, nothing shows the base.
        self._base = next((base for base in (1, 1e3, 1e6) if largest < base), self._modulus)
        if len(within):
            step = within[within < 1.5 * np.median(within)].mean()
            # From the last frame of a second to the first of the next, the count falls by the
            # base less a step; by less if frames are lost there.
            falls = step - steps[elapsed == 1]
            if len(falls):
                seen = np.quantile(falls, 0.75, method="higher")
            elif self._rate:
                seen = step * self._rate
            else:
                seen = self._base_of_short_record(usual, step)
            nearest = usual[np.argmin(np.abs(usual - seen))]
            self._base = nearest if abs(seen / nearest - 1) < 0.01 else round(seen)
        mention(self._report.notes, f"Fractions of a second count to {self._base:,.0f}")

    def _base_of_short_record(self, usual: Array, step: float) -> float:
        """Within a single second, the least base that gives a standard rate."""
        for base in usual:
            if abs(standard_rate(base / step) * step / base - 1) < 0.005:
                line = f"The time base of the fractions was taken as {base:,.0f}"
                assume(self._report, line, "rate")
                return base
        raise ReadError(
            "The record is too short to show the time base of its fractions of a second. "
            f"Give {spelled(rate=...)}."
        )
