"""The whole fit: the units and the network in turn, each with the other held."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from joblib import Parallel, delayed

from skpmu._doubts import Doubt, voice
from skpmu._progress import with_progress
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed
from skpmu.grid._system import PowerSystem
from skpmu.hybrid._grid_fit import GridFit
from skpmu.hybrid._terminals import Terminals
from skpmu.hybrid.identify._bands import Bands
from skpmu.hybrid.identify._fourier import Fourier
from skpmu.hybrid.identify._unit_fit import SETTLED, UnitData, UnitFit, refine
from skpmu.hybrid.network._fluctuations import refine_network
from skpmu.hybrid.network._network_fit import network_prior
from skpmu.hybrid.units._first_guess import first_guess
from skpmu.hybrid.units._inverter import first_inverter
from skpmu.hybrid.units._machine import Machine
from skpmu.hybrid.units._machine_prior import restarted
from skpmu.hybrid.units._stand_in import stand_ins
from skpmu.numerics._unwrap import TURN

MOST_ROUNDS = 10  # most fits settle in five
_NETWORK_SETTLED = 0.3  # standard errors by which any of its parameters still moves
_NARROWER = np.log(1 / 3)
_LARGEST_NUDGE = 3.0  # standard errors by which a fit may be moved to make it stable


def each_terminal(terminals: Terminals, bands: Bands | None = None) -> list[UnitData]:
    bands = bands or Bands.for_record(float(np.median(terminals.seconds)), terminals.dt)
    return [
        UnitData.of(terminals.fourier([k]), bands, own) for k, own in enumerate(terminals.mixing)
    ]


def fit_grid(
    system: PowerSystem,
    terminals: Terminals,
    n_jobs: int | None,
    progress: bool | None,
    *,
    stable: bool,
) -> GridFit:
    """Identify every unit that has a PMU, and correct the network.

    Ambient data come from a stable grid, so with `stable` a stable fit is preferred.
    """
    data = each_terminal(terminals)
    start = _first_model(system, terminals, data)
    together = terminals.fourier(highest=start.bands.edges[-1])
    with Parallel(n_jobs) as parallel:
        rounds = _Rounds(data, together, parallel, progress)
        model = rounds.settle(start)
        if (fits := second_start(model.fits)) is not None:
            again = rounds.settle(replace(model, fits=fits))
            model = min(again, model, key=lambda one: sum(fit.is_poor for fit in one.fits))
        model = model.with_loop_errors()
        return _stabilised(model, rounds) if stable else model


def second_start(fits: list[UnitFit]) -> list[UnitFit] | None:
    """Another start for the machines that need one.

    A first guess that was far off, or a forced oscillation that was found late, can strand a fit.
    And if any machine has a control that is faster than a turbine, all are allowed one.
    """
    machines = {k: f.unit for k, f in enumerate(fits) if f.noise and isinstance(f.unit, Machine)}
    starts = restarted(machines, [k for k in machines if fits[k].is_poor or len(fits[k].lines)])
    fresh = {k: replace(UnitFit.of(unit), lines=fits[k].lines) for k, unit in starts.items()}
    return [fresh.get(k, fit) for k, fit in enumerate(fits)] if fresh else None


def _stabilised(model: GridFit, rounds: "_Rounds") -> GridFit:
    """A stable fit that the data allow, or else the given one."""
    nearest, distance = model.stabilised(_LARGEST_NUDGE)
    if distance > _LARGEST_NUDGE:
        # A factor common to a field's transfer functions may grow, at no cost in likelihood. A
        # narrower prior leaves no room for one.
        eigenvalues, right, left = model.system.modes
        parts = model.system.by_unit(np.abs(left * right)[:, eigenvalues.real > 0])
        fits = list(model.fits)
        for k in set(np.argmax([own.sum(axis=0) for own in parts], axis=0)):
            if model.measured[k]:
                unit, kept = fits[k].unit, ~fits[k].unit.prior.of_field
                start = UnitFit.of(replace(unit, parameters=unit.parameters * kept))
                fits[k] = replace(
                    start,
                    log_scales=np.where(kept, fits[k].log_scales, _NARROWER),
                    lines=fits[k].lines,
                )
        again = rounds.settle(replace(model, fits=fits)).with_loop_errors()
        if not any(fit.is_poor for fit in again.fits):
            nearest, distance = again.stabilised(_LARGEST_NUDGE)
    return nearest if distance <= _LARGEST_NUDGE else model


def note_network(model: GridFit) -> None:
    if model.network.is_contradicted:
        statement = "The fluctuations contradict the network, so the errors may be too small."
        remedy = (
            "Check the grid, the currents' base, and that all channels share a filter and clock."
        )
        voice(Doubt("network contradicts", statement, remedy))


def note_forcing(names: list[str], fits: list[UnitFit]) -> None:
    if forced := {
        name: fit.lines[0] / TURN for name, fit in zip(names, fits, strict=True) if len(fit.lines)
    }:
        hertz = ", ".join(dict.fromkeys(f"{value:.2f}" for value in forced.values()))
        statement = (
            f"A forced oscillation at {hertz} Hz was left out of the fit of {listed(forced)}."
        )
        voice(Doubt("forced", statement, "", DataWarning, figures={"frequency_hz": forced}))


def _first_model(system: PowerSystem, terminals: Terminals, data: list[UnitData]) -> GridFit:
    assert terminals.state is not None
    is_running = ~np.isin(system.units, terminals.off)
    names = list(compress(system.units, is_running))
    measured = np.isin(names, terminals.names)
    network = network_prior(terminals, system.terminals[is_running], measured)
    generation = terminals.state.generation[is_running]
    powers = {int(k): generation[k] for k in np.flatnonzero(~measured)}
    units = stand_ins(system, network.reduction, powers, names)
    points = zip(terminals.names, data, terminals.voltage, terminals.power, strict=True)
    for name, own, voltage, power in points:
        samples = own.banded()
        if name in system.inverters:
            rating = system.tables["inverter"].loc[name, "MBASE"] / system.base_mva
            units[names.index(name)] = first_inverter(samples, voltage, power, rating)
        else:
            units[names.index(name)] = first_guess(samples, voltage, power, system.frequency)
    fits = [UnitFit.of(units[k]) for k in range(len(names))]
    return GridFit(names, measured, fits, network, data[0].bands)


@dataclass(frozen=True)
class _Rounds:
    data: list[UnitData]  # of each measured unit
    together: Fourier
    parallel: Parallel
    progress: bool | None

    def settle(self, model: GridFit) -> GridFit:
        is_settled, is_network_settled = False, False
        for _ in with_progress(range(MOST_ROUNDS), MOST_ROUNDS, "Fitting", self.progress):
            # The loop runs on, so that the bar ends full.
            if not is_settled:
                model, is_network_settled = self._round(model, is_network_settled)
                is_settled = is_network_settled and all(fit.step < SETTLED for fit in model.fits)
        return model

    def _round(self, model: GridFit, is_network_settled: bool) -> tuple[GridFit, bool]:
        """Only what may still move is fitted again."""
        network, fits, seen = model.network, list(model.fits), np.flatnonzero(model.measured)
        noises = {k: noise for k in seen.tolist() if (noise := fits[k].noise)}
        if len(noises) == len(seen) and (not is_network_settled or any(f.is_far for f in fits)):
            together = self.together.without(np.concatenate([fit.lines for fit in fits]))
            network = refine_network(
                network, model.system, model.loop, together, model.bands, noises
            )
            is_network_settled = network.distance(model.network) < _NETWORK_SETTLED
        due = {
            k: own
            for k, own in zip(seen.tolist(), self.data, strict=True)
            if not fits[k].is_settled_in(model.response(k))
        }
        refined = self.parallel(delayed(refine)(fits[k], due[k], model.response(k)) for k in due)
        for k, fit in zip(due, refined, strict=True):
            fits[k] = fit
        return replace(model, fits=fits, network=network), is_network_settled
