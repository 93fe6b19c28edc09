"""Phasors whose angles are in degrees, which every other check would take for wild faults."""

import numpy as np

from skpmu._typing import Array
from skpmu.frame._stations import usual_level
from skpmu.numerics._unwrap import TURN, wrap, wrapping_turn
from skpmu.preprocessing._glitches import Channels

_ROWS, _CURRENTS = 2000, 15  # that show how rough the angles are
_ROUGHER = 8.0  # times its size; the angle of a current in radians is about as rough


def refuse_degrees(channels: Channels) -> None:
    """They wrap at 360, or else lie more than a turn apart and move far more than the sizes."""
    angles = [channels.series[at] for at in np.flatnonzero(channels.of("va", "ia"))]
    firsts = [own[0] for own in angles if np.isfinite(own[0])]
    if any(map(_wraps_at_360, angles)) or (
        np.ptp(firsts or [0]) > TURN and np.median(_roughness(channels) or [0]) > _ROUGHER
    ):
        raise ValueError(
            "The angles are in degrees, and the columns va_ and ia_ must hold radians. Convert "
            "them with numpy.radians, or pass the frame through read_pmu with angle_unit='deg'."
        )


def _wraps_at_360(angle: Array) -> bool:
    is_wide = np.fmax.reduce(angle) - np.fmin.reduce(angle) > 350  # which spares most the search
    return bool(is_wide) and wrapping_turn(angle[~np.isnan(angle)], is_angle=True) == 360


def _roughness(channels: Channels) -> list[float]:
    """For some currents, the steps of the angle to the voltage over those of the size."""
    found = []
    for angle in np.flatnonzero(channels.of("ia"))[:_CURRENTS]:
        size = np.flatnonzero(channels.of("im") & (channels.site_of == channels.site_of[angle]))
        voltage = np.flatnonzero(
            channels.of("va") & (channels.stations == channels.stations[angle])
        )
        if len(size) and len(voltage):
            ia, im, va = (channels.series[at][:_ROWS] for at in (angle, size[0], voltage[0]))
            ratio = usual_level(wrap(np.diff(ia - va))) / usual_level(np.diff(im) / usual_level(im))
            found += [ratio] * bool(np.isfinite(ratio))
    return found
