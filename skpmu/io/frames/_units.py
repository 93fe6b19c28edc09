"""Settle the unit of each angle, frequency and speed, from the header and the physics."""

from collections import defaultdict

import numpy as np

from skpmu._typing import Array
from skpmu.frame._channels import ANGLES, parse_channel
from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError, listing
from skpmu.io._meaning import Meaning
from skpmu.io._options import Options
from skpmu.io._report import QualityReport, assume, mention
from skpmu.io.dialects._dialect import Dialect
from skpmu.io.frames import _physics, _speeds
from skpmu.io.frames._nominal import nominal_for
from skpmu.io.frames._physics import TURNS
from skpmu.numerics._unwrap import TURN

_HERTZ = {"hz": 1.0, "mhz": 1e-3}
_MOST_DEVIATION = 5.0  # Hz; protection trips a grid long before
_USUAL_DEVIATION = 0.5
_EVIDENCE_SECONDS = 60
_SPELLED = {"rad": "radians", "deg": "degrees", "hz": "Hz", "mhz": "mHz"}


class Converter:
    """Converts the columns of one station. Each is settled once, when it first has values.

    ``elsewhere`` collects the angle units found in the stations of the same table.
    """

    def __init__(
        self,
        meanings: list[Meaning],
        dialect: Dialect,
        elsewhere: set[str],
        options: Options,
        report: QualityReport,
    ) -> None:
        self._meanings, self._dialect, self._elsewhere = meanings, dialect, elsewhere
        self._options, self._report = options, report
        self._angles: dict[int, str] = {}
        self._linear: dict[int, tuple[float, float]] = {}  # scale and offset to Hz or rad/s

    def convert(self, frames: Array, values: Array, rate: float) -> None:
        """Bring the rows at these positions on the frame grid to rad, Hz and rad/s, in place."""
        self._frames, self._rate = frames, rate
        roles = (*ANGLES, "freq", "omega")
        live = [
            j for j, m in enumerate(self._meanings) if m.role in roles and _is_live(values[:, j])
        ]

        def having(*roles: str) -> list[int]:
            return [j for j in live if self._meanings[j].role in roles]

        # Absolute frequencies go first, and then the speeds, since they tell the nominal one.
        for j in having("freq"):
            if j not in self._linear and not self._counts_millihertz(j, having("va"), values):
                self._settle_absolute(j, values[:, j])
        self._settle_speeds([j for j in having("omega") if j not in self._linear], values)
        absolute = [j for j in having("freq") if self._linear.get(j) == (1.0, 0.0)]
        for j in having("freq"):
            if j not in self._linear:
                self._settle_relative(j, values, self._partner(j, having("va", "ia")), absolute)
        for j, meaning in enumerate(self._meanings):
            # A simulated deviation may be zero throughout.
            if self._dialect.is_simulator and (meaning.role, meaning.unit) == ("freq", "pu"):
                nominal = nominal_for(meaning.source, self._dialect, rate, self._report)
                self._linear.setdefault(j, (nominal, nominal))
        for j, (scale, offset) in self._linear.items():
            if self._meanings[j].role == "omega" and offset:
                values[values[:, j] == 0, j] = np.nan  # a machine that is out of service
            if (scale, offset) != (1, 0):
                values[:, j] = values[:, j] * scale + offset
        if unsettled := [j for j in having(*ANGLES) if j not in self._angles]:
            self._settle_angles(unsettled, having("freq"), values)
        for j, unit in self._angles.items():
            if unit != "rad":
                values[:, j] *= TURN / TURNS[unit]

    def _partner(self, column: int, others: list[int]) -> int | None:
        """Of the other columns, one at the same site, else the first."""
        site = self._meanings[column].site
        same = [j for j in others if self._meanings[j].site == site]
        return min(same or others, key=lambda j: self._meanings[j].role == "ia", default=None)

    def _frequency_unit(self, column: int) -> str:
        """The user's unit is for the columns that state none, or for all if all do."""
        stated = (self._meanings[column].unit or "").lower()
        if stated and not all(m.unit for m in self._meanings if m.role == "freq"):
            return stated
        return self._options.frequency_unit or stated

    def _counts_millihertz(self, column: int, angles: list[int], values: Array) -> bool:
        """Whether a column near 50 or 60 turns its angle as that many mHz would, and not as Hz."""
        angle = self._partner(column, angles)
        if angle is None or self._meanings[column].unit or self._options.frequency_unit:
            return False
        rows = slice(round(_EVIDENCE_SECONDS * self._rate))
        frames, turning, readings = self._frames[rows], values[rows, angle], values[rows, column]
        level = np.nanmedian(readings) if np.isfinite(readings).any() else 0.0
        nominal = _physics.nominal_near(level, self._options.nominal_frequency)
        if nominal is None or abs(level - nominal) < _USUAL_DEVIATION:
            return False
        turned = _physics.turn_per_cycle(frames, turning, readings / 1e3, self._rate) or 0.0
        return any(abs(turned / TURNS[unit] - 1) < 0.1 for unit in ("rad", "deg"))

    def _settle_absolute(self, column: int, values: Array) -> None:
        readings = _physics.readings_of(values)
        readings = readings[readings != 0]
        low, level, high = np.quantile(readings, [0.25, 0.5, 0.75])
        is_angular = self._meanings[column].unit == "rad/s"
        for name, scale in ({"hz": 1 / TURN} if is_angular else _HERTZ).items():
            nominal = _physics.nominal_near(level * scale, self._options.nominal_frequency)
            if nominal is None or (high - low) * scale > 2:
                continue
            # A deviation may be 60 mHz, but does not stay within a fraction of one millihertz.
            is_steady = abs(level - nominal) < _USUAL_DEVIATION and high - low < 0.2
            is_count = not (readings % 1).any() and (readings != nominal).any()
            if name == "hz" and is_count and level != nominal and not self._frequency_unit(column):
                continue  # whole numbers beside the nominal frequency count millihertz
            could_be_hertz = is_steady and not is_count and self._meanings[column].unit != "mHz"
            if name == "mhz" or self._frequency_unit(column) != "mhz" or could_be_hertz:
                self._report.nominal_frequency = self._report.nominal_frequency or nominal
                self._linear[column] = scale, 0.0

    def _settle_relative(
        self, column: int, values: Array, angle: int | None, absolute: list[int]
    ) -> None:
        """A frequency per unit, or a deviation from nominal."""
        source, unit = self._meanings[column].source, self._frequency_unit(column)
        readings = _physics.readings_of(values[:, column])
        readings = readings[readings != 0]
        low, level, high = np.quantile(readings, [0.25, 0.5, 0.75])
        if unit == "pu" or (not unit and abs(level - 1) < 0.02 and 0 < high - low < 0.01):
            mention(self._report.notes, "Frequency was converted from per unit")
            nominal = nominal_for(source, self._dialect, self._rate, self._report)
            self._linear[column] = nominal, 0.0 if level > 0.5 else nominal
            return
        shown = self._deviation_unit(column, values, angle, absolute)
        # No grid keeps within a millihertz, so such small values are in hertz.
        is_small = np.quantile(np.abs(readings), 0.99) < 0.9
        if unit not in _HERTZ or (shown == "hz" and is_small and not self._meanings[column].unit):
            unit = shown or ("hz" if is_small else "")
        usable = [name for name, scale in _HERTZ.items() if abs(level) * scale < _MOST_DEVIATION]
        if unit not in usable:
            unit = self._options.frequency_unit or ""
        if unit not in usable:
            remedies = [spelled(frequency_unit=name) for name in usable]
            if level > 0 and high - low < min(2, 0.05 * level):
                option = spelled(nominal_frequency=float(f"{level:.3g}"))
                remedies.append(f"{option} if it is the grid's frequency")
            remedies.append(spelled(columns={source: "ignore"}))
            raise ReadError(
                f"{source!r} is about {level:.4g}, neither near 50 or 60 Hz nor clearly a "
                f"deviation. Give {', or '.join(remedies)}."
            )
        mention(self._report.notes, f"Frequency was a deviation from nominal in {_SPELLED[unit]}")
        nominal = nominal_for(source, self._dialect, self._rate, self._report)
        self._linear[column] = _HERTZ[unit], nominal

    def _deviation_unit(
        self, column: int, values: Array, angle: int | None, absolute: list[int]
    ) -> str | None:
        """The unit in which a deviation turns its angle, or agrees with an absolute frequency."""
        deviation = values[:, column]
        if angle is not None:
            turned = _physics.turn_per_cycle(self._frames, values[:, angle], deviation, self._rate)
            for unit, scale in _HERTZ.items():
                if _physics.nearest(turned, {u: TURNS[u] * scale for u in ("rad", "deg")}):
                    return unit
        for other in absolute:
            known = values[:, other] - (self._report.nominal_frequency or 0)
            both = np.isfinite(known + deviation)
            for unit, scale in _HERTZ.items():
                misses = np.abs(deviation * scale - known)[both]
                if both.any() and np.median(misses) < 0.3 * np.median(np.abs(known[both])):
                    return unit
        return None

    def _settle_speeds(self, columns: list[int], values: Array) -> None:
        """Settle the speeds that share a unit together, and with them their machines' angles."""
        groups = defaultdict(list)
        for j in columns:
            # A speed in Hz is above 20, and one in rad/s above 200.
            size = np.digitize(np.nanmedian(values[:, j]), [20, 200])
            groups[self._meanings[j].unit, size].append(j)
        rotors = {m.site: j for j, m in enumerate(self._meanings) if m.role == "delta"}
        for group in groups.values():
            paired = [j for j in group if self._meanings[j].site in rotors]
            angles = [rotors[self._meanings[j].site] for j in paired]
            shown = self._reading_of(angles, paired, values) if paired else None
            meanings = [self._meanings[j] for j in group]
            found = _speeds.conversion(
                meanings, values[:, group], shown, self._dialect, self._report
            )
            self._linear |= dict.fromkeys(group, found)

    def _reading_of(
        self, angles: list[int], speeds: list[int], values: Array
    ) -> _speeds.SpeedReading | None:
        """The units in which the machines' angles follow their speeds."""
        nominal, rotor = self._report.nominal_frequency, self._meanings[angles[0]]
        factor = _physics.turn_per_speed(
            self._frames, values[:, angles], values[:, speeds], self._rate
        )
        speed_unit = self._meanings[speeds[0]].unit or _speeds.unit_by_level(
            values[:, speeds], nominal
        )
        shown = _speeds.reading_shown(
            factor, self._options.angle_unit or rotor.unit, speed_unit, nominal
        )
        if shown and not self._options.angle_unit:
            self._check(rotor, shown.angle_unit)
            unstated = [j for j in angles if not self._meanings[j].unit]
            self._angles = dict.fromkeys(unstated, shown.angle_unit) | self._angles
            if unstated and shown.angle_unit == "deg":
                lines = self._report.assumptions if rotor.native else self._report.notes
                mention(lines, "Rotor angles were in degrees, as their speeds show")
        return shown

    def _settle_angles(self, columns: list[int], frequencies: list[int], values: Array) -> None:
        for j in columns:
            partner = self._partner(j, frequencies)
            hertz = None if partner is None else values[:, partner]
            if unit := self._options.angle_unit or self._angle_unit(j, values[:, j], hertz):
                self._angles[j] = unit
                if not self._meanings[j].native:
                    self._elsewhere.add(unit)
        undecided = [j for j in columns if j not in self._angles]
        if own := [j for j in undecided if self._meanings[j].native]:
            self._angles |= dict.fromkeys(own, self._unit_of_own(own, values))
        if foreign := [j for j in undecided if j not in own]:
            self._angles |= dict.fromkeys(foreign, self._unit_of_foreign(foreign, values))
        plain = [j for j in columns if self._angles[j] in ("deg", "rad")]
        if plain and _physics.looks_like_counts([values[:, j] for j in plain]):
            line = "The angles are large integers, as if in 1e-4 rad, but were taken unscaled"
            assume(self._report, line, "angle_unit")

    def _unit_of_own(self, columns: list[int], values: Array) -> str:
        """Names such as va_Bus1 promise radians, but other tools use them too."""
        shown = {unit for j, unit in self._angles.items() if self._meanings[j].native}
        if len(shown) == 1:
            return shown.pop()
        if _physics.looks_like_counts([values[:, j] for j in columns]):
            raise self._ambiguous(columns, values)
        if _physics.looks_like_degrees(values[:, columns]):
            if not all(parse_channel(self._meanings[j].source) for j in columns):
                raise self._ambiguous(columns, values)
            line = (
                "Angles with skpmu's own names were taken as radians, though they could be degrees"
            )
            assume(self._report, line, "angle_unit")
        return "rad"

    def _unit_of_foreign(self, columns: list[int], values: Array) -> str:
        """That of the table's other angles, or else degrees if anything speaks for them."""
        if not self._elsewhere and not _physics.looks_like_counts([values[:, j] for j in columns]):
            if _physics.looks_like_degrees(values[:, columns]):
                line = "Angles were taken as degrees, since they lie beyond 2 pi and within 360"
                assume(self._report, line, "angle_unit")
                self._elsewhere.add("deg")
            elif usual := self._dialect.angle_unit:
                line = f"Angles were taken as {_SPELLED[usual]}, the unit of {self._dialect.name}"
                assume(self._report, line, "angle_unit")
                self._elsewhere.add(usual)
        if len(self._elsewhere) != 1:
            raise self._ambiguous(columns, values)
        return next(iter(self._elsewhere))

    def _ambiguous(self, columns: list[int], values: Array) -> ReadError:
        names = listing(self._meanings[j].source for j in columns)
        if _physics.looks_like_counts([values[:, j] for j in columns]):
            return ReadError(
                f"{names} holds integers that are neither degrees nor radians. Give their scale: "
                f"{spelled(angle_unit='1e-4 rad')}, as in IEEE C37.118, or "
                f"{spelled(angle_unit='0.01 deg')}."
            )
        return ReadError(
            f"It is ambiguous whether {names} is in degrees or radians. Give "
            f"{spelled(angle_unit='deg')} or {spelled(angle_unit='rad')}."
        )

    def _angle_unit(self, column: int, angle: Array, hertz: Array | None) -> str | None:
        """The unit that the header or the values give, which must not contradict each other."""
        meaning = self._meanings[column]
        stated = meaning.unit if meaning.unit in TURNS else None
        if stated and self._dialect.is_simulator:
            return stated  # a fault may move an angle by 6.3 degrees, which is no wrap
        shown = next((u for u, turn in TURNS.items() if _physics.wraps_at(angle, turn)), None)
        if shown is None and hertz is not None and meaning.role != "delta":
            nominal = self._report.nominal_frequency or 0.0
            deviation = np.where(np.abs(hertz - nominal) < _MOST_DEVIATION, hertz - nominal, np.nan)
            turned = _physics.turn_per_cycle(self._frames, angle, deviation, self._rate)
            shown = _physics.nearest(turned, TURNS)
        self._check(meaning, shown)
        if shown and not stated and (shown != "rad" or not meaning.native):
            line = f"Angles were in {_SPELLED.get(shown, shown)}, as their values show"
            mention(self._report.notes, line)
        return stated or shown

    def _check(self, meaning: Meaning, shown: str | None) -> None:
        if shown and meaning.unit in TURNS and meaning.unit != shown:
            stated, behaved = (_SPELLED.get(unit, unit) for unit in (meaning.unit, shown))
            raise ReadError(
                f"The header gives {meaning.source!r} in {stated}, but the values behave as "
                f"{behaved}. Say which is right with {spelled(angle_unit=shown)} "
                f"or {meaning.unit!r}."
            )


def _is_live(values: Array) -> bool:
    return any((np.abs(part) > 0).any() for part in (values[:100], values))
