"""Tell a solver's steps from a PMU's frames, and choose the rate to resample them to."""

import numpy as np

from skpmu._typing import Array
from skpmu.frame._rate import STANDARD_RATES, tidy_rates
from skpmu.io._errors import ReadError
from skpmu.io.time._frame_grid import distinct_sorted, first_stray, rate_of
from skpmu.io.time._stamps import DAY, SECOND

# A step that is kept for so many rows is the solver's, since frames are not lost so evenly.
_HELD_ROWS = 16
# A solver may stride through seconds of calm. The swings between need this step, in s, or less.
_LONGEST_STEP = 0.05
# The share of a frame by which a stamp may miss the grid and still be on it.
_ON_GRID = 0.02
# A PMU may lose every other frame for a while, but not for this share of a record.
_LASTING = 0.05


def needs_resampling(stamps: Array, rate: float | None, origin: str) -> bool:
    """Whether moving each row to its nearest frame would lose rows or bend the time axis.

    ``origin`` is "simulator" if the header names one, "model" for a table that looks like a
    model's output, "undated" for any other that counts seconds, and "dated". The less it looks
    like a solver's, the more an odd step is taken for a lost frame or a late stamp.
    """
    if origin == "dated" and rate is None:
        return False
    seconds = _seconds(stamps)
    if len(seconds) < 3:
        return False
    if counted_seconds(seconds) is not seconds:
        return True
    steps = np.diff(seconds)
    own = _regular_rate(stamps, seconds)
    is_solver = origin in ("simulator", "model")
    if own is None:
        return is_solver or (rate is not None and not _snaps(stamps, seconds, rate))
    slower = _share_of_slower_steps(steps)
    if not is_solver:
        return slower > _LASTING
    if rate and abs(rate / own - 1) > 1e-3:
        # Even steps at a PMU's rate contradict another, unless a simulator is known to write them.
        return origin == "simulator" or own > max(STANDARD_RATES)
    frames, counts = (seconds - seconds[0]) * own, np.rint(steps * own)
    has_exact_steps = np.median(np.abs(steps * own - 1)) < _ON_GRID / 4
    leaves_grid = not counts.all() or np.abs(frames - np.rint(frames)).max() > _ON_GRID
    if has_exact_steps and leaves_grid:
        return True
    is_uneven = len(seconds) < len(stamps) or not counts.all() or np.mean(counts == 1) < 0.9
    return slower > 0 or (is_uneven and origin == "simulator")


def _seconds(stamps: Array) -> Array:
    """The distinct times, counted from the last midnight so that they keep their precision."""
    distinct = distinct_sorted(stamps)
    return (distinct - max(0, distinct[0]) // DAY * DAY) / SECOND


def _regular_rate(stamps: Array, seconds: Array) -> float | None:
    """The rate of the one grid that the stamps keep to, if there is one."""
    try:
        rate = rate_of(stamps, None)
    except ReadError:
        return None
    return rate if rate and first_stray(seconds * rate) is None else None


def _snaps(stamps: Array, seconds: Array, rate: float) -> bool:
    """Whether irregular stamps are this rate's frames, each a little early or late."""
    try:
        rate_of(stamps, rate)
    except ReadError:
        return False
    turns = np.exp(2j * np.pi * seconds * rate)
    misses = np.angle(turns * turns.sum().conjugate()) / (2 * np.pi)
    # Jitter is new in every row, whereas a solver's steps carry it off the grid for long.
    is_jitter = np.abs(np.diff(misses)).mean() > 0.2 * np.abs(misses).mean()
    is_crowded = np.mean(np.diff(seconds * rate - misses) < 0.5) > 0.02
    return bool(is_jitter and not is_crowded and not _share_of_slower_steps(np.diff(seconds)))


def _share_of_slower_steps(steps: Array) -> float:
    """How much of the time passes in held steps that are longer than the shortest held step."""
    blocks = steps[: len(steps) // _HELD_ROWS * _HELD_ROWS].reshape(-1, _HELD_ROWS)
    means = blocks.mean(axis=1)
    # Stamps rounded to a millisecond give steps of 4 and 5 ms at 240 frames/s.
    held = means[np.ptp(blocks, axis=1) < 0.3 * means]
    return float(held[held > 1.1 * held.min()].sum() / means.sum()) if len(held) else 0.0


def _rate_near(steps: Array, step: float, spread: float) -> float:
    """The rate of the steps that lie near this one, made round if that moves it by under 0.1 %."""
    near = steps[np.abs(steps / step - 1) < spread]
    seen = 1 / float(near.mean() if len(near) else step)
    tidy = min(tidy_rates(seen), key=lambda rate: abs(rate - seen))
    return tidy if abs(tidy / seen - 1) < 1e-3 else seen


def counted_seconds(seconds: Array) -> Array:
    """The times of a fixed-step run whose clock has single precision; otherwise the input itself.

    Such a clock rounds at every step, and so runs fast or slow, while the model advances by the
    true step. The first rows show that step, since a run starts near zero.
    """
    steps, early = np.diff(seconds), slice(200)
    if len(steps) < _HELD_ROWS or abs(seconds[0]) > 1 or np.median(steps[early]) <= 0:
        return seconds
    rate = _rate_near(steps[early], float(np.median(steps[early])), 1e-3)
    counts = np.rint(steps * rate)
    # Single precision is printed with six digits, or with six decimals.
    is_rounded = np.abs(steps - counts / rate) <= 1.1e-5 * np.abs(seconds[1:]) + 1.1e-6
    counted = seconds[0] + np.r_[0, np.cumsum(np.where(is_rounded, counts / rate, steps))]
    is_fixed_step = min(is_rounded[early].mean(), is_rounded.mean()) > 0.9
    has_drifted = np.abs(counted - seconds).max() * rate > _ON_GRID
    return counted if is_fixed_step and has_drifted else seconds


def natural_rate(stamps: Array) -> float:
    """The rate of the solver's longer steps, so that little is made up between them."""
    steps = np.sort(np.diff(counted_seconds(_seconds(stamps))))
    # A gap or two do not count, however long they are.
    weights = np.minimum(steps, steps[-min(len(steps), 3)])
    long_step = steps[np.searchsorted(np.cumsum(weights), 0.9 * weights.sum())]
    rate = _rate_near(steps, min(long_step, max(np.median(steps), _LONGEST_STEP)), 1e-3)
    if rate % 1 == 0 or rate > STANDARD_RATES[-1] or rate < STANDARD_RATES[0]:
        return float(f"{rate:.3g}")
    return float(STANDARD_RATES[np.searchsorted(STANDARD_RATES, 0.95 * rate)])
