"""Intact records as a reference, against which systematic errors of sensors and impedances cancel.

The network equations are linear in the phasors, so the mean of many intact snapshots is one more.
It is fitted together with each new snapshot, and the two share their systematic errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skpmu.observation._equations import Scenario
from skpmu.observation._fit import Reference, fit_state
from skpmu.observation._model import NetworkModel
from skpmu.observation._snapshot import Snapshot, are_enough, pooled

_SYSTEMATIC = 0.98  # share of an error's variance that stays; the rest drifts with load and weather
_MOST_TRIALS = 8  # records on which the sharing is tried


class Calibration(NamedTuple):
    """The mean of intact snapshots, and the share of each error that later ones have too."""

    snapshot: Snapshot
    n_records: int
    sensors: float
    impedances: float

    def reference(self, model: NetworkModel) -> Reference:
        scenario = Scenario.of(model, self.snapshot)
        equations = fit_state(scenario, None, scenario.start()).equations
        # By family. Loads keep their whole tolerance, on top of any systematic offset.
        shared = np.array([self.sensors, self.impedances, self.impedances, 0])
        own = np.array([1 - self.sensors, 1 - self.impedances, 1, 1])
        averaged = own / np.r_[[self.n_records] * 3, 1]
        return Reference(equations, scenario.columns.family, shared, own, averaged)


def calibrate(model: NetworkModel, intact: Sequence[Snapshot]) -> Calibration | None:
    """Share those errors that make each record likelier, given the others."""
    if not are_enough(np.isfinite(pooled(intact).phasors)):
        return None
    if len(intact) == 1:
        return Calibration(intact[0], 1, _SYSTEMATIC, _SYSTEMATIC)
    options = [(0.0, 0.0), (0.0, _SYSTEMATIC), (_SYSTEMATIC, 0.0), (_SYSTEMATIC, _SYSTEMATIC)]
    scores = np.zeros(len(options))
    for at in np.unique(np.linspace(0, len(intact) - 1, _MOST_TRIALS).astype(int)):
        others = pooled([*intact[:at], *intact[at + 1 :]])
        scenario = Scenario.of(model, intact[at])
        for option, shares in enumerate(options):
            reference = Calibration(others, len(intact) - 1, *shares).reference(model)
            fit = fit_state(scenario, reference, scenario.start())
            scores[option] += fit.solution.evidence if fit.converged else -np.inf
    best = int(scores.argmax())
    return Calibration(pooled(intact), len(intact), *options[best]) if best else None
