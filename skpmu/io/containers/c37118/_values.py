"""Decode a block of data frames at once (IEEE Std C37.118.2-2011, tables 5 and 6)."""

from collections import Counter

import numpy as np

from skpmu._typing import Array
from skpmu.io.containers._status import DATA_ERRORS, LOST_SYNC
from skpmu.io.containers.c37118._configuration import Configuration, PmuLayout

_ABSENT = -0x8000  # what a concentrator sends for an integer that it lacks
_LARGEST_DEVIATION = 5.0  # Hz; a grid further from nominal has collapsed


class Values:
    """Turns the data frames of one configuration into frame numbers and a row of values each.

    Magnitudes are in V or A, angles in rad and frequencies in Hz. What is no measurement is NaN.
    """

    def __init__(self, configuration: Configuration, counts: Counter[str]) -> None:
        self.configuration, self._counts = configuration, counts
        # A float FREQ should be the frequency itself, but some devices send the deviation.
        self._seen_absolute, self._seen_deviation = np.zeros((2, len(configuration.pmus)), bool)

    def decode(self, frames: bytes) -> tuple[Array, Array]:
        """Frames since 1970, and values of shape (n_frames, n_channels)."""
        configuration = self.configuration
        raw = np.frombuffer(frames, np.uint8).reshape(-1, configuration.frame_size)
        seconds, fractions = _field(raw, 6, ">u4", 2).astype(np.int64).T
        fractions = (fractions & 0xFFFFFF) / configuration.time_base  # less the time quality
        if (is_wild := fractions > 1).any():
            self._counts["misstamped_frames"] += int(is_wild.sum())
            raw, seconds, fractions = raw[~is_wild], seconds[~is_wild], fractions[~is_wild]
        whole = np.floor(seconds * configuration.rate)
        places = seconds * configuration.rate - whole + fractions * configuration.rate
        ticks = whole.astype(np.int64) + np.rint(places).astype(np.int64)
        # Stamps are rounded or cut to the time base, which is no fault.
        slack = max(0.01, configuration.rate / configuration.time_base)
        self._counts["snapped_stamps"] += int((np.abs(places - np.rint(places)) > slack).sum())

        values = np.empty((len(raw), len(configuration.channels)))
        flagged, column = np.zeros(len(raw), dtype=bool), 0
        with np.errstate(invalid="ignore", over="ignore"):  # floats may hold any bits
            for number, pmu in enumerate(configuration.pmus):
                own = values[:, column : column + 2 * len(pmu.phasors) + 1 + len(pmu.powers)]
                flagged |= self._decode_pmu(raw, number, own)
                column += own.shape[1]
        self._counts["flagged_frames"] += int(flagged.sum())
        return ticks, values

    def _decode_pmu(self, raw: Array, number: int, values: Array) -> Array:
        """Fill in one PMU's columns, and return which frames its STAT marks bad."""
        pmu, start = self.configuration.pmus[number], self.configuration.starts[number]
        status, hertz = _field(raw, start, ">u2", 1)[:, 0], 2 * len(pmu.phasors)
        magnitudes, angles = _phasors(raw, start + 2, pmu)
        is_live = np.isfinite(magnitudes + angles) & (magnitudes > 0)
        values[:, :hertz:2] = np.where(is_live, magnitudes, np.nan)
        values[:, 1:hertz:2] = np.where(is_live, angles, np.nan)
        at = start + 2 + 2 * pmu.phasor_bytes * len(pmu.phasors)
        values[:, hertz] = self._frequency(raw, at, number)
        if pmu.powers:
            analogs = _field(raw, at + 2 * pmu.frequency_bytes, ">f4", len(pmu.analogs))
            powers = analogs[:, list(pmu.powers)]
            values[:, hertz + 1 :] = np.where(np.isfinite(powers), powers, np.nan)
        if voltages := [k for k, phasor in enumerate(pmu.phasors) if phasor.kind == "v"]:
            values[(magnitudes[:, voltages] == 0).all(axis=1), hertz] = np.nan
        values[status & DATA_ERRORS != 0] = np.nan
        values[np.ix_(status & LOST_SYNC != 0, [*range(1, hertz, 2), hertz])] = np.nan
        return status & (DATA_ERRORS | LOST_SYNC) != 0

    def _frequency(self, raw: Array, at: int, number: int) -> Array:
        pmu = self.configuration.pmus[number]
        if pmu.frequency_bytes == 2:
            millihertz = _field(raw, at, ">i2", 1)[:, 0]
            hertz = pmu.nominal_frequency + millihertz / 1000
            return np.where(millihertz == _ABSENT, np.nan, hertz)
        hertz = _field(raw, at, ">f4", 1)[:, 0].astype(float)
        is_absolute = np.abs(hertz / pmu.nominal_frequency - 1) <= 0.5
        is_small = np.abs(hertz) < _LARGEST_DEVIATION
        absolute = np.logical_or.accumulate(is_absolute) | self._seen_absolute[number]
        deviation = np.logical_or.accumulate(is_small & (hertz != 0)) | self._seen_deviation[number]
        self._seen_absolute[number] |= absolute.any()
        self._seen_deviation[number] |= deviation.any()
        shifted = np.where(is_small & deviation & ~absolute, hertz + pmu.nominal_frequency, np.nan)
        return np.where(is_absolute, hertz, shifted)


def _field(raw: Array, start: int, dtype: str, n: int) -> Array:
    """The `n` numbers from byte `start` of every frame."""
    return raw[:, start : start + n * np.dtype(dtype).itemsize].view(dtype)


def _phasors(raw: Array, start: int, pmu: PmuLayout) -> tuple[Array, Array]:
    """Magnitudes and angles, each of shape (n_frames, n_phasors)."""
    is_float = pmu.phasor_bytes == 4
    parts = _field(raw, start, ">f4" if is_float else ">i2", 2 * len(pmu.phasors)).astype(float)
    first, second = parts[:, ::2], parts[:, 1::2]
    if not is_float:
        second[second == _ABSENT] = np.nan
        if pmu.is_polar:  # the magnitude has no sign, and the angle is in 1e-4 rad
            first, second = first % 0x10000, second / 1e4
        else:
            first[first == _ABSENT] = np.nan
    if not pmu.is_polar:
        first, second = np.hypot(first, second), np.arctan2(second, first)
    return first * [p.scale for p in pmu.phasors], second - [p.offset for p in pmu.phasors]
