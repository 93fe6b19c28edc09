"""Stretches in which a channel was not measured, but held or drawn between two readings."""

from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.numerics._gaps import longest_bridge
from skpmu.numerics._runs import run_edges

_SINGLE_PRECISION = 2.5e-7  # of a value: the most that float32 leaves in a second difference
_NEIGHBOURS = 8  # bends on each side of a stretch, which show how rough the channel is there
_ROUGH = 4.0  # times the rounding; a smoother channel runs straight by itself
_LEAP = 50.0  # times the lesser bends nearby, or the rounding
_NEARLY = 1.2  # times the least step, which is short of a lattice's diagonal
_ALIKE = 1.05  # ratio of bends that are the same but for the finer rounding
_LOOKED_AT = np.array([0.5, 6.5], np.float32)  # the range of a step's multiples
_ON_THE_STEPS = 0.9  # the share of those that must be whole
_RARE = 0.01  # share of the repeated rows that chance may explain
_THINNED = 0.1  # share of the rows, from which on a channel may have been thinned out
_RUNS_A_RETURN = 30  # far more than rounding gives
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
    ordered = np.sort(bends.astype(np.float32))
    ordered = ordered[: max(int(np.searchsorted(ordered, np.float32("nan"))) - _NEIGHBOURS, 0)]
    above = ordered[1:-2]
    is_step = (above > _ROUGH * ordered[:-3]) & (ordered[3:] < _ALIKE * above)
    quantum = 1e-300
    for step in ordered[2:-1][is_step]:
        multiples = ordered[slice(*np.searchsorted(ordered, step * _LOOKED_AT))] / step
        if np.mean(np.abs(multiples - np.rint(multiples)) < 2 * (_ALIKE - 1)) > _ON_THE_STEPS:
            quantum = float(step)
    return np.maximum(_SINGLE_PRECISION * np.abs(channel[1:-1]), 1.5 * quantum)


def flat_stretches(still: Array, bends: Array, rounding: Array, dt: float) -> list[Flat]:
    """Where a channel is far straighter than it is on both sides. `still` marks steps of zero."""
    flats: list[Flat] = []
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
    rounding = np.minimum(rounding[starts], rounding[np.maximum(starts - 2, 0)])  # not a filler's
    n_flat = np.sum(nearby <= rounding[:, None, None], axis=(1, 2))
    roughness = np.min(beside, axis=1, where=exists, initial=np.inf) / rounding
    roughness = np.minimum(roughness, 1 / np.maximum(chance, (n_flat - 1) / (2 * _NEIGHBOURS)))
    unlikely = roughness > np.maximum(_ROUGH, np.exp(_SURPRISE / (stops - starts)))
    leaps = _LEAP * np.min(beside, axis=1, where=exists, initial=np.inf)
    for start, stop, leap in zip(
        *(x[unlikely].tolist() for x in (starts, stops, leaps)), strict=True
    ):
        # A line joins two readings, whereas a hold repeats one up to the next.
        is_held = bool(still[start : stop + 1].all())
        # A filler, unlike the last reading, is reached by a leap.
        first = start + (start > 0 and not (is_held and bends[start - 1] > leap))
        flats.append(Flat(first, stop + 1 + (is_held or stop == len(bends)), is_held))
    return flats


def cubic_stretches(still: Array, steps: Array, rounding: Array, dt: float) -> list[Flat]:
    """Where a spline was drawn: it bends, but its fourth difference is zero."""
    sizes = np.abs(np.diff(steps, 3))
    if 2 * np.count_nonzero(sizes > _ROUGH * 4 * rounding[1:-1]) < len(sizes):
        return []  # without noise, any smooth stretch is a cubic
    return [
        Flat(start, stop + 2, False)
        for start, stop, _ in flat_stretches(still[1:-1], sizes, 4 * rounding[1:-1], dt)
        if np.mean(np.abs(np.diff(steps[start : stop + 1])) > rounding[start:stop]) > 0.5
    ]


def repeated_rows(voltage: Array, current: Array, known: Array) -> Array:
    """The rows in which a station repeats both its voltage and a current, too often for chance.

    A concentrator does that for a lost frame. The masks are of the steps in which each rests, and
    of those that both have.
    """
    both = voltage & current
    n_neither = np.count_nonzero(known & ~voltage & ~current)
    by_chance = (1 + np.sum(voltage & ~both)) * (1 + np.sum(current & ~both)) / (1 + n_neither)
    return np.r_[False, both & (by_chance < _RARE * both.sum()) & (n_neither > _NEIGHBOURS)]


def repeated_phasors(steps: Array) -> Array:
    """The same for one phasor, from the steps of its size and its angle, in rows.

    One that was rounded in another form lies on a lattice, where both rest together too. It then
    steps to a nearest point more often than it rests.
    """
    moves = np.linalg.norm(steps, axis=0)
    repeated, made = repeated_rows(steps[0] == 0, steps[-1] == 0, moves == moves), moves[moves > 0]
    if len(steps) < 2 or not repeated.any():
        return repeated & False
    n_nearest = np.count_nonzero(made <= _NEARLY * np.partition(made, 2)[2])
    return repeated & (len(run_edges(repeated)[0]) > _ROUGH * n_nearest)


def thinned_rows(steps: Array, bends: Array, rounding: Array, dt: float) -> list[Array]:
    """The held rows and the drawn ones, if a historian has thinned a channel out throughout.

    Rounding also repeats values, but then a channel that turns often returns to its last value.
    """
    still, straight = steps == 0, bends <= rounding
    if np.count_nonzero(still) + np.count_nonzero(straight) < _THINNED * len(steps):
        return []
    changes, is_corner = steps[np.abs(steps) > 0], bends > rounding
    n_turns = np.count_nonzero(changes[1:] * changes[:-1] < 0)
    n_returns = np.count_nonzero(np.isclose(changes[1:], -changes[:-1], rtol=1e-3, atol=0))
    if 2 * np.count_nonzero(bends > _LEAP * rounding) <= np.count_nonzero(is_corner):
        return []
    found = [np.r_[False, still], np.r_[False, straight & ~still[1:], False]]
    for flags, shortest in zip(found, (1, longest_bridge(dt)), strict=True):
        starts, stops = run_edges(flags)
        is_long = stops - starts >= shortest
        by_chance = max(_RARE * len(steps), _RUNS_A_RETURN * (n_returns + 1))
        flags[flags] = np.repeat(
            is_long & (by_chance < is_long.sum() < 4 * n_turns), stops - starts
        )
    return found


def coarse_holds(still: Array, n_changes: int, dt: float) -> list[Flat]:
    """A channel that often repeats a value, being rounded, does so for far longer than usual."""
    if np.count_nonzero(still) * dt < _COARSE_SECONDS or n_changes < 2 * _NEIGHBOURS:
        return []
    starts, stops = run_edges(still)
    lengths = stops - starts
    usual = 1 + np.quantile(np.pad(lengths, (0, max(n_changes - len(lengths), 0))), 0.95)
    long = lengths > max(_COARSE_SECONDS / dt, _COARSE_FACTOR * usual)
    edges = zip(starts[long].tolist(), stops[long].tolist(), strict=True)
    return [Flat(start + (start > 0), stop + 1, True) for start, stop in edges]
