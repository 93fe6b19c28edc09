"""How far the noise on the angles happens to follow the speeds in one record.

It does so only by chance, but a machine's stiffness turns that chance into an error of its damping.
Part of it can be measured. True angles z and their rates s = dz/dt have E[z sᵀ + s zᵀ] = 0, so
what the record shows in its place is the symmetric part of E[v sᵀ] for the noise v.
"""

import numpy as np
import scipy.linalg

from skpmu._typing import Array
from skpmu.estimators.moments._regression import Regression
from skpmu.numerics._moments import LaggedMoments


class AngleNoise:
    """From the `measured` pairs one frame apart. `rates` maps the working series to s."""

    def __init__(self, fit: Regression, measured: LaggedMoments, rates: Array, dt: float) -> None:
        m, sensors = len(rates), fit.sensor_covariance
        angles = np.eye(*rates.shape)
        middle = np.hstack([angles, angles]) / 2
        breach = np.hstack([rates / 2 + angles / dt, rates / 2 - angles / dt])
        shown = middle @ measured.scatter @ breach.T / measured.weight

        # Noise on the speeds blurs what is shown, and so does that on the angles beside a gap.
        size = np.trace(sensors[:m, :m]) + 1e-6 * np.trace(fit.error_covariances[0][:m, :m])
        blur = np.trace(rates @ sensors @ rates.T) / size + 2 * fit.share_after_gap / dt**2
        spread = rates @ measured.covariance @ rates.T + blur * measured.covariance[:m, :m]
        noise = sensors[:m, :m] + 1e-3 * size / m * np.eye(m)
        levels, basis = scipy.linalg.eigh(noise, spread)
        self._inverse = 1 / (levels[:, None] + levels)
        self._left, self._right = noise @ basis, basis.T @ rates
        self._shown, self._n_pairs = basis.T @ (shown + shown.T) @ basis, measured.n_effective

    @property
    def slopes(self) -> Array:
        """The best guess at the regression of the angles' noise on the working series."""
        return self._left @ (self._shown * self._inverse) @ self._right

    def explained_variances(self, left: Array, right: Array) -> Array:
        """The variance of lᵀ `slopes` r for each pair of rows, which the correction takes away."""
        a, b = left @ self._left, right @ self._right.T
        both = np.vecdot(a**2 @ self._inverse, b**2) + np.vecdot(a * b @ self._inverse, a * b)
        return both / self._n_pairs
