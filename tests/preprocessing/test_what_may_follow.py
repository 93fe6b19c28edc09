"""The table in docs/preprocessing.md: each estimate beside that from the untouched record."""

from functools import cache

import numpy as np
import pytest
from sklearn.base import clone

from skpmu import (
    DampingEstimator,
    LyapunovJacobian,
    MaxLikelihoodA,
    ModeEstimator,
    RegressionTheoremA,
    StructuredA,
)
from skpmu.datasets import make_ieee39
from skpmu.metrics import relative_error
from skpmu.preprocessing import CenterOfInertia, Decimate, Detrend, MaskGlitches, SpeedFromAngle

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STEPS = {
    "none": None,
    "mask": MaskGlitches(),
    "line": Detrend(),
    "high-pass": Detrend(cutoff=0.02),
    "matched": SpeedFromAngle(),
    "central": SpeedFromAngle(difference="central"),
    "decimate": Decimate(5),
    "decimate to 10": Decimate(10),
}


@cache
def record(sensor_noise=0.0):
    return make_ieee39(duration=600, engine="linear", sensor_noise=sensor_noise, random_state=0)


@cache
def filtered(step, sensor_noise=0.0):
    frame = record(sensor_noise).frame
    if step == "mask":
        frame = frame + 0.5 * (np.random.default_rng(0).random(frame.shape) < 1e-4)
    return frame if STEPS[step] is None else clone(STEPS[step]).fit_transform(frame)


@cache
def fitted(kind, step, sensor_noise=0.0):
    data, frame = record(sensor_noise), filtered(step, sensor_noise)
    if kind is DampingEstimator:
        return kind(data.inertia, data.noise, plain=True).fit(frame)
    model = kind(data.inertia) if kind in (LyapunovJacobian, StructuredA) else kind()
    model.set_params(**{"plain": True} if hasattr(model, "plain") else {})
    return model.fit(CenterOfInertia(data.inertia).fit_transform(frame))


def decay(model):
    return np.median(-np.real(model.modes_.eigenvalue[model.modes_.frequency_hz > 0.2]))


def damping_change(kind, step, sensor_noise=0.0):
    return abs(decay(fitted(kind, step, sensor_noise)) / decay(fitted(kind, "none")) - 1)


HARMLESS = ["mask", "line", "high-pass", "matched"]


@pytest.mark.parametrize("kind", [RegressionTheoremA, MaxLikelihoodA])
def test_one_lag_estimators(kind):
    assert max(damping_change(kind, step) for step in HARMLESS) < 0.05
    assert damping_change(kind, "central") > 0.25
    assert damping_change(kind, "decimate") > 0.25
    assert damping_change(kind, "matched", 1e-3) > 1


@pytest.mark.parametrize("step", [*HARMLESS, "central", "decimate to 10", "decimate"])
def test_structured_estimator(step):
    assert damping_change(StructuredA, step) < 0.05
    reference = fitted(StructuredA, "none").state_matrix_
    assert relative_error(fitted(StructuredA, step).state_matrix_, reference) < 0.02


def test_structured_estimator_sees_no_aliases_in_a_filtered_record():
    assert fitted(StructuredA, "decimate").swing_model_fits_


@pytest.mark.parametrize("kind", [StructuredA, ModeEstimator])
def test_differentiated_sensor_noise(kind):
    assert damping_change(kind, "matched", 1e-3) < 0.1


@pytest.mark.parametrize("step", [*HARMLESS, "central"])
def test_mode_estimator(step):
    assert damping_change(ModeEstimator, step) < 0.1


def test_covariance_estimators():
    def changes(step, sensor_noise=0.0):
        jacobian = fitted(LyapunovJacobian, step, sensor_noise).jacobian_
        damping = fitted(DampingEstimator, step, sensor_noise).damping_
        return (
            relative_error(jacobian, fitted(LyapunovJacobian, "none").jacobian_),
            np.median(np.abs(damping / fitted(DampingEstimator, "none").damping_ - 1)),
        )

    for step in [*HARMLESS, "central"]:
        assert max(changes(step)) < 0.03, step
    assert min(changes("decimate")) > 0.05
    assert min(changes("matched", 1e-3)) > 0.5
