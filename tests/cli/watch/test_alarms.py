"""The rules by which alarms rise and clear, on scripted analyses."""

import json

import numpy as np
import pandas as pd
import pytest

from skpmu.analysis._modes import MODE_COLUMNS
from skpmu.cli.watch._alarms import Condition, Latch, Log
from skpmu.cli.watch._conditions import low_damping


def history(analyses):
    """The number of the analysis, 20 s apart, at which each entry was made."""
    entries = []
    latch = Latch("test", Log(None, entries.append))
    for number, conditions in enumerate(analyses):
        latch.update(conditions, number, 20.0 * number)
    return [(entry["time"], entry["state"]) for entry in entries]


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("A.A.A.A", []),
        ("??????", []),
        ("AA.A..A..A", [(1, "raised")]),
        ("AA??????...", [(1, "raised"), (10, "cleared")]),
        ("AABABABB", [(1, "raised"), (7, "updated")]),
        ("AA...AA", [(1, "raised"), (4, "cleared"), (6, "raised")]),
    ],
)
def test_an_alarm_needs_confirming_and_outlasts_a_lapse(script, expected):
    """A letter is a sure condition with that source, ? an unsure one, and a dot none."""
    analyses = [
        [] if mark == "." else [Condition(0.7 + 0.005 * (k % 3), mark != "?", "", {}, mark)]
        for k, mark in enumerate(script)
    ]
    assert history(analyses) == expected


def test_each_frequency_has_its_own_alarm():
    slow, fast = (Condition(frequency, True, "", {}) for frequency in (0.3, 1.1))
    analyses = [[slow], [slow, fast], [fast, slow], [fast], [fast], [fast]]
    assert history(analyses) == [(1, "raised"), (2, "raised"), (5, "cleared")]


def test_damping_that_hovers_at_the_limit_does_not_flicker():
    def analysis(damping, sustained=()):
        row = [0.5, 0, 0.5, 0.5, damping, 0.004, damping - 0.008, damping + 0.008, "va_A"]
        modes = pd.DataFrame([row], columns=MODE_COLUMNS)
        return low_damping(modes, pd.Series(sustained, dtype=float), 0.03)

    hovering = [analysis(damping) for damping in [0.029, 0.031] * 5]
    undamped = [analysis(0.1, sustained=[0.5])] * 5
    script = hovering + [analysis(0.02)] * 2 + hovering + undamped + [analysis(0.05)] * 3
    assert history(script) == [(11, "raised"), (29, "cleared")]


def test_the_log_is_strict_json_after_a_line_that_was_cut(tmp_path):
    path = tmp_path / "alarms.jsonl"
    path.write_text('{"time": "2024')
    log = Log(path, lambda entry: None)
    log.add(pd.Timestamp("2024"), "event", "raised", "a\nb", {"x": np.nan, "y": (np.int64(5),)})
    cut, line = path.read_text().splitlines()
    entry = json.loads(line, parse_constant=pytest.fail)
    assert cut == '{"time": "2024'
    assert (entry["time"], entry["x"], entry["y"]) == ("2024-01-01T00:00:00.000", None, [5])
