"""The hypotheses of a snapshot that compete with "nothing has changed", and their weights."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import softmax

from skpmu._typing import Array
from skpmu.observation._equations import Scenario
from skpmu.observation._fit import Fit, Group, Switching, fit_state

_LINEAR_GAIN = 2.0  # a log Bayes factor up to which the low-rank update is taken as exact
_MOST_REFITS = 10
_SCREENING_ERROR = 0.1  # share of a larger one by which that update may be off
_NEGLIGIBLE = 5.0  # log odds
_TURN = 0.5  # rad; the standard deviation of a wrong clock


class Cause(NamedTuple):
    """One difference from the model, and the position of its branch, bus, machine or site."""

    kind: str
    at: int = 0


@dataclass(eq=False)
class Hypothesis:
    """Changes to the scenario of the fit `parent`. `weight` is log prior plus log evidence."""

    causes: tuple[Cause, ...]
    parent: Fit
    changes: dict[str, Any]
    prior: float
    weight: float
    fit: Fit | None = None
    leeway: float = 0.0  # what a refit may add to the weight

    @classmethod
    def of(cls, fit: Fit) -> Self:
        return cls((), fit, {}, 0.0, fit.solution.evidence if fit.converged else -np.inf, fit)

    @property
    def kind(self) -> str | None:
        """That of the last cause."""
        return self.causes[-1].kind if self.causes else None

    def child(
        self, cause: Cause, changes: dict[str, Any], odds: float, gain: float
    ) -> "Hypothesis":
        """One more cause, with its log prior `odds` and the log Bayes factor expected of it."""
        fit, prior = self.refit(), self.prior + odds
        weight = prior + fit.solution.evidence + gain
        return Hypothesis((*self.causes, cause), fit, changes, prior, weight)

    def refit(self) -> Fit:
        """Solve the hypothesis's own equations, in place of the low-rank update."""
        if self.fit is None:
            scenario = replace(self.parent.scenario, **self.changes)
            # A wrong phasor, or a jump left unexplained, has bent the parent's state.
            is_miswired = self.kind in ("site", "clock", "ratio") or "corrections" in self.changes
            bent = is_miswired or scenario.transient or not self.parent.converged
            start = scenario.start() if bent else self.parent.state
            self.fit = fit_state(scenario, self.parent.reference, start)
            self.weight = self.prior + self.fit.solution.evidence if self.fit.converged else -np.inf
        return self.fit

    def probabilities(self, weights: Array) -> Array:
        """Normalise weights, tempered by what this, the best hypothesis, leaves unexplained."""
        solution = self.refit().solution
        excess = solution.chi_square / (solution.degrees + 2 * np.sqrt(2 * solution.degrees) + 1)
        return softmax(np.maximum(weights, -1e12) / max(excess, 1)) if len(weights) else weights


def line_hypotheses(parent: Hypothesis, switching: Switching, odds: float) -> list[Hypothesis]:
    """A hypothesis for each branch that can switch. They share the log prior `odds`."""
    fit, branches = switching.fit, switching.possible
    odds -= np.log(max(len(branches), 1))
    gains = switching.evidence(fit.solution.vector[:, None])[:, 0]
    hypotheses = [
        parent.child(
            Cause("line", branch),
            {"switched": fit.scenario.switched ^ {branch}},
            odds + jacobian,
            gain - jacobian,
        )
        for branch, jacobian, gain in zip(
            branches.tolist(), switching.odds[branches], gains, strict=True
        )
    ]
    for hypothesis, leeway in zip(hypotheses, switching.lenient_evidence() - gains, strict=True):
        hypothesis.leeway = max(leeway, 0.0)
    return hypotheses


def gross_error_hypotheses(
    parent: Hypothesis, kind: str, places: Array, group: Group, gains: Array, odds: float
) -> list[Hypothesis]:
    """A hypothesis for each place whose errors may be as large as `group` says."""
    odds -= np.log(max(len(places), 1))
    scenario = parent.refit().scenario
    field = "offsets" if kind in ("load", "tap") and scenario.transient is None else "gross_errors"
    known = getattr(scenario, field)
    return [
        parent.child(Cause(kind, at), {field: (*known, (columns, sd))}, odds, gain)
        for at, columns, sd, gain in zip(places.tolist(), *group, gains, strict=True)
    ]


def faulty_sites(scenario: Scenario) -> tuple[Array, Group]:
    """The sites, and the errors of one whose phasors may be anything."""
    phasors = scenario.measured.phasors
    sites = np.flatnonzero(np.isfinite(phasors).any(axis=1))
    currents = np.nan_to_num(np.abs(phasors[sites, 1]))
    current = np.maximum(currents, max(currents.mean(), 1.0))
    sd = np.c_[np.ones((len(sites), 2)), current, current]
    return sites, (scenario.columns.sites[scenario.wiring.place[sites]], sd)


def turned_clocks(scenario: Scenario, angle: float = _TURN) -> tuple[Array, Group]:
    """The buses with a PMU, and the error of one whose phasors are all turned."""
    buses = np.unique(scenario.wiring.bus)
    return buses, (scenario.columns.clocks[buses, None], np.full((len(buses), 1), angle))


def wrong_ratios(scenario: Scenario) -> tuple[Array, Group]:
    """The sites with a current, and the error of one whose size may be anything."""
    sites = scenario.wiring.currents
    expected = [scenario.model.current(scenario.snapshot.sites[at]) for at in sites]
    sizes = np.maximum(np.abs(scenario.measured.phasors[sites, 1]), np.abs(expected))
    return sites, (scenario.columns.sites[scenario.wiring.place[sites], 2:3], sizes[:, None])


def refit_leaders(parent: Hypothesis, hypotheses: list[Hypothesis]) -> None:
    """Refit the hypotheses that may be the best, where the update is too large to trust."""
    fit = parent.refit()
    level, best = parent.prior + fit.solution.evidence, -np.inf
    ranked = sorted(hypotheses, key=lambda hypothesis: -hypothesis.weight - hypothesis.leeway)
    if not ranked or (fit.converged and ranked[0].weight + ranked[0].leeway < level + _LINEAR_GAIN):
        return
    error = _SCREENING_ERROR * abs(ranked[0].weight + ranked[0].leeway - level)
    for hypothesis in ranked[:_MOST_REFITS]:
        hope = hypothesis.weight + hypothesis.leeway
        if hope + error < best - _NEGLIGIBLE:
            return
        hypothesis.refit()
        best, error = max(best, hypothesis.weight), max(error, hypothesis.weight - hope)
    # Unconfirmed, the rest must not pass those that were ranked above them.
    if confirmed := [a.weight for a in ranked[:_MOST_REFITS] if np.isfinite(a.weight)]:
        for hypothesis in ranked[_MOST_REFITS:]:
            hypothesis.weight = min(hypothesis.weight, float(np.median(confirmed)))
