"""What all estimators share: scikit-learn's bookkeeping, and labelled results."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import validate_data

from skpmu._typing import Array, Frames
from skpmu.estimators._modal_analysis import ModalAnalysis
from skpmu.exceptions import UnstableEstimateWarning
from skpmu.frame._channels import parse_channel
from skpmu.frame._layout import StateLayout
from skpmu.frame._records import each_record, is_several, values_of


class FrameEstimator(BaseEstimator):
    """An estimator that is fitted on PMU frames, in which NaN is a gap."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "n_features_in_" in vars(self)

    def _check_fitted(self) -> None:
        # check_is_fitted builds the tags on each call, which a read of a small matrix would feel.
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call fit first.")

    def _remember_columns(self, columns: Sequence[Hashable]) -> None:
        """Mark the estimator as fitted on these columns. It comes last in `fit`."""
        self.n_features_in_ = len(columns)
        if all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        else:
            vars(self).pop("feature_names_in_", None)

    def _check_columns(self, X: Frames) -> None:
        """Check X against the fit. PMU channels go by name, so their order is free."""
        self._check_fitted()
        by_name = any(map(parse_channel, getattr(self, "feature_names_in_", ())))
        for item in each_record(X):
            if not isinstance(item, pd.DataFrame):
                if by_name:
                    raise ValueError(
                        f"{type(self).__name__} was fitted on named channels, so it needs a "
                        "DataFrame with those names, not an array."
                    )
                item = values_of(item).values
            if not by_name:
                validate_data(self, item, reset=False, skip_check_array=True)


def like_input(X: Frames, columns: Sequence[Hashable], compute: Callable[[Any], Array]) -> Any:
    """Apply `compute` to each record; a frame gives a frame, and a list a list."""

    def labelled(item: Any) -> Any:
        values = compute(item)
        if isinstance(item, pd.DataFrame):
            return pd.DataFrame(values, index=item.index, columns=list(columns))
        return values

    results = [labelled(item) for item in each_record(X)]
    return results if is_several(X) else results[0]


def warn_unstable() -> None:
    """Say that an estimate has a mode that grows."""
    warnings.warn(
        "The estimated state matrix is unstable, which ambient data cannot be. The record may be "
        "too short, or hold a disturbance or a forced oscillation: see model_selection.diagnose.",
        UnstableEstimateWarning,
        stacklevel=3,
    )


class StateMatrixMixin:
    """The labelled results that follow from a state matrix."""

    def _fitted_matrix(self) -> tuple[StateLayout, Array]:
        """The states and the continuous-time matrix over them; raises if there is none."""
        raise NotImplementedError

    def _mode_columns(self) -> dict[str, Array]:
        """Further columns of ``modes_``, in the order of `numerics._modal.decompose`."""
        return {}

    @property
    def state_matrix_(self) -> pd.DataFrame:
        """A in dx/dt = A x, over the angle and speed columns, angles first."""
        layout, matrix = self._fitted_matrix()
        return layout.label(matrix)

    @property
    def modes_(self) -> pd.DataFrame:
        """A row for each mode: ``frequency_hz``, ``damping_ratio``, ``eigenvalue``."""
        return ModalAnalysis(self.state_matrix_).modes.assign(**self._mode_columns())

    @property
    def mode_shapes_(self) -> pd.DataFrame:
        """Complex amplitude of each speed (rows) in each mode (columns); the largest is one."""
        return ModalAnalysis(self.state_matrix_).mode_shapes

    @property
    def participation_factors_(self) -> pd.DataFrame:
        """The part of each state (rows) in each mode (columns); a column sums to one."""
        return ModalAnalysis(self.state_matrix_).participation_factors

    @property
    def critical_mode_(self) -> Bunch:
        """The rightmost ``eigenvalue`` with its ``right`` and ``left`` eigenvectors."""
        return ModalAnalysis(self.state_matrix_).critical_mode
