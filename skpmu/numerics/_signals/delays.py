"""Sites whose values come after their stamps, by whole frames or a part of one.

Above the swings, a change of load reaches every bus within a frame, so channels of different
sites correlate at no lag but zero. The lag is found by the phase transform of Knapp and Carter,
"The generalized correlation method for estimation of time delay", 1976.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from skpmu._typing import Array
from skpmu.numerics._unwrap import steps_of

_SEGMENT_SECONDS = 4.0  # a third of it is the longest delay, which covers a wrong second
_LONG_SEGMENT_SECONDS, _FEW_CHANNELS = 135.0, 24  # for the leap seconds between time scales
_PEAK_SECONDS = 0.5  # beyond it, a second peak is an artefact that recurs
_ABOVE_SWINGS_HZ = 2.5
_LEAST_RATE = 9.0  # frames/s; below it too little of the spectrum lies above the swings
_MOST_SEGMENTS, _FEWEST_SEGMENTS = 96, 2
_MOST_PARTNERS = 96  # channels with which all others are compared
_OUTLIER = 3.0  # times the size that a tenth of the bends exceed
_AT_ONCE = 32  # channels; more would only take memory
_SIGNIFICANT, _SURE = 6.0, 10.0  # standard deviations of a correlation, and of all for a delay
_DECISIVE = 2.0  # times the squared correlations without the delay, or with its opposite
# Makes of PMU differ by up to this many seconds, so a delay within it must be far clearer.
_USUAL_SECONDS, _DECISIVE_IF_USUAL = 0.045, 6.0
# Parts of a frame are sought on these lags, in frames of 30 a second or of the record if slower.
_FINE_LAGS, _TOP_HZ = 0.4 * np.sinh(np.linspace(-3, 3, 91)), 15.0
_LEAST_SECONDS = 0.01  # above the lags of machines and inverters, and what the standard allows
_LEAST_GAIN = 300.0  # in squared correlations
_AGREEMENT = 0.35  # the least share of it that aliases leave at high frequencies


class Delay(NamedTuple):
    """The `sites` are `frames` late in the `rows`. Within `unsure` rows of an inner end, maybe."""

    sites: Array
    frames: float
    rows: slice
    unsure: int


class _Correlations(NamedTuple):
    """Squares in standard deviations, (n_lags, n_sites, n_partners); zero if by chance.

    A positive lag means that the site is later than the partner, which is one of the sites.
    """

    lags: Array
    squares: Array
    partners: Array

    def between(self, late: Array, others: Array) -> Array:
        """The sum at each lag, over the pairs from two masks of the sites."""
        is_partner = np.isin(np.arange(len(late)), self.partners)
        forward = self.squares[:, late] @ others[self.partners]
        backward = self.squares[::-1, others & ~is_partner] @ late[self.partners]
        return forward.sum(axis=1) + backward.sum(axis=1)

    def peaks(self) -> tuple[Array, Array]:
        """The largest for each pair of sites, and its lag."""
        strength, lag = np.zeros((2, *[self.squares.shape[1]] * 2))
        largest, best = self.squares.max(axis=0), self.lags[self.squares.argmax(axis=0)]
        strength[:, self.partners], strength[self.partners] = largest, largest.T
        lag[:, self.partners], lag[self.partners] = best, -best.T
        return strength, lag.astype(int)


def delays(
    channels: Sequence[Array],
    is_angle: Array,
    is_voltage: Array,
    sites: Array,
    stations: Array,
    dt: float,
) -> list[Delay]:
    """The sites that are late against the largest group that agrees, in all or part of a record.

    `sites` numbers the channels' sites from 0, and `stations` labels those of one voltage alike.
    """
    width = 2 * round(_SEGMENT_SECONDS / dt / 2)
    if sites.max(initial=0) < 1 or dt * _LEAST_RATE > 1:
        return []
    starts = np.arange(0, len(channels[0]) - width, width)
    if len(starts) < _FEWEST_SEGMENTS:
        return []
    starts = starts[:: -(-len(starts) // _MOST_SEGMENTS)]
    phases = _phases(channels, is_angle, starts, width, dt)
    found: list[Delay] = []
    judged = np.zeros(sites.max() + 1, bool)
    parts = _correlations(phases, sites, width, 3 if len(starts) >= 9 * _FEWEST_SEGMENTS else 1)
    for each in parts:
        late = _late_sites(each, dt) * ~judged
        for frames in sorted(set(late.tolist()) - {0}):
            own = late == frames
            first, stop = _late_segments(phases, own[sites], (late == 0)[sites], width, frames)
            if 0 < stop - first < len(starts):  # a part of the record must show it by itself
                (alone,) = _correlations(phases[..., first:stop], sites, width, 1)
                own &= _late_sites(alone, dt) == frames
            if stop > first and own.any():
                edges = np.r_[0, starts[1:], len(channels[0])].tolist()
                rows = slice(edges[first], edges[stop])
                found.append(Delay(np.flatnonzero(own), frames, rows, int(starts[1])))
        judged |= late != 0
    n_rows = len(channels[0])
    found = found or _long_delays(channels, is_angle, sites, parts[0].peaks()[0] > 0, dt)
    whole, hertz = np.zeros(len(judged)), fft.rfftfreq(width, dt)
    for delay in found:
        is_lasting = delay.rows == slice(0, n_rows)
        whole[delay.sites] = delay.frames * is_lasting
        turn = np.exp(2j * np.pi * hertz * delay.frames * dt) * is_lasting
        phases[:, np.isin(sites, delay.sites)] *= turn[:, None, None].astype(np.complex64)
    stations = np.unique(stations, return_inverse=True)[1]
    fine = _fine_delays(phases, 2 * stations + ~is_voltage, hertz)
    whole[sites] = np.round(whole[sites] + fine[stations] / dt, 2)
    # The rest of a delay that is all but whole is the error of its estimate.
    whole = np.where(np.abs(whole - whole.round()) * dt < _LEAST_SECONDS / 2, whole.round(), whole)
    return [delay for delay in found if delay.rows != slice(0, n_rows)] + [
        Delay(np.flatnonzero(whole == frames), frames, slice(0, n_rows), 0)
        for frames in sorted(set(whole.tolist()) - {0})
    ]


def _fine_delays(phases: Array, groups: Array, hertz: Array) -> Array:
    """The seconds by which each station is late, where the lower and higher frequencies agree.

    A delay is the same at every frequency, whereas the lag of a machine fades. Station k's voltage
    is group 2 k, and its currents are the next.
    """
    top = min(hertz[-1], _TOP_HZ)
    seconds = _FINE_LAGS / (2 * top)
    upper = (hertz > 0.8 * _ABOVE_SWINGS_HZ + 0.2 * top) & (hertz <= top)
    lower = (hertz >= _ABOVE_SWINGS_HZ) & (hertz <= max(top / 2, 2 * _ABOVE_SWINGS_HZ))
    curves, partners = _fine_curves(phases, groups, hertz, seconds, lower)
    if not (is_linked := curves.any(axis=(0, 2))).any():
        return np.zeros(curves.shape[1] // 2)
    rough = np.abs(_fitted_lags(seconds[curves.argmax(axis=0)], curves.max(axis=0), partners))
    # In the field all sites lag a little, each by its make and its distance.
    usual = np.quantile(rough[is_linked], 0.4, method="lower")
    least = max(_LEAST_SECONDS * _TOP_HZ / top, _SIGNIFICANT * usual)
    is_timely = (rough <= max(least / 2, rough[partners].min()))[partners]
    low = curves @ is_timely.astype(np.float32)
    voltage, current = low[:, ::2], low[:, 1::2]
    # A current may truly lag, as an inverter's does, so it counts only if its voltage agrees.
    borne_out = np.take_along_axis(voltage, (voltage + current).argmax(axis=0)[None], 0)[0]
    has_current = borne_out > voltage.max(axis=0) - _SIGNIFICANT**2
    has_current &= borne_out > voltage[len(seconds) // 2] + _SIGNIFICANT**2 / 2
    low = voltage + current * has_current
    late, gains = seconds[low.argmax(axis=0)], low.max(axis=0) - low[len(seconds) // 2]
    late *= (np.abs(late) > least) & (gains > _LEAST_GAIN)
    if late.any():
        curves, _ = _fine_curves(phases, groups, hertz, seconds, upper)
        high = curves @ is_timely.astype(np.float32)
        high = high[:, ::2] + high[:, 1::2] * has_current
        is_near = np.abs(seconds[:, None] - late) < (1 - _AGREEMENT) * np.abs(late)
        agrees = np.max(high * is_near, axis=0) > np.max(high * ~is_near, axis=0)
        # A PMU's filter may have left nothing up there.
        late *= np.where(high.max(axis=0) > _LEAST_GAIN / 3, agrees, gains > 3 * _LEAST_GAIN)
    return late


def _fitted_lags(lags: Array, weights: Array, partners: Array) -> Array:
    """Each group's lag against the median of its kind, by least squares over the pairs."""
    links, sums = np.zeros((2, len(lags), len(lags)))
    links[:, partners], sums[:, partners] = weights, lags * weights
    links += links.T
    late = np.linalg.solve(np.diag(links.sum(axis=1) + 1e-3) - links, (sums - sums.T).sum(axis=1))
    # Of two halves the earlier is right, since data are seldom early.
    for own, is_linked in zip(
        late.reshape(-1, 2).T, links.any(axis=1).reshape(-1, 2).T, strict=True
    ):
        own -= np.quantile(own[is_linked], 0.5, method="lower") if is_linked.any() else 0
    return late


def _fine_curves(
    phases: Array, sites: Array, hertz: Array, seconds: Array, band: Array
) -> tuple[Array, Array]:
    """As `_Correlations.squares`, within a band and at any lags, and the partners."""
    rows = np.flatnonzero(band)
    phases, n_sites = phases[rows[0] : rows[-1] + 1], (sites.max() | 1) + 1
    partners = _partners(np.arange(len(sites)), _MOST_PARTNERS // 2)
    partner_sites, to_sites = _members(sites[partners])
    turns = np.exp(2j * np.pi * seconds[:, None] * hertz[band])
    turns = np.c_[turns.real, -turns.imag].astype(np.float32)
    conjugates, chance = phases[:, partners].conj().mT, len(rows) * phases.shape[2] / 2
    curves = np.zeros((len(turns), n_sites, len(partner_sites)), np.float32)
    for block in _blocks(sites):
        cross = phases[:, block] @ conjugates
        squares = np.tensordot(turns, np.concatenate([cross.real, cross.imag]), 1) ** 2 / chance
        # Fast exciters put all voltages behind the currents, so like is compared with like.
        apart = sites[block, None] - sites[partners]
        squares *= (squares.max(axis=0) > _SIGNIFICANT**2) & (apart != 0) & (apart % 2 == 0)
        own_sites, members = _members(sites[block])
        curves[:, own_sites] += members.T @ squares @ to_sites
    return curves, partner_sites


def later_by(values: Array, is_angle: bool, share: float) -> Array:
    """A channel at a `share` of a frame after each row, by the cubic through four rows."""
    if share < 0:
        return later_by(values[::-1], is_angle, -share)[::-1]
    steps = np.r_[steps_of(values, is_angle), np.nan]
    bends = np.nan_to_num(np.diff(steps, prepend=np.nan, append=np.nan))
    curve = (share - 1) / 6 * ((2 - share) * bends[:-1] + (1 + share) * bends[1:])
    return values + share * (steps + curve)


def _long_delays(
    channels: Sequence[Array], is_angle: Array, sites: Array, linked: Array, dt: float
) -> list[Delay]:
    """Sites that correlate with no others nearby in time may keep another time scale, as TAI."""
    parts = connected_components(sparse.csr_array(linked), directed=False)[1][sites]
    apart = parts != np.bincount(parts).argmax()
    if not 0 < apart.sum() <= _FEW_CHANNELS:
        return []
    others, n_rows = np.flatnonzero(~apart), len(channels[0])
    chosen = np.r_[others[:: len(others) // _FEW_CHANNELS + 1], np.flatnonzero(apart)]
    width = min(2 * round(_LONG_SEGMENT_SECONDS / dt / 2), (n_rows - 1) // 2 * 2)
    groups = np.unique(parts[chosen])
    phases = _phases([channels[k] for k in chosen], is_angle[chosen], np.zeros(1, int), width, dt)
    (whole,) = _correlations(phases, np.searchsorted(groups, parts[chosen]), width, 1)
    late = _late_sites(whole, dt)
    late -= late[np.searchsorted(groups, parts[others[0]])]
    return [
        Delay(np.unique(sites[parts == group]), frames, slice(0, n_rows), 0)
        for group, frames in zip(groups, late.tolist(), strict=True)
        if frames
    ]


def _late_segments(
    phases: Array, own: Array, others: Array, width: int, frames: int
) -> tuple[int, int]:
    """The run of segments that speak for the delay. An end within the record must be clear."""
    whitened, partners = (
        fft.irfft(phases[:, _partners(np.flatnonzero(part))], width, axis=0).T
        for part in (own, others)
    )
    timely, late = (np.roll(whitened, -lag, axis=2) @ partners.mT for lag in (0, frames))
    votes = np.sum((late - timely) * np.sum(late + timely, axis=0), axis=(1, 2))
    sums = np.r_[0, np.cumsum(votes)]
    gains = np.triu(sums - sums[:, None])
    gains[0] += (penalty := _SIGNIFICANT / 3 * np.abs(np.diff(votes)).mean())
    gains[:, -1] += penalty
    first, stop = np.unravel_index(gains.argmax(), gains.shape)
    return int(first), int(stop)


def _late_sites(correlations: _Correlations, dt: float) -> Array:
    """The frames by which each site is late, along the strongest correlations between them."""
    lags, squares, _ = correlations
    late = np.zeros(squares.shape[1], int)
    if not (squares.max(axis=0) > squares[len(lags) // 2]).any():
        return late
    strength, best = correlations.peaks()
    tree = minimum_spanning_tree(sparse.csr_array(-strength))
    parts = connected_components(tree, directed=False)[1]
    for root in np.unique(parts, return_index=True)[1]:
        order, parents = breadth_first_order(tree, root, directed=False)
        for site in order[1:]:
            late[site] = late[parents[site]] + best[site, parents[site]]
        # Of groups that are equally large the earliest is right, since data are seldom early.
        offsets, counts = np.unique(late[order], return_counts=True)
        late[order] -= offsets[counts.argmax()]
    confirmed = late.copy()
    for lag in set(late) - {0}:
        total = correlations.between(late == lag, late == 0)
        rival = total[np.isin(lags, [0, -lag]) | (np.abs(lags - lag) * dt > _PEAK_SECONDS)].max()
        margin = _DECISIVE if abs(lag) * dt > _USUAL_SECONDS else _DECISIVE_IF_USUAL
        # Halfway between two frames the side lobes are as high, and the fine lags must tell.
        lobe = total[np.abs(lags - lag) > 1].max() * (abs(lag) < _FINE_LAGS[-1] - 1)
        lobe *= _DECISIVE if dt * _TOP_HZ > 1 else _DECISIVE**0.5
        if lags[total.argmax()] != lag or total.max() < max(margin * rival, lobe, _SURE**2):
            confirmed[late == lag] = 0
    return confirmed


def _phases(
    channels: Sequence[Array], is_angle: Array, starts: Array, width: int, dt: float
) -> Array:
    """Fourier coefficients of size one, (n_frequencies, p, n_segments); zero among the swings."""
    phases = np.zeros((width // 2 + 1, len(channels), len(starts)), np.complex64)
    taper = np.hanning(width - 1).astype(np.float32) ** 0.5
    lowest = np.searchsorted(fft.rfftfreq(width, dt), _ABOVE_SWINGS_HZ)
    rows = starts[:, None] + np.arange(width + 1)
    for first in range(0, len(channels), _AT_ONCE):
        block = range(len(channels))[first : first + _AT_ONCE]
        steps = (steps_of(channels[at][rows], is_angle[at]) for at in block)
        bends = np.array([np.diff(each) for each in steps], np.float32)
        bends[np.isnan(bends)] = 0
        # One jump would outweigh its segment, and a fault may be seen only at its clearing.
        sizes = np.abs(bends.reshape(len(bends), -1)[:, :: bends[0].size // 500 + 1])
        limits = _OUTLIER * np.sort(sizes)[:, 9 * sizes.shape[1] // 10, None, None]
        np.clip(bends, -limits, limits, out=bends)
        spectra = fft.rfft(bends * taper, width)[..., lowest:]
        spectra *= 1 / (np.abs(spectra) + np.float32(1e-30))
        phases[lowest:, first : block.stop] = spectra.transpose(2, 0, 1)
    return phases


def _blocks(sites: Array) -> list[Array]:
    """The channels, a few at a time, those of a site together."""
    return np.array_split(np.argsort(sites, kind="stable"), -(-len(sites) // _AT_ONCE))


def _partners(channels: Array, most: int = _MOST_PARTNERS) -> Array:
    return channels[np.unique(np.linspace(0, len(channels) - 1, most).astype(int))]


def _correlations(phases: Array, sites: Array, width: int, n_parts: int) -> list[_Correlations]:
    """Those of all segments and then, if there are several parts, of each part."""
    lags, partners = np.arange(-(width // 3), width // 3 + 1), _partners(np.arange(len(sites)))
    partner_sites, to_sites = _members(sites[partners])
    parts = np.array_split(phases, n_parts, axis=2)
    # The turn puts the earliest lag first.
    turn = np.exp(2j * np.pi * lags[0] * np.arange(len(phases)) / width).astype(np.complex64)
    conjugates = [part[:, partners].conj().mT * turn[:, None, None] for part in parts]
    # Parseval's sum is what chance gives at each lag, where nothing correlates.
    n_used = np.count_nonzero(phases[:, partners].any(axis=(1, 2)))
    chance = [2 * n_used / width**2 * np.count_nonzero(part[-2], axis=1) for part in parts]
    chance = [np.sum(chance, axis=0), *chance][: n_parts + (n_parts > 1)]
    totals = np.zeros((len(chance), len(lags), sites.max() + 1, len(partner_sites)), np.float32)
    for block in _blocks(sites):
        own_sites, members = _members(sites[block])
        pairs = zip(parts, conjugates, strict=True)
        crosses = [fft.irfft(a[:, block] @ b, width, axis=0)[: len(lags)] for a, b in pairs]
        for total, cross, usual in zip(
            totals, [np.sum(crosses, axis=0), *crosses], chance, strict=False
        ):
            squares = np.square(cross, out=cross)
            weights = 1 / np.maximum(np.minimum.outer(usual[block], usual[partners]), 1e-30)
            weights *= squares.max(axis=0) * weights > _SIGNIFICANT**2
            squares *= (weights * (sites[block, None] != sites[partners])).astype(np.float32)
            total[:, own_sites] += members.T @ squares @ to_sites
    for total in totals:
        total[:, partner_sites] += total[::-1, partner_sites].mT
    return [_Correlations(lags, total, partner_sites) for total in totals]


def _members(sites: Array) -> tuple[Array, Array]:
    """The distinct sites, and the matrix that sums channels by them."""
    distinct = np.unique(sites)
    return distinct, (sites[:, None] == distinct).astype(np.float32)
