"""The fit, stream, predict and score of the estimators that need only lagged moments."""

from dataclasses import replace
from numbers import Integral
from typing import Any, Generic, Self, TypeVar

import pandas as pd

from skpmu._doubts import keeps_doubts
from skpmu._typing import Array, Frames
from skpmu.estimators._base import StateMatrixMixin, like_input
from skpmu.estimators._one_step import PADDING, errors_and_increments
from skpmu.estimators._stored import PlainlyStored
from skpmu.estimators._stream import Stream, checked_alpha
from skpmu.estimators.moments._change_watch import ChangeWatch
from skpmu.estimators.moments._covariance_solution import DampingSolution, LyapunovSolution
from skpmu.estimators.moments._forgetting import Forgetting
from skpmu.estimators.moments._history import InstrumentSums
from skpmu.estimators.moments._likelihood_solution import Knowledge, LikelihoodSolution
from skpmu.estimators.moments._sketch import Sketch
from skpmu.estimators.moments._solution import LeastSquaresSolution, MomentSolution
from skpmu.estimators.moments._sums import MomentSums
from skpmu.estimators.moments._window import MomentStream
from skpmu.frame._chunks import StreamEnd, index_of
from skpmu.frame._layout import StateLayout, state_layout
from skpmu.frame._records import (
    Record,
    as_records,
    columns_of,
    each_record,
    refuse_empty_columns,
    values_of,
)
from skpmu.frame._time import check_same_rate, is_time, time_axis
from skpmu.frame._working import WorkingCoordinates
from skpmu.numerics._moments import LaggedMoments, StretchMoments
from skpmu.numerics._scoring import held_out_score

S = TypeVar("S", bound=MomentSolution)
L = TypeVar("L", bound=LeastSquaresSolution)


class MomentEstimator(PlainlyStored, Generic[S]):
    """Base of the estimators of angles and speeds from moments; a subclass supplies `_solve`."""

    _STORED = (
        LeastSquaresSolution, LikelihoodSolution, Knowledge, LyapunovSolution, DampingSolution,
        Stream, MomentStream, StreamEnd, Record, StateLayout, WorkingCoordinates, MomentSums,
        StretchMoments, LaggedMoments, InstrumentSums, Sketch, Forgetting, ChangeWatch,
    )  # fmt: skip

    alpha: float | None
    window: float | None
    dt: float | None
    plain: bool

    def _solve(self, stream: MomentStream) -> S:
        """Check the parameters against the layout, and return the lazy solution."""
        raise NotImplementedError

    def _lag(self) -> int:
        return 1

    def _forgetting(self) -> Forgetting | None:
        return Forgetting(alpha) if (alpha := checked_alpha(self.alpha)) else None

    def _new_stream(self, layout: StateLayout) -> MomentStream:
        layout.check_swings()
        blank = MomentSums.empty(layout, self._lag(), self._forgetting(), bool(self.plain))
        return MomentStream.start(blank, self.dt, self.window)

    @keeps_doubts
    def fit(self, X: Frames, y: None = None) -> Self:
        """Fit on a record, or on several records of one system.

        Parameters
        ----------
        X : DataFrame, array of shape (n_samples, n_states), or a list of them
            NaN rows and missing stamps are gaps.
        y : None
            Ignored.
        """
        columns = columns_of(X)
        stream = self._new_stream(state_layout(columns)).with_records(X)
        solution = self._solve(stream)
        try:
            _ = solution.regression
        except ValueError:
            refuse_empty_columns(X, solution.layout.columns)
            raise
        # A bare array can predict and score without a period or a logarithm, so for it those
        # errors wait until the matrix is read.
        if stream.sums.layout.machines or is_time(index_of(each_record(X)[0])):
            solution.result()
        self._solution = solution
        self._remember_columns(columns)
        return self

    @keeps_doubts
    def partial_fit(self, X: Frames, y: None = None) -> Self:
        """Update the fit with the rows that follow on, in constant memory.

        How the stream is cut into chunks does not change the result. The estimate is worked
        out when it is read, and that raises an error while there are too few rows.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_states)
            One row or many. Stamps that skip are a gap. A list is taken as further records.
        y : None
            Ignored.
        """
        if isinstance(X, pd.Series):
            X = pd.DataFrame([X]).infer_objects()
        first = not self.__sklearn_is_fitted__()
        if first:
            stream = self._new_stream(state_layout(columns_of(X)))
        else:
            self._check_columns(X)
            stream = self._with_current_parameters(self._solution.stream)
        stream = stream.with_chunk(X)
        self._solution = self._solve(stream)
        if first:
            self._remember_columns(columns_of(X))
        return self

    def _with_current_parameters(self, stream: MomentStream) -> MomentStream:
        """A new alpha applies from here on; other changes would need the data again."""
        fresh = self._new_stream(stream.sums.layout)
        if _fixed_settings(fresh) != _fixed_settings(stream):
            raise ValueError(
                "window, lag, plain or the kind of forgetting has changed since this stream "
                "began, which the sums so far cannot follow. Start anew with fit, or with a clone."
            )
        running, wanted = stream.sums.forgetting, fresh.sums.forgetting
        if running is None or wanted is None or running.alpha == wanted.alpha:
            return stream
        stream = stream.settled
        forgetting = replace(stream.sums.forgetting or running, alpha=wanted.alpha)
        return replace(stream, sums=replace(stream.sums, forgetting=forgetting), blank=fresh.blank)

    @property
    def _fitted(self) -> S:
        self._check_fitted()
        return self._solution

    def predict(self, X: Frames) -> Any:
        """The expected state one frame after each row.

        Parameters
        ----------
        X : DataFrame, array of shape (n_samples, n_states), or a list of them

        Returns
        -------
        Like X, with the state columns. Row t is the prediction for t + 1.
        """
        self._check_columns(X)
        solution = self._fitted

        def next_states(item: Any) -> Array:
            record = values_of(item, self._columns_in(item))
            if solution.is_corrected:  # the filter remembers, so it must see the gaps
                record = replace(
                    record, ticks=time_axis(index_of(item), solution.stream.settled.dt)[1]
                )
            states = record.padded(PADDING)
            return (states + solution.expected_increments(states))[record.padded_rows(PADDING)]

        return like_input(X, solution.layout.columns, next_states)

    def score(self, X: Frames, y: None = None) -> float:
        """The mean log-likelihood of X's one-step changes, in nats a frame; higher is better.

        Scores of different estimators on the same columns can be compared.

        Parameters
        ----------
        X : DataFrame, array of shape (n_samples, n_states), or a list of them
            Held-out data at the rate of the fit.
        y : None
            Ignored.
        """
        residuals, increments = self._steps(X)
        return held_out_score(residuals, self._fitted.step_covariance, increments)

    def _residuals(self, X: Frames) -> list[Array]:
        """For each record, the one-step prediction errors; NaN at gaps."""
        return self._steps(X)[0]

    def _steps(self, X: Frames) -> tuple[list[Array], list[Array]]:
        self._check_columns(X)
        solution = self._fitted
        records = as_records(X, self._columns_in(each_record(X)[0]), dt=self.dt)
        check_same_rate(records[0].dt, solution.stream.settled.dt)
        return errors_and_increments(records, solution.layout, solution.expected_increments)

    def _columns_in(self, item: Any) -> tuple:
        """The states by name, or else all of the item's columns, which were checked."""
        layout = self._fitted.layout
        by_name = isinstance(item, pd.DataFrame) and set(layout.columns) <= set(item.columns)
        return layout.columns if layout.machines or by_name else columns_of(item)


class LeastSquaresEstimator(StateMatrixMixin, MomentEstimator[L]):
    """Base of the estimators that regress the state on an earlier one."""

    lag: int

    def _lag(self) -> int:
        if isinstance(self.lag, bool) or not isinstance(self.lag, Integral) or self.lag < 1:
            raise ValueError(f"lag must be a whole number of frames, 1 or more, not {self.lag!r}.")
        return int(self.lag)

    def _fitted_matrix(self) -> tuple[StateLayout, Array]:
        return self._fitted.layout, self._fitted.state_matrix

    def _mode_columns(self) -> dict[str, Array]:
        return self._fitted.mode_columns()

    @property
    def standard_errors_(self) -> pd.DataFrame:
        """Of each entry of `state_matrix_`, if the loads are white."""
        if not self._fitted.has_standard_errors:
            raise AttributeError(
                "standard_errors_ exist only for the logarithm at lag=1, with no constraint "
                "or penalty. StructuredA gives them for the swing model."
            )
        return self._fitted.layout.label(self._fitted.standard_errors)


def _fixed_settings(stream: MomentStream) -> tuple:
    forgetting = stream.blank.forgetting
    kind = forgetting and replace(forgetting, alpha=0.0)
    return stream.window, [*stream.blank.stretches], kind, stream.blank.sketch is None
