"""Records of any grid: ambient noise, with events and forced oscillations if asked for."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skpmu._typing import PerSite, Seed
from skpmu.datasets._engines import draw, linear_path, nonlinear_path
from skpmu.datasets._events import Event, Forcing, LineTrip
from skpmu.datasets._measure import Pmus
from skpmu.datasets._process import Noise, Process
from skpmu.datasets._sensors import degrade, is_delayed, reported
from skpmu.datasets._timeline import Timeline, checked_events
from skpmu.grid import Grid, load_grid
from skpmu.grid._builds import Order
from skpmu.grid._equations import Loads

_ENGINES = {"nonlinear": nonlinear_path, "linear": linear_path}


def make_ambient(
    grid: Grid | str | Path,
    *,
    duration: float = 600.0,
    rate: float = 50.0,
    engine: str = "nonlinear",
    order: Order = 2,
    loads: Loads = None,
    noise: PerSite | None = None,
    noise_at: str = "machines",
    power_noise: PerSite | None = None,
    noise_p: PerSite | None = None,
    noise_q: PerSite | None = None,
    correlation_time: float = 0.0,
    events: Mapping[float, Grid | Event] | None = None,
    restore_frequency: bool = False,
    phasors: bool | Literal["only"] = False,
    sensor_noise: float | Mapping[str, float] = 0.0,
    lost_frames: float = 0.0,
    missing: Iterable[str] = (),
    random_state: Seed = None,
    turbine_noise: PerSite = 0.0,
    forcing: Forcing | Iterable[Forcing] = (),
    sites: Iterable[str] = (),
    sensor_bias: float | Mapping[str, float] = 0.0,
    pmu_filter: str | None = None,
    delay: PerSite = 0.0,
) -> Bunch:
    """Simulate a PMU record of a grid driven by noise, starting in its stationary state.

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
    order : {2, 3, 4, "full"}, default=2
        Machine model; see :meth:`skpmu.grid.Grid.linearize`.
    loads : {"impedance", "current", "power", "dynamic"} or (float, float), optional
        Load model, or the powers of the voltage that P and Q go with;
        by default "dynamic" if the grid has a dynamic load table, else "impedance".
    noise : float, mapping or array-like, optional
        The intensity σ in √s, for all machines or loads or for each. By default 0.01, but 0
        at the machines if dynamic loads drive the grid. A default that would swing a rotor
        by over 0.1 rad rms is lowered by factors of ten, with a warning.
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
    events : mapping of float to event, optional
        What happens at the first frame at or after each time: a :class:`LineTrip`,
        :class:`LoadStep`, :class:`GeneratorTrip` or :class:`Brake`, or the Grid that holds from
        then on, as in ``{300: grid.without_line(22, 23)}``.
    restore_frequency : bool, default=False
        Shift the machines' set points, at once, so that a changed grid runs at nominal
        frequency. Its relative angles and its matrices are the same either way.
    phasors : bool or "only", default=False
        Add ``vm_``, ``va_``, ``im_`` and ``ia_`` for each unit and dynamic load, and
        ``freq_`` for each unit. With "only", the frame holds the four phasor columns alone.
    sensor_noise : float or mapping, default=0
        Standard deviation of white noise added to every channel in its own unit (for ``freq_``
        in rad/s), or by quantity, such as ``{"delta": 1e-3, "freq": 5e-4}`` (here in Hz).
    lost_frames : float, default=0
        Probability that a row is NaN.
    missing : list of str, default=()
        Sites without a PMU. The truth still covers them.
    random_state : int, Generator or RandomState, optional
        The same seed gives the same record, and the same motion whatever noise and bias the
        PMUs add. A filter, a delay or a fault needs shorter steps, and so draws another motion.
    turbine_noise : float, mapping or array-like, default=0
        Multiply each machine's mechanical power by 1 + σξ with this σ, beside the other noise.
    forcing : Forcing or list of Forcing, default=()
        Forced oscillations.
    sites : list of str, default=()
        Further PMUs: "B5" for the voltage of bus 5; "5-6" or "5-6-2" for the current that leaves
        bus 5 for bus 6, on circuit 1 or 2; "L5" for a load's voltage and the current into it.
    sensor_bias : float or mapping, default=0
        Bound of each phasor channel's constant error, which is drawn uniformly: a share of a
        magnitude, and rad on an angle. Or by quantity, such as ``{"ia": 0.01}``.
    pmu_filter : {"P", "M"}, optional
        Pass every channel through a filter like the reference one of that class in
        IEEE C37.118.1, with its group delay compensated.
    delay : float, mapping or array-like, default=0
        Seconds by which the values lag their time stamps, at all sites or by site.

    Returns
    -------
    Bunch
        ``frame``, the PMU frame with absolute angles and speeds, indexed by seconds;
        ``stretches``, a list with the ``start``, ``end`` and truth of each stretch between
        events; ``events``, a table of their ``time``, ``end`` (of a fault or brake), ``kind``,
        ``from_bus``, ``to_bus``, ``circuit``, ``bus`` and ``machine``; ``oscillations``, a table
        of each forcing's ``frequency_hz``, ``start``, ``end``, ``source``, ``at`` and
        ``amplitude``; and the truth of the first stretch:

        - ``grid``.
        - ``state_matrix``, over absolute angles and speeds, at the simulated equilibrium. If
          the model has further states, this is the rotor block of ``full_state_matrix``.
        - ``jacobian``, ∂Pe/∂δ with the other states held.
        - ``full_state_matrix`` and ``input_matrix``, A and B of dx/dt = A x + B ξ.
        - ``modes`` of ``full_state_matrix``, laid out like an estimator's ``modes_``, and
          ``swing_modes``, its n − 1 oscillatory rows in which the rotor angles take most part.
        - ``inertia``, ``damping``, ``noise`` and ``angles`` by machine: M, D, the intensity of
          the power noise (E²Gσ) and the equilibrium angles.
        - ``sigma``, the σ that was used, and ``speed``, the common speed in rad/s.
        - With dynamic loads, ``tau`` (``tau_g`` and ``tau_b`` in seconds), ``noise_p`` (Psσp)
          and ``noise_q`` (Qsσq).

        A stretch without an equilibrium has None for its matrices, modes, angles and speed.

    See Also
    --------
    make_wscc9, make_ieee39, make_ieee145 : The same for the test systems.
    make_detailed : The same with the defaults of a realistic record.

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
    grid, rng, n_frames = load_grid(grid), as_generator(random_state), round(duration * rate)
    events, forcing = checked_events(events, forcing)
    pmus = Pmus(grid, phasors, sites)
    is_filtered = pmu_filter is not None or is_delayed(delay)
    has_fault = any(isinstance(e, LineTrip) and e.fault_cycles for e in events.values())
    # Filters, delays and faults need time in half cycles.
    steps = math.ceil(2 * grid.frequency / rate) if is_filtered or has_fault else 1
    timeline = Timeline(grid, events, forcing, n_frames * steps, rate * steps)
    inputs = Noise(
        grid, noise, noise_at, power_noise, turbine_noise, correlation_time, noise_p, noise_q,
        forcing, is_seen=bool(phasors or pmus.sites or events or forcing),
    )  # fmt: skip
    processes = _processes(timeline.grids(), order, loads, inputs, restore_frequency)

    exact = _simulate(timeline, processes, engine, pmus, rng)
    frame = reported(exact, steps, rate, pmu_filter, delay, grid.frequency)
    frame = degrade(frame, sensor_noise, sensor_bias, lost_frames, missing, rng)
    truths = {grid: process.truth() for grid, process in processes.items()}
    return Bunch(
        frame=frame,
        stretches=[Bunch(start=a, end=b, **truths[held]) for a, b, held in timeline.stretches()],
        events=timeline.event_table(),
        oscillations=timeline.oscillation_table(),
        **truths[grid],
    )


def load_damped(source: Grid | str | Path) -> Grid:
    """As `load_grid`, but the name "ieee145", which has no damped variant, gets D = M."""
    grid = load_grid(source)
    return grid.with_damping(grid.inertia) if source == "ieee145" else grid


def as_generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    return np.random.default_rng(random_state)


def _processes(
    grids: list[Grid], order: Order, loads: Loads, noise: Noise, restore_frequency: bool
) -> dict[Grid, Process]:
    processes = {
        grid: Process(grid, order, loads, noise, restore_frequency) for grid in dict.fromkeys(grids)
    }
    first = processes[grids[0]]
    if not first.is_stationary and (len(grids) == 1 or not first.has_equilibrium):
        raise first.fault()
    is_default = noise.level is None and noise.power is None and not first.equations.dynamic_loads
    if is_default and (level := first.tempered_default()):
        return _processes(grids, order, loads, replace(noise, level=level), restore_frequency)
    for process in processes.values():
        if not set(process.names) <= set(first.names):
            raise ValueError(
                f"events leads to {process.grid!r}, whose machines or loads are not those of "
                f"{first.grid!r}. Derive each event's grid from the first."
            )
    return processes


def _simulate(
    timeline: Timeline,
    processes: dict[Grid, Process],
    engine: str,
    pmus: Pmus,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The exact channels at every step, with the state handed by name from piece to piece."""
    first = processes[timeline.grid]
    noise = draw(first.stationary_covariance, 1, rng)[0]
    state = pd.Series(first.centre + first.start(noise), first.names)
    tables = []
    for piece in timeline.pieces():
        process, advance = processes[piece.grid], _ENGINES[engine]
        if not process.is_stationary:
            advance = nonlinear_path
        if piece.shunt is not None:
            # It has no equilibrium to be linearised about.
            process, advance = process.shunted(*piece.shunt), nonlinear_path
        start = state[process.names].to_numpy() - process.centre
        start[process.n_random :] = piece.oscillators
        path = advance(process, start, piece.n_steps, 1 / timeline.rate, rng)
        path += process.centre
        if process.speed:
            path[:, process.rotation > 0] += process.speed / timeline.rate * np.c_[: len(path)]
        state = pd.Series(path[-1], process.names)
        tables.append(pd.DataFrame(pmus.channels(process, path[:-1])))
    return pd.concat(tables, ignore_index=True)
