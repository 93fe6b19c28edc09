"""Bring rotor speeds to electrical rad/s less synchronous speed."""

from glob import escape
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError, listing
from skpmu.io._meaning import Meaning
from skpmu.io._report import QualityReport, mention
from skpmu.io.dialects._dialect import Dialect
from skpmu.io.frames._nominal import nominal_for
from skpmu.io.frames._physics import TURNS, nominal_near
from skpmu.numerics._unwrap import TURN

# How closely the angles must follow the speeds. The trapezoidal rule errs by up to 2 %.
_TOLERANCE = 0.05


class SpeedReading(NamedTuple):
    """One way to read the angles and speeds of some machines."""

    angle_unit: str
    speed_unit: str
    nominal: float | None = None  # in Hz, for speeds per unit

    @property
    def turn_per_speed(self) -> float:
        """The factor k in d(delta)/dt = k omega."""
        hertz = {"rad/s": 1 / TURN, "Hz": 1.0, "pu": self.nominal or np.nan}[self.speed_unit]
        return hertz * TURNS[self.angle_unit]


def reading_shown(
    factor: float | None, angle_unit: str | None, speed_unit: str | None, nominal: float | None
) -> SpeedReading | None:
    """The units that give a measured `turn_per_speed`, and depart least from the stated ones."""
    speeds = [("rad/s", None), ("Hz", None), *(("pu", f) for f in (nominal, 50.0, 60.0) if f)]
    readings = [SpeedReading(angle, *speed) for angle in ("rad", "deg") for speed in speeds]
    ranked = [
        (
            (angle_unit not in (None, r.angle_unit)) + (speed_unit not in (None, r.speed_unit)),
            miss,
            r,
        )
        for r in readings
        if factor and (miss := abs(factor / r.turn_per_speed - 1)) < _TOLERANCE
    ]
    return min(ranked, key=lambda entry: entry[:2])[2] if ranked else None


def unit_by_level(speeds: Array, nominal: float | None) -> str | None:
    """The unit in which the speeds are near synchronous speed; None for a deviation from it."""
    low, level, high = np.quantile(speeds[np.isfinite(speeds) & (speeds != 0)], [0.25, 0.5, 0.75])
    if abs(level - 1) < 0.02 and high - low < 0.02:
        return "pu"
    if high - low > 0.1 * abs(level):
        return None
    if nominal_near(level, nominal):
        return "Hz"
    return "rad/s" if nominal_near(level / TURN, nominal) else None


def conversion(
    meanings: list[Meaning],
    speeds: Array,
    shown: SpeedReading | None,
    dialect: Dialect,
    report: QualityReport,
) -> tuple[float, float]:
    """Scale and offset to rad/s of speed columns that share a unit."""
    first, names = meanings[0], listing(meaning.source for meaning in meanings)
    level = float(np.median(speeds[np.isfinite(speeds) & (speeds != 0)]))
    by_level = unit_by_level(speeds, report.nominal_frequency)
    promised = first.unit or ("rad/s" if first.native else None)
    unit = shown.speed_unit if shown and first.unit != "rpm" else first.unit or by_level or promised
    if unit not in ("rad/s", "Hz", "pu", "rpm") or (unit == "rpm" and level < 50):
        raise ReadError(
            f"The unit of the speed {names} is unknown. Give it as [pu], [Hz] or [rad/s], as in "
            f"{spelled(columns={_pattern_of(meanings): 'omega [pu]'})}."
        )
    if unit == "rpm":
        nominal = nominal_for(first.source, dialect, 0, report)
        pole_pairs = max(1, round(60 * nominal / level))
        scale, synchronous = TURN * pole_pairs / 60, 60 * nominal / pole_pairs
    elif unit == "pu":
        _adopt(shown and shown.nominal, report)
        scale = TURN * nominal_for(first.source, dialect, 0, report)
        synchronous = float(level > 0.5)
    else:
        scale = TURN if unit == "Hz" else 1.0
        found = nominal_near(level * scale / TURN, report.nominal_frequency)
        _adopt(found, report)
        synchronous = (found or 0) * TURN / scale
    if scale != 1 or synchronous:
        form = f"in {unit}" if synchronous else f"as a deviation in {unit}"
        if first.unit == unit or (not promised and (shown or dialect.is_simulator)):
            mention(report.notes, f"Speeds {form} were converted to rad/s less synchronous speed")
        else:
            mention(report.assumptions, f"{names} behaved as speeds {form}, and were converted")
    return scale, -scale * synchronous


def _pattern_of(meanings: list[Meaning]) -> str:
    """A key of ``columns`` for all these columns: what their names share at both ends."""
    names = [meaning.source for meaning in meanings]
    start, end = _shared_start(names), _shared_start([name[::-1] for name in names])[::-1]
    return names[0] if len(set(names)) == 1 else f"{escape(start)}*{escape(end)}"


def _shared_start(names: list[str]) -> str:
    letters = takewhile(lambda same: len(set(same)) == 1, zip(*names, strict=False))
    return "".join(same[0] for same in letters)


def _adopt(nominal: float | None, report: QualityReport) -> None:
    """Take the nominal frequency that the speeds show, unless another is known."""
    report.nominal_frequency = report.nominal_frequency or nominal
    if nominal and nominal != report.nominal_frequency:
        mention(
            report.assumptions,
            f"The speeds are those of a {nominal:g} Hz grid, not one of "
            f"{report.nominal_frequency:g} Hz; check {spelled(nominal_frequency=...)}",
        )
