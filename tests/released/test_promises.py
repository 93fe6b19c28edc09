"""Programs written against a release keep working, and what it stored keeps opening."""

import gzip
import json
import pickle
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.base import clone

from skpmu.grid import load_grid

HERE = Path(__file__).parent
snapshot = SimpleNamespace(**runpy.run_path(HERE / "snapshot.py"))


def read(folder):
    offered = json.loads(gzip.decompress((folder / "offered.json.gz").read_bytes()))
    stored = pickle.loads(gzip.decompress((folder / "stored.pickle.gz").read_bytes()))
    return SimpleNamespace(folder=folder, stored=stored, **offered)


RELEASES = [read(path.parent) for path in sorted(HERE.glob("*/offered.json.gz"))]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda r: r.folder.name)


@each_release
def test_names_and_parameters_stay(release):
    current = snapshot.public_names()
    assert not set(release.names) - set(current)
    for name, old in release.names.items():
        if old is not None:
            new = current[name]
            assert new["positional"][: len(old["positional"])] == old["positional"], name
            for parameter, default in old["defaults"].items():
                assert parameter in new["defaults"], name
                assert default in (None, new["defaults"][parameter]), (name, parameter)


@each_release
def test_flags_and_json_keys_stay(release):
    current = snapshot.flags()
    for command, flags in release.flags.items():
        assert set(flags) <= set(current[command])
    assert not set(release.json) - snapshot.key_paths(snapshot.analysis(release.folder))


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
    model.fit([first] if "detector" in name else first)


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
