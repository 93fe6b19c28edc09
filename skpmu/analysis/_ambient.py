"""The ambient stretches of a recording, and their modes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import fft

from skpmu._doubts import Doubt, gathering, voice
from skpmu._typing import Array
from skpmu.analysis._modes import natural_modes, of_the_grid, without_sidebands
from skpmu.analysis._oscillations import overlapping
from skpmu.analysis._recording import Recording
from skpmu.estimators.forced._finder import CHANNELS_AT_ONCE
from skpmu.estimators.forced._separation import Separation
from skpmu.estimators.modes._estimator import ModeEstimator
from skpmu.exceptions import EstimateWarning
from skpmu.numerics._signals.steps import zero_filled

SHORTEST_FOR_MODES, MINUTE = 10.0, 60.0  # s
# Seconds left out before a disturbance, and after its start at the least, for governors to settle.
_BEFORE, _AFTER = 2.0, 15.0
_LONGEST_GAP = 600.0  # s; after a longer one the grid may be another
_SHORTEST_PART = 90.0  # s on each side of a change of damping
_MOST_HALVINGS = 2
_WATCHED_DAMPING, _MOST_WATCHED = 0.15, 4  # the modes whose damping is tested for a change
_BAND = 0.3  # of a mode's frequency, on each side
_SUSPECT, _SURE, _LEAST_FACTOR = 3.5, 3.0, 1.5  # standard errors, and the ratio that matters
_SAME_MODE = 0.1  # share of its frequency by which a mode may move as its damping changes


@dataclass(frozen=True)
class Stretch:
    """A time of unchanging ambient conditions, in seconds from the first frame."""

    start: float
    end: float
    duration: float  # of data, gaps and `without` left out
    without: tuple[tuple[float, float], ...] = ()  # forced oscillations that are cut out of it
    model: ModeEstimator | None = None
    modes: pd.DataFrame = field(default_factory=lambda: natural_modes(None))
    no_modes_reason: str | None = None
    doubts: tuple[Doubt, ...] = ()
    change: dict[str, float] | None = None  # of a mode's damping, with which it begins

    def rows(self, recording: Recording) -> Array:
        rows = recording.is_between(self.start, self.end)
        for burst in self.without:
            rows &= ~recording.is_between(*burst)
        return rows


def ambient_stretches(
    recording: Recording, events: pd.DataFrame, span: tuple[float, float] | None = None
) -> list[Stretch]:
    """Those worth a fit, the longest first. An event may change the grid, so none is pooled."""
    (since, last), found = np.clip(span or recording.span, *recording.span), []
    cuts = [(e.start - _BEFORE, max(e.end, e.start + _AFTER)) for e in events.itertuples()]
    times = recording.times[recording.has_data]
    cuts += [(times[at], times[at + 1]) for at in np.flatnonzero(np.diff(times) > _LONGEST_GAP)]
    for start, end in [*sorted(cuts), (last, last)]:
        found.append(_between(recording, since, min(start, last)))
        since = max(since, end)
    found.sort(key=lambda stretch: -stretch.duration)
    longest = [stretch for stretch in found[:1] if stretch.duration >= SHORTEST_FOR_MODES]
    return longest + [stretch for stretch in found[1:] if stretch.duration >= MINUTE]


def _between(recording: Recording, start: float, end: float) -> Stretch:
    return Stretch(
        round(float(start), 6), round(float(end), 6), recording.duration_between(start, end)
    )


def without_bursts(stretch: Stretch, oscillations: pd.DataFrame, recording: Recording) -> Stretch:
    """Cut out each oscillation that leaves a minute, for the fits that cannot subtract it."""
    for one in during(stretch, oscillations[~oscillations["negligible"]]).itertuples():
        cut = replace(stretch, without=(*stretch.without, (one.start - _BEFORE, one.end + _AFTER)))
        rest = recording.times[cut.rows(recording) & recording.has_data]
        if (duration := len(rest) * recording.dt) >= MINUTE:
            first, last = rest[[0, -1]].round(6).tolist()
            inner = tuple(burst for burst in cut.without if first < burst[0] and burst[1] < last)
            stretch = replace(stretch, start=first, end=last, duration=duration, without=inner)
    return stretch


def during(stretch: Stretch, oscillations: pd.DataFrame) -> pd.DataFrame:
    """The oscillations that go on in the stretch."""
    found = overlapping(oscillations, stretch.start, stretch.end)
    for start, end in stretch.without:
        found = found[(found["start"] < start) | (found["end"] > end)]
    return found


def fit_stretch(
    stretch: Stretch,
    recording: Recording,
    oscillations: pd.DataFrame,
    separation: Separation | None,
) -> list[Stretch]:
    """The stretch with its modes, in several parts if the damping of one changes within it.

    `separation` is that of the recording's last rows, in which the oscillations were found.
    """

    def with_modes(part: Stretch) -> Stretch:
        try:
            with gathering() as doubts:
                model = _fitted(part, recording, separation)
        except ValueError as error:
            return replace(part, no_modes_reason=str(error))
        return judged(part, model, doubts, recording, oscillations)

    parts = _split(with_modes(stretch), recording, with_modes, _MOST_HALVINGS)
    voice(*(doubt for part in parts for doubt in part.doubts))
    return parts


def _fitted(stretch: Stretch, recording: Recording, separation: Separation | None) -> ModeEstimator:
    rows = np.flatnonzero(stretch.rows(recording))
    n_unsearched = len(recording.frame) - len(separation.rows) if separation else np.inf
    if separation is None or rows[0] < n_unsearched:
        return ModeEstimator().fit(recording.frame.iloc[rows])
    first, last = rows[[0, -1]] - n_unsearched
    return ModeEstimator()._fit_separated(separation.within(first, last, list(recording.frame)))


def judged(
    stretch: Stretch,
    model: ModeEstimator,
    doubts: list[Doubt],
    recording: Recording,
    oscillations: pd.DataFrame,
) -> Stretch:
    """The stretch with those of the model's modes that are the grid's own."""
    with gathering() as own:
        modes = of_the_grid(natural_modes(model, recording.trusted), model)
    doubts = [*doubts, *own]
    span, reason = (stretch.start, stretch.end), None
    modes = without_sidebands(modes, during(stretch, oscillations), recording, span)
    if modes.empty:
        causes = [doubt for doubt in doubts if issubclass(doubt.category, EstimateWarning)]
        reason = str(causes[0]) if causes else "No natural mode stands out from the noise."
        doubts = [doubt for doubt in doubts if doubt not in causes[:1]]
    elif round(stretch.duration) < MINUTE:
        statement = "With less than a minute of ambient data, modes and intervals are rough."
        doubts.append(Doubt("short stretch", statement))
    return replace(stretch, model=model, modes=modes, no_modes_reason=reason, doubts=tuple(doubts))


def likeliest_change(stretch: Stretch, recording: Recording) -> tuple[float, float] | None:
    """When the damping of a mode seems to change, and that mode's frequency. It takes no fit."""
    if stretch.model is None or stretch.duration < 2 * _SHORTEST_PART:
        return None
    modes = stretch.modes[~stretch.modes["forced"]].nsmallest(_MOST_WATCHED, "damping_ratio")
    watched = modes.loc[modes["damping_ratio"] < _WATCHED_DAMPING, "frequency_hz"]
    if watched.empty:
        return None
    levels = recording.regular.loc[stretch.start : stretch.end]
    shapes = stretch.model.mode_shapes_[watched.index].reindex(levels.columns, fill_value=0)
    signals = np.zeros((len(watched), len(levels) - 1), complex)
    for start in range(0, levels.shape[1], CHANNELS_AT_ONCE):
        some = slice(start, start + CHANNELS_AT_ONCE)
        steps = zero_filled(np.diff(levels.iloc[:, some].to_numpy(), axis=0))
        powers = steps.var(axis=0)[:, None]
        weights = shapes.to_numpy()[some].conj() / np.where(powers > 0, powers, np.inf)
        signals += weights.real.T @ steps.T + 1j * (weights.imag.T @ steps.T)
    score, row, hertz = max(
        (*_change_of_memory(signal, hertz, recording.dt), hertz)
        for signal, hertz in zip(signals, watched, strict=True)
    )
    return (float(levels.index[row]), hertz) if score >= _SUSPECT else None


def _split(
    stretch: Stretch,
    recording: Recording,
    with_modes: Callable[[Stretch], Stretch],
    n_halvings: int,
) -> list[Stretch]:
    """A cheap statistic proposes the time of a change, and a fit of each side decides."""
    if not n_halvings or (proposed := likeliest_change(stretch, recording)) is None:
        return [stretch]
    time, hertz = proposed
    spans = (stretch.start, time), (time, stretch.end)
    before, after = (with_modes(_between(recording, *span)) for span in spans)
    if (change := _change(before.modes, after.modes, hertz)) is None:
        return [stretch]
    parts = replace(before, change=stretch.change), replace(after, change=change)
    return [own for part in parts for own in _split(part, recording, with_modes, n_halvings - 1)]


def _change_of_memory(signal: Array, hertz: float, dt: float) -> tuple[float, int]:
    """By how many standard errors, and at which row, the memory of a mode's envelope changes.

    The envelope is taken for a first-order autoregression, whose pole gives the damping.
    """
    size = fft.next_fast_len(len(signal))
    envelope = fft.ifft(fft.fft(signal, size)[np.abs(fft.fftfreq(size, dt) / hertz - 1) < _BAND])
    rows = (np.arange(1, len(envelope)) * size) // max(len(envelope), 1)
    is_known = np.pad(signal, (0, size - len(signal)))[rows] != 0
    terms = [abs(envelope[1:]) ** 2, abs(envelope[:-1]) ** 2, envelope[1:] * envelope[:-1].conj()]
    sums = np.cumsum(np.array([np.ones(len(rows)), *terms]) * is_known, axis=1)
    least = max(_SHORTEST_PART * 2 * _BAND * hertz, 8)
    inner = np.flatnonzero((sums[0].real >= least) & ((sums[0, -1:] - sums[0]).real >= least))
    if not len(inner):
        return 0.0, 0
    counts, now, past, cross = np.stack([sums, sums[:, -1:] - sums], axis=1)[:, :, inner]
    poles, counts = np.abs(cross / past), counts.real
    noise = (now.real - poles**2 * past.real) / counts
    at = np.argmin((counts * np.log(noise)).sum(axis=0))
    variance = np.sum(noise[:, at] / past.real[:, at]) / 2
    return float(np.ptp(poles[:, at]) / np.sqrt(variance)), int(rows[inner[at]])


def _change(before: pd.DataFrame, after: pd.DataFrame, hertz: float) -> dict[str, float] | None:
    """The damping of the mode near `hertz` on both sides, if it surely differs."""
    near = [
        modes[(modes["frequency_hz"] / hertz - 1).abs() < _SAME_MODE] for modes in (before, after)
    ]
    if any(modes.empty for modes in near):
        return None
    old, new = (modes.loc[(modes["frequency_hz"] - hertz).abs().idxmin()] for modes in near)
    low, high = sorted([old["damping_ratio"], new["damping_ratio"]])
    if high - low < _SURE * np.hypot(old["damping_se"], new["damping_se"]):
        return None
    figures = {"frequency_hz": new["frequency_hz"], "before": old["damping_ratio"]}
    return figures | {"after": new["damping_ratio"]} if high > _LEAST_FACTOR * low else None
