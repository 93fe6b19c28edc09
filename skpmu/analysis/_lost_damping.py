"""A mode that loses its damping, which at first passes for a swell or a forced oscillation.

Against its past it is a burst at one frequency. Taken alone, it is a natural mode with the same
drive as before: its variance has grown only as its damping has fallen. And its size and its phase
both stray further than the old mode could take them from a line that is forced.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import ndimage

from skpmu._doubts import gathering
from skpmu.analysis._ambient import MINUTE, Stretch, ambient_stretches, fit_stretch
from skpmu.analysis._modes import FASTEST_SWING
from skpmu.analysis._oscillations import SAME_FREQUENCY
from skpmu.analysis._recording import Recording
from skpmu.estimators.forced._separation import Separation
from skpmu.numerics._signals.steps import zero_filled
from skpmu.numerics._unwrap import TURN

_SAME_DRIVE = 3.0  # the factor by which the estimates of variance × damping may differ
_LAG, _LEAST_STRAYING = 4.0, 1.6  # in the old mode's decay times, and as a ratio of variances
_MOST_TRIED = 10  # bursts, each of which costs a fit or two


def lost_dampings(
    recording: Recording,
    events: pd.DataFrame,
    oscillations: pd.DataFrame,
    separation: Separation | None,
    span: tuple[float, float] | None,
) -> tuple[list[Stretch], pd.DataFrame, pd.DataFrame]:
    """The fitted stretches around each such loss, and the tables without what it passed for."""
    swells = events.loc[events["kind"] == "swell", ["start", "swing_hz"]]
    is_open = ~oscillations["negligible"] & ~oscillations["sources"].astype(bool)
    lines = oscillations.loc[is_open, ["start", "frequency_hz"]]
    bursts = [*swells.itertuples(index=False), *lines.itertuples(index=False)]
    found: list[Stretch] = []
    for onset, hertz in sorted(one for one in bursts if one[1] <= FASTEST_SWING)[:_MOST_TRIED]:
        others = events.drop(_same(swells, hertz, onset, np.inf), errors="ignore")
        around = (s for s in ambient_stretches(recording, others, span) if s.start < onset < s.end)
        if (stretch := next(around, None)) is None or any(s.end > onset for s in found):
            continue
        rest = oscillations.drop(_same(lines, hertz, onset, stretch.end), errors="ignore")
        if parts := _weakened(stretch, onset, hertz, recording, rest, separation):
            found, oscillations = found + parts, rest
            events = events.drop(_same(swells, hertz, onset, stretch.end), errors="ignore")
    return found, events.reset_index(drop=True).rename_axis("event"), oscillations


def _same(bursts: pd.DataFrame, hertz: float, first: float, last: float) -> pd.Index:
    """The rows of a table of starts and frequencies that are this burst, or its return."""
    return bursts.index[bursts["start"].between(first, last) & _is_near(bursts.iloc[:, 1], hertz)]


def _is_near(hertz: pd.Series, other: float) -> pd.Series:
    return (hertz / other - 1).abs() < 2 * SAME_FREQUENCY


def _weakened(
    stretch: Stretch,
    onset: float,
    hertz: float,
    recording: Recording,
    oscillations: pd.DataFrame,
    separation: Separation | None,
) -> list[Stretch]:
    """The fitted parts of a stretch, if a mode loses its damping at `onset`, and otherwise none."""

    def fitted(start: float, end: float, known: Separation | None) -> list[Stretch]:
        part = Stretch(start, end, recording.duration_between(start, end))
        with gathering():  # each part keeps its own
            return fit_stretch(part, recording, oscillations, known)

    if min(onset - stretch.start, stretch.end - onset) < MINUTE:
        return []
    # The record's separation has taken the burst out, so this part must be seen by itself.
    first, *later = fitted(onset, stretch.end, None)
    if (new := _mode_near(first, hertz)) is None:
        return []
    earlier = fitted(stretch.start, onset, separation)
    if (old := _mode_near(earlier[-1], hertz)) is None:
        return []
    growth = (new["relative_amplitude"] / old["relative_amplitude"]) ** 2
    is_same_drive = growth * new["damping_low"] < _SAME_DRIVE * old["damping_ratio"]
    if not (is_same_drive and new["damping_high"] < old["damping_low"]):
        return []
    if not _straying(old, recording, stretch.start, onset, first.end) > _LEAST_STRAYING:
        return []
    change = {"frequency_hz": new["frequency_hz"], "before": old["damping_ratio"]}
    return [*earlier, replace(first, change=change | {"after": new["damping_ratio"]}), *later]


def _straying(
    old: pd.Series, recording: Recording, start: float, onset: float, end: float
) -> float:
    """How far the envelope's size and phase move after the onset, against the old mode's."""
    hertz, dt = old["frequency_hz"], recording.dt
    memory = 1 / (TURN * hertz * old["damping_ratio"])
    steps = recording.regular.loc[start:end, old["largest_channel"]].diff()
    turned = zero_filled((steps - steps.mean()).to_numpy()) * np.exp(
        -1j * TURN * hertz * steps.index.to_numpy()
    )
    envelope = ndimage.gaussian_filter1d(turned, memory / 2 / dt)
    usual, lag = envelope[steps.index < onset].var(), round(_LAG * memory / dt)
    later = envelope[steps.index > onset + _LAG * memory]
    if len(later) < 2 * lag:
        return 0.0
    size, phase = np.abs(later), np.unwrap(np.angle(later))
    along = size[lag:] - size[:-lag]
    turns = phase[lag:] - phase[:-lag]
    across = (turns - turns.mean()) * np.sqrt(size[lag:] * size[:-lag])
    return float(min(along.var(), across.var()) / usual)


def _mode_near(stretch: Stretch, hertz: float) -> pd.Series | None:
    """The natural mode at a frequency, unless the stretch alone shows a line there."""
    if stretch.model is None:
        return None
    lines = stretch.model.modes_.query("sustained")["frequency_hz"]
    modes = stretch.modes[_is_near(stretch.modes["frequency_hz"], hertz)]
    if modes.empty or _is_near(lines, hertz).any():
        return None
    return modes.iloc[int(np.argmax(modes["relative_amplitude"]))]
