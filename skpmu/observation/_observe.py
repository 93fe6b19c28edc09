"""The one entry: a record, checked and placed in a grid."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array, Frames
from skpmu.frame._channels import channel_name
from skpmu.frame._phasors import reported_nominal_frequency
from skpmu.frame._records import clock_of
from skpmu.grid import Grid
from skpmu.grid._sites import Placement, Site, place_sites
from skpmu.numerics._runs import run_edges
from skpmu.numerics._signals.clock_steps import sudden_rows
from skpmu.observation._drift import drifting_clock
from skpmu.observation._equations import Scenario
from skpmu.observation._model import Accuracy, NetworkModel, network_model
from skpmu.observation._repairs import copies_among, repaired, repairs_of
from skpmu.observation._search import Search
from skpmu.observation._snapshot import DEAD, Phasors, are_enough
from skpmu.observation._state import StateEstimate
from skpmu.preprocessing._faults import fault, summarised
from skpmu.preprocessing._glitches import TIMED_BY_THE_CLOCK
from skpmu.preprocessing._screen import CHECKED, latest_records, screen

# Instrument transformers of class 0.5, and line data that are good to a few per cent.
_ACCURACY = Accuracy(tolerance=0.05, impedance_error=0.025, sensor_error=0.003)
_LONGEST_GAP_SECONDS = 10.0  # a longer run of missing stamps is shortened to this
_MOST_FRAMES = 600  # that are averaged; more would make the mean no surer
_VALUES_AT_ONCE = 200_000  # more would only take memory
# A change of wiring or naming within a record: the channels of two sites, and its size in p.u.
_MOST_LONE_CHANNELS, _LEAST_LONE_JUMP, _MOST_LONE_JUMPS = 4, 0.02, 2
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
    _placement: Placement
    _rows: Array  # where the frame's rows stand among the `seconds`

    @cached_property
    def phasors(self) -> Array:
        """`voltage` and `current` side by side, (n_frames, n_sites, 2)."""
        values = np.full((len(self.seconds), len(self.sites), 2), np.nan, complex)
        n_rows = _VALUES_AT_ONCE // len(self.sites) + 1
        for first in range(0, len(self._rows), n_rows):
            rows = slice(first, first + n_rows)
            values[self._rows[rows]] = Phasors.values_of(self._placement, self.frame.iloc[rows])
        counts = np.isfinite(values[:, :, 0]).sum(axis=0)
        best = {self.sites[at].bus: at for at in np.argsort(counts, kind="stable")}
        for at in np.flatnonzero(counts == 0):
            values[:, at, 0] = values[:, best[self.sites[at].bus], 0]
        return values

    def _sizes(self) -> Iterator[tuple[int, int, Array]]:
        """The site, 0 for its voltage or 1 for its current, and the magnitude in each row."""
        bases = self._placement.voltage_base, self._placement.current_base
        series = dict(self.frame.items())
        for at, site in enumerate(self.sites):
            is_dead = False
            for part in np.flatnonzero([site.has_voltage, site.has_current]).tolist():
                names = (channel_name("vi"[part] + form, site.name) for form in "ma")
                size, angle = (series[name].to_numpy(float, na_value=np.nan) for name in names)
                size = np.abs(size) / bases[part][at]
                lost = np.isnan(angle) | (is_dead & (size == 0) if part else ~(size >= DEAD))
                size[lost], is_dead = np.nan, lost
                yield at, part, size

    @cached_property
    def _coverage(self) -> tuple[Array, Array]:
        """Masks of the phasors that were measured, (n_sites, 2), and of the rows with a voltage."""
        measured, rows = np.zeros((len(self.sites), 2), bool), np.zeros(len(self._rows), bool)
        for at, part, size in self._sizes():
            known = np.isfinite(size)
            measured[at, part] = known.any()
            rows |= known & (part == 0)
        return measured, rows

    @property
    def voltage(self) -> Array:
        """In p.u., (n_frames, n_sites). A site without its own has that of its bus, if measured."""
        return self.phasors[:, :, 0]

    @property
    def current(self) -> Array:
        """In p.u., (n_frames, n_sites): out of a unit, from the bus into a branch, into a load."""
        return self.phasors[:, :, 1]

    @cached_property
    def _jumps(self) -> tuple[Array, Array, Array]:
        """The rows with a voltage and, for the inner ones, the magnitudes that jump there.

        Those are counted, and their largest relative bend is given.
        """
        kept = self._coverage[1]
        rows = self._rows[kept]
        counts, largest = np.zeros(max(len(rows) - 2, 0), np.int32), np.zeros(max(len(rows) - 2, 0))
        for _, _, size in self._sizes() if len(counts) else ():
            size = size if kept.all() else size[kept]
            bends = np.abs(np.diff(size, 2))
            at = np.flatnonzero(sudden_rows(bends, self.dt))
            counts[at] += 1
            largest[at] = np.fmax(largest[at], bends[at] / np.maximum(size[at + 1], 1.0))
        return rows, counts, largest

    @cached_property
    def steady_rows(self) -> slice:
        """The first good stretch in which nothing jumps, and so the time before an event."""
        rows, counts, _ = self._jumps
        if len(counts) == 0:
            return slice(0, len(self.seconds))
        starts, stops = run_edges(np.r_[True, counts < min(self._coverage[0].sum(), 2), True])
        at = np.argmax(stops - starts >= _LEAST_SHARE * np.max(stops - starts))
        return slice(int(rows[starts[at]]), int(rows[stops[at] - 1]) + 1)

    def _lone_jumps(self) -> list[int]:
        """The rows from which a site or two read otherwise, while the others notice nothing."""
        rows, counts, largest = self._jumps
        most = min(_MOST_LONE_CHANNELS, self._coverage[0].sum() // 2)
        edges = zip(*run_edges(counts > 0, round(1 / self.dt)), strict=True)
        lone = [
            (largest[start:stop].max(), int(rows[start + 2]))
            for start, stop in edges
            if stop - start == 2 and counts[start:stop].max() <= most
        ]
        large = sorted(lone, reverse=True)[:_MOST_LONE_JUMPS]
        return sorted(row for size, row in large if size > _LEAST_LONE_JUMP)

    @cached_property
    def state(self) -> StateEstimate:
        """The state of the grid in the `steady_rows`."""
        return self.estimate(self.steady_rows)

    def estimate(self, rows: slice | Array) -> StateEstimate:
        """The state of the grid from the mean of these rows, in which no line may switch."""
        if (search := self._search(self._sample(rows))) is None:
            raise ValueError(
                "The state of the grid needs a voltage phasor (vm_<site> and va_<site>), and the "
                "record has none that is sound."
            )
        return StateEstimate.of(search.settled)

    def _sample(self, rows: slice | Array) -> Phasors:
        """Enough of these frames for a mean. The index holds their rows."""
        wanted = np.zeros(len(self.seconds), bool)
        wanted[rows] = True
        taken = np.flatnonzero(wanted[self._rows] & self._coverage[1])
        taken = taken[:: len(taken) // _MOST_FRAMES + 1]
        rows, values = self._rows[taken], np.empty((0, len(self.sites), 2), complex)
        if len(rows):
            values = Phasors.values_of(self._placement, self.frame.iloc[taken])
        return Phasors(self.sites, values, self.seconds[rows], pd.Index(rows))

    def _search(self, phasors: Phasors) -> Search | None:
        if len(phasors) == 0:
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
    placement = place_sites(grid, frame, sites)
    frame, faults = screen(frame, dt)
    frame = _with_base_voltages(frame, grid, placement)
    seen = _placed(frame, grid, placement, dt, faults)
    if frame.attrs.get(CHECKED) is True or not are_enough(seen._coverage[0]):
        return seen
    sample = seen._sample(seen.steady_rows)
    if drifted := _without_drift(seen, sample):
        frame, faults = drifted[0], (*faults, *drifted[1])
        seen = _placed(frame, grid, placement, dt, faults)
        sample = seen._sample(seen.steady_rows)
    frame, found, search = _against_network(seen, sample)
    frame.attrs[CHECKED] = True
    if found:
        return _placed(frame, grid, place_sites(grid, frame, sites), dt, (*found, *faults))
    vars(seen)["frame"] = frame
    if search:
        vars(seen)["state"] = StateEstimate.of(search.settled)
    return seen


def _against_network(
    seen: Observation, sample: Phasors
) -> tuple[pd.DataFrame, list[Doubt], Search | None]:
    """The mended frame and its faults. The parts between lone jumps are judged one by one."""
    edges, parts, found = [0, *seen._lone_jumps(), len(seen.seconds)], [], []
    for start, stop in pairwise(edges):
        rows = slice(*np.searchsorted(seen._rows, [start, stop]))
        part = replace(seen, frame=seen.frame.iloc[rows], _rows=seen._rows[rows])
        if len(edges) > 2:
            sample = part._sample(part.steady_rows)
        search = seen._search(sample)
        repairs = repairs_of(search.settled) if search else []
        repairs = repairs or copies_among(sample, seen._model.voltage)
        parts.append(repaired(part.frame, repairs))
        span = round(float(seen.seconds[start]), 6), round(float(seen.seconds[stop - 1]), 6)
        found += [each for repair in repairs for each in repair.faults([span])]
    if len(parts) == 1:
        return parts[0], found, search
    frame = pd.concat(parts) if found else seen.frame.copy(deep=False)
    frame.attrs = parts[0].attrs
    return frame, found, None


def _with_base_voltages(frame: pd.DataFrame, grid: Grid, placement: Placement) -> pd.DataFrame:
    """The frame with the grid's nominal voltages, from which later stages get their megawatts."""
    pairs, kv = zip(placement.sites, placement.voltage_base, strict=True), grid.base_kv.to_numpy()
    if known := {site.name: float(kv[site.bus]) for site, base in pairs if base > 1}:
        frame = frame.copy(deep=False)
        frame.attrs["base_kv"] = frame.attrs.get("base_kv", {}) | known
    return frame


def _without_drift(seen: Observation, sample: Phasors) -> tuple[pd.DataFrame, list[Doubt]] | None:
    """The frame without the angles of a clock that has moved, and the faults."""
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
    placement: Placement,
    dt: float | None,
    faults: tuple[Doubt, ...],
) -> Observation:
    clock = clock_of(frame.index, dt)
    dt, numbers = clock.period, clock.frame_numbers
    rows = clock.padded_rows(round(_LONGEST_GAP_SECONDS / dt))
    seconds = dt * np.interp(np.arange(rows[-1] + 1), rows, numbers - numbers[0])
    return Observation(grid, frame, faults, placement.sites, dt, seconds, placement, rows)
