import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import signal

from skpmu.exceptions import DataWarning
from skpmu.frame import sampling_period
from skpmu.io import read_pmu
from skpmu.preprocessing import Decimate, Detrend

pytestmark = pytest.mark.filterwarnings("error")

TIME = np.arange(6000) / 30


def tone(frequency, time=TIME):
    return np.sin(2 * np.pi * frequency * np.asarray(time) + 0.4)


def wrap(angle):
    return np.angle(np.exp(1j * angle))


def test_the_line_is_that_of_least_squares_around_gaps():
    values = np.random.default_rng(0).normal(size=len(TIME)) + 0.3 * TIME
    frame = pd.DataFrame({"vm_A": values, "vm_B": np.where(TIME < 90, np.nan, values)}, TIME)
    frame = frame.drop(TIME[100:110])
    for name, column in Detrend().fit_transform(frame).items():
        known = frame[name].dropna()
        line = np.polyval(np.polyfit(known.index, known, 1), frame.index)
        assert_allclose(column, frame[name] - line, atol=1e-9)


@pytest.mark.parametrize(("frequency", "gain"), [(0.005, 0.0069), (0.05, 0.5), (0.15, 0.998)])
def test_the_cutoff_keeps_half_and_shifts_no_phase(frequency, gain):
    frame = pd.DataFrame({"freq_A": 60 + tone(frequency)}, TIME)
    result = Detrend(cutoff=0.05).fit_transform(frame).loc[25:175, "freq_A"]
    assert_allclose(result, gain * tone(frequency, result.index), atol=2e-4)


@pytest.mark.parametrize("cutoff", [None, 0.05])
def test_a_wrapped_ramp_vanishes_across_an_outage_and_at_the_ends(cutoff):
    frame = pd.DataFrame({"va_A": wrap(0.9 * TIME)}, TIME).drop(TIME[2000:2500])
    frame.iloc[700:703] = np.nan
    result = Detrend(cutoff=cutoff).fit_transform(frame)
    assert_frame_equal(result, 0 * frame, atol=1e-8)


@pytest.mark.parametrize("cutoff", [None, 0.05])
def test_a_dropout_does_not_turn_common_wander_into_an_angle_difference(cutoff):
    wander = 20 * tone(0.004)
    frame = pd.DataFrame({"va_A": wrap(wander + 0.3), "va_B": wrap(wander)}, TIME)
    frame.iloc[1000:2500, 0] = np.nan
    result = Detrend(cutoff=cutoff).fit_transform(frame)
    assert (result.va_A - result.va_B).abs().max() < 1e-8


@pytest.mark.parametrize("frequency", [2.5, 2.6, 4.62, 5.0, 9.7, 14.9])
def test_nothing_above_the_new_nyquist_frequency_folds(frequency):
    frame = pd.DataFrame({"freq_A": tone(frequency)}, TIME)
    assert Decimate(5).fit_transform(frame).loc[4:196].abs().max().item() < 10 ** (-69 / 20)


@pytest.mark.parametrize("frequency", [0.1, 0.41, 1.13, 1.875])
def test_the_band_passes_without_delay(frequency):
    frame = pd.DataFrame({"va_A": wrap(0.8 * TIME + tone(frequency))}, TIME)
    result = Decimate(5).fit_transform(frame).loc[4:196, "va_A"]
    assert_allclose(result, 0.8 * result.index + tone(frequency, result.index), atol=1e-3)


def test_gaps_stay_gaps_and_nothing_crosses_a_long_one():
    frame = pd.DataFrame({"vm_A": tone(0.3) + 5 * (TIME > 100), "vm_B": tone(0.3)}, TIME)
    frame.iloc[600:602, 1] = np.nan
    frame = frame.drop(TIME[2950:3050]).drop(TIME[1200]).assign(status=7)
    result = Decimate(5).fit_transform(frame)
    assert result.index.equals(frame.index[frame.index.isin(TIME[::6])])
    assert_frame_equal(result, frame.loc[result.index], atol=0.01)


def test_a_stretch_too_short_for_the_filter_is_reported():
    frame = pd.DataFrame({"vm_A": tone(0.3)}, TIME).drop(TIME[60:200])
    with pytest.warns(DataWarning, match="10 value"):
        assert Decimate(5).fit_transform(frame).loc[:2].isna().all(axis=None)


def test_the_new_period_survives_without_a_time_index():
    result = Decimate(10, dt=1 / 30).fit_transform(pd.DataFrame({"vm_A": tone(0.3)}))
    assert sampling_period(result) == pytest.approx(0.1)


def test_the_narrow_line_of_the_oklahoma_record_does_not_fold(shared):
    with warnings.catch_warnings(action="ignore"):
        frame = read_pmu(shared("field/oge/terminal_1.csv")).filter(regex="^freq_")
    frame = frame.iloc[135 * 30 : 309 * 30]
    values = frame.to_numpy().ravel()
    frequencies, fast = signal.welch(values, 30, nperseg=900)
    at = np.argmin(np.abs(frequencies - 0.38))
    _, filtered = signal.welch(Decimate(5).fit_transform(frame).to_numpy().ravel(), 5, nperseg=150)
    assert filtered[at] == pytest.approx(fast[at], rel=0.01)
    line = signal.sosfiltfilt(signal.butter(4, [4.5, 4.75], "band", fs=30, output="sos"), values)
    left = Decimate(5, dt=1 / 30).fit_transform(line[:, None])[20:-20]
    assert left.std() < 1e-3 * line[::6].std()


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (Decimate(7), "Use 7.5 or 6"),
        (Decimate(60), "Use 30"),
        (Decimate(-1), "rate must be"),
        (Detrend(cutoff=0), "cutoff must be"),
        (Detrend(cutoff=20), "leaves nothing"),
    ],
)
def test_bad_parameters_are_named(step, message):
    with pytest.raises(ValueError, match=message):
        step.fit_transform(pd.DataFrame({"vm_A": tone(1)}, TIME))
