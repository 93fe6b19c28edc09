"""Natural modes and forced oscillations from the steps of any channels."""

from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.estimators.forced._finder import Oscillation
from skpmu.estimators.forced._peaks import HIGHEST
from skpmu.estimators.forced._persistence import FAST_HZ, LEAST_NATURAL_DAMPING
from skpmu.estimators.forced._separation import Separation
from skpmu.estimators.modes._artefacts import clock_artefacts, nonlinear_traces, remnants
from skpmu.estimators.modes._fast_band import anti_aliased, resonant_signals
from skpmu.estimators.modes._moments import Summary
from skpmu.estimators.modes._orders import averaged_poles
from skpmu.estimators.modes._subspace import CanonicalStates
from skpmu.estimators.modes._view import LEAST_WINDOWS, view_of
from skpmu.numerics._modal import frequency_and_damping, mode_standard_errors
from skpmu.numerics._signals.steps import block_steps, usual_run, without_glitches

_STEPS_PER_CYCLE = 2.5  # of the fastest mode sought, after the rate is lowered
# In cycles a frame. Above it lies the edge of any anti-alias filter, which has poles of its own.
_HIGHEST = 0.35
_MOST_FAST_DAMPING = 0.1  # above the band only sharp resonances are listed, which no filter has
_MOST_DAMPING = 0.4  # a pole with more is hardly an oscillation
_MOST_ERROR = 0.075  # the standard error of a pole that is a mode, as a share of its modulus
_MOST_LOSS = 3.0  # or as a multiple of the least that so short a record allows
# Frames are left out for an oscillation with this share of a channel, but never most of them.
_STRONG_SHARE, _MOST_SPOILT = 0.2, 0.6


class ModeSet(NamedTuple):
    """Modes along the last axis. `amplitudes`, (n_channels, n_modes), are complex r.m.s. values."""

    eigenvalues: Array
    frequency_se: Array
    damping_se: Array
    sustained: Array
    amplitudes: Array

    def take(self, which: Array) -> "ModeSet":
        return ModeSet(*(part[..., which] for part in self))

    def joined(self, *others: "ModeSet") -> "ModeSet":
        """With the others' modes, by rising frequency."""
        modes = ModeSet(*(np.hstack(parts) for parts in zip(self, *others, strict=True)))
        return modes.take(np.argsort(modes.eigenvalues.imag))


class Settings(NamedTuple):
    """Seconds a frame, the band of natural modes in Hz, and a frame's weight against the next."""

    dt: float
    band: tuple[float, float]
    keep: float

    @property
    def factor(self) -> int:
        """The frames in a block, at a rate that still shows the band."""
        return max(int(1.001 / (_STEPS_PER_CYCLE * self.band[1] * self.dt)), 1)

    @property
    def highest(self) -> float:
        return min(self.band[1], _HIGHEST / self.dt)


class Identification(NamedTuple):
    """The modes by rising frequency, and what they rest on.

    Attributes
    ----------
    modes : ModeSet
    summary : Summary or None
        None if the record is too short to look for natural modes.
    order : int
        The number of significant states.
    n_glitches : int
    """

    modes: ModeSet
    summary: Summary | None
    order: int
    n_glitches: int


class SlowBand(NamedTuple):
    """A record's ambient steps at the lowered rate, and the rows that were taken out of it."""

    steps: Array
    taken_out: ModeSet
    n_glitches: int
    is_filtered: bool


def slow_band(record: Separation, settings: Settings, skip: int = 0) -> SlowBand:
    """Take out the oscillations and the sharp resonances above the band, and lower the rate.

    The first block begins `skip` frames into the record.
    """
    (dt, band, keep), forced, ambient = settings, record.oscillations, _without_bursts(record)
    found = sustained_rows([one for one in forced if one.frequency >= band[0]], ambient.shape[1])
    # Block means filter enough for a smooth spectrum. A sharper filter doubles the number of
    # states and the errors grow by a third, so it is kept for where a peak would fold.
    factor, resonant = settings.factor, resonant_signals(ambient, dt, band[1])
    if resonant.size:
        if summary := summarised(without_glitches(resonant, dt)[0], keep):
            above = (max(settings.highest, FAST_HZ), HIGHEST / dt)
            fast = _natural_modes(summary, ambient, 1, dt, above, forced)[0]
            damping = frequency_and_damping(fast.eigenvalues)[1]
            # One that may not decay at all is a trace of some artefact, too weak for the finder.
            is_sharp = (3 * fast.damping_se < damping) & (damping < _MOST_FAST_DAMPING)
            found = found.joined(fast.take(is_sharp))
        ambient = anti_aliased(ambient, factor)
    steps, n_glitches = without_glitches(block_steps(ambient[skip:], factor), factor * dt)
    return SlowBand(steps, found, n_glitches, resonant.size > 0)


def summarised(steps: Array, keep: float) -> Summary | None:
    """In the view that they support, if any. A step weighs `keep` times as much as the next."""
    view = view_of(steps, 2 / (1 - keep) if keep < 1 else np.inf)
    return view and Summary.of(steps, view, keep)


def identify_modes(
    summary: Summary | None, record: Separation, slow: SlowBand, settings: Settings
) -> Identification:
    """The natural modes of a summary, and the rows that its latest `record` gave apart."""
    if summary is None or summary.n_windows < LEAST_WINDOWS:
        return Identification(slow.taken_out.joined(), None, 0, slow.n_glitches)
    factor, seen = settings.factor, (settings.band[0], settings.highest)
    natural, order = _natural_modes(
        summary, summary.steps, factor, record.dt, seen, record.oscillations
    )
    return Identification(slow.taken_out.joined(natural), summary, order, slow.n_glitches)


def _natural_modes(
    summary: Summary,
    steps: Array,
    factor: int,
    dt: float,
    band: tuple[float, float],
    forced: list[Oscillation],
) -> tuple[ModeSet, int]:
    """The poles in `band` that oscillate and are known well enough to name, and the order."""
    if not summary.sums.any():
        return sustained_rows([], steps.shape[1]), 0
    states, period = CanonicalStates(summary), factor * dt
    poles, exponents, variance, pseudo_variance = averaged_poles(states)
    eigenvalues, in_steps = exponents / period, states.step_amplitudes(poles, steps)
    frequency, damping = frequency_and_damping(eigenvalues)
    errors = mode_standard_errors(eigenvalues, variance / period**2, pseudo_variance / period**2)
    is_mode = (band[0] <= frequency) & (frequency <= band[1]) & (damping < _MOST_DAMPING)

    # The Cramér-Rao bound on the damping ratio of a lone natural mode, seen without noise.
    least_se = np.sqrt(
        np.maximum(damping, 2 * LEAST_NATURAL_DAMPING) / np.abs(exponents) / states.n_windows
    )
    most_error = np.maximum(_MOST_ERROR, _MOST_LOSS * least_se)
    is_mode &= np.sqrt(variance / 2) < most_error * np.abs(exponents)
    is_mode &= ~(
        nonlinear_traces(exponents, in_steps, steps)
        | clock_artefacts(eigenvalues, errors, forced)
        | remnants(eigenvalues, errors[0], errors[1] > 3 * least_se, forced)
    )
    # A forcing that no one stretch is long enough to show is a pole without damping.
    undamped = np.clip(2 * LEAST_NATURAL_DAMPING - 2.5 * least_se, 0, LEAST_NATURAL_DAMPING)
    is_broken = usual_run(~np.isnan(steps).all(axis=1)) < states.n_windows / 4
    amplitudes = in_steps / _step_gain(exponents, factor)
    modes = ModeSet(eigenvalues, *errors, (damping < undamped) & is_broken, amplitudes)
    return modes.take(is_mode), states.n_significant


def _step_gain(exponents: Array, factor: int) -> Array:
    """From a mode's amplitude to that of its `block_steps`; `exponents` are λ times a block."""
    return np.expm1(exponents) * np.sinh(exponents / 2) / np.sinh(exponents / (2 * factor)) / factor


def _without_bursts(record: Separation) -> Array:
    """The ambient steps, with NaN where the subtraction of a strong oscillation leaves too much.

    That is where it starts and stops, and throughout a burst that the record can spare.
    """
    steps = record.ambient
    spoilt = np.zeros(len(steps), dtype=bool)
    for course in (one.course for one in record.oscillations if one.share > _STRONG_SHARE):
        start, stop = course.on.indices(len(steps))[:2]
        spoilt[course.on] |= stop - start < len(steps) / 2
        for edge, reach in [(at, round(3 / course.frequency)) for at in {start, stop}]:
            spoilt[max(edge - reach, 0) : edge + reach] |= 0 < edge < len(steps)
    return np.where(spoilt[:, None], np.nan, steps) if 0 < spoilt.mean() < _MOST_SPOILT else steps


def sustained_rows(forced: list[Oscillation], n_channels: int) -> ModeSet:
    """A row for each frequency; further bursts at one frequency add none."""
    lines = [one for at, one in enumerate(forced) if not any(map(one.is_near, forced[:at]))]
    frequency = np.array([line.frequency for line in lines])
    error = np.array([line.frequency_se for line in lines])
    amplitudes = np.array([line.amplitudes for line in lines], complex).reshape(-1, n_channels)
    # A tone's decay rate is known as well as its angular frequency is.
    return ModeSet(
        2j * np.pi * frequency, error, error / frequency, np.ones(len(lines), bool), amplitudes.T
    )
