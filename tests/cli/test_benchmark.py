import shlex
import sys

import pandas as pd
import pytest

from skpmu import RegressionTheoremA
from skpmu.cli import main
from skpmu.model_selection import compare_estimators
from skpmu.model_selection._benchmark import classifier_scores

OWN = """
from skpmu import RegressionTheoremA

class Mine:
    def fit(self, X):
        self.state_matrix_ = RegressionTheoremA(lag=2).fit(X).state_matrix_.to_numpy()

class Broken:
    def fit(self, X):
        raise RuntimeError("<b>no</b>")
"""
SMALL = shlex.split("--systems wscc9 --windows 40 70 --alphas 1e-3 --seeds 1 --records 4")


def test_an_own_estimator_joins_the_tables_and_the_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "own_module.py").write_text(OWN)
    assert main(["benchmark", "own_module:Mine", "own_module:Broken", *SMALL]) == 0
    fits = pd.read_csv("benchmark/fits.csv")
    assert set(fits.dropna(subset="failure")["estimator"]) == {"own_module:Broken"}
    found = fits.query("estimator == 'own_module:Mine' and condition == 'clean' and window == 70")
    expected = compare_estimators({"": RegressionTheoremA(lag=2)}, ["wscc9"], windows=[70], seeds=1)
    assert found["matrix_error"].item() == pytest.approx(expected["matrix_error"].item())
    assert f"{100 * found['matrix_error'].item():.1f}" in capsys.readouterr().out
    assert set(fits.dropna(subset="alpha")["window"]) == {70}
    assert len(pd.read_csv("benchmark/detection.csv")) == 8
    page = (tmp_path / "benchmark/index.html").read_text(encoding="utf-8")
    assert page.count("<img") == 11 and "<b>no" not in page

    assert main(["benchmark", *SMALL]) == 1
    assert "--force" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name", ["no_such_module:A", "skpmu:Gone", "skpmu:HybridA", "builtins:int"]
)
def test_a_bad_estimator_is_named_before_the_work(name, tmp_path, capsys):
    assert main(["benchmark", name, "--out", str(tmp_path / "out")]) == 1
    assert name in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_outages_that_cannot_be_seen_count_only_in_the_whole():
    verdicts = pd.DataFrame(
        {"changed": [0, 0, 1, 1], "score": [-2, -1, 5, -3], "visible": [True, True, True, False]}
    )
    scores = classifier_scores(verdicts)
    assert scores[["auc", "auc_visible", "visible", "flagged_intact"]].tolist() == [0.5, 1, 0.5, 0]
