"""The checks that need no grid. Each fault is planted in a record whose sound form is the truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, PchipInterpolator

from skpmu import HybridA, ModeEstimator, RingdownEstimator
from skpmu._doubts import gathering
from skpmu.datasets import LineTrip, LoadStep, make_detailed
from skpmu.exceptions import DataWarning
from skpmu.grid import load_grid
from skpmu.preprocessing import RotorState
from skpmu.preprocessing._aligner import Aligner
from skpmu.preprocessing._screen import screen

G2 = ["vm_G2", "va_G2", "im_G2", "ia_G2"]


@pytest.fixture(scope="module")
def sound():
    return make_detailed("ieee39", duration=120, random_state=0).frame


def named(frame):
    rows = [(each.site, each.kind, each.start, each.end) for each in screen(frame).faults]
    return pd.DataFrame(rows).round(1).to_numpy().tolist()


def turned(frame, sites, angle):
    return frame.assign(
        **{f"{p}_{s}": frame[f"{p}_{s}"] + angle for s in sites for p in ("va", "ia")}
    )


def filled(frame, columns, start, stop):
    kept = frame[(frame.index < start) | (frame.index > stop)]
    lines = {name: np.interp(frame.index, kept.index, np.unwrap(kept[name])) for name in columns}
    return frame.assign(**lines)


@pytest.mark.parametrize(
    "stored",
    [lambda f: f, lambda f: f.astype("float32"), lambda f: f.round(4), lambda f: f.round(3)],
    ids=["double", "single", "rounded", "coarse"],
)
def test_a_sound_record_is_left_alone(sound, stored):
    frame, faults = screen(stored(sound))
    assert not faults
    pd.testing.assert_frame_equal(frame, stored(sound))


@pytest.mark.parametrize("options", [{}, {"pmu_filter": "M"}, {"sensor_noise": 0}], ids=str)
def test_events_are_no_faults(options):
    events = {3: LineTrip(22, 23, fault_cycles=4), 7: LoadStep(bus=20, change=0.05)}
    frame = make_detailed("ieee39", duration=10, events=events, random_state=0, **options).frame
    assert named(frame) == []


@pytest.mark.parametrize("curve", [CubicSpline, PchipInterpolator])
def test_a_spline_over_a_gap_is_left_out(sound, curve):
    kept = sound[(sound.index < 40) | (sound.index > 42)]
    drawn = sound.assign(**{n: curve(kept.index, np.unwrap(kept[n]))(sound.index) for n in G2})
    assert named(drawn) == [["G2", "interpolated", 40.0, 42.0]]


@pytest.mark.parametrize(("name", "share"), [("vm_G2", 0.02), ("im_G2", -0.05)])
def test_no_estimate_spans_a_step_of_a_ratio(sound, name, share):
    stepped = sound.assign(**{name: sound[name] * (1 + share * (sound.index >= 60))})
    assert named(stepped) == [["G2", "ratio step", 60.0, 60.2]]
    grid = load_grid("ieee39")
    with pytest.warns(DataWarning, match="no other channel moved"):
        model = HybridA(grid).fit(stepped)
    assert model.inertia_["G2"] == pytest.approx(grid.inertia["G2"], rel=0.08)


def test_a_simulation_may_rest_before_its_event_and_a_breaker_may_open(sound):
    since = np.maximum(np.arange(600) / 30 - 5, 0)
    swing = 0.01 * np.exp(-0.2 * since) * np.sin(4 * since)
    frame = pd.DataFrame({"vm_A": 1 + swing, "va_A": 0.3 + swing, "va_B": 0.0}, np.arange(600) / 30)
    assert named(frame) == []
    opened = sound.copy()
    opened.loc[60:, ["im_G2", "ia_G2"]] = 0.0
    assert named(opened) == []


def test_a_dip_at_one_station_survives(sound):
    frame = sound.copy()
    frame.loc[50:50.08, "vm_G2"] *= 0.8
    assert named(frame) == []
    frame.loc[70.0, "vm_G2"] = 1.5
    assert named(frame) == [["G2", "spike", 70, 70]]


def test_frozen_values_are_left_out(sound):
    frame = sound.assign(im_G3=sound["im_G3"].iloc[0])
    frame.loc[40.01:50, G2] = frame.loc[40.0, G2].to_numpy()
    assert named(frame) == [["G3", "frozen", 0, 120], ["G2", "frozen", 40, 50]]
    expected = sound.assign(im_G3=np.nan)
    expected.loc[40.01:50, G2] = np.nan
    pd.testing.assert_frame_equal(screen(frame).frame, expected)


def test_single_repeated_frames_are_left_out(sound):
    lost = np.random.default_rng(0).random(len(sound)) < 0.2
    expected = sound.assign(**{name: sound[name].mask(lost) for name in G2})
    pd.testing.assert_frame_equal(screen(expected.ffill()).frame, expected)


@pytest.fixture(scope="module")
def substations():
    grid, sites = load_grid("valley"), ["B13", "13-11", "13-12", "B18", "18-16"]
    hidden = grid.machines + grid.inverters
    return make_detailed(grid, duration=120, sites=sites, missing=hidden, random_state=0).frame


@pytest.mark.parametrize(("columns", "share"), [("_", 0.002), ("^v", 0.01)])
def test_so_are_those_of_a_substation_with_or_without_its_currents(substations, columns, share):
    frame = substations.filter(regex=columns)
    lost = np.random.default_rng(1).random(len(frame)) < share
    expected = frame.assign(**{name: frame[name].mask(lost) for name in frame if "13" in name})
    pd.testing.assert_frame_equal(screen(expected.ffill()).frame, expected)


@pytest.mark.parametrize("quantum", [1e-5, 1e-4, 3e-4])
def test_phasors_that_were_integers_repeat_by_chance(substations, quantum):
    frame = substations.filter(regex="^v").copy()
    for site in ("B13", "B18"):
        phasor = frame[f"vm_{site}"] * np.exp(1j * (frame[f"va_{site}"] - substations["va_B13"]))
        phasor = np.round(phasor.to_numpy() * np.exp(0.4j) / quantum) * quantum
        frame[f"vm_{site}"], frame[f"va_{site}"] = np.abs(phasor), np.angle(phasor)
    assert (frame.diff() == 0).any(axis=None)
    assert named(frame) == []


def test_degrees_are_refused_and_radians_of_many_turns_are_not(sound):
    angles = sound.filter(regex="^.a_")
    drifting = angles.add(0.2 * sound.index, axis=0)
    wrapped = (np.degrees(drifting.filter(like="va_")) + 180) % 360 - 180
    for frame in (sound.assign(**np.degrees(angles)), wrapped):
        with pytest.raises(ValueError, match="angles are in degrees"):
            screen(frame)
    assert named(sound.assign(**drifting + 2 * np.pi * np.arange(angles.shape[1]))) == []


@pytest.mark.parametrize("decimals", [15, 5])
def test_straight_lines_are_left_out(sound, decimals):
    frame = filled(sound, G2, 30, 31).round(decimals)
    assert named(frame) == [["G2", "interpolated", 30, 31]]
    assert screen(frame).frame.loc[30:31, G2].isna().all(axis=None)
    assert named(filled(sound, list(sound), 30, 31))[0][1:] == ["interpolated", 30, 31]


def test_dropouts_are_listed_and_zeros_become_gaps(sound):
    frame = sound.drop(sound.loc[90:100].index)
    frame.loc[20:25, G2] = 0.0
    assert [row[1:] for row in named(frame)] == [["dropout", 20, 25], ["dropout", 90, 100]]
    assert screen(frame).frame.loc[20:25, G2].isna().all(axis=None)


@pytest.mark.parametrize("frames", [1, 3, 30, -2])
def test_a_late_pmu_is_moved_to_its_time(sound, frames):
    frame, (fault,) = screen(sound.assign(**sound[G2].shift(frames)).iloc[30:-2])
    assert (fault.site, fault.kind, fault.figures["frames"]) == ("G2", "delay", frames)
    pd.testing.assert_frame_equal(frame.loc[2:110], sound.loc[2:110])


def test_a_pmu_on_another_time_scale_is_moved_across_missing_stamps(sound):
    late = sound.assign(**sound[G2].shift(18 * 30)).iloc[540:].drop(sound.loc[105:110].index)
    frame, faults = screen(late)
    assert [(each.site, each.figures["frames"]) for each in faults if each.kind == "delay"] == [
        ("G2", 540)
    ]
    kept = frame.dropna()
    assert len(kept) > 70 * 30
    pd.testing.assert_frame_equal(kept, sound.loc[kept.index])


def test_a_delay_that_sets_in_spares_the_time_before(sound):
    late = sound.copy()
    late.loc[70:, G2] = sound[G2].shift(2).loc[70:]
    frame, (fault,) = screen(late)
    assert fault.start == pytest.approx(70, abs=4)
    pd.testing.assert_frame_equal(frame.dropna(), sound.loc[frame.dropna().index])
    assert len(frame.dropna()) > 0.9 * len(sound)


@pytest.mark.parametrize("sites", [["G2"], ["G2", "G3"]])
def test_a_clock_step_is_turned_back(sound, sites):
    stepped = turned(sound, sites, 0.02 * (sound.index >= 45))
    assert named(stepped) == [[site, "clock step", 45, 120] for site in sites]
    assert_allclose(screen(stepped).frame, sound, atol=5e-4)


def test_a_step_that_ends_a_drift_leaves_no_offset(sound):
    time = sound.index.to_numpy()
    frame, (fault,) = screen(turned(sound, ["G2"], 0.005 * np.maximum(time - 30, 0) * (time < 70)))
    assert (fault.kind, fault.start) == ("clock drift", pytest.approx(30, abs=3))
    assert_allclose(frame, sound, atol=0.01)


def test_a_record_is_checked_once_and_its_owner_keeps_it(sound):
    frame = sound.assign(vm_G2=1.0)
    cleaned = screen(frame).frame
    assert (frame["vm_G2"] == 1).all() and not frame.attrs.get("checked")
    assert screen(cleaned.assign(vm_G3=1.0).iloc[100:]).faults == ()


def test_the_estimators_see_the_mended_record(sound):
    late = sound.assign(**sound[G2].shift(3)).iloc[3:]
    with pytest.warns(DataWarning, match="'G2' came 3 frame"):
        model = ModeEstimator().fit(late)
    expected = ModeEstimator().fit(sound.assign(**sound[G2].iloc[:-3]).iloc[3:]).modes_
    assert_allclose(model.modes_["eigenvalue"], expected["eigenvalue"], rtol=1e-6)
    assert [(doubt.kind, doubt.site) for doubt in model.doubts_] == [("delay", "G2")]
    with pytest.warns(DataWarning, match="'G2' came 3 frame"):
        states = RotorState(0.05).fit_transform(late)
    assert_allclose(states.iloc[:-3, :10], RotorState(0.05).fit_transform(sound).iloc[3:-3, :10])


def test_a_ringdown_survives_straight_lines():
    time = np.arange(900) / 30
    since = np.maximum(time - 10, 0)
    swing = np.exp(-0.15 * since) * np.sin(2 * np.pi * 0.65 * since)
    noise = np.random.default_rng(0).normal(0, 1e-3, (900, 2))
    frame = pd.DataFrame(0.1 * swing[:, None] * [1, -0.5] + noise, time, ["va_A", "va_B"])
    with pytest.warns(DataWarning, match="straight lines or splines from 13"):
        modes = RingdownEstimator().fit(filled(frame, list(frame), 13, 14.5)).modes_
    assert_allclose(modes["eigenvalue"], [-0.15 + 2j * np.pi * 0.65], atol=0.01)


def test_a_step_that_overshoots_is_no_spike():
    time = np.arange(600) / 30
    step = (time >= 10) + 0.5 * (time == 10)
    values = [1, 0.3, 7, 0.1] + step[:, None] * [-0.04, -0.1, 2, -0.1]
    noise = np.random.default_rng(0).normal(0, 1e-4, values.shape)
    frame = pd.DataFrame(values + noise, time, G2)
    assert screen(frame).frame.notna().all(axis=None)


@pytest.fixture(scope="module")
def fast():
    return make_detailed("wscc9", duration=120, rate=120, random_state=0).frame


@pytest.mark.parametrize("quarters", [2, -2, 6, 10])
def test_a_delay_of_part_of_a_frame_is_interpolated(fast, quarters):
    true = fast.iloc[12:-12:4]
    frame, (fault,) = screen(fast.assign(**fast[G2].shift(quarters)).iloc[12:-12:4])
    assert (fault.site, fault.kind) == ("G2", "delay")
    assert fault.figures["frames"] == pytest.approx(quarters / 4, abs=0.07)
    # What is left of the error is noise, and no longer goes with the channel's slope.
    slope = true["im_G2"].diff(6).shift(-3) / 6
    assert abs((frame - true)["im_G2"].cov(slope) / slope.var()) < 0.07


@pytest.mark.parametrize("frames", [0, 3, -2])
def test_a_stream_is_aligned(sound, frames):
    late, aligner = sound.assign(**sound[G2].shift(frames)).iloc[3:-2], Aligner()
    chunks = (late.iloc[at : at + 45] for at in range(0, len(late), 45))
    with gathering() as doubts:
        parts = [aligner.push(chunk, chunk.index.to_numpy())[0] for chunk in chunks]
    frame = pd.concat([part for part in (*parts, aligner.finish()[0]) if len(part)])
    assert [(each.site, each.figures["frames"]) for each in doubts] == [("G2", frames)] * (
        frames != 0
    )
    assert frame.index.equals(late.index)
    pd.testing.assert_frame_equal(frame.loc[20:119], sound.loc[20:119])


def test_a_clock_that_came_back_wrong_from_a_gap_and_is_then_set_right(sound):
    frame = turned(sound, ["G2"], 0.2 * ((sound.index > 70) & (sound.index < 90)))
    frame.loc[68:72, G2] = np.nan
    mended, faults = screen(frame)
    assert [(each.kind, round(each.start), round(each.end)) for each in faults] == [
        ("dropout", 68, 72),
        ("clock glitch", 72, 90),
    ]
    pd.testing.assert_frame_equal(mended.dropna(), sound.loc[mended.dropna().index])


@pytest.mark.parametrize(
    ("columns", "filler", "kind"),
    [
        (["va_G2"], 0.0, "frozen"),
        (G2, 32767.0, "frozen"),
        (["im_G2", "ia_G2"], 0.0, "dropout"),
        (["vm_G2", "va_G2"], np.random.default_rng(0).uniform(0, [1e-3, 6], (151, 2)), "dropout"),
    ],
    ids=["no angle", "a filler", "no current", "a blown fuse"],
)
def test_what_stands_in_for_a_lost_signal_is_left_out_whole(sound, columns, filler, kind):
    frame, expected = sound.copy(), sound.copy()
    frame.loc[50:55, columns], expected.loc[50:55, columns] = filler, np.nan
    assert named(frame) == [["G2", kind, 50, 55]]
    pd.testing.assert_frame_equal(screen(frame).frame, expected)


def test_a_channel_that_was_held_to_a_higher_rate_keeps_its_readings(sound):
    expected = sound.assign(im_G2=sound["im_G2"].iloc[::3])
    pd.testing.assert_frame_equal(screen(expected.ffill()).frame, expected)


def test_a_clock_that_is_set_right_every_second(sound):
    frame, (fault,) = screen(turned(sound, ["G2"], 0.01 * (np.arange(len(sound)) % 30) / 30))
    assert (fault.site, fault.kind) == ("G2", "clock drift")
    assert_allclose(frame.loc[:118.9], sound.loc[:118.9], atol=1e-3)


def test_a_simulated_bolted_fault_makes_no_site_late():
    time = np.arange(500) / 30
    since, rng = np.maximum(time - 10.1, 0)[:, None], np.random.default_rng(0)
    values = 1 + rng.normal(0, 0.01, 40) * np.exp(-since) * np.sin(6 * since)
    values[300:303] = np.r_[0, rng.uniform(0.8, 1, 39)]
    values[:300] += 1e-5 * (rng.random((300, 40)) < 0.05)
    frame = pd.DataFrame(values.round(5), time).add_prefix("vm_B")
    assert [row[:2] for row in named(frame)] == [["B0", "dropout"]]


def test_a_current_that_lags_its_voltage_by_part_of_a_frame_is_left_alone(fast):
    frame = fast.assign(**fast[G2[2:]].shift(2)).iloc[4::4]
    assert named(frame.rename(columns={name: f"{name}_I1" for name in G2[2:]})) == []


def test_the_noise_of_a_unit_that_is_off_is_no_dropout(sound):
    noise = np.random.default_rng(0).normal(0, 1e-4, len(sound))
    assert named(sound.assign(im_G2=np.abs(noise))) == []
