"""From a record in a grid to the Fourier coefficients of its ambient stretches.

A voltage gives the channels θ and ln V. A current gives its parts along and across its mean, in
the frame of a measured voltage, so that only the voltages' angles wander.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.estimators.forced._finder import separate_oscillations
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed
from skpmu.grid._grid import system_of
from skpmu.grid._sites import Site
from skpmu.numerics._ambient import SETTLING_SECONDS, interruptions
from skpmu.numerics._gaps import interpolated, longest_bridge, stretch_slices
from skpmu.numerics._unwrap import unwrap_channels
from skpmu.numerics._whittle import tapered_transform
from skpmu.observation import Observation, StateEstimate
from skpmu.observation._high_side import unit_pmus

BAND_HZ = 0.15, 2.8
LEAST_SECONDS = 30.0  # of a stretch; a shorter one smears a lightly damped mode
_HIGHEST = 0.3  # as a share of the frame rate, above which aliases and the PMU's filter dominate
_LONGEST_SECONDS = 1200.0  # after which a record may have drifted to another operating point
_SAME_POINT = 0.05  # the change in the currents that makes another operating point
_MOST_MISSING = 0.2  # of a stretch, for a phasor that the others would have to share its gaps with
_DEAD = 0.01  # p.u.
_TAPER_SECONDS = 10.0


class NoAmbientData(ValueError):
    """No record has a long enough calm stretch."""


@dataclass(frozen=True, eq=False)
class SiteSpectra:
    """One operating point. The channels are two for each voltage, and then for each current."""

    state: StateEstimate
    voltages: list[Site]
    currents: list[Site]
    frames: Array  # by current, the voltage in whose frame it is taken
    means: Array  # by current, in that frame
    corrections: Array  # by current, the factor that the static estimate has given it
    omega: Array  # rising, in rad/s
    worth: Array  # the independent observations that each coefficient amounts to
    coefficients: Array  # (len(omega), n_channels), whose squares are densities
    wander: float  # of the operating point: the largest r.m.s. of an angle difference or of ln V²
    dt: float
    seconds: float
    units_off: list[int]
    is_doubted: bool = False  # whether the swings have contradicted the currents

    @property
    def labels(self) -> list[tuple[str, str]]:
        """Each channel's quantity and site."""
        kinds = (self.voltages, ("va", "vm")), (self.currents, ("im", "ia"))
        return [(part, site.name) for sites, parts in kinds for site in sites for part in parts]

    @property
    def stations(self) -> Array:
        """The buses with a PMU."""
        return np.unique([site.bus for site in (*self.voltages, *self.currents)])

    def without_units_off(self) -> "SiteSpectra":
        """With the units counted as in a system that lacks those."""
        currents = [
            s
            if s.unit is None
            else s._replace(unit=s.unit - sum(k < s.unit for k in self.units_off))
            for s in self.currents
        ]
        return replace(self, currents=currents, units_off=[])


def ambient_spectra(observations: list[Observation]) -> list[SiteSpectra]:
    """The spectra of each operating point in the records, the longest first."""
    found: list[SiteSpectra] = []
    for seen in observations:
        if 1 / seen.dt < 0.99 * 1.5 / _HIGHEST:
            raise ValueError(
                f"The record has {1 / seen.dt:.3g} frames/s, and a rotor's swings need "
                f"{1.5 / _HIGHEST:g} or more. Export it at the PMU's full rate."
            )
        found += filter(None, (_spectra(seen, rows) for rows in _operating_points(seen)))
    if not found:
        raise NoAmbientData(
            f"A calibration needs {LEAST_SECONDS:g} s of unbroken ambient data with a voltage "
            "phasor, and no record has them. Ten minutes are better."
        )
    return sorted(found, key=lambda spectra: -spectra.seconds)


def _operating_points(seen: Observation) -> list[Array]:
    """Masks of the calm rows, one for each operating point."""
    phasors = np.c_[seen.voltage, seen.current]
    values = np.c_[np.abs(phasors), unwrap_channels(np.angle(seen.voltage))[0]]
    quantities = np.repeat(["vm", "im", "va"], len(seen.sites))
    names, live = np.tile([site.name for site in seen.sites], 3), np.isfinite(values).any(axis=0)
    found = interruptions(values[:, live], seen.dt, list(quantities[live]), list(names[live]))
    calm = np.ones(len(values), bool)
    for one in found:
        calm[
            max(one.start - round(1 / seen.dt), 0) : one.stop + round(SETTLING_SECONDS / seen.dt)
        ] = False
    if found:
        statement = (
            f"The record holds {len(found)} disturbance(s), so {calm.sum() * seen.dt:.0f} s of "
            f"its {len(calm) * seen.dt:.0f} s count as ambient."
        )
        voice(Doubt("not ambient", statement, category=DataWarning))
    sizes = np.ma.masked_invalid(np.abs(seen.current))
    points: list[tuple[Array, Array]] = []
    cuts = {0, len(calm), *(one.start for one in found)}
    cuts |= set(np.flatnonzero(np.diff(seen.seconds) > 1.5 * seen.dt))  # within long gaps
    edges = [0]
    for start, stop in pairwise(sorted(cuts)):
        n_parts = math.ceil((stop - start) * seen.dt / _LONGEST_SECONDS)
        edges += np.linspace(start, stop, n_parts + 1)[1:].astype(int).tolist()
    for start, stop in pairwise(edges):
        if calm[start:stop].sum() * seen.dt < LEAST_SECONDS - seen.dt:
            continue
        rows = calm & (np.arange(len(calm)) >= start) & (np.arange(len(calm)) < stop)
        level, spread = sizes[rows].mean(axis=0), sizes[rows].std(axis=0)
        limit = _SAME_POINT * level + 3 * spread
        # Voltages alone do not show whether a disturbance has moved the operating point.
        same = [own for at, own in points if level.count() and (abs(level - at) < limit).all()]
        if same:
            same[0] |= rows
        else:
            points.append((level, rows))
    return [rows for _, rows in points]


def _spectra(seen: Observation, rows: Array) -> SiteSpectra | None:
    has_voltage = np.array([site.has_voltage for site in seen.sites])
    at_v = _usable(np.where(has_voltage, seen.voltage, np.nan)[rows], seen, "voltage")
    at_i = _usable(seen.current[rows], seen, "current")
    if len(at_v) == 0:
        return None
    state = seen.estimate(rows)
    dead = [k for k in at_i if _is_dead(seen.current[rows, k])]
    off = sorted(
        {pmu.unit for pmu in unit_pmus(seen.sites, system_of(seen.grid)) if pmu.site in dead}
    )
    at_i = [k for k in at_i if k not in dead and _is_live(seen.sites[k], state)]
    buses = [seen.sites[k].bus for k in at_v]
    frames = np.array(
        [buses.index(b) if (b := seen.sites[k].bus) in buses else 0 for k in at_i], int
    )
    voltage = np.where(rows[:, None], seen.voltage[:, at_v], np.nan)
    turns = np.exp(1j * np.angle(voltage[:, frames]))
    gains = state.gains[at_i, 1] / np.exp(1j * np.angle(state.gains[at_v, 0]))[frames]
    current = seen.current[:, at_i] * turns.conj() * gains
    means = np.nanmean(current, axis=0)
    current *= np.exp(-1j * np.angle(means))
    polar = unwrap_channels(np.angle(voltage))[0] + 1j * np.log(np.abs(voltage))
    values = np.ascontiguousarray(np.c_[polar, current]).view(float)

    transforms = list(_transforms(values, seen.dt))
    if not transforms:
        return None
    voice(*state.doubts)
    omega, worth, coefficients, seconds = (np.concatenate(p) for p in zip(*transforms, strict=True))
    order, apart = np.argsort(omega), polar.real - polar.real.mean(axis=1, keepdims=True)
    return SiteSpectra(
        state=state,
        voltages=[seen.sites[k] for k in at_v],
        currents=[seen.sites[k] for k in at_i],
        frames=frames,
        means=means,
        corrections=np.abs(gains),
        omega=omega[order],
        worth=worth[order],
        coefficients=coefficients[order],
        wander=float(np.nanstd([apart, 2 * polar.imag], axis=1).max()),
        dt=seen.dt,
        seconds=float(seconds.sum()),
        units_off=off,
    )


def _usable(phasors: Array, seen: Observation, what: str) -> list[int]:
    """The sites whose phasor is there for most of the rows that have any."""
    present = np.isfinite(phasors)
    counts = present.sum(axis=0)
    is_kept = counts > (1 - _MOST_MISSING) * counts.max()
    if partial := [seen.sites[k].name for k in np.flatnonzero(~is_kept & (counts > 0))]:
        statement = f"The {what} of {listed(partial)} has long gaps, and is left out."
        voice(Doubt("too little data", statement, category=DataWarning))
    return np.flatnonzero(is_kept).tolist()


def _is_dead(current: Array) -> bool:
    """Whether it is zero, or noise of any angle."""
    return bool(
        np.nansum(np.abs(np.diff(current))) >= np.nansum(np.abs(current)) / 2
        and np.nanmax(np.abs(current)) < _DEAD
    )


def _is_live(site: Site, state: StateEstimate) -> bool:
    return site.branch is None or bool(state.network.closed[site.branch])


def _transforms(values: Array, dt: float) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each unbroken stretch: frequencies, their worth, the coefficients, and its length."""
    for column in values.T:
        column[:] = interpolated(column, longest_bridge(dt))
    for rows in stretch_slices(values, dt):
        if (rows.stop - rows.start + 1) * dt < LEAST_SECONDS:
            continue
        # Steps have a flatter spectrum, which leaks less.
        forced, steps = separate_oscillations(np.diff(interpolated(values[rows]), axis=0), dt)[:2]
        omega, coefficients, worth = tapered_transform(steps, dt, _TAPER_SECONDS)
        hertz = omega / (2 * np.pi)
        kept = (hertz > BAND_HZ[0]) & (hertz < min(BAND_HZ[1], _HIGHEST / dt))
        for one in forced:
            near = np.abs(hertz - one.frequency) < one.width + 2 * hertz[0]
            if (kept & near).any():
                statement = f"A sustained oscillation at {one.frequency:.3g} Hz is left out."
                voice(Doubt("forced", statement, category=DataWarning))
            kept &= ~near
        undone = coefficients[kept] / (2 * np.sin(omega[kept, None] * dt / 2))
        yield omega[kept], np.full(kept.sum(), worth), undone, np.array([len(steps) * dt])
