"""Stretches in which a channel was not measured, but held or drawn as a straight line."""

from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.numerics._gaps import longest_bridge
from skpmu.numerics._runs import run_edges

_SINGLE_PRECISION = 2.5e-7  # of a value: the most that float32 leaves in a second difference
_NEIGHBOURS = 8  # bends on each side of a stretch, which show how rough the channel is there
_ROUGH = 4.0  # times the rounding; a smoother channel runs straight by itself
_ALIKE = 1.05  # ratio of bends that are the same but for the finer rounding
_MULTIPLES, _ON_THE_STEPS = 6.5, 0.9  # that are looked at, and the share that must be whole
_RARE = 0.01  # share of the repeated rows that chance may explain
_SURPRISE = 20.0  # −log of the chance that noise draws the line
_COARSE_SECONDS, _COARSE_FACTOR = 2.0, 20  # a coarse channel may hold this long, and this unusually


class Flat(NamedTuple):
    """Rows `start` to `stop` were not measured."""

    start: int
    stop: int
    is_held: bool


def rounding_of(channel: Array, bends: Array) -> Array:
    """The largest of the `bends`, the sizes of second differences, that a straight line shows.

    Values may have been rounded twice, as integers and then as text. The coarser step counts: the
    last size that leaves a gap below it, and of which the next are multiples.
    """
    sizes = np.abs(channel[1:-1])
    ordered = np.sort(bends)[: max(np.count_nonzero(~np.isnan(bends)) - _NEIGHBOURS, 0)]
    above = ordered[1:-2]
    is_step = (above > _ROUGH * ordered[:-3]) & (ordered[3:] < _ALIKE * above)
    quantum = 1e-300
    for step in ordered[2:-1][is_step]:
        multiples = ordered[slice(*np.searchsorted(ordered, [step / 2, _MULTIPLES * step]))] / step
        if np.mean(np.abs(multiples - np.rint(multiples)) < 2 * (_ALIKE - 1)) > _ON_THE_STEPS:
            quantum = step
    return np.maximum(_SINGLE_PRECISION * sizes, 1.5 * quantum)


def flat_stretches(steps: Array, bends: Array, rounding: Array, dt: float) -> list[Flat]:
    """Where a channel is far straighter than it is on both sides, or holds for far too long."""
    flats = _coarse_holds(steps, dt)
    starts, stops = run_edges(bends <= rounding)
    long = stops - starts >= longest_bridge(dt)
    if not long.any() or np.count_nonzero(bends > rounding) < 2 * _NEIGHBOURS:
        return flats
    elsewhere = ~np.isnan(bends)
    elsewhere[bends <= rounding] = np.repeat(stops - starts < _NEIGHBOURS, stops - starts)
    rough = np.flatnonzero(elsewhere)
    # Phasors that were integers in another form lie on a lattice, and often repeat by chance.
    ones, twos = np.bincount(stops - starts, minlength=3)[1:3]
    chance = max(ones / len(rough), twos / (ones + _NEIGHBOURS), _SINGLE_PRECISION)
    starts, stops = starts[long], stops[long]
    sides = np.searchsorted(rough, starts)[:, None, None] + np.arange(
        -_NEIGHBOURS, _NEIGHBOURS
    ).reshape(2, -1)
    exists = ((sides >= 0) & (sides < len(rough))).all(axis=2)
    nearby = bends[rough[sides.clip(0, len(rough) - 1)]]
    beside = np.quantile(nearby, 0.3, axis=2)
    n_flat = np.sum(nearby <= rounding[starts, None, None], axis=(1, 2))
    roughness = np.min(beside, axis=1, where=exists, initial=np.inf) / rounding[starts]
    roughness = np.minimum(roughness, 1 / np.maximum(chance, (n_flat - 1) / (2 * _NEIGHBOURS)))
    unlikely = roughness > np.maximum(_ROUGH, np.exp(_SURPRISE / (stops - starts)))
    for start, stop in zip(starts[unlikely].tolist(), stops[unlikely].tolist(), strict=True):
        # A line joins two readings, whereas a hold repeats one up to the next.
        is_held = not steps[start : stop + 1].any()
        first = start + (start > 0)
        flats.append(Flat(first, stop + 1 + (is_held or stop == len(bends)), is_held))
    return sorted(set(flats))


def repeated_rows(steps: Array, is_current: Array) -> Array:
    """The rows in which a site repeats both its voltage and its current, too often for chance.

    A concentrator does that for a lost frame. `steps`, (n − 1, p), are those of the site's phasors.
    """
    voltage, current = ((steps[:, part] == 0).all(axis=1) for part in (~is_current, is_current))
    both = voltage & current
    n_others = np.count_nonzero(~np.isnan(steps.sum(axis=1)) & ~both)
    by_chance = (1 + np.sum(voltage & ~both)) * (1 + np.sum(current & ~both)) / (1 + n_others)
    return np.r_[False, both & (by_chance < _RARE * both.sum()) & (n_others > _NEIGHBOURS)]


def _coarse_holds(steps: Array, dt: float) -> list[Flat]:
    """A channel that often repeats a value, being rounded, does so for far longer than usual."""
    starts, stops = run_edges(steps == 0)
    lengths = stops - starts
    if lengths.max(initial=0) * dt < _COARSE_SECONDS:
        return []
    n_changes = int(np.count_nonzero(np.abs(steps) > 0))
    if n_changes < 2 * _NEIGHBOURS:
        return []
    usual = 1 + np.quantile(np.pad(lengths, (0, max(n_changes - len(lengths), 0))), 0.95)
    long = lengths > max(_COARSE_SECONDS / dt, _COARSE_FACTOR * usual)
    edges = zip(starts[long].tolist(), stops[long].tolist(), strict=True)
    return [Flat(start + (start > 0), stop + 1, True) for start, stop in edges]
