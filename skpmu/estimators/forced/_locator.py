"""Forced oscillations and their sources."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, keeps_doubts, voice
from skpmu._typing import Array, Frames
from skpmu.estimators._raw_channels import as_frames, per_unit, rows_end_to_end
from skpmu.estimators.forced._energy import energy_flows
from skpmu.estimators.forced._finder import (
    SLOWEST_HZ,
    USUAL_HZ,
    Oscillation,
    lowest_testable,
)
from skpmu.estimators.forced._harmonics import Traced, group_harmonics
from skpmu.estimators.forced._peaks import HIGHEST
from skpmu.estimators.forced._separation import Separation, clocks_of, on_the_grid, separated
from skpmu.estimators.forced._tables import energy_table, oscillation_table
from skpmu.estimators.forced._terminals import MEGAWATTS, Terminal, terminals_of
from skpmu.estimators.forced._verdict import UNDECIDED, SourceVerdict, judge
from skpmu.frame._channels import quantities_of
from skpmu.frame._estimator import FrameEstimator
from skpmu.frame._phasors import RELATIVE_ANGLES, has_relative_angles
from skpmu.frame._records import (
    Record,
    columns_of,
    each_record,
)
from skpmu.frame._time import check_positive
from skpmu.numerics._signals.steps import clean_steps
from skpmu.preprocessing._screen import screened


class ForcedOscillationLocator(FrameEstimator):
    """Forced oscillations: when, how large, and from which unit, by dissipating energy flow.

    It needs no model of the grid and no frequency to look at. Oscillations are found in any
    channels; their sources, where a power and its voltage are measured. It names no unit unless
    the evidence is clear. Pass the frame as it was read.

    Parameters
    ----------
    units : list of str, or dict of str to {"generator", "load"}, optional
        The sites that may be sources. By default those named like a generator (``G1``, or with
        the word Gen or Unit) or a load (``L5``, or with the word Load), those with rotor
        channels, and step-up branches where the file stated its buses' voltages. A listed site
        counts as a generator unless it is named like a load.
    window : float, optional
        Use only the latest `window` seconds.
    dt : float, optional
        The sampling period in seconds, for data without a time index.
    base_mva : float, optional
        The base of per-unit phasors, to give their power in MW. Other phasors need their units,
        which `read_pmu` leaves in ``frame.attrs["units"]``.

    Attributes
    ----------
    oscillations_ : DataFrame
        A row for each oscillation and source, the largest first; empty if there is none.

        - ``frequency_hz``, ``frequency_se``; ``start`` and ``end``, as labels of the index.
        - ``source``: a site, or missing. ``verdict``: "located", "not among the monitored units"
          or "undecided". ``look_at``: the source, or else the bus or line that the energy comes
          from. ``reason``: the same in words.
        - ``amplitude_mw``, ``amplitude_mvar``: the largest of any site, from zero to peak; NaN
          where the unit is not known. ``largest_site``: where the power swings most.
        - ``channel``: the one that shows it most clearly, and ``amplitude`` there.
          ``relative_amplitude``: the largest in any channel, per unit.
        - ``harmonics``: the frequencies that are grouped under this one. ``whole_hertz``: it may
          be an artefact of a PMU. ``negligible``: it is too small to matter.
        - ``oscillation``: a number that the rows of one oscillation share.
    energy_ : DataFrame
        Indexed by site, for each oscillation in turn: ``energy`` and ``energy_se``, in
        `power_unit_` × rad/s; its ``share`` of all; ``direction``, "out" of the unit or of a
        line's bus, "in" or "unclear"; ``kind``; ``p_amplitude`` and ``q_amplitude``;
        ``frequency_hz`` and ``oscillation``.
    power_unit_ : {"MW", "p.u.", "relative"}
        Where the units are unknown, powers are relative to the largest site's.
    band_ : (float, float)
        The lowest and the highest frequency that were searched, in Hz.
    doubts_ : tuple
        What was warned of.
    dt_ : float
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    See Also
    --------
    ModeEstimator : The natural modes of the same record.

    Examples
    --------
    >>> from skpmu import ForcedOscillationLocator
    >>> from skpmu.datasets import Forcing, make_detailed
    >>> forcing = Forcing("G3", frequency=0.7, amplitude=0.1, start=40)
    >>> data = make_detailed("wscc9", duration=120, forcing=[forcing], random_state=0)
    >>> found = ForcedOscillationLocator(base_mva=100).fit(data.frame).oscillations_
    >>> found[["frequency_hz", "source", "verdict"]].round(2)
       frequency_hz source  verdict
    0           0.7     G3  located
    """

    def __init__(
        self,
        units: Sequence[str] | Mapping[str, str] | None = None,
        *,
        window: float | None = None,
        dt: float | None = None,
        base_mva: float | None = None,
    ):
        self.units = units
        self.window = window
        self.dt = dt
        self.base_mva = base_mva

    def fit(self, X: Frames, y: Any = None) -> "ForcedOscillationLocator":
        """Find the oscillations and their sources.

        Parameters
        ----------
        X : DataFrame, array of shape (n_samples, n_channels), or a list of them
            One record or several of the same grid. Every numeric column is searched.
        y : ignored
        """
        self._fit_and_separate(X)
        return self

    @keeps_doubts
    def _fit_and_separate(self, X: Frames) -> Separation:
        """Fit, and hand on the record without its oscillations."""
        if self.base_mva is not None:
            check_positive(self.base_mva, "base_mva", "MVA")
        frames = as_frames(screened(each_record(X), self.dt, self.window))
        columns = tuple(frames[0])
        records = clocks_of(frames, columns, self.dt)
        terminals, unit = terminals_of(max(frames, key=len), self.units, self.base_mva)
        record = separated(frames, records, columns)
        found, levels, dt = record.oscillations, record.levels, record.dt
        self.band_ = _band(int((~np.isnan(record.steps).all(axis=1)).sum()) + 1, dt)

        # What is left of a relative angle would send the energy the wrong way.
        is_relative = bool(found) and any(map(has_relative_angles, frames))
        known = np.array([1, 1, np.nan if is_relative else 1, 1])
        sites = (known * _terminal_steps(one, frames, records) for one in terminals if found)
        every_flow, cases = energy_flows(sites, [one.course for one in found], dt), []
        for one, flows in zip(found, every_flow, strict=True):
            sizes = _relative_sizes(one, columns, levels)
            unscaled = sizes[_without_scale(columns, terminals)].max(initial=0)
            findings = judge(terminals, flows, one.whole_hertz)
            if is_relative:
                findings = [SourceVerdict(None, UNDECIDED, None, RELATIVE_ANGLES)]
            cases.append(Traced(one, flows, findings, sizes.max(), unscaled))
        groups, stamps = group_harmonics(cases), _stamps(frames, records)
        self.oscillations_ = oscillation_table(
            groups, terminals, columns, stamps, unit == MEGAWATTS
        )
        self.energy_ = energy_table([group[0] for group in groups], terminals)
        self.power_unit_, self.dt_ = unit, dt
        self._remember_columns(columns_of(X))
        return record


def _band(n_rows: int, dt: float) -> tuple[float, float]:
    """The frequencies that so many rows can show."""
    seconds = max(n_rows, 1) * dt
    if (lowest := max(lowest_testable(seconds), SLOWEST_HZ)) > USUAL_HZ:
        statement = f"{seconds:.3g} s of data cannot show a forced oscillation below"
        voice(Doubt("short record", f"{statement} {lowest:.3g} Hz.", "Pass a minute or more."))
    return float(lowest), HIGHEST / dt


def _terminal_steps(terminal: Terminal, frames: list[pd.DataFrame], records: list[Record]) -> Array:
    """The steps of P, Q, θ and ln V."""
    parts = [terminal.signals(frame) for frame in frames]
    values = on_the_grid(parts, records, ("p_site", "q_site", "va_site", "vm_site"))
    steps = clean_steps(values, records[0].period)[0]
    # A quantity that does not move, such as the Q of a resistor, is known to be still.
    is_measured = np.any([np.isfinite(part).any(axis=0) for part in parts], axis=0)
    steps[:, is_measured & np.isnan(steps).all(axis=0)] = 0.0
    return steps


def _relative_sizes(one: Oscillation, columns: Sequence[Hashable], levels: Array) -> Array:
    """The oscillation's amplitude in each channel, per unit of a phasor or of the largest power."""
    scales = per_unit(columns, levels, np.array([2j * np.pi * one.frequency]))[:, 0]
    return np.sqrt(2) * np.abs(one.amplitudes * scales)


def _without_scale(columns: Sequence[Hashable], terminals: list[Terminal]) -> Array:
    """Which columns are currents or powers that no terminal's power accounts for."""
    scaled = {one.name for one in terminals if np.isfinite(one.scales).all()}
    is_flow = np.isin(quantities_of(columns), ("im", "ia", "p", "q"))
    return is_flow & [str(name).partition("_")[2] not in scaled for name in columns]


def _stamps(frames: list[pd.DataFrame], records: list[Record]) -> pd.Series:
    """The rows of `end_to_end` that hold data, under their labels in the frames' indexes."""
    first, *rest = (frame.index for frame in frames)
    return pd.Series(np.concatenate(rows_end_to_end(records)), first.append(rest))
