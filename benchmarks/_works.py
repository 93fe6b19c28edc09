"""One piece of work in a process of its own, so that its peak memory is its own. Linux only.

``python _works.py FOLDER RECORD GRID WORK`` prints its CPU seconds and megabytes after the imports.
It uses only what the last release has too, unless the work is newer.
"""

import contextlib
import importlib
import io
import json
import pkgutil
import re
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import skpmu
from skpmu.cli import main
from skpmu.grid import load_grid

_LEAST_SECONDS = 0.5  # a quicker work is repeated, and its best time counts


def megabytes(kind: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{kind}:\s*(\d+)", status)[0]) * 1024 / 1e6


def everything() -> dict[str, Any]:
    """The public names, with every module imported that a work would import on the way."""
    names: dict[str, Any] = {"np": np, "pd": pd}
    for module in pkgutil.walk_packages(skpmu.__path__, "skpmu."):
        if not module.name.endswith("__main__"):
            with contextlib.suppress(ImportError):
                found = importlib.import_module(module.name)
                names |= {name: getattr(found, name) for name in getattr(found, "__all__", ())}
    for module in ("matplotlib.pyplot", "pyarrow.parquet", "pyarrow.csv"):
        importlib.import_module(module)
    return names


def command(*arguments: Any) -> None:
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        status = main(list(map(str, arguments)))
    if status not in (0, None):
        raise RuntimeError(err.getvalue()[-300:])


def floor(values: np.ndarray) -> np.ndarray:
    early, late = values[:-1], values[1:]
    return np.linalg.solve(early.T @ early, early.T @ late)


def measured(folder: Path, record: str, grid: str, work: str) -> dict[str, float]:
    names = everything() | {"command": command, "floor": floor, "folder": folder}
    if "VAR" in work:
        names["VAR"] = importlib.import_module("statsmodels.tsa.api").VAR
        names["logm"] = importlib.import_module("scipy.linalg").logm
    before = megabytes("VmRSS")
    names |= {"file": folder / f"{record}.parquet", "grid": load_grid(grid) if grid else None}
    if re.search(r"\b(X|values)\b", work):
        values = np.load(folder / f"{record}.npy")
        index, columns = json.loads((folder / f"{record}.json").read_text())
        names |= {"X": pd.DataFrame(values, index, columns, copy=False), "values": values}
    if (inertia := folder / f"{record}_inertia.json").exists():
        names["inertia"] = pd.read_json(inertia, typ="series")
    code, times = compile(work, "work", "exec"), list[float]()
    while sum(times) < _LEAST_SECONDS or (len(times) < 3 and sum(times) < 3 * _LEAST_SECONDS):
        started = time.process_time()
        exec(code, names)
        times.append(time.process_time() - started)
    return {"seconds": min(times), "MB": megabytes("VmHWM") - before}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measured(Path(sys.argv[1]), *sys.argv[2:])))
