"""Modes and sustained oscillations from any PMU channels."""

from collections.abc import Hashable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, keeps_doubts, voice
from skpmu._typing import Array, Frames
from skpmu.estimators._base import like_input
from skpmu.estimators._mode_table import mode_index, mode_table
from skpmu.estimators._raw_channels import as_frames, end_to_end, per_unit, rows_end_to_end
from skpmu.estimators._stored import PlainlyStored
from skpmu.estimators._stream import checked_alpha
from skpmu.estimators.forced._separation import Separation, clocks_of, separated
from skpmu.estimators.modes._identify import (
    Identification,
    ModeSet,
    Settings,
    identify_modes,
    slow_band,
    summarised,
    sustained_rows,
)
from skpmu.estimators.modes._moments import Summary
from skpmu.estimators.modes._predictor import ModalPredictor, fit_predictor, with_history
from skpmu.estimators.modes._stream import ModeStream
from skpmu.estimators.modes._view import View
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed
from skpmu.frame._records import Record, as_records, columns_of, each_record, is_several
from skpmu.frame._time import check_positive, check_same_rate
from skpmu.numerics._modal import unit_shapes
from skpmu.numerics._scoring import held_out_score
from skpmu.numerics._signals.steps import mean_of
from skpmu.preprocessing._screen import in_positive_sequence, latest_records, screened

_LEAST_STEPS = 8
_HELD_ROWS = 2000  # that tell whether values are held
_MOST_PREDICTED = 400  # channels; the cost grows with their square
_FIRST_ROWS = 64  # of a stream, which are only held: they can tell neither its rate nor a mode


class ModeEstimator(PlainlyStored):
    """Oscillation modes, with error bars and shapes, from whatever channels there are.

    Forced oscillations are found and taken out first. The natural modes then come from subspace
    identification, at an order that the data choose; a pole is listed if the data determine it.
    No model of the grid is needed, nor a PMU at every machine.

    The frame may be raw: channels in any units, angles that wander or wrap, repeated, constant
    and empty channels, gaps and faulty PMUs. Do not filter it beforehand. Gaps of up to 0.2 s (or
    two frames) are interpolated; nothing spans a longer one, or two records.

    Parameters
    ----------
    window : float, optional
        Use only the latest `window` seconds.
    alpha : float, optional
        Weigh a frame by (1 − `alpha`) to the power of its age in frames.
    dt : float, optional
        The sampling period in seconds, for data without a time index.
    frequency_range : pair of float, default (0.1, 4.0)
        Where natural modes are sought, in Hz, but never above 35 % of the frame rate. Forced
        oscillations, and resonances above 4 Hz with less than 10 % damping, are listed from the
        lower end up to 46 % of the frame rate.

    Attributes
    ----------
    modes_ : DataFrame
        A row for each oscillatory mode, by rising frequency: ``frequency_hz``, ``damping_ratio``
        (a fraction), ``eigenvalue`` (1/s), ``frequency_se``, ``damping_se`` and ``sustained``.
        A sustained row is a forced or undamped oscillation, not a natural mode. The errors allow
        for well-damped modes that the channels cannot tell apart.
    mode_shapes_ : DataFrame of shape (n_channels, n_modes)
        Complex amplitudes, each in its channel's unit, scaled so that a mode's largest is one.
    mode_amplitudes_ : DataFrame of shape (n_channels, n_modes)
        Root-mean-square amplitudes, each in its channel's unit.
    relative_amplitudes_ : DataFrame of shape (n_channels, n_modes)
        The same per unit, so that channels of different kinds compare.
    order_ : int
        The number of states that the data show, slow and non-oscillatory ones included.
    dt_ : float
        The sampling period in seconds.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    See Also
    --------
    ForcedOscillationLocator : When each sustained oscillation is on, and its source.
    StructuredA : The whole state matrix, where every machine's angle and speed are known.

    Examples
    --------
    One channel that rings at 0.7 Hz with 5 % damping, and a forced oscillation at 1.5 Hz:

    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> from skpmu import ModeEstimator
    >>> time = np.arange(12_000) / 10
    >>> pole = np.exp(2 * np.pi * 0.7 * (-0.05 + 1j) / 10)
    >>> noise = np.random.default_rng(0).standard_normal(len(time))
    >>> signal = lfilter([1], [1, -pole], noise).imag + np.sin(2 * np.pi * 1.5 * time)
    >>> model = ModeEstimator(dt=0.1).fit(signal[:, None])
    >>> model.modes_[["frequency_hz", "damping_ratio", "sustained"]].round(2)
          frequency_hz  damping_ratio  sustained
    mode
    0              0.7           0.05      False
    1              1.5           0.00       True
    """

    _columns: tuple[Hashable, ...]
    _STORED = (ModeSet, ModalPredictor, ModeStream, Summary, View)

    def __init__(
        self,
        *,
        window: float | None = None,
        alpha: float | None = None,
        dt: float | None = None,
        frequency_range: tuple[float, float] = (0.1, 4.0),
    ):
        self.window = window
        self.alpha = alpha
        self.dt = dt
        self.frequency_range = frequency_range

    @keeps_doubts
    def fit(self, X: Frames, y: Any = None) -> "ModeEstimator":
        """Identify the modes.

        Parameters
        ----------
        X : DataFrame, array of shape (n_samples, n_channels), or a list of them
            One record or several of the same grid. Every numeric column is used.
        y : ignored
        """
        frames = as_frames(latest_records(X, self.dt, self.window))
        clocks = clocks_of(frames, tuple(frames[0]), self.dt)
        dt = self._settings(clocks[0].period).dt
        _check_length(frames)
        _check_not_held(max(frames, key=len))
        self._fit_separated(separated(screened(frames, dt), clocks, tuple(frames[0])))
        if self.window is not None:
            self._stream = ModeStream(tuple(frame.copy() for frame in frames))
        self._remember_columns(columns_of(X))
        return self

    @keeps_doubts
    def _fit_separated(self, record: Separation) -> "ModeEstimator":
        """Fit a record whose oscillations have been found already."""
        if np.isnan(record.steps).all():
            raise ValueError(
                f"No channel fluctuates: {listed(record.columns)} are empty, constant or a pure "
                "ramp. Modes show only in the ambient noise, so pass the channels as recorded."
            )
        settings = self._settings(record.dt)
        slow = slow_band(record, settings)
        rest = mean_of(slow.steps)  # a part of a record has a drift of its own
        summary = summarised(slow.steps - rest.astype(np.float32), settings.keep**settings.factor)
        self._take(identify_modes(summary, record, slow, settings), record)
        drifts = record.drifts + rest / settings.factor
        self._stream = ModeStream((), summary and summary.trimmed(), True, drifts)
        self._remember_columns(record.columns)
        return self

    @keeps_doubts
    def partial_fit(self, X: Frames, y: Any = None) -> "ModeEstimator":
        """Update the fit with the rows that follow on, in bounded memory.

        With `window`, it is that of the latest seconds, at little more than the cost of the new
        rows. Without, all rows count, and the last ten minutes or more are searched for forced
        oscillations.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_channels)
            One row or many. Stamps that skip are a gap. A list is taken as further records.
        y : ignored
        """
        if is_first := not self.__sklearn_is_fitted__():
            stream, chunks = ModeStream(), as_frames(in_positive_sequence(each_record(X)))
        else:
            self._check_columns(X)
            stream, chunks = self._stream, in_positive_sequence(each_record(X))
            chunks = as_frames(chunks, self._columns)
        for chunk in filter(len, chunks):
            stream = stream.holding(chunk, follows_on=not is_several(X))
        columns = tuple(chunks[0])
        is_enough = stream.summary or sum(map(len, stream.frames)) >= _FIRST_ROWS
        if is_enough and any(map(len, chunks)):
            dt = clocks_of(list(stream.frames), columns, getattr(self, "dt_", self.dt))[0].period
            _check_not_held(max(stream.frames, key=len))
            n_new = sum(map(len, chunks))
            stream, found, record, doubts = stream.updated(n_new, self._settings(dt), self.window)
            voice(*doubts)
            self._take(found, record)
        elif is_first:
            self._modes, self._columns = sustained_rows([], len(columns)), columns
            self._levels, self.order_ = np.zeros(len(columns)), 0
        self._stream = stream
        if is_first:
            self._remember_columns(columns_of(X))
        return self

    def _settings(self, dt: float) -> Settings:
        return Settings(dt, _checked_band(self.frequency_range, dt), 1 - checked_alpha(self.alpha))

    def _take(self, found: Identification, record: Separation | None) -> None:
        """Without a record, the channels and their predictor stay as they are."""
        self._modes, self.order_ = found.modes, found.order
        if record is None:
            return
        moving, modes = ~np.isnan(record.steps).all(axis=0), found.modes
        _warn_of_changes(found, moving, record.n_outliers, record.columns)
        used = found.summary.view.used if found.summary else moving
        self._predicted = used = used & (np.cumsum(used) % (used.sum() // _MOST_PREDICTED + 1) == 0)
        self._predictor = fit_predictor(record, used, modes.eigenvalues, modes.amplitudes)
        self._columns, self._levels, self.dt_ = record.columns, record.levels, record.dt

    @property
    def modes_(self) -> pd.DataFrame:
        """A row for each oscillatory mode or forced oscillation, by rising frequency."""
        self._check_fitted()
        modes = self._modes
        table = mode_table(
            modes.eigenvalues,
            frequency_se=modes.frequency_se,
            damping_se=modes.damping_se,
            sustained=modes.sustained,
        )
        table["damping_ratio"] += 0.0  # a sustained row's damping reads 0, not -0
        return table

    @property
    def mode_shapes_(self) -> pd.DataFrame:
        """Complex amplitude of each channel (rows) in each mode (columns); the largest is one.

        Entries are in the channels' own units, so compare like with like, as in
        ``mode_shapes_.filter(like="va_", axis=0)``. An empty or constant channel has zeros.
        """
        self._check_fitted()
        return self._labelled(unit_shapes(self._modes.amplitudes))

    @property
    def mode_amplitudes_(self) -> pd.DataFrame:
        """Root-mean-square amplitude of each mode (columns) in each channel's own unit.

        That of a forced oscillation is taken when it is strongest.
        """
        self._check_fitted()
        return self._labelled(np.abs(self._modes.amplitudes))

    @property
    def relative_amplitudes_(self) -> pd.DataFrame:
        """`mode_amplitudes_` per unit; ``idxmax()`` tells where each mode is largest.

        Angles stay in rad, and speeds and frequencies become the angles that they imply. A
        voltage is divided by its mean. Currents, in magnitude and in angle, count against the
        largest mean current, so that an idle line does not stand out. Other channels stay as
        they are.
        """
        amplitudes = self.mode_amplitudes_
        return amplitudes * per_unit(self._columns, self._levels, self._modes.eigenvalues)

    def _labelled(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, index=list(self._columns), columns=mode_index(values.shape[1]))

    def predict(self, X: Frames) -> Any:
        """In row t, the expected value of each channel one frame after row t.

        The channels are not a full state, so the prediction draws on the rows before t as well.
        A channel that the fit left out is expected to stay where it is. Of 400 channels or more,
        only an evenly spaced sample is predicted.
        """
        self._check_columns(X)

        def one_frame_on(item: Any) -> Array:
            (record,) = self._records_of(item)
            steps = self._steps_of(record)
            expected = self._predictor.predict(steps)[rows_end_to_end([record])[0]]
            values = np.array(record.values)
            values[:, self._predicted] += expected
            return values

        return like_input(self._screened(X), self._columns, one_frame_on)

    def score(self, X: Frames, y: Any = None) -> float:
        """The mean log-likelihood of the errors of `predict`, in nats a frame; higher is better.

        It covers the channels that the fit used, and compares between fits that used the same.
        """
        self._check_columns(X)
        residuals, increments = [], []
        for record in self._records_of(self._screened(X)):
            steps = self._steps_of(record)
            errors = steps[1:] - self._predictor.predict(steps)[:-1]
            residuals.append(errors[with_history(steps)[1:]])
            increments.append(steps[with_history(steps)])
        return held_out_score(residuals, self._predictor.covariance, increments)

    def _screened(self, X: Frames) -> Any:
        if not hasattr(self, "dt_"):
            raise ValueError("Too few rows have been fed to predict from.")
        self._records_of(in_positive_sequence(X))  # refuses another rate
        return screened(X, self.dt_)

    def _records_of(self, X: Frames) -> list[Record]:
        named = hasattr(self, "feature_names_in_")
        records = as_records(X, self._columns if named else None)
        check_same_rate(records[0].dt, self.dt_)
        return [Record(record.values, record.ticks, self.dt_) for record in records]

    def _steps_of(self, record: Record) -> Array:
        """The step that leads to each frame, for the channels that are predicted."""
        values = end_to_end([record], self._columns)[:, self._predicted]
        return np.diff(values, axis=0, prepend=np.nan)


def _checked_band(frequency_range: Any, dt: float) -> tuple[float, float]:
    if np.ndim(frequency_range) != 1 or len(frequency_range) != 2:
        raise ValueError(
            f"frequency_range must be (lowest, highest) in Hz, not {frequency_range!r}."
        )
    low, high = (
        check_positive(end, "Each end of frequency_range", "Hz") for end in frequency_range
    )
    if low >= high:
        raise ValueError(f"frequency_range must rise, but is {frequency_range!r}.")
    if low >= 0.45 / dt:
        raise ValueError(
            f"At {1 / dt:.4g} frames/s nothing above {0.45 / dt:.4g} Hz can be seen, but "
            f"frequency_range begins at {low:g} Hz. Lower it, or check that time is in seconds."
        )
    return low, high


def _check_length(frames: list[pd.DataFrame]) -> None:
    n_samples = int(np.sum([frame.count() for frame in frames], axis=0).max())
    if n_samples <= _LEAST_STEPS:
        raise ValueError(
            f"Too few rows to find modes in: no channel has more than {n_samples} sample(s). "
            "A minute of data or more is needed."
        )


def _check_not_held(frame: pd.DataFrame) -> None:
    """Values that are held over several frames mirror each mode into false peaks."""
    values = frame.iloc[-_HELD_ROWS:].to_numpy()
    spacings = np.diff(np.flatnonzero((np.abs(np.diff(values, axis=0)) > 0).any(axis=1)))
    if len(spacings) > _LEAST_STEPS and (hold := int(np.gcd.reduce(spacings))) > 1:
        raise ValueError(
            f"Every channel changes only once in {hold} frames, so the data were upsampled by "
            f"holding values. Keep one row in {hold}, as frame.iloc[::{hold}] does."
        )


def _warn_of_changes(
    found: Identification, moving: Array, n_outliers: int, columns: Sequence[Hashable]
) -> None:
    if n_masked := n_outliers + found.n_glitches:
        statement = f"{n_masked} sample(s) in spikes, jumps or disturbances were left out."
        voice(Doubt("outliers", statement, "", DataWarning, figures={"samples": n_masked}))
    if found.summary is None:
        statement = (
            "No natural modes were sought: the record has too little unbroken ambient data. A "
            "minute or more is needed, in stretches of several seconds."
        )
        voice(Doubt("no ambient data", statement))
    elif (left_out := moving & ~found.summary.view.used).any():
        names = list(compress(columns, left_out))
        statement = (
            f"There are too many gaps or glitches in {listed(names)} for the search for modes. "
            "Such a channel appears only in the mode shapes."
        )
        voice(Doubt("gappy channels", statement, "", DataWarning, figures={"channels": names}))
