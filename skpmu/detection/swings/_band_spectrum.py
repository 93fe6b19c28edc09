"""The cross-spectrum of relative rotor motion, in the band where the machines swing."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage, signal, stats

from skpmu._typing import Array
from skpmu.numerics._disturbances import find_disturbances, without_spikes
from skpmu.numerics._gaps import unbroken_stretches
from skpmu.numerics._whittle import tapered_transform

HIGHEST_SHARE = 0.7  # of the Nyquist frequency, at which the spectrum ends
# Below this frequency (rad/s) motion is read from the angles, where the speeds are mostly
# aliasing; above it from the speeds, where differenced angles are mostly sensor noise.
_CROSSOVER = 3.0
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


class Coefficients(NamedTuple):
    """The Fourier coefficients of all ambient stretches, by rising frequency."""

    omega: Array  # (f,), rad/s
    angles: Array  # (f, p), whose squares are densities
    speeds: Array
    worth: Array  # (f,), the independent observations that each amounts to
    mean_angles: Array  # (p,), rad
    seconds: float
    dt: float

    @classmethod
    def of(cls, stretches: Sequence[Array], dt: float) -> Self:
        """From the output of `ambient_stretches`."""
        parts = [tapered_transform(signal.detrend(own, axis=0), dt, _TAPER) for own in stretches]
        omega = np.concatenate([part.omega for part in parts])
        order, rows = np.argsort(omega, kind="stable"), np.concatenate(stretches)
        angles, speeds = np.hsplit(np.concatenate([part.values for part in parts])[order], 2)
        worth = np.concatenate([np.full(len(part.omega), part.worth) for part in parts])[order]
        worth *= _evenness(stretches, dt)
        means = rows.mean(axis=0)[: angles.shape[1]]
        return cls(omega[order], angles, speeds, worth, means, len(rows) * dt, dt)

    def spectrum(
        self, band: tuple[float, float], width: float, growth: float = 0.0
    ) -> BandSpectrum:
        """Bins in `band` (rad/s), as wide as `width` or as `growth` times their frequency."""
        omega, nyquist = self.omega, np.pi / self.dt
        top = (omega > 0.6 * nyquist) & (omega < 0.9 * nyquist)
        ceilings = [(x.T @ x.conj()).real / len(x) for x in (self.angles[top], self.speeds[top])]
        first, stop = np.searchsorted(omega, [band[0], min(band[1], HIGHEST_SHARE * nyquist)])
        per_bin = np.clip(width / nyquist * len(omega), 1, max((stop - first) // 8, 1))
        firsts = [first]
        while (edge := firsts[-1] + int(max(per_bin, growth * firsts[-1]))) <= stop:
            firsts.append(edge)
        gains = sensor_gains(omega)[:, :, None] * np.sqrt(self.worth)[:, None]
        blend = np.split(1j * gains[0] * self.angles + gains[1] * self.speeds, firsts)[1:-1]
        counts, moments = np.add.reduceat([self.worth, self.worth * omega], firsts, axis=1)[:, :-1]
        power = np.array([own.T @ own.conj() for own in blend]) / counts[:, None, None]
        return BandSpectrum(
            moments / counts, power, counts, np.array(ceilings), self.mean_angles, self.seconds
        )

    def is_white(self) -> bool:
        """Whether no channel has an octave that stands out of noise."""
        inside, octaves = self._octaves()
        power = np.abs(np.hstack([self.angles, self.speeds])[inside]) ** 2
        own, others = (part * self.worth[inside] for part in (octaves, ~octaves))
        n_own, n_others = own.sum(axis=1, keepdims=True), others.sum(axis=1, keepdims=True)
        ratios = (own @ power / n_own) / (others @ power / n_others)
        chance = stats.f.isf(_CHANCE / ratios.size, 2 * n_own, 2 * n_others)
        return not np.any(ratios > np.maximum(chance, _LOUDER))

    def is_motion(self) -> bool:
        """Whether speeds lead their angles by a quarter turn in some octave, as derivatives do."""
        inside, octaves = self._octaves()
        leads = np.sin(np.angle(self.speeds[inside] * self.angles[inside].conj())).mean(axis=1)
        # The channels may move as one, so their mean is taken to be no steadier than each.
        scores = octaves @ leads / np.sqrt(octaves.sum(axis=1) / 2)
        return bool(scores.max() > stats.norm.isf(_CHANCE / len(scores)))

    def _octaves(self) -> tuple[Array, Array]:
        """Where machines may swing, and masks of overlapping octaves there."""
        top = min(_FASTEST_SWING, HIGHEST_SHARE * np.pi / self.dt)
        inside = np.flatnonzero(self.omega <= top)[1:]  # the lowest went with the drift
        halves = np.floor(2 * np.log2(top / self.omega[inside]))
        return inside, np.isin(halves - np.unique(halves)[:, None], [0, 1])


def ambient_stretches(
    angles: Array, speeds: Array, dt: float, disturbed: Array | None = None
) -> list[Array]:
    """Angles and speeds side by side, cut at long gaps and events, with short gaps bridged.

    The events are sought unless a mask of the `disturbed` rows is given.
    """
    values = np.hstack([angles, speeds])
    if len(values) * dt < _SHORTEST_STRETCH or np.isnan(values).all(axis=0).any():
        return []
    usual = np.nanmedian(np.abs(np.diff(values, axis=0)), axis=0)
    values[(np.abs(values - without_spikes(values, dt)) > _SPIKE * usual).any(axis=1)] = np.nan
    disturbed = _disturbed(values, dt) if disturbed is None else disturbed
    values[ndimage.maximum_filter1d(disturbed, 2 * round(_EVENT_MARGIN / dt) + 1)] = np.nan
    return unbroken_stretches([values], dt, _SHORTEST_STRETCH)


def _disturbed(values: Array, dt: float) -> Array:
    quantities = np.repeat(["", "omega"], values.shape[1] // 2).tolist()
    disturbed = np.zeros(len(values), bool)
    # A record that starts in a transient shows it only with time running backwards.
    for way in (slice(None), slice(None, None, -1)):
        for one in find_disturbances(values[way], dt, quantities):
            disturbed[way][one.start : one.stop] = True
    return disturbed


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


def _evenness(stretches: Sequence[Array], dt: float) -> float:
    """The share of its length that a record is worth, if its noise is louder at times."""
    steps = np.concatenate([np.diff(np.hsplit(own, 2)[1], axis=0) for own in stretches])
    energy = np.sum(np.linalg.qr(steps - steps.mean(axis=0)).Q ** 2, axis=1)
    blocks = np.array_split(energy, max(len(energy) // max(round(_POWER_BLOCK / dt), 40), 1))
    levels = np.array([block.mean() for block in blocks])
    return float(levels.mean() ** 2 / np.mean(levels**2))
