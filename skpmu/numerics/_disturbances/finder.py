"""Every test on one record, and one disturbance for each thing that happened."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.numerics._disturbances.channels import (
    CALM_SECONDS,
    Disturbance,
    SearchedRecord,
    block_levels,
    differences,
    row_medians,
    shared_frequency,
)
from skpmu.numerics._disturbances.departures import departures, resolution
from skpmu.numerics._disturbances.drifts import LEAST_DRIFT, drifts, separations
from skpmu.numerics._disturbances.swells import growing_swing, swells
from skpmu.numerics._signals.steps import zero_filled

# In seconds: half a period of a local mode, and of an inter-area mode or a governor's response.
SPANS = (0.3, 1.5)
_LEAD_SECONDS = 120.0  # before the end of the record, or an event, in which a swing may have grown
# An oscillation's onset, with the modes that it excites, is at most so many times its later size.
_OVERSHOOT = 4.0
_STILL_HZ = 0.001  # the least spread that the shared frequency is taken to have
_MOST_SITES = 0.75
_SAME_FREQUENCY = 0.1


def find_disturbances(
    values: Array,
    dt: float,
    quantities: Sequence[str],
    sites: Sequence[Hashable] | None = None,
    bursts: Iterable[Sequence[float]] = (),
) -> list[Disturbance]:
    """The disturbances of one record, in order of their start.

    Parameters
    ----------
    values : ndarray of shape (n_samples, n_channels)
        A row for every frame, NaN in the gaps, and angles unwrapped.
    quantities : list of str
        Of each channel, such as "va" or "freq"; any other word if it is not known.
    sites : list, optional
        Of each channel. By default the channels of each quantity are in one order of sites.
    bursts : list of (first row, last row, Hz)
        The sustained oscillations that are known. Their setting in and ending is no disturbance.
    """
    signals = SearchedRecord.of(values, dt, quantities, sites)
    spans, calm = [signals.rows(seconds) for seconds in SPANS], signals.rows(CALM_SECONDS)
    known = [Disturbance(int(a), int(b), "swell", hertz=hertz) for a, b, hertz in bursts]
    starts = _sudden(signals, spans)
    sudden = _merged(starts, calm)
    lasting = [one for one in swells(signals) if not _rings_down(signals, one, sudden)]
    grown = _grown(signals, [*sudden, *lasting], spans[0])
    # A forced oscillation swells too, but it stops growing of itself.
    ends = [len(values), *(one.start for one in sudden if one.kind == "jump")]
    grown = [
        one
        for one in grown
        if min(abs(one.stop - end) for end in ends) <= calm
        or not any(_is_part(one, burst, calm) for burst in known)
    ]
    starts = [
        one
        for one in starts
        if not any(_explains(signals, burst, one, spans) for burst in [*known, *lasting])
    ]
    lasting = [
        one for one in lasting if not any(_is_part(one, other, calm) for other in known + grown)
    ]
    return sorted([*_merged(starts + grown, calm), *lasting, *separations(signals)], key=_span)


def _span(one: Disturbance) -> tuple[int, int]:
    return one.start, one.stop


def _sudden(signals: SearchedRecord, spans: list[int]) -> list[Disturbance]:
    least = resolution(signals.values)
    found = departures(signals, least, 1, "jump")
    for span in dict.fromkeys(spans):
        found += departures(signals, least, span, "swing")
    shared = shared_frequency(signals.values, signals.dt, signals.quantities)
    n_live = np.isfinite(signals.values)[:, signals.of_kind("freq", "omega", "va", "delta")].sum(1)
    is_full = n_live > _MOST_SITES * n_live.max()
    # Without some of its sites the median keeps more of their swings, so it has its own past.
    for rows in (own for own in (is_full, ~is_full) if own.sum() > spans[-1]):
        smooth = pd.DataFrame(np.where(rows, shared, np.nan)).rolling(signals.rows(0.75)).mean()
        one = signals._replace(
            values=smooth.to_numpy(),
            quantities=np.array([""]),
            sites=np.zeros(1, int),
            scales=np.full(1, np.nan),
        )
        found += departures(
            one, np.maximum(resolution(one.values), _STILL_HZ), spans[-1], "frequency", order=1
        )

    slow = drifts(signals, shared, LEAST_DRIFT["freq"], "frequency")
    for at in np.flatnonzero(np.isfinite(signals.scales)):
        shares = signals.values[:, at] / signals.scales[at]
        slow += drifts(signals, shares, LEAST_DRIFT[signals.quantities[at]], "swing")
    # The quicker tests know the time better.
    for drift in slow:
        near = [one for one in found if drift.start - 2 * spans[-1] < one.start < drift.stop]
        if first := min(near, key=_span, default=None):
            found.remove(first)
            kind = drift.kind if first.kind == "swing" else first.kind
            drift = first._replace(stop=max(first.stop, drift.stop), kind=kind)
        found.append(drift)
    return found


def _grown(signals: SearchedRecord, events: list[Disturbance], span: int) -> list[Disturbance]:
    """The swings that grow up to the end of the record, or within an event."""
    lead, n_rows = signals.rows(_LEAD_SECONDS), len(signals.values)
    windows = {(max(n_rows - lead, 0), n_rows)}
    windows |= {(max(one.start - lead // 2, 0), one.stop) for one in events}
    windows |= {(max(one.start - lead, 0), one.start) for one in events if one.kind == "jump"}
    return [one for rows in sorted(windows) for one in growing_swing(signals, slice(*rows), span)]


def _rings_down(signals: SearchedRecord, swell: Disturbance, sudden: list[Disturbance]) -> bool:
    """Whether a swell is only the slow decay of the swings after something sudden."""
    reach = max(signals.rows(5 * CALM_SECONDS), signals.rows(3 / swell.hertz))
    if not any(abs(one.start - swell.start) < reach for one in sudden):
        return False
    series = signals.values[swell.start : swell.stop, swell.channel]
    sizes = np.abs(differences(series, signals.rows(0.25 / swell.hertz)))
    first, _, last = map(np.median, np.array_split(sizes[np.isfinite(sizes)], 3))
    return len(series) < 2 * reach or bool(first > 1.5 * last)


def _is_part(one: Disturbance, other: Disturbance, calm: int) -> bool:
    """Whether an oscillation is, for most of its time, another one or a harmonic of that."""
    ratio = one.hertz / other.hertz
    shared = min(one.stop, other.stop) - max(one.start, other.start) + calm
    is_alike = abs(ratio - max(round(ratio), 1)) < _SAME_FREQUENCY
    return bool(is_alike and shared > (one.stop - one.start) / 2)


def _explains(
    signals: SearchedRecord, burst: Disturbance, event: Disturbance, spans: list[int]
) -> bool:
    """Whether no channel moves much more in an event than an oscillation keeps it moving."""
    calm = signals.rows(CALM_SECONDS)
    if not burst.start - calm < event.start < burst.stop + calm:
        return False
    # As a sinusoid is switched on or off it has a kink, which a single frame would show.
    is_at_edge = min(abs(event.start - burst.start), abs(event.start - burst.stop)) < calm
    if burst.start < calm and burst.stop > len(signals.values) - calm:
        return False  # it was there before, so it is part of the past that the event departs from
    first = max(min(burst.start, event.start) - 2 * calm, 0)
    near = signals.values[first : max(burst.stop, event.start) + 2 * calm]
    # A torque that is switched on leaves the speeds an offset, which would add up in the angles.
    near = np.where(signals.of_kind("va", "ia", "delta"), differences(near, spans[0], 1), near)
    width = max(signals.rows(1 / burst.hertz), calm // 3)
    edges = np.arange(0, len(near), width)
    is_during = (edges >= burst.start - first) & (edges < burst.stop - first)
    is_own = (edges + width > event.start - first) & (edges < event.start - first + 2 * calm)
    if not (is_during & ~is_own).any():
        return False

    def sizes(span: int) -> tuple[Array, Array]:
        blocks = block_levels(differences(near, span), edges)
        kept = np.sort(zero_filled(blocks[is_during & ~is_own]), axis=0)
        earlier = zero_filled(blocks[: np.argmax(is_own)][-2 * calm // width :])
        usual = np.maximum(
            row_medians(kept[len(kept) // 2 :].T), earlier.max(axis=0, initial=0) / 2
        )
        return blocks[is_own], usual

    # Over whole cycles a steady oscillation cancels, but its onset does not.
    half_cycle, least = signals.rows(0.5 / burst.hertz), resolution(near)
    full = np.maximum(sizes(half_cycle)[1] / 2, least)
    for span in spans if is_at_edge else [1, *spans]:
        own, usual = sizes(span)
        usual = np.maximum(usual, full if span >= half_cycle else least)
        if is_at_edge:  # the modes that it excites also move the sites that it leaves still
            scales = np.nan_to_num(signals.scales, nan=1.0)
            usual = scales * pd.Series(usual / scales).groupby(signals.quantities).transform("max")
        if (own > _OVERSHOOT * np.asarray(usual)).any():
            return False
    return True


def _merged(found: list[Disturbance], calm: int) -> list[Disturbance]:
    """One disturbance for those that overlap, though a later jump is an event of its own."""
    merged: list[Disturbance] = []
    for new in sorted(found, key=_span):
        if not merged or new.start > merged[-1].stop + calm:
            merged.append(new)
            continue
        old = merged.pop()
        stop = max(old.stop, new.stop)
        if new.kind == "jump" and new.start > old.start + calm:
            merged += [old._replace(stop=min(old.stop, new.start)), new._replace(stop=stop)]
        elif new.kind == "jump" and old.kind not in ("jump", "growing"):
            merged.append(new._replace(stop=stop))  # it knows the time best
        elif new.kind == "growing":
            merged.append(new._replace(start=old.start, stop=stop))
        else:
            merged.append(old._replace(stop=stop, last_kick=new.last_kick or old.last_kick))
    return merged
