"""Ambient records of the units' terminals.

A terminal has four channels: θ, ln V, P and Q. They need no angle reference, and a constant error
of an instrument transformer changes only the gain of P + jQ.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array, Frames
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed
from skpmu.frame._phasors import require_absolute_angles
from skpmu.frame._records import each_record
from skpmu.grid import Grid
from skpmu.grid._grid import system_of
from skpmu.hybrid._phasors import UnitPhasors, phasors_alone, phasors_in_grid
from skpmu.hybrid.identify._fourier import (
    ACTIVE,
    ANGLE,
    MAGNITUDE,
    REACTIVE,
    SHORTEST_STRETCH,
    Fourier,
)
from skpmu.numerics._ambient import SETTLING_SECONDS, interruptions
from skpmu.numerics._disturbances import UNDISTURBED, Disturbance
from skpmu.numerics._gaps import stretch_slices
from skpmu.numerics._signals.welch import rate_spectrum
from skpmu.numerics._unwrap import unwrap_channels
from skpmu.observation import StateEstimate
from skpmu.observation._high_side import Pmu, to_terminal

Sites: TypeAlias = Mapping[str, str | None] | None

_LEAST_SECONDS = 30.0  # of ambient data: some ten cycles of the slowest swing
# In frames/s. Below the first the swings themselves alias, and below the second faster motion.
_LEAST_RATE, _LEAST_UNFILTERED_RATE = 5.0, 10.0
_STOPPED = 0.1  # of the density at a quarter of the rate, that a filter leaves at half of it


class _TerminalStretch(NamedTuple):
    record: int
    rows: slice


@dataclass(frozen=True, eq=False)
class Terminals:
    """The running units that have a PMU, in p.u."""

    names: list[str]  # as the grid has them, and in its order; without a grid, the sites
    records: list[Array]  # each (n_frames, n_units, 4), with NaN in the gaps
    mixing: Array  # (n_units, 4, 4): how errors of va, vm, ia and im (columns) enter the channels
    dt: float
    off: list[str]  # units whose PMU shows no current
    pmus: list[Pmu]
    state: StateEstimate | None

    @property
    def voltage(self) -> Array:
        """The mean magnitudes."""
        return np.exp(_means(self.records, MAGNITUDE))

    @property
    def power(self) -> Array:
        """The mean P + jQ that each unit delivers."""
        return _mean_power(self.records)

    @property
    def seconds(self) -> Array:
        """The length of each unit's usable data."""
        return _seconds(self.records, self.dt)

    def fourier(
        self, units: Sequence[int] | slice = slice(None), highest: float = np.inf
    ) -> Fourier:
        return Fourier.of([values[:, units] for values in self.records], self.dt, highest)

    def without(self, names: Sequence[str]) -> Self:
        kept = ~np.isin(self.names, names)
        return replace(
            self,
            names=list(compress(self.names, kept)),
            records=[values[:, kept] for values in self.records],
            mixing=self.mixing[kept],
            pmus=list(compress(self.pmus, kept)),
        )


def read_terminals(
    X: Frames,
    grid: Grid | None,
    owner: str,
    *,
    sites: Sites = None,
    window: float | None = None,
    dt: float | None = None,
) -> Terminals:
    """Read the units' phasors, and put right with a note whatever can be.

    `owner` names the estimator in errors.
    """
    require_absolute_angles(X)
    if grid is None:
        seen = phasors_alone(X, owner, sites, window, dt)
    else:
        seen = phasors_in_grid(X, grid, owner, sites, window, dt)
    if 1 / seen.dt < 0.99 * _LEAST_RATE:
        raise ValueError(
            f"The record has {1 / seen.dt:.3g} frames/s, and a rotor's swings need "
            f"{_LEAST_RATE:g} or more. Export it at the PMU's full rate."
        )
    channels = [_channels(phasors, seen.pmus) for phasors in seen.records]
    is_cleared = all(frame.attrs.get(UNDISTURBED) for frame in each_record(X))
    stretches = _ambient(channels, seen, is_cleared)
    channels = [channels[k][rows] for k, rows in stretches]
    is_off = _is_off(channels, seen.names)
    kept = ~is_off & _is_long_enough(channels, seen, is_off, owner)
    _check_aliases(channels[0][:, kept, ACTIVE], seen.dt)
    names, pmus = list(compress(seen.names, kept)), list(compress(seen.pmus, kept))

    if grid is None:
        state, matrices = None, _directions([own[:, kept] for own in channels], names)
    else:
        observation, system = seen.observations[stretches[0].record], system_of(grid)
        state = observation.estimate(stretches[0].rows)
        voice(*state.doubts)
        matrices = np.array([to_terminal(system, observation.sites[p.site], p.unit) for p in pmus])
    del channels  # as large as the record
    phasors = [seen.records[k][rows] for k, rows in stretches]
    records = [_channels(own, pmus, matrices) for own in phasors]
    mixing = np.array(
        [
            _mixing(np.concatenate([own[:, pmu.site] for own in phasors]), matrix)
            for pmu, matrix in zip(pmus, matrices, strict=True)
        ]
    )
    return Terminals(
        names, records, mixing, seen.dt, list(compress(seen.names, is_off)), pmus, state
    )


def _check_aliases(powers: Array, dt: float) -> None:
    if 1 / dt > 0.99 * _LEAST_UNFILTERED_RATE:
        return
    hertz, densities = rate_spectrum(powers, dt)
    top, middle = (densities[np.abs(hertz * dt - at) < 0.04].mean(axis=0) for at in (0.5, 0.25))
    if not np.nanmedian(top / middle) < _STOPPED:
        raise ValueError(
            f"At {1 / dt:.3g} frames/s, and without an anti-alias filter, faster motion folds onto "
            f"the swings and falsifies the inertias. Export {_LEAST_UNFILTERED_RATE:g} frames/s or "
            "more, or lower the rate with Decimate, which filters."
        )


def _channels(phasors: Array, pmus: list[Pmu], matrices: Array | None = None) -> Array:
    """Of these PMUs' phasors, which these matrices carry to the terminals."""
    values = np.empty((len(pmus), 4, len(phasors)))
    for k, (own, pmu) in enumerate(zip(values, pmus, strict=True)):
        matrix = np.eye(2) if matrices is None else matrices[k]
        voltage, current = matrix @ phasors[:, pmu.site].T
        power = voltage * current.conj()
        own[:] = np.angle(voltage), np.log(np.abs(voltage)), power.real, power.imag
        own[:, np.isnan(power)] = np.nan
    values[:, ANGLE] = unwrap_channels(values[:, ANGLE].T)[0].T
    return values.transpose(2, 0, 1)


def _means(records: list[Array], channel: int) -> Array:
    values = np.concatenate([own[:, :, channel] for own in records])
    return pd.DataFrame(values, copy=False).mean().to_numpy()


def _mean_power(records: list[Array]) -> Array:
    return _means(records, ACTIVE) + 1j * _means(records, REACTIVE)


def _mixing(phasors: Array, matrix: Array) -> Array:
    """For one unit's phasors, (n_frames, 2), which this matrix carries to its terminal."""
    mean = np.nanmean(phasors * np.exp(-1j * np.angle(phasors[:, :1])), axis=0)
    errors = np.stack([1j * mean, np.exp(1j * np.angle(mean))], axis=1)
    errors, (voltage, current) = (matrix[:, :, None] * errors).reshape(2, 4), matrix @ mean
    relative, power = errors[0] / voltage, errors[0] * current.conj() + voltage * errors[1].conj()
    return np.array([relative.imag, relative.real, power.real, power.imag])


def _ambient(records: list[Array], seen: UnitPhasors, is_cleared: bool) -> list[_TerminalStretch]:
    """The longest calm stretch, and then every other one that is at the same operating point."""
    dt, calm, n_disturbances = seen.dt, [], 0
    for k, values in enumerate(records):
        found = [] if is_cleared else _disturbances(values, dt)
        n_disturbances += len(found)
        starts = [d.start - round(1 / dt) for d in found]
        stops = np.maximum.accumulate([0, *(d.stop + round(SETTLING_SECONDS / dt) for d in found)])
        ends = zip(stops.tolist(), [*starts, len(values)], strict=True)
        calm += [
            _TerminalStretch(k, slice(start, stop)) for start, stop in ends if stop > start + 2
        ]
    if not calm:
        raise ValueError("The record is one long disturbance. Give a stretch of ambient data.")
    calm.sort(key=lambda stretch: stretch.rows.start - stretch.rows.stop)
    longest = records[calm[0].record][calm[0].rows, :, ACTIVE:]
    levels = np.array([_mean_power([records[k][rows]]) for k, rows in calm])
    spread = np.array([pd.DataFrame(own).var().sum() ** 0.5 for own in longest.swapaxes(0, 1)])
    # A few per cent of a machine's output move no mode by more than its standard error.
    moved = np.abs(levels - levels[0]) > 3 * spread + 0.03 * np.abs(levels[0])
    kept = list(compress(calm, ~np.any(moved, axis=1)))
    if n_disturbances or moved.any():
        total, used = dt * sum(map(len, records)), dt * sum(r.stop - r.start for _, r in kept)
        causes = [f"{n_disturbances} disturbance(s)"] * bool(n_disturbances)
        if moved.any():
            causes += [
                f"a change of output at {listed(compress(seen.names, np.any(moved, axis=0)))}"
            ]
        _note(
            "not ambient",
            f"The data hold {' and '.join(causes)}. Of {total:.0f} s, {used:.0f} s are used: the "
            "longest ambient stretch, and any other at the same operating point.",
        )
    return kept


def _disturbances(values: Array, dt: float) -> list[Disturbance]:
    sized = np.where(np.arange(4) == MAGNITUDE, np.exp(np.minimum(values, 1)), values)
    quantities = ["va", "vm", "p", "q"] * values.shape[1]
    return interruptions(sized.reshape(len(values), -1), dt, quantities)


def _is_off(records: list[Array], names: list[str]) -> Array:
    """Whether each unit's current is zero, or noise of any angle."""
    is_off = np.zeros(len(names), bool)
    for unit in range(len(names)):
        power = np.concatenate([values[:, unit, ACTIVE:] @ [1, 1j] for values in records])
        size, jitter = (np.nansum(np.abs(x)) for x in (power, np.diff(power)))
        is_off[unit] = not np.isnan(power).all() and jitter >= size / 2
    if is_off.any():
        statement = f"{listed(compress(names, is_off))} carry no current, and count as off."
        _note("unit off", statement, "If it is the PMU that failed, drop its columns.")
    return is_off


def _seconds(records: list[Array], dt: float) -> Array:
    def usable(unit: int) -> float:
        runs = (rows for values in records for rows in stretch_slices(values[:, unit], dt))
        lengths = [dt * (rows.stop - rows.start) for rows in runs]
        return sum(length for length in lengths if length >= SHORTEST_STRETCH)

    return np.array([usable(unit) for unit in range(records[0].shape[1])])


def _is_long_enough(records: list[Array], seen: UnitPhasors, is_off: Array, owner: str) -> Array:
    seconds = _seconds(records, seen.dt) * ~is_off
    enough = seconds + seen.dt / 2 >= _LEAST_SECONDS
    need = f"{_LEAST_SECONDS:g} s of ambient data, in stretches of {SHORTEST_STRETCH:g} s or more"
    if not enough.any():
        raise ValueError(
            f"{owner} needs a running unit with {need}. The most that any site has is "
            f"{seconds.max(initial=0):.3g} s."
        )
    if short := list(compress(seen.names, ~enough & ~is_off)):
        _note("too little data", f"{listed(short)} lack {need}, and are left out.")
    return enough


def _directions(records: list[Array], names: list[str]) -> Array:
    """Without a grid, the matrices that make every current leave its machine.

    The sign of the mean power tells, except at a condenser or a pump. There it helps that a machine
    is an inductance to fast changes: it delivers more Q as its voltage falls.
    """
    steps = np.nan_to_num(np.concatenate([np.diff(x, axis=0) for x in records]))
    voltage, reactive = steps[:, :, MAGNITUDE], steps[:, :, REACTIVE]
    correlation = np.mean(voltage * reactive, axis=0) / (voltage.std(0) * reactive.std(0))
    share = np.cos(np.angle(_mean_power(records)))
    unclear = 0.3  # a power factor or a correlation within this of zero decides nothing
    is_reversed = np.where(np.abs(share) > unclear, share < 0, correlation > unclear)
    is_reversed &= correlation > -unclear
    if is_reversed.any():
        _note(
            "reversed current",
            f"The current of {listed(compress(names, is_reversed))} flows into the machine, so its "
            "sign was reversed.",
        )
    return np.where(is_reversed[:, None, None], np.diag([1, -1]), np.eye(2))


def _note(kind: str, statement: str, remedy: str = "") -> None:
    voice(Doubt(kind, statement, remedy, DataWarning))
