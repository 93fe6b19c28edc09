"""The state matrix of the swing equations, from data with sensor noise and coloured loads."""

from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, keeps_doubts, voice
from skpmu._typing import Array, Frames, PerSite
from skpmu.estimators._base import StateMatrixMixin, like_input, warn_unstable
from skpmu.estimators._one_step import PADDING, errors_and_increments, regular_states
from skpmu.estimators._predictor import Predictor
from skpmu.estimators._stored import PlainlyStored
from skpmu.estimators.swing._aliasing import fit_at_any_rate
from skpmu.estimators.swing._coordinates import Coordinates, anchored_coordinates
from skpmu.estimators.swing._errors import Estimating, SwingEstimate, swing_estimates
from skpmu.estimators.swing._filter import FittedFilter, fit_filter
from skpmu.estimators.swing._fit import SwingFit, fit_relaxed
from skpmu.estimators.swing._input import (
    angles_stay_put,
    check_channels,
    check_size,
    check_units,
    coordinates_for,
    machines_and_inertia,
    same_turn,
    usable_stretches,
)
from skpmu.estimators.swing._plants import Plants
from skpmu.frame._channels import COI, listed
from skpmu.frame._layout import StateLayout, state_layout
from skpmu.frame._records import Record, as_records, columns_of, refuse_empty_columns
from skpmu.frame._time import check_same_rate
from skpmu.numerics._scoring import held_out_score
from skpmu.numerics._unwrap import unwrap_states

_LOWEST_PEAK = 2.0  # times the sensor noise; below it the fit can misplace a mode
_LOWEST_PEAK_IN_DOUBT = 30.0  # the same, where the sensor noise is not quite as modelled
_NEGATIVE, _CLEARLY_NEGATIVE = 1.645, 3.0  # standard errors
_HARDLY_DAMPED = 0.01  # damping ratio
_UNDETERMINED = 0.5  # the relative error of the matrix
_GUESSED = 0.1  # the relative error of a plant's local stiffness
_WEAK_MODE = Doubt(
    "weak_mode",
    "A mode hardly rises above the sensor noise, so the matrix may be further off than "
    "its standard errors say.",
    "Use cleaner channels, or ModeEstimator for the other modes.",
)


class StructuredA(StateMatrixMixin, PlainlyStored):
    """The state matrix under the swing equations, with standard errors.

    It maximises a spectral likelihood in which angles integrate speeds, each machine has its own
    damping, and turning all angles together changes nothing. The level of sensor noise and the
    colour of the load noise are estimated along with the matrix. A prior, whose weight the data
    choose, says that the couplings are nearly symmetric, mostly small and mostly of one sign. If
    the data contradict the model, it says so with an `~skpmu.exceptions.EstimateWarning`. It takes
    up to 500 machines, and a long fit shows its progress on a terminal.

    Parameters
    ----------
    inertia : mapping, Series or array, optional
        M = 2 H / ω_s of each machine, by name or in column order; for referenced columns, the
        eliminated machine's comes last. It gives `jacobian_` and `damping_` their scale. Without
        it the ratios of the inertias are estimated, at little cost in accuracy.
    window : float, optional
        Use only the latest so many seconds.
    dt : float, optional
        The sampling period in seconds, for data with no time index.

    Attributes
    ----------
    state_matrix_, standard_errors_ : DataFrame of shape (n_states, n_states)
        A in dx/dt = A x over the angle and speed columns, and the standard error of each entry.
        Entries that the model fixes have none: it is zero.
    modes_ : DataFrame
        ``frequency_hz``, ``damping_ratio``, ``eigenvalue``, ``frequency_se``, ``damping_se``.
    jacobian_ : DataFrame of shape (n_angles, n_angles)
        ∂Pe/∂δ in p.u. per rad, in the frame's coordinates. Needs `inertia`.
    damping_, damping_se_ : Series by machine
        D in p.u. power per rad/s, and its standard error. Needs `inertia`.
    sensor_noise_ : Series of shape (n_states,)
        The standard deviation of the white noise found on each column, in its unit.
    correlation_time_ : float
        Of the load noise, in seconds; zero if it is white as far as the data tell.
    swing_model_fits_ : bool
        False if the data contradict the model or a mode is too fast for the rate; both warn.
    n_features_in_, feature_names_in_
        The columns seen in `fit`.

    See Also
    --------
    RegressionTheoremA : Much faster and free of any model, but refuses coloured loads.
    ModeEstimator : The modes alone, from any channels and for machines of any order.

    Examples
    --------
    >>> from skpmu import StructuredA
    >>> from skpmu.datasets import make_wscc9
    >>> data = make_wscc9(sensor_noise=1e-3, correlation_time=1, random_state=0)
    >>> model = StructuredA(data.inertia).fit(data.frame)
    >>> model.modes_["frequency_hz"].round(1).tolist()
    [0.0, 0.5, 0.7]
    >>> round(model.correlation_time_), round(float(model.sensor_noise_["delta_G1"]), 3)
    (1, 0.001)
    """

    _STORED = (StateLayout, SwingEstimate, FittedFilter, Predictor)
    _estimating: Estimating | None = None

    def __init__(
        self,
        inertia: PerSite | None = None,
        *,
        window: float | None = None,
        dt: float | None = None,
    ) -> None:
        self.inertia = inertia
        self.window = window
        self.dt = dt

    @keeps_doubts
    def fit(self, X: Frames, y: None = None) -> Self:
        """Fit on a record, or on several records of one system.

        Parameters
        ----------
        X : DataFrame, or a list of them
            With ``delta_`` and ``omega_`` columns, absolute or referenced; others are ignored.
            NaN rows and missing stamps are gaps. An array holds the angles of G1 to Gn and then
            their speeds, relative to the centre of inertia if `inertia` has n + 1 values.
        y : None
            Ignored.
        """
        columns = columns_of(X)
        layout = _swing_layout(columns, self.inertia)
        check_size(layout)
        machines, inertia = machines_and_inertia(layout, self.inertia)
        records = as_records(X, _state_columns(layout, columns), dt=self.dt, window=self.window)
        refuse_empty_columns(X, _state_columns(layout, columns))
        dt = records[0].period
        states = [regular_states(record, layout) for record in records]
        stretches = usable_stretches(states, layout, dt)
        check_channels(stretches, layout)
        check_units(stretches, layout, dt)
        angles = stretches[0][0, : layout.n_angles].copy()
        stretches = [same_turn(stretch, angles, layout.is_absolute) for stretch in stretches]
        try:
            estimating, fits = _estimate_by_plants(layout, machines, inertia, stretches, dt)
            estimate = estimating(False)
            fitted_filter = fit_filter(
                stretches, estimate.state_matrix, estimate.forcing, estimate.correlation_time,
                layout.n_angles, dt,
            )  # fmt: skip
        except np.linalg.LinAlgError as error:
            raise ValueError(
                "The swing equations cannot be fitted: the columns do not move like the angles "
                "(rad) and speeds (rad/s) of distinct machines under random loads."
            ) from error

        self._layout, self._machines, self._inertia = layout, machines, inertia
        self._columns = _state_columns(layout, columns)
        self._estimate, self._estimating, self._filter = estimate, estimating, fitted_filter
        self._angles, self._seconds = angles, dt * sum(map(len, stretches))
        self.correlation_time_ = estimate.correlation_time
        self.swing_model_fits_ = fits
        self._remember_columns(columns)
        return self

    def predict(self, X: Frames) -> Any:
        """The expected state one frame after each row, given that row and the earlier ones.

        Parameters
        ----------
        X : DataFrame, or a list of them
            Rows in order of time, at the rate of the fit.

        Returns
        -------
        Like X, with the state columns. Row t is the prediction for t + 1.
        """
        self._check_columns(X)

        def next_states(item: Any) -> Array:
            (record,) = self._records(item)
            measured = record.padded(PADDING)
            states = unwrap_states(measured, self._layout.n_angles)
            return (measured + self._expected_increments(states))[record.padded_rows(PADDING)]

        return like_input(X, self._columns, next_states)

    def score(self, X: Frames, y: None = None) -> float:
        """The mean log-likelihood of X's one-step changes, in nats a frame; higher is better.

        Scores of different estimators on the same columns can be compared.

        Parameters
        ----------
        X : DataFrame, or a list of them
            Held-out data at the rate of the fit.
        y : None
            Ignored.
        """
        residuals, increments = self._steps(X)
        return held_out_score(residuals, self._filter.step_covariance, increments)

    def _residuals(self, X: Frames) -> list[Array]:
        """For each record, the one-step prediction errors; NaN at gaps."""
        return self._steps(X)[0]

    def _steps(self, X: Frames) -> tuple[list[Array], list[Array]]:
        self._check_columns(X)
        return errors_and_increments(self._records(X), self._layout, self._expected_increments)

    def _records(self, X: Frames) -> list[Record]:
        records = as_records(X, self._columns, dt=self.dt)
        check_same_rate(records[0].dt, self._filter.predictor.dt)
        return records

    def _expected_increments(self, states: Array) -> Array:
        states = same_turn(states, self._angles, self._layout.is_absolute)
        return self._filter.predictor.predictions(states) - states

    def _fitted_matrix(self) -> tuple[StateLayout, Array]:
        self._check_fitted()
        return self._layout, self._estimate.state_matrix

    def _with_errors(self) -> SwingEstimate:
        """On a large grid they cost half as much as the fit, so they wait until they are read."""
        self._check_fitted()
        if estimating := self._estimating:
            self._estimate, self._estimating = estimating(True), None
        return self._estimate

    def __getstate__(self) -> dict[str, Any]:
        if self._estimating:
            self._with_errors()
        return super().__getstate__()

    def _mode_columns(self) -> dict[str, Array]:
        return dict(
            zip(("frequency_se", "damping_se"), self._with_errors().mode_errors, strict=True)
        )

    @property
    def standard_errors_(self) -> pd.DataFrame:
        """Of each entry of `state_matrix_`."""
        errors = self._with_errors().standard_errors
        return self._layout.label(errors)

    @property
    def sensor_noise_(self) -> pd.Series:
        """The standard deviation of the white noise on each column; zero where none shows."""
        self._check_fitted()
        return pd.Series(
            self._filter.sensor_noise, self._layout.labels, name="sensor_noise", copy=True
        )

    def _known_inertia(self, name: str) -> Array:
        self._check_fitted()
        if self._inertia is None:
            raise AttributeError(f"{name} needs the inertia: fit StructuredA(inertia=...).")
        return self._inertia

    @property
    def jacobian_(self) -> pd.DataFrame:
        """∂Pe/∂δ over the angle columns, in p.u. per rad."""
        inertia, n = self._known_inertia("jacobian_"), self._layout.n_angles
        block = self._estimate.state_matrix[n : 2 * n, :n]
        return self._layout.label_jacobian(-inertia[:n, None] * block)

    @property
    def damping_(self) -> pd.Series:
        """D of each machine, in p.u. power per rad/s."""
        inertia = self._known_inertia("damping_")
        values = inertia * self._estimate.damping[: len(inertia)]
        return pd.Series(values, list(self._machines), name="damping")

    @property
    def damping_se_(self) -> pd.Series:
        """The standard error of `damping_`."""
        inertia = self._known_inertia("damping_se_")
        values = inertia * self._with_errors().damping_errors[: len(inertia)]
        return pd.Series(values, list(self._machines), name="damping_se")


def _swing_layout(columns: tuple, inertia: PerSite | None) -> StateLayout:
    """The layout of named states; an array's columns are named for machines G1 to Gn."""
    layout = state_layout(columns)
    if layout.machines:
        return layout
    if columns != tuple(range(len(columns))) or len(columns) % 2:
        raise ValueError(
            f"StructuredA needs angles and speeds, but got {len(columns)} feature(s): "
            f"{listed(columns)}. Name them delta_<machine> and omega_<machine>, or pass an array "
            "of n angles followed by their n speeds. RegressionTheoremA and ModeEstimator take "
            "any columns."
        )
    n = len(columns) // 2
    referenced = n == 1 or (inertia is not None and np.size(pd.Series(inertia)) > n)
    return StateLayout.of((f"G{at + 1}" for at in range(n)), COI if referenced else None)


def _state_columns(layout: StateLayout, columns: tuple) -> tuple:
    return layout.columns if layout.columns[0] in columns else columns


def _estimate_by_plants(
    layout: StateLayout,
    machines: tuple[str, ...],
    inertia: Array | None,
    stretches: list[Array],
    dt: float,
) -> tuple[Estimating, bool]:
    """`_estimate`, in which units that move as one count as one machine."""
    if not (plants := Plants(stretches, layout, machines, inertia)):
        return _estimate(layout, machines, inertia, stretches, dt)
    merged = plants.merged(stretches)
    estimating, fits = _estimate(plants.layout, plants.machines, plants.inertia, merged, dt)
    if not plants.are_alike:
        voice(_WEAK_MODE)
    stiffness, errors = plants.local_stiffness(estimating(False), dt)
    guessed = stiffness > 0 if inertia is None else errors > _GUESSED * stiffness
    if names := list(compress(machines, plants.members @ guessed)):
        statement = (
            f"The units {listed(names)} move as one with others of their plant, so the record "
            "hardly tells the entries that part them. Those have large standard errors."
        )
        remedy = "" if inertia is not None else "Give the inertia, which tells each unit's share."
        voice(Doubt("like_units", statement, remedy, figures={"machines": names}))
    return lambda is_final: plants.expanded(estimating(is_final), stiffness, errors), fits


def _estimate(
    layout: StateLayout,
    machines: tuple[str, ...],
    inertia: Array | None,
    stretches: list[Array],
    dt: float,
) -> tuple[Estimating, bool]:
    """The estimate, and whether the swing model fits."""
    coordinates = coordinates_for(layout, machines, inertia, stretches)
    strict, aliased = _strict_fit(layout, coordinates, stretches, dt)
    trusted = strict.holds and not aliased
    fit = strict if trusted else fit_relaxed(strict) or strict
    estimating = swing_estimates(fit.posterior, strict.best.coordinates.pattern, dt)
    estimate = estimating(False)
    if (estimate.damping < 0).any() or _relative_error(estimate) > _UNDETERMINED / 4:
        estimate = estimating(True)  # since a doubt hangs on its errors
    if aliased:
        _warn_of_aliases(layout, dt)
    _warn_of_doubts(strict, fit, estimate, layout)
    _warn_of_negative_damping(fit, estimate, machines)
    return estimating, trusted


def _strict_fit(
    layout: StateLayout, coordinates: Coordinates, stretches: list[Array], dt: float
) -> tuple[SwingFit, bool]:
    """The fit of the swing model, and whether aliases may have misled it."""
    strict, aliased = fit_at_any_rate(coordinates, stretches, dt)
    if not strict.explains and layout.is_absolute and angles_stay_put(stretches, layout.n_angles):
        coordinates = anchored_coordinates(layout.n_angles, coordinates.inertia)
        anchored = fit_at_any_rate(coordinates, stretches, dt)
        if anchored[0].improves_on(strict):
            return anchored
    return strict, aliased


def _relative_error(estimate: SwingEstimate) -> float:
    return float(np.linalg.norm(estimate.standard_errors) / np.linalg.norm(estimate.state_matrix))


def _warn_of_aliases(layout: StateLayout, dt: float) -> None:
    remedy = "Use a higher frame rate"
    if layout.has_reference_speed:
        remedy += " or absolute angles"
    voice(
        Doubt(
            "aliased_mode",
            f"A mode is too fast for {1 / dt:.3g} frames/s, and its alias could not be told from "
            "it, so the matrix may be far off.",
            f"{remedy}, or compare with RegressionTheoremA, which holds up to {0.5 / dt:.3g} Hz "
            "on clean data.",
        )
    )


def _warn_of_doubts(
    strict: SwingFit, fit: SwingFit, estimate: SwingEstimate, layout: StateLayout
) -> None:
    lowest_peak = _LOWEST_PEAK if strict.explains else _LOWEST_PEAK_IN_DOUBT
    if not strict.holds:
        causes = "machines have controls or damper windings, some have no PMU, "
        remedy = "Check the modes with ModeEstimator."
        if layout.reference is not None and not layout.has_reference_speed:
            causes += "D/M is unequal and the reference's speed was dropped, "
            remedy += " Reference with keep_speed=True."
        statement = (
            f"The swing model does not fit these data (by {strict.driven_misfit:.0f} standard "
            f"deviations): perhaps {causes}or the record holds an event or a sustained "
            "oscillation. The matrix is an approximation, and its standard errors are too small."
        )
        if fit is not strict:
            statement += " It was refitted near the modes alone, with damping between machines."
        voice(Doubt("swing_misfit", statement, remedy, figures={"misfit": strict.driven_misfit}))
    elif (fit.posterior.evaluation.peak_heights() < lowest_peak).any():
        voice(_WEAK_MODE)
    elif not fit.posterior.converged:
        voice(
            Doubt(
                "not_converged",
                "The fit did not converge, so the matrix may be far off.",
                "Use a longer record.",
            )
        )
    elif _relative_error(estimate) > _UNDETERMINED:
        voice(
            Doubt(
                "undetermined",
                "The data leave much of the state matrix undetermined. The record is too short or "
                "too noisy, or the loads do not excite every machine.",
                "See standard_errors_.",
            )
        )
    if fit.posterior.evaluation.poles.real.max() > 0:
        warn_unstable()


def _warn_of_negative_damping(
    fit: SwingFit, estimate: SwingEstimate, machines: tuple[str, ...]
) -> None:
    # Among many undamped machines some come out negative by chance; a ringing mode confirms it.
    poles = fit.posterior.evaluation.poles
    ringing = np.any(-poles.real < _HARDLY_DAMPED * poles.imag)
    limit = _NEGATIVE if ringing else _CLEARLY_NEGATIVE
    negative = estimate.damping < -limit * estimate.damping_errors
    if names := list(compress(machines, negative)):
        voice(
            Doubt(
                "negative_damping",
                f"The damping of {listed(names)} is significantly negative: it feeds the swings. A "
                "forced oscillation may enter there, or a control may be mistuned; the matrix then "
                "misstates the grid's own damping.",
                "See ForcedOscillationLocator.",
                figures={"machines": names},
            )
        )
