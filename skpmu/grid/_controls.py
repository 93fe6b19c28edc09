"""Exciters, stabilisers and governors, written down as linear equations in named variables."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from skpmu._typing import Array

ONE = "1"


class Signal:
    """A linear combination of named variables. The variable `ONE` carries constants."""

    def __init__(self, terms: str | dict[str, float]) -> None:
        self.terms = {terms: 1.0} if isinstance(terms, str) else terms

    def __add__(self, other: Self | float) -> "Signal":
        terms = dict(self.terms)
        for name, weight in (other.terms if isinstance(other, Signal) else {ONE: other}).items():
            terms[name] = terms.get(name, 0.0) + weight
        return Signal(terms)

    def __mul__(self, factor: float) -> "Signal":
        return Signal({name: weight * factor for name, weight in self.terms.items()})

    def __sub__(self, other: Self | float) -> "Signal":
        return self + other * -1  # type: ignore[operator]

    def __truediv__(self, divisor: float) -> "Signal":
        return self * (1 / divisor)


ZERO = Signal({})


class Equations:
    """The time derivative of each state as a `Signal`, and each state's starting value."""

    def __init__(self) -> None:
        self.rates: dict[str, Signal] = {}
        self.start: dict[str, float] = {}

    def add(self, state: str, rate: Signal, start: float = 0.0) -> None:
        self.rates[state], self.start[state] = rate, start

    def lag(self, state: str, signal: Signal, time: float) -> Signal:
        """1 / (1 + sT)"""
        if time == 0:
            return signal
        self.add(state, (signal - Signal(state)) / time)
        return Signal(state)

    def washout(self, state: str, signal: Signal, time: float) -> Signal:
        """sT / (1 + sT), or no filter at all for T = 0."""
        return signal - self.lag(state, signal, time) if time else signal

    def filter(
        self, kind: str, machine: str, signal: Signal, leads: Sequence[float], lags: Sequence[float]
    ) -> Signal:
        """A product of factors 1 + sT over another."""
        leads, lags = [t for t in leads if t], [t for t in lags if t]
        if len(leads) > len(lags):
            raise ValueError(
                f"The {kind} of {machine} has more lead than lag time constants, so it cannot "
                "be simulated. Give it another non-zero lag."
            )
        for k, time in enumerate(lags):
            lagged = self.lag(f"{kind}{k + 1}_{machine}", signal, time)
            signal = lagged + (signal - lagged) * (leads[k] / time if k < len(leads) else 0)
        return signal

    def coefficients(self, states: Sequence[str], variables: Sequence[str]) -> Array:
        """The weight of each variable in the rate of each state."""
        column = {name: k for k, name in enumerate(variables)}
        matrix = np.zeros((len(states), len(variables)))
        for row, state in zip(matrix, states, strict=True):
            for name, weight in self.rates[state].terms.items():
                row[column[name]] = weight
        return matrix


# Each control takes and returns departures from the power flow, so that its states start at
# zero and its set point needs no solving. `row` is a row of the control's table.


def governor(equations: Equations, machine: str, row: Any, speed: Signal) -> Signal:
    """Change in mechanical power, for a speed in p.u."""
    if row.gain == 0:
        return ZERO
    leads, lags = (row.T3, row.T4), (row.Tc, row.T5, row.Ts)
    return equations.filter("governor", machine, speed * -row.gain, leads, lags)


def stabiliser(equations: Equations, machine: str, row: Any, speed: Signal) -> Signal:
    """Signal added to the voltage set point, for a speed in p.u."""
    washed = equations.washout(f"washout_{machine}", speed * row.K, row.Tw)
    return equations.filter("pss", machine, washed, (row.Tn1, row.Tn2), (row.Td1, row.Td2))


def exciter(
    equations: Equations, machine: str, row: Any, voltage: Signal, extra: Signal, saturation: Signal
) -> Signal:
    """Change in field voltage, for a change in terminal voltage and the stabiliser's signal."""
    if (row.Te == 0 and (row.Kf or row.Ae or not row.Ke)) or (row.Kf and not row.Tf):
        raise ValueError(
            f"The exciter of {machine} needs Te > 0 to have Kf, Ae or Ke = 0, and Tf > 0 to "
            "have Kf. Correct its row in the exciter table."
        )
    field = Signal(f"efd_{machine}")
    error = extra - equations.lag(f"sensor_{machine}", voltage, row.Tr)
    if row.Kf:
        error -= equations.washout(f"feedback_{machine}", field * (row.Kf / row.Tf), row.Tf)
    output = equations.filter("exciter", machine, error * row.Ka, (row.Tc,), (row.Tb, row.Ta))
    if row.Te == 0:
        return output / row.Ke
    equations.add(f"efd_{machine}", (output - field * row.Ke - saturation) / row.Te)
    return field


def saturation(field: Array, a: Array, b: Array) -> Array:
    """Ae exp(Be Efd) Efd, the extra excitation that a saturated DC exciter needs."""
    return a * np.exp(b * field) * field
