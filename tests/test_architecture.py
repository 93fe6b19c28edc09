import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import skpmu

FLOORS = [
    {"exceptions", "_typing", "_progress", "_released"},
    {"_doubts"},
    {"numerics", "frame"},
    {"estimators", "preprocessing", "io", "metrics", "grid"},
    {"observation"},
    {"detection", "datasets", "hybrid", "calibration"},
    {"model_selection", "plotting"},
    {"analysis"},
    {"report", "cli"},
    {"__init__", "__main__", "_migrations"},
]
FLOOR_OF = {room: floor for floor, rooms in enumerate(FLOORS) for room in rooms}
SIDEWAYS = {
    ("plotting", "model_selection"),
    ("cli", "report"),
    ("grid", "io"),
    ("estimators", "preprocessing"),
}


PACKAGE = Path(skpmu.__file__).parent


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            if name.startswith("skpmu.") and name != "skpmu.__version__":
                yield name


def test_imports_run_downward():
    faults = set()
    for path in PACKAGE.rglob("*.py"):
        room = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for other in {name.split(".")[1] for name in imported_names(path)} - {room}:
            downward = FLOOR_OF.get(other, len(FLOORS)) < FLOOR_OF[room]
            if not downward and (room, other) not in SIDEWAYS:
                faults.add((path.name, room, other))
    assert not faults


def test_no_imports_form_a_circle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {
            name if name in paths else name.rpartition(".")[0] for name in imported_names(path)
        }
        - {module}
        for module, path in paths.items()
    }
    # The sorter raises a CycleError that names the circle.
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(paths)


def test_importing_the_package_loads_no_heavy_library():
    program = (
        "import sys, pandas, sklearn.base; before = set(sys.modules); from skpmu import *;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert b"skpmu" in loaded.stdout.split()
    assert not {b"matplotlib", b"pypower"} & set(loaded.stdout.split())
