"""Turn the values that are no measurements into NaN."""

from collections import defaultdict

import numpy as np

from skpmu._typing import Array
from skpmu.io._meaning import ANGLE_LIKE, FLAGS, Meaning
from skpmu.io._report import QualityReport, count, mention
from skpmu.io.containers._status import HARMLESS, INVALID, UNSYNCHRONISED
from skpmu.numerics._runs import run_edges
from skpmu.numerics._unwrap import TURN, wrap

# No voltage angle moves so far, in rad, from one frame to the next.
_LEAP = 0.3
# The most rows over which a wrap that a historian interpolated is looked for.
LONGEST_SMEAR = 150


class Dropouts:
    """Masks the columns of one station in place, batch after batch."""

    def __init__(self, meanings: list[Meaning], report: QualityReport) -> None:
        self._meanings, self._report = meanings, report
        self._sites: dict[str, dict[str, int]] = defaultdict(dict)
        for j, meaning in enumerate(meanings):
            self._sites[meaning.site][meaning.role] = j
        self._last_angle: dict[int, float] = {}
        self._scopes = {j: self._scope(m) for j, m in enumerate(meanings) if m.role in FLAGS}

    def _scope(self, flag: Meaning) -> list[int]:
        """The channels that a flag speaks for: those of its station, or all if it names none."""
        # A longer site with a flag of its own, such as PMU_2 beside PMU, is another station.
        flagged = {m.site for m in self._meanings if m.role == flag.role}
        longer = [site for site in flagged - {flag.site} if _is_within(site, flag.site)]
        own = [
            j
            for j, m in enumerate(self._meanings)
            if m.role not in FLAGS and (not flag.site or _is_within(m.site, flag.site))
        ]
        if not own:
            mention(self._report.unrecognised_columns, flag.source)
        return [j for j in own if not any(_is_within(self._meanings[j].site, s) for s in longer)]

    def mask_flagged(self, values: Array) -> None:
        """Mask the frames that a flag marks bad, and the angles of those without a clock."""
        flagged = np.zeros(len(values), dtype=bool)
        for flag, scope in self._scopes.items():
            verdicts = values[:, flag]
            if (verdicts == HARMLESS).any():
                line = "Frames whose status is not zero but has no error or sync bit were kept"
                mention(self._report.notes, line)
            timed = [j for j in scope if self._meanings[j].role in ANGLE_LIKE]
            for verdict, columns in ((INVALID, scope), (UNSYNCHRONISED, timed)):
                if columns:
                    flagged |= verdicts == verdict
                    values[np.ix_(verdicts == verdict, columns)] = np.nan
        count(self._report, "flagged_frames", flagged.sum())

    def mask_dead_phasors(self, values: Array, is_lost_whole: bool) -> None:
        """Mask phasors of zero magnitude, and with a dead voltage the frequency taken from it."""
        for site in self._sites.values():
            for magnitude, angle, derived in (("vm", "va", ("freq",)), ("im", "ia", ())):
                if magnitude not in site:
                    continue
                size = values[:, site[magnitude]]
                if angle in site:
                    is_filler = is_lost_whole or values[:, site[angle]] == 0
                    self._mask(values, np.isnan(size) & is_filler, site[angle])
                dead = size == 0
                for role in (magnitude, angle, *derived):
                    if role in site:
                        self._mask(values, dead, site[role])

    def mask_impossible(self, values: Array) -> None:
        """In rad and Hz: mask frequencies that no grid has, and zeros that break into an angle."""
        nominal = self._report.nominal_frequency or 55.0
        for site in self._sites.values():
            lost = np.zeros(len(values), dtype=bool)
            if "freq" in site:
                hertz = values[:, site["freq"]]
                lost = (hertz < 0.5 * nominal) | (hertz > 1.5 * nominal)
                self._mask(values, lost, site["freq"])
            if "va" in site and "vm" not in site:
                angle = site["va"]
                self._mask(values, lost & (values[:, angle] == 0), angle)
                if not self._meanings[angle].native:
                    self._mask(values, self._leaps_to_zero(values[:, angle], angle), angle)

    def mask_smeared_wraps(self, values: Array) -> None:
        """Mask the angles, in rad, that a historian made up on a line from +180 to -180 degrees."""
        for j, meaning in enumerate(self._meanings):
            if meaning.role in ("va", "ia"):
                for start, stop in _smears(values[:, j]):
                    count(self._report, "smeared_cells", stop - start - 1)
                    values[start + 1 : stop, j] = np.nan

    def _leaps_to_zero(self, angle: Array, column: int) -> Array:
        """Where an angle is exactly zero although its last other reading was far from zero."""
        readings = np.r_[self._last_angle.get(column, 0.0), angle]
        rows = np.where(np.nan_to_num(readings) != 0, np.arange(len(readings)), 0)
        last = readings[np.maximum.accumulate(rows)]
        self._last_angle[column] = last[-1]
        return (angle == 0) & (np.cos(last[1:]) < np.cos(_LEAP))

    def _mask(self, values: Array, rows: Array, column: int) -> None:
        if rows.any():
            count(self._report, "dropout_cells", np.isfinite(values[rows, column]).sum())
            values[rows, column] = np.nan


def _is_within(site: str, station: str) -> bool:
    return bool(station) and site.startswith(station) and not site[len(station) :][:1].isalnum()


def _smears(angle: Array) -> list[tuple[int, int]]:
    """The rows between which an otherwise calm angle sweeps one way through a whole turn."""
    steps = np.diff(angle)
    sizes = np.abs(steps)
    is_neither_calm_nor_wrap = sizes[sizes > TURN / LONGEST_SMEAR] < TURN - _LEAP
    if not is_neither_calm_nor_wrap.any() or np.nanmax(angle) - np.nanmin(angle) > 1.001 * TURN:
        return []
    fast = max(TURN / LONGEST_SMEAR, 3 * np.nanmedian(sizes))
    found = []
    for sign in (1, -1):
        starts, stops = run_edges(sign * steps > fast)
        is_turn = (stops - starts > 1) & (sign * (angle[stops] - angle[starts]) > 0.85 * TURN)
        for start, stop in zip(starts[is_turn], stops[is_turn], strict=True):
            # A slipping pole sweeps as well, but then wraps.
            beside = np.r_[steps[max(0, start - 1) : start], steps[stop : stop + 1]]
            inside = np.abs(wrap(angle[start + 1 : stop] - angle[start]))
            if not (np.abs(beside) > np.pi).any() and inside.max() > max(_LEAP, fast):
                found.append((int(start), int(stop)))
    return found
