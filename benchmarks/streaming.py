"""The C37.118 decoder's speed, the load and memory of `skpmu watch`, and archives.

Needs Linux and the test extra. Name parts to run only those: decoder, load, hours, archives.
"""

import collections
import collections.abc
import multiprocessing
import platform
import re
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import psutil
from _common import markdown_table

from skpmu import RegressionTheoremA
from skpmu.datasets import make_detailed, make_wscc9
from skpmu.grid import load_grid
from skpmu.io import read_pmu, stream_pmu
from skpmu.io.containers.c37118._decoder import Decoder, Matcher
from skpmu.io.containers.c37118._framing import Splitter
from skpmu.model_selection import track

ROOT = Path(__file__).resolve().parents[1]
C37 = SimpleNamespace(**runpy.run_path(str(ROOT / "tests" / "c37118_device.py")))
START = pd.Timestamp("2024-03-25")


def cpu_seconds(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def decoder(folder):
    collections.Sequence = collections.abc.Sequence  # which the package still imports
    from synchrophasor.frame import CommonFrame

    stations = tuple(f"PMU{k}" for k in range(20))
    layout = C37.Layout(stations, ("VA", "VB", "VC", "IA", "IB", "IC"), rate=60)
    head = layout.configuration()
    # That package takes a float FREQ for a deviation, and refuses 60 Hz.
    frames = [layout.data(k, frequency=0.2) for k in range(3600)]
    seconds = [b"".join(frames[at : at + 60]) for at in range(0, len(frames), 60)]
    (folder / "dump.bin").write_bytes(head + b"".join(frames))

    def codec():
        counts = collections.Counter()
        splitter, matcher, values = Splitter(counts), Matcher(counts), Decoder(counts)
        blocks = [
            b for x in [head, *seconds] for b in values.decode(matcher.feed(splitter.feed(x)))
        ]
        assert sum(len(block.ticks) for block in blocks) == len(frames)

    def stream(pieces, n_seconds, pause):
        def script(client):
            client.greet(layout)
            for piece in pieces:
                client.send(piece)
                time.sleep(pause)
            client.wait_for_stop()

        with C37.Device(script) as device, stream_pmu(device.url) as chunks:
            assert sum(map(len, islice(chunks, n_seconds))) == 60 * n_seconds

    configuration = CommonFrame.convert2frame(head)
    ways = {
        "`synchrophasor` 1.0.0a0, frame by frame": (
            lambda: [CommonFrame.convert2frame(frame, configuration) for frame in frames[:120]],
            2,
        ),
        "the codec, a second at a time": (codec, 60),
        "`read_pmu` of a dump": (lambda: read_pmu(folder / "dump.bin"), 60),
        "`stream_pmu`, catching up on loopback": (lambda: stream(seconds, 60, 0), 60),
        "`stream_pmu`, a frame every 1/60 s": (lambda: stream(frames[:600], 10, 1 / 60), 10),
    }
    speeds = {name: n / cpu_seconds(work, 3) for name, (work, n) in ways.items()}
    peer = next(iter(speeds.values()))
    rows = [(name, f"{x:,.{x < 10:d}f}", f"{x / peer:,.0f}") for name, x in speeds.items()]
    print("## Decoding\n")
    print(
        "20 PMUs of 6 float polar phasors at 60 frames/s, checksums included. The figure is "
        "seconds of data for a second of CPU time, the best of three runs. The loopback rows "
        "include the sender, which runs in the same process, and the unwrapping and labelling of "
        "each frame.\n"
    )
    print(markdown_table(pd.DataFrame(rows, columns=["decoder", "× real time", "× the package"])))


def dated(frame):
    return frame.set_axis((START + pd.to_timedelta(frame.index, "s")).rename("time"))


def watched(*arguments):
    """CPU time and resident memory of `skpmu watch` after each analysis, and its alarms."""
    command = [sys.executable, "-m", "skpmu", "watch", *map(str, arguments)]
    samples, alarms = [], []
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT) as process:
        for line in process.stdout:
            if "of the data;" in line:
                seconds = (pd.Timestamp(line[:19]) - START).total_seconds() + 1
                cpu, memory = sum(process.cpu_times()[:2]), process.memory_info().rss / 1e6
                samples.append((seconds, cpu, memory))
            elif re.match(r"\S+ \S+  (event|.* raised):", line):
                alarms.append(line)
    assert process.returncode == 0
    return pd.DataFrame(samples, columns=["seconds", "cpu", "memory"]), alarms


def load(folder):
    grid = load_grid("ieee39")
    lines = [f"{line.from_bus}-{line.to_bus}" for line in grid.lines.itertuples()]
    sites = [f"B{bus}" for bus in range(1, 40)] + lines[:41]
    data = make_detailed(grid, duration=900, rate=60, sites=sites, random_state=0)
    assert data.frame.shape[1] == 200
    dated(data.frame).to_parquet(folder / "wide.parquet")
    samples, _ = watched(folder / "wide.parquet", "--grid", "ieee39", "--record", folder / "out")
    full = samples[samples["seconds"] >= 600]
    share = np.ptp(full["cpu"]) / np.ptp(full["seconds"])
    print("## The load of `skpmu watch`\n")
    print(
        "A replay of 900 s of the 39-bus system: 200 channels at 60 frames/s, the default window "
        "and step, with `--grid` and `--record`. The load is CPU time over the time of the data, "
        "in the last 300 s, when the window is full. Receiving adds the last row above.\n"
    )
    row = {"load (% of one core)": 100 * share, "memory (MB)": round(full["memory"].max())}
    print(markdown_table(pd.DataFrame([row])))


def hours(folder):
    frame = dated(make_detailed("wscc9", duration=3 * 3600, rate=10, random_state=0).frame)
    for hour, rows in frame.groupby(frame.index.hour):
        rows.to_parquet(folder / f"{hour:02d}.parquet")
    flags = ["--step", 600, "--grid", "wscc9", "--record", folder / "out"]
    samples, alarms = watched(*sorted(folder.glob("*.parquet")), *flags)
    peaks = samples.groupby(samples["seconds"] // 3600)["memory"].max()[:3]
    print("## Its memory over hours\n")
    print(
        "A replay of three hourly files of the 9-bus system under ambient conditions: 12 "
        "channels at 10 frames/s, with `--step 600`, `--grid` and `--record`. The table has the "
        f"largest resident size after an analysis. The run raised {len(alarms)} alarm(s).\n"
    )
    row = {f"{k} to {k + 1}": round(peak) for k, peak in enumerate(peaks)}
    print(markdown_table(pd.DataFrame([{"hours": "memory (MB)"} | row])))


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def tracked(files, n_workers):
    def run():
        start = time.process_time()
        result = track(RegressionTheoremA(), files, window=600, step=300, n_jobs=n_workers or None)
        return result, time.process_time() - start

    if not n_workers:
        result, cpu = run()
        return result.state_matrices, cpu, peak_megabytes(), None
    from distributed import Client

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=n_workers, **options) as client, joblib.parallel_config(backend="dask"):
        client.run(exec, "import skpmu.model_selection")
        before = sum(client.run(time.process_time).values())
        result, cpu = run()
        cpu += sum(client.run(time.process_time).values()) - before
        workers = max(client.run(peak_megabytes).values())
    return result.state_matrices, cpu, peak_megabytes(), workers


def archives(folder):
    files = [folder / f"{hour:03d}.parquet" for hour in range(72)]
    for hour, path in enumerate(files):
        frame = make_wscc9(duration=3600, rate=5, engine="linear", random_state=hour).frame
        dated(frame.set_axis(frame.index + 3600 * hour)).to_parquet(path)
    rows = []
    for days in (1, 3):
        own, serial = files[: 24 * days], None
        for n_workers in (0, 2):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                matrices, cpu, client, worker = fresh.submit(tracked, own, n_workers).result()
            serial = matrices if serial is None else serial
            rows.append(
                {
                    "days": days,
                    "files (MB)": round(sum(path.stat().st_size for path in own) / 1e6),
                    "windows": len(matrices) // matrices.shape[1],
                    "run": "Dask, 2 workers" if n_workers else "serial",
                    "CPU time (s)": cpu,
                    "peak memory (MB)": round(client),
                    "of a worker (MB)": round(worker) if worker else "",
                    "equals the serial result": ("no", "yes")[matrices.equals(serial)]
                    * bool(worker),
                }
            )
    print("## Archives\n")
    print(
        "`track(RegressionTheoremA(), files, window=600, step=300)` on hourly Parquet files of 6 "
        "states at 5 frames/s. Each row is a new process. CPU time is summed over the client and "
        "the workers, and memory includes Python and its libraries.\n"
    )
    print(markdown_table(pd.DataFrame(rows)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (decoder, load, hours, archives)}
    print("# Streams and archives\n")
    print(
        f"The output of `python benchmarks/streaming.py`, on {psutil.cpu_count()} shared "
        f"{platform.machine()} cores with Python {platform.python_version()}."
    )
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            print()
            parts[name](Path(scratch))
