import ast
import subprocess
import sys
from pathlib import Path

import skpmu

FLOORS = [
    {"exceptions", "_typing"},
    {"numerics", "frame"},
    {"estimators", "preprocessing", "io", "metrics", "grid"},
    {"detection", "datasets"},
    {"model_selection", "plotting"},
    {"report", "cli"},
    {"__init__", "__main__"},
]
FLOOR_OF = {room: floor for floor, rooms in enumerate(FLOORS) for room in rooms}
SIDEWAYS = {("plotting", "model_selection"), ("cli", "report")}


def imported_rooms(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            if name.startswith("skpmu.") and name != "skpmu.__version__":
                yield name.split(".")[1]


def test_imports_run_downward():
    package = Path(skpmu.__file__).parent
    faults = set()
    for path in package.rglob("*.py"):
        room = path.relative_to(package).parts[0].removesuffix(".py")
        for other in set(imported_rooms(path)) - {room}:
            downward = FLOOR_OF.get(other, len(FLOORS)) < FLOOR_OF[room]
            if not downward and (room, other) not in SIDEWAYS:
                faults.add((path.name, room, other))
    assert not faults


def test_importing_the_package_loads_no_heavy_library():
    # pandas loads pyarrow for itself where it is installed.
    program = (
        "import sys, pandas, sklearn.base; before = set(sys.modules); from skpmu import *;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert b"skpmu" in loaded.stdout.split()
    assert not {b"matplotlib", b"pypower", b"pyarrow"} & set(loaded.stdout.split())
