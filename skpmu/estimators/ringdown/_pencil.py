"""The poles of a free response in which the ambient noise goes on.

Each modal coordinate follows dz/dt = λ z + noise from a large start. The matrix pencil (Hua and
Sarkar, "Matrix Pencil Method for Estimating Parameters of Exponentially Damped/Undamped Sinusoids
in Noise") finds z as the leading singular vectors of a Hankel matrix, and λ by regressing them on
their own past. The regression's residual is the ambient noise, so

    var λ = q / ∫ |z|² dt,

where q is the residual's spectral density at the mode. No one order or horizon is right, so a mode
is the median over several, and their scatter is part of its error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal
from scipy.sparse.csgraph import connected_components

from skpmu._typing import Array
from skpmu.numerics._gaps import unbroken_stretches

_STRIDE_SECONDS = 0.1  # between the lags of a Hankel row: enough for swings up to 3 Hz
_N_COMPONENTS = 8  # principal components; more of them add noise and no mode
_HORIZONS = (0.6, 1.0, 1.6)  # seconds in a Hankel row, given many channels
_ORDERS = (12, 16, 20, 24, 28)  # a few swings, with room for the controls and the noise
_ENOUGH_SIGNALS, _SLOW_HZ = 3, 0.6
_NOISE = 0.5  # twice the r.m.s. step of a channel that is only noise, in its own units
_SHIFT_SECONDS = 0.5  # the errors cover a window that starts this much later
_SAME_MODE = 0.15  # the relative distance within which two fits have found one pole
_SAME_SHAPE = 0.99  # the cosine between two shapes; distinct modes of a grid are far below it
_LEAST_EXCITATION = 4.0  # times the ambient r.m.s., which an ambient mode does not reach


class PencilPoles(NamedTuple):
    """Eigenvalues in 1/s, with E|Δλ|² and the peak of each mode over its ambient r.m.s."""

    eigenvalues: Array
    variances: Array
    excitations: Array


def stride_of(dt: float) -> int:
    return max(round(_STRIDE_SECONDS / dt), 1)


def smoothed_steps(values: Array, stride: int) -> Array:
    """Steps between the means of `stride` frames, at every frame: the same poles, and no offset."""
    means = sliding_window_view(values, stride, axis=0).mean(axis=-1)
    return means[stride:] - means[:-stride]


def ringdown_poles(responses: list[Array], dt: float) -> PencilPoles:
    """The oscillatory poles that most fits agree on and that ring above the ambient noise.

    Each response is (n_samples, n_channels), in units of its channels' noise, with NaN in gaps.
    """
    stride = stride_of(dt)
    stretches = unbroken_stretches(responses, dt, shortest=2 * _HORIZONS[0] + _SHIFT_SECONDS)
    if not stretches:
        raise ValueError("The ringdown has too many gaps: no two seconds of it are unbroken.")
    components = _principal_components([smoothed_steps(y, stride) for y in stretches])
    fits = list(_pencils(components, stride, dt))
    later = list(_pencils([part[round(_SHIFT_SECONDS / dt) :] for part in components], stride, dt))
    modes: list[tuple[complex, float, float]] = []
    free = [fit.eigenvalues.copy() for fit in fits]
    while (members := _largest_cluster(free)) is not None:
        own = np.array([[part[at] for part in fits[k]] for k, at in members.items()])
        # A fit that lacks the pole counts with its nearest, so that doubt widens the error.
        centre = _median(_nearest(fits, _median(own[:, 0])))
        scatter = np.quantile(np.abs(_nearest(fits + later, centre) - centre), 0.68) ** 2
        variance, excitation = np.median(own[:, 1:].real, axis=0)
        is_new = all(abs(centre - known) > np.sqrt(scatter) for known, _, _ in modes)
        if excitation > _LEAST_EXCITATION and is_new:
            modes.append((centre, variance + scatter, excitation))
        for k, at in members.items():
            free[k][at] = np.inf
    return _without_twins(_as_poles(modes), max(stretches, key=len), dt)


def _without_twins(poles: PencilPoles, response: Array, dt: float) -> PencilPoles:
    """Join poles of one shape that the window cannot resolve.

    A large swing's frequency depends on its amplitude, which a linear fit takes for two modes.
    """
    eigenvalues, duration = poles.eigenvalues, len(response) * dt
    amplitudes = np.nan_to_num(initial_amplitudes(response, eigenvalues, dt))
    sizes = np.linalg.norm(amplitudes, axis=0)
    is_alike = np.abs(amplitudes.conj().T @ amplitudes) > _SAME_SHAPE * np.outer(sizes, sizes)
    is_near = np.abs(eigenvalues[:, None] - eigenvalues) * duration < 2 * np.pi
    n_modes, labels = connected_components(is_alike & is_near)
    waves, joined = np.exp(eigenvalues * dt * np.arange(len(response))[:, None]), []
    for twins in labels == np.arange(n_modes)[:, None]:
        # The one pole that their sum follows best. Their distance from it is its error.
        motion = waves[:, twins] @ amplitudes[:, twins].T
        factor = np.vdot(motion[:-1], motion[1:]) / np.vdot(motion[:-1], motion[:-1])
        centre = np.log(factor) / dt if twins.sum() > 1 else eigenvalues[twins][0]
        errors = poles.variances[twins] + np.abs(eigenvalues[twins] - centre) ** 2
        joined.append((centre, errors.min(), poles.excitations[twins].max()))
    return _as_poles(joined)


def _as_poles(modes: list[tuple[complex, float, float]]) -> PencilPoles:
    table = np.array(sorted(modes, key=lambda mode: mode[0].imag), dtype=complex).reshape(-1, 3)
    return PencilPoles(table[:, 0], table[:, 1].real, table[:, 2].real)


def _principal_components(steps: list[Array]) -> list[Array]:
    steps = [part - part.mean(axis=0) for part in steps]
    axes = np.linalg.svd(np.vstack(steps), full_matrices=False).Vh
    return [part @ axes[:_N_COMPONENTS].T for part in steps]


def _pencils(components: list[Array], stride: int, dt: float) -> Iterator[PencilPoles]:
    """A fit for each horizon and order that the data can carry."""
    n_strides = max(map(len, components)) // stride
    stretch = _stretch(max(components, key=len), stride, dt) / (stride * dt)
    for n_lags in sorted({min(round(h * stretch) + 1, n_strides // 3) for h in _HORIZONS} - {0}):
        early, next_frame, late = _hankel_rows(components, n_lags, stride)
        if len(early) < 4 * stride:
            continue
        _, sizes, axes = np.linalg.svd(early, full_matrices=False)
        rank = np.count_nonzero(sizes > 1e-7 * sizes[0])
        largest = min(rank, len(early) // stride // 3, max(2 * early.shape[1] // 3, 2))
        for order in {min(order, largest) for order in _ORDERS} - {0}:
            basis = axes[:order].T / sizes[:order]
            yield _fit(early @ basis, next_frame @ basis, late @ basis, n_lags, stride, dt)


def _stretch(part: Array, stride: int, dt: float) -> float:
    """The factor on the horizons: few signals need a longer one, the more so for a slow swing."""
    signals = part[:, part.std(axis=0) > _NOISE / np.sqrt(stride)]
    if not 0 < signals.shape[1] < _ENOUGH_SIGNALS:
        return max(_ENOUGH_SIGNALS / part.shape[1], 1)
    hertz, power = signal.periodogram(signals / signals.std(axis=0), 1 / dt, axis=0)
    power = power.sum(axis=1)
    peaks, found = signal.find_peaks(power, prominence=0)
    strong = peaks[found["prominences"] >= 0.25 * found["prominences"].max(initial=0)]
    slowness = (_SLOW_HZ / hertz[strong].min(initial=_SLOW_HZ)) ** 2
    return min(max(_ENOUGH_SIGNALS / part.shape[1], slowness), _ENOUGH_SIGNALS)


def _hankel_rows(components: list[Array], n_lags: int, stride: int) -> list[Array]:
    """The rows of the Hankel matrices, and the same a frame and a stride later."""
    triples = []
    for part in (part for part in components if len(part) > (n_lags + 1) * stride):
        rows = sliding_window_view(part, (n_lags - 1) * stride + 1, axis=0)[..., ::stride]
        rows = rows.reshape(len(rows), -1)
        triple = np.stack([rows[:-stride], rows[1 : len(rows) - stride + 1], rows[stride:]])
        triples.append(triple - triple.mean(axis=1, keepdims=True))
    return list(np.concatenate(triples, axis=1))


def _fit(
    early: Array, next_frame: Array, late: Array, n_lags: int, stride: int, dt: float
) -> PencilPoles:
    """The poles of one state sequence, whose columns in `early` are orthonormal."""
    factors, vectors = np.linalg.eig(early.T @ late)
    factors, step = factors.astype(complex) + np.finfo(float).tiny, stride * dt
    modal = early @ vectors
    # A stride cannot tell a fast mode from its alias, but the turn in one frame can.
    coarse = np.angle((modal.conj() * (next_frame @ vectors)).sum(axis=0)) / dt
    turns = np.rint((coarse * step - np.angle(factors)) / (2 * np.pi))
    eigenvalues = (np.log(factors) + 2j * np.pi * turns) / step

    time = dt * np.arange(len(early))[:, None]
    residuals = (late @ vectors - modal * factors) * np.exp(-1j * eigenvalues.imag * time)
    # The density at the mode, from means over longer than the Hankel row smears the noise.
    taper = signal.windows.hann(min(3 * n_lags * stride, len(early) // 2) + 2)[1:-1, None]
    means = signal.fftconvolve(residuals, taper / np.linalg.norm(taper), axes=0)
    n_free = len(early) - len(factors) * stride
    density = (np.abs(means) ** 2).sum(axis=0) / n_free / np.abs(factors * step) ** 2
    variances = density * (np.abs(np.linalg.pinv(vectors)) ** 2).sum(axis=1)
    memory = 1 / np.maximum(2 * np.abs(eigenvalues.real), 1 / time[-1])
    excitations = np.abs(modal).max(axis=0) / np.sqrt(density * dt * memory + np.finfo(float).tiny)
    keep = (eigenvalues.imag > 0) & (factors.imag != 0)
    return PencilPoles(eigenvalues[keep], variances[keep], excitations[keep])


def _nearest(fits: list[PencilPoles], pole: complex) -> Array:
    candidates = (np.append(fit.eigenvalues, 0) for fit in fits)
    return np.array([poles[np.argmin(np.abs(poles - pole))] for poles in candidates])


def _median(eigenvalues: Array) -> complex:
    return complex(np.median(eigenvalues.real), np.median(eigenvalues.imag))


def _largest_cluster(free: list[Array]) -> dict[int, int] | None:
    """The fits, and the pole of each, that agree best; None if no half of the fits agree."""
    seeds = np.concatenate([np.empty(0), *free])
    seeds = seeds[np.isfinite(seeds)]
    if not len(seeds):
        return None
    distances = [
        np.abs(np.append(poles, np.inf)[:, None] - seeds) / np.abs(seeds) for poles in free
    ]
    nearest = np.array([distance.min(axis=0) for distance in distances])
    best = np.argmin(np.minimum(nearest, _SAME_MODE).sum(axis=0))
    agreeing = np.flatnonzero(nearest[:, best] < _SAME_MODE)
    if 2 * len(agreeing) <= len(free):
        return None
    return {int(k): int(np.argmin(distances[k][:, best])) for k in agreeing}


def initial_amplitudes(values: Array, eigenvalues: Array, dt: float) -> Array:
    """c, (n_channels, n_modes), in values = Re Σ c exp(λ t) + a slow trend; NaN without data."""
    time, stride = dt * np.arange(len(values))[:, None], stride_of(dt)
    # Each mode is scaled to a largest value of one, also if it grows.
    peak = np.maximum(eigenvalues.real, 0) * time[-1]
    waves = np.exp(eigenvalues * time - peak)
    trend = np.polynomial.legendre.legvander(2 * time[:, 0] / time[-1] - 1, 5)[:, 1:]
    basis = smoothed_steps(np.hstack([waves.real, -waves.imag, trend]), stride)
    amplitudes = np.full((values.shape[1], len(eigenvalues)), np.nan, dtype=complex)
    for at, steps in enumerate(smoothed_steps(values, stride).T):
        if (known := ~np.isnan(steps)).sum() > 2 * basis.shape[1]:
            parts = np.linalg.lstsq(basis[known], steps[known])[0][: 2 * len(eigenvalues)]
            amplitudes[at] = [1, 1j] @ parts.reshape(2, -1)
    return amplitudes * np.exp(-peak)
