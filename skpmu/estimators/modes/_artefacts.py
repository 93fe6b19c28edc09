"""Poles that are truly in the data, and yet no modes of the grid."""

import numpy as np

from skpmu._typing import Array
from skpmu.estimators.forced._finder import Oscillation
from skpmu.estimators.forced._persistence import LEAST_NATURAL_DAMPING
from skpmu.numerics._modal import frequency_and_damping
from skpmu.numerics._signals.steps import mean_of

_BESIDE = 0.03  # of a forced oscillation's frequency: how far its subtraction disturbs the spectrum
# A pole's share of the power of the steps, in the channel where that is largest.
_LEAST_SHARE, _FAINT_SHARE = 1e-3, 2e-2
_MOST_ROWS = 6000  # that tell that power


def nonlinear_traces(exponents: Array, amplitudes: Array, steps: Array) -> Array:
    """Which poles are mere traces, or faint sums or differences of two strong ones.

    `amplitudes` are those in the `steps`. Drift may swamp the steps, and noise their differences,
    so the kinder of the two counts.
    """
    rows = np.arange(0, len(steps) - 1, len(steps) // _MOST_ROWS + 1)
    now, then = steps[rows + 1].astype(float), steps[rows]
    plain, rough = (mean_of(part**2)[:, None] for part in (now, now - then))
    power = np.minimum(plain, rough / np.abs(np.expm1(exponents)) ** 2)
    shares = (np.abs(amplitudes) ** 2 / np.where(power > 0, power, np.inf)).max(axis=0)
    strong = exponents[shares > 5 * _FAINT_SHARE]
    tones = (strong[:, None] + np.r_[strong, strong.conj()]).ravel()
    distance = np.abs(exponents[:, None] - tones).min(axis=1, initial=np.inf)
    is_tone = distance < 0.02 * np.abs(exponents) + 0.5 * np.abs(exponents.real)
    return shares < np.where(is_tone, _FAINT_SHARE, _LEAST_SHARE)


def clock_artefacts(
    eigenvalues: Array, errors: tuple[Array, Array], forced: list[Oscillation]
) -> Array:
    """Which poles may be sharp and are at a whole number of hertz, if more than one thing is."""
    hertz, damping = frequency_and_damping(eigenvalues)
    offset = np.abs(hertz - np.maximum(np.rint(hertz), 1))
    ticks = (damping - errors[1] < 4 * LEAST_NATURAL_DAMPING) & (
        offset < 3 * errors[0] + LEAST_NATURAL_DAMPING * hertz
    )
    return ticks & (ticks.sum() + sum(one.whole_hertz for one in forced) > 1)


def remnants(
    eigenvalues: Array, frequency_se: Array, is_vague: Array, forced: list[Oscillation]
) -> Array:
    """Which poles are what the subtraction of a forced oscillation has left of it.

    Those lie within its own width, or beside it and vaguer than a mode that it excites.
    """
    remnant = np.zeros(len(eigenvalues), dtype=bool)
    for one in forced:
        offset = eigenvalues / (2 * np.pi) - 1j * one.frequency
        remnant |= np.abs(offset) < one.width + LEAST_NATURAL_DAMPING * one.frequency
        reach = one.width + _BESIDE * one.frequency + frequency_se
        remnant |= is_vague & (np.abs(offset.imag) < reach)
    return remnant
