"""Unwrap angles batch after batch, across gaps too."""

from collections import defaultdict

import numpy as np

from skpmu._typing import Array
from skpmu.frame._channels import ANGLES
from skpmu.io._report import QualityReport, mention
from skpmu.numerics._unwrap import TURN

_SHORT_GAP = 0.25  # s; within it the nearest turn is right for any deviation under 2 Hz
_SLOPE_SPAN = 2.0  # s before a gap over which an angle's speed is measured
_SURE_GAP = 5.0  # s for which that speed surely tells the turn
_LONGEST_FORECAST = 30.0  # s beyond which it tells nothing
_SAME_GRID = 0.01 * TURN  # rad/s within which two angles turn together
_PERHAPS_SAME_GRID = 0.05 * TURN


class Unwrapper:
    """Adds whole turns to angle columns so that they run on from the batch before.

    Across a gap an angle keeps its distance to another that turned with it, so that differences
    between stations hold. With no such angle, it keeps its own speed.
    """

    def __init__(self, roles: list[str], rate: float, report: QualityReport) -> None:
        self._columns = [j for j, role in enumerate(roles) if role in ANGLES]
        self._is_rotor = [roles[j] == "delta" for j in self._columns]
        self._rate, self._report = rate, report
        self._span = max(1, round(_SLOPE_SPAN * rate))
        # The last readings of every angle, as returned, and the very last as read.
        self._ticks = np.empty(0, dtype=np.int64)
        self._unwrapped = np.empty((0, len(self._columns)))
        self._last_read = np.full(len(self._columns), np.nan)
        self._has_left_turn, self._has_wrapped = np.zeros((2, len(self._columns)), dtype=bool)

    def unwrap(self, ticks: Array, values: Array) -> None:
        """Add their turns to the angles, in rad, among the next rows, in place."""
        n_old = len(self._ticks)
        ticks = np.r_[self._ticks, ticks]
        angles = np.empty((len(ticks), len(self._columns)), order="F")
        angles[:n_old] = self._unwrapped
        gaps: dict[int, list[tuple[int, int]]] = defaultdict(list)
        recent = np.zeros(len(ticks), dtype=bool)
        is_known = np.empty(0, dtype=bool)
        for j, angle in enumerate(angles.T):
            angle[n_old:] = values[:, self._columns[j]]
            # The angles of a record mostly have their gaps in common.
            if not np.array_equal(is_known, is_known := np.isfinite(angle)):
                rows = np.flatnonzero(is_known)
                known = ticks[rows]
                recent[rows[known >= known[-1] - self._span] if len(rows) else rows] = True
                first = max(0, np.searchsorted(rows, n_old) - 1)
                rows, longest = rows[first:], max(1, _SHORT_GAP * self._rate)
                before_gaps = np.flatnonzero(np.diff(known[first:]) > longest)
            if len(rows):
                self._add_turns(j, angle, rows, n_old)
                for k in before_gaps if self._is_wrapped(j) else ():
                    gaps[rows[k + 1]].append((j, rows[k]))
        self._bridge(gaps, ticks, angles)
        self._ticks, self._unwrapped = ticks[recent], angles[recent]
        for column, angle in zip(self._columns, angles.T, strict=True):
            values[:, column] = angle[n_old:]

    def _add_turns(self, column: int, angle: Array, rows: Array, n_old: int) -> None:
        """Make an angle run on at these rows, of which the first may be of the batch before."""
        readings, turns = angle[rows], 0.0
        if rows[0] < n_old:
            turns = np.rint((readings[0] - self._last_read[column]) / TURN)
            readings[0] = self._last_read[column]
        self._last_read[column] = readings[-1]
        steps = np.diff(readings)
        jumps = np.flatnonzero(np.abs(steps) > np.pi)
        # An angle that is unwrapped already must be left alone.
        n_outside = np.count_nonzero((readings < -np.pi - 0.01) | (readings > TURN + 0.01))
        self._has_left_turn[column] |= n_outside > 0.05 * len(rows) * (not self._is_rotor[column])
        self._has_wrapped[column] |= (np.abs(steps[jumps]) > 0.9 * TURN).any()
        jumps = jumps if self._is_wrapped(column) else jumps[:0]
        added = TURN * (turns - np.r_[0, np.cumsum(np.rint(steps[jumps] / TURN))])
        starts = np.r_[max(rows[0], n_old), rows[jumps + 1], len(angle)]
        angle[starts[0] :] += np.repeat(added, np.diff(starts))

    def _is_wrapped(self, column: int) -> bool:
        """Phasors are wrapped unless they show otherwise, and rotor angles the other way round."""
        is_expected = self._has_wrapped[column] or not self._is_rotor[column]
        return bool(is_expected and not self._has_left_turn[column])

    def _bridge(self, gaps: dict[int, list[tuple[int, int]]], ticks: Array, angles: Array) -> None:
        """Add the turns made during long gaps, in the order in which the gaps end."""
        added, done = np.zeros(angles.shape[1]), 0
        for end in sorted(gaps):
            angles[done : end + 1] += added
            done = end + 1
            settled = np.isfinite(angles[end])
            settled[[j for j, _ in gaps[end]]] = False
            speeds = {
                start: self._speeds(ticks, angles, start) for start in {s for _, s in gaps[end]}
            }
            for j, start in gaps[end]:
                advances, speed = angles[end] - angles[start], speeds[start]
                seconds = (ticks[end] - ticks[start]) / self._rate
                expected = self._expected(j, np.where(settled, advances, np.nan), speed, seconds)
                turns = TURN * np.rint((expected - advances[j]) / TURN)
                angles[end, j] += turns
                added[j] += turns
                settled[j] = True
        if gaps:
            angles[done:] += added

    def _speeds(self, ticks: Array, angles: Array, row: int) -> Array:
        """Speed of each angle up to a row, in rad/s, NaN where it is unknown."""
        first = int(np.searchsorted(ticks, ticks[row] - self._span))
        window = angles[first : row + 1]
        earliest = np.isfinite(window).argmax(axis=0)
        seconds = (ticks[row] - ticks[first + earliest]) / self._rate
        advance = window[-1] - window[earliest, np.arange(window.shape[1])]
        return advance / np.where(seconds > 0, seconds, np.nan)

    def _expected(self, column: int, advances: Array, speeds: Array, seconds: float) -> float:
        """How far an angle turned during a gap, given the advances that are already known."""
        apart = np.abs(speeds - speeds[column]) if np.isfinite(speeds[column]) else 0 * advances
        peers = np.isfinite(advances) & (apart < _SAME_GRID)
        if not peers.any() and seconds > _SURE_GAP:
            line = f"Across gaps over {_SURE_GAP:g} s the angles may be off by whole turns"
            mention(self._report.notes, line)
            peers = np.isfinite(advances) & (apart < _PERHAPS_SAME_GRID)
        if peers.any():
            return float(np.median(advances[peers]))
        return float(np.nan_to_num(speeds[column])) * min(seconds, _LONGEST_FORECAST)
