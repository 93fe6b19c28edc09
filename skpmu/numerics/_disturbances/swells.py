"""Oscillations with no sudden start: those that swell and stay, and those that grow steadily."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage, special

from skpmu._typing import Array
from skpmu.numerics._disturbances.channels import (
    SPIKE_WINDOW,
    Disturbance,
    SearchedRecord,
    block_levels,
    differences,
    in_hertz,
    row_quantiles,
    running_medians,
)
from skpmu.numerics._disturbances.departures import FALSE_ALARM
from skpmu.numerics._runs import runs
from skpmu.numerics._signals.steps import zero_filled
from skpmu.numerics._unwrap import TURN

SLOWEST_HZ = 0.01
LEAST_CYCLES = 8
_LEAST_SECONDS = 20.0
_SWOLLEN = 7.0  # times the size of the quietest fifth of the record; ambient modes reach five
# Amplitudes under which a swing does not matter, and over which it does even in a record that has
# no quieter part: as a share of a voltage or a flow, and in Hz.
_SMALL_AND_LARGE = {
    "vm": (0.001, 0.01),
    **dict.fromkeys(("im", "p", "q"), (0.02, 0.25)),
    **dict.fromkeys(("freq", "va"), (0.003, 0.05)),
    **dict.fromkeys(("omega", "delta"), (0.003, np.inf)),
}
_BLOCK = 8  # samples of an octave, which are about two cycles
_GAIN = 1.5  # r.m.s. of the second differences of a swing in its own octave, over its amplitude
_LEAST_ECHO = 0.25  # the correlation of an oscillation with itself, a cycle later
_LEAST_GROWTH = 1.5  # a swing that has grown by less is only undamped


def swells(signals: SearchedRecord) -> list[Disturbance]:
    """Spans in which some channel swings for many cycles, with any period, however uneven."""
    channels = np.flatnonzero(signals.of_kind(*_SMALL_AND_LARGE))
    values = np.empty((len(signals.values), len(channels)), np.float32, order="F")
    for own, at in zip(values.T, channels, strict=True):
        series = in_hertz(signals.values[:, at], signals.dt, signals.quantities[at])
        # Less a level, so that single precision holds it.
        own[:] = series - np.fmax.reduce(series)
    values /= np.nan_to_num(signals.scales[channels], nan=1.0)
    bounds = np.array([_SMALL_AND_LARGE[q] for q in signals.quantities[channels]]).reshape(-1, 2)
    bounds[(signals.of_kind("vm", "im", "p", "q") & np.isnan(signals.scales))[channels]] = np.inf

    found: list[tuple[float, Disturbance]] = []
    octave, stride = values, 1
    while len(octave) >= 4 * LEAST_CYCLES and 4 * stride * signals.dt <= 1.5 / SLOWEST_HZ:
        for rows, channel, excess in _loud(octave, stride * signals.dt, bounds):
            hertz, size = _oscillation(octave[rows, channel].astype(float), stride * signals.dt)
            start, stop = rows.start * stride, min(rows.stop * stride, len(values))
            if hertz * (stop - start) * signals.dt >= LEAST_CYCLES - 1:
                stop = len(values) if rows.stop >= len(octave) else stop
                swell = Disturbance(start, stop, "swell", int(channels[channel]), hertz, size)
                found.append((excess, swell))
        octave, stride = (octave[:-1:2] + octave[1::2]) / 2, 2 * stride
    # Neighbouring octaves see the same swell. The one in which it is loudest describes it.
    kept: list[Disturbance] = []
    for _, one in sorted(found, key=lambda pair: -pair[0]):
        if not any(one.start < other.stop and other.start < one.stop for other in kept):
            kept.append(one)
    return kept


def _loud(octave: Array, dt: float, bounds: Array) -> Iterator[tuple[slice, int, float]]:
    """The rows in which an octave is loud, the channel in which it is loudest, and by how much."""
    width = max(_BLOCK, round(2 / dt))
    edges = np.arange(0, len(octave), width)
    blocks = block_levels(differences(octave, 1), edges) / _GAIN
    # A median over several blocks, which a step or a short ringdown does not move.
    n_blocks = max(round(_LEAST_SECONDS / dt / width), 4) | 1
    sizes, counts = running_medians(blocks, n_blocks // 2, n_blocks // 2)
    sizes[counts <= n_blocks // 2] = np.nan
    quiet = row_quantiles(np.where(sizes > 0, sizes, np.nan).T, 0.2)
    excess = zero_filled(sizes / np.clip(_SWOLLEN * quiet, *bounds.T))
    for run in runs(excess.max(axis=1, initial=0) > 0.5, 2 * n_blocks):
        if (peaks := excess[run].max(axis=0)).max() > 1:
            channel = int(np.argmax(peaks))
            own = run.start + np.flatnonzero(excess[run, channel] > 0.5)
            yield slice(int(own[0]) * width, int(own[-1] + 1) * width), channel, peaks.max()


def _oscillation(series: Array, dt: float) -> tuple[float, float]:
    """The frequency and largest amplitude of a series, or NaN if it is only noise."""
    steps = np.diff(series)
    bound = 2 * np.nanquantile(np.abs(steps), 0.95) if np.isfinite(steps).any() else 0.0
    steps = np.clip(zero_filled(steps), -bound, bound)
    power = np.abs(fft.rfft(steps - steps.mean(), 2 * len(steps))) ** 2
    line = int(np.argmax(ndimage.gaussian_filter1d(power, max(len(power) / 200, 1))))
    period = 2 * len(steps) / max(line, 1)
    if not 2.4 < period < len(steps) / 3:
        return np.nan, np.nan
    turned = steps * np.exp(-1j * TURN * np.arange(len(steps)) / period)
    lag = int(np.ceil(period))
    echoes = fft.irfft(power)[[0, lag, lag + 1]]
    if np.abs(echoes[1:]).max() <= _LEAST_ECHO * echoes[0]:
        return np.nan, np.nan
    swing = np.abs(ndimage.uniform_filter1d(turned, round(3 * period))).max()
    # The steps, and the means that made the octave, have each scaled it.
    return 1 / (period * dt), float(swing / np.sin(np.pi / period) / np.sinc(1 / period))


def growing_swing(signals: SearchedRecord, rows: slice, span: int) -> list[Disturbance]:
    """The cycles up to the largest swing in `rows`, if its amplitude grew alike in each.

    The logarithm of an ambient mode's amplitude takes a random walk, so the test is Student's on
    the mean of its steps.
    """
    bends = zero_filled(differences(signals.values[rows], span))
    live = np.flatnonzero(bends.any(axis=0))
    if not len(live):
        return []
    # The channel in which one frequency stands out most.
    n_padded = fft.next_fast_len(2 * len(bends), real=True)
    scaled = (bends.T[live] / bends.std(axis=0)[live, None]).astype(np.float32)
    power = np.abs(fft.rfft(scaled, n_padded)[:, 1:])
    at, line = np.unravel_index(np.argmax(power), power.shape)
    period, channel = n_padded / (line + 1), int(live[at])
    inner = np.arange(2 * span + SPIKE_WINDOW, len(bends) - SPIKE_WINDOW)
    edges = np.rint(np.arange(0, len(inner), period)).astype(int)
    if len(edges) < 2 or period < SPIKE_WINDOW:
        return []
    phasors = np.cumsum(np.r_[0, bends[inner, channel] * np.exp(-1j * TURN * inner / period)])
    amplitudes = np.abs(np.diff(phasors[edges])) / np.diff(edges)
    peak = int(np.argmax(amplitudes))
    steps = np.diff(np.log(np.maximum(amplitudes[: peak + 1], np.finfo(float).tiny)))[::-1]
    n_steps, growth = np.arange(1, len(steps) + 1), np.cumsum(steps)
    scatter = np.sqrt(np.abs(np.cumsum(steps**2) - growth**2 / n_steps) * n_steps)
    limits = -special.stdtrit(n_steps - 1, FALSE_ALARM)
    steady = (growth * np.sqrt(n_steps - 1) > limits * scatter) & (growth > np.log(_LEAST_GROWTH))
    if not steady.any():
        return []
    first = peak - n_steps[steady][-1]
    start = int(inner[0] + edges[first]) if first else 0
    stop = len(bends) if peak + 2 >= len(amplitudes) else int(inner[0] + edges[peak + 1])
    hertz = float(1 / (period * signals.dt))
    return [Disturbance(rows.start + start, rows.start + stop, "growing", channel, hertz)]
