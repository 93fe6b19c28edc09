"""Modes from the seconds after a disturbance."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, keeps_doubts, voice
from skpmu._typing import Array, Frames
from skpmu.estimators._mode_table import mode_index, mode_table
from skpmu.estimators._raw_channels import end_to_end, rows_end_to_end
from skpmu.estimators.ringdown._pencil import (
    initial_amplitudes,
    ringdown_poles,
    smoothed_steps,
    stride_of,
)
from skpmu.estimators.ringdown._window import after_last_switching, largest, roughness
from skpmu.frame._channels import quantities_of
from skpmu.frame._chunks import index_of
from skpmu.frame._estimator import FrameEstimator
from skpmu.frame._records import (
    Record,
    as_records,
    columns_of,
    each_record,
    is_several,
    numeric_columns,
)
from skpmu.frame._time import check_positive, is_time, seconds_of
from skpmu.numerics._disturbances import UNDISTURBED, find_disturbances, without_spikes
from skpmu.numerics._intervals import Z_95
from skpmu.numerics._modal import frequency_and_damping, mode_standard_errors, unit_shapes
from skpmu.numerics._signals.steps import zero_filled
from skpmu.preprocessing._screen import in_positive_sequence, screened

_SHORTEST_SECONDS = 3.0  # two cycles of an inter-area mode
_SLOWEST_HZ, _MOST_DAMPING = 0.1, 0.35  # beyond these a pole is a trend, and shows no swing
_LARGEST_DISTORTION = 0.05  # the energy of a harmonic, over that of its swing
_LARGEST_ERROR = 0.12  # of an eigenvalue; with more, its damping could be anything in that range


class RingdownEstimator(FrameEstimator):
    """Oscillation modes from the free response after a disturbance, from any channels.

    It finds the disturbance and its last switching, such as the clearing of a fault, and fits
    the seconds that follow by a matrix pencil. The ambient noise that goes on is part of the
    model, and sets the error bars. A growing swing has negative damping.

    Parameters
    ----------
    start : float or timestamp, optional
        Where the free response begins: a stamp of the index, or seconds from the first row if
        the index holds no seconds. For a list of records, a list. By default, after the largest
        disturbance, or at the first row if the record shows no onset.
    duration : float, default=20
        The most seconds to fit; 5 to 20 are usual. The fit stops at the next disturbance.
    window : float, optional
        Look only at the latest `window` seconds.
    dt : float, optional
        The sampling period in seconds, for data without a time index.

    Attributes
    ----------
    modes_ : DataFrame
        A row for each mode that rings above the ambient noise, by rising frequency:
        ``frequency_hz``, ``damping_ratio``, ``eigenvalue``, ``frequency_se``, ``damping_se`` and
        ``energy_share``. The dominant mode has the largest share of the channels' motion.
    mode_shapes_ : DataFrame of shape (n_channels, n_modes)
        Complex amplitudes, each in its channel's unit, scaled so that a mode's largest is one.
    mode_amplitudes_ : DataFrame of shape (n_channels, n_modes)
        Peak amplitudes at `start_`, each in its channel's unit. Of several records, each mode is
        taken from the one in which it is strongest.
    start_, end_ : stamp of the index, or list of them
        The first and last frame that were fitted; seconds, for data without a time index.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    See Also
    --------
    ModeEstimator : The modes from minutes of ambient data.

    Examples
    --------
    >>> import numpy as np
    >>> from skpmu import RingdownEstimator
    >>> since = np.clip(np.arange(900) / 30 - 10, 0, None)
    >>> swing = np.exp(-0.22 * since) * np.sin(2 * np.pi * 0.7 * since)
    >>> noise = np.random.default_rng(0).normal(0, 0.002, (900, 2))
    >>> model = RingdownEstimator(dt=1 / 30).fit(swing[:, None] * [1, -0.5] + noise)
    >>> model.modes_[["frequency_hz", "damping_ratio"]].round(2)
          frequency_hz  damping_ratio
    mode
    0              0.7           0.05
    """

    def __init__(
        self,
        start: Any = None,
        *,
        duration: float = 20.0,
        window: float | None = None,
        dt: float | None = None,
    ) -> None:
        self.start = start
        self.duration = duration
        self.window = window
        self.dt = dt

    @keeps_doubts
    def fit(self, X: Frames, y: Any = None) -> Self:
        """Find the ringdown and its modes.

        Parameters
        ----------
        X : DataFrame, array of shape (n_samples, n_channels), or a list of them
            One record, or several ringdowns of the same grid. Every numeric column is used.
        y : ignored
        """
        seen, X = columns_of(X), in_positive_sequence(X)
        columns, items = numeric_columns(X), each_record(X)
        records = as_records(screened(X, self.dt), columns, dt=self.dt, window=self.window)
        starts = self.start if isinstance(self.start, list | tuple) else [self.start] * len(items)
        if len(starts) != len(items):
            raise ValueError(f"start has {len(starts)} entries, but X has {len(items)} record(s).")
        n, dt = len(records), records[0].period
        responses, firsts, lasts = zip(
            *(
                self._free_response(record, item, start, columns)
                for record, item, start in zip(records, items[-n:], starts[-n:], strict=True)
            ),
            strict=True,
        )
        scales = _noise_levels(responses)
        used = scales > 0
        poles = ringdown_poles([part[:, used] / scales[used] for part in responses], dt)
        amplitudes, energies = zip(
            *(_amplitudes_and_energies(part, poles.eigenvalues, dt) for part in responses),
            strict=True,
        )
        frequency, damping = frequency_and_damping(poles.eigenvalues)
        is_resolved = np.sqrt(poles.variances) < _LARGEST_ERROR * np.abs(poles.eigenvalues)
        swings = np.flatnonzero(
            (frequency > _SLOWEST_HZ) & (np.abs(damping) < _MOST_DAMPING) & is_resolved
        )
        total = np.sum(energies, axis=0)[swings]
        swings = swings[~_is_harmonic(poles.eigenvalues[swings], poles.variances[swings], total)]
        strongest = np.argmax(energies, axis=0)
        self._amplitudes = np.array(amplitudes)[strongest[swings], :, swings].T
        self._eigenvalues, self._variances = poles.eigenvalues[swings], poles.variances[swings]
        self._energies, self._columns = np.sum(energies, axis=0)[swings], columns
        self.start_, self.end_ = (list(s) if is_several(X) else s[0] for s in (firsts, lasts))
        self._remember_columns(seen)
        _warn_unless_decaying(self.modes_)
        return self

    def _free_response(
        self, record: Record, item: Any, start: Any, columns: Sequence[Hashable]
    ) -> tuple[Array, Any, Any]:
        """The rows to fit, with the stamps of the first and the last."""
        dt, values = record.period, end_to_end([record], columns)
        (rows,), stamps = rows_end_to_end([record]), stamps_of(index_of(item), dt)
        is_cleared = getattr(item, "attrs", {}).get(UNDISTURBED)
        disturbances = [] if is_cleared else find_disturbances(values, dt, quantities_of(columns))
        if start is not None:
            at = _position(start, stamps) - (len(stamps) - len(rows))
            first = int(rows[max(at, 0)])
        else:
            onset = largest(disturbances, values).start if disturbances else 0
            first = after_last_switching(values, onset, dt)
        shortest = round(_SHORTEST_SECONDS / dt)
        later = [
            d.start - 1 for d in disturbances if d.kind == "jump" and d.start > first + shortest
        ]
        stop = min(
            first + round(check_positive(self.duration, "duration") / dt), len(values), *later
        )
        response = without_spikes(values, dt)[first:stop]
        ends = np.searchsorted(rows, [first, stop]) - [0, 1] - len(rows)
        if (n_frames := np.count_nonzero(~np.isnan(response), axis=0).max()) < shortest:
            raise ValueError(
                f"Only {n_frames * dt:.1f} s of data ({n_frames} samples) follow the start at "
                f"{stamps[ends[0]]}, and a ringdown needs {_SHORTEST_SECONDS:g} s or more. Give a "
                "longer record, a longer duration or an earlier start."
            )
        return response, stamps[ends[0]], stamps[ends[1]]

    @property
    def modes_(self) -> pd.DataFrame:
        """A row for each mode that rings above the ambient noise, by rising frequency."""
        self._check_fitted()
        errors = mode_standard_errors(self._eigenvalues, self._variances, 0 * self._variances)
        return mode_table(
            self._eigenvalues,
            frequency_se=errors[0],
            damping_se=errors[1],
            energy_share=self._energies / self._energies.sum(),
        )

    @property
    def mode_shapes_(self) -> pd.DataFrame:
        """Complex amplitude of each channel (rows) in each mode (columns); the largest is one."""
        self._check_fitted()
        return self._labelled(unit_shapes(self._amplitudes))

    @property
    def mode_amplitudes_(self) -> pd.DataFrame:
        """Peak amplitude at `start_` of each mode (columns), in each channel's own unit."""
        self._check_fitted()
        return self._labelled(np.abs(self._amplitudes))

    def _labelled(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, list(self._columns), mode_index(values.shape[1]))


def stamps_of(index: pd.Index, dt: float) -> pd.Index:
    """The labels in which ``start_`` is given: the index, or seconds if it holds no time."""
    if is_time(index):
        return index
    return pd.Index(dt * (index - index[0] if index.dtype.kind in "iu" else np.arange(len(index))))


def _position(start: Any, stamps: pd.Index) -> int:
    """The first row at or after `start`."""
    seconds = seconds_of(stamps)
    try:
        if isinstance(start, Real):
            wanted = float(start)
        else:
            kind = pd.Timestamp if stamps.dtype.kind == "M" else pd.Timedelta
            wanted = seconds[0] + (kind(start) - stamps[0]) / pd.Timedelta(seconds=1)
    except (TypeError, ValueError):
        wanted = np.nan
    if not seconds[0] - 1e-6 <= wanted <= seconds[-1]:
        raise ValueError(
            f"start={start!r} is not within the record, from {stamps[0]} to {stamps[-1]}."
        )
    return int(np.searchsorted(seconds, wanted - 1e-6))


def _noise_levels(responses: Sequence[Array]) -> Array:
    """Each channel's sensor noise, up to a factor; zero for one that is dead or has more gaps."""
    sizes = np.vstack([roughness(response) for response in responses])
    counts = np.count_nonzero(~np.isnan(sizes), axis=0)
    levels = zero_filled(sizes).sum(axis=0) / np.maximum(counts, 1)
    moves = np.vstack([np.abs(np.diff(response, 2, axis=0)) for response in responses])
    rounding = 1e-12 * np.abs(zero_filled(np.vstack(responses))).max(axis=0)
    live = (zero_filled(moves).max(axis=0) > rounding) & (counts > 0)
    if not live.any():
        raise ValueError("No channel moves after the start, so there is no ringdown to fit.")
    return np.where(live & (counts >= np.median(counts[live])), np.maximum(levels, rounding), 0.0)


def _amplitudes_and_energies(response: Array, eigenvalues: Array, dt: float) -> tuple[Array, Array]:
    """The modes' amplitudes at the start, and the sum of their shares of each channel's energy."""
    amplitudes = zero_filled(initial_amplitudes(response, eigenvalues, dt))
    waves, stride = np.exp(eigenvalues * dt * np.arange(len(response))[:, None]), stride_of(dt)
    energies = np.abs(amplitudes) ** 2 * (np.abs(waves) ** 2).sum(axis=0)
    tiny = np.finfo(float).tiny
    # A channel counts as far as the modes explain it.
    steps = (smoothed_steps(part, stride) for part in ((waves @ amplitudes.T).real, response))
    fitted, measured = (zero_filled(part).var(axis=0) for part in steps)
    weights = np.minimum(fitted / (measured + tiny), 1) / (energies.sum(axis=1) + tiny)
    return amplitudes, weights @ energies


def _is_harmonic(eigenvalues: Array, variances: Array, energies: Array) -> Array:
    """The square and the cube of a large swing e^(λt) look like modes at 2λ and 3λ."""
    if not len(eigenvalues):
        return np.zeros(0, dtype=bool)
    multiples = np.array([[2], [3]]) * eigenvalues[np.argmax(energies)]
    reach = 2 * np.sqrt(variances) + 0.01 * np.abs(eigenvalues)
    is_weak = energies < _LARGEST_DISTORTION * energies.max()
    return (np.abs(eigenvalues - multiples) < reach).any(axis=0) & is_weak


def _warn_unless_decaying(modes: pd.DataFrame) -> None:
    if modes.empty:
        remedy = "If there is a ringdown, give its start; for ambient data use ModeEstimator."
        voice(Doubt("no_ringdown", "No mode rings above the ambient noise.", remedy))
        return
    mode = modes.drop(columns="eigenvalue").loc[modes["energy_share"].idxmax()]
    if not abs(mode["damping_ratio"]) > Z_95 * mode["damping_se"]:
        statement = (
            f"The swing at {mode['frequency_hz']:.3f} Hz neither decays nor grows measurably. It "
            "may be a forced oscillation and no mode."
        )
        voice(Doubt("undamped", statement, "See ForcedOscillationLocator."))
