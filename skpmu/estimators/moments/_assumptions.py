"""Whether the record is what the regression takes it for. A gross failure is refused."""

from itertools import accumulate

import numpy as np
from scipy.special import chdtrc

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.estimators._base import UNITS
from skpmu.estimators.moments._history import DELAY
from skpmu.estimators.moments._least_squares import regress
from skpmu.estimators.moments._regression import Regression
from skpmu.estimators.moments._sketch import N_LAGS, Sketch, frames_a_step

_SUSPICIOUS, _DOUBTFUL, _CERTAIN = 0.01, 1e-4, 1e-6  # p-values
_GROSS_SHARE = 0.018  # from which the matrix is about a third off, or the damping a third too low
_FEWEST_STEPS = 5 * N_LAGS
_MOST_CHANCE = 0.1
_LARGEST_GAIN_ERROR = 0.14  # as a logarithm; a mistake of 50 for 60 Hz is 0.18
_LEAST_PERSISTENCE = 0.5  # a speed's correlation with its last value
_PLAIN = "plain=True fits it as the paper does, regardless."


def refuse(doubt: Doubt, tolerant: bool) -> None:
    """Raise the doubt as an error, or else voice it."""
    if not tolerant:
        raise ValueError(f"{doubt} {_PLAIN}")
    voice(doubt)


def check_units(fit: Regression, n_angles: int, dt: float | None, plain: bool) -> None:
    """Refuse speeds that are not the rates of their angles, which are the leading columns.

    Without a period, the machines must at least agree on one.
    """
    columns, r = fit.working.layout.columns, fit.working.n_regressors
    m = n_angles - fit.working.has_common_angle
    speeds, covariance = slice(m, r), fit.moments.covariance
    later = fit.moments.lagged_covariance[:, speeds]
    # The mean of two frames misstates a speed that swings fast, or that is heavily damped.
    persistence = np.diag(later[speeds] @ np.linalg.inv(covariance[speeds, speeds])).min()
    if not persistence > _LEAST_PERSISTENCE:
        return
    limit = np.exp(_LARGEST_GAIN_ERROR + (1 - min(persistence, 1)) / 2)

    # Each relative angle's steps, regressed on the mean speeds over them.
    inverse = np.linalg.inv((later[speeds] + covariance[speeds, speeds]) / 2)
    expected = fit.working.forward[:m, :n_angles] @ np.eye(n_angles, r - m)
    angle, speed = np.nonzero(expected)
    gain = ((later[:m] - covariance[:m, speeds]) @ inverse)[angle, speed] / expected[angle, speed]
    variance = np.diag(fit.error_covariances[0])[angle] * np.diag(inverse)[speed]
    period = dt or np.abs(np.median(gain))
    gain, chance = gain / period, np.sqrt(np.abs(variance) / fit.moments.n_effective) / period
    excess = np.maximum(1 / limit - gain, gain - limit) - 3 * chance
    worst = np.argmax(excess)
    statement = f"{columns[speed[worst]]!r} turns at {gain[worst]:.3g} times its speed"
    is_standardised = dt is None and np.allclose(np.diag(covariance), 1, atol=0.1)
    if is_standardised:
        statement = "The columns have been scaled to unit variance"
    if is_standardised or excess[worst] > 0:
        statement += ", so the estimate is not to be trusted."
        figures = {"gain": float(gain[worst])}
        refuse(Doubt("speed_units", statement, UNITS, figures=figures), plain)


def check_strength(fit: Regression) -> None:
    """Doubt instruments that foretell much only by chance, which brings back the noise's bias."""
    if fit.instruments is None:
        return
    ratios = np.trace(regress(fit.instruments.measured_covariance, fit.factor)) - len(fit.factor)
    if (chance := 2 * ratios / fit.moments.n_effective) > _MOST_CHANCE:
        statement = (
            "Some swings hardly rise above the sensor noise, so the matrix may be further off than "
            "its standard errors say."
        )
        remedy = "Use a longer record, or StructuredA."
        voice(Doubt("weak_mode", statement, remedy, figures={"chance": float(chance)}))


def foretold_share(fit: Regression, sketch: Sketch, dt: float | None) -> tuple[float, float]:
    """How much of what drives a typical speed its past foretells, and the p-value of any.

    White loads and a whole state leave the errors over successive steps uncorrelated, but for what
    the sensors add to neighbouring steps. This is Box and Pierce's test of each speed.
    """
    if len(sketch.steps) < _FEWEST_STEPS:
        return 0.0, 1.0
    working, frames, is_noisy = fit.working, frames_a_step(dt), fit.instruments is not None
    transition = np.linalg.matrix_power(fit.coefficients[: working.n_regressors], frames)
    first_speed = working.layout.n_angles - working.has_common_angle
    correlations, counts = sketch.correlations(transition, first_speed)
    by_sensors = correlations[0] * is_noisy
    # At the most, that is by a moving average over the instruments' whole delay.
    correlations[0] -= by_sensors.clip(max=DELAY / (6 * frames - 2 * DELAY))
    precisions = (counts * (counts > N_LAGS))[:, None] / (1 + 2 * by_sensors**2)

    def tested() -> tuple[Array, float]:
        statistics = (correlations**2 * precisions).sum(axis=0)
        return statistics, len(statistics) * chdtrc(N_LAGS, statistics.max())

    if (p_value := tested()[1]) > _SUSPICIOUS:
        return 0.0, p_value
    # The fit's own coefficients correlate its errors, the more the larger it is.
    powers = accumulate([transition] * N_LAGS, np.matmul)
    bias = np.c_[list(map(np.trace, powers))] * frames / fit.moments.n_effective
    correlations[is_noisy:] += bias[is_noisy:]
    statistics, p_value = tested()
    chance = N_LAGS + np.sqrt(2 * N_LAGS / len(statistics))
    kicks = (1 + 2 * by_sensors).clip(0.3, 1)  # their part of the errors, beside the sensors'
    shares = (statistics - chance).clip(0) / precisions.mean(axis=0) / kicks**2
    return float(np.median(shares)), p_value


def check_completeness(fit: Regression, sketch: Sketch, dt: float | None, tolerant: bool) -> None:
    """Refuse a record that something drives which is neither among the states nor white.

    An event looks the same, but passes, and a stream must be able to run through it.
    """
    share, p_value = foretold_share(fit, sketch, dt)
    if p_value < _SUSPICIOUS and sketch.has_event:
        statement = (
            "The record holds an event or a change of operating point, which biases the fit."
        )
        remedy = "Fit a stretch without it, or follow the change with model_selection.track."
        voice(Doubt("not_ambient", statement, remedy, figures={"share": share}))
        return
    if not p_value < _DOUBTFUL:
        return
    remedy = "Use ModeEstimator for the modes."
    if fit.working.layout.machines:
        remedy = (
            "Use StructuredA for coloured loads, HybridA for machines with controls, or "
            "ModeEstimator for the modes alone."
        )
    doubt = Doubt(
        "incomplete_state",
        "These columns are not a whole state under white noise: the past foretells the fit's "
        "errors, which biases the matrix and its damping. The loads may be coloured, machines may "
        "have controls or no PMU, an oscillation may be forced, or the grid may have changed.",
        remedy,
        figures={"share": share},
    )
    refuse(doubt, tolerant or share < _GROSS_SHARE or p_value > _CERTAIN)
