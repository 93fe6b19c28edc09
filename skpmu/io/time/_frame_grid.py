"""Find the frame rate, and give each row its frame number."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.frame._rate import fitted_step, grid_rate, some, standard_rate
from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError
from skpmu.io.time._stamps import SECOND


@dataclass(frozen=True)
class FrameGrid:
    """Frame ``k`` falls ``k / rate`` seconds after ``origin``, which is in nanoseconds."""

    rate: float
    origin: int
    dated: bool

    @classmethod
    def through(cls, stamps: Array, rate: float, dated: bool) -> "FrameGrid":
        """The grid through the top of the second, unless the stamps keep clear of that one."""
        second = int(stamps[len(stamps) // 2]) // SECOND * SECOND if dated else 0
        frames = (some(stamps) - second) * (rate / SECOND)
        phase = np.angle(np.exp(2j * np.pi * frames).mean()) / (2 * np.pi)
        scatter = np.std((frames - phase + 0.5) % 1 - 0.5)
        is_offset = abs(phase) > max(2 * scatter, min(0.0015 * rate, 0.25))
        return cls(rate, second + is_offset * round(phase / rate * SECOND), dated)

    def frames(self, stamps: Array) -> Array:
        """Position of each stamp on the grid, as a float."""
        return (stamps - self.origin) * (self.rate / SECOND)

    def index(self, ticks: Array) -> pd.Index:
        """The time axis of the given frame numbers."""
        if not self.dated:
            return pd.Index(self.origin / SECOND + ticks / self.rate, name="time")
        stamps = self.origin + np.rint(ticks * (SECOND / self.rate)).astype(np.int64)
        return pd.DatetimeIndex(stamps.view("M8[ns]"), name="time")


def rate_of(stamps: Array, given: float | None) -> float | None:
    """Frames per second of stamps that are finer than the frame step; None for a single stamp."""
    seconds = (distinct_sorted(stamps) - stamps.min()) / SECOND
    steps = np.diff(seconds)
    if not len(steps):
        return given
    if given:
        n_frames = np.rint(steps * given)
        if np.mean(n_frames == 1) < 0.1 or abs(fitted_step(steps, 1 / given) * given - 1) > 0.05:
            raise ReadError(
                f"{spelled(rate=plain(given))} does not fit the stamps, which are "
                f"{np.median(steps):.4g} s apart. Leave rate out: a PMU's frames are not resampled."
            )
        return given
    # The median step is one frame unless most frames are lost.
    if rate := grid_rate(seconds, np.quantile(steps, [0.5, 0.1], method="lower")):
        return rate
    raise ReadError(
        f"The stamps, typically {np.median(steps):.4g} s apart, lie on no regular grid. "
        f"Give {spelled(rate=plain(standard_rate(1 / steps.mean())))}, or another to bring them to."
    )


def plain(rate: float) -> float:
    """A rate as one would type it."""
    return int(rate) if rate % 1 == 0 else float(f"{rate:g}")


def distinct_sorted(numbers: Array) -> Array:
    """As ``np.unique``, but quick on numbers that are mostly in order."""
    ordered = np.sort(numbers, kind="stable")
    return ordered[np.r_[True, ordered[1:] != ordered[:-1]]]


def first_stray(frames: Array) -> int | None:
    """The row from which positions on the grid keep falling between frames, if there is one."""
    shifted = frames - np.angle(np.exp(2j * np.pi * some(frames)).sum()) / (2 * np.pi)
    strays = np.flatnonzero(np.abs(shifted - np.rint(shifted)) > 0.35)
    dense = np.flatnonzero(strays[9:] - strays[:-9] < 35)  # ten of them close together
    return int(strays[dense[0]]) if len(dense) else None
