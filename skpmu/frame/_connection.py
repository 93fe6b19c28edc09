"""Whether a voltage is line to line or phase to ground, which changes its power by √3."""

from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from skpmu._typing import Array
from skpmu.frame._stations import usual_level

LINE_TO_LINE, TO_GROUND = "LL", "LN"
# Usual nominal voltages in kV, line to line, by the grid's frequency.
_NOMINAL_KV = {
    50.0: (0.38, 0.4, 0.415, 0.69, 3.3, 6, 6.6, 10, 11, 13.8, 15, 15.75, 18, 20, 22, 24, 27, 30, 33,
           35, 60, 63, 66, 90, 110, 120, 132, 150, 154, 220, 230, 275, 300, 330, 380, 400, 420, 500,
           750, 765, 1000),
    60.0: (0.208, 0.24, 0.48, 0.6, 0.69, 4.16, 6.9, 12.47, 13.2, 13.8, 16.5, 18, 20, 22, 24, 25, 27,
           34.5, 44, 46, 60, 66, 69, 100, 115, 120, 138, 154, 161, 230, 315, 345, 500, 525,
           735, 765),
}  # fmt: skip
_FEEDER_KV, _MOST_FEEDER_KA = (12.47, 13.2), 4.0  # a large generator has neither voltage
_USUAL_RANGE, _POSSIBLE_RANGE = (0.95, 1.06), (0.93, 1.1)  # of a nominal voltage
_RUNNING_RANGE = (0.995, 1.1)  # grids are mostly run above their nominal voltage
# In a frame's `attrs`: its phasors are from a format that holds them as the PMUs sent them.
AS_SENT = "as_sent"
# Active power over Re(V I*): of three phases by either connection, and of one phase.
_POWER_RATIOS = {3**0.5: LINE_TO_LINE, 3.0: TO_GROUND, 1.0: TO_GROUND}


def shown_by_level(kv: float, hertz: float | None, kiloamperes: float = 0.0) -> str:
    """The one connection by which a voltage is near a nominal one; empty if both are, or none."""
    nominal = _nominal_levels(hertz, kiloamperes)
    shares = {LINE_TO_LINE: kv / nominal, TO_GROUND: kv * 3**0.5 / nominal}
    usual, possible = (
        [connection for connection, own in shares.items() if ((low < own) & (own < high)).any()]
        for low, high in (_USUAL_RANGE, _POSSIBLE_RANGE)
    )
    return usual[0] if len(usual) == len(possible) == 1 else ""


def may_be_line_voltage(kv: float, hertz: float | None, kiloamperes: float) -> bool:
    """Whether grids are commonly run at this voltage between their lines."""
    shares = kv / _nominal_levels(hertz, kiloamperes)
    return bool(((_RUNNING_RANGE[0] < shares) & (shares < _RUNNING_RANGE[1])).any())


def _nominal_levels(hertz: float | None, kiloamperes: float) -> Array:
    nominal = np.concatenate([levels for f, levels in _NOMINAL_KV.items() if hertz in (f, None)])
    return np.setdiff1d(nominal, _FEEDER_KV) if kiloamperes > _MOST_FEEDER_KA else nominal


def shown_by_power(product: Array, megawatts: float) -> str:
    """The connection by which V I*, in kV and kA, gives this usual active power, if one does."""
    active = usual_level(product.real)
    if not active > usual_level(np.abs(product)) / 4:
        return ""
    ratio = min(_POWER_RATIOS, key=lambda ratio: abs(megawatts / active - ratio))
    return _POWER_RATIOS[ratio] if abs(megawatts / active / ratio - 1) < 0.1 else ""


def settled(
    proven: Mapping[str, str], by_level: Mapping[str, str], to_ground: Collection[str]
) -> dict[str, str]:
    """The connection of each site in `by_level`, empty where it stays open.

    An export mostly has one convention, so a level that fits both follows the others if they all
    agree, and one that contradicts most others is not trusted. The sites `to_ground` are so unless
    something speaks against it.
    """
    votes = Counter(filter(None, {**by_level, **proven}.values()))
    shared = next(iter(votes)) if len(votes) == 1 else ""

    def connection(site: str, own: str) -> str:
        if own:
            return own if 2 * votes[own] > votes.total() else ""
        if site in to_ground:
            return TO_GROUND if votes[LINE_TO_LINE] <= votes[TO_GROUND] / 2 else ""
        return shared

    return {site: proven.get(site) or connection(site, own) for site, own in by_level.items()}
