"""How long to record, from the Cramér-Rao bound."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.estimators.moments._estimator import LeastSquaresEstimator
from skpmu.estimators.moments._least_squares import regression_mode_errors
from skpmu.estimators.swing._estimator import StructuredA
from skpmu.frame._layout import StateLayout, state_layout
from skpmu.frame._reference import reference_maps
from skpmu.frame._time import check_positive
from skpmu.frame._working import working_coordinates
from skpmu.model_selection._fitted import final_estimator
from skpmu.numerics._modal import decompose


def required_duration(
    system: Any,
    *,
    matrix_error: float | None = None,
    frequency_se: float | None = None,
    damping_se: float | None = None,
    reference: str | None = None,
    inertia: Any = None,
) -> float:
    """The seconds of data that reach the accuracy asked for, by the Cramér-Rao bound.

    The bound is that of an estimator that assumes nothing of the matrix, with white load noise
    and exact sensors: cov(vec A) = C⁻¹ ⊗ B Bᵀ / T. The one-lag estimators attain it. Neither the
    frame rate nor the level of the noise enters.

    For a fitted ``StructuredA``, its own standard errors are scaled by 1 / √T instead, so they
    allow for the pilot's sensor noise and coloured loads. On a large grid its prior helps a short
    record most, so check a much longer duration with a second pilot.

    Parameters
    ----------
    system : fitted estimator, Bunch or tuple
        A pilot fit of ``StructuredA`` or a one-lag estimator, the result of a ``make_`` function,
        or a state matrix and the noise covariance per second, ``(A, B @ B.T)``.
    matrix_error : float, optional
        The root-mean-square relative Frobenius error, as a fraction.
    frequency_se : float, optional
        The standard error in Hz of the worst oscillatory mode.
    damping_se : float, optional
        The standard error of its damping ratio, as a fraction.
    reference : str, optional
        Take `matrix_error` relative to ``"coi"`` or a machine, if the matrix is absolute.
    inertia : mapping, Series or array, optional
        For ``reference="coi"``; a Bunch brings its own.

    Returns
    -------
    float
        Seconds, for the most demanding of the accuracies given.

    Examples
    --------
    >>> from skpmu.datasets import make_wscc9
    >>> from skpmu.model_selection import required_duration
    >>> round(required_duration(make_wscc9(duration=1), damping_se=0.01), -1)
    530.0
    """
    goals = {"matrix_error": matrix_error, "frequency_se": frequency_se, "damping_se": damping_se}
    goals = {name: goal for name, goal in goals.items() if goal is not None}
    if not goals:
        raise ValueError("Give an accuracy: matrix_error, frequency_se or damping_se.")
    pilot = None if isinstance(system, dict | tuple) else final_estimator(system)
    if isinstance(pilot, StructuredA):
        in_one_second = _scaled_errors(pilot, reference)
    else:
        in_one_second = _bound(system, reference, inertia)
    durations = [
        (in_one_second[k] / check_positive(v, k, "its unit")) ** 2 for k, v in goals.items()
    ]
    if np.isnan(durations).any():
        raise ValueError("The system has no oscillatory mode; ask for matrix_error instead.")
    return float(max(durations))


def _scaled_errors(pilot: StructuredA, reference: str | None) -> dict[str, float]:
    """The pilot's standard errors, scaled to a record of one second."""
    errors = {
        "matrix_error": np.linalg.norm(pilot.standard_errors_)
        / np.linalg.norm(pilot.state_matrix_),
        **pilot.modes_[["frequency_se", "damping_se"]].max(),
    }
    if reference is not None:
        raise ValueError(
            "A StructuredA has standard errors in its own columns only. Leave out reference=, and "
            "fit the pilot after CenterOfInertia or ReferenceMachine, with keep_speed=True."
        )
    if np.isnan(pilot._seconds):
        raise ValueError("This StructuredA was stored without its record's length. Fit it again.")
    if not pilot.swing_model_fits_:
        voice(
            Doubt(
                "swing_misfit",
                "The swing model does not fit the pilot record. Its error will not fall as its "
                "standard errors do, so the duration is too short.",
            )
        )
    return {name: error * np.sqrt(pilot._seconds) for name, error in errors.items()}


def _bound(system: Any, reference: str | None, inertia: Any) -> dict[str, float]:
    """The Cramér-Rao bound on each error, for a record of one second."""
    layout, A, Q = _matrices(system)
    if reference is not None:
        if not layout.is_absolute:
            raise ValueError("reference= applies to a matrix over absolute angles and speeds only.")
        inertia = getattr(system, "inertia", None) if inertia is None else inertia
        layout, forward, backward = reference_maps(layout.machines, reference, inertia)
        A, Q = forward @ A @ backward, forward @ Q @ forward.T

    precision = _stationary_precision(layout, A, Q)
    errors = regression_mode_errors(decompose(A, layout.is_absolute), [(Q, precision)], None)
    return {
        "matrix_error": np.sqrt(np.trace(Q) * np.trace(precision)) / np.linalg.norm(A),
        "frequency_se": np.fmax.reduce(errors[0]),
        "damping_se": np.fmax.reduce(errors[1]),
    }


def _matrices(system: Any) -> tuple[StateLayout, Array, Array]:
    if isinstance(system, dict):
        matrix, inputs = system["state_matrix"], system["input_matrix"]
        if len(inputs) != len(matrix):
            raise ValueError(
                "This simulation has states besides angles and speeds, which the bound does not "
                "cover. Use the classical model with white noise."
            )
        system = (matrix, inputs @ inputs.T)
    elif not isinstance(system, tuple):
        pilot = final_estimator(system)
        if not isinstance(pilot, LeastSquaresEstimator):
            raise ValueError(
                "system must be a fitted StructuredA, RegressionTheoremA or MaxLikelihoodA, the "
                "Bunch of a make_ function, or a tuple of a state matrix and a noise covariance. "
                "Any other fit's standard errors fall with the square root of the duration."
            )
        system = (pilot.state_matrix_, pilot._fitted.noise_covariance)
    matrix = pd.DataFrame(system[0])
    layout, noise = state_layout(matrix.columns), system[1]
    noise = noise if isinstance(noise, pd.DataFrame) else pd.DataFrame(noise, *matrix.axes)
    A, Q = (m.loc[layout.labels, layout.labels].to_numpy(dtype=float) for m in (matrix, noise))
    return layout, A, Q


def _stationary_precision(layout: StateLayout, A: Array, Q: Array) -> Array:
    """C⁻¹ over the states, with nothing along the common angle."""
    working = working_coordinates(layout)
    r = working.n_regressors
    regressors, reduced = working.forward[:r], working.from_states(A)[:r, :r]
    if np.linalg.eigvals(reduced).real.max() >= 0:
        raise ValueError("The state matrix is not stable, so it has no ambient regime.")
    C = scipy.linalg.solve_continuous_lyapunov(reduced, -regressors @ Q @ regressors.T)
    if not np.linalg.cond(C) < 1e13:
        raise ValueError("The noise leaves some mode unexcited, so no record is long enough.")
    return regressors.T @ np.linalg.solve(C, regressors)
