import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

from skpmu.grid import load_grid

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


def test_streaming_recovers_after_a_trip_and_sooner_with_the_adaptive_alpha(benchmark_module):
    paper = benchmark_module("_replication.sheng_wang")
    outcome = paper.recovery(0, step=50, duration=2000)
    fixed, adaptive = outcome[paper.FIXED], outcome[paper.NOTICED]
    assert 0 < adaptive[paper.RECOVERY] < fixed[paper.RECOVERY] <= 1600
    assert adaptive["delay in noticing (s)"] < 2
    assert adaptive["no other change noticed"]
    for figures in (fixed, adaptive):
        assert figures["error in the last 200 s (%)"] < 1.1 * figures["error before the trip (%)"]


@pytest.mark.parametrize(
    ("published", "mark"), [(0.9, "published below"), (1.0, None), (18.1, "published above")]
)
def test_the_verdict_follows_from_the_range(benchmark_module, published, mark):
    page = benchmark_module("_replication.page")
    study = page.Study(
        "Title",
        "Setting.",
        lambda seed: {"paper's": {"error": float(seed)}, "other": {"error": 100.0 + seed}},
        {"error": published},
        {("error",): "The cause."},
        unjudged=("other",),
    )
    text = page.study_section(study, study.run())
    assert "| 10 (1 to 18)" in text
    assert text.count("**published") == ("The cause." in text) == (mark is not None)
    assert mark is None or mark in text


def test_a_seed_without_a_value_is_not_left_out_in_silence(benchmark_module):
    with pytest.raises(ValueError, match="no value"):
        benchmark_module("_replication.page").spread(pd.Series([1.0, np.nan, 2.0]))


def test_a_printed_matrix_agrees_only_to_its_last_place(benchmark_module):
    exact = benchmark_module("_replication.page").Exact
    assert exact("J", "1.00 2.00; 3.00 -4.00", [[1.004, 2], [3, -4.009]]).agrees
    assert not exact("J", "1.00 2.00; 3.00 -4.00", [[1.004, 2], [3, -4.02]]).agrees


def test_euler_records_have_the_covariance_of_the_euler_scheme(benchmark_module):
    records = benchmark_module("_replication.records")
    grid, step = load_grid("wscc9_paper"), 0.04
    B = np.vstack([np.zeros((2, 2)), 0.01 * np.eye(2)])
    made = records.sampled_and_euler(grid, 0, step, coi_input=B, duration=4000, rate=5)
    frame = records.to_coi(made["Euler, 0.04 s"], grid)
    transition = np.eye(4) + step * grid.state_matrix("coi").to_numpy()
    # At this step the variances are over half as large again as the continuous process's.
    expected = scipy.linalg.solve_discrete_lyapunov(transition, step * B @ B.T)
    np.testing.assert_allclose(frame.var(), np.diag(expected), rtol=0.15)


def test_the_page_has_every_study_and_each_paper_its_script(benchmark_module):
    text = (ROOT / "docs" / "replication.md").read_text(encoding="utf-8")
    for paper in benchmark_module("replication").PAPERS:
        assert (ROOT / "examples" / "papers" / paper.script).exists()
        for study in paper.studies:
            assert f"### {study.title}" in text
            assert all(f"| {row} | {value:.5g} |" in text for row, value in study.published.items())
