"""Spikes, and excursions of one site's clock, among a record's channels."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.frame._channels import ANGLES, Channel, channel_name, parse_channel
from skpmu.frame._records import Record
from skpmu.frame._stations import voltage_sites
from skpmu.numerics._signals.faults import (
    clock_glitches,
    dip_rows,
    event_rows,
    first_copies,
    keeps_jumping,
    may_jump,
    moves_with,
    spike_scores,
    step_rows,
)
from skpmu.numerics._unwrap import unwrap_channels, unwrapped

TIMED_BY_THE_CLOCK = ("delta", "omega", "va", "ia", "freq")
_IDLE = 0.01  # of the largest current
_JUMP = 0.75  # of the threshold


class Channels:
    """A record's columns by quantity and site."""

    def __init__(self, record: Record, columns: Sequence[Hashable]) -> None:
        self.record, self.values, self.columns = record, record.values, list(columns)
        channels = [parse_channel(name) or Channel("", str(name)) for name in columns]
        self.quantities = np.array([channel.quantity for channel in channels])
        self.site_of, self.sites = pd.factorize(np.array([c.site for c in channels], object))
        paired = voltage_sites(pd.DataFrame(self.values, columns=self.columns, copy=False))
        # A current's station is the site of its voltage.
        self.stations = np.array([paired.get(site, site) for site in self.sites])[self.site_of]

    def of(self, *quantities: str) -> Array:
        """A mask of the columns."""
        return np.isin(self.quantities, quantities)

    def idle_rows(self, at: int) -> Array:
        """Where the current of a column's site has stopped, so that its angle means nothing."""
        if (name := channel_name("im", self.sites[self.site_of[at]])) not in self.columns:
            return np.zeros(len(self.values), bool)
        size = self.values[:, self.columns.index(name)]
        return size <= _IDLE * np.fmax.reduce(size)


def find_glitches(
    channels: Channels, threshold: float = 8.0, max_duration: float = 10.0, least: float = 0.0
) -> tuple[Array, Array]:
    """Masks of the spikes, and of the values spoilt by a clock that strays by `least` rad."""
    values, dt = channels.values, channels.record.period
    originals, distinct = np.arange(values.shape[1]), {}
    for quantity in set(channels.quantities):
        group = np.flatnonzero(channels.of(quantity))
        is_angle = np.full(len(group), quantity in ANGLES)
        originals[group] = group[first_copies(values[:, group], is_angle)]
        distinct[quantity] = np.unique(originals[group])
    strayed, longest = np.zeros(values.shape, bool), max(round(max_duration / dt), 1)
    for quantity in {"va", "delta"} & {name for name, group in distinct.items() if len(group) > 2}:
        group = distinct[quantity]
        relative = _less_common_angle(values[:, group])
        for at, rows, peak in clock_glitches(relative, dt, threshold, longest, least):
            own = np.isin(channels.stations, channels.stations[originals == group[at]])
            witnesses = _witnesses(channels, own, group[at]) if quantity == "va" else []
            if not any(moves_with(each, rows, peak, longest) for each in witnesses):
                strayed[rows, own & channels.of(*TIMED_BY_THE_CLOCK)] = True
    return _spikes(channels, distinct, threshold), strayed


def _witnesses(channels: Channels, own: Array, angle: int) -> Iterator[Array]:
    """What a clock leaves alone at a station: the angles of its flows, and its magnitudes."""
    for at in np.flatnonzero(own & channels.of("ia")):
        yield channels.values[:, at] - channels.values[:, angle]
    for at in np.flatnonzero(own & channels.of("vm", "im")):
        yield channels.values[:, at] / np.fmax.reduce(channels.values[:, at], initial=1e-30)


def _less_common_angle(angles: Array) -> Array:
    angles, common = unwrap_channels(angles)
    return (angles - common[:, None]).astype(np.float32)


def _spikes(channels: Channels, groups: dict[str, Array], threshold: float) -> Array:
    record, dt = channels.record, channels.record.period
    spikes, rises = np.zeros(record.values.shape, bool), np.zeros(record.values.shape, np.float32)
    for at, (column, quantity) in enumerate(zip(record.values.T, channels.quantities, strict=True)):
        if quantity in ANGLES:
            column = unwrapped(column[:, None], True)[:, 0]
            column[channels.idle_rows(at) & (quantity == "ia")] = np.nan
        if may_jump(column, threshold * _JUMP):
            standing, jumping = spike_scores(column, record.frame_numbers, dt)
            spikes[:, at] = standing > threshold
            rises[:, at] = jumping * (np.abs(jumping) > threshold * _JUMP)
    if not spikes.any():
        return spikes
    jumps, voltages = rises != 0, groups.get("vm", np.zeros(0, int))
    events = dip_rows(record.values[:, voltages], spikes[:, voltages], dt)
    distinct = np.concatenate(list(groups.values()))
    events |= step_rows(rises[:, distinct[jumps.any(axis=0)[distinct]]])
    for group in groups.values():
        events |= event_rows(jumps[:, group], dt)
    spikes[events] = False
    hit = spikes.any(axis=0)
    spikes[:, hit] &= ~keeps_jumping(jumps[:, hit], dt)
    return spikes
