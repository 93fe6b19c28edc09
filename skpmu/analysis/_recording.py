"""A recording as every stage sees it: cleaned once, with times in seconds from its first frame."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.estimators._raw_channels import end_to_end, rows_end_to_end
from skpmu.frame._channels import parse_channel, quantities_of
from skpmu.frame._phasors import has_relative_angles
from skpmu.frame._records import as_records
from skpmu.frame._time import sampling_period, seconds_of
from skpmu.frame._units import units_of
from skpmu.io import QualityReport
from skpmu.numerics._disturbances import shared_frequency, without_spikes
from skpmu.numerics._disturbances.channels import in_hertz, row_medians
from skpmu.numerics._runs import runs

_ROUNDING = 1e-6  # s
_USUAL_UNITS = {"freq": "Hz", "omega": "rad/s", "va": "rad", "ia": "rad", "delta": "rad"}


def site_of(name: str) -> str:
    """A channel's site, or its name if it has none."""
    return channel.site if (channel := parse_channel(name)) else str(name)


def quantity_of(name: str) -> str:
    return quantities_of([name])[0]


def reading_of(frame: pd.DataFrame, rate: float | None = None) -> QualityReport:
    """What the reader would have reported of a frame that came from elsewhere."""
    is_there, seconds = frame.notna(), seconds_of(frame.index)
    n_frames, stated = int(is_there.any(axis=1).sum()), units_of(frame)
    levels = frame[[name for name in frame if quantity_of(name) == "freq"]].median()
    nominal = next((hertz for hertz in (50.0, 60.0) if abs(levels.median() - hertz) < 2), None)
    start, end = (
        frame.index[[0, -1]] if frame.index.dtype.kind == "M" else seconds[[0, -1]].tolist()
    )
    return QualityReport(
        start=start,
        end=end,
        rate=rate or 1 / sampling_period(frame),
        duration=float(seconds[-1] - seconds[0]),
        n_frames=n_frames,
        nominal_frequency=nominal,
        units={name: stated.get(name, _USUAL_UNITS.get(quantity_of(name))) for name in frame},
        missing=(n_frames - is_there.sum()).to_dict(),
    )


@dataclass(frozen=True)
class Recording:
    """`frame` may be a range of what was read; `reading` and all times refer to the whole."""

    frame: pd.DataFrame
    reading: QualityReport
    idle: dict[str, str] = field(default_factory=dict)  # constant, empty or repeated, and why
    distrusted: tuple[str, ...] = ()  # sites whose clock strays

    @property
    def dt(self) -> float:
        return 1 / self.reading.rate

    def seconds(self, stamp: Any) -> float:
        """How long after the first frame a label of the index lies."""
        elapsed = stamp - self.reading.start
        is_span = isinstance(elapsed, pd.Timedelta)
        return round(float(elapsed / pd.Timedelta("1s") if is_span else elapsed), 6)

    def stamp(self, seconds: float) -> Any:
        """The label of the first row from that time on."""
        row = np.searchsorted(self.times, seconds - _ROUNDING)
        return self.frame.index[min(row, len(self.frame) - 1)]

    @cached_property
    def span(self) -> tuple[float, float]:
        """The first and last second of the range."""
        return self.seconds(self.frame.index[0]), self.seconds(self.frame.index[-1])

    @cached_property
    def times(self) -> Array:
        """The time of each row of `frame`."""
        seconds = seconds_of(self.frame.index)
        return seconds - seconds[0] + self.span[0]

    def is_between(self, start: float, end: float) -> Array:
        return (self.times >= start - _ROUNDING) & (self.times <= end + _ROUNDING)

    def between(self, start: float, end: float) -> pd.DataFrame:
        return self.frame.iloc[
            slice(*self.times.searchsorted([start - _ROUNDING, end + _ROUNDING]))
        ]

    def of_rows(self, rows: Array) -> pd.DataFrame:
        """The rows of a mask, which are no copy if they are consecutive."""
        spans = runs(rows)
        return self.frame.iloc[spans[0]] if len(spans) == 1 else self.frame[rows]

    @cached_property
    def has_data(self) -> Array:
        return self.frame.notna().any(axis=1).to_numpy()

    def duration_between(self, start: float, end: float) -> float:
        """Seconds of data from `start` to `end`, gaps left out."""
        n_frames = np.count_nonzero(self.has_data & self.is_between(start, end))
        return max(min(n_frames * self.dt, end - start), 0.0)

    @cached_property
    def duration(self) -> float:
        return self.duration_between(*self.span)

    @cached_property
    def trusted(self) -> list[str]:
        """The distinct, live channels of the sites whose clock holds; never none."""
        live = [name for name in self.frame if name not in self.idle] or list(self.frame)
        return [name for name in live if site_of(name) not in self.distrusted] or live

    def channels(self, *quantities: str) -> list[str]:
        """The trusted channels of the first of these quantities that there is."""
        groups = ([n for n in self.trusted if quantity_of(n) == own] for own in quantities)
        return next(filter(None, groups), [])

    @cached_property
    def has_relative_angles(self) -> bool:
        return has_relative_angles(self.frame)

    @property
    def frequency_channels(self) -> list[str]:
        return self.channels("freq", "omega", *() if self.has_relative_angles else ("va", "delta"))

    @cached_property
    def regular(self) -> pd.DataFrame:
        """The channels unwrapped, with a row for every frame, by seconds from the first frame."""
        records = [replace(record, dt=self.dt) for record in as_records(self.frame)]
        values, (rows,) = end_to_end(records, list(self.frame)), rows_end_to_end(records)
        seconds = np.interp(np.arange(len(values)), rows, self.times)
        return pd.DataFrame(values, seconds, self.frame.columns, copy=False)

    def release(self) -> None:
        """Free `regular`, which is as large as the record, until it is asked for again."""
        vars(self).pop("regular", None)

    def smooth(self, names: list[str]) -> pd.DataFrame:
        """These columns of `regular`, without even the spikes that all channels share."""
        values = without_spikes(self.regular[names].to_numpy(), self.dt)
        return pd.DataFrame(values, self.regular.index, names)

    @cached_property
    def frequency(self) -> pd.Series:
        """The frequency that the sites share, in Hz from its median; NaN if none shows it."""
        names = self.frequency_channels
        shared = shared_frequency(self.smooth(names).to_numpy(), self.dt, quantities_of(names))
        # A fifth of a second takes out the noise of an angle's rate, and leaves the swings.
        n_frames = max(round(0.2 / self.dt), 1)
        return pd.Series(shared, self.regular.index).rolling(n_frames, center=True).median()

    @cached_property
    def hertz(self) -> pd.Series:
        """The frequency itself, or from angles alone its departure from an unknown nominal one."""
        if not (names := self.frequency_channels):
            return self.frequency
        own = in_hertz(self.regular[names].to_numpy(), self.dt, quantity_of(names[0]))
        level = row_medians(row_medians(own.T))
        nominal = 0 if level > 10 else self.reading.nominal_frequency or 0
        return self.frequency + level + nominal
