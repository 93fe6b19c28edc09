"""What the transformers share: a frame for a frame, a list for a list, and feature names."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin

from skpmu._typing import Array, Frames
from skpmu.frame._channels import listed, parse_channel
from skpmu.frame._dataframes import as_pandas, time_column
from skpmu.frame._estimator import FrameEstimator
from skpmu.frame._records import columns_of, each_record, is_several, values_of


class _OneRecord(TransformerMixin, FrameEstimator):
    """The methods that ``set_output`` wraps, which can only return a single table."""

    _time_column: str | None = None

    def transform(self, X: Any) -> Any:
        self._check_columns(X)
        record = as_pandas(X)
        if (name := time_column(X)) in self._columns_in:  # an earlier release's fit kept it
            record = record.assign(**{str(name): record.index})
        result = self._transform(self._as_frame(record, self._columns_in))
        if not isinstance(record, pd.DataFrame):
            return result.to_numpy(copy=True)
        if self._columns_in[0] not in record.columns:
            result = result.set_axis(self.get_feature_names_out(), axis=1)
        return result if name is None or name in result else result.rename_axis(name).reset_index()

    def fit(self, X: Frames, y: Any = None) -> Self:
        """Learn the layout of X, and whatever else the transformer needs.

        Parameters
        ----------
        X : DataFrame, array of shape (n_samples, n_features), or a list of them
        y : ignored
        """
        columns = columns_of(X)
        if len(set(columns)) < len(columns):
            repeated = pd.Index(columns)[pd.Index(columns).duplicated()]
            raise ValueError(f"Duplicated column name(s) {listed(repeated)}: keep one of each.")
        frames = [self._as_frame(item, columns) for item in each_record(X)]
        self._columns_out = tuple(self._fit(frames, columns))
        self._columns_in = columns
        self._time_column = time_column(X[0] if is_several(X) else X)  # type: ignore[index]
        self._remember_columns(columns)
        return self

    def _fit(self, frames: list[pd.DataFrame], columns: tuple[Hashable, ...]) -> Sequence[Hashable]:
        """Check, and only then store, what is learnt; return the columns of the output."""
        raise NotImplementedError

    def _transform(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Transform one record, which has the columns of the fit in their order."""
        raise NotImplementedError

    @staticmethod
    def _as_frame(X: Any, columns: tuple[Hashable, ...]) -> pd.DataFrame:
        if not isinstance(X, pd.DataFrame):
            return pd.DataFrame(values_of(X, columns).values, columns=list(columns), copy=False)
        if tuple(X.columns.tolist()) == columns:
            return X
        if columns == tuple(range(X.shape[1])):  # fitted on an array, so columns go by position
            return X.set_axis(list(columns), axis=1)
        if absent := [name for name in columns if name not in X.columns]:
            raise ValueError(
                f"The frame lacks the column(s) {listed(absent)}. Every record needs the channels "
                "that the transformer is fitted on."
            )
        return X[list(columns)]

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """The names of the output's columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            Names for the input's columns; they must be ``feature_names_in_`` if that exists.
        """
        self._check_fitted()
        known = getattr(self, "feature_names_in_", None)
        default = [f"x{at}" for at in range(self.n_features_in_)] if known is None else known
        names = np.asarray(default if input_features is None else input_features, dtype=object)
        names = names[names != self._time_column]
        if known is not None and not np.array_equal(names, known):
            raise ValueError("input_features is not equal to feature_names_in_.")
        if len(names) != self.n_features_in_:
            raise ValueError(
                "input_features should have length equal to number of features "
                f"({self.n_features_in_}), got {len(names)}."
            )
        renamed = dict(zip(self._columns_in, names, strict=True))
        columns = [self._time_column] * (self._time_column is not None) + list(self._columns_out)
        return np.array([renamed.get(name, name) for name in columns], dtype=object)


class _EachRecord:
    """Lists of records. It is no `TransformerMixin`, so that ``set_output`` leaves lists alone."""

    def transform(self, X: Frames) -> Any:
        """Transform each record of X.

        Parameters
        ----------
        X : DataFrame, array of shape (n_samples, n_features), or a list of them

        Returns
        -------
        DataFrame (of pandas) with its time index or column, array, or a list of them
        """
        transform_one = super().transform  # type: ignore[misc]
        return [transform_one(item) for item in X] if is_several(X) else transform_one(X)  # type: ignore[union-attr]

    def fit_transform(self, X: Frames, y: Any = None) -> Any:
        """Fit on X, then transform it."""
        return self.fit(X, y).transform(X)  # type: ignore[attr-defined]


class FrameTransformer(_EachRecord, _OneRecord):
    """A transformer of PMU frames. Subclasses supply `_fit` and `_transform`."""

    def _assemble(self, frame: pd.DataFrame, values: Array, names: Sequence[Any]) -> pd.DataFrame:
        """The output: `values` under `names`, and its other columns as `frame` has them."""
        computed = pd.DataFrame(values, index=frame.index, columns=list(names), copy=False)
        if tuple(names) != self._columns_out:
            others = frame[without(self._columns_out, names)]
            computed = pd.concat([computed, others], axis=1)[list(self._columns_out)]
        computed.attrs = frame.attrs
        return computed


def without(columns: Sequence[Hashable], removed: Sequence[Hashable]) -> list[Hashable]:
    """`columns`, in their order, less those in `removed`."""
    gone = set(removed)
    return [name for name in columns if name not in gone]


def signal_columns(frame: pd.DataFrame) -> list[Hashable]:
    """The PMU channels and other columns of floats; flags, counters and text are no signals."""
    kinds = frame.dtypes.items()
    signals = [name for name, dtype in kinds if parse_channel(name) or dtype.kind == "f"]
    return signals or list(frame.columns)
