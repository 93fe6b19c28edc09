"""Sudden departures from the past.

Under ambient conditions a channel's second difference over any span,

    x(t) − 2 x(t − span) + x(t − 2 span),

is stationary, whatever the channel's offset and ramp. A disturbance starts where it far exceeds
its own past spread. Only the past is the yardstick, so a short record needs no quiet majority, and
the tail of an earlier event is no new one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skpmu._typing import Array
from skpmu.numerics._disturbances.channels import (
    AMBIENT,
    CALM_SECONDS,
    Disturbance,
    SearchedRecord,
    block_levels,
    column_groups,
    differences,
    row_medians,
    running_medians,
)
from skpmu.numerics._runs import runs
from skpmu.numerics._signals.steps import zero_filled
from skpmu.numerics._unwrap import TURN


class Standard(NamedTuple):
    """How far a value must leave its past."""

    sigmas: float
    chance: float  # of a false alarm in one test, where the past is too short for those to hold
    memory: float  # s


FALSE_ALARM = 1e-6
# Gaussian noise never reaches this, and real PMUs seldom do. The memory is many ringdowns long.
_SURE = Standard(8.0, FALSE_ALARM, 60.0)
# Over a second or more, the routine switching of large loads reaches about ten.
_SLOWLY_SURE = _SURE._replace(sigmas=12.0)
# For jumps that the network equations then confirm or dismiss. A shorter memory would underrate the
# spread so often that some of a few hundred channels would seem to jump every few minutes.
SUSPECT = Standard(6.0, 1e-5, 12.0)
CONFIRMED = SUSPECT._replace(sigmas=_SURE.sigmas)
_JUMP_BLOCK = 0.2  # s
# A change of this size at one site is a disturbance, however many other sites see nothing:
# as a share of a voltage or a flow, in rad, and in Hz or rad/s.
_DECISIVE = {"vm": 0.02, "im": 0.5, "p": 0.5, "q": 0.5, "va": 0.05, "delta": 0.05, "freq": 0.1}
_DECISIVE["omega"] = TURN * _DECISIVE["freq"]
# The most that a site counts by other channels than its voltage: its clock may step, and a
# current may drop out.
_LONE_VOTE = 0.5


def _past_limits(
    levels: Array, seconds: float, per_block: float, least: Array | float, standard: Standard
) -> tuple[Array, Array]:
    """For each block, each channel's spread before it, and the size that departs from that.

    `levels` are the blocks' own spreads. A block lasts so many `seconds`, and holds `per_block`
    independent values. No spread counts as less than `least`.
    """
    spreads, counts = running_medians(levels, max(round(standard.memory / seconds), 2), -1)
    lengths, length_of = np.unique(counts.max(axis=1), return_inverse=True)
    factors = np.maximum(-special.stdtrit(lengths * per_block, standard.chance), standard.sigmas)
    spreads = np.maximum(spreads, least)
    return spreads, spreads * factors[length_of, None]


def _beyond(sizes: Array, limits: Array, edges: Array) -> tuple[Array, Array]:
    """The rows in which some size exceeds the limit of its block, and which of their sizes do."""
    is_far: Array = np.any(np.fmax.reduceat(sizes.T, edges, axis=1) > limits.T, axis=0)
    block_of = np.repeat(np.arange(len(edges)), np.diff(edges, append=len(sizes)))
    rows = np.flatnonzero(is_far[block_of])
    return rows, sizes[rows] > limits[block_of[rows]]


def _site_votes(sites: Array, votes: Array) -> Array:
    """For each row, the sum over the sites of the largest vote of their channels."""
    order = np.argsort(sites, kind="stable")
    firsts = np.flatnonzero(np.diff(sites[order], prepend=-1))
    return np.maximum.reduceat(votes[:, order], firsts, axis=1).sum(axis=1)


def jumping_rows(
    sizes: Array, seconds: Array, dt: float, span: int, least: float, standard: Standard
) -> Array:
    """The rows of `sizes`, (n_rows, n_sites, n_channels), in which two sites leave their past.

    Blocks lie at fixed `seconds`, so that it does not matter how a stream is cut into chunks.
    """
    block, (n_rows, n_sites, n_channels) = max(_JUMP_BLOCK, dt), sizes.shape
    edges = np.flatnonzero(np.diff((seconds + dt / 2) // block, prepend=-np.inf))
    sizes = np.asarray(sizes.reshape(n_rows, -1), np.float32, order="F")
    per_block = block / dt / (1 + span / 2)  # differences that share no sample are independent
    limits = _past_limits(block_levels(sizes, edges), block, per_block, least, standard)[1]
    rows, is_far = _beyond(sizes, limits, edges)
    return rows[_site_votes(np.arange(n_sites).repeat(n_channels), is_far) >= min(2, n_sites)]


def resolution(values: Array) -> Array:
    """The least change that means anything: a step of a rounded channel, or numerical noise."""
    least = 1e-12 * np.maximum(
        np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0)
    )
    for some in column_groups(*values.shape):
        steps = np.abs(np.diff(values[:, some], axis=0))
        least[some] += 1e-4 * np.fmax.reduce(steps, initial=0)
        for at in np.flatnonzero((is_still := steps == 0).any(axis=0)):
            quantum = np.fmin.reduce(steps[~is_still[:, at], at], initial=np.inf)
            least[some][at] = max(least[some][at], quantum)
    return least


def departures(
    signals: SearchedRecord, least: Array, span: int, kind: str, order: int = 2
) -> list[Disturbance]:
    """Where a quarter of the channels leave their past spread, or a few do by a decisive size."""
    values, sizes = signals.values, np.empty(signals.values.shape, np.float32, order="F")
    for some in column_groups(*values.shape):
        np.abs(differences(values[:, some], span, order), out=sizes[:, some])
    # A block holds a whole swing and, in all but the shortest records, a once-a-second artefact.
    width = max(order * span, min(signals.rows(1.0), len(sizes) // 10), 2)
    edges = np.arange(0, len(sizes), width)
    levels, decisive = block_levels(sizes, edges), _decisive(signals)
    standard = _SURE if span * signals.dt < 1 or span == 1 else _SLOWLY_SURE
    spreads, limits = _past_limits(
        levels, width * signals.dt, width / (order * span), least, standard
    )
    if kind == "jump":  # and not merely a swing that has swollen
        latest = pd.DataFrame(levels).ffill().shift().to_numpy()
        limits = np.maximum(limits, AMBIENT * latest)
        # A fault in the first frames has no past, but a voltage that leaps needs none.
        usual = _SURE.sigmas * row_medians(latest.T)
        leaps = np.where(signals.of_kind("vm"), np.maximum(decisive, usual), np.nan)
        limits[:2], spreads[:2] = np.fmin(limits[:2], leaps), np.fmin(spreads[:2], leaps)

    n_live = np.count_nonzero(np.isfinite(spreads).any(axis=0))
    quorum = max(n_live / 4, min(n_live, 2), 1)
    rows, is_far = _beyond(sizes, limits, edges)
    changes = np.minimum(np.abs(values[rows] - values[np.maximum(rows - span, 0)]), sizes[rows])
    bounds = np.where(signals.of_kind("vm", "delta", "omega"), 1.0, _LONE_VOTE)
    votes = _site_votes(signals.sites, np.minimum(zero_filled(is_far * changes / decisive), bounds))
    flags = np.zeros(len(sizes), bool)
    flags[rows] = (np.count_nonzero(is_far, axis=1) >= quorum) | (votes >= 1)

    found, calm = [], signals.rows(CALM_SECONDS)
    for run in runs(flags, calm):
        # It lasts while the channels that it moved exceed the spread that they had before it.
        moved = is_far[slice(*np.searchsorted(rows, [run.start, run.stop]))].any(axis=0)
        is_local = moved.sum() < quorum
        moved |= not is_local
        first = max(run.start - order * span, 0)
        around = sizes[first : run.stop + signals.rows(10 * _SURE.memory), moved]
        counts = np.count_nonzero(around > AMBIENT * spreads[run.start // width, moved], axis=1)
        restless = counts >= (moved.sum() // 2 + 1 if is_local else quorum)
        restless[run.start - first] = True
        start = next(r.start for r in runs(restless) if r.stop + first > run.start)
        stop = next(r.stop for r in runs(restless, calm) if r.stop > start)
        start, stop = int(first + start), int(first + stop)
        stop = len(sizes) if stop + calm > len(sizes) else stop
        last_kick = int(run.stop) - 1 if kind == "jump" else None
        found.append(Disturbance(start, stop, kind, last_kick=last_kick))
    return found


def _decisive(signals: SearchedRecord) -> Array:
    sizes = np.array([_DECISIVE.get(quantity, np.nan) for quantity in signals.quantities])
    return sizes * np.where(signals.of_kind("vm", "im", "p", "q"), signals.scales, 1.0)
