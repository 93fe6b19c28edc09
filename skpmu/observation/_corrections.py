"""Which mistakes of wiring or naming would explain a snapshot.

The equations are linear in each site's ln V and power. One factorisation thus gives the misfit
after any correction, however large, as a quadratic in the change of those two.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse.linalg import splu

from skpmu._typing import Array
from skpmu.observation._equations import Scenario
from skpmu.observation._fit import linear_fit
from skpmu.observation._snapshot import Correction

# Prior odds of one such mistake anywhere. A current's direction is only a convention.
_ODDS = {"reversed": 0.2, "phase shift": 0.01, "swapped": 0.01}
_TURNS = np.exp(1j * np.deg2rad(np.arange(30, 360, 30)))  # of phases and transformers' windings
_SINGLES = 3  # corrections that are tried alone
_MOST_SWAPPED = 12  # sites whose every exchange is weighed

Proposal = tuple[tuple[Correction, ...], float]  # with the logarithm of its prior odds


def proposals(scenario: Scenario) -> list[Proposal]:
    """The likeliest corrections alone, and all that help when made one after the other."""
    misfit = Misfit(scenario)
    chosen, odds, found = tuple[Correction, ...](), 0.0, list[Proposal]()
    for _ in scenario.snapshot.sites:
        ranked = sorted(
            ((misfit.gain(each) + prior, prior, each) for each, prior in _candidates(misfit)),
            key=lambda row: -row[0],
        )
        helpful = [(each, prior) for gain, prior, each in ranked[:_SINGLES] if gain > 0]
        if not helpful:
            break
        if not chosen:
            found += [((each,), prior) for each, prior in helpful]
        chosen, odds = (*chosen, helpful[0][0]), odds + helpful[0][1]
        found += [(chosen, odds)] * (len(chosen) == 2)
        misfit.make(chosen[-1])
    return found + [(chosen, odds)] * (len(chosen) > 2)


class Misfit:
    """Half of χ², about the case's own state, as the measured phasors change."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.phasors = scenario, scenario.measured.phasors
        fit = linear_fit(scenario, None, scenario.start())
        solution, wiring = fit.solution, scenario.wiring
        self._first = self.phasors
        effects = fit.equations.directions[:, scenario.columns.sites[wiring.place].ravel()]
        self._effects, self._factors = effects, splu(solution.matrix)
        self.scores = effects.T @ solution.vector[: solution.n_rows]

    def weighted(self, errors: Array) -> Array:
        """The `information` times columns of errors."""
        effects = self._effects @ errors
        padded = np.pad(effects, [(0, self._factors.shape[0] - len(effects)), (0, 0)])
        return self._effects.T @ self._factors.solve(padded)[: len(effects)]

    @cached_property
    def information(self) -> Array:
        return self.weighted(np.eye(len(self.scores)))

    def errors(self, phasors: Array, sites: Array | slice = slice(None)) -> Array:
        """The sensors' errors, (..., 4 n_sites), that are worth a change to these phasors."""
        (voltage, current), (first_voltage, first_current) = (
            np.moveaxis(each, -1, 0) for each in (phasors, self._first[sites])
        )
        with np.errstate(invalid="ignore"):
            log = np.nan_to_num(np.log(voltage / first_voltage))
        power = current * np.exp(log).conj() - first_current * (1 + log.conj())
        errors = np.stack([log, power * np.exp(-1j * np.angle(first_current))], axis=-1)
        return np.nan_to_num(errors).view(float).reshape(*log.shape[:-1], -1)

    def _change(self, correction: Correction) -> tuple[Array, Array]:
        sites = np.array(correction.sites)
        now, then = self.phasors[sites], correction.applied(self.phasors)[sites]
        change = self.errors(then, sites) - self.errors(now, sites)
        return (4 * sites[:, None] + np.arange(4)).ravel(), change

    def gain(self, correction: Correction) -> float:
        at, change = self._change(correction)
        return -change @ (self.scores[at] + self.information[at[:, None], at] @ change / 2)

    def make(self, correction: Correction) -> None:
        at, change = self._change(correction)
        self.scores = self.scores + self.information[:, at] @ change
        self.phasors = correction.applied(self.phasors)

    def suspects(self) -> Array:
        """The sites, those whose phasors fit worst first."""
        squares = self.scores**2 / (np.diag(self.information) + 1e-9)
        return np.argsort(-squares.reshape(-1, 4).max(axis=1))


def _candidates(misfit: Misfit) -> Iterator[tuple[Correction, float]]:
    measured, suspects = np.isfinite(misfit.phasors), misfit.suspects()[:_MOST_SWAPPED].tolist()
    buses, n_sites = misfit.scenario.wiring.bus, len(measured)
    reversals = _reversals(misfit)
    for sites in reversals:
        yield Correction("reversed", sites, (1, -1)), np.log(_ODDS["reversed"] / len(reversals))
    odds = np.log(_ODDS["phase shift"] / len(_TURNS) / n_sites)
    for site in suspects[: 2 * _SINGLES]:
        station = tuple(np.flatnonzero(buses == buses[site]).tolist())
        for turn in _TURNS:
            for sites in {(site,), station}:
                yield Correction("phase shift", sites, (turn, turn)), odds
            if measured[site].all():
                yield Correction("phase shift", (site,), (turn, 1)), odds - 1
                yield Correction("phase shift", (site,), (1, turn)), odds - 1
    odds = np.log(_ODDS["swapped"] * 2 / n_sites**2)
    pairs = {*combinations(suspects, 2), *((suspects[0], other) for other in range(n_sites))}
    for one, other in sorted(pairs):
        if one != other and (measured[one] == measured[other]).all():
            sites = min(one, other), max(one, other)
            yield Correction("swapped", sites, exchanged="vi"), odds
            for part in "vi" * bool(measured[one].all()):
                yield Correction("swapped", sites, exchanged=part), odds - 1


def _reversals(misfit: Misfit) -> list[tuple[int, ...]]:
    """Each current, all of a kind or a bus, and all that run against the case's."""
    scenario = misfit.scenario
    sites, buses, currents = scenario.snapshot.sites, scenario.wiring.bus, scenario.wiring.currents
    voltage, current = misfit.phasors.T
    # A current is compared at its bus's measured voltage, which a turn of the PMU leaves alone.
    seen = scenario.model.voltage.astype(complex)
    seen[buses[scenario.wiring.voltages]] = voltage[scenario.wiring.voltages]
    expected = np.array([scenario.model.current(site) for site in sites])
    expected *= (seen / scenario.model.voltage)[buses]
    against = (current * expected.conj()).real[currents] < 0
    kinds = np.array([site.kind for site in sites])[currents]
    groups = [against, *(kinds == kind for kind in np.unique(kinds))]
    groups += [buses[currents] == bus for bus in np.unique(buses[currents])]
    found = [tuple(currents[group].tolist()) for group in groups if group.any()]
    return list(dict.fromkeys([*((site,) for site in currents.tolist()), *found]))
