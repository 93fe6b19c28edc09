"""Each kind of export gives the true signals under recognisable names."""

from functools import reduce
from operator import xor

import numpy as np
import pandas as pd
import pytest

from skpmu.io import ReadError, read_pmu


@pytest.fixture
def own():
    names = ["delta_G1@coi", "omega_G1@coi", "omega_coi", "delta_gen_a", "g_Load5", "b_Load5"]
    values = np.random.default_rng(0).normal(size=(200, 6))
    values[:, 3] += 0.5 * np.arange(200)
    values[7] = 0.0
    return pd.DataFrame(values, pd.Index(np.arange(200) / 50, name="time"), names)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["frame", "csv", "unnamed", "column", "numbered", "parquet"])
def test_own_layout_passes_through_without_a_warning(own, save, form):
    source = {
        "frame": lambda: own,
        "csv": lambda: save(own, index=True),
        "unnamed": lambda: save(own.rename_axis(None), index=True),
        "column": lambda: save(own.reset_index()),
        "numbered": lambda: save(own.reset_index(), index=True),
        "parquet": lambda: save(own.rename_axis(None).to_parquet(), "record.parquet"),
    }[form]()
    pd.testing.assert_frame_equal(read_pmu(source), own, check_exact=True)


def test_timedelta_index_survives_csv(own, save):
    saved = own.set_axis(pd.to_timedelta(own.index, unit="s"))
    pd.testing.assert_frame_equal(read_pmu(saved), own)
    pd.testing.assert_frame_equal(read_pmu(save(saved, index=True)), own)


def test_row_numbers_are_no_time(own, save):
    for source in (own.reset_index(drop=True), save(own.reset_index(drop=True), index=True)):
        with pytest.raises(ReadError, match="rate=30"):
            read_pmu(source)
        pd.testing.assert_frame_equal(read_pmu(source, rate=50), own)


def test_input_is_neither_changed_nor_shared(signals, read):
    table = signals().table()
    table.loc[5, "VoltageMag"] = 0
    before = table.copy()
    frame, _ = read(table)
    frame.iloc[:] = 1.0
    pd.testing.assert_frame_equal(table, before)


def test_reading_twice_changes_nothing(signals, read):
    frame, _ = read(signals(n=3000).table().drop(range(100, 400)))
    pd.testing.assert_frame_equal(read(frame)[0], frame)


@pytest.mark.parametrize(
    ("names", "site"),
    [
        (["Mc 1P_V1LPM_Magnitude", "Mc 1P_V1LPM_Angle", "Mc 1P_Frequency"], "Mc 1P"),
        (
            ["UT 3 phase_VALPM_Magnitude", "UT 3 phase_VALPM_Angle", "UT 3 phase_Frequency"],
            "UT 3 phase",
        ),
        (["[12] SHELBY-PM1", "[13] SHELBY-PA1", "[14] SHELBY-FQ"], "SHELBY"),
        (["[1] R1-PM1:V", "[2] R1-PA1:VH", "[3] R1:F"], "R1"),
        (["TVA_CUMB:ABBV", "TVA_CUMB:ABBVH", "TVA_CUMB:ABBF"], "TVA_CUMB"),
        (["Bus 7 Voltage (V)", "Bus 7 Voltage Phase Angle (°)", "Bus 7 Freq (Hz)"], "Bus 7"),
        (["voltage_magnitude_x", "voltage_angle_x", "frequency_x"], "x"),
        (["North.VPM", "North.VPA", "North.F"], "North"),
        (["VM_North", "VA_North", "FREQ_North"], "North"),
        (["vm_North", "va_North_deg", "freq_North_hz"], "North"),
        (["B_V_mag", "B_V_ang", "B_freq"], "B"),
        (["VOLTAGEMAG", " voltageang ", "frequency"], "pmu"),
        (["Vmag1", "Angle1", "Freq1"], "1"),
        (["v_mag", "v_ang", "freq_hz"], "pmu"),
    ],
)
def test_wide_tables(signals, read, save, names, site):
    true = signals()
    frame, _ = read(save(true.table().set_axis(["Timestamp", *names], axis=1)))
    true.check(frame, site)


def four_rows(true, time, names, types, start):
    rows = [
        ["Time", *names],
        ["T", *types],
        ["sec", "KV", "Deg", "HZ"],
        [start, "a b", "c d", "e f"],
    ]
    body = true.table(time).to_csv(index=False, header=False, lineterminator="\n")
    return "".join(",".join(row) + "\n" for row in rows) + body


def test_test_case_library_header(signals, read, save):
    true = signals()
    text = four_rows(true, true.t.round(3), ["Sub:2:Ln:2"] * 3, ["VM", "VA", "F"], "12/31/1899")
    frame, report = read(save(text))
    true.check(frame, "Sub:2:Ln:2", dated=False)
    assert report.units == {"vm_Sub:2:Ln:2": "kV", "va_Sub:2:Ln:2": "rad", "freq_Sub:2:Ln:2": "Hz"}
    assert set(report.changes) == {"snapped_stamps"}


JSIS = (["Bus1.VPM", "Bus1.VPA", "Bus1.F"], ["VPM", "VPA", "F"], "Time")


def test_jsis_files_take_their_start_from_the_name_and_share_a_row(signals, read, save):
    first = signals(n=151)
    second = signals(n=150, phase=2.5)
    true = signals()
    second.vm, second.deg, second.freq = true.vm[150:], true.deg[150:], true.freq[150:]
    paths = [
        save(four_rows(part, part.t, *JSIS), f"x_20240325_10000{k}.csv")
        for part, k in ((second, 5), (first, 0))
    ]
    frame, report = read(paths)
    true.check(frame, "Bus1")
    assert report.changes == {"merged_rows": 1}


def test_jsis_dates_are_month_first_and_its_marks_are_gaps(signals, read, save):
    true = signals(start="2024-03-04 10:00")
    lines = four_rows(true, true.text("%m/%d/%y %H:%M:%S.%f"), *JSIS).splitlines()
    for row, mark in enumerate([".", "NA", "N/A", "#VALUE!"], 20):
        lines[row + 4] = ",".join([lines[row + 4].split(",")[0], *[mark] * 3])
    frame, report = read(save("\n".join(lines)))
    true.check(frame, "Bus1", lost=range(20, 24))
    assert report.changes["unreadable_cells"] == 12
    assert "month first" in report.assumptions[0]


def test_historian_without_stamp_alignment(signals, read, save):
    a, b = signals(), signals(phase=1.0)
    tables = [
        true.table(true.stamps.floor("ms") + pd.Timedelta(milliseconds=late)).set_axis(
            ["Timestamp", f"[1] {name}-PM1", f"[2] {name}-PA1", f"[3] {name}-FQ"], axis=1
        )
        for true, name, late in ((a, "A", 0), (b, "B", 1))
    ]
    frame, report = read(save(pd.concat(tables).sort_values("Timestamp")))
    a.check(frame, "A")
    b.check(frame, "B")
    assert "Taken as voltages" in report.assumptions[0]


@pytest.mark.parametrize("unit", ["rad", "deg"])
@pytest.mark.parametrize(
    ("phasor", "site"), [("v_p3_v1_1", "p3_v1_1"), ("va1", "va1"), ("va", "va")]
)
def test_phasor_point(signals, read, save, unit, phasor, site):
    true = signals()
    table = pd.DataFrame({"ts_local": true.stamps + pd.Timedelta(hours=1), "ts": true.text()})
    table = table.assign(f=true.freq, dfdt=0.0, locked=True, error=False, resampled=False)
    table[f"{phasor}_m"], table[f"{phasor}_a"] = true.vm, getattr(true, unit)
    table.loc[3, "locked"], table.loc[9, "error"] = False, True
    frame, report = read(save(table))
    true.check(frame.rename(columns={"freq_pmu": f"freq_{site}"}), site, lost=[9], unsynced=[3])
    assert report.unrecognised_columns == ["ts_local", "dfdt", "resampled"]


def test_a_dead_station_is_all_nan_and_phasors_of_one_station_stay_apart(signals, read):
    true = signals()
    live = {"A_V1LPM_Magnitude": true.vm, "A_V1LPM_Angle": true.deg, "A_VALPM_Angle": true.deg}
    dead = dict.fromkeys(["B_V1LPM_Magnitude", "B_V1LPM_Angle", "B_Frequency"], 0.0)
    frame, report = read(pd.DataFrame({"Timestamp": true.stamps, **live, **dead}))
    assert list(frame) == ["vm_A_V1LPM", "va_A_V1LPM", "va_A_VALPM", "vm_B", "va_B", "freq_B"]
    assert frame.isna().sum().tolist() == [0, 0, 0, 300, 300, 300]
    assert "without any value: 'vm_B'" in str(report)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_date_and_time_columns(signals, read, save, tmp_path, suffix):
    true = signals(start="2024-03-25 23:59:55")
    stamps = true.stamps.round("ms")
    table = pd.DataFrame({"Date": stamps.date, "Time": stamps.time, "Status": "00 00"})
    table = table.assign(**{"Frequency": true.freq, "df/dt": 0.0})
    table = table.assign(**{"V1 Magnitude": true.vm, "V1 Angle": true.rad})
    table.loc[4, "Status"] = "80 00"
    path = save(table)
    if suffix == "xlsx":
        table.to_excel(path := tmp_path / "record.xlsx", index=False)
    true.check(read(path)[0].rename(columns={"freq_pmu": "freq_V1"}), "V1", lost=[4])


def test_workbook_with_a_cover_sheet_and_a_title(signals, read, tmp_path):
    true = signals(n=100)
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Notes": ["exported"]}).to_excel(book, sheet_name="Cover")
        true.table(true.stamps).to_excel(
            book, sheet_name="Data", index=False, startrow=2, startcol=1
        )
        book.sheets["Data"]["A1"] = "Frequency report"
    frame, report = read(path)
    true.check(frame)
    assert report.assumptions[0].startswith("Sheet 'Data' was read, and not 'Cover'")


@pytest.mark.parametrize("order", ["files", "by station", "by time"])
def test_stations_in_rows(signals, read, save, order):
    a, b = signals(), signals(phase=-3.0)
    tables = [a.table().assign(TermID=1), b.table().assign(TermID=107)]
    source = [save(table, f"{i}.csv") for i, table in enumerate(tables)]
    if order != "files":
        source = save(
            pd.concat(tables).sort_values("Timestamp" if order == "by time" else "TermID")
        )
    frame, _ = read(source)
    a.check(frame, "1")
    b.check(frame, "107")


def test_station_names_differing_in_case_or_invisible_marks_are_one(signals, read):
    true = signals()
    names = ["Nørre Å", " NØRRE Å", "Nørre A\u030a\0"] * 100
    true.check(read(true.table().assign(station=names))[0], "Nørre Å")


@pytest.mark.parametrize("rate", [10, 30])
def test_stations_under_an_unknown_name_are_not_taken_for_a_higher_rate(signals, read, rate):
    stations = {name: signals(rate=rate, phase=k) for k, name in enumerate("ABC")}
    table = pd.concat([true.table().assign(Where=name) for name, true in stations.items()])
    table = table.sort_values("Timestamp", kind="stable")
    with pytest.raises(ReadError, match="several stations"):
        read(table)
    stations["B"].check(read(table, columns={"where": "station"})[0], "B")


def test_one_value_in_each_row(signals, read, save):
    true = signals()
    table = true.table().set_axis(["Time", "X-PM1:V", "X-PA1:VH", "X-FQ"], axis=1)
    table = table.assign(**{"X-SF": np.where(np.arange(300) == 8, 0x2000, 0), "X-DF": 0.0})
    frame, report = read(save(table.melt("Time", var_name="Tag", value_name="Value")))
    true.check(frame, "X", unsynced=[8])
    assert report.unrecognised_columns == ["X-DF"]


def test_station_names_in_a_row_above(signals, read, save):
    a, b = signals(), signals(phase=0.5)
    table = pd.concat([a.table(), b.table().iloc[:, 1:]], axis=1)
    frame, _ = read(save(",North,,,South,,\n" + table.to_csv(index=False)))
    a.check(frame, "North")
    b.check(frame, "South")


def test_micro_pmu_files_side_by_side(signals, read, save):
    stations = {"B90": signals(rate=120), "FG": signals(rate=120, phase=1.0)}
    paths = []
    for name, true in stations.items():
        columns = {"L1-Ang [Deg]": true.deg % 360, "L1-Mag [Vrms]": true.vm, "C1-Mag [Arms]": 5.0}
        table = pd.DataFrame(columns, index=true.stamps.as_unit("ns").asi8 - 33)
        paths.append(
            save(table.assign(**{"Voltage-Sag [-]": False}), f"{name}_raw.csv", index=True)
        )
    frame, report = read(paths)
    assert list(frame) == [f"{q}_{name}:L1" for name in stations for q in ("va", "vm", "im")]
    np.testing.assert_allclose(frame["va_FG:L1"], stations["FG"].va)
    assert (report.rate, report.timezone, report.units["im_FG:L1"]) == (120, "UTC", "A")


def test_overlapping_files_of_one_device_are_joined(signals, read):
    true = signals(n=3000)
    frame, report = read([true.table()[:2900], true.table()[37:]])
    true.check(frame)
    assert report.changes["merged_rows"] == 2863


def test_files_that_do_not_belong_together(signals, read, own):
    true = signals()
    volts = [true.table().rename(columns={"VoltageMag": f"Voltage [{u}]"}) for u in ("V", "kV")]
    for sources, message in [
        ([own, own + 1], "several records"),
        ([true.table(), signals(rate=60).table()], "different rates"),
        ([true.table(), true.table(true.t)], "others only seconds"),
        ([volts[0][:100], volts[1][100:]], "'V', 'kV'"),
    ]:
        with pytest.raises(ReadError, match=message):
            read(sources)


@pytest.mark.parametrize(
    "names",
    [
        ("X Voltage Real", "X Voltage Imag"),
        ("X_V_re", "X_V_im"),
        ("Vr_X", "Vi_X"),
        ("V_real_X", "V_imag_X"),
    ],
)
def test_rectangular_phasors(signals, read, names):
    true = signals()
    phasor = true.vm * np.exp(1j * true.va)
    phasor[10] = 0
    columns = {"Time": true.stamps, names[0]: phasor.real, names[1]: phasor.imag, "X F": true.freq}
    true.check(read(pd.DataFrame(columns))[0], "X", lost=[10])
    with pytest.raises(ReadError, match="partner"):
        read(pd.DataFrame(columns).drop(columns=names[1]))


def test_names_that_only_resemble_a_channel_are_left_out(signals, read):
    others = ["Voltage Quality", "Frequency Error", "Temp (deg)", "df/dt", "Y Real", "Tag 7 Q"]
    others += ["Apparent Power", "Power Factor", "Mechanical Power [MW]", "Pref [MW]"]
    frame, report = read(signals().table().assign(**dict.fromkeys(others, 1.0)))
    assert list(frame) == ["vm_pmu", "va_pmu", "freq_pmu"]
    assert sorted(report.unrecognised_columns) == sorted(others)


def test_names_that_resemble_another_channel(read):
    table = pd.DataFrame({"va_mag": 230.0, "X Real": 3.0, "X Imag": 4.0}, [0, 0.02, 0.04])
    expected = {"vm_va": 230, "vm_X": 5, "va_X": np.arctan2(4, 3)}
    assert read(table)[0].iloc[0].to_dict() == pytest.approx(expected)


def test_openpmu_lines_are_checked(signals, read, save):
    true = signals(rate=10)
    bodies = [
        f"K1,V1,{t:.3f},{m},{f},{a}"
        for t, m, f, a in zip(true.t, true.vm, true.freq, true.deg, strict=True)
    ]
    lines = [f"${body}*{reduce(xor, body.encode()):02X}" for body in bodies]
    lines[50] = lines[50].replace(",60.", ",61.")
    frame, report = read(save("\r".join(lines)))
    true.check(frame, "K1:V1", lost=[50], dated=False)
    assert report.changes["malformed_rows"] == 1


@pytest.mark.parametrize("header", ["", "source0,source0\n", "0,1\n"])
def test_bare_matrix_needs_the_arguments_that_the_error_shows(signals, read, save, header):
    true = signals()
    path = save(header + pd.DataFrame({0: true.deg, 1: true.deg}).to_csv(index=False, header=False))
    with pytest.raises(ReadError, match="columns='va', rate=30, angle_unit='deg'"):
        read(path)
    frame, _ = read(path, columns="va", rate=30, angle_unit="deg")
    assert list(frame) == ["va_0", "va_1"]
    np.testing.assert_allclose(frame["va_1"], true.va)


@pytest.mark.parametrize(
    "columns",
    [
        {"Uhr": "time [ms]", "u betrag": "vm_X", "2": "va_X [deg]", "Netz*": "freq_X"},
        ["time [ms]", "vm_X", "va_X", "freq_X"],
    ],
)
def test_column_map(signals, read, save, columns):
    true = signals()
    table = true.table(true.t * 1000).set_axis(["Uhr", "U Betrag", "U Winkel", "Netz 1"], axis=1)
    true.check(read(save(table), columns=columns)[0], "X", dated=False)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"columns": {"Frequncy": "freq"}}, "'Frequncy', which no table has"),
        ({"columns": {"Frequency": "speed"}}, "maps to 'speed'"),
        ({"rate": 60}, "does not fit the stamps"),
        ({"rate": 25}, "does not fit the stamps"),
        ({"rate": -1}, "rate must be"),
        ({"angle_unit": "grad"}, "angle_unit must be"),
        ({"timezone": "Mars/Olympus"}, "unknown"),
        ({"chunksize": 0}, "chunksize must be"),
    ],
)
def test_wrong_arguments(signals, keywords, message):
    with pytest.raises(ReadError, match=message):
        read_pmu(signals().table(), **keywords)


@pytest.mark.parametrize(
    ("names", "site", "units"),
    [
        (("Unit 2 Active Power [MW]", "Unit 2 Reactive Power [MVAr]"), "Unit 2", ("MW", "Mvar")),
        (("North_MW", "North_MVAR"), "North", ("MW", "Mvar")),
        (("MW", "MVAR"), "pmu", ("MW", "Mvar")),
        (("P_North (kW)", "Q_North (kvar)"), "North", ("kW", "kvar")),
        (("North.P", "North.Q"), "North", (None, None)),
        (("Real Power", "ReactivePower"), "pmu", (None, None)),
        (("p_G1 [pu]", "q_G1 [pu]"), "G1", ("pu", "pu")),
    ],
)
def test_powers_keep_their_unit_and_their_zeros(read, names, site, units):
    table = pd.DataFrame([[400.0, -20.0], [0.0, 0.0], [401.0, 5.0]], columns=names)
    frame, report = read(table, rate=30)
    assert report.units == dict(zip((f"p_{site}", f"q_{site}"), units, strict=True))
    np.testing.assert_array_equal(frame, table)
