"""Spikes, and excursions of one site's clock, among a record's channels."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property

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
from skpmu.numerics._unwrap import common_angle, steady_differences, unwrapped

TIMED_BY_THE_CLOCK = ("delta", "omega", "va", "ia", "freq")
_IDLE = 0.01  # of the largest current
_JUMP = 0.75  # of the threshold

Flags = dict[int, Array]  # for those channels that have any, a mask of the rows


class Channels:
    """A record's `series` by quantity and site. They may be the caller's own memory."""

    def __init__(self, clock: Record, series: Mapping[Hashable, Array]) -> None:
        self.clock, self.columns, self.series = clock, list(series), list(series.values())
        self.n_rows = len(clock.values)
        channels = [parse_channel(name) or Channel("", str(name)) for name in series]
        self.quantities = np.array([channel.quantity for channel in channels])
        self.is_angle = self.of(*ANGLES)
        self.site_of, self.sites = pd.factorize(np.array([c.site for c in channels], object))
        self._positions = {name: at for at, name in enumerate(series)}

    @cached_property
    def stations(self) -> Array:
        """For each channel a label of the site of its voltage."""
        if np.isin(self.site_of, self.site_of[self.of("vm", "va")]).all():
            return self.site_of
        series = dict(zip(self.columns, self.series, strict=True))
        paired = voltage_sites(pd.DataFrame(series, copy=False))
        return np.array([paired.get(site, site) for site in self.sites])[self.site_of]

    def of(self, *quantities: str) -> Array:
        """A mask of the channels."""
        return np.isin(self.quantities, quantities)

    def no_flags(self) -> Flags:
        return defaultdict(lambda: np.zeros(self.n_rows, bool))

    def idle_rows(self, at: int) -> Array:
        """Where the current of a channel's site has stopped, so that its angle means nothing."""
        if (size := self._positions.get(channel_name("im", self.sites[self.site_of[at]]))) is None:
            return np.zeros(self.n_rows, bool)
        return self.series[size] <= _IDLE * np.fmax.reduce(self.series[size])

    def originals(self, quantity: str) -> tuple[Array, Array]:
        """The channels of a quantity, and for each the first one that it repeats."""
        group = np.flatnonzero(self.of(quantity))
        return group, group[first_copies([self.series[at] for at in group], self.is_angle[group])]


def find_glitches(
    channels: Channels, threshold: float = 8.0, max_duration: float = 10.0, least: float = 0.0
) -> tuple[Flags, Flags]:
    """The spikes, and the values spoilt by a clock that strays by `least` rad."""
    if channels.n_rows < 2:
        return {}, {}
    dt, strayed = channels.clock.period, channels.no_flags()
    longest = max(round(max_duration / dt), 1)
    for quantity in ("va", "delta"):
        group, originals = channels.originals(quantity)
        if len(distinct := np.unique(originals)) < 3:
            continue
        relative = _less_common_angle([channels.series[at] for at in distinct])
        for at, rows, peak in clock_glitches(relative, dt, threshold, longest, least):
            own = np.isin(channels.stations, channels.stations[group[originals == distinct[at]]])
            witnesses = _witnesses(channels, own, distinct[at]) if quantity == "va" else []
            if not any(moves_with(each, rows, peak, longest) for each in witnesses):
                for timed in np.flatnonzero(own & channels.of(*TIMED_BY_THE_CLOCK)).tolist():
                    strayed[timed][rows] = True
    return _spikes(channels, threshold), strayed


def _witnesses(channels: Channels, own: Array, angle: int) -> Iterator[Array]:
    """What a clock leaves alone at a station: the angles of its flows, and its magnitudes."""
    for at in np.flatnonzero(own & channels.of("ia")):
        yield channels.series[at] - channels.series[angle]
    for at in np.flatnonzero(own & channels.of("vm", "im")):
        yield channels.series[at] / np.fmax.reduce(channels.series[at], initial=1e-30)


def _less_common_angle(series: list[Array]) -> Array:
    common, relative = (
        common_angle(np.array(series).T),
        np.empty((len(series), len(series[0])), "f"),
    )
    for own, angle in zip(relative, series, strict=True):
        own[:] = steady_differences(angle[:, None], common)[:, 0]
    return relative.T


def _spikes(channels: Channels, threshold: float) -> Flags:
    ticks, dt = channels.clock.frame_numbers, channels.clock.period
    spikes, rises = {}, {}
    for at, column in enumerate(channels.series):
        if channels.quantities[at] == "ia" and (idle := channels.idle_rows(at)).any():
            column = np.where(idle, np.nan, column)
        if may_jump(column, channels.is_angle[at], ticks, threshold * _JUMP):
            column = unwrapped(column[:, None], True)[:, 0] if channels.is_angle[at] else column
            standing, jumping = spike_scores(column, ticks, dt)
            if (stands_out := standing > threshold).any():
                spikes[at] = stands_out
            if (jumps := np.abs(jumping) > threshold * _JUMP).any():
                rises[at] = (jumping * jumps).astype(np.float32)
    if not spikes:
        return {}
    events, moved = np.zeros(channels.n_rows, bool), list[Array]()
    for quantity in {channels.quantities[at] for at in spikes | rises}:
        distinct = np.unique(channels.originals(quantity)[1]).tolist()
        if own := [rises[at] for at in distinct if at in rises]:
            events |= event_rows(np.transpose([each != 0 for each in own]), len(distinct), dt)
            moved += own
        if quantity == "vm" and (spiky := [at for at in distinct if at in spikes]):
            low = [spikes[at] & _is_low(channels.series[at]) for at in spiky]
            events |= dip_rows(np.transpose(low), dt)
    if moved:
        events |= step_rows(moved)
    for at, flags in spikes.items():
        flags &= ~(events | keeps_jumping(rises[at] != 0, dt) if at in rises else events)
    return spikes


def _is_low(voltage: Array) -> Array:
    return (voltage > 0) & (voltage < np.nanmedian(voltage))
