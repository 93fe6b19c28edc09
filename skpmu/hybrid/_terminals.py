"""Validated phasors of the machines' terminals, and their Fourier coefficients.

A terminal has four channels: θ, ln V, P and Q. They need no angle reference, and a constant error
of an instrument transformer changes only the gain of P + jQ.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import fft

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array, Frames
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed, parse_channel
from skpmu.frame._phasors import check_per_unit, phasor_columns, phasors_of, require_phasors
from skpmu.frame._records import Record, as_records, columns_of
from skpmu.grid import Grid
from skpmu.grid._sites import place_sites
from skpmu.hybrid._state_estimate import implied_power
from skpmu.numerics._disturbances import find_disturbances
from skpmu.numerics._gaps import longest_bridge, stretch_slices, unbroken_stretches
from skpmu.numerics._signals.steps import clean_steps
from skpmu.numerics._unwrap import unwrap_channels
from skpmu.numerics._whittle import cosine_taper, tapered_transform

ANGLE, MAGNITUDE, ACTIVE, REACTIVE = range(4)
_LEAST_SECONDS = 30.0  # of ambient data: some ten cycles of the slowest swing
_LEAST_RATE = 5.0  # frames/s: below it, the swings themselves alias
_WRONG_BASE = 1.3  # a current that is off by less may be the fault of the grid's taps or loads
_SHORTEST_STRETCH = 5.0  # s; a shorter one is all taper
_RAMP_SECONDS = 8.0  # of the taper: longer than a machine's memory, and short beside a record
_SETTLING_SECONDS = 10.0  # governors still move for so long after the swings have died
_LONGEST_GAP_SECONDS = 10.0  # a longer gap is shortened to this, which changes no result


class Fourier(NamedTuple):
    """Fourier coefficients of all stretches, by rising frequency. Their squares are densities.

    A linear relation G(s) z = 0 among the channels holds as G(jω) `values` = G'(jω) `leakage`,
    where G' is dG/ds. The right-hand side is small unless the stretches are short.
    """

    omega: Array  # (f,) in rad/s
    values: Array  # (f, n_machines, 4)
    leakage: Array  # (f, n_machines, 4): the transform with the taper's time derivative
    worth: Array  # (f,) the independent complex observations that each amounts to


@dataclass(frozen=True, eq=False)
class Terminals:
    """Ambient records of the running machines that have a PMU, in p.u."""

    names: list[str]  # as the grid has them, and in its order; without a grid, the sites
    sites: list[str]  # as the columns have them
    records: list[Array]  # each (n_frames, n_machines, 4), with NaN in the gaps
    dt: float
    off: list[str]  # machines whose PMU shows no current

    @property
    def voltage(self) -> Array:
        """The mean voltage phasors, with angles relative to the first machine's."""
        values = np.concatenate(self.records)
        turned = np.exp(1j * (values[:, :, ANGLE] - values[:, :1, ANGLE]))
        angles = np.angle(np.nansum(turned, axis=0))
        return np.exp(np.nanmean(values[:, :, MAGNITUDE], axis=0) + 1j * angles)

    @property
    def power(self) -> Array:
        """The mean P + jQ that each machine delivers."""
        return np.nanmean(np.concatenate(self.records)[:, :, ACTIVE:], axis=0) @ [1, 1j]

    def seconds(self, machines: int | list[int]) -> float:
        """The length of one machine's usable data, or of what several share."""
        own = [values[:, machines].reshape(len(values), -1) for values in self.records]
        lengths = [rows.stop - rows.start for x in own for rows in stretch_slices(x, self.dt)]
        return self.dt * sum(n for n in lengths if n * self.dt >= _SHORTEST_STRETCH)

    def only(self, kept: Array) -> Self:
        """The machines of a mask."""
        return replace(
            self,
            names=list(compress(self.names, kept)),
            sites=list(compress(self.sites, kept)),
            records=[values[:, kept] for values in self.records],
        )

    def fourier(self, machines: Sequence[int] | None = None, highest: float = np.inf) -> Fourier:
        """The coefficients of these machines, from the stretches in which all of them have data."""
        chosen = list(range(len(self.names)) if machines is None else machines)
        records = [values[:, chosen].reshape(len(values), -1) for values in self.records]
        scale = np.nanstd(np.concatenate([np.diff(x, axis=0) for x in records]), axis=0)
        scale = np.where(scale > 0, scale, 1)
        stretches = unbroken_stretches([x / scale for x in records], self.dt, _SHORTEST_STRETCH)
        parts = [_transform(stretch * scale, self.dt) for stretch in stretches]
        empty = np.empty((0, len(chosen), 4), complex)
        parts.append(Fourier(np.empty(0), empty, empty, np.empty(0)))
        joined = [np.concatenate(field) for field in zip(*parts, strict=True)]
        order = np.argsort(joined[0], kind="stable")[: np.count_nonzero(joined[0] < highest)]
        return Fourier(*(field[order] for field in joined))


def sensor_mixing(voltage: complex, power: complex) -> Array:
    """How errors of va, vm, ia and im (columns) enter θ, ln V, P and Q (rows)."""
    size = abs(voltage)
    effects = np.array([1j * power, power / size, -1j * power, size * np.exp(1j * np.angle(power))])
    return np.array([[1, 0, 0, 0], [0, 1 / size, 0, 0], effects.real, effects.imag])


def read_terminals(
    X: Frames,
    grid: Grid | None,
    owner: str,
    *,
    sites: Mapping[str, str | None] | None = None,
    window: float | None = None,
    dt: float | None = None,
) -> Terminals:
    """Read the machines' phasors, and put right with a warning whatever can be.

    Without a grid, every site with a voltage and a current counts as a machine unless `sites`
    maps it to None, and its phasors must be in p.u. `owner` names the estimator in errors.
    """
    names, chosen, phasors = _machine_phasors(X, grid, owner, sites, window, dt)
    period = phasors[0].period
    if 1 / period < 0.99 * _LEAST_RATE:
        raise ValueError(
            f"The record has {1 / period:.3g} frames/s, and a rotor's swings need "
            f"{_LEAST_RATE:g} or more. Export it at the PMU's full rate."
        )
    longest = round(_LONGEST_GAP_SECONDS / period)
    terminals = Terminals(
        names, chosen, [_channels(r.padded(longest)) for r in phasors], period, []
    )
    terminals = _without_faults(_running(_ambient(terminals)))
    terminals = _oriented(_long_enough(terminals, owner), grid)
    if grid is not None:
        _check_bases(terminals, grid)
    return terminals


def _machine_phasors(
    X: Frames,
    grid: Grid | None,
    owner: str,
    sites: Mapping[str, str | None] | None,
    window: float | None,
    dt: float | None,
) -> tuple[list[str], list[str], list[Record]]:
    """The machines' names and sites, and records of all voltages followed by all currents."""
    columns = columns_of(X)
    found = [c for c in map(parse_channel, columns) if c and c.quantity in ("vm", "va", "im", "ia")]
    if sites is not None and not isinstance(sites, Mapping | pd.Series):
        raise ValueError("sites must map the record's names to machines, as in {'North': 'G1'}.")
    places: dict[str, Any] = {channel.site: channel.site for channel in found}
    places |= {} if sites is None else {str(site): place for site, place in sites.items()}
    if grid is None:
        with_current = {channel.site: None for channel in found if channel.quantity[0] == "i"}
        chosen = [site for site in with_current if places[site] is not None]
    else:
        chosen = list(dict.fromkeys(c.site for c in found if places[c.site] in grid.machines))
        chosen.sort(key=lambda site: grid.machines.index(places[site]))
        if found:
            placement = place_sites(grid, X, sites)
    require_phasors(columns, chosen, owner)
    names = [str(places[site]) for site in chosen]
    if twins := [site for site, name in zip(chosen, names, strict=True) if names.count(name) > 1]:
        raise ValueError(f"Sites {listed(twins)} stand for one machine. Map all but one to None.")

    records = as_records(X, phasor_columns(chosen), dt=dt, window=window)
    if grid is None:
        magnitudes = np.vstack([record.values[:, : len(chosen)] for record in records])
        check_per_unit(magnitudes, chosen, "Give the grid, or convert the phasors to per unit.")
        bases = np.ones(2 * len(chosen))
    else:
        at = [[site.name for site in placement.sites].index(site) for site in chosen]
        bases = np.r_[placement.voltage_base[at], placement.current_base[at]]
    scaled = [replace(r, values=np.hstack(phasors_of(r.values)) * (1 / bases)) for r in records]
    # Record.padded keeps real numbers only.
    return (
        names,
        chosen,
        [replace(r, values=np.ascontiguousarray(r.values).view(float)) for r in scaled],
    )


def _channels(pairs: Array) -> Array:
    voltage, current = np.split(pairs.view(complex), 2, axis=1)
    power = voltage * current.conj()
    angle = unwrap_channels(np.angle(voltage))[0]
    values = np.stack([angle, np.log(np.abs(voltage)), power.real, power.imag], axis=2)
    values[np.isnan(power)] = np.nan
    return values


def _ambient(terminals: Terminals) -> Terminals:
    """The longest calm stretch, and every other one that is at the same operating point."""
    dt, calm, n_disturbances = terminals.dt, [], 0
    quantities = ["va", "vm", "p", "q"] * len(terminals.names)
    for values in terminals.records:
        found = find_disturbances(values.reshape(len(values), -1), dt, quantities)
        n_disturbances += len(found)
        edges = [(d.start - round(1 / dt), d.stop + round(_SETTLING_SECONDS / dt)) for d in found]
        bounds = pairwise([(0, 0), *edges, (len(values), 0)])
        calm += [values[start:stop] for (_, start), (stop, _) in bounds if stop > start + 2]
    if not calm:
        raise ValueError("The record is one long disturbance. Give a stretch of ambient data.")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty channels
        levels = [np.nanmean(values[:, :, ACTIVE:], axis=0) @ [1, 1j] for values in calm]
        main = int(np.argmax([len(values) for values in calm]))
        spread = np.hypot(*np.nanstd(calm[main][:, :, ACTIVE:], axis=0).T)
    # A few per cent of a machine's output move no mode by more than its standard error.
    limit = 3 * spread + 0.03 * np.abs(levels[main])
    moved = np.abs(np.array(levels) - levels[main]) > limit
    kept = list(compress(calm, ~moved.any(axis=1)))
    if n_disturbances or moved.any():
        total, used = (dt * sum(map(len, parts)) for parts in (terminals.records, kept))
        causes = [f"{n_disturbances} disturbance(s)"] * bool(n_disturbances)
        if moved.any():
            causes += [f"a change of output at {listed(compress(terminals.sites, moved.any(0)))}"]
        _note(
            "not ambient",
            f"The data hold {' and '.join(causes)}. Of {total:.0f} s, {used:.0f} s are used: the "
            "longest ambient stretch, and any other at the same operating point.",
        )
    return replace(terminals, records=kept)


def _running(terminals: Terminals) -> Terminals:
    """Without the machines that are off: their current is zero, or noise of any angle."""
    power = np.concatenate(terminals.records)[:, :, ACTIVE:] @ [1, 1j]
    size, jitter = (np.nansum(np.abs(x), axis=0) for x in (power, np.diff(power, axis=0)))
    reports = ~np.isnan(power).all(axis=0)
    is_off = reports & (jitter >= size / 2)
    if is_off.any():
        _note(
            "unit off",
            f"Site(s) {listed(compress(terminals.sites, is_off))} carry no current, so their "
            "machines count as off. If it is the PMU that failed, drop its columns.",
        )
    return replace(terminals.only(~is_off), off=list(compress(terminals.names, is_off)))


def _without_faults(terminals: Terminals) -> Terminals:
    """Spikes become gaps to be bridged; jumps and frozen runs become gaps that cut the record."""
    records, counts = [], np.zeros(len(terminals.names), int)
    cut = np.ones(longest_bridge(terminals.dt) + 1)
    for values in terminals.records:
        values = values.copy()
        for k, own in enumerate(values.transpose(1, 0, 2)):
            steps, n_outliers = clean_steps(own, terminals.dt)
            raw = np.diff(own, axis=0)
            broken = (np.isnan(steps) & ~np.isnan(raw)).any(axis=1)
            if broken.any() or n_outliers:
                change = pd.DataFrame(raw - steps)
                mended = ((change - change.median()).abs() > 1e-9).any(axis=1).to_numpy()
                lost = np.r_[mended, False] & np.r_[False, mended]
                lost |= np.convolve(broken, cut)[: len(own)] > 0
                counts[k] += np.count_nonzero(lost & ~np.isnan(own[:, 0]))
                own[lost] = np.nan
        records.append(values)
    if counts.any():
        _note(
            "frames left out",
            f"{counts.sum()} frame(s) of {listed(compress(terminals.sites, counts))} were left "
            "out as spikes, jumps or frozen values.",
        )
    return replace(terminals, records=records)


def _long_enough(terminals: Terminals, owner: str) -> Terminals:
    seconds = np.array([terminals.seconds(k) for k in range(len(terminals.names))])
    enough = seconds + terminals.dt / 2 >= _LEAST_SECONDS
    need = f"{_LEAST_SECONDS:g} s of ambient data, in stretches of {_SHORTEST_STRETCH:g} s or more"
    if not enough.any():
        raise ValueError(
            f"{owner} needs a running machine with {need}. The most that any site has is "
            f"{seconds.max(initial=0):.3g} s."
        )
    if not enough.all():
        _note(
            "too little data",
            f"Site(s) {listed(compress(terminals.sites, ~enough))} lack {need}, and are left out.",
        )
    return terminals.only(enough)


def _oriented(terminals: Terminals, grid: Grid | None) -> Terminals:
    """With every current leaving its machine.

    The sign of the mean power tells, except at a condenser or a pump. There it helps that a machine
    is an inductance to fast changes: it delivers more Q as its voltage falls.
    """
    steps = np.nan_to_num(np.concatenate([np.diff(x, axis=0) for x in terminals.records]))
    voltage, reactive = steps[:, :, MAGNITUDE], steps[:, :, REACTIVE]
    correlation = np.mean(voltage * reactive, axis=0) / (voltage.std(0) * reactive.std(0))
    share = np.cos(np.angle(terminals.power))
    if grid is not None:
        scheduled = grid._point.schedule.generation.real
        share *= np.where(scheduled[[grid.machines.index(n) for n in terminals.names]] < 0, -1, 1)
    # A power factor or a correlation within this of zero decides nothing.
    unclear = 0.3
    is_reversed = np.where(np.abs(share) > unclear, share < 0, correlation > unclear)
    if grid is None:
        is_reversed &= correlation > -unclear
    if is_reversed.any():
        _note(
            "reversed current",
            f"The current of {listed(compress(terminals.sites, is_reversed))} flows into the "
            "machine, so its sign was reversed.",
        )
    signs = np.where(is_reversed[:, None], [1, 1, -1, -1], 1)
    return replace(terminals, records=[values * signs for values in terminals.records])


def _check_bases(terminals: Terminals, grid: Grid) -> None:
    """A current is on a wrong base if it is far both from the schedule and from the voltages."""
    implied, error, scheduled = implied_power(
        grid, terminals.names, terminals.voltage, terminals.off
    )
    power = np.abs(terminals.power)
    by_voltages, by_schedule = np.log(power / implied), np.log(power / scheduled)
    limit = np.maximum(np.log(_WRONG_BASE), 3 * error / implied)
    is_wrong = (np.abs(by_voltages) > limit) & (
        by_schedule * np.sign(by_voltages) > np.log(_WRONG_BASE)
    )
    if is_wrong.any():
        ratios = ", ".join(f"{ratio:.3g}" for ratio in (power / implied)[is_wrong][:6])
        raise ValueError(
            f"The current of {listed(compress(terminals.sites, is_wrong))} is about {ratios} times "
            f"what the voltages and the network imply. Give it in amperes, or in p.u. of "
            f"{grid.base_mva:g} MVA and not of the machine's rating. If it is right, check the "
            "sites' names and the grid's switching and dispatch."
        )


def _transform(stretch: Array, dt: float) -> Fourier:
    """Transform the steps, whose spectrum is far flatter, and then undo the difference."""
    steps = np.diff(stretch, axis=0)
    n, ramp = len(steps), min(_RAMP_SECONDS, len(steps) * dt / 2)
    omega, values, worth = tapered_transform(steps, dt, ramp)
    taper = cosine_taper(np.minimum(np.arange(n) + 0.5, n - 0.5 - np.arange(n)) * dt, ramp)
    slope = np.gradient(taper, dt) * np.sqrt(dt / (taper @ taper))
    centred = steps - taper @ steps / taper.sum()
    leakage = fft.rfft(slope[:, None] * centred, fft.next_fast_len(n, real=True), axis=0)[1:]
    # The taper blurs frequency by its r.m.s. bandwidth, and hides what lies within a few of zero.
    seen = omega > 3 * np.sqrt(slope @ slope / dt)
    difference = np.expm1(1j * omega[seen, None] * dt)
    values, leakage = ((x[seen] / difference).reshape(seen.sum(), -1, 4) for x in (values, leakage))
    return Fourier(omega[seen], values, leakage, np.full(seen.sum(), worth))


def _note(kind: str, statement: str) -> None:
    voice(Doubt(kind, statement, category=DataWarning))
