"""The one finder of forced oscillations, and of natural ones that fail to decay.

Each peak of any channel's periodogram is put to the test of `_persistence`. An oscillation that
passes is followed in time and subtracted, which uncovers its weaker neighbours.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from skpmu._typing import Array
from skpmu.estimators.forced._peaks import HIGHEST, Peaks
from skpmu.estimators.forced._persistence import (
    LEAST_CYCLES,
    N_ALONE,
    demodulate,
    likeliest_window,
)
from skpmu.estimators.forced._waveform import Course, CourseFit, follow, taper
from skpmu.numerics._signals.steps import block_steps, clean_steps, mean_of, zero_filled
from skpmu.numerics._unwrap import unwrapped

LOWEST_HZ = 0.1  # of the electromechanical modes
SLOWEST_HZ = 0.01  # governors and hydraulics hunt this slowly
# A record that cannot tell at this frequency misses most electromechanical oscillations.
USUAL_HZ = 1.0
_MOST_PEAKS = 40  # bounds the time spent on a record with a forest of peaks
_N_CHANNELS = 64  # those that show a peak best are tested; more add little
# In nats. A mode with 1 % damping reaches it in fewer than one record of a hundred.
_LEAST_EVIDENCE = 8.5
# In nats above the log of the number of bins searched, for a peak's prominence and its spare
# evidence together. A long record has so many bins that noise alone would pass the test in some.
_PEAK_MARGIN = 10.0
# An envelope is followed to this many Hz, so over some 10 s; a peak further off is another one.
_WIDEST_HZ = 0.04
_WIDEST_SHARE = 0.4  # of a slow oscillation's frequency, in place of that
_NEAR = 0.2  # of a frequency: the band about it that its test looks at
_FASTEST_ENVELOPE_SECONDS = 0.5  # spares a fast oscillation thousands of short windows
# Below this share of every channel it is a trace of nonlinearity or rounding, and is not listed.
_LEAST_SHARE = 1e-3
# Channels are tested together if that costs less than this share of the rows.
_MOST_ROWS_LOST = 0.05
CHANNELS_AT_ONCE = 8  # so that no working copy is of the whole record
# What is left of a channel below this share of its power is the rounding error of a fit.
_RESOLVED_POWER = 1e-8


class Oscillation(NamedTuple):
    """A sustained oscillation.

    Attributes
    ----------
    frequency, frequency_se : float
        In Hz.
    width : float
        How far from `frequency` its spectrum reaches, in Hz.
    start, stop : float
        When it first and last has a tenth of its full strength, in seconds from the first row.
    amplitudes : complex ndarray of shape (n_channels,)
        Root-mean-square amplitude and phase at full strength, in each channel's own unit.
    course : Course
        Its waveform, frame by frame.
    channel : int
        The channel in which it stands out most clearly.
    share : float
        While it is on, its largest share of any channel's steps up to twice its frequency.
    """

    frequency: float
    frequency_se: float
    width: float
    start: float
    stop: float
    amplitudes: Array
    course: Course
    channel: int
    share: float

    @property
    def whole_hertz(self) -> bool:
        """Whether it keeps in step with a clock that ticks once a second, as artefacts do."""
        offset = abs(self.frequency - max(round(self.frequency), 1))
        return bool(offset < 0.25 / (self.stop - self.start) + self.frequency_se)

    def is_near(self, other: "Oscillation") -> bool:
        """Whether the two have one frequency, as far as their spectra tell."""
        return abs(self.frequency - other.frequency) < max(self.width, other.width)

    def is_during(self, other: "Oscillation") -> bool:
        """Whether `other` is on for most of the time that this one is."""
        shared = min(self.stop, other.stop) - max(self.start, other.start)
        return shared > (self.stop - self.start) / 2


def lowest_testable(seconds: float) -> float:
    """The lowest frequency, in Hz, at which a record this long tells forced from natural."""
    return LEAST_CYCLES / seconds


def find_oscillations(values: Array, dt: float) -> list[Oscillation]:
    """The sustained oscillations in raw channels, the most prominent first.

    `values`, (n_samples, n_channels), holds a row for every frame, NaN where one is lost. The
    channels may have any units, and may wander, ramp or wrap.
    """
    if len(values) * HIGHEST < LEAST_CYCLES:
        return []
    return separate_oscillations(clean_steps(unwrapped(values), dt)[0], dt)[0]


def separate_oscillations(
    steps: Array, dt: float, lowest: float = LOWEST_HZ
) -> tuple[list[Oscillation], Array]:
    """The oscillations in `steps`, as `clean_steps` gives them, and the steps without them."""
    found: list[Oscillation] = []
    if np.count_nonzero(~np.isnan(steps).all(axis=1)) * HIGHEST < LEAST_CYCLES:
        return found, steps
    rest, peaks = steps, Peaks(steps)
    too_slow = peaks.frequencies < max(lowest * dt, lowest_testable(len(steps)))
    closed = np.zeros_like(too_slow)
    outline = peaks.prominence.max(axis=0)
    for _ in range(_MOST_PEAKS):
        heights = np.where(too_slow | closed, 0.0, outline)
        peak = int(np.argmax(heights))
        if heights[peak] < peaks.chance:
            break
        channels = np.argsort(-peaks.prominence[:, peak])[:_N_CHANNELS]
        channels = channels[peaks.prominence[channels, peak] > 0]
        course = _course_of(rest, dt, peaks, peak, channels)
        frequency = peaks.frequencies[peak]
        vicinity = np.abs(peaks.frequencies - frequency) < max(0.02 * frequency, 3 / len(steps))
        if course is None:
            closed |= vicinity  # no other peak this near would pass either
            continue

        rest = steps.copy(order="F") if rest is steps else rest
        amplitudes, shares = _subtract(course, rest, steps)
        peaks.update(rest, np.union1d(channels, np.flatnonzero(peaks.prominence[:, peak] > 2)))
        outline = peaks.prominence.max(axis=0)
        new = Oscillation(
            course.frequency / dt,
            course.frequency_se / dt,
            course.width / dt,
            course.on.start * dt,
            course.on.stop * dt,
            amplitudes / np.expm1(2j * np.pi * course.frequency) / np.sqrt(2),
            course,
            int(channels[0]),
            float(shares[channels].max()),
        )
        if any(_is_remnant(new, old) for old in found):
            closed |= vicinity  # there is always more of it
        elif new.share > _LEAST_SHARE:
            found.append(new)
            closed &= (
                np.abs(peaks.frequencies - frequency) > _NEAR * frequency
            )  # it may have hidden them
    return found, rest


def _subtract(course: Course, rest: Array, steps: Array) -> tuple[Array, Array]:
    """Take a course out of `rest` in place. Returns its amplitude and share in each channel."""
    amplitudes, shares = np.empty(rest.shape[1], complex), np.empty(rest.shape[1])
    fit = CourseFit(course)
    for start in range(0, rest.shape[1], CHANNELS_AT_ONCE):
        some = slice(start, start + CHANNELS_AT_ONCE)
        own, whole = rest[:, some], steps[:, some].astype(float)
        amplitudes[some], part = fit(own)
        own -= part
        own -= mean_of(own)
        own[:, mean_of(own.astype(float) ** 2) < _RESOLVED_POWER * mean_of(whole**2)] = np.nan
        shares[some] = _shares(part[course.on], whole[course.on], course.frequency)
    return amplitudes, shares


def _is_remnant(new: Oscillation, old: Oscillation) -> bool:
    """Whether `new` is what the subtraction of `old` has left behind.

    The transients of its start and its end, spread over the record, are under a tenth of it.
    """
    is_beside = abs(new.frequency - old.frequency) < _NEAR * old.frequency
    is_faint = abs(new.amplitudes[new.channel]) < 0.1 * abs(old.amplitudes[new.channel])
    holds_an_edge = new.start < old.start < new.stop or new.start < old.stop < new.stop
    return (new.is_near(old) and new.is_during(old)) or (is_beside and is_faint and holds_an_edge)


def _course_of(steps: Array, dt: float, peaks: Peaks, peak: int, channels: Array) -> Course | None:
    """The course of the forced oscillation at a peak, or None if it is not one."""
    frequency = peaks.frequencies[peak]
    channels, is_lost = _together(steps, channels)
    scaled = steps[:, channels]
    scaled /= np.sqrt(peaks.background(peak)[channels])
    scaled[is_lost] = np.nan
    widest = min(_WIDEST_HZ * dt, _WIDEST_SHARE * frequency)
    envelope = demodulate(scaled, frequency, _FASTEST_ENVELOPE_SECONDS / dt)
    neighbour = peaks.neighbour(peak, channels[:N_ALONE], widest, 0.25 / envelope.hop)
    convincing = peaks.chance + _PEAK_MARGIN
    window = likeliest_window(envelope, dt, _whitener(scaled, frequency), neighbour, convincing)
    height = peaks.prominence[channels[0], peak] + window.evidence - _LEAST_EVIDENCE
    if window.evidence < _LEAST_EVIDENCE or height < convincing:
        return None
    return follow(envelope, window, len(steps), widest, neighbour)


def _together(steps: Array, channels: Array) -> tuple[Array, Array]:
    """The channels that have about the first one's rows, and the rows that any of them lacks.

    A combination of channels cancels the ambient motion only where all have values. In one
    channel's gap that motion would stand out as a forcing does.
    """
    is_lost, kept = np.isnan(steps[:, channels[0]]), []
    most = is_lost.sum() + _MOST_ROWS_LOST * (~is_lost).sum()
    for channel in channels:
        if (joined := is_lost | np.isnan(steps[:, channel])).sum() <= most:
            is_lost = joined
            kept.append(channel)
    return np.array(kept), is_lost


def _whitener(steps: Array, frequency: float) -> Array:
    """Weights that make the channels' motion uncorrelated on either side of `frequency`.

    Ambient motion has few shapes. A forcing adds one of its own, which then stands out.
    """
    size = scipy.fft.next_fast_len(len(steps), real=True)
    distance = np.abs(scipy.fft.rfftfreq(size)[3:] - frequency)
    # The bins that are tested must not also choose the weights.
    nearest = np.argsort(np.where(distance > _NEAR * frequency, distance, np.inf))
    bins, weights = 3 + nearest[: max(2 * steps.shape[1], 32)], taper(len(steps))
    weights = weights.astype(steps.dtype)
    groups = np.split(steps.T, range(CHANNELS_AT_ONCE, steps.shape[1], CHANNELS_AT_ONCE))
    spectra = [scipy.fft.rfft(zero_filled(some) * weights, size)[:, bins] for some in groups]
    values = np.vstack(spectra, dtype=complex).T
    values /= np.linalg.norm(values, axis=1, keepdims=True) + 1e-300
    powers, directions = np.linalg.eigh(values.conj().T @ values)
    return directions / np.sqrt(powers + 1e-5 * powers.mean() + 1e-300)


def _shares(part: Array, whole: Array, frequency: float) -> Array:
    """The share of `part` in each channel, once faster motion is averaged out."""
    factor = max(int(0.25 / frequency), 1)
    own, total = (mean_of(block_steps(steps, factor) ** 2) for steps in (part, whole))
    return own / np.where(total > 0, total, np.inf)
