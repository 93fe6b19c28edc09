from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skpmu.cli import main
from skpmu.grid import load_grid
from skpmu.grid.formats._sources import CASES

SAMPLES, RAW = Path(__file__).parents[2] / "datasets", CASES / "valley" / "case.raw"
AMBIENT, SITES = SAMPLES / "valley_ambient.parquet", SAMPLES / "valley_sites.csv"


@pytest.fixture
def validated(capsys):
    def run(*arguments):
        status = main(["validate", *map(str, arguments)])
        return status, " ".join("".join(capsys.readouterr()).split())

    return run


def test_the_planted_errors_are_named_and_mended(validated, tmp_path):
    trip = pd.read_parquet(SAMPLES / "valley_trip.parquet").loc[2:8]
    trip.to_parquet(tmp_path / "trip.parquet")
    planned, page, dyr = (
        SAMPLES / "valley_planned.dyr",
        tmp_path / "page.html",
        tmp_path / "new.dyr",
    )
    flags = ["--grid", RAW, "--machines", planned, "--sites", SITES, "--html", page, "--dyr", dyr]
    status, text = validated(AMBIENT, tmp_path / "trip.parquet", *flags)
    assert status == 0
    assert text.startswith("Verdict")
    assert "gets the 0.78 Hz mode wrong" in text
    assert text.count("is to blame") == 2
    assert "G2 (bus 2) is to blame, by its PSS2A Ks1" in text
    assert "G4 (SouthportUnit, bus 4) is to blame, by its GENROU H" in text
    assert page.read_text().count("<img") == 3  # modes, spectra and the play-in

    key = ["unit", "model", "parameter"]
    old, new = (load_grid(RAW, one).parameters.set_index(key)["value"] for one in (planned, dyr))
    assert new["G4", "GENROU", "H"] == pytest.approx(3.6, rel=0.03)
    assert new["G2", "PSS2A", "Ks1"] == pytest.approx(3, rel=0.15)
    assert 2 < (old != new).sum() < 0.2 * len(old)
    assert "/ G4, an older steam station" in dyr.read_text()


def test_a_right_model_is_not_blamed(validated):
    status, text = validated(AMBIENT, "--grid", "valley", "--sites", SITES)
    assert (status, "do not contradict the model" in text) == (0, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--grid", "valley"], "has no place in the grid"),
        (["--grid", RAW, "--sites", SITES], "no machine data"),
        (["--grid", "valley", "--site", "Elm=B13"], "No record has the site 'Elm'"),
        (["--grid", "wscc9", "--dyr", "unused.dyr"], "not loaded from a dyr"),
    ],
)
def test_bad_input_is_named(validated, flags, message):
    status, text = validated(AMBIENT, *flags)
    assert (status, message in text) == (1, True), text


def test_the_demo_fits_a_screen_and_names_the_planted_errors(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert main(["demo"]) == 0
    text = capsys.readouterr().out
    assert len(text.splitlines()) <= 30
    rows = [line.split() for line in text.splitlines() if line.strip().startswith("G")]
    assert [row[:3] for row in rows] == [["G2", "PSS2A", "Ks1"], ["G4", "GENROU", "H"]]
    assert all(float(row[4]) == pytest.approx(float(row[5]), rel=0.1) for row in rows)
    assert "Verdict" in next(tmp_path.glob("*/demo.html")).read_text()


def test_a_fit_that_fails_is_told_first_and_blames_no_unit_outright(validated, tmp_path):
    frame = pd.read_parquet(AMBIENT).loc[:120]
    angles = frame.filter(regex="^[vi]a_").columns
    voltages = np.unwrap(frame.filter(like="va_"), axis=0)
    frame[angles] -= np.c_[voltages @ [0.5, 0.3, 0.2]]  # a weighted reference, which goes unseen
    frame.to_parquet(tmp_path / "relative.parquet")
    _, text = validated(tmp_path / "relative.parquet", "--grid", "valley", "--sites", SITES)
    assert "The calibration is in doubt" in text[:50]
    assert ("may be to blame" in text, "is to blame" in text) == (True, False)
