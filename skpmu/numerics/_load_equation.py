"""The time constant of one load equation, tau dg/dt = Ps - P + noise x white, with P = g V².

Over a frame of length h the equation reads

    e[k] = g[k + 1] - g[k] + a (P[k] + P[k + 1]) / 2 - a Ps,    a = 2 tanh(s h / 2 tau) / s,

with s = dP/dg, about V². This is exact for a linear load, and P is measured, so the voltage may
move as it likes. The residual e is the load's own noise, white with variance noise² a / tau, plus
the sensors' noise, which ties each residual to its neighbours and to no others.

The likelihood has two score equations for tau. *Drift*: the residual is uncorrelated with earlier
power. *Diffusion*: its variance at low frequency is the load's own. Each is a weighted sum of
lagged covariances; the weights of least variance are those of Fisher scoring, cut off at the
longest lag that is kept. Earlier power stands in for present power so that the noise of the
voltage sensor, too, causes no bias.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from skpmu._typing import Array
from skpmu.numerics._variogram import Variogram

LONGEST_LAG = 32
FEWEST_PAIRS = 50
# In time constants: a record this long tells its own mean well enough to be centred on it.
LONG_RECORD = 20.0
_FASTEST = 0.98  # tanh(s h / 2 tau), which reaches one for a load that settles within a frame
_PASSES = 4
_MAX_STEPS = 50


class LoadFit(NamedTuple):
    """The estimate for one equation; NaN where the data show no relaxation."""

    tau: float
    standard_error: float
    slope: float  # dP/dg
    conflict: float  # between drift and diffusion, in standard deviations
    colour: float  # the correlation, beyond chance, of residuals that should be independent


def rate_of(tau: Array | float, slope: Array | float, dt: float) -> Array:
    """The coefficient a of the sampled equation."""
    return 2 * np.tanh(slope * dt / (2 * tau)) / slope


@dataclass(frozen=True)
class _Equation:
    """`covariances`, (n_lags, 2, 2), are those of (g, P), the later sample in the rows.

    A score is the sum of the covariances times *weights* of the same shape.
    """

    covariances: Array
    n_rows: float
    lost_share: float
    slope: float

    def value(self, weights: Array) -> float:
        return float(np.sum(weights * self.covariances))

    def decay(self, a: float) -> float:
        """How much of a deviation is left after one frame."""
        half = np.clip(a * self.slope / 2, 0.1 / self.n_rows, _FASTEST)
        return float((1 - half) / (1 + half))

    def power_noise(self, a: float) -> float:
        """The variance of the sensors' noise in P: what stands above its covariance's curve."""
        c0, c1, c2 = self.covariances[:3, 1, 1]
        growth = np.clip(c1 / c2, 1, self.decay(a) ** -2) if c2 > 0 else 1.0
        return float(np.clip(c0 - c1 * growth, 0, c0))

    def residual_weights(self, a: float) -> Array:
        """For each lag, the weights that give the residual's autocovariance."""
        late, early = np.array([1, a / 2]), np.array([-1, a / 2])
        n = len(self.covariances)
        weights, lags = np.zeros((n - 1, n, 2, 2)), np.arange(n - 1)
        weights[lags, lags] = np.outer(late, late) + np.outer(early, early)
        weights[lags, lags + 1] = np.outer(late, early)
        weights[lags[1:], lags[:-1]] = np.outer(early, late)
        weights[0, 1] *= 2
        return weights

    def residual_covariances(self, a: float) -> Array:
        return np.einsum("lmij,mij->l", self.residual_weights(a), self.covariances)

    def moving_average(self, a: float) -> tuple[Array, Array, float]:
        """The residual's covariances at lags 0 and 1, by Fisher scoring.

        With them come the weights on all its autocovariances that give its low-frequency
        variance, and the sampling variance of that.
        """
        observed = self.residual_covariances(a)
        fitted, lags = observed[:2], np.arange(len(observed))
        for _ in range(_PASSES):
            rho = np.clip(fitted[1] / fitted[0], -0.4999, 0.45)
            squared = np.r_[1 + 2 * rho**2, 2 * rho, rho**2, np.zeros(2 * len(lags))]
            bartlett = squared[abs(lags - lags[:, None])] + squared[lags + lags[:, None]]
            inverse = np.linalg.inv(bartlett)
            spread = np.linalg.inv(inverse[:2, :2])
            fitted = spread @ inverse[:2] @ observed
            if fitted[0] <= 0:
                fitted = observed[:2]
        total = np.array([1.0, 2.0])
        variance = fitted[0] ** 2 * (total @ spread @ total) / self.n_rows
        return fitted[0] * np.array([1, rho]), total @ spread @ inverse[:2], float(variance)

    def drift_weights(self, a: float, mix: Array) -> Array:
        """For the sum over m >= 1 of mix[m - 1] times the covariance of e[k] with P[k - m]."""
        weights = np.zeros(self.covariances.shape)
        weights[2:, :, 1] += np.outer(mix, [1, a / 2])
        weights[1:-1, :, 1] += np.outer(mix, [-1, a / 2])
        return weights

    def drift_mix(self, a: float) -> tuple[Array, float]:
        """The most informative mix of earlier powers, and the variance of its score."""
        (e0, e1), _, _ = self.moving_average(a)
        n, noise = len(self.covariances), self.power_noise(a)
        signal = max(self.covariances[0, 1, 1] - noise, 1e-3 * noise)
        power = signal * self.decay(a) ** np.arange(n)
        sensitivity = power[1:-1] / signal
        power[0] += noise
        spread = toeplitz(e0 * power[:-2] + e1 * (power[1:-1] + np.r_[power[1], power[:-3]]))
        mix = np.linalg.solve(spread, sensitivity)
        return mix, float(mix @ sensitivity / self.n_rows)

    def gap_variance(self, weights: Array, a: float) -> float:
        """What lost frames add to a score's variance: its terms no longer cancel around them."""
        if self.lost_share == 0:
            return 0.0
        n = len(weights)
        tail = self.covariances[-1] * self.decay(a) ** np.arange(1, n)[:, None, None]
        forward = np.concatenate([self.covariances, tail])
        two_sided = np.concatenate([forward[:0:-1].swapaxes(1, 2), forward])
        frames = np.arange(2 * n - 1)
        window = two_sided[frames[:, None] - frames + 2 * n - 2]
        # The quadratic form, over a window of frames, that goes missing with the middle one.
        form, middle, lags = np.zeros(window.shape), n - 1, np.arange(1, n)
        form[middle + lags, middle] = form[middle, middle - lags] = weights[1:]
        form[middle + lags, middle + lags] = form[middle - lags, middle - lags] = -weights[1:] / 2
        form[middle, middle] = weights[0]
        matrix, spread = (x.swapaxes(1, 2).reshape(2 * len(frames), -1) for x in (form, window))
        product = (matrix + matrix.T) @ spread
        return max(np.sum(product * product.T) / 2, 0.0) * self.lost_share / self.n_rows


def _drift_rate(equation: _Equation) -> float:
    """The a that solves the drift equation alone."""
    a = 0.0
    for _ in range(_PASSES):
        mix, _ = equation.drift_mix(a)
        at_zero, at_one = (equation.value(equation.drift_weights(x, mix)) for x in (0.0, 1.0))
        found = at_zero / (at_zero - at_one) if at_one > at_zero else np.nan
        a = float(np.clip(np.nan_to_num(found), 0, 2 * _FASTEST / equation.slope))
    return found


def _scores(equation: _Equation, tau: float, dt: float, noise: float, gaps: bool) -> Array:
    """For each score equation a row: its value, derivative by log tau, and variance."""
    a = float(rate_of(tau, equation.slope, dt))
    mix, drift_variance = equation.drift_mix(a)
    _, total, diffusion_variance = equation.moving_average(a)
    power_noise = equation.power_noise(a)

    def at(tau: float) -> tuple[Array, list[Array]]:
        a = float(rate_of(tau, equation.slope, dt))
        weights = [
            equation.drift_weights(a, mix),
            np.tensordot(total, equation.residual_weights(a), 1),
        ]
        expected = [0.0, noise**2 * a / tau + a**2 * power_noise]
        return np.array([equation.value(w) for w in weights]) - expected, weights

    values, weights = at(tau)
    variances = np.array([drift_variance, diffusion_variance])
    if gaps:
        variances += [equation.gap_variance(w, a) for w in weights]
    rows = np.column_stack([values, (at(tau * 1.001)[0] - values) / np.log(1.001), variances])
    return rows[:1] if np.isnan(noise) else rows


def _colour(equation: _Equation, a: float) -> float:
    """How far residuals a few frames apart correlate beyond what chance explains."""
    weights = equation.residual_weights(a)[2:6]
    residual = equation.residual_covariances(a)
    variances = [equation.gap_variance(w, a) / residual[0] ** 2 for w in weights]
    chance = 5 * np.sqrt(1.5 / equation.n_rows + np.array(variances))
    return float(np.max(np.abs(residual[2:6]) / residual[0] - chance))


def _solve(equation: _Equation, dt: float, noise: float) -> LoadFit:
    slope, a = equation.slope, _drift_rate(equation)
    relaxes = 0 < a * slope / 2 < _FASTEST
    tau = slope * dt / (2 * np.arctanh(a * slope / 2)) if relaxes else np.nan
    a = a if relaxes else 0.0
    (e0, e1), _, _ = equation.moving_average(a)
    if not np.isnan(noise):
        tau = noise * np.sqrt(dt / (e0 + 2 * e1))
    if np.isnan(tau):
        return LoadFit(np.nan, np.nan, slope, 0.0, 0.0)
    colour = _colour(equation, a)
    shortest = slope * dt / (2 * np.arctanh(_FASTEST))
    tau = max(tau, shortest)
    extra = _scores(equation, tau, dt, noise, True) - _scores(equation, tau, dt, noise, False)
    for _ in range(_MAX_STEPS):
        values, derivatives, variances = (_scores(equation, tau, dt, noise, False) + extra).T
        information = np.sum(derivatives**2 / variances)
        step = np.clip(-np.sum(derivatives * values / variances) / information, -0.5, 0.5)
        if np.isnan(noise) or abs(step) < 1e-7:
            break
        tau = max(tau * np.exp(step), shortest)
    conflict = 0.0 if np.isnan(noise) else np.sqrt(np.sum(values**2 / variances))
    return LoadFit(float(tau), float(tau / np.sqrt(information)), slope, float(conflict), colour)


def _share_in_mean(length: float) -> float:
    """The share of a relaxing signal's variance in its mean over `length` time constants."""
    return float(2 * (length + np.expm1(-length)) / length**2)


def _centred(sums: Variogram, channels: list[int], squared_voltage: float) -> _Equation:
    """The equation about the best estimate of its operating point or points."""
    n_lags = max(int(np.argmin(np.r_[sums.counts >= sums.counts[1] / 2, False])), 4)
    own, common = (sums.covariances(channels, common_mean=c)[:n_lags] for c in (False, True))
    # Sensor noise cancels from the difference between two lags.
    moved = own[1] - own[2]
    slope = (moved[0, 1] + moved[1, 0]) / (2 * moved[0, 0]) if moved[0, 0] > 0 else squared_voltage
    slope = float(np.clip(slope, squared_voltage / 2, 1.5 * squared_voltage))

    def equation(covariances: Array) -> _Equation:
        return _Equation(covariances, sums.counts[0], lost_share, slope)

    def length(covariances: Array) -> float:
        rate = np.nan_to_num(_drift_rate(equation(covariances)))
        return max(rate * slope * sums.record_length, 1e-3)

    lost_share = max(1 - (sums.counts[1] + sums.n_records) / sums.counts[0], 0.0)
    own_length = length(own)
    if sums.n_records > 1 and own_length < LONG_RECORD:
        # Short records share a mean, unless each moves far less than their spread would imply.
        implied = (1 - _share_in_mean(length(common))) * common[0, 1, 1]
        if own[0, 1, 1] > implied / 2:
            return equation(common)
    # Centring takes away the slowest part of the signal; put it back.
    share = _share_in_mean(max(own_length - 2, 4.0))
    return equation(own + (own[1] + own[1].T) / 2 * share / (1 - share))


def fit_load(
    sums: Variogram, channels: list[int], voltage: float, dt: float, noise: float
) -> LoadFit:
    """Fit one equation. `channels` are those of g and P in `sums`; `noise` is NaN if unknown."""
    return _solve(_centred(sums, channels, voltage**2), dt, noise)


def variance_formula(covariance: Array, voltage: Array, noise: Array) -> Array:
    """Wang's (22) and (23): the diagonal of the product with the inverse of the full covariance."""
    return noise**2 / (2 * voltage**2) * np.diag(np.linalg.inv(covariance))
