"""An inverter plant as a black box, with a bank of fixed lags in each of two equations:

    Q = A(s) θ + B(s) ln V + C(s) Q,      P = D(s) θ + E(s) ln V

C gives it poles of its own. A plant that holds the voltage of a remote bus is even unstable
against a held terminal voltage, which lags of θ and ln V alone could not match.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from skpmu._typing import Array
from skpmu.hybrid.identify._bands import Samples
from skpmu.hybrid.identify._fourier import ACTIVE, REACTIVE
from skpmu.hybrid.units._unit import BAND, LinearUnit, PowerStateSpace, Prior, smooth_prior

_POLES = np.geomspace(0.15, 40, 7)  # rad/s, from a plant controller's to a current loop's
_OUTPUTS = [REACTIVE, ACTIVE]
_ROUGH_FIT = 0.03  # of a power's amplitude, that the first guess is to leave


def _terms(s: Array) -> Array:
    """One, and each lag: (n, 1 + n_lags)."""
    return np.c_[np.ones(len(s)), _POLES / (s[:, None] + _POLES)]


@dataclass(frozen=True, eq=False)
class Inverter(LinearUnit):
    """Its constants are the weights in G of each channel and term, for Q's equation and P's."""

    @property
    def states(self) -> list[str]:
        return [f"{name}{k + 1}" for name in ("reactive", "active") for k in range(len(_POLES))]

    def state_space(self) -> PowerStateSpace:
        weights, poles = self.constants.reshape(2, 4, -1).mT, np.tile(_POLES, 2)[:, None]
        # Columns: θ, ln V, P, Q, then the states.
        balance = np.c_[weights[:, 0], np.kron(np.eye(2), np.ones(len(_POLES)))]
        rates = poles * np.c_[weights[:, 1:].reshape(-1, 4), -np.eye(len(poles))]
        power = -np.linalg.solve(balance[:, 2:4], balance)
        rates += rates[:, 2:4] @ power
        return PowerStateSpace(rates[:, 4:], rates[:, :2], power[:, 4:], power[:, :2])

    def _equations(self, constants: Array, s: Array) -> Array:
        values = constants.reshape(-1, len(_POLES) + 1) @ _terms(s).T
        return values.reshape(len(constants), 2, 4, len(s)).transpose(0, 3, 1, 2)


def first_inverter(samples: Samples, voltage: float, power: complex, rating: float) -> Inverter:
    """By least squares, under a prior that spans plants that follow the grid or form it."""
    start = Inverter(voltage, power, prior := _prior(rating), np.zeros(len(prior.lowest)))
    s, spectrum = 1j * samples.bands.centres, samples.spectrum
    rows = np.concatenate([start.equations(s)[:, None], start.slopes(s)], axis=1).swapaxes(1, 2)
    variances = (
        _ROUGH_FIT**2 * spectrum[:, _OUTPUTS, _OUTPUTS].real + np.diag(samples.top)[_OUTPUTS]
    )
    products = (rows @ spectrum[:, None] @ rows.conj().mT).real
    normal = np.tensordot(samples.count[:, None] / variances, products, 2)
    return start.moved(-np.linalg.solve(normal[1:, 1:] + np.eye(len(normal) - 1), normal[1:, 0]))


def _prior(rating: float) -> Prior:
    terms, flat = _terms(BAND), np.ones(len(BAND))
    whole = np.eye(len(_POLES) + 1)
    lags = whole[:, 1:]
    turning = whole[:, :1] - lags  # a steady turn of the angle moves no power

    def block(basis: Array, usual_size: Array) -> Array:
        return (basis @ smooth_prior(terms @ basis / usual_size[:, None])).T

    with_frequency, none = rating * 0.2 * np.abs(BAND), whole[:0]
    integrating = 1 / np.abs(1 + BAND / 0.3)
    of_reactive = [
        block(turning, 0.3 * with_frequency),
        block(whole, rating * (3 + 100 * integrating)),
        none,
        block(lags, 10 * integrating),
    ]
    of_active = [block(turning, with_frequency), block(whole, rating * flat), none, none]
    spread, mean = linalg.block_diag(*of_reactive, *of_active), np.zeros((2, 4, len(whole)))
    mean[[0, 1], _OUTPUTS, 0] = 1
    of_field = np.arange(len(spread)) < sum(map(len, of_reactive))
    return replace(Prior.linear(mean.ravel(), spread), of_field=of_field)
