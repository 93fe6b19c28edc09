"""The one entry: a record, checked and placed in a grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array, Frames
from skpmu.frame._channels import channel_name
from skpmu.frame._phasors import reported_nominal_frequency
from skpmu.frame._records import clock_of
from skpmu.grid import Grid
from skpmu.grid._sites import Site, place_sites
from skpmu.numerics._runs import run_edges
from skpmu.numerics._signals.clock_steps import sudden_rows
from skpmu.observation._drift import drifting_clock
from skpmu.observation._equations import Scenario
from skpmu.observation._model import Accuracy, NetworkModel, network_model
from skpmu.observation._repairs import repaired, repairs_of
from skpmu.observation._search import Search
from skpmu.observation._snapshot import Phasors, are_enough
from skpmu.observation._state import StateEstimate
from skpmu.preprocessing._faults import fault, summarised
from skpmu.preprocessing._glitches import TIMED_BY_THE_CLOCK
from skpmu.preprocessing._screen import CHECKED, latest_records, screen

# Instrument transformers of class 0.5, and line data that are good to a few per cent.
_ACCURACY = Accuracy(tolerance=0.05, impedance_error=0.025, sensor_error=0.003)
_LONGEST_GAP_SECONDS = 10.0  # a longer run of missing stamps is shortened to this
_MOST_FRAMES = 600  # that are averaged; more would make the mean no surer
_LEAST_SHARE = 0.1  # of the longest steady stretch, for an earlier one to be preferred


@dataclass(frozen=True, eq=False)
class Observation:
    """One record in a grid, with the faults of its PMUs corrected or turned into gaps.

    Attributes
    ----------
    frame : DataFrame
        The mended record, in its own names and units.
    faults : tuple of Doubt
    sites : tuple of Site
    dt : float
    seconds : ndarray of shape (n_frames,)
        From the first frame. The frames are evenly spaced, but that long gaps are shortened.
    """

    grid: Grid
    frame: pd.DataFrame
    faults: tuple[Doubt, ...]
    sites: tuple[Site, ...]
    dt: float
    seconds: Array
    _phasors: Array  # (n_frames, n_sites, 2)

    @cached_property
    def voltage(self) -> Array:
        """In p.u., (n_frames, n_sites). A site without its own has that of its bus, if measured."""
        voltage = self._phasors[:, :, 0]
        counts = np.isfinite(voltage).sum(axis=0)
        best = {self.sites[at].bus: at for at in np.argsort(counts, kind="stable")}
        return voltage[:, [at if counts[at] else best[s.bus] for at, s in enumerate(self.sites)]]

    @property
    def current(self) -> Array:
        """In p.u., (n_frames, n_sites): out of a unit, from the bus into a branch, into a load."""
        return self._phasors[:, :, 1]

    @cached_property
    def steady_rows(self) -> slice:
        """The first good stretch in which nothing jumps, and so the time before an event."""
        rows = np.flatnonzero(np.isfinite(self._phasors[:, :, 0]).any(axis=1))
        if len(rows) < 3:
            return slice(0, len(self._phasors))
        sizes = np.abs(self._phasors[rows]).reshape(len(rows), -1).T
        sizes = sizes[np.isfinite(sizes).any(axis=1)]
        jumps = [sudden_rows(np.abs(np.diff(size, 2)), self.dt) for size in sizes]
        starts, stops = run_edges(np.r_[True, np.sum(jumps, axis=0) < min(len(jumps), 2), True])
        at = np.argmax(stops - starts >= _LEAST_SHARE * np.max(stops - starts))
        return slice(int(rows[starts[at]]), int(rows[stops[at] - 1]) + 1)

    @cached_property
    def state(self) -> StateEstimate:
        """The state of the grid in the `steady_rows`."""
        return self.estimate(self.steady_rows)

    def estimate(self, rows: slice | Array) -> StateEstimate:
        """The state of the grid from the mean of these rows, in which no line may switch."""
        if (search := self._search(rows)) is None:
            raise ValueError(
                "The state of the grid needs a voltage phasor (vm_<site> and va_<site>), and the "
                "record has none that is sound."
            )
        return StateEstimate.of(search.settled)

    def _sample(self, rows: slice | Array) -> Phasors:
        """Enough of these frames for a mean. The index holds their rows."""
        rows = np.arange(len(self.seconds))[rows]
        rows = rows[np.isfinite(self._phasors[rows, :, 0]).any(axis=1)]
        rows = rows[:: len(rows) // _MOST_FRAMES + 1]
        return Phasors(self.sites, self._phasors[rows], self.seconds[rows], pd.Index(rows))

    def _search(self, rows: slice | Array) -> Search | None:
        if len(phasors := self._sample(rows)) == 0:
            return None
        snapshot = phasors.snapshot(self._model.voltage)
        if not np.isfinite(snapshot.phasors[:, 0]).any():
            return None
        return Search(Scenario.of(self._model, snapshot))

    @property
    def _model(self) -> NetworkModel:
        return network_model(self.grid, _ACCURACY)


def observe(
    X: Frames,
    grid: Grid,
    sites: Mapping[str, str | None] | None = None,
    *,
    dt: float | None = None,
    window: float | None = None,
) -> list[Observation]:
    """Place each record of X in the grid, and check its PMUs alone and against the network.

    The repairs are voiced. An observation's frame, or a slice of it, is not checked again.

    Parameters
    ----------
    X : DataFrame or list of DataFrame
    grid : Grid
    sites : mapping, optional
        The place in the grid of each site that is not named as ``G1``, ``B5`` or ``5-6``, or None
        to leave it out.
    dt : float, optional
        The sampling period in seconds, for frames without a time index.
    window : float, optional
        Use only the latest `window` seconds.
    """
    frames = latest_records(X, dt, window)
    place_sites(grid, frames[0], sites)
    observations = [_observed(frame, grid, sites, dt) for frame in frames]
    voice(*summarised(found for each in observations for found in each.faults))
    return observations


def check_nominal_frequency(frame: pd.DataFrame, grid: Grid) -> None:
    """Refuse a record of a 50 Hz grid in a 60 Hz one, or the reverse."""
    reported = reported_nominal_frequency(frame)
    if reported is not None and abs(reported - grid.frequency) > 1:
        raise ValueError(
            f"The record's nominal frequency is {reported:g} Hz, but the grid's is "
            f"{grid.frequency:g} Hz. Use the record's own grid, or load it with "
            f"frequency={reported:g}."
        )


def _observed(
    frame: pd.DataFrame, grid: Grid, sites: Mapping[str, str | None] | None, dt: float | None
) -> Observation:
    check_nominal_frequency(frame, grid)
    frame, faults = screen(frame, dt)
    seen = _placed(frame, grid, sites, dt, faults)
    if frame.attrs.get(CHECKED) is True or not are_enough(np.isfinite(seen._phasors).any(axis=0)):
        return seen
    if drifted := _without_drift(seen):
        frame, faults = drifted[0], (*faults, *drifted[1])
        seen = _placed(frame, grid, sites, dt, faults)
    search = seen._search(seen.steady_rows)
    repairs = repairs_of(search.settled) if search else []
    frame = repaired(frame, repairs)
    frame.attrs[CHECKED] = True
    if repairs:
        seconds = round(float(seen.seconds[-1]), 6)
        found = [each for repair in repairs for each in repair.faults(seconds)]
        return _placed(frame, grid, sites, dt, (*found, *faults))
    seen = replace(seen, frame=frame)
    if search:
        vars(seen)["state"] = StateEstimate.of(search.settled)
    return seen


def _without_drift(seen: Observation) -> tuple[pd.DataFrame, list[Doubt]] | None:
    """The frame without the angles of a clock that has moved, and the faults."""
    sample = seen._sample(seen.steady_rows)
    if len(sample) == 0 or (drift := drifting_clock(seen._model, sample)) is None:
        return None
    # A clock that is off at the end of the steady stretch stays in doubt.
    edges = np.r_[sample.seconds[0], sample.seconds, seen.seconds[-1]].round(6).tolist()
    spans = [(edges[rows.start], edges[rows.stop + 1]) for rows in drift.rows]
    seconds = (clock_of(seen.frame.index, seen.dt).frame_numbers * seen.dt).round(6)
    lost = np.any([(start <= seconds) & (seconds <= end) for start, end in spans], axis=0)
    names = [seen.sites[at].name for at in drift.sites]
    timed = (channel_name(quantity, name) for name in names for quantity in TIMED_BY_THE_CLOCK)
    frame = seen.frame.assign(**{c: seen.frame[c].mask(lost) for c in timed if c in seen.frame})
    figures = {"degrees": drift.degrees, "action": "left out"}
    return frame, [fault("clock drift", name, spans, (), **figures) for name in names]


def _placed(
    frame: pd.DataFrame,
    grid: Grid,
    sites: Mapping[str, str | None] | None,
    dt: float | None,
    faults: tuple[Doubt, ...],
) -> Observation:
    placement, clock = place_sites(grid, frame, sites), clock_of(frame.index, dt)
    rows = clock.padded_rows(round(_LONGEST_GAP_SECONDS / clock.period))
    values = np.full((rows[-1] + 1, len(placement.sites), 2), np.nan, complex)
    values[rows] = Phasors.values_of(placement, frame)
    ticks = np.interp(np.arange(len(values)), rows, clock.frame_numbers - clock.frame_numbers[0])
    return Observation(
        grid, frame, faults, placement.sites, clock.period, ticks * clock.period, values
    )
