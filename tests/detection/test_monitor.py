import pandas as pd
import pytest

from skpmu import TopologyChangeDetector
from skpmu.datasets import make_ambient
from skpmu.exceptions import DataWarning
from skpmu.grid import load_grid

GRID = load_grid("ieee39_paper")
DETECTOR = TopologyChangeDetector(GRID)


@pytest.fixture(scope="module")
def frame():
    events = {93: GRID.without_line(22, 23), 160: GRID}
    return make_ambient(GRID, duration=300, rate=20, events=events, random_state=0).frame


def test_one_alarm_with_its_onset_suspects_and_end(frame):
    heard = []
    alarms = DETECTOR.monitor(frame, on_alarm=heard.append)
    assert len(alarms) == len(heard) == 1
    alarm = alarms.iloc[0]
    assert alarm["onset"] == pytest.approx(93, abs=2)
    assert 93 < alarm["time"] == heard[0]["time"] < 93 + 60
    assert 160 < alarm["cleared"] < 160 + 80
    assert alarm["suspects"][0] == (22, 23, 1)
    assert set(alarm["machines"]) == {"G6", "G7"}


@pytest.mark.parametrize("size", [37, 4000])
def test_chunking_does_not_change_the_alarms(frame, size):
    chunks = (frame.iloc[at : at + size] for at in range(0, len(frame), size))
    pd.testing.assert_frame_equal(DETECTOR.monitor(chunks), DETECTOR.monitor(frame))


@pytest.mark.filterwarnings("ignore:Machine.*mostly NaN")
@pytest.mark.parametrize("machine", ["G2", "G10"])
def test_pmu_that_died_earlier_does_not_hide_the_onset(frame, machine):
    frame = frame.loc[:125].copy()
    frame.loc[63:, [f"delta_{machine}", f"omega_{machine}"]] = float("nan")
    assert DETECTOR.monitor(frame, step=20)["onset"].tolist() == [pytest.approx(93, abs=2)]


def test_intact_record_gives_an_empty_table(frame):
    alarms = DETECTOR.monitor(frame.loc[:90])
    assert alarms.empty
    assert {"onset", "suspects"} <= set(alarms.columns)


def test_short_record_that_is_changed_from_its_start(frame):
    start = pd.Timestamp("2024-03-01", tz="UTC")
    part = frame.loc[105:155]
    part = part.set_axis(start + pd.to_timedelta(part.index, "s"))
    (alarm,) = DETECTOR.monitor(part).itertuples()
    assert (alarm.onset, alarm.time) == (part.index[0], part.index[-1])
    assert pd.isna(alarm.cleared)


def test_stream_that_stops_for_a_year(frame):
    later = frame.loc[105:155]
    with pytest.warns(DataWarning, match="unjudged"):
        alarms = DETECTOR.monitor([frame.loc[:65], later.set_axis(later.index + 3e7)])
    assert alarms["onset"].tolist() == [pytest.approx(3e7 + 105, abs=2)]


def test_reference_period_names_machines_only(frame):
    alarms = TopologyChangeDetector().fit(frame.loc[:90]).monitor(frame.loc[:159], step=50)
    assert alarms["suspects"].tolist() == [[]]
    assert alarms["onset"][0] == pytest.approx(93, abs=2)
    assert set(alarms["machines"][0]) == {"G6", "G7"}


def test_bad_streams(frame):
    with pytest.raises(ValueError, match="backwards"):
        DETECTOR.monitor([frame.loc[10:20], frame.loc[:10]])
    with pytest.raises(ValueError, match="empty"):
        DETECTOR.monitor([])
    with pytest.raises(ValueError, match="too short"):
        DETECTOR.monitor(frame.loc[:3])
    with pytest.raises(ValueError, match="window"):
        DETECTOR.monitor(frame, window=2)
    with pytest.raises(ValueError, match="step"):
        DETECTOR.monitor(frame, step=0)
