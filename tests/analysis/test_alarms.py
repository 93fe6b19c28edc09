"""The rules by which alarms rise and clear, on scripted analyses."""

import pandas as pd
import pytest

from skpmu.analysis._alarms import Condition, Latch
from skpmu.analysis._conditions import low_damping
from skpmu.analysis._modes import MODE_COLUMNS


def history(analyses):
    """The number of the analysis, 20 s apart, at which each notice was given."""
    notices = []
    latch = Latch("test", notices.append)
    for number, conditions in enumerate(analyses):
        latch.update(conditions, number, 20.0 * number)
    return [(notice.time, notice.state) for notice in notices]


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
        [] if mark == "." else [Condition(0.7 + 0.005 * (k % 3), mark != "?", {}, None, mark)]
        for k, mark in enumerate(script)
    ]
    assert history(analyses) == expected


def test_each_frequency_has_its_own_alarm():
    slow, fast = (Condition(frequency, True, {}) for frequency in (0.3, 1.1))
    analyses = [[slow], [slow, fast], [fast, slow], [fast], [fast], [fast]]
    assert history(analyses) == [(1, "raised"), (2, "raised"), (5, "cleared")]


def test_damping_that_hovers_at_the_limit_does_not_flicker():
    def analysis(damping, sustained=()):
        row = [0.5, 0, 0.5, 0.5, damping, 0.004, damping - 0.008, damping + 0.008, "va_A"]
        modes = pd.DataFrame([row], columns=MODE_COLUMNS)
        return low_damping(modes.assign(forced=False), list(sustained), 0.03)

    hovering = [analysis(damping) for damping in [0.029, 0.031] * 5]
    undamped = [analysis(0.1, sustained=[0.5])] * 5
    script = hovering + [analysis(0.02)] * 2 + hovering + undamped + [analysis(0.05)] * 3
    assert history(script) == [(11, "raised"), (29, "cleared")]


def test_only_a_live_channel_clears_its_alarm():
    notices = []
    latch = Latch("test", notices.append, n_sure=1)
    latch.update([Condition(0.7, True, {}, channel="freq_C")], 0, 0.0)
    for number in range(1, 20):
        latch.update([], number, 20.0 * number, live=["freq_A", *["freq_C"] * (number >= 10)])
    assert [(notice.time, notice.state) for notice in notices] == [(0, "raised"), (12, "cleared")]
