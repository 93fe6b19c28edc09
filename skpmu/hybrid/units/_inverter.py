"""An inverter plant as a black box: [P, Q] = Y(s) [θ, ln V], with a bank of fixed lags."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from skpmu._typing import Array
from skpmu.hybrid.units._unit import BAND, Prior, StateSpace, Unit, smooth_prior

# In rad/s, from a plant controller's to a current loop's. They stand closer than a machine's,
# because together they must match the complex poles of nested loops.
_POLES = np.geomspace(0.1, 40, 8)


def _terms(s: Array) -> Array:
    """For θ and for ln V, (2, n, 9). A steady turn of the angle moves no power."""
    lags = np.c_[np.ones(len(s)), _POLES / (s[:, None] + _POLES)]
    return np.array([1 - lags, lags])


@dataclass(frozen=True, eq=False)
class Inverter(Unit):
    """Its constants are the weights of `_terms`, for Q and then for P."""

    @property
    def states(self) -> list[str]:
        return [f"{name}{k + 1}" for name in ("angle", "voltage") for k in range(len(_POLES))]

    def state_space(self) -> StateSpace:
        weights = self.constants.reshape(2, 2, -1)[::-1]
        direct = np.c_[weights[:, 0, 1:].sum(axis=1), weights[:, 1, 0]]
        return StateSpace(
            -np.diag(np.tile(_POLES, 2)),
            np.kron(np.eye(2), _POLES[:, None]),
            np.c_[-weights[:, 0, 1:], weights[:, 1, 1:]],
            direct,
        )

    def _equations(self, constants: Array, s: Array) -> Array:
        weights = constants.reshape(len(constants), 2, 2, -1).transpose(2, 3, 0, 1)
        response = (_terms(s) @ weights.reshape(2, len(_POLES) + 1, -1)).reshape(2, len(s), -1, 2)
        powers = np.broadcast_to(np.eye(2)[::-1], (len(constants), len(s), 2, 2))
        return np.concatenate([-response.transpose(2, 1, 3, 0), powers], axis=3)


def usual_inverter(voltage: float, power: complex, rating: float) -> Inverter:
    """A start that holds its power. The prior spans plants that follow the grid or form it."""
    by_angle, by_voltage = _terms(BAND)
    with_frequency = 0.2 * np.abs(BAND)
    # The usual size of each response, on the plant's rating.
    sizes = [
        0.3 * with_frequency,
        3 + 20 / np.abs(1 + BAND / 0.5),
        with_frequency,
        1 + 0 * BAND.imag,
    ]
    blocks = [
        np.pad(smooth_prior(terms[:, first:] / size[:, None]), ((first, 0), (0, 0))).T
        for (terms, first), size in zip([(by_angle, 1), (by_voltage, 0)] * 2, sizes, strict=True)
    ]
    spread = rating * linalg.block_diag(*blocks)
    prior = Prior.linear(np.zeros(spread.shape[1]), spread)
    prior = replace(prior, of_field=np.arange(len(spread)) < len(spread) // 2)
    return Inverter(voltage, power, prior, np.zeros(len(spread)))
