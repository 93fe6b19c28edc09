import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skpmu.frame._reference import reference_maps
from skpmu.preprocessing import CenterOfInertia, ReferenceMachine

INERTIA = {"A": 1.0, "B": 2.0, "C": 5.0}
ANGLES = ["delta_A", "delta_B", "delta_C"]


@pytest.fixture
def frame():
    """Three machines that turn together many times, starting astride ±π."""
    rng = np.random.default_rng(0)
    time = np.arange(1000) / 50
    angles = [2.6, 3.3, 4.9] + 2.0 * time[:, None] + 0.01 * rng.normal(size=(1000, 3))
    columns = [*ANGLES, "omega_A", "omega_B", "omega_C"]
    return pd.DataFrame(np.c_[angles, rng.normal(size=(1000, 3))], time, columns)


def test_centre_of_inertia_is_the_weighted_mean(frame):
    result = CenterOfInertia(INERTIA, keep_speed=True).fit_transform(frame)
    assert list(result) == ["delta_A@coi", "delta_B@coi", "omega_A@coi", "omega_B@coi", "omega_coi"]
    centre = (frame.delta_A + 2 * frame.delta_B + 5 * frame.delta_C) / 8
    assert_allclose(result["delta_B@coi"], frame.delta_B - centre)
    assert_allclose(result.omega_coi, (frame.omega_A + 2 * frame.omega_B + 5 * frame.omega_C) / 8)


@pytest.mark.parametrize("keep_speed", [False, True])
@pytest.mark.parametrize("reference", ["coi", "A", "B", "C"])
def test_frames_and_matrices_share_their_coordinates(frame, reference, keep_speed):
    step = CenterOfInertia(INERTIA) if reference == "coi" else ReferenceMachine(reference)
    result = step.set_params(keep_speed=keep_speed).fit_transform(frame)
    layout, forward, _ = reference_maps(tuple(INERTIA), reference, INERTIA, keep_speed)
    assert tuple(result) == layout.columns
    assert_allclose(result, frame.to_numpy() @ forward.T, atol=1e-12)


@pytest.mark.parametrize("step", [CenterOfInertia(INERTIA), ReferenceMachine()])
@pytest.mark.parametrize("start", [0, 20, 77])
def test_wrapped_angles_give_the_same_result_across_gaps(frame, step, start):
    frame = frame.drop(frame.index[300:500]).iloc[start:].copy()
    frame.iloc[100:250, 0] = np.nan
    wrapped = frame.copy()
    wrapped[ANGLES] = np.angle(np.exp(1j * frame[ANGLES]))
    assert_frame_equal(step.fit_transform(wrapped), step.fit_transform(frame), atol=1e-12)


def test_a_dropout_stays_in_its_channel_unless_the_reference_needs_it(frame):
    frame.iloc[5, 0] = np.nan
    assert ReferenceMachine().fit_transform(frame).isna().sum().tolist() == [1, 0, 0, 0]
    assert CenterOfInertia(INERTIA).fit_transform(frame).isna().sum().tolist() == [1, 1, 0, 0]


def test_other_columns_follow_and_the_order_of_the_input_is_free(frame):
    mixed = frame.assign(note="ok", vm_A=1.0)[["note", *frame, "vm_A"]]
    step = ReferenceMachine("A").fit(mixed)
    result = step.transform(mixed.iloc[:, ::-1])
    assert list(result) == ["delta_B@A", "delta_C@A", "omega_B@A", "omega_C@A", "note", "vm_A"]
    assert_frame_equal(result, step.transform(mixed))


def test_an_array_holds_angles_and_then_speeds(frame):
    step = CenterOfInertia([1, 2, 5])
    assert_allclose(step.fit_transform(frame.to_numpy()), step.fit_transform(frame))


@pytest.mark.parametrize(
    ("step", "change", "message"),
    [
        (CenterOfInertia([1, 2]), lambda f: f, "inertia has 2 value"),
        (CenterOfInertia({"A": 1, "B": 2}), lambda f: f, "no value for 'C'"),
        (CenterOfInertia([1, -2, 5]), lambda f: f, "positive"),
        (ReferenceMachine("Z"), lambda f: f, "machine='Z'"),
        (ReferenceMachine(), lambda f: f.drop(columns="omega_B"), "'delta_B' has no speed"),
        (ReferenceMachine(), lambda f: f.add_suffix("@coi"), "reference already"),
        (ReferenceMachine(), lambda f: f.add_prefix("x"), "RotorState"),
        (ReferenceMachine(), lambda f: f.assign(omega_A=np.inf), "'omega_A' contain infinity"),
    ],
)
def test_bad_input_is_named(frame, step, change, message):
    with pytest.raises(ValueError, match=message):
        step.fit_transform(change(frame))
