"""Fourier coefficients of angles, speeds and accelerations, grouped in bins.

The three are formed frame by frame and only then tapered and transformed. The swing equation
therefore holds between their Fourier coefficients without leakage, however short the stretch
or light the damping, and bins may be wider than a resonance.

Frequencies are in rad/s and densities two-sided. There are p angles and q >= p speeds, of which
the first p are the angles' rates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skpmu._typing import Array
from skpmu.numerics._signals.filters import PASSBAND
from skpmu.numerics._whittle import Transform, tapered_transform

LOWEST = 0.2  # rad/s; slower motion belongs to governors and to drifts of the load
_HIGHEST_DOUBLED = 0.65  # of the Nyquist frequency, as far as interpolated frames are true
_RAMP, _LONGEST_RAMP = 0.15, 2.0  # of the taper: a share of the stretch, and seconds
_NARROWEST_BIN, _RELATIVE_BIN = 0.25, 0.08  # rad/s, and a share of the frequency
_ANGLES_ALONE = 1e6  # a crossover beyond any band
_SEARCH_BAND = (0.6, 40.0)  # rad/s at which rotors swing
# Noise added to the speeds, as a share of their power. It hides rounding and nonlinearity in the
# combinations of machines that no load drives, which would otherwise decide the fit.
REGULARISATION = 1e-4


class SpeedCoefficients(NamedTuple):
    """Fourier coefficients of all stretches by rising frequency, scaled to densities."""

    omega: Array  # (f,)
    weights: Array  # (f,), the independent complex observations that each is worth
    spacing: Array  # (f,), to the next coefficient of the same stretch
    motion: Array  # (f, p + 2 q): angles, speeds, accelerations
    mismatch: Array  # (f, p), the angles' rates less the speeds, which is noise alone
    ceilings: tuple[Array, Array]  # density of angles and of speeds near the Nyquist frequency
    highest: float  # where they end
    doubled: bool  # as in `Motion`


class Spectra(NamedTuple):
    """Overlapping triangular bins of z = (angles, speeds, accelerations).

    Sensor noise e enters the rows `terms[u][0]` of z as gain_u(ω) e[terms[u][1]].
    """

    omega: Array  # (b,), the centroid of each bin
    counts: Array  # (b,), its independent observations
    roots: Array  # (p + 2 q, columns); a bin's columns Z have its weighted Σ z z* as Z Z*
    sizes: Array  # (b,), the columns of each bin
    n_angles: int
    edges: Array  # where the band of a stretch begins or ends
    edge_weights: Array  # its observations per rad/s; negative at a beginning
    terms: list[tuple[slice, slice]]
    gains: Array  # (b, u), at the centroids
    gain_products: Array  # (b, u, u), the bin's mean of gain_u conj(gain_v)
    directions: Array  # (q, q); along these columns sensor noise is uncorrelated
    ceilings: Array  # (q,), upper bounds on its density along each
    regularisation: float  # the density that was added along each

    @property
    def bins(self) -> list[slice]:
        ends = np.cumsum(self.sizes).tolist()
        return list(map(slice, [0, *ends], ends))


def bin_width(omega: Array) -> Array:
    """The distance between bins at these frequencies."""
    return np.maximum(_NARROWEST_BIN, _RELATIVE_BIN * omega)


class Motion(NamedTuple):
    """Gapless stretches of angles, (n, p), and of speeds, (n, q), and their sampling period."""

    angles: Sequence[Array]
    speeds: Sequence[Array]
    dt: float
    doubled: bool = False  # whether every other frame was interpolated

    @property
    def typical_seconds(self) -> float:
        return self.dt * sum(map(len, self.angles)) / len(self.angles)


def fourier_coefficients(motion: Motion, correlation_time: float = 0.0) -> SpeedCoefficients:
    """Transform the stretches.

    A forcing of this correlation time is whitened before the taper and coloured again after it,
    so that its slow part does not leak into the band of the modes.
    """
    memory = np.exp(-motion.dt / correlation_time) if correlation_time else 0.0
    stretches = zip(motion.angles, motion.speeds, strict=True)
    parts = [_transform(*stretch, motion.dt, memory, motion.doubled) for stretch in stretches]
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([part.omega for part in parts]), kind="stable")
    omega, weights, spacing, values, mismatch = (
        np.concatenate([part[at] for part in parts])[order] for at in range(5)
    )
    lengths = [len(stretch) for stretch in motion.angles]
    of_angles, of_speeds = (
        np.average([part.ceilings[at] for part in parts], axis=0, weights=lengths) for at in (0, 1)
    )
    return SpeedCoefficients(
        omega,
        weights,
        spacing,
        values,
        mismatch,
        (of_angles, of_speeds),
        parts[0].highest,
        motion.doubled,
    )


def _transform(
    angles: Array, speeds: Array, dt: float, memory: float, doubled: bool
) -> SpeedCoefficients:
    (n, p), q = angles.shape, speeds.shape[1]
    ramp = min(_RAMP * (n - 1 - bool(memory)) * dt, _LONGEST_RAMP)
    highest = (_HIGHEST_DOUBLED if doubled else PASSBAND) * np.pi / dt

    def transformed(sign: int) -> Transform:
        """Of the sums or the differences of successive frames."""
        taps = np.convolve([1, sign], [1, -memory] if memory else [1])
        rows = np.empty((p + q, n + 1 - len(taps)))
        for row, channel in zip(rows, [*angles.T, *speeds.T], strict=True):
            row[:] = np.convolve(channel, taps, "valid")
        return tapered_transform(rows.T, dt, ramp)

    omega, steps, worth = transformed(-1)
    half, steps = omega * dt / 2, steps.T
    top, kept = np.searchsorted(omega, [0.6 * np.pi / dt, highest + omega[0] / 2])
    colouring = 1 / (1 - memory * np.exp(-2j * half))
    fast = (steps[:, top:] * (colouring[top:] / (2 * np.sin(half[top:])))).view(float)
    ceiling = 2 * fast @ fast.T / fast.shape[1]

    half, colouring = half[:kept], colouring[:kept]
    motion, to_rates = np.empty((p + 2 * q, kept), complex), colouring * half / (dt * np.sin(half))
    np.multiply(steps[p:, :kept], to_rates, out=motion[p + q :])
    mismatch = steps[:p, :kept] * to_rates
    del steps, fast  # as large as the record
    sums = transformed(1).values.T
    np.multiply(sums[:, :kept], colouring / (2 * np.cos(half)), out=motion[: p + q])
    mismatch -= motion[p : 2 * p]
    return SpeedCoefficients(
        omega=omega[:kept],
        weights=np.full(kept, worth),
        spacing=np.full(kept, omega[0]),
        motion=motion.T,
        mismatch=mismatch.T,
        ceilings=(ceiling[:p, :p], ceiling[p:, p:]),
        highest=highest,
        doubled=doubled,
    )


def fastest_motion(coefficients: SpeedCoefficients) -> float:
    """Roughly the size of the largest eigenvalue.

    The ratio of speeds to angles gives the highest natural frequency. Where damping is heavier
    than that, the speeds have most of their power further up.
    """
    p = coefficients.mismatch.shape[1]
    omega, mismatch = coefficients.omega, coefficients.mismatch
    crossover = _crossover(coefficients, slice(np.searchsorted(omega, coefficients.highest / 3)))
    from_angles = 1 / (1 + (omega[:, None] / crossover) ** 2)
    speeds = coefficients.motion[:, p : 2 * p] + from_angles * mismatch
    gains = np.hstack([from_angles * omega[:, None], 1 - from_angles])
    noise = gains**2 @ [np.diag(ceiling)[:p] for ceiling in coefficients.ceilings]
    power = np.cumsum(speeds.real**2 + speeds.imag**2 - 2 * noise, axis=0)
    roll_off = np.quantile(omega[np.argmax(power >= 0.6 * power.max(axis=0), axis=0)], 0.75)

    drowned = np.quantile(omega[np.argmax(power, axis=0)], 0.75)
    band = slice(*np.searchsorted(omega, [_SEARCH_BAND[0], np.clip(drowned, 5.0, _SEARCH_BAND[1])]))
    swings = speeds[band]
    of_speeds, of_angles = ((x.T @ x.conj()).real for x in (swings, swings / omega[band, None]))
    of_angles += 1e-9 * np.trace(of_angles) / p * np.eye(p)
    return float(max(roll_off, np.sqrt(linalg.eigvalsh(of_speeds, of_angles)[-1])))


def binned_spectra(
    coefficients: SpeedCoefficients, low: float, high: float, regularisation: float = REGULARISATION
) -> Spectra:
    """Combine angles and speeds by inverse variance, and bin them from `low` to `high`."""
    band = slice(*np.searchsorted(coefficients.omega, [low, high]))
    omega, weights, spacing = (values[band] for values in coefficients[:3])
    crossover = _crossover(coefficients, band)
    motion = _blended(coefficients, band, crossover)
    p, q = (len(ceiling) for ceiling in coefficients.ceilings)
    terms, gains, ceiling = _noise_terms(coefficients, omega, crossover)

    # The ceiling holds sensor noise and aliased forcing. Directions in which it and the
    # accelerations are both uncorrelated can weigh the two apart.
    accelerations = motion[:, p + q :] / (omega[-1] / 2)
    power = (accelerations.T @ accelerations.conj()).real / len(omega)
    power += 1e-6 * np.trace(power) / q * np.eye(q)
    added = np.random.default_rng(0).normal(0, np.sqrt(regularisation / 2), (len(omega), 2 * q))
    added = added.view(complex) @ np.linalg.cholesky(power).T
    for gain, (rows, channels) in zip(gains.T, terms, strict=True):
        motion[:, rows] += gain[:, None] * added[:, channels]
    ceilings, vectors = linalg.eigh(ceiling, power)

    bins = _triangles(omega, weights)
    counts = np.array([shares.sum() for _, shares in bins])
    centres = np.array([shares @ omega[near] for near, shares in bins]) / counts
    products = np.array([(gains[near].T * shares) @ gains[near].conj() for near, shares in bins])
    roots = [_shortened(np.sqrt(shares)[:, None] * motion[near]) for near, shares in bins]
    return Spectra(
        centres,
        counts,
        np.ascontiguousarray(np.concatenate(roots).T),
        np.array([len(root) for root in roots]),
        p,
        *_band_edges(omega, weights, spacing),
        terms,
        gains[np.searchsorted(omega, centres).clip(max=len(omega) - 1)],
        products / counts[:, None, None],
        power @ vectors,
        ceilings.clip(0),
        regularisation,
    )


def _triangles(omega: Array, weights: Array) -> list[tuple[slice, Array]]:
    """The coefficients of each bin, and their weights in it."""
    nodes = [omega[0]]
    while nodes[-1] <= omega[-1]:
        nodes.append(nodes[-1] + max(_NARROWEST_BIN, _RELATIVE_BIN * nodes[-1]))
    at = np.arange(len(nodes))
    position = np.interp(omega, nodes, at)
    spans = map(slice, np.searchsorted(position, at - 1), np.searchsorted(position, at + 1))
    bins = [(s, weights[s] * (1 - np.abs(position[s] - node))) for node, s in enumerate(spans)]
    return [(near, shares) for near, shares in bins if shares.sum() > 1e-6]


def _shortened(rows: Array) -> Array:
    """Fewer rows with the same products, so that a long record costs the search no more."""
    return np.asarray(np.linalg.qr(rows, "r")) if len(rows) > 2 * rows.shape[1] else rows


def _crossover(coefficients: SpeedCoefficients, band: slice) -> float:
    """The frequency above which the speeds are less noisy than the angles' rates.

    With white noise on both, their mismatch has a density proportional to ω² + crossover².
    If it lacks the angles' noise, the speeds were derived from them and add nothing.
    """
    if coefficients.doubled:
        return _ANGLES_ALONE
    omega, mismatch = coefficients.omega[band], coefficients.mismatch[band]
    power = mismatch.real**2 + mismatch.imag**2
    if 4 * power.sum() < np.trace(coefficients.ceilings[0]) * np.sum(omega**2):
        return _ANGLES_ALONE
    candidates = np.geomspace(0.5, 8 * omega[-1], 32)
    shapes = omega**2 + candidates[:, None] ** 2
    levels = (1 / shapes) @ power + np.finfo(float).tiny
    return float(candidates[np.argmin(np.log(levels).mean(axis=1) + np.log(shapes).mean(axis=1))])


def _blended(coefficients: SpeedCoefficients, band: slice, crossover: float) -> Array:
    """The motion less the part of its noise that the mismatch reveals."""
    omega, mismatch = coefficients.omega[band, None], coefficients.mismatch[band]
    motion = np.array(coefficients.motion[band], order="C")
    p = mismatch.shape[1]
    q = (motion.shape[1] - p) // 2
    shared = mismatch / (omega**2 + crossover**2)
    motion[:, :p] += 1j * omega * shared
    motion[:, p : 2 * p] += crossover**2 * shared
    motion[:, p + q : 2 * p + q] += 1j * omega * crossover**2 * shared
    return motion


def _band_edges(omega: Array, weights: Array, spacing: Array) -> tuple[Array, Array]:
    """The range of frequencies that the coefficients of each length of stretch stand for."""
    steps, first, which = np.unique(spacing, return_index=True, return_inverse=True)
    last = len(omega) - 1 - np.unique(spacing[::-1], return_index=True)[1]
    starts, ends = omega[first] - steps / 2, omega[last] + steps / 2
    density = np.bincount(which, weights) / (ends - starts)
    return np.r_[starts, ends], np.r_[-density, density]


def _noise_terms(
    coefficients: SpeedCoefficients, omega: Array, crossover: float
) -> tuple[list[tuple[slice, slice]], Array, Array]:
    """How the noise that is left in the combined speeds enters z, and a ceiling on its density."""
    of_angles, of_speeds = coefficients.ceilings
    p, q, middle = len(of_angles), len(of_speeds), omega[-1] / 2
    share = middle**2 / (middle**2 + crossover**2)
    from_speeds = np.r_[np.full(p, share), np.ones(q - p)]
    ceiling = of_speeds * np.outer(from_speeds, from_speeds)
    ceiling[:p, :p] += ((1 - share) * middle) ** 2 * of_angles
    gain = omega / np.sqrt(share * (omega**2 + crossover**2))
    if coefficients.doubled:
        # Interpolation makes the angles' noise fall in a line to zero at the sampling rate.
        gain *= 1 - _HIGHEST_DOUBLED * omega / coefficients.highest
    # A common speed has no angle to be combined with, so its noise stays white.
    k = q if crossover == _ANGLES_ALONE else p
    terms = [(0, 0, p), (p, 0, k), (p + q, 0, k), (p, k, q), (p + q, k, q)][: 3 if k == q else 5]
    gains = np.c_[gain / (1j * omega), gain, gain * 1j * omega, omega**0, 1j * omega]
    slices = [(slice(at + start, at + stop), slice(start, stop)) for at, start, stop in terms]
    return slices, gains[:, : len(terms)], ceiling
