"""From the rows of one station to clean channels on the frame grid."""

from dataclasses import replace

import numpy as np

from skpmu._typing import Array
from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError, UnusableFile, listing
from skpmu.io._meaning import FLAGS, MODEL_STATES, RECTANGULAR, Meaning
from skpmu.io._report import count, mention
from skpmu.io.containers._cells import is_plain, is_unreadable
from skpmu.io.dialects._dialect import Dialect
from skpmu.io.dialects._layout import Advice
from skpmu.io.frames._context import Context, Portion
from skpmu.io.frames._dropouts import LONGEST_SMEAR, Dropouts
from skpmu.io.frames._units import Converter
from skpmu.io.frames._unwrap import Unwrapper
from skpmu.io.time._clock import Clock
from skpmu.io.time._frame_grid import first_stray, plain, rate_of
from skpmu.io.time._order import RELABEL_REACH, in_order, relabel_repeats
from skpmu.io.time._resample import Resampler, final_rows
from skpmu.io.time._rounding import Rounding
from skpmu.io.time._stamps import SECOND, StampReader
from skpmu.io.time._steps import counted_seconds, natural_rate, needs_resampling


class Station:
    """Cleans consecutive batches of rows that share one set of columns."""

    def __init__(
        self,
        meanings: list[Meaning],
        dialect: Dialect,
        context: Context,
        angle_units: set[str],
        advice: Advice,
    ) -> None:
        self._context, self._report, self._dialect = context, context.report, dialect
        self._advice = advice
        self._pairs, self._meanings = _as_polar(meanings)
        self._kept = [j for j, meaning in enumerate(self._meanings) if meaning.role not in FLAGS]
        self.channels = [self._meanings[j] for j in self._kept]
        self._clock = Clock(context.options.timezone, self._report)
        self._units = Converter(self._meanings, dialect, angle_units, context.options, self._report)
        self._dropouts = Dropouts(self._meanings, self._report)
        self._held = (np.empty(0, dtype=np.int64), np.empty((0, len(meanings))))
        self._rounding: Rounding | None = None
        self._tail = self._held
        self._has_rate = self._is_solver = self.resamples = False

    def push(self, stamps: Array, values: Array, reader: StampReader, last: bool) -> Portion | None:
        """Take more rows, which may be overwritten, and return those that are finished."""
        stamps = self._clock.steady(stamps, reader)
        if len(self._held[0]):
            stamps = np.r_[self._held[0], stamps]
            values = np.asfortranarray(np.vstack([self._held[1], values]))
        if not len(stamps):
            return self._finish(stamps, values, last) if len(self._tail[0]) else None
        self._context.check_span(stamps, reader.dated)
        steps = np.diff(stamps)
        if (steps < 0).sum() > 2 * (steps > 0).sum():  # newest first
            count(self._report, "unordered_rows", len(stamps))
            stamps, values = stamps[::-1], values[::-1]
        if not self._has_rate:
            self._find_rate(stamps, values, reader.dated)
        if self.resamples:  # the filter needs the whole record
            self._held = (stamps[:0], values[:0]) if last else (stamps, values)
            return self._resampled(stamps, values) if last else None
        if self._rounding:
            stamps = self._rounding.coarse(stamps)
        cut = len(stamps) if last else _quiet_cut(stamps)
        self._held = (stamps[cut:].copy(), values[cut:].copy())
        ticks, values = self._place(stamps[:cut], values[:cut])
        if len(ticks):
            self._clean(ticks, values)
        return self._finish(ticks, values, last)

    def _find_rate(self, stamps: Array, values: Array, dated: bool) -> None:
        context, given = self._context, self._context.options.rate
        is_model = any(m.native or m.role in MODEL_STATES for m in self.channels)
        origin = "dated" if dated else "model" if is_model else "undated"
        if self._dialect.is_simulator:
            origin = "simulator"
        self._is_solver = origin in ("simulator", "model")
        # A simulator repeats a stamp at each switching, which is no rounding.
        if origin != "simulator" or np.mean(np.diff(stamps, prepend=0) == 0) > 0.3:
            self._rounding = Rounding.detect(stamps, values, given)
        if not self._rounding and origin != "simulator":
            self._rounding = Rounding.of_bunches(stamps, given)
        if self._rounding:
            rate: float | None = self._rounding.rate
            stamps = stamps[:1] // SECOND * SECOND
            how = "rounded to" if self._rounding.pause is None else "bunched every"
            line = f"Stamps {how} {self._rounding.resolution / SECOND:g} s were spread over"
            mention(self._report.assumptions, f"{line} their frames; the start is as uncertain")
        else:
            # Where each device stamps its own rows, only one channel's stamps show the step.
            filled = np.isfinite(values)[:, self._kept]
            n_filled = [np.count_nonzero(own) for own in filled.T]
            if filled.any(axis=1).sum() > 1.5 * max(n_filled) and max(n_filled) > 1:
                stamps = stamps[filled[:, np.argmax(n_filled)]]
            if context.grid and len(stamps) < 10:
                return
            self.resamples = needs_resampling(stamps, given, origin)
            if self.resamples:
                rate = given or (context.grid.rate if context.grid else natural_rate(stamps))
                stamps = stamps[:1] // SECOND * SECOND * dated
            else:
                rate = rate_of(stamps, given)
        if rate:
            context.grid_for(stamps, rate, dated)
        elif context.grid is None:
            raise UnusableFile(
                f"All rows have the same stamp. Give {spelled(rate=...)} and "
                f"{self._advice.no_clock}."
            )
        self._has_rate = True

    def _place(self, stamps: Array, values: Array) -> tuple[Array, Array]:
        """Distinct, increasing frame numbers and their rows."""
        grid, report = self._context.grid, self._report
        if grid is None or not len(stamps):
            return stamps, values
        frames = grid.frames(stamps)
        if self._rounding:
            ticks, certain = self._rounding.ticks(stamps, grid)
            count(report, "unplaced_rows", (~certain).sum())
            ticks, frames, values = ticks[certain], frames[certain], values[certain]
        else:
            ticks = np.rint(frames).astype(np.int64)
            if not self._context.options.rate and (row := first_stray(frames)) is not None:
                raise ReadError(
                    f"The rate changes, or the stamps leave the grid of {grid.rate:g} frames/s, at "
                    f"{grid.index(ticks[row : row + 1])[0]}. Split the record there, "
                    f"or read it whole with {spelled(rate=plain(grid.rate))}."
                )
        count(report, "snapped_stamps", (np.abs(frames - ticks) > 2e-6 * grid.rate).sum())
        count(report, "relabelled_stamps", relabel_repeats(ticks, values))
        self._mask_unreadable(values)
        return self._in_order(ticks, values)

    def _mask_unreadable(self, values: Array) -> None:
        for j in self._kept:
            if is_plain(values[:, j]):
                continue
            unreadable = is_unreadable(values[:, j])
            count(self._report, "unreadable_cells", unreadable.sum())
            count(self._report, "empty_cells", np.isnan(values[:, j]).sum())
            values[unreadable, j] = np.nan

    def _in_order(self, ticks: Array, values: Array) -> tuple[Array, Array]:
        distinct, merged, n_conflicts = in_order(ticks, values, self._report)
        if n_conflicts > max(3, 0.3 * len(ticks)):
            raise ReadError(
                f"{n_conflicts:,} of {len(ticks):,} rows repeat a stamp with other values. "
                f"If they are of several stations, name that column: {self._advice.station}. "
                f"If the stamps are rounded, give {spelled(rate=...)} and {self._advice.no_clock}."
            )
        return distinct, merged

    def _clean(self, frames: Array, values: Array) -> None:
        """Make the rows polar, mask their dropouts and convert their units, in place."""
        assert self._context.grid is not None
        for real, imaginary in self._pairs:
            phasor = values[:, real] + 1j * values[:, imaginary]
            values[:, real], values[:, imaginary] = np.abs(phasor), np.angle(phasor)
        self._dropouts.mask_flagged(values)
        # In a simulation, a bolted fault has no voltage and an open line no current.
        is_measured = not self._dialect.is_simulator
        if is_measured:
            self._dropouts.mask_dead_phasors(values, self._dialect.loses_whole_phasors)
        self._units.convert(frames, values, self._context.grid.rate)
        if is_measured:
            self._dropouts.mask_impossible(values)

    def _finish(self, ticks: Array, values: Array, last: bool) -> Portion | None:
        """The piece of some clean rows. The last few wait, as they may begin a smeared wrap."""
        if len(self._tail[0]):
            values = np.asfortranarray(np.vstack([self._tail[1], values]))
            ticks, values = self._in_order(np.r_[self._tail[0], ticks], values)
        if not len(ticks):
            return None
        if not self._dialect.is_simulator:
            self._dropouts.mask_smeared_wraps(values)
        cut = len(ticks) if last else len(ticks) - min(LONGEST_SMEAR, len(ticks) // 2)
        self._tail = (ticks[cut:].copy(), values[cut:].copy())
        has_flags = len(self._kept) < values.shape[1]
        return Portion(
            ticks[:cut], values[:cut, self._kept] if has_flags else values[:cut], self.channels
        )

    def _resampled(self, stamps: Array, values: Array) -> Portion | None:
        grid, report = self._context.grid, self._report
        assert grid is not None
        stands = final_rows(stamps, self._advice.station)
        count(report, "unordered_rows", (~stands).sum())
        stamps, values = stamps[stands], values[stands]
        frames = counted_seconds((stamps - grid.origin) / SECOND) * grid.rate
        self._mask_unreadable(values)
        self._clean(frames, values)
        values = values[:, self._kept]
        Unwrapper([c.role for c in self.channels], grid.rate, report).unwrap(frames, values)
        resampler = Resampler(frames, len(self.channels), self._is_solver)
        steps = np.diff(stamps) / SECOND
        mention(
            report.assumptions,
            f"Steps of {steps.min():.3g} to {steps.max():.3g} s were "
            f"{'filtered and ' * (resampler.factor > 1)}resampled to {grid.rate:g} frames/s; "
            f"{spelled(rate=...)} chooses another",
        )
        if not len(resampler.ticks):
            return None
        return Portion(resampler.ticks, resampler.resample(values), self.channels)


def _as_polar(meanings: list[Meaning]) -> tuple[list[tuple[int, int]], list[Meaning]]:
    """Columns of real and imaginary parts, and the meanings once they are magnitude and angle."""
    position = {(m.role, m.site): j for j, m in enumerate(meanings)}
    pairs, polar, strays = [], list(meanings), {}
    for j, meaning in enumerate(meanings):
        if meaning.role not in RECTANGULAR:
            continue
        kind, is_real = meaning.role[0], meaning.role[1] == "r"
        other = position.get((kind + ("i" if is_real else "r"), meaning.site))
        if other is None or any((kind + part, meaning.site) in position for part in "ma"):
            strays[meaning.source] = "ignore"
        elif is_real:
            pairs.append((j, other))
            polar[j] = replace(meaning, role=kind + "m")
        else:
            polar[j] = replace(meaning, role=kind + "a", unit="rad")
    if strays:
        raise ReadError(
            f"{listing(strays)} is a rectangular part that lacks its partner or repeats a polar "
            f"phasor. Say what it is, or give {spelled(columns=strays)}."
        )
    return pairs, polar


def _quiet_cut(stamps: Array) -> int:
    """A late row at which to stop, so that repeated stamps and their neighbours stay together."""
    start = max(0, len(stamps) - 20_000)
    steps = np.diff(stamps[start:])
    moves = steps > SECOND // 500  # devices stamp the same frame up to a millisecond apart
    width = 2 * RELABEL_REACH + 2
    if len(moves) > width:
        quiet = np.flatnonzero(np.convolve(moves, np.ones(width), "valid") == width)
        if len(quiet):
            return start + int(quiet[-1]) + width // 2
    cuts = np.flatnonzero(moves if moves.any() else steps)
    return start + int(cuts[-1]) + 1 if len(cuts) else start
