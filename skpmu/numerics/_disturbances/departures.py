"""Sudden departures from the past.

Under ambient conditions a channel's second difference over any span,

    x(t) − 2 x(t − span) + x(t − 2 span),

is stationary, whatever the channel's offset and ramp. A disturbance starts where it far exceeds
its own past spread. Only the past is the yardstick, so a short record needs no quiet majority, and
the tail of an earlier event is no new one.
"""

import numpy as np
import pandas as pd
from scipy import special

from skpmu._typing import Array
from skpmu.numerics._disturbances.channels import (
    AMBIENT,
    CALM_SECONDS,
    Disturbance,
    Signals,
    block_means,
    differences,
    row_medians,
)
from skpmu.numerics._runs import runs
from skpmu.numerics._signals.steps import zero_filled
from skpmu.numerics._unwrap import TURN

# In standard deviations. Gaussian noise never reaches the first, and real PMUs seldom do.
# Over a second or more, the routine switching of large loads reaches about ten.
_DISTURBED, _SLOWLY_DISTURBED = 8.0, 12.0
# The chance of a false alarm in one test, where the past is too short for those to hold.
FALSE_ALARM = 1e-6
_MEMORY_SECONDS = 60.0  # many ringdowns long, so that one does not raise the yardstick
# A change of this size at one site is a disturbance, however many other sites see nothing:
# as a share of a voltage or a flow, in rad, and in Hz or rad/s.
_DECISIVE = {"vm": 0.02, "im": 0.5, "p": 0.5, "q": 0.5, "va": 0.05, "delta": 0.05, "freq": 0.1}
_DECISIVE["omega"] = TURN * _DECISIVE["freq"]
# The most that a site counts by other channels than its voltage: its clock may step, and a
# current may drop out.
_LONE_VOTE = 0.5


def past_spreads(
    sizes: Array, edges: Array, memory: int, per_block: float, least: float, chance: float
) -> tuple[Array, Array]:
    """For the blocks of rows that start at `edges`, each channel's spread in the `memory` before.

    Also the multiple of it that counts as a departure: `least`, or more after a short past. A
    block holds `per_block` independent values.
    """
    past = pd.DataFrame(block_means(sizes**2, edges)).rolling(max(memory, 2), min_periods=1)
    n_independent = past.count().shift().max(axis=1).to_numpy() * per_block
    factors = np.maximum(-special.stdtrit(n_independent, chance), least)
    return np.sqrt(past.median().shift().to_numpy()), factors[:, None]


def resolution(values: Array) -> Array:
    """The least change that means anything: a step of a rounded channel, or numerical noise."""
    steps = np.abs(zero_filled(np.diff(values, axis=0)))
    largest = steps.max(axis=0, initial=0)
    is_rounded = (values[1:] == values[:-1]).any(axis=0)
    quantum = np.where(is_rounded, np.min(steps, axis=0, where=steps > 0, initial=np.inf), 0)
    return np.maximum(quantum, 1e-4 * largest + 1e-12 * np.abs(zero_filled(values)).max(axis=0))


def departures(
    signals: Signals, least: Array, span: int, kind: str, order: int = 2
) -> list[Disturbance]:
    """Where a quarter of the channels leave their past spread, or a few do by a decisive size."""
    sizes = np.abs(differences(signals.values, span, order))
    # A block holds a whole swing and, in all but the shortest records, a once-a-second artefact.
    width = max(order * span, min(signals.rows(1.0), len(sizes) // 10), 2)
    edges, block_of = np.arange(0, len(sizes), width), np.arange(len(sizes)) // width
    spreads, factors = past_spreads(
        sizes,
        edges,
        signals.rows(_MEMORY_SECONDS / width),
        width / (order * span),
        _DISTURBED if span * signals.dt < 1 or span == 1 else _SLOWLY_DISTURBED,
        FALSE_ALARM,
    )
    spreads = np.maximum(spreads, least)
    limits, decisive = spreads * factors, _decisive(signals)
    if kind == "jump":  # and not merely a swing that has swollen
        latest = pd.DataFrame(block_means(sizes**2, edges)).ffill().shift().to_numpy()
        limits = np.maximum(limits, AMBIENT * np.sqrt(latest))
        # A fault in the first frames has no past, but a voltage that leaps needs none.
        usual = np.sqrt(row_medians(latest.T))
        leaps = np.where(signals.of_kind("vm"), np.maximum(decisive, _DISTURBED * usual), np.nan)
        limits[:2], spreads[:2] = np.fmin(limits[:2], leaps), np.fmin(spreads[:2], leaps)

    n_live = np.count_nonzero(np.isfinite(spreads).any(axis=0))
    quorum = max(n_live / 4, min(n_live, 2), 1)
    beyond = sizes > limits[block_of]
    flags = np.count_nonzero(beyond, axis=1) >= quorum
    some = np.flatnonzero(beyond.any(axis=1) & ~flags)
    changes = np.minimum(np.abs(signals.values[some] - signals.values[some - span]), sizes[some])
    flags[some] = _votes(signals, beyond[some] * changes / decisive) >= 1

    found, calm = [], signals.rows(CALM_SECONDS)
    for run in runs(flags, calm):
        # It lasts while the channels that it moved exceed the spread that they had before it.
        moved = beyond[run].any(axis=0)
        is_local = moved.sum() < quorum
        moved |= not is_local
        first = max(run.start - order * span, 0)
        around = sizes[first : run.stop + signals.rows(10 * _MEMORY_SECONDS), moved]
        counts = np.count_nonzero(around > AMBIENT * spreads[block_of[run.start], moved], axis=1)
        restless = counts >= (moved.sum() // 2 + 1 if is_local else quorum)
        restless[run.start - first] = True
        start = next(r.start for r in runs(restless) if r.stop + first > run.start)
        stop = next(r.stop for r in runs(restless, calm) if r.stop > start)
        start, stop = int(first + start), int(first + stop)
        stop = len(sizes) if stop + calm > len(sizes) else stop
        last_kick = int(run.stop) - 1 if kind == "jump" else None
        found.append(Disturbance(start, stop, kind, last_kick=last_kick))
    return found


def _decisive(signals: Signals) -> Array:
    sizes = np.array([_DECISIVE.get(quantity, np.nan) for quantity in signals.quantities])
    return sizes * np.where(signals.of_kind("vm", "im", "p", "q"), signals.scales, 1.0)


def _votes(signals: Signals, shares: Array) -> Array:
    """The sum over the sites of their largest change, as a share of a decisive one."""
    bounds = np.where(signals.of_kind("vm", "delta", "omega"), 1.0, _LONE_VOTE)
    shares = np.minimum(zero_filled(shares), bounds)
    order = np.argsort(signals.sites, kind="stable")
    firsts = np.flatnonzero(np.diff(signals.sites[order], prepend=-1))
    return np.maximum.reduceat(shares[:, order], firsts, axis=1).sum(axis=1)
