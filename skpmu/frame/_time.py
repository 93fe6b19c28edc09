"""The time axis: seconds, the sampling period and frame numbers from an index."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.frame._rate import LONG_STEP, fitted_step, grid_rate

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# A stamp may stray this far from the grid, in frames: millisecond stamps at 240 frames/s do.
_JITTER = 0.26

NO_PERIOD = (
    "The sampling period is unknown: the data have no time index. Pass dt= in seconds, or give the "
    "frame an index or a 'time' column of float seconds, timedeltas or datetimes."
)


def is_time(index: pd.Index) -> bool:
    """Whether an index holds times. Integers are frame numbers, not seconds."""
    return index.dtype.kind in "fmM"


def check_positive(
    value: Any,
    name: str,
    unit: str = "seconds",
    most: float = np.inf,
    error: type[ValueError] = ValueError,
) -> float:
    """`value` as a float, which must be positive and finite, and between 1 / `most` and `most`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 1 / most < float(value) < most:
        limits = f" from {1 / most:g} to {most:g}" * bool(most < np.inf)
        raise error(f"{name} must be a positive number of {unit}{limits}, not {value!r}.")
    return float(value)


def same_period(dt: float, other: float) -> bool:
    """Whether two sampling periods agree, allowing for 0.033 as a spelling of 1 / 30."""
    return abs(dt - other) <= 0.015 * other


def check_same_rate(dt: float | None, fitted_dt: float | None) -> None:
    """Refuse held-out data whose step is not the one that the model predicts over."""
    if dt is not None and fitted_dt is not None and not same_period(dt, fitted_dt):
        raise ValueError(
            f"X has a sampling period of {dt:.6g} s, but the fit had {fitted_dt:.6g} s. "
            "Score on data at the rate of the fit."
        )


def seconds_of(index: pd.Index, origin: Any = None) -> Array:
    """A time index in seconds. Datetimes count from `origin`, by default the first stamp."""
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        if index.dtype.kind in "mM":  # backed by Arrow
            return seconds_of(pd.Index(index.tolist()), origin)
        if not is_time(index):
            raise ValueError(NO_PERIOD)
        return index.to_numpy(dtype=float)
    if index.hasnans:
        raise ValueError("The time index has missing stamps (NaT). Drop those rows.")
    if isinstance(index, pd.TimedeltaIndex) or len(index) == 0:
        return index.asi8 / _PER_SECOND[index.unit]
    seconds = (index.asi8 - index.asi8[0]) / _PER_SECOND[index.unit]
    return seconds if origin is None else seconds + (index[0] - origin) / pd.Timedelta(seconds=1)


def forward_steps(positions: Array, index: pd.Index) -> Array:
    """The differences of `positions`, which must all be positive; `index` names a fault."""
    steps = positions[1:] - positions[:-1]
    if len(steps) and not (steps.min() > 0 and np.isfinite(positions[-1] - positions[0])):
        at = int(np.argmin((steps > 0) & np.isfinite(steps)))
        fault = "runs backwards" if steps[at] < 0 else "repeats" if steps[at] == 0 else "is missing"
        raise ValueError(
            f"Time {fault} in the index, from {index[at]} to {index[at + 1]} at row {at + 1}. "
            "Sort the frame and drop repeated stamps (read_pmu does both), or pass separate "
            "records as a list."
        )
    return steps


def frame_steps(steps: Array, dt: float) -> Array:
    """Steps in seconds as whole numbers of frames."""
    frames = steps / dt
    whole = np.rint(frames)
    off_grid = (whole < 1) | ((np.abs(frames - whole) > _JITTER) & (whole <= LONG_STEP))
    if off_grid.any():
        raise ValueError(
            f"The time index is not regular: a step of {steps[np.argmax(off_grid)]:.6g} s is no "
            f"multiple of the sampling period, {dt:.6g} s. Put the stamps on one grid, as "
            "read_pmu does, or fit each rate separately."
        )
    return whole.astype(np.int64)


def _period_and_ticks(seconds: Array, steps: Array) -> tuple[float, Array | None]:
    mean = float(seconds[-1] - seconds[0]) / len(steps)
    jitter = float(steps.max() - steps.min())
    if jitter < 1e-3 * mean:
        whole = max(round(1 / mean), 1)
        is_whole = abs(mean - 1 / whole) <= 2 * jitter / len(steps) + 1e-12 * mean
        return 1 / whole if is_whole else mean, None

    shortest = float(np.quantile(steps, 0.1, method="lower"))
    dt = 1 / rate if (rate := grid_rate(seconds, [shortest])) else fitted_step(steps, shortest)
    frames = frame_steps(steps, dt)
    short = frames <= LONG_STEP
    errors = np.where(short, steps - frames * dt, 0.0)
    if np.abs(np.cumsum(errors)).max() > dt * np.sqrt(1 + np.count_nonzero(~short)):
        raise ValueError(
            "The time index is not regular: its rate changes along the record. "
            "Fit each rate separately."
        )
    return dt, ticks_of(frames)


def ticks_of(frames: Array) -> Array | None:
    """Frame numbers from zero for these steps, or None if no frame is skipped."""
    return None if (frames == 1).all() else np.concatenate([[0], np.cumsum(frames)])


def time_axis(index: pd.Index, dt: float | None = None) -> tuple[float | None, Array | None]:
    """The sampling period, None if unknown, and the rows' frame numbers, None if consecutive."""
    if dt is not None:
        dt = check_positive(dt, "dt")
    if len(index) < 2 or (isinstance(index, pd.RangeIndex) and index.step > 0):
        return dt, None
    if index.dtype.kind in "iu":
        steps = forward_steps(index.to_numpy(dtype=np.int64), index)
        if len(steps) > 50 and steps.min() > 1 and dt is not None:
            raise ValueError(
                f"An integer index counts frames, but this one never steps by less than "
                f"{steps.min()}. If it is time, convert it to float seconds; else reset it."
            )
        return dt, ticks_of(steps)
    if not is_time(index):
        return dt, None
    seconds = seconds_of(index)
    found, ticks = _period_and_ticks(seconds, forward_steps(seconds, index))
    if dt is not None and not same_period(dt, found):
        raise ValueError(
            f"dt={dt:.6g} contradicts the time index, whose step is {found:.6g} s. Leave dt out."
        )
    return found, ticks


def sampling_period(frame: pd.DataFrame) -> float:
    """The time between two frames, in seconds.

    Gaps are allowed for, and so are stamps rounded to the millisecond.

    Parameters
    ----------
    frame : DataFrame
        Indexed by float seconds, timedeltas or datetimes.

    Examples
    --------
    >>> import pandas as pd
    >>> from skpmu.frame import sampling_period
    >>> 1 / sampling_period(pd.DataFrame(index=[0, 0.033, 0.067, 0.1, 0.167, 0.2]))
    30.0
    """
    if len(frame) < 2:
        raise ValueError(f"A sampling period needs two rows, but the frame has {len(frame)}.")
    dt, _ = time_axis(frame.index)
    if dt is None:
        raise ValueError(NO_PERIOD)
    return dt
