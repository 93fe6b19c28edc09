"""Which line, load or generator explains a jump in the phasors.

The snapshots on both sides are fitted together. They share the errors of sensors, impedances and
loads, which thus cancel, and what is left of the network equations points at the element.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from skpmu._typing import Array
from skpmu.detection._location import suspects
from skpmu.detection.network._jumps import Jump
from skpmu.detection.network._verdict import judge
from skpmu.grid.formats._tables import load_name
from skpmu.observation._equations import SUDDEN, Scenario, Transient, power_sizes
from skpmu.observation._fit import Fit, Reference, fit_state
from skpmu.observation._hypotheses import (
    Cause,
    Hypothesis,
    faulty_sites,
    gross_error_hypotheses,
    line_hypotheses,
    refit_leaders,
    turned_clocks,
)
from skpmu.observation._model import NetworkModel
from skpmu.observation._snapshot import Phasors, Snapshot, are_enough

# Prior odds against a jump that leaves the network as it was, as a cleared fault or a swing does.
# They are low, so that only clear evidence names an element.
_ODDS = {"line": 0.05, "load": 0.05, "generator": 0.02, "site": 0.05, "load noise": 0.02}
_ODDS["clock"], _CLOCK_STEP = 0.02, 0.05  # rad
_LOAD_STEP = 0.4  # standard deviation, as a share of the load
_LOUDER_LOADS = 5.0  # factor on the loads' ambient change
_AVERAGE = 0.07  # s on each side; over longer ones the loads' own wander outweighs sensor noise
_WANDER = 0.01  # share by which a load moves in a second, and with the root of time before that
_SWING = 5.0  # rad/s, at which the rotors start to move after a jump
_LARGEST_DRIFT = (2.0, 0.3)  # of their angles and magnitudes, in units of the voltages' jump
_OPEN = 0.1  # share of its former current that an open breaker may seem to pass
_KNOWN = -np.log(1e-4)  # −log p at which a line counts as switched already, or a fit as poor
_MISFIT_MARGIN = 3.0  # on the variances; loads and machines obey their models only roughly


class Event(NamedTuple):
    """A named jump: its row of `locate_events`, and what a monitor needs beside it."""

    row: dict[str, Any]
    branch: int | None
    branches: Array  # the rival lines
    probabilities: Array
    odds: float  # logarithm, against no event


def name_jump(
    model: NetworkModel, switched: frozenset[int], phasors: Phasors, jump: Jump
) -> tuple[list[Event], bool]:
    """None, one, or one for each of the units that tripped together; and whether that fits."""
    before, after, gap = _sides(model, phasors, jump)
    if not are_enough(np.isfinite(before.phasors)):
        return [], True
    earlier = _state_before(replace(Scenario.of(model, before), switched=switched), gap)
    moved = np.sqrt(np.nanmean(np.abs(after.phasors[:, 0] - before.phasors[:, 0]) ** 2))
    drift = moved * np.minimum((_SWING * gap) ** 2, _LARGEST_DRIFT)
    transient = Transient(earlier.state, drift, 2 * (moved + abs(_common_jump(phasors, jump))))
    scenario = replace(earlier.scenario, snapshot=after, transient=transient)
    reference = Reference(earlier.equations, scenario.columns.family, np.ones(4), *np.zeros((2, 4)))
    root = Hypothesis.of(fit_state(scenario, reference, scenario.start()))
    before, after = earlier.scenario.measured, scenario.measured  # with swaps put right
    if tripped := _measured_trips(root, before):
        return tripped, True

    hypotheses = _hypotheses(root, _running(model, before, after))
    best = max(hypotheses, key=lambda hypothesis: hypothesis.weight)
    named = np.array([each.kind in ("line", "load", "generator") for each in hypotheses])
    weights = np.array([hypothesis.weight for hypothesis in hypotheses])
    probabilities = best.probabilities(weights)
    fit = best.refit()
    explained = fit.converged and fit.solution.misfit(_MISFIT_MARGIN) < _KNOWN
    if probabilities[named].sum() < 0.5:
        return [], explained
    order = np.flatnonzero(named)[np.argsort(-weights[named], kind="stable")]
    causes = [hypotheses[at].causes[0] for at in order]
    row = _describe(hypotheses[order[0]]) | {
        "probability": probabilities[order[0]],
        "suspects": suspects([_name(model, cause) for cause in causes], probabilities[order]),
    }
    lines = np.array([cause.kind == "line" for cause in causes])
    branches = np.array([cause.at for cause in causes])[lines]
    odds = logsumexp(weights[named]) - logsumexp(weights[~named])
    branch = causes[0].at if lines[0] else None
    return [Event(row, branch, branches, probabilities[order][lines], odds)], explained


def _sides(model: NetworkModel, phasors: Phasors, jump: Jump) -> tuple[Snapshot, Snapshot, float]:
    """The snapshots before and after, at the phasors that both have, and the time between."""
    last, first = phasors.seconds[[jump.start - 1, jump.stop]]
    width = max(_AVERAGE, (first - last) / 2)
    rows = slice(phasors.row_at(last - width), jump.start)
    later = slice(jump.stop, max(phasors.row_at(first + width), jump.stop + 1))
    # A PMU's filter makes neighbouring frames share their noise, so averaging them gains little.
    scatter = phasors[: jump.start].scatter(2) * np.sqrt(2)
    before, after = (phasors[part].snapshot(model.voltage, scatter) for part in (rows, later))
    lost = np.isnan(before.phasors + after.phasors)
    # Turned to each other, the two differ only by what the jump did.
    turn = np.angle(np.nansum(before.phasors[:, 0] * after.phasors[:, 0].conj()))
    after = after._replace(phasors=after.phasors * np.exp(1j * turn))
    gap = phasors.seconds[later].mean() - phasors.seconds[rows].mean()
    return before.without(lost), after.without(lost), gap


def _common_jump(phasors: Phasors, jump: Jump) -> float:
    """How far all voltages turned in the jump, beyond what their frequency explains."""
    rows = [max(jump.start - 2, 0), jump.start - 1, jump.stop]
    angles, seconds = np.diff(phasors.common_angle()[rows]), np.diff(phasors.seconds[rows])
    return angles[1] - angles[0] * seconds[1] / (seconds[0] or 1)


def _state_before(scenario: Scenario, gap: float) -> Fit:
    """The fit before the jump, with whatever was amiss already."""
    fit = fit_state(scenario, None, scenario.start())
    if not fit.is_good:
        verdict, best = judge(scenario, None)
        is_doubtful = best.kind == "line" and verdict.significance < _KNOWN
        fit = best.parent if is_doubtful else best.refit()
    fluctuation = _WANDER * np.sqrt(min(gap, 2) / 2)
    inaccuracy = max(fit.scenario.inaccuracy, 1)
    scenario = replace(
        fit.scenario, level_prior=SUDDEN, fluctuation=fluctuation, inaccuracy=inaccuracy
    )
    return fit_state(scenario, None, fit.state if fit.converged else scenario.start())


def _running(model: NetworkModel, before: Snapshot, after: Snapshot) -> Array:
    """Which units have a measured current, their own or their step-up branch's, that goes on."""
    running, network = np.zeros(model.n_units, bool), model.network
    ends, outputs = network.ends[network.closed], np.abs(model.generation)
    was, now = (np.abs(snapshot.phasors[:, 1]) for snapshot in (before, after))
    for site, kept in zip(before.sites, now / np.where(was > 0, was, np.nan), strict=True):
        plants = [] if site.unit is None else [np.arange(model.n_units) == site.unit]
        for bus in [] if site.branch is None else network.ends[site.branch]:
            if len(np.unique(ends[(ends == bus).any(axis=1)])) == 2:  # it has one neighbour
                plants.append(model.terminals == bus)
        for own in plants:
            running[own] |= (1 - kept) * outputs[own].sum() < outputs[own] / 2
    return running


def _hypotheses(root: Hypothesis, running: Array) -> list[Hypothesis]:
    """Every hypothesis of the jump, the root among them. A `running` unit has not tripped."""
    scenario = root.refit().scenario
    model, columns = scenario.model, scenario.columns
    loads, machines = (
        np.flatnonzero(model.demand),
        np.flatnonzero(scenario.wiring.modelled & ~running),
    )
    outputs = np.abs(model.generation[machines, None]) * [1, 1]
    kinds = {
        "load": (loads, (columns.loads[loads], _LOAD_STEP * power_sizes(model.demand[loads]))),
        "generator": (machines, (columns.units[machines], outputs)),
        "site": faulty_sites(scenario),
        "clock": turned_clocks(scenario, _CLOCK_STEP),
    }
    switching, gains = root.refit().weigh([group for _, group in kinds.values()])
    hypotheses = line_hypotheses(root, switching, np.log(_ODDS["line"]))
    for (kind, (places, group)), gain in zip(kinds.items(), gains, strict=True):
        hypotheses += gross_error_hypotheses(root, kind, places, group, gain, np.log(_ODDS[kind]))
    # A machine is screened for any change. As a trip it may gain much more, so one is always tried.
    trips = [hypothesis for hypothesis in hypotheses if hypothesis.kind == "generator"]
    for hypothesis in trips:
        hypothesis.changes = {"tripped": hypothesis.causes[0].at}
    refit_leaders(root, hypotheses)
    if trips:
        max(trips, key=lambda hypothesis: hypothesis.weight).refit()
    changes = {"fluctuation": _LOUDER_LOADS * scenario.fluctuation}
    noisy = root.child(Cause("load noise"), changes, np.log(_ODDS["load noise"]), 0.0)
    noisy.refit()
    return [root, noisy, *hypotheses]


def _measured_trips(root: Hypothesis, before: Snapshot) -> list[Event]:
    """Machines whose current has stopped, if the rest of the network has felt it."""
    scenario = root.refit().scenario
    was, now = (np.abs(snapshot.phasors[:, 1]) for snapshot in (before, scenario.measured))
    is_machine = np.array([site.unit is not None for site in before.sites])
    noise = np.linalg.norm(before.noise[:, 1], axis=1)
    stopped = np.flatnonzero(is_machine & (now < _OPEN * was) & (noise < _OPEN**2 * was))
    if len(stopped) == 0:
        return []
    sites, (columns, sd) = faulty_sites(scenario)
    chosen = np.searchsorted(sites, stopped)
    # Behind its breaker the terminal's voltage may be anything. A failed PMU's current may too.
    weights = []
    for width in (2, 4):
        errors = (columns[chosen, :width].ravel(), sd[chosen, :width].ravel())
        changes = {"gross_errors": (*scenario.gross_errors, errors)}
        hypothesis = root.child(Cause("site"), changes, 0.0, 0.0)
        hypothesis.refit()
        weights.append(hypothesis.weight)
    if not weights[0] > weights[1] + np.log(_ODDS["site"]):
        return []
    odds = weights[0] - weights[1] - np.log(_ODDS["site"])
    events = []
    for site in (before.sites[at] for at in stopped):
        row = {
            "kind": "generator",
            "bus": int(scenario.model.network.buses[site.bus]),
            "probability": float(np.exp(-np.logaddexp(0, -odds))),
            "suspects": [scenario.model.system.units[site.unit or 0]],
            "action": "tripped",
        }
        events.append(Event(row, None, np.zeros(0, int), np.zeros(0), odds))
    return events


def _describe(hypothesis: Hypothesis) -> dict[str, Any]:
    (kind, at), scenario = hypothesis.causes[0], hypothesis.parent.scenario
    model = scenario.model
    if kind == "line":
        action = "opened" if scenario.closed[at] else "closed"
        return {"kind": kind, **model.network.lines[at]._asdict(), "action": action}
    if kind == "generator":
        bus = model.network.buses[model.terminals[at]]
        return {"kind": kind, "bus": int(bus), "action": "tripped"}
    # The estimate of an error is its variance times its equation's multiplier.
    row, variances = 2 * scenario.wiring.load_rows[at], power_sizes(model.demand[[at]])[0] ** 2
    step = -complex(*variances * hypothesis.refit().solution.vector[row : row + 2])
    return {
        # A unit without machine data is a negative load.
        "kind": "load" if model.demand[at].real >= 0 else "generator",
        "bus": int(model.network.buses[at]),
        "action": "rose" if (step / model.demand[at]).real > 0 else "fell",
    }


def _name(model: NetworkModel, cause: Cause) -> Any:
    if cause.kind == "line":
        return model.network.lines[cause.at]
    if cause.kind == "generator":
        return model.system.units[cause.at]
    return load_name(model.network.buses[cause.at])
