"""A synchronous machine with any controls, as its terminal sees it.

On the rotor's axes, and for small changes,

    v_d = X_q(s) i_q − K(s) ln |E″|                   q-axis windings and saturation
    v_q = −X_d(s) i_d − E(s) ln V + S(s) ω            field, exciter and stabiliser
    M s ω = −P − M G(s) ω,   s δ = ω                  swing equation, damping and governor

with small terms for the stator's resistance (Kundur, "Power System Stability and Control", 1994,
chapters 3, 4 and 12). Each transfer function is a constant plus first-order lags.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.hybrid.units._unit import LinearUnit, PowerStateSpace

D_VOLTAGE, Q_VOLTAGE, SWING = range(3)
# Currents count in units of 1 / x, speed in rad/s, and the flux's change times x i_q.
I_D, I_Q, VOLTAGE, SPEED, POWER, REACTIVE, FLUX = range(7)
N_SIGNALS = 7
_STATE_NAMES = "damper", "field", "governor"


class MachineConstants(NamedTuple):
    """Of m machines, as views of one array."""

    inertia: Array
    resistance: Array  # in x
    angle_offset: Array  # rad, of the load angle from what X_q(0) gives
    leakage: Array  # in x: the reactance behind which the flux saturates
    times: Array  # (m, n_lags) in s
    gains: Array  # (m, 3 + n_lags, N_SIGNALS): the equations' own, then what drives each lag

    @classmethod
    def of(cls, values: Array) -> "MachineConstants":
        n_lags = (values.shape[1] - 4 - 3 * N_SIGNALS) // (N_SIGNALS + 1)
        gains = values[:, 4 + n_lags :].reshape(len(values), -1, N_SIGNALS)
        return cls(
            values[:, 0], values[:, 1], values[:, 2], values[:, 3], values[:, 4 : 4 + n_lags], gains
        )

    @staticmethod
    def zeros(m: int, n_lags: int) -> Array:
        return np.zeros((m, 4 + n_lags + (3 + n_lags) * N_SIGNALS))


@dataclass(frozen=True, eq=False)
class Machine(LinearUnit):
    """A machine whose constants are those of `MachineConstants`."""

    reactance: float  # the x that scales them
    feeds: Array  # the row of the gains to which each lag adds: an equation or an earlier lag

    @property
    def inertia(self) -> float:
        return float(self.constants[0])

    def inertia_error(self, covariance: Array) -> float:
        """The relative standard error of M, for a covariance of the parameters."""
        slopes = self.constant_slopes()[:, 0] / self.inertia
        return float(np.sqrt(slopes @ covariance @ slopes))

    def damping(self, s: complex) -> complex:
        """G(s) in 1/s."""
        own, paths = MachineConstants.of(self.constants[None]), [0j, 0j, 1 + 0j]
        for row, time in zip(self.feeds, own.times[0], strict=True):
            paths.append(paths[row] / (1 + s * time))
        return complex(-own.gains[0, :, SPEED] @ paths)

    @property
    def states(self) -> list[str]:
        owners = self._owners[3:]
        names = (f"{_STATE_NAMES[e]}{owners[: k + 1].count(e)}" for k, e in enumerate(owners))
        return ["delta", "omega", *names]

    @property
    def _owners(self) -> list[int]:
        """The equation in which each row of the gains ends."""
        owners = [D_VOLTAGE, Q_VOLTAGE, SWING]
        for row in self.feeds:
            owners.append(owners[row])
        return owners

    def state_space(self) -> PowerStateSpace:
        own = MachineConstants.of(self.constants[None])
        n_lags = len(self.feeds)
        # Columns: θ, ln V, P, Q, then the states, which begin with δ and ω.
        rows = np.pad(self._terms(own)[0], ((0, 0), (0, n_lags)))
        rows[self.feeds, 6 + np.arange(n_lags)] = 1
        lags = (rows[3:] - np.eye(n_lags, 6 + n_lags, 6)) / own.times.T
        rates = np.vstack([np.eye(1, 6 + n_lags, 5), -rows[SWING] / own.inertia, lags])
        power = -np.linalg.solve(rows[:SWING, 2:4], rows[:SWING])
        rates += rates[:, 2:4] @ power
        return PowerStateSpace(rates[:, 4:], rates[:, :2], power[:, 4:], power[:, :2])

    def _equations(self, constants: Array, s: Array) -> Array:
        own, owners = MachineConstants.of(constants), np.array(self._owners)
        terms = self._terms(own).swapaxes(1, 2)
        # Most lags have the same time constant in every row of the constants.
        paths = [np.ones((1, len(s)))] * 3
        for row, times in zip(self.feeds, own.times.T, strict=True):
            paths.append(paths[row] / (1 + times[: len(times) if np.ptp(times) else 1, None] * s))
        values = []
        for equation in range(3):
            rows = np.flatnonzero(owners == equation)
            basis = np.stack(np.broadcast_arrays(*(paths[row] for row in rows)), axis=1)
            values.append((terms[..., rows] @ basis.view(float)).view(complex))
        values[SWING][:, 5] += own.inertia[:, None] * s
        first, *others = values
        # The q axis gives δ whatever the controls do.
        angle = first[:, :4] / -(first[:, 4:5] + s * first[:, 5:])
        rest = [x[:, :4] + (x[:, 4:5] + s * x[:, 5:]) * angle for x in others]
        return np.stack(rest, axis=1).transpose(0, 3, 1, 2)

    def _terms(self, own: MachineConstants) -> Array:
        """Each row's weights on θ, ln V, P, Q, δ and ω, less M s ω: (m, 3 + n_lags, 6)."""
        x, size, mean = self.reactance, self.voltage, np.conj(self.power)
        owners = np.array(self._owners)
        impedance = x * (own.resistance + 1j * own.gains[:, owners == D_VOLTAGE, I_Q].sum(axis=1))
        load_angle = np.angle(size**2 + impedance * mean) + own.angle_offset
        turn = 1j * np.exp(-1j * load_angle)[:, None]  # to d + jq
        voltage = turn * size * np.array([1j, 1, 0, 0, -1j, 0])
        current = x * turn / size * np.array([1j * mean, -mean, 1, -1j, -1j * mean, 0])
        flux = (voltage + 1j * own.leakage[:, None] * current) / (
            turn * (size + 1j * own.leakage[:, None] * x * mean / size)
        )

        signals = np.zeros((len(turn), N_SIGNALS, 6))
        signals[:, I_D], signals[:, I_Q] = current.real, current.imag
        signals[:, [VOLTAGE, SPEED, POWER, REACTIVE], [1, 5, 2, 3]] = 1
        signals[:, FLUX] = (x * turn * mean / size).imag * flux.real
        gains = own.gains.copy()
        gains[:, owners == SWING, SPEED] *= own.inertia[:, None]
        gains[:, owners == Q_VOLTAGE, POWER] *= x
        terms, resistance = -gains @ signals, own.resistance[:, None]
        behind = voltage + resistance * current
        terms[:, D_VOLTAGE] += behind.real
        terms[:, Q_VOLTAGE] += behind.imag
        losses = 2 * x / size**2 * np.array([0, -(abs(mean) ** 2), mean.real, -mean.imag, 0, 0])
        terms[:, SWING] += np.eye(6)[2] + resistance * losses
        return terms
