"""Folders, patterns, and the files among many that cannot be used."""

import gzip

import numpy as np
import pandas as pd
import pytest

from skpmu.io import ReadError

DAMAGED = {
    "empty.csv": b"",
    "header.csv": b"Timestamp,VoltageMag,VoltageAng,Frequency\n",
    "0 begun.csv": b"Timestamp,VoltageMag,VoltageAng,Frequency\n2024-03-25 10:0",
    "0 one row.csv": b"Time,Frequency\n0.5,60.01\n",
    "zeros.csv": bytes(5000),
    "cut.csv.gz": gzip.compress(b"Timestamp,Frequency\n" * 500)[:-20],
    "cut.parquet": b"PAR1" + bytes(100),
    "README.txt": b"Exported on Monday.\n",
    "lone.cfg": b"S,D,1999\n",
}


@pytest.fixture
def archive(signals, tmp_path):
    true, folder = signals(), tmp_path / "pmu [2024]"
    for part, name in enumerate(["a.csv", "b.csv", "later/c.csv"]):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        true.table().iloc[100 * part : 100 * part + 100].to_csv(folder / name, index=False)
    (folder / ".draft.csv").write_text("Timestamp,Frequency\n1999-01-01 00:00:00,50\n")
    return true, folder


def test_a_folder_and_a_pattern(archive, read, tmp_path):
    true, folder = archive
    true.check(read(folder)[0])
    true.check(read(tmp_path / "pmu*" / "**" / "*.csv")[0])
    assert len(read(str(tmp_path / "*" / "?.csv"))[0]) == 200
    with pytest.raises(ReadError, match=r"\*\.xlsx: No file"):
        read(tmp_path / "*.xlsx")


@pytest.mark.parametrize("chunksize", [None, 70])
def test_unusable_files_among_many_are_skipped_and_named(archive, read, chunksize):
    true, folder = archive
    for name, content in DAMAGED.items():
        (folder / name).write_bytes(content)
    frame, report = read(folder, chunksize=chunksize)
    true.check(pd.concat(frame) if chunksize else frame)
    assert set(report.skipped) == {str(folder / name) for name in DAMAGED}
    assert len(report.sources) == 3
    assert "Files skipped: '0 begun.csv'" in str(report)
    with pytest.raises(ReadError, match=r"empty\.csv: The file is empty"):
        read([folder / "empty.csv", folder / "zeros.csv"])


def test_a_question_is_no_reason_to_skip_a_file(archive, read):
    (archive[1] / "d.csv").write_text("Time,Frequency\n01/02/2024 10:00:00.0,60\n")
    with pytest.raises(ReadError, match=r"d\.csv.*ambiguous"):
        read(archive[1])


def test_a_sheet_is_chosen_by_name_or_position(read, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        for name, n_rows in (("Long", 20), ("Short", 10)):
            table = pd.DataFrame({"time": np.arange(n_rows) / 10, f"freq_{name}": 50.01})
            table.to_excel(book, sheet_name=name, index=False)
    assert "not 'Short'; sheet='Short' reads" in read(path)[1].assumptions[0]
    for sheet in ("Short", "short", 1, "1"):
        frame, report = read(path, sheet=sheet)
        assert (list(frame), report.assumptions) == (["freq_Short"], [])
    with pytest.raises(ReadError, match="no filled sheet 'Other', only 'Long', 'Short'"):
        read(path, sheet="Other")


def test_a_saved_frame_is_read_with_its_units(signals, read, tmp_path):
    table = signals().table().rename(columns={"VoltageMag": "Voltage Magnitude L-L [V]"})
    frame, _ = read(table)
    frame.to_parquet(tmp_path / "clip.parquet")
    for source in (frame, tmp_path / "clip.parquet"):
        assert read(source)[0].attrs == {"units": {"vm_pmu": "V LL"}}
