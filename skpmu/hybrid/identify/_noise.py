"""The noise in a unit's equations: a positive mixture of known kinds, fitted by likelihood."""

from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from skpmu._typing import Array
from skpmu.hybrid.identify._bands import Samples
from skpmu.numerics._linalg import adjoint

_FIELD, _TURBINE = range(2)
# Process noise has spectra 1 / (1 + ω²τ²)ⁿ, whose mixtures match any that falls smoothly:
# (equation, τ in s, n).
_PROCESS = [
    *((_FIELD, *shape) for shape in [(5.0, 1), (1.5, 2)]),
    *((_TURBINE, *shape) for shape in [(0.0, 1), (0.3, 1), (1.0, 1), (4.0, 1), (1.0, 2)]),
]
# The least weight of each kind of sensor noise. The last two are shares of the signal that no
# model explains: what the taper leaks at 1 rad/s, and 0.1 % of the amplitude at any frequency.
_LEAST_SENSOR = np.array([0, 0, 0, 0, 0, 1e-5, 1e-6])
_LEAST = np.r_[_LEAST_SENSOR, np.zeros(len(_PROCESS))]
# Aliases are a third as strong in the band as near half the frame rate, so that kind brings a third
# of the white noise with it.
_WHITE_SHARE = 2 / 3


class UnitNoise(NamedTuple):
    """Spectral matrices in each band. A leading axis, if there is one, runs over the kinds."""

    sensor: Array  # (b, 4, 4), of the channels
    process: Array  # (b, 2, 2), of the field's and the turbine's equations

    @classmethod
    def kinds(cls, samples: Samples, mixing: Array) -> Self:
        """White noise of each PMU channel, aliases, shares of the signal, and `_PROCESS`."""
        omega = samples.bands.centres
        sensor = np.empty((len(_LEAST_SENSOR), len(omega), 4, 4))
        sensor[:4] = np.einsum("ic,jc->cij", mixing, mixing)[:, None]
        sensor[4] = samples.top
        sensor[6] = np.where(
            samples.count[:, None, None], samples.spectrum.real, samples.top
        ) * np.eye(4)
        sensor[5] = sensor[6] / omega[:, None, None] ** 4
        process = np.zeros((len(_PROCESS), len(omega), 2, 2))
        for own, (equation, time, order) in zip(process, _PROCESS, strict=True):
            own[:, equation, equation] = (1 + (omega * time) ** 2) ** -order
        return cls(sensor, process)

    def parts(self, equations: Array) -> Array:
        """What each kind adds to C, for G at the bands' centres."""
        return np.concatenate([equations @ self.sensor @ adjoint(equations), self.process])

    def mixed(self, weights: Array) -> Self:
        sensor, process = np.split(weights + _LEAST, [len(self.sensor)])
        return type(self)(
            np.tensordot(sensor, self.sensor, 1), np.tensordot(process, self.process, 1)
        )

    def of_errors(self, equations: Array) -> Array:
        """The covariance C of a mixture's errors."""
        return equations @ self.sensor @ adjoint(equations) + self.process


def most_weights(samples: Samples, mixing: Array) -> Array:
    """A channel's white noise is at most what it alone shows near half the frame rate.

    The errors alone hardly tell noise in the current from the turbine's, which the grid sends back.
    """
    seen = 1 / (mixing.T @ np.linalg.solve(samples.top, mixing)).diagonal()
    return np.r_[_WHITE_SHARE * seen, np.full(len(_LEAST) - len(seen), np.inf)]


def whittle_cost(covariance: Array, products: Array) -> Array:
    """Minus the log-likelihood of a coefficient in each band, given their mean products."""
    a, b, d = covariance[:, 0, 0].real, covariance[:, 0, 1], covariance[:, 1, 1].real
    determinant = a * d - np.abs(b) ** 2
    misfit = d * products[:, 0, 0] + a * products[:, 1, 1] - 2 * b * products[:, 1, 0]
    return misfit.real / determinant + np.log(determinant)


def fitted_weights(
    weights: Array | None, parts: Array, products: Array, count: Array, most: Array
) -> Array:
    """Two steps of Fisher's scoring on the weights, each shortened until it gains."""
    if weights is None:
        # Each kind starts at a share of the most that the errors allow.
        own, seen = (np.einsum("...ii->...i", x).real[..., count > 0, :] for x in (parts, products))
        weights = 0.3 / np.quantile((own / seen).reshape(len(own), -1), 0.9, axis=1)
        weights = np.minimum(weights, most)

    def cost(weights: Array) -> float:
        return count @ whittle_cost(np.tensordot(weights + _LEAST, parts, 1), products)

    least = cost(weights)
    for _ in range(2):
        whiten = np.linalg.inv(np.linalg.cholesky(np.tensordot(weights + _LEAST, parts, 1)))
        rows = whiten @ np.concatenate([parts, products[None]]) @ adjoint(whiten)
        rows = (np.sqrt(count)[:, None, None] * rows).reshape(len(rows), -1).view(float)
        design, norms = rows[:-1], np.linalg.norm(rows[:-1], axis=1)
        target = rows[-1] - _LEAST @ design
        best = optimize.lsq_linear(design.T / norms, target, (0, most * norms), "bvls").x
        step = np.clip(best / norms, 0, most) - weights
        for share in (0.95, 0.5, 0.15):
            if (value := cost(weights + share * step)) < least:
                weights, least = weights + share * step, value
                break
    return weights
