"""What the monitor tells of a stream, and how soon."""

import numpy as np
import pandas as pd
import pytest

from skpmu.analysis import _ambient, _monitor, analyze
from skpmu.analysis._monitor import Monitor
from skpmu.analysis._setting import Setting
from skpmu.numerics._mode_names import ModeNames


def follow(*frames, **options):
    """The monitor, and the second, alarm and state of each notice."""
    told = []
    monitor = Monitor(Setting(), lambda n: told.append((monitor.seconds, n)), **options)
    for frame in frames:
        for start in range(0, len(frame), 50):
            monitor.add(frame.iloc[start : start + 50], 10)
    return monitor, [(round(seconds), notice.alarm, notice.state) for seconds, notice in told]


def test_a_forced_oscillation_is_told_within_half_a_minute_and_as_nothing_else(make):
    time = np.arange(1700) / 10
    forcing = 8 * np.sin(2 * np.pi * 1.1 * time) * (time > 102)
    _, ((second, *told),) = follow(make.frame(make.mode([0.08], 170) + forcing), step=200)
    assert told == ["forced oscillation", "raised"] and second <= 132


def test_a_fall_of_damping_is_told_within_three_minutes(make):
    _, told = follow(make.frame(make.mode([0.08, 0.08, 0.01], 180, hertz=0.6)))
    ((second, *told),) = told
    assert told == ["low damping", "raised"] and 360 < second <= 540


def test_an_unstable_mode_is_growing_and_never_forced(make):
    _, told = follow(make.frame(make.mode([0.08, -0.02], 90)), step=200)
    assert [alarm for _, alarm, _ in told] == ["growing swing"]


def test_a_trip_is_told_once_within_seconds(make):
    time = np.arange(1500) / 10
    fall = 0.2 * np.expm1(-np.clip(time - 72, 0, None) / 3)
    _, told = follow(make.frame(make.mode([0.08], 150), fall), step=200)
    assert told == [(80, "event", "raised")]


def test_a_frozen_pmu_is_an_alarm_until_it_moves_again(make):
    frame = make.frame(make.mode([0.08], 220))
    frame.loc[60:110, "freq_South"] = frame.at[60, "freq_South"]
    _, (raised, cleared) = follow(frame, step=300)
    assert raised[1:] == ("bad data", "raised") and raised[0] <= 80
    assert cleared[1:] == ("bad data", "cleared") and cleared[0] > 110


def test_the_modes_stay_current_after_a_pmu_is_lost(make):
    frame = make.frame(make.mode([0.08], 240))
    frame = pd.concat(
        [
            frame,
            *(
                frame.add_suffix(k) + 2e-4 * np.random.default_rng(int(k)).normal(size=frame.shape)
                for k in "12"
            ),
        ],
        axis=1,
    )
    frame.loc[190:, "freq_South"] = np.nan
    monitor, _ = follow(frame, step=180)
    assert "South" not in monitor.latest.shapes.index and len(monitor.latest.shapes) == 5


def test_the_others_are_watched_after_a_pmu_leaves_and_the_clock_is_set_back(make):
    frame, time = make.frame(make.mode([0.08], 150)), np.arange(800) / 10
    later = frame.iloc[700:, :1].set_axis(time) + 0.02 * np.sin(2 * np.pi * 1.1 * time)[:, None]
    _, told = follow(frame.iloc[:700], later, step=200)
    assert [alarm for _, alarm, _ in told] == ["bad data", "forced oscillation"]


def test_a_pmu_that_joins_is_watched_too(make):
    frame, time = make.frame(make.mode([0.08], 260)), np.arange(2600) / 10
    frame["freq_South"] += 0.02 * np.sin(2 * np.pi * 1.1 * time) * (time > 200)
    monitor, told = follow(frame.iloc[:700, :1], frame.iloc[700:], step=60)
    assert told[0][0] > 200 and ("forced oscillation", "raised") in [one[1:] for one in told]
    assert list(monitor.latest.filled.index) == ["freq_North", "freq_South"]


def test_calm_data_are_not_searched_again_and_their_modes_are_those_of_the_window(
    make, monkeypatch
):
    searches, search = [], _monitor.Pipeline.find_events
    monkeypatch.setattr(
        _monitor.Pipeline, "find_events", lambda run: searches.append(run) or search(run)
    )
    frame = make.frame(make.mode([0.08], 900))
    monitor, told = follow(frame, window=300, step=60)
    assert not told and sum(run.recording.span[1] > 300 for run in searches) <= 6  # of 70
    (mode,), (whole,) = (
        monitor.latest.modes.itertuples(),
        analyze(frame.loc[600:]).modes.itertuples(),
    )
    assert mode.damping_ratio == pytest.approx(whole.damping_ratio, abs=whole.damping_se / 2)
    assert monitor.latest.frequency.index[[0, -1]].tolist() == pytest.approx([600, 900], abs=5)


@pytest.mark.parametrize("alarm", ["forced oscillation", "event", "bad data"])
def test_the_first_stir_after_a_long_calm_is_told_as_soon(make, alarm):
    time = np.arange(4350) / 10
    forcing = 3 * np.sin(2 * np.pi * 1.1 * time) * (time > 403) * (alarm == "forced oscillation")
    fall = 0.03 * np.expm1(-np.clip(time - 403, 0, None) / 3) * (alarm == "event")
    frame = make.frame(make.mode([0.08], 435) + forcing, fall)
    if alarm == "bad data":
        frame.loc[403:, "freq_South"] = frame.at[403, "freq_South"]
    assert [told[1:] for told in follow(frame, step=500)[1]] == [(alarm, "raised")]


def test_only_the_window_is_kept_and_a_slow_analysis_is_spaced_out(make, monkeypatch):
    ticks = iter(range(0, 10**6, 25))  # each analysis seems to take 25 s
    monkeypatch.setattr(_monitor, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    monitor, _ = follow(make.frame(make.mode([0.1], 400)), window=100, is_live=True)
    assert [round(seconds) for seconds, _ in monitor.trend] == [60, 160, 260, 360]
    assert (
        monitor.latest.seconds == pytest.approx(100, abs=0.2)
        and len(monitor._kept.since(0)) <= 3100
    )
    assert {name for _, modes in monitor.trend for name in modes["name"]} == {"M1"}


def test_a_fault_in_an_analysis_does_not_end_a_live_watch(make, monkeypatch):
    monkeypatch.setattr(_ambient.ModeEstimator, "_fit_separated", lambda *_: [][0])
    monitor, _ = follow(make.frame(make.mode([0.1], 60)), is_live=True)
    assert "unexpected IndexError" in monitor.latest.doubts[0]


def test_two_modes_keep_their_names_as_their_frequencies_cross():
    names, shapes = (
        ModeNames(),
        pd.DataFrame({0: [1, -1, 0], 1: [0.1, 0.1, 1]}, list("ABC"), dtype=complex),
    )
    for hertz in np.linspace(0.9, 1.1, 11):
        modes = pd.DataFrame({"frequency_hz": [hertz, 1.0], "frequency_se": 0.005})
        order = modes["frequency_hz"].argsort().tolist()
        found = names.of(modes.iloc[order], (1j * hertz * shapes)[order])
        assert found == [["M1", "M2"][at] for at in order]
    assert names.of(modes.iloc[:1].assign(frequency_hz=0.5), shapes[[0]]) == ["M3"]
