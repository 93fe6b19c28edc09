"""The IEEE C37.118 codec, through dumps and captures."""

import io
import struct
import sys
import tracemalloc
from collections import Counter
from contextlib import suppress

import dpkt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skpmu.frame import positive_sequence
from skpmu.io import ReadError
from skpmu.io.containers.c37118 import _framing
from skpmu.io.containers.c37118._decoder import Decoder, Matcher
from skpmu.io.containers.c37118._framing import Splitter


@pytest.fixture(scope="module")
def check(c37):
    """The frame holds the true signals of frames 0 to n - 1, and NaN in the lost ones."""

    def compare(frame, n, lost=(), site="NORTH", shift=0.0, rate=30):
        seconds = (frame.index - pd.Timestamp(c37.EPOCH, unit="s")).total_seconds()
        np.testing.assert_allclose(seconds, np.arange(n) / rate, atol=1e-6)
        for quantity, values in c37.truth(np.arange(n), rate, shift).items():
            values[list(lost)] = np.nan
            found = frame[f"{quantity}_{site}"]
            tolerance = {"vm": 5, "im": 0.02}.get(quantity, 6e-4)
            np.testing.assert_allclose(found, values, rtol=0, atol=tolerance)

    return compare


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("floats", [True, False])
@pytest.mark.parametrize("polar", [True, False])
def test_every_format(c37, read, save, check, version, floats, polar):
    layout = c37.Layout(
        ("NORTH", "SOUTH"), polar=polar, floats=floats, n_analogs=3, n_words=1, time_base=2**24 - 1
    )
    layout.offset = 0.25 * (version == 3)
    layout.scales = (2.5 if polar else 5.0, 0.02)  # a polar magnitude uses the sign bit too
    frame, report = read(save(layout.configuration(version) + layout.frames(range(150)), "a.bin"))
    check(frame, 150)
    check(frame, 150, site="SOUTH", shift=0.1)
    assert (report.units["vm_NORTH"], report.units["im_NORTH"]) == ("V", "A")
    assert (report.timezone, report.changes) == ("UTC", {})
    assert "SOUTH:X2" in report.unrecognised_columns
    assert any("CFG-1" in line for line in report.assumptions) == (version == 1)


def test_a_configuration_in_fragments_and_a_slow_rate(c37, read, save):
    layout = c37.Layout(("A station with a long name",), rate=-5)
    frame, report = read(save(layout.configuration(3, pieces=3) + layout.frames(range(20)), "a"))
    assert report.rate == 0.2
    expected = c37.truth(np.arange(20), 0.2)["vm"]
    np.testing.assert_allclose(frame["vm_A station with a long name"], expected, rtol=1e-6)


def test_names_are_distinct_and_control_nothing(c37, read, save):
    layout = c37.Layout(("\x1b[2JA\n@", "B", "B", ""), ("VA", "VA", "I1"))
    frame, _ = read(save(layout.configuration() + layout.frames(range(20)), "a.bin"))
    assert list(frame.filter(like="vm_")) == [
        f"vm_{station}_{phasor}"
        for station in ("[2JA _", "B", "B#2", "PMU4")
        for phasor in ("VA", "VA#2")
    ]
    assert "im_B#2" in frame


def test_status_masks_only_its_own_pmu(c37, read, save, check):
    layout = c37.Layout(("NORTH", "SOUTH"))
    words = {10: (0x8000, 0), 11: (0x4000, 0), 12: (0, 0x2000), 13: (0x1A3F, 0x0800)}
    data = b"".join(layout.data(k, stat=words.get(k, 0)) for k in range(40))
    frame, report = read(save(layout.configuration() + data, "a.bin"))
    check(frame, 40, [10, 11])
    south = frame.filter(like="SOUTH")
    assert south.columns[south.iloc[12].isna()].tolist() == ["va_SOUTH", "ia_SOUTH", "freq_SOUTH"]
    south.iloc[12] = np.nan
    check(south, 40, [12], "SOUTH", 0.1)
    assert report.changes["flagged_frames"] == 3


@pytest.mark.parametrize("polar", [True, False])
def test_absent_integers_are_no_readings(c37, read, save, check, polar):
    layout = c37.Layout(floats=False, polar=polar)
    absent = c37.framed(0, bytes(2) + b"\x80\x00" * 6, fraction=100_000)
    data = layout.frames(range(3)) + absent + layout.frames(range(4, 20))
    check(read(save(layout.configuration() + data, "a.bin"))[0], 20, [3])


def test_a_float_frequency_may_be_a_deviation(c37, read, save):
    layout = c37.Layout()
    for sent, expected in [([0.02, 0, -0.01], [60.02, 60, 59.99]), ([60.02, 0, 2], [60.02])]:
        data = b"".join(layout.data(k, frequency=hertz) for k, hertz in enumerate(sent))
        frame, _ = read(save(layout.configuration() + data, "a.bin"))
        np.testing.assert_allclose(frame["freq_NORTH"].dropna(), expected, rtol=1e-6)


def flipped(frame, at):
    return frame[:at] + bytes([frame[at] ^ 0x40]) + frame[at + 1 :]


FAULTS = {
    "a flipped bit": (lambda c: flipped(c.data(50), 20), [50], {"corrupt_frames": 1}),
    "a corrupt size": (lambda c: flipped(c.data(50), 2), [50], {"corrupt_frames": 1}),
    "half a frame": (lambda c: c.data(50)[:21], [50], {"corrupt_frames": 1}),
    "noise between": (lambda c: b"\xaa\x01\x00" + c.data(50), [], {"corrupt_frames": 1}),
    "a repeat": (lambda c: c.data(50) + c.data(7, stamp=50), [], {"conflicting_rows": 1}),
    "a stamp a day on": (lambda c: c.data(50, stamp=2_600_000), [50], {"misstamped_frames": 1}),
    "a stamp just ahead": (lambda c: c.data(50, stamp=62), [50], {"misstamped_frames": 1}),
    "a stamp long past": (lambda c: c.data(50, stamp=-(10**9)), [50], {"misstamped_frames": 1}),
    "a wild second": (
        lambda c: b"".join(c.data(k, stamp=9000 + k) for k in range(30)) + c.data(50),
        [],
        {"misstamped_frames": 30},
    ),
    "ten seconds of the next century": (
        lambda c: b"".join(c.data(k, stamp=75 * 10**9 + k) for k in range(300)) + c.data(50),
        [],
        {"misstamped_frames": 300},
    ),
}


@pytest.mark.parametrize(("fault", "lost", "counts"), FAULTS.values(), ids=FAULTS)
def test_a_faulty_frame_is_counted_and_is_a_gap(c37, read, save, check, fault, lost, counts):
    layout = c37.Layout()
    data = layout.frames(range(50)) + fault(layout) + layout.frames(range(51, 150))
    frame, report = read(save(layout.configuration() + data, "a.bin"))
    check(frame, 150, lost)
    assert report.changes == counts | ({"missing_frames": 1} if lost else {})


def test_late_frames_outages_and_wild_ends(c37, read, save, check):
    layout = c37.Layout()
    order = [*range(20), 21, 20, *range(22, 60), *range(150, 300)]
    data = layout.data(0, stamp=-(10**8)) + layout.frames(order) + layout.data(0, stamp=10**6)
    frame, report = read(save(layout.configuration() + data, "a.bin"))
    check(frame, 300, range(60, 150))
    assert report.changes == {"unordered_rows": 1, "misstamped_frames": 2, "missing_frames": 90}


def test_dumps_that_were_joined_in_the_wrong_order(c37, read, save, check):
    layout = c37.Layout()
    data = layout.configuration() + layout.frames([*range(90, 200), *range(100)])
    frame, report = read(save(data, "a.bin"))
    check(frame, 200)
    assert report.changes == {"unordered_rows": 100, "merged_rows": 10}


def test_a_change_of_scale_alone_is_never_misread(c37, read, save, check):
    old, new = c37.Layout(floats=False), c37.Layout(floats=False, scales=(4.0, 0.01), revision=1)
    # The bit is set as the change takes effect, and the configuration comes five frames later.
    data = old.configuration() + old.frames(range(30)) + new.frames(range(30, 35), stat=0x400)
    data += new.configuration() + new.frames(range(35, 60), stat=0x400)
    frame, report = read(save(data, "a.bin"))
    check(frame, 60, range(30, 35))
    assert report.changes["configuration_changes"] == 1


def test_a_dump_that_starts_in_mid_frame(c37, read, save, check):
    layout = c37.Layout()
    data = layout.data(-1)[9:] + layout.frames(range(20)) + layout.configuration()
    check(read(save(data + layout.frames(range(20, 40)), "a.dat"))[0], 40)
    with pytest.raises(ReadError, match=r"20 IEEE C37\.118 data frames has a configuration"):
        read(save(layout.frames(range(20)), "a.bin"))


def packet(segment, host=1, **fields):
    protocol = 6 if isinstance(segment, dpkt.tcp.TCP) else 17
    ends = {"src": bytes([127, 0, 0, host]), "dst": bytes([127, 0, 0, 9])}
    return dpkt.ip.IP(p=protocol, data=segment, **ends, **fields)


def capture(packets, writer=dpkt.pcap.Writer, link=1):
    file = io.BytesIO()
    writing = writer(file, snaplen=65535, linktype=link)
    for one in packets:
        header = {1: bytes(12) + b"\x08\x00", 0: b"\x02\0\0\0", 101: b"", 113: bytes(16)}[link]
        writing.writepkt(header + bytes(one), 0)
    return file.getvalue()


def segments(data, size, first=2**32 - 1000, port=50_000):
    return [
        dpkt.tcp.TCP(
            sport=4712, dport=port, seq=(first + at) % 2**32, flags=16, data=data[at:][:size]
        )
        for at in range(0, len(data), size)
    ]


@pytest.mark.parametrize("link", [0, 1, 101, 113])
@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_tcp_is_reassembled(c37, read, save, check, writer, link):
    layout = c37.Layout()
    head = layout.configuration()
    parts = segments(head + layout.frames(range(100)), 57)
    parts[10], parts[12] = parts[12], parts[10]
    parts.insert(30, parts[25])  # a retransmission
    del parts[41]  # segment 40, which the capture missed
    other = segments(b"GET / HTTP/1.1" * 20, 50, port=80)
    frame, report = read(save(capture(map(packet, other + parts), writer, link), "a.cap"))
    first, last = ((at - len(head)) // len(layout.data(0)) for at in (40 * 57, 41 * 57 - 1))
    check(frame, 100, range(first, last + 1))
    assert set(report.changes) == {"corrupt_frames", "missing_frames"}


def test_streams_of_a_capture_stand_side_by_side(c37, read, save, check):
    north, south = c37.Layout(), c37.Layout(("SOUTH",), floats=False)
    fast = c37.Layout(("FAST",), rate=60)
    packets = [packet(one) for one in segments(north.configuration() + north.frames(range(60)), 99)]
    packets += [packet(one, 3) for one in segments(fast.configuration() + fast.data(0), 99)]
    # The second PMU is commanded by TCP and sends by UDP, and one datagram is in two fragments.
    packets += [packet(one, 2) for one in segments(south.configuration(), 99)]
    datagrams = [dpkt.udp.UDP(sport=4713, dport=4713, data=south.data(k)) for k in range(60)]
    packets += [packet(one, 2) for one in datagrams[:-1]]
    last = bytes(datagrams[-1])
    packets += [packet(last[:24], 2, id=7, mf=1), packet(last[24:], 2, id=7, offset=3)]
    frame, report = read(save(capture(packets) + b"cut short", "a.pcap"))
    check(frame, 60)
    check(frame, 60, site="SOUTH")
    assert "cut short" in report.assumptions[0] and "'FAST' at 60" in report.assumptions[1]


def test_a_capture_names_its_extra(read, save, monkeypatch):
    path = save(capture([]), "a.pcap")
    monkeypatch.setitem(sys.modules, "dpkt", None)
    with pytest.raises(ReadError, match=r"skpmu\[captures\]"):
        read(path)


@pytest.mark.parametrize(
    "name",
    [
        "formats/c37118/C37.118_4in1PMU_TCP.pcap",
        "formats/c37118/made/cfg3_udp.pcapng",
        "formats/c37118/made/cfg3_udp.bin",
    ],
)
def test_captures_match_wireshark(shared, read, name):
    path = shared(name)
    frame, _ = read(path)
    table = pd.read_csv(path.with_suffix(".expected.csv.gz"))
    for station, rows in table.groupby("station"):
        stamps = pd.to_datetime(rows["soc"] * 10**9 + rows["fracsec"] * 1000)
        own = frame.filter(regex=f"^[a-z]+_{station}").loc[stamps]
        rows = rows.dropna(axis=1)
        is_bad = (rows["stat"] & 0xE000 != 0) | (rows["mag1"] == 0)
        rows = rows.filter(regex="mag|deg|freq").mask(is_bad)
        found, expected = own.filter(regex="^[vi]m_"), rows.filter(like="mag")
        np.testing.assert_allclose(found, expected, atol=6e-4, rtol=1e-7)
        found, expected = own.filter(regex="^[vi]a_"), np.radians(rows.filter(like="deg"))
        np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * expected), atol=1e-5)
        np.testing.assert_allclose(own[f"freq_{station}"], rows["freq"], atol=6e-4)
    assert len(frame.dropna(how="all")) == len(table.groupby(["soc", "fracsec"]))


def test_field_captures(shared, read):
    frame, report = read(shared("field/c37118/C37.118_2PMUsInSync_TCP.pcap"))
    assert (report.rate, str(frame.index[0])) == (50, "2008-08-01 16:01:19.240000")
    first = frame[["vm_Blue PMU_V1LPM", "va_Blue PMU_V1LPM", "vm_PMU1_VA", "va_PMU1_VA"]].dropna()
    np.testing.assert_allclose(first.iloc[0], [100043.22, -1.56956, 100.0749, -1.56917], rtol=1e-5)
    assert len(first) == 1501
    dump, _ = read(shared("field/c37118/stream.bin"))
    pd.testing.assert_frame_equal(dump, read(shared("formats/c37118/C37.118_4in1PMU_TCP.pcap"))[0])


def decode(pieces):
    counts = Counter()
    splitter, matcher, decoder = Splitter(counts), Matcher(counts), Decoder(counts)
    blocks = [b for piece in pieces for b in decoder.decode(matcher.feed(splitter.feed(piece)))]
    return blocks + decoder.decode(matcher.flush()) + decoder.flush()


FUZZ = settings(max_examples=150, derandomize=True, deadline=None, database=None)
EDITS = st.lists(
    st.tuples(st.integers(0, 4000), st.integers(0, 40), st.binary(max_size=8)), max_size=6
)


def edited(data, edits):
    for at, n_removed, inserted in edits:
        at %= len(data) + 1
        data = data[:at] + inserted + data[at + n_removed :]
    return data


@FUZZ
@given(edits=EDITS, size=st.integers(5, 500))
def test_damaged_bytes_lose_frames_but_invent_none(c37, edits, size):
    layout = c37.Layout()
    data = layout.configuration() + edited(layout.frames(range(40)), edits)
    blocks = decode(data[at : at + size] for at in range(0, len(data), size))
    numbers = np.concatenate([block.ticks for block in blocks]) - 30 * c37.EPOCH
    magnitudes = np.concatenate([block.values[:, 0] for block in blocks])
    np.testing.assert_allclose(magnitudes, c37.truth(numbers)["vm"], rtol=1e-6)
    assert (np.diff(numbers) > 0).all() and len(numbers) >= 40 - 2 * len(edits)


@FUZZ
@given(delays=st.dictionaries(st.integers(1, 80), st.integers(1, 25), max_size=4), data=st.data())
def test_a_dump_loses_no_frame_that_came_late_or_twice(
    c37, read, check, tmp_path_factory, delays, data
):
    twice = data.draw(st.lists(st.integers(0, 80), max_size=3))
    arrivals = [(k + delays.get(k, 0), k) for k in range(120)] + [(k + 25, k) for k in twice]
    layout, path = c37.Layout(), tmp_path_factory.getbasetemp() / "late.bin"
    path.write_bytes(layout.configuration() + layout.frames(k for _, k in sorted(arrivals)))
    frame, report = read(path)
    check(frame, 120)
    assert report.changes.get("merged_rows", 0) == len(twice)


@pytest.mark.filterwarnings("error")
@FUZZ
@given(
    version=st.sampled_from([2, 3]),
    changes=st.dictionaries(st.integers(0, 130), st.integers(0, 255), max_size=3),
    rows=st.lists(st.binary(min_size=34, max_size=34), max_size=8),
)
def test_any_fields_under_a_good_checksum(c37, read, tmp_path_factory, version, changes, rows):
    layout = c37.Layout()
    body = bytearray(layout.configuration(version)[14:-2])
    for at, value in changes.items():
        body[at % len(body)] = value
    data = c37.framed(3 if version == 2 else 5, bytes(body)) + layout.frames(range(6))
    for k, row in enumerate(rows):
        stamp = struct.unpack(">II", row[:8]) if k % 2 else (c37.EPOCH, 200_000 + k * 33_333 // 2)
        data += c37.framed(0, row[8:], 1, *stamp)
    path = tmp_path_factory.getbasetemp() / "fields.bin"
    path.write_bytes(data)
    with suppress(ReadError):
        frame, _ = read(path)
        assert frame.index.is_monotonic_increasing and not np.isinf(frame.to_numpy()).any()


@FUZZ
@given(edits=EDITS, writer=st.sampled_from([dpkt.pcap.Writer, dpkt.pcapng.Writer]))
def test_any_damage_to_a_capture(c37, read, tmp_path_factory, edits, writer):
    layout = c37.Layout()
    parts = segments(layout.configuration() + layout.frames(range(20)), 200)
    path = tmp_path_factory.getbasetemp() / "damaged.pcap"
    path.write_bytes(edited(capture(map(packet, parts), writer), edits))
    with suppress(ReadError):
        assert read(path)[0]["vm_NORTH"].dropna().between(129_000, 131_000).all()


def test_a_flood_of_false_starts_costs_little(c37, monkeypatch):
    checked, checksum = [0], _framing.crc_hqx

    def counting(data, start):
        checked[0] += len(data)
        return checksum(data, start)

    monkeypatch.setattr(_framing, "crc_hqx", counting)
    layout, flood = c37.Layout(), b"\xaa\x01\xff\xfc" * 10_000
    tracemalloc.start()
    blocks = decode([layout.configuration(), *[flood] * 10, layout.frames(range(2000))])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert checked[0] < 50 * 10 * len(flood) and peak < 2_000_000
    assert sum(len(block.ticks) for block in blocks) > 1900


def datagrams(frames, port):
    return [packet(dpkt.udp.UDP(sport=port, dport=port, data=frame)) for frame in frames]


@pytest.mark.parametrize(("name", "site"), [("SOUTH", "SOUTH"), ("NORTH", "NORTH#2")])
def test_two_streams_of_one_host_and_idcode(c37, read, save, check, name, site):
    north, other = c37.Layout(), c37.Layout((name,))
    first = datagrams([north.configuration(), *map(north.data, range(60))], 4713)
    second = [other.data(k, phasors=[(1000 + 0j, 5 + 0j)]) for k in range(60)]
    second.insert(20, other.configuration())  # it comes unasked, in its own time
    packets = [p for pair in zip(first, datagrams(second, 4714), strict=True) for p in pair]
    frame, _ = read(save(capture(packets), "a.pcap"))
    check(frame, 60)
    np.testing.assert_array_equal(frame[f"vm_{site}"], np.full(60, 1000))


def test_each_interface_has_its_own_link_type(c37, read, save, check):
    content = bytes(dpkt.pcapng.SectionHeaderBlockLE())
    links = {"NORTH": (1, bytes(12) + b"\x08\x00"), "SOUTH": (0, b"\x02\0\0\0"), "AIR": (105, b"")}
    for number, (name, (link, head)) in enumerate(links.items()):
        content += bytes(dpkt.pcapng.InterfaceDescriptionBlockLE(linktype=link))
        layout = c37.Layout((name,), idcode=number)
        for one in datagrams([layout.configuration(), *map(layout.data, range(30))], 4713):
            block = dpkt.pcapng.EnhancedPacketBlockLE(iface_id=number, pkt_data=head + bytes(one))
            content += bytes(block)
    frame, report = read(save(content, "a.pcapng"))
    check(frame, 30)
    check(frame, 30, site="SOUTH")
    assert "link type 105 were left out" in report.assumptions[0]


def test_cfg_3_scales_floats_and_tells_the_sequences(c37, read, save):
    layout = c37.Layout(phasors=("Main", "Other"), float_scale=2000, offset=0.1, components=(1, 0))
    data = b"".join(layout.data(k, phasors=[(66.4 * np.exp(0.5j), 0.01)]) for k in range(9))
    frame, report = read(save(layout.configuration(3) + data, "a.bin"))
    assert "as CFG-3 states" in report.assumptions[0]
    np.testing.assert_allclose(positive_sequence(frame).iloc[0, :-1], [132_800, 0.4], rtol=1e-6)


def test_a_component_that_all_phasors_share_tells_nothing(c37, read, save):
    layout = c37.Layout(phasors=("Bus1", "Bus2"), components=(0, 0))
    frame, _ = read(save(layout.configuration(3) + layout.frames(range(9)), "a.bin"))
    assert positive_sequence(frame) is frame


def test_analogs_that_are_named_as_powers(c37, read, save):
    layout = c37.Layout(n_analogs=3, analog_names=("TEMP", "MW", "MVAR"))
    data = b"".join(layout.data(k, analogs=(20, 400 + k, -30)) for k in range(9))
    frame, report = read(save(layout.configuration() + data, "a.bin"))
    assert frame[["p_NORTH", "q_NORTH"]].iloc[-1].tolist() == [408, -30]
    assert (report.units["p_NORTH"], report.unrecognised_columns) == ("MW", ["NORTH:TEMP"])
