"""`stream_pmu` against PMUs that each test starts on 127.0.0.1."""

import collections
import collections.abc
import logging
import socket
import threading
import time
from itertools import islice

import numpy as np
import pandas as pd
import pytest

from skpmu import RegressionTheoremA
from skpmu.exceptions import DataWarning
from skpmu.io import ReadError, stream_pmu


def take(url, n, **keywords):
    with stream_pmu(url, **keywords) as stream:
        return list(islice(stream, n)), stream.report


def check(c37, chunks, n, lost=()):
    frame = pd.concat(chunks)
    seconds = (frame.index - pd.Timestamp(c37.EPOCH, unit="s")).total_seconds()
    np.testing.assert_allclose(seconds, np.arange(n) / 30, atol=1e-6)
    for quantity, values in c37.truth(np.arange(n)).items():
        values[list(lost)] = np.nan
        np.testing.assert_allclose(frame[f"{quantity}_NORTH"], values, rtol=1e-4)


def sending(layout, *pieces):
    def script(client):
        client.greet(layout)
        for piece in pieces:
            client.send(piece)
        client.wait_for_stop()

    return script


def soon(condition):
    for _ in range(2000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("It did not happen in 20 s.")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("protocol", ["tcp", "udp"])
def test_a_stream_is_what_its_dump_reads_as(c37, read, save, protocol):
    layout = c37.Layout(("NORTH", "SOUTH"))
    data = layout.frames(range(150))
    pieces = [data[at : at + 101] for at in range(0, len(data), 101)]  # split and joined
    with c37.Device(sending(layout, *pieces), protocol=protocol) as device:
        chunks, report = take(device.url, 5)
    assert [len(chunk) for chunk in chunks] == [30] * 5
    check(c37, chunks, 150)
    dump, dump_report = read(save(layout.configuration() + data, "a.bin"))
    pd.testing.assert_frame_equal(pd.concat(chunks), dump, check_freq=False)
    assert (report.units, report.nominal_frequency) == (dump_report.units, 60)
    assert device.commands == [5, 2, 1]


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.EstimateWarning")
def test_chunks_are_ready_for_partial_fit(c37, swing):
    layout = c37.Layout(("A", "B", "C"), ("V1",))
    angles = swing.sample(20, rate=30).iloc[:, :3].to_numpy()
    data = [layout.data(k, phasors=np.exp(1j * row)[:, None]) for k, row in enumerate(angles)]
    model, columns = RegressionTheoremA(plain=True), ["va_A", "va_B", "va_C"]
    with c37.Device(sending(layout, b"".join(data))) as device:
        for chunk in take(device.url, 10, interval=2)[0]:
            model.partial_fit(chunk[columns])
    whole = RegressionTheoremA(dt=1 / 30, plain=True).fit(pd.DataFrame(angles, columns=columns))
    np.testing.assert_allclose(model.state_matrix_, whole.state_matrix_, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_synchrophasor_package_as_the_pmu(c37, monkeypatch):
    monkeypatch.setattr(collections, "Sequence", collections.abc.Sequence, raising=False)
    from synchrophasor.frame import ConfigFrame2, DataFrame
    from synchrophasor.pmu import Pmu

    phasors = (["V1", "I1"], [(915527, "v"), (45776, "i")])
    configuration = ConfigFrame2(
        7, 10**6, 1, "STN", 7, (True, True, True, False), 2, 0, 0, *phasors, [], [], 50, 1, 50
    )
    pmu = Pmu(pmu_id=7, data_rate=50, ip="127.0.0.1", port=0, set_timestamp=False)
    pmu.logger.setLevel(logging.ERROR)
    pmu.set_configuration(configuration)
    pmu.run()
    try:
        with stream_pmu(f"tcp://127.0.0.1:{pmu.socket.getsockname()[1]}", 7, timeout=30) as stream:
            soon(lambda: pmu.clients)
            for k in range(50):
                values = [(230_000.0 + k, -1.25), (500.0, 0.01 * k)]
                frame = DataFrame(7, 0, values, -20, 0, [], [], configuration)
                frame.set_soc(c37.EPOCH)
                frame.set_frasec(20_000 * k)
                pmu.send(frame)
            chunk = next(stream)
    finally:
        for process in pmu.clients:
            process.terminate()
            process.join(10)
    k = np.arange(50)
    expected = np.broadcast_arrays(230_000 + k, -1.25, 500, 0.01 * k, 49.98)
    assert list(chunk) == ["vm_STN", "va_STN", "im_STN", "ia_STN", "freq_STN"]
    np.testing.assert_allclose(chunk.T, expected, rtol=1e-6)
    assert str(chunk.index[1]) == "2023-11-14 22:13:20.020000"


def test_listening_to_a_pmu_that_sends_unasked(c37):
    layout, other = c37.Layout(), c37.Layout(idcode=2)
    port = c37.free_port(socket.SOCK_DGRAM)
    datagrams = [layout.data(k) for k in [*range(20), 21, 20, 21, *range(22, 60)]]
    datagrams[5], datagrams[8] = datagrams[5][:20], other.data(8)
    datagrams.insert(3, layout.configuration(3))
    with (
        stream_pmu(f"udp://127.0.0.1:{port}") as stream,
        socket.socket(type=socket.SOCK_DGRAM) as pmu,
    ):
        pmu.bind(("127.0.0.1", 0))
        for datagram in datagrams:
            pmu.sendto(datagram, ("127.0.0.1", port))
        with pytest.warns(DataWarning, match="See the stream's report"):
            chunks = list(islice(stream, 2))
        pmu.setblocking(False)
        with pytest.raises(BlockingIOError):  # a listener sends nothing
            pmu.recv(100)
    check(c37, chunks, 60, [5, 8])
    faults = ("corrupt_frames", "foreign_frames", "unordered_rows", "merged_rows")
    assert stream.report.changes == dict.fromkeys(faults, 1) | {"missing_frames": 2}


@pytest.mark.parametrize("names", [("NORTH",), ("NORTH", "SOUTH")])
def test_time_never_runs_backwards_when_the_clock_is_set_back(c37, names):
    old, new, is_read = c37.Layout(), c37.Layout(names), threading.Event()

    def script(client):
        client.greet(old)
        client.send(old.frames(range(120)))
        is_read.wait(20)
        client.send(new.configuration() + new.frames(range(15, 180)))
        client.wait_for_stop()

    with c37.Device(script) as device, stream_pmu(device.url) as stream:
        chunks = list(islice(stream, 4))
        is_read.set()
        with pytest.warns(DataWarning):
            chunks += islice(stream, 2)
    found = pd.concat(chunks)["vm_NORTH"]
    np.testing.assert_allclose(found, c37.truth(np.arange(180))["vm"], rtol=1e-6)
    assert found.index.is_monotonic_increasing
    assert stream.report.changes["late_rows"] == 105


def test_it_reconnects_and_keeps_the_turns(c37):
    layout = c37.Layout()

    def breaks_off(client):
        client.greet(layout)
        client.send(layout.frames(range(100))[:-9])

    scripts = (breaks_off, lambda client: None, sending(layout, layout.frames(range(190, 300))))
    with c37.Device(*scripts) as device, pytest.warns(DataWarning):
        chunks, report = take(device.url, 10)
    check(c37, chunks, 300, range(99, 190))
    assert report.changes["interruptions"] == 1


@pytest.mark.parametrize(
    ("change", "n_columns"),
    [({"scales": (4.0, 0.01)}, 5), ({"stations": ("NORTH", "SOUTH")}, 10)],
    ids=["announced", "unannounced"],
)
def test_it_follows_a_change_of_configuration(c37, change, n_columns):
    old, new = c37.Layout(floats=False), c37.Layout(floats=False, revision=1, **change)

    def script(client):
        client.greet(old)
        client.send(old.frames(range(30)))
        if "scales" in change:
            client.send(old.frames(range(30, 45), stat=0x400))
            client.expect(5)
            client.send(old.configuration())
        else:
            client.send(old.frames(range(30, 45)))
        client.send(new.frames(range(45, 75)))
        client.expect(5)
        client.send(new.configuration() + new.frames(range(75, 120)))
        client.wait_for_stop()

    with c37.Device(script) as device, pytest.warns(DataWarning):
        chunks, report = take(device.url, 4)
    assert chunks[-1].shape == (30, n_columns) and report.changes == {"configuration_changes": 1}
    found = pd.concat(chunks)["vm_NORTH"]
    np.testing.assert_allclose(found, c37.truth(np.arange(len(found)))["vm"], atol=3)


def test_a_device_that_has_only_cfg_3(c37):
    layout = c37.Layout()

    def script(client):
        client.expect(6)
        client.send(layout.configuration(3))
        client.expect(2)
        client.send(layout.frames(range(30)))
        client.wait_for_stop()

    with c37.Device(script) as device:
        check(c37, take(device.url, 1)[0], 30)


def test_a_slow_consumer_is_told_what_was_dropped(c37):
    layout, sent = c37.Layout(), threading.Event()

    def script(client):
        client.greet(layout)
        for second in range(30):
            client.send(layout.frames(range(30 * second, 30 * second + 30)))
        sent.set()
        client.wait_for_stop()

    with c37.Device(script) as device, stream_pmu(device.url, buffer=5) as stream:
        assert sent.wait(20)
        soon(lambda: stream._receiver.counts["overflow_frames"] + 30 * stream.backlog > 899)
        assert stream.backlog <= 5
        n_kept = round(30 * stream.backlog)
        with pytest.warns(
            DataWarning, match=f"{900 - n_kept} frames dropped because they were not"
        ):
            chunk = next(stream)
    expected = c37.truth(np.arange(900 - n_kept, 930 - n_kept))["vm"]
    np.testing.assert_allclose(chunk["vm_NORTH"], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.DataWarning")
def test_the_last_data_come_before_the_timeout(c37):
    layout, chunks = c37.Layout(), []
    with c37.Device(sending(layout, layout.frames(range(45)))) as device:
        stream = stream_pmu(device.url, timeout=2)
        with pytest.raises(TimeoutError, match="No data came from tcp:"):
            chunks.extend(islice(stream, 10))
    check(c37, chunks, 45)
    assert list(stream) == []


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.DataWarning")
@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda c37: c37.Layout(idcode=9).configuration(), "give idcode=9"),
        (lambda c37: b"HTTP/1.1 400 Bad Request\r\n", "no IEEE C37.118 configuration"),
        (lambda c37: c37.Layout().frames(range(3)), "Data frames came, but no configuration"),
        (lambda c37: c37.Layout(time_base=0).configuration(), "no time base"),
    ],
)
def test_a_timeout_says_what_came_instead(c37, answer, message):
    def script(client):
        client.expect(5)
        client.send(answer(c37))

    with c37.Device(script) as device, pytest.raises(TimeoutError, match=message):
        take(device.url, 1, timeout=1.5)


def test_a_closed_port_is_tried_with_back_off(c37, monkeypatch):
    attempts, connect = [], socket.create_connection

    def counting(address, timeout):
        attempts.append(address)
        return connect(address, timeout)

    monkeypatch.setattr(socket, "create_connection", counting)
    port = c37.free_port()
    with pytest.raises(TimeoutError, match="refused"):
        take(f"tcp://127.0.0.1:{port}", 1, timeout=1)
    assert 1 <= len(attempts) <= 7 and set(attempts) == {("127.0.0.1", port)}
    assert "skpmu stream" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize(
    "url",
    [
        "",
        "127.0.0.1:4712",
        "tcp://127.0.0.1",
        "udp://:4712",
        "tcp://127.0.0.1:99999",
        "ftp://127.0.0.1:1",
    ],
)
def test_there_is_no_default_address(url):
    with pytest.raises(ReadError, match="tcp://host:port"):
        stream_pmu(url)


@pytest.mark.parametrize(
    "keywords",
    [{"idcode": 65536}, {"idcode": 1.5}, {"interval": 0}, {"timeout": -1}, {"listen": True}],
)
def test_bad_arguments_are_named(c37, keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        stream_pmu(f"tcp://127.0.0.1:{c37.free_port()}", **keywords)
