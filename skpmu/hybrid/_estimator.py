"""The state matrix of real machines, from their terminal phasors and the network model."""

from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, gathering, keeps_doubts, voice
from skpmu._typing import Frames
from skpmu.exceptions import DataWarning, UnstableEstimateWarning
from skpmu.frame._channels import listed
from skpmu.frame._estimator import FrameEstimator
from skpmu.frame._records import columns_of
from skpmu.frame._time import check_same_rate
from skpmu.grid import Grid, load_grid
from skpmu.grid._grid import system_of
from skpmu.hybrid._fit import fit_grid, note_forcing, note_network
from skpmu.hybrid._grid_fit import GridFit
from skpmu.hybrid._results import inertias, state_matrix, supported_modes
from skpmu.hybrid._stored import moved_to, plain_network, plain_unit, score_of
from skpmu.hybrid._terminals import Sites, read_terminals
from skpmu.hybrid._witness import refuted_modes
from skpmu.hybrid.units._machine_prior import INERTIA_ERROR

_POOR_FIT_REMEDY = "Look for a limiter at work, or a misplaced PMU."


class HybridA(FrameEstimator):
    """The state matrix and the modes of a grid whose machines have windings and controls.

    Each machine or inverter plant is learnt from the voltage and the current at its terminal or its
    high side, and the network that joins them comes from `grid`. The grid's own models count only
    for units without a PMU. The loads' voltage dependence, the lines' reactances and the instrument
    transformers' errors are fitted too, and the standard errors allow for them.

    Pass the phasors as recorded, in ambient conditions. Two minutes suffice, and ten are better.

    Parameters
    ----------
    grid : Grid, str or path
        The network as it was switched during the record. Its loads and dispatch may differ.
    sites : mapping, optional
        The record's own names to places, such as ``{"North": "G1", "Harbour": "12-2"}`` for a
        terminal and a high side; None leaves a site out. Other sites serve the static state only.
    window : float, optional
        Use only the latest `window` seconds.
    dt : float, optional
        The sampling period in seconds, for data without a time index.
    n_jobs : int, optional
        The number of units to fit at once, through joblib.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit in a terminal or notebook does.

    Attributes
    ----------
    state_matrix_ : DataFrame of shape (n_states, n_states)
        A in dx/dt = A x, over the rotor angles (rad), the speeds (rad/s), and then each unit's
        lags, which together stand for its windings and controls.
    modes_ : DataFrame
        A row for each oscillatory mode that the data determine, by rising frequency:
        ``frequency_hz``, ``damping_ratio`` (a fraction), ``eigenvalue`` (1/s), ``frequency_se``,
        ``damping_se``, ``swing`` (one of the n − 1 in which the rotors take most part) and
        ``unmeasured_share`` (the participation of units without a PMU).
    mode_shapes_ : DataFrame of shape (n_machines, n_modes)
        Complex amplitude of each speed in each mode; the largest is one.
    participation_factors_ : DataFrame of shape (n_units, n_modes)
        The part of each unit in each mode; a column sums to one.
    damping_contributions_ : DataFrame of shape (n_units + 1, n_modes)
        What each unit adds to each mode's damping ratio; a negative entry takes from it. The
        last row, ``network``, is the remainder, from the loads and the lines.
    inertia_, inertia_se_ : Series
        M = 2H/ωs of each machine in p.u. power per rad/s², as in the state matrix, and its standard
        error. A machine without a PMU has the grid's.
    machines_ : DataFrame
        A row for each machine and inverter plant: ``source`` ("measured", "grid" if it has no
        usable PMU, or "off"), ``H`` in seconds on the system base, ``H_se``, and ``misfit``, which
        is about one if the unit's equations leave only noise.
    unmeasured_ : list of str
        The units whose model is the grid's.
    doubts_ : tuple
        A record of each warning of the fit.
    load_exponents_ : DataFrame
        The ``exponent`` of voltage in the loads' ``P`` and ``Q``, and its ``se``: 0 for constant
        power, 1 for constant current, 2 for constant impedance.
    dt_ : float
        The sampling period in seconds.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    See Also
    --------
    ModelCalibrator : A planning model's constants, from PMUs anywhere.
    ModeEstimator : Modes from any channels, with no model of the grid.
    StructuredA : The state matrix of classical machines, from rotor angles and speeds.

    Examples
    --------
    >>> from skpmu import HybridA
    >>> from skpmu.datasets import make_detailed
    >>> data = make_detailed("wscc9", duration=300, random_state=0)
    >>> modes = HybridA(data.grid).fit(data.frame).modes_
    >>> modes.loc[modes["swing"], "frequency_hz"].round(1).tolist()
    [1.3, 1.7]
    >>> data.swing_modes["frequency_hz"].round(1).tolist()
    [1.3, 1.7]
    """

    def __init__(
        self,
        grid: Grid | str,
        *,
        sites: Sites = None,
        window: float | None = None,
        dt: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ):
        self.grid = grid
        self.sites = sites
        self.window = window
        self.dt = dt
        self.n_jobs = n_jobs
        self.progress = progress

    @keeps_doubts
    def fit(self, X: Frames, y: Any = None) -> "HybridA":
        """Identify the units, and join them by the network.

        Parameters
        ----------
        X : DataFrame or list of DataFrame
            ``vm_``, ``va_``, ``im_`` and ``ia_`` of each unit that has a PMU, in p.u. or in
            volts and amperes. Several records must be of one operating point.
        y : ignored
        """
        grid = load_grid(self.grid)
        system = system_of(grid)
        terminals = read_terminals(
            X, grid, "HybridA", sites=self.sites, window=self.window, dt=self.dt
        )
        unmeasured = [name for name in system.units if name not in terminals.names + terminals.off]
        if unmeasured and not grid.has_dynamics:
            raise ValueError(
                f"{listed(unmeasured)} have no PMU, and the grid has no machine data to stand in. "
                "Load it with its dyr file, or with H and xd_p in its gen table."
            )
        model = fit_grid(system, terminals, self.n_jobs, self.progress, stable=True)
        poor = list(compress(model.names, [fit.is_poor for fit in model.fits]))
        if poor and grid.has_dynamics and poor != terminals.names:
            statement = f"No linear model fits the phasors of {listed(poor)}, which are left out."
            voice(Doubt("poor fit", statement, _POOR_FIT_REMEDY, figures={"units": poor}))
            terminals = terminals.without(poor)
            model = fit_grid(system, terminals, self.n_jobs, self.progress, stable=True)
        note_network(model)
        note_forcing(model.names, model.fits)
        with gathering() as contradictions:
            results = supported_modes(model, partial(refuted_modes, model, terminals))
        voice(*contradictions)
        _voice_doubts(model, int(results.modes["swing"].sum()) + len(contradictions))

        self.state_matrix_ = state_matrix(model)
        self.modes_, self.mode_shapes_ = results.modes, results.shapes
        self.participation_factors_ = results.participation
        self.damping_contributions_ = results.damping
        machines = [name for name in model.names if name in system.machines]
        planned = pd.Series(system.inertia, system.machines)[machines]
        learnt = inertias(model).reindex(machines)
        self.inertia_ = learnt["inertia"].fillna(planned)
        self.inertia_se_ = learnt["inertia_se"].fillna(INERTIA_ERROR * planned)
        units = {
            "source": pd.Series(np.where(model.measured, "measured", "grid"), model.names),
            "H": self.inertia_ * np.pi * grid.frequency,
            "H_se": self.inertia_se_ * np.pi * grid.frequency,
            "misfit": pd.Series([fit.misfit for fit in model.fits], model.names),
        }
        self.machines_ = pd.DataFrame(units, system.units).fillna({"source": "off"})
        self.load_exponents_ = pd.DataFrame(
            model.network.load_exponents(), ["P", "Q"], ["exponent", "se"]
        )
        self.unmeasured_, self.dt_ = list(compress(model.names, ~model.measured)), terminals.dt
        learnt_fits = compress(zip(model.names, model.fits, strict=True), model.measured)
        self._units = {name: plain_unit(fit) for name, fit in learnt_fits}
        self._grid, self._network = grid, plain_network(model, system)
        self._band_edges, self._trusts_stand_ins = model.bands.edges, not contradictions
        self._remember_columns(columns_of(X))
        return self

    def modes_with(self, other_grid: Grid | str) -> pd.DataFrame:
        """Predict the modes after a change of the grid, such as an outage.

        The power flow is solved anew, from the loads and the dispatch of the record and whatever
        `other_grid` changes in them, and each machine's model moves to its new operating point.

        Parameters
        ----------
        other_grid : Grid, str or path
            With the same buses and machines, such as ``grid.without_line(16, 17)``.

        Returns
        -------
        DataFrame
            Laid out like ``modes_``. A negative damping ratio predicts an unstable mode.
        """
        self._check_fitted()
        systems = system_of(load_grid(other_grid)), system_of(self._grid)
        model = moved_to(*systems, self._network, self._units, self._band_edges)
        if not model.is_stable:
            growth = model.system.modes.eigenvalues.real.max()
            message = (
                f"The changed grid is predicted to be unstable: a mode grows at {growth:.2g}/s."
            )
            voice(Doubt("unstable", message, category=UnstableEstimateWarning))
        return supported_modes(
            model, lambda modes: np.full(len(modes), not self._trusts_stand_ins)
        ).modes

    def score(self, X: Frames, y: Any = None) -> float:
        """How well the machines' fitted equations explain a record; higher is better.

        It is the log-likelihood of P and Q given the terminal voltage, in nats for each Fourier
        coefficient and machine. It falls when a machine's controls or operating point change.
        """
        self._check_fitted()
        terminals = read_terminals(X, self._grid, "HybridA", sites=self.sites, dt=self.dt)
        check_same_rate(terminals.dt, self.dt_)
        return score_of(self._units, self._band_edges, terminals)


def _voice_doubts(model: GridFit, n_swing_modes: int) -> None:
    if unmeasured := list(compress(model.names, ~model.measured)):
        statement = f"{listed(unmeasured)} have no usable PMU, so the grid's model of them is used."
        remedy = "The column unmeasured_share of modes_ says which modes rest on it."
        voice(Doubt("stand-in", statement, remedy, DataWarning, figures={"units": unmeasured}))
    if poor := list(compress(model.names, [fit.is_poor for fit in model.fits])):
        statement = (
            f"No linear model fits the phasors of {listed(poor)}, so the modes in which they take "
            "part may be wrong."
        )
        voice(Doubt("poor fit", statement, _POOR_FIT_REMEDY, figures={"units": poor}))
    if n_swing_modes < (n := sum(fit.unit.has_rotor for fit in model.fits) - 1):
        statement = f"The data determine only {n_swing_modes} of the {n} swing modes."
        voice(Doubt("modes missing", statement, "Give a longer record, or PMUs at more machines."))
    if not model.is_stable:
        statement = "The estimate has a growing mode, which ambient data cannot have."
        voice(Doubt("unstable", statement, "Give a longer record.", UnstableEstimateWarning))
