"""What explains a snapshot: another operating point, a faulty PMU, or a switched line.

Each hypothesis is weighed by its prior odds and its evidence. The search goes best first.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from skpmu._typing import Array
from skpmu.observation._corrections import proposals
from skpmu.observation._equations import CURRENT, Scenario, power_sizes
from skpmu.observation._fit import Fit, Group, Reference, Switching, fit_state, linear_fit
from skpmu.observation._hypotheses import (
    Cause,
    Hypothesis,
    faulty_sites,
    gross_error_hypotheses,
    line_hypotheses,
    refit_leaders,
    turned_clocks,
    wrong_ratios,
)

# Prior odds against a model of another hour that is as accurate as the user says.
_ODDS = {
    "current": 2.0,  # the model's operating point is the present one
    "precision": 0.1,  # sensors and impedances are all but exact, as in a simulation
    "spread": 0.5,  # loads and dispatch are off by several tolerances
    "inaccuracy": 0.01,  # so are sensors and impedances
    "load": 0.05,  # one bus's injection is far off
    "tap": 0.05,  # one transformer stands on another tap
    "site": 0.02,  # one site's phasors are wrong
    "clock": 0.01,  # those of one bus are all turned
    "ratio": 0.005,  # one current is too large or too small
    "second line": 0.05,  # against one
    "reconfiguration": 0.01,  # the network is another one, which is a change
}
# The causes that blame a PMU. A current's direction is no fault of it.
ACCUSATIONS = ("site", "clock", "ratio", "phase shift", "swapped")
_NUISANCES = ("spread", "inaccuracy", "load", "tap", "reversed", *ACCUSATIONS)
_DECISIVE = np.log(100)  # log odds by which the blame of a PMU must win
_SURE_LINE = np.log(1e4)  # and a switched line, on which every later result then rests
_LEFT_OVER = 0.1  # share of a misfit
_RECONFIGURATION = 0.3  # by this share of each impedance
_TAP = 0.04  # the standard deviation of a tap that is wrong
_SPREADS = (2.5, 4.0, 6.3, 10.0)  # factors on the tolerance
_FIRST_LINES = 2  # on which a second is tried
_WIDER, _FINER = 3.0, 0.1  # factors on the errors, for the odds above
_MOST_NUISANCES = 4  # each costs as much as the first fit
_WORTH_A_LOOK = 3.0  # log odds by which a nuisance may trail the best hypothesis
_CLOSE_FIT = -np.log(0.97)  # −log p of residuals that are too small for the stated errors


class Background(NamedTuple):
    """A hypothesis without a switched line, and the lines weighed on top of it."""

    hypothesis: Hypothesis
    switching: Switching
    lines: list[Hypothesis]

    @property
    def changed(self) -> float:
        return total_weight(self.lines)

    @property
    def total(self) -> float:
        return total_weight([self.hypothesis, *self.lines])


class Search:
    """The hypotheses of one snapshot that are worth weighing."""

    def __init__(self, scenario: Scenario, reference: Reference | None = None) -> None:
        root = Hypothesis.of(fit_state(scenario, reference, scenario.start()))
        # Those that wait are nuisances with no lines on top yet.
        background, self.waiting = _weigh(root, with_nuisances=True)
        self.backgrounds = [background]
        self.larger: list[Hypothesis] = []  # changes that no one line makes
        self._try_nuisances()
        if nuisances_of(self.best) or not self.best.refit().is_good:
            self._try_larger_changes()
        # The operating point may be the model's, whatever was wrong with the PMUs.
        for base in dict.fromkeys([root, max(self.backgrounds, key=_total).hypothesis]):
            if base.refit().converged and base.refit().scenario.spread == 1:
                current = _rescaled(base, "current", level_prior=CURRENT)
                self.backgrounds.append(_weigh(current, with_nuisances=False)[0])

    @property
    def best(self) -> Hypothesis:
        return max(self.intact + self.changes, key=_weight)

    @property
    def intact(self) -> list[Hypothesis]:
        return [each.hypothesis for each in self.backgrounds] + self.waiting

    @property
    def changes(self) -> list[Hypothesis]:
        return [line for each in self.backgrounds for line in each.lines] + self.larger

    @property
    def settled(self) -> Hypothesis:
        """The best hypothesis that blames no PMU or line without decisive evidence."""
        hypotheses, best = self.intact + self.changes, self.best
        while milder := [each for each in hypotheses if _blame(each) < _blame(best)]:
            while (rival := max(milder, key=_weight)).fit is None:
                rival.refit()
            # Where nothing fits, any freedom wins by far, so it must remove nearly all the misfit.
            misfits = [each.refit().solution.chi_square for each in (best, rival)]
            explains = best.refit().is_good or misfits[0] < _LEFT_OVER * misfits[1]
            margin = _DECISIVE if _blame(rival)[0] < _blame(best)[0] else _SURE_LINE
            if explains and best.weight > rival.weight + margin:
                break
            best = rival
        return best

    def try_precision(self) -> None:
        """Weigh smaller errors than the stated ones, if the residuals are too small for those."""
        if self.best.refit().solution.misfit() < _CLOSE_FIT and not self.larger:
            leading = max(self.backgrounds, key=_total)
            precise = _rescaled(leading.hypothesis, "precision", inaccuracy=_FINER)
            self.backgrounds.append(_weigh(precise, with_nuisances=False)[0])

    def _try_nuisances(self) -> None:
        """Weigh the lines on top of each nuisance that comes near the best hypothesis."""
        for _ in range(_MOST_NUISANCES):
            best, nuisance = self.best, max(self.waiting, key=_weight)
            trails = best.refit().is_good and nuisance.weight < best.weight - _WORTH_A_LOOK
            if trails or not np.isfinite(nuisance.weight):
                return
            self.waiting.remove(nuisance)
            background, further = _weigh(nuisance, with_nuisances=True)
            self.backgrounds.append(background)
            self.waiting += further

    def _try_larger_changes(self) -> None:
        """Weigh two lines, and another network altogether, which nuisances would otherwise hide."""
        root, pairs = self.backgrounds[0], dict[frozenset, Hypothesis]()
        for first in sorted(root.lines, key=_weight, reverse=True)[:_FIRST_LINES]:
            switching, _ = first.refit().weigh([])
            seconds = line_hypotheses(first, switching, np.log(_ODDS["second line"]))
            seconds = [second for second in seconds if len(set(second.causes)) == 2]
            refit_leaders(first, seconds)
            pairs |= {frozenset(second.causes): second for second in seconds}
        other = _rescaled(root.hypothesis, "reconfiguration", reconfiguration=_RECONFIGURATION)
        self.larger = [*pairs.values(), other]


def total_weight(hypotheses: list[Hypothesis]) -> float:
    return logsumexp([-np.inf, *map(_weight, hypotheses)])


def nuisances_of(hypothesis: Hypothesis) -> tuple[Cause, ...]:
    return tuple(cause for cause in hypothesis.causes if cause.kind in _NUISANCES)


def _weight(hypothesis: Hypothesis) -> float:
    return hypothesis.weight


def _total(background: Background) -> float:
    return background.total


def _blame(hypothesis: Hypothesis) -> tuple[int, int]:
    kinds = [cause.kind for cause in hypothesis.causes]
    return sum(kind in ACCUSATIONS for kind in kinds), kinds.count("line")


def _rescaled(parent: Hypothesis, kind: str, **changes: Any) -> Hypothesis:
    hypothesis = parent.child(Cause(kind), changes, np.log(_ODDS[kind]), 0.0)
    hypothesis.refit()
    return hypothesis


def _weigh(hypothesis: Hypothesis, with_nuisances: bool) -> tuple[Background, list[Hypothesis]]:
    """Weigh every line on top of a hypothesis and, if asked, every further nuisance."""
    fit = hypothesis.refit()
    scenario, kinds = fit.scenario, {}
    if with_nuisances:
        kinds = {"load": _uncertain_buses(scenario), "tap": _transformers(scenario)}
        kinds["site"] = faulty_sites(scenario)
        kinds |= {"clock": turned_clocks(scenario), "ratio": wrong_ratios(scenario)}
    switching, gains = fit.weigh([group for _, group in kinds.values()])
    lines, nuisances = line_hypotheses(hypothesis, switching, 0.0), []
    for (kind, (places, group)), gain in zip(kinds.items(), gains, strict=True):
        odds = np.log(_ODDS[kind])
        nuisances += gross_error_hypotheses(hypothesis, kind, places, group, gain, odds)
    nuisances = [nuisance for nuisance in nuisances if nuisance.causes[-1] not in hypothesis.causes]
    refit_leaders(hypothesis, lines + nuisances)
    if with_nuisances and (not fit.is_good or np.concatenate(gains[2:]).max() > 0):
        nuisances += _corrected(hypothesis)
    # Wider errors can only lose where the residuals are no larger than expected.
    if with_nuisances and not (fit.converged and fit.solution.misfit() < 1):
        if scenario.spread == 1:
            nuisances.append(_rescaled(hypothesis, "spread", spread=_likeliest_spread(fit)))
        if scenario.inaccuracy == 1:
            nuisances.append(_rescaled(hypothesis, "inaccuracy", inaccuracy=_WIDER))
    return Background(hypothesis, switching, lines), nuisances


def _likeliest_spread(fit: Fit) -> float:
    """How far the case's loads and dispatch are off, if further than the tolerance."""
    best, most = _SPREADS[0], -np.inf
    for spread in _SPREADS:
        trial = linear_fit(replace(fit.scenario, spread=spread), fit.reference, fit.equations.state)
        if trial.solution.evidence < most:
            break
        best, most = spread, trial.solution.evidence
    return best


def _corrected(parent: Hypothesis) -> list[Hypothesis]:
    """The hypotheses of mistakes in wiring or naming, each fitted."""
    fit, found = parent.refit(), []
    for corrections, odds in proposals(fit.scenario):
        causes = (*parent.causes, *(Cause(each.kind, each.sites[0]) for each in corrections))
        changes = {"corrections": (*fit.scenario.corrections, *corrections)}
        found.append(Hypothesis(causes, fit, changes, parent.prior + odds, -np.inf))
        found[-1].refit()
    return found


def _uncertain_buses(scenario: Scenario) -> tuple[Array, Group]:
    """The buses with a load, a shunt or an unmeasured unit, and the size of all that."""
    model, modelled = scenario.model, scenario.wiring.modelled
    sizes = power_sizes(model.demand) + power_sizes(model.network.shunt)
    np.add.at(sizes, model.terminals[modelled], power_sizes(model.generation[modelled]))
    buses = np.flatnonzero(sizes.any(axis=1))
    return buses, (scenario.columns.loads[buses], sizes[buses])


def _transformers(scenario: Scenario) -> tuple[Array, Group]:
    """The branches in service that have a ratio or no charging, and the error of a wrong tap."""
    _, _, charging, tap, _ = scenario.network.parameters.T
    branches = np.flatnonzero(scenario.closed & ((charging == 0) | ~np.isin(tap, [0, 1])))
    return branches, (scenario.columns.taps[branches, None], np.full((len(branches), 1), _TAP))
