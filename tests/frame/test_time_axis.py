import numpy as np
import pandas as pd
import pytest

from skpmu.frame import sampling_period
from skpmu.frame._records import as_records


def frame_at(index):
    return pd.DataFrame({"x": np.arange(len(index), dtype=float)}, index=index)


@pytest.mark.parametrize("rate", [10, 25, 30, 60, 120, 240])
def test_rate_survives_millisecond_stamps_and_lost_frames(rate):
    ticks = np.flatnonzero(np.random.default_rng(0).random(5000) > 0.3)
    ticks = np.r_[ticks, ticks + 10**6]
    (record,) = as_records(frame_at(np.round(1.7e9 + ticks / rate, 3)))
    assert record.dt == 1 / rate
    np.testing.assert_array_equal(record.ticks, ticks - ticks[0])


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_datetimes_count_in_any_unit(unit):
    index = pd.date_range("2024-10-27", periods=99, freq="20ms", unit=unit, tz="Europe/Oslo")
    assert sampling_period(frame_at(index)) == 0.02
    assert sampling_period(frame_at(index - index[0])) == 0.02


def test_a_rate_that_is_no_whole_number_is_kept():
    assert sampling_period(frame_at(np.arange(500) * 0.0333)) == pytest.approx(0.0333, rel=1e-12)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ([0.0, 0.2, 0.1, 0.3], "runs backwards"),
        ([0.0, 0.1, 0.1, 0.2], "repeats"),
        ([0.0, 0.1, np.nan, 0.3], "is missing"),
        (np.r_[np.arange(50) / 10, 4.95, 5 + np.arange(50) / 10], "not regular"),
        (np.r_[np.arange(500) / 50, 10 + np.arange(500) / 60], "not regular"),
        (pd.RangeIndex(9), "Pass dt="),
    ],
)
def test_bad_time_is_named(index, message):
    with pytest.raises(ValueError, match=message):
        sampling_period(frame_at(index))


def test_dt_may_not_contradict_the_index():
    with pytest.raises(ValueError, match="contradicts"):
        as_records(frame_at(np.arange(50) / 30), dt=0.02)


def test_records_must_share_a_rate():
    with pytest.raises(ValueError, match="different sampling periods"):
        as_records([frame_at(np.arange(50) / 30), frame_at(np.arange(50) / 50)])


def test_a_long_outage_allocates_no_rows():
    (record,) = as_records(frame_at(np.r_[np.arange(20) / 50, 1e8 + np.arange(20) / 50]))
    assert np.isnan(record.padded(max_gap=3)[:, 0]).tolist() == [0] * 20 + [1] * 3 + [0] * 20


def test_window_reaches_back_through_records():
    frames = [frame_at(np.arange(50) / 10)] * 3
    assert [len(record.values) for record in as_records(frames, window=7)] == [20, 50]
