"""The standard study: the estimators on the test systems, and the detector as a classifier."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import delayed
from sklearn.metrics import average_precision_score, roc_auc_score

from skpmu._doubts import gathering
from skpmu._progress import with_progress
from skpmu.datasets import make_topology_classification
from skpmu.detection import TopologyChangeDetector
from skpmu.estimators import (
    DampingEstimator,
    LoadTauEstimator,
    LyapunovJacobian,
    MaxLikelihoodA,
    ModeEstimator,
    RegressionTheoremA,
    StructuredA,
)
from skpmu.grid import Line, load_grid
from skpmu.hybrid import HybridA
from skpmu.model_selection._compare import compare_estimators
from skpmu.model_selection._windows import in_parallel

SENSOR_NOISE = 1e-3
MODEL_ERRORS = {"sensor_bias": 0.003, "impedance_error": 0.02}
SECONDS_TO_DETECT = 2.0
VISIBLE = 0.5  # the detector's own forecast of its chance to flag an outage
_CONDITIONS = {"clean": {}, "noisy": {"sensor_noise": SENSOR_NOISE}}
_SMALL = ("wscc9", "ieee39")  # which have dynamic loads, and whose controls are quick to simulate
_LARGE_NOISE = 1e-3  # at the loads of the 145-bus system

# Each takes a simulation's truth and alpha.
_ON_ROTORS: dict[str, Callable[..., Any]] = {
    "RegressionTheoremA": lambda _, alpha: RegressionTheoremA(alpha),
    "RegressionTheoremA, plain": lambda _, alpha: RegressionTheoremA(alpha, plain=True),
    "MaxLikelihoodA": lambda _, alpha: MaxLikelihoodA(constrained=True, alpha=alpha),
    "LyapunovJacobian": lambda d, alpha: LyapunovJacobian(d.inertia, d.damping, alpha=alpha),
    "DampingEstimator": lambda d, alpha: DampingEstimator(d.inertia, d.noise, alpha=alpha),
}
_ON_LOADS: dict[str, Callable[..., Any]] = {
    "LoadTauEstimator": lambda d, alpha: LoadTauEstimator(d.noise_p, d.noise_q, alpha=alpha),
    "LoadTauEstimator, variance": lambda d, alpha: LoadTauEstimator(
        d.noise_p, d.noise_q, method="variance", alpha=alpha
    ),
}


class Study(NamedTuple):
    """What to run. `own` are further estimators of rotor angles and speeds, by name.

    The 145-bus system has its controls only if `detailed`.
    """

    own: Mapping[str, Any]
    systems: Sequence[str]
    windows: Sequence[float]
    alphas: Sequence[float]
    seeds: int
    n_records: int
    n_jobs: int | None = None
    detailed: bool = False

    def has_controls(self, system: str) -> bool:
        return self.detailed or system in _SMALL

    def fits(self) -> pd.DataFrame:
        """The table of `compare_estimators`, with each fit's ``alpha`` and kind of ``record``.

        Forgetting is tried on the longest window.
        """
        compare = partial(compare_estimators, seeds=self.seeds, n_jobs=self.n_jobs)
        others = {"StructuredA": lambda d: StructuredA(d.inertia), "ModeEstimator": ModeEstimator()}
        tables = []
        estimators: dict[Any, Any]
        for record, systems, forgetful, rest in (
            ("rotors", {s: s for s in self.systems}, _ON_ROTORS, others | dict(self.own)),
            ("loads", {s: f"{s}_paper_load" for s in self.systems if s in _SMALL}, _ON_LOADS, {}),
        ):
            run = partial(compare, systems=systems, conditions=_CONDITIONS)
            if systems:
                estimators = {name: partial(make, alpha=None) for name, make in forgetful.items()}
                tables.append(run(estimators | rest, windows=self.windows).assign(record=record))
            if systems and self.alphas:
                pairs = product(forgetful, self.alphas)
                estimators = {pair: partial(forgetful[pair[0]], alpha=pair[1]) for pair in pairs}
                table = run(estimators, windows=[max(self.windows)])
                names, alphas = zip(*table["estimator"], strict=True)
                tables.append(table.assign(estimator=names, alpha=alphas, record=record))
        if controlled := [s for s in self.systems if self.has_controls(s)]:
            estimators = {"HybridA": lambda d: HybridA(d.grid), "ModeEstimator": ModeEstimator()}
            systems = {system: f"{system}_detailed" for system in controlled}
            table = compare(
                estimators, systems, windows=[max(self.windows)], conditions={"noisy": {}}
            )
            tables.append(table.assign(record="phasors"))
        table = pd.concat(tables, ignore_index=True)
        first = ["record", "estimator", "system", "condition", "window", "alpha"]
        return table.reindex(columns=list(dict.fromkeys([*first, *table])))

    def verdicts(self) -> pd.DataFrame:
        """A row for each record that the detector judged."""
        cases = list(product(self.systems, ("exact", "with errors"))) if self.n_records else []
        jobs = (
            delayed(_verdicts)(system, model, self.has_controls(system), self.n_records)
            for system, model in cases
        )
        tables = list(with_progress(in_parallel(jobs, self.n_jobs), len(cases), "Detecting", None))
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def _verdicts(system: str, model: str, detailed: bool, n_records: int) -> pd.DataFrame:
    options: dict[str, Any] = {"detailed": detailed, "phasors": "only", "sensor_noise": 1e-4}
    grid = system
    if system not in _SMALL:
        options["noise"] = _LARGE_NOISE
        grid, system = (
            (f"{system}_detailed", system) if detailed else (system, f"{system}, classical")
        )
    if model != "exact":
        options |= MODEL_ERRORS
    with gathering():  # outages that the grid does not survive are left out, which is no news here
        X, y, lines = make_topology_classification(
            grid, n_records, SECONDS_TO_DETECT, 0, return_lines=True, **options
        )
        detector = TopologyChangeDetector(load_grid(grid)).fit(X)
        scores = detector.decision_function(X)
        chances = detector.detectability(X[0]).set_index(list(Line._fields))[
            "detection_probability"
        ]
    is_visible = [line is None or chances[line] >= VISIBLE for line in lines]
    return pd.DataFrame(
        {"system": system, "model": model, "changed": y, "score": scores, "visible": is_visible}
    )


def classifier_scores(verdicts: pd.DataFrame) -> pd.Series:
    """Of the records of one system and model."""
    changed, visible = verdicts["changed"] == 1, verdicts[verdicts["visible"]]
    has_visible = visible["changed"].any()
    return pd.Series(
        {
            "auc": roc_auc_score(changed, verdicts["score"]),
            "average_precision": average_precision_score(changed, verdicts["score"]),
            "visible": verdicts.loc[changed, "visible"].mean(),
            "auc_visible": roc_auc_score(visible["changed"], visible["score"])
            if has_visible
            else np.nan,
            "flagged_changed": (verdicts.loc[changed, "score"] > 0).mean(),
            "flagged_intact": (verdicts.loc[~changed, "score"] > 0).mean(),
        }
    )
