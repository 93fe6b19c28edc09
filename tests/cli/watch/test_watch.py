"""``skpmu watch``, on simulated records and on PMUs that the tests start on 127.0.0.1."""

import io
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import skpmu
from skpmu.cli import main
from skpmu.cli.watch import _recorder, _sources
from skpmu.datasets import Forcing, LineTrip, make_detailed
from skpmu.io import read_pmu


def entries(path="alarms.jsonl"):
    lines = Path(path).read_text().splitlines()
    return [json.loads(line, parse_constant=pytest.fail) for line in lines]


def ringing(dampings, seconds, seed=0):
    """Two channels with a mode at 0.8 Hz, whose damping changes every so many seconds."""
    rng = np.random.default_rng(seed)
    poles = np.exp(2 * np.pi * 0.8 * (1j - np.array(dampings)) / 10)
    mode = np.concatenate(
        [lfilter([1], [1, -pole], rng.standard_normal(10 * seconds)).imag for pole in poles]
    )
    values = 60 + 1e-3 * (np.outer(mode, [1, -0.5]) + 0.2 * rng.standard_normal((len(mode), 2)))
    return pd.DataFrame(values, np.arange(len(mode)) / 10, ["freq_A", "freq_[red]B"])


@pytest.fixture(scope="module")
def trip():
    events = {20: LineTrip(16, 17)}
    return make_detailed("ieee39", duration=30, events=events, random_state=0).frame


@pytest.mark.parametrize(
    ("lost", "action"),
    [(range(240, 300), "opened"), (range(450, 720), "differs from the model")],
    ids=["before the trip", "during it"],
)
def test_a_line_trip_over_a_connection_that_drops(c37, trip, tmp_path, capsys, lost, action):
    machines = [f"G{k}" for k in range(1, 11)]
    layout = c37.Layout(("North", *machines[1:]), idcode=7)
    phasors = np.array(
        [
            [trip[f"{part}m_{site}"] * np.exp(1j * trip[f"{part}a_{site}"]) for part in "vi"]
            for site in machines
        ]
    )
    frames = [layout.data(k, phasors=phasors[:, :, k], frequency=60) for k in range(len(trip))]

    def sending(part):
        return lambda client: (client.greet(layout), client.send(b"".join(part)))

    flags = ["--idcode", "7", "--grid", "ieee39", "--site", "North=G1", "--timeout", "3"]
    flags += ["--alarms", str(tmp_path / "alarms.jsonl"), "--record", str(tmp_path / "archive")]
    with c37.Device(sending(frames[: lost.start]), sending(frames[lost.stop :])) as device:
        assert main(["watch", device.url, *flags]) == 1  # the PMU never comes back
    out, err = capsys.readouterr()
    (alarm,) = entries(tmp_path / "alarms.jsonl")
    assert (alarm["alarm"], alarm["kind"], alarm["action"]) == ("event", "line", action)
    assert (alarm["from_bus"], alarm["to_bus"]) == (16, 17)
    onset = pd.Timestamp(alarm["time"]) - pd.Timestamp(c37.EPOCH, unit="s", tz="UTC")
    assert onset.total_seconds() == pytest.approx(max(20, lost.stop / 30), abs=0.1)
    assert f"Line 16-17 {action}" in out and "interruptions" in out
    assert "No data came" in err
    with pytest.warns(UserWarning, match="frames missing"):
        recorded = read_pmu(sorted((tmp_path / "archive").iterdir()))
    np.testing.assert_allclose(recorded["vm_G2"].dropna(), np.delete(trip["vm_G2"], lost), 1e-6)


def test_low_damping_is_raised_once_and_cleared_once(saved, printed):
    name = saved(ringing([0.08, 0.01, 0.08], 400))
    out = printed("watch", name, "--window", 200, "--step", 50, "--alarms", "alarms.jsonl")
    raised, cleared = entries()
    assert [(e["alarm"], e["state"]) for e in (raised, cleared)] == [
        ("low damping", "raised"),
        ("low damping", "cleared"),
    ]
    assert 400 < raised["time"] < 800 < cleared["time"] < 1150
    assert raised["frequency_hz"] == pytest.approx(0.8, abs=0.01) and raised["damping_high"] < 0.03
    assert "No alarm" in out and "95 % intervals" in out


def test_a_forced_oscillation_is_named_with_its_source(saved, printed):
    forcing = Forcing("G3", frequency=0.7, amplitude=0.1, start=90, end=240)
    data = make_detailed("wscc9", duration=400, rate=20, forcing=[forcing], random_state=0)
    name = saved(data.frame)
    printed("watch", name, "--step", 30, "--base-mva", 100, "--alarms", "alarms.jsonl")
    raised, cleared = entries()
    assert (raised["alarm"], raised["source"]) == ("forced oscillation", "G3")
    assert raised["frequency_hz"] == pytest.approx(0.7, abs=0.01)
    assert 90 < raised["time"] < 180 < 240 < cleared["time"] and cleared["state"] == "cleared"


def test_an_outage_clears_no_alarm(saved, printed):
    frame = ringing([0.005], 600)
    frame.iloc[3000:] = np.nan
    frame.iloc[3000::400] = 60.0
    out = printed("watch", saved(frame), "--window", 200, "--step", 50, "--alarms", "alarms.jsonl")
    states = {entry["state"] for entry in entries() if entry["alarm"] != "bad data"}
    assert states == {"raised"} and "ALARM" in out


def test_a_recording_is_what_was_replayed(saved, printed, analyzed, ambient, monkeypatch):
    monkeypatch.setattr(_recorder, "_FILE_SECONDS", 50)
    monkeypatch.setattr(_recorder, "_PIECE_SECONDS", 0)
    name = saved(ambient.frame.filter(regex="^[vi]"))
    for n_runs in (1, 2):
        printed("watch", name, "--step", 100, "--record", "archive")
        files = sorted(Path("archive").iterdir())
        assert len(files) == 3 * n_runs  # no piece is left, and no file replaced
    with pytest.warns(UserWarning, match="repeated rows merged"):
        pd.testing.assert_frame_equal(read_pmu(files), read_pmu(name))
    assert analyzed(*files[::2])["quality"]["n_frames"] == len(ambient.frame)


@pytest.mark.parametrize("is_closed", [False, True], ids=["in parts", "joined"])
@pytest.mark.parametrize("later", ["CAB", "BA", "DCBA"])
def test_a_new_configuration_keeps_each_value_under_its_name(
    tmp_path, monkeypatch, later, is_closed
):
    levels = {"vm_A": 1.0, "vm_B": 2.0, "vm_C": 3.0, "vm_D": 4.0}
    report = SimpleNamespace(units={"vm_A": "V", "vm_B": "kV"}, timezone=None)
    recorder = _recorder.Recorder(tmp_path)
    for second, sites in enumerate(["ABC", "ABC", later, later, "ABC", later]):
        monkeypatch.setattr(_recorder, "_PIECE_SECONDS", 0 if second % 3 == 2 else 60)
        chunk = pd.DataFrame(levels, second + np.arange(10) / 10)
        recorder.add(chunk[[f"vm_{site}" for site in sites]], report, 10)
    if is_closed:
        recorder.close()
    stored = pd.concat(map(pd.read_parquet, tmp_path.iterdir()))
    assert len(stored) == 60
    for name, level in {"vm_A [V]": 1, "vm_B [kV]": 2, "vm_C": 3}.items():
        assert set(stored[name].dropna()) == {level}


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_recording_outlives_the_process(c37, tmp_path, how):
    layout = c37.Layout()

    def script(client):
        client.greet(layout)
        client.send(layout.frames(range(300)))
        for second in range(10, 100):  # keeps the connection alive until the process ends
            with suppress(OSError):
                client.send(layout.frames(range(30 * second, 30 * second + 30)))
            if process.poll() is not None:
                return
            time.sleep(0.5)

    device = c37.Device(script)
    command = [sys.executable, "-m", "skpmu", "watch", device.url, "--record", tmp_path]
    root = Path(skpmu.__file__).parents[1]
    process = subprocess.Popen(command, cwd=root, stdout=subprocess.DEVNULL)
    try:
        with device:
            for _ in range(600):
                if len(list(tmp_path.glob("*.parquet"))) > 1 or process.poll() is not None:
                    break
                time.sleep(0.1)
            process.send_signal(how)
            assert process.wait(30) == (130 if how == signal.SIGTERM else -how)
    finally:
        process.kill()
    files = sorted(tmp_path.glob("*.parquet"))
    frame, report = read_pmu(files, return_report=True)
    assert len(frame) >= 300 and (len(files) == 1) == (how == signal.SIGTERM)
    assert (report.units["vm_NORTH"], report.timezone) == ("V", "UTC")
    np.testing.assert_allclose(frame["va_NORTH"], c37.truth(np.arange(len(frame)))["va"], 1e-6)


def test_the_live_view_shows_names_as_text(saved, monkeypatch):
    class Terminal(io.StringIO):
        encoding = "utf-8"

        def isatty(self):
            return True

    name = saved(ringing([0.005], 200).rename(columns={"freq_A": "freq_[blink]\x9b31mA"}))
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stdout", terminal := Terminal())
    assert main(["watch", name, "--speed", "1000", "--step", "60", "--debug"]) == 0
    live, _, after = terminal.getvalue().partition("\x1b[?1049l")  # leaves the alternate screen
    for text in (live, after):
        assert "ALARM" in text and "[blink]" in text and "\x9b" not in text
    assert "Collecting data" in live


@pytest.fixture
def forced():
    frame = ringing([0.1], 100)
    return frame.assign(freq_A=frame["freq_A"] + 0.05 * np.sin(2 * np.pi * 1.7 * frame.index))


def test_a_restart_continues_a_log_whose_last_line_was_cut(saved, printed, forced):
    flags = ["--step", 500, "--alarms", "alarms.jsonl"]
    printed("watch", saved(forced.loc[:50]), *flags)
    with open("alarms.jsonl", "a") as file:
        file.write('{"time": "2024')
    assert "ALARM forced oscillation since" in printed("watch", saved(forced.loc[55:]), *flags)
    calm = ringing([0.1], 100, seed=1)
    printed("watch", saved(calm.set_axis(calm.index + 200)), *flags)
    raised, cut, cleared = Path("alarms.jsonl").read_text().splitlines()
    raised, cleared = json.loads(raised), json.loads(cleared)
    assert (raised["state"], cut, cleared["state"]) == ("raised", '{"time": "2024', "cleared")
    assert cleared["since"] == raised["time"] and cleared["time"] > 260


def test_a_full_disk_is_reported_and_stops_nothing_else(saved, capsys, forced, monkeypatch):
    def fsync(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    flags = ["--record", "archive", "--html", "board.html", "--alarms", "alarms.jsonl"]
    assert main(["watch", saved(forced.loc[:40]), *flags]) == 1
    errors = capsys.readouterr().err.splitlines()
    assert sorted(line.split()[2] for line in errors) == ["--html", "--record"]
    assert [entry["state"] for entry in entries()] == ["raised"]


def test_the_page_and_the_command_get_the_alarm_as_text(saved, printed, refused, forced):
    name = saved(forced.rename(columns={"freq_A": "freq_<i>$(touch hacked)"}))
    Path("pager.py").write_text("import sys; open('paged', 'a').write(sys.stdin.read())")
    command = shlex.join([sys.executable, "pager.py"])
    printed("watch", name, "--step", 40, "--html", "board.html", "--on-alarm", command)
    assert "$(touch hacked)" in entries("paged")[0]["channel"] and not Path("hacked").exists()
    page = Path("board.html").read_text(encoding="utf-8")
    assert "Forced oscillation since" in page and "The watch has ended" in page
    assert "<i>" not in page and page.count("<img") == 3 and "plot is missing" not in page
    Path("mine.html").write_text("mine")
    assert "--force" in refused("watch", name, "--html", "mine.html")
    assert "no program" in refused("watch", name, "--on-alarm", "no-such-pager now")


def test_silence_is_an_alarm_and_a_clock_that_is_set_back_ends_it(c37, tmp_path, monkeypatch):
    monkeypatch.setattr(_sources, "_SILENCE", 0.5)
    monkeypatch.chdir(tmp_path)
    Path("alarms.jsonl").touch()
    layout = c37.Layout()

    def before(client):
        client.greet(layout)
        client.send(layout.frames(range(3000, 3060)))
        while "raised" not in Path("alarms.jsonl").read_text():
            time.sleep(0.1)

    def after(client):
        with suppress(OSError, AssertionError):  # a connection that was given up meanwhile
            if "cleared" not in Path("alarms.jsonl").read_text():
                client.greet(layout)
                client.send(layout.frames(range(90)))
                time.sleep(0.5)

    flags = ["--timeout", "4", "--alarms", "alarms.jsonl", "--record", "archive"]
    with suppress(StopIteration), c37.Device(before, *[after] * 30) as device:
        status = main(["watch", device.url, *flags])
        raise StopIteration  # so that the device does not wait for its other clients
    assert status == 1
    assert [(e["alarm"], e["state"]) for e in entries()][:2] == [
        ("no data", "raised"),
        ("no data", "cleared"),
    ]
    assert {len(pd.read_parquet(path)) for path in Path("archive").iterdir()} == {60, 90}


@pytest.mark.skipif(shutil.which("prometheus") is None, reason="no prometheus")
def test_prometheus_scrapes_the_metrics(c37, saved, forced):
    metrics, web = (f"127.0.0.1:{c37.free_port()}" for _ in range(2))
    name = saved(pd.concat([forced] * 30).set_axis(np.arange(30 * len(forced)) / 10))
    job = {"job_name": "skpmu", "scrape_interval": "1s", "static_configs": [{"targets": [metrics]}]}
    Path("prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    commands = [
        [
            sys.executable,
            "-m",
            "skpmu",
            "watch",
            name,
            "--speed",
            "30",
            "--metrics",
            metrics.split(":")[1],
        ],
        [
            "prometheus",
            "--config.file=prometheus.yml",
            f"--web.listen-address={web}",
            "--storage.tsdb.path=tsdb",
        ],
    ]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    processes = [subprocess.Popen(command, **quiet) for command in commands]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def query(text):
        with suppress(OSError), opener.open(f"http://{web}/api/v1/query?query={text}") as reply:
            return {
                tuple(r["metric"].values()): float(r["value"][1])
                for r in json.load(reply)["data"]["result"]
            }

    try:
        for _ in range(180):
            if hertz := query("skpmu_mode_frequency_hertz"):
                break
            time.sleep(0.5)
        assert pytest.approx(0.8, abs=0.1) in hertz.values()
        assert ["forced oscillation" in labels for labels in query("skpmu_alarms_standing>0")] == [
            True
        ]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--alarms", "record.csv"], "is an input"),
        (["--alarms", "none/alarms.jsonl"], "folder does not exist"),
        (["--record", "record.csv"], "record.csv"),
        (["--timeout", "5"], "--timeout applies to a stream"),
        (["--site", "A=G1"], "Give --grid too"),
        (["--site", "G1"], "NAME=PLACE"),
        (["--grid", "wscc9", "--site", "A=B77"], "no bus 77"),
        (["--machines", "record.csv"], "Give that as --grid"),
        (["--window", "0"], "positive"),
    ],
)
def test_bad_flags_are_refused_at_once(saved, refused, flags, message):
    assert message in refused("watch", saved(ringing([0.1], 10)), *flags)


def test_sites_that_the_grid_lacks_are_named(saved, capsys, trip):
    name = saved(trip.rename(columns=lambda column: column.replace("_G", "_Plant ")))
    assert main(["watch", name, "--grid", "ieee39"]) == 1
    assert "'Plant 1'" in capsys.readouterr().err
    sites = [f"--site=Plant {k}=G{k}" for k in range(1, 10)]
    assert main(["watch", name, "--grid", "ieee39", *sites]) == 0
    out = capsys.readouterr().out
    assert "'Plant 10' has no place" in out and "Line 16-17 opened" in out


def test_a_bad_or_closed_address(c37, refused):
    url = f"tcp://127.0.0.1:{c37.free_port()}"
    assert "refused" in refused("watch", url, "--timeout", 1)
    assert "--speed applies to files" in refused("watch", url, "--speed", 2)
    assert "tcp://host:port" in refused("watch", "tcp://127.0.0.1")
