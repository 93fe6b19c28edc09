"""The checks that need no grid, which every record passes once before an estimator sees it."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array, Frames
from skpmu.frame._channels import ANGLES
from skpmu.frame._records import (
    Record,
    as_records,
    each_record,
    is_several,
    numeric_columns,
    values_of,
)
from skpmu.frame._sequence import positive_sequence
from skpmu.numerics._gaps import longest_interpolation
from skpmu.numerics._runs import run_edges
from skpmu.numerics._signals.clock_steps import ClockStep, clock_steps, drift_onset
from skpmu.numerics._signals.delays import delays
from skpmu.numerics._signals.flats import flat_stretches, repeated_rows, rounding_of
from skpmu.numerics._unwrap import wrap
from skpmu.preprocessing._base import signal_columns
from skpmu.preprocessing._faults import episodes, fault, summarised
from skpmu.preprocessing._glitches import Channels, find_glitches

# In `attrs`, which slices of a frame inherit: "channels" after these checks, or True after all.
CHECKED = "checked"
_LONGEST_GAP_SECONDS = 2.0  # a longer run of missing stamps is shortened to this
_PHASORS = ("vm", "va", "im", "ia")
_FLOWS = ("im", "ia", "p", "q")  # which rest while a breaker is open
_ALWAYS_MOVING = (*_PHASORS, "p", "q", "freq")
FEWEST_FRAMES = 20
_LEAST_STRAY = np.deg2rad(0.57)  # the standard allows a sound PMU an error of this size
_LIVELY = 0.5  # share of its frames in which a channel changes


class Screening(NamedTuple):
    """A record with its faults corrected or turned into gaps, and those faults by time."""

    frame: pd.DataFrame
    faults: tuple[Doubt, ...]


def screen(frame: pd.DataFrame, dt: float | None = None) -> Screening:
    """Find frozen and filled channels, dropouts, late sites, clock steps and glitches.

    The result has the rows and columns of `frame`. It and its slices pass again at no cost, with
    no faults. Nothing is voiced.
    """
    if frame.attrs.get(CHECKED) or len(frame) < FEWEST_FRAMES:
        return Screening(frame, ())
    columns = signal_columns(frame)
    (record,) = as_records(frame, columns, dt=dt)
    checks = ChannelChecks(record, columns)
    checks.run()
    cleaned = frame.copy(deep=False)
    for name, given, column in zip(columns, record.values.T, checks.values.T, strict=True):
        if checks.faults and not np.array_equal(given, column[checks.rows], equal_nan=True):
            cleaned[name] = column[checks.rows]
    cleaned.attrs[CHECKED] = "channels"
    return Screening(cleaned, tuple(sorted(checks.faults, key=lambda each: each.start or 0)))


def screened(X: Frames, dt: float | None = None, window: float | None = None) -> Any:
    """X, a record or a list of them, as an estimator should see it. The repairs are voiced.

    With a `window`, only the latest seconds are checked and returned.
    """
    cleaned, faults = [], list[Doubt]()
    for item in latest_records(X, dt, window):
        is_frame = isinstance(item, pd.DataFrame)
        frame, found = screen(item if is_frame else pd.DataFrame(values_of(item).values), dt)
        cleaned.append(frame if is_frame else frame.to_numpy())
        faults += found
    voice(*summarised(faults))
    return cleaned if is_several(X) else cleaned[0]


def latest_records(X: Frames, dt: float | None, window: float | None) -> list[Any]:
    """The frames or arrays of X within its last `window` seconds, in the positive sequence."""
    items = each_record(X)
    if window is not None:
        kept = as_records(X, numeric_columns(X), dt=dt, window=window)
        items = items[-len(kept) :]
        items[0] = getattr(items[0], "iloc", items[0])[-len(kept[0].values) :]
    return [positive_sequence(item) for item in items]


def in_positive_sequence(X: Frames) -> Any:
    """X, a record or a list of them, with the columns that `screened` leaves."""
    items = latest_records(X, None, None)
    return items if is_several(X) else items[0]


class ChannelChecks(Channels):
    """One record on a regular grid of frames. Each check mends `values` and adds to `faults`."""

    def __init__(self, record: Record, columns: Sequence[Hashable]) -> None:
        self.dt = record.period
        self.rows = record.padded_rows(round(_LONGEST_GAP_SECONDS / self.dt) + 3)
        values = np.full((self.rows[-1] + 1, len(columns)), np.nan, order="F")
        values[slice(None) if len(values) == len(self.rows) else self.rows] = record.values
        super().__init__(Record(values, None, self.dt), columns)
        self._ticks = record.frame_numbers - record.frame_numbers[0]
        self.faults: list[Doubt] = []

    def run(self) -> None:
        self.dropouts()
        self.flats()
        self.late_sites()
        self.clock_steps()
        self.glitches()

    def dropouts(self) -> None:
        """A PMU that has lost its signal sends nothing, or zeros."""
        missing = np.isnan(self.values)
        if missing.any():
            for at in np.flatnonzero(missing.any(axis=0)).tolist():
                for start, stop in zip(*run_edges(missing[:, at]), strict=True):
                    missing[start:stop, at] = stop - start > longest_interpolation(self.dt)
            self._report("dropout", missing, was_missing=True)
        zeros = np.zeros_like(missing)
        for at in np.flatnonzero(self.of("vm", "freq")).tolist():
            if (lost := self.values[:, at] == 0).any() and not self._is_deviation(at):
                own = np.flatnonzero(self.site_of == self.site_of[at])
                zeros[:, own] |= lost[:, None] & (self.values[:, own] == 0)
                for size, angle in (("vm", "va"), ("im", "ia")):
                    gone = zeros[:, own[self.quantities[own] == size]].any(axis=1, keepdims=True)
                    zeros[:, own] |= gone & (self.quantities[own] == angle)
        self._mask("dropout", zeros)

    def flats(self) -> None:
        """Held values and straight lines."""
        held, drawn = (np.zeros_like(self.values, bool) for _ in range(2))
        moving = np.full(len(self.columns), np.nan)  # the share of its frames in which each changes
        first_move = len(self.values)
        for site in range(len(self.sites)):
            own = np.flatnonzero(self.site_of == site)
            steps = self._steps(own, float)
            bends = np.abs(np.diff(steps, axis=0))
            held[:, own], drawn[:, own] = self._flats_of(own, steps, bends)
            known = np.count_nonzero(~np.isnan(steps), axis=0)
            moving[own] = np.sum(np.abs(steps) > 0, axis=0) / np.maximum(known, 1)
            moving[own[known < FEWEST_FRAMES - 1]] = np.nan
            restless = bends[:first_move] > 1e-9 * np.abs(self.values[1:-1][:first_move, own])
            first_move = np.flatnonzero(restless.any(axis=1)).min(initial=first_move)
        for at in np.flatnonzero(moving == 0).tolist():
            # A coarse frequency may rest for long, and an angle of zero is the others' reference.
            peers = self.of("freq") if self.quantities[at] == "freq" else self.of(*_ALWAYS_MOVING)
            if peers[at] and (moving[peers] > _LIVELY).any() and np.nansum(self.values[:, at]):
                held[:, at] = True
        for flags in (held, drawn):
            if first_move > longest_interpolation(self.dt):  # a simulation rests until its event
                flags &= ~np.logical_and.accumulate(flags)
            # The flows rest while a breaker is open.
            for at in np.flatnonzero(flags.any(axis=0) & self.of(*_FLOWS)).tolist():
                flags[self.idle_rows(at) | (self.values[:, at] == 0), at] = False
        self._mask("interpolated", drawn)
        self._mask("frozen", held)

    def _flats_of(self, own: Array, steps: Array, bends: Array) -> tuple[Array, Array]:
        """Masks of the held values and of the straight lines in the columns of one site."""
        held, drawn, straight = (np.zeros((len(own), len(self.values)), bool).T for _ in range(3))
        found = set()
        for at, column in enumerate(own):
            rounding = rounding_of(self.values[:, column], bends[:, at])
            straight[1:-1, at] = bends[:, at] <= rounding
            for flat in flat_stretches(steps[:, at], bends[:, at], rounding, self.dt):
                (held if flat.is_held else drawn)[flat.start : flat.stop, at] = True
                found.add(flat)
        # Coarse channels cannot show the fault themselves, but share it.
        for start, stop, is_held in found:
            (held if is_held else drawn)[start:stop] |= straight[start + 1 : stop - 1].all(axis=0)
        currents, phasors = self.of("im", "ia")[own], self.of(*_PHASORS)[own]
        if currents.any() and (phasors & ~currents).any():
            held[repeated_rows(steps[:, phasors], currents[phasors])] = True
        return held, drawn

    def late_sites(self) -> None:
        """Move a late site's values to their time."""
        chosen = np.flatnonzero(self.of(*_PHASORS, "p", "q"))
        sites, site_of = np.unique(self.site_of[chosen], return_inverse=True)
        for late, frames, rows, unsure in delays(self._steps(chosen), site_of, self.dt):
            own = np.isin(self.site_of, sites[late])
            stamped = pd.DataFrame(self.values[np.ix_(self.rows, own)], self._ticks)
            inside = (rows.start <= self.rows) & (self.rows < rows.stop)
            timely = stamped[inside].reindex(self._ticks[inside] + frames)
            self.values[np.ix_(self.rows[inside], own)] = timely
            for edge in {rows.start, rows.stop} - {0, len(self.values)}:
                self.values[max(edge - unsure, 0) : edge + unsure, own] = np.nan
            figures = {"frames": frames, "milliseconds": 1e3 * frames * self.dt}
            spans = [self._span(rows.start, rows.stop)]
            for site in self.sites[sites[late]]:
                self.faults.append(fault("delay", site, spans, (), **figures))

    def clock_steps(self) -> None:
        """Turn the angles back to where the clock stood at first."""
        chosen = np.flatnonzero(self.of(*_PHASORS))
        angles, voltages = self.of(*ANGLES)[chosen], self.of("vm", "va")[chosen]
        steps = self._steps(chosen)
        levels = np.fmax.reduce(self.values, initial=1e-30)[chosen]
        steps /= np.where(angles, 1, levels)
        found = clock_steps(steps, angles, voltages, self.stations[chosen], self.dt)
        if not found:
            return
        offsets = np.zeros((len(self.values), len(self.sites)))
        drifted, last_step = np.zeros_like(self.values, bool), np.zeros(len(self.sites), int)
        for step in found:
            turned, still = chosen[step.turned], chosen[angles & voltages & ~step.turned]
            sites = np.unique(self.site_of[turned])
            spoilt = np.isin(self.site_of, sites)
            onset = self._drift_onset(step, turned[0], still, last_step[sites].max())
            if onset is None:
                offsets[step.after :, sites] += step.angle
                self.values[step.after :, turned] -= step.angle
            else:
                ramp = np.linspace(0, step.angle, step.before + 1 - onset)
                self.values[onset : step.before + 1, turned] += ramp[:, None]
                drifted[onset : step.before + 1, spoilt] = True
            # A frequency is the slope of the angle, and spikes with its step.
            self.values[step.before + 1 : step.after, spoilt] = np.nan
            self.values[step.before : step.after + 2, spoilt & self.of("freq")] = np.nan
            last_step[sites] = step.after
        self._report("clock drift", drifted, action="turned back")
        for site in np.flatnonzero(offsets.any(axis=0)).tolist():
            self._report_offsets(site, offsets[:, site])

    def _drift_onset(self, step: ClockStep, turned: int, still: Array, first: int) -> int | None:
        other = still[np.argmin(np.isnan(self.values[first : step.after + 1, still]).sum(axis=0))]
        relative = np.subtract(*self.values[first : step.after + 1, [turned, other]].T)
        onset = drift_onset(wrap(relative[: step.before + 1 - first] - relative[-1]), step.angle)
        return None if onset is None else first + onset

    def glitches(self) -> None:
        """Spikes, and excursions of a clock."""
        spikes, strayed = find_glitches(self, least=_LEAST_STRAY)
        self._mask("clock glitch", strayed)
        self._mask("spike", spikes & ~strayed)

    def _report_offsets(self, site: int, offsets: Array) -> None:
        """A row for each time in which the clock stood off its first setting."""
        edges = np.r_[0, np.flatnonzero(np.diff(offsets)) + 1, len(offsets)]
        least = np.abs(np.diff(offsets[edges[:-1]])).min() / 4
        for start, stop in pairwise(edges):
            if abs(offset := wrap(offsets[start])) > least:
                span, degrees = self._span(start, stop), float(np.rad2deg(offset))
                self.faults.append(fault("clock step", self.sites[site], [span], degrees=degrees))

    def _is_deviation(self, at: int) -> bool:
        """Whether a column is given about zero, so that zero is a reading."""
        return bool((self.values[:, at] < 0).any())

    def _steps(self, chosen: Array, dtype: type = np.float32) -> Array:
        steps: Array = np.empty((len(self.values) - 1, len(chosen)), dtype, "F")
        for own, at in zip(steps.T, chosen, strict=True):
            change = np.diff(self.values[:, at])
            own[:] = wrap(change) if self.quantities[at] in ANGLES else change
        return steps

    def _span(self, start: int, stop: int) -> tuple[float, float]:
        """The times of the first and the last of these rows."""
        first, last = np.interp([start - 1, stop], self.rows, self._ticks, -1, self._ticks[-1] + 1)
        return round(float(first + 1) * self.dt, 6), round(float(last - 1) * self.dt, 6)

    def _mask(self, kind: str, flags: Array) -> None:
        if flags.any():
            flags = flags & ~np.isnan(self.values)
            self._report(kind, flags)
            self.values[flags] = np.nan

    def _report(self, kind: str, flags: Array, **figures: Any) -> None:
        """A fault for each site that `flags` marks, or one for all of them."""
        live = ~np.isnan(self.values).all(axis=0)
        everywhere: Array = np.all(flags[:, live], axis=1) & (len(self.sites) > 1) & live.any()
        for spans in episodes(map(self._span, *run_edges(everywhere))):
            self.faults.append(fault(kind, None, spans, **figures))
        for site in np.unique(self.site_of[flags.any(axis=0)]):
            own = np.flatnonzero(self.site_of == site)
            starts, stops = run_edges(np.any(flags[:, own], axis=1))
            alone = [not everywhere[a + 1 : b - 1].all() or not everywhere[a:b].any()
                     for a, b in zip(starts, stops, strict=True)]  # fmt: skip
            hit = own[flags[:, own].any(axis=0)]
            names = [self.columns[at] for at in hit] if len(hit) < len(own) or len(own) == 1 else []
            for spans in episodes(map(self._span, starts[alone], stops[alone])):
                self.faults.append(fault(kind, self.sites[site], spans, names, **figures))
