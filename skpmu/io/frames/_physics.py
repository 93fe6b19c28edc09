"""What the values themselves say about their units."""

import numpy as np

from skpmu._typing import Array

# One turn in each unit of angle. IEEE C37.118 stores integer angles in the third.
TURNS = {"rad": 2 * np.pi, "deg": 360.0, "1e-4 rad": 2e4 * np.pi, "0.01 deg": 36e3}
# Enough rows to settle any unit; more would only cost time.
_EVIDENCE_ROWS, _SAMPLE = 200_000, 4000


def nominal_near(level: float, given: float | None) -> float | None:
    """The nominal frequency within 9 % of a level, which keeps 50 and 60 Hz apart."""
    return next((f for f in (given, 50.0, 60.0) if f and abs(level / f - 1) < 0.09), None)


def wraps_at(angle: Array, turn: float) -> bool:
    """Whether an angle stays within one turn, and somewhere jumps by all of it."""
    if (
        not np.fmax.reduce(angle, initial=-np.inf) - np.fmin.reduce(angle, initial=np.inf)
        > 0.92 * turn
    ):
        return False
    some = readings_of(angle)
    if np.mean(np.abs(some) > 1.001 * turn) > 0.001:
        return False
    angle = angle[np.isfinite(angle)] if np.isnan(angle.min()) else angle
    steps = np.abs(np.diff(angle))
    jumps = np.flatnonzero(steps > 0.92 * turn)
    if not ((steps[jumps] < 1.08 * turn) & (angle[jumps] != 0) & (angle[jumps + 1] != 0)).any():
        return False
    n_wild = -(-len(some) // 1000)
    is_confined = np.ptp(np.sort(some)[[n_wild - 1, -n_wild]]) < 1.01 * turn
    return bool(is_confined and 2 * np.count_nonzero(steps < 0.08 * turn) > len(steps))


def readings_of(values: Array) -> Array:
    """Enough of a column's finite values, from all over it, to show their spread."""
    some = values[:: len(values) // _SAMPLE + 1]
    some = some if np.count_nonzero(np.abs(some) > 0) > _SAMPLE // 4 else values
    return some[np.isfinite(some)]


def looks_like_degrees(angles: Array) -> bool:
    """Unwrapped radians start inside the first turn, and wrapped ones stay there."""
    columns = [column[np.isfinite(column)] for column in angles.T]
    starts_outside = any(abs(np.median(column[:5])) > 2 * np.pi for column in columns)
    return starts_outside and all(np.mean(np.abs(column) > 360.5) < 0.001 for column in columns)


def looks_like_counts(angles: list[Array]) -> bool:
    """Whether angles are integers that start beyond a turn in degrees, yet fit into 16 bits."""
    starts = [column[np.isfinite(column).argmax()] for column in angles]
    if not np.abs(starts).max() > 360:
        return False
    readings = np.concatenate([readings_of(column) for column in angles])
    return bool(not (readings % 1).any() and np.abs(readings).max() < 2**16)


def _advances(frames: Array, angle: Array, speed: Array, rate: float) -> tuple[Array, Array]:
    """An angle's steps and the integral of a speed over each, without the gaps and the wraps."""
    frames, angle, speed = (x[:_EVIDENCE_ROWS] for x in (frames, angle, speed))
    steps, turned = np.diff(frames), np.diff(angle)
    integral = (speed[1:] + speed[:-1]) / 2 * steps / rate
    usable = np.isfinite(turned + integral) & (steps > 0.01) & (steps < 1.5)
    turned, integral = turned[usable], integral[usable]
    if not len(turned):
        return turned, integral
    smooth = np.abs(turned) <= 10 * np.quantile(np.abs(turned), 0.8)
    return turned[smooth], integral[smooth]


def turn_per_cycle(frames: Array, angle: Array, deviation: Array, rate: float) -> float | None:
    """Angle turned per cycle of frequency deviation: 2 pi or 360 if both are as they should be."""
    turned, cycles = _advances(frames, angle, deviation, rate)
    if len(turned) < 4:
        return None
    # Sums over a second or so average out the noise and the lag of the reported frequency.
    block = np.arange(len(turned)) // max(1, min(round(rate), len(turned) // 8))
    y, x = np.bincount(block, turned), np.bincount(block, cycles)
    return float(x @ y / (x @ x)) if x @ y > 0.8 * np.sqrt(x @ x) * np.sqrt(y @ y) > 0 else None


def nearest(value: float | None, expected: dict[str, float]) -> str | None:
    """The key whose value is nearest, if that is within a factor of two."""
    if not value:
        return None
    key = min(expected, key=lambda key: abs(np.log(value / expected[key])))
    return key if 0.5 < value / expected[key] < 2 else None


def turn_per_speed(frames: Array, angles: Array, speeds: Array, rate: float) -> float | None:
    """The factor k in d(delta)/dt = k omega, for the machines in the columns, if they obey it.

    Differences between machines are used where there are several, since a simulator may measure
    its angles against any reference.
    """
    if angles.shape[1] > 1:
        angles, speeds = np.diff(angles[:, :10], axis=1), np.diff(speeds[:, :10], axis=1)
    factors = []
    for angle, speed in zip(angles.T, speeds.T, strict=True):
        turned, integral = _advances(frames, angle, speed, rate)
        # A tenth of a second averages the rounding of a fine step, and keeps every swing.
        width = max(1, round(rate / 10))
        y, x = (np.add.reduceat(v, np.arange(0, len(v), width))[:-1] for v in (turned, integral))
        if len(x) >= 8 and x.std() > 0 < y.std() and np.corrcoef(x, y)[0, 1] > 0.95:
            factors.append(y.std() / x.std())
    return float(np.median(factors)) if factors else None
