"""Programs written against a release keep working, and what it stored keeps opening."""

import gzip
import json
import pickle
import re
import runpy
from itertools import zip_longest
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skpmu import RegressionTheoremA
from skpmu.grid import load_grid

HERE = Path(__file__).parent
snapshot = SimpleNamespace(**runpy.run_path(HERE / "snapshot.py"))


def read(folder):
    offered = json.loads(gzip.decompress((folder / "offered.json.gz").read_bytes()))
    stored = pickle.loads(gzip.decompress((folder / "stored.pickle.gz").read_bytes()))
    return SimpleNamespace(folder=folder, stored=stored, **offered)


RELEASES = [read(path.parent) for path in sorted(HERE.glob("*/offered.json.gz"))]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda r: r.folder.name)


LATEST = RELEASES[-1]


def announced():
    """The words in code type under the changelog's "Upgrading" headings."""
    log = (HERE.parents[1] / "CHANGELOG.md").read_text(encoding="utf-8")
    steps = " ".join(re.findall(r"(?ms)^#+ Upgrading$(.*?)(?=^#|\Z)", log))
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]+)`", steps))))


def test_documented_names_and_parameters_stay_unless_announced():
    current, changed = snapshot.public_names(), set()
    for name, old in LATEST.names.items():
        if name not in current:
            changed.add(name.split(".")[-1])
        elif old is not None:
            new = current[name]
            now = zip_longest(old["positional"], new["positional"])
            changed |= {before for before, after in now if before not in (None, after)}
            for parameter, default in old["defaults"].items():
                if default not in (None, new["defaults"].get(parameter)):
                    changed.add(parameter)
            changed |= set(old["defaults"]) - set(new["defaults"])
    assert changed <= announced()


def test_documented_flags_and_json_keys_stay_unless_announced():
    current = snapshot.flags()
    gone = {flag for name, own in LATEST.flags.items() for flag in set(own) - set(current[name])}
    keys = set(LATEST.json) - snapshot.key_paths(snapshot.analysis(LATEST.folder))
    assert gone | {path.split("/")[-1] for path in keys} <= announced()


@pytest.mark.parametrize(
    ("release", "name"),
    [pytest.param(r, name, id=f"{r.folder.name}-{name}") for r in RELEASES for name in r.results],
)
def test_stored_estimators_give_their_results_resume_and_refit(release, name):
    model = pickle.loads(release.stored[name])
    first, second = snapshot.halves(release.folder, name)
    found = snapshot.results(model, second)
    for result, values in release.results[name].items():
        np.testing.assert_allclose(found[result], values, rtol=1e-4, atol=1e-6, err_msg=result)
    assert repr(clone(model)) == repr(model)
    snapshot.fit(model, name, first, second)


@each_release
def test_stored_grids_tables_and_results_open(release):
    stored = {name: pickle.loads(data) for name, data in release.stored.items()}
    grid = stored["grid"]
    np.testing.assert_allclose(grid.state_matrix(), release.grid, atol=1e-6)
    from_tables = load_grid(release.folder / "grid").without_line(*grid.open_lines()[0])
    np.testing.assert_allclose(from_tables.state_matrix(), release.grid, atol=1e-6)
    assert grid.with_loading(load=1.01).outages() == from_tables.outages()
    assert stored["quality"].to_dict()["rate"] == 10
    assert "frames/s" in str(stored["quality"])
    assert stored["diagnosis"].to_dict()["ok"]
    assert "whiteness" in repr(stored["diagnosis"])
    assert len(stored["track"].critical_eigenvalue) == 3
    assert len(stored["modal analysis"].modes) == 3


def test_a_stored_track_of_running_sums_has_the_matrix_of_each_window():
    track = pickle.loads(LATEST.stored["sliding track"])
    swings = pd.read_parquet(LATEST.folder / "swings.parquet")
    for time in track.times[[0, 20, -1]]:
        fit = RegressionTheoremA(plain=True).fit(swings.loc[: time + 0.01].iloc[-600:])
        np.testing.assert_allclose(track.state_matrices.loc[time], fit.state_matrix_, atol=1e-6)
        np.testing.assert_allclose(track.modes.loc[time, "eigenvalue"], fit.modes_["eigenvalue"])


@pytest.mark.parametrize("name", LATEST.detailed)
def test_stored_grids_keep_their_detailed_machines(name):
    found = np.linalg.eigvals(pickle.loads(LATEST.stored[name]).linearize(4))
    roots = np.array(LATEST.detailed[name]["real"]) + 1j * np.array(LATEST.detailed[name]["imag"])
    assert len(found) == len(roots)
    assert np.abs(roots[:, None] - found).min(axis=1).max() < 1e-3
