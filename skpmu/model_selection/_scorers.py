"""Scorers against a known truth."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from skpmu._typing import PerSite
from skpmu.frame import change_reference
from skpmu.frame._channels import COI
from skpmu.frame._layout import StateLayout, state_layout
from skpmu.metrics import mode_error, relative_error
from skpmu.model_selection._fitted import final_estimator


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
    estimate = final_estimator(model).state_matrix_
    return -relative_error(estimate, in_coordinates_of(estimate, truth, inertia))


def _mode_score(truth: Any, model: Any, X: Any, y: Any = None) -> float:
    return -mode_error(final_estimator(model).modes_, truth)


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
