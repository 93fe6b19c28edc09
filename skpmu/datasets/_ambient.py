"""Ambient records of any grid, and of the three test systems."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skpmu._typing import PerSite, Seed
from skpmu.datasets._engines import draw, linear_path, nonlinear_path
from skpmu.datasets._measure import channels, degrade
from skpmu.datasets._process import Noise, Process
from skpmu.grid import Grid, load_grid

_ENGINES = {"nonlinear": nonlinear_path, "linear": linear_path}


def make_ambient(
    grid: Grid | str | Path,
    *,
    duration: float = 600.0,
    rate: float = 50.0,
    engine: str = "nonlinear",
    order: int = 2,
    loads: str | None = None,
    noise: PerSite | None = None,
    noise_at: str = "machines",
    power_noise: PerSite | None = None,
    noise_p: PerSite | None = None,
    noise_q: PerSite | None = None,
    correlation_time: float = 0.0,
    events: Mapping[float, Grid] | None = None,
    restore_frequency: bool = False,
    phasors: bool = False,
    sensor_noise: float | Mapping[str, float] = 0.0,
    lost_frames: float = 0.0,
    missing: Iterable[str] = (),
    random_state: Seed = None,
) -> Bunch:
    """Simulate a PMU record of a grid stirred by noise, starting in its stationary state.

    Parameters
    ----------
    grid : Grid, str or path
        A grid, or what :func:`~skpmu.grid.load_grid` takes.
    duration : float, default=600
        Length in seconds.
    rate : float, default=50
        Frames per second.
    engine : {"nonlinear", "linear"}, default="nonlinear"
        Integrate the nonlinear equations, or sample their linearisation exactly.
    order : {2, 3, 4}, default=2
        Machine model; see :meth:`skpmu.grid.Grid.linearize`.
    loads : {"impedance", "power", "dynamic"}, optional
        Load model; by default "dynamic" if the grid has a dynamic load table, else "impedance".
    noise : float, mapping or array-like, optional
        The intensity σ in √s, for all machines or loads or for each. By default 0.01, but 0
        at the machines if dynamic loads stir the grid. A default that would swing a rotor by
        over 0.1 rad rms is lowered by factors of ten, with a warning.
    noise_at : {"machines", "loads"}, default="machines"
        With ξ unit white noise, add E²Gσξ to each machine's electrical power (G is its
        diagonal entry of the reduced conductance), or multiply each load by 1 + σξ.
    power_noise : float, mapping or array-like, optional
        The intensity of the power noise at the machines in p.u. √s, in place of E²Gσ.
    noise_p, noise_q : float, mapping or array-like, optional
        Psσp and Qsσq of the dynamic loads in p.u. √s, in place of the table's.
    correlation_time : float, default=0
        Pass every ξ through 1 / (1 + sτ) with this τ in seconds. Its spectrum at low
        frequencies stays the same, and its standard deviation is 1 / √(2τ).
    events : mapping of float to Grid, optional
        The grid that holds from the first frame at or after each time, such as
        ``{300: grid.without_line(22, 23)}``.
    restore_frequency : bool, default=False
        Shift the machines' set points, at once, so that a changed grid runs at nominal
        frequency. Its relative angles and its matrices are the same either way.
    phasors : bool, default=False
        Add ``vm_``, ``va_``, ``im_`` and ``ia_`` for each machine and dynamic load, and
        ``freq_`` for each machine.
    sensor_noise : float or mapping, default=0
        Standard deviation of white noise added to every channel in its own unit (for ``freq_``
        in rad/s), or by quantity, such as ``{"delta": 1e-3, "freq": 5e-4}`` (here in Hz).
    lost_frames : float, default=0
        Probability that a row is NaN.
    missing : list of str, default=()
        Machines or loads without a PMU. The truth still covers them.
    random_state : int, Generator or RandomState, optional
        The same seed gives the same record, and the same motion whatever the PMUs add.

    Returns
    -------
    Bunch
        ``frame``, the PMU frame with absolute angles and speeds, indexed by seconds;
        ``stretches``, a list with the ``start``, ``end`` and truth of each stretch between
        events; and the truth of the first stretch:

        - ``grid``.
        - ``state_matrix``, over absolute angles and speeds, at the simulated equilibrium. If
          the model has further states, this is the rotor block of ``full_state_matrix``.
        - ``jacobian``, ∂Pe/∂δ with the other states held.
        - ``full_state_matrix`` and ``input_matrix``, A and B of dx/dt = A x + B ξ.
        - ``modes`` of ``full_state_matrix``, laid out like an estimator's ``modes_``.
        - ``inertia``, ``damping``, ``noise`` and ``angles`` by machine: M, D, the intensity of
          the power noise (E²Gσ) and the equilibrium angles.
        - ``sigma``, the σ that was used, and ``speed``, the common speed in rad/s.
        - With dynamic loads, ``tau`` (``tau_g`` and ``tau_b`` in seconds), ``noise_p`` (Psσp)
          and ``noise_q`` (Qsσq).

    See Also
    --------
    make_wscc9, make_ieee39, make_ieee145 : The same for the test systems.

    Examples
    --------
    >>> from skpmu.datasets import make_ambient
    >>> from skpmu.grid import load_grid
    >>> grid = load_grid("wscc9_paper")
    >>> data = make_ambient(grid, duration=20, events={5: grid.without_line(5, 7)}, random_state=0)
    >>> data.frame.shape
    (1000, 6)
    >>> [(stretch.start, stretch.end) for stretch in data.stretches]
    [(0.0, 5.0), (5.0, 20.0)]
    """
    if engine not in _ENGINES:
        raise ValueError(f"engine must be 'nonlinear' or 'linear', got {engine!r}.")
    if not (duration > 0 and 1.5 <= duration * rate < np.inf):
        raise ValueError(
            f"duration={duration} and rate={rate} must be positive and give at least two frames."
        )
    n_frames = round(duration * rate)
    grids = _grids_by_frame(load_grid(grid), events or {}, n_frames, rate)
    stir = Noise(noise, noise_at, power_noise, correlation_time, noise_p, noise_q)
    processes = _processes(list(grids.values()), order, loads, stir, restore_frequency)

    rng = as_generator(random_state)
    state = processes[0].centre + draw(processes[0].stationary_covariance(), 1, rng)[0]
    pieces, stretches = [], []
    for process, (start, end) in zip(processes, pairwise([*grids, n_frames]), strict=True):
        path = _ENGINES[engine](process, state - process.centre, end - start, 1 / rate, rng)
        path += process.centre
        path[:, : process.dynamics.n_machines] += process.speed / rate * np.c_[: len(path)]
        state = path[-1]
        pieces.append(pd.DataFrame(channels(process, path[:-1], phasors)))
        stretches.append(Bunch(start=start / rate, end=end / rate, **process.truth()))

    frame = pd.concat(pieces).set_axis(pd.Index(np.arange(n_frames) / rate, name="time"))
    frame = degrade(frame, sensor_noise, lost_frames, missing, rng)
    truth = {key: value for key, value in stretches[0].items() if key not in ("start", "end")}
    return Bunch(frame=frame, stretches=stretches, **truth)


def make_wscc9(grid: Grid | str = "wscc9_paper", **options: Any) -> Bunch:
    """Simulate the WSCC 9-bus system, which has 3 machines.

    Parameters
    ----------
    grid : str or Grid, default="wscc9_paper"
        The variant, such as "wscc9_paper_avr", or "wscc9_paper_load" for dynamic loads.
    **options
        The keywords of :func:`make_ambient`.

    Returns
    -------
    Bunch
        As from :func:`make_ambient`.

    Examples
    --------
    >>> from skpmu.datasets import make_wscc9
    >>> make_wscc9(duration=10, random_state=0).modes["frequency_hz"].round(2).tolist()
    [0.0, 0.49, 0.67]
    """
    return make_ambient(grid, **options)


def make_ieee39(grid: Grid | str = "ieee39_paper", **options: Any) -> Bunch:
    """Simulate the IEEE 39-bus system, which has 10 machines.

    Parameters
    ----------
    grid : str or Grid, default="ieee39_paper"
        The variant, such as "ieee39_paper_damping", or "ieee39_paper_load" for dynamic loads.
    **options
        The keywords of :func:`make_ambient`.

    Returns
    -------
    Bunch
        As from :func:`make_ambient`.

    Examples
    --------
    >>> from skpmu.datasets import make_ieee39
    >>> data = make_ieee39(duration=10, random_state=0)
    >>> data.frame.shape, data.state_matrix.shape
    ((500, 20), (20, 20))
    """
    return make_ambient(grid, **options)


def make_ieee145(grid: Grid | str = "ieee145", **options: Any) -> Bunch:
    """Simulate the IEEE 145-bus system, which has 50 machines.

    Parameters
    ----------
    grid : str or Grid, default="ieee145"
        The variant. The data of "ieee145" have no damping, so that name is run with D = M.
    **options
        The keywords of :func:`make_ambient`. Here ``noise`` defaults to 0.001: at 0.01 the
        large equivalent machines lose synchronism within minutes.

    Returns
    -------
    Bunch
        As from :func:`make_ambient`. Its ``grid`` has the damping that was simulated.

    Examples
    --------
    >>> from skpmu.datasets import make_ieee145
    >>> make_ieee145(duration=2, random_state=0).frame.shape
    (100, 100)
    """
    if options.get("noise") is None and options.get("power_noise") is None:
        options["noise"] = 0.001
    return make_ambient(load_damped(grid), **options)


def load_damped(source: Grid | str | Path) -> Grid:
    """As `load_grid`, but the name "ieee145", which has no damped variant, gets D = M."""
    grid = load_grid(source)
    return grid.with_damping(grid.inertia) if source == "ieee145" else grid


def as_generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    return np.random.default_rng(random_state)


def _grids_by_frame(
    grid: Grid, events: Mapping[float, Grid], n_frames: int, rate: float
) -> dict[int, Grid]:
    """The first frame of each stretch, and its grid."""
    if not isinstance(events, Mapping) or not all(isinstance(g, Grid) for g in events.values()):
        raise ValueError(
            "events must map a time in seconds to the Grid that holds from then on, such as "
            "{300: grid.without_line(22, 23)}."
        )
    grids = {0: grid}
    for time in sorted(events):
        frame = math.ceil(time * rate - 1e-6) if np.isfinite(time) else -1
        if not 0 < frame < n_frames or frame in grids:
            raise ValueError(
                f"events has the time {time} s. Each must lie inside the record (0 to "
                f"{n_frames / rate:g} s), at least one frame after the one before."
            )
        grids[frame] = events[time]
    return grids


def _processes(
    grids: list[Grid], order: int, loads: str | None, noise: Noise, restore_frequency: bool
) -> list[Process]:
    first, *later = (Process(grid, order, loads, noise, restore_frequency) for grid in grids)
    is_default = noise.level is None and noise.power is None and not first.dynamics.dynamic_loads
    if is_default and (level := first.tempered_default()):
        return _processes(grids, order, loads, replace(noise, level=level), restore_frequency)
    for process in later:
        if process.dynamics.states != first.dynamics.states or len(process.A) != len(first.A):
            raise ValueError(
                f"events leads to {process.grid!r}, whose machines or loads are not those of "
                f"{first.grid!r}. Derive each event's grid from the first."
            )
    return [first, *later]
