"""What the benchmarks share: seeds, and the parts of a page of results."""

import subprocess
import textwrap
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from skpmu.exceptions import EstimateWarning

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "63d56ad"
SHARED = ROOT.parent / "shared"  # other simulators' records


def unpack_commit(commit: str, folder: Path | str) -> None:
    """Put the package as it was at a commit into a folder."""
    packed = subprocess.check_output(["git", "archive", commit, "skpmu"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)


def run_seeds(trial: Callable[[int], Any], seeds: int | Iterable[int] = 20) -> pd.DataFrame:
    """A row of `trial(seed)`, a dict of figures, for each seed; a number n means 0 to n - 1."""
    seeds = range(seeds) if isinstance(seeds, int) else list(seeds)
    with warnings.catch_warnings():
        # Estimators are run outside their assumptions on purpose; the figures show the harm.
        warnings.simplefilter("ignore", EstimateWarning)
        return pd.DataFrame([trial(seed) for seed in seeds], index=pd.Index(seeds, name="seed"))


def markdown_table(frame: pd.DataFrame) -> str:
    """The columns of `frame`, without its index. Floats get three significant digits."""

    def line(cells: Iterable[Any]) -> str:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "| " + " | ".join(texts) + " |"

    rows = [line(row) for row in frame.itertuples(index=False)]
    return "\n".join([line(frame.columns), "|" + "---|" * frame.shape[1], *rows])


def opening(title: str, topic: str, method: str) -> str:
    """The head of docs/results/<topic>.md: its title, its command and its method."""
    text = textwrap.fill(" ".join(method.split()), 100, break_on_hyphens=False)
    return f"# {title}\n\nThe output of `python benchmarks/{topic}.py`.\n\n{text}\n"


def section(title: str, method: str, table: pd.DataFrame) -> None:
    print(f"## {title}\n\n{method}\n\n{markdown_table(table)}\n", flush=True)
