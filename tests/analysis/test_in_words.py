"""Each kind of finding as the commands tell it, with the figures that were planted."""

import re

import numpy as np
import pandas as pd
import pytest

from skpmu.cli import main
from skpmu.datasets import GeneratorTrip, LineTrip, LoadStep, make_detailed

START = pd.Timestamp("2025-03-01 10:00")


@pytest.fixture
def told(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, frame, *flags):
        frame.set_axis(START + pd.to_timedelta(frame.index, "s")).to_parquet("record.parquet")
        assert main([command, "record.parquet", *flags, "--debug"]) == 0
        return " ".join(capsys.readouterr().out.split())

    return run


def with_events(grid, seconds, events):
    return make_detailed(grid, duration=seconds, events=events, random_state=0).frame


def test_a_generator_s_trip(told):
    frame = with_events("wscc9", 30, {5: GeneratorTrip("G3")})
    text = told("analyze", frame, "--grid", "wscc9", "--events-csv", "a.csv", "--html", "a.html")
    (lost,) = re.findall(r"ALERT Disturbance at 10:00:05.0: loss of (\S+) MW of generation", text)
    assert float(lost) == pytest.approx(85, rel=0.03)
    assert "generator trip at bus 3" in text and "MW per 0.1 Hz" in text and "GW·s" in text
    assert pd.read_csv("a.csv", parse_dates=["time"])["time"].tolist() == [
        START + pd.Timedelta(seconds=5)
    ]


def test_a_line_s_trip(told):
    text = told("analyze", with_events("ieee39", 8, {4: LineTrip(22, 23)}), "--grid", "ieee39")
    assert "does not fit the record from about 10:00:04 on" in text
    assert "line circuit probability 22-23 1 1.00" in text


def test_a_load_s_step_in_a_stream(told):
    text = told("watch", with_events("wscc9", 20, {12: LoadStep(5, 0.2)}), "--grid", "wscc9")
    assert "10:00:12 event: The load at bus 5 rose" in text


def test_a_loss_of_synchronism(told):
    frame = with_events("wscc9", 30, {})
    frame[["va_G2", "ia_G2"]] += 0.3 * np.clip(frame.index.to_numpy()[:, None] - 20, 0, None) ** 2
    text = told("analyze", frame, "--html", "a.html")
    assert "ALERT Loss of synchronism from 10:00:2" in text and "voltage angle at G2 drifts" in text


def test_an_uneven_swing(told, make):
    time = np.arange(6000) / 10
    burst = 40 * make.mode([0.03], 600, hertz=0.9, seed=3) * ((time > 200) & (time < 330))
    text = told("analyze", make.frame(make.mode([0.08], 600) + burst), "--html", "a.html")
    (hertz,) = re.findall(r"ALERT Lasting swing at about (\S+) Hz", text)
    assert float(hertz) == pytest.approx(0.9, rel=0.05)


def test_a_growing_swing_in_a_stream(told, make):
    text = told("watch", make.frame(make.mode([0.08, -0.02], 90)), "--step", "200")
    assert re.search(r"growing swing raised: A swing at 0\.(39|40)\d Hz grows steadily", text)


@pytest.mark.parametrize(("size", "words"), [(20, "may be an artefact"), (0.1, "Too small to")])
def test_a_line_at_a_whole_number_of_hertz(told, make, size, words):
    line = size * np.sin(2 * np.pi * 2 * np.arange(6000) / 10)
    assert words in told("analyze", make.frame(make.mode([0.08], 600) + line))


def test_a_poorly_damped_mode_in_an_archive(told, make):
    text = told("scan", make.frame(make.mode([0.02], 1300)), "--out", "out")
    assert re.search(r"ALERT Poorly damped mode at 0\.(39|40)\d Hz", text)


def test_a_model_is_tested_on_an_event_alone(told):
    frame = with_events("valley", 5, {2: GeneratorTrip("G5")}).filter(regex="_G[45]$")
    text = told("validate", frame, "--grid", "valley")
    assert "do not contradict the model" in text and "too little ambient data" in text
    assert "G4 (bus 4)" in text and "G5 trips in this record" in text
