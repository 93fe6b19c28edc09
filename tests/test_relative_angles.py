"""Exports often subtract a reference from every angle, which hides the motion that all share."""

import numpy as np
import pytest

from skpmu import (
    ForcedOscillationLocator,
    HybridA,
    InertiaEstimator,
    ModelCalibrator,
    PlantCalibrator,
    analyze,
)
from skpmu.datasets import Forcing, GeneratorTrip, make_detailed
from skpmu.frame._phasors import has_relative_angles


def relative(frame, to=("va_G1",)):
    angles = frame.filter(regex="^[vi]a_")
    reference = np.unwrap(frame[list(to)], axis=0).mean(axis=1, keepdims=True)
    turned = np.angle(np.exp(1j * (angles.to_numpy() - reference)))
    return frame.assign(**dict(zip(angles, turned.round(6).T, strict=True)))


@pytest.fixture(scope="module")
def forced():
    return make_detailed("wscc9", duration=100, forcing=Forcing("G2", 0.8, 0.02), random_state=0)


def test_a_reference_is_told_from_an_infinite_bus_and_from_a_dead_angle(forced):
    frame = forced.frame
    assert has_relative_angles(relative(frame))
    assert has_relative_angles(relative(frame, ["va_G1", "va_G2", "va_G3"]))
    assert has_relative_angles(relative(frame).filter(like="G1"))
    assert not has_relative_angles(frame)
    assert not has_relative_angles(relative(frame).assign(vm_G1=1.0))
    off_nominal = frame.filter(regex="^[vi]a_").add(0.1 * frame.index, axis=0)
    assert not has_relative_angles(frame.assign(**off_nominal).assign(va_G1=0.0))


@pytest.mark.parametrize(
    "estimator",
    [
        HybridA("wscc9"),
        InertiaEstimator(),
        ModelCalibrator("wscc9"),
        PlantCalibrator("wscc9", "G2"),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_whatever_needs_a_speed_refuses_them(forced, estimator):
    with pytest.raises(ValueError, match="angles are relative"):
        estimator.fit(relative(forced.frame))


def test_an_oscillation_is_found_but_no_source_is_named(forced):
    model = ForcedOscillationLocator().fit(relative(forced.frame))
    [row] = model.oscillations_.itertuples()
    assert row.frequency_hz == pytest.approx(0.8, abs=0.01)
    assert (row.verdict, "angles are relative" in row.reason) == ("undecided", True)


def test_an_events_frequency_comes_only_from_the_frequency_channels():
    events = {10: GeneratorTrip("G3")}
    frame = make_detailed("wscc9", duration=40, events=events, phasors=True, random_state=0).frame
    frame = frame.filter(regex="^([vi][ma]|freq)_")
    fall = (frame["freq_G1"] - 60).min()
    event = analyze(relative(frame)).events.iloc[0]
    assert event["frequency_change_hz"] == pytest.approx(fall, rel=0.1)
    assert np.isnan(event["measured_inertia_mws"])
    event = analyze(relative(frame).filter(regex="^[vi]")).events.iloc[0]
    assert np.isnan(event["frequency_change_hz"])
