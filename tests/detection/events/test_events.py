import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from skpmu import TopologyChangeDetector
from skpmu.datasets import Brake, GeneratorTrip, LineTrip, LoadStep, make_detailed
from skpmu.exceptions import DataWarning
from skpmu.grid import load_grid
from skpmu.grid._grid import changed, system_of

GRID = load_grid("ieee39")
DETECTOR = TopologyChangeDetector(GRID)
EVENTS = {
    3: LineTrip(22, 23, fault_cycles=4),
    6: LoadStep(bus=20, change=-0.2),
    9: LineTrip(3, 4),
    12: GeneratorTrip("G10"),
}

pytestmark = pytest.mark.filterwarnings("error::skpmu.exceptions.DataWarning")


def simulate(grid=GRID, **options):
    return make_detailed(grid, **{"sensor_bias": 0.003, "random_state": 0} | options).frame


@pytest.fixture(scope="module")
def eventful():
    return simulate(duration=14, events=EVENTS, pmu_filter="P")


@pytest.fixture(scope="module")
def ambient():
    return simulate(duration=120)


@pytest.fixture(scope="module")
def reclosed():
    return simulate(duration=18, events={3: GRID.without_line(3, 4), 12: GRID})


def test_each_event_is_dated_and_named(eventful):
    events = DETECTOR.locate_events(eventful)
    assert events["time"].tolist() == pytest.approx(list(EVENTS), abs=0.04)
    assert events["kind"].tolist() == ["line", "load", "line", "generator"]
    assert events["action"].tolist() == ["opened", "fell", "opened", "tripped"]
    assert events["suspects"].str[0].tolist() == [(22, 23, 1), "L20", (3, 4, 1), "G10"]
    assert events["bus"].dropna().tolist() == [20, 39]
    assert events.loc[2, ["from_bus", "to_bus", "circuit"]].tolist() == [3, 4, 1]
    assert events["probability"].between(0.9, 1).all()


def test_two_seconds_suffice_even_with_a_line_out_already(eventful):
    (event,) = DETECTOR.locate_events(eventful.loc[8:10]).itertuples()
    assert (event.from_bus, event.to_bus) == (3, 4)


def test_a_machine_without_a_pmu_trips_on_a_grid_without_machine_data(eventful):
    bare = changed(GRID, "", replace(system_of(GRID), inertia=np.full(10, np.nan)))
    frame = eventful.loc[11:13].drop(columns=eventful.filter(like="G10"))
    before = bare.without_line(22, 23).without_line(3, 4)
    assert TopologyChangeDetector(before).locate_events(frame)["suspects"][0][0] == "G10"


@pytest.mark.parametrize(
    "options", [{"pmu_filter": "M"}, {"rate": 60}, {"lost_frames": 0.1}], ids=str
)
def test_a_fault_before_the_trip(options):
    frame = simulate(duration=2, events={1: LineTrip(16, 17, fault_cycles=5)}, **options)
    assert DETECTOR.locate_events(frame)["suspects"].tolist() == [[(16, 17, 1)]]


def test_a_small_step_behind_a_filter_that_also_smooths_the_noise():
    frame = simulate(duration=2, events={1: LoadStep(bus=7, change=0.25)})
    angles = frame.filter(like="a_")
    frame = frame.assign(**pd.DataFrame(np.unwrap(angles, axis=0), frame.index, angles.columns))
    smooth = frame.rolling(2).mean().rolling(2).mean()
    (event,) = DETECTOR.locate_events(smooth).itertuples()
    assert event.kind == "load"
    assert "L7" in event.suspects


def test_what_leaves_the_network_as_it_was_is_no_event(ambient):
    assert DETECTOR.locate_events(ambient).empty
    assert DETECTOR.monitor(ambient, step=30).empty
    pulse = simulate(duration=3, events={1: Brake(bus=4, power=3.0, duration=0.1)})
    assert DETECTOR.locate_events(pulse).empty
    spoilt = ambient.loc[:20].copy()
    spoilt.loc[5:, ["va_G3", "ia_G3"]] += 0.05  # a clock slips
    spoilt.loc[10:, "im_G4"] = 0  # a channel fails
    spoilt.loc[15:15.04, ["vm_G1", "vm_G2"]] = 1.3
    with pytest.warns(DataWarning, match="clock of site 'G3' was off by 2.8|'vm_G1' had spikes"):
        assert DETECTOR.locate_events(spoilt).empty


@pytest.mark.parametrize(("change", "kinds"), [(0.04, []), (0.08, ["load"])])
def test_a_load_s_step_counts_only_beyond_the_reach_of_its_noise(change, kinds):
    frame = simulate(duration=15.5, events={14: LoadStep(20, change)}, sensor_bias=0)
    assert DETECTOR.locate_events(frame)["kind"].tolist() == kinds


def test_two_lines_at_once_are_not_passed_off_as_one():
    frame = simulate(duration=2, events={1: GRID.without_line(3, 4).without_line(26, 27)})
    with pytest.warns(DataWarning, match="No single line"):
        DETECTOR.locate_events(frame)


@pytest.mark.parametrize("size", [7, 1000])
def test_each_change_raises_its_own_alarm_within_two_seconds(eventful, size):
    heard, events, fed = [], [], []

    def stream():
        for at in range(0, len(eventful), size):
            fed.append(eventful.iloc[at : at + size])
            yield fed[-1]

    alarms = DETECTOR.monitor(
        stream(), on_alarm=lambda _: heard.append(fed[-1].index[0]), on_event=events.append
    )
    assert alarms["suspects"].str[0].tolist() == [(22, 23, 1), (3, 4, 1), "G10"]
    assert alarms["onset"].tolist() == pytest.approx([3, 9, 12], abs=0.04)
    assert alarms["time"].tolist() == pytest.approx([4, 10, 13], abs=0.04)
    assert set(alarms["machines"][0]) == {"G6", "G7"}
    assert (heard <= alarms["time"]).all()
    assert len(events) == 4


def test_reclosing_clears_the_alarm(reclosed):
    assert DETECTOR.locate_events(reclosed)["action"].tolist() == ["opened", "closed"]
    assert DETECTOR.monitor(reclosed)[["onset", "cleared"]].to_numpy().tolist() == [[3, 12]]


def test_changes_before_the_stream_or_in_its_gaps(reclosed):
    start = pd.Timestamp("2024-03-01", tz="UTC")
    dated = reclosed.set_axis(start + pd.to_timedelta(reclosed.index, "s"))
    (alarm,) = DETECTOR.monitor(dated.iloc[180:]).itertuples()
    assert (alarm.from_bus, alarm.to_bus, alarm.onset) == (3, 4, dated.index[180])
    assert alarm.time <= dated.index[240]
    assert alarm.cleared == dated.index[360]

    parts = reclosed.loc[:2.9], reclosed.loc[8:11.9], reclosed.loc[15:]
    (alarm,) = DETECTOR.monitor(
        p.set_axis(p.index + 3e7 * k) for k, p in enumerate(parts)
    ).itertuples()
    assert (alarm.suspects[0], alarm.onset) == ((3, 4, 1), 3e7 + 8)
    assert 6e7 + 15 < alarm.cleared <= 6e7 + 17


def test_a_record_is_judged_as_it_stands_at_its_end(reclosed):
    assert DETECTOR.p_values([reclosed.loc[:5]])[0] < 1e-6
    assert DETECTOR.locate(reclosed.loc[:5]).iloc[0, :2].tolist() == [3, 4]
    assert DETECTOR.p_values([reclosed])[0] > 0.01


def test_exact_data_of_a_small_grid_raise_one_alarm():
    frame = simulate("wscc9", duration=14, events={5: LineTrip(5, 7)}, sensor_bias=0)
    alarms = TopologyChangeDetector(load_grid("wscc9")).monitor(frame)
    assert alarms["suspects"].tolist() == [[(7, 5, 1)]]
    assert alarms["cleared"].isna().all()


def test_bad_input(ambient):
    with pytest.raises(ValueError, match="need a grid"):
        TopologyChangeDetector().locate_events(ambient)
    with pytest.raises(ValueError, match="no phasor"):
        DETECTOR.locate_events(pd.DataFrame({"delta_G1": [0.0, 0.1]}, [0.0, 0.1]))
    with pytest.raises(ValueError, match="one more phasor"):
        DETECTOR.locate_events(ambient[["vm_G1", "va_G1"]])
    with pytest.raises(ValueError, match="nothing to search"):
        DETECTOR.monitor(ambient * np.nan)
    with pytest.raises(ValueError, match="backwards"):
        DETECTOR.monitor([ambient.loc[1:2], ambient.loc[:1]])


def test_third_party_events(shared):
    folder = shared("detailed/ieee39")
    detector = TopologyChangeDetector(load_grid(folder))
    frames = pd.read_parquet(folder / "events.parquet")
    for truth in json.loads((folder / "events.json").read_text())[::20]:
        frame = frames[frames["event"] == truth["event"]].set_index("time").filter(like="_G")
        (event,) = detector.locate_events(frame).to_dict("records")
        assert event["time"] == frame.index[truth["first_frame_after"]]
        assert all(event[key] == truth[key] for key in truth.keys() & event.keys())


@pytest.mark.parametrize("fault", ["frozen", "clock step", "drift"])
def test_a_faulty_pmu_raises_no_alarm_in_a_stream(ambient, fault):
    frame, angles = ambient.loc[:30].copy(), ["va_G2", "ia_G2"]
    if fault == "frozen":
        frame.loc[8:20, ["vm_G2", "im_G2", *angles]] = np.nan
    elif fault == "clock step":
        frame.loc[8:, [*angles, "va_G3", "ia_G3"]] += 0.02
    else:
        frame[angles] += 0.01 * np.maximum(frame.index.to_numpy()[:, None] - 8, 0)
    frame = frame.ffill()
    with pytest.warns(DataWarning, match="G2|G3"):
        assert DETECTOR.monitor(frame.iloc[at : at + 30] for at in range(0, len(frame), 30)).empty
