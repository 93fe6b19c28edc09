"""What a fit of ambient spectra must leave out of a record."""

from collections.abc import Hashable, Sequence

import numpy as np

from skpmu._typing import Array
from skpmu.numerics._disturbances import Disturbance, find_disturbances

SETTLING_SECONDS = 10.0  # governors still move for so long after the swings have died
_LOUDER = 3.0  # than the rest of the record; a lightly damped mode swells by less of itself


def interruptions(
    values: Array, dt: float, quantities: Sequence[str], sites: Sequence[Hashable] | None = None
) -> list[Disturbance]:
    """The disturbances, as from `find_disturbances`, but for swells that are part of the ambient.

    An oscillation that lasts through most of the record is left out by its frequency, if at all.
    """

    def stands_out(swell: Disturbance) -> bool:
        lag = max(round(0.5 / swell.hertz / dt), 1)
        swings = np.abs(values[lag:, swell.channel] - values[:-lag, swell.channel])
        rows = slice(swell.start, swell.stop)
        inside, outside = (own[np.isfinite(own)] for own in (swings[rows], np.delete(swings, rows)))
        return 3 * len(outside) > len(inside) and np.median(inside) > _LOUDER * np.median(outside)

    found = find_disturbances(values, dt, quantities, sites)
    return [one for one in found if one.kind != "swell" or stands_out(one)]
