"""What a release offers and stores. Run it with that release installed: snapshot.py FOLDER.

Use the lowest declared versions of the dependencies, whose pickles every later one opens.
"""

import contextlib
import gzip
import importlib
import inspect
import io
import json
import pickle
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import skpmu
from skpmu import datasets, model_selection, preprocessing
from skpmu.cli import main
from skpmu.grid import load_grid
from skpmu.io import read_pmu

PUBLIC = "datasets exceptions frame grid io metrics model_selection plotting preprocessing"
RESULTS = ("state_matrix_", "jacobian_", "damping_", "standard_errors_", "tau_", "modes_")
RESULTS += ("inertia_", "oscillations_")
# What an estimator is fitted on, by a word of its name.
RECORDS = {"load": "loads", "phasors": "phasors", "forced": "forced", "ringdown": "forced"}
RELEASE = Path(skpmu.__file__).parents[1]
RAW = """\
0,100,33,0,0,50
three machines, an inverter plant

1,'A',230,3,1,1,1,1,0
2,'B',230,2,1,1,1,1,0
3,'C',230,2,1,1,1,1,0
4,'D',230,2,1,1,1,1,0
0
3,'1',1,1,1,150,40
4,'1',1,1,1,180,30
0
0
1,'1',130,0,300,-300,1.03,0,200,0.002,0.25
2,'1',120,0,300,-300,1.02,0,150,0,0.3
3,'H',50,0,300,-300,1.01,0,80,0,0.3
4,'S',30,0,300,-300,1.0,0,40,0,1
0
1,3,'1',0.01,0.08,0.02
2,4,'1',0.01,0.09,0.02
3,4,'1',0.01,0.3,0.02
1,4,'1',0.01,0.25,0.02
0
0
Q
"""
DYR = """\
1 'GENROU' 1 6.5 0.05 0.7 0.05 4 1.5 1.8 1.7 0.3 0.55 0.25 0.2 0.1 0.4 /
1 'SEXS' 1 0.1 10 100 0.1 0 4 /
2 'GENCLS' 1 5 2 /
3 'GENSAL' H 5 0.05 0.1 3 1 1.1 0.7 0.25 0.2 0.1 0.1 0.4 /
4 'REGCA1' S 1 0.02 10 0.9 0.4 1.22 1.2 0.8 0.4 -1.3 0.02 0.7 99 -99 0.7 /
"""


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as stream, contextlib.suppress(SystemExit):
        main([str(argument) for argument in arguments])
    return stream.getvalue()


def signature_of(function):
    """The positional parameters in order, and every parameter's default if it is a literal."""
    parameters = inspect.signature(function).parameters.values()
    literal = (str, int, float, tuple, type(None))
    return {
        "positional": [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD],
        "defaults": {
            p.name: repr(p.default) if isinstance(p.default, literal) else None for p in parameters
        },
    }


def public_names():
    found = {}
    for module in map(importlib.import_module, ["skpmu", *(f"skpmu.{m}" for m in PUBLIC.split())]):
        for name in getattr(module, "__all__", [n for n in dir(module) if n[0] != "_"]):
            thing = getattr(module, name)
            members = {name: thing}
            if inspect.isclass(thing):
                own = (c for c in thing.__mro__ if c.__module__.startswith("skpmu"))
                names = {m for c in own for m in vars(c) if not m.startswith(("_", "set_"))}
                members |= {f"{name}.{m}": getattr(thing, m) for m in sorted(names)}
            for path, member in members.items():
                is_warning = inspect.isclass(member) and issubclass(member, Exception)
                has_signature = callable(member) and not is_warning
                found[f"{module.__name__}.{path}"] = signature_of(member) if has_signature else None
    return found


def flags():
    commands = re.findall(r"^    (\w+) ", printed("--help"), re.MULTILINE)
    return {c: sorted(set(re.findall(r"--\w[\w-]+\w", printed(c, "--help")))) for c in commands}


def key_paths(value, path=""):
    """The keys of a JSON document, down through its objects and lists."""
    if isinstance(value, list):
        return set().union(*(key_paths(item, path) for item in value))
    if not isinstance(value, dict):
        return {path}
    return {path}.union(*(key_paths(item, f"{path}/{key}") for key, item in value.items()))


def analysis(folder):
    arguments = [folder / "swings.parquet", "--grid", "wscc9_paper", "--json", "-"]
    return json.loads(printed("analyze", *arguments))


def in_the_manual(names):
    """Those of the names, flags or JSON paths whose last word the release's manual shows."""
    manual = " ".join(page.read_text() for page in (RELEASE / "docs").glob("*.md"))
    words = set(re.findall(r"[\w-]+", manual))
    return [name for name in names if re.split("[./]", name)[-1] in words]


def halves(folder, name):
    record = next((stem for word, stem in RECORDS.items() if word in name), "swings")
    frame = pd.read_parquet(folder / f"{record}.parquet")
    frame = frame.reset_index() if "time column" in name else frame
    return frame.iloc[: len(frame) // 2], frame.iloc[len(frame) // 2 :]


def fit(model, name, first, second):
    return model.fit([first] if "detector" in name else second if "ringdown" in name else first)


def results(model, frame):
    """What a stored estimator says, as lists of floats, before and after it resumes its stream."""
    found = {name: getattr(model, name) for name in RESULTS if hasattr(model, name)}
    if hasattr(model, "p_values"):
        found["changed"] = model.predict([frame]).astype(float)
    elif hasattr(model, "modes_with"):
        del found["state_matrix_"]  # large; its modes stand for it
    elif hasattr(model, "start_"):
        pass  # a ringdown predicts only its own window
    elif hasattr(model, "predict") or hasattr(model, "transform"):
        found["output"] = (getattr(model, "predict", None) or model.transform)(frame).tail(3)
    if hasattr(model, "partial_fit"):
        model.partial_fit(frame)
        found |= {f"resumed {name}": getattr(model, name) for name in RESULTS if name in found}
    tables = {name: pd.DataFrame(value).select_dtypes("float") for name, value in found.items()}
    return {f"{n} {c}": table[c].tolist() for n, table in tables.items() for c in table}


def estimators(grid):
    M, coi = grid.inertia, preprocessing.CenterOfInertia
    return {
        "adaptive": skpmu.RegressionTheoremA(alpha=1e-3, adaptive=True),
        "windowed": skpmu.RegressionTheoremA(lag=2, window=30),
        "constrained": skpmu.MaxLikelihoodA(constrained=True),
        "lyapunov": skpmu.LyapunovJacobian(M, grid.damping),
        "equation 12": skpmu.LyapunovJacobian(M, exact=False),
        "damping": skpmu.DampingEstimator(M, 0.01),
        "loads": skpmu.LoadTauEstimator(),
        "structured": skpmu.StructuredA(M),
        "structured without inertia": skpmu.StructuredA(),
        "pipeline": make_pipeline(
            preprocessing.DropBadChannels(),
            preprocessing.MaskGlitches(),
            coi(M, keep_speed=True),
            preprocessing.Detrend(),
            skpmu.StructuredA(M),
        ),
        "modes": skpmu.ModeEstimator(),
        "reference": preprocessing.ReferenceMachine("G3"),
        "time column": coi(M),
        "detector": skpmu.TopologyChangeDetector(grid),
        "detector without grid": skpmu.TopologyChangeDetector(),
        "detector on phasors": skpmu.TopologyChangeDetector(load_grid("wscc9")),
        "hybrid on phasors": skpmu.HybridA(load_grid("wscc9")),
        "inertia on phasors": skpmu.InertiaEstimator(load_grid("wscc9")),
        "inertia on phasors without grid": skpmu.InertiaEstimator(),
        "forced": skpmu.ForcedOscillationLocator(),
        "ringdown": skpmu.RingdownEstimator(),
    }


def write(folder):
    folder.mkdir()
    shutil.copytree(RELEASE / "datasets" / "own_grid", folder / "grid")
    (folder / "case.raw").write_text(RAW)
    (folder / "case.dyr").write_text(DYR)
    grid, options = load_grid("wscc9_paper"), {"rate": 10, "duration": 160, "random_state": 0}
    swings = datasets.make_ambient(grid, **options).frame
    loads = datasets.make_ambient("wscc9_paper_load", **options).frame.filter(regex="^(g|b|vm)_")
    records = {
        "swings": swings,
        "loads": loads,
        "phasors": datasets.make_detailed("wscc9", **options | {"rate": 15}).frame,
        "forced": datasets.make_detailed(
            "wscc9",
            forcing=datasets.Forcing("G2", 0.7, 0.01, end=80),
            events={100: datasets.Brake(8, 0.2)},
            **options,
        ).frame,
    }
    for name, frame in records.items():
        frame.astype("float32").to_parquet(folder / f"{name}.parquet")

    stored, expected = {}, {}
    for name, model in estimators(grid).items():
        first, second = halves(folder, name)
        stored[name] = pickle.dumps(fit(model, name, first, second))
        expected[name] = results(pickle.loads(stored[name]), second)
    model, own = skpmu.RegressionTheoremA(), load_grid(folder / "grid")
    values = {
        "grid": own.without_line(*own.outages()[0]),
        "psse grid": load_grid(folder / "case.raw", folder / "case.dyr"),
        "detailed grid": load_grid("ieee39").with_damping(0.001).without_line(22, 23),
        "quality": read_pmu(folder / "swings.parquet", return_report=True)[1],
        "diagnosis": model_selection.diagnose(model.fit(swings), swings),
        "track": model_selection.track(model, swings, window=60, step=50),
        "sliding track": model_selection.track(model, swings, window=60, step=2),
        "modal analysis": skpmu.ModalAnalysis(model.state_matrix_),
    }
    stored |= {name: pickle.dumps(value) for name, value in values.items()}
    (folder / "stored.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored)))
    names = public_names()
    offered = {
        "names": {name: names[name] for name in in_the_manual(names)},
        "flags": {command: in_the_manual(own) for command, own in flags().items()},
        "json": in_the_manual(sorted(key_paths(analysis(folder)))),
        "detailed": {
            name: {"real": list(roots.real), "imag": list(roots.imag)}
            for name in ("psse grid", "detailed grid")
            for roots in [np.linalg.eigvals(values[name].linearize(4))]
        },
        "results": expected,
        "grid": values["grid"].state_matrix().to_numpy().tolist(),
    }
    (folder / "offered.json.gz").write_bytes(gzip.compress(json.dumps(offered).encode()))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
