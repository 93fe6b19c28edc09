"""Each machine's inertia from the phasors at its terminal."""

from typing import Any

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, keeps_doubts, voice
from skpmu._typing import Frames
from skpmu.frame._channels import listed
from skpmu.frame._estimator import FrameEstimator
from skpmu.frame._phasors import reported_nominal_frequency
from skpmu.frame._records import columns_of
from skpmu.frame._time import check_positive, check_same_rate
from skpmu.grid import Grid, load_grid
from skpmu.grid._grid import system_of
from skpmu.hybrid._alone import fit_alone, inertias_alone
from skpmu.hybrid._fit import fit_grid, note_forcing, note_network
from skpmu.hybrid._results import inertias
from skpmu.hybrid._stored import plain_unit, score_of
from skpmu.hybrid._terminals import Sites, read_terminals
from skpmu.hybrid.identify._bands import Bands
from skpmu.hybrid.identify._unit_fit import UnitFit

_CORRELATION = 0.3  # between machines' errors, which share their priors and their loads' noise
_DOUBTFUL = 0.05  # a relative error that deserves a warning
_UNDETERMINED = 0.3  # a relative error at which a 95 % interval spans a factor of three
_EITHER_FREQUENCY = 55.0  # Hz, for a first guess


class InertiaEstimator(FrameEstimator):
    """The inertia of each machine, from ambient voltage and current phasors at its terminal.

    The q-axis windings give the rotor's angle whatever the exciter does, and the swing equation
    relates that angle to the power. Reactances, time constants, saturation and the governor are
    fitted with the inertia, so no machine data are needed.

    Parameters
    ----------
    grid : Grid or str, optional
        The network separates a turbine's own noise from the loads', which otherwise biases the
        fit. Its machine data are used only for units without a PMU. Without a grid, every site
        with a voltage and a current counts as a machine unless it is named like a line or a load
        (5-6, L5), and phasors in volts and amperes are put on 100 MVA.
    sites : mapping, optional
        The machine, or the branch ``high-low`` of its step-up transformer, that each of the
        record's own site names stands for, or None to leave it out.
    nominal_frequency : float, optional
        In Hz, for H. By default the grid's, or what the record's ``freq_`` columns show.
    window : float, optional
        Use only the last so many seconds.
    dt : float, optional
        Seconds a frame, if the record has no time axis.
    progress : bool, optional
        Show a progress bar. By default, on a terminal once the fit has taken a second.

    Attributes
    ----------
    inertia_, inertia_se_ : Series of shape (n_machines,)
        M = 2H/ωs in p.u. power per rad/s², as ``inertia=`` of the other estimators takes it, and
        its standard error. Machines that are off, have no PMU, or whose phasors determine no
        inertia are left out.
    total_inertia_, total_inertia_se_ : float
        The sum over those machines.
    machines_ : DataFrame of shape (n_machines, 3)
        ``H`` and ``H_se`` in seconds on the record's power base, NaN if the nominal frequency is
        unknown; and ``turbine_noise``, the r.m.s. in p.u. from 0.03 to 3.5 Hz of what the swing
        equation leaves beyond sensor noise.
    unmeasured_ : list of str
        The running machines that are missing from the total.
    doubts_ : tuple
        A record of each warning of the fit.
    nominal_frequency_ : float or None
    dt_ : float
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Warns
    -----
    DataWarning
        If the input was put right: a reversed current, a machine that is off, a disturbance.
    EstimateWarning
        If an inertia is uncertain or undetermined.

    See Also
    --------
    HybridA : The whole system's state matrix from the same phasors.

    Examples
    --------
    >>> from skpmu import InertiaEstimator
    >>> from skpmu.datasets import make_detailed
    >>> data = make_detailed("ieee39", random_state=0)
    >>> model = InertiaEstimator(data.grid).fit(data.frame)
    >>> bool((model.inertia_ / data.inertia - 1).abs().median() < 0.04)
    True
    """

    def __init__(
        self,
        grid: Grid | str | None = None,
        *,
        sites: Sites = None,
        nominal_frequency: float | None = None,
        window: float | None = None,
        dt: float | None = None,
        progress: bool | None = None,
    ):
        self.grid = grid
        self.sites = sites
        self.nominal_frequency = nominal_frequency
        self.window = window
        self.dt = dt
        self.progress = progress

    @keeps_doubts
    def fit(self, X: Frames, y: Any = None) -> "InertiaEstimator":
        """Fit each machine's swing equation.

        Parameters
        ----------
        X : DataFrame or list of DataFrame
            ``vm_``, ``va_``, ``im_`` and ``ia_`` of each machine; other columns are ignored.
            Several records must be of one operating point.
        y : ignored
        """
        grid = None if self.grid is None else load_grid(self.grid)
        nominal = self._nominal_frequency(X, grid)
        terminals = read_terminals(
            X, grid, "InertiaEstimator", sites=self.sites, window=self.window, dt=self.dt
        )
        if grid is None:
            names = machines = terminals.names
            fits, bands = fit_alone(terminals, nominal or _EITHER_FREQUENCY, self.progress)
            table = inertias_alone(names, fits)
        else:
            machines = [name for name in grid.machines if name not in terminals.off]
            model = fit_grid(system_of(grid), terminals, None, self.progress, stable=False)
            note_network(model)
            names, fits, bands, table = model.names, model.fits, model.bands, inertias(model)
        note_forcing(names, fits)
        by_name = dict(zip(names, fits, strict=True))
        table = _meaningful(
            table, [by_name[name].is_poor for name in table.index], grid is not None
        )

        self.inertia_, self.inertia_se_ = table["inertia"], table["inertia_se"]
        self.total_inertia_, errors = float(self.inertia_.sum()), self.inertia_se_
        variance = _CORRELATION * errors.sum() ** 2 + (1 - _CORRELATION) * (errors**2).sum()
        self.total_inertia_se_ = float(np.sqrt(variance))
        self.machines_ = (table * np.pi * (nominal or np.nan)).set_axis(["H", "H_se"], axis=1)
        self.machines_["turbine_noise"] = [_turbine_noise(by_name[k], bands) for k in table.index]
        self.unmeasured_ = [name for name in machines if name not in table.index]
        self.nominal_frequency_, self.dt_ = nominal, terminals.dt
        self._units = {name: plain_unit(by_name[name]) for name in table.index}
        self._grid, self._band_edges = grid, bands.edges
        self._remember_columns(columns_of(X))
        return self

    def score(self, X: Frames, y: Any = None) -> float:
        """How well the machines' fitted equations explain a record; higher is better.

        It is the log-likelihood of P and Q given the terminal voltage, in nats for each Fourier
        coefficient and machine.
        """
        self._check_fitted()
        if not self._units:
            raise ValueError(
                "This InertiaEstimator was stored without its equations. Fit it again."
            )
        terminals = read_terminals(X, self._grid, "InertiaEstimator", sites=self.sites, dt=self.dt)
        check_same_rate(terminals.dt, self.dt_)
        return score_of(self._units, self._band_edges, terminals)

    def _nominal_frequency(self, X: Frames, grid: Grid | None) -> float | None:
        if self.nominal_frequency is not None:
            return check_positive(self.nominal_frequency, "nominal_frequency", "hertz")
        return reported_nominal_frequency(X) if grid is None else grid.frequency


def _meaningful(table: pd.DataFrame, is_poor: list[bool], has_grid: bool) -> pd.DataFrame:
    """The rows of sites that behave as synchronous machines of some definite inertia."""
    errors = table["inertia_se"] / table["inertia"]
    is_kept = (errors < _UNDETERMINED) & ~np.array(is_poor, bool)
    more = "PMUs at more of the machines" if has_grid else "the grid"
    remedy = f"If it is a synchronous machine, give a longer record, or {more}."
    statement = f"The phasors of {listed(table.index[~is_kept])} determine no inertia"
    if not is_kept.any():
        raise ValueError(f"{statement}. {remedy}" if len(table) else "No machine has a usable PMU.")
    if not is_kept.all():
        figures = {"units": table.index[~is_kept].tolist()}
        voice(Doubt("no inertia", f"{statement}, and are left out.", remedy, figures=figures))
    if len(vague := errors[is_kept & (errors > _DOUBTFUL)]):
        statement = (
            f"The inertia of {listed(vague.index)} is uncertain, by up to {vague.max():.0%}. Its "
            "turbine may be noisy, or a fast control may act as inertia."
        )
        remedy, figures = f"Give a longer record, or {more}.", {"units": vague.index.tolist()}
        voice(Doubt("inertia in doubt", statement, remedy, figures=figures))
    return table[is_kept]


def _turbine_noise(fit: UnitFit, bands: Bands) -> float:
    assert fit.noise is not None
    return float(np.sqrt(np.diff(bands.edges) @ fit.noise.process[:, 1, 1] / np.pi))
