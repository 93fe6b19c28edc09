"""How the command treats the terminal, files and mistakes."""

import base64
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import skpmu


@pytest.fixture
def short(saved, rotors):
    """A record that is too short to take any time."""
    return saved(rotors.iloc[:40])


def test_the_version_needs_no_heavy_import():
    command = [sys.executable, "-X", "importtime", "-m", "skpmu", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"skpmu {skpmu.__version__}\n"
    assert "numpy" not in done.stderr


def test_a_closed_pipe_is_no_error_and_costs_no_file(short):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "skpmu", "analyze", short, "--json", "out.json"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")
    assert json.loads(Path("out.json").read_text())["quality"]["n_frames"] == 40


def test_the_report_is_self_contained_and_names_stay_text(printed, saved, rotors):
    name = r"<script>$\x$[red]&"
    record = saved(rotors.rename(columns=lambda column: column.replace("G3", name)))
    assert f"speed at {name}" in printed("analyze", record, "--html", "report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert r"speed at &lt;script&gt;$\x$[red]&amp;" in page
    links = re.findall(r'(?:src|href)="([^"#]*)"', page)
    images = [base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in links]
    # The record, the spectrum, the modes and their shapes.
    assert [image[1:4] for image in images] == [b"PNG"] * 4


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("absent.csv", "absent.csv: No such file"),
        ("--rate fast", "--rate: must be a positive number"),
        ("--rate 7", "--rate 7 does not fit"),
        ("--timezone Mars", "--timezone 'Mars' is unknown"),
        ("--columns nothing=va", "--columns names 'nothing'"),
        ("--start 9 --end 3", "is not before --end"),
        ("--start 900", "no data between --start and --end"),
        ("--start -1", "cannot be -1"),
        ("--end 10:00", "the record has no dates"),
        ("--grid atlantis", "--grid 'atlantis' is no folder"),
        ("--machines record.csv", "name, x'd, H"),
        ("--html out.json", "name the same file"),
        ("--html record.csv --force", "is an input"),
        ("--html . --force", "is a folder"),
        ("--html no/where.html", "its folder does not exist"),
        ("--frobnicate", "unrecognized arguments"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(refused, short, flags, expected):
    before = Path(short).read_bytes()
    assert expected in refused("analyze", short, *flags.split(), "--json", "out.json")
    assert (os.listdir(), Path(short).read_bytes()) == ([short], before)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("name,H\nA,5\nB,4", "the record's sites are 'G1'"),
        ("name,H\nG1,5\nG2,4", "machine(s) 'G3'"),
        ("name,H\nG1,5\nG1,4", "a name of its own"),
        ("name,x'd,H\nG1,0.1,5\nG2,0.1,n/a\nG3,0.1,-3", "H of 'G2', 'G3' must be a positive"),
        ("name,H\nG1,5\nG2,4\nG3,3,5", "as many cells"),
        ("name,x'd (%),H\nG1,30,5\nG2,30,4", "must be per unit"),
        ("name,H,MVA\nG1,5,200\nG2,4,200", "--base-mva"),
        ("name,Xd\nG1,1.8\nG2,1.8", "name, x'd, H"),
    ],
)
def test_a_wrong_machine_table_is_refused(refused, short, table, expected):
    Path("machines.csv").write_text(table)
    assert expected in refused("analyze", short, "--machines", "machines.csv")


def test_an_existing_output_is_refused_first_and_replaced_only_by_force(printed, refused, short):
    Path("out.json").write_text("mine")
    assert "--force" in refused("analyze", "absent.csv", "--json", "out.json")
    assert "No such file" in refused("analyze", "absent.csv", "--json", "out.json", "--force")
    assert Path("out.json").read_text() == "mine"
    printed("analyze", short, "--json", "out.json", "--force")
    assert json.loads(Path("out.json").read_text())["format_version"] == 1


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_refused_unread(refused, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert "is a pipe" in refused("analyze", tmp_path / "pipe")


def test_another_name_of_the_input_is_not_overwritten(refused, short):
    os.link(short, "twin.json")
    assert "is an input" in refused("analyze", short, "--json", "twin.json", "--force")


def test_a_full_disk_leaves_every_file_as_it_was(refused, short, monkeypatch):
    room = [None]

    def fsync(descriptor):
        if not room:
            raise OSError(28, "No space left on device")
        room.pop()

    Path("out.json").write_text("mine")
    monkeypatch.setattr(os, "fsync", fsync)
    line = refused("analyze", short, "--json", "out.json", "--html", "out.html", "--force")
    assert "out.html: No space left" in line
    assert sorted(os.listdir()) == ["out.json", short]
    assert Path("out.json").read_text() == "mine"
