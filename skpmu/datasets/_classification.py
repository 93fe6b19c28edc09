"""Labelled records for topology-change detection."""

import warnings
from collections.abc import Iterator
from itertools import cycle
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skpmu._typing import Seed
from skpmu.datasets._ambient import as_generator, load_damped, make_ambient
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed
from skpmu.grid import Grid, Line
from skpmu.grid._network import OperatingPointError, line_name

_ATTEMPTS = 20


def make_topology_classification(
    grid: Grid | str | Path = "ieee39_paper",
    n_records: int = 100,
    duration: float = 60.0,
    random_state: Seed = None,
    *,
    spread: float = 0.05,
    return_lines: bool = False,
    **options: Any,
) -> tuple[Any, ...]:
    """Simulate records of a grid that is intact in half of them and lacks a line in the rest.

    Each record has its own loads and dispatch, and runs at nominal frequency, so that a shifted
    mean angle or speed does not give its label away. The outages cycle evenly through
    :meth:`Grid.outages <skpmu.grid.Grid.outages>` in a random order, and the records are shuffled.

    Parameters
    ----------
    grid : Grid, str or path, default="ieee39_paper"
        The assumed grid. The name "ieee145" is run with D = M, as in :func:`make_ieee145`.
    n_records : int, default=100
        Number of records. An odd one is intact.
    duration : float, default=60
        Length of each record in seconds.
    random_state : int, Generator or RandomState, optional
        The same seed gives the same records.
    spread : float, default=0.05
        Each load and each machine's power is scaled by its own factor, uniform within
        1 ± spread, before the power flow is solved and the line is tripped.
    return_lines : bool, default=False
        Also return the line that each record lacks.
    **options
        The keywords of :func:`make_ambient`. Here ``engine`` defaults to "linear".

    Returns
    -------
    X : list of DataFrame
        The PMU frames.
    y : ndarray of shape (n_records,)
        0 where the grid is intact, 1 where a line is out.
    lines : list of Line or None
        With ``return_lines``: the line that is out, or None.

    Warns
    -----
    DataWarning
        If outages were left out because the grid has no stable equilibrium after them.

    Examples
    --------
    >>> from skpmu.datasets import make_topology_classification
    >>> X, y = make_topology_classification("wscc9_paper", 4, duration=10, random_state=0)
    >>> X[0].shape, int(y.sum())
    ((500, 6), 2)
    """
    if not isinstance(n_records, Integral) or n_records < 2:
        raise ValueError(f"n_records must be a whole number of at least 2, got {n_records!r}.")
    if not 0 <= spread < 1:
        raise ValueError(f"spread must be a fraction from 0 to below 1, got {spread}.")
    if "events" in options:
        raise ValueError("events would falsify the labels. Use make_ambient for such records.")
    grid, rng = load_damped(grid), as_generator(random_state)
    options = {"duration": duration, "engine": "linear", "restore_frequency": True} | options
    # Settle the default noise once, so that it cannot differ between the classes.
    options["noise"] = make_ambient(grid, random_state=0, **options).sigma

    outages = _survivable_outages(grid, rng)
    lines = [next(outages) if k % 2 else None for k in range(n_records)]
    lines = [lines[k] for k in rng.permutation(n_records)]
    X = [_record(grid, line, spread, rng, options) for line in lines]
    y = np.array([line is not None for line in lines], dtype=int)
    return (X, y, lines) if return_lines else (X, y)


def _survivable_outages(grid: Grid, rng: np.random.Generator) -> Iterator[Line]:
    outages, kept, lost = grid.outages(), [], []
    for line in (outages[k] for k in rng.permutation(len(outages))):
        try:
            _ = grid.without_line(*line).angles
        except OperatingPointError:
            lost.append(line)
        else:
            kept.append(line)
    if not kept:
        raise ValueError(f"Every single outage islands {grid!r} or leaves it no equilibrium.")
    if lost:
        names = listed(map(line_name, sorted(lost)))
        message = f"No record lacks the line(s) {names}: the grid has no equilibrium without."
        warnings.warn(message, DataWarning, stacklevel=3)
    return cycle(kept)


def _record(
    grid: Grid, line: Line | None, spread: float, rng: np.random.Generator, options: dict[str, Any]
) -> pd.DataFrame:
    """One frame. An operating point that the grid cannot hold is drawn again."""
    for _ in range(_ATTEMPTS):
        load = rng.uniform(1 - spread, 1 + spread, len(grid.loads))
        dispatch = rng.uniform(1 - spread, 1 + spread, len(grid.machines))
        try:
            moved = grid.with_loading(load=load, dispatch=dispatch)
            actual = moved if line is None else moved.without_line(*line)
            return make_ambient(actual, random_state=rng, **options).frame
        except OperatingPointError as error:
            failure = error
    which = "" if line is None else f" without line {line_name(line)}"
    raise ValueError(
        f"{grid!r}{which} failed at {_ATTEMPTS} operating points in a row; a smaller spread "
        f"may help. The last reason: {failure}"
    ) from failure
