"""Units, dropouts, unwrapping, and the account of them."""

import json

import numpy as np
import pandas as pd
import pytest

from skpmu.exceptions import DataWarning
from skpmu.io import ReadError, read_pmu


@pytest.mark.parametrize("angle", ["deg", "rad"])
@pytest.mark.parametrize("scale", [None, 1, 1000])
def test_physics_settles_both_units_without_a_wrap(signals, read, angle, scale):
    true = signals(phase=0.01, offset=0.001)
    frequency = true.freq if scale is None else scale * (true.freq - 60)
    frame, report = read(true.table().assign(VoltageAng=getattr(true, angle), Frequency=frequency))
    true.check(frame)
    assert any("nominal frequency was taken as 60" in a for a in report.assumptions) == bool(scale)


def test_small_angles_alone_are_ambiguous(signals, read):
    true = signals(phase=0.01, offset=0)
    table = true.table().drop(columns="Frequency")
    with pytest.raises(ReadError, match="degrees or radians"):
        read(table)
    np.testing.assert_allclose(read(table, angle_unit="deg")[0]["va_pmu"], true.va)


def test_large_angles_alone_are_degrees_with_a_warning(signals):
    true = signals(offset=0)
    with pytest.warns(DataWarning, match="taken as degrees"):
        frame = read_pmu(true.table().drop(columns="Frequency"))
    np.testing.assert_allclose(frame["va_pmu"], true.va)


def test_own_angle_names_with_values_like_degrees(signals, read):
    true = signals(offset=0)
    with pytest.warns(DataWarning, match="taken as radians"):
        assert read_pmu(pd.DataFrame({"va_1": true.deg}, true.t))["va_1"].iloc[0] == true.deg[0]
    with pytest.raises(ReadError, match="degrees or radians"):
        read(pd.DataFrame({"VA_1": true.deg}, true.t))


def test_a_header_that_the_values_contradict(signals, read):
    true = signals()
    table = true.table().assign(VoltageAng=true.rad).rename(columns={"VoltageAng": "V Angle [deg]"})
    with pytest.raises(ReadError, match="behave as radians"):
        read(table)
    true.check(read(table, angle_unit="rad")[0])


def test_deviations_that_the_file_does_not_settle(signals, read):
    true = signals(rate=10)
    table = pd.DataFrame({"Time": true.t, "Frequency": 1000 * (true.freq - 60)})
    with pytest.raises(ReadError, match="frequency_unit"):
        read(table)
    with pytest.raises(ReadError, match="nominal_frequency=50 or 60"):
        read(table, frequency_unit="mHz")
    frame, _ = read(table, frequency_unit="mHz", nominal_frequency=60)
    np.testing.assert_allclose(frame["freq_pmu"], true.freq)


def test_a_deviation_of_zero_is_a_reading(signals, read):
    table = pd.DataFrame({"Time": [0, 0.02, 0.04], "Frequency deviation [mHz]": [-1, 0, 2]})
    assert read(table)[0]["freq_pmu"].tolist() == [49.999, 50, 50.002]


def test_per_unit_frequency_and_speed(signals, read):
    true = signals()
    true.check(read(true.table().assign(Frequency=true.freq / 60))[0])
    frame, _ = read(pd.DataFrame({"omega_G1 [pu]": true.freq / 60}, true.t), nominal_frequency=60)
    np.testing.assert_allclose(frame["omega_G1"], 2 * np.pi * (true.freq - 60))


@pytest.mark.parametrize("mark", [0, np.nan, "Bad Input", np.inf, -9999])
def test_dropouts_become_gaps_and_break_no_turn(signals, read, save, mark):
    true = signals()
    table = true.table().astype(object)
    table.iloc[70:85, 1:] = mark  # the angle wraps in here
    frame, report = read(save(table))
    true.check(frame, lost=range(70, 85))
    del report.changes["snapped_stamps"]
    assert list(report.changes.values()) == [45]
    assert report.gaps == [(70 / 30, 0.5)]


def test_zero_angles(signals, read):
    true = signals(phase=-2 * np.pi * 0.04 * 2)
    table = true.table()
    table.loc[60, "VoltageAng"] = 0.0  # it is, to rounding
    assert not read(table)[0].isna().any().any()
    table.loc[250:252, "VoltageAng"] = 0.0
    frame, _ = read(table[["Timestamp", "VoltageAng"]], angle_unit="deg")
    assert np.flatnonzero(frame["va_pmu"].isna()).tolist() == [250, 251, 252]


@pytest.mark.parametrize("form", ["{:d}", "{:#06x}", "{:04X}", "{:.1f}"])
def test_only_error_and_sync_bits_mark_a_frame_bad(signals, read, save, form):
    true = signals()
    words = np.zeros(300, dtype=int)
    words[10:16] = [0x8000, 0x4000, 0x2000, 0x0800, 0x0400, 0x0040]
    frame, report = read(save(true.table().assign(STAT=[form.format(word) for word in words])))
    true.check(frame, lost=[10, 11], unsynced=[12])
    assert report.changes["flagged_frames"] == 3


def test_a_status_speaks_for_its_own_station(signals, read):
    columns = {"A Frequency": 60.0, "A2 Frequency": 60.0, "A Status": [0, 0x8000, 0]}
    frame, _ = read(pd.DataFrame(columns, [0, 0.02, 0.04]))
    assert frame.isna().sum().to_dict() == {"freq_A": 1, "freq_A2": 0}


def test_turns_made_during_a_gap_are_kept(signals, read):
    true = signals(n=600, offset=-0.4)
    true.check(read(true.table().drop(range(200, 320)))[0], lost=range(200, 320))


def test_differences_hold_across_gaps_that_hide_turns(read):
    t = np.arange(3000) / 10
    common = 2 * np.pi * np.cumsum(0.05 * np.sin(t / 20)) / 10
    angles = common[:, None] + [0.0, 1.5, -2.0, 3.0]
    table = pd.DataFrame(np.angle(np.exp(1j * angles)), t, [f"va_{k}" for k in "ABCD"])
    table.iloc[300:1000, 0] = np.nan
    table.iloc[1500:2050] = np.nan
    frame, report = read(table)
    errors = (frame - angles).dropna()
    np.testing.assert_allclose(errors[:140.0], 0, atol=1e-9)
    np.testing.assert_allclose(np.ptp(errors, axis=1), 0, atol=1e-9)
    assert any("whole turns" in note for note in report.notes)


def test_rotor_angles_are_unwrapped_only_if_they_wrap(signals, read):
    true = signals()
    swinging = 2 * np.sin(true.t)
    table = pd.DataFrame({"delta_A": true.rad, "delta_B": swinging, "delta_C": 20 * true.t}, true.t)
    frame, _ = read(table.drop(table.index[120:250]))
    expected = np.column_stack([true.va, swinging, 20 * true.t])
    assert np.nanmax(np.abs(frame - expected)) < 1e-12


def test_one_warning_and_a_report_for_json(signals):
    table = signals().table().assign(Remarks="ok").drop(range(30, 60))
    table.loc[5, "Frequency"] = 0
    with pytest.warns(DataWarning) as caught:
        _, report = read_pmu(table, return_report=True)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    for phrase in ("30 frames missing", "1 dropout", "'Remarks'"):
        assert phrase in str(caught[0].message)
        assert phrase in str(report)
    plain = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert plain["start"] == "2024-03-25T10:00:00"
    assert (plain["rate"], plain["n_frames"], plain["gaps"]) == (30, 270, [[1, 1]])
    assert plain["missing"] == {"vm_pmu": 0, "va_pmu": 0, "freq_pmu": 1}
    assert plain["origins"]["va_pmu"] == "VoltageAng"


@pytest.mark.parametrize("rows", [2, 3, 10, 60])
@pytest.mark.parametrize(("offset", "lowest"), [(0.04, -180), (-0.04, 0)])
def test_angles_interpolated_across_the_wrap(signals, read, rows, offset, lowest):
    true = signals(n=3001, offset=offset)
    stored = np.interp(true.t, true.t[::rows], (true.deg[::rows] - lowest) % 360 + lowest)
    frame, report = read(true.table().assign(VoltageAng=stored))
    assert np.nanmax(np.abs(frame["va_pmu"] - true.va)) < 0.011
    assert report.missing["va_pmu"] == report.changes["smeared_cells"] == 4 * (rows - 1)


def test_a_slipping_angle_is_no_interpolated_wrap(signals, read):
    t = signals().t
    angle = 3 + 15 * np.clip(t - 8, 0, None)
    frame, _ = read(pd.DataFrame({"V Angle [rad]": np.angle(np.exp(1j * angle))}, t))
    np.testing.assert_allclose(frame["va_pmu"], angle)


@pytest.mark.parametrize("scale", [1e4, 18_000 / np.pi])
def test_integer_angles_that_wrap_or_turn_with_the_frequency(signals, read, scale):
    for true in (signals(), signals(phase=0.5, offset=0.01)):
        frame, _ = read(true.table().assign(VoltageAng=np.rint(true.rad * scale)))
        np.testing.assert_allclose(frame["va_pmu"], true.va, atol=1e-4)


@pytest.mark.parametrize("unit", [None, "mhz"])
@pytest.mark.parametrize("offset", [-0.02, 0.04])
def test_hertz_beside_millihertz(signals, read, unit, offset):
    true = signals(offset=offset)
    deviation = true.freq - 60
    columns = {"A Freq": true.freq, "B Freq": 1000 * deviation, "C Freq [Hz]": deviation}
    frame, _ = read(pd.DataFrame(columns, true.t), frequency_unit=unit)
    np.testing.assert_allclose(frame, np.c_[true.freq, true.freq, true.freq])


def test_a_deviation_near_sixty_millihertz(signals, read):
    true = signals(offset=0.06)
    table = pd.DataFrame({"Freq": 60 + 100 * (true.freq - 60.06)}, true.t)
    np.testing.assert_allclose(read(table, frequency_unit="mhz")[0], 60 + table / 1000)


@pytest.mark.parametrize("level", [57, 48, 63])
@pytest.mark.parametrize("decimals", [0, 2])
def test_a_deviation_of_about_50_or_60_millihertz(read, level, decimals):
    t = np.arange(300) / 30
    deviation = np.round(level + 0.8 * np.sin(t), decimals)
    angle = (100 + 0.36 * np.cumsum(deviation) / 30 + 180) % 360 - 180
    frame, _ = read(pd.DataFrame({"time": t, "Voltage Angle [deg]": angle, "FREQ": deviation}))
    np.testing.assert_allclose(frame["freq_pmu"], 60 + deviation / 1e3)
