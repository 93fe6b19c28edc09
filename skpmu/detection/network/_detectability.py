"""Which outages a set of PMUs can see, and which it can tell apart."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr

from skpmu._progress import with_progress
from skpmu._typing import Array
from skpmu.detection.network._verdict import null_threshold
from skpmu.grid import Line
from skpmu.grid._sites import Site, model_current
from skpmu.observation._equations import Scenario
from skpmu.observation._fit import Reference, Switching, fit_state
from skpmu.observation._model import NetworkModel
from skpmu.observation._snapshot import Snapshot

_ALIKE = np.log(20)  # a rival within these odds is often ranked first
_LINES_AT_ONCE = 128
_COLUMNS = [*Line._fields, "detection_probability", "confused_with"]


def detectability(
    model: NetworkModel, sites: tuple[Site, ...], reference: Reference | None, rate: float
) -> pd.DataFrame:
    """Weigh the record that each switching would give at the model's operating point."""
    measured = _switching(_ideal(model, sites), reference)
    # The power flow after each switching: the same equations, with only an angle to hold them.
    alone = _ideal(model, (Site("", "bus", 0, has_voltage=True),))
    magnitude = alone.columns.sites[0, :1]
    unmeasured = _switching(replace(alone, gross_errors=((magnitude, np.ones(1)),)), None)
    branches, injections = unmeasured.possible, unmeasured.injections()
    if len(branches) == 0:
        return pd.DataFrame(columns=_COLUMNS)
    lines, threshold = model.network.lines, null_threshold(measured, rate)
    rows = []
    parts = np.array_split(np.arange(len(branches)), 1 + len(branches) // _LINES_AT_ONCE)
    for part in with_progress(parts, len(parts), "Trying each outage", None):
        own, first = np.arange(len(part)), measured.fit.solution.n_rows
        solutions = _response(measured, branches[part], injections[part])
        scores = solutions[measured.ends[branches[part], :4], own[:, None]]
        sizes = np.sqrt(np.abs(np.sum(scores * injections[part], axis=1))) + 1e-9
        moves = _response(unmeasured, branches[part], injections[part])
        moves = moves[unmeasured.fit.solution.n_rows :]
        solutions[first : first + len(moves)] -= moves
        evidence = measured.evidence(solutions, solutions)
        factors = logsumexp(evidence, axis=0) - np.log(len(branches))
        for at, line, power in zip(own, part, ndtr((factors - threshold) / sizes), strict=True):
            order = np.argsort(-evidence[:, at], kind="stable")
            rivals = order[evidence[order, at] > evidence[line, at] - _ALIKE]
            alike = [lines[branch] for branch in branches[rivals[rivals != line]]]
            rows.append((*lines[branches[line]], max(power, rate), alike))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    return table.sort_values("detection_probability", kind="stable", ignore_index=True)


def _ideal(model: NetworkModel, sites: tuple[Site, ...]) -> Scenario:
    phasors = [(model.voltage[site.bus], model_current(model.grid, site)) for site in sites]
    known = [(site.has_voltage, site.has_current) for site in sites]
    snapshot = Snapshot(sites, np.where(known, phasors, np.nan), np.zeros((len(sites), 2, 2)))
    return Scenario.of(model, snapshot)


def _switching(scenario: Scenario, reference: Reference | None) -> Switching:
    return fit_state(scenario, reference, scenario.start()).weigh([])[0]


def _response(switching: Switching, branches: Array, injections: Array) -> Array:
    """The solution for each branch's injections alone: (size, n_branches)."""
    solution = switching.fit.solution
    residuals = np.zeros((solution.n_rows, len(branches)))
    residuals[switching.ends[branches, :4], np.c_[: len(branches)]] = injections
    return switching.solve(residuals)
