"""A clock that wanders off, or comes back from a gap with another setting.

The network equations hold in every frame. If one bus's phasors leave them by a turn and by nothing
else, while no line has switched, it is that bus's clock that has moved.
"""

from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.numerics._runs import runs
from skpmu.observation._corrections import Misfit
from skpmu.observation._equations import Scenario
from skpmu.observation._model import NetworkModel
from skpmu.observation._snapshot import Phasors

_LEAST_TURN = np.deg2rad(1.0)
_FIRST_SHARE, _FEWEST_FRAMES = 0.05, 5  # that serve as the reference, and that make a fault
_CLEAR, _FLANK = 6.0, 1.0  # standard deviations of a turn
_LEFT_OVER = 0.1  # share of the misfit that the turn may leave


class Drift(NamedTuple):
    """The rows in which the clock of these sites is off its first setting, by up to `degrees`."""

    sites: Array
    rows: list[slice]
    degrees: float


def drifting_clock(model: NetworkModel, phasors: Phasors) -> Drift | None:
    """The one bus, if any, whose clock moves within these frames."""
    n_first = max(round(_FIRST_SHARE * len(phasors)), _FEWEST_FRAMES)
    first = phasors[:n_first].snapshot(model.voltage)
    buses = np.array([site.bus for site in phasors.sites])
    seen = np.isfinite(first.phasors[:, 0])
    moves = np.nan_to_num(phasors.values[:, :, 0] * first.phasors[:, 0].conj())
    if len(np.unique(buses[seen])) < 2:
        return None
    common = moves[:, seen].sum(axis=1, keepdims=True)
    reach = np.sort(np.abs(np.angle(moves * common.conj() + 0.0)), axis=0)[-_FEWEST_FRAMES:].min(0)
    if reach.max() < _LEAST_TURN / 2:
        return None
    misfit, found = Misfit(Scenario.of(model, first)), []
    for bus in list(dict.fromkeys(buses[np.argsort(-reach)].tolist()))[:3]:
        own = buses == bus
        here, there = (moves[:, part].sum(axis=1) for part in (own, ~own))
        back = np.where(own, *np.exp(-1j * np.angle([here, there]))[..., None])
        turn = misfit.errors(first.phasors * np.exp(1e-6j * own)[:, None]) / 1e-6
        weights = misfit.weighted(turn[:, None])[:, 0]
        if not (precision := turn @ weights) > 0:
            continue
        errors = misfit.errors(phasors.values * back[..., None])
        rest = errors @ weights / precision
        is_known = here * there != 0
        turns = np.abs(np.angle(here * there.conj() * np.exp(1j * rest))) * is_known
        off = turns > max(_CLEAR / precision**0.5, _LEAST_TURN)
        if off.sum() >= _FEWEST_FRAMES:
            left = np.vdot(errors[off].T, misfit.weighted(errors[off].T))
            left -= precision * np.sum(rest[off] ** 2)
            share = left / (precision * np.sum(turns[off] ** 2))
            flanks = runs((turns > _FLANK / precision**0.5) | ~is_known, _FEWEST_FRAMES)
            rows = [each for each in flanks if off[each].any()]
            found.append((share, Drift(np.flatnonzero(own), rows, float(np.rad2deg(turns.max())))))
    share, drift = min(found, key=lambda each: each[0], default=(np.inf, None))
    return drift if share < _LEFT_OVER else None
