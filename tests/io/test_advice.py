"""Every error that names an argument is cured by that argument, as the message spells it."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import skpmu.io
from skpmu.io import ReadError, _read
from skpmu.io.containers import _tables

KEYWORDS = "columns|rate|angle_unit|frequency_unit|nominal_frequency|dayfirst|timezone|chunksize"
ARGUMENT = re.compile(rf"\b({KEYWORDS})=(\{{.*?'\}}|'[^']*'|True|False|\d+(?:\.\d+)?)?")
K = np.arange(300)
T = K / 30
F = 60 + np.sin(T) / 100
STAMPS = pd.Timestamp("2024-02-01 10:00") + pd.to_timedelta(T, "s")
IRREGULAR = np.random.default_rng(0).exponential(0.03, 300).cumsum()
TWO_RATES = np.r_[np.arange(260) / 30, 9 + np.arange(40) / 50]


def table(**columns):
    return pd.DataFrame({"Time": T} | columns)


def at(start):
    return table(Time=STAMPS - STAMPS[0] + pd.Timestamp(start), Freq=F)


def stations(t, **columns):
    rows = [pd.DataFrame({"Time": t, "Where": name, **columns}) for name in "AB"]
    rows[1].iloc[:, 2] += 0.01
    return pd.concat(rows).sort_values("Time", kind="stable", ignore_index=True)


# Words of the message: the table, the arguments that provoke the error, and the remedies. A
# remedy lists the arguments of the message to follow, by position; a dict supplies the values
# that the message leaves to the user.
CASES = {
    "No PMU channel": (table(x=np.sin(T))[::2], {}, [[0], [1, 2]]),
    "if all are voltage angles": (pd.DataFrame({"x": np.sin(T)}), {}, [[1, 2, 3]]),
    "No time column": (pd.DataFrame({"clock": T, "Freq": F}), {}, [[0], [1]]),
    "several stations needs a time": (pd.DataFrame({"clock": T, "PMU": "A", "Freq": F}), {}, [[0]]),
    "No row has a readable stamp": (
        table(Time=STAMPS.strftime("25/03/2024 %H:%M:%S.%f"), Freq=F, clock=T),
        {"dayfirst": False},
        [[{"dayfirst": True}], [{"columns": {"clock": "time"}}], [{"rate": 30}, 3]],
    ),
    "states no unit": (pd.DataFrame({"t": 20 * K, "Freq": F}), {}, [[{"rate": 50}], [1]]),
    "the same stamp": (table(Time=0.0, Freq=F), {}, [[{"rate": 30}, 1]]),
    "Leave rate out": (table(Freq=F), {"rate": 10}, [[{"rate": None}]]),
    "no regular grid": (table(Time=IRREGULAR, Freq=F), {}, [[0], [{"rate": 10}]]),
    "lie on no regular": (
        table(Time=STAMPS[0] + pd.to_timedelta(IRREGULAR, "s"), Freq=F),
        {},
        [[0]],
    ),
    "The rate changes": (table(Time=TWO_RATES, Freq=F), {}, [[0]]),
    "repeat a stamp": (stations(T, Freq=F), {}, [[0], [{"rate": 30}, 2]]),
    "several runs or stations": (stations(IRREGULAR, delta_G1=F - 60), {}, [[0]]),
    "time base": (table(Time=1711360800, FRACSEC=K * 777, Freq=F)[:20], {}, [[{"rate": 30}]]),
    "is ambiguous: the day": (
        table(Time=STAMPS.strftime("%d/%m/%Y %H:%M:%S.%f"), Freq=F),
        {},
        [[0], [1]],
    ),
    "several meanings": (table(Time=STAMPS.astype(str) + " CST", Freq=F), {}, [[0]]),
    "occurs twice": (at("2024-10-27 02:30"), {"timezone": "Europe/Oslo"}, [[0]]),
    "does not exist in": (
        at("2024-03-31 02:30"),
        {"timezone": "Europe/Oslo"},
        [[{"timezone": "UTC"}]],
    ),
    "degrees or radians": (table(VoltageAng=np.sin(T)), {}, [[0], [1]]),
    "neither degrees nor radians": (table(VoltageAng=15_708 + K % 3), {}, [[0], [1]]),
    "the values behave as": (table(**{"V Angle [deg]": np.angle(np.exp(1j * T))}), {}, [[0]]),
    "neither near 50 or 60": (table(Freq=20 + 5 * np.sin(T), vm_A=1.0), {}, [[0], [1]]),
    "nor clearly a deviation": (table(Freq=F + 340), {}, [[1]]),
    "does not give": (table(omega_G1=F / 60), {}, [[0]]),
    "The unit of the speed": (
        table(delta_G1=0.5, delta_G2=0.3, **{"G1 Speed": F - 60, "G2 Speed": F - 60}),
        {"nominal_frequency": 60},
        [[0]],
    ),
    "rectangular part": (table(Freq=F, vi_A=1.0, vr_B=1.0), {}, [[0]]),
    "no usable value": (table(Freq=F, Status=0x8000), {}, [[{"columns": {"Status": "ignore"}}]]),
    "without chunksize": (
        pd.DataFrame(
            {"Time": np.arange(1800) / 30, "PMU": np.repeat(["A", "B"], 900), "Freq": 60.0}
        ),
        {"chunksize": 50},
        [[{"chunksize": None}]],
    ),
    "give no chunksize": (
        pd.DataFrame({"Time": np.arange(3000)[::-1] / 30, "Freq": 60.0}),
        {"chunksize": 50},
        [[{"chunksize": None}]],
    ),
}


@pytest.mark.parametrize("words", CASES)
def test_following_the_advice_works(read, monkeypatch, words):
    monkeypatch.setattr(_read, "BATCH_CELLS", 800)
    monkeypatch.setattr(_tables, "BLOCK_CELLS", 800)
    source, keywords, remedies = CASES[words]
    with pytest.raises(ReadError, match=words) as error:
        read(source, **keywords)
    named = ARGUMENT.findall(str(error.value))
    for remedy in remedies:
        followed = dict(keywords)
        for step in remedy:
            if isinstance(step, dict):
                assert next(iter(step)) in str(error.value)
            followed |= (
                step
                if isinstance(step, dict)
                else {named[step][0]: ast.literal_eval(named[step][1])}
            )
        frame, report = read(source, **followed)
        assert report.n_frames > 0.3 * len(frame) > 0


def test_no_error_with_such_advice_lacks_a_case():
    folder, untested = Path(skpmu.io.__file__).parent, []
    for path in [folder / "_read.py", *folder.glob("[dtf]*/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
                "ReadError",
                "UnusableFile",
            ):
                text = ast.unparse(node)
                gives_advice = re.search(rf"\b({KEYWORDS})=|advice|remedies|chunksize\.", text)
                is_misspelt = re.search("the spelling|neither a channel", text)
                if gives_advice and not is_misspelt and not any(words in text for words in CASES):
                    untested.append(text)
    assert not untested


@pytest.mark.parametrize(
    ("source", "override", "changed"),
    [
        (table(VoltageAng=100 + np.sin(T)), {"angle_unit": "rad"}, lambda f: f.iloc[0, 0] == 100),
        (table(Freq=F - 60), {"nominal_frequency": 50}, lambda f: f.iloc[0, 0] == 50),
        (table(Time=K, Freq=F), {"rate": 30}, lambda f: f.index[30] == 1),
        (
            table(Time=IRREGULAR, delta_G1=F - 60),
            {"rate": 10},
            lambda f: np.diff(f.index).min() > 0.09,
        ),
        (
            table(Time=STAMPS.strftime("%d.%m.%Y %H:%M:%S.%f"), Freq=F),
            {"dayfirst": False},
            lambda f: f.index[0].month == 1,
        ),
    ],
)
def test_an_assumption_names_the_argument_that_overrides_it(read, source, override, changed):
    frame, report = read(source)
    assert f"{next(iter(override))}=" in " ".join(report.assumptions)
    assert not changed(frame)
    assert changed(read(source, **override)[0])
