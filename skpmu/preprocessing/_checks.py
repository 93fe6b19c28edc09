"""The faults that channels show by themselves or beside each other, and their repair."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from skpmu._doubts import Doubt
from skpmu._typing import Array
from skpmu.frame._records import Record
from skpmu.frame._stations import usual_level
from skpmu.numerics._gaps import longest_interpolation
from skpmu.numerics._runs import run_edges
from skpmu.numerics._signals.clock_steps import (
    ClockStep,
    clock_steps,
    departure,
    is_sawtooth,
    sudden_rows,
)
from skpmu.numerics._signals.delays import Delay, delays, later_by
from skpmu.numerics._signals.flats import (
    coarse_holds,
    cubic_stretches,
    flat_stretches,
    repeated_phasors,
    repeated_rows,
    rounding_of,
    thinned_rows,
)
from skpmu.numerics._signals.lone_steps import lone_steps
from skpmu.numerics._unwrap import steps_of, wrap
from skpmu.preprocessing._faults import delay_fault, episodes, fault
from skpmu.preprocessing._glitches import TIMED_BY_THE_CLOCK, Channels, Flags, find_glitches

FEWEST_FRAMES = 20
_LONGEST_GAP_SECONDS = 2.0  # a longer run of missing stamps is shortened to this
_PHASORS = ("vm", "va", "im", "ia")
_FLOWS = ("im", "ia", "p", "q")  # which rest while a breaker is open
_ALWAYS_MOVING = (*_PHASORS, "p", "q", "freq")
_LEAST_STRAY = np.deg2rad(0.57)  # the standard allows a sound PMU an error of this size
_DEAD = 0.02  # of a magnitude's usual level
_LONGEST_FAULT_SECONDS = 1.0  # for which a short circuit takes the voltage away
_LEAST_NOTICE = 0.002  # p.u. or rad, by which the loss of a main current moves even a stiff bus
_LAST_DIGITS = 3e-5  # by which a solver's output flickers
_LIVELY = 0.5  # share of its frames in which a channel changes


class ChannelChecks(Channels):
    """One record on a regular grid of frames. Each check mends `series` and adds to `faults`."""

    def __init__(self, clock: Record, series: Mapping[Hashable, Array]) -> None:
        self.dt = clock.period
        self.rows = clock.padded_rows(round(_LONGEST_GAP_SECONDS / self.dt) + 3)
        super().__init__(Record(np.empty((self.rows[-1] + 1, 0)), None, self.dt), series)
        self._ticks = clock.frame_numbers - clock.frame_numbers[0]
        self._stamped = np.zeros(self.n_rows, bool)
        self._stamped[self.rows] = True
        self._changed: set[int] = set()
        self.faults: list[Doubt] = []
        for at, given in enumerate(self.series if self.n_rows > len(self.rows) else ()):
            self.series[at] = np.full(self.n_rows, np.nan)
            self.series[at][self._stamped] = given

    def run(self) -> None:
        self.dropouts()
        self.flats()
        late = self.delays()
        for delay in late:
            self.move_by_frames(delay)
            spans = [self._span(delay.rows.start, delay.rows.stop)]
            self.faults += [
                delay_fault(s, delay.frames, self.dt, spans) for s in self.sites[delay.sites]
            ]
        self.clock_steps()
        self.glitches()
        self.lone_steps()
        # This comes last, since it would smear a spike or a step.
        for delay in late:
            self.move_within_frame(delay)

    def mended(self) -> Iterator[tuple[Hashable, Array]]:
        """Hand over the channels that were changed, in the record's own rows."""
        for at in sorted(self._changed):
            values, self.series[at] = self.series[at], np.empty(0)
            yield self.columns[at], values[self._stamped]

    def dropouts(self) -> None:
        """A PMU that has lost its signal sends nothing, zeros, or its own noise."""
        missing, zeros = self.no_flags(), self.no_flags()
        for at, column in enumerate(self.series):
            if (lost := np.isnan(column)).any():
                starts, stops = run_edges(lost)
                for run in np.flatnonzero(stops - starts > longest_interpolation(self.dt)):
                    missing[at][starts[run] : stops[run]] = True
        self._report("dropout", missing, was_missing=True)
        for at in np.flatnonzero(self.of("vm", "im", "freq")).tolist():
            if (lost := self._lost_rows(at)) is not None:
                own = {self.quantities[k]: k for k in self._at_site(self.site_of[at])}
                zeros[at] |= lost
                for each in own.values():
                    zeros[each] |= lost & (self.series[each] == 0)
                for size, angle in (("vm", "va"), ("im", "ia"), ("vm", "freq")):
                    if size in own and angle in own:
                        zeros[own[angle]] |= zeros[own[size]]
        self._mask("dropout", zeros)

    def _lost_rows(self, at: int) -> Array | None:
        """Where a magnitude or a frequency is all but zero, though the grid's is not."""
        values, quantity = self.series[at], self.quantities[at]
        least = np.fmin.reduce(values)
        # Zero is a reading in a channel that is given about zero.
        if not 0 <= least <= _DEAD * np.fmax.reduce(values) or (quantity == "freq" and least):
            return None
        lost = values == 0
        if quantity == "freq":
            return lost
        starts, stops = run_edges(values < _DEAD * usual_level(values), bridge=2)
        if quantity == "vm":
            is_lost = (stops - starts) * self.dt > _LONGEST_FAULT_SECONDS
        else:
            lost[:], is_lost = False, self._are_unnoticed(at, np.c_[starts, stops])
        for start, stop in zip(starts[is_lost], stops[is_lost], strict=True):
            lost[start:stop] = True
        return lost

    def _are_unnoticed(self, current: int, edges: Array) -> Array:
        """Whether a station's main current stops and returns at these rows, at a calm voltage."""
        station = self.stations == self.stations[current]
        voltages = np.flatnonzero(station & self.of("vm", "va"))
        sizes = [usual_level(self.series[at]) for at in np.flatnonzero(station & self.of("im"))]
        unnoticed = (edges[:, 0] > 2) & (edges[:, 1] < self.n_rows - 2) & (len(voltages) > 1)
        level, steps = usual_level(self.series[current]), np.diff(self.series[current])
        is_main = level > np.nanmax([0, *sizes]) / 2 and usual_level(steps) < _DEAD * level
        unnoticed &= is_main & (self.series[current][edges[:, 0] - 1] > level / 2)
        for at in voltages if unnoticed.any() else ():
            bends = np.abs(np.diff(steps_of(self.series[at], self.is_angle[at])))
            bends /= 1 if self.is_angle[at] else usual_level(self.series[at])
            calm = ~sudden_rows(bends, self.dt) & (bends < _LEAST_NOTICE)
            unnoticed[unnoticed] = calm[edges[unnoticed, :, None] - np.arange(4)].all(axis=(1, 2))
        return unnoticed

    def flats(self) -> None:
        """Held values, straight lines and splines."""
        held, drawn = self.no_flags(), self.no_flags()
        moving = np.full(len(self.columns), np.nan)  # the share of its frames in which each changes
        for site in range(len(self.sites)):
            own = self._at_site(site)
            moving[own] = self._flats_of(own, held, drawn)
        self._repeated_frames(held, moving < 1)
        for at in np.flatnonzero(moving == 0).tolist():
            # A coarse frequency may rest for long, and an angle of zero is the others' reference.
            peers = self.of("freq") if self.quantities[at] == "freq" else self.of(*_ALWAYS_MOVING)
            if peers[at] and (moving[peers] > _LIVELY).any() and np.nansum(self.series[at]):
                held[at][:] = True
        n_resting = self._rows_at_rest() if held or drawn else 0
        for at, flags in (*held.items(), *drawn.items()):
            if n_resting:
                flags[:n_resting] = True
                flags &= ~np.logical_and.accumulate(flags)
            if self.quantities[at] in _FLOWS:
                flags[self.idle_rows(at) | (self.series[at] == 0)] = False
        self._mask("interpolated", drawn)
        self._mask("frozen", held)

    def _flats_of(self, own: list[int], held: Flags, drawn: Flags) -> Array:
        """Flag those of one site's channels, and return the share of frames in which each moves."""
        straight, moving, found = np.zeros((len(own), self.n_rows), bool), [], set()
        for at, column in enumerate(own):
            steps = steps_of(self.series[column], self.is_angle[column])
            still, n_known = steps == 0, np.count_nonzero(steps == steps)
            n_changes = int(n_known - np.count_nonzero(still))
            moving.append(n_changes / n_known if n_known >= FEWEST_FRAMES - 1 else np.nan)
            bends = np.abs(np.diff(steps))
            rounding = rounding_of(self.series[column], bends)
            straight[at, 1:-1] = bends <= rounding
            flats = flat_stretches(still, bends, rounding, self.dt)
            flats += coarse_holds(still, n_changes, self.dt)
            for flat in flats + cubic_stretches(still, steps, rounding, self.dt):
                (held if flat.is_held else drawn)[column][flat.start : flat.stop] = True
                found.add(flat)
            thinned = thinned_rows(steps, bends, rounding, self.dt)
            for flags, rows in zip((held, drawn), thinned, strict=False):
                flags[column] |= rows
        # Coarse channels cannot show the fault themselves, but share it.
        for start, stop, is_held in found:
            for at in np.flatnonzero(straight[:, start + 1 : stop - 1].all(axis=1)).tolist():
                (held if is_held else drawn)[own[at]][start:stop] = True
        return np.array(moving)

    def _repeated_frames(self, held: Flags, rests: Array) -> None:
        """Flag the frames that a concentrator has filled with a station's last ones."""
        for site in np.unique(self.site_of[rests & self.of("vm", "va")]).tolist():
            station = self.stations == self.stations[self._at_site(site)[0]]
            voltage = np.flatnonzero((self.site_of == site) & self.of("vm", "va"))
            steps, flows = self._relative_steps(voltage), station & self.of("im", "ia")
            repeated = repeated_phasors(steps)
            for other in np.unique(self.site_of[flows]):
                own = self._relative_steps(np.flatnonzero(flows & (self.site_of == other)))
                moves = np.abs(steps).sum(axis=0), np.abs(own).sum(axis=0)
                repeated |= repeated_rows(moves[0] == 0, moves[1] == 0, ~np.isnan(sum(moves)))
            for at in np.flatnonzero(station).tolist() if repeated.any() else ():
                held[at][1:] |= repeated[1:] & (np.diff(self.series[at]) == 0)

    def _relative_steps(self, phasor: Array) -> Array:
        scales = [1 if self.is_angle[at] else usual_level(self.series[at]) for at in phasor]
        steps = [steps_of(self.series[at], self.is_angle[at]) for at in phasor]
        return np.array(steps) / np.c_[scales]

    def _rows_at_rest(self) -> int:
        """Those before any channel moves, as in a simulation before its event."""
        n_rows = self.n_rows
        for values in self.series:
            moves = np.abs(values[:n_rows] - values[0]) > _LAST_DIGITS * max(abs(values[0]), 1)
            n_rows = int(moves.argmax()) if moves.any() else n_rows
        return n_rows * (n_rows > longest_interpolation(self.dt))

    def delays(self) -> list[Delay]:
        """The sites whose values are late."""
        chosen = np.flatnonzero(self.of(*_PHASORS, "p", "q"))
        sites, site_of = np.unique(self.site_of[chosen], return_inverse=True)
        kinds = self.is_angle[chosen], self.of("vm", "va")[chosen]
        series = [self.series[at] for at in chosen]
        found = delays(series, *kinds, site_of, self.stations[chosen], self.dt)
        return [delay._replace(sites=sites[delay.sites]) for delay in found]

    def move_by_frames(self, delay: Delay) -> None:
        """Move late values to the frame that is nearest to their time."""
        sites, frames, rows, unsure = delay
        inside = np.flatnonzero((rows.start <= self.rows) & (self.rows < rows.stop))
        wanted = self._ticks[inside] + round(frames)
        sources = inside[np.searchsorted(self._ticks[inside], wanted).clip(max=len(inside) - 1)]
        for values in self._writable(np.isin(self.site_of, sites)):
            timely = values[self.rows[sources]]
            values[self.rows[inside]] = np.where(self._ticks[sources] == wanted, timely, np.nan)
            for edge in {rows.start, rows.stop} - {0, self.n_rows}:
                values[max(edge - unsure, 0) : edge + unsure] = np.nan

    def move_within_frame(self, delay: Delay) -> None:
        """Interpolate the rest of the way."""
        share = delay.frames - round(delay.frames)
        chosen = np.isin(self.site_of, delay.sites) & bool(share)
        for values, is_angle in zip(self._writable(chosen), self.is_angle[chosen], strict=True):
            values[:] = later_by(values, is_angle, share)

    def clock_steps(self) -> None:
        """Turn the angles back to where the clock stood at first."""
        chosen = np.flatnonzero(self.of(*_PHASORS))
        angles, voltages = self.is_angle[chosen], self.of("vm", "va")[chosen]
        series, by_clock = [self.series[at] for at in chosen], defaultdict(list)
        for step in clock_steps(series, angles, voltages, self.stations[chosen], self.dt):
            by_clock[step.turned.tobytes()].append(step)
        drifted, strayed, offsets = self.no_flags(), self.no_flags(), defaultdict(list)
        for steps in by_clock.values():
            turned, still = chosen[steps[0].turned], chosen[angles & voltages & ~steps[0].turned]
            other = min((self.series[at] for at in still), key=lambda x: np.isnan(x).sum())
            sites, first = np.unique(self.site_of[turned]), 0
            spoilt, moved = np.isin(self.site_of, sites), self._writable(turned)
            if repeats := is_sawtooth(steps, moved[0] - other):
                first = max(2 * steps[0].after - steps[1].after, 0)
            for step in steps:
                relative = moved[0][first : step.after + 1] - other[first : step.after + 1]
                relative = wrap(relative[: step.before + 1 - first] - relative[-1])
                found = (0, True) if repeats else departure(relative, step.angle)
                rows = slice(first + found[0] if found else 0, step.before + 1)
                if not found:
                    for site in sites.tolist():
                        offsets[site].append(step)
                    for values in moved:
                        values[step.after :] -= step.angle
                elif found[1]:
                    for values in moved:
                        values[rows] += np.linspace(0, step.angle, len(values[rows]))
                    for at in np.flatnonzero(spoilt).tolist():
                        drifted[at][rows] = True
                else:
                    for at in np.flatnonzero(spoilt & self.of(*TIMED_BY_THE_CLOCK)).tolist():
                        strayed[at][rows] = True
                for values in self._writable(spoilt & (step.after > step.before + 1)):
                    values[step.before + 1 : step.after] = np.nan
                # A frequency is the slope of the angle, and spikes with its step.
                for values in self._writable(spoilt & self.of("freq")):
                    values[step.before : step.after + 2] = np.nan
                first = step.after
        self._report("clock drift", drifted, action="turned back")
        self._mask("clock glitch", strayed)
        for site in sorted(offsets):
            self._report_offsets(site, sorted(offsets[site], key=lambda step: step.after))

    def _report_offsets(self, site: int, steps: list[ClockStep]) -> None:
        """A row for each time in which the clock stood off its first setting."""
        angles, edges = [step.angle for step in steps], [step.after for step in steps]
        spans = pairwise([*edges, self.n_rows])
        for offset, span in zip(wrap(np.cumsum(angles)), spans, strict=True):
            if abs(offset) > np.abs(angles).min() / 4:
                times, degrees = [self._span(*span)], float(np.rad2deg(offset))
                self.faults.append(fault("clock step", self.sites[site], times, degrees=degrees))

    def glitches(self) -> None:
        """Spikes, and excursions of a clock."""
        spikes, strayed = find_glitches(self, least=_LEAST_STRAY)
        self._mask("clock glitch", strayed)
        self._mask("spike", spikes)

    def lone_steps(self) -> None:
        """Nothing tells which level is right, so a gap keeps every estimate from spanning one."""
        found = defaultdict(list)
        for at in np.flatnonzero(self.of("vm", "im")).tolist():
            others = np.flatnonzero((self.stations == self.stations[at]) & self.of(*_PHASORS))
            if set(self.quantities[others]) == set(_PHASORS):
                others = others[others != at]
                beside = [self.series[k] for k in others], self.is_angle[others]
                for row, share in lone_steps(self.series[at], *beside, self.dt):
                    found[row].append((at, share))
        for row, ((at, share), *elsewhere) in found.items():
            if not elsewhere:
                stop, site = row + longest_interpolation(self.dt) + 1, self.sites[self.site_of[at]]
                self._writable([at])[0][row:stop] = np.nan
                spans, names = [self._span(row, stop)], [self.columns[at]]
                self.faults.append(fault("ratio step", site, spans, names, percent=100 * share))

    def _at_site(self, site: int) -> list[int]:
        return np.flatnonzero(self.site_of == site).tolist()

    def _writable(self, chosen: Any) -> list[Array]:
        """These channels, which are copied when they are first changed."""
        chosen = np.arange(len(self.series))[chosen].tolist()
        for at in set(chosen) - self._changed:
            self.series[at] = self.series[at].copy()
        self._changed.update(chosen)
        return [self.series[at] for at in chosen]

    def _span(self, start: int, stop: int) -> tuple[float, float]:
        """The times of the first and the last of these rows."""
        near: Array = np.searchsorted(self.rows, [start - 1, stop]).repeat(2) - [1, 0, 1, 0]
        near = np.unique(near.clip(0, len(self.rows) - 1))
        rows, ticks = self.rows[near], self._ticks[near]
        first, last = np.interp([start - 1, stop], rows, ticks, -1, self._ticks[-1] + 1)
        return round(float(first + 1) * self.dt, 6), round(float(last - 1) * self.dt, 6)

    def _mask(self, kind: str, flags: Flags) -> None:
        flags = {at: own & ~np.isnan(self.series[at]) for at, own in flags.items()}
        flags = {at: own for at, own in flags.items() if own.any()}
        self._report(kind, flags)
        for values, own in zip(self._writable(list(flags)), flags.values(), strict=True):
            values[own] = np.nan

    def _report(self, kind: str, flags: Flags, **figures: Any) -> None:
        """A fault for each site that `flags` marks, or one for all of them."""
        if not flags:
            return
        live = [at for at, values in enumerate(self.series) if not np.isnan(values).all()]
        everywhere = np.zeros(self.n_rows, bool)
        if live and len(self.sites) > 1 and flags.keys() >= set(live):
            everywhere = np.all([flags[at] for at in live], axis=0)
        for spans in episodes(map(self._span, *run_edges(everywhere))):
            self.faults.append(fault(kind, None, spans, **figures))
        for site in np.unique(self.site_of[list(flags)]):
            own = self._at_site(site)
            hit = [at for at in own if at in flags]
            starts, stops = run_edges(np.any([flags[at] for at in hit], axis=0))
            alone = [not everywhere[a + 1 : b - 1].all() or not everywhere[a:b].any()
                     for a, b in zip(starts, stops, strict=True)]  # fmt: skip
            names = [self.columns[at] for at in hit] if len(hit) < len(own) or len(own) == 1 else []
            for spans in episodes(map(self._span, starts[alone], stops[alone])):
                self.faults.append(fault(kind, self.sites[site], spans, names, **figures))
