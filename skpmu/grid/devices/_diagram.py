"""The blocks that models are drawn with.

A diagram is evaluated first at the operating point, where each block finds its own state of rest,
and from then on for given states. Signals are arrays of shape (n_units, n_cases). They may carry a
tiny imaginary part, by which a diagram is differentiated exactly (Squire and Trapp, "Using Complex
Variables to Estimate Derivatives of Real Functions"), so diagrams use no complex arithmetic.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from skpmu._typing import Array

Key: TypeAlias = tuple[str, str]  # a device's role, and a name in its diagram
Signal: TypeAlias = Any  # an array, or a number

# A state stops at its limit within this time, in s, which keeps its rate continuous.
_BRAKING = 0.01
# A signal that starts on its limit is this far inside, and so is linearised as free.
_CLEARANCE = 1e-7
_ROUNDING = 1e-12
# Bus frequency is the angle through this lag and this washout, in s. No record gives them.
_ANGLE_LAG, _ANGLE_WASHOUT = 0.02, 0.1


@dataclass
class Rest:
    """What the first evaluation of a diagram settles."""

    states: dict[Key, Array] = field(default_factory=dict)
    held: dict[Key, Array] = field(default_factory=dict)
    widening: dict[Key, tuple[Array, Array]] = field(default_factory=dict)  # below, above
    angles: set[Key] = field(default_factory=set)  # states that turn with the grid


class Diagram:
    """One evaluation of a unit's devices, which collects the rates of their states."""

    def __init__(self, rest: Rest, states: Mapping[Key, Array] | None = None) -> None:
        self.is_starting = states is None
        self.rest, self._states = rest, rest.states if states is None else states
        self.rates: dict[Key, Signal] = {}
        self.role = ""
        self._is_limited = True

    def state(self, name: str, start: Signal = 0.0) -> Array:
        """The value of a state whose rate the diagram gives elsewhere."""
        if self.is_starting:
            self.rest.states.setdefault((self.role, name), start)
        return self._states[self.role, name]

    def angle(self, name: str, start: Signal) -> Array:
        """A state that is an angle against the reference of the phasors."""
        self.rest.angles.add((self.role, name))
        return self.state(name, start)

    def rate(self, name: str, value: Signal) -> None:
        self.rates[self.role, name] = value

    def held(self, name: str, value: Signal) -> Array:
        """A set point: what ``value`` was at the operating point."""
        if self.is_starting:
            self.rest.held[self.role, name] = value
        return self.rest.held[self.role, name]

    def change(self, name: str, signal: Signal) -> Array:
        """How far a signal has moved from the operating point."""
        return signal - self.held(name, signal)

    def limit(self, name: str, signal: Signal, low: Signal = None, high: Signal = None) -> Array:
        """The signal within its limits, which are moved out as far as it starts beyond them."""
        low, high = self._bounds(name, signal, low, high)
        signal = signal if high is None else lesser(signal, high)
        return signal if low is None else greater(signal, low)

    def integrator(
        self,
        name: str,
        rate: Signal,
        start: Signal = 0.0,
        low: Signal = None,
        high: Signal = None,
        braking: Signal = _BRAKING,
    ) -> Array:
        """1 / s, which does not wind up beyond its limits."""
        state = self.state(name, start)
        low, high = self._bounds(name, state, low, high)
        output = state
        if high is not None:
            rate, output = lesser(rate, (high - state) / braking), lesser(output, high)
        if low is not None:
            rate, output = greater(rate, (low - state) / braking), greater(output, low)
        self.rate(name, rate)
        return output

    def lag(
        self, name: str, signal: Signal, time: Signal, low: Signal = None, high: Signal = None
    ) -> Array:
        """1 / (1 + sT), with limits that do not wind up. T = 0 leaves only the limits."""
        if not np.any(time):
            return self.limit(name, signal, low, high)
        rate = (signal - self.state(name, signal)) / time
        return self.integrator(name, rate, signal, low, high, np.minimum(time, _BRAKING))

    def lead_lag(self, name: str, signal: Signal, lead: Signal, lag: Signal) -> Array:
        """(1 + s lead) / (1 + s lag), or nothing if the lag is zero."""
        if not np.any(lag):
            return signal
        lagged = self.lag(name, signal, lag)
        return lagged + (signal - lagged) * (lead / lag)

    def washout(self, name: str, signal: Signal, time: Signal) -> Array:
        """sT / (1 + sT), or nothing for T = 0."""
        return signal - self.lag(name, signal, time) if np.any(time) else signal

    def derivative(self, name: str, signal: Signal, gain: Signal, time: Signal) -> Signal:
        """sK / (1 + sT), or zero if either constant is."""
        is_used = np.any(gain) and np.any(time)
        return self.washout(name, signal * (gain / time), time) if is_used else 0.0

    def pi(
        self,
        name: str,
        error: Signal,
        gains: tuple[Signal, Signal],
        start: Signal,
        low: Signal = None,
        high: Signal = None,
        is_running: Signal = True,
    ) -> Array:
        """Kp + Ki / s, whose output at no error starts at ``start``."""
        proportional, integral = gains
        if np.any(integral):
            start = self.integrator(name, error * integral * is_running, start, low, high)
        return self.limit(f"{name} output", start + proportional * error, low, high)

    def loop(self, name: str, path: Callable[[Array], Array], start: Signal) -> Array:
        """The y = path(y) of a negative feedback that is linear but for its limits."""
        if self.is_starting:
            output = path(start)
            self.is_starting = False
            self.rest.held[self.role, name] = np.array(np.any(self._slope(path, start)[1]))
            self.is_starting = True
            path(start)
            return output
        if self.rest.held[self.role, name]:
            output, slope = self._slope(path, start)
            start = start + (output - start) / (1 - slope)
        # The first pass finds the output, and the second gives the states inside their rates.
        output = path(start)
        path(output)
        return output

    def bus_frequency(self, real: Signal, imaginary: Signal) -> Array:
        """How fast a voltage turns, in rad/s."""
        start = np.arctan2(imaginary, real) if self.is_starting else 0.0
        angle, lagged = self.angle("phase", start), self.angle("laggedphase", start)
        cos, sin = np.cos(angle), np.sin(angle)
        miss = np.arctan((imaginary * cos - real * sin) / (real * cos + imaginary * sin))
        self.rate("phase", miss / _ANGLE_LAG)
        self.rate("laggedphase", speed := (angle - lagged) / _ANGLE_WASHOUT)
        return speed

    def _slope(self, path: Callable[[Array], Array], at: Signal) -> tuple[Array, Array]:
        self._is_limited = False
        output, further = path(at), path(at + 1)
        self._is_limited = True
        return output, further - output

    def _bounds(self, name: str, signal: Signal, low: Signal, high: Signal) -> tuple[Any, Any]:
        if (low is None and high is None) or not self._is_limited:
            return None, None
        if self.is_starting:
            self.rest.widening[self.role, name] = (
                np.maximum(0, 0 if low is None else low - signal + _CLEARANCE),
                np.maximum(0, 0 if high is None else signal - high + _CLEARANCE),
            )
        below, above = self.rest.widening[self.role, name]
        return None if low is None else low - below, None if high is None else high + above


# NumPy orders complex numbers by their real parts first, which is what a derivative needs.
lesser, greater = np.minimum, np.maximum


def magnitude(real: Signal, imaginary: Signal) -> Array:
    return np.sqrt(real * real + imaginary * imaginary + _ROUNDING**2)


def ramp(signal: Signal, start: Signal, end: Signal) -> Array:
    """Zero up to ``start``, one from ``end``, and a straight line between."""
    return lesser(greater((signal - start) / np.maximum(end - start, _ROUNDING), 0), 1)


def dead_band(signal: Signal, low: Signal, high: Signal) -> Array:
    """How far a signal lies outside a band. On its edge, it counts as outside."""
    level = np.real(signal)
    edge = np.where(level >= high - _ROUNDING, high, low)
    return (signal - edge) * ((level >= high - _ROUNDING) | (level <= low + _ROUNDING))


def quadratic_saturation(level: Signal, e1: Signal, s1: Signal, e2: Signal, s2: Signal) -> Signal:
    """E S(E), as B (E − A)² through two points of S. As in PSS/E, a zero means none."""
    if not (np.any(s1) and np.any(s2)):
        return 0.0
    first, second = np.sqrt(np.abs(s1 * e1)), np.sqrt(np.abs(s2 * e2))
    slope = (second - first) / np.where(e2 == e1, np.inf, e2 - e1)
    return greater(first + slope * (level - e1), 0) ** 2
