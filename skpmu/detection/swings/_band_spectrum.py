"""The cross-spectrum of relative rotor motion, in the band where the machines swing."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, stats
from scipy.interpolate import CubicSpline

from skpmu._typing import Array
from skpmu.numerics._disturbances import find_disturbances, without_spikes
from skpmu.numerics._runs import run_edges
from skpmu.numerics._whittle import cosine_taper

HIGHEST_SHARE = 0.7  # of the Nyquist frequency, at which the spectrum ends
# Below this frequency (rad/s) motion is read from the angles, where the speeds are mostly
# aliasing; above it from the speeds, where differenced angles are mostly sensor noise.
_CROSSOVER = 3.0
_LONGEST_BRIDGE = 0.25  # s between the frames on both sides of a gap that is interpolated
_SHORTEST_STRETCH = 4.0  # s
_TAPER = 1.0  # s
_EVENT_MARGIN = 0.5  # s
_SPIKE = 12.0  # times the usual step
_POWER_BLOCK = 2.0  # s
_FASTEST_SWING = 30.0  # rad/s
_LOUDER = 1.5  # than the rest of the spectrum, for an octave to stand out of white noise
_CHANCE = 1e-3  # that noise passes for swings


class BandSpectrum(NamedTuple):
    """Binned periodogram of p speed differences, with what the likelihood needs beside it."""

    omega: Array  # (bins,), rad/s
    power: Array  # (bins, p, p), complex, two-sided density
    counts: Array  # (bins,), independent Fourier coefficients behind each bin
    ceilings: Array  # (2, p, p), density of angles and of speeds near the Nyquist frequency
    mean_angles: Array  # (p,), rad
    seconds: float


def sensor_gains(omega: Array) -> Array:
    """Return the gains, shape (2, bins), with which angle and speed enter the spectrum."""
    from_speeds = omega**2 / (omega**2 + _CROSSOVER**2)
    return np.array([(1 - from_speeds) * omega, from_speeds])


def ambient_motion(angles: Array, speeds: Array, dt: float) -> tuple[Array, Array, Array]:
    """Bridge short gaps and give no weight to long gaps, spikes and event transients.

    Parameters
    ----------
    angles, speeds : ndarray of shape (n_samples, p)
        Unwrapped differences from one machine, regularly sampled, NaN where lost.
    dt : float
        Sampling period in seconds.

    Returns
    -------
    angles, speeds : ndarray of shape (n_samples, p)
        Without NaN.
    taper : ndarray of shape (n_samples,)
        Weights in [0, 1] that fall smoothly to zero at the ends of each usable stretch.
    """
    seen = np.isfinite(angles).all(axis=1) & np.isfinite(speeds).all(axis=1)
    if seen.sum() < max(_SHORTEST_STRETCH / dt / 2, 4):
        return angles, speeds, np.zeros(len(seen))
    motion = np.hstack([angles[seen], speeds[seen]])
    usable = seen.copy()
    if not seen.all():
        known = np.flatnonzero(seen)
        motion = CubicSpline(known, motion)(np.arange(len(seen)).clip(known[0], known[-1]))
        for start, stop in zip(*run_edges(~seen), strict=True):
            usable[start:stop] = (stop - start + 1) * dt <= _LONGEST_BRIDGE
    angles, speeds = np.hsplit(motion, 2)
    if usable.any():
        usable &= ~_disturbed(angles, speeds, usable, dt)
    return angles, speeds, _taper(usable, dt)


def band_spectrum(
    angles: Array,
    speeds: Array,
    taper: Array,
    dt: float,
    band: tuple[float, float],
    width: float,
    growth: float = 0.0,
) -> BandSpectrum:
    """Reduce the output of `ambient_motion` to bins in `band` (rad/s).

    A bin is at most `width` wide, or `growth` times its frequency if that is more.
    """
    weights = taper**2 / np.sum(taper**2)
    omega, from_angles, from_speeds = _transforms(angles, speeds, taper, dt)
    nyquist = np.pi / dt

    top = (omega > 0.6 * nyquist) & (omega < 0.9 * nyquist)
    highest = (from_angles[top], from_speeds[top])
    ceilings = np.array([(x.T @ x.conj()).real / len(x) for x in highest])

    inside = np.flatnonzero((omega >= band[0]) & (omega <= min(band[1], HIGHEST_SHARE * nyquist)))
    group = int(np.clip(width / omega[1], 1, max(len(inside) // 8, 1)))
    edges = [inside[0]]
    while (edge := edges[-1] + max(group, int(growth * edges[-1]))) <= inside[-1] + 1:
        edges.append(edge)
    bins, sizes = [slice(*ends) for ends in pairwise(edges)], np.diff(edges)
    gains = sensor_gains(omega[: edges[-1]])[:, :, None]
    blend = 1j * gains[0] * from_angles[: edges[-1]] + gains[1] * from_speeds[: edges[-1]]

    samples = _effective_samples(speeds, taper, dt)
    return BandSpectrum(
        omega=omega[1] * (edges[:-1] + (sizes - 1) / 2),
        power=np.array([blend[at].T @ blend[at].conj() for at in bins]) / sizes[:, None, None],
        counts=sizes * samples * dt * omega[1] / (2 * np.pi),
        ceilings=ceilings,
        mean_angles=weights @ angles,
        seconds=samples * dt,
    )


def is_white(angles: Array, speeds: Array, taper: Array, dt: float) -> bool:
    """Whether no channel of `ambient_motion`'s output has an octave that stands out of noise."""
    omega, *transforms = _transforms(angles, speeds, taper, dt)
    inside, octaves = _octaves(omega, dt)
    power = np.abs(np.hstack(transforms)[inside]) ** 2
    own, others = octaves.sum(axis=1, keepdims=True), (~octaves).sum(axis=1, keepdims=True)
    ratios = (octaves @ power / own) / (~octaves @ power / others)
    degrees = np.sum(taper**2) ** 2 / np.sum(taper**4) * dt * omega[1] / np.pi  # a coefficient
    chance = stats.f.isf(_CHANCE / ratios.size, degrees * own, degrees * others)
    return not np.any(ratios > np.maximum(chance, _LOUDER))


def is_motion(angles: Array, speeds: Array, taper: Array, dt: float) -> bool:
    """Whether the speeds lead the angles by a quarter turn in some octave, as derivatives do."""
    omega, from_angles, from_speeds = _transforms(angles, speeds, taper, dt)
    inside, octaves = _octaves(omega, dt)
    leads = np.sin(np.angle(from_speeds[inside] * from_angles[inside].conj())).mean(axis=1)
    # The channels may move as one, so their mean is taken to be no steadier than each.
    scores = octaves @ leads / np.sqrt(octaves.sum(axis=1) / 2)
    return bool(scores.max() > stats.norm.isf(_CHANCE / len(scores)))


def pooled_spectrum(spectra: Sequence[BandSpectrum], width: float) -> BandSpectrum:
    """Merge the spectra of several records of the same channels into bins `width` wide."""
    omega = np.concatenate([spectrum.omega for spectrum in spectra])
    power = np.concatenate([spectrum.power for spectrum in spectra])
    counts = np.concatenate([spectrum.counts for spectrum in spectra])
    _, bins = np.unique(omega // width, return_inverse=True)
    totals = np.bincount(bins, counts)
    shares = counts / totals[bins]
    pooled = np.zeros((len(totals), *power.shape[1:]), complex)
    np.add.at(pooled, bins, shares[:, None, None] * power)
    seconds = [spectrum.seconds for spectrum in spectra]
    return BandSpectrum(
        omega=np.bincount(bins, shares * omega),
        power=pooled,
        counts=totals,
        ceilings=np.average([spectrum.ceilings for spectrum in spectra], 0, seconds),
        mean_angles=np.average([spectrum.mean_angles for spectrum in spectra], 0, seconds),
        seconds=sum(seconds),
    )


def _transforms(angles: Array, speeds: Array, taper: Array, dt: float) -> tuple[Array, ...]:
    """Return frequencies (rad/s) and both Fourier transforms, whose squares are densities."""
    size = fft.next_fast_len(len(taper), real=True)
    scale = np.sqrt(dt / np.sum(taper**2))
    transforms = (scale * fft.rfft(_tapered(x, taper), size, axis=0) for x in (angles, speeds))
    return 2 * np.pi * fft.rfftfreq(size, dt), *transforms


def _octaves(omega: Array, dt: float) -> tuple[Array, Array]:
    """Return where machines may swing in `omega`, and masks of overlapping octaves there."""
    top = min(_FASTEST_SWING, HIGHEST_SHARE * np.pi / dt)
    inside = np.flatnonzero(omega <= top)[2:]  # the lowest went with the mean and the drift
    halves = np.floor(2 * np.log2(top / omega[inside]))
    return inside, np.isin(halves - np.unique(halves)[:, None], [0, 1])


def _squared_distances(values: Array, typical: Array) -> Array:
    """Return the Mahalanobis distances of all rows, by the covariance of the typical ones."""
    centred = values - values[typical].mean(axis=0)
    covariance = centred[typical].T @ centred[typical] / len(centred[typical])
    return np.einsum("ti,ti->t", centred @ np.linalg.pinv(covariance, hermitian=True), centred)


def _disturbed(angles: Array, speeds: Array, usable: Array, dt: float) -> Array:
    """Flag the spikes, and the disturbances that show with time running either way."""
    values = np.where(usable[:, None], np.hstack([angles, speeds]), np.nan)
    quantities = np.repeat(["", "omega"], speeds.shape[1]).tolist()
    spikes = np.abs(values - without_spikes(values, dt))
    disturbed = (spikes > _SPIKE * np.nanmedian(np.abs(np.diff(values, axis=0)), axis=0)).any(
        axis=1
    )
    for way in (slice(None), slice(None, None, -1)):
        for one in find_disturbances(values[way], dt, quantities):
            disturbed[way][one.start : one.stop] = True
    return ndimage.maximum_filter1d(disturbed, 2 * round(_EVENT_MARGIN / dt) + 1)


def _taper(usable: Array, dt: float) -> Array:
    taper = np.zeros(len(usable))
    for start, stop in zip(*run_edges(usable), strict=True):
        if (stop - start) * dt >= _SHORTEST_STRETCH:
            inward = np.arange(stop - start) * dt
            inward = np.minimum(inward, inward[::-1])
            taper[start:stop] = cosine_taper(inward, _TAPER)
    return taper


def _tapered(values: Array, taper: Array) -> Array:
    """Apply the taper, after taking its own mean and drift out of each stretch."""
    result = np.zeros_like(values)
    for start, stop in zip(*run_edges(taper > 0), strict=True):
        weights = taper[start:stop, None]
        line = weights * np.vander(np.linspace(-1, 1, stop - start), 2)
        stretch = weights * values[start:stop]
        result[start:stop] = stretch - line @ np.linalg.solve(line.T @ line, line.T @ stretch)
    return result


def _effective_samples(speeds: Array, taper: Array, dt: float) -> float:
    """Count the samples that the record is worth, given the taper and an uneven noise level."""
    energy = taper**2 * _squared_distances(np.gradient(speeds, axis=0), taper > 0)
    blocks = np.arange(len(taper)) // max(round(_POWER_BLOCK / dt), 40)
    level = np.bincount(blocks, energy) / np.maximum(np.bincount(blocks, taper**2), 1e-12)
    weights = taper**2 * level[blocks]
    return float(weights.sum() ** 2 / np.sum(weights**2))
