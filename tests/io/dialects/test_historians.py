"""The names and status words of historians and PMUs."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from skpmu.frame import positive_sequence
from skpmu.io import ReadError
from skpmu.io.containers import _text

OPENPDC = {
    "reference": "-PM1 -PA1 -PM2:I -PA2:IH -FQ -SF -DF -QF -ST1",
    "vendor": "-PM1:ARBV -PA1:ARBVH -PM2:ARBI -PA2:ARBIH :ARBF :ARBS :ARBDF :ARBQF :ARBAV1",
    "short vendor": "-PM1:GEV -PA1:GEVH -PM2:GEI -PA2:GEIH :GEF :GES :GEDF :GEQF :GEDV1",
    "phase": "-PM1:SEL_PSQV -PA1:SEL_PSQVH -PM2:SEL_PSQI -PA2:SEL_PSQIH :SEL_F :SEL_S :SEL_DF "
    ":SEL_QF :SEL_ST1",
    "acronym": "-PM1:VPHM -PA1:VPHA -PM2:IPHM -PA2:IPHA :FREQ :FLAG :DFDT :QUAL :STAT1",
    "verbose": "-PM1:PosSeq_VoltageMagnitude -PA1:PosSeq_VoltageAngle -PM2:PhaseA_CurrentMagnitude "
    "-PA2:PhaseA_CurrentAngle :Frequency :StatusFlags :DfDt :QualityFlags :Analog1",
    "label": "-BUS_V1_500:MAG -BUS_V1_500:ANG -LINE_I1:MAG -LINE_I1:ANG :FREQ :FLAG :DFDT :QUAL "
    ":ALOG1",
}


@pytest.mark.parametrize("shape", ["wide", "long"])
@pytest.mark.parametrize("convention", OPENPDC)
def test_openpdc_tags(signals, read, convention, shape):
    true = signals()
    status = np.where(np.arange(300) == 8, 0xA000, 0)
    values = [true.vm, true.deg, 400.0, true.deg, true.freq, status, 0.0, 0xFFFF, 0xFFFF]
    tags = [f"[{k}] GPA_SHELBY{tag}" for k, tag in enumerate(OPENPDC[convention].split())]
    table = pd.DataFrame({"Timestamp": true.stamps, **dict(zip(tags, values, strict=True))})
    frame, report = read(table if shape == "wide" else table.melt("Timestamp"))
    true.check(frame, "GPA_SHELBY", lost=[8])
    assert frame["im_GPA_SHELBY"].iloc[0] == 400
    assert report.unrecognised_columns == tags[-3:]


def jsis(rows, true, columns):
    body = pd.DataFrame(np.column_stack([true.t, *columns])).to_csv(index=False, header=False)
    return "\n".join(rows) + "\n" + body


@pytest.mark.parametrize("pmus", [("EAST", "WEST"), ("101", "102")])
def test_jsis_row_of_pmus(signals, read, save, pmus):
    a, b = signals(), signals(phase=1.0)
    rows = [
        "Time,V1.MAG,V1.ANG,Freq,Freq,V1.ANG,V1.MAG",
        "Type,VPM,VPA,F,F,VPA,VPM",
        "Second,V,DEG,Hz,Hz,DEG,V",
        ",".join(["Time", *[pmus[0]] * 3, *[pmus[1]] * 3]),
    ]
    text = jsis(rows, a, [a.vm, a.deg, a.freq, b.freq, b.deg, b.vm])
    frame, _ = read(save(text, "Data_20240325_100000 (copy).csv"))
    a.check(frame, pmus[0])
    b.check(frame, pmus[1])


def test_jsis_row_of_free_text(signals, read, save):
    true = signals()
    rows = [
        "Time,X.VPM,X.VPA,X.F",
        "Type,VPM,VPA,F",
        "Second,V,DEG,Hz",
        'Time,Bus voltage magnitude,"Voltage angle, as at 10:00",Bus frequency',
    ]
    text = jsis(rows, true, [true.vm, true.deg, true.freq])
    true.check(read(save(text, "x_20240325_100000.csv"))[0], "X")


@pytest.mark.parametrize("phases", ["RYB", "RST", "ABC", "PNZ"])
@pytest.mark.parametrize(
    "forms", [("{} Magnitude", "{} Angle"), ("{}", "{}_ang"), ("{}_m", "{} Phase Angle")]
)
def test_phases(signals, read, phases, forms):
    true, columns, expected = signals(), {}, {}
    for kind, size in (("V", 230.0), ("I", 4.0)):
        for phase in phases:
            name = f"T1_{kind}{phase}"
            columns |= {forms[0].format(name): size, forms[1].format(name): true.deg}
            expected |= {f"{kind.lower()}m_{name}": size, f"{kind.lower()}a_{name}": true.va[-1]}
    frame, _ = read(pd.DataFrame(columns, true.t))
    assert frame.iloc[-1].to_dict() == pytest.approx(expected)


def test_a_phase_before_its_site_is_no_angle(signals, read):
    true = signals()
    columns = {"Va_X": true.vm, "Va_X_ang": true.deg, "X Freq": true.freq}
    true.check(read(pd.DataFrame(columns, true.stamps))[0], "X")


def test_three_bare_phases_are_magnitudes(signals, read):
    table = pd.DataFrame(dict.fromkeys(["Va", "Vb", "Vc", "Ia", "Ib", "Ic"], 230.0), signals().t)
    assert list(read(table)[0]) == ["vm_Va", "vm_Vb", "vm_Vc", "im_Ia", "im_Ib", "im_Ic"]


@pytest.mark.parametrize(
    ("words", "is_lost"),
    [
        (("0000", "2030", "0000"), (0, 1, 0)),
        (("2030", "2030", "0800"), (1, 1, 0)),
        (("0", "8000", "A000"), (0, 1, 1)),
        (("0", "2000", "0"), (0, 1, 0)),
        (("2048", "2030", "32768"), (0, 0, 1)),
        (("0", "2048", "8192"), (0, 0, 1)),
        (("0h", "8000h", "#0800"), (0, 1, 0)),
    ],
)
def test_the_base_of_status_words_is_settled_once(signals, read, save, monkeypatch, words, is_lost):
    monkeypatch.setattr(_text, "BLOCK_CHARACTERS", 2000)
    true = signals(phase=0)
    frame, _ = read(save(true.table().assign(STAT=np.repeat(words, 100))))
    np.testing.assert_array_equal(frame["va_pmu"].isna(), np.repeat(is_lost, 100))


def test_the_outage_of_one_pmu_is_reported(signals, read):
    tables = [signals().table().assign(PMU=name) for name in "AB"]
    _, report = read(pd.concat([tables[0], tables[1].drop(range(100, 160))]))
    assert "60 frames (2.0 s) that other channels have: 'vm_B', 'va_B', 'freq_B'" in str(report)


@pytest.mark.parametrize("form", ["polars", "arrow", "list", "string view", "dictionary"])
def test_frames_of_other_libraries(signals, read, tmp_path, form):
    true = signals()
    source = table = pa.Table.from_pandas(true.table().assign(PMU="A"))
    if form in ("polars", "list"):
        source = pytest.importorskip("polars").from_arrow(table)
        with pytest.raises(ReadError, match="lazy"):
            read(source.lazy())
        source = [source[:100], table[100:]] if form == "list" else source
    elif form != "arrow":
        if form == "string view" and int(pa.__version__.split(".")[0]) < 21:
            pytest.skip("This pyarrow cannot write string views.")
        kind = pa.string_view() if form == "string view" else pa.dictionary(pa.int16(), pa.string())
        for at in (0, 4):
            table = table.set_column(
                at, table.column_names[at], [pa.array(table[at].to_pylist(), kind)]
            )
        parquet.write_table(table, source := tmp_path / "a.parquet")
    true.check(read(source)[0], "A")


def test_the_viewer_follows_a_tag_by_its_description(signals, read, save):
    true = signals()
    names = ["Time", "A_B-PM1:ABBV Bus 1 + Voltage Magnitude", "A_B-PA1:ABBVH Bus 1 + Phase Angle"]
    names += ["A_B:ABBF B Frequency", "A_B:ABBS B Status Flags"]
    table = true.table(true.text("%d-%b-%Y %H:%M:%S.%f")).assign(s=0x8000 * (np.arange(300) == 7))
    title = "Historian Data Viewer Export\n\nAverage,1,2,3,4\nMaximum,1,2,3,4\n\n"
    true.check(read(save(title + table.to_csv(index=False, header=names)))[0], "A_B", lost=[7])


@pytest.mark.parametrize("word", ["0x2000", "Unlocked", "Sync error", "lost sync"])
def test_a_lost_clock_spares_magnitudes_in_a_table_of_tags(signals, read, word):
    true = signals()
    table = true.table().assign(Status=np.where(np.arange(300) == 7, word, "0"))
    true.check(read(table)[0], unsynced=[7])
    true.check(read(table.melt(["Timestamp", "Status"], var_name="Tag"))[0], unsynced=[7])


def test_tags_tell_their_phase(read):
    values = {"APh": (100, 10), "BPh": (100, -110), "CPh": (100, 130), "NegSeq": (1, 50)}
    row = {}
    for k, (phase, (size, angle)) in enumerate(values.items(), 1):
        row[f"R1-PM{k}:{phase}_VoltageMagnitude"], row[f"R1-PA{k}:{phase}_VoltageAngle"] = (
            size,
            angle,
        )
    frame = positive_sequence(read(pd.DataFrame([row] * 3), rate=30)[0])
    assert frame.iloc[0].to_dict() == pytest.approx({"vm_R1": 100, "va_R1": np.radians(10)})


def test_a_table_of_tags_may_state_each_unit(signals, read):
    table = signals().table().melt("Timestamp", var_name="Tag")
    table["Units"] = table["Tag"].map({"VoltageMag": "Volts", "VoltageAng": "deg"})
    assert read(table)[0].attrs["units"] == {"vm_pmu": "V"}
    table.loc[5, "Units"] = "kV"
    with pytest.raises(ReadError, match="'VoltageMag' is in V and in kV"):
        read(table)
