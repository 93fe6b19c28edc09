"""Each machine's inertia from the phasors at its terminal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, keeps_doubts, voice
from skpmu._typing import Frames
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed, sites_of
from skpmu.frame._estimator import FrameEstimator
from skpmu.frame._phasors import reported_nominal_frequency
from skpmu.frame._records import columns_of
from skpmu.frame._time import check_positive
from skpmu.grid import Grid, load_grid
from skpmu.grid._sites import names_network_site
from skpmu.hybrid._inertia_fit import fit_inertias
from skpmu.hybrid._state_estimate import estimate_state
from skpmu.hybrid._terminals import Terminals, read_terminals

_LARGEST_CURRENT = 200.0  # p.u.: 20 GW on 100 MVA, more than any plant
_CORRELATION = 0.3  # between machines' errors, which share their priors and their loads' noise
_DOUBTFUL = 0.05  # a relative error from turbine noise or misfit that deserves a warning
_UNDETERMINED = 0.2  # a relative error at which a 95 % interval spans a factor of two


class InertiaEstimator(FrameEstimator):
    """The inertia of each machine, from ambient voltage and current phasors at its terminal.

    The q-axis windings give the rotor's angle whatever the exciter does, and the swing equation
    relates that angle to the power. Reactances, time constants, saturation and the governor are
    fitted with the inertia, so no machine data are needed.

    Parameters
    ----------
    grid : Grid or str, optional
        The network separates a turbine's own noise from the loads', which otherwise biases the
        fit. Its machine data are used only for machines without a PMU. Without a grid, every site
        with a voltage and a current counts as a machine unless it is named like a bus, a line or
        a load (B5, 5-6, L5), and the phasors must be in p.u.
    sites : mapping, optional
        The machine that each of the record's own site names stands for, or None to leave it out.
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
        its standard error, which allows for the model's error. Machines that are off or have no
        PMU are left out.
    total_inertia_, total_inertia_se_ : float
        The sum over those machines.
    machines_ : DataFrame of shape (n_machines, 3)
        ``H`` and ``H_se`` in seconds on the record's power base, NaN if the nominal frequency is
        unknown; and ``turbine_noise``, the r.m.s. in p.u. from 0.03 to 3 Hz of what the swing
        equation leaves beyond sensor noise, or zero if none shows.
    unmeasured_ : list of str
        The grid's machines that have no usable PMU, and are missing from the total.
    nominal_frequency_ : float or None
    dt_ : float
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Warns
    -----
    DataWarning
        If the input was put right: a reversed current, a machine that is off, a disturbance.
    EstimateWarning
        If turbine noise or a poor fit puts an inertia in doubt, if the data do not determine it,
        or if they contradict the grid.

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
        sites: Mapping[str, str | None] | None = None,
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
            X, grid, type(self).__name__, sites=self._sites(X, grid), window=self.window, dt=self.dt
        )
        if grid is None:
            _warn_of_large_currents(terminals)
        else:
            means = terminals.names, terminals.voltage, terminals.power, terminals.off
            if contradiction := estimate_state(grid, *means).contradiction():
                voice(Doubt("network contradicts", contradiction))
        table = pd.DataFrame(fit_inertias(terminals, grid, self.progress), terminals.names)
        parts = table[["sampling", "misfit", "turbine"]]
        relative = np.sqrt((parts**2).sum(axis=1))
        _warn_of_doubts(parts, relative, grid is not None)

        self.inertia_ = table["value"].rename("inertia")
        self.inertia_se_ = errors = (relative * self.inertia_).rename("inertia_se")
        self.total_inertia_ = float(self.inertia_.sum())
        variance = _CORRELATION * errors.sum() ** 2 + (1 - _CORRELATION) * (errors**2).sum()
        self.total_inertia_se_ = float(np.sqrt(variance))
        to_seconds = np.pi * (nominal or np.nan)
        self.machines_ = pd.DataFrame(
            {"H": self.inertia_ * to_seconds, "H_se": errors * to_seconds}
        ).assign(turbine_noise=table["turbine_noise"])
        known = {*terminals.names, *terminals.off}
        self.unmeasured_ = [name for name in grid.machines if name not in known] if grid else []
        self.nominal_frequency_, self.dt_ = nominal, terminals.dt
        self._remember_columns(columns_of(X))
        return self

    def _sites(self, X: Frames, grid: Grid | None) -> Any:
        """Without a grid, leave out the sites whose names say that they are no machines."""
        if grid is not None or not isinstance(self.sites, Mapping | pd.Series | None):
            return self.sites
        others = dict.fromkeys(filter(names_network_site, sites_of(columns_of(X), "im")))
        return others | ({} if self.sites is None else dict(self.sites))

    def _nominal_frequency(self, X: Frames, grid: Grid | None) -> float | None:
        if self.nominal_frequency is not None:
            return check_positive(self.nominal_frequency, "nominal_frequency", "hertz")
        return reported_nominal_frequency(X) if grid is None else grid.frequency


def _warn_of_large_currents(terminals: Terminals) -> None:
    """Without a network, a wrong base shows only where it is absurd."""
    if (is_large := np.abs(terminals.power) > _LARGEST_CURRENT).any():
        message = (
            f"The current of {listed(np.array(terminals.sites)[is_large])} is over "
            f"{_LARGEST_CURRENT:g} p.u. If it is in amperes, the inertia is wrong by its base: "
            "convert it to per unit, or give the grid."
        )
        voice(Doubt("large current", message, category=DataWarning))


def _warn_of_doubts(parts: pd.DataFrame, relative: pd.Series, has_grid: bool) -> None:
    """Name each doubtful machine once, under the largest part of its error."""
    remedy = "PMUs at more of the machines" if has_grid else "Passing the grid"
    messages = {
        "turbine": f"Turbine noise may bias the inertia of {{}}. {remedy} would remove that.",
        "misfit": "The inertia of {} depends on the band that is fitted. The cause may be a fast "
        "governor, a PMU that is not at one machine's terminal, or channels out of step in time.",
        "sampling": "The data hardly determine the inertia of {}. A longer record would help, "
        "unless the site is no synchronous machine or has a control so fast that it acts as "
        "inertia.",
    }
    cause = parts.idxmax(axis=1)
    for part, message in messages.items():
        limit = _UNDETERMINED if part == "sampling" else _DOUBTFUL
        if len(doubtful := relative[(cause == part) & (parts[part] > limit)]):
            size = f" The standard errors allow for it, and reach {doubtful.max():.0%}."
            voice(Doubt("inertia in doubt", message.format(listed(doubtful.index)) + size))
