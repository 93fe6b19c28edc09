"""Dissipating energy flow: the energy that an oscillation carries past each site.

With complex amplitudes P, Q, θ and ln V at frequency f, the mean flow is

    W = π f Im(P θ* + Q (ln V)*).

It is positive out of a source and negative into whatever damps the oscillation. See L. Chen,
Y. Min and W. Hu, "An energy-based method for location of power system oscillation source", IEEE
Transactions on Power Systems 28, 2013, and S. Maslennikov, B. Wang and E. Litvinov, "Dissipating
energy flow method for locating the source of sustained oscillations", International Journal of
Electrical Power and Energy Systems 88, 2017.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.estimators.forced._waveform import Course, CourseFit, taper
from skpmu.numerics._signals.steps import zero_filled

# The noise is sampled this many Fourier bins away on either side, clear of the taper's main lobe.
_BESIDE = np.arange(2, 10)
_N_BLOCKS = 4096


class Flows(NamedTuple):
    """One oscillation at full strength, site by site. Amplitudes are from zero to peak."""

    energy: Array
    energy_se: Array
    active_energy: Array  # the part of `energy` that P and θ carry
    active: Array
    reactive: Array
    voltage: Array  # the amplitude of ln V
    support: Array  # Re(Q (ln V)*): positive where the site's own Q drives its voltage
    support_se: Array
    departure: Array  # the power that the site's ambient response does not explain
    departure_se: Array
    is_seen: Array  # whether the site's power swings by more than its noise

    @property
    def swing(self) -> Array:
        """The amplitude of the apparent power, as far as it is measured."""
        return np.hypot(*np.nan_to_num([self.active, self.reactive]))


def energy_flows(sites: Iterable[Array], courses: Sequence[Course], dt: float) -> list[Flows]:
    """The flows of each course. A site is the steps of its P, Q, θ and ln V, (n_steps, 4).

    A quantity that is not measured is NaN throughout.
    """
    filters = [_MatchedFilter(course) for course in courses]
    fits = [CourseFit(course) for course in courses if len(courses) > 1]
    amplitudes, is_measured = [], []
    for steps in sites:
        is_measured.append(~np.isnan(steps).all(axis=0))
        steps = np.where(is_measured[-1], steps, 0.0)
        parts = [fit(steps)[1] for fit in fits] or [np.zeros(4)]
        rest = steps - sum(parts)
        amplitudes.append([own(rest + part) for own, part in zip(filters, parts, strict=True)])
    shape = (len(amplitudes), len(courses), 1 + 2 * len(_BESIDE), 4)
    by_course = np.reshape(amplitudes, shape).transpose(1, 2, 3, 0)
    measured = np.where(np.reshape(is_measured, (-1, 4)).T, 1.0, np.nan)
    return [
        _flows(own[0], own[1:], measured, course.frequency / dt)
        for own, course in zip(by_course, courses, strict=True)
    ]


class _MatchedFilter:
    """A course's amplitudes in a site's steps; tuned aside, samples of their errors."""

    def __init__(self, course: Course) -> None:
        self._course, self._wave = course, course.wave[course.on]
        self._weights = taper(len(self._wave))
        # The shifts turn so slowly that sums over short blocks can stand for the frames.
        self._starts = np.arange(0, len(self._wave), len(self._wave) // _N_BLOCKS + 1)
        places = np.outer(np.r_[0, _BESIDE, -_BESIDE], self._starts / len(self._wave))
        self._shifts = np.exp(-2j * np.pi * places)

    def __call__(self, steps: Array) -> Array:
        """The amplitudes, (4,), above a row of errors for each neighbouring frequency."""
        steps, wave = steps[self._course.on], self._wave
        matched = self._weights * ~np.isnan(steps).any(axis=1) * wave.conj()
        products = matched[:, None] * np.column_stack([zero_filled(steps), wave])
        sums = self._shifts @ np.add.reduceat(products, self._starts)
        worth, gain = sums[0, -1].real, np.abs(np.expm1(2j * np.pi * self._course.frequency))
        # A site that was out for most of the oscillation has no flow.
        if worth <= 0.25 * self._weights @ np.abs(wave) ** 2:
            return np.full((len(sums), 4), np.nan + 0j)
        amplitudes = 2 * sums[:, :-1] / worth / gain
        amplitudes[1:] -= sums[1:, -1:] / worth * amplitudes[0]
        return amplitudes


def _flows(own: Array, errors: Array, measured: Array, hertz: float) -> Flows:
    """From the amplitudes, (4, n_sites), and samples of their errors."""

    def flow(power: int, state: int, turn: complex) -> tuple[Array, Array]:
        """Re(turn × power × state*) less the noise's own; and its slope in each error sample."""
        noise = (errors[:, power] * errors[:, state].conj()).mean(axis=0)
        slopes = turn * errors[:, power] * own[state].conj()
        slopes += np.conj(turn * own[power]) * errors[:, state]
        return (turn * (own[power] * own[state].conj() - noise)).real, slopes

    def spread(slopes: Array) -> Array:
        return np.sqrt(np.mean(np.abs(slopes) ** 2, axis=0) / 2)

    turn = -1j * np.pi * hertz
    (by_p, p_slopes), (by_q, q_slopes) = flow(0, 2, turn), flow(1, 3, turn)
    support, slopes = flow(1, 3, 1.0)
    active, reactive, _, voltage = np.abs(own) * measured
    is_seen = (np.abs(own[:2]) > 3 * np.sqrt(2) * spread(errors[:, :2])).any(axis=0)
    return Flows(
        (by_p + by_q) * measured[0] * measured[2],
        spread(p_slopes + q_slopes),
        by_p,
        active,
        reactive,
        voltage,
        support,
        spread(slopes),
        *_departure(own, errors),
        is_seen,
    )


def _departure(own: Array, beside: Array) -> tuple[Array, Array]:
    """How much power each site injects beyond its response to its voltage, and the error of that.

    The response of P and Q to θ and ln V is fitted to the ambient motion `beside` the oscillation,
    (n_bins, 4, n_sites), and may change linearly with frequency.
    """
    own, beside = np.nan_to_num(own.T), np.nan_to_num(beside.transpose(2, 0, 1))
    states, powers = beside[..., 2:], beside[..., :2]
    regressors = np.concatenate([states, states * np.r_[_BESIDE, -_BESIDE][:, None]], axis=2)
    inverse = np.linalg.pinv(regressors)
    weights = own[:, None, 2:] @ inverse[:, :2]
    departure = np.linalg.norm(own[:, :2] - (weights @ powers)[:, 0], axis=1)
    misfit = np.linalg.norm(powers - regressors @ inverse @ powers, axis=(1, 2)) ** 2
    leverage = 1 + np.linalg.norm(weights, axis=(1, 2)) ** 2
    return departure, np.sqrt(misfit / (regressors.shape[1] - regressors.shape[2]) * leverage)
