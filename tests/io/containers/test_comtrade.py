"""COMTRADE records, written here from closed forms."""

import json
import struct
from contextlib import suppress

import comtrade
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skpmu.frame import positive_sequence
from skpmu.io import ReadError
from skpmu.io.containers.comtrade._record import open_record

START = pd.Timestamp("2015-02-03 10:00:00")
KEPT = np.r_[0:40, 50:90]  # the frames in a record; the rest are a gap
T = KEPT / 30
ANGLE = 3.0 + 2 * np.pi * 0.05 * T
CHANNELS = [  # name, phase, unit, gain, offset, values
    ("NORTH:V1", "Pm", "kV", 0.01, 0, 133 + np.sin(T)),
    ("NORTH:V1", "Pa", "deg", 0.01, 0, np.degrees(np.angle(np.exp(1j * ANGLE)))),
    ("NORTH:I1", "Pr", "A", 0.02, 0, 500 * np.cos(ANGLE - 0.3)),
    ("NORTH:I1", "Pi", "A", 0.02, 0, 500 * np.sin(ANGLE - 0.3)),
    ("NORTH:Frequency", "F", "Hz", 0.001, 60, 60.05 + 0 * T),
    ("NORTH:df/dt", "dF", "Hz/s", 0.01, 0, 0.01 * np.cos(T)),
]


def record(revision=2013, kind="ASCII", channels=CHANNELS, **changes):
    """The text of a .cfg and the bytes of its .dat. Row 5 is flagged, and row 7 lacks a value."""
    options = {"rate": 30, "stamps": np.rint(T * 1e6), "code": "0", "side": "1,1,P"} | changes
    n, is_old = len(options["stamps"]), revision == 1991
    lines = [
        "PDC,1" + ("" if is_old else f",{revision}"),
        f"{len(channels) + 2},{len(channels)}A,2D",
    ]
    for k, (name, phase, unit, gain, offset, _) in enumerate(channels, 1):
        line = f"{k},{name},{phase},,{unit},{gain},{offset},0,-32767,32767"
        lines.append(line if is_old else f"{line},{options['side']}")
    for k, (name, phase) in enumerate([("NORTH:TRG1", "S0"), ("NORTH:DTVLD", "SF")], 1):
        lines.append(f"{k},{name},0" if is_old else f"{k},{name},{phase},,0")
    start = f"{'02/03/15' if is_old else '03/02/2015'},10:00:00.000000"
    lines += ["60", str(int(options["rate"] > 0)), f"{options['rate']},{n}", start, start, kind]
    lines += [] if is_old else [str(options.get("multiplier", 1))]
    lines += [f"{options['code']},x", "0,0"] if revision == 2013 else []
    missing = {"BINARY": -(2**15), "BINARY32": -(2**31), "FLOAT32": np.nan}
    data = b""
    for row, stamp in enumerate(options["stamps"]):
        stored = [round((values[row] - offset) / gain) for *_, gain, offset, values in channels]
        if row == 7:
            stored[0] = missing.get(kind, "" if revision == 2013 else 99999)
        if kind == "ASCII":
            fields = [row + 1, "" if np.isnan(stamp) else int(stamp), *stored, 1, int(row == 5)]
            data += ",".join(map(str, fields)).encode() + b"\r\n"
        else:
            code = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}[kind] * len(stored)
            data += struct.pack(f"<II{code}H", row + 1, int(stamp), *stored, 1 + 2 * (row == 5))
    return "\r\n".join(lines) + "\r\n", data


@pytest.fixture
def write(save):
    def pair(text, data):
        save(data, "a.dat")
        return save(text, "a.cfg")

    return pair


def check(frame, start=START, ratio=1):
    t = np.arange(90) / 30
    angle = 3.0 + 2 * np.pi * 0.05 * t
    expected = np.column_stack(
        np.broadcast_arrays(ratio * (133 + np.sin(t)), angle, ratio * 500, angle - 0.3, 60.05)
    )
    expected[[5, *range(40, 50)]] = expected[7, :2] = np.nan
    assert list(frame) == ["vm_NORTH", "va_NORTH", "im_NORTH", "ia_NORTH", "freq_NORTH"]
    np.testing.assert_allclose(frame, expected, rtol=5e-5)
    np.testing.assert_allclose((frame.index - start).total_seconds(), t, atol=1e-6)


@pytest.mark.parametrize(
    ("revision", "kind"),
    [(year, kind) for year in (1991, 1999, 2013) for kind in ("ASCII", "BINARY")]
    + [(2013, "BINARY32"), (2013, "FLOAT32")],
)
def test_revisions_and_types(read, write, save, revision, kind):
    text, data = record(revision, kind)
    path = write(text, data)
    frame, report = read(path)
    check(frame)  # the stamps show the gap, which the stated rate hides
    assert report.units["vm_NORTH"] == "kV" and report.changes["flagged_frames"] == 1
    assert report.timezone == ("UTC" if revision == 2013 else None)
    check(read(path.with_suffix(".dat"))[0])
    head = f"--- file type: CFG ---\r\n{text}--- file type: INF ---\r\n"
    head += f"--- file type: DAT {kind} ---\r\n"
    check(read(save(head.encode() + data, "a.cff"))[0])


@pytest.mark.parametrize("kind", ["BINARY", "BINARY32", "FLOAT32"])
def test_the_comtrade_package_reads_the_same_values(read, write, kind):
    path = write(*record(kind=kind))
    theirs = comtrade.load(str(path), use_double_precision=True)
    ours = read(path)[0].iloc[KEPT]
    np.testing.assert_allclose(ours["vm_NORTH"][8:], theirs.analog[0][8:])
    np.testing.assert_allclose(ours["im_NORTH"][8:], np.hypot(*theirs.analog[2:4])[8:])


def test_time_code_multiplier_and_secondary_values(read, write):
    options = {"code": "-5h30", "stamps": np.rint(T * 1e5), "multiplier": 10, "side": "200,2,S"}
    frame, _ = read(write(*record(rate=0, **options)))
    check(frame, START + pd.Timedelta("5h30min"), ratio=100)
    check(read(write(*record(1999)), timezone="+01:00")[0], START - pd.Timedelta("1h"))


def test_the_rate_serves_only_without_stamps(read, write):
    frame, report = read(write(*record(rate=25)))
    check(frame)
    assert "not the stated 25" in report.assumptions[0]
    assert read(write(*record(rate=25, stamps=T * np.nan)))[1].rate == 25
    with pytest.raises(ReadError, match="neither a rate nor stamps"):
        read(write(*record(rate=0, stamps=T * 0)))


def test_binary_stamps_overflow_after_71_minutes(read, write):
    stamps = np.rint((T + 4294) * 1e6) % 2**32
    check(read(write(*record(kind="BINARY", stamps=stamps)))[0], START + pd.Timedelta("4294s"))


def test_channels_without_a_phase_code_go_by_name(read, write):
    names = ["Bus1 Voltage Magnitude", "Bus1 Voltage Angle"]
    channels = [(name, "", *channel[2:]) for name, channel in zip(names, CHANNELS, strict=False)]
    frame, _ = read(write(*record(channels=channels)))
    np.testing.assert_allclose(frame["va_Bus1"].iloc[KEPT[8:]], ANGLE[8:], atol=1e-4)


@pytest.mark.parametrize("kind", ["ASCII", "BINARY", "FLOAT32"])
@pytest.mark.parametrize("n_lost", [7, 500])
def test_a_short_data_file_is_an_error(read, write, kind, n_lost):
    text, data = record(kind=kind)
    with pytest.raises(ReadError, match="short"):
        read(write(text, data[:-n_lost]))


def test_a_missing_data_file_and_a_bad_line_are_named(read, save, write):
    text, data = record()
    with pytest.raises(ReadError, match=r"b\.dat is not beside"):
        read(save(text, "b.cfg"))
    with pytest.raises(ReadError, match="Line 3 of the COMTRADE"):
        read(write(text.replace("0.01", "a lot", 1), data))


@pytest.mark.parametrize("others", [[], CHANNELS[4:5], [("Angle", "", *CHANNELS[1][2:])]])
def test_waveforms_are_refused(read, write, others):
    t = np.arange(80) / 1200
    channels = [("VA", "A", "V", 0.01, 0, 100 * np.sin(2 * np.pi * 60 * t)), *others]
    with pytest.raises(ReadError, match=r"waveforms .* not phasors.* 1,200 samples"):
        read(write(*record(channels=channels, rate=1200, stamps=np.rint(t * 1e6))))


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from(["ASCII", "BINARY", "FLOAT32"]),
    edits=st.lists(
        st.tuples(
            st.integers(0, 900),
            st.integers(0, 4),
            st.binary(max_size=3) | st.sampled_from([b"9" * 12, b"-", b",", b"\n", b"1e308", b'"']),
        ),
        max_size=3,
    ),
)
def test_any_damage_gives_a_frame_or_our_error(read, tmp_path_factory, kind, edits):
    text, data = record(kind=kind)
    content = f"--- file type: CFG ---\n{text}--- file type: DAT ---\n".encode() + data
    for at, n_removed, inserted in edits:
        content = content[:at] + inserted + content[at + n_removed :]
    path = tmp_path_factory.getbasetemp() / "damaged.cff"
    path.write_bytes(content)
    with suppress(ReadError):
        assert read(path)[0].index.is_monotonic_increasing


def test_third_party_records(shared, read):
    folder = shared("formats/comtrade")
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        configuration, samples = open_record(folder / name)
        gains, offsets = np.array([(a.gain, a.offset) for a in configuration.analogs]).T
        values = samples.analogs * gains + offsets
        assert len(values) == expected["rows_in_dat"]
        assert samples.statuses.sum() == expected["status_ones"]
        np.testing.assert_allclose(np.nanmean(values, axis=0), expected["mean"], 1e-6, 1e-6)
        if "pmu_" not in name:
            with pytest.raises(ReadError, match="waveforms"):
                read(folder / name)


@pytest.mark.parametrize("name", ["ascii.cfg", "binary.cfg", "binary32_rect.cfg", "float32.cff"])
def test_made_phasor_records(shared, read, name):
    frame, _ = read(shared(f"formats/comtrade/made/pmu_{name}"))
    assert frame.index[0] == pd.Timestamp(f"2024-02-03 {'15:30' if 'cff' in name else '10:00'}")
    t = np.arange(600) / 30
    for site, sign, start, flagged in [("NORTH", 1, 0.5, 200), ("SOUTH", -1, -0.2, 100)]:
        angle = start + 2 * np.pi * 0.05 * t + 0.02 * sign * np.sin(2 * np.pi * 0.4 * t)
        angle[300:315] = angle[flagged : flagged + (3 if sign > 0 else 5)] = np.nan
        np.testing.assert_allclose(frame[f"ia_{site}"], angle - 0.3, atol=1e-4)
    assert np.isnan(frame["vm_NORTH"].iloc[400]) and frame["vm_SOUTH"].iloc[400] > 131_000


POINTS = [  # as openHistorian names them, with the device in a field of its own
    ("ACME_NORTH-PM1:ABBV", "Pm", "Volts", 133_000 + np.sin(T)),
    ("ACME_NORTH-PA1:ABBVH", "Pa", "Degrees", 100 + T),
    ("ACME_NORTH-PM2:ABBI", "Pm", "Amps", 500 + np.cos(T)),
    ("ACME_NORTH-PA2:ABBIH", "Pa", "Degrees", 80 + T),
]


def export(points, stamps=T * 1e6, count=None, start="10:00:00.000000"):
    """A .cff whose row 3 lacks a clock and whose row 5 is invalid."""
    lines = ["--- file type: CFG ---", "A,B,2013", f"{len(points) + 2},{len(points)}A,2D"]
    lines += [f"1,{name},{code},NORTH,{unit},1,0,0,0,0,1,1,P" for name, code, unit, _ in points]
    lines += ["1,NORTH:SYNC,SD,,0", "2,NORTH:DTVLD,SF,,0", "60", "0", f"0,{count or len(T)}"]
    lines += [f"03/02/2015,{start}"] * 2 + ["ASCII", "1", "0,0", "0,0"]
    rows = np.arange(len(T))
    table = np.column_stack([rows, np.rint(stamps), *(p[3] for p in points), rows == 3, rows == 5])
    lines += ["--- file type: DAT ASCII ---", *(",".join(f"{x:.12g}" for x in r) for r in table)]
    return "\n".join(lines)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 3, 2), (0, 2, 1, 3), (0, 3, 2, 1)])
@pytest.mark.parametrize(
    "names",
    [
        [point[0] for point in POINTS],
        ["NORTH:V1 Magnitude", "NORTH:V1 Angle", "NORTH:I1 Magnitude", "NORTH:I1 Angle"],
    ],
)
def test_parts_pair_by_name_and_status_goes_by_device(read, save, names, order):
    frame, _ = read(save(export([(names[k], *POINTS[k][1:]) for k in order]), "a.cff"))
    expected = np.column_stack([point[3] for point in POINTS]) * ([1, np.pi / 180] * 2)
    expected[5] = expected[3, 1::2] = np.nan
    found = frame.iloc[KEPT][["vm_NORTH", "va_NORTH", "im_NORTH", "ia_NORTH"]]
    np.testing.assert_allclose(found, expected)


def test_an_open_count_and_text_stamps_that_wrap(read, save):
    text = export(POINTS, (T + 4294) * 1e6 % 2**32, count=9_999_999_999).replace("\n", "\r")
    frame, _ = read(save(text, "a.cff"))
    np.testing.assert_allclose((frame.index[KEPT] - START).total_seconds(), T + 4294, atol=1e-6)


@pytest.mark.parametrize("start", ["09:15:07250000.000", "09:75:00.0", "25:00:00.0"])
def test_an_impossible_start_is_refused(read, save, start):
    with pytest.raises(ReadError, match="Line 12 of the COMTRADE"):
        read(save(export(POINTS, start=start), "a.cff"))


def test_sequences_are_known_by_their_codes(read, save):
    points = [
        (f"NORTH:U{k}", code, "kV", size + T) for k, code, size in [(7, "Pm", 9), (8, "Nm", 1)]
    ]
    assert list(positive_sequence(read(save(export(points), "a.cff"))[0])) == ["vm_NORTH_U7"]


def test_a_folder_names_a_record_once(read, write):
    path = write(*record())
    frame, report = read(path.parent)
    check(frame)
    assert (report.sources, report.skipped) == ([str(path)], {})
