"""Changes that take seconds: of the frequency, a voltage or a flow, and between angles."""

import numpy as np
import pandas as pd
from scipy import signal

from skpmu._typing import Array
from skpmu.numerics._disturbances.channels import (
    AMBIENT,
    Disturbance,
    SearchedRecord,
    block_means,
    differences,
    row_medians,
)
from skpmu.numerics._runs import runs
from skpmu.numerics._signals.steps import zero_filled

_SPAN_SECONDS = 15.0  # in which the frequency reaches its nadir after a trip
_AROUND_SECONDS = 600.0  # on each side, which show how far it usually wanders
_FEW_SPANS = 10
_UNUSUAL = 7.0  # standard deviations
# The least change that counts: in Hz, and as a share of a voltage or a flow.
LEAST_DRIFT = {"freq": 0.025, "vm": 0.03, "im": 0.5, "p": 0.5, "q": 0.5}
_MEDIAN_OF_NORMAL = 0.6745
_SLIP_SECONDS = 30.0
_SLIP = np.radians(120)  # a machine that swings further does not come back
_LARGEST_STEP = np.radians(30)  # in a frame; a larger one is a clock's


def drifts(signals: SearchedRecord, series: Array, least: float, kind: str) -> list[Disturbance]:
    """Where a series changes far more within `_SPAN_SECONDS` than it does before and after."""
    if not np.fmax.reduce(series) - np.fmin.reduce(series) > least:
        return []
    level = pd.Series(series).rolling(signals.rows(1.0), center=True).median().to_numpy()
    span = min(signals.rows(_SPAN_SECONDS), max(len(level) // 2, 1))
    changes = np.abs(differences(level, span, 1))
    found, reach = [], signals.rows(_AROUND_SECONDS)
    for peak in signal.find_peaks(np.r_[zero_filled(changes), 0], least, distance=2 * span)[0]:
        before, after = changes[max(peak - reach, 0) : peak - span], changes[peak + span :][:reach]
        others = np.r_[before, after]
        others = others[np.isfinite(others)]
        spread = np.median(others) / _MEDIAN_OF_NORMAL if len(others) else 0.0
        if len(others) < _FEW_SPANS * span:  # its quicker changes tell how far it would walk
            steps = np.abs(differences(level, max(span // _FEW_SPANS, 1), 1))
            spread = max(spread, np.nanmedian(steps) / _MEDIAN_OF_NORMAL * _FEW_SPANS**0.4)
        # A record too short to show the usual wander needs twice the change.
        if changes[peak] > max(_UNUSUAL * spread, least * (2 - len(others) / span)):
            run = next(r for r in runs(changes > AMBIENT * spread) if r.stop > peak)
            first = max(peak - span - span // 3, 0)
            start = first + _knee(
                level[first : peak + 1] * np.sign(level[peak] - level[peak - span])
            )
            found.append(Disturbance(int(start), int(min(run.stop, peak + 4 * span)), kind))
    return found


def _knee(rising: Array) -> int:
    """The row at which a series that ends high starts to rise."""
    known = np.flatnonzero(np.isfinite(rising))
    values = rising[known]
    halfway = np.flatnonzero(values <= (values.min() + values[-1]) / 2)[-1] + 1
    known, values = known[: halfway + 1], values[: halfway + 1]
    chord = np.interp(known, known[[0, -1]], values[[0, -1]])
    return int(known[np.argmax(chord - values)])


def separations(signals: SearchedRecord) -> list[Disturbance]:
    """Where the angles of two sites drift steadily apart, further than a grid holds together."""
    is_angle = signals.of_kind("delta" if signals.of_kind("delta").sum() > 1 else "va")
    if is_angle.sum() < 2 or len(signals.values) < 3:
        return []
    steps = np.empty((len(signals.values) - 1, is_angle.sum()), np.float32, order="F")
    for own, at in zip(steps.T, np.flatnonzero(is_angle), strict=True):
        own[:] = np.diff(signals.values[:, at])
    steps -= row_medians(steps)[:, None]
    # The angle of a dead bus is noise, whose steps are large.
    steps[:, ~(row_medians(np.abs(steps).T) < _LARGEST_STEP / 3)] = np.nan
    steps[np.abs(steps) > _LARGEST_STEP] = np.nan
    width = signals.rows(0.1)
    edges = np.arange(0, len(steps), width)
    angles = np.cumsum(zero_filled(block_means(steps, edges)) * width, axis=0)
    span = signals.rows(_SLIP_SECONDS / width)
    moves = angles - np.vstack([np.zeros_like(angles[:span]), angles[:-span]])
    apart, found = np.ptp(moves, axis=1), []
    for run in runs(apart > _SLIP, span):
        # Sites that drift apart from first to last lie in grids that were never joined.
        if run.start <= span and run.stop >= len(apart) - span and len(apart) > 4 * span:
            continue
        first = max(run.start - span, 0)
        own = np.ptp(angles[first : run.stop] - angles[first], axis=1)
        start = first + int(np.argmax(own > _SLIP / 20))
        channel = np.flatnonzero(is_angle)[np.argmax(np.abs(moves[run.start]))]
        stop = len(signals.values) if run.stop == len(apart) else int(edges[run.stop])
        size = float(own.max())
        found.append(Disturbance(int(edges[start]), stop, "separation", int(channel), size=size))
    return found
