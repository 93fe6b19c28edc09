"""``skpmu scan`` on a small archive, in files of two minutes and blocks of four."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from skpmu.cli import _analyze, main
from skpmu.cli.scan import _blocks, _catalogue, _run
from skpmu.io import read_pmu

START = pd.Timestamp("2025-04-28 10:00")
TABLES = ["events.csv", "modes.csv", "oscillations.csv", "quality.csv"]
SCAN = ["scan", "archive", "--window", "240", "--out"]


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    """A trip at 239 s, forcing from 400 to 560 s, a frozen PMU from 620 s, no file at 720 s."""
    folder, rng = tmp_path_factory.mktemp("scan"), np.random.default_rng(0)
    time = np.arange(9600) / 10
    pole = np.exp(2 * np.pi * 0.5 * (1j - 0.08) / 10)
    mode = lfilter([1], [1, -pole], rng.normal(size=(len(time), 2)) @ [1, 1j]).real
    since = np.clip(time - 239, 0, None)
    values = 50 + 4e-4 * np.outer(mode, [1, -0.7, 0.3]) + 2e-4 * rng.normal(size=(len(time), 3))
    values += (0.15 * np.expm1(-since / 3) * np.exp(-since / 60))[:, None]
    values[:, 0] += 0.02 * np.sin(2 * np.pi * 1.3 * time) * ((time > 400) & (time < 560))
    values[6200:6900, 2] = values[6200, 2]
    frame = pd.DataFrame(
        values, START + pd.to_timedelta(time, "s"), ["freq_A", "freq_B", "freq_=C<b>"]
    )
    (folder / "archive").mkdir()
    for number in (0, 1, 2, 3, 4, 5, 7):
        frame.iloc[1200 * number : 1200 * (number + 1)].to_parquet(
            folder / f"archive/{number}.parquet"
        )
    whole = (folder / "archive/7.parquet").read_bytes()
    (folder / "archive/8.parquet").write_bytes(whole[: len(whole) // 2])
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main([*SCAN, "out", "--debug"]) == 0
    return folder


@pytest.fixture
def archive(scanned, tmp_path, monkeypatch):
    shutil.copytree(scanned / "archive", tmp_path / "archive")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_run, "index_page", lambda *_: "")  # the plots take most of the time
    return tmp_path / "archive"


def table(out, name):
    rows = pd.read_csv(Path(out, f"{name}.csv"))
    for end in ("start", "end"):
        rows[end] = (pd.to_datetime(rows[end], format="ISO8601") - START).dt.total_seconds()
    return rows


def tables(out):
    return [Path(out, name).read_text(encoding="utf-8") for name in TABLES]


def test_what_was_planted_is_found_once_across_files_and_blocks(scanned):
    out = scanned / "out"
    (event,) = table(out, "events").itertuples()
    assert (event.start, event.loss) == (pytest.approx(239, abs=0.5), "generation")
    assert read_pmu(out / event.clip)["freq_A"].min() == pytest.approx(event.nadir_hz, abs=0.01)
    assert "Disturbance at 10:03:59" in (out / event.page).read_text(encoding="utf-8")
    (line,) = table(out, "oscillations").itertuples()
    assert (line.start, line.end, line.frequency_hz) == pytest.approx((400, 560, 1.3), rel=0.01)
    modes = table(out, "modes")
    assert set(modes["mode"]) == {"M1"} and len(modes) == 4
    assert ((modes["damping_ratio"] - 0.08).abs() < 3 * modes["damping_se"]).all()
    faults = table(out, "quality").fillna("").round()[["site", "fault", "start", "end"]]
    assert faults.to_numpy().tolist() == [["'=C<b>", "frozen", 620, 690], ["", "dropout", 720, 840]]
    page = (out / "index.html").read_text(encoding="utf-8")
    assert "8.parquet" in page and event.page in page and "C<b>" not in page
    assert page.count("<img") == 3


def test_a_later_scan_reads_what_is_new_and_equals_one_from_scratch(
    scanned, archive, printed, monkeypatch
):
    (archive / "7.parquet").rename("7.parquet")
    printed(*SCAN, "archive/results")
    Path("7.parquet").rename(archive / "7.parquet")
    read, work = [], _run.scan_blocks
    monkeypatch.setattr(
        _run, "scan_blocks", lambda paths, *rest: read.extend(paths) or work(paths, *rest)
    )
    printed(*SCAN, "archive/results")
    assert {Path(path).name for path in read} == {"5.parquet", "7.parquet"}
    assert tables("archive/results") == tables(scanned / "out")


def test_an_interrupted_scan_leaves_the_earlier_results_whole(archive, printed, monkeypatch):
    printed(*SCAN, "out", "--end", "10:02:00")
    earlier = tables("out")

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_run, "scan_blocks", interrupt)
    assert main([*SCAN, "out"]) == 130
    assert tables("out") == earlier


def test_a_range_reads_no_file_outside_it_whole(archive, printed, monkeypatch):
    read = []

    def spy(path, chunksize, **options):
        read.extend([path.stem] * (chunksize is None))
        return read_pmu(path, chunksize=chunksize, **options)

    monkeypatch.setattr(_catalogue, "read_pmu", spy)
    printed(*SCAN, "out", "--start", "2025-04-28T10:07:30", "--end", "10:08:30")
    assert read == ["3", "4"]
    assert table("out", "oscillations")[["start", "end"]].to_numpy().tolist() == [[450, 510]]


def test_a_cluster_gives_the_same(scanned, archive, printed):
    distributed = pytest.importorskip("dask.distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        printed(*SCAN, "out", "--cluster", cluster.scheduler_address)
    assert tables("out") == tables(scanned / "out")


def test_nothing_of_the_user_s_is_replaced_and_a_later_format_is_refused(archive, refused):
    assert "holds the archive" in refused(*SCAN, "archive")
    Path("out/.skpmu").mkdir(parents=True)
    Path("out/.skpmu/files.json").write_text(json.dumps({"format_version": 99}))
    assert "later skpmu" in refused(*SCAN, "out")
    Path("mine").mkdir()
    Path("mine/index.html").write_text("mine")
    assert "--force" in refused(*SCAN, "mine")
    assert "None of the archive's files" in refused("scan", "archive/8.parquet", "--out", "new")


def test_a_site_that_no_file_has_is_refused(archive, refused):
    assert "no site 'D'" in refused(*SCAN, "out", "--site", "D=")


def test_every_event_of_a_block_has_its_page_and_clip(tmp_path, printed, monkeypatch):
    monkeypatch.setattr(_blocks, "event_page", lambda *_: "")
    monkeypatch.setattr(_run, "index_page", lambda *_: "")
    time = np.arange(2400) / 10
    volts = 1 + 1e-4 * np.random.default_rng(0).normal(size=(len(time), 2))
    volts -= 0.05 * (time // 18 % 2)[:, None]
    pd.DataFrame(volts, pd.Index(time, name="time"), ["vm_A", "vm_B"]).to_parquet(
        tmp_path / "a.parquet"
    )
    printed("scan", tmp_path / "a.parquet", "--out", tmp_path / "out")
    events = pd.read_csv(tmp_path / "out/events.csv")
    assert events["start"].tolist() == pytest.approx(np.arange(18, 240, 18), abs=0.2)
    assert all((tmp_path / "out" / name).is_file() for name in [*events["page"], *events["clip"]])


def test_analyze_sends_too_much_to_scan_unread(archive, refused, monkeypatch):
    monkeypatch.setattr("skpmu.analysis._pipeline._MOST_VALUES", 1e4)
    monkeypatch.setattr(_analyze, "read_pmu", pytest.fail)
    assert "skpmu scan" in refused("analyze", "archive")


@pytest.mark.parametrize("has_mode", [False, True])
def test_an_archive_in_which_nothing_happened_gets_its_page(tmp_path, has_mode):
    rng = np.random.default_rng(0)
    pole = np.exp(2 * np.pi * 0.5 * (1j - 0.08) / 10)
    mode = has_mode * lfilter([1], [1, -pole], rng.normal(size=2400)).real
    values = 50 + 4e-4 * np.outer(mode, [1, -0.7]) + 2e-4 * rng.normal(size=(2400, 2))
    stamps = START + pd.to_timedelta(np.arange(2400) / 10, "s")
    pd.DataFrame(values, stamps, ["freq_A", "freq_B"]).to_parquet(tmp_path / "calm.parquet")
    out = tmp_path / "out"
    assert main(["scan", str(tmp_path / "calm.parquet"), "--out", str(out), "--debug"]) == 0
    assert [len(pd.read_csv(out / name)) for name in TABLES] == [0, has_mode, 0, 0]
    assert "ALERT" not in (out / "index.html").read_text(encoding="utf-8")
