"""Labelled records for topology-change detection."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skpmu._doubts import Doubt, voice
from skpmu._typing import Seed
from skpmu.datasets._ambient import as_generator, load_damped, make_ambient
from skpmu.datasets._systems import make_detailed
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed
from skpmu.grid import Grid, Line
from skpmu.grid._grid import changed, system_of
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
    detailed: bool = False,
    impedance_error: float = 0.0,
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
    detailed : bool, default=False
        Give the phasors of machines with their controls, as :func:`make_detailed` does, in place
        of the rotor states of classical ones.
    impedance_error : float, default=0
        Standard deviation of the relative error of each branch's reactance in the assumed grid,
        drawn anew for each record.
    **options
        The keywords of :func:`make_ambient`, such as ``sites``, ``missing`` and ``sensor_bias``.
        Here ``engine`` defaults to "linear".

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
    >>> X, y = make_topology_classification("wscc9", 4, 2, 0, detailed=True, sensor_bias=0.003)
    >>> X[0].filter(like="G1").columns.tolist()
    ['vm_G1', 'va_G1', 'im_G1', 'ia_G1']
    """
    if not isinstance(n_records, Integral) or n_records < 2:
        raise ValueError(f"n_records must be a whole number of at least 2, got {n_records!r}.")
    if not 0 <= spread < 1:
        raise ValueError(f"spread must be a fraction from 0 to below 1, got {spread}.")
    if not 0 <= impedance_error < 1:
        raise ValueError(f"impedance_error must be a fraction below 1, got {impedance_error}.")
    if "events" in options:
        raise ValueError("events would falsify the labels. Use make_ambient for such records.")
    grid, rng = load_damped(grid), as_generator(random_state)
    options = {"duration": duration, "engine": "linear", "restore_frequency": True} | options
    # Settle the default noise once, so that it cannot differ between the classes.
    simulate = partial(make_detailed if detailed else make_ambient, **options)
    simulate = partial(simulate, noise=simulate(grid, random_state=0).sigma)

    outages = _survivable_outages(grid, rng, simulate if detailed else None, n_records // 2)
    lines = [next(outages) if k % 2 else None for k in range(n_records)]
    lines = [lines[k] for k in rng.permutation(n_records)]
    X = [_record(grid, line, spread, impedance_error, rng, simulate) for line in lines]
    y = np.array([line is not None for line in lines], dtype=int)
    return (X, y, lines) if return_lines else (X, y)


def _survivable_outages(
    grid: Grid, rng: np.random.Generator, simulate: Callable[..., Bunch] | None, needed: int
) -> Iterator[Line]:
    """Controls can make an equilibrium unstable, which only a short simulation shows."""
    outages, kept, lost = grid.outages(), list[Line](), []
    for line in (outages[k] for k in rng.permutation(len(outages))):
        try:
            if simulate is None:
                _ = grid.without_line(*line).angles
            elif len(kept) < needed:
                simulate(grid.without_line(*line), duration=1, random_state=0)
        except OperatingPointError:
            lost.append(line)
        else:
            kept.append(line)
    if not kept:
        raise ValueError(f"Every single outage islands {grid!r} or leaves it no equilibrium.")
    if lost:
        names = listed(map(line_name, sorted(lost)))
        message = (
            f"No record lacks the line(s) {names}: the grid has no stable equilibrium without."
        )
        voice(Doubt("outage skipped", message, category=DataWarning))
    return cycle(kept)


def _record(
    grid: Grid,
    line: Line | None,
    spread: float,
    impedance_error: float,
    rng: np.random.Generator,
    simulate: Callable[..., Bunch],
) -> pd.DataFrame:
    """One frame. An operating point that the grid cannot hold is drawn again."""
    for _ in range(_ATTEMPTS):
        load = rng.uniform(1 - spread, 1 + spread, len(grid.loads))
        dispatch = rng.uniform(1 - spread, 1 + spread, len(grid.machines))
        try:
            moved = _with_errors(grid, impedance_error, rng).with_loading(
                load=load, dispatch=dispatch
            )
            actual = moved if line is None else moved.without_line(*line)
            return simulate(actual, random_state=rng).frame
        except OperatingPointError as error:
            failure = error
    which = "" if line is None else f" without line {line_name(line)}"
    raise ValueError(
        f"{grid!r}{which} failed at {_ATTEMPTS} operating points in a row; a smaller spread "
        f"may help. The last reason: {failure}"
    ) from failure


def _with_errors(grid: Grid, error: float, rng: np.random.Generator) -> Grid:
    if error == 0:
        return grid
    system = system_of(grid)
    reactances = system.network.parameters[:, 1] * rng.lognormal(
        0, error, len(system.network.lines)
    )
    branches: Any = slice(None)
    network = system.network.with_reactance(branches, reactances)
    return changed(grid, "reactances changed", replace(system, network=network))
