"""A whole planning model, calibrated from ambient phasors at any sites."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import pandas as pd

from skpmu._doubts import Doubt, keeps_doubts, voice
from skpmu._progress import with_progress
from skpmu._typing import Frames
from skpmu.calibration._parameters import estimates, parameter_table
from skpmu.calibration.ambient._findings import channel_spectra, doubts_of
from skpmu.calibration.ambient._fit import MOST_STEPS, gain_over_planning
from skpmu.calibration.ambient._layout import EXPONENT_WIDTH, EXPONENTS, Leeway
from skpmu.calibration.ambient._posterior import Posterior
from skpmu.calibration.ambient._ratios import CurrentRatios, fit_with_ratios
from skpmu.calibration.ambient._what_if import changed_posterior
from skpmu.exceptions import UnstableEstimateWarning
from skpmu.frame._estimator import FrameEstimator
from skpmu.frame._phasors import require_absolute_angles
from skpmu.frame._records import columns_of
from skpmu.frame._time import check_positive
from skpmu.grid import Grid, load_grid
from skpmu.grid._grid import changed, system_of
from skpmu.observation import Observation, observe


class ModelCalibrator(FrameEstimator):
    """The planning model's constants, state matrix and modes, fitted to ambient phasors.

    The PMUs may be anywhere: in a few substations, on the plants' high sides, or with voltages
    alone. The constants are those under which the phasors' cross-spectra are likeliest, given
    that planning data are usually somewhat wrong and now and then grossly. The operating point,
    the lines, the loads, the noises and the PMUs' delays are fitted too, and the errors allow
    for them.

    Parameters
    ----------
    grid : Grid, str or path
        The planning model, with its dyr file or its tables of controls.
    sites : mapping, optional
        The record's own names to places in the grid, such as ``{"North": "B5"}``; None leaves a
        site out.
    prior_width : float, default=1
        How wrong the constants may be, against usual planning data: 15 % in H, 10 % in a
        reactance, 25 % in a time constant and 40 % in a gain.
    window : float, optional
        Use only the latest `window` seconds.
    dt : float, optional
        The sampling period in seconds, for data without a time index.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit in a terminal or notebook does.

    Attributes
    ----------
    modes_ : DataFrame
        A row for each mode, by rising frequency: ``frequency_hz``, ``damping_ratio``,
        ``eigenvalue``, ``frequency_se``, ``damping_se``, ``swing``, and the
        ``planned_frequency_hz`` and ``planned_damping_ratio`` that the planned constants give at
        the same operating point.
    parameters_ : DataFrame
        A row for each constant that can be calibrated, on its unit's own base: ``unit``, ``bus``,
        ``model``, ``parameter``, ``planned``, ``estimate`` and ``se``; ``suspect`` where the data
        contradict the planned value by enough to matter; ``determined`` where the data, more than
        the planned value, decide the estimate; and ``z``, its departure in standard errors.
    grid_ : Grid
        The calibrated model, at the operating point of the longest record.
    state_matrix_ : DataFrame
        A in dx/dt = A x, over the states of ``Grid.linearize("full")``.
    mode_shapes_ : DataFrame of shape (n_machines, n_modes)
        Complex amplitude of each speed in each mode; the largest is one.
    participation_factors_ : DataFrame of shape (n_units, n_modes)
        The part of each unit in each mode; a column sums to one.
    inertia_, inertia_se_ : Series
        M = 2H/ωs of each machine in p.u. power per rad/s², and its standard error.
    load_exponents_ : DataFrame
        The ``exponent`` of the voltage in the loads' ``P`` and ``Q``, and its ``se``.
    spectra_ : DataFrame
        By frequency in Hz, each channel's ``measured``, ``planned`` and ``calibrated`` spectral
        density. Angles are taken against the first voltage's.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    See Also
    --------
    PlantCalibrator : One unit's constants, from events.
    HybridA : The state matrix without machine data, from a PMU at most units.

    Examples
    --------
    >>> from skpmu import ModelCalibrator
    >>> from skpmu.datasets import make_detailed
    >>> sites = ["B13", "13-11", "13-12", "B18", "18-16", "18-17"]
    >>> data = make_detailed("valley", duration=300, sites=sites, random_state=0)
    >>> frame = data.frame.filter(regex="|".join(sites))
    >>> planned = data.grid.with_parameters({("G4", "GENROU", "H"): 5.5})  # it is 3.6 s
    >>> found = ModelCalibrator(planned).fit(frame).parameters_
    >>> found.query("suspect")[["unit", "parameter", "estimate"]].round(1).values.tolist()
    [['G4', 'H', 3.6]]
    """

    def __init__(
        self,
        grid: Grid | str,
        sites: Mapping[str, str | None] | None = None,
        *,
        prior_width: float = 1.0,
        window: float | None = None,
        dt: float | None = None,
        progress: bool | None = None,
    ):
        self.grid = grid
        self.sites = sites
        self.prior_width = prior_width
        self.window = window
        self.dt = dt
        self.progress = progress

    @keeps_doubts
    def fit(self, X: Frames, y: Any = None) -> Self:
        """Calibrate the model.

        Parameters
        ----------
        X : DataFrame or list of DataFrame
            Voltage phasors, and any currents, as recorded. Ten minutes are a good length. Several
            records may be of different operating points.
        y : ignored
        """
        check_positive(self.prior_width, "prior_width", "usual errors")
        grid = load_grid(self.grid)
        system, observations = system_of(grid).with_dynamics(), self._observed(X, self.window)
        steps = partial(with_progress, range(MOST_STEPS), MOST_STEPS, "Calibrating", self.progress)
        fit, ratios = fit_with_ratios(system, observations, self.prior_width, steps)
        posterior, linear = fit.posterior, fit.posterior.linearised
        tables = posterior.mode_tables()
        self.modes_, self.mode_shapes_, self.participation_factors_ = tables[:3]
        errors = posterior.errors_of_constants()
        self.parameters_ = parameter_table(system, errors, self.prior_width, tables.effects)
        self.state_matrix_ = pd.DataFrame(linear.matrix, linear.states, linear.states)
        there = changed(grid, "calibrated", posterior.calibrated_network())
        self.grid_ = there.with_parameters(estimates(self.parameters_))
        inertias = self.parameters_.query("parameter == 'H'").set_index("unit")
        self.inertia_ = self.grid_.inertia
        self.inertia_se_ = (
            (self.inertia_ * inertias["se"] / inertias["estimate"])
            .reindex(self.inertia_.index)
            .rename("inertia_se")
        )
        exponents = [posterior.common_error(("exponent", part), EXPONENT_WIDTH) for part in "PQ"]
        self.load_exponents_ = pd.DataFrame(exponents, ["P", "Q"], ["exponent", "se"])
        self.load_exponents_["exponent"] += EXPONENTS
        self.spectra_ = channel_spectra(fit)
        voice(*doubts_of(fit, ratios))
        self._planned_there = changed(grid, "at the record's operating point", posterior.system)
        self._leeway: tuple[Any, ...] = tuple(posterior.leeway)
        self._ratios: tuple[Any, ...] = tuple(ratios)
        self._keys = posterior.keys
        self._mean, self._covariance = posterior.mean, posterior.covariance
        self._remember_columns(columns_of(X))
        return self

    def modes_with(self, other_grid: Grid | str) -> pd.DataFrame:
        """Predict the modes after an outage, a redispatch or a change of constants.

        What `other_grid` changes in the planning model, or in ``grid_``, is changed in the
        calibrated model at the record's operating point, and the power flow is solved anew.

        Parameters
        ----------
        other_grid : Grid, str or path
            Such as ``grid.without_line(16, 17)`` or ``grid.with_loading(dispatch={"G3": 0.8})``.

        Returns
        -------
        DataFrame
            Laid out like ``modes_``. A negative damping ratio predicts an unstable mode.
        """
        self._check_fitted()
        origins = system_of(load_grid(self.grid)), system_of(self.grid_)
        posterior = changed_posterior(self._posterior(), origins, system_of(load_grid(other_grid)))
        if (growth := posterior.linearised.growth) > 0:
            statement = (
                f"The changed grid is predicted to be unstable: a mode grows at {growth:.2g}/s."
            )
            voice(Doubt("unstable", statement, category=UnstableEstimateWarning))
        return posterior.mode_tables().modes

    def score(self, X: Frames, y: Any = None) -> float:
        """How much better than the planning model the calibrated one explains a record.

        It is the gain in log-likelihood, in nats a second, with each model given its best levels
        of noise. Above zero, the calibration has helped.
        """
        self._check_fitted()
        system = system_of(load_grid(self.grid))
        spectra = CurrentRatios(*self._ratios).spectra(self._observed(X, None))
        return gain_over_planning(system, spectra, self._posterior())

    def _observed(self, X: Frames, window: float | None) -> list[Observation]:
        require_absolute_angles(X)
        return observe(X, load_grid(self.grid), self.sites, dt=self.dt, window=window)

    def _posterior(self) -> Posterior:
        system, leeway = system_of(self._planned_there), Leeway(*self._leeway)
        return Posterior(system, leeway, self.prior_width, self._keys, self._mean, self._covariance)
