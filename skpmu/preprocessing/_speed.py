"""Speeds and frequencies from angles."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.frame._channels import channel_name, listed, parse_channel, sites_of
from skpmu.frame._phasors import reported_nominal_frequency
from skpmu.frame._records import Record, as_records
from skpmu.frame._time import check_positive
from skpmu.numerics._signals.differences import LONGEST_LAG, differentiate, matched_sharpening
from skpmu.numerics._unwrap import wrap
from skpmu.preprocessing._base import FrameTransformer, without


def _steps(angles: Record) -> Array:
    return wrap(np.diff(angles.padded(LONGEST_LAG), axis=0))


def learn_sharpening(difference: str, angles: list[Record]) -> float:
    """The coefficient of the fourth difference that `difference` asks for on these angles."""
    if difference not in ("matched", "central"):
        raise ValueError(f"difference must be 'matched' or 'central', not {difference!r}.")
    return matched_sharpening([_steps(a) for a in angles]) if difference == "matched" else 0.0


def speeds_of(angles: Record, sharpening: float | Array) -> Array:
    """The rate of each angle in rad/s, row for row."""
    if len(angles.values) < 2:
        return np.full(angles.values.shape, np.nan)
    return differentiate(_steps(angles), angles.period, sharpening)[angles.padded_rows(LONGEST_LAG)]


class SpeedFromAngle(FrameTransformer):
    """Derive ``omega_`` from each ``delta_`` column, and ``freq_`` from each ``va_`` column.

    The frequency that a PMU reports is late and rounded; its angle is neither. Columns of those
    names are replaced, and new ones come last. The difference spans five frames and has no
    delay, so a gap widens by two frames on each side. An array is taken to hold angles, and
    comes back with their speeds appended.

    Parameters
    ----------
    nominal_frequency : float, optional
        In Hz, to turn the slope of ``va_`` into a frequency. By default the reported ``freq_``
        columns tell it; with neither, only ``delta_`` columns are differentiated.
    difference : {"matched", "central"}, default="matched"
        Any ordinary difference smooths the speed, and estimators with ``plain=True`` then read
        half the damping or less. "matched" learns from the angles' roughness how much to restore.
        "central" is the plain five-point difference, which is closer to the speed frame by frame.
    dt : float, optional
        Seconds a frame, for data without a time index.

    Attributes
    ----------
    sharpening_ : float
        The weight of the angle's fourth difference: about 0.23 under white forcing, 0.46 if
        that is held over each frame, and 0 if it is smooth or sensor noise covers it.

    Examples
    --------
    >>> import pandas as pd
    >>> from skpmu.preprocessing import SpeedFromAngle
    >>> frame = pd.DataFrame({"delta_G1": [3.0, 3.1, -3.083185, -2.983185]})
    >>> SpeedFromAngle(dt=0.1).fit_transform(frame)["omega_G1"].round(3).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    def __init__(
        self,
        *,
        nominal_frequency: float | None = None,
        difference: str = "matched",
        dt: float | None = None,
    ) -> None:
        self.nominal_frequency = nominal_frequency
        self.difference = difference
        self.dt = dt

    def _fit(self, frames: list[pd.DataFrame], columns: tuple[Hashable, ...]) -> list[Hashable]:
        nominal = self._nominal(frames)
        rates = self._rate_names(columns, nominal is not None)
        records = as_records(frames, list(rates), dt=self.dt)
        in_hertz = np.array([name.startswith("freq_") for name in rates.values()])
        # Bus angles jump with the loads, and say nothing of how rough the rotors' motion is.
        judged = in_hertz if in_hertz.all() else ~in_hertz
        angles = [replace(record, values=record.values[:, judged]) for record in records]
        self.sharpening_ = learn_sharpening(self.difference, angles)
        self._rates, self._in_hertz, self._offset = rates, in_hertz, nominal or 0.0
        self._sharpened = judged
        return [*columns, *without(list(rates.values()), columns)]

    def _nominal(self, frames: list[pd.DataFrame]) -> float | None:
        if self.nominal_frequency is not None:
            return check_positive(self.nominal_frequency, "nominal_frequency", "hertz")
        return reported_nominal_frequency(frames)

    def _rate_names(self, columns: tuple[Hashable, ...], with_buses: bool) -> dict[Hashable, str]:
        """For each angle column, the name of its rate."""
        if not any(isinstance(name, str) for name in columns):
            return {name: f"speed_x{at}" for at, name in enumerate(columns)}
        quantities = {"delta": "omega", "va": "freq"} if with_buses else {"delta": "omega"}
        rates: dict[Hashable, str] = {}
        for name in columns:
            if (channel := parse_channel(name)) and channel.quantity in quantities:
                rates[name] = channel_name(quantities[channel.quantity], *channel[1:])
        if rates:
            return rates
        if sites_of(columns, "va"):
            raise ValueError(
                "A frequency from va_ columns needs nominal_frequency=50 or 60: the frame has no "
                "freq_ column that tells it."
            )
        raise ValueError(f"SpeedFromAngle needs delta_ or va_ columns, but has {listed(columns)}.")

    def _transform(self, frame: pd.DataFrame) -> pd.DataFrame:
        [record] = as_records(frame, list(self._rates), dt=self.dt)
        rates = speeds_of(record, self.sharpening_ * self._sharpened)
        rates[:, self._in_hertz] = self._offset + rates[:, self._in_hertz] / (2 * np.pi)
        return self._assemble(frame, rates, list(self._rates.values()))
