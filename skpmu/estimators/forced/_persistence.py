"""Is a spectral peak a forced oscillation, a natural mode, or a ringdown?

The complex envelope z of a natural mode obeys dz = −σ z dt + dw. Whether w is ambient noise or a
sudden kick, it is broadband, so z is rough, and its spectrum falls no faster than 1 / (σ² + Δω²).
A forcing holds the envelope up smoothly. In each of many windows, z is therefore whitened as if it
were the least damped of natural modes, and an F test asks whether a polynomial in time explains
more of it than chance. This is the harmonic F test of D. J. Thomson, "Spectrum estimation and
harmonic analysis", Proceedings of the IEEE 70, 1982, against a resonance in place of a flat
spectrum. A ringdown is smooth between its kicks, but it decays, which rules its windows out.

Time is in frames and frequency in cycles a frame.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import legvander
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter
from scipy.special import betainc

from skpmu._typing import Array
from skpmu.numerics._gaps import interpolated
from skpmu.numerics._signals.steps import zero_filled

# No electromechanical mode of a grid in service is damped less; one that is counts as sustained.
LEAST_NATURAL_DAMPING = 0.005
# Rotors swing more slowly. A torsional mode above it has less damping, but decays no more slowly.
FAST_HZ = 4.0
# Over fewer cycles, two modes that ring together can beat so as to hold their amplitude.
LEAST_CYCLES = 10
_SAMPLES_PER_CYCLE = 2
# Terms of the envelope's polynomial: steady, drifting, and swelling or settling.
_N_TERMS = (1, 2, 4)
# Each cosine widens the view by half a Fourier bin. A narrow view takes in less noise, and a wide
# one gives a sharper test.
_N_COSINES = (4, 7, 12, 24)
# Ten quiet cycles tell the ambient level about as well as three independent samples would.
_AMBIENT_DEGREES = 3
_MOST_WINDOWS = 12  # of each length, those with the largest amplitude are tested
_MOST_ROWS = 400  # of a window; a longer one is summed in blocks, which the cosines cannot tell
N_ALONE = 2  # so many of the clearest channels are tested singly as well


class Envelope(NamedTuple):
    """Complex amplitudes about `carrier`: row k of `values` is at frame k × `hop`."""

    values: Array
    carrier: float
    hop: int

    def turned(self, frequency: float) -> Array:
        """The same about another carrier."""
        frames = self.hop * np.arange(len(self.values))
        return self.values * np.exp(2j * np.pi * (self.carrier - frequency) * frames)[:, None]


class ForcedSpan(NamedTuple):
    """Rows of an envelope, and the evidence in nats that it is forced there."""

    evidence: float
    rows: slice


def demodulate(channels: Array, frequency: float, shortest: float) -> Envelope:
    """Fit a sinusoid to the few cycles about each instant; `shortest` frames count as a cycle.

    The channels have their gaps in common.
    """
    cycle = max(1 / frequency, 1 / (1 - 2 * frequency), shortest)
    hop, kernel = round(cycle / _SAMPLES_PER_CYCLE), _kernel(cycle)
    reach = len(kernel) // 2
    offsets = np.arange(-reach, reach + 1)
    turn = np.exp(-2j * np.pi * frequency * offsets)

    # A kernel spans a few hops, so its sums are those of as many products with whole hops.
    n_rows, n_hops = (len(channels) - 1) // hop + 1, 2 * reach // hop + 1
    padded = np.zeros((n_rows + n_hops, hop))

    def local_sums(weights: Array, series: Iterable[Array]) -> Array:
        parts = np.pad(weights + 0j, (0, n_hops * hop - len(weights))).reshape(n_hops, hop)
        parts, sums = np.ascontiguousarray(parts.T).view(float), []
        for values in series:
            padded.ravel()[reach:][: len(values)] = values
            products = (padded @ parts).view(complex)
            sums.append(sliding_window_view(products, n_hops, axis=0)[:n_rows].trace(0, 1, 2))
        return np.transpose(sums)

    known = ~np.isnan(channels[:, 0]) * 1.0
    mass, image = local_sums(kernel, [known]).real, local_sums(kernel * turn**2, [known])
    sums = local_sums(kernel * turn, map(zero_filled, channels.T))
    enough = mass > 0.45 * kernel.sum()
    values = 2 * (mass * sums - image * sums.conj())
    values /= np.where(enough, mass**2 - np.abs(image) ** 2, np.inf)
    values *= np.exp(-2j * np.pi * frequency * hop * np.arange(len(values)))[:, None]
    values[~enough[:, 0]] = np.nan
    return Envelope(values, frequency, hop)


def _kernel(cycle: float) -> Array:
    """A low-pass filter whose first null is one carrier away, where drift and harmonics lie."""
    return np.cos(np.pi * np.arange(-int(1.5 * cycle), int(1.5 * cycle) + 1) / (3 * cycle)) ** 4


def across_gaps(values: Array) -> Array:
    """An envelope's rows with straight lines across the gaps, and zero beyond the ends."""
    return zero_filled(interpolated(values))


def likeliest_window(
    envelope: Envelope, dt: float, whitener: Array, neighbour: float | None, enough: float
) -> ForcedSpan:
    """The longest window with `enough` evidence of a forcing, or else the one with the most.

    The columns of `envelope` are scaled by their noise, the clearest first, and `whitener` makes
    their ambient motion uncorrelated. `neighbour` is the frequency of another peak nearby, which
    would hide this one if it were taken for noise.
    """
    values, known = across_gaps(envelope.values), ~np.isnan(envelope.values[:, 0])
    powers = np.abs(uniform_filter1d(values, 2 * _SAMPLES_PER_CYCLE, axis=0)) ** 2
    power, clearest = powers.sum(axis=1), powers[:, :N_ALONE].sum(axis=1)
    ambient = min(_quietest_start(clearest[known]), _quietest_start(clearest[known][::-1]))
    sums = np.pad(np.hstack([values[:, :N_ALONE], values @ whitener]), ((1, 0), (0, 0)))
    np.cumsum(sums, axis=0, out=sums)
    decay = 2 * np.pi * LEAST_NATURAL_DAMPING * min(envelope.carrier, FAST_HZ * dt) * envelope.hop
    offset = None if neighbour is None else (neighbour - envelope.carrier) * envelope.hop
    best = ForcedSpan(-np.inf, slice(0, len(values)))
    for length, starts in _windows(len(values)):
        # A bridged gap is smoother than what it stands for.
        is_whole = _means(known, starts, starts + length) > 0.8
        starts = starts[is_whole & (_surplus(power, starts, length, decay) > 0)]
        starts = starts[np.argsort(-_means(clearest, starts, starts + length))[:_MOST_WINDOWS]]
        block = length // _MOST_ROWS + 1
        edges = starts[:, None] + np.arange(0, length + 1, block)
        turns, has_peak = _centring(np.diff(sums[edges, :N_ALONE], axis=1).mT)
        if not has_peak.any():
            continue
        starts, pieces = starts[has_peak], np.diff(sums[edges[has_peak]], axis=1)
        evidence = _smoothness(
            pieces, turns[has_peak], whitener.shape[1], decay * block, offset and offset * block
        )
        # Student's test of the surplus, where the record begins or ends without it.
        surplus = np.maximum(_surplus(clearest, starts, length, decay), 0)
        evidence += _AMBIENT_DEGREES * np.log1p(surplus**2 / ambient / _AMBIENT_DEGREES)
        # The search covers this many windows, and this many bins of a better damped mode.
        evidence -= np.log(len(values) / length * (1 + decay * length))
        if evidence.max() > best.evidence:
            first = starts[np.argmax(evidence)]
            best = ForcedSpan(evidence.max(), slice(first, first + length))
        if best.evidence > enough:
            break
    return best


def _means(series: Array, starts: Array, stops: Array) -> Array:
    """The mean of `series` in each range of rows; zero in an empty one."""
    sums = np.r_[0, np.cumsum(series)]
    return (sums[stops] - sums[starts]) / np.maximum(stops - starts, 1)


def _quietest_start(power: Array) -> float:
    """The least mean of `power` from its first row on, over `LEAST_CYCLES` or more."""
    means = np.cumsum(power) / np.arange(1, len(power) + 1)
    return means[(LEAST_CYCLES - 2) * _SAMPLES_PER_CYCLE :].min(initial=np.inf) + 1e-300


def _windows(n_rows: int) -> Iterator[tuple[int, Array]]:
    """Lengths about √2 apart, up to the whole record, each with starts a sixth of it apart."""
    shortest = LEAST_CYCLES * _SAMPLES_PER_CYCLE
    n_lengths = int(np.ceil(2 * np.log2(n_rows / shortest))) + 1 if n_rows >= shortest else 0
    for length in np.geomspace(n_rows, shortest, n_lengths).round().astype(int):
        n_starts = int(np.ceil(6 * (n_rows - length) / length)) + 1
        yield length, np.linspace(0, n_rows - length, n_starts).round().astype(int)


def _surplus(power: Array, starts: Array, length: int, decay: float) -> Array:
    """The amplitude at each window's end, less what a natural mode would have kept by then.

    The mode may have been at its height in the window, or as long before it: a ringdown of two
    modes beats. A kick, which doubles the amplitude within a sixth of the window, leaves none.
    """
    edges = np.clip(starts[:, None] + np.arange(-6, 7) * length // 6, 0, None)
    sixths = _means(power, edges[:, :-1], edges[:, 1:])
    *earlier, last = np.sqrt((sixths[:, ::2] + sixths[:, 1::2]).T / 2)
    kept = np.exp(-decay * length * np.arange(5, 0, -1) / 3)
    # In a long window any mode would be gone, and a ringdown must not pass for having been there.
    kept[-2:] = np.maximum(kept[-2:], 0.5)
    is_kicked = (sixths[:, 7:] > 4 * sixths[:, 6:-1]).any(axis=1)
    return np.where(is_kicked, 0.0, last - (kept[:, None] * earlier).max(axis=0))


def _centring(pieces: Array) -> tuple[Array, Array]:
    """What turns each window to its own peak, where a natural mode would be; whether it has one."""
    length, offsets = pieces.shape[-1], np.linspace(-1.25, 1.25, 51)  # in Fourier bins
    edges = np.arange(0, length, length // 50 + 1)
    sums = np.add.reduceat(pieces, edges, axis=2)
    spectra = np.abs(sums @ np.exp(-2j * np.pi * np.outer(edges / length, offsets))) ** 2
    peaks = np.argmax(spectra.sum(axis=1), axis=1)
    turns = np.exp(-2j * np.pi * np.outer(offsets[peaks], np.arange(length) / length))
    return turns, (peaks > 0) & (peaks < len(offsets) - 1)


def _smoothness(
    pieces: Array, turns: Array, n_together: int, decay: float, neighbour: float | None
) -> Array:
    """−log p of the F tests on `pieces`, each (length, n_channels), times their `turns`.

    The last `n_together` channels are tested by their first principal component. That choice
    favours no term over another, so the F test stays valid.
    """
    length = turns.shape[-1]
    # The decay is only nominal, and windows that share it also share their bases.
    whitener, bases = _test_bases(length, float(f"{decay:.2g}"), None)
    if neighbour is not None and abs(neighbour) * length > _N_TERMS[-1] / 2:
        bases = bases + _test_bases(length, float(f"{decay:.2g}"), neighbour)[1]
    whitened = (whitener @ (pieces * turns[..., None]).view(float)).view(complex).mT
    least = np.ones(len(pieces))
    for basis in bases:
        (n_cosines, n_free), n_alone = basis.shape, pieces.shape[2] - n_together
        terms = whitened[..., :n_cosines] @ basis
        terms = np.concatenate([terms[:, :n_alone], _principal(terms[:, n_alone:])], axis=1)
        tails = np.cumsum(np.abs(terms[..., ::-1]) ** 2 + 1e-300, axis=2)[..., ::-1]
        for n_terms in _N_TERMS[: 2 if n_free < n_cosines else None]:
            if (n_left := n_free - n_terms) > n_terms:
                share = (tails[..., n_terms] / tails[..., 0]).min(axis=1)
                # The frequency was fitted too, which is half of a complex term.
                least = np.minimum(least, betainc(n_left - 0.5, n_terms + 0.5, share))
    return -np.log(least + 1e-300)


@lru_cache(maxsize=256)
def _test_bases(length: int, decay: float, neighbour: float | None) -> tuple[Array, list[Array]]:
    """The cosines, and for each view of them a basis: free of the neighbour, polynomials first."""
    place = (np.arange(length) + 0.5) / length
    whitener, powers = _whitened_cosines(place, decay), legvander(2 * place - 1, _N_TERMS[-1] - 1)
    nuisance = powers[:, :0]
    if neighbour is not None:
        nuisance = powers[:, :3] * np.exp(2j * np.pi * neighbour * length * place)[:, None]
    design = whitener @ np.hstack([nuisance, powers])
    views = {min(n, len(whitener)) for n in _N_COSINES}
    return whitener, [
        np.linalg.qr(design[:n], "complete").Q[:, nuisance.shape[1] :].conj() for n in views
    ]


def _whitened_cosines(place: Array, decay: float) -> Array:
    """Ever faster cosines (rows), whose coefficients in a natural mode's envelope are white."""
    most = min(_N_COSINES[-1], len(place) // _SAMPLES_PER_CYCLE)
    cosines = np.cos(np.pi * np.outer(np.arange(most), place))
    # The envelope has been smoothed by `demodulate`.
    kernel = _kernel(_SAMPLES_PER_CYCLE)
    seen = np.array([np.convolve(cosine, kernel / kernel.sum()) for cosine in cosines])
    # The mode's covariance is exp(−decay |t − s|); half of it is one pass of a recursive filter.
    half = seen @ lfilter([1], [1, -np.exp(-decay)], seen).T
    return np.linalg.inv(np.linalg.cholesky(half + half.T - seen @ seen.T)) @ cosines


def _principal(coefficients: Array) -> Array:
    """The first principal component of each window's channels, by a few power iterations."""
    powers = np.vecdot(coefficients, coefficients).real
    component = coefficients[np.arange(len(coefficients)), powers.argmax(axis=1), None]
    gram = coefficients.conj().mT @ coefficients
    return component @ gram @ gram @ gram @ gram / (powers.sum(axis=1) ** 4 + 1e-300)[:, None, None]
