"""Predictions and their score for a state matrix that was found by other means."""

from functools import cached_property

import pandas as pd

from skpmu._typing import Array, Frames
from skpmu.estimators._one_step import errors_and_increments
from skpmu.estimators.moments._solution import MomentSolution
from skpmu.estimators.moments._sums import MomentSums
from skpmu.estimators.moments._window import MomentStream
from skpmu.frame._layout import state_layout
from skpmu.frame._records import as_records


class _GivenSolution(MomentSolution):
    def __init__(self, stream: MomentStream, matrix: Array) -> None:
        super().__init__(stream)
        self.matrix = matrix

    @cached_property
    def state_matrix(self) -> Array:
        return self.matrix

    def _check_assumptions(self, one_step: object) -> None:
        """Any record can be predicted, however badly."""


def one_step_errors(
    matrix: pd.DataFrame, X: Frames, dt: float | None
) -> tuple[list[Array], Array, list[Array]]:
    """The errors on each record, their covariance, and the increments.

    The mean and the sensor noise are taken from X.
    """
    layout = state_layout(matrix.columns)
    layout.check_swings()
    blank = MomentSums.empty(layout, 1, None, plain=False)
    stream = MomentStream.start(blank, dt, None).with_records(X)
    solution = _GivenSolution(
        stream, matrix.loc[layout.labels, layout.labels].to_numpy(dtype=float)
    )
    records = as_records(X, layout.columns, dt=dt)
    errors, increments = errors_and_increments(records, layout, solution.expected_increments)
    return errors, solution.step_covariance, increments
