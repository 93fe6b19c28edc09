"""Spikes, and excursions of one site's clock, among a record's channels."""

from collections.abc import Hashable, Sequence

import numpy as np

from skpmu._typing import Array
from skpmu.frame._channels import Channel, channel_name, is_angle, parse_channel
from skpmu.frame._records import Record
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
from skpmu.numerics._unwrap import unwrap_channels

TIMED_BY_THE_CLOCK = ("delta", "omega", "va", "ia", "freq")
_IDLE = 0.01  # of the largest current
_JUMP = 0.75  # of the threshold


def find_glitches(
    record: Record, columns: Sequence[Hashable], threshold: float = 8.0, max_duration: float = 10.0
) -> tuple[Array, Array]:
    """Masks of the spikes, and of the values that a straying clock has spoilt."""
    values, angles = np.array(record.values, order="F"), is_angle(columns)
    values[:, angles], common = unwrap_channels(values[:, angles])
    channels = [parse_channel(name) or Channel("", str(name)) for name in columns]
    quantities = np.array([channel.quantity for channel in channels])
    originals = np.arange(len(channels))
    groups = {quantity: np.flatnonzero(quantities == quantity) for quantity in set(quantities)}
    for group in groups.values():
        originals[group] = group[first_copies(values[:, group], angles[group])]
    distinct = {quantity: np.unique(originals[group]) for quantity, group in groups.items()}

    strayed = np.zeros(values.shape, bool)
    for quantity in {"va", "delta"} & set(distinct):
        group = distinct[quantity]
        relative = values[:, group] - common[:, None]
        longest = max(round(max_duration / record.period), 1)
        for at, rows, peak in clock_glitches(relative, record.period, threshold, longest):
            sites = {channels[copy].site for copy in np.flatnonzero(originals == group[at])}
            flows = _flow_angles(values, columns, sites) if quantity == "va" else []
            if not any(moves_with(flow, rows, peak, longest) for flow in flows):
                timed = [c.site in sites and c.quantity in TIMED_BY_THE_CLOCK for c in channels]
                strayed[rows, timed] = True
    # The angle of a current that has stopped is noise.
    for at in np.flatnonzero(quantities == "im"):
        if (name := channel_name("ia", channels[at].site)) in columns:
            size = values[:, at]
            values[size < _IDLE * np.fmax.reduce(size), list(columns).index(name)] = np.nan
    return _spikes(values, record, distinct, threshold), strayed


def _spikes(values: Array, record: Record, groups: dict[str, Array], threshold: float) -> Array:
    spikes, jumps = np.zeros((2, *values.shape), dtype=bool)
    for at, column in enumerate(values.T):
        if may_jump(column, threshold * _JUMP):
            standing, jumping = spike_scores(column, record.frame_numbers, record.period)
            spikes[:, at], jumps[:, at] = standing > threshold, jumping > threshold * _JUMP
    if not spikes.any():
        return spikes
    voltages = groups.get("vm", np.zeros(0, int))
    events = dip_rows(values[:, voltages], spikes[:, voltages], record.period)
    events |= step_rows(jumps[:, np.concatenate(list(groups.values()))])
    for group in groups.values():
        events |= event_rows(jumps[:, group], record.period)
    spikes[events] = False
    return spikes & ~keeps_jumping(jumps, record.period)


def _flow_angles(values: Array, columns: Sequence[Hashable], sites: set[str]) -> list[Array]:
    """The angle from voltage to current, at those of `sites` that have both."""
    at = {name: position for position, name in enumerate(columns)}
    pairs = [(channel_name("ia", site), channel_name("va", site)) for site in sites]
    return [values[:, at[ia]] - values[:, at[va]] for ia, va in pairs if ia in at and va in at]
