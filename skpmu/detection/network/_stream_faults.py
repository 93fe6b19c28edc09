"""The checks of single channels, on the few seconds of a stream that are judged at a time."""

from dataclasses import replace

import numpy as np

from skpmu._doubts import Doubt
from skpmu._typing import Array
from skpmu.frame._channels import channel_name
from skpmu.frame._records import Record
from skpmu.observation._snapshot import Phasors
from skpmu.preprocessing._checks import FEWEST_FRAMES, ChannelChecks
from skpmu.preprocessing._faults import fault

_PARTS = ("vm", "va", "im", "ia")


def checked(phasors: Phasors) -> tuple[Phasors, Array, list[Doubt]]:
    """The phasors without frozen values and clock steps, and their faults, which carry no times.

    The array is the turn, (n_sites, 2), that keeps later frames on the clocks' first setting.
    """
    turns = np.ones(phasors.values.shape[1:], complex)
    if len(phasors) < FEWEST_FRAMES:
        return phasors, turns, []
    dt = float(np.median(np.diff(phasors.seconds)))
    ticks = np.cumsum(np.r_[0, np.maximum(np.rint(np.diff(phasors.seconds) / dt), 1)]).astype(int)
    # Single precision hides what the way to a complex number and back has added to a held value.
    polar = np.stack([np.abs(phasors.values), np.angle(phasors.values)], axis=-1).astype(np.float32)
    names = [channel_name(part, site.name) for site in phasors.sites for part in _PARTS]
    columns = polar.reshape(len(polar), -1).T.astype(float, order="C")
    checks = ChannelChecks(Record(columns.T, ticks, dt), dict(zip(names, columns, strict=True)))
    checks.flats()
    checks.clock_steps()
    if not checks.faults:
        return phasors, turns, []
    change = np.transpose(checks.series)[checks.rows].reshape(polar.shape) - polar
    factors = np.exp(1j * change[..., 1]) + change[..., 0]
    last = len(factors) - 1 - np.argmax(np.isfinite(factors[::-1]), axis=0)
    turns = np.nan_to_num(np.take_along_axis(factors, last[None], axis=0)[0], nan=1)
    doubts = [_timeless(each) for each in checks.faults]
    return replace(phasors, values=phasors.values * factors), turns, doubts


def _timeless(found: Doubt) -> Doubt:
    """A fault that lasts is thus the same in every window."""
    figures = {name: found.figures[name] for name in ("degrees", "action") if name in found.figures}
    return fault(found.kind, found.site, [], found.figures["channels"], **figures)
