"""Scorers of a state matrix: on held-out data, or against a known truth."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from skpmu._typing import ArrayLike, Frames, PerSite
from skpmu.estimators.moments._given import one_step_errors
from skpmu.frame import change_reference
from skpmu.frame._channels import COI, listed
from skpmu.frame._layout import StateLayout, state_layout
from skpmu.frame._records import columns_of
from skpmu.metrics import mode_error, relative_error
from skpmu.model_selection._fitted import required_result, split_model
from skpmu.numerics._scoring import held_out_score


def in_coordinates_of(
    estimate: pd.DataFrame, truth: pd.DataFrame, inertia: PerSite | None
) -> pd.DataFrame:
    """An absolute `truth` in the estimate's reference frame; any other as it is."""
    layout, source = state_layout(estimate.columns), state_layout(truth.columns)
    if layout.reference is None or not source.is_absolute:
        return truth
    if layout.reference == COI and inertia is not None:
        # The centre of inertia eliminates the last machine, so put the estimate's there.
        inertia = pd.Series(inertia, source.machines)
        order = sorted(source.machines, key=lambda machine: machine not in layout.machines)
        truth = truth[list(StateLayout.of(order).columns)]
    keep_speed = layout.has_reference_speed
    return change_reference(truth, layout.reference, inertia, keep_speed=keep_speed)


def _matrix_score(truth: pd.DataFrame, inertia: Any, model: Any, X: Any, y: Any = None) -> float:
    estimate = required_result(model, "state_matrix_", X=X)
    return -relative_error(estimate, in_coordinates_of(estimate, truth, inertia))


def _mode_score(truth: Any, model: Any, X: Any, y: Any = None) -> float:
    return -mode_error(required_result(model, "modes_", X=X), truth)


def prediction_score(estimator: Any, X: Frames, y: None = None) -> float:
    """A ``scoring=`` for any estimator with a ``state_matrix_``, which needs no truth.

    It is the mean log-likelihood of X's one-step changes, in nats a frame, as the ``score`` of
    skpmu's estimators is. Only the matrix comes from the estimator. The operating point and the
    noise of the loads and sensors are taken from X, so a matrix gains nothing by fitting it.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
    X : DataFrame, or a list of them
        Held-out data, with a column for each state.
    y : None
        Ignored.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skpmu import RegressionTheoremA
    >>> from skpmu.datasets import make_wscc9
    >>> from skpmu.model_selection import SecondsSplit, prediction_score
    >>> frame = make_wscc9(engine="linear", sensor_noise=1e-3, random_state=0).frame
    >>> options = {"scoring": prediction_score, "cv": SecondsSplit(2)}
    >>> search = GridSearchCV(RegressionTheoremA(), {"plain": [True, False]}, **options)
    >>> search.fit(frame).best_params_
    {'plain': False}
    """
    matrix = required_result(estimator, "state_matrix_", X=X)
    estimator, X = split_model(estimator, X)
    if absent := [name for name in matrix.columns if name not in columns_of(X)]:
        raise ValueError(
            f"X has no column for the states {listed(absent, 3)} of this "
            f"{type(estimator).__name__}, so its matrix cannot predict X. Use its own score."
        )
    return held_out_score(*one_step_errors(matrix, X, getattr(estimator, "dt", None)))


def make_matrix_scorer(truth: pd.DataFrame, inertia: PerSite | None = None) -> Callable[..., float]:
    """A ``scoring=`` that gives minus the relative error of ``state_matrix_``.

    Parameters
    ----------
    truth : DataFrame
        The true state matrix. An absolute one is brought into the estimate's coordinates.
    inertia : mapping, Series or array, optional
        Needed to bring it to the centre of inertia.

    Examples
    --------
    >>> from skpmu import RegressionTheoremA
    >>> from skpmu.datasets import make_wscc9
    >>> from skpmu.model_selection import make_matrix_scorer
    >>> data = make_wscc9(engine="linear", random_state=0)
    >>> scorer = make_matrix_scorer(data.state_matrix)
    >>> -0.1 < scorer(RegressionTheoremA().fit(data.frame), data.frame) < 0
    True
    """
    return partial(_matrix_score, truth, inertia)


def make_mode_scorer(truth: pd.DataFrame | ArrayLike) -> Callable[..., float]:
    """A ``scoring=`` that gives minus the :func:`~skpmu.metrics.mode_error` of ``modes_``.

    Parameters
    ----------
    truth : DataFrame or array of complex
        The true modes as a table like ``modes_``, or their eigenvalues.
    """
    return partial(_mode_score, truth)
