"""The rate of frames, from stamps that are rounded and have gaps."""

from collections.abc import Iterable

import numpy as np

from skpmu._typing import Array

STANDARD_RATES = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240])
# Past this many frames a step is an outage, after which the grid may resume at any phase.
LONG_STEP = 8
_SAMPLE, _GOLDEN = 5000, (5**0.5 - 1) / 2


def grid_rate(seconds: Array, guesses: Iterable[float]) -> float | None:
    """The tidiest rate whose grid increasing stamps keep to, from guesses at a frame's step."""
    for guess in guesses:
        fitted = 1 / fitted_step(np.diff(seconds), guess)
        sample = some(seconds) - seconds[0]
        fit = _coherence(sample, fitted)
        for rate in (*tidy_rates(fitted), fitted):
            slack = 0.2 if rate == standard_rate(fitted) else 1e-3
            is_near = abs(rate / fitted - 1) < 0.03 and 1e-3 <= rate <= 1e5
            if is_near and _coherence(sample, rate) > max(0.5, fit - slack):
                return rate
    return None


def fitted_step(steps: Array, guess: float) -> float:
    """The time between frames, from the steps of stamps of which `guess` spans one frame.

    Rounded stamps make each step wrong (33 and 34 ms), but their errors cancel along a run. So it
    is the slope of time against frame number, within the runs between outages.
    """
    single = steps[steps < 1.5 * guess]
    step = float(single.mean()) if len(single) else guess
    frames = np.maximum(1, np.rint(steps / step))
    run = np.r_[0, np.cumsum(frames > LONG_STEP)]
    ticks, seconds = np.r_[0, np.cumsum(frames)], np.r_[0, np.cumsum(steps - frames * step)]
    ticks -= (np.bincount(run, ticks) / np.bincount(run))[run]
    return step + float(ticks @ seconds / (ticks @ ticks)) if ticks.any() else step


def standard_rate(rate: float) -> float:
    """The nearest of the rates at which PMUs report."""
    return float(STANDARD_RATES[np.argmin(np.abs(STANDARD_RATES / rate - 1))])


def tidy_rates(rate: float) -> tuple[float, float, float]:
    """What a measured rate may stand for: a standard rate, a round rate or a round step."""
    return standard_rate(rate), float(f"{rate:.3g}"), 1 / float(f"{1 / rate:.3g}")


def some(values: Array) -> Array:
    """A few thousand of the values. A regular stride could keep step with the stamps' rounding."""
    if len(values) <= _SAMPLE:
        return values
    return values[(np.arange(_SAMPLE) * _GOLDEN % 1 * len(values)).astype(int)]


def _coherence(seconds: Array, rate: float) -> float:
    """1 if all stamps lie on a grid of this rate, near 0 if they ignore it."""
    return float(np.abs(np.exp(2j * np.pi * rate * seconds).mean()))
