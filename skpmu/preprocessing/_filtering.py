"""Removing slow trends, and lowering the frame rate."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import is_angle, listed, parse_channel
from skpmu.frame._records import as_records
from skpmu.frame._time import check_positive, is_time
from skpmu.numerics._runs import runs
from skpmu.numerics._signals.filters import anti_alias_kernel, low_pass, trend
from skpmu.numerics._unwrap import unwrap_channels
from skpmu.preprocessing._base import FrameTransformer, signal_columns

# Seconds. After a longer outage nobody knows how many turns the angles have made.
_OUTAGE = 1.0
_BRIDGED_FRAMES = 3


class Detrend(FrameTransformer):
    """Subtract a straight line, or all that is slower than a cut-off, from every channel.

    Angles are unwrapped first. The trend is fitted around gaps, and anew after an outage of
    all channels that lasts over a second. The mean goes with it, so this step comes after any
    that needs levels: `RotorState`, `LoadAdmittance`, `CenterOfInertia`.

    Parameters
    ----------
    cutoff : float, optional
        The frequency in Hz that keeps half its amplitude; three times that keeps 99.8 %, and no
        phase shifts. By default one straight line is subtracted.
    dt : float, optional
        Seconds a frame, for data without a time index.

    Examples
    --------
    >>> import pandas as pd
    >>> from skpmu.preprocessing import Detrend
    >>> frame = pd.DataFrame({"vm_A": [1.0, 1.4, 1.2]}, index=[0.0, 0.1, 0.2])
    >>> Detrend().fit_transform(frame)["vm_A"].round(3).tolist()
    [-0.1, 0.2, -0.1]
    """

    def __init__(self, *, cutoff: float | None = None, dt: float | None = None) -> None:
        self.cutoff = cutoff
        self.dt = dt

    def _fit(self, frames: list[pd.DataFrame], columns: tuple[Hashable, ...]) -> list[Hashable]:
        if self.cutoff is not None:
            check_positive(self.cutoff, "cutoff", "hertz")
        self._signals = signal_columns(frames[0])
        return list(columns)

    def _transform(self, frame: pd.DataFrame) -> pd.DataFrame:
        [record] = as_records(frame, self._signals, dt=self.dt)
        cutoff = None if self.cutoff is None else self.cutoff * record.period
        if cutoff is not None and cutoff > 0.25:
            raise ValueError(
                f"cutoff={self.cutoff} Hz leaves nothing at {1 / record.period:.4g} frames/s. "
                "Choose a third or less of the slowest mode's frequency."
            )
        # With no period to go by, NaN rows are not taken for an outage.
        bridge = len(frame) if record.dt is None else round(_OUTAGE / record.dt)
        values = np.array(record.padded(bridge + 1))
        for stretch in runs(~np.isnan(values).all(axis=1), bridge):
            values[stretch] = self._detrended(values[stretch], cutoff)
        return self._assemble(frame, values[record.padded_rows(bridge + 1)], self._signals)

    def _detrended(self, values: Array, cutoff: float | None) -> Array:
        channels = map(parse_channel, self._signals)
        absolute = is_angle(self._signals) & [bool(c and not c.reference) for c in channels]
        # The angles' common wander is detrended apart, or a channel's own dropout would change
        # its trend by far more than the angles differ.
        unwrapped, common = unwrap_channels(values[:, absolute])
        values[:, absolute] = unwrapped - common[:, None]
        values -= trend(values, cutoff)
        values[:, absolute] += common[:, None] - trend(common[:, None], cutoff)
        return values


class Decimate(FrameTransformer):
    """Lower the frame rate, after a filter that stops what would fold into the band.

    The filter has no delay. It passes up to 0.375 times the new rate within 0.1 %, and takes
    69 dB or more off everything above half that rate. It spans 35 new frames, so the first and
    last few of a stretch are less clean. Short gaps are bridged for the filter's sake and stay
    gaps; a stretch of under 18 new frames between longer ones is lost. Angles come back
    unwrapped.

    Filtering colours the noise, so estimators with ``plain=True`` misread the damping after it.

    Parameters
    ----------
    rate : float
        Frames a second of the output. It must divide the rate of the input.
    dt : float, optional
        Seconds a frame, for data without a time index. A frame then comes back indexed by
        seconds.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skpmu.preprocessing import Decimate
    >>> time = np.arange(900) / 30
    >>> frame = pd.DataFrame({"freq_A": 60 + np.sin(2 * np.pi * 4.62 * time)}, index=time)
    >>> slow = Decimate(5).fit_transform(frame)
    >>> len(slow), bool(slow.loc[5:25, "freq_A"].std() < 1e-3)
    (150, True)
    """

    def __init__(self, rate: float, *, dt: float | None = None) -> None:
        self.rate = rate
        self.dt = dt

    def _fit(self, frames: list[pd.DataFrame], columns: tuple[Hashable, ...]) -> list[Hashable]:
        check_positive(self.rate, "rate", "frames a second")
        self._signals = signal_columns(frames[0])
        return list(columns)

    def _factor(self, dt: float) -> int:
        ratio = 1 / (dt * self.rate)
        if round(ratio) < 1 or abs(ratio - round(ratio)) > 2e-3 * ratio:
            factors = sorted({max(int(ratio), 1), int(ratio) + 1})
            choices = " or ".join(f"{1 / (dt * factor):.5g}" for factor in factors)
            raise ValueError(
                f"rate={self.rate} does not divide the data's {1 / dt:.5g} frames/s. Use {choices}."
            )
        return round(ratio)

    def _transform(self, frame: pd.DataFrame) -> pd.DataFrame:
        [record] = as_records(frame, self._signals, dt=self.dt)
        factor = self._factor(record.period)
        bridge = max(factor, _BRIDGED_FRAMES)
        values, angles = np.array(record.padded(bridge + 1)), is_angle(self._signals)
        values[:, angles], _ = unwrap_channels(values[:, angles])
        kept = np.flatnonzero(record.frame_numbers % factor == 0)
        rows = record.padded_rows(bridge + 1)[kept]
        result = values[rows]
        if factor > 1:
            kernel = anti_alias_kernel(factor)
            filtered = np.column_stack([low_pass(x, kernel, bridge)[rows] for x in values.T])
            self._warn_of_losses(np.isnan(filtered) & ~np.isnan(result))
            result = filtered
        output = self._assemble(frame.iloc[kept], result, self._signals)
        if factor > 1 and not is_time(frame.index):
            output.index = pd.Index(record.frame_numbers[kept] * record.period, name="time")
        return output

    def _warn_of_losses(self, lost: Array) -> None:
        if lost.any():
            names = [self._signals[at] for at in np.flatnonzero(lost.any(axis=0))]
            statement = (
                f"{lost.sum()} value(s) of {listed(names)} lie in stretches too short for the "
                "anti-alias filter, and became gaps."
            )
            remedy = "A higher rate has a shorter filter."
            voice(Doubt("short stretches", statement, remedy, DataWarning))
