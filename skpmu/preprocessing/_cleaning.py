"""Removing what the measuring chain added: useless channels, spikes and clock glitches."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import is_angle, listed
from skpmu.frame._records import as_records, values_of
from skpmu.frame._time import check_positive
from skpmu.numerics._signals.faults import first_copies
from skpmu.preprocessing._base import FrameTransformer, signal_columns, without
from skpmu.preprocessing._glitches import Channels, find_glitches


class DropBadChannels(FrameTransformer):
    """Drop channels that are dead, mostly missing, or copies of another.

    `fit` chooses the channels and warns of them; `transform` drops the same ones from any
    record. Of several copies the most complete one stays. A copy may differ by a constant.

    Lines of one substation share their voltage, so put this step after `RotorState` and
    `LoadAdmittance`, which need all four columns of a site.

    Parameters
    ----------
    min_coverage : float, default=0.5
        The least share of the rows in which a channel must have a value. Rows that no channel
        has do not count.

    Attributes
    ----------
    dropped_ : Series
        For each dropped column, the reason.

    Examples
    --------
    >>> import warnings
    >>> import pandas as pd
    >>> from skpmu.preprocessing import DropBadChannels
    >>> frame = pd.DataFrame({"va_A": [0.1, 0.3, 0.2], "va_B": [0.1, 0.3, 0.2], "vm_A": 0.0})
    >>> with warnings.catch_warnings(action="ignore"):
    ...     DropBadChannels().fit(frame).dropped_.to_dict()
    {'va_B': 'repeats va_A', 'vm_A': 'constant'}
    """

    def __init__(self, *, min_coverage: float = 0.5) -> None:
        self.min_coverage = min_coverage

    @property
    def dropped_(self) -> pd.Series:
        """For each dropped column, the reason."""
        self._check_fitted()
        return pd.Series(self._reasons, name="reason", dtype=object)

    def _fit(self, frames: list[pd.DataFrame], columns: tuple[Hashable, ...]) -> list[Hashable]:
        if not isinstance(self.min_coverage, int | float) or not 0 <= self.min_coverage <= 1:
            raise ValueError(f"min_coverage must be from 0 to 1, not {self.min_coverage!r}.")
        signals = signal_columns(frames[0])
        records = [values_of(frame, signals).values for frame in frames]
        values = records[0] if len(records) == 1 else np.vstack(records)
        found = self._find(values, signals)
        reasons = {name: found[name] for name in signals if name in found}
        if len(reasons) == len(signals):
            raise ValueError(
                f"Every channel is constant or mostly missing in these {len(values)} sample(s). "
                "Pass a record in which the PMUs work, or lower min_coverage."
            )
        if reasons:
            statement = f"Dropped {len(reasons)} dead or repeated channel(s): {listed(reasons)}."
            remedy, figures = "dropped_ gives the reasons.", {"reasons": reasons}
            voice(Doubt("dropped channels", statement, remedy, DataWarning, figures=figures))
        self._reasons = reasons
        return without(columns, list(reasons))

    def _find(self, values: Array, names: list[Hashable]) -> dict[Hashable, str]:
        present = ~np.isnan(values)
        coverage = present.sum(axis=0) / max(present.any(axis=1).sum(), 1)
        sparse = (coverage < self.min_coverage) | (coverage == 0)
        constant = ~sparse & (np.fmax.reduce(values) == np.fmin.reduce(values))
        reasons = {names[at]: "mostly missing" for at in np.flatnonzero(sparse)}
        reasons |= {names[at]: "constant" for at in np.flatnonzero(constant)}
        order = np.argsort(-coverage, kind="stable")
        live = order[~(sparse | constant)[order]]
        originals = live[first_copies([values[:, at] for at in live], is_angle(names)[live])]
        copies = zip(live, originals, strict=True)
        return reasons | {names[at]: f"repeats {names[of]}" for at, of in copies if at != of}

    def _transform(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame[list(self._columns_out)].copy()


class MaskGlitches(FrameTransformer):
    """Turn spikes, and excursions of one site's clock, into gaps.

    A *spike* is up to three frames that stand out from their neighbours in one channel. It is
    left alone if half the channels of some quantity jump with it, as they do in a fault, or if
    its channel keeps jumping, or if a voltage dips for two frames or at two places.

    A *clock glitch* is a longer time in which the angle of one site leaves those of all others
    and returns, without swinging and without a change in the flow through the site. The angles
    and frequency of that site are masked. It takes three distinct ``va_`` or ``delta_`` channels
    to tell which one is wrong.

    Each record is judged by its own level of noise at that time, and a warning counts what was
    masked. All other values are returned unchanged.

    Parameters
    ----------
    threshold : float, default=8
        How far a value must stand out, in robust standard deviations.
    max_duration : float, default=10
        The longest clock glitch, in seconds.
    dt : float, optional
        Seconds a frame, for data without a time index.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skpmu.preprocessing import MaskGlitches
    >>> time = np.arange(300) / 30
    >>> frame = pd.DataFrame({"freq_A": 60 + 0.01 * np.sin(3 * time)}, index=time)
    >>> frame.loc[5.0] = 60.4
    >>> with warnings.catch_warnings(action="ignore"):
    ...     clean = MaskGlitches().fit_transform(frame)
    >>> clean.index[clean["freq_A"].isna()].tolist()
    [5.0]
    """

    def __init__(
        self, *, threshold: float = 8.0, max_duration: float = 10.0, dt: float | None = None
    ) -> None:
        self.threshold = threshold
        self.max_duration = max_duration
        self.dt = dt

    def _fit(self, frames: list[pd.DataFrame], columns: tuple[Hashable, ...]) -> list[Hashable]:
        check_positive(self.threshold, "threshold", "standard deviations")
        check_positive(self.max_duration, "max_duration")
        self._signals = signal_columns(frames[0])
        return list(columns)

    def _transform(self, frame: pd.DataFrame) -> pd.DataFrame:
        [record] = as_records(frame, self._signals, dt=self.dt)
        channels = Channels(record, dict(zip(self._signals, record.values.T, strict=True)))
        masked = np.zeros(record.values.shape, dtype=bool)
        for flags in find_glitches(channels, self.threshold, self.max_duration):
            for at, rows in flags.items():
                masked[:, at] |= rows & ~np.isnan(record.values[:, at])
        if masked.any():
            names = [self._signals[at] for at in np.flatnonzero(masked.any(axis=0))]
            statement = (
                f"Masked {masked.sum()} value(s) as spikes or clock glitches, in {listed(names)}."
            )
            voice(Doubt("glitches", statement, "", DataWarning, figures={"channels": names}))
        return self._assemble(frame, np.where(masked, np.nan, record.values), self._signals)
