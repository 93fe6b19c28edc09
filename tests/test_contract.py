"""Every public estimator, and the manual's own, in every tool. A senseless pair says why."""

import inspect
import io
import pickle
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skpmu
from skpmu import datasets, plotting
from skpmu.model_selection import (
    SecondsSplit,
    compare_estimators,
    diagnose,
    prediction_score,
    track,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MANUAL = (Path(__file__).parents[1] / "docs/model_selection.md").read_text(encoding="utf-8")
exec(next(code for code in re.findall(r"(?s)```python\n(.*?)```", MANUAL) if "class Ridge" in code))


@cache
def simulated(kind):
    options = {"duration": 160, "rate": 20, "random_state": 0}
    if kind == "rotors":
        return datasets.make_wscc9(engine="linear", sensor_noise=1e-4, **options)
    if kind == "outages":
        return datasets.make_topology_classification("wscc9_paper", 4, 2, 0, phasors="only")
    if kind == "loads":
        return datasets.make_wscc9("wscc9_paper_load", engine="linear", **options)
    if kind == "ringdowns":
        brakes = {time: datasets.Brake(5, 1.0) for time in (30, 110)}
        return datasets.make_detailed("wscc9", events=brakes, **options)
    if kind == "trips":
        return datasets.make_detailed(
            "wscc9",
            events={2: datasets.Brake(5, 1.0), 6: datasets.Brake(5, 1.0)},
            **options | {"duration": 8},
        )
    if kind == "forced":
        return datasets.make_detailed("wscc9", forcing=datasets.Forcing("G2", 0.7, 0.02), **options)
    return datasets.make_detailed("wscc9", **options)


class Case(NamedTuple):
    """`result` is what it is for. `refused` has the words that each senseless tool must say."""

    record: str
    build: object
    result: str
    candidates: dict
    refused: dict = {}  # noqa: RUF012


NO_MODES = dict.fromkeys(["eigenvalues", "mode_shape", "spectrum"], "has no modes_")
NO_MATRIX = {"matrix_difference": "has no state_matrix_ or jacobian_"}
NO_SCORE = dict.fromkeys(["grid_search", "cross_validation"], "'score' method")
OWN_STATES = {"matrix_difference": "states of its own"}
NO_TRUTH = {"comparison": "of which this simulation knows the truth"}
MEMORY = {"window": [40, None], "alpha": [None, 1e-3]}

CASES = {
    "RegressionTheoremA": Case("rotors", lambda d: {}, "state_matrix_", MEMORY),
    "MaxLikelihoodA": Case("rotors", lambda d: {"constrained": True}, "state_matrix_", MEMORY),
    "LyapunovJacobian": Case(
        "rotors", lambda d: {"inertia": d.inertia, "damping": d.damping}, "jacobian_", MEMORY
    ),
    "DampingEstimator": Case(
        "rotors",
        lambda d: {"inertia": d.inertia, "noise": d.noise},
        "damping_",
        MEMORY,
        NO_MODES | NO_MATRIX,
    ),
    "LoadTauEstimator": Case(
        "loads",
        lambda d: {"noise_p": d.noise_p, "noise_q": d.noise_q},
        "tau_",
        MEMORY,
        NO_MODES | NO_MATRIX,
    ),
    "StructuredA": Case("rotors", lambda d: {}, "state_matrix_", {"window": [40, None]}),
    "ModeEstimator": Case("phasors", lambda d: {}, "modes_", {"window": [60, None]}, NO_MATRIX),
    "RingdownEstimator": Case(
        "ringdowns", lambda d: {}, "modes_", {"dt": [None]}, NO_MATRIX | NO_SCORE
    ),
    "ForcedOscillationLocator": Case(
        "forced",
        lambda d: {},
        "oscillations_",
        {"dt": [None]},
        NO_MODES
        | NO_MATRIX
        | NO_SCORE
        | NO_TRUTH
        | {"tracking_display": "Choose another quantity"},
    ),
    "HybridA": Case(
        "phasors", lambda d: {"grid": d.grid}, "state_matrix_", {"window": [None]}, OWN_STATES
    ),
    "InertiaEstimator": Case(
        "phasors", lambda d: {"grid": d.grid}, "inertia_", {"window": [None]}, NO_MODES | NO_MATRIX
    ),
    "ModelCalibrator": Case(
        "phasors", lambda d: {"grid": d.grid}, "parameters_", {"window": [None]}, OWN_STATES
    ),
    "PlantCalibrator": Case(
        "trips",
        lambda d: {"grid": d.grid, "unit": "G2"},
        "parameters_",
        {"dt": [None]},
        NO_MODES | NO_MATRIX | {"tracking_display": "Choose another quantity"},
    ),
    "TopologyChangeDetector": Case(
        "phasors",
        lambda d: {"grid": d.grid},
        "classes_",
        {"tolerance": [0.1]},
        NO_MODES
        | NO_MATRIX
        | NO_TRUTH
        | dict.fromkeys(["tracking", "tracking_display"], "to track"),
    ),
    "RidgeDMD": Case("rotors", lambda d: {}, "state_matrix_", {"ridge": [1e-6, 0.3]}),
}


class Subject:
    def __init__(self, name):
        self.name, self.case = name, CASES[name]
        self.data = simulated(self.case.record)
        self.frame = self.data.frame
        self.half = len(self.frame) / 40  # s
        kind = globals().get(name) or getattr(skpmu, name)
        self.estimator = kind(**self.case.build(self.data))
        self.fitted = clone(self.estimator).fit(self.frame)

    def result(self, model):
        return pd.DataFrame(getattr(model, self.case.result))

    def validation(self):
        """X, y and the keywords. The detector classifies whole records."""
        if self.name == "TopologyChangeDetector":
            X, y = simulated("outages")
            return X, y, {"cv": StratifiedKFold(2), "error_score": "raise"}
        options = {"cv": SecondsSplit(1, test_duration=self.half, gap=0), "error_score": "raise"}
        return (
            self.frame,
            None,
            options | {"scoring": prediction_score if self.name == "RidgeDMD" else None},
        )

    @property
    def tracked(self):
        if "_tracked" not in vars(self):
            self._tracked = track(self.estimator, self.frame, window=self.half, step=self.half)
        return self._tracked


def cloning(subject):
    fresh = clone(subject.fitted)
    assert repr(fresh) == repr(subject.estimator)
    assert not [name for name in vars(fresh) if name.endswith("_")]


def pickling(subject):
    restored = pickle.loads(pickle.dumps(subject.fitted))
    pd.testing.assert_frame_equal(subject.result(restored), subject.result(subject.fitted))


def pipeline(subject):
    model = make_pipeline(FunctionTransformer(), clone(subject.estimator)).fit(subject.frame)
    pd.testing.assert_frame_equal(subject.result(model[-1]), subject.result(subject.fitted))


def grid_search(subject):
    X, y, options = subject.validation()
    search = GridSearchCV(subject.estimator, subject.case.candidates, refit=False, **options)
    scores = search.fit(X, y).cv_results_["mean_test_score"]
    assert np.isfinite(scores).all()
    assert len(set(scores)) > 1 or len(scores) == 1


def cross_validation(subject):
    X, y, options = subject.validation()
    assert np.isfinite(cross_val_score(subject.estimator, X, y, **options)).all()


def comparison(subject):
    systems = {"record": lambda **_: subject.data}
    table = compare_estimators(
        {"it": subject.estimator}, systems, windows=[2 * subject.half], seeds=1
    )
    if failure := table["failure"].item():
        raise ValueError(failure)
    # A brake rings only one of the two modes.
    assert 0 < table.filter(like="_error").min(axis=None) < 0.2 or table["modes_found"].item() > 0


def tracking(subject):
    result = subject.tracked
    assert len(result.times) == 2 and result.failures.empty
    last = clone(subject.estimator).fit(subject.frame.iloc[len(subject.frame) // 2 :])
    found = result[subject.case.result].loc[result.times[-1]]
    pd.testing.assert_frame_equal(
        pd.DataFrame(found).set_axis(subject.result(last).columns, axis=1),
        subject.result(last),
        check_names=False,
        check_index_type=False,
        check_dtype=False,
    )


def diagnosis(subject):
    found = diagnose(subject.fitted, subject.frame)
    assert found.causes == {
        "ringdowns": {"change"},
        "trips": {"change", "unchecked"},
        "forced": {"line"},
    }.get(subject.case.record, set())
    assert ("whiteness" in found.checks.index) == (subject.case.record == "rotors")


def eigenvalues(subject):
    assert plotting.EigenvalueDisplay.from_estimator(subject.fitted).ax_.containers


def mode_shape(subject):
    assert len(plotting.ModeShapeDisplay.from_estimator(subject.fitted).shape) == 3


def spectrum(subject):
    assert plotting.SpectrumDisplay.from_estimator(subject.fitted, subject.frame).ax_.lines


def matrix_difference(subject):
    display = plotting.MatrixDifferenceDisplay.from_estimator(subject.fitted, subject.data.grid)
    assert display.error < 0.3


def tracking_display(subject):
    display = plotting.TrackingDisplay.from_track(subject.tracked)
    known = display.values.notna()
    # A named mode has no value where it was not found.
    assert (known if display.errors is None else known.any(axis=1)).all(axis=None)


def documentation(subject):
    assert len(str(inspect.signature(type(subject.estimator)))) < 900


TOOLS = [
    cloning, pickling, pipeline, grid_search, cross_validation, comparison, tracking, diagnosis,
    eigenvalues, mode_shape, spectrum, matrix_difference, tracking_display, documentation,
]  # fmt: skip


@pytest.fixture(scope="module", params=CASES)
def subject(request):
    return Subject(request.param)


@pytest.mark.parametrize("tool", TOOLS, ids=lambda tool: tool.__name__)
def test_each_pair_works_or_says_why_not(subject, tool):
    try:
        if reason := subject.case.refused.get(tool.__name__):
            with pytest.raises((ValueError, TypeError), match=reason):
                tool(subject)
        else:
            tool(subject)
    finally:
        plt.close("all")


@pytest.mark.parametrize("name", list(CASES)[:6])
def test_a_pickle_names_no_private_class_and_resumes_its_stream(name):
    subject, named = Subject(name), set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, qualname):
            named.update([qualname] if module.startswith("skpmu") else [])
            return super().find_class(module, qualname)

    model = subject.estimator.fit(subject.frame.iloc[:2000])
    restored = Listing(io.BytesIO(pickle.dumps(model))).load()
    assert named - {"EstimateWarning"} == {name}
    assert restored.score(subject.frame) == model.score(subject.frame)
    if hasattr(model, "partial_fit"):
        results = (
            subject.result(m.partial_fit(subject.frame.iloc[2000:])) for m in (restored, model)
        )
        pd.testing.assert_frame_equal(*results)


def test_no_public_estimator_is_left_out():
    public = {name for name in skpmu.__all__ if hasattr(getattr(skpmu, name), "fit")}
    assert public <= set(CASES)
